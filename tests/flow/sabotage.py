"""Faults that a process takes on when it starts. See `validation.processes.Preparation`."""

import os
import signal
import time
from pathlib import Path

import dask

from covflow.analysis import reduction
from covflow.cluster import waiting
from covflow.flow.monitor import monitoring
from covflow.measure.job import Job


def _before(method, action):
    original = getattr(Job, method)
    setattr(Job, method, lambda job, *rest: action(*rest) or original(job, *rest))


def _die():
    os.kill(os.getpid(), signal.SIGKILL)


def die_loading(names):
    _before("load", lambda files, *_: files.name in names and _die())


def die_counting(name, subset):
    _before(
        "count_subset", lambda mock, number, *_: (mock.name, number) == (name, subset) and _die()
    )


def log_subsets(log):
    def note(mock, subset, *_):
        with open(log, "a") as file:
            file.write(f"{mock.name} {subset} {os.getpid()}\n")
        time.sleep(0.02)

    _before("count_subset", note)


def hold_at(name, gate):
    """Count nothing of the mock `name` until the file `gate` exists."""

    def wait(mock, *_):
        while mock.name == name and not Path(gate).exists():
            time.sleep(0.01)

    _before("count_subset", wait)


def allow_no_silence():
    waiting._LEAST_SILENCE_SECONDS = 0


def hang_reducing(sign):
    reduction.render_report = lambda *_: Path(sign).touch() or time.sleep(600)


def gate_local_workers(folder):
    """With validation/gates.py, and with little patience for a silent worker."""
    os.environ["GATES"] = str(folder)
    dask.config.set({"distributed.worker.preload": ["validation.gates"]})
    monitoring.SILENT_SECONDS = 3
