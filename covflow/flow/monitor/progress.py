"""Keeping count of a run in progress, and showing it."""

import contextlib
import datetime
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

from rich import progress as bars
from rich.console import Console

from covflow.flow.tasks import DD, MockWork, Report
from covflow.messages import say
from covflow.store.folder import Folder
from covflow.store.ledger import Ledger, Timing

_SAVE_SECONDS = 10
_LOG_SECONDS = 30
_SETTLED_UNITS = 20  # for each thread; by then the units in flight hardly bias the pace


def duration(seconds: float) -> str:
    """
    >>> duration(75.2), duration(100_000)
    ('0:01:15', '1 day, 3:46:40')
    """
    return str(datetime.timedelta(seconds=round(seconds)))


def rate(per_second: float) -> str:
    """
    >>> rate(0), rate(2.134e8), rate(999_800), rate(4e12)
    ('0', '213 M', '1 M', '4 T')
    """
    for prefix in ("", "k", "M", "G"):
        if per_second < 999.5:
            return f"{per_second:.3g} {prefix}".strip()
        per_second /= 1000
    return f"{per_second:.3g} T"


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
            parts.append(f"{rate(self.pairs_per_second)} pairs/s")
            parts.append(f"{duration(self.remaining_seconds)} left")
        return ", ".join(parts)


class Tracker:
    """Adds up the workers' reports, keeps the ledger, and tells its watchers."""

    def __init__(self, folder: Folder, ledger: Ledger, work: list[MockWork], total: int) -> None:
        self.watchers: list[Callable[[Snapshot], None]] = []
        self.failures: dict[str, str] = {}
        self.counted = 0
        self.completed: list[str] = []  # the mocks that this run has finished, in that order
        self._folder, self._ledger, self._total = folder, ledger, total
        self._missing = {each.files.name: set(each.units) for each in work}
        self._left = {"dd": sum(DD in each.units for each in work), "load": len(work)}
        self._left["subset"] = sum(len(each.units) for each in work) - self._left["dd"]
        self._done_before = total - self._left["dd"] - self._left["subset"]
        self._failed = 0
        self._timings: dict[str, Timing] = {}
        self._started = self._saved = self._ticked = time.monotonic()
        self._staffed_seconds = self._thread_seconds = 0.0

    def has_work_on(self, mock: str) -> bool:
        return mock in self._missing

    def record(self, report: Report) -> None:
        for name, subset in report.done:
            if subset in self._missing[name]:
                self._missing[name].remove(subset)
                self._left["dd" if subset is DD else "subset"] -= 1
                self.counted += 1
                if not self._missing[name]:
                    self.completed.append(name)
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
        unfinished = len(self._missing) - len(self.completed) - len(self.failures)
        self._left["load"] = min(self._left["load"], unfinished)
        self._ledger.files.update(report.files)

    def mean_seconds(self, kind: str) -> float | None:
        timing = self._timings.get(kind)
        return timing.seconds / timing.count if timing else None

    def stages(self) -> list[tuple[str, Timing, int]]:
        """For each kind of work, what this run has done and how many pieces are left."""
        return [
            (kind, self._timings.get(kind, Timing()), max(self._left[kind], 0))
            for kind in ("load", "dd", "subset")
            if kind in self._timings or self._left[kind] > 0
        ]

    def snapshot(self, threads: int) -> Snapshot:
        pairs = sum(timing.pairs for timing in self._timings.values())
        return Snapshot(
            total=self._total,
            done=self._done_before + self.counted,
            failed=self._failed,
            threads=threads,
            elapsed_seconds=time.monotonic() - self._started,
            pairs_per_second=pairs / self._staffed_seconds if self._staffed_seconds else 0,
            remaining_seconds=self._remaining_seconds(threads) if threads else None,
        )

    def _remaining_seconds(self, threads: int) -> float | None:
        if not self._left["dd"] + self._left["subset"]:
            return 0
        means = {kind: self.mean_seconds(kind) for kind, left in self._left.items() if left > 0}
        if None in means.values():
            return None
        work = sum(self._left[kind] * (mean or 0) for kind, mean in means.items())
        busy = sum(timing.seconds for timing in self._timings.values())
        if busy and self.counted >= _SETTLED_UNITS * threads:
            work *= max(self._thread_seconds / busy, 1)  # threads also wait, for tasks and data
        return work / threads

    def tick(self, threads: int) -> None:
        now = time.monotonic()
        self._staffed_seconds += (now - self._ticked) * bool(threads)
        self._thread_seconds += (now - self._ticked) * threads
        self._ticked = now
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
        columns = bars.BarColumn(20), bars.TextColumn("{task.description}")
        self._has_bar = console.is_interactive or console.is_jupyter
        self._bar = bars.Progress(
            *columns,
            console=console,
            disable=not self._has_bar,
            refresh_per_second=4,
            redirect_stdout=sys.stdout is not None and sys.stdout.isatty(),
        )
        self._task = self._bar.add_task("starting", total=None)
        self._logged = time.monotonic() - _LOG_SECONDS + 5
        self._latest: Snapshot | None = None

    def __enter__(self) -> "Display":
        if self._has_bar:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._has_bar:
            with contextlib.suppress(OSError):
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
