"""Starting the cluster that a workflow asks for, and stopping it again."""

import contextlib
import logging
import sys
import types
from collections.abc import Iterator

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

from covflow.errors import InputError
from covflow.flow.cluster_settings import ClusterSettings


@contextlib.contextmanager
def connect(settings: ClusterSettings) -> Iterator[Client]:
    with contextlib.ExitStack() as stack:
        target = settings.address or stack.enter_context(_local_cluster(settings))
        try:
            client = Client(target, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {target}: {error}") from None
        yield stack.enter_context(client)


@contextlib.contextmanager
def _local_cluster(settings: ClusterSettings) -> Iterator[LocalCluster]:
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        _script_hidden(),
        LocalCluster(
            n_workers=settings.workers or max(CPU_COUNT // settings.threads, 1),
            threads_per_worker=settings.threads,
            host="127.0.0.1",
            # The dashboard listens on every interface unless it is given one.
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            # With a limit, a worker that holds a large random file pauses for ever.
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster


@contextlib.contextmanager
def _script_hidden() -> Iterator[None]:
    """A spawned worker imports the main script, which would start the run again if unguarded."""
    script = sys.modules["__main__"]
    sys.modules["__main__"] = types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script
