"""The weight of a pair, and the norm that goes with it."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from covflow.catalogs.catalog import Catalog
from covflow.errors import InputError, suggest
from covflow.pairs.indexed import Indexed
from covflow.pairs.kernel import tallies
from covflow.pairs.upweights import AngularWeights

BIANCHI_PERCIVAL, DESI = CONVENTIONS = ("bianchi-percival", "desi")
_ENOUGH_TO_SET_EVERY_BIT = 200
_MOST_TABULATED_RUNS = 1025


@dataclass(frozen=True)
class BitConvention:
    """How bits give probabilities. DESI leaves the observed run out of its bits."""

    name: str = BIANCHI_PERCIVAL
    realisations: int | None = None  # by default every stored bit

    def __post_init__(self) -> None:
        if self.name not in CONVENTIONS:
            hint = suggest(str(self.name), CONVENTIONS)
            raise InputError(f"unknown convention {self.name!r}. {hint}")

    def runs(self, points: Indexed) -> tuple[int, np.ndarray]:
        """The number of targeting runs, and the number in which each point is chosen."""
        stored = points.catalog.stored_bits
        number = stored if self.realisations is None else self.realisations
        used = int(np.bitwise_count(np.bitwise_or.reduce(points.bits, axis=0)).sum())
        is_plain = points.size >= _ENOUGH_TO_SET_EVERY_BIT
        if not max(used, 1) <= number <= stored or (is_plain and used < number):
            raise InputError(
                f"the bitwise weights should hold {number} realisations, but of their {stored} "
                f"bits {used} are ever set. Check the width of the words, or give realisations."
            )
        chosen = np.bitwise_count(points.bits).sum(axis=1, dtype=np.int64)
        if self.name == DESI:
            return number + 1, chosen + 1
        if not chosen.all():
            raise InputError(
                f"row {points.order[chosen == 0].min()} (counting from 0) has no bit set, and so "
                "no probability of being observed. Leave such galaxies out or, if the observed "
                f"run is not among the bits, use the convention {DESI!r}."
            )
        return number, chosen


def weigh_pairs(
    first: Indexed,
    second: Indexed | None,
    convention: BitConvention,
    upweights: AngularWeights | None,
    periods: np.ndarray,
) -> tuple[Any, float]:
    """The tally for the pairs of two catalogues, or of one, and their total weight."""
    other = second or first
    upweight = upweights.for_pairs(first, other, periods) if upweights else tallies.NoUpweight()
    has_bits = [side.catalog.bitweights is not None for side in (first, other)]
    if all(has_bits):
        return _pairwise(first, second, convention, upweight)
    if not (upweights or any(has_bits)) and first.catalog.weights is other.catalog.weights is None:
        size = first.size
        return tallies.Ones(), float(size * other.size if second else math.comb(size, 2))
    weights = [individual_weights(side, convention) for side in (first, other)]
    norm = _total_weight(*weights[: 2 if second else 1])
    return tallies.Products(weights[0], weights[1], upweight), norm


def plain_norm(*catalogs: Catalog) -> float:
    """The norm of one catalogue or of two, from their ordinary weights."""
    return _total_weight(*(np.ones(len(c)) if c.weights is None else c.weights for c in catalogs))


def _total_weight(first: np.ndarray, second: np.ndarray | None = None) -> float:
    if second is None:
        return float(first.sum() ** 2 - np.square(first).sum()) / 2
    return float(first.sum() * second.sum())


def individual_weights(points: Indexed, convention: BitConvention) -> np.ndarray:
    if points.catalog.bitweights is None:
        return points.weights
    runs, chosen = convention.runs(points)
    return points.weights * (runs / chosen)


def _pairwise(
    first: Indexed, second: Indexed | None, convention: BitConvention, upweight: Any
) -> tuple[Any, float]:
    other = second or first
    lengths = first.catalog.stored_bits, other.catalog.stored_bits
    if lengths[0] != lengths[1]:
        raise InputError(
            f"the two catalogues have bitwise weights of different lengths, {lengths[0]} and "
            f"{lengths[1]} bits. They must come from the same targeting runs."
        )
    runs, own, others, mean = _probability_classes(first, other, convention)
    common = np.arange(lengths[0] + 1.0) + (convention.name == DESI)
    inverse = runs / np.where(common, common, np.nan)
    norm = np.bincount(own, first.weights, len(mean)) @ mean
    norm = norm @ np.bincount(others, other.weights, len(mean))
    if second is None:
        norm = (norm - np.square(first.weights) @ mean[own, own]) / 2
    bits = first.bits.ravel(), other.bits.ravel(), (0,) * first.bits.shape[1]
    tally = tallies.InverseProbabilities(first.weights, other.weights, upweight, *bits, inverse)
    return tally, float(norm)


def norms_by_patch(
    sides: Sequence[Indexed], labels: Sequence[np.ndarray], patches: int, convention: BitConvention
) -> tuple[np.ndarray, np.ndarray]:
    """The parts of the norm of one catalogue or of two that are within and across each patch."""
    if all(side.catalog.bitweights is not None for side in sides):
        _, *classes, mean = _probability_classes(sides[0], sides[-1], convention)
        weights = [side.weights for side in sides]
    else:
        classes, mean = [np.zeros(side.size, int) for side in sides], np.ones((1, 1))
        weights = [individual_weights(side, convention) for side in sides]
    sums = [
        np.bincount(label * len(mean) + kind, weight, patches * len(mean)).reshape(patches, -1)
        for label, kind, weight in zip(labels, classes, weights, strict=False)
    ]
    own, other = sums[0] @ mean, sums[-1]
    within = (own * other).sum(axis=1)
    across = (own * (other.sum(axis=0) - other) + (own.sum(axis=0) - own) * other).sum(axis=1)
    if len(sides) == 2:
        return within, across
    with_itself = np.square(weights[0]) * mean.diagonal()[classes[0]]
    return (within - np.bincount(labels[0], with_itself, patches)) / 2, across / 2


def _probability_classes(
    first: Indexed, second: Indexed, convention: BitConvention
) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """The runs, the class of each point of each side, and the mean pair weight of two classes."""
    (runs, chosen), (_, other_chosen) = convention.runs(first), convention.runs(second)
    values, places = np.unique(np.concatenate([chosen, other_chosen]), return_inverse=True)
    mean = (
        _all_mean_pair_weights(runs)[values - 1][:, values - 1]
        if runs <= _MOST_TABULATED_RUNS
        else mean_pair_weights(runs, values)
    )
    return runs, places[: len(chosen)], places[len(chosen) :], mean


@functools.lru_cache(maxsize=2)
def _all_mean_pair_weights(runs: int) -> np.ndarray:
    return mean_pair_weights(runs, np.arange(1, runs + 1))


def mean_pair_weights(runs: int, chosen: np.ndarray) -> np.ndarray:
    """The mean weight of an observed pair whose points are chosen, independently, this often.

    Given the one run known to hold both, the others in common are hypergeometric, and the mean of
    n / k is n² / (c₁ c₂) times the chance that c₁ and c₂ runs out of n overlap at all.

    >>> mean_pair_weights(4, np.array([1, 2, 4])).round(3).tolist()
    [[4.0, 4.0, 4.0], [4.0, 3.333, 2.0], [4.0, 2.0, 1.0]]
    """
    log_factorial = np.concatenate([[0], np.cumsum(np.log(np.arange(1, runs + 1)))])
    free = runs - chosen[:, None] - chosen
    log_apart = log_factorial[runs - chosen][:, None] + log_factorial[runs - chosen]
    log_apart -= log_factorial[runs] + log_factorial[np.maximum(free, 0)]
    overlap = np.where(free < 0, 1, -np.expm1(np.minimum(log_apart, 0)))
    return runs**2 / np.outer(chosen, chosen) * overlap
