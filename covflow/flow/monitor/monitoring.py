"""Watching a run from the Dask dashboard. No trouble here may end the run."""

import concurrent.futures
import contextlib
import functools
import getpass
import ipaddress
import os
import shlex
import socket
import time
import uuid
from collections.abc import Iterator, Mapping
from typing import Any, Self
from urllib.parse import urlsplit

import jinja2
from distributed import Client
from distributed.protocol.pickle import dumps

from covflow.analysis.outcome import Outcome
from covflow.cluster.waiting import Crew, in_background
from covflow.flow.monitor.dashboard import PAGE, Pages
from covflow.flow.monitor.live_error import FEWEST_MOCKS, LiveError
from covflow.flow.monitor.progress import Snapshot, Tracker, duration, rate
from covflow.messages import say
from covflow.store import results
from covflow.store.folder import Folder

REPORT = "performance.html"
SILENT_SECONDS = 20  # a worker speaks every few, even while it counts
_REFRESH_SECONDS = 1.0
_ANSWER_SECONDS, _REPORT_SECONDS, _LEAVING_SECONDS = 20, 60, 3
_ERROR_SHARE = 0.1  # of the driver's time, while someone looks at the page


class Monitor:
    """Shows a run on the dashboard, if there is one, and leaves a performance report."""

    def __init__(self, client: Client, folder: Folder, tracker: Tracker, crew: Crew) -> None:
        self.outcome: Outcome | None = None
        self._client, self._folder, self._tracker, self._crew = client, folder, tracker, crew
        self._scheduler = _Scheduler(client)
        self._error: LiveError | None = None
        self._sent: concurrent.futures.Future | None = None
        self._next_refresh = self._next_step = 0.0
        self._is_shown = False
        self._workers: dict[str, tuple[str, float]] = {}  # by address, the name and the silence
        self._lost: list[tuple[str, str]] = []  # the name, and the time of day

    def __enter__(self) -> Self:
        with _dispensable("The covflow page"):
            if place := self._scheduler.begin():
                for line in directions(self._client.dashboard_link, place, os.environ):
                    say(line)
                self._tracker.watchers.append(self._watch)
                self._is_shown = True
        return self

    def end_counting(self) -> None:
        with _dispensable("The performance report"):
            if self._is_shown:
                self._scheduler.ask("show", section=self._section("reducing"))
                self._folder.write(REPORT, self._scheduler.ask("report").result(_REPORT_SECONDS))

    def __exit__(self, _: object, error: BaseException | None, *__: object) -> None:
        section = b""
        with contextlib.suppress(Exception):
            if self._is_shown and self.outcome:
                section = self._section("finished" if self.outcome.is_complete else "incomplete")
            elif self._is_shown:
                is_failure = isinstance(error, Exception)
                section = self._section("failed" if is_failure else "interrupted", str(error))
        with contextlib.suppress(Exception):  # it also ends when the client leaves
            if self._client.status == "running":
                self._scheduler.ask("end", section=section).result(_LEAVING_SECONDS)

    def _watch(self, _: Snapshot) -> None:
        is_due = self._is_shown and time.monotonic() >= self._next_refresh
        if is_due and (self._sent is None or self._sent.done()):
            self._is_shown = False
            with _dispensable("The covflow page"):
                self._refresh()
                self._is_shown = True

    def _refresh(self) -> None:
        if self._sent and not self._sent.exception():
            answer, start, first = self._sent.result(), time.monotonic(), self._tracker.tallies[0]
            before, self._workers = self._workers, answer["workers"]
            self._lost += [(before[a][0], _clock()) for a in before.keys() - self._workers.keys()]
            self._tracker.silent = {a for a, w in self._workers.items() if w[1] > SILENT_SECONDS}
            if answer["is_watched"] and self._tracker.timings and start >= self._next_step:
                self._error = self._error or LiveError(first.store)
                self._error.advance(first.complete)
                self._next_step = start + (time.monotonic() - start) / _ERROR_SHARE
        self._sent = self._scheduler.ask("show", section=self._section("counting"))
        self._next_refresh = time.monotonic() + _REFRESH_SECONDS

    def _troubled_workers(self) -> list[tuple[str, str, str]]:
        """The name, the state and the reason of each, with the latest losses first."""
        known = self._crew.troubles.copy()
        silent = sorted(self._workers[address] for address in self._tracker.silent)
        rows = [(name, "silent", f"no word for {duration(seconds)}") for name, seconds in silent]
        rows += [(name, "waiting", each.reason) for name, each in known.items() if not each.is_lost]
        lost = {name: each.reason for name, each in known.items() if each.is_lost}
        rows += [(name, "lost", reason) for name, reason in reversed(lost.items())]
        # The workers of a Slurm job are called after it.
        others = [(name, at) for name, at in self._lost if name.partition("-")[0] not in lost]
        return rows + [(name, "lost", f"left at {at}") for name, at in reversed(others)]

    def _section(self, state: str, cause: str = "") -> bytes:
        has_report = self.outcome and results.REPORT in dict(self._folder.files())
        section = _template().render(
            run=self._scheduler.run,
            state=state,
            cause=cause,
            outcome=self.outcome,
            report=has_report and (self._folder / results.REPORT).location,
            folder=self._folder.location,
            clock=_clock(),
            now=self._tracker.snapshot(),
            tracker=self._tracker,
            workers=self._troubled_workers(),
            live=self._error,
            fewest_mocks=FEWEST_MOCKS,
        )
        return section.encode(errors="backslashreplace")


def _clock() -> str:
    return time.strftime("%H:%M:%S %Z")


@functools.cache
def _template() -> jinja2.Template:
    loader = jinja2.PackageLoader(__package__, ".")
    pages = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    pages.filters.update(count="{:,}".format, percent="{:.1%}".format, quoted=shlex.quote)
    pages.filters.update(rate=rate, duration=duration)
    return pages.get_template("dashboard_run.html.jinja")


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
        self._client, self.run = client, uuid.uuid4().hex

    def begin(self) -> dict[str, Any] | None:
        plugin = {"plugin": dumps(Pages()), "name": Pages.name, "idempotent": True}
        self._call("register_scheduler_plugin", **plugin).result(_ANSWER_SECONDS)
        return self.ask("begin", client=self._client.id).result(_ANSWER_SECONDS)

    def ask(self, what: str, **arguments: Any) -> concurrent.futures.Future:
        return self._call(f"covflow_{what}", run=self.run, **arguments)

    def _call(self, handler: str, **arguments: Any) -> concurrent.futures.Future:
        return in_background(
            self._client, lambda: getattr(self._client.scheduler, handler)(**arguments)
        )
