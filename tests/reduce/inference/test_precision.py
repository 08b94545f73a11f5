import numpy as np
import pytest
import xarray as xr
from scipy import stats

from covflow.errors import InputError
from covflow.reduce.covariance.lc import lc_covariance
from covflow.reduce.covariance.sample import sample_covariance
from covflow.reduce.inference.precision import (
    precision_matrix,
    sample_corrections,
    sellentin_heavens,
)
from tests.reduce.gaussian_mocks import correlated, exact_lc, exact_sample, fit_scatter, simulate_xi

A, B, LINE = correlated()


def test_known_values_of_the_sample_corrections():
    factors = sample_corrections(exact_sample(np.eye(20), 60), n_parameters=3)
    for name, value, digits in [
        ("precision_hartlap", 0.644, 3),
        ("ideal_parameter_cov_exact", 1.415, 3),
        ("ideal_parameter_cov_dodelson_schneider", 1.460, 3),
        ("likelihood_parameter_cov_percival2014", 1.32, 2),
        ("mock_fit_cov_percival2014", 2.04, 2),
        ("cov_percival2022", 2.05, 2),
    ]:
        assert round(factors[name].item(), digits) == value
        assert factors[name].attrs["multiplies"]


def test_each_correction_mends_what_it_names():
    n, p, q = 60, 20, 3
    estimates = stats.wishart(n - 1, np.eye(p) / (n - 1)).rvs(4000, np.random.default_rng(5))
    factors = sample_corrections(exact_sample(np.eye(p), n), n_parameters=q)
    factors = {name: value.item() for name, value in factors.items()}
    beta = np.eye(p, q)  # the ideal parameter covariance is the identity

    def mean_variance(matrices):
        return matrices.diagonal(axis1=1, axis2=2).mean()

    inverse = np.linalg.inv(estimates)
    scatter = mean_variance(fit_scatter(estimates, np.eye(p), beta))
    posterior = mean_variance(np.linalg.inv(inverse[:, :q, :q]))
    hartlap = factors["precision_hartlap"]
    assert hartlap * mean_variance(inverse) == pytest.approx(1, rel=0.01)
    assert scatter == pytest.approx(factors["ideal_parameter_cov_exact"], rel=0.01)
    # The others rest on Dodelson & Schneider's factor, which is 3% above the exact one here.
    approximate = pytest.approx(scatter, rel=0.04)
    assert factors["likelihood_parameter_cov_percival2014"] * posterior / hartlap == approximate
    assert factors["cov_percival2022"] * posterior == approximate
    own_mocks = mean_variance(fit_scatter(estimates, estimates, beta))
    assert factors["mock_fit_cov_percival2014"] * own_mocks == approximate


def test_precision_is_the_inverse_times_the_named_factor():
    units = np.outer(*[np.logspace(-9, 9, 12)] * 2)
    cov = exact_sample(A * units, 40)
    plain = precision_matrix(cov)
    np.testing.assert_allclose(plain * units, np.linalg.inv(A), atol=1e-12)
    assert (plain.attrs["correction"], plain.attrs["repair"]) == ("none", "none")
    hartlap = precision_matrix(cov, correction="hartlap")
    np.testing.assert_allclose(hartlap, plain * 26 / 39)
    assert hartlap.attrs["correction"] == "hartlap"
    np.testing.assert_allclose(
        precision_matrix(cov, correction="percival2022", n_parameters=2),
        plain / sample_corrections(cov, n_parameters=2)["cov_percival2022"].item(),
    )


def test_sellentin_heavens_is_the_multivariate_t():
    residuals = np.random.default_rng(6).standard_normal((5, 12))
    student = stats.multivariate_t(shape=A * 39 / 28, df=28)
    expected = student.logpdf(residuals) - student.logpdf(np.zeros(12))
    cov = exact_sample(A, 40)
    np.testing.assert_allclose(sellentin_heavens(cov, residuals), expected)
    np.testing.assert_allclose(sellentin_heavens(cov, residuals[0]), expected[0])
    labelled = sellentin_heavens(cov, xr.DataArray(residuals.T, dims=("bin", "walker")))
    xr.testing.assert_allclose(labelled, xr.DataArray(expected, dims="walker"))
    with pytest.raises(InputError, match="has 11 bins"):
        sellentin_heavens(cov, np.zeros(11))


@pytest.mark.parametrize(
    ("call", "needed"),
    [
        (lambda cov: precision_matrix(cov, correction="hartlap"), 15),
        (lambda cov: precision_matrix(cov, correction="percival2022", n_parameters=2), 17),
        (lambda cov: sample_corrections(cov, n_parameters=2), 17),
        (lambda cov: sellentin_heavens(cov, np.zeros(12)), 13),
    ],
)
def test_corrections_need_a_sample_covariance_of_enough_mocks(call, needed):
    with pytest.raises(InputError, match=r"only for a sample covariance.*parameter_covariance"):
        call(exact_lc(A, B, 8000))
    with pytest.raises(InputError, match=f"at least {needed} mocks"):
        call(exact_sample(A, needed - 1))
    call(exact_sample(A, needed))


def test_fewer_mocks_than_bins_says_how_many_are_needed():
    xi = simulate_xi(np.random.default_rng(7), A, B, 12)
    with pytest.raises(InputError, match="at least 13 mocks"):
        precision_matrix(sample_covariance(xi))
    with pytest.raises(InputError, match=r"mocks in all.*too few independent mocks for a repair"):
        precision_matrix(lc_covariance(xi), repair="clip")


@pytest.mark.parametrize("repair", ["shrink", "clip"])
def test_a_repair_is_asked_for_and_recorded(repair):
    rng = np.random.default_rng(8)
    truth, inflations = A + B / 50, []
    for _ in range(10):
        cov = lc_covariance(simulate_xi(rng, A, B, 80))
        with pytest.raises(InputError, match=r"not positive definite.*repair="):
            precision_matrix(cov)
        precision = precision_matrix(cov, repair=repair)
        assert precision.attrs["repair"] == repair
        assert precision.attrs["smallest_eigenvalue"] < 0 < np.linalg.eigvalsh(precision)[0]
        scatter = fit_scatter(np.linalg.inv(precision), truth, LINE)
        inflations.append(np.sqrt(scatter[0, 0] / fit_scatter(truth, truth, LINE)[0, 0]))
    # No worse than first order predicts for an estimate that needed no repair.
    assert np.mean(inflations) < np.sqrt(1 + 38.3 / 79)
    sound = exact_lc(A, B, 8000)
    xr.testing.assert_identical(precision_matrix(sound, repair=repair), precision_matrix(sound))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correction": "Hartlapp"}, "Did you mean 'hartlap'"),
        ({"correction": "percival2022"}, "go together"),
        ({"correction": "percival2022", "n_parameters": 13}, "from 1 to the 12 bins"),
        ({"repair": "clip"}, "Only an LC estimate"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        precision_matrix(exact_sample(A, 100), **options)
