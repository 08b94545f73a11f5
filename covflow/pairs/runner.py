"""The buffers that the traversal works in, and the call of it."""

import threading
from collections.abc import Iterable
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
from covflow.pairs.kernel.tiles import SCREEN, Candidates, Found, Screen, Tile
from covflow.pairs.kernel.traversal import PADDED_TILE, Scratch, count_leaves
from covflow.pairs.kernel.tree import Tree
from covflow.pairs.sweeps import Sweep

Share = tuple[Tree, Tree, np.ndarray]  # two trees, and some leaves of the first


class Runner(threading.local):
    """Runs one sweep with one tally. Each thread that calls it gets buffers of its own."""

    def __init__(self, sweep: Sweep, tally: Any) -> None:
        self.sweep, self.size = sweep, sweep.slots * planes_of(tally)
        self.is_whole = counts_whole_pairs(tally)
        copies = max(count for count in (1, 2, 4, 8) if count == 1 or count * self.size <= 3072)
        self.histogram = aligned(copies * self.size, np.uint32 if self.is_whole else np.float64)

        words = aligned(21 * PADDED_TILE, np.uint32).reshape(21, -1)
        tile = Tile._make([*words[:5].view(np.float32), words[5]])
        slots, partners = words[6:10].reshape(2, -1)  # a doubtful pair may be entered twice
        sifted = Candidates._make([*words[10:15].view(np.float32), partners])
        coordinates = tuple(words[15:19].view(np.float32))
        layout = np.int32(copies - 1), np.int32(sweep.slots)
        found = Found(slots, partners, words[19], words[20], *layout)

        has_users_code = hasattr(tally, "make_room")  # which is not kept on disk
        room = tally.make_room(PADDED_TILE, copies) if has_users_code else None
        self.tally_settings = tally, Hits(slots, partners, self.histogram, room)
        self.shells = _shells_for(sweep, tally)
        self.scratch = Scratch(
            tile,
            sweep.needs,
            found,
            SHELLS.plug(self.shells) if self.shells else NO_PLUG,
            SCREEN.plug(Screen(sweep.measure, sweep.cut, tile, sifted, coordinates, found)),
            TALLY.plug(self.tally_settings, cache=not has_users_code),
            self.histogram if self.is_whole else words[0, :0],
            sweep.first_recounted,
        )

    def __call__(self, shares: Iterable[Share]) -> tuple[np.ndarray, int]:
        """The sums that `Sweep.unfold` takes, and the number of pairs in them."""
        sweep, sums, pairs = self.sweep, np.zeros(self.size if self.is_whole else 1), 0
        for first, second, leaves in shares:
            near = np.empty(len(second.leaf_nodes), np.int32)
            arguments = sweep.is_auto and first is second, sweep.search, sweep.binning, self.scratch
            pairs += count_leaves(first, second, leaves, *arguments, near, sums)
        if not self.is_whole:
            copies = self.histogram.reshape(-1, self.size)
            sums = copies.sum(axis=0) if len(copies) > 1 else self.histogram.copy()
            self.histogram.fill(0)
        if self.shells:
            pairs += self.shells.empty_into(sums)
        return sums, pairs


def _shells_for(sweep: Sweep, tally: Any) -> Shells | None:
    if sweep.binning.kind != S or sweep.cut or sweep.slots > MOST_BINS:
        return None
    if not 1e-100 < sweep.search.reach < 1e100:  # whose square float64 may not hold
        return None
    if isinstance(tally, Products) and isinstance(tally.upweight, NoUpweight):
        return make_shells(sweep.binning.outer_edges, (tally.first, tally.second))
    return make_shells(sweep.binning.outer_edges, None) if isinstance(tally, Ones) else None
