"""How much too large the inverse of a sample or LC covariance is, in theory, for Gaussian ξ."""

import math

import numpy as np
import xarray as xr

from covflow.reduce.covariance.lowest_eigenvalue import denoised_modes, shot_noise_ratio
from covflow.reduce.covariance.wishart import Design, is_lc, mock_count, wishart_sum

TOLERANCE = 0.1  # of χ² and of an error bar
_AIM = 0.8 * TOLERANCE  # so that a forecast passes in spite of chance


def effective_dof(cov: xr.Dataset, precision: np.ndarray) -> float:
    """The N − 1 of a sample covariance whose inverse is as biased as this one.

    For many bins p, fresh data have χ² = Σ_t ν_t x_t / (1 − x_t) with x_t = w_t tr(Ĉ⁻¹ Ŝ_t) / ν_t,
    summed over the Wishart terms of the estimate. A sample covariance has χ² = p / (1 − p / ν).
    """
    estimate, size = wishart_sum(cov), len(precision)
    if len(estimate.terms) == 1:
        return estimate.n_mocks - 1
    chi2 = 0.0
    for weight, scale, dof_per_mock in estimate.terms:
        dof = dof_per_mock * (estimate.n_mocks - 1)
        share = weight * np.vdot(precision, scale) / dof
        if share >= 1:
            return size
        chi2 += dof * share / (1 - share)
    return size * chi2 / (chi2 - size)


def mocks_to_pass(cov: xr.Dataset) -> int:
    """The N at which the plain inverse of such a covariance gives χ² to better than 10%."""
    if not is_lc(cov):
        needed = mocks_for_bins(cov.sizes["bin"])
    else:
        modes, design = denoised_modes(cov), Design.of(cov)
        subtracted = design.c * modes.b / (modes.a + modes.b / design.m)
        needed = _mocks(subtracted.clip(min=0), design.n_subsets)
    return needed if "n_observations" not in cov.attrs else max(needed, mock_count(cov))


def mocks_for_bins(n_bins: int, design: Design | None = None) -> int:
    """The same before any counting, with LC's bins taken to be pure shot noise.

    >>> mocks_for_bins(14), mocks_for_bins(14, Design(2, 1.0, 50))
    (205, 1503)
    """
    if design is None or design.c <= 0:
        return _mocks(np.zeros(n_bins), 2)
    b = shot_noise_ratio(design.m_a)
    return _mocks(np.full(n_bins, design.c * b / (1 + b / design.m)), design.n_subsets)


def _mocks(subtracted: np.ndarray, n_subsets: int) -> int:
    """From c B / C of each mode."""
    noise = np.mean(1 + subtracted) ** 2 + np.mean(subtracted) ** 2 / (n_subsets - 1)
    return math.ceil(round((len(subtracted) + 1) * noise * (1 + 1 / _AIM), 6)) + 2
