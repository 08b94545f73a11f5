"""ξ of the mocks and what goes with it, filled in as their counts go by."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from covflow.errors import InputError, Note, warn
from covflow.pairs.bins import TIED_SIGHTS
from covflow.reduce.labels import mock_names
from covflow.reduce.xi.cells import cells_in_mu
from covflow.reduce.xi.count_noise import (
    SQUARED,
    CountNoise,
    effective_pairs,
    is_symmetric,
    points_behind,
    weighted_without_squares,
)
from covflow.reduce.xi.diagnostics import RandomsTally
from covflow.reduce.xi.estimators import Estimator
from covflow.reduce.xi.projections import Layout
from covflow.reduce.xi.randoms import RandomsNoise, predicted_b
from covflow.reduce.xi.regions import POOLED
from covflow.reduce.xi.shared_file import SHARED_PAIRS, noise_in_bins, unknown_noise

Arrays = dict[str, np.ndarray]
_MIRRORED = {"dr", "ds", "dr" + POOLED, "ds" + POOLED}


@dataclass(frozen=True)
class Recipe:
    """What is to be measured, checked against the counts."""

    estimator: Estimator
    layout: Layout
    stored: dict[str, np.ndarray]
    terms: tuple[str, ...]  # those that are read
    subsets: int
    is_cross: bool
    has_exact_rr: bool
    dilution: float
    g: np.ndarray | None  # the triplet term (separation, cell, cell)
    poisson_errors: bool
    remove_bias: bool
    predict_b: bool


class Measurement:
    def __init__(self, recipe: Recipe, counts: xr.Dataset) -> None:
        self.recipe, self.layout, self.counts = recipe, recipe.layout, counts
        self.names = mock_names(counts)
        shape = len(self.names), recipe.layout.size
        self.complete = np.zeros(len(self.names), dtype=bool)
        self.by_mock = {"xi": np.empty(shape), "no_pairs": np.empty(shape, dtype=bool)}
        if recipe.subsets:
            self.by_mock["xi_subset"] = np.empty((shape[0], recipe.subsets, shape[1]))
        if recipe.poisson_errors:
            self.by_mock["poisson_error"] = np.empty(shape)
        self.tally = RandomsTally(recipe.layout)
        self.sums: dict[str, np.ndarray] = {}
        self.totals: dict[str, np.ndarray] = {}  # over the mocks, of the normalised terms
        self.can_predict_b = recipe.predict_b

        across = list(recipe.stored.values())[-1]
        self.is_signed, self.is_symmetric = across[0] < 0, is_symmetric(across)
        # RD of one tracer is DR with the sign of μ or π reversed, and taking 2 DR would leave
        # noise in the odd multipoles. That is not so for a line of sight tied to one point.
        is_tied = counts.attrs.get("los") in TIED_SIGHTS
        has_rd = "rd" in counts or "sd" in counts
        self.mirrors = self.is_symmetric and not has_rd and not is_tied

    def add(self, first: int, block: Arrays) -> None:
        # Infinities and NaN are dealt with here and in `undefined_bins`, by name.
        with np.errstate(invalid="ignore"):
            for term in _MIRRORED & block.keys() if self.mirrors else ():
                block = {**block, term: (block[term] + block[term][..., ::-1]) / 2}
            cells = {term: self.layout.cells(block[term]) for term in self.recipe.terms}
            complete = np.ones(len(block["dd"]), dtype=bool)
            for values in (*cells.values(), *(block[f"{term}_norm"] for term in cells)):
                complete &= np.isfinite(values).reshape(len(values), -1).all(axis=1)
            if not complete.all():
                cells = {term: values[complete] for term, values in cells.items()}
                block = {name: values[complete] for name, values in block.items()}
            if complete.any():
                self._estimate(first + np.flatnonzero(complete), cells, block)

    def _estimate(self, rows: np.ndarray, cells: Arrays, block: Arrays) -> None:
        recipe, project = self.recipe, self.layout.project
        each, pooled, norms = {}, {}, {}
        for term in cells:
            norm = block[f"{term}_norm"].astype(np.float64)
            zero = (norm == 0).any(axis=1) | (norm.sum(axis=1) == 0)
            if zero.any():
                raise InputError(
                    f"{term}_norm is 0 for mock {self.names[rows[zero][0]]}, so its xi is not "
                    "defined. Check its weights, or leave it out."
                )
            norm = norm.reshape(norm.shape + (1,) * len(recipe.stored))
            norms[term] = norm.sum(axis=1)
            each[term] = cells[term] / norm
            summed = (
                self.layout.cells(block[term + POOLED]) if term + POOLED in block else cells[term]
            )
            pooled[term] = summed.sum(axis=1) / norms[term]
            self.totals[term] = self.totals.get(term, 0) + pooled[term].sum(axis=0)
        if SHARED_PAIRS in self.counts.attrs:
            stored = (block["rr"].sum(axis=1).T / block["rr_norm"].sum(axis=1)).T
            self.totals["stored"] = self.totals.get("stored", 0) + stored.sum(axis=0)
        xi = recipe.estimator.formula(pooled)
        self.complete[rows] = True
        if recipe.subsets:
            xi_subset = recipe.estimator.formula(each)
            if recipe.remove_bias:
                xi, xi_subset = self._unbiased(xi, xi_subset, cells["rr"], block)
            self.by_mock["xi_subset"][rows] = project(xi_subset)
            if "rr" in cells:
                self.tally.add(cells["rr"], each["rr"], xi)
        self.by_mock["xi"][rows] = project(xi)
        self.by_mock["no_pairs"][rows] = project(np.abs(cells["dd"][:, 0]), power=0) == 0
        if recipe.poisson_errors:
            self.by_mock["poisson_error"][rows] = self._poisson_error(pooled, norms, block)
        if self.can_predict_b:
            self.can_predict_b = _has_squares(block, "dd") and _has_squares(block, "rr")
        if self.can_predict_b:
            squares = {term + SQUARED: _squares(block, term, "predict_b") for term in ("dd", "rr")}
            for name, values in (block | squares).items():
                self.sums[name] = self.sums.get(name, 0) + values.mean(axis=1).sum(axis=0)

    def _noise(self, term: str, squares: np.ndarray, purpose: str) -> CountNoise:
        recipe = self.recipe
        if term[0] != term[1]:
            halved = self.mirrors
        elif recipe.is_cross:
            halved = term == "rr" and bool(self.counts.attrs.get("shared_randoms"))
        else:
            # Without randoms only the symmetry of DD tells one tracer from two.
            halved = bool(recipe.subsets) or np.allclose(squares, squares[..., ::-1], atol=0)
        if halved and self.is_signed and not self.is_symmetric:
            raise InputError(f"{purpose} needs signed bins of one tracer to be symmetric about 0.")
        return CountNoise(self.layout, squares, halved and self.is_signed)

    def _poisson_error(self, pooled: Arrays, norms: Arrays, block: Arrays) -> np.ndarray:
        variance = np.zeros((len(block["dd"]), self.layout.size))
        for term in pooled:
            if term != "rr" or not self.recipe.has_exact_rr:
                squares = _squares(block, term, "poisson_errors").sum(axis=1)
                gradient = self.recipe.estimator.gradient(pooled, term) / norms[term]
                variance += self._noise(term, squares, "poisson_errors").of_bins(gradient)
        return np.sqrt(variance)

    def _unbiased(
        self, xi: np.ndarray, xi_subset: np.ndarray, rr: np.ndarray, block: Arrays
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve ξ̂ = ξ + bias(ξ). A mock's own RR stands for G: 1 / (RR + 1) is all but unbiased."""
        recipe, squares = self.recipe, _squares(block, "rr", "remove_bias")
        variance = self._noise("rr", squares, "remove_bias").of_cells()
        pairs = effective_pairs(block["rr"], squares, block["rr_norm"], axes=len(recipe.stored))
        pairs = pairs.reshape(pairs.shape + (1,) * len(recipe.stored))
        g = 1.0 if recipe.g is None else np.einsum("saa->sa", recipe.g).reshape(rr.shape[2:])

        def solve(
            measured: np.ndarray, rr: np.ndarray, variance: np.ndarray, pieces: int
        ) -> np.ndarray:
            mean_pairs = pairs if pieces == 1 else pairs.mean(axis=1, keepdims=True)
            poisson = pieces * mean_pairs * variance / np.where(rr == 0, np.nan, rr) ** 2
            randoms = pieces * points_behind(mean_pairs) / recipe.dilution
            noise = RandomsNoise(g, poisson, np.inf, randoms, pieces, recipe.dilution)
            return (measured - noise.bias(np.zeros(1))) / (1 + noise.gamma_gamma)

        total, total_variance = (each.sum(axis=1, keepdims=True) for each in (rr, variance))
        pooled = solve(xi[:, None], total, total_variance, recipe.subsets)[:, 0]
        return pooled, solve(xi_subset, rr, variance, 1)

    def _of_complete_mocks(self, values: np.ndarray) -> np.ndarray:
        # In place: with many subsets, a copy would double the memory of the whole reduction.
        rows = np.flatnonzero(self.complete)
        for new, old in enumerate(rows):
            if new != old:
                values[new] = values[old]
        return values[: len(rows)]

    def dataset(self) -> xr.Dataset:
        recipe, counts = self.recipe, self.counts
        dims = {2: ("mock", "bin"), 3: ("mock", "subset", "bin")}
        xi = xr.Dataset(
            {
                name: (dims[values.ndim], self._of_complete_mocks(values))
                for name, values in self.by_mock.items()
            },
            {name: ("bin", values) for name, values in self.layout.coordinates.items()},
            {"estimator": recipe.estimator.name + ", bias removed" * recipe.remove_bias},
        )
        xi.coords["mock"] = counts["mock"].values[self.complete]
        if "parent" in counts.coords:
            parents = np.broadcast_to(counts["parent"].values, self.complete.shape)
            xi.coords["parent"] = "mock", parents[self.complete]
        if recipe.subsets:
            if "subset" in counts.coords:
                xi.coords["subset"] = np.atleast_1d(counts["subset"].values)
            if "m_a" in counts.attrs:
                xi.attrs["m_a"] = float(counts.attrs["m_a"])
            if "rr" in recipe.terms:
                xi.update(
                    self.tally.variables(recipe.estimator, xi.attrs.get("m_a"), recipe.dilution)
                )
        means = {name: total / self.complete.sum() for name, total in self.totals.items()}
        xi.update(cells_in_mu(self.layout, means.get("rr")))
        if SHARED_PAIRS in counts.attrs:
            xi.update(self._noise_of_shared_file(means))
        if self.can_predict_b:
            xi["predicted_B"] = "bin", xi.attrs["m_a"] * self._variance_from_a_subset()
        elif recipe.predict_b:
            warn(Note("no-predicted-b", str(weighted_without_squares("The predicted B"))))
        return xi

    def _noise_of_shared_file(self, means: Arrays) -> dict[str, Any]:
        pairs, attrs = self.counts.attrs[SHARED_PAIRS], self.counts.attrs
        if np.isnan(pairs):
            return unknown_noise(self.layout.size)
        is_one_file = not self.recipe.is_cross or bool(attrs.get("one_random_file"))
        variance = np.abs(means["stored"]) / pairs
        noise = CountNoise(self.layout, variance, is_one_file and self.is_symmetric)
        with np.errstate(invalid="ignore"):
            return noise_in_bins(noise, self.recipe.estimator.gradient(means, "rr"))

    def _variance_from_a_subset(self) -> np.ndarray:
        recipe = self.recipe
        mean = {name: total / self.complete.sum() for name, total in self.sums.items()}
        noise = self._noise("rr", mean["rr" + SQUARED], "predict_b")
        g = 1.0 if recipe.g is None else recipe.g
        with np.errstate(invalid="ignore"):
            return predicted_b(
                recipe.estimator,
                self.layout,
                recipe.stored,
                mean,
                noise,
                g=g,
                dilution=recipe.dilution,
            )


def _has_squares(block: Arrays, term: str) -> bool:
    """Unweighted counts are whole, or halves in signed bins, and are their own sums of squares."""
    return term + SQUARED in block or not (2 * block[term] % 1).any()


def _squares(block: Arrays, term: str, purpose: str) -> np.ndarray:
    if not _has_squares(block, term):
        raise weighted_without_squares(purpose)
    return block.get(term + SQUARED, block[term])
