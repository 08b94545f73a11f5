"""The BAO model by another route: a direct sum over k, and then the remapping of s and μ."""

import functools

import numpy as np
import xarray as xr
from scipy import interpolate, special

from covflow.catalogs.survey.power_spectrum import default_spectrum
from covflow.pairs.bins import bin_coordinates
from covflow.reduce.inference.bao_derivatives import smooth_spectrum

S, MU = np.arange(40.0, 161, 2), np.linspace(0, 1, 21)
TRUTH = {"alpha_parallel": 1.0, "alpha_perp": 1.0, "b": 2.0, "beta": 0.35}
_K, _R, _ELLS = np.arange(0.001, 6, 0.002), np.arange(30.0, 200), range(0, 9, 2)


@functools.cache
def _bessel(ell):
    measure = _K**2 * 0.002 / (2 * np.pi**2) * np.exp(-((_K / 2.5) ** 4))
    return special.spherical_jn(ell, np.outer(_R, _K)) * measure


def counts(*, whole=False, damping=(9, 4.5), **changes):
    """Exact ones. With `whole` all of ξ is dilated, as by a wrong cosmology, not just its peak."""
    parallel, perp, b, beta = (TRUTH | changes).values()
    nodes, weights = np.polynomial.legendre.leggauss(24)
    smooth = smooth_spectrum(default_spectrum())(_K)[:, None]
    spread = damping[0] ** 2 * nodes**2 + damping[1] ** 2 * (1 - nodes**2)
    wiggles = (default_spectrum()(_K)[:, None] - smooth) * np.exp(-np.outer(_K**2, spread) / 2)
    smooth = smooth / (1 + np.outer(2 * _K, nodes) ** 2 / 2) ** 2
    s, mu = np.meshgrid(np.arange(40.125, 160, 0.25), np.arange(0.005, 1, 0.01), indexing="ij")

    def remapped(power, parallel, perp):
        stretch, xi = np.sqrt(parallel**2 * mu**2 + perp**2 * (1 - mu**2)), 0
        for ell in _ELLS:
            angular = (1 + beta * nodes**2) ** 2 * special.eval_legendre(ell, nodes) * weights
            pole = (-1) ** (ell // 2) * (ell + 0.5) * _bessel(ell) @ (power @ angular)
            polynomial = special.eval_legendre(ell, parallel * mu / stretch)
            xi = xi + b**2 * interpolate.CubicSpline(_R, pole)(s * stretch) * polynomial
        return xi

    if whole:
        xi = remapped(smooth + wiggles, parallel, perp)
    else:
        xi = remapped(smooth, 1, 1) + parallel * perp**2 * remapped(wiggles, parallel, perp)
    dd, rr = (each.reshape(60, 8, 20, 5).sum(axis=(1, 3)) for each in (s**2 * (1 + xi), s**2))
    return xr.Dataset(
        {
            "dd": (("mock", "s", "mu"), [dd]),
            "dd_norm": ("mock", [1.0]),
            "rr": (("s", "mu"), rr),
            "rr_norm": 1.0,
        },
        bin_coordinates({"s": S, "mu": MU}),
    )
