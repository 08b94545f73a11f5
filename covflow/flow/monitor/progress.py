"""Keeping count of a run in progress, and showing it."""

import contextlib
import datetime
import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

from rich import progress as bars
from rich.console import Console

from covflow.flow.tasks import DD, MockWork, Report
from covflow.messages import say
from covflow.store.counts import CountStore
from covflow.store.ledger import Ledger, Timing

_TICK_SECONDS, _SAVE_SECONDS, _LOG_SECONDS = 0.1, 10, 30
_RECENT_SECONDS, _RECENT_UNITS = 15, 3  # the rate forgets over the longer of these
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
    per_second = round(per_second)
    for prefix in ("", "k", "M", "G"):
        if per_second < 999.5:
            return f"{per_second:.3g} {prefix}".strip()
        per_second /= 1000
    return f"{per_second:.3g} T"


@dataclass(frozen=True)
class Snapshot:
    """Units count those of earlier runs on the store; the rate is the recent one."""

    total: int
    done: int
    failed: int
    threads: int  # of the workers that answer
    elapsed_seconds: float
    pairs_per_second: float
    remaining_seconds: float | None
    silent_workers: int = 0

    def describe(self) -> str:
        parts = [f"{self.done:,}/{self.total:,} units"]
        if self.failed:
            parts.append(f"{self.failed:,} failed")
        if self.silent_workers:
            parts.append(f"{self.silent_workers:,} silent worker(s)")
        if not self.threads:
            parts.append("waiting for workers")
        elif self.remaining_seconds is not None:
            parts.append(f"{rate(self.pairs_per_second)} pairs/s")
            parts.append(f"{duration(self.remaining_seconds)} left")
        return ", ".join(parts)


class Tally:
    """Adds up the workers' reports on one store, and keeps its ledger."""

    def __init__(
        self, title: str, store: CountStore, ledger: Ledger, work: list[MockWork], total: int
    ) -> None:
        self.title, self.store, self.ledger, self.total = title, store, ledger, total
        self.failures: dict[str, str] = {}
        self.timings: dict[str, Timing] = {}
        self._missing = {each.files.name: set(each.units) for each in work}
        self.mocks = list(store.rows())
        self.complete = [name for name in self.mocks if name not in self._missing]  # in order
        self.left = {"load": len(work), "dd": sum(DD in each.units for each in work)}
        self.left["subset"] = sum(len(each.units) for each in work) - self.left["dd"]
        self.done, self.failed = total - self.left["dd"] - self.left["subset"], 0

    def record(self, report: Report) -> None:
        for name, subset in report.done:
            if subset in self._missing[name]:
                self._missing[name].remove(subset)
                self.left["dd" if subset is DD else "subset"] -= 1
                self.done += 1
                if not self._missing[name]:
                    self.complete.append(name)
        for name, cause in report.failures.items():
            if name not in self.failures:
                say(f"Mock {name} failed: {f'In {self.title}: ' if self.title else ''}{cause}")
            self.failures[name] = self.ledger.failures[name] = cause
            for subset in self._missing[name]:
                self.left["dd" if subset is DD else "subset"] -= 1
            self.failed += len(self._missing[name])
            self._missing[name] = set()
        _add(report.timings, self.timings, self.ledger.timings)
        unloaded = self.left["load"] - report.timings.get("load", Timing()).count
        unfinished = len(self.mocks) - len(self.complete) - len(self.failures)
        self.left["load"] = max(min(unloaded, unfinished), 0)
        self.ledger.files.update(report.files)

    def mean_seconds(self, kind: str) -> float | None:
        return _mean_seconds(self.timings, kind)


def _add(timings: dict[str, Timing], *totals: dict[str, Timing]) -> None:
    for kind, timing in timings.items():
        for each in totals:
            each.setdefault(kind, Timing()).add(timing)


def _mean_seconds(timings: dict[str, Timing], kind: str) -> float | None:
    return timings[kind].seconds / timings[kind].count if kind in timings else None


class Tracker:
    """Follows a whole run, over all its stores, and tells its watchers."""

    def __init__(self, tallies: list[Tally]) -> None:
        self.follow(tallies)
        self.watchers: list[Callable[[Snapshot], None]] = []
        self.timings: dict[str, Timing] = {}
        self.silent: set[str] = set()  # the addresses of workers that do not answer
        self._unsaved: set[Tally] = set()
        self._started = self._saved = self._ticked = time.monotonic()
        self._threads = self._pairs = 0
        self._recent_pairs = self._recent_seconds = self._thread_seconds = 0.0

    def follow(self, tallies: list[Tally]) -> None:
        self.tallies, self._done_before = tallies, sum(each.done for each in tallies)

    def record(self, tally: Tally, report: Report) -> None:
        tally.record(report)
        _add(report.timings, self.timings)
        self._unsaved.add(tally)

    def snapshot(self) -> Snapshot:
        done, seconds = sum(each.done for each in self.tallies), self._recent_seconds
        return Snapshot(
            total=sum(each.total for each in self.tallies),
            done=done,
            failed=sum(each.failed for each in self.tallies),
            threads=self._threads,
            elapsed_seconds=time.monotonic() - self._started,
            pairs_per_second=self._recent_pairs / seconds if seconds and self._threads else 0,
            remaining_seconds=self._remaining_seconds(done - self._done_before),
            silent_workers=len(self.silent),
        )

    def _remaining_seconds(self, counted: int) -> float | None:
        work = 0.0
        for tally in self.tallies:
            for kind, left in tally.left.items():
                # A store that has not been begun is taken to be like the others.
                mean = tally.mean_seconds(kind) or _mean_seconds(self.timings, kind)
                work += left and left * (math.nan if mean is None else mean)
        if math.isnan(work) or not self._threads:
            return None
        busy = sum(timing.seconds for timing in self.timings.values())
        if busy and counted >= _SETTLED_UNITS * self._threads:
            work *= max(self._thread_seconds / busy, 1)  # threads also wait, for tasks and data
        return work / self._threads

    def tick(self, workers: dict[str, int], *, is_due: bool = False) -> None:
        """`workers` has the number of threads of each, by its address."""
        now = time.monotonic()
        if now - self._ticked < _TICK_SECONDS and not is_due:
            return
        self._threads = sum(workers[each] for each in workers.keys() - self.silent)
        seconds, self._ticked = (now - self._ticked) * bool(workers), now
        self._thread_seconds += seconds * self._threads * bool(self.timings)
        longest = max((each.seconds / each.count for each in self.timings.values()), default=0)
        kept = math.exp(-seconds / max(_RECENT_SECONDS, _RECENT_UNITS * longest))
        before, self._pairs = self._pairs, sum(each.pairs for each in self.timings.values())
        self._recent_pairs = kept * self._recent_pairs + self._pairs - before
        self._recent_seconds = kept * self._recent_seconds + seconds
        snapshot = self.snapshot()
        for watcher in self.watchers:
            watcher(snapshot)
        if now - self._saved > _SAVE_SECONDS:
            self.save()

    def save(self) -> None:
        while self._unsaved:
            tally = self._unsaved.pop()
            tally.ledger.save(tally.store.run_folder)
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
