"""The covariance of ξ for a Gaussian field that is sampled by points, with free parameters.

With n the density of the points, a bin i sees the mode (k, μ) of their spectrum P through

    U_i(k, μ) = Σ_L (2L + 1) i^L P_L(μ) Σ_c w_ic ⟨P_L⟩_c j̄_L(k, c) / √φ_c

where w_ic is the weight of cell c in the bin, j̄ the spherical Bessel function averaged over the
cell's volume V_c, and φ_c = RR_c / V_c the share of pairs that the survey's edges leave. With
p = n P (Grieb et al. 2016, with the measured φ added),

    T_ij = a [ ∫ k² dk / 2π² ∫₀¹ dμ U_i U_j (p² + 2p)  +  Σ_c w_ic w_jc (1 + ξ_c) / (V_c φ_c) ]

`Shape` lists how the fit may bend this.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy
from numpy.polynomial import legendre

from covflow.catalogs.survey.power_spectrum import default_spectrum
from covflow.reduce.covariance.cell_grid import CellGrid

_PIVOT = 0.1  # h/Mpc
_HIGHEST_K = 1.5  # h/Mpc; beyond it p is small, and the shot noise is done in closed form
_SCALE = 200.0  # Mpc/h
_CLEARANCE = 300.0  # Mpc/h; half the distance from any pair to its alias


class Shape(NamedTuple):
    """p = nP (P_lin(k) / P_lin(0.1)) (k / 0.1)^t (1 + β μ²)² / (1 + (k μ σ)² / 2)², and so on."""

    log_amplitude: float  # a
    log_power: float  # nP
    beta: float
    log_dispersion: float  # σ, in Mpc/h
    tilt: float  # t
    running: float  # of t with ln k
    log_squares: float  # p² beside 2p, which differ where n varies
    clustering_edge: float  # the growth of the first term with s, beyond that of 1 / φ
    edge: float  # the same for all terms
    edge_bend: float
    edge_anisotropy: float  # the growth of the shot noise with s P₂(μ)
    multipole_gain: float  # the growth of all terms with ℓ
    excess_pairs: float  # the power of 1 + ξ
    log_variation: float  # a term in ξ_i ξ_j, by which the amplitude of ξ varies among mocks


class GaussianModel:
    def __init__(self, grid: CellGrid, mean: np.ndarray) -> None:
        self._grid = grid
        k, dk = _wavenumbers(grid)
        orders = np.arange(0, grid.highest_order + 1, 2)
        nodes = len(orders) + 3
        mu, dmu = (part[nodes:] for part in legendre.leggauss(2 * nodes))
        self._k, self._mu = k[:, None], mu
        self._measure = np.outer(k**2 * dk, dmu) / (2 * np.pi**2)
        self._spectrum = default_spectrum()(self._k) / default_spectrum()(np.array(_PIVOT))
        self._responses = _responses(grid, orders, k, mu)

        self._per_pair = 1 / (grid.volumes * grid.window)
        self._excess = 1 + grid.in_cells(mean).clip(min=0)
        self._anisotropy = grid.separations / _SCALE * _mean_legendre(2, grid.mu)
        reach = abs(grid.weights)
        self._separations = reach @ grid.separations / reach.sum(axis=1) / _SCALE

        # The two costly terms are kept while only the other parameters change.
        self._clustering = functools.lru_cache(2)(self._clustering_term)
        self._shot_noise = functools.lru_cache(3)(self._shot_noise_term)
        self._variation = np.zeros(len(mean))
        if mean.any():
            # In units of the Gaussian variance of the amplitude, whatever the size of ξ.
            self._variation = mean / np.sqrt(mean @ np.linalg.solve(self(self.centres), mean))

    @property
    def centres(self) -> np.ndarray:
        """Of the priors."""
        return np.array(Shape(0, 0, 0.35, np.log(3), 0, 0, 0, 0, 0, 0, 0, 0, 1, np.log(0.1)))

    @property
    def widths(self) -> np.ndarray:
        """Of the priors. Where RR is measured, little is left for the edges to do."""
        edges = (1.0, 0.2, 0.5) if self._grid.pairs is None else (0.2, 0.1, 0.1)
        return np.array(Shape(30, 2.5, 0.3, 1, 0.5, 0.1, 0.5, 0.2, *edges, 0.05, 0.5, 2))

    def __call__(self, parameters: np.ndarray) -> np.ndarray:
        shape, s = Shape(*parameters), self._separations
        growth = np.exp(shape.clustering_edge * s)
        spectrum = shape.log_power, shape.beta, shape.log_dispersion, shape.tilt, shape.running
        total = self._clustering(*spectrum, shape.log_squares) * np.outer(growth, growth)
        total += self._shot_noise(shape.excess_pairs, shape.edge_anisotropy)
        total += np.exp(shape.log_variation) * np.outer(self._variation, self._variation)
        log_gain = shape.log_amplitude / 2 + shape.edge * s + shape.edge_bend * s**2
        gain = np.exp(log_gain + shape.multipole_gain * self._grid.ells / 4)
        return total * np.outer(gain, gain)

    def _clustering_term(
        self,
        log_power: float,
        beta: float,
        log_dispersion: float,
        tilt: float,
        running: float,
        log_squares: float,
    ) -> np.ndarray:
        log_k = np.log(self._k / _PIVOT)
        p = self._spectrum * np.exp(log_power + tilt * log_k + running * log_k.clip(-3, 3) ** 2)
        damping = 1 + (self._k * self._mu * np.exp(log_dispersion)) ** 2 / 2
        p = p * ((1 + beta * self._mu**2) / damping) ** 2
        variance = self._measure * (np.exp(log_squares) * p**2 + 2 * p)
        factor = self._responses * np.sqrt(variance).ravel()
        return factor @ factor.T

    def _shot_noise_term(self, excess_pairs: float, anisotropy: float) -> np.ndarray:
        in_cells = self._per_pair * self._excess**excess_pairs
        return self._grid.covariance(in_cells * np.exp(anisotropy * self._anisotropy))


def _wavenumbers(grid: CellGrid) -> tuple[np.ndarray, np.ndarray]:
    """Steps so fine that their aliases lie far beyond any pair, then a tail for small bins."""
    step = np.pi / (min(grid.shells.max(), 1000) + _CLEARANCE)
    edges = np.arange(0, _HIGHEST_K + step, step)
    if (needed := 6 / grid.shells[:, 1].min()) > edges[-1]:
        edges = np.append(edges, np.geomspace(edges[-1], min(needed, 50), 81)[1:])
    return (edges[1:] + edges[:-1]) / 2, np.diff(edges)


def _responses(grid: CellGrid, orders: np.ndarray, k: np.ndarray, mu: np.ndarray) -> np.ndarray:
    """U (bin, k × μ)."""
    ends = grid.shells.clip(min=0)[..., None] * k
    x = np.append(np.geomspace(1e-7, 4, 400), np.arange(4.2, ends.max() + 1, 0.2))
    cells = np.arange(len(grid.shell))
    radial = []
    for order in orders:
        integral = scipy.interpolate.CubicSpline(
            x, x**2 * scipy.special.spherical_jn(order, x)
        ).antiderivative()(ends)
        bessel = 3 * np.diff(integral, axis=1)[:, 0] / np.diff(ends**3, axis=1)[:, 0]
        in_cell = _mean_legendre(order, grid.mu) / np.sqrt(grid.window)
        radial.append(
            grid.weights @ scipy.sparse.csr_array((in_cell, (cells, grid.shell))) @ bessel
        )
    signs = (2 * orders + 1) * (-1.0) ** (orders // 2)
    angular = signs[:, None] * scipy.special.eval_legendre(orders[:, None], mu)
    return (np.stack(radial, axis=-1) @ angular).reshape(len(grid.ells), -1)


def _mean_legendre(order: int, edges: np.ndarray) -> np.ndarray:
    return (np.diff(legendre.Legendre.basis(order).integ()(edges)) / np.diff(edges))[:, 0]
