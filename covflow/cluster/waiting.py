"""Waiting on a cluster without ever blocking on it, since any part of it can be lost."""

import asyncio
import concurrent.futures
import contextlib
import logging
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from distributed import Client, Future, KilledWorker

from covflow.errors import RunError
from covflow.messages import say

POLL_SECONDS = 0.05
SCHEDULER_LOST = "the connection to the Dask scheduler was lost"
_LISTING_SECONDS = 0.5
_LEAST_SILENCE_SECONDS = 30  # a busy scheduler is not a lost one, however short the patience
_REMINDER_SECONDS = (60, 600)  # until the first, and between the others


class Trouble(NamedTuple):
    """Why a worker, or a Slurm job of several, is waiting or was lost."""

    is_lost: bool
    reason: str  # in the cluster's own words, if it has any
    remedy: str = ""


@dataclass
class Crew:
    """A run's hold on the workers that covflow starts for it."""

    troubles: dict[str, Trouble] = field(default_factory=dict)  # by name, such as "worker3"
    failure: Exception | None = None  # why there will be no more workers
    # Closing it lets the workers go, and leaves the scheduler with its dashboard.
    dismissal: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)

    def why_workers_die(self) -> str:
        if lost := [each for each in self.troubles.copy().values() if each.remedy]:
            return f"The last that was lost: {lost[-1].reason}. {lost[-1].remedy}"
        return "Look at their logs; they may need more memory"


class NoWorkers(RunError):
    """Whoever starts the workers may know better what to advise."""

    def __init__(self, fact: str) -> None:
        super().__init__(f"{fact}. Look at the workers' logs, or raise cluster.patience")
        self.fact = fact


class Reminder:
    """Times the lines that keep a long wait from being silent."""

    def __init__(self) -> None:
        self._start = time.monotonic()
        self._next = self._start + _REMINDER_SECONDS[0]

    def due(self) -> str | None:
        """How long the wait has been, if it is time to say so."""
        if (now := time.monotonic()) < self._next:
            return None
        self._next = now + _REMINDER_SECONDS[1]
        return f"{(now - self._start) / 60:,.0f} minute(s)"


def in_background(client: Client, ask: Callable[[], Any]) -> concurrent.futures.Future:
    """Call a method of the client on its own event loop, where it returns an awaitable."""

    async def answer() -> Any:
        return await ask()

    loop: Any = client.loop
    return asyncio.run_coroutine_threadsafe(answer(), loop.asyncio_loop)


@contextlib.contextmanager
def quiet_reconnection() -> Iterator[None]:
    """A client that loses its scheduler logs long tracebacks, and the run says it in a line."""

    def is_news(record: logging.LogRecord) -> bool:
        error = record.exc_info and record.exc_info[1]
        return not isinstance(error, asyncio.CancelledError | OSError)

    with contextlib.ExitStack() as stack:
        for logger in map(logging.getLogger, ("distributed.client", "distributed.batched")):
            logger.addFilter(is_news)
            stack.callback(logger.removeFilter, is_news)
        yield


class WorkerWatch:
    """Knows the workers, and gives up after too long without any.

    Each of its `checks` is called while waiting, and may raise to end the run.
    """

    def __init__(self, client: Client, patience: float, crew: Crew) -> None:
        self.workers: dict[str, int] = {}  # the number of threads, by address
        self.checks: list[Callable[[], None]] = []
        self._client, self._patience, self.crew = client, patience, crew
        self._threads = 0
        self._listing: concurrent.futures.Future | None = None
        self._polled, self._asked = time.monotonic(), -_LISTING_SECONDS
        self._silent = self._without_workers = 0.0

    def threads(self) -> int:
        for check in self.checks:
            check()
        if self.crew.failure:
            raise self.crew.failure
        if self._client.status != "running":
            raise RunError(SCHEDULER_LOST)
        now = time.monotonic()
        # Time that this process spent suspended is not held against the cluster.
        waited, self._polled = min(now - self._polled, 1), now
        self._silent += waited
        self._list_workers(now)
        self._without_workers = 0 if self._threads else self._without_workers + waited
        if self._silent > max(self._patience, _LEAST_SILENCE_SECONDS):
            raise RunError(f"the Dask scheduler has not answered for {self._silent:.0f} seconds")
        if self._without_workers > self._patience and self._listing is None:
            raise NoWorkers(f"there has been no worker for {self._patience:g} seconds")
        return self._threads

    def wait_for_worker(self) -> None:
        while not self.threads():
            time.sleep(POLL_SECONDS)

    def _list_workers(self, now: float) -> None:
        if self._listing is None and now - self._asked >= _LISTING_SECONDS:
            self._asked, self._listing = now, in_background(self._client, self._client.nthreads)
            concurrent.futures.wait([self._listing], POLL_SECONDS)
        if self._listing and self._listing.done():
            listing, self._listing = self._listing, None
            try:
                self.workers = listing.result()
            except Exception as error:
                raise RunError(SCHEDULER_LOST) from error
            self._threads, self._silent = sum(self.workers.values()), 0

    def result(self, future: Future) -> Any:
        """Wait for one task, for as long as there is hope of a worker."""
        fetched, reminder = in_background(self._client, future.result), Reminder()
        try:
            while not concurrent.futures.wait([fetched], POLL_SECONDS).done:
                state = "It is still at work" if self.threads() else "There is no worker"
                if waited := reminder.due():
                    say(f"{state} after {waited}.")
            return fetched.result()
        except KilledWorker:
            cause = self.crew.why_workers_die()
            raise RunError(f"workers die on the first mock. {cause}") from None
        except concurrent.futures.CancelledError:
            raise RunError(SCHEDULER_LOST) from None
        finally:
            fetched.cancel()
