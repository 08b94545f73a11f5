"""Counting pairs patch by patch, for the jackknife.

Each patch has a tree of its own, and the traversal runs on every two patches that are in reach of
each other, so each pair of points is still met once.
"""

import collections
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from covflow.catalogs.catalog import Catalog
from covflow.errors import InputError
from covflow.pairs.count import Counted, PairCounter
from covflow.pairs.indexed import Ordered, kernel_columns
from covflow.pairs.kernel.tallies import InverseProbabilities
from covflow.pairs.kernel.traversal import Search
from covflow.pairs.kernel.tree import Tree
from covflow.pairs.runner import Runner, Share
from covflow.pairs.upweights import AngularWeights
from covflow.pairs.weighting import norms_between_groups, weigh_pairs


@dataclasses.dataclass(frozen=True)
class Patched(Ordered):
    """A catalogue sorted by patch, and within each patch into its tree."""

    trees: list[Tree]

    @property
    def labels(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.trees)), [tree.size for tree in self.trees])


class PatchCounts(NamedTuple):
    total: Counted
    within: np.ndarray  # (patch, *bins): the pairs with both ends in the patch
    across: np.ndarray  # those with exactly one end in it
    within_norm: np.ndarray
    across_norm: np.ndarray


def index_patches(counter: PairCounter, catalog: Catalog, labels: ArrayLike, count: int) -> Patched:
    """`labels` gives each point's patch, from 0 to `count` − 1. A patch may be empty."""
    columns, labels = kernel_columns(catalog, counter.bins, counter.periods), np.asarray(labels)
    if labels.shape != (len(catalog),) or not np.isin(labels, np.arange(count)).all():
        raise InputError(
            f"each of the {len(catalog):,} points needs a patch from 0 to {count - 1}."
        )
    labels = labels.astype(np.min_scalar_type(count))  # small integers sort in linear time
    ends = np.cumsum(np.bincount(labels, minlength=count))
    members = np.split(np.argsort(labels, kind="stable").astype(np.int32), ends[:-1])

    def index(rows: np.ndarray) -> tuple[Tree, np.ndarray]:
        tree, order = counter.tree_of([column[rows] for column in columns])
        return tree, rows[order]

    trees, orders = zip(*counter.in_order(index, members), strict=True)
    placed = [
        tree._replace(start=end - tree.size) for tree, end in zip(trees, ends.tolist(), strict=True)
    ]
    return Patched(catalog, np.concatenate(orders), placed)


def count_patches(
    counter: PairCounter,
    first: Patched,
    second: Patched | None = None,
    *,
    upweights: AngularWeights | None = None,
) -> PatchCounts:
    """The count of `PairCounter.count`, and each patch's part in it and in its norm."""
    sides, patches = [first] if second is None else [first, second], len(first.trees)
    if len(sides[-1].trees) != patches:
        raise InputError(f"the catalogues have {patches} and {len(sides[-1].trees)} patches.")
    tally, norm = weigh_pairs(first, second, counter.convention, upweights, counter.periods)
    within, across, pairs = _traverse(counter, first, second, tally)
    total = within.sum(axis=0) + across.sum(axis=0) / 2
    if isinstance(tally, InverseProbabilities) and np.isnan(total).any():
        counter.warn_of_impossible_pairs(np.isnan(total))
        within, across, _ = _traverse(counter, first, second, tally.without_impossible_pairs())
        total = within.sum(axis=0) + across.sum(axis=0) / 2

    labels = [side.labels for side in sides]
    norms = norms_between_groups(sides, labels, patches, counter.convention)
    within_norm = norms.diagonal().copy()
    np.fill_diagonal(norms, 0)
    across_norm = norms.sum(axis=0) + norms.sum(axis=1)
    return PatchCounts(Counted(total, norm, pairs), within, across, within_norm, across_norm)


def _traverse(
    counter: PairCounter, first: Patched, second: Patched | None, tally: Any
) -> tuple[np.ndarray, np.ndarray, int]:
    """The sums within and across patches, and the number of pairs."""
    sweeps, trees = counter.sweeps[second is None], (second or first).trees
    # Both orders of two patches add to the same sums, so they share the clearing of a histogram.
    tasks: dict[tuple[frozenset[int], int], list[Share]] = collections.defaultdict(list)
    for one, other, leaves in _neighbours(first, second, sweeps[0].search):
        for number, piece in enumerate(counter.in_pieces(leaves, tally)):
            tasks[frozenset((one, other)), number].append((first.trees[one], trees[other], piece))
    totals = np.zeros((2, len(trees), *counter.bins.shape))
    for sweep in sweeps:
        sums, pairs = np.zeros((2, len(trees), sweep.slots)), 0
        results = counter.in_order(Runner(sweep, tally), tasks.values())
        for (ends, _), (part, found) in zip(tasks, results, strict=True):
            pairs += found
            for patch in ends:
                sums[len(ends) - 1, patch] += part
        for place in np.ndindex(2, len(trees)):
            totals[place] += sweep.unfold(sums[place]).reshape(counter.bins.shape)
    return totals[0], totals[1], pairs


def _neighbours(
    first: Patched, second: Patched | None, search: Search
) -> Iterator[tuple[int, int, np.ndarray]]:
    """Every two patches that may hold a pair, with the leaves of the first that may be in one."""
    trees = (second or first).trees
    filled = np.flatnonzero([tree.size for tree in trees])
    roots = np.array([trees[patch].boxes[0] for patch in filled]).reshape(-1, 6)
    for one, tree in enumerate(first.trees):
        if not tree.size:
            continue
        is_near = _in_reach(tree.boxes[:1], roots, search)[0]
        if second is None:
            is_near &= filled >= one
        reached = _in_reach(roots[is_near], tree.boxes[tree.leaf_nodes], search)
        for other, is_reached in zip(filled[is_near].tolist(), reached, strict=True):
            if len(leaves := np.flatnonzero(is_reached)):
                yield one, other, leaves


def _in_reach(boxes: np.ndarray, others: np.ndarray, search: Search) -> np.ndarray:
    """Whether two boxes may hold a pair, as (box, other box)."""
    gaps2 = np.zeros((len(boxes), len(others)))
    for axis, period in enumerate(search.shifts.max(axis=0)):
        (low, high), (other_low, other_high) = (each[:, axis::3].T for each in (boxes, others))
        below, above = low[:, None] - other_high, other_low - high[:, None]
        gaps = np.maximum(below, above)
        if period:
            gaps = np.minimum(gaps, period + np.minimum(below, above))
        gaps2 += np.square(np.maximum(gaps, 0))
    return gaps2 <= (search.reach * (1 + 1e-5) + 1e-14 * search.shifts.max()) ** 2
