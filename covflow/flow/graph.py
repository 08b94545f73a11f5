"""Submitting the tasks, a window at a time, so that a run of any size takes the same memory."""

import collections
import contextlib
import itertools
import time
import uuid
from concurrent.futures import CancelledError
from dataclasses import replace
from typing import Any

from distributed import Client, Future, KilledWorker, as_completed

from covflow.errors import RunError
from covflow.flow import tasks
from covflow.flow.job import Job
from covflow.flow.progress import Tracker
from covflow.flow.tasks import DD, Batch, MockWork, Piece, Report, Unit
from covflow.store.counts import UnitWriter

TASK_SECONDS = 1.0  # small units are batched up to this, as a task costs milliseconds
TASKS_PER_THREAD = 4
MOST_UNITS_PER_TASK = 500
MOST_RETRIES = 2  # of a mock whose workers keep dying, each after Dask's own attempts
_POLL_SECONDS = 0.05
_CENSUS_SECONDS = 1.0


def worker_threads(client: Client) -> int:
    if client.status != "running":
        raise RunError("the connection to the Dask scheduler was lost")
    try:
        return sum(client.nthreads().values())
    except OSError as error:
        raise RunError("the connection to the Dask scheduler was lost") from error


class WorkerWatch:
    """Knows the number of worker threads, and gives up after too long without any."""

    def __init__(self, client: Client, patience: float) -> None:
        self._client, self._patience = client, patience
        self._asked, self._last_seen = -_CENSUS_SECONDS, time.monotonic()
        self._threads = 0

    def threads(self) -> int:
        now = time.monotonic()
        if now - self._asked >= _CENSUS_SECONDS:
            self._asked, self._threads = now, worker_threads(self._client)
        if self._threads:
            self._last_seen = now
        elif now - self._last_seen > self._patience:
            raise RunError(
                f"there has been no worker for {self._patience:g} seconds. Look at the workers' "
                "logs, or raise cluster.patience"
            )
        return self._threads

    def result(self, future: Future) -> Any:
        """Wait for one task, for as long as there is hope of a worker."""
        while not future.done():
            self.threads()
            time.sleep(_POLL_SECONDS)
        try:
            return future.result()
        except KilledWorker:
            raise RunError("workers die on the first mock. Give them more memory") from None
        except CancelledError:
            raise RunError("the connection to the Dask scheduler was lost") from None


class Graph:
    """For each batch of mocks, one load task feeds a DD task and the subset tasks."""

    def __init__(self, client: Client, job: Job, writer: UnitWriter, tracker: Tracker) -> None:
        self._client, self._job, self._writer, self._tracker = client, job, writer, tracker
        self._waiting: collections.deque[MockWork] = collections.deque()
        self._running: dict[Future, tuple[Batch, Piece]] = {}
        self._finished = as_completed(loop=client.loop)
        self._retries: collections.Counter[str] = collections.Counter()
        self._run_token, self._serial = uuid.uuid4().hex[:8], itertools.count()

    def run(self, work: list[MockWork], watch: WorkerWatch) -> None:
        self._waiting.extend(work)
        try:
            while self._waiting or self._running:
                threads = watch.threads()
                while self._waiting and len(self._running) < TASKS_PER_THREAD * max(threads, 1):
                    self._submit(max(threads, 1))
                if finished := self._finished.next_batch(block=False):
                    self._collect(finished)
                else:
                    time.sleep(_POLL_SECONDS)
                self._tracker.tick(threads)
        finally:
            if self._running and self._client.status == "running":
                with contextlib.suppress(OSError):
                    self._client.cancel(list(self._running))

    def _submit(self, threads: int) -> None:
        batch = Batch(self._job, self._writer, self._next_mocks(threads))
        # The dashboard draws one progress bar for each first word of a key.
        serial = next(self._serial)
        tag = f"{serial}-{self._run_token}"
        loaded = self._client.submit(tasks.load, batch, key=f"load-{tag}", priority=-serial)

        units = [(work.files.name, subset) for work in batch.work for subset in work.units]
        groups = {
            "dd": _split([unit for unit in units if unit[1] is DD], MOST_UNITS_PER_TASK),
            "subset": _split([unit for unit in units if unit[1] is not DD], self._fit("subset")),
        }
        labelled = [(kind, group) for kind in groups for group in groups[kind]]
        pieces = [Piece(group, number == 0) for number, (_, group) in enumerate(labelled)]
        futures = self._client.map(
            tasks.count,
            [loaded] * len(pieces),
            pieces,
            key=[f"{kind}-{number}-{tag}" for number, (kind, _) in enumerate(labelled)],
            priority=-serial,
        )
        self._running.update((f, (batch, piece)) for f, piece in zip(futures, pieces, strict=True))
        self._finished.update(futures)

    def _fit(self, kind: str) -> int:
        """How many pieces of work of this kind fill a task; one until some have been timed."""
        seconds = self._tracker.mean_seconds(kind)
        return min(max(int(TASK_SECONDS / seconds), 1), MOST_UNITS_PER_TASK) if seconds else 1

    def _next_mocks(self, threads: int) -> tuple[MockWork, ...]:
        subsets = self._job.workflow.subsets
        size = min(
            self._fit("load"),
            self._fit("dd"),
            self._fit("subset") // subsets if subsets else MOST_UNITS_PER_TASK,
            # Batches shrink towards the end, so that the workers finish together.
            len(self._waiting) // (TASKS_PER_THREAD * threads),
        )
        if self._waiting[0].files.name in self._retries:
            size = 1
        return tuple(self._waiting.popleft() for _ in range(max(size, 1)))

    def _collect(self, finished: list[Future]) -> None:
        succeeded = [future for future in finished if future.status == "finished"]
        try:
            for reports in self._client.gather(succeeded):
                for report in reports:
                    self._tracker.record(report)
        except KilledWorker:  # a result was lost with its worker, and so was the second attempt
            succeeded = []
        except (CancelledError, OSError) as error:
            raise RunError(f"the Dask scheduler dropped the run's tasks ({error})") from error
        for future in finished:
            batch, piece = self._running.pop(future)
            if future.cancelled():
                raise RunError("the Dask scheduler was lost, or cancelled the run's tasks")
            if future not in succeeded:
                cause = future.exception() if future.status == "error" else None
                if cause is not None and not isinstance(cause, KilledWorker):
                    raise cause
                self._retry(batch, piece)

    def _retry(self, batch: Batch, piece: Piece) -> None:
        """Workers die of pre-emption as well as of one mock, so the suspects go again, singly."""
        for work in batch.work:
            name = work.files.name
            units = tuple(subset for mock, subset in piece.units if mock == name)
            if not units or name in self._tracker.failures:
                continue
            self._retries[name] += 1
            if self._retries[name] <= MOST_RETRIES * (self._job.workflow.subsets + 1):
                self._waiting.appendleft(replace(work, units=units))
            else:
                cause = "workers kept dying on it, as they do when they run out of memory."
                self._tracker.record(Report(failures={name: cause}))


def _split(units: list[Unit], most: int) -> list[tuple[Unit, ...]]:
    """Groups of nearly equal size."""
    count = -(-len(units) // most)
    return [
        tuple(units[len(units) * i // count : len(units) * (i + 1) // count]) for i in range(count)
    ]
