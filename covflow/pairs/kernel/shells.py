"""Two whole leaves at a time, for wide bins in separation or angle.

Their pairs then lie in a few neighbouring shells, so it is cheaper to compare every pair with
those few edges than to find the bin of each. This is done in float64, with the very operations of
`exact.py`, and so leaves no doubts. Two leaves that lie in one shell need no look at their pairs.
"""

import functools
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types

from covflow.jit import inline
from covflow.pairs.kernel.exact import bin_of
from covflow.pairs.kernel.lanes import WIDTH, Lanes, Memory, aligned, vector_routine
from covflow.pairs.kernel.plugs import Socket
from covflow.pairs.kernel.tree import LEAF, Tree, build_tree, leaf_rows

MOST_BINS = 100  # more are hardly ever wide, and not worth compiling this for
_PAIRS = LEAF * LEAF
# In units of comparing a pair with one edge: its distance, and what the vector passes take for it.
_DISTANCE_COST, _VECTOR_COST = 2, 16


class Shells(NamedTuple):
    limits: np.ndarray  # the least squared separation beyond each edge, between −inf and inf
    pairs: np.ndarray  # the number that were entered
    squares: np.ndarray  # room for the squared separations of two leaves
    products: np.ndarray  # and for their weights
    weights: Any  # of the two catalogues, or None
    offsets: np.ndarray  # as in `Marks`

    def take_pairs(self) -> int:
        pairs, self.pairs[0] = self.pairs[0], 0
        return int(pairs)


def make_shells(edges: np.ndarray, weights: Any, offsets: np.ndarray) -> Shells:
    bits = np.square(edges).view(np.int64)[:, None] + np.arange(-2, 3)
    nearby = np.maximum(bits, 0).view(np.float64)
    limits = np.where(np.sqrt(nearby) >= edges[:, None], nearby, np.inf).min(axis=1)
    room = aligned(_PAIRS, np.float64), aligned(_PAIRS, np.float64)
    padded = np.concatenate([[-np.inf], limits, [np.inf]])
    return Shells(padded, np.zeros(1), *room, weights, offsets)


def _count_shells(
    settings: Any, trees: Any, leaf: int, is_auto: bool, shift: Any, near: np.ndarray, sums: Any
) -> int:
    """Enter the leaves in `near` for which this pays. The others stay; return their number."""
    shells, first, second, left = settings[0], Tree(*trees[0]), Tree(*trees[1]), 0
    limits, outermost = shells.limits, len(shells.limits) - 2
    start, stop = leaf_rows(first, leaf)
    if stop - start != LEAF:
        return len(near)
    for number in range(len(near)):
        other = near[number]
        least, most = _range(first, leaf, second, other, shift)
        inner = outer = bin_of(least, limits)
        share = min((limits[outermost] - least) / (most - least), 1.0) if most > least else 1.0
        budget = _VECTOR_COST * share - _DISTANCE_COST
        while outer < outermost and limits[outer + 1] <= most and outer - inner <= budget:
            outer += 1
        row, end = leaf_rows(second, other)
        is_whole = end - row == LEAF and not (is_auto and other == leaf)
        if is_whole and inner < outermost and outer - inner <= budget:
            _enter_leaves(shells, first, start, second, row, shift, inner, outer, sums)
        else:
            near[left] = other
            left += 1
    return left


@inline
def _range(first: Tree, leaf: int, second: Tree, other: int, shift: Any) -> tuple[float, float]:
    """Of the squared separations. Rounding keeps numbers in order, so it needs no margin."""
    own, theirs, least, most = first.leaf_nodes[leaf], second.leaf_nodes[other], 0.0, 0.0
    for axis in range(3):
        low = second.boxes[theirs, axis] - first.boxes[own, axis + 3] + shift[axis]
        high = second.boxes[theirs, axis + 3] - first.boxes[own, axis] + shift[axis]
        gap, span = max(max(low, -high), 0.0), max(-low, high)
        least, most = least + gap * gap, most + span * span
    return least, most


@inline
def _enter_leaves(
    shells: Shells,
    first: Tree,
    start: int,
    second: Tree,
    other: int,
    shift: Any,
    inner: int,
    outer: int,
    sums: np.ndarray,
) -> None:
    is_shifted = shift[0] != 0 or shift[1] != 0 or shift[2] != 0
    for row in range(LEAF * (inner < outer)):
        own = np.uint64(start + row)
        place = first.x[own], first.y[own], first.z[own]
        for lane in range(0, LEAF, WIDTH):
            to = row * LEAF + lane
            _square(second, other + lane, place, shift, is_shifted, shells.squares, to)
    _weigh(shells.weights, shells.products, start, other)
    within, offset = 0.0, shells.offsets[other] if len(shells.offsets) else 0
    for shell in range(inner, outer + 1):
        # A shell without pairs repeats the very same sum, and so gets exactly 0.
        limit = shells.limits[shell + 1] if shell < outer else np.inf
        before, within = within, _sum_within(shells.weights, shells, limit)
        if 0 < shell < len(shells.limits) - 2:
            sums[offset + shell - 1] += within - before
            shells.pairs[0] += within - before if shells.weights is None else 0
    shells.pairs[0] += _pairs_in_bins(shells.weights, shells, inner, outer)


@inline
def _pairs_in_bins(weights: Any, shells: Shells, inner: int, outer: int) -> float:
    if weights is None:
        return 0  # the sums tell
    last = len(shells.limits) - 2
    below = _sum_within(None, shells, shells.limits[1] if outer else np.inf) if inner == 0 else 0
    return _sum_within(None, shells, shells.limits[last] if outer == last else np.inf) - below


@vector_routine
def _square(
    tree: Any, start: Lanes, place: Any, shift: Any, is_shifted: Lanes, squares: Memory, to: Lanes
) -> Lanes:
    def store(dx: Lanes, dy: Lanes, dz: Lanes) -> None:
        squares[to] = dx.squared() + dy.squared() + dz.squared()

    gaps = [column.load(start) - own for column, own in zip(tree[:3], place, strict=True)]
    with is_shifted.if_set():
        store(*(gap + step for gap, step in zip(gaps, shift, strict=True)))
    with (~is_shifted).if_set():
        store(*gaps)
    return to


@inline
def _weigh(weights: Any, products: np.ndarray, start: int, other: int) -> None:
    if weights is not None:
        for row in range(LEAF):
            _scale(weights[1], other, weights[0][start + row], products, row * LEAF)


@vector_routine
def _scale(values: Memory, start: Lanes, factor: Lanes, products: Memory, to: Lanes) -> Lanes:
    products[to] = values.load(start, LEAF) * factor
    return to


@functools.partial(inline, fastmath={"reassoc"})
def _sum_within(weights: Any, shells: Shells, limit: float) -> float:
    if weights is None:
        count = 0 if limit < np.inf else _PAIRS
        for pair in range(_PAIRS - count):
            count += shells.squares[pair] < limit
        return float(count)
    total = 0.0
    for pair in range(_PAIRS):
        product = shells.products[pair]
        total += product if shells.squares[pair] < limit else 0.0
    return total


_TREE = numba.typeof(tuple(build_tree([np.empty(0)] * 3)[0]))
SHELLS = Socket(
    _count_shells,
    types.UniTuple(_TREE, 2),
    types.int64,
    types.boolean,
    types.UniTuple(types.float64, 3),
    types.int32[::1],
    types.float64[::1],
)
