"""Whether a covariance can be inverted, and what would cure one that cannot."""

import math
from dataclasses import replace

import numpy as np
import xarray as xr

from covflow.errors import InputError
from covflow.reduce.covariance.lowest_eigenvalue import Modes, denoised_modes, is_singular
from covflow.reduce.covariance.wishart import (
    Design,
    is_lc,
    matrix,
    measured_scatter,
    method_of,
    mock_count,
    require_usable,
)
from covflow.reduce.labels import bin_coords

_SHELL_POWER = {"s": 3, "rp": 2, "theta": 2}
_MOST_SUBSETS = 1000


def eigenvalue_check(cov: xr.Dataset) -> xr.Dataset:
    """Whether a covariance is positive definite and, if not, what would make it so.

    The result holds `eigenvalues` (mode), ascending, of the correlation matrix, so that units do
    not matter, and `positive_definite`; attrs["message"] says it in words. An estimate that fails
    also gets those of these cures that would work, each by itself:

    - `mocks_needed`: the N at which about 99% of such estimates are positive definite;
    - `subsets_needed`: the K that does the same with the present mocks;
    - `bins_to_merge`: the fewest neighbouring separations that, merged, pass the check.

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
    cures: dict[str, int] = {}
    if definite:
        message = f"Positive definite: the correlation matrix has eigenvalues {span}."
    else:
        is_jackknife = method_of(cov) == "jackknife"
        cures, advice = _jackknife_cures(cov) if is_jackknife else _cures(cov)
        source = (
            f"{cov.attrs['n_patches']:,} patches" if is_jackknife else f"{mock_count(cov):,} mocks"
        )
        message = (
            f"The covariance of {len(eigenvalues)} bins from {source} is not "
            f"positive definite: its correlation matrix has eigenvalues {span}. {advice}"
        )
    return xr.Dataset(
        {"eigenvalues": ("mode", eigenvalues), "positive_definite": definite, **cures},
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
    between_mocks = measured_scatter(cov).diagonal()
    sigma = np.sqrt(np.where(values.diagonal() > 0, values.diagonal(), between_mocks))
    return values / np.outer(sigma, sigma), sigma


def _cures(cov: xr.Dataset) -> tuple[dict[str, int], str]:
    n_mocks, n_bins = mock_count(cov), cov.sizes["bin"]
    between_mocks = measured_scatter(cov)
    if n_mocks > n_bins and not _is_definite(between_mocks):
        return {}, (
            "Some bins are linear combinations of others in every mock, or mocks are repeated. "
            "Leave out the repeats; with repeated bins, more mocks would not help."
        )
    cures, options, caveat = {}, [], ""
    if is_lc(cov) and Design.of(cov).c > 0:
        design, modes = Design.of(cov), denoised_modes(cov)
        # This estimate may have been the unlucky one in a hundred, so always ask for more.
        needed = max(modes.limits(design).definite, math.ceil(1.25 * n_mocks))
        cures["mocks_needed"] = needed
        options.append(f"about {needed:,} mocks in all ({needed - n_mocks:,} more)")
        if subsets := _subsets_needed(modes, design, n_mocks):
            cures["subsets_needed"] = subsets
            options.append(f"{subsets} random subsets per mock instead of {design.n_subsets}")
        if not modes.measured:
            caveat = " With so few mocks, that forecast takes every bin to be pure shot noise."
    else:
        cures["mocks_needed"] = max(n_bins, n_mocks) + 1
        options.append(
            f"at least {cures['mocks_needed']:,} mocks ({n_bins + 5:,} for the corrections to its "
            "inverse)"
        )
    if merged := _bins_to_merge(cov):
        cures["bins_to_merge"], left = merged
        options.append(f"separation bins {merged[0]} times as wide ({left} bins in all)")
    return cures, f"It needs {', or '.join(options)}.{caveat}"


def _jackknife_cures(cov: xr.Dataset) -> tuple[dict[str, int], str]:
    if merged := _bins_to_merge(cov):
        wider = f"separation bins {merged[0]} times as wide ({merged[1]} bins in all)"
        return {"bins_to_merge": merged[0]}, f"It needs many more patches than bins, or {wider}."
    return {}, "It needs many more patches than bins."


def _subsets_needed(modes: Modes, design: Design, n_mocks: int) -> int | None:
    if n_mocks <= len(modes.a):
        return None
    for n_subsets in range(design.n_subsets + 1, _MOST_SUBSETS):
        if modes.limits(replace(design, n_subsets=n_subsets)).definite <= n_mocks:
            return n_subsets
    return None


def _bins_to_merge(cov: xr.Dataset) -> tuple[int, int] | None:
    """The smallest widening of the separation bins that works, and the bins that it leaves."""
    values = matrix(cov)
    series, volume = _separation_series(cov)
    for factor in range(2, max(map(len, series)) + 1):
        groups = [run[at : at + factor] for run in series for at in range(0, len(run), factor)]
        merge = np.zeros((len(groups), len(values)))
        for row, group in zip(merge, groups, strict=True):
            row[group] = volume[group]
        if _is_definite(merge @ values @ merge.T):
            return factor, len(groups)
    return None


def _separation_series(cov: xr.Dataset) -> tuple[list[np.ndarray], np.ndarray]:
    """The runs of bins that differ only in separation, and the volume of each bin's shell.

    Rebinning the counts averages ξ with the weights RR, which follow the volume.
    """
    n_bins = cov.sizes["bin"]
    labels = {name: values for name, (_, values) in bin_coords(cov).items()}
    volume = np.ones(n_bins)
    for name, power in _SHELL_POWER.items():
        if f"{name}_low" in labels and f"{name}_high" in labels:
            shell = labels[f"{name}_high"] ** power - labels[f"{name}_low"] ** power
            volume = np.where(np.isfinite(shell), shell, volume)
    kept_apart = [labels[name] for name in ("statistic", "ell", "mu", "pi") if name in labels]
    series: dict[tuple[str, ...], list[int]] = {}
    for index in range(n_bins):
        series.setdefault(tuple(str(label[index]) for label in kept_apart), []).append(index)
    return [np.array(run) for run in series.values()], volume


def _is_definite(values: np.ndarray) -> bool:
    if (values.diagonal() <= 0).any():
        return False
    sigma = np.sqrt(values.diagonal())
    return not is_singular(np.linalg.eigvalsh(values / np.outer(sigma, sigma)))
