"""The bytes and the files that a run will write, from the counts of its trial."""

import math
import re

import numpy as np

from covflow.flow.plan.trial import Sample
from covflow.flow.tasks import DD, MockWork
from covflow.store.counts import CountStore
from covflow.store.schema import ACROSS, FINGERPRINT, WITHIN, Variable, metadata_files


def storage(store: CountStore, work: list[MockWork], samples: list[Sample]) -> tuple[int, int, int]:
    """The bytes and the files that `work` adds, and the files of the whole store once packed."""
    manifest, arrays = store.manifest, store.arrays
    metadata = metadata_files(store.folder, manifest)
    is_cut, shapes = manifest.is_cut(), manifest.shard_shapes or manifest.choose_shard_shapes()
    is_new = CountStore.find(store.run_folder) is None
    size, files = (sum(map(len, metadata.values())), len(metadata)) if is_new else (0, 0)
    packed = len(metadata)
    for variable in manifest.variables():
        units = [each.units for each in work if is_cut[each.row] or not variable.is_by_patch]
        if variable.path == FINGERPRINT:
            chunks = sum(len(each) == 1 + store.subsets for each in units)
        else:
            chunks = sum((unit is not DD) == variable.per_subset for own in units for unit in own)
        encoded = [arrays[variable.path].encode(_lifelike(variable, each)) for each in samples]
        size, files = size + chunks * sum(map(len, encoded)) // len(samples), files + chunks
        rows = int(is_cut.sum()) if variable.is_by_patch else len(manifest.mocks)
        shape = rows, manifest.subsets if variable.per_subset else 1
        packed += math.prod(map(math.ceil, np.divide(shape, shapes[variable.path])))
    return size, files, packed


def _lifelike(variable: Variable, sample: Sample) -> np.ndarray | float:
    """Values that compress as those of a unit will. Patches share the whole count at random."""
    values = sample.values.get("subset" if variable.per_subset else "dd", {})
    shape = tuple(variable.unit_sizes.values())
    if not variable.is_by_patch:
        return values.get(variable.path, np.zeros(shape))
    whole = values.get(re.sub(f"({WITHIN}|{ACROSS})(?=(_norm)?$)", "", variable.path), 0)
    if np.shape(whole) != shape[1:]:  # wider bins, or a mesh
        whole = np.sum(whole) / math.prod(shape[1:]) or 16 * shape[0]
    rng, mean = np.random.default_rng(0), np.abs(np.broadcast_to(whole, shape)) / shape[0]
    return mean * rng.random(shape) if np.any(2 * np.asarray(whole) % 1) else rng.poisson(mean)
