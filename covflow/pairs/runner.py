"""The buffers that the traversal works in, and the call of it."""

import math
import threading
from typing import Any

import numpy as np

from covflow.pairs.kernel.exact import S
from covflow.pairs.kernel.lanes import aligned
from covflow.pairs.kernel.plugs import NO_PLUG
from covflow.pairs.kernel.shells import MOST_BINS, SHELLS, Shells, make_shells
from covflow.pairs.kernel.tallies import (
    TALLY,
    Hits,
    NoUpweight,
    Ones,
    Products,
    counts_whole_pairs,
    planes_of,
)
from covflow.pairs.kernel.tiles import RIM, SCREEN, Candidates, Found, Marks, Screen, Tile
from covflow.pairs.kernel.traversal import Scratch, count_leaves
from covflow.pairs.kernel.tree import Tree
from covflow.pairs.sweeps import Sweep


class Runner(threading.local):
    """Runs one sweep with one tally. Each thread that calls it gets buffers of its own."""

    offsets = np.empty(0, np.uint32)  # see `Marks`
    coarse: Any = None  # see `Hits`

    def __init__(
        self, sweep: Sweep, tally: Any, first: Tree, second: Tree, shape: tuple[int, ...] = ()
    ) -> None:
        """`shape` is that of the histogram, and ends in (copy, slot)."""
        self.size, self.trees = sweep.slots * planes_of(tally), (first, second)
        shape = shape or (copies_of(self.size, most=3072), self.size)
        copies, self.is_whole = shape[-2], counts_whole_pairs(tally)
        self.histogram = aligned(math.prod(shape), np.uint32 if self.is_whole else np.float64)

        # A tile has two parts, and a doubtful pair may be entered twice.
        words = aligned(17 * 2 * RIM, np.uint32).reshape(17, -1)
        ends, mended = np.zeros((2, 2), np.int64)
        tile, (slots, partners) = Tile._make([*words[:5].view(np.float32), words[5]]), words[6:8]
        sifted = Candidates._make([*words[8:11].view(np.float32), *tile[3:5], partners])
        coordinates = tuple(words[11:15].view(np.float32))
        layout = np.int32(copies - 1), np.int32(sweep.slots)
        found = Found(slots, partners, words[15], words[16], mended, *layout)

        offsets, row_bits = self.offsets[:0] if self.coarse else self.offsets, row_bits_of(second)
        marks = Marks(offsets, np.int32(math.prod(shape[-2:])), np.int32(row_bits))
        in_use = marks if len(offsets) else None
        row_mask = np.int64((2**row_bits - 1) * (1 + 2**32)) if in_use else None
        screen = Screen(sweep.measure, sweep.cut, in_use, tile, ends, sifted, coordinates, found)

        has_users_code = hasattr(tally, "make_room")  # which is not kept on disk
        room = tally.make_room(RIM, copies) if has_users_code else None
        self.tally_settings = (
            tally,
            Hits(slots, partners, self.histogram, room, row_mask, self.coarse),
        )
        self.shells = _shells_for(sweep, tally, self.offsets)
        scratch = Scratch(
            tile,
            ends,
            sweep.needs,
            marks,
            found,
            SHELLS.plug(self.shells) if self.shells else NO_PLUG,
            SCREEN.plug(screen),
            TALLY.plug(self.tally_settings, cache=not has_users_code),
            sweep.first_recounted,
        )
        near = np.empty(len(second.leaf_nodes), np.int32)
        counts = self.histogram if self.is_whole else words[0, :0]
        self.settings = sweep.is_auto, sweep.search, sweep.binning, scratch, near, counts

    def __call__(self, leaves: np.ndarray) -> tuple[np.ndarray, int]:
        """The sums that `Sweep.unfold` takes, and the number of pairs in them."""
        sums = np.zeros(self.size if self.is_whole or self.shells else 1)
        among = 0, len(self.trees[1].leaf_nodes)
        pairs = count_leaves(*self.trees, leaves, among, *self.settings, sums)
        if not self.is_whole:
            copies = self.histogram.reshape(-1, self.size)
            sums = sums + (copies.sum(axis=0) if len(copies) > 1 else self.histogram)
            self.histogram.fill(0)
        return sums, pairs + (self.shells.take_pairs() if self.shells else 0)


def row_bits_of(tree: Tree) -> int:
    return tree.size.bit_length()


def copies_of(size: int, most: int) -> int:
    """Of a histogram, which together may have this many slots."""
    return max(count for count in (1, 2, 4, 8) if count == 1 or count * size <= most)


def _shells_for(sweep: Sweep, tally: Any, offsets: np.ndarray) -> Shells | None:
    if sweep.binning.kind != S or sweep.cut or sweep.slots > MOST_BINS:
        return None
    if not 1e-100 < sweep.search.reach < 1e100:  # whose square float64 may not hold
        return None
    edges = sweep.binning.outer_edges
    if isinstance(tally, Products) and isinstance(tally.upweight, NoUpweight):
        return make_shells(edges, (tally.first, tally.second), offsets)
    return make_shells(edges, None, offsets) if isinstance(tally, Ones) else None
