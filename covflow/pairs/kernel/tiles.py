"""The two vector passes: filling a tile with the points near a block, and binning their pairs."""

from typing import Any, NamedTuple

from numba import types

from covflow.pairs.kernel.lanes import WIDTH, Lanes, vector_routine
from covflow.pairs.kernel.plugs import Socket
from covflow.pairs.kernel.screen import Block, Pair

# Registers are worked on in step, so that one is always ready while the others wait for a result.
STRIDE = 4 * WIDTH


class Tile(NamedTuple):
    """Points near a block, side by side in float32."""

    x: Any
    y: Any
    z: Any
    depth: Any  # (|point|² − |centre|²) / 2, times the block's depth_scale
    height: Any  # |point| − |centre|
    row: Any


class Needs(NamedTuple):
    """Which parts of gathering the bins call for, each as 0 or 1."""

    cone: Any
    depth: Any
    height: Any


class Found(NamedTuple):
    """What `classify` makes of a tile."""

    slots: Any  # the histogram slot of each certain pair
    partners: Any  # its second point
    lists_partners: Any  # 0 where no weights are needed
    doubts: Any  # the number of doubts, then their second points
    copy_mask: Any  # lanes write to several copies of a small histogram, so as not to queue
    copy_stride: Any


class Screen(NamedTuple):
    """All that the vector pass is compiled for."""

    measure: Any
    cut: Any  # None, or an AngularCut
    tile: Tile
    found: Found


def _dot(left: Any, right: Any) -> Lanes:
    return left[0] * right[0] + left[1] * right[1] + left[2] * right[2]


def _offsets(position: Any, centre: Any, block: Block) -> list[Lanes]:
    return [(value - middle) * block.unit for value, middle in zip(position, centre, strict=True)]


def _depth(offsets: list[Lanes], block: Block) -> Lanes:
    halfway = [
        middle * block.unit + 0.5 * offset
        for middle, offset in zip(block.centre, offsets, strict=True)
    ]
    return (_dot(halfway, offsets) * block.depth_scale).single()


def _distance(position: Any, block: Block) -> Lanes:
    return _dot(position, position).sqrt() * block.unit


@vector_routine
def gather(
    tree: Any, start: Lanes, centre: Any, block: Block, needs: Needs, tile: Tile, filled: Lanes
) -> Lanes:
    """Append to `tile` those of a vector of points that can pair with the block."""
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

    def is_in_cone() -> Lanes:
        along = _dot(point, [component.single() for component in block.direction])
        distance = block.distance.single()
        from_observer = (distance * (distance + 2 * along) + length2).at_least(0).sqrt()
        radius = block.cone_radius.single() + block.cone_slope.single() * from_observer
        return is_near & (length2 - along * along < radius * radius + 1e-5 * sphere * sphere)

    keep = is_near.changed_if(needs.cone, is_in_cone)
    for column, coordinate in zip((tile.x, tile.y, tile.z), point, strict=True):
        column.append(filled, coordinate, keep)
    with needs.depth.if_set():
        tile.depth.append(filled, _depth(offsets, block), keep)
    with needs.height.if_set():
        tile.height.append(filled, (_distance(position, block) - block.distance).single(), keep)
    tile.row.append(filled, (tree.start + start).int32() + keep.lane_numbers(), keep)
    return filled + keep.count()


@vector_routine
def classify(screen: Screen, block: Block, position: Any, start: Lanes, hits: Lanes) -> Lanes:
    """Bin the pairs of a point with one vector of the tile; return the new number of hits."""
    measure, cut, tile, found = screen
    offsets = _offsets(position, block.centre, block)
    x, y, z, depth, height, row = (column.load(start, STRIDE) for column in tile)
    dx, dy, dz = (far - own.single() for far, own in zip((x, y, z), offsets, strict=True))
    across2 = dx * dx + dy * dy
    pair = Pair(across2, dz, across2 + dz * dz, _depth(offsets, block), depth, block)
    is_near = pair.s2 < (block.reach * block.reach).single()
    index, is_inside, is_certain = measure.locate(pair)
    if cut:
        stays, goes = cut.test(pair, _distance(position, block), height)
        is_certain = is_certain & stays

    is_hit = is_near & is_certain & is_inside
    copy = (index.lane_numbers() & found.copy_mask) * found.copy_stride
    found.slots.append(hits, index + copy, is_hit)
    with found.lists_partners.if_set():
        found.partners.append(hits, row, is_hit)

    is_doubt = is_near & ~is_certain
    with is_doubt.if_any():
        if cut:
            is_doubt = is_doubt & ~goes
        counter = start.like(0)
        listed = found.doubts[counter]
        found.doubts.append(listed.int64() + 1, row, is_doubt)
        found.doubts[counter] = listed + is_doubt.count().int32()
    return hits + is_hit.count()


def _classify_tile(settings: Any, block: Block, position: Any, filled: int) -> int:
    screen, hits = settings[0], 0
    for start in range(0, filled, STRIDE):
        hits = classify(screen, block, position, start, hits)
    return hits


_VECTOR = types.UniTuple(types.float64, 3)
_FIELDS = [
    _VECTOR if name in ("centre", "half", "direction") else types.float64 for name in Block._fields
]
SCREEN = Socket(_classify_tile, types.NamedTuple(_FIELDS, Block), _VECTOR, types.int64)
