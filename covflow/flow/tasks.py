"""The functions that Dask runs. Units write their own results; only a report comes back."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

from covflow.errors import InputError
from covflow.flow.inputs import MockFiles
from covflow.flow.job import Job, LoadedMock
from covflow.store.counts import UnitWriter
from covflow.store.folder import StorageError
from covflow.store.ledger import FileRecord, Timing, fingerprint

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

    @contextlib.contextmanager
    def attempt(self, kind: str, mock: str) -> Iterator[Timing]:
        """Time one piece of work. If it fails, only its mock does, unless the store is at fault."""
        timing, start, cpu_start = Timing(count=1), time.perf_counter(), time.thread_time()
        try:
            yield timing
        except StorageError:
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
    work: tuple[MockWork, ...]


@dataclass(frozen=True)
class LoadedBatch:
    batch: Batch
    mocks: dict[str, LoadedMock]
    report: Report

    def __sizeof__(self) -> int:
        """Lets the scheduler weigh moving the catalogues against waiting for their worker."""
        return sum(mock.nbytes for mock in self.mocks.values())


@dataclass(frozen=True)
class Piece:
    """The units that one task counts."""

    units: tuple[Unit, ...]
    reports_loading: bool


def load(batch: Batch) -> LoadedBatch:
    batch.writer.check_identity()
    mocks, report = {}, Report()
    for work in batch.work:
        with report.attempt("load", work.files.name):
            paths = work.files.paths()
            before = fingerprint(paths, report.files)
            mock = batch.job.load(work.files)
            is_same = before == fingerprint(paths, report.files)
            if paths and not (is_same and batch.writer.claim(work.row, before)):
                raise InputError(f"{paths[0]} changed while it was being counted.")
            mocks[mock.name] = mock
    return LoadedBatch(batch, mocks, report)


def count(loaded: LoadedBatch, piece: Piece) -> list[Report]:
    job, writer, report = loaded.batch.job, loaded.batch.writer, Report()
    rows = {work.files.name: work.row for work in loaded.batch.work}
    for name, subset in piece.units:
        if name not in loaded.mocks or name in report.failures:
            continue
        # After a worker is lost, Dask runs again even the tasks that it had all but finished.
        if not writer.holds(rows[name], subset):
            with report.attempt("dd" if subset is DD else "subset", name) as timing:
                mock = loaded.mocks[name]
                if subset is None:
                    values = job.count_dd(mock, timing)
                else:
                    values = job.count_subset(mock, subset, timing)
                if (name, subset) == piece.units[0]:
                    writer.check_identity()
                writer.write(rows[name], subset, values)
        if name not in report.failures:
            report.done.append((name, subset))
    return [loaded.report, report] if piece.reports_loading else [report]
