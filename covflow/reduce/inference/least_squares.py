"""Fitting one model to many data vectors at once, by the method of Levenberg and Marquardt."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import xarray as xr

from covflow.errors import InputError, Note
from covflow.reduce.labels import name_mocks

CONVERGED = "converged"
AT_BOUND = "at a bound"
UNSETTLED = "out of iterations"
DEGENERATE = "no single minimum"
UNDEFINED = "too few pairs"

_ITERATIONS = 200
_ELEMENTS = 50_000  # of (fit, parameter, bin) at once, which stay in the cache
_FLAT = 1e-12  # the least curvature that counts, where that along each parameter is 1


class Parameter(NamedTuple):
    start: float
    lower: float = -math.inf
    upper: float = math.inf
    width: float = math.inf  # of a Gaussian prior about `start`


@dataclass(frozen=True)
class Model:
    parameters: Mapping[str, Parameter]
    # From values (fit, parameter), the prediction and then its derivatives: (fit, 1 + those, bin).
    evaluate: Callable[[np.ndarray], np.ndarray]
    linear: Mapping[str, np.ndarray] = field(default_factory=dict)  # terms with a free amplitude
    # Where χ² may have several minima, a fit starts from the best point of each of these grids.
    grids: Sequence[Mapping[str, np.ndarray]] = ()
    uncounted: Sequence[str] = ()  # so held by their priors that they take no degree of freedom
    amplitude: str | None = None  # a parameter that the prediction is proportional to
    tolerance: float = 1e-10  # the χ² that may be left to gain


class LeastSquares:
    """χ² = |whiten (data − model)|² and the priors, with the linear terms projected out."""

    def __init__(self, model: Model, whiten: np.ndarray) -> None:
        self.model, self.whiten, self.names = model, whiten, list(model.parameters)
        self.start, self.lower, self.upper, self.widths = np.array([*model.parameters.values()]).T
        self.terms = np.reshape([*model.linear.values()], (-1, whiten.shape[1]))
        q, r = np.linalg.qr(whiten @ self.terms.T)
        self.to_linear = np.linalg.solve(r, q.T)
        self.project = (whiten - q @ (q.T @ whiten)).T

    def fit(self, data: np.ndarray) -> xr.Dataset:
        """Of each row: best, error, chi2 (which leaves out the priors), status and prediction."""
        defined = np.isfinite(data).all(axis=1)
        data = np.where(defined[:, None], data, 0)
        target = data @ self.project
        values, is_settled = self._descend(self._starts(target), target)
        *numbers, is_flat = self._in_batches(self._summarise, values, data)
        at_bound = ((values <= self.lower) | (values >= self.upper)).any(axis=1)
        faults = {UNDEFINED: ~defined, AT_BOUND: at_bound, DEGENERATE: is_flat}
        status = np.select([*faults.values(), ~is_settled], [*faults, UNSETTLED], CONVERGED)
        dims = {"best": ["parameter"], "error": ["parameter"], "chi2": [], "prediction": ["bin"]}
        found = xr.Dataset(coords={"parameter": [*self.names, *self.model.linear]})
        for name, each in zip(dims, numbers, strict=True):
            each[~defined] = np.nan
            found[name] = ["mock", *dims[name]], each
        return found.assign(status=("mock", status.astype(object)))

    def _in_batches(self, work: Callable, *rows: np.ndarray) -> list[np.ndarray]:
        size = 1 + _ELEMENTS // (len(self.project) * (1 + len(self.names)))
        parts = [work(*(r[i : i + size] for r in rows)) for i in range(0, len(rows[0]), size)]
        return [np.concatenate(each) for each in zip(*parts, strict=True)]

    def _starts(self, target: np.ndarray) -> np.ndarray:
        starts = np.tile(self.start, (len(target), 1))
        for grid in self.model.grids:
            columns = [self.names.index(name) for name in grid]
            points = np.stack(np.meshgrid(*grid.values()), axis=-1).reshape(-1, len(grid))
            trials = np.tile(self.start, (len(points), 1))
            trials[:, columns] = points
            (whole,) = self._in_batches(lambda each: [self.model.evaluate(each)[:, 0]], trials)
            lengths = np.linalg.norm(shapes := whole @ self.project, axis=1)
            if (lengths <= 1e-8 * np.linalg.norm(whole @ self.whiten.T, axis=1)).any():
                raise InputError("the model is degenerate with the broadband terms in these bins.")
            # At the best amplitude, χ² falls by the square of this.
            overlap = target @ shapes.T / lengths
            best = overlap.argmax(axis=1)
            starts[:, columns] = points[best]
            if self.model.amplitude:
                scale = overlap.max(axis=1) / lengths[best]
                starts[:, self.names.index(self.model.amplitude)] *= scale
        return starts.clip(self.lower, self.upper)

    def _expand(self, values: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, ...]:
        """χ², half its downward slope, and half its curvature in the form of Gauss and Newton."""
        model = self.model.evaluate(values)
        model = (model.reshape(-1, model.shape[-1]) @ self.project).reshape(*model.shape[:2], -1)
        residual, slopes = target - model[:, 0], model[:, 1:]
        departure = (self.start - values) / self.widths
        return (
            np.sum(residual**2, axis=1) + np.sum(departure**2, axis=1),
            (slopes @ residual[..., None])[..., 0] + departure / self.widths,
            slopes @ slopes.mT + np.diag(self.widths**-2),
        )

    def _descend(self, values: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chi2, slope, curvature = self._in_batches(self._expand, values, target)
        damping, left = np.full(len(values), 1e-6), np.full(len(values), np.inf)
        rows = np.arange(len(values))
        for _ in range(_ITERATIONS):
            free = values[rows] != np.where(slope[rows] < 0, self.lower, self.upper)
            down, bent = slope[rows] * free, curvature[rows] * free[:, None] * free[..., None]
            left[rows] = np.sum(down * _step(bent, down, _FLAT), axis=1)
            going = (left[rows] > self.model.tolerance) & (damping[rows] < 1e8)
            if not len(rows := rows[going]):
                break
            step = _step(bent[going], down[going], damping[rows, None, None])
            trial = (values[rows] + step).clip(self.lower, self.upper)
            with np.errstate(all="ignore"):  # a step to where the model is not finite is not taken
                found = self._in_batches(self._expand, trial, target[rows])
                gain = (chi2[rows] - found[0]) / np.sum(step * down[going], axis=1)
            better = (gain > 0) & np.isfinite(found[2]).all(axis=(1, 2))
            is_good = better & (gain > 0.5)
            damping[rows] = np.where(is_good, damping[rows] / 3, (4 * damping[rows]).clip(min=0.01))
            for old, new in zip((values, chi2, slope, curvature), (trial, *found), strict=True):
                old[rows[better]] = new[better]
        # Rounding in the model may stop a fit a hundredth of an error bar short.
        return values, left < 1e-4

    def _summarise(self, values: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, ...]:
        model = self.model.evaluate(values)
        curvature = self._expand(values, data @ self.project)[2]
        unit, scale = _scaled(np.nan_to_num(curvature, posinf=0, neginf=0))
        is_flat = np.linalg.eigvalsh(unit)[:, 0] < _FLAT
        unit[is_flat] = np.eye(len(self.names))
        cov = np.linalg.inv(unit) / (scale[:, None] * scale[..., None])
        solve = (self.to_linear @ self.whiten).T
        linear, moved = (data - model[:, 0]) @ solve, model[:, 1:] @ solve
        of_linear = np.sum(self.to_linear**2, axis=1) + np.sum(moved * (cov @ moved), axis=1)
        errors = np.sqrt(np.hstack([cov.diagonal(axis1=1, axis2=2), of_linear]))
        errors[is_flat] = np.nan
        prediction = model[:, 0] + linear @ self.terms
        chi2 = np.sum(((data - prediction) @ self.whiten.T) ** 2, axis=1)
        return np.hstack([values, linear]), errors, chi2, prediction, is_flat


def failed_mocks(fits: xr.Dataset) -> list[Note]:
    status = fits["status"].values
    causes = [
        f"{why}, {name_mocks(fits, status == why)}" for why in sorted({*status} - {CONVERGED})
    ]
    text = f"Some fits of the mocks failed: {'; '.join(causes)}."
    remedy = "The scatter of the others understates the error."
    return [Note("failed-fits", text, remedy)] if causes else []


def _scaled(curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With ones on the diagonal, so that the units of the parameters do not matter."""
    diagonal = curvature.diagonal(axis1=1, axis2=2)
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    return curvature / (scale[:, None] * scale[..., None]), scale


def _step(curvature: np.ndarray, slope: np.ndarray, damping: float | np.ndarray) -> np.ndarray:
    unit, scale = _scaled(curvature)
    unit += (damping + _FLAT) * np.eye(slope.shape[1])
    return np.linalg.solve(unit, (slope / scale)[..., None])[..., 0] / scale
