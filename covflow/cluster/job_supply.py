"""A scheduler in this process, whose workers come from Slurm jobs or job steps."""

import contextlib
import logging
import os
import tempfile
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

from distributed import Client, Scheduler, SpecCluster
from distributed.utils import format_dashboard_link

from covflow.cluster import machine, workers
from covflow.cluster.certificates import new_keys
from covflow.cluster.keeper import Keeper
from covflow.cluster.launching import Launcher, Site
from covflow.cluster.network import own_address
from covflow.errors import InputError
from covflow.messages import say
from covflow.workflow.cluster_settings import ClusterSettings


@contextlib.contextmanager
def supplied_client(settings: ClusterSettings, launcher: Launcher) -> Iterator[Client]:
    """Yields once the first worker has connected."""
    security, key_files = new_keys("slurm")
    options = {
        "host": own_address(settings.interface or launcher.interface, launcher.node_addresses),
        "port": 0,
        "protocol": "tls",
        "security": security,
        "dashboard_address": workers.ANY_LOOPBACK_PORT,
    }
    name = f"covflow-{uuid.uuid4().hex[:8]}"
    logs = Path(settings.logs or "covflow-logs", time.strftime("%Y%m%d-%H%M%S-") + name).absolute()
    with (
        machine.scratch_folder(),
        _key_folder(logs, key_files) as key_folder,
        _Cluster(
            scheduler={"cls": Scheduler, "options": options},
            security=security,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        site = Site(name, cluster.scheduler_address, logs, key_folder)
        keeper = Keeper(launcher, site, client)
        cluster.scheduler.add_plugin(keeper)
        with keeper.kept():
            say(f"{launcher.description} Worker logs: {logs}")
            keeper.wait_for_worker(settings.patience)
            yield client


class _Cluster(SpecCluster):
    @property
    def dashboard_link(self) -> str:
        return format_dashboard_link(workers.LOOPBACK, self.scheduler.http_server.port)


@contextlib.contextmanager
def _key_folder(logs: Path, files: dict[str, str]) -> Iterator[str]:
    if "\n" in str(logs):  # Dask would take the path of a key for the key itself
        raise InputError(f"{str(logs.parent)!r} holds a line break. Set cluster.logs to another.")
    with contextlib.ExitStack() as stack:
        try:
            logs.mkdir(parents=True)
            stack.callback(_remove_if_empty, logs)
            folder = stack.enter_context(
                tempfile.TemporaryDirectory(prefix=".keys-", dir=logs, ignore_cleanup_errors=True)
            )
            for name, text in files.items():
                Path(folder, name).touch(mode=0o600)
                Path(folder, name).write_text(text)
        except OSError as error:
            raise InputError(
                f"{logs.parent}: {error.strerror}. Set cluster.logs to a folder that this machine "
                "and the compute nodes can write."
            ) from None
        yield folder


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        os.rmdir(folder)
