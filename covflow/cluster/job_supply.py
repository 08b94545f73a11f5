"""A scheduler in this process, and Slurm jobs or job steps that are kept supplying its workers.

Dask's `adapt` replaces a lost job only if it held a single worker that had connected, and only
logs a refusal by sbatch. So the jobs are followed here, by asking Slurm.
"""

import contextlib
import logging
import os
import socket
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from distributed import Client, Scheduler, SchedulerPlugin, SpecCluster
from distributed.utils import format_dashboard_link, get_ip_interface

from covflow.cluster import workers
from covflow.errors import InputError, RunError
from covflow.messages import say
from covflow.workflow.cluster_settings import ClusterSettings

MOST_FAILED_STARTS = 3
_POLL_SECONDS = (1.0, 30.0)  # just after a change, and at rest: Slurm's controller is shared
_LOG_LINES = 8


@dataclass(frozen=True)
class Site:
    """What the workers of one run have in common."""

    name: str
    address: str
    logs: Path
    key_folder: str

    def log(self, name: str) -> Path:
        return self.logs / f"{name}.log"


class Launcher(Protocol):
    """Starts groups of workers, one in each of `slots` places."""

    slots: int
    description: str

    def start(self, site: Site, slot: int, name: str) -> None:
        """Raises `InputError` if Slurm refuses."""

    def alive(self, site: Site) -> set[str] | None:
        """The groups that run or wait to, or None if that cannot be told just now."""

    def stop(self, site: Site) -> None: ...


@contextlib.contextmanager
def supplied_client(settings: ClusterSettings, launcher: Launcher) -> Iterator[Client]:
    """Yields once the first worker has connected."""
    security, key_files = workers.new_keys("slurm")
    options = {
        "host": _own_address(settings.interface),
        "port": 0,
        "protocol": "tls",
        "security": security,
        "dashboard_address": workers.ANY_LOOPBACK_PORT,
    }
    name = f"covflow-{uuid.uuid4().hex[:8]}"
    logs = Path(settings.logs or "covflow-logs", time.strftime("%Y%m%d-%H%M%S-") + name).absolute()
    with (
        _key_folder(logs, key_files) as key_folder,
        _Cluster(
            scheduler={"cls": Scheduler, "options": options},
            security=security,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        site = Site(name, cluster.scheduler_address, logs, key_folder)
        supply = _Supply(launcher, site, client)
        cluster.scheduler.add_plugin(supply)
        with supply.kept():
            say(f"{launcher.description} Worker logs: {logs}")
            supply.wait_for_worker(settings.patience)
            yield client


class _Cluster(SpecCluster):
    @property
    def dashboard_link(self) -> str:
        return format_dashboard_link(workers.LOOPBACK, self.scheduler.http_server.port)


def _own_address(interface: str | None) -> str:
    """Dask would take the route to the internet, which on a login node is its public side."""
    try:
        if interface:
            return get_ip_interface(interface)
        return socket.gethostbyname(socket.gethostname())
    except (OSError, ValueError) as error:
        raise InputError(
            f"set cluster.interface to the network that reaches the compute nodes: {error}"
        ) from None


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


class _Supply(SchedulerPlugin):
    def __init__(self, launcher: Launcher, site: Site, client: Client) -> None:
        self._launcher, self._site, self._client = launcher, site, client
        self._groups: dict[int, str] = {}  # by slot
        self._started = self._failed_starts = self._connected = 0
        self._joined: set[str] = set()
        self._refusal = ""
        self._failure: Exception | None = None
        self._worker_left, self._stopping = threading.Event(), threading.Event()

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        # The workers of a group are called GROUP, or GROUP-0, GROUP-1 and so on.
        self._joined.add(str(scheduler.workers[worker].name).partition("-")[0])
        self._failed_starts, self._connected = 0, len(scheduler.workers)

    def remove_worker(self, scheduler: Scheduler, worker: str, **_: Any) -> None:
        self._connected = len(scheduler.workers)
        self._worker_left.set()

    @contextlib.contextmanager
    def kept(self) -> Iterator[None]:
        keeper = threading.Thread(target=self._keep, name="covflow-supply", daemon=True)
        try:
            keeper.start()
            yield
        except Exception:
            if self._failure:  # the cause of whatever the run has tripped over
                raise self._failure from None
            raise
        finally:
            self._stopping.set()
            self._worker_left.set()
            try:
                keeper.join()  # or a job could be submitted after the rest are cancelled
            finally:
                self._launcher.stop(self._site)

    def wait_for_worker(self, patience: float) -> None:
        deadline = time.monotonic() + patience
        while not self._joined:
            if self._failure:
                raise self._failure
            if time.monotonic() > deadline:
                raise RunError(
                    f"no worker has started in {patience:g} seconds. Raise cluster.patience, or "
                    "ask Slurm for less"
                )
            time.sleep(0.1)

    def _keep(self) -> None:
        shortest, longest = _POLL_SECONDS
        pause = shortest
        try:
            while not self._stopping.is_set():
                self._fill()
                if self._worker_left.wait(pause):
                    self._worker_left.clear()
                    pause = shortest
                    self._stopping.wait(shortest)
                else:
                    pause = min(1.5 * pause, longest)
                if not self._stopping.is_set():
                    self._forget_ended()
        except Exception as error:
            self._failure = error
            self._client.close()  # which ends the run

    def _fill(self) -> None:
        for slot in range(self._launcher.slots):
            if slot in self._groups or self._stopping.is_set():
                continue
            name = f"worker{self._started + 1}"
            try:
                self._launcher.start(self._site, slot, name)
            except InputError as error:
                # After one has been accepted, it is a limit on jobs or a busy controller.
                if not self._started:
                    raise
                if str(error) != self._refusal:
                    self._refusal = str(error)
                    say(f"{error}\nGoing on with {len(self._groups)} of {self._launcher.slots}.")
                return
            self._groups[slot] = name
            self._started += 1

    def _forget_ended(self) -> None:
        alive = self._launcher.alive(self._site)
        if alive is None:
            return
        ended = [name for name in self._groups.values() if name not in alive]
        self._groups = {slot: name for slot, name in self._groups.items() if name in alive}
        if unseen := [name for name in ended if name not in self._joined]:
            self._failed_starts += 1
            if self._failed_starts >= MOST_FAILED_STARTS and not self._connected:
                raise RunError(self._explain(self._site.log(unseen[-1])))
        if ended:
            say(f"Replacing {', '.join(ended)}, which ended.")

    def _explain(self, log: Path) -> str:
        try:
            lines = log.read_text(errors="replace").splitlines()[-_LOG_LINES:]
        except OSError:
            return f"workers end without writing {log}. Set cluster.logs to a shared folder"
        ending = "".join(f"  {line}\n" for line in lines)
        return (
            f"workers keep ending before they connect. {log} ends:\n{ending}"
            f"If they cannot reach {self._site.address}, set cluster.interface"
        )
