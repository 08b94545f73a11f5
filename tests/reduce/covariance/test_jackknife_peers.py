"""The jackknife and the sum over regions against pycorr's and lsstypes' own.

COVFLOW_PYCORR and COVFLOW_LSSTYPES name checkouts of them.
"""

import importlib
import os

import numpy as np
import pytest

from covflow import Bins, Catalog, correlation
from covflow.reduce.covariance.jackknife import jackknife_covariance
from tests.oracle import double_loop
from tests.reduce.patched_counts import in_regions, patched_counts, slices, uniform

EDGES, PATCHES = np.array([5.0, 15, 25, 35]), 4


def imported(name, monkeypatch):
    if not (folder := os.environ.get(f"COVFLOW_{name.upper()}")):
        pytest.skip(f"COVFLOW_{name.upper()} does not name a checkout of {name}")
    monkeypatch.syspath_prepend(folder)
    return importlib.import_module(name)


@pytest.fixture(params=[(1, False), (1, True), (2, False), (2, True)])
def caps(request):
    """The galaxies and the randoms of each region, at densities that differ."""
    (regions, weighted), rng = request.param, np.random.default_rng(0)
    return [
        [uniform(rng, n, weighted) for n in sizes] for sizes in [(150, 200), (80, 240)][:regions]
    ]


def counted(cap):
    return patched_counts([cap], Bins(s=EDGES), PATCHES)


def assert_agrees(caps, xi, realisations, cov):
    ours = correlation(in_regions(*map(counted, caps)))
    np.testing.assert_allclose(ours["xi"][0], xi, atol=1e-12)
    np.testing.assert_allclose(ours["xi_jackknife"][0], realisations, atol=1e-12)
    np.testing.assert_allclose(jackknife_covariance(ours)["cov"], cov, atol=1e-14)


def test_pycorr_agrees(caps, monkeypatch):
    pycorr = imported("pycorr", monkeypatch)

    class DoubleLoop(pycorr.twopoint_counter.BaseTwoPointCounter):
        """pycorr's own engine needs a fork of Corrfunc. All but the loop is still pycorr's."""

        name = "patch-loop"

        def run(self):
            def catalog(positions, weights):
                return Catalog(np.transpose(positions), weights[0] if weights else None)

            second = None if self.autocorr else catalog(self.positions2, self.weights2)
            found = double_loop(catalog(self.positions1, self.weights1), second, Bins(s=EDGES))
            self.wcounts = found * (1 + self.autocorr)

    def measured(cap):
        arguments = {"engine": DoubleLoop.name, "position_type": "pos", "compute_sepsavg": False}
        for name, each in zip(("data", "randoms"), cap, strict=True):
            arguments[f"{name}_positions1"] = each.positions
            arguments[f"{name}_weights1"] = each.weights
            arguments[f"{name}_samples1"] = slices(each, PATCHES)
        return pycorr.TwoPointCorrelationFunction("s", EDGES, **arguments)

    theirs = sum(measured(cap).normalize() for cap in caps)
    realisations = [theirs.realization(patch).corr for patch in range(PATCHES)]
    assert_agrees(caps, theirs.corr, realisations, theirs.cov())


def test_lsstypes_agrees(caps, monkeypatch):
    types = imported("lsstypes", monkeypatch).types
    axis = {"s": (EDGES[1:] + EDGES[:-1]) / 2, "s_edges": np.column_stack([EDGES[:-1], EDGES[1:]])}

    def by_patch(counts, name, scale):
        values, norms = (scale * counts[each].values for each in (name, f"{name}_norm"))
        return {
            patch: types.Count2(values[patch], np.full(3, norms[patch]), coords=["s"], **axis)
            for patch in range(PATCHES)
        }

    def converted(counts):
        terms = {}
        for term, ours in {"DD": "dd", "DR": "dr", "RD": "dr", "RR": "rr"}.items():
            halves = [by_patch(counts, f"{ours}_across", 0.5) for _ in range(2)]
            terms[term] = types.Count2Jackknife(by_patch(counts, f"{ours}_within", 1), *halves)
        return types.Count2JackknifeCorrelation(**terms)

    regions = [converted(counted(cap).isel(mock=0, subset=0)) for cap in caps]
    for cap, theirs in zip(caps, regions, strict=True):
        realisations = [theirs.realization(patch).value() for patch in range(PATCHES)]
        assert_agrees([cap], theirs.value(), realisations, theirs.cov())
    # Its sum of counts in patches normalises each patch alone, unlike its sum of whole counts.
    both = types.Count2Correlation.sum([each.value(return_type=None) for each in regions])
    ours = correlation(in_regions(*map(counted, caps)))
    np.testing.assert_allclose(ours["xi"][0], both.value(), atol=1e-12)
