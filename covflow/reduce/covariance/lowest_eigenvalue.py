"""How many mocks make an LC estimate positive definite.

In the basis that makes D and B both diagonal, each mode has a ratio λ = B / D, and the true
covariance is D (1 − c λ). Only these ratios decide whether an estimate can be inverted.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy
import xarray as xr

from covflow.reduce.covariance.wishart import Design, Repeats, bartlett_factors, matrix, mock_count

_FIRST_ORDER_MARGIN = 5  # times the edge: first order then misses at most about 1/5 of the excess
_UNBLUR_STEPS = 12


@dataclass(frozen=True)
class MockLimits:
    """The N − 1 at which the smallest eigenvalue reaches zero, and the N that are safe."""

    edge: float
    definite: int
    first_order: int


def mock_limits(shares: np.ndarray, n_subsets: int) -> MockLimits:
    """The limits for modes from which LC subtracts the shares r = c λ < 1 of their variance.

    With many modes, (Ĉ − z)⁻¹ tends to (D / (1 + δ₁) − c B / (1 − δ₂) − z)⁻¹, where δ₁ and δ₂ are
    its traces with D and c B over their degrees of freedom. The spectrum lies above zero while
    these equations have a solution at z = 0. With t = (1 + δ₁) / (1 − δ₂) that is while

        N − 1  >  edge  =  min over t > 1 of  t / (t − 1) × Σ_i (1 + r_i / (K − 1)) / (1 − r_i t)

    which for r = 0 is the number of bins. The smallest eigenvalue scatters about its limit by the
    Tracy-Widom law. A further factor (1 + n^(−2/3))², with n the edge in units of that of the
    worst mode alone, makes about 99% of estimates positive definite.

    >>> mock_limits(np.zeros(40), 2).definite
    41
    """
    shares = shares.clip(min=0)
    if shares.max() < 1e-9:
        edge = likely = float(len(shares))
    else:
        edge = _edge(shares, n_subsets)
        modes = edge / _edge(shares.max(keepdims=True), n_subsets)
        likely = edge * (1 + modes ** (-2 / 3)) ** 2
    first_order = max(_FIRST_ORDER_MARGIN * edge, 2 * likely)
    return MockLimits(edge, math.ceil(likely) + 1, math.ceil(first_order) + 1)


def _edge(shares: np.ndarray, n_subsets: int) -> float:
    def dof(inverse_t: float) -> float:
        terms = (1 + shares / (n_subsets - 1)) / (1 - shares / inverse_t)
        return terms.sum() / (1 - inverse_t)

    options = {"xatol": 1e-5 * (1 - shares.max())}
    return float(scipy.optimize.minimize_scalar(dof, bounds=(shares.max(), 1), options=options).fun)


def shot_noise_ratio(m_a: float) -> float:
    """B / A of unclustered points: DR gives 2 and RR 1 / M_a (Keihänen et al. 2019)."""
    return 2 + 1 / m_a


@dataclass(frozen=True)
class Modes:
    """A = V diag(a) Vᵀ and B = V diag(b) Vᵀ, both positive, with the basis V."""

    basis: np.ndarray
    a: np.ndarray
    b: np.ndarray
    measured: bool

    def limits(self, design: Design) -> MockLimits:
        return mock_limits(design.c * self.b / (self.a + self.b / design.pooled), design.n_subsets)

    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        return (self.basis * self.a) @ self.basis.T, (self.basis * self.b) @ self.basis.T

    def with_b_times(self, factor: float) -> "Modes":
        return replace(self, b=self.b * factor)


def denoised_modes(cov: xr.Dataset) -> Modes:
    """The modes of an LC estimate, without the spread that its noise gives their ratios.

    D is kept as measured. Where the mocks are too few to tell the modes apart, each is taken to be
    pure shot noise, the worst case for LC, and `measured` is false.
    """
    design, dof = Design.of(cov), mock_count(cov) - 1
    b = matrix(cov, "B")
    d = matrix(cov, "A") + b / design.pooled
    sigma = np.sqrt(d.diagonal())
    norm = np.outer(sigma, sigma)
    shot_noise = 1 / (1 / shot_noise_ratio(design.m_a) + 1 / design.pooled)
    if dof < 1.2 * len(d) + 5 or is_singular(np.linalg.eigvalsh(d / norm)):
        ratios = np.full(len(d), shot_noise)
        return Modes(np.diag(sigma), 1 - ratios / design.pooled, ratios, measured=False)
    ratios, vectors = scipy.linalg.eigh(b / norm, d / norm)
    dof_b = dof * (design.n_subsets - 1)
    if repeats := Repeats.of(cov):
        # One Wishart matrix stands for D's two, with the same variance in the average mode.
        weight, within, dof_within = repeats.within
        share = weight * np.trace(vectors.T @ (within / norm) @ vectors) / len(d)
        dof = round(dof / ((1 - share) ** 2 + share**2 / dof_within))
        dof_b = round(dof_b * repeats.gain)
    ratios = _unblur(ratios, dof_b, dof)
    # A is a covariance, so λ < K M_a. A mode that the mocks cannot tell from that bound is put
    # one standard error below it.
    resolution = math.sqrt(2 / dof + 2 / dof_b)
    ratios = ratios.clip(max=max(design.pooled * (1 - resolution), shot_noise))
    basis = sigma[:, None] * (d / norm @ vectors)
    return Modes(basis, 1 - ratios / design.pooled, ratios, measured=True)


def is_singular(eigenvalues: np.ndarray) -> bool:
    """Whether the smallest of the ascending eigenvalues is negative, or zero but for rounding."""
    return bool(eigenvalues[0] <= 10 * len(eigenvalues) * np.finfo(float).eps * eigenvalues[-1])


def _unblur(measured: np.ndarray, dof_b: int, dof_d: int) -> np.ndarray:
    """The ascending ratios whose noisy estimates would, on average, be the measured ones."""
    size = len(measured)
    floor = 1e-8 * max(measured[-1], 1e-8)
    target = np.log(measured.clip(min=floor))
    # The same draws serve every step, so that the iteration settles and the result is repeatable.
    rng = np.random.default_rng(0)
    count = min(64, math.ceil(400 / size))
    noise_b = bartlett_factors(rng, count, size, dof_b) / math.sqrt(dof_b)
    whiten_d = np.linalg.inv(bartlett_factors(rng, count, size, dof_d) / math.sqrt(dof_d))
    log_ratios = np.full(size, target.mean())
    for _ in range(_UNBLUR_STEPS):
        factor = whiten_d @ (np.exp(log_ratios / 2)[:, None] * noise_b)
        blurred = np.log(np.linalg.eigvalsh(factor @ factor.mT).clip(min=floor)).mean(axis=0)
        log_ratios = scipy.optimize.isotonic_regression(log_ratios + target - blurred).x
    return np.exp(log_ratios)
