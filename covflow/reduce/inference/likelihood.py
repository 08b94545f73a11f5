"""The likelihood of a data vector, with the noise of its covariance allowed for."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from covflow.errors import InputError, warn
from covflow.reduce.covariance.wishart import matrix, method_of, mock_count, require_same_bins
from covflow.reduce.inference.inverse_bias import effective_dof
from covflow.reduce.inference.precision import precision_matrix

_USUAL_PARAMETERS = 2
_DECIDING = ("method", "n_mocks", "n_subsets", "m_a", "m", "within_dof", "model_error", "repair")


class Form(NamedTuple):
    """ln L = −(power / 2) ln(1 + χ² / dof), or −χ² / 2 where both are infinite."""

    precision: np.ndarray
    dof: float
    power: float


# A sampler asks for the same few again and again. They are known by content, which may be changed.
_recent: deque[tuple[tuple, np.ndarray, Form]] = deque(maxlen=16)


def log_likelihood(
    results: xr.Dataset,
    prediction: ArrayLike | xr.DataArray,
    data: ArrayLike | xr.DataArray | None = None,
    *,
    n_parameters: int | None = None,
) -> float | np.ndarray:
    """ln L of a `prediction` (..., bin), whose intervals cover the truth as often as they claim.

    `results` is what `open_covariance` or a covariance function returns, and `data` is by default
    its `observed`. With χ² from the plain inverse of `cov`, p bins and q fitted parameters,

        ln L = −((ν − p + 2q) / 2) ln(1 + χ² / ν)

    For a sample covariance ν = N − 1. This is the form of Percival et al. 2022, with the exponent
    that is exact for a linear model. For LC, ν is that of a sample covariance with as noisy an
    inverse. A fitted covariance has the exponent (ν + q) / 2, and a large ν that stands for the
    noise of its model. A jackknife or a repaired matrix gets −χ² / 2 and a warning.
    No other correction is to be applied.

    `n_parameters` matters only where mocks are few. It is by default that of the reduction, or 2.

    >>> cov = xr.Dataset(
    ...     {"cov": (("bin", "bin2"), np.eye(3))}, attrs={"method": "sample", "n_mocks": 10_001}
    ... )
    >>> round(log_likelihood(cov, [0, 0, 0], data=[1, 1, 0]), 3)
    -1.0
    """
    precision, dof, power = likelihood_form(results, n_parameters)
    if data is None:
        if "observed" not in results.variables:
            raise InputError(
                "These results hold no observed xi. Pass data=, or add [observed] to the workflow."
            )
        data = results.variables["observed"].values
    data = _values(results, data, "The data")
    if not np.isfinite(data).all():
        raise InputError("The data are not finite in every bin. Leave such bins out of both.")
    residual = data - _values(results, prediction, "The prediction")
    chi2 = np.sum(residual @ precision * residual, axis=-1)
    value = -chi2 / 2 if math.isinf(dof) else -power / 2 * np.log1p(chi2 / dof)
    return value if value.ndim else float(value)


def likelihood_form(results: xr.Dataset, n_parameters: int | None = None) -> Form:
    method_of(results)
    if n_parameters is None:
        stored = results.sizes.get("parameter", results.attrs.get("n_parameters"))
        n_parameters = min(stored or _USUAL_PARAMETERS, results.sizes.get("bin", 0))
    key = n_parameters, *(results.attrs.get(name) for name in _DECIDING)
    values = results.variables["cov"].values if "cov" in results.variables else matrix(results)
    for known, same, form in tuple(_recent):
        if known == key and np.array_equal(same, values):
            return form
    form = _form(results, n_parameters)
    _recent.appendleft((key, values.copy(), form))
    return form


def _form(results: xr.Dataset, q: int) -> Form:
    method, size = method_of(results), results.sizes["bin"]
    if not isinstance(q, int | np.integer) or not 1 <= q <= size:
        raise InputError(f"n_parameters must be a whole number from 1 to {size}, not {q!r}.")
    repair = results.attrs.get("repair", "none")
    inverse = precision_matrix(results, repair=None if repair == "none" else repair)
    precision = inverse.values
    precision.flags.writeable = False
    if method == "jackknife" or inverse.attrs["repair"] != "none":
        kind = "a jackknife" if method == "jackknife" else "a repaired covariance"
        warn(
            f"No formula gives the noise of {kind}, so this is a plain Gaussian likelihood, whose "
            "errors may be wrong. The fitted covariance of 10 mocks or more can be tested."
        )
        return Form(precision, math.inf, math.inf)
    if method == "fitted":
        # Shrinkage on held-out mocks leaves only the noise of the model's parameters, which adds
        # its mean square to the variance of a fit.
        dof = size / results.attrs["model_error"] ** 2
        return Form(precision, dof, dof + q)
    dof = effective_dof(results, precision)
    if dof <= size and method == "lc":
        raise InputError(
            f"With {mock_count(results):,} mocks for {size} bins the inverse of this covariance is "
            "all noise. Use the fitted method, more mocks or fewer bins."
        )
    return Form(precision, dof, dof - size + 2 * q)


def _values(results: xr.Dataset, given: ArrayLike | xr.DataArray, subject: str) -> np.ndarray:
    if isinstance(given, xr.DataArray) and "bin" in given.dims:
        labels = results.variables
        shared = [(labels[n], label) for n, label in given.coords.variables.items() if n in labels]
        if not all(np.array_equal(ours.values, theirs.values) for ours, theirs in shared):
            require_same_bins(results, given.to_dataset(name="values"), subject)
        given = given.variable.transpose(..., "bin").values
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{subject} must be an array of numbers: {error}.") from None
    if values.shape[-1:] != (results.sizes["bin"],):
        raise InputError(
            f"{subject} has the shape {values.shape}, and needs the {results.sizes['bin']} bins of "
            "the covariance along its last axis, in the order of xi.txt."
        )
    return values
