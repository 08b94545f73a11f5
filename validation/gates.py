"""Holds a worker's subsets back at a validation's will. Dask preloads this on every worker.

In the folder $GATES, a file `hold-NODE` holds every subset on that node, and `hold-MOCK-SUBSET`
that subset on any. A subset that is held leaves the file `held-NODE-MOCK-SUBSET`.
"""

import os
import socket
import time
from pathlib import Path
from typing import Any

import dask

from covflow.measure.job import Job

VICTIM = "n2"


def dask_setup(worker: Any) -> None:
    folder, node, count = Path(os.environ["GATES"]), socket.gethostname(), Job.count_subset

    def count_subset(job: Job, mock: Any, subset: int, *rest: Any) -> Any:
        while any((folder / f"hold-{name}").exists() for name in (node, f"{mock.name}-{subset}")):
            (folder / f"held-{node}-{mock.name}-{subset}").touch()
            time.sleep(0.05)
        return count(job, mock, subset, *rest)

    Job.count_subset = count_subset  # type: ignore[method-assign, assignment]
    if node == VICTIM:  # it must not notice that it is cut off, or it would stop by itself
        dask.config.set({"distributed.comm.timeouts.tcp": "300s"})
