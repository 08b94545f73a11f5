"""What the fault campaign does to its processes and its disk."""

import contextlib
import itertools
import os
import signal
import sys
import time
from collections.abc import Callable
from pathlib import Path

from covflow.store.counts import UnitWriter

CHANGE = "<change>"


def units_on_disk(store: Path) -> int:
    """By the norms, which each unit writes last."""
    count = 0
    for array in ("dd_norm", "rr_norm"):
        with contextlib.suppress(FileNotFoundError):
            names = os.listdir(store / array)
            count += sum(name.startswith("c.") and not name.endswith(".partial") for name in names)
    return count


def allow(allowance: Path, units: int) -> None:
    allowance.with_suffix(".new").write_text(str(units))
    allowance.with_suffix(".new").replace(allowance)


def ration(allowance: Path, store: Path) -> None:
    """Make a worker wait while the store has more units than allowed, and write slowly enough
    for a kill to land between the files of one unit."""

    def write(writer: UnitWriter, row: int, subset: int | None, values: dict) -> None:
        while units_on_disk(store) > int(allowance.read_text()):
            time.sleep(0.02)
        for path, value in values.items():
            time.sleep(0.002)
            original(writer, row, subset, {path: value})

    original = UnitWriter.write
    UnitWriter.write = write  # type: ignore[method-assign, assignment]


def fill(ballast: Path, free_bytes: int) -> None:
    with ballast.open("wb", buffering=0) as file:
        with contextlib.suppress(OSError):
            while True:
                file.write(bytes(2**20))
        file.truncate(file.tell() - free_bytes)


def _on_change(action: Callable[[], object]) -> None:
    """Call `action` before this process creates, renames or removes anything."""

    def hear(event: str, details: tuple) -> None:
        is_write = event == "open" and details[2] & (os.O_WRONLY | os.O_RDWR)
        if is_write or event in ("os.rename", "os.remove", "os.rmdir"):
            action()

    sys.dont_write_bytecode = True
    sys.addaudithook(hear)


def list_changes() -> None:
    _on_change(lambda: os.write(1, CHANGE.encode()))


def die_at(change: int) -> None:
    numbers = itertools.count(1)
    _on_change(lambda: next(numbers) == change and os.kill(os.getpid(), signal.SIGKILL))
