"""Which targets are too close together for two fibres, and the groups that they form."""

import functools
import math
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
import pydantic

from covflow.catalogs.catalog import AXES, Catalog
from covflow.errors import InputError
from covflow.jit import jit
from covflow.settings import Positive, Settings

Period = float | Sequence[float | None] | None

_MOST_PAIRS = 50_000_000  # about 3 GB while they are sorted
_SAMPLE = 500


class CollisionScale(Settings):
    """The size of a fibre: `arcsec` on the sky, or `rp` across an axis of a box."""

    arcsec: Annotated[Positive, pydantic.Field(lt=180 * 3600)] | None = None
    rp: Positive | None = None

    @pydantic.model_validator(mode="after")
    def _one_scale(self) -> Self:
        if (self.arcsec is None) == (self.rp is None):
            raise ValueError("give the collision scale as arcsec (on the sky) or as rp (in a box)")
        return self

    def check(self, los: str, period: Period) -> None:
        """Refuse a line of sight or a period in which the scale has no meaning.

        Parameters
        ----------
        los : str
            With `rp`, the axis "x", "y" or "z" across which fibres collide.
        period : float or three floats, or None
            The sides of a periodic box, with None for an axis that is not periodic.
        """
        lengths = _lengths(period)
        if self.rp is None:
            if np.isfinite(lengths).any():
                raise InputError("a periodic box has no angles: give the size of fibres as rp.")
        elif los not in AXES:
            raise InputError(
                f"fibres of size rp collide across an axis, so los must be 'x', 'y' or 'z', not "
                f"{los!r}. On the sky, give their size as arcsec."
            )
        elif self.rp > (shortest := lengths[np.array(AXES) != los].min()) / 2:
            raise InputError(
                f"fibres of size rp = {self.rp:g} are wider than half the period of {shortest:g}. "
                "Check the units."
            )


class Collisions:
    """The targets as the telescope sees them, and their collided pairs.

    `points` are unit vectors on the sky, or the two coordinates across the line of sight, with
    their `periods`. `pairs` holds the rows of each collided pair, the lower first, in order.
    """

    def __init__(self, parent: Catalog, scale: CollisionScale, los: str, period: Period) -> None:
        if not isinstance(parent, Catalog):
            raise InputError(f"the parent must be a covflow.Catalog, not {type(parent).__name__}.")
        if not len(parent):
            raise InputError("the parent catalogue has no target to assign fibres to.")
        scale.check(los, period)
        self.on_sky = scale.rp is None
        if scale.arcsec is not None:
            self.points, self.periods = _directions(parent.positions), np.full(3, math.inf)
            radius = 2 * math.sin(math.radians(scale.arcsec / 3600) / 2)
        else:
            across = np.array(AXES) != los
            self.periods, radius = _lengths(period)[across], scale.rp or 0
            self.points = np.ascontiguousarray(parent.positions[:, across])
            for column, length in zip(self.points.T, self.periods, strict=True):
                if np.isfinite(length):
                    # Twice, as a tiny negative number rounds up to the period itself.
                    column[:] = column % length % length
        self.pairs = self._pairs_within(np.nextafter(radius, 0))

    def __len__(self) -> int:
        return len(self.points)

    def tree(self, rows: np.ndarray | slice) -> Any:
        from scipy.spatial import KDTree

        periodic = np.isfinite(self.periods)
        box = np.where(periodic, self.periods, 0) if periodic.any() else None
        return KDTree(self.points[rows], balanced_tree=False, boxsize=box)

    def _pairs_within(self, radius: float) -> np.ndarray:
        tree, sample = self.tree(slice(None)), self.points[:: 1 + len(self) // _SAMPLE]
        others = tree.query_ball_point(sample, radius, return_length=True).mean() - 1
        if others * len(self) / 2 > _MOST_PAIRS:
            raise InputError(
                f"each target collides with about {others:,.0f} others, which is more than the "
                f"limit of {_MOST_PAIRS:,} pairs. Check the units of the fibres' size."
            )
        return in_order(tree.query_pairs(radius, output_type="ndarray"))

    @functools.cached_property
    def chart(self) -> np.ndarray:
        """An equal-area map of the targets onto the unit square, as (2, target)."""
        if not self.on_sky:
            columns = zip(self.points.T, self.periods, strict=True)
            return np.array([x / size if np.isfinite(size) else _spread(x) for x, size in columns])
        ra = np.arctan2(self.points[:, 1], self.points[:, 0])
        rising = np.sort(ra)
        after_widest_gap = rising[np.argmax(np.diff(rising, prepend=rising[-1] - 2 * np.pi))]
        return np.array(
            [_spread((ra - after_widest_gap) % (2 * np.pi)), _spread(self.points[:, 2])]
        )


def in_order(pairs: np.ndarray) -> np.ndarray:
    """Sort pairs of rows, so that a seeded selection does not depend on how they were found."""
    first, second = pairs.astype(np.int64).T
    keys = np.sort(np.minimum(first, second) << 32 | np.maximum(first, second))
    return np.column_stack([keys >> 32, keys & 0xFFFFFFFF]).astype(np.int32)


def _spread(values: np.ndarray) -> np.ndarray:
    return (values - values.min()) / ((1 + 1e-9) * np.ptp(values) or 1)


def _directions(positions: np.ndarray) -> np.ndarray:
    distances = np.linalg.norm(positions, axis=1, keepdims=True)
    if not distances.all():
        raise InputError(
            f"the target in row {distances.argmin()} (counting from 0) is at the origin, so it is "
            "nowhere on the sky. Leave it out."
        )
    return positions / distances


def _lengths(period: Period) -> np.ndarray:
    given: Any = period if isinstance(period, Sequence | np.ndarray) else [period] * 3
    try:
        lengths = np.array([math.inf if each is None else each for each in given], dtype=float)
    except (TypeError, ValueError):
        lengths = np.zeros(0)
    if lengths.shape != (3,) or not (lengths > 0).all():
        raise InputError(f"period must be one or three lengths above 0, or None, not {period!r}.")
    return lengths


class CollisionGroups(NamedTuple):
    """The groups of targets that collisions link.

    Parameters
    ----------
    labels : array of int
        The group of each target.
    sizes : array of int
        The number of targets in each group.
    r_c : float
        The largest separation of two targets in one group, in the unit of the fibres' size.
    """

    labels: np.ndarray
    sizes: np.ndarray
    r_c: float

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
    """Link the targets that are closer than the size of a fibre.

    Parameters
    ----------
    parent : Catalog
        All the targets.
    arcsec : float, optional
        The size of a fibre on the sky. Give either this or `rp`.
    rp : float, optional
        Its size across the line of sight of a box, in Mpc/h.
    los : str
        With `rp`, the axis "x", "y" or "z" across which fibres collide.
    period : float or three floats, optional
        The sides of a periodic box, with None for an axis that is not periodic.

    Returns
    -------
    CollisionGroups
        Its `r_c` is that of Bianchi & Percival 2017, section 4.

    Examples
    --------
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
