"""What a pair adds to the histogram, as pieces that numba compiles into the traversal.

A tally is a named tuple with a method `enter`. It may keep several numbers for each bin, which
are then side by side: number p of `slot` is at `slot * planes + p`. `row` and `partner` are the
places of the two points in their trees.

One that needs the separation also has `stage`, which works on many pairs at once in a `Staged`, so
that its arithmetic can be vectorised. `enter` then gets that, and the pair's place in it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic, overload

from covflow.jit import INLINED


def method(name: str) -> Callable[..., Any]:
    """Let numba code call `name` on a named tuple, as `function(the_tuple, ...)`."""

    def call(*arguments: Any) -> Any:
        return getattr(arguments[0], name)(*arguments[1:])

    @overload(call, jit_options=INLINED, strict=False)
    def choose(*kinds: Any) -> Any:
        return getattr(kinds[0].instance_class, name)

    return call


enter, stage, factor = method("enter"), method("stage"), method("factor")


class Staged(NamedTuple):
    squared_separations: np.ndarray
    places: np.ndarray  # in the histogram
    values: np.ndarray  # (pair, value), flat
    copy_mask: int


def _count_bits(_typing_context: Any, word: Any) -> Any:
    return types.uint64(word), lambda _context, builder, _signature, args: builder.ctpop(args[0])


_popcount: Any = intrinsic(_count_bits)


class Ones(NamedTuple):
    """Every pair counts 1."""

    unused: int = 0

    def enter(self, histogram: Any, slot: Any, row: Any, partner: Any, staged: Any) -> None:
        histogram[slot] += np.uint32(1)


class Neighbours(NamedTuple):
    """A separate count for each first point, from `first_row` on."""

    first_row: int
    planes: int

    def enter(self, histogram: Any, slot: Any, row: Any, partner: Any, staged: Any) -> None:
        histogram[np.uint64(slot * self.planes + row - self.first_row)] += np.uint32(1)


class NoUpweight(NamedTuple):
    unused: int = 0

    def factor(self, row: Any, partner: Any) -> float:
        return 1.0


class Upweight(NamedTuple):
    """A weight from a table in the distance between the points' projections; 1 outside it."""

    first: np.ndarray  # (point, 3): unit vectors, or coordinates across the line of sight
    second: np.ndarray
    periods: tuple[float, float, float]
    nodes2: np.ndarray  # squared distances
    values: np.ndarray
    slopes: np.ndarray  # against the squared distance, which on the sky is linear in cos θ

    def factor(self, row: Any, partner: Any) -> float:
        distance2 = 0.0
        for axis in range(3):
            gap = abs(self.first[row, axis] - self.second[partner, axis])
            distance2 += min(gap, self.periods[axis] - gap) ** 2
        if not self.nodes2[0] <= distance2 < self.nodes2[-1]:
            return 1.0
        node = np.searchsorted(self.nodes2, distance2, side="right") - 1
        return self.values[node] + self.slopes[node] * (distance2 - self.nodes2[node])


class Products(NamedTuple):
    """A pair counts the product of its points' weights."""

    first: np.ndarray
    second: np.ndarray
    upweight: Any

    def enter(self, histogram: Any, slot: Any, row: Any, partner: Any, staged: Any) -> None:
        weight = self.first[row] * self.second[partner]
        histogram[slot] += weight * factor(self.upweight, row, partner)


class InverseProbabilities(NamedTuple):
    """Products over the pair's probability. A pair that has none makes its bin NaN."""

    first: np.ndarray
    second: np.ndarray
    upweight: Any
    first_bits: np.ndarray  # (point, word), flat
    second_bits: np.ndarray
    words: tuple[int, ...]  # only its length is used, which the compiler then knows
    inverse: np.ndarray  # by the number of bits in common

    def enter(self, histogram: Any, slot: Any, row: Any, partner: Any, staged: Any) -> None:
        common, length = np.uint64(0), len(self.words)
        for word in range(length):
            mine, theirs = np.uint64(row * length + word), np.uint64(partner * length + word)
            common += _popcount(self.first_bits[mine] & self.second_bits[theirs])
        weight = self.first[row] * self.second[partner] * factor(self.upweight, row, partner)
        histogram[slot] += weight * self.inverse[common]

    def without_impossible_pairs(self) -> "InverseProbabilities":
        return self._replace(inverse=np.nan_to_num(self.inverse))


def counts_whole_pairs(tally: Any) -> bool:
    """Whether the tally needs no more than 32-bit integers, and not to know the partner."""
    return isinstance(tally, Ones | Neighbours)


def planes_of(tally: Any) -> int:
    return getattr(tally, "planes", 1)
