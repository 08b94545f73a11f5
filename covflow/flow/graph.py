"""Submitting the tasks, a window at a time, so that a run of any size takes the same memory."""

import collections
import concurrent.futures
import contextlib
import itertools
import queue
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from distributed import Client, Future, KilledWorker

from covflow.cluster.machine import raise_file_limit
from covflow.cluster.waiting import POLL_SECONDS, SCHEDULER_LOST, WorkerWatch, in_background
from covflow.errors import Note, RunError, warn
from covflow.flow import tasks
from covflow.flow.monitor.progress import Tally, Tracker
from covflow.flow.tasks import DD, MOST_NOTES, Batch, MockWork, Piece, Report, Unit
from covflow.messages import say

TASK_SECONDS = 1.0  # small units are batched up to this, as a task costs milliseconds
TASKS_PER_THREAD = 4
MOST_UNITS_PER_TASK = 500
MOST_DEATHS = 3  # in a row, of workers that had nothing to do but one mock
_LEAST_HOPELESS_BATCHES = 10
_MORE_NOTES = Note("more-notes", "The workers have more warnings, which are not shown.")


@dataclass(eq=False)
class _Flight:
    """A batch that has been submitted."""

    tally: Tally  # of its store
    work: tuple[MockWork, ...]
    worker: str | None  # the one that a suspect has to itself
    pieces: dict[concurrent.futures.Future, tuple[Future, Piece]] = field(default_factory=dict)


class Graph:
    """For each batch of mocks, one load task feeds a DD task and the subset tasks.

    The stores of a run follow each other without a pause. They are not mixed, since a worker holds
    the shared randoms of only one.

    Dask moves the tasks of a lost worker to another, and gives up on a task that has been on
    several lost workers, even if it only waited there. Its mocks are then suspects. At the end
    each gets a worker to itself, and fails only if those die too.
    """

    def __init__(self, client: Client, whole: dict[Tally, Batch], tracker: Tracker) -> None:
        """`whole` has all the work of each store as one batch."""
        self._client, self._whole, self._tracker = client, whole, tracker
        self._waiting = collections.deque((t, work) for t in whole for work in whole[t].work)
        self._suspects: collections.deque[tuple[Tally, MockWork]] = collections.deque()
        self._running: dict[concurrent.futures.Future, _Flight] = {}
        self._finished: queue.SimpleQueue[concurrent.futures.Future] = queue.SimpleQueue()
        self._deaths: collections.Counter[tuple[Tally, str]] = collections.Counter()
        self._dead_workers: set[str] = set()  # which the scheduler may still list
        self._lost_in_a_row = 0
        self._warned: set[Note] = set()
        self._run_token, self._serial = uuid.uuid4().hex[:8], itertools.count()

    def run(self, watch: WorkerWatch) -> None:
        raise_file_limit()  # the user's own scheduler may be in this process
        try:
            while self._waiting or self._running or self._suspects:
                threads = max(watch.threads(), 1)
                while self._waiting and len(self._running) < TASKS_PER_THREAD * threads:
                    self._submit(*self._next_mocks(threads))
                    threads = max(watch.threads(), 1)
                if not self._waiting and (self._suspects or self._deaths):
                    self._try_suspects(watch.workers)
                self._collect()
                if self._lost_in_a_row >= max(
                    _LEAST_HOPELESS_BATCHES, 2 * TASKS_PER_THREAD * threads
                ):
                    raise RunError(f"workers die on every mock. {watch.crew.why_workers_die()}")
            self._tracker.tick(watch.workers, is_due=True)
        finally:
            for flight in set(self._running.values()):
                self._withdraw(flight)

    def _submit(self, tally: Tally, work: tuple[MockWork, ...], worker: str | None = None) -> None:
        flight, serial = _Flight(tally, work, worker), next(self._serial)
        units = [(each.files.name, subset) for each in work for subset in each.units]
        most_subsets = per_task(tally.mean_seconds("subset"))
        # The longer units go first, so that the workers finish together.
        groups = {
            "subset": _split([unit for unit in units if unit[1] is not DD], most_subsets),
            "dd": _split([unit for unit in units if unit[1] is DD], MOST_UNITS_PER_TASK),
        }
        # The dashboard draws one progress bar for each first word of a key.
        tag, place = f"{serial}-{self._run_token}", worker and [worker]
        batch = replace(self._whole[tally], work=work)
        try:
            loaded = self._client.submit(
                tasks.load, batch, key=f"load-{tag}", priority=-2 * serial, workers=place
            )
            for rank, kind in enumerate(kind for kind in groups if groups[kind]):
                pieces = [Piece(group, rank == n == 0) for n, group in enumerate(groups[kind])]
                futures = self._client.map(
                    tasks.count,
                    [loaded] * len(pieces),
                    pieces,
                    key=[f"{kind}-{number}-{tag}" for number in range(len(pieces))],
                    priority=-2 * serial - rank,
                    workers=place,
                )
                for future, piece in zip(futures, pieces, strict=True):
                    # A result can be lost with its worker, so even fetching one must not block.
                    fetched = in_background(self._client, future.result)
                    flight.pieces[fetched], self._running[fetched] = (future, piece), flight
                    fetched.add_done_callback(self._finished.put)
        except Exception as error:
            if self._client.status != "running":
                raise RunError(SCHEDULER_LOST) from error
            raise

    def _next_mocks(self, threads: int) -> tuple[Tally, tuple[MockWork, ...]]:
        tally, first = self._waiting[0]
        size = batch_size(first.units, tally.mean_seconds, len(self._waiting), threads)
        batch: list[MockWork] = []
        for owner, work in itertools.islice(self._waiting, size):
            if owner is not tally or len(work.units) > len(first.units):
                break
            batch.append(work)
        return tally, tuple(self._waiting.popleft()[1] for _ in batch)

    def _collect(self) -> None:
        finished = []
        with contextlib.suppress(queue.Empty):
            finished.append(self._finished.get(timeout=POLL_SECONDS))
        finished += [self._finished.get() for _ in range(self._finished.qsize())]
        for fetched in finished:
            if not (flight := self._running.get(fetched)):
                continue  # withdrawn
            try:
                reports = fetched.result()
            except KilledWorker:
                self._set_aside(flight)
                continue
            except (concurrent.futures.CancelledError, OSError) as error:
                raise RunError(f"{SCHEDULER_LOST}, or it cancelled the run's tasks") from error
            del self._running[fetched], flight.pieces[fetched]
            for report in reports:
                self._record(flight.tally, report)
            self._lost_in_a_row = 0
            if flight.worker:
                self._deaths[flight.tally, flight.work[0].files.name] = 0

    def _record(self, tally: Tally, report: Report) -> None:
        self._tracker.record(tally, report)
        for note in report.notes:
            if note not in self._warned and len(self._warned) <= MOST_NOTES:
                self._warned.add(note)
                warn(_MORE_NOTES if len(self._warned) > MOST_NOTES else note)

    def _withdraw(self, flight: _Flight) -> list[MockWork]:
        """Stop waiting for a batch, and return what is left of it."""
        left = collections.defaultdict(list)
        for fetched, (future, piece) in flight.pieces.items():
            del self._running[fetched]
            fetched.cancel()
            future.release()
            for name, subset in piece.units:
                left[name].append(subset)
        return [
            replace(work, units=tuple(left[name]))
            for work in flight.work
            if (name := work.files.name) in left and name not in flight.tally.failures
        ]

    def _set_aside(self, flight: _Flight) -> None:
        if not self._suspects and not self._deaths:
            say("Workers keep dying. The mocks that they held will be tried singly at the end.")
        self._lost_in_a_row += not flight.worker
        if flight.worker:
            self._dead_workers.add(flight.worker)
        for work in self._withdraw(flight):
            tally, name = flight.tally, work.files.name
            self._deaths[tally, name] += bool(flight.worker)
            if self._deaths[tally, name] < MOST_DEATHS:
                self._suspects.append((tally, work))
            else:
                cause = "workers kept dying on it, as they do when they run out of memory."
                self._tracker.record(tally, Report(failures={name: cause}))

    def _try_suspects(self, workers: dict[str, int]) -> None:
        flights = set(self._running.values())
        if any(flight.worker is None for flight in flights):
            return
        self._dead_workers.intersection_update(workers)
        idle = workers.keys() - self._dead_workers - {flight.worker for flight in flights}
        for flight in flights:
            if flight.worker not in workers:
                self._set_aside(flight)
        for worker in sorted(idle)[: len(self._suspects)]:
            tally, work = self._suspects.popleft()
            self._submit(tally, (work,), worker)


def per_task(seconds: float | None) -> int:
    """How many pieces of work of this length fill a task; one until some have been timed."""
    return min(max(int(TASK_SECONDS / seconds), 1), MOST_UNITS_PER_TASK) if seconds else 1


def batch_size(
    units: tuple[int | None, ...],
    mean_seconds: Callable[[str], float | None],
    waiting: int,
    threads: int,
) -> int:
    """How many of the `waiting` mocks to load together, if each lacks these `units`."""
    subsets = len(units) - (DD in units)
    size = min(
        per_task(mean_seconds("load")),
        per_task(mean_seconds("dd")) if DD in units else MOST_UNITS_PER_TASK,
        per_task(mean_seconds("subset")) // subsets if subsets else MOST_UNITS_PER_TASK,
        # Batches shrink towards the end, so that the workers finish together.
        waiting // (TASKS_PER_THREAD * threads),
    )
    return max(size, 1)


def _split(units: list[Unit], most: int) -> list[tuple[Unit, ...]]:
    """Groups of nearly equal size."""
    count = -(-len(units) // most)
    return [
        tuple(units[len(units) * i // count : len(units) * (i + 1) // count]) for i in range(count)
    ]
