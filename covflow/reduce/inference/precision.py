"""What a fit takes of a covariance: its inverse, the corrections to that, and the likelihood."""

from __future__ import annotations

import math
from collections import deque
from typing import Literal, NamedTuple, get_args

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from covflow.errors import InputError, Note, suggest, warn
from covflow.reduce.covariance.definite import correlation_matrix, require_definite
from covflow.reduce.covariance.lc import denoised_modes
from covflow.reduce.covariance.method import StudentT
from covflow.reduce.covariance.methods import method_of, require_usable
from covflow.reduce.covariance.wishart import Design, is_singular, matrix
from covflow.reduce.labels import on_bins

Correction = Literal["hartlap", "percival2022"]
Repair = Literal["shrink", "clip"]


def precision_matrix(
    cov: xr.Dataset,
    *,
    correction: Correction | None = None,
    n_parameters: int | None = None,
    repair: Repair | None = None,
) -> xr.DataArray:
    """The inverse of a covariance, (bin, bin2); by default the plain, uncorrected inverse.

    An estimate that is not positive definite is refused, with what would mend it.
    attrs["correction"] and attrs["repair"] record what was done.

    Parameters
    ----------
    cov
        A covariance Dataset.
    correction
        For a sample covariance, "hartlap" makes the inverse unbiased, and "percival2022" makes the
        posterior of a Gaussian likelihood as wide as the scatter of the best fit.
    n_parameters
        The number of fitted parameters, which "percival2022" needs.
    repair
        Inverts an LC estimate that is not positive definite, and leaves any other as it is.
        "shrink" takes the noise out of the eigenvalues of B relative to D = A + B / (K M_a); "clip"
        raises the eigenvalues of the correlation matrix to the size of the most negative one.
    """
    factor = checked_factor(cov, correction, n_parameters, repair)
    correlation, sigma = correlation_matrix(cov)
    norm = np.outer(sigma, sigma)
    values, vectors = np.linalg.eigh(correlation)
    attrs = {**cov.attrs, "correction": correction or "none", "repair": "none"}
    if is_singular(values):
        if repair is None:
            hint = "To invert it as it is, ask precision_matrix for repair='shrink' or 'clip'."
            can_repair = not method_of(cov).why_no_repair and denoised_modes(cov).measured
            require_definite(cov, hint * can_repair)
        modes = denoised_modes(cov)
        if not modes.measured:
            require_definite(cov, "It has too few independent mocks for a repair.")
        attrs |= {"repair": repair, "smallest_eigenvalue": float(values[0])}
        if repair == "shrink":
            a, b = modes.matrices()
            values, vectors = np.linalg.eigh((a + b / Design.of(cov).m) / norm)
        else:
            values = values.clip(min=max(-values[0], 1e-8))
    inverse = (vectors / values) @ vectors.T
    inverse = factor * (inverse + inverse.T) / (2 * norm)
    return xr.DataArray(inverse, cov["cov"].coords, ("bin", "bin2"), "precision", attrs)


def checked_factor(
    cov: xr.Dataset, correction: str | None, n_parameters: int | None, repair: str | None
) -> float:
    """`correction_factor`, once the choices are known to go with each other and with `cov`."""
    for option, value, known in (
        ("correction", correction, get_args(Correction)),
        ("repair", repair, get_args(Repair)),
    ):
        if value is not None and value not in known:
            raise InputError(f"There is no {option} {value!r}. {suggest(str(value), known)}")
    if (n_parameters is not None) != (correction == "percival2022"):
        raise InputError("n_parameters and correction='percival2022' go together; give both.")
    if repair and (why := method_of(cov).why_no_repair):
        raise InputError(f"Only an LC estimate can be repaired; {why}.")
    require_usable(cov)
    return correction_factor(cov, correction, n_parameters)


def correction_factor(cov: xr.Dataset, correction: str | None, n_parameters: int | None) -> float:
    """What a correction multiplies the inverse by."""
    if correction == "hartlap":
        return _hartlap(*_sample_size(cov, "The Hartlap factor", spare=2))
    if n_parameters is None:
        return 1.0
    return 1 / sample_corrections(cov, n_parameters=n_parameters)["cov_percival2022"].item()


def sample_corrections(cov: xr.Dataset, *, n_parameters: int) -> xr.Dataset:
    """The factors for a sample covariance of n mocks and p bins, in a fit of q parameters.

    Each is named by what it multiplies, which attrs["multiplies"] spells out. With
    a = 2 / ((n−p−1)(n−p−4)) and b = (n−p−2) / ((n−p−1)(n−p−4)):

        precision_hartlap                       h = (n−p−2) / (n−1)
        ideal_parameter_cov_dodelson_schneider  1 + b (p−q)
        ideal_parameter_cov_exact               (n−2) / (n−p+q−2)
        likelihood_parameter_cov_percival2014   m₁ = (1 + b (p−q)) / (1 + a + b (q+1))
        mock_fit_cov_percival2014               m₂ = m₁ / h
        cov_percival2022                        (n−1)(1 + b (p−q)) / (n−p+q−1)

    after Hartlap et al. 2007, Dodelson & Schneider 2013 and Percival et al. 2014 and 2022.

    Parameters
    ----------
    cov
        A sample covariance of at least p + 5 mocks. With several observations of each, n is the
        number of independent mocks whose inverse would be as biased.
    n_parameters
        q.

    Examples
    --------
    >>> cov = xr.Dataset(
    ...     {"cov": (("bin", "bin2"), np.eye(20))}, attrs={"method": "sample", "n_mocks": 60}
    ... )
    >>> round(sample_corrections(cov, n_parameters=3)["precision_hartlap"].item(), 3)
    0.644
    """
    n, p = _sample_size(cov, "Each of these corrections", spare=4)
    q = n_parameters
    if not isinstance(q, int | np.integer) or not 1 <= q <= p:
        raise InputError(f"n_parameters must be a whole number from 1 to the {p} bins, not {q!r}.")
    a = 2 / ((n - p - 1) * (n - p - 4))
    b = (n - p - 2) / ((n - p - 1) * (n - p - 4))
    hartlap, scatter = _hartlap(n, p), 1 + b * (p - q)
    m1 = scatter / (1 + a + b * (q + 1))
    ideal = "the parameter covariance for the true covariance, giving the scatter of the best fit"
    factors = {
        "precision_hartlap": (hartlap, "the inverse covariance"),
        "ideal_parameter_cov_dodelson_schneider": (scatter, ideal),
        "ideal_parameter_cov_exact": ((n - 2) / (n - p + q - 2), f"{ideal} of a linear model"),
        "likelihood_parameter_cov_percival2014": (
            m1,
            "the parameter covariance from a Hartlap-corrected likelihood",
        ),
        "mock_fit_cov_percival2014": (
            m1 / hartlap,
            "the covariance of the fits to the mocks that made the covariance",
        ),
        "cov_percival2022": (
            (n - 1) * scatter / (n - p + q - 1),
            "the covariance, in a Gaussian likelihood without the Hartlap factor",
        ),
    }
    return xr.Dataset(
        {name: ((), value, {"multiplies": what}) for name, (value, what) in factors.items()},
        attrs={**cov.attrs, "n_bins": p, "n_parameters": int(q)},
    )


def sellentin_heavens(cov: xr.Dataset, residual: ArrayLike | xr.DataArray) -> xr.DataArray:
    """The log-likelihood of Sellentin & Heavens 2016, for a sample covariance of n mocks.

        ln L = −(n / 2) ln(1 + χ² / (n − 1))

    up to a constant, where χ² uses the plain inverse.

    Parameters
    ----------
    cov
        A sample covariance.
    residual
        Data minus model, with the bins last or along a dimension `bin`. Other dimensions are kept.
    """
    n, p = _sample_size(cov, "The Sellentin-Heavens likelihood", spare=0)
    residual = on_bins(cov, residual, "The residual")
    if not isinstance(residual, xr.DataArray) or "bin" not in residual.dims:
        residual = xr.DataArray(np.atleast_1d(residual))
        residual = residual.rename({residual.dims[-1]: "bin"})
    if residual.sizes["bin"] != p:
        raise InputError(f"The residual has {residual.sizes['bin']} bins; the covariance has {p}.")
    precision = precision_matrix(cov).values
    chi2 = xr.apply_ufunc(
        lambda r: np.sum(r @ precision * r, axis=-1), residual.compute(), input_core_dims=[["bin"]]
    )
    return (-n / 2 * np.log1p(chi2 / (n - 1))).rename("log_likelihood")


def _hartlap(n_mocks: int, n_bins: int) -> float:
    return (n_mocks - n_bins - 2) / (n_mocks - 1)


def _sample_size(cov: xr.Dataset, subject: str, spare: int) -> tuple[int, int]:
    if why := method_of(cov).why_no_correction:
        raise InputError(
            f"{subject} holds only for a sample covariance, which follows a Wishart distribution. "
            f"{why} Leave the correction out."
        )
    require_usable(cov)
    n_mocks, n_bins = method_of(cov).as_sample_of(cov), cov.sizes["bin"]
    if n_mocks <= n_bins + spare:
        raise InputError(
            f"{subject} needs at least {n_bins + spare + 1:,} mocks for {n_bins} bins, and "
            f"{'these patches are worth' if 'dof' in cov.attrs else 'there are'} {n_mocks:,}. Add "
            "mocks, or use fewer or wider bins."
        )
    return n_mocks, n_bins


USUAL_PARAMETERS = 2
_DECIDING = ("method", "n_mocks", "n_subsets", "m_a", "m", "dof", "within_dof", "repair")


class Form(NamedTuple):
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
    """ln L of a prediction, in a form whose intervals cover the truth as often as they claim.

    With χ² from the plain inverse of `cov`, p bins and q fitted parameters,

        ln L = −((ν − p + 2q) / 2) ln(1 + χ² / ν)

    For a sample covariance ν = N − 1. This is the form of Percival et al. 2022, with the exponent
    that is exact for a linear model. For LC, ν is that of a sample covariance with as noisy an
    inverse. A fitted covariance has the exponent (ν + q) / 2, and a large ν that stands for the
    noise of its model. A jackknife or a repaired matrix gets −χ² / 2 and a warning.
    No other correction is to be applied.

    Parameters
    ----------
    results
        What `analyse`, `open_covariance` or a covariance function returns.
    prediction
        The model (..., bin).
    data
        The measurement; by default the `observed` of `results`.
    n_parameters
        q, which matters only where mocks are few. It is by default that of the reduction, or 2.

    Examples
    --------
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
        n_parameters = min(stored or USUAL_PARAMETERS, results.sizes.get("bin", 0))
    key = n_parameters, *(results.attrs.get(name) for name in (*_DECIDING, "model_error"))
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
    is_repaired = inverse.attrs["repair"] != "none"
    form = StudentT() if is_repaired else method.likelihood(results, precision, q)
    if math.isinf(form.dof):
        text = (
            f"No formula gives the noise of a {'repaired' if is_repaired else method.title} "
            "covariance, so this is a plain Gaussian likelihood, whose errors may be wrong."
        )
        warn(
            Note("unknown-noise", text, "The fitted covariance of 10 mocks or more can be tested.")
        )
    return Form(precision, *form)


def _values(results: xr.Dataset, given: ArrayLike | xr.DataArray, subject: str) -> np.ndarray:
    given = on_bins(results, given, subject)
    if isinstance(given, xr.DataArray) and "bin" in given.dims:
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
