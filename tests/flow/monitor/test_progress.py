import io
import re
import sys
import types

import pytest

from covflow.flow.monitor import progress
from covflow.flow.monitor.progress import Display, Snapshot, Tally, Tracker
from covflow.flow.tasks import DD, MockWork, Report
from covflow.messages import say
from covflow.store.folder import Folder
from covflow.store.ledger import Ledger, Timing
from covflow.workflow.inputs import MockFiles

HALF_WAY = Snapshot(3000, 1500, 3, 4, 60.0, 2.134e8, 75.0)
DESCRIPTION = "1,500/3,000 units, 3 failed, 213 M pairs/s, 0:01:15 left"


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def clock(monkeypatch):
    fake = types.SimpleNamespace(now=0.0, strftime=progress.time.strftime)
    fake.monotonic = lambda: fake.now
    monkeypatch.setattr(progress, "time", fake)
    return fake


def tally_of(folder, title=""):
    """Of 110 mocks, of which 10 were counted earlier."""
    work = [MockWork(MockFiles(str(row)), row, (DD, 0, 1)) for row in range(100)]
    rows = {str(row): row for row in range(110)}
    store = types.SimpleNamespace(run_folder=Folder(folder), rows=rows.copy)
    return Tally(title, store, Ledger(), work, 330)


def finished(mock):
    """Ten seconds of work, and a thousand pairs."""
    timings = {
        "load": Timing(count=1, seconds=1),
        "dd": Timing(count=1, seconds=1, pairs=200),
        "subset": Timing(count=2, seconds=8, pairs=800),
    }
    return Report(done=[(str(mock), unit) for unit in (DD, 0, 1)], timings=timings)


def count_for_a_while(tracker, clock):
    for mock in range(40):
        clock.now += 8  # two threads could do it in 5
        tracker.record(tracker.tallies[0], finished(mock))
        tracker.tick({"a": 1, "b": 1})


def test_the_time_remaining_allows_for_idle_threads_but_not_for_the_queue(tmp_path, clock):
    tracker = Tracker([tally_of(tmp_path)])
    clock.now = 5000
    tracker.tick({})
    assert tracker.snapshot().describe() == "30/330 units, waiting for workers"
    tracker.tick({"a": 2}, is_due=True)
    assert tracker.snapshot().remaining_seconds is None
    count_for_a_while(tracker, clock)
    assert tracker.snapshot().remaining_seconds == pytest.approx(60 * 8)
    assert tracker.snapshot().pairs_per_second == pytest.approx(1000 / 8)
    tracker.tick({"a": 4}, is_due=True)
    assert tracker.snapshot().remaining_seconds == pytest.approx(60 * 4)


def test_regions_have_one_total_and_one_time_left(tmp_path, clock, capsys):
    north, south = tally_of(tmp_path / "N", "region N"), tally_of(tmp_path / "S", "region S")
    tracker = Tracker([north, south])
    count_for_a_while(tracker, clock)
    assert tracker.snapshot().describe() == "180/660 units, 125 pairs/s, 0:21:20 left"
    tracker.record(south, Report(failures={"0": "bad"}))
    tracker.save()
    assert [Ledger.read(Folder(tmp_path / name)).failures for name in "NS"] == [{}, {"0": "bad"}]
    assert capsys.readouterr().err == "Mock 0 failed: In region S: bad\n"


def test_the_rate_is_recent_and_a_silent_worker_is_not_reckoned_with(tmp_path, clock):
    tracker = Tracker([tally_of(tmp_path)])
    count_for_a_while(tracker, clock)
    tracker.silent = {"b"}
    tracker.tick({"a": 1, "b": 1}, is_due=True)
    assert tracker.snapshot().describe().endswith("1 silent worker(s), 125 pairs/s, 0:16:00 left")
    clock.now += 90
    tracker.tick({"a": 1, "b": 1})
    assert tracker.snapshot().pairs_per_second < 1


def test_a_unit_counts_once_and_a_failed_mock_leaves_no_work(tmp_path, clock):
    tracker = Tracker([tally := tally_of(tmp_path)])
    for mock in (1, 0, 1):
        tracker.record(tally, finished(mock))
    failures = {str(row): "bad" for row in range(2, 100)}
    tracker.record(tally, Report(done=[("2", DD)], failures=failures))
    tracker.tick({"a": 1}, is_due=True)
    now = tracker.snapshot()
    assert (now.done, now.failed, now.remaining_seconds) == (37, 293, 0)
    assert tally.complete[10:] == ["1", "0"]


def test_a_log_gets_a_plain_line_every_half_minute(clock, capsys):
    with Display() as display:
        for clock.now in range(70):
            display(HALF_WAY)
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == 4  # at 5, 35 and 65 seconds, and at the end
    assert all(re.fullmatch(rf"[\d-]{{10}} [\d:]{{8}} {DESCRIPTION}", line) for line in lines)


def test_a_terminal_gets_a_bar_with_messages_above_it(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with Display() as display:
        display(HALF_WAY)
        say("Mock [bold]7 failed")
    assert "\x1b[2KMock [bold]7 failed\n" in terminal.getvalue()
    assert DESCRIPTION in terminal.getvalue().rpartition("━")[2]


def test_a_closed_pipe_does_not_end_a_run(monkeypatch):
    attempts = []

    class Closed(io.StringIO):
        def write(self, text):
            attempts.append(text)
            raise BrokenPipeError

    monkeypatch.setattr(sys, "stderr", Closed())
    with Display() as display:
        display(HALF_WAY)
    assert DESCRIPTION in attempts[0]
