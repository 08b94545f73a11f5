"""Starting the cluster that a workflow asks for, and stopping it again."""

import contextlib
import logging
import os
import sys
import types
from collections.abc import Iterator

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

from covflow.cluster import workers
from covflow.cluster.allocation import Steps
from covflow.cluster.job_supply import supplied_client
from covflow.cluster.remote import address_client
from covflow.workflow.cluster_settings import ClusterSettings


def connect(settings: ClusterSettings) -> contextlib.AbstractContextManager[Client]:
    if settings.address:
        return address_client(settings)
    if settings.kind == "local":
        return _local_client(settings)
    if settings.kind == "allocation":
        return supplied_client(settings, Steps(settings))
    try:
        if settings.kind == "slurm":
            from covflow.cluster.slurm import Jobs

            return supplied_client(settings, Jobs(settings))
        from covflow.cluster.kubernetes import kubernetes_client

        return kubernetes_client(settings)
    except ModuleNotFoundError as error:
        raise workers.missing_extra(settings.kind) from error


@contextlib.contextmanager
def _local_client(settings: ClusterSettings) -> Iterator[Client]:
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        script_hidden(),
        _worker_environment(),
        LocalCluster(
            n_workers=settings.workers or max(CPU_COUNT // settings.threads, 1),
            threads_per_worker=settings.threads,
            host=workers.LOOPBACK,
            dashboard_address=workers.ANY_LOOPBACK_PORT,
            worker_dashboard_address=workers.ANY_LOOPBACK_PORT,
            memory_limit=workers.NO_MEMORY_LIMIT,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextlib.contextmanager
def _worker_environment() -> Iterator[None]:
    """BLAS reads its variables on import, so a worker must inherit them."""
    before = {name: os.environ[name] for name in workers.ENVIRONMENT if name in os.environ}
    os.environ.update(workers.ENVIRONMENT)
    try:
        yield
    finally:
        for name in workers.ENVIRONMENT:
            os.environ.pop(name, None)
        os.environ.update(before)


@contextlib.contextmanager
def script_hidden() -> Iterator[None]:
    """A spawned worker imports the main script, which would start the run again if unguarded."""
    script = sys.modules["__main__"]
    sys.modules["__main__"] = types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script
