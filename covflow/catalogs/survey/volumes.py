"""The volumes that a survey fills: a box, or a footprint seen from the origin."""

from dataclasses import dataclass

import numpy as np

from covflow.catalogs.survey.radial import RadialProfile
from covflow.catalogs.survey.sky import Sky


@dataclass(frozen=True)
class Box:
    origin: tuple[float, float, float]
    lengths: tuple[float, float, float]
    periodic: tuple[bool, ...]

    @property
    def volume(self) -> float:
        return float(np.prod(self.lengths))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        positions = rng.random((count, 3))
        positions *= self.lengths
        positions += self.origin
        return positions

    def enclosing_box(self) -> "Box":
        return self

    def wrap(self, positions: np.ndarray) -> None:
        """Bring points into the box along its periodic axes, in place."""
        for axis in np.flatnonzero(self.periodic):
            low = self.origin[axis]
            positions[:, axis] = low + (positions[:, axis] - low) % self.lengths[axis]

    def selection(self, positions: np.ndarray) -> np.ndarray:
        """The mean density at each position, in units of the survey's."""
        offsets = positions - self.origin
        return ((offsets >= 0) & (offsets <= self.lengths)).all(axis=1).astype(np.float64)

    def ceiling(self, x: np.ndarray, y: np.ndarray, z: np.ndarray, margin: float) -> np.ndarray:
        """No less than `selection` anywhere within `margin` of each node of the grid x, y, z."""
        return np.ones((len(x), len(y), len(z)))


@dataclass(frozen=True)
class Footprint:
    """An angular weight times a radial density. The methods are those of `Box`."""

    sky: Sky
    shells: RadialProfile

    @property
    def volume(self) -> float:
        """Each direction counts by its weight, and each populated shell in full."""
        return self.sky.area * float(self.shells.volumes[self.shells.density > 0].sum())

    @property
    def mean_density(self) -> float:
        """The mean of the shells' density over `volume`."""
        return self.sky.area * float(self.shells.volumes @ self.shells.density) / self.volume

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.sky.draw(count, rng) * self.shells.draw(count, rng)[:, np.newaxis]

    def enclosing_box(self) -> Box:
        corners = np.concatenate([self.sky.bounds * self.shells.edges[end] for end in (0, -1)])
        low, lengths = corners.min(axis=0).tolist(), np.ptp(corners, axis=0).tolist()
        return Box(tuple(low), tuple(lengths), (False, False, False))

    def selection(self, positions: np.ndarray) -> np.ndarray:
        distance = np.linalg.norm(positions, axis=1)
        selection = self.shells(distance) / self.mean_density
        seen = np.flatnonzero(selection)
        selection[seen] *= self.sky.weight(positions[seen] / distance[seen, np.newaxis])
        return selection

    def ceiling(self, x: np.ndarray, y: np.ndarray, z: np.ndarray, margin: float) -> np.ndarray:
        highest = self.shells.widened(margin)(np.sqrt(np.add.outer(np.add.outer(x**2, y**2), z**2)))
        return highest * (self.sky.peak / self.mean_density)


Volume = Box | Footprint
