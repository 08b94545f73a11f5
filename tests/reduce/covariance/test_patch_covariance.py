"""The estimator on parts with a known covariance. tests/flow/test_patches.py has it on counts."""

import numpy as np
import pytest
import xarray as xr

import covflow
from covflow import InputError, patch_covariance
from tests.notes import warns
from validation.gaussian_draws import Truth

TRUTH = Truth.of_multipoles(np.linspace(30, 150, 7), (0, 2))
S = TRUTH.labels["s"][1]
MEAN = 1e3 * np.sqrt(TRUTH.cov.diagonal()) * (40 / S + np.exp(-(((S - 100) / 20) ** 2)))
PATCHES = 100
RING = np.abs((np.subtract.outer(*[np.arange(PATCHES)] * 2) + 50) % PATCHES - 50) <= 1


def normal(rng, cov, *shape):
    return rng.standard_normal((*shape, len(cov))) @ np.linalg.cholesky(cov).T / np.sqrt(PATCHES)


def with_parts(parts, **others):
    mocks = np.arange(len(parts))
    variables = {
        "xi": (("mock", "bin"), MEAN + parts.sum(axis=1)),
        "xi_patch": (("cut_mock", "patch", "bin"), parts),
    }
    patches = {"patch": np.arange(PATCHES), "patch2": np.arange(PATCHES)}
    coords = {"mock": mocks, "cut_mock": mocks, "is_near": (("patch", "patch2"), RING)}
    return xr.Dataset(variables | others, TRUTH.labels | coords | patches)


def independent(seed, mocks):
    return with_parts(normal(np.random.default_rng(seed), TRUTH.cov, mocks, PATCHES))


def modes(cov, truth):
    return np.linalg.eigvals(np.linalg.solve(truth, cov)).real


def test_ten_mocks_have_the_degrees_of_freedom_of_their_patches():
    found = [patch_covariance(independent(seed, 10)) for seed in range(40)]
    dof, values = 9 * PATCHES, np.array([cov["cov"].values for cov in found])
    assert np.mean([cov.attrs["dof"] for cov in found]) == pytest.approx(dof, rel=0.1)
    assert modes(values.mean(axis=0), TRUTH.cov).mean() == pytest.approx(1, abs=0.015)
    predicted = np.mean([covflow.covcov(cov).values.diagonal() for cov in found], axis=0)
    assert np.mean(values.var(axis=0, ddof=1).diagonal() / predicted) == pytest.approx(1, abs=0.35)


def test_the_correlation_of_neighbours_is_put_back_where_fits_look():
    rng, sigma = np.random.default_rng(1), 1 / np.sqrt(MEAN @ np.linalg.solve(TRUTH.cov, MEAN))
    own = rng.normal(0, sigma / np.sqrt(PATCHES), (100, PATCHES, 1))
    xi = with_parts(normal(rng, TRUTH.cov, 100, PATCHES) + (own + np.roll(own, 1, 1)) * MEAN)
    variance = 1 / (MEAN @ np.linalg.solve(patch_covariance(xi)["cov"], MEAN))
    # A patch alone shows 1 + 2 of the 1 + 4, which 100 mocks of 33 regions measure to 2.5%.
    assert variance / sigma**2 == pytest.approx(5, rel=0.1)


def test_a_density_that_all_patches_share_adds_its_whole_variance():
    rng, response = np.random.default_rng(2), 30 * np.sqrt(TRUTH.cov.diagonal())
    shares = (1 + rng.normal(0, 0.05, (30, 1, 1)) + rng.normal(0, 0.3, (30, PATCHES, 1))) / PATCHES
    parts = normal(rng, TRUTH.cov, 30, PATCHES) + shares * response
    xi = with_parts(parts, patch_share=(("cut_mock", "patch", "sample"), shares))
    truth = TRUTH.cov + np.outer(response, response) * shares.sum(axis=1).var(ddof=1)
    assert patch_covariance(xi)["cov"].values.diagonal() == pytest.approx(truth.diagonal(), rel=0.2)


def test_the_results_carry_the_noise_and_are_tested_on_whole_mocks():
    xi = independent(3, 12)
    results = covflow.analyse(xi, method="patches", derivatives=TRUTH.derivatives)
    assert (results.verdict_code, results.usable_for) == ("tested", "any fit")
    dof, (bins, parameters) = results.attrs["dof"], TRUTH.derivatives.shape
    widening = np.vdot(results["precision"], results["cov"]) / bins
    assert 1 - widening == pytest.approx(2 * (bins - parameters) / dof, rel=0.2)
    excess = results["parameters_inflation"] ** 2 - 1
    np.testing.assert_allclose(excess, (bins - parameters) / dof, rtol=0.01)
    chi2 = np.sum(np.linalg.solve(results["cov"], MEAN) * MEAN)
    expected = -(dof - bins + 2 * parameters) / 2 * np.log1p(chi2 / dof)
    assert covflow.log_likelihood(results, 0 * MEAN, MEAN) == pytest.approx(expected)

    scattered = xi.assign(xi=MEAN + 2 * (xi["xi"] - MEAN))
    assert covflow.analyse(scattered, method="patches").verdict_code == "wrong"


def test_rare_objects_that_rule_a_variance_are_named():
    rng, sigma = np.random.default_rng(4), 1 / np.sqrt(MEAN @ np.linalg.solve(TRUTH.cov, MEAN))
    rare = (rng.random((20, PATCHES, 1)) < 0.01) * 2 * sigma * MEAN
    with warns("rare-objects", naming="the amplitude"):
        results = covflow.analyse(
            with_parts(normal(rng, TRUTH.cov, 20, PATCHES) + rare), method="patches"
        )
    assert results.verdict_code == "rare-objects"


def test_patches_make_the_test_of_a_fitted_covariance_tight_from_ten_mocks():
    xi = independent(5, 10)
    results = covflow.analyse(xi, method="fitted")
    assert (results.estimate, results.verdict_code) == ("patches", "tested")
    assert results["held_out_patch_probe_quoted_over_true_error"].max() < 0.03
    assert modes(results["cov"].values, TRUTH.cov).std() < np.sqrt(12 / (9 * PATCHES / 3))
    assert covflow.analyse(xi.drop_dims("patch"), method="fitted").verdict_code == "weak-test"


def test_one_catalogue_gives_a_covariance_that_is_not_called_usable():
    results = covflow.analyse(independent(6, 1), method="patches")
    assert modes(results["cov"].values, TRUTH.cov).mean() == pytest.approx(1, abs=0.15)
    assert results.verdict_code == "untested"


def test_tables_are_told_how_to_get_patches():
    with pytest.raises(InputError, match='method = "patches"'):
        patch_covariance(independent(7, 10).drop_dims("patch"))
