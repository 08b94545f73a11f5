"""Angular friends-of-friends groups, beyond whose size selections are independent."""

import math
from typing import NamedTuple

import numpy as np

from covflow.catalogs.catalog import Catalog
from covflow.catalogs.fibres.collisions import Collisions, CollisionScale, Period
from covflow.jit import jit


class CollisionGroups(NamedTuple):
    labels: np.ndarray  # the group of each target
    sizes: np.ndarray  # the number of targets in each group
    r_c: float  # in the unit of the collision scale

    @property
    def collided(self) -> np.ndarray:
        """The mask of the targets that have a friend."""
        return self.sizes[self.labels] > 1


def collision_groups(
    parent: Catalog,
    *,
    arcsec: float | None = None,
    rp: float | None = None,
    los: str = "midpoint",
    period: Period = None,
) -> CollisionGroups:
    """Link the targets that are closer than `arcsec` on the sky, or `rp` across the axis `los`.

    r_c is the largest separation of two targets in one group (Bianchi & Percival 2017, section 4).

    >>> row = Catalog([[0, 0, 5], [0.75, 0, 90], [1.5, 0, 20], [4, 0, 5]])
    >>> groups = collision_groups(row, rp=1, los="z")
    >>> groups.labels.tolist(), groups.r_c
    ([0, 0, 0, 1], 1.5)
    """
    from scipy import sparse

    collisions = Collisions(parent, CollisionScale.parse({"arcsec": arcsec, "rp": rp}), los, period)
    links = np.ones(len(collisions.pairs), dtype=bool), collisions.pairs.T
    graph = sparse.coo_array(links, shape=(len(parent),) * 2)
    _, labels = sparse.csgraph.connected_components(graph, directed=False)
    sizes = np.bincount(labels)

    centres = np.column_stack([np.bincount(labels, x) / sizes for x in collisions.points.T])
    radii = np.linalg.norm(collisions.points - centres[labels], axis=1)
    order = np.lexsort((-radii, labels))
    ends = np.cumsum(sizes)[labels[order]]
    widest = _widest(collisions.points[order], radii[order], ends, collisions.periods)
    if collisions.on_sky:
        widest = 3600 * math.degrees(2 * math.asin(min(widest / 2, 1)))
    return CollisionGroups(labels, sizes, widest)


@jit
def _widest(points: np.ndarray, radii: np.ndarray, ends: np.ndarray, periods: np.ndarray) -> float:
    """Each group's points come outermost first, and no pair is wider than its two radii."""
    widest = 0.0
    for first in range(len(points)):
        for second in range(first + 1, ends[first]):
            if radii[first] + radii[second] <= widest:
                break
            square = 0.0
            for axis in range(len(periods)):
                apart = abs(points[first, axis] - points[second, axis])
                square += min(apart, periods[axis] - apart) ** 2
            widest = max(widest, math.sqrt(square))
    return widest
