"""A driver, a scheduler and workers as separate processes on loopback, to be killed at will.

They are forked from one that has imported everything, so each starts in milliseconds.
"""

import asyncio
import functools
import logging
import multiprocessing
import multiprocessing.forkserver
import os
import runpy
import shutil
import sys
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Self
from unittest import mock

import psutil
from distributed import Scheduler, Worker

from covflow.cluster.workers import ANY_LOOPBACK_PORT, ENVIRONMENT, LOOPBACK, script_hidden

Preparation = Callable[[], None] | None  # called first in the new process
TIMEOUT = 180

_CONTEXT = multiprocessing.get_context("forkserver")


def _start(target: Callable[..., None], *arguments: object) -> BaseProcess:
    _CONTEXT.set_forkserver_preload(["validation.warm", __name__])
    path = filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")])
    with mock.patch.dict(os.environ, ENVIRONMENT, PYTHONPATH=os.pathsep.join(path)):
        multiprocessing.forkserver.ensure_running()
    process = _CONTEXT.Process(target=target, args=arguments)
    with script_hidden():
        process.start()
    return process


def wait_until(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {TIMEOUT} s for {what}")
        time.sleep(0.01)


def _serve_scheduler(answer: Connection) -> None:
    async def serve() -> None:
        options = {"dashboard": False, "dashboard_address": ANY_LOOPBACK_PORT}
        async with Scheduler(host=LOOPBACK, port=0, **options) as scheduler:
            answer.send(scheduler.address)
            await scheduler.finished()

    logging.disable()
    asyncio.run(serve())


def _serve_worker(address: str, scratch: str, prepare: Preparation) -> None:
    async def serve() -> None:
        options = {"dashboard_address": ANY_LOOPBACK_PORT, "local_directory": scratch}
        async with Worker(address, nthreads=1, host=LOOPBACK, memory_limit=0, **options) as worker:
            await worker.finished()

    logging.disable()
    if prepare:
        prepare()
    asyncio.run(serve())


def _drive(program: Callable[[], None], log: Path, prepare: Preparation) -> None:
    os.setsid()
    with log.open("ab") as file:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(file.fileno(), stream.fileno())
    if prepare:
        prepare()
    program()


def run_python(*words: str) -> None:
    """Do in this process what `python -m MODULE ...` or a command written in Python does."""
    if words[:2] == ("python", "-m"):
        sys.argv = list(words[2:])
        runpy.run_module(words[2], run_name="__main__")
    else:
        sys.argv = [shutil.which(words[0]) or words[0], *words[1:]]
        runpy.run_path(sys.argv[0], run_name="__main__")


class Cluster:
    def __init__(self, scratch: Path, workers: int = 2, prepare: Preparation = None) -> None:
        self._size, self._worker_arguments = workers, (str(scratch), prepare)
        self.replaced = 0
        self._start_all()

    def _start_all(self) -> None:
        ours, theirs = _CONTEXT.Pipe()
        self.scheduler = _start(_serve_scheduler, theirs)
        theirs.close()
        self.address = ours.recv()
        self.workers = [self._start_worker() for _ in range(self._size)]

    def _start_worker(self) -> BaseProcess:
        return _start(_serve_worker, self.address, *self._worker_arguments)

    def replace_all(self) -> None:
        self.__exit__()
        self._start_all()

    def replace_dead_workers(self) -> None:
        for number, worker in enumerate(self.workers):
            if not worker.is_alive():
                self.workers[number] = self._start_worker()
                self.replaced += 1

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in (*self.workers, self.scheduler):
            process.kill()
            process.join()


class Program:
    """A function that runs in a process group of its own, and prints to `log`."""

    def __init__(self, log: Path, program: Callable[[], None], prepare: Preparation = None) -> None:
        self._log = log
        log.write_bytes(b"")
        self.process = _start(_drive, program, log, prepare)

    @property
    def output(self) -> str:
        return self._log.read_text()

    def reach(self, condition: Callable[[], object]) -> None:
        wait_until(lambda: condition() or not self.process.is_alive(), "the run to get on")

    def wait(self, meanwhile: Callable[[], None] = lambda: None) -> int | None:
        wait_until(lambda: meanwhile() or not self.process.is_alive(), "the command to end")
        return self.process.exitcode

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.join()


class Command(Program):
    """A covflow command."""

    def __init__(self, log: Path, *arguments: object, prepare: Preparation = None) -> None:
        words = "python", "-m", "covflow", *map(str, arguments)
        super().__init__(log, functools.partial(run_python, *words), prepare)


def members(session: int) -> list[psutil.Process]:
    """The living processes that a session's leader has started, and the leader."""
    found = []
    for process in psutil.process_iter():
        try:
            if os.getsid(process.pid) == session and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
        except (OSError, psutil.Error):
            continue
    return found


def contents(folder: Path) -> dict[str, bytes]:
    """Every file below a folder, for comparing stores byte by byte."""
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}
