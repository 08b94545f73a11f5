"""One writer at a time in a run's folder.

File locks do not reach across the nodes of many clusters, or exist on object stores. So each
would-be writer leaves a file and then looks for another's: of two that overlap, at least one
sees the other.
"""

import contextlib
import json
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from typing import Any

import psutil

from covflow.errors import InputError
from covflow.store.folder import Folder, StorageError

_SUFFIX = ".lease"
RENEW_SECONDS = 15
EXPIRY_SECONDS = 120


@contextlib.contextmanager
def lease(folder: Folder) -> Iterator[None]:
    """Hold the folder, or raise `InputError` naming the process that does."""
    name = uuid.uuid4().hex + _SUFFIX
    owner = {"host": socket.gethostname(), "pid": os.getpid(), "space": _process_space()}
    owner["started"] = _start_time(os.getpid())

    def renew() -> None:
        folder.write(name, json.dumps(owner | {"renewed": time.time()}).encode())

    def keep_renewing() -> None:
        while not released.wait(RENEW_SECONDS):
            with contextlib.suppress(StorageError):  # a full disk is reported by the run itself
                renew()

    for attempts_left in reversed(range(4)):
        renew()
        live, stale = _leases(folder, but=name)
        if not live:
            break
        folder.remove([name])
        if not attempts_left:
            raise InputError(
                f"{folder} is in use by {_describe(live[0])}. Wait for it or end it. If it died "
                f"on another machine, try again in {EXPIRY_SECONDS} seconds."
            )
        time.sleep(random.uniform(0, 0.3))  # two that start together both step back

    released = threading.Event()
    renewer = threading.Thread(target=keep_renewing, name="covflow-lease", daemon=True)
    renewer.start()
    try:
        folder.remove(stale)
        yield
    finally:
        released.set()
        renewer.join()
        folder.remove([name])


def holder(folder: Folder) -> str | None:
    """The process that is writing to the folder, if any."""
    live, _ = _leases(folder)
    return _describe(live[0]) if live else None


def _describe(owner: dict[str, Any]) -> str:
    return f"process {owner['pid']} on {owner['host']}"


def _leases(folder: Folder, but: str = "") -> tuple[list[dict[str, Any]], list[str]]:
    """The owners of the live leases, and the names of the stale ones."""
    live, stale = [], []
    for name, _ in folder.sizes():
        if name.endswith(_SUFFIX) and name != but:
            try:
                owner = json.loads(folder.read(name) or b"")
            except ValueError:  # just released, or emptied by a crash
                owner = None
            if owner and _is_alive(owner):
                live.append(owner)
            elif folder.read(name) is not None:
                stale.append(name)
    return live, stale


def _is_alive(owner: dict[str, Any]) -> bool:
    if (owner["host"], owner["space"]) != (socket.gethostname(), _process_space()):
        return time.time() - owner["renewed"] < EXPIRY_SECONDS
    started = _start_time(owner["pid"])
    return started is not None and abs(started - owner["started"]) < 2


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
    """Containers can share a host name and yet not see each other's processes."""
    try:
        return os.readlink("/proc/self/ns/pid")
    except OSError:
        return ""
