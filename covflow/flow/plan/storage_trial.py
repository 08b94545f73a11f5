"""What a store will cost, from writing and reducing a small one in a temporary folder."""

import math
import re
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from covflow.flow.monitor.live_error import measure_mocks
from covflow.flow.plan.trial import Sample
from covflow.flow.tasks import DD
from covflow.store.counts import CountStore
from covflow.store.folder import Folder
from covflow.store.schema import ACROSS, WITHIN, Manifest
from covflow.workflow.reduce_settings import Projection

_MOST_ROWS, _MOST_SUBSETS, _MOST_BYTES = 48, 4, 2**25


@dataclass(frozen=True)
class StorageCosts:
    """The dictionaries are for one unit of each kind."""

    write_seconds: dict[str, float]
    bytes: dict[str, float]
    files: dict[str, int]
    metadata_bytes: int
    metadata_files: int
    metadata_seconds: float
    reduce_seconds: float  # for each unit
    bins: int  # of the covariance
    patch_bytes: dict[str, float]  # more, for a unit that is cut into patches
    patch_files: dict[str, int]


def try_storing(
    projections: dict[str, Projection], manifest: Manifest, samples: list[Sample]
) -> StorageCosts:
    units = [DD, *range(min(manifest.subsets - manifest.omitted_subsets, _MOST_SUBSETS))]
    kinds = ["dd" if unit is DD else "subset" for unit in units]
    size = sum(np.size(value) for kind in kinds for value in samples[0].values[kind].values())
    names = [str(row) for row in range(min(max(_MOST_BYTES // (8 * size), 2), _MOST_ROWS))]
    small: dict[str, object] = {
        "mocks": names,
        "subsets": len(units) - 1,
        "has_fingerprints": False,
    }
    small |= {"omitted_mocks": [], "omitted_subsets": 0, "shard_shapes": {}}
    small |= {"jackknife": None}

    with tempfile.TemporaryDirectory(prefix="covflow-plan-") as scratch:
        empty = CountStore(Folder(scratch) / "empty", manifest)
        start = time.perf_counter()
        empty.save_manifest()
        metadata_seconds = time.perf_counter() - start
        metadata = _file_sizes(empty.folder)

        store = CountStore(Folder(scratch), manifest.model_copy(update=small))
        writer, seconds = store.writer(), dict.fromkeys(kinds, 0.0)
        for row in range(len(names)):
            for unit, kind in zip(units, kinds, strict=True):
                start = time.perf_counter()
                writer.holds(row, unit)
                writer.write(row, unit, samples[row % len(samples)].values[kind])
                seconds[kind] += (time.perf_counter() - start) / (kinds.count(kind) * len(names))
        sizes, files = dict.fromkeys(kinds, 0.0), dict.fromkeys(kinds, 0)
        for array in store.arrays.values():
            kind = "subset" if array.per_subset else "dd"
            sizes[kind] += float(np.mean(_file_sizes(array.folder)))
            files[kind] += 1
        patch_bytes, patch_files = _patch_costs(manifest, Folder(scratch) / "cut", samples[0])
        per_mock, bins = _time_reducing(projections, store, names)
    return StorageCosts(
        seconds,
        sizes,
        files,
        sum(metadata),
        len(metadata),
        metadata_seconds,
        per_mock / len(units),
        bins,
        patch_bytes,
        patch_files,
    )


def _patch_costs(
    manifest: Manifest, folder: Folder, sample: Sample
) -> tuple[dict[str, float], dict[str, int]]:
    """From the whole counts, shared out at random so that they compress as the parts will."""
    rng, arrays = np.random.default_rng(0), manifest.arrays(folder)
    sizes, files = dict.fromkeys(sample.values, 0.0), dict.fromkeys(sample.values, 0)
    for variable in (each for each in manifest.variables() if each.is_by_patch):
        kind, array = "subset" if variable.per_subset else "dd", arrays[variable.path]
        whole = sample.values[kind][re.sub(f"({WITHIN}|{ACROSS})(?=(_norm)?$)", "", variable.path)]
        mean = np.abs(np.broadcast_to(whole, array.unit_shape)) / array.unit_shape[0]
        is_whole = not np.any(2 * np.asarray(whole) % 1)
        array.write((0, 0), rng.poisson(mean) if is_whole else mean * rng.random(mean.shape))
        sizes[kind] += sum(_file_sizes(array.folder))
        files[kind] += 1
    return sizes, files


def _file_sizes(folder: Folder) -> list[int]:
    return [path.stat().st_size for path in Path(folder.location).rglob("*") if path.is_file()]


def _time_reducing(
    projections: dict[str, Projection], store: CountStore, names: list[str]
) -> tuple[float, int]:
    """The seconds that each further mock adds, and the number of bins."""
    seconds = []
    for chosen in (names[:1], names[:1], names):  # the first pays for imports
        start = time.perf_counter()
        xi = measure_mocks(store, chosen, projections)
        seconds.append(time.perf_counter() - start)
    store.is_verified, start = True, time.perf_counter()  # as at the end of a run
    store.progress()
    listing = (time.perf_counter() - start) / len(names)
    return listing + max(seconds[2] - seconds[1], 0) / (len(names) - 1), xi.sizes["bin"]


def shard_count(manifest: Manifest) -> int:
    """The files that hold the chunks of a complete store once it is packed."""
    shapes = manifest.shard_shapes or manifest.choose_shard_shapes()
    rows = {False: len(manifest.mocks), True: int(manifest.is_cut().sum())}
    return sum(
        math.ceil(rows[variable.is_by_patch] / shapes[variable.path][0])
        * math.ceil((manifest.subsets if variable.per_subset else 1) / shapes[variable.path][1])
        for variable in manifest.variables()
    )
