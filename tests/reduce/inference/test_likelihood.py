import numpy as np
import pytest
import xarray as xr

import covflow
from covflow import InputError, log_likelihood
from covflow.reduce.inference.precision import likelihood_form
from tests.notes import warns
from validation.gaussian_draws import Truth, coverage

TRUTH = Truth.of_multipoles(np.linspace(66, 136, 8), (0, 2))
XI = TRUTH.draw(np.random.default_rng(0), 30)
COV, DATA = covflow.sample_covariance(XI), XI["xi"].values[0]


@pytest.mark.parametrize(
    ("make", "mocks", "subsets", "ensembles"),
    [
        (covflow.sample_covariance, 25, 0, 60),
        (covflow.lc_covariance, 500, 2, 30),
        (covflow.fitted_covariance, 50, 2, 6),
    ],
)
def test_intervals_cover_the_truth_as_often_as_they_claim(make, mocks, subsets, ensembles):
    rng = np.random.default_rng(1)
    covered = [
        coverage(make(TRUTH.draw(rng, mocks, subsets)), TRUTH, rng, fits=900 // ensembles)
        for _ in range(ensembles)
    ]
    assert abs(np.mean(covered) - 0.683) < 3 * np.std(covered, ddof=1) / np.sqrt(ensembles)


def test_the_noise_of_lc_is_that_which_held_out_mocks_show():
    xi = TRUTH.draw(np.random.default_rng(2), 400, 2)
    dof = likelihood_form(covflow.lc_covariance(xi)).dof
    assert dof / (dof - 15) == pytest.approx(covflow.held_out_test(xi)["chi2"].item(), rel=0.03)


def test_the_form_for_a_sample_covariance_and_its_defaults():
    chi2 = DATA @ np.linalg.solve(COV["cov"], DATA)
    results = COV.assign(observed=("bin", DATA))
    for found, q in (
        (log_likelihood(results, np.zeros(14)), 2),
        (log_likelihood(COV, np.zeros(14), DATA, n_parameters=5), 5),
        (log_likelihood(results.assign_coords(parameter=list("abc")), np.zeros(14)), 3),
    ):
        assert found == pytest.approx(-(29 - 14 + 2 * q) / 2 * np.log1p(chi2 / 29))
    many = log_likelihood(results, XI["xi"].transpose("bin", "mock"))
    np.testing.assert_allclose(many, [log_likelihood(results, row) for row in XI["xi"].values])


def test_a_covariance_that_is_changed_in_place_is_inverted_again():
    cov = COV.copy(deep=True)
    before = log_likelihood(cov, 0 * DATA, DATA)
    cov["cov"].values[:] *= 4
    assert log_likelihood(cov, 0 * DATA, 2 * DATA) == pytest.approx(before)


def test_a_jackknife_gets_a_plain_gaussian_and_a_warning():
    jackknife = COV.assign_attrs(method="jackknife", n_patches=30)
    with warns("unknown-noise"):
        found = log_likelihood(jackknife, 0 * DATA, DATA)
    assert found == pytest.approx(-DATA @ np.linalg.solve(COV["cov"], DATA) / 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((COV, DATA), "no observed xi"),
        ((COV, DATA, DATA * np.nan), "not finite"),
        ((COV, DATA[:5], DATA), "needs the 14 bins"),
        ((COV, XI["xi"][0, ::-1], DATA), "same order"),
        ((COV["cov"], DATA, DATA), "whole Dataset"),
        ((xr.Dataset(attrs={"method": "lc"}), DATA, DATA), "variable 'cov'"),
        ((covflow.sample_covariance(XI.isel(mock=slice(9))), DATA, DATA), "not positive definite"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        log_likelihood(*arguments)
