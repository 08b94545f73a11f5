"""The maximum-randomness selection (Bianchi & Percival 2017, section 4), in one pass or more."""

import math

import numpy as np

from covflow.catalogs.fibres.collisions import Collisions, in_order
from covflow.jit import jit

OBSERVED = -1
_CANDIDATE = -2


class Selector:
    """Runs a first pass everywhere, and then one more in each of `patches` random squares.

    The squares add up to `coverage` times the area. They wrap around the edges of the targets'
    chart, so that every target is as likely to be in one. Only the `collided` targets take part,
    ordered across the chart so that a square needs a look at only one strip of them.
    """

    def __init__(self, collisions: Collisions, patches: int, coverage: float) -> None:
        collided = np.unique(collisions.pairs)
        self.collided = collided[np.argsort(collisions.chart[0, collided], kind="stable")]
        self.size, self.patches = len(collisions), patches
        self.side = math.sqrt(coverage / max(patches, 1))
        self.across, self.up = np.ascontiguousarray(collisions.chart[:, self.collided])
        place = np.zeros(self.size, dtype=np.int32)
        place[self.collided] = np.arange(len(collided))
        self.pairs = in_order(place[collisions.pairs])
        self.starts = np.searchsorted(self.pairs[:, 0], np.arange(len(collided) + 1))

    def rivals(self, rng: np.random.Generator) -> np.ndarray:
        """For each collided target, the one it last lost its fibre to, or `OBSERVED`."""
        rivals = np.full(len(self.collided), OBSERVED, dtype=np.int32)
        pairs = self.pairs.copy()
        _discard(pairs, rng.random(len(pairs)), rivals, OBSERVED)
        if not self.patches:
            return rivals
        left, bottom = rng.random((2, self.patches))
        first = np.searchsorted(self.across, left)
        right = left + self.side
        last = np.searchsorted(self.across, right % 1) + len(rivals) * (right >= 1)
        members = np.empty_like(rivals)
        for square in zip(first.tolist(), last.tolist(), bottom.tolist(), strict=True):
            inside = _reopen(*square, self.side, self.up, rivals, members)
            contested = _contested(members[:inside], self.starts, self.pairs, rivals, pairs)
            _discard(pairs[:contested], rng.random(contested), rivals, _CANDIDATE)
            _close(members[:inside], rivals)
        return rivals

    def observed(self, rivals: np.ndarray) -> np.ndarray:
        """The mask of the observed among all targets."""
        mask = np.ones(self.size, dtype=bool)
        mask[self.collided] = rivals == OBSERVED
        return mask


@jit
def _discard(pairs: np.ndarray, draws: np.ndarray, rivals: np.ndarray, alive: int) -> None:
    """Take the pairs in random order, and drop one member of each that still has both.

    One draw chooses both the pair, among those that are left, and its loser.
    """
    for step in range(len(pairs)):
        left = len(pairs) - step
        choice = int(draws[step] * (2 * left))
        row, side = choice >> 1, choice & 1
        loser, winner = pairs[row, side], pairs[row, 1 - side]
        pairs[row, 0], pairs[row, 1] = pairs[left - 1, 0], pairs[left - 1, 1]
        if rivals[loser] == alive and rivals[winner] == alive:
            rivals[loser] = winner


@jit
def _reopen(
    first: int,
    last: int,
    bottom: float,
    side: float,
    up: np.ndarray,
    rivals: np.ndarray,
    members: np.ndarray,
) -> int:
    """Make candidates of the missed targets in a square, list them and return their number."""
    count = 0
    for place in range(first, last):
        target = place if place < len(up) else place - len(up)
        height = up[target] - bottom
        if height + (height < 0) < side and rivals[target] >= 0:
            rivals[target] = _CANDIDATE
            members[count] = target
            count += 1
    return count


@jit
def _contested(
    members: np.ndarray, starts: np.ndarray, pairs: np.ndarray, rivals: np.ndarray, out: np.ndarray
) -> int:
    count = 0
    for target in members:
        for row in range(starts[target], starts[target + 1]):
            if rivals[pairs[row, 1]] == _CANDIDATE:
                out[count, 0], out[count, 1] = target, pairs[row, 1]
                count += 1
    return count


@jit
def _close(members: np.ndarray, rivals: np.ndarray) -> None:
    for target in members:
        if rivals[target] == _CANDIDATE:
            rivals[target] = OBSERVED
