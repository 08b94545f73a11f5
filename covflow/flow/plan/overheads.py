"""What a run costs beside its units: tasks, starting up, and the report."""

import functools
import math
import subprocess
import sys
import time

from covflow.flow import graph
from covflow.flow.tasks import DD, MockWork
from covflow.store.counts import CountStore

TASK_SECONDS = 0.006  # of the driver, the scheduler and a worker together
# Starting and reporting are mostly imports and plain Python, so they are reckoned in multiples
# of the time that a new process takes to import covflow.
_STARTUP_IMPORTS = 2.6
_WARMING_IMPORTS = 0.2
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


def startup_seconds() -> float:
    """Of the driver, the scheduler and the workers, up to the first unit."""
    return _STARTUP_IMPORTS * import_seconds()


def warming_seconds() -> float:
    """The part of starting up that falls in a worker's first task: numba loads its kernels."""
    return _WARMING_IMPORTS * import_seconds()


def reduction_seconds(store: CountStore) -> float:
    """From the counts of every mock to the files of results."""
    counts = sum(
        math.prod(each.unit_sizes.values()) * (store.subsets if each.per_subset else 1)
        for each in store.manifest.variables()
        if not each.is_by_patch
    )
    return _REPORT_IMPORTS * import_seconds() + _SECONDS_PER_COUNT * counts * len(store.rows())
