"""Watching a run from the Dask dashboard. No trouble here may end the run."""

import asyncio
import concurrent.futures
import contextlib
import getpass
import ipaddress
import itertools
import os
import shlex
import socket
import time
import uuid
from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import urlsplit

import jinja2
from distributed import Client
from distributed.protocol.pickle import dumps

from covflow.flow.monitor.dashboard import PAGE, Pages
from covflow.flow.monitor.live_error import FEWEST_MOCKS, LiveError
from covflow.flow.monitor.progress import Snapshot, Tracker, duration, rate
from covflow.messages import say
from covflow.store.counts import CountStore

REPORT = "performance.html"
_REFRESH_SECONDS = 1.0
_ANSWER_SECONDS, _REPORT_SECONDS, _LEAVING_SECONDS = 20, 60, 2
_ERROR_SHARE = 0.1  # of the driver's time, while someone looks at the page
_MOST_FAILURES = 100


@contextlib.contextmanager
def monitoring(client: Client, store: CountStore, tracker: Tracker) -> Iterator[None]:
    """Show the run on the dashboard, if there is one, and leave a performance report."""
    scheduler, page = _Scheduler(client), None
    try:
        with _dispensable("The covflow page"):
            if place := scheduler.begin():
                for line in directions(client.dashboard_link, place, os.environ):
                    say(line)
                page = _Page(scheduler, store, tracker)
                tracker.watchers.append(page)
        yield
        if page:
            with _dispensable("The performance report"):
                report = scheduler.ask("report").result(_REPORT_SECONDS)
                store.run_folder.write(REPORT, report)
    finally:
        with contextlib.suppress(Exception):  # it also ends when the client leaves
            if client.status == "running":
                scheduler.ask("end").result(_LEAVING_SECONDS)


@contextlib.contextmanager
def _dispensable(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        say(f"{what} is left out, and the run goes on ({type(error).__name__}: {error}).")


def directions(link: str, place: Mapping[str, Any], environment: Mapping[str, str]) -> list[str]:
    """How to reach the dashboard. `link` is Dask's, and `place` is what `Pages.begin` returned."""
    port, host, parts = place["port"], place["host"], urlsplit(link)
    is_private = ipaddress.ip_address(place["interface"]).is_loopback
    # Any other link is that of a proxy, such as JupyterHub's, or of a forwarded port.
    is_direct = parts.port == port and parts.path == "/status"
    if is_direct:
        # Dask names the scheduler's interface, which need not be the dashboard's.
        interface = f"[{place['interface']}]" if ":" in place["interface"] else place["interface"]
        address = f"{interface}:{port}" if is_private else parts.netloc
        link = f"{parts.scheme}://{address}{place['prefix']}/status"
    lines = [f"Dashboard: {link}", f"This run:  {link.removesuffix('status')}{PAGE}"]
    is_remote = host != socket.gethostname() or any(
        key in environment for key in ("SSH_CONNECTION", "SLURM_JOB_ID", "SLURM_CLUSTER_NAME")
    )
    if not (is_direct and is_private and (is_remote or place["in_pod"])):
        return lines
    if place["in_pod"]:
        command = ["kubectl", "port-forward", f"pod/{host}", str(port)]
    else:
        user, login = _user(), place["job_host"]
        jump = ["-J", f"{user}{login}"] if login and login != host else []
        command = ["ssh", "-N", "-L", f"{port}:{address}", *jump, f"{user}{host}"]
    return [*lines, f"To open them, run on your own computer: {shlex.join(command)}"]


def _user() -> str:
    try:
        return f"{getpass.getuser()}@"
    except (KeyError, OSError):  # a container's user may have no name
        return ""


class _Scheduler:
    """Requests to `Pages`, which the driver need not wait for."""

    def __init__(self, client: Client) -> None:
        self._client, self._run = client, uuid.uuid4().hex

    def begin(self) -> dict[str, Any] | None:
        plugin = {"plugin": dumps(Pages()), "name": Pages.name, "idempotent": True}
        self._call("register_scheduler_plugin", **plugin).result(_ANSWER_SECONDS)
        return self.ask("begin", client=self._client.id).result(_ANSWER_SECONDS)

    def ask(self, what: str, **arguments: Any) -> concurrent.futures.Future:
        return self._call(f"covflow_{what}", run=self._run, **arguments)

    def _call(self, handler: str, **arguments: Any) -> concurrent.futures.Future:
        async def call() -> Any:
            return await getattr(self._client.scheduler, handler)(**arguments)

        loop: Any = self._client.loop
        return asyncio.run_coroutine_threadsafe(call(), loop.asyncio_loop)


class _Page:
    """The watcher that keeps the run's part of the page up to date."""

    def __init__(self, scheduler: _Scheduler, store: CountStore, tracker: Tracker) -> None:
        self._scheduler, self._store, self._tracker = scheduler, store, tracker
        self._error, self._mocks = LiveError(store), list(store.rows())
        self._earlier = [name for name in self._mocks if not tracker.has_work_on(name)]
        self._sent: concurrent.futures.Future | None = None
        self._next_refresh = self._next_step = 0.0
        self._is_working = True
        environment = jinja2.Environment(
            loader=jinja2.PackageLoader(__package__, "."),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
        )
        environment.filters.update(
            count="{:,}".format, percent="{:.1%}".format, rate=rate, duration=duration
        )
        self._template = environment.get_template("dashboard_run.html.jinja")

    def __call__(self, snapshot: Snapshot) -> None:
        is_due = self._is_working and time.monotonic() >= self._next_refresh
        if is_due and (self._sent is None or self._sent.done()):
            self._is_working = False
            with _dispensable("The covflow page"):
                self._refresh(snapshot)
                self._is_working = True

    def _refresh(self, snapshot: Snapshot) -> None:
        tracker, start = self._tracker, time.monotonic()
        complete = len(self._earlier) + len(tracker.completed)
        is_watched = self._sent and not self._sent.exception() and self._sent.result()
        if is_watched and start >= self._next_step:
            self._error.advance(self._earlier + tracker.completed)
            self._next_step = start + (time.monotonic() - start) / _ERROR_SHARE
        waiting = f"It needs {FEWEST_MOCKS} complete mocks."
        if complete >= FEWEST_MOCKS:
            waiting = "It is being worked out."
        section = self._template.render(
            folder=self._store.run_folder.location,
            clock=time.strftime("%H:%M:%S %Z"),
            now=snapshot,
            stages=tracker.stages(),
            complete=complete,
            mocks=max(len(self._mocks) - len(tracker.failures), complete),
            pilot=self._error.pilot,
            obstacle=self._error.obstacle or waiting,
            failures=list(itertools.islice(tracker.failures.items(), _MOST_FAILURES)),
            failed_mocks=len(tracker.failures),
        )
        self._sent = self._scheduler.ask("show", section=section.encode(errors="backslashreplace"))
        self._next_refresh = time.monotonic() + _REFRESH_SECONDS
