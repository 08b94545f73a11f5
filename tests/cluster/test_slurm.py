"""Runs on a real Slurm of one node, which .ci/with-slurm starts."""

import json
import os
import re
import signal
import tomllib

import pytest

from covflow.workflow.cluster_settings import ClusterSettings
from tests.cluster import driver
from tests.machines import SLURM, require, wait_for
from tests.workflows import contents, write_workflow
from validation.machines import ROOT, slurm_cluster

AWKWARD = """it's "100%j" $(touch pwned) `touch pwned`; #SBATCH --hold"""
MOCKS = {"count": 30}


@pytest.fixture(scope="module")
def running_slurm():
    require(*SLURM)
    with slurm_cluster() as started:
        yield started


@pytest.fixture
def slurm(running_slurm, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield running_slurm
    running_slurm.end_processes()
    running_slurm.output("scancel", "--user=root")
    wait_for(lambda: not queue(running_slurm))


@pytest.fixture
def local_store(run, tmp_path):
    run(write_workflow(tmp_path, name="local", mocks=MOCKS))
    return contents(tmp_path / "runs/local/counts.zarr")


def queue(slurm, *options, fields="%i"):
    return slurm.output("squeue", "--noheader", f"--format={fields}", *options).splitlines()


def assert_nothing_left(slurm, folder):
    wait_for(lambda: not queue(slurm), seconds=30)
    assert not [*folder.rglob("tls.*"), *folder.rglob(".keys-*"), *folder.rglob("pwned")]


def cancel_in_mid_run(slurm, store, victim):
    """The driver is held still meanwhile, so that the run cannot finish first."""
    lease = wait_for(lambda: [*store.parent.glob("*.lease")])[0]
    driver_pid = json.loads(lease.read_text())["pid"]
    wait_for(lambda: any(store.glob("**/dd/c.*")) or not lease.exists(), pause=0.02)
    os.kill(driver_pid, signal.SIGSTOP)
    try:
        assert 0 < len(list(store.glob("**/dd/c.*"))) < MOCKS["count"]
        slurm.output("scancel", victim())
    finally:
        os.kill(driver_pid, signal.SIGCONT)


def test_worker_jobs_give_the_local_store_though_one_is_cancelled(slurm, tmp_path, local_store):
    cluster = {"kind": "slurm", "partition": "debug", "logs": AWKWARD}
    workflow = write_workflow(tmp_path, mocks=MOCKS, cluster=cluster)
    store = tmp_path / "runs/work/counts.zarr"
    command = slurm.python("covflow", "run", workflow)
    cancel_in_mid_run(slurm, store, lambda: queue(slurm)[0])
    output = driver.finish(command)
    assert command.wait() == 0, output
    assert contents(store) == local_store
    assert "Worker logs: " in output
    assert len(list((tmp_path / AWKWARD).glob("*/worker*.log"))) == 2
    assert_nothing_left(slurm, tmp_path)


def test_one_allocation_gives_the_local_store_though_a_step_is_cancelled(
    slurm, tmp_path, local_store
):
    cluster = {"kind": "slurm", "workers": 500, "logs": AWKWARD}
    workflow = write_workflow(tmp_path, name="my $(work)", mocks=MOCKS, cluster=cluster)
    store = tmp_path / "runs/my $(work)/counts.zarr"
    script = ROOT / "deploy/slurm/allocation.sbatch"
    job = slurm.start("sbatch", "--wait", "--output=job.log", script, workflow, "--workers=1")
    cancel_in_mid_run(slurm, store, lambda: f"{queue(slurm)[0]}.0")
    job.communicate(timeout=400)
    assert job.returncode == 0, (tmp_path / "job.log").read_text()
    assert contents(store) == local_store
    assert len(list((tmp_path / AWKWARD).glob("*/worker*.log"))) == 2
    assert_nothing_left(slurm, tmp_path)


def test_defaults_are_safe_and_workers_leave_a_killed_driver(slurm, tmp_path):
    comment = """a "b" 'c' $(touch pwned) #d"""
    held = driver.start(
        slurm,
        # As in a job, whose sizes must not pass to the workers' jobs.
        env={"OPENBLAS_NUM_THREADS": "64", "SLURM_JOB_ID": "999", "SLURM_MEM_PER_CPU": "9999"}
        | {"SBATCH_WAIT": "1", "SBATCH_CLUSTERS": "other"},
        workers=2,
        workers_per_job=2,
        threads=2,
        partition="short,debug",
        memory="1G",
        walltime="2:00:00",
        sbatch_options=[f"--comment={comment}"],
        logs="back\\slash %j",
        setup="ulimit -Sn 64",
    )
    found = driver.found(held)
    assert queue(slurm, fields="%c|%m|%l|%k") == [f"4|2G|2:00:00|{comment}"]
    assert found["scheduler"].startswith("tls://")
    assert found["http"] == "127.0.0.1"
    assert found["link"].startswith("http://127.0.0.1:")
    for worker in found["workers"]:
        assert worker["address"].startswith("tls://")
        assert (worker["http"], worker["threads"], worker["blas"]) == ("127.0.0.1", 2, "1")
        assert not worker["limit"]
        assert worker["files"] > 64
        assert 7200 - 400 < worker["lifetime"] < 7200 - 200
    (key,) = tmp_path.rglob("tls.key")
    assert key.stat().st_mode & 0o077 == key.parent.stat().st_mode & 0o077 == 0
    assert (key.parents[1] / "worker1.log").read_text().startswith("Slurm job")
    held.process.kill()
    wait_for(lambda: not queue(slurm), seconds=90)


def test_a_worker_retires_before_its_wall_time_and_is_replaced(slurm, tmp_path):
    held = driver.start(slurm, walltime="0:08")
    wait_for(lambda: [*tmp_path.rglob("worker2.log")])
    log = next(tmp_path.rglob("worker1.log")).read_text()
    assert re.search("Worker name: +worker1\n", log)
    assert "worker-lifetime-reached" in log
    held.process.terminate()
    held.wait()
    assert_nothing_left(slurm, tmp_path)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["ctrl-c", "sigterm"])
def test_a_signal_cancels_queued_jobs(slurm, tmp_path, number):
    cluster = {"kind": "slurm", "partition": "closed", "workers": 3}
    command = slurm.python("covflow", "run", write_workflow(tmp_path, cluster=cluster))
    wait_for(lambda: len(queue(slurm)) == 3, pause=0.3)
    os.killpg(command.process.pid, number)
    output = driver.finish(command)
    assert command.wait() in (130, 128 + number), output
    assert "Traceback" not in output
    assert_nothing_left(slurm, tmp_path)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"partition": "no $(touch pwned)"}, "InputError: Slurm refused.*\n.*invalid partition"),
        ({"partition": "short"}, "InputError: .*never start.*cluster.walltime"),
        ({"partition": "whole", "setup": "exit"}, "gives each worker job 4 cores"),
        (
            {"partition": "closed", "patience": 1},
            "RunError: there has been no worker for 1 seconds",
        ),
        ({"setup": "echo no such module; exit 1"}, "RunError: (.*\n)+  no such module"),
    ],
    ids=["refused", "too long", "whole nodes", "patience", "broken setup"],
)
def test_jobs_that_cannot_start_are_explained(slurm, tmp_path, keys, message):
    output = driver.finish(driver.start(slurm, **keys))
    assert re.search(message, output), output
    assert "Traceback" not in output
    assert_nothing_left(slurm, tmp_path)


def test_the_example_settings_are_valid_with_every_line_in_use():
    text = (ROOT / "deploy/slurm/cluster.toml").read_text()
    keys = tomllib.loads(re.sub(r"(?m)^# (\w+ = )", r"\1", text))["cluster"]
    assert ClusterSettings.parse(keys).interface == "ib0"
