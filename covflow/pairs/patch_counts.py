"""Counting pairs patch by patch. `kernel/patches.py` has the method."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from covflow.catalogs.catalog import Catalog
from covflow.errors import InputError, suggest
from covflow.pairs.bins import Bins
from covflow.pairs.count import Counted, PairCounter
from covflow.pairs.indexed import Indexed, kernel_columns
from covflow.pairs.kernel.lanes import aligned
from covflow.pairs.kernel.patches import Group, count_by_patch
from covflow.pairs.kernel.tallies import InverseProbabilities
from covflow.pairs.kernel.tree import Tree, build_tree
from covflow.pairs.runner import Runner, copies_of, row_bits_of
from covflow.pairs.sweeps import Sweep
from covflow.pairs.upweights import AngularWeights
from covflow.pairs.weighting import norms_by_patch, weigh_pairs

_GROUP_SLOTS = 2**16  # as float64, half of a second-level cache
_FEW_SLOTS = 512  # cost little to hand out, however few pairs two patches have
_PAIRS_PER_SLOT = 0.6  # from here on, coarsening a histogram is cheaper than coarsening its pairs


@dataclasses.dataclass(frozen=True)
class Patched(Indexed):
    """An index in which each patch is a branch of the tree. It serves plain counts too."""

    patches: int
    filled: np.ndarray  # the patches that have points, in the tree's order

    @property
    def labels(self) -> np.ndarray:
        return np.repeat(self.filled, np.diff(self.tree.leaf_starts[self.tree.patch_starts]))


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
    labels = labels.astype(np.intp, copy=False)
    sizes = np.bincount(labels, minlength=count)
    filled = np.flatnonzero(sizes)
    # A tree of the patches' centres puts them in the order that keeps neighbours together.
    centres = [np.bincount(labels, column)[filled] / sizes[filled] for column in columns]
    filled = filled[build_tree(centres, leaf=1)[1]]
    ranks = np.zeros(count, np.min_scalar_type(count))  # small integers sort in linear time
    ranks[filled] = np.arange(len(filled))
    rows = np.argsort(ranks[labels], kind="stable").astype(np.int32)
    tree, order = counter.tree_of([column[rows] for column in columns], sizes[filled])
    return Patched(catalog, rows[order], tree, count, filled)


def count_patches(
    counter: PairCounter,
    first: Patched,
    second: Patched | None = None,
    *,
    upweights: AngularWeights | None = None,
    kept_edges: Mapping[str, ArrayLike] | None = None,
) -> PatchCounts:
    """The count of `PairCounter.count`, and each patch's part in it and in its norm.

    `kept_edges` puts the patches' counts, but not the total, in coarser bins. For any axis it gives
    the indices of the edges that stay, such as `{"s": [0, 4, 8]}`. Other axes keep every edge.
    """
    sides = [first] if second is None else [first, second]
    if sides[-1].patches != first.patches:
        raise InputError(f"the catalogues have {first.patches} and {sides[-1].patches} patches.")
    kept = _checked_kept(counter.bins, kept_edges or {})
    tally, norm = weigh_pairs(first, second, counter.convention, upweights, counter.periods)
    total, parts, pairs = _traverse(counter, sides, tally, kept)
    if isinstance(tally, InverseProbabilities) and np.isnan(total).any():
        counter.warn_of_impossible_pairs(np.isnan(total))
        total, parts, _ = _traverse(counter, sides, tally.without_impossible_pairs(), kept)
    norms = norms_by_patch(sides, [s.labels for s in sides], first.patches, counter.convention)
    return PatchCounts(Counted(total, norm, pairs), parts[0], parts[1], *norms)


def _checked_kept(bins: Bins, given: Mapping[str, ArrayLike]) -> list[np.ndarray]:
    kept = {name: np.arange(len(edges)) for name, edges in bins.edges.items()}
    for name, indices in given.items():
        if name not in kept:
            raise InputError(f"the bins have no axis {name!r}. {suggest(str(name), kept)}")
        valid = np.intersect1d(kept[name], indices).astype(int)
        if len(valid) < 2 or not np.array_equal(valid, indices):
            raise InputError(
                f"the kept edges of {name} must be two or more increasing indices, "
                f"from 0 to {kept[name][-1]}."
            )
        kept[name] = valid
    return list(kept.values())


def _traverse(
    counter: PairCounter, sides: list[Patched], tally: Any, kept: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, int]:
    """The total, the sums as (within or across, patch, *kept bins), and the number of pairs."""
    shape = 2, sides[0].patches, *(len(each) - 1 for each in kept)
    pieces, totals, parts = counter.in_pieces(sides[0].tree, math.prod(shape)), [], []
    for sweep in counter.sweeps[len(sides) == 1]:
        coarse, coarse_slots = sweep.coarsened(kept)
        runner = _PatchRunner(sweep, tally, sides, coarse.slots, coarse_slots)
        sums, pairs = counter.summed(runner, pieces)
        totals.append(sweep.unfold(sums[: sweep.slots].copy()).reshape(counter.bins.shape))
        unfolded = coarse.unfold(sums[sweep.slots :].reshape(-1, coarse.slots).T)
        parts.append(np.moveaxis(unfolded, -1, 0).reshape(shape))
    return sum(totals[1:], totals[0]), sum(parts[1:], parts[0]), pairs


class _PatchRunner(Runner):
    """Its sums are those of the total, and then those of each patch in `width` coarse slots."""

    def __init__(
        self, sweep: Sweep, tally: Any, sides: list[Patched], width: int, coarse_slots: np.ndarray
    ) -> None:
        first, second, slots = sides[0], sides[-1], sweep.slots
        self.shape, self.is_coarse = (2, first.patches, width), width < slots
        self.offsets, fine = np.zeros(second.size, np.uint32), aligned(slots, np.float64)
        copies = copies_of(slots, most=_FEW_SLOTS)
        pairs = _pairs_of_neighbours(first.tree, second.tree, sweep.search.reach)
        if self.is_coarse and slots > max(_FEW_SLOTS, pairs / _PAIRS_PER_SLOT):
            self.coarse, slots = (coarse_slots, fine, self.offsets), width + 1
        if self.coarse or not self.is_coarse:
            coarse_slots = coarse_slots[:0]
        most = min(second.patches, 2 ** (32 - row_bits_of(second.tree)))  # that a row can name
        shape = np.clip(_GROUP_SLOTS // (copies * slots), 1, most), copies, slots
        super().__init__(sweep, tally, first.tree, second.tree, shape)
        self.totals = aligned(len(self.histogram), np.float64) if self.is_whole else self.histogram
        labels, histograms = (first.filled, second.filled), self.totals.reshape(shape)
        room = np.zeros(width + 1), np.empty_like(second.filled)
        self.group = Group(labels, histograms, self.offsets, coarse_slots, fine, *room)

    def __call__(self, leaves: np.ndarray) -> tuple[np.ndarray, int]:
        fine, settings = self.group.fine, (*self.settings, self.totals)
        sums = np.zeros(len(fine) + math.prod(self.shape))
        parts = sums[len(fine) :].reshape(self.shape)
        pairs = len(leaves) and count_by_patch(*self.trees, leaves, settings, self.group, parts)
        sums[: len(fine)] = fine if self.is_coarse else parts[0].sum(0) + parts[1].sum(0) / 2
        fine.fill(0)
        return sums, pairs + (self.shells.take_pairs() if self.shells else 0)


def _pairs_of_neighbours(first: Tree, second: Tree, reach: float) -> float:
    """Roughly how many pairs two patches have if they are within reach of each other."""
    boxes = first.boxes[first.patch_nodes]
    shares = np.prod(reach / (reach + boxes[:, 3:] - boxes[:, :3]), axis=1)
    pairs = first.size * second.size / max(len(boxes) * len(second.patch_nodes), 1)
    return pairs * shares.sum() / max(len(boxes), 1)
