"""The one loop over pairs.

For each leaf of first points, the points within reach are gathered into tiles. Each first point
is then compared with a tile by the vector pass, and a tally adds the hits to a histogram.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from covflow.jit import inline, jit
from covflow.pairs.kernel.exact import ALONG_AXIS, Binning, bin_of_pair
from covflow.pairs.kernel.lanes import WIDTH
from covflow.pairs.kernel.plugs import Plug
from covflow.pairs.kernel.screen import FirstLeaf
from covflow.pairs.kernel.shells import SHELLS
from covflow.pairs.kernel.tallies import TALLY
from covflow.pairs.kernel.tiles import RIM, SCREEN, TILE, Found, Marks, Needs, Tile, gather
from covflow.pairs.kernel.tree import LEAF, Tree, leaf_rows, nearby_leaves

_MARGIN = 1e-5  # far above float32's rounding, so that culling never loses a pair
_FLUSH_AFTER = 2**31  # pairs; a 32-bit histogram cannot have overflowed before then
_count_shells, _classify, _enter = SHELLS.call, SCREEN.call, TALLY.call


class Search(NamedTuple):
    """Where the partners of a point can be."""

    reach: float
    reach_along: tuple[float, float, float]
    largest_rp: float
    unit: float  # a power of two that scales `reach` to about 1
    shifts: np.ndarray  # (image, 3): the periodic images of the second points


class Scratch(NamedTuple):
    """One thread's buffers, and the pieces that work on them."""

    tile: Tile
    ends: np.ndarray  # of its core and of its rim
    needs: Needs
    marks: Marks
    found: Found
    shells: Plug  # NO_PLUG unless the bins and the weights suit it
    screen: Plug
    tally: Plug
    first_recounted: int  # the slot from which the doubtful pairs' bins are numbered


@functools.partial(jit, _nrt=False)
def count_leaves(
    first: Tree,
    second: Tree,
    leaves: np.ndarray,
    among: tuple[int, int],
    is_auto: bool,
    search: Search,
    binning: Binning,
    scratch: Scratch,
    near: np.ndarray,
    counts: np.ndarray,
    totals: np.ndarray,
) -> int:
    """Enter the pairs of some leaves of `first` with a range of the leaves of `second`.

    `near` has room for every leaf of `second`. `counts` is the tally's histogram if that is of
    32-bit integers, and else empty. It is moved to `totals`, which the shells add to as well.
    Returns the number of pairs that were not in doubt.
    """
    tile, ends, found, pairs, entered = scratch.tile, scratch.ends, scratch.found, 0, 0
    marks, row_mask = scratch.marks, (1 << scratch.marks.row_bits) - 1
    for number in range(len(leaves)):
        leaf = leaves[number]
        block, half = describe_block(first, first.leaf_nodes[leaf], search, binning.t)
        partners = max(among[0], leaf if is_auto else 0), among[1]
        # The bins of r_p and pi fill only a part of the sphere.
        core = 0.0 if scratch.needs.cone else max(block.reach - block.radius, 0.0) ** 2
        for image in range(len(search.shifts)):
            shift = (search.shifts[image, 0], search.shifts[image, 1], search.shifts[image, 2])
            centre = _minus(block.centre, shift)
            nearby = nearby_leaves(
                second, centre, half, search.reach, search.reach_along, partners, near
            )
            if scratch.shells.code:
                arguments = (first[:], second[:]), leaf, is_auto, shift, near[:nearby], totals
                nearby = _count_shells(scratch.shells, arguments)
            taken = 0
            while taken < nearby:
                ends[0], ends[1], found.mended[1] = 0, RIM, 0
                while taken < nearby and ends[0] + ends[1] - RIM <= TILE - LEAF:
                    start, stop = leaf_rows(second, near[taken])
                    within = 0.0 if is_auto and near[taken] == leaf else core
                    mark = _offset(marks, start) // marks.stride << marks.row_bits
                    while start < stop:
                        gather(second, (start, stop, mark), centre, block, within, scratch)
                        start += WIDTH
                    taken += 1
                if ends[0] + ends[1] == RIM:
                    break
                for lane in range(WIDTH):
                    tile.x[ends[1] + lane] = np.inf

                hidden = RIM
                for row in range(*leaf_rows(first, leaf)):
                    # An auto count pairs a point only with those after it. Its leaf leads the rim.
                    while is_auto and hidden < ends[1] and tile.row[hidden] & row_mask <= row:
                        tile.x[hidden] = np.inf
                        hidden += 1
                    position = _position(first, row)
                    hits = _classify(scratch.screen, (block, position))
                    pairs += hits
                    for doubt in range(found.doubts[0]):
                        partner = found.doubts[doubt + 1] & row_mask
                        first_slot = scratch.first_recounted + _offset(marks, partner)
                        other = _position(second, partner)
                        for turn in range(len(binning.signs)):
                            slot = bin_of_pair(position, other, shift, binning.signs[turn], binning)
                            found.slots[hits] = first_slot + slot
                            found.partners[hits] = partner
                            hits += slot >= 0
                    found.doubts[0] = 0
                    _enter(scratch.tally, (hits, row, _minus(position, shift)))
                    entered += hits
                if entered > _FLUSH_AFTER:
                    _flush(counts, totals)
                    entered = 0
    _flush(counts, totals)
    return pairs


@inline
def describe_block(tree: Tree, node: int, search: Search, t: float) -> tuple[FirstLeaf, Any]:
    """A node as the vector code needs it, and its half-widths in the catalogue's units."""
    box, unit = tree.boxes[node], search.unit
    low, high = (box[0], box[1], box[2]), (box[3], box[4], box[5])
    half = _times(_minus(high, low), 0.5)
    centre = _minus(high, half)
    radius = 0.0
    for row in range(tree.leaf_starts[tree.spans[node, 0]], tree.leaf_starts[tree.spans[node, 1]]):
        radius = max(radius, _length(_minus(_position(tree, row), centre)) * unit)
    distance = _length(centre) * unit
    slack = _MARGIN * (1 + radius) + 1e-15 * distance
    reach = search.reach * unit + slack

    rp = search.largest_rp * unit + slack
    direction, cone_radius, cone_slope = (0.0, 0.0, 1.0), rp + radius, 0.0
    if t != ALONG_AXIS and distance < radius + 0.1:
        cone_radius = reach + radius  # lines of sight point anywhere this close to the observer
    elif t != ALONG_AXIS:
        # x₂ is r_p |l| / |x₁| from the line through x₁, which is within radius / distance of ours.
        direction = _times(centre, unit / distance)
        cone_slope = t * rp / (distance - radius) + radius / distance
        cone_radius = (1 - t) * rp + 1e-3 * cone_slope * (distance + radius + reach) + slack

    depth_scale = 1 / (distance + radius + reach)
    block = FirstLeaf(
        centre,
        unit,
        _times(half, unit),
        radius,
        reach,
        direction,
        cone_radius,
        cone_slope,
        distance,
        depth_scale,
    )
    return block, _minus(half, (-slack / unit, -slack / unit, -slack / unit))


@inline
def _offset(marks: Marks, row: int) -> int:
    return marks.offsets[row] if len(marks.offsets) else 0


@inline
def _flush(histogram: np.ndarray, totals: np.ndarray) -> None:
    for start in range(0, len(histogram), len(totals)):
        for slot in range(len(totals)):
            totals[slot] += histogram[np.uint64(start + slot)]
            histogram[np.uint64(start + slot)] = 0


@inline
def _position(tree: Tree, row: int) -> Any:
    return tree.x[row], tree.y[row], tree.z[row]


@inline
def _minus(left: Any, right: Any) -> Any:
    return left[0] - right[0], left[1] - right[1], left[2] - right[2]


@inline
def _times(vector: Any, factor: float) -> Any:
    return vector[0] * factor, vector[1] * factor, vector[2] * factor


@inline
def _length(vector: Any) -> float:
    return math.sqrt(vector[0] * vector[0] + vector[1] * vector[1] + vector[2] * vector[2])
