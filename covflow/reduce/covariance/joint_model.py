"""The model of a whole data vector: that of each statistic with the blocks between them, or a
matrix from elsewhere with a smooth gain."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from covflow.errors import InputError
from covflow.reduce.covariance.cell_grid import MOST_FITTED_BINS, CellGrid
from covflow.reduce.covariance.gaussian_model import (
    GaussianModel,
    Model,
    ModelFit,
    fit_model,
    wavenumbers,
)
from covflow.reduce.covariance.lc import shot_noise_ratio
from covflow.reduce.covariance.probes import log_scale
from covflow.reduce.covariance.wishart import Design, WishartSum, is_definite, matrix, whitener
from covflow.reduce.labels import curves, require_same_bins, statistics_of

Prior = xr.Dataset | ArrayLike

_BANDS = np.log([0.02, 0.06, 0.2, 0.6])  # h/Mpc; ρ is linear in ln k between these
_LEAST_APART = 0.002  # the variance of the difference of two statistics, over that of either
_MOST_GAINS = 12  # curves with a gain of their own
_GAIN_WIDTHS = 0.3, 0.2, 0.1  # of the priors on a curve's gain, its slope and its bend


@dataclass(frozen=True)
class JointFit:
    parts: list[tuple[np.ndarray, ModelFit]]  # the rows of each
    between: Between | None
    subtracted: np.ndarray  # the model of LC's c B
    matrix: np.ndarray
    cross_correlation: float  # the largest of any mode, between two statistics

    @classmethod
    def of(
        cls, estimate: xr.Dataset, xi: xr.Dataset, noise: WishartSum, prior: np.ndarray | None
    ) -> JointFit:
        removed = noise.removed
        empirical, subtracted, parts = matrix(estimate), np.zeros_like(removed), []
        cells = xi.drop_dims(["mock", "cut_mock"], errors="ignore")
        cells = cells.assign(mean=estimate["mean"].variable)
        models: list[tuple[np.ndarray, Model]]
        if prior is None:
            models = [(rows, _gaussian(part)) for _, rows, part in statistics_of(cells)]
        else:
            models = [(np.arange(len(prior)), Scaled(prior, estimate))]
        for rows, model in models:
            block, guess = np.ix_(rows, rows), None
            # A statistic with an analytic RR has subsets that differ by rounding alone.
            if (removed.diagonal() > 1e-12 * abs(empirical.diagonal()))[rows].all():
                design = Design.of(estimate)
                randoms = fit_model(model, removed[block], noise.dofs[-1])
                subtracted[block] = randoms.matrix
                share = (1 / shot_noise_ratio(design.m_a) + 1 / design.m) / design.c
                guess = randoms.parameters[0] + np.log(share)
            fit = fit_model(
                model,
                empirical[block],
                noise.dof,
                subtracted=subtracted[block],
                log_amplitude=guess,
            )
            parts.append((rows, fit))
        between = Between(parts, noise) if len(parts) > 1 else None
        blocks = [fit.matrix for _, fit in parts]
        whole, largest = between.joined(blocks, empirical) if between else (blocks[0], 0.0)
        return cls(parts, between, subtracted, whole, largest)

    @property
    def freedom(self) -> float:
        pairs = len(self.parts) * (len(self.parts) - 1) / 2
        return sum(fit.freedom for _, fit in self.parts) + pairs * len(_BANDS)

    def refitted(self, empirical: np.ndarray) -> np.ndarray:
        """For an estimate from most of the same mocks."""
        blocks = [fit.refitted(empirical[np.ix_(rows, rows)]) for rows, fit in self.parts]
        return self.between.joined(blocks, empirical)[0] if self.between else blocks[0]


def _gaussian(part: xr.Dataset) -> GaussianModel:
    grid = CellGrid.of(part)
    if not is_definite(grid.covariance(1 / grid.volumes)):
        raise InputError(
            "There is no fitted covariance: by their labels, some bins are combinations of others. "
            "Leave out repeated bins, and take no more multipoles than there are mu bins."
        )
    return GaussianModel(grid, part["mean"].values)


class Between:
    """The blocks between statistics, which see the same modes with a correlation ρ(k).

    Once its own model has whitened it, statistic a is G_a times unit modes, where G_a has
    orthonormal rows. The block G_a ρ_ab(k) G_bᵀ keeps the whole positive definite if ρ(k) is.
    """

    def __init__(self, parts: list[tuple[np.ndarray, ModelFit]], noise: WishartSum) -> None:
        self.rows, self.noise = [rows for rows, _ in parts], noise
        models = [fit.model for _, fit in parts if isinstance(fit.model, GaussianModel)]
        k, dk = wavenumbers(np.concatenate([model.grid.shells for model in models]))
        bands = np.array([np.interp(np.log(k), _BANDS, unit) for unit in np.eye(len(_BANDS))])
        modes = []
        for model, (_, fit) in zip(models, parts, strict=True):
            seen = model.modes(fit.parameters, k, dk).reshape(len(fit.matrix), -1)
            seen *= (np.sqrt(fit.matrix.diagonal()) / np.linalg.norm(seen, axis=1))[:, None]
            left, _, right = np.linalg.svd(whitener(fit.matrix) @ seen, full_matrices=False)
            modes.append(left @ right)
        bands = np.repeat(bands, modes[0].shape[1] // len(k), axis=1)
        self.shapes = {  # (band, bin of a, bin of b)
            (a, b): np.array([modes[a] * band @ modes[b].T for band in bands])
            for a, b in itertools.combinations(range(len(parts)), 2)
        }

    def joined(self, blocks: list[np.ndarray], empirical: np.ndarray) -> tuple[np.ndarray, float]:
        """The whole matrix, with the ρ that fits `empirical`, and the largest correlation."""
        whiteners = [whitener(block) for block in blocks]

        def whitened(values: np.ndarray, a: int, b: int) -> np.ndarray:
            return whiteners[a] @ values[np.ix_(self.rows[a], self.rows[b])] @ whiteners[b].T

        rho = np.tile(np.eye(len(blocks)), (len(_BANDS), 1, 1))
        for (a, b), shapes in self.shapes.items():
            # The noise of an element, were the two independent.
            noise = sum(
                term.weight**2
                * np.prod([whitened(term.scale, i, i).diagonal().mean() for i in (a, b)])
                / dof
                for term, dof in zip(self.noise.terms, self.noise.dofs, strict=True)
            )
            rho[:, a, b] = rho[:, b, a] = _correlations(
                shapes, noise, *(whitened(empirical, *pair) for pair in ((a, b), (a, a), (b, b)))
            )
        values, vectors = np.linalg.eigh(rho)
        rho = vectors * values.clip(min=_LEAST_APART)[:, None] @ vectors.mT
        scale = rho.diagonal(axis1=1, axis2=2) ** -0.5
        rho *= scale[:, :, None] * scale[:, None]
        whole, largest = np.zeros_like(empirical), 0.0
        for rows, block in zip(self.rows, blocks, strict=True):
            whole[np.ix_(rows, rows)] = block
        for (a, b), shapes in self.shapes.items():
            block = np.tensordot(rho[:, a, b], shapes, 1)
            largest = max(largest, float(np.linalg.norm(block, 2)))
            block = np.linalg.solve(whiteners[b], np.linalg.solve(whiteners[a], block).T)
            whole[np.ix_(self.rows[b], self.rows[a])] = block
            whole[np.ix_(self.rows[a], self.rows[b])] = block.T
        return whole, largest


def _correlations(
    shapes: np.ndarray, noise: float, cross: np.ndarray, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """ρ in each band, for whitened blocks of an estimate whose elements have this `noise`."""
    overlap = shapes.sum(axis=0)
    # Over each band's own variances, so that their noise cancels where ρ is near 1.
    weights = np.sum(shapes * overlap, axis=(1, 2)).clip(min=1e-12)
    levels = [np.sum(first @ shapes * overlap, (1, 2)), np.sum(shapes @ second * overlap, (1, 2))]
    mixing = np.tensordot(shapes, shapes, ((1, 2), (1, 2)))
    scale = np.sqrt(np.prod([(level / weights).clip(min=0.25) for level in levels], axis=0))
    found = np.sum(shapes * cross, axis=(1, 2)) / scale
    # Neighbouring bands are alike, as far as the mocks do not show otherwise.
    steps = np.diff(np.eye(len(shapes)), axis=0)
    slack = max(1 - (found.sum() / weights.sum()) ** 2, 0.01)
    prior = noise * slack * (steps.T @ steps / 0.3**2 + 1e-3 * np.eye(len(shapes)))
    rho = np.linalg.solve(mixing + prior, found)
    # Statistics that may well be independent are taken to be.
    chi2 = rho @ mixing @ rho / noise
    return rho.clip(-1, 1) * max(1 - (3 * len(shapes) / max(chi2, 1e-9)) ** 2, 0)


class Scaled:
    """A matrix times g_i g_j, where ln g is quadratic in the logarithm of the separation."""

    def __init__(self, prior: np.ndarray, labels: xr.Dataset) -> None:
        members, shapes = curves(labels), dict[object, np.ndarray]()
        for number, curve in enumerate(members):
            along = log_scale(labels, curve)
            along /= max(along.max(), 1e-9)
            key = number if len(members) <= _MOST_GAINS else curve.statistic
            own = shapes.setdefault(key, np.zeros((3, len(prior))))
            own[:, curve.rows] = np.polynomial.legendre.legvander(along, 2).T
        self._prior, self._shapes = prior, np.concatenate(list(shapes.values()))
        self.centres = np.zeros(1 + len(self._shapes))
        self.widths = np.append(30, np.resize(_GAIN_WIDTHS, len(self._shapes)))
        self.starts = self.centres[None]

    def __call__(self, parameters: np.ndarray) -> np.ndarray:
        gain = np.exp(parameters[0] / 2 + parameters[1:] @ self._shapes)
        return self._prior * np.outer(gain, gain)


def matrix_on(labels: xr.Dataset, given: Prior, subject: str) -> np.ndarray:
    """A covariance from elsewhere, as a symmetric matrix on the bins of `labels`."""
    size = labels.sizes["bin"]
    if isinstance(given, xr.Dataset):
        require_same_bins(labels, given, subject)
        given = matrix(given)
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{subject} must be a covariance Dataset or a matrix.") from None
    if values.shape != (size, size):
        raise InputError(
            f"{subject} has the shape {values.shape}, and there are {size} bins. Give it on the "
            "same bins, in the order of xi.txt."
        )
    norm = np.sqrt(np.abs(np.outer(values.diagonal(), values.diagonal())))
    if not np.isfinite(values).all() or (np.abs(values - values.T) > 1e-4 * norm).any():
        raise InputError(f"{subject} is no covariance: it must be finite and symmetric.")
    return (values + values.T) / 2


def prior_matrix(prior: Prior, labels: xr.Dataset) -> np.ndarray:
    if (size := labels.sizes["bin"]) > MOST_FITTED_BINS:
        raise InputError(f"A prior serves up to {MOST_FITTED_BINS:,} bins, not {size:,}.")
    if not is_definite(values := matrix_on(labels, prior, "The prior")):
        raise InputError(
            "The prior is not positive definite. Make it from more mocks, or from their patches."
        )
    return values
