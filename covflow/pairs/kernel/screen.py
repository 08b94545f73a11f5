"""The vector passes: float32 separations, each with a bound on its error.

Coordinates are taken relative to the middle of the block of first points and scaled so that
the largest separation is about 1, which makes the errors independent of the survey's size. A
pair is binned here only if its bound keeps it clear of every edge. The others, about one in a
thousand, are listed as doubts and binned in float64 by `exact.py`.

With u the rounding error, h the block's radius and s the separation, a coordinate is off by at
most u (h + s) and the separation vector by 2u (h + s). The constants below add the few roundings
of each formula to that, and are rounded up.
"""

from typing import Any, NamedTuple

from covflow.pairs.kernel.axes import ROUNDING, EvenAxis, Located
from covflow.pairs.kernel.lanes import WIDTH, Lanes, vector_routine

# Registers are worked on in step, so that one is always ready while the others wait for a result.
STRIDE = 4 * WIDTH


class Block(NamedTuple):
    """One leaf of first points. But for `centre` and `unit`, lengths are in scaled units."""

    centre: Any
    unit: Any
    half: Any  # of the bounding box
    radius: Any
    reach: Any  # the largest separation, with a margin for rounding
    direction: Any  # of the cone that holds every partner in bins of r_p
    cone_radius: Any
    cone_slope: Any  # what the radius gains for each unit of distance from the observer
    distance: Any  # from the observer to the centre
    depth_scale: Any  # 1 / the largest distance from the observer of any point in a pair


class Tile(NamedTuple):
    """Points near a block, side by side in float32."""

    x: Any
    y: Any
    z: Any
    depth: Any  # (|point|² − |centre|²) / 2, times the block's depth_scale
    row: Any


class Pair(NamedTuple):
    """The separations of one first point from a vector of second points."""

    across2: Lanes  # dx² + dy²
    dz: Lanes
    s2: Lanes
    first_depth: Lanes
    second_depth: Lanes
    block: Block

    def error(self, length: Lanes, of_radius: float = 3, of_length: float = 10) -> Lanes:
        floor = (self.block.radius * (of_radius * ROUNDING) + 1e-15).single()
        return length * (of_length * ROUNDING) + floor

    def error_for(self, axis: Any, length: Lanes) -> Lanes:
        """Even bins gain nothing from a bound that shrinks with the length."""
        return self.error(self.block.reach.single() if isinstance(axis, EvenAxis) else length)


class AxisSight(NamedTuple):
    """The line of sight is the third coordinate."""

    sign_mask: Any  # clears the sign bit where the absolute value is binned

    def s_mu(self, pair: Pair) -> tuple[Lanes, Lanes, Lanes]:
        inverse = pair.s2.inverse_sqrt()
        error = pair.error(inverse.like(0), of_length=0) * inverse + 10 * ROUNDING
        return pair.s2 * inverse, pair.dz * inverse, error

    def rp_pi(self, pair: Pair) -> tuple[Lanes, Lanes, Lanes, Lanes]:
        rp = pair.across2.sqrt()
        return rp, pair.error(rp), pair.dz, pair.error(pair.block.reach.single())


class RadialSight(NamedTuple):
    """The line of sight is l = (1 − t) x₁ + t x₂, seen from the origin.

    With q = |x|² / 2 and d = x₂ − x₁, d·l = q₂ − q₁ + (t − ½) s² and
    |l|² = 2 (1 − t) q₁ + 2 t q₂ − t (1 − t) s², so one number per point is enough.
    """

    sign_mask: Any
    t: Any

    def _projection(self, pair: Pair) -> tuple[Lanes, Lanes]:
        """d·l and |l|², with l scaled to at most 1."""
        scale, t = pair.block.depth_scale, self.t
        along = pair.second_depth - pair.first_depth + ((t - 0.5) * scale).single() * pair.s2
        centre = pair.block.distance * scale
        start = (centre * centre).single() + (2 * scale * (1 - t)).single() * pair.first_depth
        length2 = start + (2 * scale * t).single() * pair.second_depth
        return along, length2 - (t * (1 - t) * scale * scale).single() * pair.s2

    def s_mu(self, pair: Pair) -> tuple[Lanes, Lanes, Lanes]:
        along, length2 = self._projection(pair)
        s = pair.s2.sqrt()
        inverse = (pair.s2 * length2).inverse_sqrt()
        return s, along * inverse, (pair.error(s, 8, 36) * inverse) * (s * inverse)

    def rp_pi(self, pair: Pair) -> tuple[Lanes, Lanes, Lanes, Lanes]:
        along, length2 = self._projection(pair)
        inverse = length2.inverse_sqrt()
        s, pi = pair.s2.sqrt(), along * inverse
        error = pair.error(s, 8, 36) * inverse * inverse
        rp2 = pair.s2 - pi * pi
        inverse_rp = rp2.inverse_sqrt()
        return rp2 * inverse_rp, (2 * s + error) * error * inverse_rp, pi, error


class SMeasure(NamedTuple):
    """Bins in separation alone; angles are binned as chords."""

    s_axis: Any

    def locate(self, pair: Pair) -> Located:
        s = pair.s2.sqrt()
        return self.s_axis.locate(s, pair.error_for(self.s_axis, s))


class SquaredMeasure(NamedTuple):
    """Log bins in separation alone are log bins in its square, which needs no root."""

    s2_axis: Any

    def locate(self, pair: Pair) -> Located:
        floor = pair.error(pair.s2.like(0), of_length=0)
        error = (2 * pair.block.reach.single() + floor) * floor + (21 * ROUNDING) * pair.s2
        return self.s2_axis.locate(pair.s2, error)


class SMuMeasure(NamedTuple):
    s_axis: Any
    mu_axis: Any
    sight: Any

    def locate(self, pair: Pair) -> Located:
        s, mu, mu_error = self.sight.s_mu(pair)
        outer = self.s_axis.locate(s, pair.error_for(self.s_axis, s))
        return _nested(outer, self.mu_axis, self.sight, mu, mu_error)


class RpPiMeasure(NamedTuple):
    rp_axis: Any
    pi_axis: Any
    sight: Any

    def locate(self, pair: Pair) -> Located:
        rp, rp_error, pi, pi_error = self.sight.rp_pi(pair)
        return _nested(self.rp_axis.locate(rp, rp_error), self.pi_axis, self.sight, pi, pi_error)


def _nested(outer: Located, axis: Any, sight: Any, value: Lanes, error: Lanes) -> Located:
    inner = axis.locate((value.bits() & sight.sign_mask).bits(), error)
    return Located(
        outer.number * axis.size + inner.number,
        outer.is_inside & inner.is_inside,
        outer.is_certain & inner.is_certain,
    )


def _dot(left: Any, right: Any) -> Lanes:
    return left[0] * right[0] + left[1] * right[1] + left[2] * right[2]


@vector_routine
def gather(
    tree: Any, start: Lanes, centre: Any, block: Block, measure: Any, tile: Tile, filled: Lanes
) -> Lanes:
    """Append to `tile` those of a vector of points that can pair with the block."""
    offsets = [
        (column.load(start) - middle) * block.unit
        for column, middle in zip((tree.x, tree.y, tree.z), centre, strict=True)
    ]
    point = [offset.single() for offset in offsets]
    gaps = [
        (abs(coordinate) - half.single()).at_least(0)
        for coordinate, half in zip(point, block.half, strict=True)
    ]
    reach, sphere = block.reach.single(), (block.reach + block.radius).single()
    length2 = _dot(point, point)
    keep = (_dot(gaps, gaps) < reach * reach) & (length2 < sphere * sphere)
    if isinstance(measure, RpPiMeasure):
        along = _dot(point, [component.single() for component in block.direction])
        distance = block.distance.single()
        from_observer = (distance * (distance + 2 * along) + length2).at_least(0).sqrt()
        radius = block.cone_radius.single() + block.cone_slope.single() * from_observer
        keep = keep & (length2 - along * along < radius * radius + 1e-5 * sphere * sphere)

    for column, coordinate in zip((tile.x, tile.y, tile.z), point, strict=True):
        column.append(filled, coordinate, keep)
    if isinstance(getattr(measure, "sight", None), RadialSight):
        halfway = [
            middle * block.unit + 0.5 * offset
            for middle, offset in zip(block.centre, offsets, strict=True)
        ]
        tile.depth.append(filled, (_dot(halfway, offsets) * block.depth_scale).single(), keep)
    tile.row.append(filled, start.int32() + keep.lane_numbers(), keep)
    return filled + keep.count()


class Found(NamedTuple):
    """What `classify` makes of a tile."""

    slots: Any  # the histogram slot of each certain pair
    partners: Any  # its second point; None where no weights are needed
    doubts: Any  # the number of doubts, then their second points
    copy_mask: Any  # lanes write to several copies of a small histogram, so as not to queue
    copy_stride: Any


@vector_routine
def classify(
    point: Any, tile: Tile, start: Lanes, block: Block, measure: Any, found: Found, hits: Lanes
) -> Lanes:
    """Bin the pairs of `point` with one vector of the tile; return the new number of hits."""
    x, y, z, depth, row = (column.load(start, STRIDE) for column in tile)
    dx, dy, dz = x - point[0], y - point[1], z - point[2]
    across2 = dx * dx + dy * dy
    pair = Pair(across2, dz, across2 + dz * dz, point[3], depth, block)
    is_near = pair.s2 < (block.reach * block.reach).single()
    index, is_inside, is_certain = measure.locate(pair)

    is_hit = is_near & is_certain & is_inside
    copy = (index.lane_numbers() & found.copy_mask) * found.copy_stride
    found.slots.append(hits, index + copy, is_hit)
    if found.partners is not None:
        found.partners.append(hits, row, is_hit)

    is_doubt = is_near & ~is_certain
    with is_doubt.if_any():
        counter = start.like(0)
        listed = found.doubts[counter]
        found.doubts.append(listed.int64() + 1, row, is_doubt)
        found.doubts[counter] = listed + is_doubt.count().int32()
    return hits + is_hit.count()
