"""Finding the bin of a float32 value, and knowing when rounding could have changed it.

The fields of these tuples are numbers and arrays in Python, and `Lanes` and `Memory` while a
kernel is compiled, which is when their methods run.
"""

from typing import Any, NamedTuple

import numpy as np

from covflow.pairs.kernel.lanes import Lanes

ROUNDING = 2.0**-24  # the relative error of one float32 operation
_TO_INTEGER = 1.5 * 2**23  # a float32 near this has a whole number in its low bits
_TO_INTEGER_BITS, _ONE_BITS = np.array([_TO_INTEGER, 1], np.float32).view(np.int32).tolist()
_MOST_CELLS = 1 << 16
_LOG2_SERIES = (
    np.polynomial.Chebyshev.interpolate(lambda x: np.log2(1 + x), 5, (0, 1))
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)
_LOG2_ERROR = 2e-5


class Located(NamedTuple):
    number: Lanes
    origin: Lanes  # the number of the first bin, which is cheapest to take off at the very end
    is_hit: Lanes  # surely in that bin; false wherever the value or its error is NaN
    is_miss: Lanes  # surely in no bin


class EvenAxis(NamedTuple):
    """Bins of one width, found by arithmetic.

    The edges are put on the whole numbers from a power of two upwards. A float32 there is a number
    in fixed point, whose high bits are the bin and whose low bits the place within it.
    """

    size: Any
    scale: Any
    offset: Any  # includes a margin for the errors of this arithmetic
    clearance: Any  # the first edge, plus twice that margin
    first: Any  # the place of the first edge
    last: Any
    fraction_bits: Any
    to_first_bin: Any  # a mask that clears the bin's number

    def locate(self, value: Lanes, error: Lanes, *, may_miss: bool = True) -> Located:
        """The highest place that the value can have must be twice its error past an edge."""
        highest = value * self.scale + (error * self.scale + self.offset)
        clearance = error * (2 * self.scale) + self.clearance
        # What is outside the bins is moved onto an edge, where it is no hit.
        place = (highest.at_least(self.first).at_most(self.last) if may_miss else highest).bits()
        return Located(
            place >> self.fraction_bits,
            self.first.bits() >> self.fraction_bits,
            clearance < (place & self.to_first_bin).bits(),
            (highest < self.first) | (self.last - self.first < highest - clearance),
        )


class LogAxis(NamedTuple):
    """Bins of one width in the logarithm, which a polynomial gives closely enough."""

    even: Any  # an EvenAxis in log₂

    def prepare(self, value: Lanes, error: Lanes) -> tuple[Lanes, Lanes]:
        bits = value.bits()
        exponent = ((bits >> 23) + _TO_INTEGER_BITS).bits() - (_TO_INTEGER + 127)
        fraction = ((bits & (2**23 - 1)) + _ONE_BITS).bits() - 1
        logarithm = fraction.like(_LOG2_SERIES[-1])
        for coefficient in _LOG2_SERIES[-2::-1]:
            logarithm = logarithm * fraction + coefficient
        # Negating the bits gives from 1 to 9/8 of 1 / value.
        relative_error = error * (2 * _ONE_BITS - bits).bits()
        return exponent + logarithm, (2 * relative_error).or_infinite(error < 0.125 * value)

    def locate(self, logarithm: Lanes, error: Lanes) -> Located:
        return self.even.locate(logarithm, error)


class UnevenAxis(NamedTuple):
    """Any edges. The leading bits of a value pick a cell, and a table gives its nearest edge."""

    size: Any
    offset: Any  # makes every value in range positive
    lowest: Any
    highest: Any
    shift: Any
    first_cell: Any
    cell_width: Any  # the least width of a cell, relative to the value in it
    table: Any  # per cell, the edge's float32 bits and, in the high half, its number

    def locate(self, value: Lanes, error: Lanes, *, may_miss: bool = True) -> Located:
        key = (value + self.offset).at_least(self.lowest).at_most(self.highest)
        entry = self.table[(key.bits() >> self.shift) - self.first_cell]
        beyond_edge = value - entry.int32().bits()
        index = (entry >> 32).int32() - (beyond_edge.bits() >> 31)
        is_certain = (error < abs(beyond_edge)) & (error < key * self.cell_width)
        is_inside = index < self.size
        is_hit = is_certain & is_inside if may_miss else is_certain
        return Located(index, self.size.like(0), is_hit, is_certain & ~is_inside)


def prepared(axis: Any, value: Lanes, error: Lanes) -> tuple[Lanes, Lanes]:
    """What `axis.locate` takes. This is a step of its own so that it can go in an earlier pass."""
    return axis.prepare(value, error) if isinstance(axis, LogAxis) else (value, error)


def make_axis(edges: np.ndarray, *, may_be_log: bool = False) -> EvenAxis | LogAxis | UnevenAxis:
    """The cheapest axis for these edges. `may_be_log` promises that no value is negative."""
    if even := _even_axis(edges, 0):
        return even
    if may_be_log and edges[0] > 2.0**-60 and (even := _even_axis(np.log2(edges), _LOG2_ERROR)):
        return LogAxis(even)
    return _uneven_axis(edges)


def _even_axis(edges: np.ndarray, value_error: float) -> EvenAxis | None:
    count = len(edges) - 1
    scale = count / (edges[-1] - edges[0])
    strays = (edges - edges[0]) * scale - np.arange(count + 1)
    unevenness, offset = np.ptp(strays) / 2, -edges[0] * scale - (strays.min() + strays.max()) / 2
    # Edges may be a little uneven, as log angles are in chords: that only widens the doubt.
    if unevenness + value_error * scale > 2e-3 or count >= 2**22:
        return None
    first, fraction_bits = 2 ** count.bit_length(), 23 - count.bit_length()
    rounding = ROUNDING * (4 * np.abs(edges).max() * scale + 3 * first)
    margin = unevenness + value_error * scale + rounding
    places = scale, first + offset + margin, first + 2 * margin, first, first + count
    bits = fraction_bits, np.float32(first).view(np.int32) | 2**fraction_bits - 1
    return EvenAxis(np.int32(count), *map(np.float32, places), *map(np.int32, bits))


def _uneven_axis(edges: np.ndarray) -> UnevenAxis:
    widths = np.diff(edges)
    # Values are below 2, and float32 cannot tell apart keys much closer than this to the offset.
    margin = max(widths[0], 2.0**-12 * abs(edges[0]), 2.0**-60)
    offset = np.float32(margin - edges[0])
    keys = edges + offset
    lowest, highest = np.float32(keys[0] / 2), np.float32(keys[-1] * 2)
    octaves = np.log2(float(highest) / float(lowest)) + 1
    wanted = np.ceil(np.log2(4 * (keys[1:] / widths).max()))
    fraction_bits = int(min(wanted, np.log2(_MOST_CELLS / octaves)))
    shift = 23 - fraction_bits
    first_cell, last_cell = (int(key.view(np.int32)) >> shift for key in (lowest, highest))

    bounds = (np.arange(first_cell, last_cell + 2, dtype=np.int32) << shift).view(np.float32)
    low, high = bounds[:-1].astype(float), bounds[1:].astype(float)
    nearest = np.searchsorted((keys[:-1] + keys[1:]) / 2, (low + high) / 2)
    # A value is trusted up to one cell width away, so no second edge may be that close.
    guard = 1.25 * (high - low)
    neighbours = np.concatenate([[-np.inf], keys, [np.inf]])
    is_crowded = (neighbours[nearest] > low - guard) | (neighbours[nearest + 2] < high + guard)
    edge = np.where(is_crowded, np.nan, edges[nearest]).astype(np.float32)
    return UnevenAxis(
        np.int32(len(widths)),
        offset,
        lowest,
        highest,
        np.int32(shift),
        np.int32(first_cell),
        np.float32(2.0 ** -(fraction_bits + 1)),
        nearest.astype(np.int64) << 32 | edge.view(np.uint32),
    )
