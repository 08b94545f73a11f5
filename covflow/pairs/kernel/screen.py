"""The arithmetic of the vector pass: float32 separations, each with a bound on its error.

Coordinates are taken relative to the middle of the block of first points and scaled so that
the largest separation is about 1, which makes the errors independent of the survey's size. A
pair is binned here only if its bound keeps it clear of every edge. The others, about one in a
thousand, are listed as doubts and binned in float64 by `exact.py`.

With u the rounding error, h the block's radius and s the separation, a coordinate is off by at
most u (h + s) and the separation vector by 2u (h + s). The constants below add the few roundings
of each formula to that, and are rounded up.
"""

from typing import Any, NamedTuple

from covflow.pairs.kernel.axes import ROUNDING, EvenAxis, Located, prepared
from covflow.pairs.kernel.lanes import Lanes


class FirstLeaf(NamedTuple):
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


class Pair(NamedTuple):
    """The separations of one first point from a vector of second points."""

    across2: Lanes  # dx² + dy²
    dz: Lanes
    s2: Lanes
    first_depth: Lanes
    second_depth: Lanes
    block: FirstLeaf

    def error(self, length: Lanes, of_radius: float = 3, of_length: float = 10) -> Lanes:
        floor = (self.block.radius * (of_radius * ROUNDING) + 1e-15).single()
        return length * (of_length * ROUNDING) + floor

    def error_for(self, axis: Any, length: Lanes) -> Lanes:
        """Even bins gain nothing from a bound that shrinks with the length."""
        return self.error(self.block.reach.single() if isinstance(axis, EvenAxis) else length)


class AxisSight(NamedTuple):
    """The line of sight is the third coordinate."""

    sign_mask: Any  # clears the sign bit where the absolute value is binned

    def projection(self, pair: Pair) -> tuple[Lanes, Lanes]:
        return pair.dz, pair.dz.like(1)

    def s_mu(self, pair: Pair) -> tuple[Lanes, Lanes, Lanes]:
        inverse, rough = pair.s2.inverse_sqrt(), pair.s2.rough_inverse_sqrt()
        error = pair.error(rough.like(0), of_length=0) * rough + 10 * ROUNDING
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
    is_lopsided: Any  # 1, or None for the midpoint

    def projection(self, pair: Pair, factor: float = 1) -> tuple[Lanes, Lanes]:
        """d·l and `factor` |l|², with l scaled to at most 1."""
        scale, t = pair.block.depth_scale, self.t
        along = pair.second_depth - pair.first_depth
        if self.is_lopsided:
            along += ((t - 0.5) * scale).single() * pair.s2
        centre, slope = pair.block.distance * scale, 2 * factor * scale
        start = (factor * centre * centre).single() + (slope * (1 - t)).single() * pair.first_depth
        length2 = start + (slope * t).single() * pair.second_depth
        return along, length2 - (factor * t * (1 - t) * scale * scale).single() * pair.s2

    def s_mu(self, pair: Pair) -> tuple[Lanes, Lanes, Lanes]:
        # Multiplications are what limits this pass. With 4 |l|², Newton's step needs no halving.
        along, length2 = self.projection(pair, 4)
        s, product = pair.s2.sqrt(), pair.s2 * length2
        rough = product.rough_inverse_sqrt()
        squared = rough * rough
        mu = (along * rough) * (3 + 2**-22 - product * squared)
        return s, mu, (pair.error(s, 4 * 8, 4 * 36) * s) * squared

    def rp_pi(self, pair: Pair) -> tuple[Lanes, Lanes, Lanes, Lanes]:
        along, length2 = self.projection(pair)
        inverse = length2.inverse_sqrt()
        s, pi = pair.s2.sqrt(), along * inverse
        error = pair.error(s, 8, 36) * inverse * inverse
        rp2 = pair.s2 - pi * pi
        rp_error = (2 * s + error) * error * rp2.rough_inverse_sqrt()
        return rp2 * rp2.inverse_sqrt(), rp_error, pi, error


class SMeasure(NamedTuple):
    """Bins in separation alone; angles are binned as chords."""

    s_axis: Any

    def coordinates(self, pair: Pair) -> tuple[Lanes, ...]:
        return ()

    def locate(self, pair: Pair) -> Located:
        s = pair.s2.sqrt()
        return self.s_axis.locate(*prepared(self.s_axis, s, pair.error_for(self.s_axis, s)))


class SquaredMeasure(NamedTuple):
    """Log bins in separation alone are log bins in its square, which needs no root."""

    s2_axis: Any

    def coordinates(self, pair: Pair) -> tuple[Lanes, ...]:
        floor = pair.error(pair.s2.like(0), of_length=0)
        error = (2 * pair.block.reach.single() + floor) * floor + (21 * ROUNDING) * pair.s2
        return prepared(self.s2_axis, pair.s2, error)

    def locate(self, _: Pair, s2: Lanes, error: Lanes) -> Located:
        return self.s2_axis.locate(s2, error)


class SMuMeasure(NamedTuple):
    s_axis: Any
    mu_axis: Any
    sight: Any
    misses_some_mu: Any  # 1 or None, which the compiler can tell apart

    def coordinates(self, pair: Pair) -> tuple[Lanes, ...]:
        s, *inner = self.sight.s_mu(pair)
        return *prepared(self.s_axis, s, pair.error_for(self.s_axis, s)), *inner

    def locate(self, _: Pair, s: Lanes, s_error: Lanes, mu: Lanes, mu_error: Lanes) -> Located:
        outer = self.s_axis.locate(s, s_error)
        mu, may_miss = _folded(mu, self.sight), bool(self.misses_some_mu)
        return _nested(outer, self.mu_axis.locate(mu, mu_error, may_miss=may_miss), self.mu_axis)


class RpPiMeasure(NamedTuple):
    rp_axis: Any
    pi_axis: Any
    sight: Any
    largest_rp2: Any
    largest_pi2: Any

    def may_hold(self, pair: Pair) -> Lanes:
        """False only for pairs surely outside the bins, of those within the block's reach."""
        along, length2 = self.sight.projection(pair)
        reach = pair.block.reach.single()
        error = pair.error(reach, 8, 36)
        # Each product below is off by less than twice the error times the reach.
        along2, margin = along * along, 32 * error * (reach + error)
        is_shallow = along2 < self.largest_pi2 * length2 + margin
        return is_shallow & ((pair.s2 - self.largest_rp2) * length2 < along2 + margin)

    def coordinates(self, pair: Pair) -> tuple[Lanes, ...]:
        rp, rp_error, *inner = self.sight.rp_pi(pair)
        return *prepared(self.rp_axis, rp, rp_error), *inner

    def locate(self, _: Pair, rp: Lanes, rp_error: Lanes, pi: Lanes, pi_error: Lanes) -> Located:
        inner = self.pi_axis.locate(_folded(pi, self.sight), pi_error)
        return _nested(self.rp_axis.locate(rp, rp_error), inner, self.pi_axis)


class AngularCut(NamedTuple):
    """Pairs less than an angle apart on the sky are left out.

    With r the distance from the observer, the law of cosines makes that
    s² − (r₂ − r₁ cos θ)² < (r₁ sin θ)², so one more number per point is enough.
    """

    sine: Any
    versine: Any  # 1 − cos θ

    def test(self, pair: Pair, own: Lanes, heights: Lanes) -> tuple[Lanes, Lanes]:
        """Which pairs surely stay, and which surely go. `own` is r₁, in float64."""
        block, across, drop = pair.block, own * self.sine, own * self.versine
        # No length here is longer than this, nor off by more than a few roundings of it.
        length = 2 * block.radius + block.reach + drop
        error = length * (16 * ROUNDING * length + 1e-14 * own) + 2 * ROUNDING * across * across
        along = heights - (own - block.distance - drop).single()
        across2 = pair.s2 - along * along
        low, high = (across * across - error).single(), (across * across + error).single()
        return high < across2, across2 < low


def _folded(value: Lanes, sight: Any) -> Lanes:
    return (value.bits() & sight.sign_mask).bits()


def _nested(outer: Located, inner: Located, inner_axis: Any) -> Located:
    return Located(
        outer.number * inner_axis.size + inner.number,
        outer.origin * inner_axis.size + inner.origin,
        outer.is_hit & inner.is_hit,
        outer.is_miss | inner.is_miss,
    )
