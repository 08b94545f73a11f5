"""Whatever ends a run, it ends in a message and an exit status, and leaves a store that resumes."""

import collections
import contextlib
import json
import os
import signal
import subprocess
import time
import tomllib
from functools import partial

import psutil
import pydantic_core
import pytest

import covflow
from covflow import CovflowWarning, InputError, RunError
from covflow.errors import Note, warn
from covflow.flow import graph, tasks
from covflow.measure.job import Job
from covflow.store import chunks
from covflow.store import lease as leases
from covflow.store.counts import CountStore
from covflow.store.folder import Folder
from covflow.workflow.workflow import load_workflow
from tests.flow import sabotage
from tests.workflows import COVFLOW, contents, from_files, write_points, write_workflow
from validation import faults
from validation.machines import small_disk
from validation.processes import Cluster, Command, members, wait_until


@pytest.fixture
def store(tmp_path):
    return tmp_path / "runs/work/counts.zarr"


@pytest.fixture(scope="module")
def calm_stores():
    return {}


@pytest.fixture
def resumes(tmp_path, run, calm_stores):
    def check(workflow, output=None):
        keys = tomllib.loads(workflow.read_text())
        counted = str(keys | {"output": None, "cluster": None})
        if counted not in calm_stores:
            calm = run(workflow, tmp_path / "calm")
            calm_stores[counted] = contents(f"{calm.folder}/counts.zarr")
        resumed = run(workflow, output)
        assert resumed.is_complete
        assert contents(f"{resumed.folder}/counts.zarr") == calm_stores[counted]

    return check


def start(workflow, cluster, log="log", **options):
    return Command(workflow.parent / log, "run", workflow, "--cluster", cluster.address, **options)


def subsets_in(store):
    return sum(path.suffix != ".partial" for path in store.glob("rr_norm/c.*"))


def assert_ends(command, status, message):
    assert command.wait() == status, command.output
    assert message in command.output
    assert "Traceback" not in command.output
    wait_until(lambda: not members(command.process.pid), "the command's processes to end")


def after_calls(monkeypatch, calls, action):
    """Do something just before the worker counts its nth subset."""
    original, seen = Job.count_subset, iter(range(1, 10**6))

    def count_subset(*arguments):
        if next(seen) == calls:
            action()
        return original(*arguments)

    monkeypatch.setattr(Job, "count_subset", count_subset)


def test_a_short_campaign(capsys, disk):
    disk("size=4k")
    assert faults.main(["--faults", "11"]) == 0, capsys.readouterr().out
    assert "11 of 11" in capsys.readouterr().out


def test_a_lost_worker_costs_only_its_unit_in_flight(tmp_path, store, resumes):
    workflow = write_workflow(tmp_path, mocks={"count": 12}, randoms={"subsets": 10})
    log = tmp_path / "subsets"
    with (
        Cluster(tmp_path, prepare=partial(sabotage.log_subsets, log)) as cluster,
        start(workflow, cluster) as command,
    ):
        command.reach(lambda: subsets_in(store) >= 45)
        os.kill(int(log.read_text().split()[-1]), signal.SIGKILL)
        assert subsets_in(store) < 120
        assert_ends(command, 0, "from 12 mocks")
    begun = collections.Counter(line.rpartition(" ")[0] for line in log.read_text().splitlines())
    assert len(begun) == 120
    assert begun.total() <= 121
    resumes(workflow)


@pytest.mark.parametrize(
    ("poison", "workers"),
    [(partial(sabotage.die_loading, ["3"]), 1), (partial(sabotage.die_counting, "3", 7), 2)],
    ids=["loading", "counting"],
)
def test_a_mock_that_kills_its_workers_fails_alone(tmp_path, resumes, poison, workers):
    workflow = write_workflow(tmp_path, mocks={"count": 16}, randoms={"subsets": 20})
    with Cluster(tmp_path, workers, poison) as cluster, start(workflow, cluster) as command:
        command.wait(cluster.replace_dead_workers)
        assert_ends(command, 1, "Mock 3 failed: workers kept dying on it")
    assert "15 of 16 mocks are complete" in command.output
    # Dask's own four attempts, for the task and perhaps for the load that it needs again.
    assert cluster.replaced <= 2 * 4 + graph.MOST_DEATHS
    resumes(workflow)


def test_a_run_ends_if_every_mock_kills_its_workers(tmp_path):
    workflow = write_workflow(tmp_path, mocks={"count": 500})
    poison = partial(sabotage.die_loading, list(map(str, range(500))))
    with Cluster(tmp_path, 1, poison) as cluster, start(workflow, cluster) as command:
        command.wait(cluster.replace_dead_workers)
        assert_ends(command, 1, "workers die on every mock")


@pytest.mark.parametrize("workers", [0, 1], ids=["never any", "all lost"])
def test_a_run_without_workers_gives_up(tmp_path, store, resumes, workers):
    workflow = write_workflow(tmp_path, cluster={"patience": 1 + 4 * workers})
    hold = partial(sabotage.hold_at, "4", tmp_path / "never")
    with Cluster(tmp_path, workers, hold) as cluster, start(workflow, cluster) as command:
        for worker in cluster.workers:
            command.reach(lambda: subsets_in(store) >= 4)
            worker.kill()
        assert_ends(command, 1, "there has been no worker for")
    resumes(workflow)


@pytest.mark.parametrize(
    ("number", "status", "message"),
    [
        (signal.SIGKILL, 1, "the connection to the Dask scheduler was lost"),
        (signal.SIGSTOP, 1, "the Dask scheduler has not answered for"),
        (signal.SIGSTOP, 130, "Interrupted"),
    ],
    ids=["killed", "frozen", "frozen and interrupted"],
)
def test_a_lost_scheduler_holds_nothing_up(tmp_path, store, resumes, number, status, message):
    workflow = write_workflow(tmp_path, cluster={"patience": 5})
    hold = partial(sabotage.hold_at, "4", tmp_path / "never")
    with (
        Cluster(tmp_path, 1, hold) as cluster,
        start(workflow, cluster, prepare=sabotage.allow_no_silence) as command,
    ):
        command.reach(lambda: subsets_in(store) >= 4)
        os.kill(cluster.scheduler.pid, number)
        if status == 130:
            command.process.terminate()
        assert_ends(command, status, message)
    resumes(workflow)


@pytest.fixture
def disk(tmp_path):
    with contextlib.ExitStack() as stack:

        def mount(options):
            root = stack.enter_context(small_disk(tmp_path / "disk", options))
            return root or pytest.skip("this machine allows no mount namespace")

        yield mount


@pytest.mark.parametrize(
    ("free_blocks", "subsets"),
    [(0, range(1)), (8, range(1)), (60, range(1, 12)), (100, range(12, 13))],
    ids=["lease", "metadata", "counts", "results"],
)
def test_a_full_disk(tmp_path, disk, resumes, free_blocks, subsets):
    workflow, root = write_workflow(tmp_path), disk("size=4m")
    (root / "ballast").write_bytes(bytes(2**22 - 4096 * free_blocks))
    arguments = "run", workflow, "--output", root / "out", "--cluster"
    with (
        Cluster(tmp_path, 1) as cluster,
        Command(tmp_path / "log", *arguments, cluster.address) as command,
    ):
        assert_ends(command, 1, "No space left on device")
    assert subsets_in(root / "out/counts.zarr") in subsets
    (root / "ballast").unlink()
    resumes(workflow, root / "out")


@pytest.mark.parametrize("cause", ["Read-only file system", "Not a directory"])
def test_an_unwritable_output(tmp_path, disk, cause):
    workflow = write_workflow(tmp_path)
    output = (disk("ro") if "Read" in cause else workflow) / "out"
    with Command(tmp_path / "log", "run", workflow, "--output", output) as command:
        assert_ends(command, 1, f"cannot write to {output}: {cause}")


def test_ctrl_c_from_a_terminal_during_a_long_count(tmp_path, store):
    """The real command, whose RR of 4 million points in a small box would take hours."""
    workflow = write_workflow(tmp_path, randoms={"size": 10_000}, cluster={"workers": 1})
    options = {"start_new_session": True, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*COVFLOW, "run", workflow], **options) as process:
        try:
            assert any(line.startswith("Counting") for line in process.stderr)

            def is_counting():
                # A worker is forked, so only what it has made itself is its own.
                return any(each.memory_full_info().uss > 2e8 for each in members(process.pid)[1:])

            wait_until(is_counting, "the worker to draw its randoms")
            os.killpg(process.pid, signal.SIGINT)
            time.sleep(0.5)
            os.killpg(process.pid, signal.SIGINT)  # as an impatient user does
            output = process.communicate(timeout=60)[1]
            wait_until(lambda: not members(process.pid), "the workers to end")
        finally:
            for each in members(process.pid):
                each.kill()
    assert process.returncode == 130
    assert output.endswith("Interrupted. What was counted is kept; run again to go on.\n")
    assert "Traceback" not in output
    assert not list(store.parent.glob("*.lease"))


def test_ctrl_c_while_the_workers_start(tmp_path):
    workflow = write_workflow(tmp_path, cluster={"workers": 1})
    with Command(tmp_path / "log", "run", workflow) as command:
        command.reach(psutil.Process(command.process.pid).children)
        os.killpg(command.process.pid, signal.SIGINT)
        assert_ends(command, 130, "Interrupted")
    assert not (tmp_path / "runs").exists()


def test_ctrl_c_while_pydantic_builds_a_schema(tmp_path, command, monkeypatch):
    class Interrupting:
        def __index__(self):
            raise KeyboardInterrupt

    def build(*_, **__):
        pydantic_core.SchemaValidator({"type": "str", "max_length": Interrupting()})

    monkeypatch.setattr("covflow.flow.run.execute", build)
    assert command("run", write_workflow(tmp_path, cluster={"kind": "slurm"}))[0] == 130


def test_ctrl_c_outlasts_a_library_that_swallows_it(tmp_path, command, monkeypatch):
    def swallowing(path):
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        return load_workflow(path)

    monkeypatch.setattr("covflow.workflow.workflow.load_workflow", swallowing)
    assert command("run", write_workflow(tmp_path))[0] == 130


@pytest.mark.parametrize(
    ("stage", "number"), [("counting", signal.SIGTERM), ("reducing", signal.SIGINT)]
)
def test_a_signal_leaves_a_store_that_resumes(tmp_path, store, resumes, stage, number):
    workflow, sign = write_workflow(tmp_path), tmp_path / "reducing"
    hold = partial(sabotage.hold_at, "4" if stage == "counting" else "", tmp_path / "never")
    with (
        Cluster(tmp_path, 1, hold) as cluster,
        start(workflow, cluster, prepare=partial(sabotage.hang_reducing, sign)) as command,
    ):
        command.reach(sign.exists if stage == "reducing" else lambda: subsets_in(store) >= 4)
        os.killpg(command.process.pid, number)
        assert_ends(command, 130, "Interrupted")
    assert {path.name for path in store.parent.iterdir()} <= {
        *("counts.zarr", "ledger.json", "first_look.json", "performance.html")
    }
    resumes(workflow)


def test_of_two_runs_started_together_one_goes_on(tmp_path, resumes):
    workflow, gate = write_workflow(tmp_path), tmp_path / "gate"
    with (
        Cluster(tmp_path, 1, partial(sabotage.hold_at, "4", gate)) as cluster,
        start(workflow, cluster, "first") as first,
        start(workflow, cluster, "second") as second,
    ):
        first.reach(lambda: not second.process.is_alive())
        refused, winner = sorted([first, second], key=lambda each: each.process.is_alive())
        assert_ends(refused, 2, f"is in use by process {winner.process.pid}")
        gate.touch()
        assert_ends(winner, 0, "from 6 mocks")
    resumes(workflow)


def test_status_and_reduce_of_a_run_in_progress(tmp_path, store, resumes):
    workflow, gate, log = write_workflow(tmp_path), tmp_path / "gate", tmp_path / "other"
    with (
        Cluster(tmp_path, 1, partial(sabotage.hold_at, "5", gate)) as cluster,
        start(workflow, cluster) as command,
    ):
        command.reach(lambda: subsets_in(store) >= 6)
        with Command(log, "status", store.parent, "--verify", "--json") as status:
            assert_ends(status, 1, f"process {command.process.pid}")
            found = json.loads(status.output)
        assert (found["damaged"], found["failed"]) == (0, 0)
        command.reach(lambda: covflow.open_counts(store).dd_norm.count() >= 3)
        with Command(log, "reduce", store.parent) as reduce:
            assert_ends(reduce, 1, "The run is in progress")
        used = covflow.open_covariance(store.parent).attrs["n_mocks"]
        assert f"{used} of 6 mocks are complete" in reduce.output
        with Command(log, "pack", store.parent) as pack:
            assert_ends(pack, 2, "is in use")
        gate.touch()
        assert_ends(command, 0, "from 6 mocks")
    resumes(workflow)


def test_an_output_folder_may_look_like_a_chain_of_urls(tmp_path, run):
    outcome = run(write_workflow(tmp_path), tmp_path / "a::b")
    assert covflow.open_covariance(tmp_path / "a::b").cov.equals(outcome.covariance.cov)
    assert covflow.open_counts(tmp_path / "a::b").dd.notnull().all()


def test_a_refused_run_leaves_no_folder(tmp_path, run):
    write_points(tmp_path / "randoms.fits", 100, 0)
    (tmp_path / "mine").mkdir()
    with pytest.raises(InputError, match="randoms"):
        run(write_workflow(tmp_path, randoms={"files": "randoms.fits"}), tmp_path / "mine/a/b")
    assert not list((tmp_path / "mine").iterdir())


def test_each_warning_of_the_workers_is_shown_once(tmp_path, run, monkeypatch):
    original = Job.load

    def load(job, files, *rest):
        warn(Note("every", "Of every mock, and so of the checks too."))
        if files.name in ("3", "4"):
            warn(Note("two", "Of two mocks."))
        return original(job, files, *rest)

    monkeypatch.setattr(Job, "load", load)
    with pytest.warns(CovflowWarning) as caught:
        run(write_workflow(tmp_path))
    ours = [each.message for each in caught if each.category is CovflowWarning]
    assert [each.code for each in ours] == ["every", "two"]


def test_a_run_that_has_lost_its_lease_stops(tmp_path, run, store, monkeypatch):
    after_calls(monkeypatch, 3, lambda: next(store.parent.glob("*.lease")).unlink())
    with pytest.raises(RunError, match="another run has taken it over"):
        run(write_workflow(tmp_path))
    assert not (store.parent / "covariance.zarr").exists()


def test_a_lease_that_this_process_could_not_remove_is_stale(tmp_path):
    with leases.lease(Folder(tmp_path)):
        left = contents(tmp_path)
    for name, content in left.items():
        (tmp_path / name).write_bytes(content)
    assert leases.holder(Folder(tmp_path)) is None


def test_randoms_that_change_during_a_run_end_it(tmp_path, run, monkeypatch):
    write_points(tmp_path / "randoms.fits", 3000, 0)
    monkeypatch.setattr(tasks, "_SHARED_CHECK_SECONDS", 1e-6)
    after_calls(monkeypatch, 3, lambda: write_points(tmp_path / "randoms.fits", 3000, 1))
    with pytest.raises(RunError, match=r"randoms\.fits changed during the run"):
        run(write_workflow(tmp_path, randoms={"files": "randoms.fits"}))


def test_a_task_of_a_dead_run_cannot_store_counts_of_a_replaced_file(
    tmp_path, run, store, monkeypatch
):
    write_points(tmp_path / "m1.fits", 300, 1)
    workflow, calls = write_workflow(tmp_path, mocks=from_files("m*.fits")), []
    with monkeypatch.context() as patch:
        patch.setattr(Job, "load", lambda *a, load=Job.load: calls.append(a) or load(*a))
        run(workflow)
    (job, files, *_), writer = calls[-1], CountStore.open(store).writer()
    old = tasks.load(tasks.Batch(job, writer, {}, (tasks.MockWork(files, 0, (0,)),)))

    write_points(tmp_path / "m1.fits", 300, 2)
    run(workflow, recount_changed=True)
    (store / "rr/c.0.0.0.0").unlink()
    (report,) = tasks.count(old, tasks.Piece((("m1", 0),), False))
    assert "changed" in report.failures["m1"]
    assert not (store / "rr/c.0.0.0.0").exists()


def test_a_chunk_emptied_during_the_run_is_left_out_and_named(
    tmp_path, run, store, monkeypatch, resumes
):
    original = chunks.UnitArray.write

    def write(array, cell, values):
        original(array, cell, values)
        if array.folder.location.endswith("/rr") and cell == (2, 1):
            (store / "rr/c.2.1.0.0").write_bytes(b"")  # as a crash of the worker's node leaves it

    workflow = write_workflow(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(chunks.UnitArray, "write", write)
        outcome = run(workflow)
    assert not outcome.is_complete
    assert "Mocks with damaged units: 2." in outcome.summary
    assert outcome.covariance.attrs["n_mocks"] == 5
    resumes(workflow)
