"""A driver, a scheduler and workers as separate processes on loopback, to be killed at will.

They are forked from one that has imported everything, so each starts in milliseconds.
"""

import asyncio
import logging
import multiprocessing
import multiprocessing.forkserver
import os
import sys
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from pathlib import Path
from unittest import mock

import psutil
from distributed import Scheduler, Worker

from covflow import cli
from covflow.cluster.connect import script_hidden
from covflow.cluster.workers import ANY_LOOPBACK_PORT, ENVIRONMENT, LOOPBACK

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
        time.sleep(0.005)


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


def _drive(arguments: list[str], log: Path, prepare: Preparation) -> None:
    os.setsid()
    with log.open("ab") as file:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(file.fileno(), stream.fileno())
    if prepare:
        prepare()
    cli.main(arguments)


class Cluster:
    def __init__(self, scratch: Path, workers: int = 2, prepare: Preparation = None) -> None:
        ours, theirs = _CONTEXT.Pipe()
        self.scheduler = _start(_serve_scheduler, theirs)
        theirs.close()
        self.address = ours.recv()
        self._worker_arguments = self.address, str(scratch), prepare
        self.workers = [_start(_serve_worker, *self._worker_arguments) for _ in range(workers)]
        self.replaced = 0

    def replace_dead_workers(self) -> None:
        for number, worker in enumerate(self.workers):
            if not worker.is_alive():
                self.workers[number] = _start(_serve_worker, *self._worker_arguments)
                self.replaced += 1

    def __enter__(self) -> "Cluster":
        return self

    def __exit__(self, *_: object) -> None:
        for process in (*self.workers, self.scheduler):
            process.kill()
            process.join()


class Command:
    """A covflow command, in a process group of its own."""

    def __init__(self, log: Path, *arguments: object, prepare: Preparation = None) -> None:
        self._log = log
        log.write_bytes(b"")
        self.process = _start(_drive, list(map(str, arguments)), log, prepare)

    @property
    def output(self) -> str:
        return self._log.read_text()

    def reach(self, condition: Callable[[], object]) -> None:
        wait_until(lambda: condition() or not self.process.is_alive(), "the run to get on")

    def wait(self, meanwhile: Callable[[], None] = lambda: None) -> int | None:
        wait_until(lambda: meanwhile() or not self.process.is_alive(), "the command to end")
        return self.process.exitcode

    def __enter__(self) -> "Command":
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.join()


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
