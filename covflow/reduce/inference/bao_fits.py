"""The BAO scale of each mock: by the Continuous-Function Estimator, and by χ².

The first departs from three equations in the draft of Storey-Fisher & Hogg:

- Eq. C25 steps by k₀ C. Since C is B² Δα / k₀, the step here is k₀ C / |B²|, and at most 0.05.
- Eq. C26 stops when α changes little, which does not show that C is near zero. Here the undamped
  step must be small.
- Eq. C28 is a finite difference whose sign leads away from the fit. Here the template's cubic
  spline is differentiated.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from covflow.errors import InputError, warn
from covflow.reduce.continuous.amplitudes import solve
from covflow.reduce.continuous.bao_model import (
    PARAMETERS,
    BinnedModel,
    Dilated,
    Template,
    bao_basis,
)
from covflow.reduce.continuous.bases import Functions, checked_range
from covflow.reduce.continuous.basis_bins import bin_basis, choose_bins
from covflow.reduce.continuous.excess import Excess
from covflow.reduce.inference.least_squares import (
    AT_BOUND,
    CONVERGED,
    UNDEFINED,
    UNSETTLED,
    LeastSquares,
    Model,
    Parameter,
    failed_mocks,
)
from covflow.reduce.inference.precision import precision_matrix
from covflow.reduce.labels import require_same_bins
from covflow.reduce.xi.estimators import LANDY_SZALAY
from covflow.reduce.xi.rebinning import stored_edges

AT_LIMIT = "at the limit of alpha"
NO_PEAK = "B² is not positive"

_DAMPING, _ON_REVERSAL = 0.5, 0.75  # Storey-Fisher & Hogg, Appendix C
_LONGEST_STEP = 0.05  # about half the width of the peak, beyond which the derivative says nothing
_GRID_STEP = 2e-3
_ELEMENTS = 500_000  # of (mock, bin) at once
_LINEAR = [0, 2, 3, 4]  # the terms of B², a₁, a₂ and a₃


def fit_bao(
    counts: xr.Dataset,
    template: Template,
    *,
    s: ArrayLike | None = None,
    estimator: str = LANDY_SZALAY,
    alpha: float = 1.0,
    limits: Sequence[float] = (0.8, 1.2),
    tolerance: float = 1e-5,
    iterations: int = 300,
) -> xr.Dataset:
    """Fit α to each mock's finely binned counts, with no covariance (Storey-Fisher & Hogg).

    The amplitudes of `bao_basis` give a step k₀ C / |B²|, of which the share η is taken. η starts
    at 0.5 and shrinks by 0.75 whenever the step changes sign.

    Parameters
    ----------
    counts
        Pair counts in narrow bins of s.
    template
        ξ(r) for α = 1, as `bao_basis` takes it.
    s, estimator
        As in `amplitudes`.
    alpha, limits
        Where α starts, and its least and greatest value.
    tolerance, iterations
        A fit has converged once the whole step is under `tolerance` × α, within so many steps.

    Returns
    -------
    Dataset
        `alpha`, `b2`, `a1`, `a2` and `a3` (mock), with `converged`, `status`, `last_alpha` and
        `iterations`. A fit that fails has NaN parameters, and is named in a warning.
    """
    least, most = checked_range(limits, "limits")
    if not (0 < least <= alpha <= most and tolerance > 0 and iterations >= 1):
        raise InputError("alpha must be within limits, and they, tolerance and iterations above 0.")
    pairs = Excess(counts, estimator)
    stored = stored_edges(counts) if not pairs.is_per_pair else {}
    if "s" not in stored:
        raise InputError("fit_bao needs counts in narrow bins of s.")
    edges = choose_bins(stored, s).edges
    dilated = Dilated(template, edges[0], edges[-1], limits)
    binned = bin_basis(bao_basis(template, range=(edges[0], edges[-1]), alpha=alpha), stored, s)
    binned.warn_if_coarse()
    sides = np.empty((2, len(pairs.complete), len(edges) - 1))

    def keep(row: int, _: np.ndarray, excess: np.ndarray, weights: np.ndarray) -> None:
        sides[:, row] = excess[0], weights[0]

    pairs.read(keep, binned.along)
    excess, weights = sides[:, pairs.complete]

    guess, previous = np.full(len(excess), float(alpha)), np.zeros(len(excess))
    damping, taken = np.full(len(guess), _DAMPING), np.zeros(len(guess), dtype=int)
    status, linear = np.full(len(guess), UNSETTLED, dtype=object), np.empty((len(guess), 4))
    for active in _batches(len(guess), len(edges)):
        for _ in range(iterations):
            f = dilated.in_bins(guess[active], edges[:-1], edges[1:])
            found = solve(f.mT * weights[active, None] @ f, (excess[active, None] @ f)[:, 0])
            linear[active], taken[active] = found[:, _LINEAR], taken[active] + 1
            # With |B²| the step leads towards a peak, and never towards a trough.
            with np.errstate(divide="ignore", invalid="ignore"):
                step = (found[:, 1] / np.abs(found[:, 0])).clip(-_LONGEST_STEP, _LONGEST_STEP)
            settled = np.abs(step) < tolerance * guess[active]
            status[active[guess[active] == np.where(step < 0, least, most)]] = AT_LIMIT
            status[active[settled]] = np.where(found[settled, 0] > 0, CONVERGED, NO_PEAK)
            status[active[np.isnan(step)]] = np.where(
                found[np.isnan(step), 0] == 0, NO_PEAK, UNDEFINED
            )
            going = status[active] == UNSETTLED
            active, step = active[going], step[going]
            if not len(active):
                break
            damping[active[step * previous[active] < 0]] *= _ON_REVERSAL
            guess[active] = (guess[active] + damping[active] * step).clip(least, most)
            previous[active] = step
    fit = pairs.labels(pairs.name).assign(iterations=("mock", taken))
    return _report(fit.assign_attrs(bin_error=binned.worst_error), guess, linear, status)


def fit_bao_chi2(
    xi: xr.Dataset,
    cov: xr.Dataset,
    template: Template,
    *,
    basis: Functions | None = None,
    limits: Sequence[float] = (0.8, 1.2),
) -> xr.Dataset:
    """Fit the model of `fit_bao` to each mock's binned ξ by χ², with the plain inverse of `cov`.

    Each fit starts from the lowest χ² with B² > 0 on a grid of α.

    Parameters
    ----------
    xi, cov
        What `correlation` returns, and a covariance on the same bins.
    template
        ξ(r) for α = 1, as `bao_basis` takes it.
    basis
        That of `xi`, if it holds amplitudes.
    limits
        The least and the greatest α.

    Returns
    -------
    Dataset
        Like that of `fit_bao`, with `chi2` and `alpha_error` in place of `iterations`.
    """
    least, most = checked_range(limits, "limits")
    if not isinstance(xi, xr.Dataset) or "xi" not in xi or least <= 0:
        raise InputError("fit_bao_chi2 needs the result of correlation, and limits above 0.")
    xi = xi if "mock" in xi["xi"].dims else xi.expand_dims("mock")
    require_same_bins(cov, xi, "xi")
    if cov.sizes["bin"] < len(PARAMETERS):
        raise InputError(f"the BAO model has 5 parameters, too many for {cov.sizes['bin']} bins.")
    binned = BinnedModel(xi, template, limits, basis)

    def evaluate(values: np.ndarray) -> np.ndarray:
        terms, b2 = binned(values[:, 0]), values[:, 1:]
        return np.stack([b2 * terms[..., 0], b2 * terms[..., 1], terms[..., 0]], axis=1)

    model = Model(
        {"alpha": Parameter(least, least, most), "b2": Parameter(1, 0)},
        evaluate,
        linear=dict(zip(PARAMETERS[2:], binned(least).T[2:], strict=True)),
        grids=[{"alpha": np.linspace(least, most, 3 + int((most - least) / _GRID_STEP))}],
        amplitude="b2",
    )
    whiten = np.linalg.cholesky(precision_matrix(cov).values).T
    found = LeastSquares(model, whiten).fit(xi["xi"].transpose("mock", "bin").values)
    best, status = found["best"].values, found["status"].values
    status[status == AT_BOUND] = AT_LIMIT
    status[best[:, 1] <= 0] = NO_PEAK
    error = np.where(status == CONVERGED, found["error"].values[:, 0], np.nan)
    variables = {"chi2": found["chi2"].variable, "alpha_error": ("mock", error)}
    fit = xr.Dataset(variables, {"mock": xi["mock"].values}, {"dof": cov.sizes["bin"] - 5})
    return _report(fit, best[:, 0], best[:, 1:], status)


def _batches(mocks: int, width: int) -> list[np.ndarray]:
    return np.array_split(np.arange(mocks), min(mocks, 1 + mocks * width // _ELEMENTS))


def _report(
    fit: xr.Dataset, alpha: np.ndarray, linear: np.ndarray, status: np.ndarray
) -> xr.Dataset:
    converged = status == CONVERGED
    for name, values in zip(PARAMETERS, [alpha, *linear.T], strict=True):
        fit[name] = "mock", np.where(converged, values, np.nan)
    for name, values in {"converged": converged, "status": status, "last_alpha": alpha}.items():
        fit[name] = "mock", values
    warn(*failed_mocks(fit))
    return fit
