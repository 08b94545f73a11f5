"""Whether a covariance can be inverted, and what would mend one that cannot."""

from __future__ import annotations

import numpy as np
import xarray as xr

from covflow.errors import InputError
from covflow.reduce.covariance.methods import empirical_estimate, method_of, require_usable
from covflow.reduce.covariance.wishart import is_definite, is_singular, matrix, mock_count
from covflow.reduce.labels import bin_volumes, curves


def eigenvalue_check(cov: xr.Dataset) -> xr.Dataset:
    """Whether a covariance is positive definite and, if not, what would make it so.

    Parameters
    ----------
    cov
        A covariance Dataset.

    Returns
    -------
    Dataset
        `eigenvalues` (mode), ascending, of the correlation matrix, so that units do not matter,
        and `positive_definite`; attrs["message"] says it in words. An estimate that fails also
        gets those of these remedies that would work, each by itself:

        - `mocks_needed`: the N at which about 99% of such estimates are positive definite;
        - `subsets_needed`: the K that does the same with the present mocks;
        - `bins_to_merge`: the fewest neighbouring separations that, merged, pass the check.

    Examples
    --------
    >>> cov = xr.Dataset(
    ...     {"cov": (("bin", "bin2"), [[4.0, 1.0], [1.0, 1.0]])},
    ...     attrs={"method": "sample", "n_mocks": 100},
    ... )
    >>> eigenvalue_check(cov).attrs["message"]
    'Positive definite: the correlation matrix has eigenvalues from 0.5 to 1.5.'
    """
    require_usable(cov)
    eigenvalues = np.linalg.eigvalsh(correlation_matrix(cov)[0])
    span = f"from {eigenvalues[0]:.3g} to {eigenvalues[-1]:.3g}"
    definite = not is_singular(eigenvalues)
    numbers: dict[str, int] = {}
    if definite:
        message = f"Positive definite: the correlation matrix has eigenvalues {span}."
    else:
        numbers, advice = _remedies(cov)
        message = (
            f"The covariance of {len(eigenvalues)} bins from {method_of(cov).source(cov)} is not "
            f"positive definite: its correlation matrix has eigenvalues {span}. {advice}"
        )
    return xr.Dataset(
        {"eigenvalues": ("mode", eigenvalues), "positive_definite": definite, **numbers},
        attrs={**cov.attrs, "message": message},
    )


def require_definite(cov: xr.Dataset, hint: str = "") -> None:
    check = eigenvalue_check(cov)
    if not check["positive_definite"]:
        raise InputError(f"{check.attrs['message']} {hint}".rstrip())


def correlation_matrix(cov: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The correlation matrix, and the standard deviations that were divided out."""
    values = matrix(cov)
    # An LC variance can be zero or negative; the scatter between mocks then sets the unit.
    between_mocks = method_of(cov).measured_scatter(cov).diagonal()
    sigma = np.sqrt(np.where(values.diagonal() > 0, values.diagonal(), between_mocks))
    return values / np.outer(sigma, sigma), sigma


def _remedies(cov: xr.Dataset) -> tuple[dict[str, int], str]:
    method = method_of(cov)
    has_mocks_enough = empirical_estimate(cov) is not None and mock_count(cov) > cov.sizes["bin"]
    if has_mocks_enough and not is_definite(method.measured_scatter(cov)):
        return {}, (
            "Some bins are linear combinations of others in every mock, or mocks are repeated. "
            "Leave out the repeats; with repeated bins, more mocks would not help."
        )
    numbers, options = method.what_would_invert(cov)
    if merged := _bins_to_merge(cov):
        numbers["bins_to_merge"], left = merged
        options.append(f"separation bins {merged[0]} times as wide ({left} bins in all)")
    return numbers, f"It needs {', or '.join(options)}."


def _bins_to_merge(cov: xr.Dataset) -> tuple[int, int] | None:
    """The smallest widening of the separation bins that works, and the bins that it leaves.

    Rebinning the counts averages ξ with the weights RR, which follow the volume.
    """
    values, volumes = matrix(cov), bin_volumes(cov)
    series = [curve.rows for curve in curves(cov)]
    for factor in range(2, max(map(len, series)) + 1):
        groups = [run[at : at + factor] for run in series for at in range(0, len(run), factor)]
        merge = np.zeros((len(groups), len(values)))
        for row, group in zip(merge, groups, strict=True):
            row[group] = volumes[group]
        if is_definite(merge @ values @ merge.T):
            return factor, len(groups)
    return None
