"""The covariance of ξ for a Gaussian field that is sampled by points, with free parameters.

With n the density of the points, a bin i sees the mode (k, μ) of their spectrum P through

    U_i(k, μ) = Σ_L (2L + 1) i^L P_L(μ) Σ_c w_ic ⟨P_L⟩_c j̄_L(k, c) / √φ_c

where w_ic is the weight of cell c in the bin, j̄ the spherical Bessel function averaged over the
cell's volume V_c, and φ_c = RR_c / V_c the share of pairs that the survey's edges leave. With
p = n P (Grieb et al. 2016, with the measured φ added),

    T_ij = a [ ∫ k² dk / 2π² ∫₀¹ dμ U_i U_j (p² + 2p)  +  Σ_c w_ic w_jc (1 + ξ_c) / (V_c φ_c) ]

Beyond the Gaussian, ξ has a random factor that is smooth in s and μ.
`Shape` lists how the fit may bend this, and `fit_model` finds it.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import scipy
from numpy.polynomial import legendre

from covflow.catalogs.survey.power_spectrum import default_spectrum
from covflow.reduce.covariance.cell_grid import CellGrid
from covflow.reduce.covariance.wishart import whitener

_PIVOT = 0.1  # h/Mpc
_HIGHEST_K = 1.5  # h/Mpc; beyond it p is small, and the shot noise is done in closed form
_SCALE = 200.0  # Mpc/h
_CLEARANCE = 300.0  # Mpc/h; half the distance from any pair to its alias
_FACTOR_WIDTH = 1.0  # in ln s
_SHARED_ANGLES = 8
_FIRST_POWERS = (-3.0, -1.0, 1.0, 3.0)


class Shape(NamedTuple):
    """p = nP (P_lin(k) / P_lin(0.1)) (k / 0.1)^t (1 + β μ²)² / (1 + (k μ σ)² / 2)², and so on.

    The defaults are the centres of the priors.
    """

    log_amplitude: float = 0  # a
    log_power: float = 0  # nP
    beta: float = 0.35
    log_dispersion: float = np.log(3)  # σ, in Mpc/h
    tilt: float = 0  # t
    running: float = 0  # of t with ln k
    log_squares: float = 0  # p² beside 2p, which differ where n varies
    clustering_edge: float = 0  # the growth of the first term with s, beyond that of 1 / φ
    edge: float = 0  # the same for all terms
    edge_bend: float = 0
    edge_anisotropy: float = 0  # the growth of the shot noise with s P₂(μ)
    multipole_gain: float = 0  # the growth of all terms with ℓ
    excess_pairs: float = 1  # the power of 1 + ξ
    log_variation: float = np.log(0.1)  # a term in ξ_i ξ_j: the amplitude of ξ varies among mocks
    log_local: float = np.log(0.1)  # the same for a factor that changes slowly with ln s
    log_anisotropic: float = np.log(0.1)  # and for such a factor times P₂(μ)
    factor_tilt: float = 0  # the power of s that those two grow with


_PRIOR_WIDTHS = Shape(
    log_amplitude=30,
    log_power=2.5,
    beta=0.3,
    log_dispersion=1,
    tilt=0.5,
    running=0.1,
    log_squares=0.5,
    clustering_edge=0.2,
    edge=0.2,
    edge_bend=0.1,
    edge_anisotropy=0.1,
    multipole_gain=0.05,
    excess_pairs=0.5,
    log_variation=2,
    log_local=2,
    log_anisotropic=2,
    factor_tilt=0.3,
)
# Where RR was not measured, the edges of the survey are left to the fit.
_PRIOR_WIDTHS_WITHOUT_RR = _PRIOR_WIDTHS._replace(edge=1.0, edge_bend=0.2, edge_anisotropy=0.5)


class GaussianModel:
    def __init__(self, grid: CellGrid, mean: np.ndarray) -> None:
        self.grid, self.centres = grid, np.array(Shape())
        self.widths = np.array(_PRIOR_WIDTHS_WITHOUT_RR if grid.pairs is None else _PRIOR_WIDTHS)
        self.starts = np.array([Shape(log_power=log_power) for log_power in _FIRST_POWERS])
        k, dk = wavenumbers(grid.shells)
        orders = np.arange(0, grid.highest_order + 1, 2)
        mu, dmu = _angles(len(orders) + 3)
        self._k, self._mu = k[:, None], mu
        self._measure = np.outer(k**2 * dk, dmu) / (2 * np.pi**2)
        self._responses = _responses(grid, orders, k, mu)

        self._per_pair = 1 / (grid.volumes * grid.window)
        self._excess = 1 + grid.in_cells(mean).clip(min=0)
        self._anisotropy = grid.separations / _SCALE * grid.mean_legendre(2)
        reach = abs(grid.weights)
        self._separations = reach @ grid.separations / reach.sum(axis=1) / _SCALE

        # The two costly terms are kept while only the other parameters change.
        self._clustering = functools.lru_cache(2)(self._clustering_term)
        self._shot_noise = functools.lru_cache(3)(self._shot_noise_term)
        log_s = np.log(self._separations)
        self._log_s, self._variations = log_s - log_s.min(), np.zeros((2, len(mean)))
        self._smooth = np.exp(-(np.subtract.outer(log_s, log_s) ** 2) / (2 * _FACTOR_WIDTH**2))
        gaussian, cells = self(self.centres), grid.in_cells(mean)
        for row, order in enumerate((0, 2)):
            shape = grid.weights @ (cells * grid.mean_legendre(order).round(12))
            if shape.any():
                # In units of the Gaussian variance of its amplitude, whatever the size of ξ.
                self._variations[row] = shape / np.sqrt(shape @ np.linalg.solve(gaussian, shape))

    def modes(self, parameters: np.ndarray, k: np.ndarray, dk: np.ndarray) -> np.ndarray:
        """(bin, k, μ): how much of each mode of the field, with its shot noise, a bin takes."""
        shape, (mu, dmu) = Shape(*parameters), _angles(_SHARED_ANGLES)
        orders = np.arange(0, min(self.grid.highest_order, 2 * _SHARED_ANGLES - 2) + 1, 2)
        p = _power(k[:, None], mu, *shape[1:6])
        responses = _responses(self.grid, orders, k, mu).reshape(-1, len(k), len(mu))
        return responses * (1 + p) * np.sqrt(np.outer(k**2 * dk, dmu))

    def __call__(self, parameters: np.ndarray) -> np.ndarray:
        shape, s = Shape(*parameters), self._separations
        growth = np.exp(shape.clustering_edge * s)
        spectrum = shape.log_power, shape.beta, shape.log_dispersion, shape.tilt, shape.running
        total = self._clustering(shape.log_squares, *spectrum) * np.outer(growth, growth)
        total += self._shot_noise(shape.excess_pairs, shape.edge_anisotropy)
        total += np.exp(shape.log_variation) * np.outer(self._variations[0], self._variations[0])
        local = self._variations * np.exp(shape.factor_tilt * self._log_s)
        total += local.T * np.exp([shape.log_local, shape.log_anisotropic]) @ local * self._smooth
        log_gain = shape.log_amplitude / 2 + shape.edge * s + shape.edge_bend * s**2
        gain = np.exp(log_gain + shape.multipole_gain * self.grid.ells / 4)
        return total * np.outer(gain, gain)

    def _clustering_term(self, log_squares: float, *spectrum: float) -> np.ndarray:
        p = _power(self._k, self._mu, *spectrum)
        variance = self._measure * (np.exp(log_squares) * p**2 + 2 * p)
        factor = self._responses * np.sqrt(variance).ravel()
        return factor @ factor.T

    def _shot_noise_term(self, excess_pairs: float, anisotropy: float) -> np.ndarray:
        in_cells = self._per_pair * self._excess**excess_pairs
        return self.grid.covariance(in_cells * np.exp(anisotropy * self._anisotropy))


def _power(k: np.ndarray, mu: np.ndarray, *spectrum: float) -> np.ndarray:
    log_power, beta, log_dispersion, tilt, running = spectrum
    log_k, linear = np.log(k / _PIVOT), default_spectrum()
    p = linear(k) / linear(np.array(_PIVOT))
    p = p * np.exp(log_power + tilt * log_k + running * log_k.clip(-3, 3) ** 2)
    return p * ((1 + beta * mu**2) / (1 + (k * mu * np.exp(log_dispersion)) ** 2 / 2)) ** 2


def _angles(nodes: int) -> tuple[np.ndarray, ...]:
    return tuple(part[nodes:] for part in legendre.leggauss(2 * nodes))


def wavenumbers(shells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Steps so fine that their aliases lie far beyond any pair, then a tail for small bins."""
    step = np.pi / (min(shells.max(), 1000) + _CLEARANCE)
    edges = np.arange(0, _HIGHEST_K + step, step)
    if (needed := 6 / shells[:, 1].min()) > edges[-1]:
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
        in_cell = grid.mean_legendre(order) / np.sqrt(grid.window)
        radial.append(
            grid.weights @ scipy.sparse.csr_array((in_cell, (cells, grid.shell))) @ bessel
        )
    signs = (2 * orders + 1) * (-1.0) ** (orders // 2)
    angular = signs[:, None] * scipy.special.eval_legendre(orders[:, None], mu)
    return (np.stack(radial, axis=-1) @ angular).reshape(len(grid.ells), -1)


_MOST_STEPS = 40
_SETTLED = 0.1  # a gain in the loss, which is a χ²
_DIFFERENCE = 1e-4  # of a parameter


class Model(Protocol):
    """A matrix with free parameters, the first of which is the logarithm of its amplitude."""

    centres: np.ndarray  # of the priors
    widths: np.ndarray
    starts: np.ndarray  # (start, parameter), of which a fit takes the best

    def __call__(self, parameters: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class ModelFit:
    model: Model
    parameters: np.ndarray
    matrix: np.ndarray
    estimate: np.ndarray
    responses: np.ndarray  # (parameter, element): how each follows the estimate
    freedom: float  # the number of parameters that the mocks, and not the priors, decide

    def refitted(self, estimate: np.ndarray) -> np.ndarray:
        """The model for an estimate from most of the same mocks, which one step reaches."""
        step = self.responses @ (estimate - self.estimate).ravel()
        return self.model(self.parameters + _limited(step, self.model.widths))


def fit_model(
    model: Model,
    estimate: np.ndarray,
    dof: float,
    *,
    subtracted: np.ndarray | float = 0.0,
    log_amplitude: float | None = None,
) -> ModelFit:
    """Fit by Fisher scoring. The loss is dof [tr(V⁻¹ Ŝ) + ln det V] plus the priors.

    V = T + R and Ŝ = Ĉ + R, so it needs no inverse of Ĉ. R is zero for a sample covariance. For LC
    it is a model of the noise c B that was `subtracted`, which gives each mode its proper weight
    and bounds the loss from below. An error in R costs precision and brings no bias.
    `log_amplitude` is a rough guess, without which a noisy LC estimate could send it to zero.
    """
    centres, widths, starts = model.centres.copy(), model.widths.copy(), model.starts.copy()
    target = estimate + subtracted
    for start in starts:
        start[0] = np.log(np.mean(np.abs(estimate.diagonal()) / model(start).diagonal()))
    centres[0] = starts[0][0]
    if log_amplitude is not None:
        centres[0], widths[0] = log_amplitude, 1.0

    def loss(parameters: np.ndarray) -> float:
        try:
            inverse, log_determinant = _inverted(model(parameters) + subtracted)
        except scipy.linalg.LinAlgError:
            return np.inf
        prior = np.sum(((parameters - centres) / widths) ** 2)
        return float(dof * (np.vdot(inverse, target) + log_determinant) + prior)

    lowest, parameters = min(((loss(start), start) for start in starts), key=lambda pair: pair[0])
    for steps_left in reversed(range(_MOST_STEPS)):
        matrix = model(parameters)
        inverse, _ = _inverted(matrix + subtracted)
        products = _tangents(model, parameters, matrix) @ inverse
        count = len(products)
        fisher = dof * products.reshape(count, -1) @ products.mT.reshape(count, -1).T
        curvature = fisher + np.diag(2 / widths**2)
        slope = dof * products.reshape(count, -1) @ (inverse @ (estimate - matrix)).ravel()
        slope -= 2 * (parameters - centres) / widths**2
        step = np.linalg.solve(curvature, slope)
        if step @ slope / 2 < _SETTLED or not steps_left:
            break
        step = _limited(step, widths)
        trials = (parameters + step / 2**halvings for halvings in range(12))
        better = next(((value, trial) for trial in trials if (value := loss(trial)) < lowest), None)
        if better is None or better[0] > lowest - _SETTLED / 10:
            break
        lowest, parameters = better
    responses = dof * np.linalg.inv(curvature) @ (inverse @ products).reshape(count, -1)
    freedom = np.trace(np.linalg.solve(curvature, fisher))
    return ModelFit(model, parameters, matrix, estimate, responses, float(freedom))


def _limited(step: np.ndarray, widths: np.ndarray) -> np.ndarray:
    return step / max(1, np.max(np.abs(step) / np.minimum(2 * widths, 2)))


def _tangents(model: Model, parameters: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    tangents = np.empty((len(parameters), *matrix.shape))
    tangents[0] = matrix
    # Last to first, so that the model's costly term is reused for as long as possible.
    for index in range(len(parameters) - 1, 0, -1):
        moved = parameters + _DIFFERENCE * (np.arange(len(parameters)) == index)
        tangents[index] = (model(moved) - matrix) / _DIFFERENCE
    return tangents


def _inverted(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse and ln det."""
    whiten = whitener(matrix)
    return whiten.T @ whiten, -2 * float(np.log(whiten.diagonal()).sum())
