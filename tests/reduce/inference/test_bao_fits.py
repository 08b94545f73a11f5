"""The BAO fits against known dilations and a general-purpose minimiser."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import covflow
from covflow import CovflowWarning, InputError
from covflow.continuous import (
    amplitudes,
    bao_basis,
    bao_derivatives,
    fit_bao,
    fit_bao_chi2,
    splines,
)
from tests.notes import warns
from tests.synthetic import poisson_counts

EDGES = np.arange(36.0, 157)
WIDE = EDGES[::8]
SHELLS = np.diff(EDGES**3)
TRUTH = {"alpha": 1.04, "b2": 2.5, "a1": 3.0, "a2": -0.1, "a3": 1e-3}


def template(r):
    return (r / 5) ** -1.8 + 0.004 * np.exp(-(((r - 102) / 9) ** 2) / 2)


def model(edges, alpha, b2, a1, a2, a3):
    nodes, weights = np.polynomial.legendre.leggauss(12)
    r = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
    xi = b2 * template(alpha * r) + a1 / r**2 + a2 / r + a3
    return (xi * weights * r**2).sum(axis=1) / (weights * r**2).sum(axis=1)


def noisy(mocks, subsets=0, **changes):
    xi = model(EDGES, **TRUTH | changes)
    return poisson_counts({"s": EDGES}, mocks=mocks, subsets=subsets, pairs=30 * SHELLS, xi=xi)


def noiseless(*changes):
    counts = noisy(len(changes))
    xi = np.array([model(EDGES, **TRUTH | change) for change in changes])
    return counts.assign(dd=(("mock", "s"), 30 * SHELLS * (1 + xi)))


def parameters(fit, row):
    return [fit[name].values[row] for name in TRUTH]


@pytest.mark.parametrize("alpha", [0.9, 1.0, 1.03, 1.12])
def test_a_known_model_is_recovered(alpha):
    counts, r = noiseless({"alpha": alpha}), np.arange(20.0, 200, 0.5)
    cov = covflow.sample_covariance(covflow.correlation(noisy(60), s=WIDE))
    for fit in (
        fit_bao(counts, template, tolerance=1e-8),
        fit_bao(counts, (r, template(r)), s=[40, 150], tolerance=1e-8),
        fit_bao_chi2(covflow.correlation(counts, s=WIDE), cov, template),
    ):
        assert fit["alpha"].item() == pytest.approx(alpha, abs=2e-6)
        np.testing.assert_allclose(parameters(fit, 0)[1:], list(TRUTH.values())[1:], rtol=2e-3)


def test_the_iteration_ends_at_the_least_squares_fit_weighted_by_rr():
    counts = noisy(3, subsets=2)
    fit, xi = fit_bao(counts, template, tolerance=1e-8), covflow.correlation(counts)["xi"].values
    for row, weights in enumerate(np.sqrt(counts["rr"].sum("subset").values)):
        best = minimum(lambda p: weights * (model(EDGES, *p) - xi[row]))  # noqa: B023
        assert fit["alpha"][row] == pytest.approx(best.x[0], abs=1e-6)
        basis = bao_basis(template, range=(36, 156), alpha=fit["alpha"].values[row])
        b2, c, *_ = amplitudes(counts, basis=basis)["xi"].values[row]
        assert (b2, c) == pytest.approx((fit["b2"].values[row], 0), abs=1e-5)


def minimum(residual):
    return least_squares(residual, list(TRUTH.values()), method="lm", xtol=1e-14, ftol=1e-14)


def test_the_chi2_fit_finds_the_minimum():
    xi = covflow.correlation(noisy(60), s=WIDE)
    cov = covflow.sample_covariance(xi)
    fit, whiten = (
        fit_bao_chi2(xi, cov, template),
        np.linalg.inv(np.linalg.cholesky(cov["cov"].values)),
    )
    best = minimum(lambda p: whiten @ (model(WIDE, *p) - xi["xi"].values[7]))
    assert fit["alpha"][7] == pytest.approx(best.x[0], abs=2e-6)
    assert fit["chi2"][7] == pytest.approx(2 * best.cost, rel=1e-6)


@pytest.mark.parametrize("basis", [None, splines((36, 156), 15)])
def test_the_derivatives_predict_the_scatter_of_the_fits(basis):
    counts = noisy(800)
    xi = amplitudes(counts, basis=basis) if basis else covflow.correlation(counts, s=WIDE)
    cov = covflow.sample_covariance(xi)
    derivatives = bao_derivatives(cov, template, basis=basis, alpha=1.04, b2=2.5)
    predicted = np.sqrt(covflow.parameter_covariance(cov, derivatives)["ideal"].values[0, 0])
    fit = fit_bao_chi2(xi, cov, template, basis=basis)
    assert fit["alpha"].std() == pytest.approx(predicted, rel=4 / np.sqrt(2 * 800))
    assert fit["alpha_error"].mean() == pytest.approx(predicted, rel=0.01)
    assert fit["alpha"].mean() == pytest.approx(1.04, abs=4 * predicted / np.sqrt(800))


def test_the_derivatives_are_those_of_the_model():
    cov = covflow.sample_covariance(covflow.correlation(noisy(60), s=WIDE))
    found = bao_derivatives(cov, template, alpha=1.04, b2=2.5)
    for name, value in TRUTH.items():
        above, below = (model(WIDE, **TRUTH | {name: value + step}) for step in (1e-5, -1e-5))
        np.testing.assert_allclose(found.sel(parameter=name), (above - below) / 2e-5, rtol=1e-5)


def test_failures_are_kept_and_named():
    counts = noiseless({}, {"alpha": 1.12}, {"b2": -1, "alpha": 1.0})
    with pytest.warns(CovflowWarning, match=r"not positive, 1 of 3.*mock2.*limit.*mock1"):
        fit = fit_bao(counts, template, limits=(0.9, 1.1))
    assert fit["converged"].values.tolist() == [True, False, False]
    assert np.isnan(fit["alpha"].values[1:]).all()
    assert fit["last_alpha"][1] == 1.1
    with pytest.warns(CovflowWarning, match="out of iterations, 1 of 1"):
        fit_bao(counts.isel(mock=0), template, iterations=3)

    cov = covflow.sample_covariance(covflow.correlation(noisy(60), s=WIDE))
    xi = covflow.correlation(counts, s=WIDE)
    xi["xi"][0, 3] = np.nan
    with warns("failed-fits"):
        fit = fit_bao_chi2(xi, cov, template, limits=(0.95, 1.05))
    assert list(fit["status"]) == ["too few pairs", "at the limit of alpha", "B² is not positive"]


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        ((EDGES, template(EDGES)), {}, "needs it from 28.8 to 187.2"),
        (lambda r: r**-2, {}, "degenerate.*functions 0, 1, 2"),
        (template(EDGES), {}, "a template is a function"),
        (template, {"alpha": 1.5}, "within limits"),
        (template, {"s": [36, 200]}, "not an edge"),
    ],
)
def test_a_wrong_fit_is_refused(given, options, message):
    with pytest.raises(InputError, match=message):
        fit_bao(noisy(2), given, **options)


def test_the_model_refuses_what_it_does_not_describe():
    multipoles = covflow.correlation(poisson_counts(), ells=[0, 2], s=[10, 20, 30])
    with pytest.raises(InputError, match="isotropic"):
        bao_derivatives(multipoles, template)
    with pytest.raises(InputError, match="pass the basis"):
        bao_derivatives(amplitudes(noisy(2), basis=splines((36, 156), 8)), template)
