"""Starting or reaching the cluster that a workflow asks for, and stopping it again."""

import contextlib
import importlib.metadata
import logging
import os
import platform
import socket
import tempfile
import time
import uuid
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import dask
from distributed import Client, LocalCluster, Nanny, Scheduler, Security, SpecCluster
from distributed.utils import format_dashboard_link
from distributed.versions import VersionMismatchWarning

from covflow.cluster import machine, sizing, workers
from covflow.cluster.allocation import Steps
from covflow.cluster.keeper import Keeper, NodeLauncher, Site
from covflow.cluster.waiting import Crew, WorkerWatch
from covflow.errors import InputError
from covflow.messages import say
from covflow.workflow.cluster_settings import ClusterSettings

_RECORDED = ("covflow", "numpy", "scipy", "numba", "astropy", "zarr")
_REACH_SECONDS = 5
_HANDSHAKE_SECONDS = 15
_TLS_KEYS = {"tls_ca": "tls_ca_file", "tls_cert": "tls_client_cert", "tls_key": "tls_client_key"}


def connect(
    settings: ClusterSettings, crew: Crew | None = None
) -> contextlib.AbstractContextManager[Client]:
    """The workers may not have come yet. `crew` learns what becomes of them."""
    machine.raise_file_limit()
    crew = crew or Crew()
    if settings.address:
        return _address_client(settings)
    if settings.kind == "local":
        return _local_client(settings, crew)
    if settings.kind == "allocation":
        return supplied_client(settings, Steps(settings), crew)
    if settings.kind == "kubernetes":
        return _kubernetes_client(settings, crew)
    with workers.needing_extra("slurm"):
        from covflow.cluster.slurm import Jobs
    return supplied_client(settings, Jobs(settings), crew)


class _WithoutDashboard(Nanny):
    """LocalCluster gives a dashboard to any worker with an address for it, at 0.6 s a worker."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options | {"dashboard": False})


@contextlib.contextmanager
def _local_client(settings: ClusterSettings, crew: Crew) -> Iterator[Client]:
    count = settings.workers or sizing.default_workers(settings)
    sizing.allow_files(settings, count)
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        machine.scratch_folder(),
        contextlib.ExitStack() as stack,
        crew.dismissal,
    ):
        crew.dismissal.enter_context(workers.forked_workers())
        cluster = LocalCluster(
            n_workers=count,
            threads_per_worker=settings.threads,
            worker_class=_WithoutDashboard,
            host=workers.LOOPBACK,
            dashboard_address=workers.ANY_LOOPBACK_PORT,
            worker_dashboard_address=workers.ANY_LOOPBACK_PORT,
            memory_limit=workers.NO_MEMORY_LIMIT,
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(cluster)
        crew.dismissal.callback(cluster.sync, _close_workers, cluster)
        yield stack.enter_context(Client(cluster, set_as_default=False))


async def _close_workers(cluster: LocalCluster) -> None:
    cluster.scale(0)
    await cluster


@contextlib.contextmanager
def _address_client(settings: ClusterSettings) -> Iterator[Client]:
    assert settings.address
    address, parts = settings.address, urlsplit(settings.address)
    security = _certificates(settings) if parts.scheme == "tls" else None
    try:
        # Dask takes a refusal for a scheduler that is still starting, and keeps trying.
        socket.create_connection((parts.hostname, parts.port or 0), _REACH_SECONDS).close()
    except (OSError, UnicodeError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}.") from None
    with _checked_client(address, security) as client:
        yield client


@contextlib.contextmanager
def _kubernetes_client(settings: ClusterSettings, crew: Crew) -> Iterator[Client]:
    with workers.needing_extra("kubernetes"):
        from covflow.cluster.kubernetes import scheduler_pod
    (security, key_files), site = workers.new_keys("kubernetes"), _new_site(settings)
    with (
        scheduler_pod(settings, site, key_files) as (launcher, address, dashboard),
        dask.config.set({"distributed.dashboard.link": f"{dashboard}/status"}),
        _checked_client(address, security) as client,
        crew.dismissal,
    ):
        say(f"Asking for {launcher.slots} worker(s). The logs of any that fail go to {site.logs}")
        crew.dismissal.enter_context(Keeper(launcher, site, client, crew).kept())
        yield client


@contextlib.contextmanager
def _checked_client(address: str, security: Security | None) -> Iterator[Client]:
    """A client of a cluster that has the same covflow as this process."""
    try:
        # `counting_versions` says it in a line.
        with warnings.catch_warnings(action="ignore", category=VersionMismatchWarning):
            client = Client(
                address, security=security, timeout=_HANDSHAKE_SECONDS, set_as_default=False
            )
    except (OSError, ValueError, RuntimeError) as error:
        advice = "the certificates" if security else "whether it needs tls://"
        raise InputError(
            f"no Dask scheduler answers at {address}, though the port is open "
            f"({error.__cause__ or error}). Check {advice}, and that this is not the dashboard."
        ) from None
    with client:
        _check_versions(client, address)
        yield client


def _certificates(settings: ClusterSettings) -> Security:
    """Those of [cluster], or else those of Dask's own configuration."""
    given = {name: path for key, name in _TLS_KEYS.items() if (path := getattr(settings, key))}
    security = Security(require_encryption=True, **given)
    files = security.get_tls_config_for_role("client")
    if not (files["ca_file"] and files["cert"]):
        raise InputError(f"{settings.address} needs cluster.tls_ca, tls_cert and tls_key.")
    for key in _TLS_KEYS:
        if (path := getattr(settings, key)) and not os.path.isfile(path):
            raise InputError(f"cluster.{key}: {path}: no such file.")
    try:
        security.get_connection_args("client")
    except OSError as error:
        raise InputError(
            "cluster.tls_ca, tls_cert and tls_key must be PEM files, and the key must be the "
            f"certificate's: {error}."
        ) from None
    return security


def _check_versions(client: Client, address: str) -> None:
    """The scheduler unpickles the tasks, so it needs covflow as the workers do."""
    version = importlib.metadata.version
    own = version("covflow")
    try:
        found = {client.run_on_scheduler(version, "covflow")}
    except ImportError:
        found = {"none"}
    for answer in client.run(version, "covflow", on_error="return").values():
        if isinstance(answer, str | ImportError):  # anything else is a worker that has just left
            found.add(answer if isinstance(answer, str) else "none")
    if others := found - {own}:
        raise InputError(
            f"the scheduler at {address} and its workers need covflow {own}, and some have "
            f"{', '.join(sorted(others))}. Install the same version there."
        )


def counting_versions(
    client: Client, watch: WorkerWatch, settings: ClusterSettings
) -> dict[str, str]:
    """Those of the packages on a worker, for the store to record."""
    own, is_remote = _versions(), settings.address or settings.kind == "kubernetes"
    found = watch.result(client.submit(_versions, pure=False)) if is_remote else own
    if others := [f"{p} {found[p]} (here {own[p]})" for p in own if found[p] != own[p]]:
        say(f"The workers have {', '.join(others)}. The store records the workers' packages.")
    return {package: found[package] for package in _RECORDED}


def _versions() -> dict[str, str]:
    packages = {name: importlib.metadata.version(name) for name in (*_RECORDED, "distributed")}
    return {"Python": platform.python_version()} | packages


@contextlib.contextmanager
def supplied_client(
    settings: ClusterSettings, launcher: NodeLauncher, crew: Crew
) -> Iterator[Client]:
    """A scheduler in this process."""
    (security, key_files), site = workers.new_keys("slurm"), _new_site(settings)
    interface = settings.interface or launcher.interface
    options = {
        "host": machine.own_address(interface, launcher.node_addresses),
        "port": 0,
        "protocol": "tls",
        "security": security,
        "dashboard_address": workers.ANY_LOOPBACK_PORT,
    }
    with (
        machine.scratch_folder(),
        _key_folder(site.logs, key_files) as key_folder,
        _Cluster(
            scheduler={"cls": Scheduler, "options": options},
            security=security,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
        crew.dismissal,
    ):
        site.address, site.key_folder = cluster.scheduler_address, key_folder
        say(f"{launcher.description} Worker logs: {site.logs}")
        crew.dismissal.enter_context(Keeper(launcher, site, client, crew).kept())
        yield client


def _new_site(settings: ClusterSettings) -> Site:
    name = f"covflow-{uuid.uuid4().hex[:8]}"
    logs = Path(settings.logs or "covflow-logs", time.strftime("%Y%m%d-%H%M%S-") + name)
    return Site(name, logs.absolute())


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
