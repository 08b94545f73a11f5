"""Patches are held against each other, and serve every statistic of a run."""

import numpy as np
import pytest
from astropy.table import Table

import covflow
from tests.workflows import write_workflow

KEYS = {"mocks": {"files": "g.fits"}, "randoms": {"files": "r.fits"}, "bins": {"s": [10, 20, 30]}}


def write(path, size, seed, numbering=range(16), width=200):
    """A slab far from the observer, in 4 by 4 patches."""
    x, y, z = np.random.default_rng(seed).uniform([0, 0, 500], [width, 200, 560], (size, 3)).T
    patch = np.array(numbering)[(4 * (x // 50) + y // 50).astype(int)]
    Table({"x": x, "y": y, "z": z, "patch": patch}).write(path, overwrite=True)


@pytest.mark.parametrize(
    "numbering", [np.arange(16).reshape(4, 4).T.ravel(), [1, 0, *range(2, 16)]], ids=["all", "two"]
)
def test_patches_that_are_numbered_differently_are_refused(tmp_path, run, numbering):
    write(tmp_path / "r.fits", 5000, 0)
    write(tmp_path / "g.fits", 900, 1, numbering)
    with pytest.raises(covflow.InputError, match="among randoms for which it is"):
        run(write_workflow(tmp_path, KEYS, jackknife={"column": "patch"}))

    write(tmp_path / "a.fits", 900, 2)
    both = write_workflow(tmp_path, KEYS, jackknife={"column": "patch"}, mocks={"files": "[ag].*"})
    assert list(run(both).failures) == ["g"]


def two_tracers(folder, jackknife, numbering=range(16)):
    for seed, (name, size) in enumerate({"g": 900, "r": 4000}.items()):
        write(folder / f"{name}_a0.fits", size, seed)
        write(folder / f"{name}_b0.fits", size // 2, seed + 2, numbering, width=100)
    tracers = {
        n: {"files": f"g_{n}{{mock}}.fits", "randoms": {"files": f"r_{n}0.fits"}} for n in "ab"
    }
    keys = {"statistics": {name: {"tracers": [name]} for name in "ab"}, "bins": KEYS["bins"]}
    return write_workflow(folder, keys, tracers=tracers, jackknife=jackknife)


def test_so_are_those_of_two_tracers(tmp_path, run):
    with pytest.raises(covflow.InputError, match="among randoms of a"):
        run(two_tracers(tmp_path, {"column": "patch"}, np.roll(range(16), 3)))


@pytest.mark.parametrize("jackknife", [{"column": "patch"}, {"patches": 16}], ids=str)
def test_a_tracer_on_half_of_the_area_has_a_joint_jackknife(tmp_path, run, jackknife):
    outcome = run(two_tracers(tmp_path, jackknife))
    joint = outcome.covariance["cov"].values
    assert np.linalg.eigvalsh(joint)[0] > 0
    for rows, name in ((slice(2), "a"), (slice(2, 4), "b")):
        xi = covflow.correlation(covflow.open_counts(outcome.folder, name))
        own, count = covflow.jackknife_covariance(xi)["cov"].values, xi.sizes["patch"]
        assert (count == 16) == (name == "a")
        np.testing.assert_allclose(joint[rows, rows], own, rtol=1e-9)


def test_one_catalogue_has_a_positive_jackknife(tmp_path, run):
    write(tmp_path / "g.fits", 900, 1)
    write(tmp_path / "r.fits", 9000, 0)
    bins = {"s": {"start": 5, "stop": 55, "step": 5}}
    outcome = run(write_workflow(tmp_path, KEYS, bins=bins, jackknife={"patches": 60}))
    results = outcome.covariance
    assert results.attrs["m"] == 2
    assert np.linalg.eigvalsh(results["cov"])[0] > 0
    (each,) = covflow.correlation(covflow.open_counts(outcome.folder))["xi_jackknife"].values
    np.testing.assert_allclose(results["cov"], 59 * np.cov(each.T, ddof=0))
