"""Sites that misbehave, played by stand-ins for Slurm's commands and for its jobs."""

import asyncio
import datetime
import os
import resource
import socket
from functools import partial
from pathlib import Path

import dask
import psutil
import pytest
from cryptography import x509
from distributed import Worker

from covflow import CovflowWarning, InputError, RunError
from covflow.cluster import keeper, machine, sizing, slurm, waiting
from covflow.cluster.connect import connect, supplied_client
from covflow.cluster.keeper import Site
from covflow.cluster.waiting import Crew, WorkerWatch
from covflow.cluster.workers import new_keys
from covflow.flow.plan import overheads
from covflow.flow.plan.forecast import plan_run
from covflow.flow.plan.trial import Trial
from covflow.workflow.cluster_settings import ClusterSettings
from covflow.workflow.workflow import load_workflow
from tests.cluster import driver
from tests.machines import wait_for
from tests.workflows import write_workflow
from validation.processes import Program

SUBMIT = 'id=$((41 + $(wc -l <calls))); echo "$id PD Priority" >>queue; '


@pytest.fixture(autouse=True)
def hurried(monkeypatch, tmp_path):
    monkeypatch.setattr(keeper, "_POLL_SECONDS", (0.01, 0.02))
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def site(tmp_path, monkeypatch):
    """Makes the commands from lines of shell. sbatch notes what it is given."""
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)

    def make(sbatch=SUBMIT + "echo $id", squeue="cat queue", sinfo="", scontrol=""):
        notes = 'echo "$@" >>calls; cp "${@: -1}" script; env >variables; '
        commands = {"sbatch": notes + sbatch, "squeue": f"echo >>polls; {squeue}", "sinfo": sinfo}
        for name, text in (commands | {"scancel": "touch cancelled", "scontrol": scontrol}).items():
            Path(name).write_text(f"#!/usr/bin/env bash\n{text}\n")
            Path(name).chmod(0o755)
        for name in ("calls", "queue", "polls"):
            Path(name).write_text("")

    return make


def lines(name):
    return Path(name).read_text().splitlines()


def failure(crew=None, **keys):
    """The error of a run whose patience ends after six calls of squeue."""
    settings = ClusterSettings.parse({"kind": "slurm", "interface": "lo"} | keys)
    crew = crew or Crew()

    def run():
        with connect(settings, crew) as client:
            wait_for(lambda: len(lines("polls")) >= 6 or crew.failure, pause=0.01)
            WorkerWatch(client, 0, crew).wait_for_worker()

    with pytest.raises((RunError, InputError)) as caught:
        run()
    assert Path("cancelled").exists()
    return str(caught.value)


def submitted(**keys):
    """The arguments and the script of one job."""
    jobs = slurm.Jobs(ClusterSettings.parse({"kind": "slurm"} | keys))
    jobs.start(Site("covflow-1", Path.cwd(), "tls://login:1", "keys"), 0, "worker1")
    return lines("calls")[-1].split(), Path("script").read_text()


@pytest.mark.parametrize(
    "answer",
    [
        "echo Balance: 1200 hours; echo $id",
        "echo 1200; echo Submitted batch job $id; echo 7",
        "echo Your job is queued",
        "echo $id\\;other",
    ],
)
def test_whatever_sbatch_prints_each_job_is_submitted_once(site, monkeypatch, answer):
    monkeypatch.setattr(slurm, "_LISTING_SECONDS", 0)
    site(SUBMIT + answer, "echo 1200 hours left; cat queue")
    assert "in the queue" in failure(workers=2)
    assert len(lines("calls")) == 2


def test_a_job_whose_sbatch_failed_after_submitting_is_not_submitted_again(site, monkeypatch):
    monkeypatch.setattr(keeper, "_LONGEST_RETRY_SECONDS", 0)
    site(SUBMIT + "[ $id = 42 ] && echo $id || { echo Socket timed out >&2; exit 1; }")
    failure(workers=3)
    assert len(lines("calls")) == 3


@pytest.mark.parametrize(("seconds", "submissions"), [(3600, 1), (0, 3)])
def test_jobs_that_squeue_does_not_list_are_bounded(site, monkeypatch, seconds, submissions):
    monkeypatch.setattr(slurm, "_LISTING_SECONDS", seconds)
    site(squeue="true")
    failure()
    assert len(lines("calls")) == submissions


def test_a_failing_squeue_is_said_and_ends_the_patience(site, monkeypatch, capsys):
    monkeypatch.setattr(waiting, "_REMINDER_SECONDS", (0, 3600))
    site(squeue="echo Unable to contact slurm controller >&2; exit 1")
    assert "cannot be listed: Unable to contact slurm controller" in failure()
    said = capsys.readouterr().err
    assert said.count("none is replaced until they can: Unable to contact") == 1
    assert said.count("There has been no worker for 0 minute(s). The jobs cannot be listed") == 1
    assert len(lines("calls")) == 1


def test_a_job_that_runs_and_never_connects_is_shown(site):
    site(SUBMIT + 'echo Waiting to connect >"${2#--output=}"; echo $id')
    message = failure()
    assert "worker1.log ends:\n  Waiting to connect\n" in message
    assert "set cluster.interface" in message


@pytest.mark.parametrize(
    ("limit", "message"),
    [("infinite", "in the queue"), ("2:00:00", "in the queue"), ("30:00", "will never start")],
)
def test_a_job_waits_if_any_of_its_partitions_is_long_enough(site, limit, message):
    squeue = '[[ "$*" = *%P* ]] && echo a,b || echo 42 PD PartitionTimeLimit'
    site(squeue=squeue, sinfo=f"echo localhost 4 1 4 a 5:00 NO; echo localhost 4 1 4 b {limit} NO")
    assert message in failure(partition="a,b")


def test_variables_that_would_hide_or_multiply_jobs_do_not_reach_sbatch(site, monkeypatch):
    for name in ("WAIT", "CLUSTERS", "ARRAY_INX", "ACCOUNT"):
        monkeypatch.setenv(f"SBATCH_{name}", "1")
    site()
    submitted()
    assert [line for line in lines("variables") if "SBATCH_" in line] == ["SBATCH_ACCOUNT=1"]


def test_the_configuration_of_dask_is_obeyed(site):
    site()
    options, script = submitted(memory="2G", partition="a")
    assert {"--mem=2048M", "--partition=a"} <= set(options)
    assert "--mem=" not in script
    assert "--cpus-per-task=1" in script
    configured = {
        "jobqueue.slurm.job-directives-skip": ["--mem", "--cpus-per-task"],
        "jobqueue.slurm.job-script-prologue": ["module load site"],
    }
    with dask.config.set(configured):
        options, script = submitted(memory="2G", partition="a")
    assert "--mem=2048M" not in options
    assert "--partition=a" in options
    assert "--cpus-per-task" not in script
    assert "\nmodule load site\n" in script


def test_worker_jobs_ask_for_physical_cores_where_they_fit(site):
    site(sinfo="echo localhost 256 2 64 cpu\\* infinite NO")
    for keys, is_asked in [
        ({"workers_per_job": 128}, True),
        ({"workers_per_job": 256}, False),
        ({"sbatch_options": ["--hint=multithread"]}, False),
    ]:
        assert ("--threads-per-core=1" in submitted(**keys)[0]) == is_asked


def test_a_partition_that_bills_whole_nodes_is_warned_of(site, capsys):
    site(sinfo="echo localhost 256 2 64 cpu\\* infinite EXCLUSIVE")
    with pytest.warns(CovflowWarning, match=r"128 cores.*use 2\. Set .*workers_per_job to 64"):
        submitted(threads=2)
    submitted(threads=2, workers_per_job=64)
    # Slurm does not always tell in advance.
    squeue = '[[ "$*" = *%C* ]] && echo 256 || echo 42 R None'
    site(squeue=squeue, sinfo="echo localhost 256 2 64 cpu\\* infinite NO")
    failure()
    assert capsys.readouterr().err.count("Warning: Slurm gives each worker job 128 cores") == 1


@pytest.mark.parametrize("exclusive", ["NODE", "TOPO", "USER", "NO"])
def test_whole_nodes_are_found_though_sinfo_says_no(site, exclusive):
    """As from Slurm 26.05."""
    line = "echo PartitionName={} Default=NO Exclusive={} GraceTime=0 OverSubscribe=NO;"
    scontrol = line.format("cpu", exclusive) + line.format("other", "NODE")
    site(sinfo="echo localhost 256 2 64 cpu\\* infinite NO", scontrol=scontrol)
    warnings = sizing.shortcomings(ClusterSettings(kind="slurm"), 1)
    assert ["128 cores" in each for each in warnings] == [True] * (exclusive in ("NODE", "TOPO"))


def test_slurm_says_why_jobs_wait_and_why_they_ended(site, capsys):
    site(squeue="sed 's/^42 PD Priority/42 OOM OutOfMemory/' queue")
    assert "in the queue (Priority)" in failure(crew := Crew())
    assert "Replacing worker1, which ended (OUT_OF_MEMORY)." in capsys.readouterr().err
    assert crew.troubles == {
        "worker1": (True, "OUT_OF_MEMORY", "Raise cluster.memory"),
        "worker2": (False, "Priority", ""),
    }
    assert "OUT_OF_MEMORY. Raise cluster.memory" in crew.why_workers_die()


def test_local_workers_are_as_many_as_the_physical_cores(monkeypatch):
    monkeypatch.setattr(machine, "CPU_COUNT", 64)
    monkeypatch.setattr(psutil, "cpu_count", lambda logical=True: 64 if logical else 32)
    monkeypatch.delattr(os, "sched_getaffinity", raising=False)
    assert sizing.default_workers(ClusterSettings(threads=4)) == 8


def test_the_plan_tells_of_a_unit_that_outlasts_the_wall_time(site, tmp_path, monkeypatch):
    site()
    settings = ClusterSettings(kind="slurm", walltime="1:00:00")
    assert not sizing.shortcomings(settings, 3200)
    (message,) = sizing.shortcomings(settings, 3400)
    assert "takes 0:56:40, and the wall time leaves a worker 0:55:00" in message

    monkeypatch.setattr(overheads, "import_seconds", lambda: 1)
    monkeypatch.setattr(Trial, "seconds", lambda trial, kind, sizes: 4000 * sizes)
    workflow = write_workflow(tmp_path, mocks={"count": 1}, cluster={"kind": "slurm"})
    with pytest.warns(CovflowWarning, match="the longest unit takes 1:06.*Raise cluster.walltime"):
        plan_run(load_workflow(workflow))


class Jobs:
    """Each is a worker in this process, which leaves once it has been given a task."""

    slots, description, interface, node_addresses = 1, "", "lo", ()

    def __init__(self, last_words):
        self.last_words, self.running, self.started = last_words, set(), 0

    def start(self, site, slot, name):
        self.started += 1
        self.running.add(name)
        work = asyncio.run_coroutine_threadsafe(self.work(site, name), self.loop)
        work.add_done_callback(lambda _: self.running.remove(name))

    async def work(self, site, name):
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "nthreads": 1}
        async with Worker(site.address, name=name, security=self.security, **options) as worker:
            while not worker.state.tasks:
                await asyncio.sleep(0.01)
            site.log(name).write_text(self.last_words)
            await worker.close_gracefully()

    def alive(self, site):
        return set(self.running)

    def stop(self, site):
        pass


async def endless():
    await asyncio.sleep(3600)


@pytest.mark.parametrize(
    ("last_words", "jobs", "message"),
    [
        ("Reason: worker-lifetime-reached", 3, "before they finish a unit. Raise cluster.walltime"),
        ("CANCELLED DUE TO PREEMPTION", 8, r"before they finish a unit.*\n.*PREEMPTION"),
    ],
    ids=["wall time", "pre-emption"],
)
def test_jobs_that_never_finish_a_unit_are_bounded(monkeypatch, last_words, jobs, message):
    launcher, begin = Jobs(last_words), keeper.Keeper.__init__

    def share_cluster(self, launcher, site, client, crew):
        launcher.loop, launcher.security = client.loop.asyncio_loop, client.security
        begin(self, launcher, site, client, crew)

    def run():
        with supplied_client(ClusterSettings(), launcher, crew := Crew()) as client:
            WorkerWatch(client, 600, crew).result(client.submit(endless))

    monkeypatch.setattr(keeper.Keeper, "__init__", share_cluster)
    with pytest.raises(RunError, match=message):
        run()
    assert launcher.started == jobs


@pytest.mark.parametrize(
    ("named", "expected"), [("127.0.1.1", "192.0.2.1"), ("198.51.100.1", "198.51.100.1")]
)
def test_loopback_is_not_offered_to_other_nodes(monkeypatch, named, expected):
    own = {"lo": ["127.0.0.1"], "eth0": ["192.0.2.1"], "eth1": ["198.51.100.1"]}
    monkeypatch.setattr(machine, "interfaces", lambda: own)
    monkeypatch.setattr(socket, "gethostbyname", lambda _: named)
    assert machine.own_address(None, ["127.0.1.1"]) == expected


def test_the_certificate_is_valid_on_a_node_whose_clock_is_behind():
    certificate = x509.load_pem_x509_certificate(new_keys("slurm")[1]["tls.crt"].encode())
    age = datetime.datetime.now(datetime.UTC) - certificate.not_valid_before_utc
    assert age > datetime.timedelta(hours=12)


def test_six_workers_start_under_a_soft_limit_of_64_files_and_without_scratch(tmp_path):
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    limit = partial(resource.setrlimit, resource.RLIMIT_NOFILE, (64, hard))
    (tmp_path / "file").touch()
    hold = partial(driver.hold, {"workers": 6}, {"temporary-directory": f"{tmp_path}/file/dask"})
    with Program(tmp_path / "log", hold, limit) as held:
        assert [worker["files"] > 64 for worker in driver.found(held)["workers"]] == 6 * [True]
        Path("stop").touch()
        assert held.wait() == 0, held.output


@pytest.mark.parametrize(("kind", "workers"), [("local", 77), ("slurm", 200)])
def test_a_hard_limit_that_is_too_low_is_named_first(site, monkeypatch, kind, workers):
    site()
    monkeypatch.setattr(resource, "getrlimit", lambda _: (1024, 1024))
    settings = ClusterSettings(kind=kind, workers=workers)
    with pytest.raises(InputError, match=r"hard limit .* is 1,024 .* at most"), connect(settings):
        pass
    assert not lines("calls")
    assert "hard limit" in sizing.shortcomings(settings, 1)[0]
