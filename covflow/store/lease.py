"""One writer at a time in a run's folder.

File locks do not reach across the nodes of many clusters, or exist on object stores. So each
would-be writer leaves a file and then looks for another's: of two that overlap, at least one
sees the other.
"""

import contextlib
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

import psutil
import pydantic

from covflow.errors import InputError, RunError
from covflow.messages import say
from covflow.store.folder import Folder, StorageError

_SUFFIX = ".lease"
_ATTEMPTS = 5
RENEW_SECONDS = 15
EXPIRY_SECONDS = 120

_held_here: set[str] = set()  # a notebook lives on after a lease that it could not remove


class _Owner(pydantic.BaseModel):
    host: str
    pid: int
    space: str
    started: float | None
    renewed: float

    def __str__(self) -> str:
        return f"process {self.pid} on {self.host}"

    def is_alive(self, name: str) -> bool:
        if (self.host, self.space) != (socket.gethostname(), _process_space()):
            return time.time() - self.renewed < EXPIRY_SECONDS
        if self.pid == os.getpid():
            return name in _held_here
        started = _start_time(self.pid)
        return started is not None and abs(started - (self.started or 0)) < 2


class Lease:
    def __init__(self, folder: Folder) -> None:
        self.folder, self._name = folder, uuid.uuid4().hex + _SUFFIX
        self._is_lost = False
        self._released = threading.Event()
        self._renewer = threading.Thread(
            target=self._keep_renewing, name="covflow-lease", daemon=True
        )

    def check(self, *, afresh: bool = True) -> None:
        """A process that was suspended can wake to find that another has taken its place."""
        if self._is_lost or (afresh and self.folder.read(self._name) is None):
            self._is_lost = True
            raise RunError(f"{self.folder} was removed, or another run has taken it over")

    def _acquire(self) -> None:
        # Kubernetes starts a killed driver again before its lease has expired.
        first = _leases(self.folder)[0] if "KUBERNETES_SERVICE_HOST" in os.environ else []
        if first and first[0].host != socket.gethostname():
            say(f"Waiting to see whether {first[0]} is still at work.")
            while _leases(self.folder)[0] == first:
                time.sleep(1)
        _held_here.add(self._name)
        for attempts_left in reversed(range(_ATTEMPTS)):
            start = time.monotonic()
            self._renew()
            live, stale = _leases(self.folder, but=self._name)
            if not live:
                self.folder.remove(stale)
                self._renewer.start()
                return
            self.folder.remove([self._name])
            if attempts_left:
                # Two that start together both step back, for much longer than an attempt takes.
                time.sleep(random.uniform(0, 0.2 + 5 * (time.monotonic() - start)))
        raise InputError(
            f"{self.folder} is in use by {live[0]}. Wait for it or end it. If it died "
            f"on another machine, try again in {EXPIRY_SECONDS} seconds."
        )

    def _renew(self) -> None:
        owner = _Owner(
            host=socket.gethostname(),
            pid=os.getpid(),
            space=_process_space(),
            started=_start_time(os.getpid()),
            renewed=time.time(),
        )
        self.folder.write(self._name, owner.model_dump_json().encode())

    def _keep_renewing(self) -> None:
        while not self._is_lost and not self._released.wait(RENEW_SECONDS):
            with contextlib.suppress(RunError):  # the run itself reports it
                self.check()
                self._renew()

    def _release(self, *, is_reachable: bool) -> None:
        _held_here.discard(self._name)
        self._released.set()
        if self._renewer.is_alive():
            self._renewer.join()
        if is_reachable:
            with contextlib.suppress(StorageError):  # it will be found stale
                self.folder.remove([self._name])


@contextlib.contextmanager
def lease(folder: Folder) -> Iterator[Lease]:
    """Hold the folder, or raise `InputError` naming the process that does."""
    own, is_reachable = Lease(folder), True
    with folder.kept_only_if_used():
        try:
            try:
                own._acquire()
            except StorageError:
                is_reachable = False  # and a second request would take as long to fail
                raise
            yield own
        finally:
            own._release(is_reachable=is_reachable)


def holder(folder: Folder) -> str | None:
    """The process that is writing to the folder, if any."""
    live, _ = _leases(folder)
    return str(live[0]) if live else None


def _leases(folder: Folder, but: str = "") -> tuple[list[_Owner], list[str]]:
    """The owners of the live leases, and the names of the stale ones."""
    live, stale = [], []
    for name in [name for name, _ in folder.files() if name.endswith(_SUFFIX) and name != but]:
        content = folder.read(name)
        if content is None:  # just released, and perhaps about to be taken again
            continue
        with contextlib.suppress(pydantic.ValidationError):  # emptied by a crash
            owner = _Owner.model_validate_json(content)
            if owner.is_alive(name):
                live.append(owner)
                continue
        stale.append(name)
    return live, stale


def _start_time(pid: int) -> float | None:
    """Seconds after boot, which tells a process from a later one with its number."""
    try:
        process = psutil.Process(pid)
        if process.status() != psutil.STATUS_ZOMBIE:
            return process.create_time() - psutil.boot_time()
    except psutil.Error:
        pass
    return None


def _process_space() -> str:
    """Machines, containers and users can share a host name and not see each other's processes."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')} {os.getuid()}"
    except OSError:
        return ""
