"""Wider bins from the stored ones. Counts are added; ξ is never averaged."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from covflow.errors import InputError
from covflow.pairs.bins import BIN_AXES, Bins
from covflow.reduce.xi.blocks import run_here

# Edges match to this fraction of a bin's width, so that they survive being printed and typed.
EDGE_TOLERANCE = 1e-4


def stored_edges(counts: xr.Dataset) -> dict[str, np.ndarray]:
    """The edges of the bins of a Dataset of counts, by axis."""
    edges = {}
    for axis in (name for name in BIN_AXES if name in counts["dd"].dims):
        if f"{axis}_low" not in counts or f"{axis}_high" not in counts:
            raise InputError(f"the counts lack their edges, {axis}_low and {axis}_high.")
        low, high = (
            counts[f"{axis}_{end}"].variable.compute(scheduler=run_here).values
            for end in ("low", "high")
        )
        if len(low) == 0 or (np.abs(low[1:] - high[:-1]) > EDGE_TOLERANCE * (high - low)[1:]).any():
            raise InputError(
                f"the {axis} bins of the counts do not follow each other. "
                f"Pass all of them, and choose with {axis}=edges."
            )
        edges[axis] = np.append(low, high[-1])
    return Bins(**edges).edges  # type: ignore[arg-type]


@dataclass(frozen=True)
class Rebinning:
    """How the stored bins of one axis add up to wider ones."""

    edges: np.ndarray
    positions: np.ndarray  # of `edges` among the stored edges
    mirrored: np.ndarray | None = None  # of `-edges`, where signed bins are folded

    def __call__(self, counts: np.ndarray, axis: int) -> np.ndarray:
        total = _add_between(counts, self.positions, axis)
        if self.mirrored is None:
            return total
        return total + np.flip(_add_between(counts, self.mirrored[::-1], axis), axis)


def rebinning(axis: str, stored: np.ndarray, wanted: np.ndarray | None) -> Rebinning:
    """Match `wanted` to the `stored` edges; `None` keeps them all.

    As in counting, edges that do not go below 0 bin the absolute value, so they fold signed counts.

    >>> rebinning("s", np.arange(5.0), np.array([0, 2, 4]))(np.array([1, 2, 3, 4]), axis=0)
    array([3., 7.])
    """
    if wanted is None:
        return Rebinning(stored, np.arange(len(stored)))
    positions = _positions(axis, stored, wanted)
    folded = stored[0] < 0 <= wanted[0]
    mirrored = _positions(axis, stored, -wanted) if folded else None
    return Rebinning(stored[positions], positions, mirrored)


def _positions(axis: str, stored: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    above = np.clip(np.searchsorted(stored, wanted), 1, len(stored) - 1)
    below = above - 1
    nearest = np.where(wanted - stored[below] < stored[above] - wanted, below, above)
    off = np.abs(stored[nearest] - wanted) > EDGE_TOLERANCE * (stored[above] - stored[below])
    if off.any():
        first = np.flatnonzero(off)[0]
        raise InputError(
            f"{axis} edge {wanted[first]:.10g} is not an edge of the counts, which run from "
            f"{stored[0]:.10g} to {stored[-1]:.10g}. The nearest are {stored[below[first]]:.10g} "
            f"and {stored[above[first]]:.10g}: counted bins can be added, but not split."
        )
    if len(set(nearest)) < len(nearest):
        raise InputError(f"two of the {axis} edges stand for the same edge of the counts.")
    return nearest


def _add_between(counts: np.ndarray, positions: np.ndarray, axis: int) -> np.ndarray:
    window = [slice(None)] * counts.ndim
    window[axis] = slice(positions[0], positions[-1])
    inside = np.asarray(counts[tuple(window)], dtype=np.float64)
    if inside.shape[axis] == len(positions) - 1:
        return inside
    return np.add.reduceat(inside, positions[:-1] - positions[0], axis=axis)
