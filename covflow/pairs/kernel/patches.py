"""The traversal, run patch by patch.

Every leaf lies in one patch. The leaves of a first patch meet the patches within reach in groups,
whose histograms fit in the cache together. The tally adds a pair just once, to the histogram of its
second point's patch. When a group is done, each histogram is added to the sums of both its patches.
"""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np

from covflow.jit import inline, jit
from covflow.pairs.kernel.lanes import Lanes, Memory, vector_routine
from covflow.pairs.kernel.traversal import count_leaves, describe_block
from covflow.pairs.kernel.tree import Tree, nearby_leaves

WITHIN, ACROSS = range(2)
_STRETCH = 32  # slots that are looked at together


class Group(NamedTuple):
    """One thread's histograms, for the second patches that are being met."""

    labels: tuple[np.ndarray, np.ndarray]  # the caller's number for each patch of the two trees
    histograms: np.ndarray  # (patch, copy, slot)
    offsets: np.ndarray  # as in `Marks`
    coarse_slots: np.ndarray  # of each slot if the histograms are finer than the sums, else empty
    fine: np.ndarray  # the total, if the sums are coarse
    coarse: np.ndarray  # room for one histogram in the coarse slots
    in_reach: np.ndarray  # room for a list of all the second patches


@functools.partial(jit, _nrt=False)
def count_by_patch(
    first: Tree, second: Tree, leaves: np.ndarray, settings: Any, group: Group, sums: np.ndarray
) -> int:
    """Add the pairs of a run of leaves to `sums`, which is (within or across, patch, slot).

    `settings` are the last arguments of `count_leaves`, whose result this returns.
    """
    counts, totals = settings[-2:]
    starts, rows = second.patch_starts, second.leaf_starts
    most, stride, pairs = len(group.histograms), group.histograms[0].size, 0
    for patch in range(first.leaf_patches[leaves[0]], first.leaf_patches[leaves[-1]] + 1):
        start, stop = first.patch_starts[patch], first.patch_starts[patch + 1]
        own = leaves[max(start - leaves[0], 0) : stop - leaves[0]]
        found = _list_patches(first, second, patch, settings, group.in_reach)
        for done in range(0, found, most):
            met = group.in_reach[done : min(done + most, found)]
            for number, other in enumerate(met):
                group.offsets[rows[starts[other]] : rows[starts[other + 1]]] = number * stride
            among, used = (starts[met[0]], starts[met[-1] + 1]), len(met) * stride
            buffers = counts[:used], totals[:used]
            pairs += count_leaves(first, second, own, among, *(settings[:-2] + buffers))
            for number, other in enumerate(met):
                ends = group.labels[0][patch], group.labels[1][other]
                for copy in range(group.histograms.shape[1]):
                    _hand_out(group.histograms[number, copy], group, ends, sums)
    return pairs


@inline
def _list_patches(first: Tree, second: Tree, patch: int, settings: Any, listed: np.ndarray) -> int:
    """List, in order, the second patches that a first one may have to meet."""
    is_auto, search, binning, _, near = settings[:5]
    block, half = describe_block(first, first.patch_nodes[patch], search, binning.t)
    (x, y, z), among = block.centre, (first.patch_starts[patch] * is_auto, len(near))
    listed[:] = found = 0
    for shift in search.shifts:
        centre = x - shift[0], y - shift[1], z - shift[2]
        nearby = nearby_leaves(second, centre, half, search.reach, search.reach_along, among, near)
        for leaf in near[:nearby]:
            listed[second.leaf_patches[leaf]] = 1
    for other in range(len(listed)):
        if listed[other]:
            listed[found], found = other, found + 1
    return found


@inline
def _hand_out(histogram: np.ndarray, group: Group, ends: tuple[int, int], sums: np.ndarray) -> None:
    """Move the histogram of two patches to the sums of both."""
    if len(group.coarse_slots):
        start, stop = _next_filled(histogram, 0)
        while start < stop:
            for slot in range(start, stop):
                group.coarse[group.coarse_slots[slot]] += histogram[slot]
            _move(histogram, group.fine, start, stop)
            start, stop = _next_filled(histogram, np.int64(stop))
        histogram = group.coarse
    if ends[0] == ends[1]:
        _move(histogram, sums[WITHIN, ends[0]], np.uint64(0), np.uint64(sums.shape[2]))
        return
    own, other = sums[ACROSS, ends[0]], sums[ACROSS, ends[1]]
    histogram = histogram[: len(own)]
    start, stop = _next_filled(histogram, 0)
    while start < stop:
        for slot in range(start, stop):
            value, histogram[slot] = histogram[slot], 0
            own[slot] += value
            other[slot] += value
        start, stop = _next_filled(histogram, np.int64(stop))


@inline
def _next_filled(histogram: np.ndarray, start: int) -> tuple[Any, Any]:
    """The next run of slots that are not all 0. Most patches meet only in the outer bins."""
    last = len(histogram) - _STRETCH
    while start <= last and not _is_filled(histogram, start):
        start += _STRETCH
    stop = start
    while stop <= last and _is_filled(histogram, stop):
        stop += _STRETCH
    return np.uint64(start), np.uint64(stop if stop <= last else len(histogram))


@vector_routine
def _is_filled(histogram: Memory, start: Lanes) -> Lanes:
    parts = [histogram.load(start + lane, 4).bits() for lane in range(0, _STRETCH, 4)]
    return (parts[0].like(0) < functools.reduce(operator.or_, parts)).any().int64()


@inline
def _move(source: np.ndarray, target: np.ndarray, start: Any, stop: Any) -> None:
    for slot in range(start, stop):
        target[slot] += source[slot]
        source[slot] = 0
