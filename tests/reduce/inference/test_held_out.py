import numpy as np
import pytest

import covflow
from covflow import InputError, held_out_test
from covflow.reduce.covariance.lc import mocks_for_bins
from covflow.reduce.covariance.wishart import Design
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
    for xi, usable, words in (
        (TRUTH.draw(rng, 25), True, "The test checks chi2 to"),
        (TRUTH.draw(rng, 10, 2), False, "too few to test it"),
        (wrong.draw(rng, 25), False, "does not fit"),
        (wrong.draw(rng, 500), True, "does not fit"),
    ):
        found = verdict(covflow.fitted_covariance(xi), xi, BETA)
        assert (found.usable, words in str(found)) == (usable, True), found.reason
