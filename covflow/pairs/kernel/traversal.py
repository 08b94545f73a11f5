"""The one loop over pairs.

For each leaf of first points, the points within reach are gathered into tiles. Each first point
is then compared with a tile by the vector pass, and a scalar pass adds the hits to a histogram.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from covflow.jit import inline, jit
from covflow.pairs.kernel.exact import ALONG_AXIS, Binning, bin_of_pair
from covflow.pairs.kernel.lanes import WIDTH, aligned
from covflow.pairs.kernel.screen import STRIDE, Block, Found, Tile, classify, gather
from covflow.pairs.kernel.tallies import Staged, counts_whole_pairs, enter, planes_of, stage
from covflow.pairs.kernel.tree import LEAF, Tree, nearby_leaves

TILE = 1024
_PADDED = TILE + 2 * LEAF + STRIDE
_MARGIN = 1e-5  # far above float32's rounding, so that culling never loses a pair
_FLUSH_AFTER = 2**31  # pairs; a 32-bit histogram cannot have overflowed before then


class Search(NamedTuple):
    """Where the partners of a point can be."""

    reach: float
    reach_along: tuple[float, float, float]
    largest_rp: float
    unit: float  # a power of two that scales `reach` to about 1
    shifts: np.ndarray  # (image, 3): the periodic images of the second points
    is_auto: bool


class Scratch(NamedTuple):
    """One thread's buffers."""

    leaves: np.ndarray
    tile: Tile
    found: Found
    histogram: np.ndarray  # (copy, bin, plane), flat
    staged: Staged | None


def make_scratch(second: Tree, size: int, tally: Any) -> Scratch:
    *coordinates, row, slots, partners, doubts = aligned(8 * _PADDED, np.uint32).reshape(8, -1)
    x, y, z, depth = (words.view(np.float32) for words in coordinates)
    is_whole, planes = counts_whole_pairs(tally), planes_of(tally)
    copies = max(count for count in (1, 2, 4, 8) if count == 1 or count * size * planes <= 3072)
    return Scratch(
        np.empty(len(second.leaf_nodes), np.int32),
        Tile(x, y, z, depth, row),
        Found(slots, None if is_whole else partners, doubts, np.int32(copies - 1), np.int32(size)),
        aligned(copies * size * planes, np.uint32 if is_whole else np.float64),
        _staging_room(tally.width, copies) if hasattr(tally, "stage") else None,
    )


def _staging_room(width: int, copies: int) -> Staged:
    values = aligned(_PADDED * width, float)
    return Staged(np.empty(_PADDED), np.empty(_PADDED, np.uint32), values, copies - 1)


def compiled_traversal(measure: Any, tally: Any) -> Any:
    """The kernel for these kinds of bins and tally. One with a user's code is not kept on disk."""
    return _compiled(_type_names((measure, tally)), not hasattr(tally, "stage"))


@functools.cache
def _compiled(variant: str, cache: bool) -> Any:
    return jit(_count_leaves, variant, cache=cache, _nrt=False)


def _type_names(value: Any) -> str:
    parts = map(_type_names, value) if isinstance(value, tuple) else ()
    return f"{type(value).__name__}({''.join(parts)})"


def _count_leaves(
    first: Tree,
    second: Tree,
    tally: Any,
    leaves: np.ndarray,
    search: Search,
    measure: Any,
    binning: Binning,
    scratch: Scratch,
    screened: np.ndarray,
    recounted: np.ndarray,
) -> int:
    """Add the pairs of some leaves to `screened` and, the doubtful ones, to `recounted`.

    Returns the number of pairs added to `screened`, whatever their weights.
    """
    tile, found, histogram = scratch.tile, scratch.found, scratch.histogram
    staged, pairs, flushed = scratch.staged, 0, 0
    for leaf in leaves:
        block, half = _describe_block(first, leaf, search, binning.t)
        for image in search.shifts:
            shift = (image[0], image[1], image[2])
            centre = _minus(block.centre, shift)
            nearby = nearby_leaves(
                second,
                centre,
                half,
                search.reach,
                search.reach_along,
                leaf if search.is_auto else 0,
                scratch.leaves,
            )
            taken = 0
            while taken < nearby:
                filled = 0
                while taken < nearby and filled <= TILE - LEAF:
                    start = scratch.leaves[taken] * LEAF
                    for lane in range(0, LEAF, WIDTH):
                        filled = gather(second, start + lane, centre, block, measure, tile, filled)
                    taken += 1
                for lane in range(STRIDE):
                    tile.x[filled + lane] = np.inf

                hidden = 0
                for row in range(leaf * LEAF, min((leaf + 1) * LEAF, first.size)):
                    # An auto count pairs a point only with those after it.
                    while search.is_auto and hidden < filled and tile.row[hidden] <= row:
                        tile.x[hidden] = np.inf
                        hidden += 1
                    position = _position(first, row)
                    point = _relative(position, block)
                    hits = 0
                    for start in range(0, filled, STRIDE):
                        hits = classify(point, tile, start, block, measure, found, hits)

                    origin = _minus(position, shift)
                    _stage(tally, staged, origin, second, row, found.partners, hits)
                    for hit in range(hits):
                        partner = _partner(found.partners, hit)
                        enter(tally, histogram, found.slots[hit], row, partner, (staged, hit))
                    for doubt in range(found.doubts[0]):
                        partner = found.doubts[doubt + 1]
                        other = _position(second, partner)
                        for sign in binning.signs:
                            place = bin_of_pair(position, other, shift, sign, binning)
                            if place >= 0:
                                alone = found.doubts[doubt + 1 :]
                                _stage(tally, staged, origin, second, row, alone, 1)
                                enter(tally, recounted, np.uint32(place), row, partner, (staged, 0))
                    found.doubts[0] = 0
                    pairs += hits
                if pairs - flushed > _FLUSH_AFTER:
                    _flush(histogram, screened)
                    flushed = pairs
    _flush(histogram, screened)
    return pairs


@inline
def _partner(partners: Any, hit: int) -> Any:
    return np.uint32(0) if partners is None else partners[hit]


@inline
def _stage(
    tally: Any, staged: Any, origin: Any, tree: Tree, row: int, partners: Any, count: int
) -> None:
    if staged is not None:
        for pair in range(count):
            gap = _minus(_position(tree, partners[pair]), origin)
            staged.squared_separations[pair] = gap[0] ** 2 + gap[1] ** 2 + gap[2] ** 2
        stage(tally, staged, row, partners, count)


@inline
def _describe_block(tree: Tree, leaf: int, search: Search, t: float) -> tuple[Block, Any]:
    """The leaf as the vector code needs it, and its half-widths in the catalogue's units."""
    box, unit = tree.boxes[tree.leaf_nodes[leaf]], search.unit
    low, high = (box[0], box[1], box[2]), (box[3], box[4], box[5])
    half = _times(_minus(high, low), 0.5)
    centre = _minus(high, half)
    radius = 0.0
    for row in range(leaf * LEAF, min((leaf + 1) * LEAF, tree.size)):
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
    block = Block(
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
def _relative(position: Any, block: Block) -> Any:
    """A first point in the form that a tile holds its partners."""
    offset = _times(_minus(position, block.centre), block.unit)
    depth = 0.0
    for axis in range(3):
        depth += (block.centre[axis] * block.unit + 0.5 * offset[axis]) * offset[axis]
    single = np.float32
    return (
        single(offset[0]),
        single(offset[1]),
        single(offset[2]),
        single(depth * block.depth_scale),
    )


@inline
def _flush(histogram: np.ndarray, totals: np.ndarray) -> None:
    for start in range(0, len(histogram), len(totals)):
        copy = histogram[start:]
        for slot in range(len(totals)):
            totals[slot] += copy[slot]
            copy[slot] = 0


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
    return math.sqrt(vector[0] ** 2 + vector[1] ** 2 + vector[2] ** 2)
