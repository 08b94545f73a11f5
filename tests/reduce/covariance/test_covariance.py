import numpy as np
import pytest
import xarray as xr

from covflow.errors import InputError
from covflow.reduce.correlation import correlation
from covflow.reduce.covariance.lc import lc_covariance
from covflow.reduce.covariance.sample import sample_covariance
from tests.notes import warns
from tests.synthetic import gaussian_xi, poisson_counts

A = 0.6 ** np.abs(np.subtract.outer(np.arange(4), np.arange(4))) + 0.3 * np.eye(4)
B = np.diag(np.linspace(1, 4, 4))


def test_the_sample_covariance_is_numpys_even_far_from_zero():
    values = np.random.default_rng(0).normal(size=(30, 5)) + 1e6
    result = sample_covariance(xr.Dataset({"xi": (("bin", "mock"), values.T)}))
    np.testing.assert_allclose(result["cov"], np.cov(values.T), atol=1e-12)
    np.testing.assert_allclose(result["mean"], values.mean(axis=0))
    assert result.attrs == {"method": "sample", "n_mocks": 30}


@pytest.mark.parametrize(("subsets", "m_a"), [(2, 1), (2, 3), (4, 0.5), (7, 1)])
@pytest.mark.parametrize("m", [10, np.inf])
def test_lc_recovers_a_and_b_within_its_scatter(subsets, m_a, m):
    mocks = 20_000
    lc = lc_covariance(gaussian_xi(A, B, mocks=mocks, subsets=subsets, m_a=m_a), m=m)

    def wishart(matrix):
        return (matrix**2 + np.outer(np.diag(matrix), np.diag(matrix))) / (mocks - 1)

    c = 1 / (subsets * m_a) - 1 / m
    variance = wishart(A + B / (subsets * m_a)) + c**2 * wishart(B) / (subsets - 1)
    assert (np.abs(lc["cov"].values - A - B / m) < 4.5 * np.sqrt(variance)).all()
    assert (np.abs(lc["B"].values - B) < 4.5 * np.sqrt(wishart(B) / (subsets - 1))).all()
    np.testing.assert_allclose(lc["cov"], lc["A"] + lc["B"] / m)
    assert lc.attrs == {"method": "lc", "n_mocks": mocks, "n_subsets": subsets, "m_a": m_a, "m": m}


def test_a_is_the_covariance_between_two_subsets():
    xi = gaussian_xi(A, B, mocks=9)
    between = np.cov(xi["xi_subset"][:, 0].T, xi["xi_subset"][:, 1].T)[:4, 4:]
    np.testing.assert_allclose(lc_covariance(xi)["A"], (between + between.T) / 2, atol=1e-13)


def test_lc_at_the_counted_m_is_the_sample_covariance():
    xi = correlation(poisson_counts(subsets=3, m_a=2), ells=(0, 2))
    lc, sample = lc_covariance(xi, m=6), sample_covariance(xi)
    np.testing.assert_allclose(lc["cov"], sample["cov"], atol=1e-17)
    assert sample.attrs["m"] == 6
    assert lc["ell"].values.tolist() == [0] * 8 + [2] * 8


@pytest.mark.parametrize("estimate", [lc_covariance, sample_covariance])
class TestBothEstimates:
    @pytest.mark.parametrize("selection", [0, [0]])
    def test_one_mock_is_not_enough(self, estimate, selection):
        with pytest.raises(InputError, match="needs more mocks"):
            estimate(gaussian_xi(A, B, mocks=3).isel(mock=selection))

    def test_an_undefined_bin_is_named_and_spoils_no_other(self, estimate):
        xi = gaussian_xi(A, B, mocks=9)
        clean = estimate(xi)["cov"].values
        xi["xi"][3, 0] = np.inf
        with warns("undefined-xi", naming="(bin 0) of 1 of 9 mocks (3)") as caught:
            cov = estimate(xi)["cov"].values
        assert len(caught) == 1
        assert np.isnan(cov[0]).all()
        np.testing.assert_allclose(cov[1:, 1:], clean[1:, 1:])

    def test_too_many_bins_are_refused_with_the_size(self, estimate):
        xi = xr.Dataset({"xi": (("mock", "bin"), np.zeros((2, 20_000)))})
        with pytest.raises(InputError, match=r"20,000 bins.*3\.2 GB"):
            estimate(xi)


@pytest.mark.parametrize("m", [0, -1, np.nan, "50", None, True])
def test_m_must_be_positive(m):
    with pytest.raises(InputError, match="must be above 0"):
        lc_covariance(gaussian_xi(A, B, mocks=3), m=m)


def test_lc_says_what_it_lacks():
    xi = gaussian_xi(A, B, mocks=3)
    for lacking in (xi.isel(subset=[0]), xi.isel(subset=0), xi.drop_vars("xi_subset")):
        with pytest.raises(InputError, match="at least 2 random subsets"):
            lc_covariance(lacking)
    with pytest.raises(InputError, match="m_a"):
        lc_covariance(xi.drop_attrs())
