"""A sample or LC estimate as a mean over mocks, from which mocks can be left out cheaply.

Each of the N mocks contributes Q = Zᵀ S Z, itself an unbiased estimate of the covariance. The rows
of Z are the mock's departure from the mean and, for LC, the differences between its subsets; S is
+1 for the first and −1 for the others. Without one mock the estimate is

    [ (N − 1) Ĉ − Q ] / (N − 2)

which is independent of that Q for Gaussian ξ. Q has a low rank, so Woodbury's identity gives all N
inverses for the price of one.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy
import xarray as xr

from covflow.reduce.covariance.wishart import Design, matrix, whitener
from covflow.reduce.data_vector import Parents
from covflow.reduce.labels import is_lc

_FOLDS, _FOLDS_OF_MANY, _MANY_MOCKS = 10, 4, 1000


@dataclass(frozen=True)
class Contributions:
    rows: np.ndarray  # Z (mock, row, bin)
    signs: np.ndarray  # S (row)
    centred: np.ndarray  # (row): whether it is a departure from the mean of the mocks
    # What no single mock shows: the noise of a shared random file, and the little by which the
    # mean of the subsets differs from their pooled ξ.
    common: np.ndarray
    owners: np.ndarray  # the mock of each; with patches, a mock contributes many times

    @classmethod
    def of(cls, estimate: xr.Dataset, xi: xr.Dataset) -> "Contributions":
        values = np.asarray(xi["xi"].transpose("mock", "bin"), dtype=float)[:, None]
        signs = np.ones(1)
        if is_lc(estimate) and (design := Design.of(estimate)).c:
            subsets = np.asarray(xi["xi_subset"].transpose("mock", "subset", "bin"), dtype=float)
            weight = np.sqrt(abs(design.c) * design.m_a / (design.n_subsets - 1))
            differences = weight * scipy.linalg.helmert(design.n_subsets) @ subsets
            values = np.concatenate([values, differences], axis=1)
            signs = np.append(signs, np.full(design.n_subsets - 1, -np.sign(design.c)))
        rows = rows_of_mocks(values, Parents.of(xi))
        centred = np.arange(rows.shape[1]) < len(signs)
        found = cls(
            rows, np.resize(signs, len(centred)), centred, np.zeros(()), np.arange(len(rows))
        )
        return replace(found, common=matrix(estimate) - found.estimate())

    def __len__(self) -> int:
        return len(self.rows)

    def estimate(self) -> np.ndarray:
        return self._scatter(self.signs > 0) - self.subtracted() + self.common

    def subtracted(self) -> np.ndarray:
        """c B."""
        return self._scatter(self.signs < 0)

    def _scatter(self, chosen: np.ndarray) -> np.ndarray:
        flat = self.rows[:, chosen].reshape(-1, self.rows.shape[-1])
        return flat.T @ flat / len(self)

    def without(self, held: np.ndarray) -> "Contributions":
        """Those of an estimate from the mocks outside a mask."""
        rest = self.only(~held)
        centred = _centred(rest.rows[:, self.centred])
        rest.rows[:, self.centred] = centred * np.sqrt(1 - 1 / len(self))
        return rest

    def only(self, chosen: np.ndarray) -> "Contributions":
        return replace(self, rows=self.rows[chosen], owners=self.owners[chosen])

    def by_mock(self, held: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For each mock in a mask over all, its estimate of the covariance of weightsᵀ ξ."""
        fits = self.only(held[self.owners]).in_basis(weights)
        rows = fits.rows.reshape(len(np.unique(fits.owners)), -1, *fits.rows.shape[1:])
        signed = (rows * self.signs[:, None]).reshape(len(rows), -1, len(weights.T))
        return signed.mT @ rows.reshape(signed.shape) / rows.shape[1] + fits.common

    def in_basis(self, basis: np.ndarray) -> "Contributions":
        """For basisᵀ ξ."""
        rows = (self.rows.reshape(-1, len(basis)) @ basis).reshape(
            *self.rows.shape[:2], len(basis.T)
        )
        return replace(self, rows=rows, common=basis.T @ self.common @ basis)


@dataclass(frozen=True)
class LeftOut:
    """The inverses P = (M − removed × Q)⁻¹, one for each mock's Q, from Z M⁻¹ Zᵀ."""

    gram: np.ndarray  # (mock, row, row)
    update: np.ndarray  # P = M⁻¹ + M⁻¹ Zᵀ update Z M⁻¹
    is_definite: np.ndarray  # (mock)
    log_determinant: np.ndarray  # (mock), less that of M

    @classmethod
    def of(cls, gram: np.ndarray, signs: np.ndarray, removed: float) -> "LeftOut":
        values, vectors = np.linalg.eigh(np.diag(signs) - removed * gram)
        # By Haynsworth's theorem P is positive definite just if this has the signs of S.
        is_definite = (values * np.sort(signs) > 1e-9).all(axis=1)
        values[~is_definite] = 1
        update = removed * (vectors / values[:, None]) @ vectors.mT
        return cls(gram, update, is_definite, np.log(np.abs(values)).sum(axis=1))

    def squares(self) -> np.ndarray:
        """The diagonal of Z P Zᵀ (mock, row)."""
        return (self.gram + self.gram @ self.update @ self.gram).diagonal(axis1=1, axis2=2)


def folds(mocks: int) -> Iterator[np.ndarray]:
    """Masks that hold out each mock once."""
    count = _FOLDS_OF_MANY if mocks >= _MANY_MOCKS else min(_FOLDS, mocks)
    return (np.arange(mocks) % count == fold for fold in range(count))


def rows_of_mocks(values: np.ndarray, parents: Parents) -> np.ndarray:
    """For `values` (observation, row, bin), each mock's departures from the mean, and then those of
    its observations from its own. Their squares add up to the variance of one observation."""
    means = parents.means(values.reshape(len(values), -1)).reshape(len(parents), *values.shape[1:])
    if not parents.are_repeated:
        return _centred(means)
    within = _within(parents, values - means[parents.of_row])
    return np.concatenate([_centred(means), within], axis=1)


def _centred(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(axis=0)) / np.sqrt(1 - 1 / len(values))


def _within(parents: Parents, departures: np.ndarray) -> np.ndarray:
    """The rows of the observations of each mock, padded with zeros to the most that any has."""
    order = np.argsort(parents.of_row, kind="stable")
    places = np.arange(len(order)) - np.repeat(
        parents.sizes.cumsum() - parents.sizes, parents.sizes
    )
    rows = np.zeros((len(parents), parents.sizes.max(), *departures.shape[1:]))
    rows[parents.of_row[order], places] = departures[order]
    weight = parents.within_weight * len(parents) / (len(order) - len(parents))
    return np.sqrt(weight) * np.concatenate(rows.swapaxes(0, 1), axis=1)


_LEAST, _MOST = 1e-4, 0.999
_FLOOR = 0.5  # no mode keeps less than this of the variance that the model contributes to it
_NOT_DEFINITE = 1e30


def choose_shrinkage(model: np.ndarray, estimate: np.ndarray, mocks: Contributions) -> float:
    """The λ that gives C = λ model + (1 − λ) estimate the least held-out tr(C⁻¹ Q) + ln det C.

    The slope of that loss at λ = 1 is noisy. It is raised by its standard error, so that the model
    gives way only to what the mocks do show.
    """
    whiten = whitener(model)
    values, vectors = np.linalg.eigh(whiten @ estimate @ whiten.T)
    mocks, count = mocks.in_basis(whiten.T @ vectors), len(mocks)
    values *= (count - 1) / (count - 2)
    squares = mocks.signs @ (mocks.rows @ mocks.rows.mT) ** 2 @ mocks.signs
    slope_error = 2 * squares.mean() / (count * len(values))

    def loss(odds: float) -> float:
        weight = scipy.special.expit(odds)
        variances = weight + (1 - weight) * values
        gram = mocks.rows / variances @ mocks.rows.mT
        left_out = LeftOut.of(gram, mocks.signs, (1 - weight) / (count - 2))
        if not left_out.is_definite.all():
            return _NOT_DEFINITE * (2 - weight)
        own = left_out.squares() @ mocks.signs + left_out.log_determinant
        shared = np.sum(mocks.common.diagonal() / variances + np.log(variances))
        return own.mean() + shared + (1 - weight) * slope_error

    deficit = max(-values[0], 0)
    least = max(deficit / (1 - _FLOOR + deficit), _LEAST)
    if least >= _MOST:
        return 1.0
    bounds = scipy.special.logit([least, _MOST])
    best = scipy.optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 0.05})
    return float(scipy.special.expit(best.x)) if best.fun < loss(np.inf) else 1.0
