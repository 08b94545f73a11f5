import numpy as np
import pytest
import xarray as xr
from scipy import linalg

from covflow.errors import InputError
from covflow.reduce.covariance.definite import eigenvalue_check
from covflow.reduce.covariance.lc import denoised_modes, lc_covariance, mock_limits
from covflow.reduce.covariance.sample import sample_covariance
from covflow.reduce.covariance.wishart import Design
from tests.reduce.gaussian_mocks import correlated, exact_lc, exact_sample, simulate_xi

A, B, _ = correlated()
CASES = {"correlated": (A, B), "poisson": (np.eye(30), 3 * np.eye(30))}


def definite_share(rng, a, b, n_mocks, design, draws):
    estimates = design.estimate(a, b, n_mocks).sampler(rng)(draws)
    return np.mean(np.linalg.eigvalsh(estimates)[:, 0] > 0)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("design", [Design(2, 1, 50), Design(4, 1, 50), Design(2, 3, np.inf)])
def test_the_limits_are_where_estimates_become_positive_definite(case, design):
    a, b = CASES[case]
    rng = np.random.default_rng(9)
    shares = design.c * linalg.eigvalsh(b, a + b / design.pooled)
    limits = mock_limits(shares, design.n_subsets)
    assert definite_share(rng, a, b, limits.definite, design, 1000) > 0.98
    # Tracy-Widom puts 83% on the good side of the edge, and a single mode 92%.
    assert 0.78 < definite_share(rng, a, b, round(limits.edge) + 1, design, 1000) < 0.94


def test_the_edge_of_equal_modes_is_that_of_the_wachter_law():
    dof = mock_limits(np.full(100, 0.5), 3).edge
    y_b, y_d = 100 / (2 * dof), 100 / dof
    largest_ratio = ((1 + np.sqrt(y_b + y_d - y_b * y_d)) / (1 - y_d)) ** 2
    assert 0.5 * largest_ratio == pytest.approx(1)


@pytest.mark.parametrize(("case", "n_mocks"), [("correlated", 120), ("poisson", 300)])
def test_following_the_advice_cures_the_estimate(case, n_mocks):
    a, b = CASES[case]
    rng = np.random.default_rng(10)
    checks = [eigenvalue_check(lc_covariance(simulate_xi(rng, a, b, n_mocks))) for _ in range(20)]
    checks = [check for check in checks if not check["positive_definite"]]
    assert len(checks) > 12
    cured = []
    for check in checks:
        mocks, subsets = check["mocks_needed"].item(), check["subsets_needed"].item()
        assert f"{mocks:,} mocks in all" in check.attrs["message"]
        assert f"{subsets} random subsets" in check.attrs["message"]
        for size in ((mocks, 2), (n_mocks, subsets)):
            again = lc_covariance(simulate_xi(rng, a, b, *size))
            cured.append(np.linalg.eigvalsh(again["cov"])[0] > 0)
    assert np.mean(cured) > 0.93
    enough = mock_limits(0.48 * linalg.eigvalsh(b, a + b / 2), 2).definite
    assert np.median([check["mocks_needed"] for check in checks]) < 2.5 * enough


def test_the_advised_merging_is_the_least_that_cures():
    low = np.tile(np.arange(20.0, 44.0), 2)
    volume = (low + 1) ** 3 - low**3
    xi = simulate_xi(np.random.default_rng(11), np.diag(1 / volume), np.diag(3 / volume), 300)
    labels = {"ell": np.repeat([0, 2], 24), "s_low": low, "s_high": low + 1}
    xi = xi.assign_coords({name: ("bin", values) for name, values in labels.items()})
    factor = eigenvalue_check(lc_covariance(xi))["bins_to_merge"].item()

    def is_cured(width):
        group = xr.DataArray(100 * labels["ell"] + (low - 20) // width, dims="bin", name="group")
        merged = (xi * xr.DataArray(volume, dims="bin")).groupby(group).sum()
        merged = merged.rename(group="bin").assign_attrs(m_a=1)
        return eigenvalue_check(lc_covariance(merged))["positive_definite"].item()

    assert factor > 2
    assert [is_cured(factor - 1), is_cured(factor)] == [False, True]


def test_denoising_removes_most_of_the_spread():
    cov = lc_covariance(simulate_xi(np.random.default_rng(12), *CASES["poisson"], 200))
    d = (cov["A"] + cov["B"] / 2).values
    modes = denoised_modes(cov)
    a, b = modes.matrices()
    np.testing.assert_allclose(a + b / 2, d, atol=1e-10)
    assert np.std(modes.b - 1.2) < np.std(linalg.eigvalsh(cov["B"], d)) / 3


def test_units_do_not_change_the_check():
    cov = lc_covariance(simulate_xi(np.random.default_rng(13), A, B, 60))
    units = xr.DataArray(np.outer(*[np.logspace(-10, 10, 12)] * 2), dims=("bin", "bin2"))
    scaled = (cov.drop_vars("mean") * units).assign_attrs(cov.attrs)
    names = ["eigenvalues", "positive_definite", "mocks_needed", "subsets_needed"]
    xr.testing.assert_allclose(eigenvalue_check(scaled)[names], eigenvalue_check(cov)[names])


def test_a_negative_variance_is_a_negative_eigenvalue():
    check = eigenvalue_check(exact_lc(np.diag([1, -0.2]), 3 * np.eye(2), 20))
    assert check["eigenvalues"][0] < 0
    assert check["mocks_needed"] > 20


@pytest.mark.parametrize("estimate", [lc_covariance, sample_covariance])
def test_repeated_bins_are_not_blamed_on_the_mocks(estimate):
    xi = simulate_xi(np.random.default_rng(14), A, B, 3000).isel(bin=[0, 1, 2, 1])
    check = eigenvalue_check(estimate(xi))
    assert "linear combinations" in check.attrs["message"]
    assert "mocks_needed" not in check


def test_a_bin_that_never_varies_is_named():
    with pytest.raises(InputError, match=r"is zero in 1 of 3 bins \(bin 1\)"):
        eigenvalue_check(exact_sample(np.diag([1.0, 0, 1]), 100))
