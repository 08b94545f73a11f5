"""Covariances of mocks that are each observed several times, against Monte Carlo."""

import numpy as np
import pytest
import xarray as xr

import covflow
from covflow.errors import InputError
from covflow.reduce.data_vector import Parents
from tests.reduce.covariance.test_covcov import EVERYTHING, assert_scatter_is
from tests.reduce.gaussian_mocks import SQUARE, correlated, exact_lc, exact_sample, fit_scatter

UNEVEN = [1, 1, 1, 1, 2, 3, 6, 9]


def matrices(n_bins):
    """The covariances of parents, of their observations, and of the randoms."""
    u, b, _ = correlated(n_bins)
    return 3 * u, 2 * np.diag(np.linspace(2, 1, n_bins)) + 0.5, 3 * (b + 0.5)


def observed_xi(rng, sizes, u, e, b):
    parent = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))

    def draw(covariance, *shape):
        return rng.standard_normal((*shape, len(u))) @ np.linalg.cholesky(covariance).T

    each = draw(u, len(sizes))[parent] + draw(e, len(parent)) + draw(b, 2, len(parent))
    variables = {
        "xi": (("mock", "bin"), each.mean(axis=0)),
        "xi_subset": (("subset", "mock", "bin"), each),
    }
    return xr.Dataset(variables, {"parent": ("mock", parent.astype(str))}, {"m_a": 1})


def exact(method, sizes, u, e, b):
    mocks = len(sizes)
    cov = exact_lc(u + e, b, mocks) if method == "lc" else exact_sample(u + e + b / 2, mocks)
    parents = Parents(np.repeat(np.arange(mocks), sizes), np.array(sizes))
    return cov.assign(within=(SQUARE, e + b / 2)).assign_attrs(parents.attributes())


def estimate(method, xi):
    return covflow.lc_covariance(xi) if method == "lc" else covflow.sample_covariance(xi)


@pytest.mark.parametrize(("method", "sizes"), [("lc", [8] * 6), ("lc", UNEVEN), ("sample", UNEVEN)])
def test_estimates_are_unbiased_and_scatter_as_covcov_says(method, sizes):
    rng, parts = np.random.default_rng(1), matrices(2)
    found = np.array(
        [estimate(method, observed_xi(rng, sizes, *parts))["cov"].values for _ in range(1500)]
    )
    cov = exact(method, sizes, *parts)
    assert_scatter_is(found, cov["cov"].values, covflow.covcov(cov, block=EVERYTHING).values)
    for independent in (len(sizes), sum(sizes)):
        naive = cov.assign_attrs(n_mocks=independent)
        del naive.attrs["n_observations"]
        with pytest.raises(AssertionError):
            assert_scatter_is(
                found, cov["cov"].values, covflow.covcov(naive, block=EVERYTHING).values
            )


def test_covcov_is_exact_for_unequal_numbers_of_observations():
    """The estimate is a quadratic form xᵀQx, whose variance is 2 tr(QΣQΣ)."""
    parent = np.repeat(np.arange(len(UNEVEN)), UNEVEN)
    rows = xr.Dataset({"xi": (("mock", "bin"), np.eye(len(parent)))}, {"parent": ("mock", parent)})
    form = covflow.sample_covariance(rows)["cov"].values
    product = form @ (0.7 * (parent[:, None] == parent) + 2 * np.eye(len(parent)))
    cov = exact("sample", UNEVEN, *np.reshape([0.7, 2, 0], (3, 1, 1)))
    assert np.trace(product) == pytest.approx(2.7)
    assert covflow.covcov(cov).item() == pytest.approx(2 * np.trace(product @ product))


def test_copies_of_a_mock_add_nothing():
    xi = observed_xi(np.random.default_rng(2), [1] * 8, *matrices(3))
    once = covflow.sample_covariance(xi)
    copied = covflow.sample_covariance(xi.isel(mock=np.repeat(np.arange(8), UNEVEN)))
    assert "within" not in once
    assert (copied.attrs["n_mocks"], copied.attrs["n_observations"]) == (8, 24)
    xr.testing.assert_allclose(copied.drop_vars("within"), once)
    np.testing.assert_allclose(covflow.covcov(copied), covflow.covcov(once))


@pytest.mark.parametrize("method", ["sample", "lc"])
def test_parameter_covariance_is_the_scatter_of_fits(method):
    rng, parts, sizes = np.random.default_rng(3), matrices(6), [2, 3, 8] * 200
    cov, derivatives = exact(method, sizes, *parts), correlated(6)[2]
    found = [estimate(method, observed_xi(rng, sizes, *parts))["cov"].values for _ in range(400)]
    variances = fit_scatter(np.array(found), cov["cov"].values, derivatives)[:, 0, 0]
    error = variances.std() / np.sqrt(len(variances))
    for draws in (None, 4000):
        fit = covflow.parameter_covariance(cov, derivatives, draws=draws)
        assert fit["cov"].values[0, 0] == pytest.approx(variances.mean(), abs=4 * error)


def test_convergence_and_efficiency_take_mocks_whole():
    xi = observed_xi(np.random.default_rng(4), [5] * 400, *matrices(12))
    lc = covflow.lc_covariance(xi)
    curve = covflow.convergence(lc, xi, n_mocks=[20, 50], repeats=30)
    # Each repeat averages some 40 independent squares, so 30 of them scatter by 4%.
    np.testing.assert_allclose(curve["measured"], curve["predicted"], rtol=0.16)
    assert curve["cost"].values.tolist() == [20 * 5 * 7, 50 * 5 * 7]
    table = covflow.efficiency(lc)
    assert table["cost"].values.tolist() == [5 * 151, 5 * 7]
    predicted = [curve["sample_predicted"][0], curve["predicted"][0]]
    np.testing.assert_allclose(table["chi2_2"] / 19, predicted)


@pytest.mark.parametrize("correlation", [0.3, 0.7])
def test_the_hartlap_factor_allows_for_the_correlation_of_observations(correlation):
    """Taken as 30 mocks or as 90, χ² would be off by over 10%."""
    rng, size, chi2 = np.random.default_rng(7), 12, []
    parts = correlation * np.eye(size), (1 - correlation) * np.eye(size), 1e-12 * np.eye(size)
    for _ in range(200):
        cov = covflow.sample_covariance(observed_xi(rng, [3] * 30, *parts))
        chi2.append(np.trace(covflow.precision_matrix(cov, correction="hartlap")) / size)
    # The mean has a noise of 0.7%, and the effective number of mocks is right to 1 / bins.
    assert np.mean(chi2) == pytest.approx(1, abs=0.04)


def test_a_single_parent_is_refused():
    xi = observed_xi(np.random.default_rng(5), [3] * 20, *matrices(2))
    with pytest.raises(InputError, match="all 3 rows are observations of one"):
        covflow.sample_covariance(xi.isel(mock=xi["parent"] == "0"))


def test_joint_statistics_keep_their_parents():
    xi = observed_xi(np.random.default_rng(6), [3] * 5, *matrices(2))
    joint = covflow.join_statistics({"one": xi, "other": xi})
    assert covflow.lc_covariance(joint).attrs["n_mocks"] == 5
