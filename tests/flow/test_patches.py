"""Runs with method = "patches": the patches that are chosen, and what is stored of them."""

import numpy as np
import pytest
import xarray as xr

import covflow
from covflow.catalogs.survey.patches import Patches
from covflow.measure import patching
from covflow.store.counts import CountStore
from tests.notes import warns
from tests.workflows import write_workflow

BOX = {"geometry": {"periodic": True}, "randoms": None}
PATCHES = {"method": "patches", "ells": [0, 2]}
SKY = {"box": None, "ra": [0, 40], "dec": [-20, 20], "distance": [100, 200]}


def shot_noise(pairs):
    """The variance of ξ_0 and ξ_2 for Poisson mocks, from the mean pairs (s, mu) of one."""
    weights = np.diff(np.polynomial.Legendre.basis(2).integ()(np.linspace(0, 1, 5))) * 5
    return np.concatenate([(1 / 16 / pairs).sum("mu"), (weights**2 / pairs).sum("mu")])


def test_a_periodic_box_needs_no_randoms_and_has_the_shot_noise(tmp_path, run):
    path = write_workflow(tmp_path, **BOX, mocks={"count": 12, "density": 2e-3}, reduce=PATCHES)
    folder = run(path).folder
    counts, results = covflow.open_counts(folder), covflow.open_covariance(folder)
    assert ("dr" in counts, counts.sizes["patch"], results.usable) == (False, 125, 1)
    expected = shot_noise(counts["dd"].mean("mock"))
    ratios = np.diag(results["cov"]) / expected
    assert ratios.mean() == pytest.approx(1, abs=0.1)

    xi = covflow.correlation(counts, ells=[0, 2])
    halved = xi["xi_patch"] - (np.sqrt(0.5) - 0.5) * xi["xi_patch_across"]
    departures = halved.sum("patch").values - xi["xi"].values
    np.testing.assert_allclose(departures.std(axis=0) / np.sqrt(expected), 0, atol=0.01)
    jackknife = np.diag(covflow.jackknife_covariance(xi)["cov"]) / expected
    assert jackknife.mean() == pytest.approx(1, abs=0.1)

    plain = write_workflow(tmp_path, name="plain", **BOX, mocks={"count": 12, "density": 2e-3})
    np.testing.assert_array_equal(covflow.open_counts(run(plain).folder)["dd"], counts["dd"])


def test_a_survey_is_cut_in_depth_and_lc_gives_the_known_a_and_b(tmp_path, run):
    keys = {"geometry": SKY, "mocks": {"count": 12, "density": 1.5e-3}, "bins": {"los": None}}
    folder = run(write_workflow(tmp_path, **keys, reduce=PATCHES)).folder
    counts, results = covflow.open_counts(folder), covflow.open_covariance(folder)
    shares = counts["rr_within_norm"].mean(["mock", "subset"]).values ** 0.5
    assert shares.std() < 0.2 * shares.mean()
    distances = np.linalg.norm(CountStore.open(folder).manifest.patches.middles, axis=1)
    assert np.ptp(distances) > 50
    expected = shot_noise(counts["dd"].mean("mock"))
    assert np.mean(np.diag(results["B"]) / expected) == pytest.approx(3, rel=0.1)
    assert np.mean(np.diag(results["A"]) / expected) == pytest.approx(1, rel=0.3)


def test_shells_cut_each_cone_in_depth(tmp_path, run):
    keys = {"geometry": SKY, "mocks": {"count": 2}, "bins": {"los": None}}
    folder = run(write_workflow(tmp_path, **keys, jackknife={"patches": 4, "shells": 3})).folder
    distances = np.linalg.norm(CountStore.open(folder).manifest.patches.middles, axis=1)
    assert (np.diff(distances.reshape(4, 3)) > 15).all()


def test_fields_that_lie_apart_get_patches_of_about_equal_size():
    rng = np.random.default_rng(1)
    sizes, centres = [3000] + [40] * 6, rng.normal(size=(7, 3))
    points = np.concatenate(
        [c + rng.normal(0, 0.01, (n, 3)) for n, c in zip(sizes, centres, strict=True)]
    )
    randoms = covflow.Catalog(points)
    members = np.bincount(Patches.on_sky(randoms, 12, rng).label(randoms))
    assert (len(members), np.ptp(members) <= 2) == (12, True)


def test_patches_in_wider_bins_serve_the_reduction_and_are_counted_again_for_another(
    tmp_path, run, monkeypatch
):
    keys = {**BOX, "mocks": {"count": 10, "density": 1e-3}, "jackknife": {"patches": 27}}
    keys["bins"] = {"s": {"start": 4, "stop": 28, "step": 2}}
    path = write_workflow(tmp_path, name="whole", **keys, reduce=PATCHES | {"s": [4, 16, 28]})
    whole = covflow.open_covariance(run(path).folder)
    monkeypatch.setattr(patching, "_MOST_CELLS", 16)
    folder = run(write_workflow(tmp_path, **keys, reduce=PATCHES | {"s": [4, 16, 28]})).folder
    counts = covflow.open_counts(folder)
    assert counts["patch_s_high"].values.tolist() == [10, 16, 22, 28]
    xr.testing.assert_allclose(covflow.open_covariance(folder)["cov"], whole["cov"], rtol=1e-4)
    with warns("wide-patch-bins"):
        assert "xi_patch" not in covflow.correlation(counts, s=[4, 12, 28])

    run(write_workflow(tmp_path, **keys, reduce=PATCHES | {"s": [4, 12, 28]}))
    again = covflow.open_counts(folder)
    assert 12 in again["patch_s_high"]
    np.testing.assert_array_equal(again["dd"], counts["dd"])
    assert covflow.open_covariance(folder).method == "patches"


def test_a_box_that_was_counted_with_randoms_for_its_jackknife_resumes_with_them(tmp_path, run):
    keys = {"geometry": {"periodic": True}, "mocks": {"count": 3}, "jackknife": {"patches": 8}}
    before = covflow.open_counts(run(write_workflow(tmp_path, **keys)).folder).load()
    outcome = run(write_workflow(tmp_path, **keys, randoms=None))
    xr.testing.assert_identical(covflow.open_counts(outcome.folder), before)
    assert "dr" in before
