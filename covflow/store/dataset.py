"""The store as a lazy xarray Dataset."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from covflow.catalogs.survey.patches import near_in_any
from covflow.errors import InputError, listing, suggest
from covflow.files import Location
from covflow.store.chunks import UnitArray
from covflow.store.counts import CountStore, Progress
from covflow.store.runs import Run
from covflow.store.schema import FORMAT_VERSION, SHARED_PAIRS, parent_of

_BLOCK_BYTES = 2**24


def open_counts(
    path: Location, statistic: str | None = None, *, region: str | None = None
) -> xr.Dataset:
    """The pair counts of a run, read as they are needed.

    Parameters
    ----------
    path : str or path
        The run's folder, or its counts.zarr.
    statistic : str, optional
        Which one to open, where the workflow has several.
    region : str, optional
        One region. Without it, a run with regions has the further dimension `region`, which
        `correlation` combines.

    Returns
    -------
    xarray.Dataset
        `dd` (mock, *bins), `dr` and `rr` (mock, subset, *bins) and their norms, with the mocks in
        natural order. A unit that is not finished is NaN throughout. With patches, each term
        also has its pairs in one patch, as `dd_within` (mock, patch, *bins), and those with one end
        in it, as `dd_across`; `is_cut` (mock) says which mocks have them. Where they were stored in
        wider bins, their dimensions are such as `patch_s`.
    """
    run = Run.open(path, region)
    names = list(run.first.manifest.statistics)
    if statistic is None and len(names) > 1:
        raise InputError(f"{path} holds several statistics: give one of {listing(names, 30)}.")
    if statistic not in (None, *names):
        raise InputError(f"{path} has no statistic {statistic!r}. {suggest(str(statistic), names)}")
    counts = run_counts(run, statistic or names[0], run.progress())
    return counts if region is None else counts.isel(region=0)


def run_counts(run: Run, name: str, progress: Mapping[str | None, Progress]) -> xr.Dataset:
    """The counts of every region, for the mocks and the subsets that all of them list."""
    parts = [counts_dataset(store, name, progress[key]) for key, store in run.stores.items()]
    if not run.regions:
        return parts[0]
    if all("patch" in each.dims for each in parts):
        # A column may number its patches through all the regions.
        patches = np.unique(np.concatenate([each["patch"].values for each in parts]))
        near = near_in_any(parts, patches)
        parts = [each.drop_dims("patch2", errors="ignore") for each in parts]
        parts = [each.reindex(patch=patches, fill_value=0.0).assign_coords(near) for each in parts]
    else:
        parts = [each.drop_dims(["patch", "patch2"], errors="ignore") for each in parts]
    pairs = [each.attrs.pop(SHARED_PAIRS, math.inf) for each in parts]
    counted = [key for key, each in parts[0].data_vars.items() if "mock" in each.dims]
    options: dict[str, Any] = {"coords": "minimal", "compat": "override", "join": "inner"}
    counts = xr.concat(parts, "region", data_vars=counted, **options)
    counts.coords["region"] = np.array(run.regions, object)
    if pairs[0] != math.inf:
        counts.coords[SHARED_PAIRS] = "region", pairs
    return counts


def counts_dataset(store: CountStore, name: str, progress: Progress) -> xr.Dataset:
    manifest = store.manifest
    statistic, rows, arrays = manifest.statistics[name], store.rows(), store.arrays
    done = progress.done[list(rows.values()), : 1 + store.subsets]
    is_cut = manifest.is_cut()[list(rows.values())]
    has_patches = bool(manifest.patches and is_cut.any())
    subsets = max(store.subsets, 1)
    block = min(max(_BLOCK_BYTES // (8 * math.prod(statistic.sizes().values()) * subsets), 1), 1024)

    variables = statistic.constants()
    for variable in manifest.variables():
        if variable.statistic == name and (has_patches or not variable.is_by_patch):
            written = done & is_cut[:, None] if variable.is_by_patch else done
            units = _Units(arrays[variable.path], rows, written)
            chunks = (block, *units.shape[1:])
            if variable.is_by_patch:  # often so large that it is read a unit at a time
                fitting = _BLOCK_BYTES // (8 * math.prod(units.shape[1:]))
                one = *[1] * (1 + variable.per_subset), *variable.unit_sizes.values()
                chunks = (min(fitting, block), *units.shape[1:]) if fitting else one
            lazy = dask.array.from_array(units, chunks, name=False, fancy=False, meta=np.ndarray)
            variables[variable.name] = variable.dims, lazy
    coordinates = statistic.coordinates() | {"mock": np.array(list(rows), object)}
    if has_patches and manifest.patches:
        coordinates |= {"is_cut": ("mock", is_cut)} | manifest.patch_coordinates(name)
    if manifest.has_parents:
        coordinates["parent"] = "mock", np.array([parent_of(row) for row in rows], object)
    if statistic.subset_terms:
        coordinates["subset"] = np.arange(store.subsets)
    attributes = statistic.attributes() | {"format_version": FORMAT_VERSION}
    if "imported from" not in manifest.settings:
        attributes["tracers"] = manifest.tracers(name)
    if box := manifest.settings.get("geometry.box"):
        attributes["box_volume"] = math.prod(box)
    if has_patches and manifest.patches:
        attributes["patches"] = manifest.patches.digest
        if (is_near := manifest.patches.is_near(manifest.period)) is not None:
            coordinates["patch2"] = "patch2", coordinates["patch"][1]
            coordinates["is_near"] = ("patch", "patch2"), is_near
        if manifest.patches.mesh_cells:
            attributes |= {"period": statistic.analytic_period, "slices": manifest.patches.slices}
    if manifest.shares_random_file(name):
        attributes[SHARED_PAIRS] = manifest.shared_pairs.get(name, math.nan)
        attributes |= {"one_random_file": 1} if name in manifest.one_random_file else {}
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
