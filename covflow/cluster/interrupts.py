"""Ctrl-C and SIGTERM while a cluster is up.

A KeyboardInterrupt that lands inside Dask can be swallowed, or leave a cluster half started or
half stopped. So the signal is noted, and raised where the run can stop cleanly.
"""

import contextlib
import multiprocessing.resource_tracker
import signal
import threading
import time
from collections.abc import Iterator

_INSIST_SECONDS = 10  # a further signal, this long after the first, waits for nothing


class Interrupts:
    """Takes over only the signals that would raise KeyboardInterrupt."""

    def __init__(self) -> None:
        self._signals: list[signal.Signals] = []
        self._first: float | None = None
        self._is_immediate = False

    def __enter__(self) -> "Interrupts":
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                if signal.getsignal(number) is signal.default_int_handler:
                    self._signals.append(number)
                    signal.signal(number, self._note)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        for number in self._signals:
            signal.signal(number, signal.default_int_handler)
        # Other errors follow from the signal, if it also reached the scheduler or the workers.
        if kind is not KeyboardInterrupt:
            self.check()

    def check(self) -> None:
        if self._first is not None:
            raise KeyboardInterrupt

    @contextlib.contextmanager
    def immediate(self) -> Iterator[None]:
        """For a wait that may be long, and that cannot call `check`."""
        self._is_immediate = True
        try:
            self.check()
            yield
        finally:
            self._is_immediate = False

    def _note(self, *_: object) -> None:
        if self._first is None:
            self._first = time.monotonic()
        if self._is_immediate or time.monotonic() - self._first > _INSIST_SECONDS:
            self._is_immediate = False
            raise KeyboardInterrupt


@contextlib.contextmanager
def children_deaf_to_ctrl_c() -> Iterator[None]:
    """A terminal signals every process of the command, and each worker would print a traceback.

    Threads started here inherit the blocked signal, and pass it on to the workers that they
    start, now or as replacements.
    """
    multiprocessing.resource_tracker.ensure_running()  # whose own start unblocks it
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
