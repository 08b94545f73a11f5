"""Finding the bin of a float32 value, and knowing when rounding could have changed it.

The fields of these tuples are numbers and arrays in Python, and `Lanes` and `Memory` while a
kernel is compiled, which is when `locate` runs.
"""

from typing import Any, NamedTuple

import numpy as np

from covflow.pairs.lanes import Lanes

ROUNDING = 2.0**-24  # the relative error of one float32 operation
_TO_INTEGER = 1.5 * 2**23  # adding this leaves the nearest integer in the low bits
_MOST_CELLS = 1 << 16


class Located(NamedTuple):
    number: Lanes
    is_inside: Lanes
    is_certain: Lanes  # false wherever the value or its error is NaN


class EvenAxis(NamedTuple):
    """Bins of one width, found by arithmetic."""

    size: Any
    scale: Any
    offset: Any  # puts the middle of bin k at k
    clearance: Any  # half a bin, less the errors of this arithmetic

    def locate(self, value: Lanes, error: Lanes) -> Located:
        position = value * self.scale + self.offset
        shifted = position + _TO_INTEGER
        index = shifted.bits() - int(np.float32(_TO_INTEGER).view(np.int32))
        from_middle = abs(position - (shifted - _TO_INTEGER))
        return Located(index, index < self.size, from_middle < self.clearance - error * self.scale)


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

    def locate(self, value: Lanes, error: Lanes) -> Located:
        key = (value + self.offset).at_least(self.lowest).at_most(self.highest)
        entry = self.table[(key.bits() >> self.shift) - self.first_cell]
        beyond_edge = value - entry.int32().bits()
        index = (entry >> 32).int32() - (beyond_edge.bits() >> 31)
        is_certain = (error < abs(beyond_edge)) & (error < key * self.cell_width)
        return Located(index, index < self.size, is_certain)


def make_axis(edges: np.ndarray) -> EvenAxis | UnevenAxis:
    count = len(edges) - 1
    scale = count / (edges[-1] - edges[0])
    unevenness = np.abs((edges - edges[0]) * scale - np.arange(count + 1)).max()
    if unevenness > 1e-4:
        return _uneven_axis(edges)
    slack = unevenness + 4 * ROUNDING * (np.abs(edges).max() * scale + count + 1)
    return EvenAxis(
        np.int32(count), *map(np.float32, (scale, -edges[0] * scale - 0.5, 0.5 - slack))
    )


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
