"""The anisotropic BAO template: multipoles of ξ for a linear spectrum with damped wiggles."""

import math

import numpy as np
import scipy
from numpy.polynomial import legendre

from covflow.catalogs.survey.power_spectrum import Spectrum

ELLS = np.arange(0, 9, 2)
FINGERS = 2.0  # σ, in Mpc/h
DAMPING_RATIO = 2.0  # Σ∥ / Σ⊥, which is 1 + f before reconstruction

_K = np.geomspace(1e-5, 1e3, 4096)
_STEP = np.log(_K[1] / _K[0])
_RADII = 1 / _K[::-1]
_KEPT = (_RADII > 0.01) & (_RADII < 5000)
_SMOOTHING = 0.25 * np.log(10)  # in ln k (Vlah et al. 2016)


def smooth_spectrum(spectrum: Spectrum) -> Spectrum:
    """`spectrum` without its wiggles: its ratio to a smooth shape, filtered in ln k."""
    # The shape is that of Eisenstein & Hu 1998, Eqs. 28 to 31, for the built-in cosmology.
    q = _K * 1.019 / (0.2099 * (0.8227 + 0.1773 / (1 + (43.67 * _K) ** 4)))
    logarithm = np.log(2 * math.e + 1.8 * q)
    shape = _K**0.965 * (logarithm / (logarithm + (14.2 + 731 / (1 + 62.5 * q)) * q**2)) ** 2
    ratio = scipy.ndimage.gaussian_filter1d(
        np.log(spectrum(_K) / shape), _SMOOTHING / _STEP, mode="nearest"
    )
    return Spectrum(_K, shape * np.exp(ratio))


class Template:
    """P = (1 + β μ²)² [P_smooth + P_wiggles exp(−k² Σ²(μ) / 2)] / (1 + (k μ σ)² / 2)², for b = 1.

    Σ²(μ) is μ² Σ∥² + (1 − μ²) Σ⊥², and `damping` is Σ⊥.
    """

    def __init__(self, spectrum: Spectrum) -> None:
        nodes, weights = legendre.leggauss(32)
        self._mu2 = nodes[16:] ** 2
        polynomials = legendre.legvander(nodes[16:], ELLS[-1])[:, ELLS]
        self._to_multipoles = weights[16:, None] * polynomials * (2 * ELLS + 1)
        # The taper, far below any scale of interest, keeps the transform from ringing.
        self._kernel = (_K**1.5 * np.exp(-((_K / 50) ** 2)))[:, None] / (
            1 + np.outer((_K * FINGERS) ** 2, self._mu2) / 2
        ) ** 2
        self._smooth = smooth_spectrum(spectrum)(_K)[:, None]
        self._wiggles = spectrum(_K)[:, None] - self._smooth

    def moments(self, beta: float, damping: float) -> "scipy.interpolate.CubicSpline":
        """s² ξ_ℓ(s), with a column for each of `ELLS`."""
        spread = damping**2 * (1 + (DAMPING_RATIO**2 - 1) * self._mu2)
        power = self._smooth + self._wiggles * np.exp(-np.outer(_K**2, spread) / 2)
        integrands = (self._kernel * power * (1 + beta * self._mu2) ** 2) @ self._to_multipoles
        transforms = [
            (-1) ** (ell // 2) * scipy.fft.fht(integrand, _STEP, ell + 0.5)[_KEPT]
            for ell, integrand in zip(ELLS, integrands.T, strict=True)
        ]
        s = _RADII[_KEPT]
        return scipy.interpolate.CubicSpline(
            s, np.transpose(transforms) * (s**0.5 / (2 * np.pi) ** 1.5)[:, None]
        )
