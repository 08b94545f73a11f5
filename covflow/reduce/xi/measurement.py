"""ξ of the mocks and what goes with it, filled in as their counts go by."""

from typing import Any

import numpy as np
import xarray as xr

from covflow.errors import InputError, Note, warn
from covflow.reduce.xi.cells import cells_in_mu
from covflow.reduce.xi.count_noise import (
    SQUARED,
    CountNoise,
    effective_pairs,
    is_symmetric,
    points_behind,
    weighted_without_squares,
)
from covflow.reduce.xi.diagnostics import RandomsTally, undefined_bins
from covflow.reduce.xi.estimators import (
    ESTIMATORS,
    LANDY_SZALAY,
    TERMS,
    Estimator,
    choose_estimator,
)
from covflow.reduce.xi.mock_counts import MockCounts, count_subsets, mirrors_dr
from covflow.reduce.xi.projections import Layout
from covflow.reduce.xi.randoms import (
    MOST_CELL_PAIRS,
    RandomsNoise,
    cell_pairs,
    predicted_b,
    triplet_ratio,
)
from covflow.reduce.xi.rebinning import stored_edges
from covflow.reduce.xi.regions import POOLED
from covflow.reduce.xi.shared_file import SHARED_PAIRS, noise_in_bins, unknown_noise

Arrays = dict[str, np.ndarray]
MOST_XI_BYTES = 4_000_000_000
_MIRRORED = {"dr", "ds", "dr" + POOLED, "ds" + POOLED}


class Measurement(MockCounts):
    """Refuses the choices of `correlation` that the counts cannot serve, before any is read."""

    def __init__(
        self,
        counts: xr.Dataset,
        layout: Layout,
        estimator: str,
        *,
        poisson_errors: bool = False,
        remove_bias: bool = False,
        predict_b: bool = False,
        triplets: xr.Dataset | None = None,
    ) -> None:
        super().__init__(counts)
        has_triplets = triplets is not None
        self.layout, self.stored = layout, stored_edges(counts)
        self.estimator = chosen = check_estimator(
            counts, estimator, poisson_errors, remove_bias, has_triplets=has_triplets
        )
        if has_triplets and not (remove_bias or predict_b):
            raise InputError("triplets are used only with remove_bias or predict_b.")
        if predict_b and (why := why_no_b(counts, chosen, layout, has_triplets=has_triplets)):
            raise InputError(f"B cannot be predicted {why}.")
        self.poisson_errors, self.remove_bias = poisson_errors, bool(remove_bias)
        self.predict_b = self.can_predict_b = predict_b
        # RR is read even where the estimator has none, for what it says about the randoms.
        needed = {"rr", *chosen.terms}
        if chosen.name != "davis-peebles":
            needed |= {term[::-1] for term in chosen.terms}
        self.terms = [term for term in TERMS if term in needed and term in counts]
        self.dilution = dilution_of(counts, chosen)
        # The triplet term (separation, cell, cell).
        self.g = None if triplets is None else triplet_ratio(triplets, layout, tuple(self.stored))

        shape = len(self.complete), layout.size
        _check_size(shape[0], self.subsets, shape[1])
        self.by_mock = {"xi": np.empty(shape), "no_pairs": np.empty(shape, dtype=bool)}
        if self.subsets:
            self.by_mock["xi_subset"] = np.empty((shape[0], self.subsets, shape[1]))
        if poisson_errors:
            self.by_mock["poisson_error"] = np.empty(shape)
        self.tally = RandomsTally(layout)
        self.sums: dict[str, np.ndarray] = {}
        self.totals: dict[str, np.ndarray] = {}  # over the mocks, of the normalised terms

        across = list(self.stored.values())[-1]
        self.is_signed, self.is_symmetric = across[0] < 0, is_symmetric(across)
        self.mirrors = mirrors_dr(counts, self.stored)

    def _read(self) -> None:
        axes: dict[str, tuple] = {}
        uses_squares = self.poisson_errors or self.remove_bias or self.predict_b
        for term in self.terms:
            axes |= {term: tuple(self.stored), f"{term}_norm": ()}
            if uses_squares and term + SQUARED in self.counts:
                axes[term + SQUARED] = axes[term]
        self.read_blocks(axes, self._add)

    def _add(self, first: int, block: Arrays) -> None:
        # Infinities and NaN are dealt with here and in `undefined_bins`, by name.
        with np.errstate(invalid="ignore"):
            for term in _MIRRORED & block.keys() if self.mirrors else ():
                block = {**block, term: (block[term] + block[term][..., ::-1]) / 2}
            cells = {term: self.layout.cells(block[term]) for term in self.terms}
            complete = np.ones(len(block["dd"]), dtype=bool)
            for values in (*cells.values(), *(block[f"{term}_norm"] for term in cells)):
                complete &= np.isfinite(values).reshape(len(values), -1).all(axis=1)
            if not complete.all():
                cells = {term: values[complete] for term, values in cells.items()}
                block = {name: values[complete] for name, values in block.items()}
            if complete.any():
                self._estimate(first + np.flatnonzero(complete), cells, block)

    def _estimate(self, rows: np.ndarray, cells: Arrays, block: Arrays) -> None:
        project = self.layout.project
        each, pooled, norms = {}, {}, {}
        for term in cells:
            norm = block[f"{term}_norm"].astype(np.float64)
            self.require_norms(term, rows, norm)
            norm = norm.reshape(norm.shape + (1,) * len(self.stored))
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
        xi = self.estimator.formula(pooled)
        self.complete[rows] = True
        if self.subsets:
            xi_subset = self.estimator.formula(each)
            if self.remove_bias:
                xi, xi_subset = self._unbiased(xi, xi_subset, cells["rr"], block)
            self.by_mock["xi_subset"][rows] = project(xi_subset)
            if "rr" in cells:
                self.tally.add(cells["rr"], each["rr"], xi)
        self.by_mock["xi"][rows] = project(xi)
        self.by_mock["no_pairs"][rows] = project(np.abs(cells["dd"][:, 0]), power=0) == 0
        if self.poisson_errors:
            self.by_mock["poisson_error"][rows] = self._poisson_error(pooled, norms, block)
        if self.can_predict_b:
            self.can_predict_b = _has_squares(block, "dd") and _has_squares(block, "rr")
        if self.can_predict_b:
            squares = {term + SQUARED: _squares(block, term, "predict_b") for term in ("dd", "rr")}
            for name, values in (block | squares).items():
                self.sums[name] = self.sums.get(name, 0) + values.mean(axis=1).sum(axis=0)

    def _noise(self, term: str, squares: np.ndarray, purpose: str) -> CountNoise:
        if term[0] != term[1]:
            halved = self.mirrors
        elif _is_cross(self.counts):
            halved = term == "rr" and bool(self.counts.attrs.get("shared_randoms"))
        else:
            # Without randoms only the symmetry of DD tells one tracer from two.
            halved = bool(self.subsets) or np.allclose(squares, squares[..., ::-1], atol=0)
        if halved and self.is_signed and not self.is_symmetric:
            raise InputError(f"{purpose} needs signed bins of one tracer to be symmetric about 0.")
        return CountNoise(self.layout, squares, halved and self.is_signed)

    def _poisson_error(self, pooled: Arrays, norms: Arrays, block: Arrays) -> np.ndarray:
        variance = np.zeros((len(block["dd"]), self.layout.size))
        for term in pooled:
            if term != "rr" or not _has_exact_rr(self.counts):
                squares = _squares(block, term, "poisson_errors").sum(axis=1)
                gradient = self.estimator.gradient(pooled, term) / norms[term]
                variance += self._noise(term, squares, "poisson_errors").of_bins(gradient)
        return np.sqrt(variance)

    def _unbiased(
        self, xi: np.ndarray, xi_subset: np.ndarray, rr: np.ndarray, block: Arrays
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve ξ̂ = ξ + bias(ξ). A mock's own RR stands for G: 1 / (RR + 1) is all but unbiased."""
        squares = _squares(block, "rr", "remove_bias")
        variance = self._noise("rr", squares, "remove_bias").of_cells()
        pairs = effective_pairs(block["rr"], squares, block["rr_norm"], axes=len(self.stored))
        pairs = pairs.reshape(pairs.shape + (1,) * len(self.stored))
        g = 1.0 if self.g is None else np.einsum("saa->sa", self.g).reshape(rr.shape[2:])

        def solve(
            measured: np.ndarray, rr: np.ndarray, variance: np.ndarray, pieces: int
        ) -> np.ndarray:
            mean_pairs = pairs if pieces == 1 else pairs.mean(axis=1, keepdims=True)
            poisson = pieces * mean_pairs * variance / np.where(rr == 0, np.nan, rr) ** 2
            randoms = pieces * points_behind(mean_pairs) / self.dilution
            noise = RandomsNoise(g, poisson, np.inf, randoms, pieces, self.dilution)
            return (measured - noise.bias(np.zeros(1))) / (1 + noise.gamma_gamma)

        total, total_variance = (each.sum(axis=1, keepdims=True) for each in (rr, variance))
        pooled = solve(xi[:, None], total, total_variance, self.subsets)[:, 0]
        return pooled, solve(xi_subset, rr, variance, 1)

    def _of_complete_mocks(self, values: np.ndarray) -> np.ndarray:
        # In place: with many subsets, a copy would double the memory of the whole reduction.
        rows = np.flatnonzero(self.complete)
        for new, old in enumerate(rows):
            if new != old:
                values[new] = values[old]
        return values[: len(rows)]

    def dataset(self) -> xr.Dataset:
        self._read()
        by_mock = {name: self._of_complete_mocks(values) for name, values in self.by_mock.items()}
        title = self.estimator.name + ", bias removed" * self.remove_bias
        xi = self.data_vector(title, self.layout.coordinates, by_mock)
        if self.subsets and "rr" in self.terms:
            xi.update(self.tally.variables(self.estimator, xi.attrs.get("m_a"), self.dilution))
        means = {name: total / self.complete.sum() for name, total in self.totals.items()}
        xi.update(cells_in_mu(self.layout, means.get("rr")))
        if SHARED_PAIRS in self.counts.attrs:
            xi.update(self._noise_of_shared_file(means))
        if self.can_predict_b:
            xi["predicted_B"] = "bin", xi.attrs["m_a"] * self._variance_from_a_subset()
        elif self.predict_b:
            warn(Note("no-predicted-b", str(weighted_without_squares("The predicted B"))))
        warn(*undefined_bins(xi))
        return xi

    def _noise_of_shared_file(self, means: Arrays) -> dict[str, Any]:
        pairs, attrs = self.counts.attrs[SHARED_PAIRS], self.counts.attrs
        if np.isnan(pairs):
            return unknown_noise(self.layout.size)
        is_one_file = not _is_cross(self.counts) or bool(attrs.get("one_random_file"))
        variance = np.abs(means["stored"]) / pairs
        noise = CountNoise(self.layout, variance, is_one_file and self.is_symmetric)
        with np.errstate(invalid="ignore"):
            return noise_in_bins(noise, self.estimator.gradient(means, "rr"))

    def _variance_from_a_subset(self) -> np.ndarray:
        mean = {name: total / self.complete.sum() for name, total in self.sums.items()}
        noise = self._noise("rr", mean["rr" + SQUARED], "predict_b")
        g = 1.0 if self.g is None else self.g
        with np.errstate(invalid="ignore"):
            return predicted_b(
                self.estimator, self.layout, self.stored, mean, noise, g=g, dilution=self.dilution
            )


def _has_squares(block: Arrays, term: str) -> bool:
    """Unweighted counts are whole, or halves in signed bins, and are their own sums of squares."""
    return term + SQUARED in block or not (2 * block[term] % 1).any()


def _squares(block: Arrays, term: str, purpose: str) -> np.ndarray:
    if not _has_squares(block, term):
        raise weighted_without_squares(purpose)
    return block.get(term + SQUARED, block[term])


def _is_cross(counts: xr.Dataset) -> bool:
    return ("rd" in counts or "sd" in counts) and not counts.attrs.get("one_tracer")


def _has_exact_rr(counts: xr.Dataset) -> bool:
    norm = counts.get("rr_norm")
    return norm is None or (not norm.chunks and bool((norm == 1).all()))


def _lacks_squares(counts: xr.Dataset) -> bool:
    return bool(counts.attrs.get("weighted")) and "dd" + SQUARED not in counts


def dilution_of(counts: xr.Dataset, estimator: Estimator) -> float:
    dilution = float(counts.attrs.get("dilution", 1))
    if dilution < 1 and "rr" in estimator.terms:
        text = (
            f"RR was counted on randoms diluted to {dilution:.3g}, so its edge terms do not cancel "
            "those of DR: xi is noisier, and more correlated between bins, than with split randoms "
            "of the same cost. A covariance from these counts is that of the diluted estimator."
        )
        warn(Note("diluted-randoms", text))
    return dilution


def check_estimator(
    counts: xr.Dataset, name: str, poisson_errors: bool, remove_bias: bool, *, has_triplets: bool
) -> Estimator:
    """Refuse what the variables and attributes of `counts` cannot serve; no value is read."""
    counted = [term for term in TERMS if term in counts]
    estimator = choose_estimator(name, counted, has_randoms=count_subsets(counts) > 0)
    if (poisson_errors or remove_bias) and _lacks_squares(counts):
        raise weighted_without_squares("poisson_errors" if poisson_errors else "remove_bias")
    if poisson_errors and counts.attrs.get("one_tracer"):
        raise InputError(
            "poisson_errors needs DR and RD to be independent or alike, but for one tracer with a "
            "firstpoint or endpoint line of sight they are the same pairs in other bins. Count "
            'with los = "midpoint".'
        )
    if has_triplets and _is_cross(counts):
        raise InputError("the triplet term is that of one tracer, and these are cross counts.")
    if remove_bias and estimator is not ESTIMATORS[LANDY_SZALAY]:
        raise InputError(
            "remove_bias is for the landy-szalay estimator with randoms that are not shifted; "
            "an analytic RR gives no bias. Leave it out."
        )
    if remove_bias and counts.attrs.get("dilution", 1) < 1 and not has_triplets:
        raise InputError("remove_bias needs triplets where the randoms are diluted.")
    return estimator


def why_no_b(
    counts: xr.Dataset, estimator: Estimator, layout: Layout, *, has_triplets: bool
) -> str | None:
    """What keeps the theory from giving B, or None."""
    across = list(stored_edges(counts).values())[-1]
    has_edge_terms = not estimator.cancels_edges or counts.attrs.get("dilution", 1) < 1
    reasons = {
        "for two tracers, since it depends on the clustering of each": _is_cross(counts),
        "for shifted randoms, which are clustered": "ss" in counts,
        "without RR from randoms, and attrs['m_a']": _has_exact_rr(counts)
        or "m_a" not in counts.attrs,
        "from weighted counts without [randoms] squared_weights = true": _lacks_squares(counts),
        "without triplets, since the edge terms of this estimator or of diluted randoms do not "
        "cancel": has_edge_terms and not has_triplets,
        "in signed bins that are not symmetric": across[0] < 0 and not is_symmetric(across),
        "in so many mu or pi bins": cell_pairs(layout) > MOST_CELL_PAIRS,
    }
    return next((reason for reason, applies in reasons.items() if applies), None)


def _check_size(mocks: int, subsets: int, bins: int) -> None:
    size = 8 * mocks * (subsets + 1) * bins
    if size > MOST_XI_BYTES:
        raise InputError(
            f"xi in {bins:,} bins, for {mocks:,} mocks with {subsets} subsets, would take "
            f"{size / 1e9:,.1f} GB; the limit is {MOST_XI_BYTES / 1e9:g} GB. "
            "Choose wider bins, a shorter range, or multipoles."
        )
