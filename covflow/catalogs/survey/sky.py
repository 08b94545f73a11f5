"""Footprints on the sky: an RA/Dec window, a mask, or their intersection."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from covflow.catalogs.catalog import Catalog
from covflow.catalogs.survey.healpix import PixelMask
from covflow.catalogs.survey.mangle import PolygonMask
from covflow.errors import InputError

_BATCH = 1 << 18
_LEAST_ACCEPTANCE = 1e-3


@dataclass(frozen=True)
class Window:
    """Ranges in degrees. RA runs eastward from its first value, through 0 if need be.

    Like every `Mask`, it is a weight on the sphere, with a ceiling above it from which directions
    are easily drawn.
    """

    ra: tuple[float, float] = (0.0, 360.0)
    dec: tuple[float, float] = (-90.0, 90.0)
    peak = 1.0  # the largest weight

    @property
    def width(self) -> float:
        return (self.ra[1] - self.ra[0]) % 360 or 360.0

    @property
    def heights(self) -> np.ndarray:
        return np.sin(np.radians(self.dec))

    @property
    def ceiling_area(self) -> float:
        """The integral of the ceiling, in steradians."""
        return math.radians(self.width) * float(np.ptp(self.heights))

    def weight(self, directions: np.ndarray) -> np.ndarray:
        """The weight at unit vectors of shape (N, 3)."""
        x, y, z = directions.T
        low, high = self.heights
        inside = (low <= z) & (z <= high)
        if self.width < 360:
            inside &= (np.degrees(np.arctan2(y, x)) - self.ra[0]) % 360 <= self.width
        return inside.astype(np.float64)

    def propose(self, uniform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Directions that follow the ceiling, from (N, 3) uniform numbers; the ceiling there."""
        low, high = self.heights
        dec = np.degrees(np.arcsin(low + (high - low) * uniform[:, 1]))
        ra = self.ra[0] + self.width * uniform[:, 0]
        return Catalog.from_sky(ra, dec).positions, np.ones(len(uniform))

    def bounds(self) -> np.ndarray:
        """The low and the high corner of a box around the unit vectors that have weight."""
        # A coordinate is extreme on the window's edge or where an axis pierces the sphere.
        start = self.ra[0]
        ras = [start, start + self.width]
        ras += [ra for ra in (0, 90, 180, 270) if (ra - start) % 360 <= self.width]
        decs = [*self.dec, min(max(0.0, self.dec[0]), self.dec[1])]
        corners = Catalog.from_sky(np.repeat(ras, 3), np.tile(decs, len(ras))).positions
        return np.array([corners.min(axis=0), corners.max(axis=0)])


Mask = Window | PixelMask | PolygonMask


class Sky:
    """The product of a window and a mask. Points are drawn by rejection from the smaller."""

    def __init__(self, window: Window, mask: Mask | None) -> None:
        self._parts: list[Mask] = [window] if mask is None else [window, mask]
        self._parts.sort(key=lambda part: part.ceiling_area / part.peak)
        self.peak = math.prod(part.peak for part in self._parts)
        self._acceptance = 1.0 if mask is None else float(self._propose(_even_points())[1].mean())
        if self._acceptance < _LEAST_ACCEPTANCE:
            raise InputError(
                "[geometry]: the mask has next to no weight within ra and dec. Check that it has "
                "an area and that the angles are degrees in its coordinates, or narrow them to it."
            )
        source = self._parts[0]
        #: The integral of the weight, in steradians.
        self.area = self._acceptance * source.ceiling_area * self.peak / source.peak

    def weight(self, directions: np.ndarray) -> np.ndarray:
        return np.prod([part.weight(directions) for part in self._parts], axis=0)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Independent unit vectors whose density follows the weight."""
        directions = np.empty((count, 3))
        filled = 0
        while filled < count:
            batch = min(_BATCH, math.ceil(1.02 * (count - filled) / self._acceptance) + 16)
            uniform = rng.random((batch, 4))
            proposed, chance = self._propose(uniform[:, :3])
            kept = proposed[uniform[:, 3] < chance][: count - filled]
            directions[filled : filled + len(kept)] = kept
            filled += len(kept)
        return directions

    @functools.cached_property
    def bounds(self) -> np.ndarray:
        corners = np.array([part.bounds() for part in self._parts])
        return np.array([corners[:, 0].max(axis=0), corners[:, 1].min(axis=0)])

    def _propose(self, uniform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Directions, and the probability with which each is to be kept."""
        source = self._parts[0]
        directions, ceiling = source.propose(uniform)
        return directions, self.weight(directions) * (source.peak / self.peak) / ceiling


def _even_points() -> np.ndarray:
    """A lattice in the unit cube: it integrates better than random points, and has no seed."""
    steps = np.arange(_BATCH)[:, np.newaxis] + 0.5
    return steps * [1 / _BATCH, 0.7548776662466927, 0.5698402909980532] % 1
