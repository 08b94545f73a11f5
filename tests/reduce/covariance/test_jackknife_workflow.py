"""The jackknife of a survey with two caps and an angular cut, from its files to its covariance."""

import numpy as np
import pytest
from astropy.table import Table

import covflow
from covflow import Bins, Catalog
from covflow.measure.randoms import RandomSupply
from covflow.reduce.covariance.jackknife import jackknife_covariance
from tests.oracle import jackknife_by_loop
from tests.workflows import write_workflow

CAPS = {"NGC": (130, 300.0), "SGC": (80, -400.0)}  # galaxies, and the place along z
BINS, PATCHES = Bins(s=[10, 20, 30], theta_min=2), 4


def labelled(catalog):
    return catalog, (catalog.positions[:, 0] * PATCHES // 100).astype(int)


def write_cap(path, rng, size, place):
    points = Catalog(rng.random((size, 3)) * 100 + [0, 0, place], rng.uniform(0.5, 1.5, size))
    columns = [*points.positions.T, points.weights, labelled(points)[1]]
    Table(columns, names=["x", "y", "z", "w", "PATCH"]).write(path)
    return points


@pytest.mark.parametrize("weight", ["", "w"])
def test_the_jackknife_of_two_cut_caps_equals_a_double_loop(tmp_path, run, monkeypatch, weight):
    rng, galaxies, drawn, original = np.random.default_rng(0), {}, {}, RandomSupply.subset
    for cap, (size, place) in CAPS.items():
        write_cap(tmp_path / f"ran_{cap}.fits", rng, 3000, place)
        points = write_cap(tmp_path / f"data0_{cap}.fits", rng, size, place)
        galaxies[cap] = points if weight else Catalog(points.positions)

    def record(self, mock, pool, subset):
        drawn[self.ensemble.region, subset] = original(self, mock, pool, subset)
        return drawn[self.ensemble.region, subset]

    monkeypatch.setattr(RandomSupply, "subset", record)
    keys = {
        "regions": list(CAPS),
        "mocks": {"files": "data{mock}_{region}.fits", "weight": weight},
        "randoms": {"files": "ran_{region}.fits"},
        "bins": {"s": BINS.edges["s"].tolist(), "theta_min": BINS.theta_min},
        "jackknife": {"column": "PATCH"},
        "reduce": {"m": 2},
    }
    outcome = run(write_workflow(tmp_path, keys))

    caps = [[*map(labelled, (galaxies[cap], drawn[cap, 0], drawn[cap, 1]))] for cap in CAPS]
    expected = jackknife_by_loop(caps, PATCHES, BINS)
    xi = covflow.correlation(covflow.open_counts(outcome.folder))
    np.testing.assert_allclose(xi["xi_jackknife"][0], expected, atol=1e-12)
    cov = (PATCHES - 1) * np.cov(expected, rowvar=False, ddof=0)
    np.testing.assert_allclose(jackknife_covariance(xi)["cov"], cov, atol=1e-14)
    np.testing.assert_allclose(outcome.covariance["cov"], cov, atol=1e-14)
