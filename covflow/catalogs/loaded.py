"""Catalogues as they come from files."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from covflow.catalogs.catalog import Catalog
from covflow.catalogs.survey.cosmology import Cosmology

_ROWS_AT_ONCE = 1 << 15  # whose intermediate values stay in the cache


def on_sky(sky: Sequence[np.ndarray], cosmology: Cosmology | None) -> np.ndarray:
    """The positions for RA, Dec and a redshift, or on the unit sphere for the angles alone."""
    ra, dec, *z = sky
    distance = cosmology.distance(z[0]) if z and cosmology else None
    return Catalog.from_sky(ra, dec, distance).positions


class LoadedCatalog(Catalog):
    """A catalogue that knows how many of its points each file gave, in their order."""

    rows_by_file: Mapping[str, int] = {}


class DeferredCatalog(LoadedCatalog):
    """Holds RA, Dec and redshift, and makes positions of only the rows that are picked."""

    def __init__(self, sky: Sequence[np.ndarray], cosmology: Cosmology | None) -> None:
        self._sky, self._cosmology = sky, cosmology

    @functools.cached_property
    def positions(self) -> np.ndarray:  # type: ignore[override]
        return self._positions(np.arange(len(self)))

    def __len__(self) -> int:
        return len(self._sky[0])

    def __getitem__(self, rows: slice | np.ndarray) -> Catalog:  # type: ignore[override]
        if isinstance(rows, slice):
            rows = np.arange(*rows.indices(len(self)))
        columns = (None if each is None else each[rows] for each in (self.weights, self.bitweights))
        properties = {name: values[rows] for name, values in self.properties.items()}
        is_mask = np.asarray(rows).dtype == bool
        numbers = np.arange(len(self))[rows] if is_mask else rows
        return Catalog(self._positions(numbers), *columns, properties=properties)

    def _positions(self, rows: np.ndarray) -> np.ndarray:
        positions = np.empty((len(rows), 3))
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            some = slice(start, start + _ROWS_AT_ONCE)
            positions[some] = on_sky([each.take(rows[some]) for each in self._sky], self._cosmology)
        return positions
