import numpy as np
import pytest
import xarray as xr

from covflow.errors import InputError
from covflow.reduce.covariance.accuracy import b_growth, convergence, efficiency, whitening_test
from covflow.reduce.covariance.lc import lc_covariance
from covflow.reduce.covariance.sample import sample_covariance
from tests.reduce.gaussian_mocks import correlated, exact_lc, exact_sample, simulate_xi

A, B, _ = correlated()
SECONDS = {"load": 2, "dd": 3, "subset": 12}


def test_efficiency_follows_equations_58_and_59():
    table = efficiency(exact_lc(A, B, 5000), m=[10, 20, 50, 100])
    assert table["cost"].sel(estimate="sample").values.tolist() == [31, 61, 151, 301]
    assert (table["cost"].sel(estimate="lc") == 7).all()
    for m in table["m"].values:
        sigma = np.sqrt((A + B / m).diagonal())
        c, d, b = (
            np.mean(np.outer(u.diagonal(), u.diagonal()) + u**2)
            for u in np.array([A + B / m, A + B / 2, B]) / np.outer(sigma, sigma)
        )
        lc = d + (1 / 2 - 1 / m) ** 2 * b
        np.testing.assert_allclose(table["chi2_2"].sel(m=m), [c, lc])
        assert table["gain"].sel(m=m) == pytest.approx((1 + 3 * m) * c / (7 * lc))


def test_efficiency_forecasts_other_designs():
    table = efficiency(exact_lc(A, B, 100), n_subsets=[2, 4, 50], m_a=[0.5, 1, 3])
    assert table["gain"].dims == ("n_subsets", "m_a")
    assert table["gain"].sel(n_subsets=50, m_a=1) == pytest.approx(1)
    for m_a, b in ((3, B), (0.5, B * 4 / 3)):
        direct = efficiency(exact_lc(A, b, 100, 4, m_a)).sel(estimate="lc")
        forecast = table.sel(n_subsets=4, m_a=m_a, estimate="lc")
        assert forecast["chi2_2"] == pytest.approx(direct["chi2_2"].item())
        assert forecast["cost"] == 1 + 4 * (2 * m_a + m_a**2)


def test_b_of_counted_pairs_grows_as_forecast_for_smaller_subsets():
    rng = np.random.default_rng(15)

    def close(first, second):
        """The share of pairs closer than 0.02 on a ring of length 1, over its expectation."""
        gap = np.abs(first[:, :, None] - second[:, None, :])
        count = ((gap < 0.02) | (gap > 0.98)).sum(axis=(1, 2))
        size = first.shape[1]
        if first is second:
            return (count - size) / (size * (size - 1) * 0.04)
        return count / (size * second.shape[1] * 0.04)

    def b(m_a):
        data, randoms = (rng.random((4000, int(60 * size)), np.float32) for size in (1, m_a))
        return m_a * np.var(close(randoms, randoms) - 2 * close(data, randoms))

    # Two variances of 4,000 values: their ratio is good to about 3.5%.
    assert b(0.5) / b(2) == pytest.approx(b_growth(2, 0.5), rel=0.12)


def test_measured_seconds_replace_the_pair_counts():
    table = efficiency(exact_lc(A, B, 100, m_a=2), m_a=[1, 2], seconds=SECONDS)
    assert table["cost"].values.tolist() == [[230, 14], [230, 29]]
    assert table.attrs["cost_unit"] == "CPU seconds"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seconds": {"dd": 1}}, "'load', 'dd' and one 'subset'"),
        ({"seconds": SECONDS | {"dd": -1}}, r"seconds\['dd'\]"),
        ({"n_subsets": 1}, "at least 2"),
        ({"n_subsets": 2.5}, "whole number"),
        ({"m": [0]}, "m must be"),
        ({"m_a": []}, "list of numbers"),
    ],
)
def test_bad_designs_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        efficiency(exact_lc(A, B, 100), **options)


def test_efficiency_needs_a_and_b():
    with pytest.raises(InputError, match="needs A and B"):
        efficiency(exact_sample(A, 100))


@pytest.mark.parametrize("estimate", [lc_covariance, sample_covariance])
@pytest.mark.parametrize("against", ["halves", "estimate", "truth"])
def test_measured_convergence_follows_the_prediction(estimate, against):
    rng = np.random.default_rng(16)
    a, b, _ = correlated(40)
    xi = simulate_xi(rng, a, b, 2000)
    truth = a + b / (50 if estimate is lc_covariance else 2)
    other = sample_covariance(simulate_xi(rng, truth, 1e-9 * b, 500))
    reference = {"halves": None, "estimate": other, "truth": truth}[against]
    curve = convergence(estimate(xi), xi, reference=reference, repeats=4, n_mocks=[50, 200, 1000])
    assert (curve["floor"] > 0) == (against == "estimate")
    # 820 elements, correlated in groups of a few: the mean square is good to about 7%.
    np.testing.assert_allclose(curve["measured"], curve["predicted"] + curve["floor"], rtol=0.2)


def test_predicted_convergence_agrees_with_the_efficiency():
    cov = exact_lc(A, B, 500)
    curve, table = convergence(cov, seconds=SECONDS), efficiency(cov, seconds=SECONDS)
    assert curve["n_mocks"][-1] == 500
    for prefix, name in (("", "lc"), ("sample_", "sample")):
        row = table.sel(estimate=name)
        np.testing.assert_allclose(curve[f"{prefix}cost"], curve["n_mocks"] * row["cost"])
        np.testing.assert_allclose(
            curve[f"{prefix}predicted"], row["chi2_2"] / (curve["n_mocks"] - 1)
        )


def test_convergence_refuses_what_it_cannot_measure():
    xi = simulate_xi(np.random.default_rng(17), A, B, 100)
    cov = sample_covariance(xi)
    with pytest.raises(InputError, match="at most 50 mocks"):
        convergence(cov, xi, n_mocks=[80])
    with pytest.raises(InputError, match="also pass the xi"):
        convergence(cov, reference=A)
    with pytest.raises(InputError, match="same selection"):
        convergence(cov.isel(bin=[0], bin2=[0]), xi)


def test_whitened_differences_are_white_and_show_a_bias():
    rng = np.random.default_rng(18)
    a, b, _ = correlated(6)
    results = []
    for _ in range(150):
        cov = lc_covariance(simulate_xi(rng, a + 2, b, 1000))
        reference = sample_covariance(simulate_xi(rng, a + 2, b / 25, 1000))
        results.append(whitening_test(cov, reference)["whitened"].values)
    second_moments = np.transpose(results) @ results / 150
    np.testing.assert_allclose(second_moments, np.eye(6), atol=3.5 * np.sqrt(2 / 150))
    assert np.trace(second_moments) / 6 == pytest.approx(1, abs=3 * np.sqrt(2 / 900))
    assert whitening_test(cov, a + 2 + b / 50)["p_value"] > 0.001
    assert whitening_test(cov, a + 2 + b / 2)["p_value"] < 1e-9
    with pytest.raises(InputError, match=r"shape \(6, 6\)"):
        whitening_test(cov, np.eye(5))


def test_halves_of_the_boss_mocks_differ_as_predicted(reference):
    mocks = np.load(reference / "boss-mocks/sdss_dr12_z061_corr_ngc.pre-recon.npy")
    xi = xr.Dataset({"xi": (("mock", "bin"), mocks[..., 1])}, {"s": ("bin", mocks[0, :, 0])})

    def compare(order):
        return whitening_test(
            *(sample_covariance(xi.isel(mock=half)) for half in np.split(order, 2))
        )

    assert 0.01 < compare(np.arange(2048))["p_value"] < 0.99
    rng = np.random.default_rng(19)
    chi2 = np.mean([compare(rng.permutation(2048))["chi2"] for _ in range(100)])
    assert chi2 == pytest.approx(1, abs=3 * np.sqrt(2 / 40 / 100))
    curve = convergence(sample_covariance(xi), xi, n_mocks=[1024], repeats=200)
    # A few broad modes dominate the matrix, so that one split scatters by about half.
    np.testing.assert_allclose(curve["measured"], curve["predicted"], rtol=3 * 0.5 / np.sqrt(200))
