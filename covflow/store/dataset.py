"""The store as a lazy xarray Dataset."""

import math
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from covflow.errors import InputError, listing, suggest
from covflow.files import Location
from covflow.store.chunks import UnitArray
from covflow.store.counts import CountStore, Progress
from covflow.store.schema import FORMAT_VERSION, parent_of

_BLOCK_BYTES = 2**24


def open_counts(path: Location, statistic: str | None = None) -> xr.Dataset:
    """The pair counts of a run, read as they are needed.

    The variables are `dd` (mock, *bins), `dr` and `rr` (mock, subset, *bins) and their norms,
    with the mocks in natural order. A unit that is not finished is NaN throughout. `statistic`
    picks one where the workflow has several.
    """
    store = CountStore.open(path)
    names = list(store.manifest.statistics)
    if statistic is None and len(names) > 1:
        raise InputError(f"{path} holds several statistics: give one of {listing(names, 30)}.")
    if statistic not in (None, *names):
        raise InputError(f"{path} has no statistic {statistic!r}. {suggest(str(statistic), names)}")
    return counts_dataset(store, statistic or names[0], store.progress())


def counts_dataset(store: CountStore, name: str, progress: Progress) -> xr.Dataset:
    statistic, rows, arrays = store.manifest.statistics[name], store.rows(), store.arrays
    done = progress.done[list(rows.values()), : 1 + store.subsets]
    bytes_per_mock = 8 * math.prod(statistic.sizes().values()) * max(store.subsets, 1)
    block = min(max(_BLOCK_BYTES // bytes_per_mock, 1), 1024)

    variables = statistic.constants()
    for variable in store.manifest.variables():
        if variable.statistic == name:
            units = _Units(arrays[variable.path], rows, done)
            chunks = (block, *units.shape[1:])
            lazy = dask.array.from_array(units, chunks, name=False, fancy=False, meta=np.ndarray)
            variables[variable.name] = variable.dims, lazy
    coordinates = statistic.coordinates() | {"mock": np.array(list(rows), object)}
    if store.manifest.has_parents:
        coordinates["parent"] = "mock", np.array([parent_of(row) for row in rows], object)
    if statistic.subset_terms:
        coordinates["subset"] = np.arange(store.subsets)
    attributes = statistic.attributes() | {"format_version": FORMAT_VERSION}
    return xr.Dataset(variables, coordinates, attributes)


class _Units:
    """An array that reads only the chunks that a slice touches."""

    dtype = np.dtype(float)

    def __init__(self, array: UnitArray, rows: dict[str, int], done: np.ndarray) -> None:
        self.array, self.names, self.rows = array, list(rows), list(rows.values())
        self.done = done[:, 1:] if array.per_subset else done[:, :1]
        self.shape = (*self.done.shape[: 1 + array.per_subset], *array.unit_shape)
        self.ndim = len(self.shape)

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        leading = 1 + self.array.per_subset
        units = np.arange(self.done.size).reshape(self.shape[:leading])[key[:leading]]
        flat = np.ravel(units)
        values = np.full((flat.size, *self.array.unit_shape), np.nan)
        places = np.flatnonzero(self.done.ravel()[flat])
        mocks, subsets = (part.tolist() for part in np.divmod(flat[places], self.done.shape[1]))
        cells = [(self.rows[mock], subset) for mock, subset in zip(mocks, subsets, strict=True)]
        for place, mock, chunk in zip(places, mocks, self.array.read(cells), strict=True):
            if chunk is None:
                raise InputError(
                    f"{self.array.folder}: a chunk of mock {self.names[mock]} is damaged. "
                    "Run the workflow again to recount it."
                )
            values[place] = chunk
        values = values.reshape(np.shape(units) + self.array.unit_shape)
        return values[(*[slice(None)] * np.ndim(units), *key[leading:])]
