"""Sums of basis functions over pairs, for bases that depend on more than separation."""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core.errors import NumbaError

from covflow.catalogs.catalog import Catalog
from covflow.errors import InputError, suggest
from covflow.jit import inline
from covflow.pairs.bins import Bins, Period
from covflow.pairs.count import PairCounter
from covflow.pairs.indexed import Indexed
from covflow.pairs.lanes import I32, Lanes, Memory, vector_routine
from covflow.pairs.weighting import weigh_pairs

if TYPE_CHECKING:
    import xarray as xr

MOST_VALUES, MOST_COMPONENTS = 32, 1000
_SERIAL = itertools.count()


class PairBasis:
    """Basis functions of a pair (Storey-Fisher & Hogg), for separations in `s` = (low, high).

    `function(s, first, second)` must be one that numba can compile, and symmetric in the two
    points. `first` and `second` hold their `properties`, in that order. It returns a tuple of
    the `size` values. If only a few neighbouring functions are ever non-zero at once, as with
    splines, it is much faster to return `(index of the first, tuple of those values)`.

    >>> def evolving(s, first, second):
    ...     return 1.0, (first[0] + second[0]) / 2
    >>> PairBasis(evolving, size=2, s=(10, 50), properties=["z"]).size
    2
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        size: int,
        s: Sequence[float],
        properties: Sequence[str] = (),
    ) -> None:
        if np.shape(s) != (2,) or not 1 <= size <= MOST_COMPONENTS:
            raise InputError(
                f"a basis needs s = (low, high) and a size from 1 to {MOST_COMPONENTS}."
            )
        self.function = getattr(function, "py_func", function)
        self.size, self.bins = size, Bins(s=s)
        self.properties = (properties,) if isinstance(properties, str) else tuple(properties)

    def properties_of(self, points: Indexed) -> np.ndarray:
        known = points.catalog.properties
        columns = np.empty((points.tree.size, len(self.properties)))
        for column, name in zip(columns.T, self.properties, strict=True):
            if name not in known:
                hint = suggest(name, known) if known else "Randoms need the properties too."
                raise InputError(f"the basis needs the property {name!r} of every point. {hint}")
            column[:] = known[name][points.order]
        return columns


@inline
def cubic_splines(s: float, low: float, high: float, size: int) -> Any:
    """`size` cubic B-splines on even knots that span [low, high), in a `PairBasis`'s short form."""
    position = (s - low) * ((size - 3) / (high - low))
    first = min(max(int(position), 0), size - 4)
    t = position - first
    u, t2 = 1 - t, t * t
    u2 = u * u
    middle = 2 / 3 + t2 * (0.5 * t - 1), 2 / 3 + u2 * (0.5 * u - 1)
    return first, (u2 * u * (1 / 6), middle[0], middle[1], t2 * t * (1 / 6))


class Projected(NamedTuple):
    sums: np.ndarray  # Σ w f
    products: np.ndarray  # Σ w f fᵀ
    norm: float
    pairs: int


def project_pairs(
    first: Catalog,
    second: Catalog | None = None,
    *,
    basis: PairBasis,
    period: Period = None,
    threads: int = 1,
) -> "xr.Dataset":
    """The sums over pairs of w f (`sums`) and of w f fᵀ (`products`), with `attrs["norm"]`.

    Pairs and norm are those of `count_pairs`. Divided by the norm, these are the v and T of the
    Continuous-Function Estimator.
    """
    import xarray as xr

    counter = PairCounter(basis.bins, period, threads)
    found = project(counter, basis, *counter.index_all(first, second))
    variables = {
        "sums": ("component", found.sums),
        "products": (("component", "component2"), found.products),
    }
    return xr.Dataset(variables, attrs={"norm": found.norm})


def project(
    counter: PairCounter, basis: PairBasis, first: Indexed, second: Indexed | None = None
) -> Projected:
    sides = first, second or first
    if any(side.catalog.bitweights is not None for side in sides):
        raise InputError("a basis of pairs cannot be combined with bitwise weights.")
    _, norm = weigh_pairs(first, second, counter.convention, None, counter.periods)
    kind, width = _compile(basis.function, basis.size)
    starts, span = basis.size - width + 1, _window_length(width)
    # One more window than is valid catches a function that returns an index out of range.
    properties = [basis.properties_of(side) for side in sides]
    tally = kind(first.weights, sides[1].weights, *properties, (starts + 1) * span)
    totals, pairs = counter.traverse(first, second, tally)
    windows = totals.reshape(starts + 1, span)
    if windows[-1].any() or not np.isfinite(windows).all():
        raise InputError(
            f"the basis {basis.function.__name__} gave a value that is not finite, or an index "
            f"outside 0 to {starts - 1}."
        )
    sums, products = np.zeros(basis.size), np.zeros((basis.size, basis.size))
    rows, columns = np.triu_indices(width)
    for start, window in enumerate(windows[:-1]):
        sums[start : start + width] += window[:width]
        products[start + rows, start + columns] += window[_padded(width) :][: len(rows)]
    return Projected(sums, products + np.triu(products, 1).T, norm, pairs)


def _padded(length: int) -> int:
    """Whole cache lines: a vector that straddles two cannot be read back soon after its store."""
    return -(-length // 8) * 8


def _window_length(width: int) -> int:
    return _padded(width) + _padded(width * (width + 1) // 2)


@functools.lru_cache(maxsize=16)
def _compile(function: Callable[..., Any], size: int) -> tuple[Any, int]:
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
    last, span = size - width + 1, _window_length(width)
    lanes = (0,) * width  # only its length is used, which the compiler then knows

    def stage(self: Any, staged: Any, row: Any, partners: Any, count: int) -> None:
        own = self.first_properties[row]
        for pair in range(count):
            s = math.sqrt(staged.squared_separations[pair])
            start, values = evaluate(s, own, self.second_properties[partners[pair]])
            # There is one bin, so pairs can take its copies strictly in turn.
            window = np.int64(min(np.uint64(start), np.uint64(last)))
            staged.places[pair] = ((pair & staged.copy_mask) * (last + 1) + window) * span
            for number in range(width):
                staged.values[np.uint64(pair * width + number)] = values[number]

    def enter(self: Any, histogram: Any, slot: Any, row: Any, partner: Any, staged: Any) -> None:
        room, pair = staged
        place = np.int64(room.places[pair])
        weight = self.first[row] * self.second[partner]
        _add_window(histogram, place, weight, room.values, pair * width, lanes)

    # numba tells named tuples apart by their names, so each function needs its own.
    fields = ["first", "second", "first_properties", "second_properties", "planes"]
    named_tuple: Any = collections.namedtuple
    base = named_tuple(f"Basis{next(_SERIAL)}", fields)
    return type(base.__name__, (base,), {"stage": stage, "enter": enter, "width": width}), width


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
    after = place + _padded(width)
    histogram[after] = histogram.load(after, len(rows)) + outer
    return place
