"""The directions in which fits move ξ, known without a model: amplitudes and a dilation.

χ² averages over all modes, and a real parameter uses a few of them. A covariance is tested in
those few, and is moved toward the mocks' own scatter there.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from covflow.reduce.covariance.contributions import folds
from covflow.reduce.covariance.wishart import WishartSum, is_definite, whitener
from covflow.reduce.labels import Curve, curves

_MOST_CURVES = 5  # of a statistic, with an amplitude each; more are a grid, and share one
_LEAST_NEW = 0.05  # of a shape's length, that those before it cannot make
_DOF_PER_SHAPE, _MOST_SHAPES = 20, 24
_LEAST_VARIANCE = 0.5  # that a calibration may leave of any mode

Shapes = dict[str, np.ndarray]


@dataclass(frozen=True)
class Probes:
    """Fits of a few shapes of the mean ξ. The shapes of one fit are free together."""

    fits: list[Shapes]
    others: Shapes  # which fits with more parameters use as well

    @classmethod
    def of(cls, cov: xr.Dataset, errors: np.ndarray) -> "Probes":
        """For the bins and `mean` of a covariance, whose `errors` say which shapes are distinct."""
        mean, members = cov["mean"].values, curves(cov)
        own: Shapes = {}
        shared: Shapes = {}
        others: Shapes = {}
        for name in dict.fromkeys(curve.statistic for curve in members):
            part = [curve for curve in members if curve.statistic == name]
            for label, shape in _usual_shapes(cov, part, mean):
                own[label + f" of {name}" * bool(name)] = shape
                shared[f"{label}, shared"] = shared.get(f"{label}, shared", 0) + shape
            for number, shape in enumerate(_further_shapes(cov, part, mean, errors)):
                others[f"{number:03} {name}"] = shape
        fits = [own, shared] if len(shared) < len(own) else [own]
        fits += [{"the amplitude of all": mean}] * (len(own) > 1)
        return cls([found for fit in fits if (found := distinct(fit, errors))], others)

    def span(self, errors: np.ndarray, most: int) -> np.ndarray:
        """(bin, shape): all of the first fit, and of the others as many as make `most` in all."""
        first = self.fits[0] if self.fits else {}
        shapes = distinct(first | dict(sorted(self.others.items())), errors)
        columns = np.column_stack(list(shapes.values()))[:, : max(most, len(first), 1)]
        return columns / np.linalg.norm(columns / errors[:, None], axis=0)


class Trust(NamedTuple):
    """In a matrix, against a scatter that has not shown it to be wrong."""

    even_at: float  # the degrees of freedom with which the scatter has half of the weight
    most_noise: float  # that the scatter may add to the variance of a fit


@dataclass(frozen=True)
class Calibration:
    """Moves the errors that a matrix quotes for the probes toward the scatter of their fits.

    Adding β Δ βᵀ for the shapes β leaves the weights of their fit as they are, and adds Δ to its
    covariance. Each mock is fitted with a matrix that was made without it.
    """

    shapes: np.ndarray  # β (bin, shape)
    scatters: np.ndarray  # (mock, shape, shape): each an estimate of the covariance of the fit
    owners: np.ndarray  # the number of each of those mocks
    noise: WishartSum  # of their mean
    trust: Trust

    @classmethod
    def of(
        cls,
        cov: xr.Dataset,
        without: Callable[[np.ndarray], np.ndarray],
        scatter_of: Callable[[np.ndarray, np.ndarray], np.ndarray],
        owners: np.ndarray,
        noise: WishartSum,
        trust: Trust,
    ) -> "Calibration | None":
        """For a mask over all the mocks, `without` gives the matrix from the others, and
        `scatter_of` the covariances of a fit with some weights in those among the `owners`.
        None if a matrix has no inverse."""
        mocks = np.arange(cov.attrs["n_mocks"])
        if not is_definite(whole := without(mocks < 0)):
            return None
        errors, most = np.sqrt(whole.diagonal()), int(noise.dof / _DOF_PER_SHAPE)
        shapes = Probes.of(cov, errors).span(errors, min(most, _MOST_SHAPES))
        scatters = np.empty((len(owners), shapes.shape[1], shapes.shape[1]))
        for fold in folds(len(owners)):
            if not is_definite(rest := without(held := np.isin(mocks, owners[fold]))):
                return None
            scatters[fold] = scatter_of(held, _fit_weights(rest, shapes)[0])
        noise = noise.in_basis(_fit_weights(whole, shapes)[0])
        return cls(shapes, scatters, owners, noise, trust)

    def shift(self, matrix: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, float]:
        """What to add to `matrix`, and the weight of the scatter, without the mocks in a mask."""
        scatters = self.scatters[~held[self.owners]]
        whiten = whitener(_fit_weights(matrix, self.shapes)[1])
        scatter, size = whiten @ scatters.mean(axis=0) @ whiten.T, len(whiten)
        noise = self.noise.in_basis(whiten.T).element_variance().sum()
        noise *= len(self.scatters) / len(scatters)
        level, unit = scatter.trace() / size, np.eye(size)
        dof = size * (size + 1) * max(level, 0.1) ** 2 / noise
        # The scatter gains weight as it gets less noisy, or where it shows a fault beyond doubt.
        doubt = noise * (1 + 6 / np.sqrt(size * (size + 1)))
        evident = 1 - doubt / max(np.sum((scatter - unit) ** 2), doubt)
        weight = max(dof**2 / (dof**2 + self.trust.even_at**2), evident)
        in_detail = min(weight, max(np.sqrt(self.trust.most_noise * dof / size), evident))
        moved = unit + weight * (level - 1) * unit + in_detail * (scatter - level * unit)
        # A fit of a few of the shapes finds the noise of the others, as with any estimate.
        moved *= 1 + 2 * in_detail**2 * max(size - 3, 0) / max(dof, 2 * size)
        values, vectors = np.linalg.eigh(moved)
        modes = self.shapes @ np.linalg.solve(whiten, vectors)
        return modes * (values.clip(min=_LEAST_VARIANCE) - 1) @ modes.T, float(weight)


def _fit_weights(matrix: np.ndarray, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights (bin, shape) of a linear fit, and the covariance that it quotes."""
    whiten = whitener(matrix)
    axes, mixing = np.linalg.qr(whiten @ shapes)
    unmixing = np.linalg.inv(mixing)
    return whiten.T @ axes @ unmixing.T, unmixing @ unmixing.T


def as_table(shapes: Shapes) -> xr.DataArray:
    values = np.column_stack(list(shapes.values()))
    return xr.DataArray(values, {"parameter": list(shapes)}, ("bin", "parameter"))


def distinct(shapes: Shapes, errors: np.ndarray) -> Shapes:
    """Without those that are nearly mixtures of the ones before."""
    kept, axes = {}, np.empty((len(errors), 0))
    for name, shape in shapes.items():
        scaled = shape / errors
        new = scaled - axes @ (scaled @ axes)
        if (length := np.linalg.norm(new)) > _LEAST_NEW * np.linalg.norm(scaled):
            kept[name], axes = shape, np.column_stack([axes, new / length])
    return kept


def _usual_shapes(
    cov: xr.Dataset, part: list[Curve], mean: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    amplitudes = [_on(curve, mean, mean[curve.rows]) for curve in part]
    if 1 < len(part) <= _MOST_CURVES:
        labels = [f"the amplitude of {curve.label}" for curve in part]
        yield from zip(labels, amplitudes, strict=True)
    else:
        yield "the amplitude", np.sum(amplitudes, axis=0)
    if len(part) > _MOST_CURVES:
        yield "the anisotropy", np.linspace(-1, 1, len(part)) ** 2 @ np.array(amplitudes)
    yield "a dilation", np.sum([_dilation(cov, curve, mean) for curve in part], axis=0)
    tilts = [_on(curve, mean, mean[curve.rows] * log_scale(cov, curve)) for curve in part]
    yield "small against large scales", np.sum(tilts, axis=0)


def _further_shapes(
    cov: xr.Dataset, part: list[Curve], mean: np.ndarray, errors: np.ndarray
) -> Iterator[np.ndarray]:
    """Those of each curve alone, from the smoothest up."""
    few = part[:_MOST_CURVES]
    yield from (_on(curve, mean, mean[curve.rows] * log_scale(cov, curve)) for curve in few)
    yield from (_dilation(cov, curve, mean) for curve in few)
    for order in range(max(len(curve.rows) for curve in few)):
        for curve in few:
            wave = np.cos(order * np.pi * (np.arange(len(curve.rows)) + 0.5) / len(curve.rows))
            yield _on(curve, mean, errors[curve.rows] * wave)


def _on(curve: Curve, like: np.ndarray, values: np.ndarray) -> np.ndarray:
    shape = np.zeros(len(like))
    shape[curve.rows] = values
    return shape


def log_scale(labels: xr.Dataset, curve: Curve) -> np.ndarray:
    """The logarithm of the separations of a curve, about its middle."""
    along = np.arange(1.0, len(curve.rows) + 1)
    if curve.axis in labels.coords and (labels[curve.axis].values[curve.rows] > 0).all():
        along = labels[curve.axis].values[curve.rows].astype(float)
    return np.log(along) - np.log(along.min() * along.max()) / 2


def _dilation(cov: xr.Dataset, curve: Curve, mean: np.ndarray) -> np.ndarray:
    along = log_scale(cov, curve)
    if len(along) < 2 or len(np.unique(along)) < len(along):
        return np.zeros(len(mean))
    order, slope = np.argsort(along), np.empty(len(along))
    slope[order] = np.gradient(mean[curve.rows][order], along[order])
    return _on(curve, mean, slope)
