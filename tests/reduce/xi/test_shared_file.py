"""The noise of a random file that all mocks share."""

import warnings

import numpy as np
import pytest
import xarray as xr

import covflow
from covflow import Bins, Catalog
from covflow.continuous import top_hats
from covflow.pairs.bins import bin_coordinates
from covflow.pairs.periodic import pair_fractions
from covflow.reduce.xi.shared_file import missed_covariance
from tests.workflows import write_workflow
from validation import shared_randoms


def test_a_small_file_gives_the_a_of_poisson_mocks_with_a_warning(tmp_path, run):
    size, mocks, edges = 400, 40, np.arange(10.0, 20.01, 0.5)
    np.save(tmp_path / "randoms.npy", np.random.default_rng(1).random((2 * size, 3)) * 100)
    workflow = write_workflow(
        tmp_path,
        mocks={"count": mocks},
        geometry={"periodic": True},
        randoms={"files": "randoms.npy"},
        bins={"s": edges.tolist(), "mu": None},
        reduce=None,
    )
    outcome = run(workflow)
    fraction = pair_fractions(Bins(s=edges), np.full(3, 100.0))
    unit = 2 / (size * (size - 1) * fraction)
    xi = covflow.correlation(covflow.open_counts(outcome.folder))
    scatter = 3 / np.sqrt(2 * size**2 * fraction.sum())  # it goes as the file's own RR⁻³
    assert np.mean(np.diag(missed_covariance(xi)) / unit) == pytest.approx(1 / 4, rel=3.5 * scatter)
    np.testing.assert_allclose(covflow.lc_covariance(xi)["A"], outcome.covariance["A"])
    assert any("one small file of randoms" in each for each in outcome.warnings)


def test_a_weighted_file_has_the_pairs_that_its_squared_weights_give(tmp_path):
    rng = np.random.default_rng(1)
    for name, size in (("mock0", 400), ("mock1", 400), ("randoms", 2500)):
        np.save(tmp_path / name, points := shared_randoms.points(rng, size))
    xi = shared_randoms.measured_xi(tmp_path, "randoms.npy", "col4")
    bins = Bins(s=shared_randoms.EDGES[[0, -1]])
    rr, squares = (
        covflow.count_pairs(Catalog(points[:, :3], points[:, 3] ** power), bins=bins).item()
        for power in (1, 2)
    )
    # Taken as unweighted, the file would seem to have 1.6 times less variance.
    added = 1 / np.sum(1 / np.diag(missed_covariance(xi)))
    assert added == pytest.approx(squares / rr**2, rel=0.2)


def of_file(rr, pairs, bins):
    """Counts of two mocks with no clustering and no noise."""
    own = {"dd": ("mock",), "dr": ("mock", "subset"), "rr": ("mock", "subset")}
    variables = {}
    for term, dims in own.items():
        variables[term] = (*dims, *bins.dims), np.broadcast_to(rr, (2,) * len(dims) + rr.shape)
        variables[f"{term}_norm"] = dims, np.ones((2,) * len(dims))
    return xr.Dataset(variables, bin_coordinates(bins.edges), {"m_a": 1, "shared_pairs": pairs})


@pytest.mark.parametrize("mu", [np.linspace(0, 1, 5), np.linspace(-1, 1, 9)], ids=["mu", "signed"])
def test_it_is_the_scatter_of_the_files_own_multipoles(mu):
    rng, bins, size, files = np.random.default_rng(2), Bins(s=[2, 3, 4], mu=mu, los="z"), 500, 500
    box = np.array([60, 60, 4.0])  # so thin that RR falls with mu, and the multipoles correlate
    catalogs = (Catalog(rng.random((size, 3)) * box) for _ in range(files))
    counted = [covflow.count_pairs(each, bins=bins, period=[60, 60, None]) for each in catalogs]
    rr = np.array([each.values / each.attrs["norm"] for each in counted])
    counts = of_file(rr.mean(axis=0), size * (size - 1) / 2, bins)
    predicted = missed_covariance(covflow.correlation(counts, ells=[0, 2], s=[2, 3]))

    # Landy-Szalay cancels what each point alone adds to RR, which here follows from its z.
    noisy = xr.Dataset(
        {"dd": (("mock", "s", "mu"), rr), "dd_norm": ("mock", np.ones(files))}
        | {"rr": (("s", "mu"), rr.mean(axis=0)), "rr_norm": 1.0},
        counts.coords,
    ).drop_vars("subset", errors="ignore")
    measured = np.cov(covflow.correlation(noisy, ells=[0, 2], s=[2, 3])["xi"].values.T)
    scale = np.sqrt(np.outer(np.diag(predicted), np.diag(predicted)))
    assert predicted[0, 1] / scale[0, 1] > 0.15
    assert (np.abs(measured - predicted) / scale < 3.5 * np.sqrt(2 / files)).all()


def test_top_hats_get_the_noise_of_bins_and_joint_statistics_keep_their_own():
    bins = Bins(s=[0, 10, 20, 30])
    counts = of_file(np.array([0.01, 0.07, 0.19]), 1e4, bins)
    expected = np.diag(1 / (1e4 * np.array([0.01, 0.07, 0.19])))
    binned, hats = (covflow.correlation(counts, basis=b) for b in (None, top_hats(bins.edges["s"])))
    for xi in (binned, hats):
        np.testing.assert_allclose(missed_covariance(xi), expected, atol=1e-12)
    joint = covflow.join_statistics({"a": binned, "b": binned.drop_vars("shared_noise"), "c": hats})
    np.testing.assert_allclose(
        missed_covariance(joint), np.kron(np.diag([1, 0, 1]), expected), atol=1e-12
    )


def test_a_file_of_unknown_size_is_warned_of_and_not_corrected():
    with warnings.catch_warnings(action="ignore"):
        xi = covflow.correlation(of_file(np.array([0.1, 0.2]), np.nan, Bins(s=[0, 1, 2])))
    cov = covflow.lc_covariance(xi)
    assert not cov["A"].any()
    assert "does not know" in " ".join(covflow.diagnose(xi, cov).attrs["warnings"])
