import json
import os
import re
import signal
import socket
import threading
import types
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client, Scheduler
from distributed.diagnostics.task_stream import TaskStreamPlugin

from covflow.analysis import reduction
from covflow.cluster.waiting import Crew, Trouble
from covflow.errors import InputError, RunError
from covflow.flow.monitor import dashboard, live_error, monitoring
from covflow.flow.monitor.live_error import LiveError
from covflow.flow.monitor.progress import Tally, Tracker
from covflow.flow.run import execute
from covflow.measure.job import Job
from covflow.reduce.covariance.lc import LC
from covflow.store.chunks import UnitArray
from covflow.store.counts import CountStore
from covflow.store.folder import Folder
from covflow.store.ledger import Ledger
from covflow.workflow.workflow import load_workflow
from tests.browser import browser, wait_for  # noqa: F401
from tests.flow import sabotage
from tests.workflow.test_regions import write_caps
from tests.workflows import from_files, write_points, write_workflow
from validation.processes import Command

# ruff: noqa: F811

MARKUP = "0<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def watched():
    """A user's client, on a cluster with a dashboard under a prefix."""
    with Client(
        processes=False,
        set_as_default=False,
        n_workers=1,
        threads_per_worker=4,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"http_prefix": "/dask"},
    ) as client:
        yield client


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr(reduction, "render_report", lambda *_: "")


def address(client, page):
    return f"http://127.0.0.1:{client.cluster.scheduler.http_server.port}/dask/{page}"


def fetch(url):
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as reply:
            return reply.read().decode()
    except urllib.error.HTTPError as error:
        return error.code


def run_on(client, path):
    return execute(load_workflow(path), client, None, recount_changed=False)


def assert_left_as_found(client):
    scheduler = client.cluster.scheduler
    assert not [name for name in (*scheduler.plugins, *scheduler.handlers) if "covflow" in name]
    assert fetch(address(client, "covflow")) == 404


def test_the_pages_of_a_run_work_without_a_network(tmp_path, watched, browser, monkeypatch, capsys):
    for number in range(30):
        write_points(tmp_path / f"mocks/{number}.fits", 400, number)
    (tmp_path / f"mocks/{MARKUP}.fits").write_bytes(b"SIMPLE  =")
    keys = {"mocks": from_files("mocks/*.fits"), "reduce": {"method": "sample"}}
    path = write_workflow(tmp_path, name="a&amp;b", **keys)
    go_on = threading.Event()

    def held(count):
        def wait_at_the_last_mock(job, mock, *arguments):
            if mock.name == "29":
                go_on.wait()
            return count(job, mock, *arguments)

        return wait_at_the_last_mock

    def figure(name):
        return browser.evaluate(f"return document.querySelector('b.{name}')?.textContent")

    monkeypatch.setattr(Job, "count_subset", held(Job.count_subset))
    monkeypatch.setattr(Job, "count_dd", held(Job.count_dd))
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(run_on, watched, path)
        try:
            wait_for(lambda: fetch(address(watched, "covflow")) != 404)
            browser.open(address(watched, "status"))
            bars = """return Bokeh.documents.flatMap(d => [...d.all_models])
                .flatMap(model => model.data?.["show-name"] ?? [])"""
            wait_for(lambda: set(browser.evaluate(bars)) == {"load", "dd", "subset"})
            browser.screenshot("dashboard")
            browser.driver.find_element("link text", "Covflow").click()
            wait_for(lambda: "worked out from 29 mocks in 3 of the 3 bins" in browser.text())
            wait_for(lambda: figure("failures") == "1")
            browser.screenshot("covflow")
            assert figure("counted") == "93%"
            assert "87 of 93 pair counts" in browser.text()
            assert "(DD) 29 of 30" in browser.text()
            assert "(DR, RR) 58 of 60" in browser.text()
            assert re.fullmatch(r"[\d.]+ [kMG]", figure("pairs"))
            assert re.fullmatch(r"0:\d\d:\d\d", figure("remaining"))
            error = float(figure("error").rstrip("%"))
            assert f"{MARKUP}.fits" in browser.text()
            assert browser.evaluate("return document.querySelector('h1').textContent") == "a&amp;b"
            assert not browser.evaluate("return document.images.length")
        finally:
            go_on.set()
    outcome = running.result()
    assert error == pytest.approx(float(re.search(r"Accuracy: (.*?)%", outcome.summary)[1]), 0.2)
    assert f"This run:  {address(watched, 'covflow')}\n" in capsys.readouterr().err
    wait_for(lambda: "some mocks failed" in browser.text())
    browser.open("about:blank")
    assert browser.hosts_asked() == {"127.0.0.1"}
    assert_left_as_found(watched)
    assert "covflow" not in fetch(address(watched, "workers")).split("<body>")[1].split("</ul>")[0]

    browser.open(Path(outcome.folder, "performance.html").as_uri())
    wait_for(lambda: re.search(r"number of tasks: [1-9]", browser.text()))
    browser.screenshot("performance")
    browser.evaluate("Bokeh.documents[0].roots()[0].active = 1")
    browser.screenshot("performance-tasks")
    browser.open(Path(outcome.folder, "report.html").as_uri())
    widths = browser.evaluate("return [...document.images].map(image => image.naturalWidth)")
    browser.screenshot("report")
    assert len(widths) >= 4
    assert all(widths)
    assert MARKUP in browser.text()
    assert browser.hosts_asked() == set()


def write_survey(folder):
    """Two regions of 4 mocks and a real catalogue each: 2 × (4 × 3 + 3) = 30 units."""
    return write_caps(folder, observed={"files": "data_{region}.fits", "subsets": 2})[0]


def shown(browser):
    """The text that can be seen."""
    return " ".join(browser.evaluate("return document.body.innerText").split())


def sees(browser, pattern):
    return wait_for(lambda: re.search(pattern, shown(browser)))


@pytest.mark.parametrize("fails", [False, True], ids=["finished", "failed in part"])
def test_the_page_follows_a_survey_to_its_end(tmp_path, watched, browser, monkeypatch, fails):
    path, count = write_survey(tmp_path), Job.count_dd
    counting, reducing, first = threading.Event(), threading.Event(), threading.Lock()
    if fails:
        (tmp_path / "m2_NGC.fits").write_bytes((tmp_path / "m2_NGC.fits").read_bytes()[:6000])

    def hold_the_first(*arguments):
        if first.acquire(blocking=False):
            counting.wait()
        return count(*arguments)

    monkeypatch.setattr(Job, "count_dd", hold_the_first)
    monkeypatch.setattr(reduction, "render_report", lambda *_: reducing.wait() and "")
    monkeypatch.setattr(Scheduler, "performance_report", None)
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(run_on, watched, path)
        try:
            wait_for(lambda: fetch(address(watched, "covflow")) != 404)
            browser.open(address(watched, "covflow"))
            # The later stores have not waited for the unit that is held.
            sees(browser, f"{26 if fails else 29} of 30 pair counts.* region SGC 1 of 1")
            browser.screenshot(f"survey-{fails}")
            browser.evaluate("getSelection().selectAllChildren(document.querySelector('h1'))")
            counting.set()
            sees(browser, "The covariance and the report are being made")
            assert browser.evaluate("return getSelection().toString()").strip() == "work"
        finally:
            counting.set()
            reducing.set()
    outcome = running.result()
    ending = "some mocks failed.*same command again" if fails else "The run has finished"
    sees(browser, f"{ending}.* The report is {outcome.folder}/report.html")
    assert_left_as_found(watched)
    browser.screenshot(f"survey-{fails}-ended")
    assert f"{27 if fails else 30} of 30 pair counts" in shown(browser)
    assert ("2 (region NGC)" in shown(browser)) == fails
    assert " ".join(outcome.summary.split()) in shown(browser)
    assert "in progress" not in outcome.summary


def test_the_page_shows_a_stopped_worker_a_suspended_driver_and_ctrl_c(tmp_path, browser):
    (tmp_path / "hold-3-1").touch()
    arguments = "run", write_survey(tmp_path), "--workers=2", "--output", tmp_path / "my run"
    prepare = partial(sabotage.gate_local_workers, tmp_path)
    with Command(tmp_path / "log", *arguments, prepare=prepare) as command:
        driver = psutil.Process(command.process.pid)
        try:
            browser.open(wait_for(lambda: re.search(r"This run: +(\S+)\n", command.output))[1])
            sees(browser, r"[1-9]\d* of 30 pair counts.* on 2 thread")
            worker = next(p for p in driver.children(recursive=True) if p.net_connections())
            worker.suspend()
            sees(browser, r"on 1 thread.* silent no word for 0:00:0")
            browser.screenshot("silent")
            worker.kill()
            sees(browser, r"lost left at \d")
            driver.suspend()
            sees(browser, r"not answering. These figures are \d+ seconds old")
            driver.resume()
            wait_for(lambda: "not answering" not in shown(browser))
            os.killpg(driver.pid, signal.SIGINT)
            (tmp_path / "hold-3-1").unlink()
            assert command.wait() == 130, command.output
        finally:
            if command.process.is_alive():
                os.killpg(driver.pid, signal.SIGKILL)
    sees(browser, "The run was interrupted")
    browser.screenshot("interrupted")
    assert f"covflow status '{tmp_path}/my run'" in shown(browser)
    assert command.output.count("Counting") == command.output.count("Dashboard") == 1


def test_the_page_tells_an_error_from_a_lost_driver(tmp_path, watched, browser):
    def monitor(client, name):
        tally = Tally("", types.SimpleNamespace(rows=dict), Ledger(), [], 1)
        found = monitoring.Monitor(client, Folder(tmp_path / name), Tracker([tally]), crew)
        found.__enter__()._refresh()
        return found

    crew = Crew({"worker1": Trouble(True, "OOMKilled"), "worker2": Trouble(False, MARKUP)})
    with Client(watched.scheduler.address, set_as_default=False) as other:
        first, _ = monitor(watched, "first"), monitor(other, "second")
        browser.open(address(watched, "covflow"))
        sees(browser, re.escape(f"worker2 waiting {MARKUP} worker1 lost OOMKilled") + ".*second")
        first.__exit__(RunError, RunError("the disk is full"), None)
        assert "no longer answers" not in shown(browser)
    sees(browser, "An error has stopped the run: the disk is full.*second.*no longer answers")
    assert shown(browser).count("no longer answers") == 1
    browser.open("about:blank")


def test_the_report_of_a_long_run_keeps_to_its_last_tasks(
    tmp_path, watched, no_report, monkeypatch
):
    from bokeh.io.state import curstate

    def with_erratic_clock(stream, key, start, finish, *arguments, **details):
        for span in details.get("startstops", ()):
            span["stop"] -= 60 * (stream.index % 2)
        record(stream, key, start, finish, *arguments, **details)

    record = TaskStreamPlugin.transition
    monkeypatch.setattr(TaskStreamPlugin, "transition", with_erratic_clock)
    monkeypatch.setattr(dashboard, "MOST_REPORTED_TASKS", 5)
    with Client(watched.scheduler.address, set_as_default=False) as by_address:
        outcome = run_on(by_address, write_workflow(tmp_path))
    report = Path(outcome.folder, "performance.html").read_text()
    assert "only the last 5 tasks" in report
    assert re.search(r"number of tasks: (\d+)", report)[1] == "5"
    assert curstate().file is None
    assert_left_as_found(watched)


def test_runs_share_the_page_and_a_lost_driver_leaves_nothing(watched):
    with Client(watched.scheduler.address, set_as_default=False) as other:
        first, second = monitoring._Scheduler(watched), monitoring._Scheduler(other)
        for run, text in ((first, b"first run"), (second, b"second run")):
            run.begin()
            run.ask("show", section=text).result()
        assert "first runsecond run" in fetch(address(watched, "covflow"))
        assert second.ask("show", section=b"second run").result()["is_watched"]
        first.ask("end", section=b"").result()
        assert fetch(address(watched, "covflow/runs")) == "second run"
    wait_for(lambda: fetch(address(watched, "covflow")) == 404)
    assert_left_as_found(watched)


@pytest.mark.parametrize(
    ("owner", "method", "part"),
    [
        (dashboard.Pages, "start", "covflow page"),
        (monitoring.Monitor, "_refresh", "covflow page"),
        (Scheduler, "performance_report", "performance report"),
    ],
)
def test_trouble_with_monitoring_does_not_end_a_run(
    tmp_path, watched, no_report, monkeypatch, capsys, owner, method, part
):
    def fail(*_, **__):
        raise RuntimeError("broken")

    monkeypatch.setattr(Scheduler, "performance_report", fail)
    monkeypatch.setattr(owner, method, fail)
    assert run_on(watched, write_workflow(tmp_path, mocks={"count": 2})).is_complete
    assert capsys.readouterr().err.count(f"The {part} is left out, and the run goes on") == 1
    assert_left_as_found(watched)


def test_without_a_dashboard_there_is_no_link_and_no_performance_report(tmp_path, run, capsys):
    outcome = run(write_workflow(tmp_path, mocks={"count": 2}))
    assert "Dashboard" not in capsys.readouterr().err
    assert not Path(outcome.folder, "performance.html").exists()


@pytest.mark.parametrize(
    ("place", "environment", "command"),
    [
        ({}, {}, None),
        ({}, {"SSH_CONNECTION": ""}, "ssh -N -L 8787:127.0.0.1:8787 me@here"),
        ({"host": "far"}, {}, "ssh -N -L 8787:127.0.0.1:8787 me@far"),
        (
            {"job_host": "login"},
            {"SLURM_JOB_ID": "1"},
            "ssh -N -L 8787:127.0.0.1:8787 -J me@login me@here",
        ),
        ({"in_pod": True}, {}, "kubectl port-forward pod/here 8787"),
    ],
)
def test_a_remote_user_is_told_how_to_reach_loopback(monkeypatch, place, environment, command):
    monkeypatch.setattr(socket, "gethostname", lambda: "here")
    monkeypatch.setenv("LOGNAME", "me")
    place = {"host": "here", "in_pod": False, "job_host": None} | place
    place |= {"interface": "127.0.0.1", "port": 8787, "prefix": ""}
    lines = monitoring.directions("http://node:8787/status", place, environment)
    assert lines[0] == "Dashboard: http://127.0.0.1:8787/status"
    assert [line.partition(": ")[2] for line in lines[2:]] == ([command] if command else [])
    assert monitoring.directions("/proxy/8787/status", place, environment) == [
        "Dashboard: /proxy/8787/status",
        "This run:  /proxy/8787/covflow",
    ]


@pytest.mark.parametrize("method", ["lc", "sample"])
def test_the_live_error_is_the_reports_and_reads_only_its_pilot(tmp_path, run, monkeypatch, method):
    outcome = run(write_workflow(tmp_path, mocks={"count": 24}, reduce={"method": method}))
    store = CountStore.open(outcome.folder)
    names, live = list(store.rows()), LiveError(store)
    live.advance(names[:4])
    assert live.pilot is None
    live.advance(names[:13])
    live.advance(names)
    assert f"Accuracy: {live.pilot.error(24):.1%}" in outcome.summary
    if method == "sample":
        correlation = np.corrcoef(outcome.covariance["xi"].values.T)
        assert live.pilot.error(101) == pytest.approx(np.sqrt(np.mean(1 + correlation**2) / 100))

    rows, read = set(), UnitArray.read
    monkeypatch.setattr(
        UnitArray, "read", lambda a, cells: rows.update(r for r, _ in cells) or read(a, cells)
    )
    monkeypatch.setattr(live_error, "MOST_MOCKS", 12)
    monkeypatch.setattr(live_error, "MOST_BINS", 2)
    live = LiveError(store)
    for _ in range(3):
        live.advance(names[::-1])
    assert rows == set(range(12, 24))
    assert (live.pilot.mocks, live.pilot.bins, live.pilot.all_bins) == (12, 2, 3)


def test_the_live_error_gives_no_advice_and_no_figure_of_another_method(tmp_path, run, monkeypatch):
    def refuse(*_):
        raise InputError("Use more mocks.")

    store = CountStore.open(run(write_workflow(tmp_path, mocks={"count": 7})).folder)
    monkeypatch.setattr(type(LC), "estimate", refuse)
    (live := LiveError(store)).advance(list(store.rows()))
    assert live.obstacle == "The first 7 mocks are too few to tell."
    written = json.loads(store.manifest.workflow) | {"reduce": {"method": "fitted"}}
    store.manifest.workflow = json.dumps(written)
    (live := LiveError(store)).advance(list(store.rows()))
    assert (live.pilot, "fitted" in live.obstacle) == (None, True)
