"""Starting the cluster that a workflow asks for, and stopping it again."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

import dask
from distributed import Client, LocalCluster, Nanny

from covflow.cluster import machine, sizing, workers
from covflow.cluster.allocation import Steps
from covflow.cluster.forking import forked_workers
from covflow.cluster.job_supply import supplied_client
from covflow.cluster.remote import address_client
from covflow.workflow.cluster_settings import ClusterSettings


def connect(settings: ClusterSettings) -> contextlib.AbstractContextManager[Client]:
    machine.raise_file_limit()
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


class _WithoutDashboard(Nanny):
    """LocalCluster gives a dashboard to any worker with an address for it, at 0.6 s a worker."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options | {"dashboard": False})


@contextlib.contextmanager
def _local_client(settings: ClusterSettings) -> Iterator[Client]:
    count = settings.workers or sizing.default_workers(settings)
    sizing.allow_files(settings, count)
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        machine.scratch_folder(),
        forked_workers(),
        LocalCluster(
            n_workers=count,
            threads_per_worker=settings.threads,
            worker_class=_WithoutDashboard,
            host=workers.LOOPBACK,
            dashboard_address=workers.ANY_LOOPBACK_PORT,
            worker_dashboard_address=workers.ANY_LOOPBACK_PORT,
            memory_limit=workers.NO_MEMORY_LIMIT,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
