"""Linear power spectra and the correlation functions that follow from them."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

DEFAULT_SIGMA8 = 0.81
_WAVENUMBERS = np.geomspace(1e-6, 1e4, 16384)  # h/Mpc, for integrals over all k


@dataclass(frozen=True, eq=False)
class Spectrum:
    """P(k) in (Mpc/h)³ at k in h/Mpc: a power law between the entries and beyond the ends."""

    k: np.ndarray
    power: np.ndarray

    def __call__(self, k: np.ndarray) -> np.ndarray:
        known_k, known_power = np.log(self.k), np.log(self.power)
        slopes = np.diff(known_power) / np.diff(known_k)
        log_k = np.log(k)
        log_power = np.interp(log_k, known_k, known_power)
        # Never rising away from the table, whatever noise its last entries have.
        log_power += max(slopes[0], 0) * np.minimum(log_k - known_k[0], 0)
        log_power += min(slopes[-1], 0) * np.maximum(log_k - known_k[-1], 0)
        return np.exp(log_power)

    @functools.cached_property
    def sigma8(self) -> float:
        """The rms of the density contrast in spheres of radius 8 Mpc/h."""
        k = _WAVENUMBERS
        x = 8 * k
        window = 3 * (np.sin(x) - x * np.cos(x)) / x**3
        variance = np.trapezoid(k**3 * self(k) * window**2, np.log(k)) / (2 * np.pi**2)
        return float(np.sqrt(variance))


def eisenstein_hu(
    k: np.ndarray, *, omega_m: float, omega_b: float, h: float, t_cmb: float = 2.7255
) -> np.ndarray:
    """The matter transfer function with baryon oscillations, at k in h/Mpc.

    Eisenstein & Hu 1998 (ApJ 496, 605), Eqs. 2 to 24.
    """
    k = k * h
    matter, baryons, theta = omega_m * h**2, omega_b * h**2, t_cmb / 2.7
    f_b = omega_b / omega_m
    f_c = 1 - f_b

    z_eq = 2.50e4 * matter / theta**4
    k_eq = 7.46e-2 * matter / theta**2
    drag_1 = 0.313 * matter**-0.419 * (1 + 0.607 * matter**0.674)
    drag_2 = 0.238 * matter**0.223
    z_drag = 1291 * matter**0.251 / (1 + 0.659 * matter**0.828) * (1 + drag_1 * baryons**drag_2)
    r_eq, r_drag = (31.5e3 * baryons / theta**4 / z for z in (z_eq, z_drag))
    stretch = (np.sqrt(1 + r_drag) + np.sqrt(r_drag + r_eq)) / (1 + np.sqrt(r_eq))
    horizon = 2 / (3 * k_eq) * np.sqrt(6 / r_eq) * np.log(stretch)
    k_silk = 1.6 * baryons**0.52 * matter**0.73 * (1 + (10.4 * matter) ** -0.95)
    q, ks = k / (13.41 * k_eq), k * horizon

    def pressureless(alpha: float, beta: float) -> np.ndarray:
        logarithm = np.log(np.e + 1.8 * beta * q)
        return logarithm / (logarithm + (14.2 / alpha + 386 / (1 + 69.9 * q**1.08)) * q**2)

    a_1 = (46.9 * matter) ** 0.670 * (1 + (32.1 * matter) ** -0.532)
    a_2 = (12.0 * matter) ** 0.424 * (1 + (45.0 * matter) ** -0.582)
    alpha_c = a_1**-f_b * a_2 ** -(f_b**3)
    b_1 = 0.944 / (1 + (458 * matter) ** -0.708)
    b_2 = (0.395 * matter) ** -0.0266
    beta_c = 1 / (1 + b_1 * (f_c**b_2 - 1))
    blend = 1 / (1 + (ks / 5.4) ** 4)
    cold = blend * pressureless(1, beta_c) + (1 - blend) * pressureless(alpha_c, beta_c)

    y = (1 + z_eq) / (1 + z_drag)
    root = np.sqrt(1 + y)
    suppression = y * (-6 * root + (2 + 3 * y) * np.log((root + 1) / (root - 1)))
    alpha_b = 2.07 * k_eq * horizon * (1 + r_drag) ** -0.75 * suppression
    beta_b = 0.5 + f_b + (3 - 2 * f_b) * np.sqrt((17.2 * matter) ** 2 + 1)
    phase = ks / np.cbrt(1 + (8.41 * matter**0.435 / ks) ** 3)
    envelope = pressureless(1, 1) / (1 + (ks / 5.2) ** 2)
    envelope += alpha_b / (1 + (beta_b / ks) ** 3) * np.exp(-((k / k_silk) ** 1.4))
    return f_b * envelope * np.sinc(phase / np.pi) + f_c * cold


@functools.cache
def default_spectrum() -> Spectrum:
    """Flat ΛCDM with Ω_m = 0.31, Ω_b = 0.049, h = 0.677, n_s = 0.965 and σ₈ = 0.81."""
    k = _WAVENUMBERS
    shape = k**0.965 * eisenstein_hu(k, omega_m=0.31, omega_b=0.049, h=0.677) ** 2
    return Spectrum(k, shape * (DEFAULT_SIGMA8 / Spectrum(k, shape).sigma8) ** 2)


def kaiser_multipoles(
    spectrum: Spectrum, s: np.ndarray, ells: Sequence[int], *, bias: float, growth_rate: float
) -> np.ndarray:
    """Multipoles of ξ in linear theory, of shape (len(ells), *s.shape).

    P(k, μ) = (b + f μ²)² P(k) (Kaiser 1987) and ξ_ℓ(s) = i^ℓ ∫ k² P_ℓ(k) j_ℓ(ks) dk / 2π².
    """
    from scipy import fft

    b, f = bias, growth_rate
    factors = {
        0: b * b + 2 * b * f / 3 + f * f / 5,
        2: -(4 * b * f / 3 + 4 * f * f / 7),
        4: 8 * f * f / 35,
    }
    k = _WAVENUMBERS
    step = np.log(k[1] / k[0])
    radii = 1 / k[::-1]
    # The taper, far below any scale of interest, keeps the transform from ringing.
    integrand = k**1.5 * spectrum(k) * np.exp(-((k / 200) ** 2))
    multipoles = np.zeros((len(ells), *s.shape))
    for row, ell in enumerate(ells):
        if ell in factors:
            transform = fft.fht(integrand, step, ell + 0.5) / (2 * np.pi * radii) ** 1.5
            multipoles[row] = factors[ell] * np.interp(s, radii, transform)
    return multipoles
