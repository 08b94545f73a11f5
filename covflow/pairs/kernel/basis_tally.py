"""The tally that adds a user's basis functions, and their products, for each pair."""

import collections
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core.errors import NumbaError

from covflow.errors import InputError
from covflow.jit import inline
from covflow.pairs.kernel.lanes import I32, Lanes, Memory, aligned, vector_routine

MOST_VALUES = 32
_SERIAL = itertools.count()


@functools.partial(inline, no_cpython_wrapper=False)  # users may call it from Python
def cubic_splines(s: float, low: float, high: float, size: int) -> Any:
    """Cubic B-splines on even knots, for use inside the function of a `PairBasis`.

    Parameters
    ----------
    s : float
        The separation at which they are evaluated.
    low, high : float
        The range [low, high) that the knots span.
    size : int
        The number of splines, at least 4.

    Returns
    -------
    first : int
        The index of the first of the four splines that can be non-zero at `s`.
    values : tuple of float
        The values of those four.
    """
    position = (s - low) * ((size - 3) / (high - low))
    first = min(max(int(position), 0), size - 4)
    t = position - first
    u, t2 = 1 - t, t * t
    u2 = u * u
    middle = 2 / 3 + t2 * (0.5 * t - 1), 2 / 3 + u2 * (0.5 * u - 1)
    return first, (u2 * u * (1 / 6), middle[0], middle[1], t2 * t * (1 / 6))


def padded(length: int) -> int:
    """Whole cache lines: a vector that straddles two cannot be read back soon after its store."""
    return -(-length // 8) * 8


def window_length(width: int) -> int:
    return padded(width) + padded(width * (width + 1) // 2)


@functools.lru_cache(maxsize=16)
def tally_for(function: Callable[..., Any], size: int) -> tuple[Any, int]:
    """The tally class for a user's function, and the number of values that it returns."""
    from numba import types

    compiled, row = inline(function), types.float64[::1]
    try:
        compiled.compile((types.float64, row, row))
    except (NumbaError, TypeError) as error:
        raise InputError(f"numba cannot compile the basis {function.__name__}: {error}") from None
    returned = compiled.nopython_signatures[0].return_type
    parts: Any = getattr(returned, "types", ())
    is_short = (
        len(parts) == 2 and isinstance(parts[0], types.Integer) and hasattr(parts[1], "types")
    )
    values = parts[1].types if is_short else parts
    width = len(values)
    if not (width <= min(size, MOST_VALUES) and (width == size or (is_short and width))) or any(
        value != types.float64 for value in values
    ):
        raise InputError(
            f"the basis {function.__name__} must return a tuple of {size} floats (write 1.0 for "
            f"1), or an index and a shorter tuple, of at most {MOST_VALUES}. It returns {returned}."
        )
    evaluate = (
        compiled if is_short else inline(lambda s, first, second: (0, compiled(s, first, second)))
    )
    last, span = size - width + 1, window_length(width)
    lanes = (0,) * width  # only its length is used, which the compiler then knows

    def enter(self: Any, hits: Any, count: int, row: int, origin: Any) -> None:
        (squares, places, values, copy_mask), own = hits.room, self.first_properties[row]
        x, y, z = self.second_positions
        # Three loops, so that the arithmetic of the function can be vectorised.
        for pair in range(count):
            partner = hits.partners[pair]
            dx, dy, dz = x[partner] - origin[0], y[partner] - origin[1], z[partner] - origin[2]
            squares[pair] = dx * dx + dy * dy + dz * dz
        for pair in range(count):
            s = math.sqrt(squares[pair])
            start, found = evaluate(s, own, self.second_properties[hits.partners[pair]])
            # There is one bin, so pairs can take its copies strictly in turn.
            window = np.int64(min(np.uint64(start), np.uint64(last)))
            places[pair] = ((pair & copy_mask) * (last + 1) + window) * span
            for number in range(width):
                values[np.uint64(pair * width + number)] = found[number]
        for pair in range(count):
            weight = self.first[row] * self.second[hits.partners[pair]]
            _add_window(hits.histogram, np.int64(places[pair]), weight, values, pair * width, lanes)

    def make_room(self: Any, pairs: int, copies: int) -> Any:
        values = aligned(pairs * width, float)
        return np.empty(pairs), np.empty(pairs, np.uint32), values, copies - 1

    # numba tells named tuples apart by their names, so each function needs its own.
    fields = ["first", "second", "first_properties", "second_properties", "second_positions"]
    named_tuple: Any = collections.namedtuple
    base = named_tuple(f"Basis{next(_SERIAL)}", [*fields, "planes"])
    return type(base.__name__, (base,), {"enter": enter, "make_room": make_room}), width


@vector_routine
def _add_window(
    histogram: Memory, place: Lanes, weight: Lanes, values: Memory, start: Lanes, lanes: list[Lanes]
) -> Lanes:
    """Add w f, and after it the upper triangle of w f fᵀ, as two vectors."""
    builder, width = place.builder, len(lanes)
    plain = values.load(start, width)
    weighted = plain * weight

    def picked(source: ir.Value, lanes: np.ndarray) -> Lanes:
        order = ir.VectorType(I32, lanes.size)([I32(lane) for lane in lanes.tolist()])
        return place.wrap(builder.shuffle_vector(source, source, order))

    rows, columns = np.triu_indices(width)
    histogram[place] = histogram.load(place, width) + weighted
    outer = picked(weighted.value, rows) * picked(plain.value, columns)
    after = place + padded(width)
    histogram[after] = histogram.load(after, len(rows)) + outer
    return place
