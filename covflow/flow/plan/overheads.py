"""What a run costs beside the time of its units: tasks, starting up, the report and the disk."""

import functools
import math
import re
import subprocess
import sys
import time

import numpy as np

from covflow.flow import graph
from covflow.flow.plan.trial import Sample
from covflow.flow.tasks import DD, MockWork
from covflow.store.counts import CountStore
from covflow.store.schema import ACROSS, FINGERPRINT, WITHIN, Variable, metadata_files

TASK_SECONDS = 0.006  # of the driver, the scheduler and a worker together
# Starting and reporting are mostly imports and plain Python, so they are reckoned in multiples
# of the time that a new process takes to import covflow.
STARTUP_IMPORTS = 2.6  # of the driver, the scheduler and the workers, up to the first unit
WARMING_IMPORTS = 0.2  # the part that falls in a worker's first task: numba loads its kernels
_REPORT_IMPORTS = 1.3
_SECONDS_PER_COUNT = 6e-8  # to read and reduce it, from benchmarks/reduce_scaling.py


def count_tasks(work: list[MockWork], means: dict[str, float], threads: int) -> tuple[int, int]:
    """The tasks that `Graph` makes of units of these mean seconds, and its largest batch."""
    most, window = graph.MOST_UNITS_PER_TASK, graph.TASKS_PER_THREAD * threads
    tasks, batches, taken, largest = 0, 0, 0, 1
    while taken < len(work):
        # Nothing is batched until the first tasks have come back.
        timed = means if tasks - batches >= window else {}
        size = graph.batch_size(work[taken].units, timed.get, len(work) - taken, threads)
        batch = work[taken : taken + size]
        dd = sum(DD in each.units for each in batch)
        others = sum(len(each.units) for each in batch) - dd
        tasks += 1 + math.ceil(dd / most) + math.ceil(others / graph.per_task(timed.get("subset")))
        batches, taken, largest = batches + 1, taken + len(batch), max(largest, len(batch))
    return tasks, largest


@functools.cache
def import_seconds() -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", "import covflow.flow.run"], capture_output=True)
    return time.perf_counter() - start


def reduction_seconds(store: CountStore) -> float:
    """From the counts of every mock to the files of results."""
    counts = sum(
        math.prod(each.unit_sizes.values()) * (store.subsets if each.per_subset else 1)
        for each in store.manifest.variables()
        if not each.is_by_patch
    )
    return _REPORT_IMPORTS * import_seconds() + _SECONDS_PER_COUNT * counts * len(store.rows())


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
