"""How the density of a survey falls with distance."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from covflow.errors import InputError

_THINNEST = 4096  # a table is cut into about this many shells


@dataclass(frozen=True, eq=False)
class RadialProfile:
    """A density that is constant between each pair of ascending distances in `edges`."""

    edges: np.ndarray
    density: np.ndarray

    @property
    def volumes(self) -> np.ndarray:
        """Per steradian."""
        return np.diff(self.edges**3) / 3

    def __call__(self, distance: np.ndarray) -> np.ndarray:
        return np.pad(self.density, 1)[np.searchsorted(self.edges, distance, "right")]

    def within(self, near: float, far: float) -> "RadialProfile | None":
        """The populated part of a range of distances, if there is one."""
        edges = np.clip(self.edges, near, far)
        populated = np.flatnonzero((np.diff(edges) > 0) & (self.density > 0))
        if not len(populated):
            return None
        first, last = populated[0], populated[-1] + 1
        return RadialProfile(edges[first : last + 1], self.density[first:last])

    def widened(self, margin: float) -> "RadialProfile":
        """Coarser shells whose density is no less than any within `margin`."""
        steps = int(np.ceil(np.ptp(self.edges) / margin))
        edges = self.edges[0] + margin * np.arange(-1, steps + 2)
        last = len(self.density) - 1
        inner = np.clip(np.searchsorted(self.edges, edges[:-1] - margin) - 1, 0, last)
        outer = np.clip(np.searchsorted(self.edges, edges[1:] + margin) - 1, 0, last)
        highest = [self.density[a : b + 1].max() for a, b in zip(inner, outer, strict=True)]
        return RadialProfile(edges, np.array(highest))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Independent distances: the number within r is piecewise linear in r³."""
        enclosed = np.append(0, np.cumsum(self.density * self.volumes))
        return np.cbrt(np.interp(rng.random(count) * enclosed[-1], enclosed, self.edges**3))


def shells_from_table(
    chosen: np.ndarray, path: str, distance: Callable[[np.ndarray], np.ndarray], *, counts: bool
) -> RadialProfile:
    """From rows of (z, n), which are interpolated linearly, or of (z_low, z_high, n).

    With `counts`, n is a number of objects per unit of redshift or per bin, and otherwise a
    comoving density.
    """
    _refuse(~np.isfinite(chosen) | (chosen < 0), chosen, path, "all must be 0 or more")
    values = chosen[:, -1]
    if chosen.shape[1] == 2:
        nodes = chosen[:, 0]
        _refuse(np.diff(nodes, prepend=-1) <= 0, chosen, path, "z must rise from row to row")
        if len(nodes) < 2:
            raise InputError(f"{path}: n(z) needs two or more rows to interpolate between.")
        at_start, at_end = values[:-1], values[1:]
    else:
        low, high = chosen[:, 0], chosen[:, 1]
        # Edges computed in floating point may overlap their neighbours by rounding.
        backwards = (high <= low) | (low < np.append(0, high[:-1]) * (1 - 1e-6))
        _refuse(backwards, chosen, path, "the bins must rise and not overlap")
        nodes = np.maximum.accumulate(chosen[:, :2].ravel())
        at_start = np.zeros(len(nodes) - 1)  # every other interval is the gap between two bins
        at_start[::2] = values / (high - low) if counts else values
        at_end = at_start

    pieces = max(1, _THINNEST // len(at_start))
    redshifts = np.linspace(nodes[:-1], nodes[1:], pieces, endpoint=False, axis=1)
    redshifts = np.append(redshifts, nodes[-1])
    levels = (at_start + np.outer((np.arange(pieces) + 0.5) / pieces, at_end - at_start)).T.ravel()
    try:
        edges = distance(redshifts)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    thick = np.diff(edges) > 0
    shells = RadialProfile(np.append(edges[0], edges[1:][thick]), levels[thick])
    if counts:
        return RadialProfile(
            shells.edges, shells.density * np.diff(redshifts)[thick] / shells.volumes
        )
    return shells


def _refuse(bad: np.ndarray, chosen: np.ndarray, path: str, rule: str) -> None:
    if bad.any():
        row = np.argwhere(bad)[0, 0]
        values = ", ".join(f"{value:g}" for value in chosen[row])
        raise InputError(f"{path}: data row {row + 1} of n(z) has {values}; {rule}.")
