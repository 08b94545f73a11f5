"""Random subsets of a file of randoms."""

import numpy as np

from covflow.errors import InputError
from covflow.jit import jit


def subset_size(mock_size: int, m_a: float) -> int:
    """The points in a subset that has `m_a` of them for each point of the mock.

    >>> subset_size(1001, 3), subset_size(1001, 0.25)
    (3003, 250)
    """
    size = round(m_a * mock_size)
    if size < 2:
        raise InputError(
            f"a subset of size {m_a:g} for a mock of {mock_size:,} points would hold {size} of "
            "the 2 points that make a pair. Raise size in [randoms], or use a larger mock."
        )
    return size


def disjoint_rows(total: int, size: int, subsets: int, rng: np.random.Generator) -> np.ndarray:
    """Row numbers of shape (subsets, size), drawn from `total` rows without replacement.

    These are the first steps of a Fisher-Yates shuffle, one uniform number to a step, so asking
    for more subsets leaves the earlier ones as they were. Stores grow by this: the draw must
    never change. Time and memory follow the rows drawn and not `total`.

    >>> disjoint_rows(1000, 3, 2, np.random.default_rng(1))
    array([[511, 950, 145],
           [948, 314, 426]])
    """
    drawn = size * subsets
    if drawn > total:
        raise InputError(
            f"{subsets:,} disjoint subsets of {size:,} points need {drawn:,} randoms, and there "
            f"are {total:,}: enough for {total // size:,}. Give more randoms, or lower subsets "
            "or size in [randoms]."
        )
    # Of the rows beyond those drawn, only the ones that a step touches need a place.
    places = min(drawn, total - drawn) * 3 // 2 + 1
    beyond = np.zeros((places, 2), np.int32 if total < 2**31 else np.int64)
    rows = np.arange(drawn)
    _swap_in_turn(rows, beyond, total, rng.random(drawn))
    return rows.reshape(subsets, size)


@jit
def _swap_in_turn(rows: np.ndarray, beyond: np.ndarray, total: int, uniform: np.ndarray) -> None:
    """`beyond` is a hash table of places in the shuffle, and of the rows that are now there."""
    for step in range(len(rows)):
        partner = step + int(uniform[step] * (total - step))
        if partner < len(rows):
            rows[step], rows[partner] = rows[partner], rows[step]
            continue
        slot = partner % len(beyond)
        while beyond[slot, 0] not in (0, partner):
            slot = (slot + 1) % len(beyond)
        there = beyond[slot, 1] if beyond[slot, 0] else partner
        beyond[slot, 0], beyond[slot, 1], rows[step] = partner, rows[step], there
