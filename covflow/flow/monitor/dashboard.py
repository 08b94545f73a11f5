"""The scheduler's side of monitoring: covflow's page on the dashboard, and Dask's report."""

import asyncio
import contextlib
import datetime
import os
import re
import socket
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import resources
from typing import Any

from distributed import Scheduler, SchedulerPlugin
from distributed.metrics import time
from tornado import locks, web

PAGE = "covflow"
MOST_REPORTED_TASKS = 5000
# A page asks again at once and is kept waiting for news, as timers all but stop in a hidden tab.
_HELD_SECONDS, _WATCHED_SECONDS, _PARTING_SECONDS = 5, 10, 1
_REMOTE_ICON = re.compile(r'<link rel="shortcut icon" href="https?://[^>]*>')


@dataclass
class _Run:
    client: str
    started: float
    monitor_count: int
    earlier_tasks: int
    section: bytes = b""  # HTML, which the run's driver has escaped


class Pages(SchedulerPlugin):
    """Shows the runs on one scheduler, and takes itself off again with the last of them."""

    name = "covflow"
    idempotent = True

    def start(self, scheduler: Scheduler) -> None:  # type: ignore[override]
        self.scheduler = scheduler
        self.runs: dict[str, _Run] = {}
        self.looked_at, self.edition, self.news = -float("inf"), 0, locks.Condition()
        self._handlers: dict[str, Any] = {
            "covflow_begin": self.begin,
            "covflow_show": self.show,
            "covflow_report": self.report,
            "covflow_end": self.end,
        }
        scheduler.handlers.update(self._handlers)
        self._undo = contextlib.ExitStack()
        applications = scheduler.http_application.applications
        # A scheduler serves HTTP even when it has no dashboard, which is bokeh's application.
        self._bokeh = next((each for each in applications if hasattr(each, "app_paths")), None)
        if self._bokeh:
            route = rf"{re.escape(self._bokeh.prefix)}/{PAGE}(/runs)?"
            application = web.Application([(route, _Handler, {"pages": self})])
            applications.insert(0, application)
            self._undo.callback(applications.remove, application)
            self._link_from_navigation()

    def _link_from_navigation(self) -> None:
        # Dask has no interface for this, and the page works without it.
        with contextlib.suppress(ImportError, AttributeError, KeyError, TypeError):
            from distributed.dashboard.scheduler import template_variables

            pages = template_variables(self.scheduler)["pages"]
            pages.insert(0, PAGE)
            self._undo.callback(pages.remove, PAGE)

    def begin(self, run: str, client: str) -> dict[str, Any] | None:
        """Where the dashboard is, if there is one."""
        tasks = self._tasks_recorded() if self._bokeh else 0
        self.runs[run] = _Run(client, time(), self.scheduler.monitor.count, tasks)
        if not self._bokeh:
            return None
        return {
            "host": socket.gethostname(),
            "interface": self.scheduler.http_server.address,
            "port": self.scheduler.http_server.port,
            "prefix": self._bokeh.prefix,
            "in_pod": "KUBERNETES_SERVICE_HOST" in os.environ,
            "job_host": os.environ.get("SLURM_SUBMIT_HOST"),
        }

    def _tasks_recorded(self) -> int:
        self.scheduler.get_task_stream(count=0)  # from now on they are
        stream: Any = self.scheduler.plugins["task-stream"]
        return stream.index

    def show(self, run: str, section: bytes) -> dict[str, Any]:
        """Replace a run's part of the page. Tell if anyone looks, and when each worker spoke."""
        if run in self.runs:
            self.runs[run].section = section
        self._publish()
        workers = {
            a: (str(w.name), time() - w.last_seen) for a, w in self.scheduler.workers.items()
        }
        return {"is_watched": time() - self.looked_at < _WATCHED_SECONDS, "workers": workers}

    def _publish(self) -> None:
        self.edition += 1
        self.news.notify_all()

    async def report(self, run: str) -> bytes:
        """Dask's performance report, of the end of the run if all of it would be too large."""
        begun, note = self.runs[run], "covflow run"
        tasks = self._tasks_recorded() - begun.earlier_tasks
        if tasks > MOST_REPORTED_TASKS:
            note += f"\nThis report covers only the last {MOST_REPORTED_TASKS:,} tasks."
        latest = self.scheduler.get_task_stream(count=min(tasks, MOST_REPORTED_TASKS))
        view: Any = _WithTasks(self.scheduler, latest)
        with _bokeh_output_kept():
            page = await Scheduler.performance_report(
                view, start=begun.started, last_count=begun.monitor_count, code=note, mode="inline"
            )
        return _REMOTE_ICON.sub('<link rel="icon" href="data:,">', page).encode(errors="replace")

    async def end(self, run: str, section: bytes) -> None:
        """The scheduler may be about to close, so open pages get a moment to fetch the ending."""
        if self.show(run, section)["is_watched"]:
            await asyncio.sleep(_PARTING_SECONDS)
        self._remove(run)

    def _remove(self, run: str) -> None:
        self._publish()
        if self.runs.pop(run, None) and not self.runs:
            for name in self._handlers:
                del self.scheduler.handlers[name]
            self.scheduler.remove_plugin(self.name)
            self._undo.close()

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        """A driver that is killed cannot end its run itself."""
        for run in [name for name, each in self.runs.items() if each.client == client]:
            self._remove(run)


class _WithTasks:
    """A scheduler with a given record of tasks. Dask would search its own by time, though that
    is in order of arrival, and holds the times of the workers' clocks."""

    def __init__(self, scheduler: Scheduler, tasks: list) -> None:
        self._scheduler, self._tasks = scheduler, tasks

    def __getattr__(self, name: str) -> Any:
        return getattr(self._scheduler, name)

    def get_task_stream(self, **_: Any) -> list:
        return self._tasks


@contextlib.contextmanager
def _bokeh_output_kept() -> Iterator[None]:
    """Dask redirects bokeh's output for the whole process, which may be the user's notebook."""
    from bokeh.io.state import curstate

    before = dict(vars(curstate()))
    try:
        yield
    finally:
        vars(curstate()).update(before)


class _Handler(web.RequestHandler):
    def initialize(self, pages: Pages) -> None:
        self.pages = pages

    async def get(self, only_runs: str | None) -> None:
        self.pages.looked_at = time()
        if self.get_argument("after", "") == str(self.pages.edition):
            await self.pages.news.wait(datetime.timedelta(seconds=_HELD_SECONDS))
        self.set_header("X-Edition", self.pages.edition)
        runs = b"".join(run.section for run in self.pages.runs.values())
        page = resources.files(__package__).joinpath("dashboard.html").read_bytes()
        self.set_header("Cache-Control", "no-store")
        self.write(runs if only_runs else page.replace(b"<!-- runs -->", runs))
