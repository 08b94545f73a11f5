"""The vector passes.

`gather` fills a tile with the points near a block. For each point of the block, `take` and `sift`
list those within reach, `measure` finds their coordinates and `classify` their bins. As one loop,
these would be a chain of results too long for the processor to work on several vectors at once.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from covflow.pairs.kernel.lanes import WIDTH, Lanes, vector_routine
from covflow.pairs.kernel.plugs import Socket
from covflow.pairs.kernel.screen import AxisSight, FirstLeaf, Pair, RpPiMeasure
from covflow.pairs.kernel.tree import LEAF

TILE = 4096
RIM = TILE + 2 * LEAF + WIDTH  # where a tile's second part starts


class Tile(NamedTuple):
    """Points near a block, side by side in float32.

    The first part is the core, which every point of the block can reach. Only the rim is sifted.
    """

    x: Any
    y: Any
    z: Any
    depth: Any  # (|point|² − |centre|²) / 2, times the block's depth_scale
    height: Any  # |point| − |centre|
    row: Any


class Candidates(NamedTuple):
    """The separations of a first point from some of a tile's points, and what else those hold."""

    s2: Any
    across2: Any
    dz: Any
    depth: Any
    height: Any
    row: Any


class Needs(NamedTuple):
    """Which parts of gathering the bins call for, each as 0 or 1."""

    cone: Any
    depth: Any
    height: Any


class Marks(NamedTuple):
    """How a pair finds the histogram of its second point's patch, where there are several.

    A row in a tile has the number of that histogram in its spare high bits. Looking it up for each
    pair would cost a tenth more.
    """

    offsets: Any  # for each second point, where its histogram starts; empty if there is just one
    stride: Any  # from one histogram to the next
    row_bits: Any


class Found(NamedTuple):
    """What `classify` makes of a tile."""

    slots: Any  # the histogram slot of each certain pair
    partners: Any  # its second point; the sifted rows are written here too
    doubts: Any  # the number of doubts, then their second points
    flawed: Any  # where the vectors start that `mend` must see to
    mended: Any  # the number of those, and the place from which it rewrote the end of the list
    copy_mask: Any  # lanes write to several copies of a small histogram, so as not to queue
    copy_stride: Any


class Screen(NamedTuple):
    """All that the vector pass is compiled for."""

    measure: Any
    cut: Any  # None, or an AngularCut
    marks: Any  # None, or Marks
    tile: Tile
    ends: Any  # of its core and of its rim
    sifted: Candidates  # those within reach; `depth` and `height` are the tile's own arrays
    coordinates: Any  # four arrays, for what `measure` hands on to `classify`
    found: Found


def _dot(left: Any, right: Any) -> Lanes:
    return left[0] * right[0] + left[1] * right[1] + left[2] * right[2]


def _offsets(position: Any, centre: Any, block: FirstLeaf) -> list[Lanes]:
    return [(value - middle) * block.unit for value, middle in zip(position, centre, strict=True)]


def _depth(offsets: list[Lanes], block: FirstLeaf) -> Lanes:
    halfway = [
        middle * block.unit + 0.5 * offset
        for middle, offset in zip(block.centre, offsets, strict=True)
    ]
    return (_dot(halfway, offsets) * block.depth_scale).single()


def _distance(position: Any, block: FirstLeaf) -> Lanes:
    return _dot(position, position).sqrt() * block.unit


@vector_routine
def gather(tree: Any, rows: Any, centre: Any, block: FirstLeaf, core: Lanes, scratch: Any) -> Lanes:
    """Append to the tile the points that can pair with the block, of the first vector of `rows`.

    `core` is the squared distance from the block's centre up to which they go to the core.
    `rows` ends with the high bits that they get.
    """
    (start, stop, mark), needs, tile = rows, scratch.needs, scratch.tile
    position = [column.load(start) for column in (tree.x, tree.y, tree.z)]
    offsets = _offsets(position, centre, block)
    point = [offset.single() for offset in offsets]
    gaps = [
        (abs(coordinate) - half.single()).at_least(0)
        for coordinate, half in zip(point, block.half, strict=True)
    ]
    reach, sphere = block.reach.single(), (block.reach + block.radius).single()
    length2 = _dot(point, point)
    is_near = (_dot(gaps, gaps) < reach * reach) & (length2 < sphere * sphere)
    row = start.int32() + is_near.lane_numbers()

    def is_in_cone() -> Lanes:
        along = _dot(point, [component.single() for component in block.direction])
        distance = block.distance.single()
        from_observer = (distance * (distance + 2 * along) + length2).at_least(0).sqrt()
        radius = block.cone_radius.single() + block.cone_slope.single() * from_observer
        return is_near & (length2 - along * along < radius * radius + 1e-5 * sphere * sphere)

    keep = is_near.changed_if(needs.cone, is_in_cone) & (row < stop.int32())
    is_core = length2 < core.single()
    parts, ends = (keep & is_core, keep & ~is_core), [scratch.ends[start.like(n)] for n in (0, 1)]

    def append(column: Any, values: Lanes) -> None:
        for end, part in zip(ends, parts, strict=True):
            column.append(end, values, part)

    for column, coordinate in zip((tile.x, tile.y, tile.z), point, strict=True):
        append(column, coordinate)
    with needs.depth.if_set():
        append(tile.depth, _depth(offsets, block))
    with needs.height.if_set():
        append(tile.height, (_distance(position, block) - block.distance).single())
    append(tile.row, row | mark.int32())
    for number, (end, part) in enumerate(zip(ends, parts, strict=True)):
        scratch.ends[start.like(number)] = end + part.count()
    return start


def _from_tile(tile: Tile, block: FirstLeaf, position: Any, start: Lanes) -> Candidates:
    x, y, z, depth, height, row = (column.load(start) for column in tile)
    offsets = _offsets(position, block.centre, block)
    dx, dy, dz = (far - own.single() for far, own in zip((x, y, z), offsets, strict=True))
    across2 = dx * dx + dy * dy
    return Candidates(across2 + dz * dz, across2, dz, depth, height, row)


def _is_near(candidates: Candidates, block: FirstLeaf) -> Lanes:
    return candidates.s2 < (block.reach * block.reach).single()


def _sifted_columns(screen: Screen) -> list[str]:
    """What the later passes read."""
    sight = getattr(screen.measure, "sight", None)
    names = ["s2", "row", *["height"] * bool(screen.cut)]
    if isinstance(sight, AxisSight):
        return [*names, "dz", *["across2"] * isinstance(screen.measure, RpPiMeasure)]
    return names + ["depth"] * bool(sight)


@vector_routine
def sift(screen: Screen, block: FirstLeaf, position: Any, start: Lanes, kept: Lanes) -> Lanes:
    """Keep those of one vector of the rim that are within reach; return their new number."""
    candidates = _from_tile(screen.tile, block, position, start)
    is_near = _is_near(candidates, block)
    if isinstance(screen.measure, RpPiMeasure):
        is_near = is_near & screen.measure.may_hold(_pair(candidates, block, position))
    for name in _sifted_columns(screen):
        getattr(screen.sifted, name).append(kept, getattr(candidates, name), is_near)
    return kept + is_near.count()


@vector_routine
def take(screen: Screen, block: FirstLeaf, position: Any, start: Lanes) -> Lanes:
    """Keep the whole of one vector of the core. Only its separations are not yet in place."""
    candidates = _from_tile(screen.tile, block, position, start)
    for name in _sifted_columns(screen):
        if name not in ("depth", "height", "row"):
            getattr(screen.sifted, name)[start] = getattr(candidates, name)
    return start


@vector_routine
def take_rows(screen: Screen, start: Lanes) -> Lanes:
    screen.sifted.row[start] = screen.tile.row.load(start)
    return start


def _sifted(screen: Screen, start: Lanes) -> Candidates:
    return Candidates(*(column.load(start) for column in screen.sifted))


def _pair(candidates: Candidates, block: FirstLeaf, position: Any) -> Pair:
    own_depth = _depth(_offsets(position, block.centre, block), block)
    s2, across2, dz, depth, _, _ = candidates
    return Pair(across2, dz, s2, own_depth, depth, block)


@vector_routine
def measure(screen: Screen, block: FirstLeaf, position: Any, start: Lanes) -> Lanes:
    """Note the coordinates in which one vector of candidates is binned, and their errors."""
    pair = _pair(_sifted(screen, start), block, position)
    for column, values in zip(screen.coordinates, screen.measure.coordinates(pair), strict=False):
        if values.is_vector:
            column[start] = values
    return start


class Binned(NamedTuple):
    slots: Lanes
    partners: Lanes
    is_hit: Lanes
    is_doubt: Lanes


def _judge(screen: Screen, block: FirstLeaf, position: Any, start: Lanes) -> Binned:
    candidates, found = _sifted(screen, start), screen.found
    pair = _pair(candidates, block, position)
    noted = zip(screen.coordinates, screen.measure.coordinates(pair), strict=False)
    number, origin, is_hit, is_miss = screen.measure.locate(
        pair, *(column.load(start) if values.is_vector else values for column, values in noted)
    )
    may_count = _is_near(candidates, block) & ~is_miss
    if screen.cut:
        stays, goes = screen.cut.test(pair, _distance(position, block), candidates.height)
        is_hit, may_count = is_hit & stays, may_count & ~goes
    slots = number + ((number.lane_numbers() & found.copy_mask) * found.copy_stride - origin)
    if screen.marks:
        slots += (candidates.row >> screen.marks.row_bits) * screen.marks.stride
    # The padding, at infinity, is never a hit.
    return Binned(slots, candidates.row, is_hit, may_count & ~is_hit)


@vector_routine
def classify(screen: Screen, block: FirstLeaf, position: Any, start: Lanes) -> Lanes:
    """List one vector of candidates as hits, which they nearly all are; return 1 if any is not."""
    verdict = _judge(screen, block, position, start)
    screen.found.slots[start] = verdict.slots
    return (~verdict.is_hit).any().int64()


@vector_routine
def mend(screen: Screen, block: FirstLeaf, position: Any, start: Lanes, hits: Lanes) -> Lanes:
    """Swap the last such vector with the end of the list, and keep only its hits there."""
    slots, partners, is_hit, is_doubt = _judge(screen, block, position, start)
    found, last = screen.found, (hits - WIDTH).at_least(start + WIDTH)
    for column, values in ((found.slots, slots), (found.partners, partners)):
        column[start] = column.load(last)
        column.append(hits - WIDTH, values, is_hit)
    with is_doubt.if_any():
        counter = hits.like(0)
        listed = found.doubts[counter]
        found.doubts.append(listed.int64() + 1, partners, is_doubt)
        found.doubts[counter] = listed + is_doubt.count().int32()
    return hits - WIDTH + is_hit.count()


def _classify_tile(settings: Any, block: FirstLeaf, position: Any) -> int:
    screen, flaws = settings[0], 0
    flawed, mended, kept = screen.found.flawed, screen.found.mended, screen.ends[0]
    # The core's rows are still listed from the last point, but where `mend` has moved them.
    for flaw in range(mended[0]):
        take_rows(screen, np.int64(flawed[np.uint64(flaw)]))
    for start in range(mended[1], kept, WIDTH):
        take_rows(screen, start)
    for start in range(0, kept, WIDTH):
        take(screen, block, position, start)
    for start in range(RIM, screen.ends[1], WIDTH):
        kept = sift(screen, block, position, start, kept)
    for lane in range(WIDTH):
        padding = np.uint64(kept + lane)
        screen.sifted.s2[padding] = screen.sifted.across2[padding] = np.inf
    for start in range(0, kept, WIDTH):
        measure(screen, block, position, start)
    for start in range(0, kept, WIDTH):
        # Without the branch, the store's address would be known late, which costs a tenth more.
        if classify(screen, block, position, start):
            flawed[np.uint64(flaws)] = start
            flaws += 1
    hits = -(-kept // WIDTH) * WIDTH
    for flaw in range(flaws - 1, -1, -1):
        hits = mend(screen, block, position, np.int64(flawed[np.uint64(flaw)]), hits)
    mended[0], mended[1] = flaws, max(hits - WIDTH, 0)
    return hits


_VECTOR = types.UniTuple(types.float64, 3)
_FIELDS = [
    _VECTOR if name in ("centre", "half", "direction") else types.float64
    for name in FirstLeaf._fields
]
SCREEN = Socket(_classify_tile, types.NamedTuple(_FIELDS, FirstLeaf), _VECTOR)
