"""What a pair adds to the histogram, as pieces of the traversal.

A tally is a named tuple with a method `enter`, which adds the `count` pairs that `hits` lists for
the first point `row`. It may keep several numbers for each bin, which are then side by side:
number p of `slot` is at `slot * planes + p`. Rows and partners are places in the trees' order.
`origin` is the first point, in the periodic image of its partners.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic, overload

from covflow.jit import INLINED, inline
from covflow.pairs.kernel.exact import bin_of
from covflow.pairs.kernel.lanes import Lanes, Memory, vector_routine
from covflow.pairs.kernel.plugs import Socket


def method(name: str) -> Callable[..., Any]:
    """Let numba code call `name` on a named tuple, as `function(the_tuple, ...)`."""

    def call(*arguments: Any) -> Any:
        return getattr(arguments[0], name)(*arguments[1:])

    @overload(call, jit_options=INLINED, strict=False)
    def choose(*kinds: Any) -> Any:
        return getattr(kinds[0].instance_class, name)

    return call


enter, factor = method("enter"), method("factor")


class Hits(NamedTuple):
    """The pairs of one first point, and where they go."""

    slots: np.ndarray
    partners: np.ndarray
    histogram: np.ndarray  # (copy, bin, plane), flat
    room: Any  # whatever the tally's `make_room` gave this thread, if it has one
    row_mask: Any  # None, or what clears the `Marks` of two partners side by side
    coarse: Any  # None, or what `_place` takes


@inline
def _unmarked(row_mask: Any, partners: Any) -> Any:
    """numba drops the branch for an argument that is None, but not for a field."""
    return partners if row_mask is None else partners & row_mask


@inline
def _add(hits: Hits, slot: Any, partner: Any, weight: Any) -> None:
    hits.histogram[_place(hits.coarse, slot, partner, weight)] += weight


@inline
def _place(coarse: Any, slot: Any, partner: Any, weight: Any) -> Any:
    """Where the histograms are coarse, the pair also goes to a fine total."""
    if coarse is None:
        return slot
    coarse_slots, fine, offsets = coarse
    fine[slot] += weight
    return np.uint32(coarse_slots[slot] + offsets[partner])


def _enter_pairs(settings: Any, count: int, row: int, origin: Any) -> int:
    tally, hits = settings[0]
    enter(tally, hits, count, row, origin)
    return 0


TALLY = Socket(_enter_pairs, types.int64, types.int64, types.UniTuple(types.float64, 3))


def _count_bits(_typing_context: Any, word: Any) -> Any:
    return types.uint64(word), lambda _context, builder, _signature, args: builder.ctpop(args[0])


_popcount: Any = intrinsic(_count_bits)


@vector_routine
def _two_words(words: Memory, start: Lanes) -> Lanes:
    return start.wrap(start.builder.bitcast(words.load(start, 2).value, start.element))


class Ones(NamedTuple):
    """Every pair counts 1."""

    unused: int = 0

    def enter(self, hits: Hits, count: int, row: int, origin: Any) -> None:
        for hit in range(count):
            _add(hits, hits.slots[hit], hits.partners[hit], np.uint32(1))


class Neighbours(NamedTuple):
    """A separate count for each first point, from `first_row` on."""

    first_row: int
    planes: int

    def enter(self, hits: Hits, count: int, row: int, origin: Any) -> None:
        for hit in range(count):
            place = np.uint64(hits.slots[hit] * self.planes + row - self.first_row)
            hits.histogram[place] += np.uint32(1)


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
            gap = min(gap, self.periods[axis] - gap)
            distance2 += gap * gap
        node = bin_of(distance2, self.nodes2)
        if node < 0:
            return 1.0
        return self.values[node] + self.slopes[node] * (distance2 - self.nodes2[node])


class Products(NamedTuple):
    """A pair counts the product of its points' weights."""

    first: np.ndarray
    second: np.ndarray
    upweight: Any

    def enter(self, hits: Hits, count: int, row: int, origin: Any) -> None:
        own = self.first[row]

        def add(slot: Any, partner: Any) -> None:
            weight = own * self.second[partner] * factor(self.upweight, row, partner)
            _add(hits, slot, partner, weight)

        # Loads are what limits this loop, so two numbers are read at once.
        for hit in range(0, count - 1, 2):
            slots = _two_words(hits.slots, hit)
            partners = _unmarked(hits.row_mask, _two_words(hits.partners, hit))
            add(np.uint32(slots), np.uint32(partners))
            add(np.uint32(slots >> 32), np.uint32(partners >> 32))
        if count & 1:
            last = np.uint64(count - 1)
            add(hits.slots[last], np.uint32(_unmarked(hits.row_mask, hits.partners[last])))


class InverseProbabilities(NamedTuple):
    """Products over the pair's probability. A pair that has none makes its bin NaN."""

    first: np.ndarray
    second: np.ndarray
    upweight: Any
    first_bits: np.ndarray  # (point, word), flat
    second_bits: np.ndarray
    words: tuple[int, ...]  # only its length is used, which the compiler then knows
    inverse: np.ndarray  # by the number of bits in common

    def enter(self, hits: Hits, count: int, row: int, origin: Any) -> None:
        own, length = self.first[row], len(self.words)
        for hit in range(count):
            partner, common = np.uint32(_unmarked(hits.row_mask, hits.partners[hit])), np.uint64(0)
            for word in range(length):
                mine, theirs = np.uint64(row * length + word), np.uint64(partner * length + word)
                common += _popcount(self.first_bits[mine] & self.second_bits[theirs])
            weight = own * self.second[partner] * factor(self.upweight, row, partner)
            _add(hits, hits.slots[hit], partner, weight * self.inverse[common])

    def without_impossible_pairs(self) -> "InverseProbabilities":
        return self._replace(inverse=np.nan_to_num(self.inverse))


def counts_whole_pairs(tally: Any) -> bool:
    """Whether the tally needs no more than 32-bit integers."""
    return isinstance(tally, Ones | Neighbours)


def planes_of(tally: Any) -> int:
    return getattr(tally, "planes", 1)
