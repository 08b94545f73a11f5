"""The patches that a catalogue is cut into, and the patch that each point is in."""

import hashlib
import itertools
import math
import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pydantic

from covflow.catalogs.catalog import Catalog
from covflow.errors import InputError

PATCH = " patch"  # the property that holds the labels of a column; no user's name has a space
_FEWEST_POINTS = 5  # in a patch, on average
_STARTING_POINTS = 30  # for each patch
_ROUNDS = 50
_MOST_MEANS = 300  # k-means takes a minute for 1,000
_MOST_UNEQUAL = 4  # the largest cell of k-means over the smallest
_POINTS_PER_MESH_CELL = 2
_MESH_CELLS = (4, 12)  # the fewest and the most along a patch
_CORNER = 1.85  # a little over √3
_MOST_LOCATED = 2000

Plane = tuple[float, float, float, float]  # a unit normal, and the offset along it


class Patches(pydantic.BaseModel):
    """Cells around `centres` on the sky, equal parts of a box, the pieces between `planes`, or the
    `labels` of a column."""

    model_config = pydantic.ConfigDict(frozen=True)

    centres: list[tuple[float, float, float]] | None = None  # unit vectors
    corners: list[tuple[float, float, float]] | None = None  # the lowest and the highest
    slices: tuple[int, int, int] | None = None  # along each axis
    labels: list[float] | None = None
    planes: list[Plane] | None = None  # plane i parts the patches up to i from those after it
    is_angular: bool | None = None  # whether the planes part directions, and not positions
    depths: list[float] | None = None  # the distances at which each patch on the sky is cut again
    mesh_cells: int | None = None  # along each side of a patch, in a box that has no randoms
    middles: list[tuple[float, float, float]] | None = None
    neighbourhood: float | None = None  # the distance between middles, within which two correlate

    @classmethod
    def on_sky(cls, randoms: Catalog, count: int, rng: np.random.Generator) -> Self:
        """k-means of the directions of the randoms, unless that is slow or very unequal."""
        from scipy.cluster.vq import kmeans2

        if count > _MOST_MEANS:
            return cls.by_halving(randoms, count, is_angular=True)
        _require_enough(randoms, count)
        directions = _directions(randoms)
        # The cost of choosing the starts grows as the square of their number, so few points do.
        few = np.unique(rng.permutation(directions)[: _STARTING_POINTS * count].round(9), axis=0)
        if len(few) < 2 * count:
            raise InputError(
                f"the randoms lie in too few directions to make {count} patches on the sky. "
                "Label the patches in a column, and name it as jackknife.column."
            )
        with warnings.catch_warnings(action="ignore"):  # an empty cell keeps its centre
            starts, _ = kmeans2(few, count, minit="++", seed=rng)
            centres, members = kmeans2(directions, starts, _ROUNDS, minit="matrix")
        sizes = np.bincount(members, minlength=count)
        if sizes.max() > _MOST_UNEQUAL * sizes.min():  # as between fields that lie apart
            return cls.by_halving(randoms, count, is_angular=True)
        centres /= np.linalg.norm(centres, axis=1, keepdims=True)
        return cls(centres=centres.round(12).tolist())

    @classmethod
    def by_halving(cls, randoms: Catalog, count: int, *, is_angular: bool = False) -> Self:
        """Compact patches with equal numbers of randoms: each piece is cut across its length."""
        _require_enough(randoms, count)
        planes = np.zeros((count - 1, 4))
        pieces = [(_directions(randoms) if is_angular else randoms.positions, 0, count)]
        while pieces:
            points, first, size = pieces.pop()
            if size > 1:
                normal = np.linalg.eigh(np.cov(points.T)).eigenvectors[:, -1]
                # Rounded, so that the store does not depend on the machine's arithmetic.
                normal = (normal * np.sign(normal[np.abs(normal).argmax()])).round(4)
                along, half = points @ normal, size // 2
                order, cut = np.argsort(along), len(points) * half // size
                offset = float(f"{along[order[cut - 1 : cut + 1]].mean():.9g}")
                planes[first + half - 1] = *normal, offset
                pieces += [(points[order[:cut]], first, half)]
                pieces += [(points[order[cut:]], first + half, size - half)]
        return cls.model_validate({"planes": planes.tolist(), "is_angular": is_angular or None})

    @classmethod
    def in_box(cls, low: Sequence[float], high: Sequence[float], count: int) -> Self:
        """Slices along each axis, chosen for the least surface between patches.

        >>> Patches.in_box([0, 0, 0], [300, 1500, 1500], 60).slices
        (1, 6, 10)
        """
        divisors = [each for each in range(1, count + 1) if count % each == 0]
        pairs = itertools.product(divisors, repeat=2)
        choices = [(x, y, count // (x * y)) for x, y in pairs if count % (x * y) == 0]
        sides = np.maximum(np.subtract(high, low), np.finfo(float).tiny ** 0.5)
        best = min(choices, key=lambda slices: float(np.sum((np.array(slices) - 1) / sides)))
        return cls.model_validate({"corners": [list(low), list(high)], "slices": best})

    @classmethod
    def of_column(cls, randoms: np.ndarray) -> Self:
        labels = np.unique(randoms)
        if not 2 <= len(labels) <= len(randoms) / _FEWEST_POINTS or (labels % 1).any():
            raise InputError(
                f"jackknife.column has {len(labels):,} different values in {len(randoms):,} "
                "randoms. It must hold the whole number of each point's patch, of two or more."
            )
        return cls(labels=labels.tolist())

    def in_shells(self, randoms: Catalog, shells: int) -> Self:
        """Each of these patches on the sky, cut in depth into parts with equally many randoms."""
        distances = np.linalg.norm(randoms.positions, axis=1)
        depths = np.quantile(distances, np.arange(1, shells) / shells)
        if np.ptp(distances) <= 1e-6 * distances.max():
            raise InputError("the randoms have no distances to cut by. Leave jackknife.shells out.")
        return self.model_copy(update={"depths": [float(f"{each:.9g}") for each in depths]})

    def with_mesh(self, points: int) -> Self:
        """With a mesh that is fine enough for a box of so many points."""
        cells = np.clip((points / self.count / _POINTS_PER_MESH_CELL) ** (1 / 3), *_MESH_CELLS)
        return self.model_copy(update={"mesh_cells": 2 * round(cells / 2)})

    def located(self, labels: np.ndarray, places: np.ndarray, reach: float) -> Self:
        """With the middle of the `places` in each patch, for pairs up to a separation `reach`."""
        from scipy.spatial import KDTree

        sizes = np.bincount(labels, minlength=self.count).clip(min=1)
        middles = np.column_stack([np.bincount(labels, x, self.count) / sizes for x in places.T])
        width = np.median(KDTree(middles).query(middles, [2])[0])
        # Those that touch at a corner, and all that share more than a few pairs.
        radius = max(_CORNER * width, reach + width / 2)
        rounded = [tuple(float(f"{x:.4g}") for x in middle) for middle in middles]
        return self.model_copy(update={"middles": rounded, "neighbourhood": float(f"{radius:.4g}")})

    def is_near(self, periods: Sequence[float | None]) -> np.ndarray | None:
        """(patch, patch): whether two are neighbours, if that is known."""
        if not (self.middles and self.neighbourhood) or self.count > _MOST_LOCATED:
            return None
        apart = np.abs(np.array(self.middles)[:, None] - np.array(self.middles))
        apart = np.minimum(apart, np.array([each or np.inf for each in periods]) - apart)
        return np.linalg.norm(apart, axis=-1) <= self.neighbourhood

    @property
    def count(self) -> int:
        if self.slices:
            return math.prod(self.slices)
        across = len(self.planes) + 1 if self.planes else len(self.centres or self.labels or ())
        return across * (len(self.depths or ()) + 1)

    @property
    def digest(self) -> str:
        """Equal for the same patches, in whichever run."""
        derived = {"mesh_cells", "middles", "neighbourhood"}
        meaning = self.model_dump_json(exclude=derived, exclude_none=True)
        return hashlib.sha256(meaning.encode()).hexdigest()[:16]

    def label(self, catalog: Catalog, periods: Sequence[float | None] = ()) -> np.ndarray:
        """The patch of each point, from 0."""
        if self.slices:
            return self._in_slices(catalog, periods)[0]
        if self.labels:
            return self._by_column(catalog)
        if self.planes:
            labels = self._between_planes(catalog)
        else:
            from scipy.cluster.vq import vq

            labels = vq(_directions(catalog), np.array(self.centres), check_finite=False)[0]
        if not self.depths:
            return labels
        shell = np.searchsorted(self.depths, np.linalg.norm(catalog.positions, axis=1))
        return labels * (len(self.depths) + 1) + shell

    def _between_planes(self, catalog: Catalog) -> np.ndarray:
        points = _directions(catalog) if self.is_angular else catalog.positions
        (x, y, z), (a, b, c, offset) = points.T.copy(), np.array(self.planes).T.copy()
        first, size = np.zeros(len(points), int), np.full(len(points), len(offset) + 1)
        while (half := size // 2).any():
            cut = first + half - 1
            is_beyond = (x * a[cut] + y * b[cut] + z * c[cut] > offset[cut]) | (half == 0)
            first, size = first + half * is_beyond, np.where(is_beyond, size - half, half)
        return first

    def _in_slices(
        self, catalog: Catalog, periods: Sequence[float | None]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The patch of each point, and its place in that from 0 to 1 along each axis."""
        assert self.slices
        low, high = np.array(self.corners)
        offsets = catalog.positions - low
        for axis, length in enumerate(periods):
            if length and length < math.inf:
                offsets[:, axis] %= length
        places = offsets / np.where(high > low, high - low, 1) * self.slices
        whole = np.floor(places).clip(0, np.array(self.slices) - 1)
        return np.ravel_multi_index(tuple(whole.astype(int).T), self.slices), places - whole

    def _by_column(self, catalog: Catalog) -> np.ndarray:
        values, known = catalog.properties[PATCH], np.array(self.labels)
        if (stray := ~np.isin(values, known)).any():
            raise InputError(
                f"jackknife.column is {values[stray][0]:g} for {stray.sum():,} points, and the "
                "first randoms have no such patch. Label galaxies and randoms alike."
            )
        return np.searchsorted(known, values)

    def mesh(self, catalog: Catalog, weights: np.ndarray, periods: Sequence[float]) -> np.ndarray:
        """The weights (patch, node), each shared among the corners of its cell within its patch."""
        assert self.mesh_cells
        cells, shape = self.mesh_cells, (self.count, *[self.mesh_cells + 1] * 3)
        patch, place = self._in_slices(catalog, periods)
        low = np.floor(place * cells).clip(0, cells - 1)
        # Few digits compress well, and the shares of a point still add up to 1.
        upper = np.round((place * cells - low) * 16) / 16
        shares = weights[None]
        for axis in range(3):
            shares = np.concatenate([shares * (1 - upper[:, axis]), shares * upper[:, axis]])
        corners = np.ravel_multi_index((0, *np.indices((2, 2, 2)).reshape(3, -1)[::-1]), shape)
        nodes = np.ravel_multi_index((patch, *low.astype(int).T), shape) + corners[:, None]
        return np.bincount(nodes.ravel(), shares.ravel(), math.prod(shape)).reshape(self.count, -1)


def near_in_any(parts: Sequence[Any], patches: np.ndarray) -> dict[str, Any]:
    """For Datasets that each have some of these patches, the coordinates that say which are
    neighbours in any of them."""
    if not all("is_near" in each.coords for each in parts):
        return {}
    everyone = {"patch": patches, "patch2": patches}
    own = [each["is_near"].reindex(everyone, fill_value=False) for each in parts]
    return {"patch2": patches, "is_near": (("patch", "patch2"), np.any(own, axis=0))}


def _require_enough(randoms: Catalog, count: int) -> None:
    if len(randoms) < _FEWEST_POINTS * count:
        raise InputError(
            f"{len(randoms):,} randoms are too few to make {count} patches. Choose fewer patches."
        )


def _directions(catalog: Catalog) -> np.ndarray:
    distances = np.linalg.norm(catalog.positions, axis=1, keepdims=True)
    return catalog.positions / np.maximum(distances, np.finfo(float).tiny)
