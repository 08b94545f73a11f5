"""The patches of a jackknife, and the patch that each point is in."""

import itertools
import math
import warnings
from collections.abc import Sequence
from typing import Self

import numpy as np
import pydantic

from covflow.catalogs.catalog import Catalog
from covflow.errors import InputError

PATCH = " patch"  # the property that holds the labels of a column; no user's name has a space
_FEWEST_POINTS = 5  # in a patch, on average
_STARTING_POINTS = 30  # for each patch
_ROUNDS = 50


class Patches(pydantic.BaseModel):
    """Cells around `centres` on the sky, equal parts of a box, or the `labels` of a column."""

    model_config = pydantic.ConfigDict(frozen=True)

    centres: list[tuple[float, float, float]] | None = None  # unit vectors
    corners: list[tuple[float, float, float]] | None = None  # the lowest and the highest
    slices: tuple[int, int, int] | None = None  # along each axis
    labels: list[float] | None = None

    @classmethod
    def on_sky(cls, randoms: Catalog, count: int, rng: np.random.Generator) -> Self:
        """k-means of the directions of the randoms."""
        from scipy.cluster.vq import kmeans2

        if len(randoms) < _FEWEST_POINTS * count:
            raise InputError(
                f"{len(randoms):,} randoms are too few to make {count} patches. "
                "Choose fewer patches."
            )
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
            centres, _ = kmeans2(directions, starts, _ROUNDS, minit="matrix")
        centres /= np.linalg.norm(centres, axis=1, keepdims=True)
        return cls(centres=centres.round(12).tolist())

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

    @property
    def count(self) -> int:
        return math.prod(self.slices) if self.slices else len(self.centres or self.labels or ())

    def label(self, catalog: Catalog, periods: Sequence[float | None] = ()) -> np.ndarray:
        """The patch of each point, from 0."""
        if self.centres:
            from scipy.cluster.vq import vq

            return vq(_directions(catalog), np.array(self.centres), check_finite=False)[0]
        if self.slices and self.corners:
            low, high = np.array(self.corners)
            offsets = catalog.positions - low
            for axis, length in enumerate(periods):
                if length and length < math.inf:
                    offsets[:, axis] %= length
            places = np.floor(offsets / np.where(high > low, high - low, 1) * self.slices)
            return np.ravel_multi_index(tuple(places.astype(int).T), self.slices, mode="clip")
        values, known = catalog.properties[PATCH], np.array(self.labels)
        if (stray := ~np.isin(values, known)).any():
            raise InputError(
                f"jackknife.column is {values[stray][0]:g} for {stray.sum():,} points, and the "
                "first randoms have no such patch. Label galaxies and randoms alike."
            )
        return np.searchsorted(known, values)


def _directions(catalog: Catalog) -> np.ndarray:
    distances = np.linalg.norm(catalog.positions, axis=1, keepdims=True)
    return catalog.positions / np.maximum(distances, np.finfo(float).tiny)
