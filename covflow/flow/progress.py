"""Keeping count of a run in progress, and showing it."""

import datetime
import time
from collections.abc import Callable
from dataclasses import dataclass

from rich import progress as bars
from rich.console import Console

from covflow.flow.tasks import DD, MockWork, Report
from covflow.store.folder import Folder
from covflow.store.ledger import Ledger, Timing

_SAVE_SECONDS = 10
_LOG_SECONDS = 30


def say(message: str) -> None:
    """A line about the run's progress. Results go to standard output, and these do not."""
    Console(stderr=True).print(message, markup=False, highlight=False, emoji=False, soft_wrap=True)


@dataclass(frozen=True)
class Snapshot:
    """Units count those of earlier runs on the store; the rates are of this run."""

    total: int
    done: int
    failed: int
    threads: int
    elapsed_seconds: float
    pairs_per_second: float
    remaining_seconds: float | None

    def describe(self) -> str:
        parts = [f"{self.done:,}/{self.total:,} units"]
        if self.failed:
            parts.append(f"{self.failed:,} failed")
        if not self.threads:
            parts.append("waiting for workers")
        elif self.remaining_seconds is not None:
            parts.append(f"{self.pairs_per_second:.2g} pairs/s")
            parts.append(f"{datetime.timedelta(seconds=round(self.remaining_seconds))} left")
        return ", ".join(parts)


class Tracker:
    """Adds up the workers' reports, keeps the ledger, and tells its watchers."""

    def __init__(self, folder: Folder, ledger: Ledger, work: list[MockWork], total: int) -> None:
        self.watchers: list[Callable[[Snapshot], None]] = []
        self.failures: dict[str, str] = {}
        self.counted = 0
        self._folder, self._ledger, self._total = folder, ledger, total
        self._missing = {each.files.name: set(each.units) for each in work}
        self._left = {"dd": sum(DD in each.units for each in work), "load": len(work)}
        self._left["subset"] = sum(len(each.units) for each in work) - self._left["dd"]
        self._done_before = total - self._left["dd"] - self._left["subset"]
        self._failed = 0
        self._timings: dict[str, Timing] = {}
        self._started = self._saved = time.monotonic()

    def record(self, report: Report) -> None:
        for name, subset in report.done:
            if subset in self._missing[name]:
                self._missing[name].remove(subset)
                self._left["dd" if subset is DD else "subset"] -= 1
                self.counted += 1
        for name, cause in report.failures.items():
            if name not in self.failures:
                say(f"Mock {name} failed: {cause}")
            self.failures[name] = self._ledger.failures[name] = cause
            for subset in self._missing[name]:
                self._left["dd" if subset is DD else "subset"] -= 1
            self._failed += len(self._missing[name])
            self._missing[name] = set()
        for kind, timing in report.timings.items():
            for totals in (self._timings, self._ledger.timings):
                totals.setdefault(kind, Timing()).add(timing)
        self._left["load"] -= report.timings.get("load", Timing()).count
        self._ledger.files.update(report.files)

    def mean_seconds(self, kind: str) -> float | None:
        timing = self._timings.get(kind)
        return timing.seconds / timing.count if timing else None

    def snapshot(self, threads: int) -> Snapshot:
        elapsed = time.monotonic() - self._started
        means = {kind: self.mean_seconds(kind) for kind, left in self._left.items() if left > 0}
        remaining = None
        if threads and None not in means.values():
            remaining = (
                sum(self._left[kind] * (mean or 0) for kind, mean in means.items()) / threads
            )
        pairs = sum(timing.pairs for timing in self._timings.values())
        done = self._done_before + self.counted
        rate = pairs / max(elapsed, 1e-9)
        return Snapshot(self._total, done, self._failed, threads, elapsed, rate, remaining)

    def tick(self, threads: int) -> None:
        snapshot = self.snapshot(threads)
        for watcher in self.watchers:
            watcher(snapshot)
        if time.monotonic() - self._saved > _SAVE_SECONDS:
            self._ledger.save(self._folder)
            self._saved = time.monotonic()


class Display:
    """A progress bar in a terminal or a notebook, and plain lines in a log file."""

    def __init__(self) -> None:
        console = Console(stderr=True)
        columns = bars.BarColumn(), bars.TextColumn("{task.description}")
        self._has_bar = console.is_terminal or console.is_jupyter
        self._bar = bars.Progress(*columns, console=console, disable=not self._has_bar)
        self._task = self._bar.add_task("starting", total=None)
        self._logged = time.monotonic() - _LOG_SECONDS + 5
        self._latest: Snapshot | None = None

    def __enter__(self) -> "Display":
        if self._has_bar:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._has_bar:
            self._bar.stop()
        else:
            self._log()

    def __call__(self, snapshot: Snapshot) -> None:
        self._latest = snapshot
        completed = snapshot.done + snapshot.failed
        self._bar.update(
            self._task, total=snapshot.total, completed=completed, description=snapshot.describe()
        )
        if not self._has_bar and time.monotonic() - self._logged >= _LOG_SECONDS:
            self._log()

    def _log(self) -> None:
        self._logged = time.monotonic()
        if self._latest:
            say(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {self._latest.describe()}")
