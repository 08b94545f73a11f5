"""The functions that Dask runs. Units write their own results; only a report comes back."""

import contextlib
import functools
import gc
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from covflow.errors import InputError, Note, RunError, listening
from covflow.measure.checks import summarise
from covflow.measure.job import Job
from covflow.measure.loaded import LoadedMock
from covflow.store.counts import UnitWriter
from covflow.store.ledger import FileRecord, Timing, fingerprint
from covflow.store.summaries import write_summary
from covflow.workflow.inputs import MockFiles

MOST_NOTES = 20  # from the workers, that are shown
_CHECK_SECONDS = 1.0
_SHARED_CHECK_SECONDS = 10
_COLLECTED_BYTES = 2**26  # a smaller mock is not worth the time of a search for garbage

DD = None  # in place of a subset's number
Unit = tuple[str, int | None]  # the name of a mock, and a subset or DD


@dataclass(frozen=True)
class MockWork:
    files: MockFiles
    row: int
    units: tuple[int | None, ...]  # those that are missing


@dataclass
class Report:
    done: list[Unit] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)
    timings: dict[str, Timing] = field(default_factory=dict)
    files: dict[str, FileRecord] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)

    def hear(self, note: Note) -> None:
        if note not in self.notes and len(self.notes) <= MOST_NOTES:
            self.notes.append(note)

    @contextlib.contextmanager
    def attempt(self, kind: str, mock: str) -> Iterator[Timing]:
        """Time one piece of work. If it fails, only its mock does, unless the run is at fault."""
        timing, start, cpu_start = Timing(count=1), time.perf_counter(), time.thread_time()
        try:
            yield timing
        except RunError:
            raise
        except Exception as error:
            cause = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
            self.failures[mock] = cause + str(error)
        else:
            timing.seconds = time.perf_counter() - start
            timing.cpu_seconds = time.thread_time() - cpu_start
            self.timings.setdefault(kind, Timing()).add(timing)


@dataclass(frozen=True)
class Batch:
    """Mocks that are loaded by one task: a single one, unless they are small."""

    job: Job
    writer: UnitWriter
    shared_files: dict[str, FileRecord]  # as they were when the run began
    work: tuple[MockWork, ...]


@dataclass(frozen=True)
class LoadedBatch:
    batch: Batch
    mocks: dict[str, LoadedMock]
    fingerprints: dict[str, bytes]  # of the mocks that have files
    report: Report

    def __sizeof__(self) -> int:
        """Lets the scheduler weigh moving the catalogues against waiting for their worker."""
        return sum(mock.nbytes for mock in self.mocks.values())


@dataclass(frozen=True)
class Piece:
    """The units that one task counts."""

    units: tuple[Unit, ...]
    reports_loading: bool


def then_collect(task: Callable[[], Any]) -> Any:
    """Free what a task has loaded, or the next would come on top of that.

    astropy's import and numba's compiler leave exceptions in reference cycles. Those hold the
    frames that were running, and with them a worker's first catalogues.
    """
    result = task()
    gc.collect()
    return result


def load(batch: Batch) -> LoadedBatch:
    batch.writer.check_identity()
    loaded = LoadedBatch(batch, {}, {}, Report())
    report = loaded.report
    with listening(report.hear):
        for work in batch.work:
            with report.attempt("load", work.files.name):
                stamps, digests = work.files.stamps(), dict[str, str]()
                mock = batch.job.load(work.files, digests)
                if stamps:
                    # The digests are of the very bytes that were read, so no file is read again.
                    for path in digests.keys() & stamps.keys():
                        report.files[path] = FileRecord(stamp=stamps[path], digest=digests[path])
                    digest = work.files.fingerprint(report.files)
                    if stamps != work.files.stamps() or not batch.writer.claim(work.row, digest):
                        raise InputError(
                            f"{next(iter(stamps))} changed while it was being counted."
                        )
                    loaded.fingerprints[mock.name] = digest
                    summary = summarise(batch.job, mock)
                    write_summary(batch.writer.run_folder, work.row, summary)
                is_large = mock.nbytes > _COLLECTED_BYTES
                mock = loaded.mocks[mock.name] = mock.without_spare_randoms()
                if is_large:
                    gc.collect()  # for the reason that `then_collect` gives
    return loaded


def count(loaded: LoadedBatch, piece: Piece) -> list[Report]:
    job, writer, report = loaded.batch.job, loaded.batch.writer, Report()
    rows = {work.files.name: work.row for work in loaded.batch.work}
    checked_at, checked_mock = -_CHECK_SECONDS, ""
    with listening(report.hear):
        for name, subset in piece.units:
            if name not in loaded.mocks:
                # A load that was done again, after a worker was lost, has no other way to report.
                report.failures[name] = loaded.report.failures[name]
            if name in report.failures:
                continue
            # After a worker is lost, Dask runs again even the tasks that it had all but finished.
            if not writer.holds(rows[name], subset):
                with report.attempt("dd" if subset is DD else "subset", name) as timing:
                    mock = loaded.mocks[name]
                    if subset is None:
                        values = job.count_dd(mock, timing)
                    else:
                        values = job.count_subset(mock, subset, timing)
                    # A task can outlive its run, and the next may have other inputs.
                    if time.monotonic() - checked_at >= _CHECK_SECONDS:
                        writer.check_identity()
                        _check_shared_files(loaded.batch)
                        checked_at, checked_mock = time.monotonic(), ""
                    if name != checked_mock and name in loaded.fingerprints:
                        if not writer.claim(rows[name], loaded.fingerprints[name]):
                            raise InputError("its files changed while it was being counted.")
                        checked_mock = name
                    writer.write(rows[name], subset, values)
            if name not in report.failures:
                report.done.append((name, subset))
    return [loaded.report, report] if piece.reports_loading else [report]


def _check_shared_files(batch: Batch) -> None:
    """A worker that joins late reads the randoms anew, and they must be those of the others."""
    period = int(time.monotonic() / _SHARED_CHECK_SECONDS)
    for path, record in batch.shared_files.items():
        if _digest_here(path, record.stamp, record.digest, period) != record.digest:
            raise RunError(f"{path} changed during the run. Restore it")


_seen_here: dict[str, FileRecord] = {}  # a file can have another stamp on another machine


@functools.lru_cache(maxsize=2**12)
def _digest_here(path: str, stamp: str, digest: str, period: int) -> str:
    """Looked up once in each `period`, as there may be many files and many more tasks."""
    _seen_here.setdefault(path, FileRecord(stamp=stamp, digest=digest))
    fingerprint([path], _seen_here, with_links=False)  # those are among the shared files
    return _seen_here[path].digest
