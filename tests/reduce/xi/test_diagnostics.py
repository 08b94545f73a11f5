import numpy as np
import pytest
import xarray as xr
from scipy.stats import poisson

from covflow.reduce.correlation import correlation
from covflow.reduce.covariance.lc import lc_covariance
from covflow.reduce.covariance.sample import sample_covariance
from covflow.reduce.xi.diagnostics import OUTLIER_SCORE, diagnose, outlier_scores
from tests.synthetic import poisson_counts


def exact_variance(pairs, subsets, m_a, xi):
    """var of (dd − 2 dr) / rr + 1 for independent Poisson counts, summed over every RR."""
    mean = pairs * subsets
    rr = np.arange(1, 5 * mean)
    first, second = (np.sum(poisson.pmf(rr, mean) * (mean / rr) ** power) for power in (1, 2))
    numerator = ((1 + xi) * m_a**2 + 2 * m_a / subsets) / pairs
    return (numerator + (xi - 1) ** 2) * second - (xi - 1) ** 2 * first**2


@pytest.mark.parametrize(("subsets", "m_a", "signal"), [(2, 1, 0), (4, 2, 0), (2, 1, 4)])
def test_the_predicted_bias_of_lc_is_the_exact_one(subsets, m_a, signal):
    pairs, m = 200, 50
    single, pooled, true = (exact_variance(pairs, k, m_a, signal) for k in (1, subsets, m / m_a))
    lc = (subsets * pooled - single + subsets * m_a * (single - pooled) / m) / (subsets - 1)
    counts = poisson_counts(
        {"s": [0, 1]}, mocks=40_000, subsets=subsets, m_a=m_a, pairs=pairs, xi=signal
    )
    xi = correlation(counts)
    bias = diagnose(xi, lc_covariance(xi, m=m))["lc_bias"].item()
    # The next order is about 10 / pairs, and the measured noise of RR is good to 1.5%.
    assert bias == pytest.approx(lc / true - 1, rel=0.15)


@pytest.mark.parametrize("weight", [1, 1e-3, 49])
def test_low_rr_is_named_whatever_the_scale_of_the_weights(weight):
    pairs = np.array([[60], [2000], [30_000]])
    counts = poisson_counts({"s": [0, 1, 2, 3], "mu": [0, 0.5, 1]}, mocks=200, pairs=pairs)
    xi = correlation((counts * weight).assign_attrs(m_a=1), ells=(0, 2))
    found = diagnose(xi, lc_covariance(xi))
    assert found["low_rr"].values.tolist() == [True, False, False] * 2
    (message,) = found.attrs["warnings"]
    assert "too low for LC to hold in 2 of 6 bins (ell=0 s=[0, 1), ell=2 s=[0, 1))" in message
    assert diagnose(xi, sample_covariance(xi)).attrs["warnings"] == []


def test_bins_without_pairs_are_named():
    counts = poisson_counts()
    counts["dd"][4, 1] = 0
    found = diagnose(correlation(counts))
    assert np.flatnonzero(found["empty"]).tolist() == [1]
    assert "(s=[5, 10)) of 1 of 6 mocks (mock4)" in found.attrs["warnings"][0]


def draws(kind, mocks, bins, rng):
    normal = rng.normal(size=(mocks, bins))
    shared = 0.95 * rng.normal(size=(mocks, 1)) + 0.3 * normal
    return {
        "normal": normal,
        "correlated": shared,
        "lognormal": np.exp(0.7 * shared),
        "exponential": rng.exponential(size=(mocks, bins)),
        "counts": rng.poisson(3, size=(mocks, bins)).astype(float),
    }[kind]


@pytest.mark.parametrize("kind", ["normal", "correlated", "lognormal", "exponential", "counts"])
def test_few_ensembles_raise_a_false_alarm(kind):
    rng = np.random.default_rng(0)
    alarms = [
        outlier_scores(draws(kind, mocks, bins, rng)).max() > OUTLIER_SCORE
        for mocks in (25, 100, 1000)
        for bins in (3, 40)
        for _ in range(20)
    ]
    assert np.mean(alarms) <= 0.05


def test_a_noisy_mock_and_a_single_wild_bin_are_found():
    values = draws("normal", 300, 60, np.random.default_rng(0))
    values[17] *= 3
    values[40, 5] += 15
    found = diagnose(xr.Dataset({"xi": (("mock", "bin"), values)}))
    assert np.flatnonzero(found["outlier"]).tolist() == [17, 40]
    assert "Outlying mocks, 2 of 300" in found.attrs["warnings"][0]


def test_identical_mocks_are_no_outliers():
    assert not outlier_scores(np.ones((30, 4))).any()


def test_the_boss_mocks_hold_no_outlier(reference):
    values = np.load(reference / "boss-mocks" / "sdss_dr12_z061_corr_ngc.pre-recon.npy")[..., 1]
    assert outlier_scores(values.astype(float)).max() < OUTLIER_SCORE
