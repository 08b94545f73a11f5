"""Precision matrices, and the corrections that the noise of a sample covariance calls for."""

from typing import Literal, get_args

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from covflow.errors import InputError, suggest
from covflow.reduce.covariance.definite import correlation_matrix, require_definite
from covflow.reduce.covariance.lowest_eigenvalue import denoised_modes, is_singular
from covflow.reduce.covariance.wishart import Design, is_lc, method_of, mock_count, require_usable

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

    For a sample covariance, `correction="hartlap"` makes the inverse unbiased, and
    `correction="percival2022"`, with `n_parameters`, makes the posterior of a Gaussian likelihood
    as wide as the scatter of the best fit. See `sample_corrections`.

    An estimate that is not positive definite is refused, with what would cure it. For LC, `repair`
    inverts it all the same. "shrink" takes the noise out of the eigenvalues of B relative to
    D = A + B / (K M_a); "clip" raises the eigenvalues of the correlation matrix to the size of the
    most negative one. An estimate that needs no repair gets none. attrs["correction"] and
    attrs["repair"] record what was done.
    """
    check_precision_choices(cov, correction, n_parameters, repair)
    factor = correction_factor(cov, correction, n_parameters)
    correlation, sigma = correlation_matrix(cov)
    norm = np.outer(sigma, sigma)
    values, vectors = np.linalg.eigh(correlation)
    attrs = {**cov.attrs, "correction": correction or "none", "repair": "none"}
    if is_singular(values):
        if repair is None:
            hint = "To invert it as it is, ask precision_matrix for repair='shrink' or 'clip'."
            require_definite(cov, hint if is_lc(cov) and denoised_modes(cov).measured else "")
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


def check_precision_choices(
    cov: xr.Dataset, correction: str | None, n_parameters: int | None, repair: str | None
) -> None:
    for option, value, known in (
        ("correction", correction, get_args(Correction)),
        ("repair", repair, get_args(Repair)),
    ):
        if value is not None and value not in known:
            raise InputError(f"There is no {option} {value!r}. {suggest(str(value), known)}")
    if (n_parameters is not None) != (correction == "percival2022"):
        raise InputError("n_parameters and correction='percival2022' go together; give both.")
    if repair and not is_lc(cov):
        cure = {"sample": "needs mocks", "fitted": "needs no repair", "jackknife": "needs patches"}
        method = method_of(cov)
        raise InputError(
            f"Only an LC estimate can be repaired; a {method} covariance {cure[method]}."
        )
    require_usable(cov)
    correction_factor(cov, correction, n_parameters)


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

    up to a constant, where χ² uses the plain inverse. `residual` is data minus model, with the
    bins last or along a dimension `bin`; its other dimensions are kept.
    """
    n, p = _sample_size(cov, "The Sellentin-Heavens likelihood", spare=0)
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
    if (method := method_of(cov)) in ("fitted", "jackknife"):
        why = {
            "fitted": "A fitted covariance is far less noisy, and needs no correction.",
            "jackknife": "The realisations of a jackknife are not independent mocks.",
        }
        raise InputError(
            f"{subject} holds only for a sample covariance, which follows a Wishart distribution. "
            f"{why[method]} Leave the correction out."
        )
    if is_lc(cov):
        raise InputError(
            f"{subject} holds only for a sample covariance, which follows a Wishart distribution. "
            "An LC estimate is the difference of two such matrices and is noisier, so it would be "
            "corrected too little. Use parameter_covariance for the effect of its noise on a fit."
        )
    if "n_observations" in cov.attrs:
        raise InputError(
            f"{subject} holds only for a covariance of independent mocks, which follows a Wishart "
            "distribution. This one has several observations of each mock, and is the sum of two "
            "such matrices. Use parameter_covariance for the effect of its noise on a fit."
        )
    require_usable(cov)
    n_mocks, n_bins = mock_count(cov), cov.sizes["bin"]
    if n_mocks <= n_bins + spare:
        raise InputError(
            f"{subject} needs at least {n_bins + spare + 1:,} mocks for {n_bins} bins, and there "
            f"are {n_mocks:,}. Add mocks, or use fewer or wider bins."
        )
    return n_mocks, n_bins
