"""Whether two covariances differ beyond their noise, and what that does to a fit."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
import xarray as xr
from numpy.typing import ArrayLike

from covflow.errors import InputError, Note, warn
from covflow.reduce.covariance.joint_model import matrix_on
from covflow.reduce.covariance.methods import empirical_estimate, noise_of, require_usable
from covflow.reduce.covariance.probes import Probes, as_table
from covflow.reduce.covariance.wishart import WishartSum, WishartTerm, is_definite, matrix, whitener
from covflow.reduce.inference.parameters import Derivatives, derivative_table, signal_axes

_OPERATIONS = 2e9  # that the draws may take
_FEWEST_DRAWS, _MOST_DRAWS = 30, 400


def compare(
    cov: xr.Dataset, other: xr.Dataset | ArrayLike, derivatives: Derivatives | None = None
) -> xr.Dataset:
    """How two covariances of the same bins differ, as whole matrices and in the errors of a fit.

    The difference of the two is whitened by their mean. The sum of its squares is set against that
    of Wishart draws with the noise of each, so the test takes ξ to be Gaussian. A fitted
    covariance takes part in it with the estimate of its mocks.

    Parameters
    ----------
    cov
        A covariance Dataset.
    other
        One from other mocks, or a matrix that is taken to be exact.
    derivatives
        Of the model (bin, parameter). By default the parameters are the amplitude of each
        multipole of the mean ξ, a dilation, and small against large scales.

    Returns
    -------
    Dataset
        `error_ratio` (parameter), the error with `cov` over that with `other`, each freed of the
        bias that its noise gives it; NaN if one has no inverse. attrs["p_value"] is the chance
        that noise alone makes the matrices differ as much; NaN if the noise of both is unknown.

    Examples
    --------
    >>> attrs = {"method": "sample", "n_mocks": 10_000}
    >>> cov = xr.Dataset({"cov": (("bin", "bin2"), 4 * np.eye(3))}, attrs=attrs)
    >>> found = compare(cov, np.eye(3), np.ones(3))
    >>> found["error_ratio"].round(2).item(), found.attrs["p_value"] < 1e-9
    (2.0, True)
    """
    require_usable(cov)
    theirs = matrix_on(cov, other, "The other covariance")
    sigma = np.sqrt(np.maximum(np.abs(matrix(cov).diagonal()), np.abs(theirs.diagonal())))
    if derivatives is not None:
        table = derivative_table(cov, derivatives, None, None)
    elif "mean" in cov and (fits := Probes.of(cov, sigma).fits):
        table = as_table(fits[0])
    else:
        table = as_table({"a shift of every bin": sigma})
    sides = [(cov, matrix(cov)), (other if isinstance(other, xr.Dataset) else None, theirs)]
    ours, of_other = (_errors(*side, table) for side in sides)
    p_value = _p_value([_estimate(*side) for side in sides])
    if np.isnan(ours + of_other).any():
        text = "One of the two covariances has no inverse, so their errors cannot be compared."
        warn(Note("no-error-ratio", text))
    ratio = {"error_ratio": ("parameter", ours / of_other)}
    return xr.Dataset(ratio, {"parameter": table["parameter"].values}, {"p_value": p_value})


def _errors(cov: xr.Dataset | None, values: np.ndarray, table: xr.DataArray) -> np.ndarray:
    size, parameters = table.shape
    if not is_definite(values):
        return np.full(parameters, np.nan)
    whiten, dof = whitener(values), math.inf
    if cov is not None and "method" in cov.attrs and empirical_estimate(cov) is cov:
        dof = noise_of(cov).effective_dof(whiten.T @ whiten)
    _, to_parameters = signal_axes(table.copy(data=whiten @ table.values))
    return np.linalg.norm(to_parameters, axis=1) / np.sqrt(1 - (size - parameters) / max(dof, size))


def _estimate(cov: xr.Dataset | None, values: np.ndarray) -> WishartSum:
    """The distribution of what its mocks gave. If that is not known, the matrix has no noise."""
    estimate = empirical_estimate(cov) if cov is not None and "method" in cov.attrs else None
    if estimate is None:
        return WishartSum(2, (WishartTerm(1.0, values, math.inf),))
    return noise_of(estimate)


class _Made(NamedTuple):
    cov: np.ndarray
    removed: np.ndarray | float = 0.0  # by LC


def _p_value(sides: list[WishartSum]) -> float:
    noisy = [each for each in sides if math.isfinite(each.dof)]
    if not noisy:
        return math.nan
    found = [_Made(each.mean, each.removed) for each in sides]
    shares = np.array([each.dof for each in sides])
    shares = np.isinf(shares) if np.isinf(shares).any() else shares / shares.sum()
    common, size = np.tensordot(shares, [each.cov for each in found], 1), len(found[0].cov)
    # Too few mocks leave no inverse, and then the correlation matrices are compared.
    is_whitened = len(noisy) == 1 or sum(each.dof for each in noisy) > 2 * size

    def distance(one: _Made, other: _Made) -> float:
        # What LC has subtracted is put back, so that no mode has a variance near zero.
        mean = shares[0] * one.cov + shares[1] * other.cov
        mean = mean + (one.removed + other.removed) / len(noisy)
        whiten = np.diag(np.abs(mean.diagonal()) ** -0.5)
        if is_whitened and is_definite(mean):
            whiten = whitener(mean)
        return float(np.sum((whiten @ (one.cov - other.cov) @ whiten.T) ** 2))

    rng = np.random.default_rng(0)
    draws = [_drawn(each, common, rng) for each in sides]
    count = int(np.clip(_OPERATIONS / (10 * size**3), _FEWEST_DRAWS, _MOST_DRAWS))
    chance = np.cbrt([distance(draws[0](), draws[1]()) for _ in range(count)])
    if not chance.std() > 0:
        raise InputError("The two covariances cannot be compared, as they do not vary.")
    # The cube root of a sum of squares is nearly normal (Wilson & Hilferty 1931).
    sigmas = (np.cbrt(distance(*found)) - chance.mean()) / chance.std(ddof=1)
    return float(scipy.special.stdtr(count - 1, -sigmas))


def _drawn(
    estimate: WishartSum, truth: np.ndarray, rng: np.random.Generator
) -> Callable[[], _Made]:
    if math.isinf(estimate.dof):
        exact = _Made(estimate.mean)
        return lambda: exact
    estimate = estimate.about(truth)
    pooled = estimate.pooled.sampler(rng)
    of_randoms = WishartSum(estimate.n_mocks, estimate.terms[-1:]).sampler(rng)

    def draw() -> _Made:
        removed = -of_randoms(1)[0] if estimate.has_b else 0.0
        return _Made(pooled(1)[0] - removed, removed)

    return draw
