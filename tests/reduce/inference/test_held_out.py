from unittest.mock import patch

import numpy as np
import pytest

import covflow
from covflow import InputError, held_out_test
from covflow.reduce.covariance.contributions import Contributions
from covflow.reduce.covariance.lc import mocks_for_bins
from covflow.reduce.covariance.sample import SAMPLE
from covflow.reduce.covariance.wishart import Design
from covflow.reduce.inference.held_out import held_out_of
from covflow.reduce.inference.verdict import judge
from validation.gaussian_draws import Truth, best_fit, verdict

TRUTH = Truth.of_multipoles(np.linspace(66, 136, 8), (0, 2))
BETA = TRUTH.derivatives


def test_a_sample_covariance_has_the_known_bias():
    rng = np.random.default_rng(0)
    tests = [held_out_test(TRUTH.draw(rng, 60), derivatives=BETA) for _ in range(20)]
    chi2, ratio = (np.array([test[key] for test in tests]) for key in ("chi2", "quoted_over_true"))
    assert chi2.mean() == pytest.approx(58 / 43, abs=4 * chi2.std() / np.sqrt(20))
    # For 59 mocks, the quoted variance is 46 / 58 of the ideal one and the true variance 57 / 45.
    expected = np.sqrt(46 / 58 * 45 / 57)
    assert ratio.mean() == pytest.approx(expected, abs=4 * ratio.std() / np.sqrt(20))


@pytest.mark.parametrize(
    ("subsets", "m", "choices"),
    [(0, None, {"correction": "hartlap"}), (3, 6, {}), (3, 1, {})],
)
def test_the_fast_update_equals_leaving_each_mock_out(subsets, m, choices):
    count, truth = 40, Truth.of_multipoles(np.linspace(80, 120, 5), (0,))
    xi, beta = truth.draw(np.random.default_rng(1), count, subsets), truth.derivatives

    def estimate(mocks):
        return covflow.lc_covariance(mocks, m=m) if subsets else covflow.sample_covariance(mocks)

    whole, chi2, true, quoted = estimate(xi)["cov"].values, 0, 0, 0
    for mock in range(count):
        rest = estimate(xi.isel(mock=np.arange(count) != mock))
        own = (count - 1) * whole - (count - 2) * rest["cov"].values
        precision = covflow.precision_matrix(rest, **choices).values
        weights, errors = best_fit(np.linalg.inv(precision), beta)
        chi2 += np.vdot(precision, own) / (4 * count)
        true, quoted = true + np.diag(weights @ own @ weights.T), quoted + np.diag(errors)
    test = held_out_test(xi, m=m, derivatives=beta, **choices)
    assert test["chi2"] == pytest.approx(chi2)
    np.testing.assert_allclose(test["quoted_over_true"], np.sqrt(quoted / true))


@pytest.mark.parametrize(
    ("method", "mocks", "repair", "observations"),
    [("fitted", 40, None, 1), ("lc", 600, None, 1), ("lc", 50, "shrink", 1), ("lc", 300, None, 3)],
)
def test_it_measures_what_fresh_data_would_find(method, mocks, repair, observations):
    rng = np.random.default_rng(2)
    xi = TRUTH.draw(rng, mocks * observations, 2)
    if observations > 1:
        parent = np.tile(np.arange(mocks), observations)
        own = Truth(TRUTH.labels, 0.3 * TRUTH.a, TRUTH.b).draw(rng, len(parent), 2)
        shared = Truth(TRUTH.labels, 0.7 * TRUTH.a, 0 * TRUTH.b).draw(rng, mocks)["xi"][parent]
        xi = (own + shared).assign_coords(parent=("mock", parent)).assign_attrs(m_a=1)
    cov = covflow.fitted_covariance(xi) if method == "fitted" else covflow.lc_covariance(xi)
    precision = covflow.precision_matrix(cov, repair=repair)
    assert precision.repair == (repair or "none")
    weights, quoted = best_fit(np.linalg.inv(precision), BETA)
    test = held_out_test(xi, method, derivatives=BETA, repair=repair)
    assert abs(test["chi2"] - np.vdot(precision, TRUTH.cov) / 14) < 3 * test["chi2_error"]
    true = np.sqrt(np.diag(quoted) / np.diag(weights @ TRUTH.cov @ weights.T))
    ratio, error = test["quoted_over_true"], test["quoted_over_true_error"]
    assert (abs(ratio**-2 - true**-2) < 3 * 2 * error / ratio**3).all()  # variances are unbiased


@pytest.mark.parametrize(
    ("mocks", "choices", "message"),
    [
        (30, {"method": "jackknife"}, "jackknife cannot be tested"),
        (30, {"method": "fited"}, "fitted"),
        (30, {"method": "fitted", "correction": "hartlap"}, "needs no correction"),
        (10, {}, "not positive definite"),
        (15, {}, "none can be held out"),
    ],
)
def test_what_cannot_be_tested_is_refused(mocks, choices, message):
    with pytest.raises(InputError, match=message):
        held_out_test(TRUTH.draw(np.random.default_rng(3), mocks), **choices)


@pytest.mark.parametrize(
    ("mocks", "choices", "usable", "words"),
    [
        (60, {}, False, "both should be 1"),
        (30, {"correction": "hartlap"}, False, "is quoted at 0.7"),
        (60, {"correction": "percival2022", "n_parameters": 2}, True, "correction percival2022"),
        (mocks_for_bins(14), {}, True, "chi2"),
    ],
)
def test_the_verdict_on_a_sample_covariance_with_and_without_a_test(mocks, choices, usable, words):
    xi = TRUTH.draw(np.random.default_rng(4), mocks)
    cov = covflow.sample_covariance(xi)
    precision = covflow.precision_matrix(cov, **choices)
    stored_untested = cov.assign(precision=precision).assign_attrs(precision.attrs)
    for found in (verdict(cov, xi, BETA, **choices), judge(stored_untested)):
        assert found.usable == usable
        assert words in str(found)


def test_lc_passes_with_the_mocks_that_are_forecast_and_not_with_a_third():
    needed = mocks_for_bins(14, Design(2, 1.0, 50))
    noise = Truth(TRUTH.labels, np.eye(14), 3 * np.eye(14))
    xi = noise.draw(np.random.default_rng(5), needed, 2)
    assert held_out_test(xi)["chi2"] == pytest.approx(1.08, abs=0.02)
    for mocks, usable in ((xi, True), (xi.isel(mock=slice(needed // 3)), False)):
        assert verdict(covflow.lc_covariance(mocks), mocks, BETA).usable == usable


def test_a_fitted_covariance_is_usable_unless_the_test_is_loose_or_the_model_wrong():
    rng = np.random.default_rng(6)
    turn = np.linalg.cholesky(TRUTH.cov) @ np.linalg.qr(rng.normal(size=(14, 14))).Q
    wrong = Truth(TRUTH.labels, turn * np.geomspace(0.1, 10, 14) @ turn.T, 0 * TRUTH.b)
    monopole = Truth.of_multipoles(np.linspace(30, 150, 15), (0,))
    outlier = TRUTH.draw(rng, 300)
    outlier["xi"][0] = 9 * np.sqrt(best_fit(TRUTH.cov, BETA)[1][0, 0]) * BETA[:, 0]
    for xi, codes, fits in (
        (monopole.draw(rng, 25), {"validated"}, "a BAO fit"),
        (TRUTH.draw(rng, 25), {"weak-test"}, "none"),
        (TRUTH.draw(rng, 100), {"tested"}, "any fit"),
        (monopole.draw(rng, 10, 2), {"weak-test"}, "none"),
        (wrong.draw(rng, 25), {"wrong", "misfit"}, "none"),
        (wrong.draw(rng, 500), {"tested"}, "any fit"),
        (outlier, {"outlier"}, "none"),
    ):
        found = verdict(covflow.fitted_covariance(xi), xi, BETA)
        assert (found.code in codes, found.fits) == (True, fits), found.reason


def test_a_fault_in_the_amplitude_is_found_without_derivatives():
    rng, mean = np.random.default_rng(7), 1e3 * np.sqrt(TRUTH.cov.diagonal())
    xi, error = TRUTH.draw(rng, 300), 1 / np.sqrt(mean @ np.linalg.solve(TRUTH.cov, mean))
    cov = covflow.sample_covariance(xi + mean)
    xi["xi"] += mean * rng.normal(1, error, (300, 1))
    mocks = Contributions.of(covflow.sample_covariance(xi), xi)
    with patch.multiple(
        SAMPLE, contributions=lambda *_: mocks, refit=lambda *_: lambda held: TRUTH.cov
    ):
        test = held_out_of(cov, xi)
    assert test["chi2"] == pytest.approx(1 + 1 / 14, abs=0.07)
    found = test["probe_quoted_over_true"].sel(probe="the amplitude of all")
    assert found == pytest.approx(np.sqrt(0.5), rel=3 / np.sqrt(600))
