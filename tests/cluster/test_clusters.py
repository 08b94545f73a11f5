"""The [cluster] table, local workers, and schedulers that are given by address."""

import importlib.metadata
import json
import os
import re
import socket
import subprocess
import sys
import threading
import tomllib
from unittest import mock

import pytest
from distributed import LocalCluster, Security

from covflow.cluster import connect as connecting
from covflow.cluster.allocation import share_workers
from covflow.cluster.connect import connect, supplied_client
from covflow.cluster.waiting import Crew, WorkerWatch
from covflow.cluster.workers import new_keys
from covflow.errors import InputError, RunError
from covflow.flow.run import execute
from covflow.workflow.cluster_settings import ClusterSettings
from covflow.workflow.workflow import load_workflow
from tests.workflows import contents, write_workflow

SLURM = {"kind": "slurm", "workers": 500, "threads": 32, "partition": "big", "memory": "60GB"}


def open_cluster(**keys):
    with connect(ClusterSettings.parse(keys)):
        pass


@pytest.fixture(scope="module")
def tls_cluster(tmp_path_factory):
    security, files = new_keys("slurm")
    folder = tmp_path_factory.mktemp("keys")
    for name, text in files.items():
        (folder / name).write_text(text)
    with LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tls://",
        host="127.0.0.1",
        security=security,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_dashboard_address="127.0.0.1:0",
    ) as cluster:
        certificate, key = str(folder / "tls.crt"), str(folder / "tls.key")
        keys = {"tls_ca": certificate, "tls_cert": certificate, "tls_key": key}
        yield keys | {"address": cluster.scheduler_address}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (SLURM | {"partition": "a\n#SBATCH --hold"}, "partition: .*line break"),
        (SLURM | {"account": "a\rb"}, "account: .*line break"),
        (SLURM | {"sbatch_options": ["--qos=a\nid"]}, "sbatch_options: .*line break"),
        (SLURM | {"sbatch_options": ["--qos regular"]}, "one word"),
        (SLURM | {"sbatch_options": ["other.sh"]}, "one word"),
        (SLURM | {"sbatch_options": ["--time=5"]}, "walltime"),
        (SLURM | {"walltime": "2h"}, "walltime: should be a time"),
        (SLURM | {"walltime": 0}, "walltime: should be a time"),
        (SLURM | {"memory": 4}, "memory: should be a size"),
        (SLURM | {"address": "tcp://a:1"}, "either kind or address"),
        ({"partition": "big"}, "partition needs a kind"),
        ({"address": "tcp://host"}, "address: should be tcp://HOST:PORT"),
        ({"address": "http://host:8787"}, "address: should be tcp://HOST:PORT"),
        ({"kind": "kubernetes"}, "needs image"),
        ({"kind": "kubernetes", "image": "a", "volumes": {"claim": "/data"}}, "is no path"),
        ({"pod": {"nodeSelector": {"pool": "cpu"}}}, r"pod\.spec\.KEY, not 'nodeSelector'"),
        ({"pod": {"spec": {"containers": [{"name": "main"}]}}}, 'named "scheduler", "worker"'),
        ({"pod": {"spec": {"containers": {"image": "a"}}}}, "containers lists tables"),
    ],
)
def test_bad_settings_name_the_key(keys, message):
    with pytest.raises(InputError, match=message):
        ClusterSettings.parse(keys)


def test_a_wall_time_needs_no_quotes():
    keys = tomllib.loads('kind = "slurm"\nwalltime = 02:30:00')
    assert ClusterSettings.parse(keys).walltime == "02:30:00"


def test_switching_kind_leaves_the_size_and_patience_of_the_other_behind():
    slurm = ClusterSettings.parse(SLURM)
    assert slurm.patience >= 24 * 3600
    local = slurm.overridden("local", None)
    assert (local.kind, local.workers, local.threads, local.patience) == ("local", None, 1, 600)
    assert local.overridden("slurm", 3).patience == slurm.patience
    allocation = slurm.overridden("allocation", None)
    assert (allocation.workers, allocation.threads) == (None, 32)
    assert slurm.overridden("slurm", None) == slurm
    assert slurm.overridden("host:8786", None).address == "tcp://host:8786"
    assert ClusterSettings.parse({"workers": 3}).overridden("local", None).workers == 3
    assert ClusterSettings.parse(SLURM | {"patience": 5}).patience == 5


def test_an_allocation_is_never_oversubscribed():
    cores = [7, 1, 16]
    for total in range(1, 12):
        shares = share_workers(cores, 2, total)
        assert sum(shares) == total
        assert all(2 * share <= most for share, most in zip(shares, cores, strict=True))
    with pytest.raises(InputError, match="room for 11 worker"):
        share_workers(cores, 2, 12)


def test_a_slurm_workflow_runs_locally_with_one_blas_thread(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "64")
    with connect(ClusterSettings.parse(SLURM).overridden("local", 1), crew := Crew()) as client:
        assert list(client.run(os.getenv, "OPENBLAS_NUM_THREADS").values()) == ["1"]
        assert client.scheduler.address.startswith("tcp://127.0.0.1:")
        crew.dismissal.close()  # as before the reduction, which may use every core
        assert not client.nthreads()
        assert os.environ["OPENBLAS_NUM_THREADS"] == "64"


def test_what_slurm_lacks_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("SLURM_JOB_CPUS_PER_NODE", raising=False)
    with pytest.raises(InputError, match=r"no sbatch.*--cluster local"):
        open_cluster(kind="slurm")
    with pytest.raises(InputError, match="under sbatch or salloc"):
        open_cluster(kind="allocation")
    monkeypatch.setenv("SLURM_JOB_CPUS_PER_NODE", "2")
    with pytest.raises(InputError, match=r"cluster\.interface.*'nowhere0'"):
        open_cluster(kind="allocation", interface="nowhere0")
    with pytest.raises(InputError, match="line break"):
        open_cluster(kind="allocation", interface="lo", logs=str(tmp_path / "a\nb"))


@pytest.mark.parametrize(
    ("kind", "package"), [("slurm", "dask_jobqueue.slurm"), ("kubernetes", "kr8s")]
)
def test_a_missing_extra_is_named(monkeypatch, kind, package):
    monkeypatch.delitem(sys.modules, f"covflow.cluster.{kind}", raising=False)
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(InputError, match=re.escape(f"pip install 'covflow[{kind}]'")):
        open_cluster(kind=kind, image="covflow")


def test_a_limit_on_jobs_does_not_end_the_run(tmp_path, capsys):
    launcher = mock.Mock(slots=3, description="")
    launcher.alive.return_value = {"worker1"}
    launcher.start.side_effect = [None] + 100 * [InputError("QOSMaxSubmitJobPerUserLimit")]
    settings = ClusterSettings(interface="lo", logs=str(tmp_path), patience=0.5)
    with (
        pytest.raises(RunError, match=r"no worker for 0\.5 seconds"),
        supplied_client(settings, launcher, crew := Crew()) as client,
    ):
        WorkerWatch(client, settings.patience, crew).wait_for_worker()
    assert capsys.readouterr().err.count("UserLimit\nGoing on with 1 of 3.") == 1
    launcher.stop.assert_called_once()
    assert not list(tmp_path.iterdir())


def test_importing_dask_jobqueue_leaves_ctrl_c_alone():
    script = (
        "from signal import *; signal(SIGINT, default_int_handler); import covflow.cluster.slurm;"
        "assert getsignal(SIGINT) is default_int_handler"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_a_dead_address_is_reported_without_retrying(monkeypatch):
    monkeypatch.setattr(connecting, "Client", None)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match=r"no Dask scheduler answers.*refused"):
            open_cluster(address=f"127.0.0.1:{unused.getsockname()[1]}")


def test_a_tls_address_gives_the_local_store(tls_cluster, run, tmp_path):
    run(write_workflow(tmp_path, name="local"))
    relative = {"tls_key": os.path.relpath(tls_cluster["tls_key"], tmp_path)}
    workflow = load_workflow(write_workflow(tmp_path, cluster=tls_cluster | relative))
    assert execute(workflow, None, None, recount_changed=False).is_complete
    stores = [contents(tmp_path / f"runs/{name}/counts.zarr") for name in ("work", "local")]
    assert stores[0] == stores[1]


def test_wrong_certificates_are_explained(tls_cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(connecting, "_HANDSHAKE_SECONDS", 0.5)
    other = tmp_path / "other.crt"
    other.write_text(Security.temporary().tls_ca_file)
    address = tls_cluster["address"]
    for keys, message in [
        ({"address": address}, "needs cluster.tls_ca"),
        ({"address": address.replace("tls", "tcp")}, "whether it needs tls://"),
        (tls_cluster | {"tls_key": "missing.key"}, "cluster.tls_key: missing.key: no such file"),
        (tls_cluster | {"tls_cert": str(other)}, "the key must be the certificate's"),
        (tls_cluster | {"tls_ca": str(other)}, "Check the certificates"),
    ]:
        with pytest.raises(InputError, match=message):
            open_cluster(**keys)


def test_another_version_of_covflow_is_refused(tls_cluster, monkeypatch):
    monkeypatch.setattr(connecting.Client, "run", lambda *_, **__: {"worker": "0.0.1"})
    own = importlib.metadata.version("covflow")
    with pytest.raises(InputError, match=f"need covflow {own}, and some have 0.0.1"):
        open_cluster(**tls_cluster)


def test_the_store_records_the_versions_of_the_workers(tls_cluster, tmp_path, monkeypatch, capsys):
    def version(name, real=importlib.metadata.version):
        is_worker = threading.current_thread() is not threading.main_thread()
        return "1.0" if is_worker and name == "scipy" else real(name)

    monkeypatch.setattr(importlib.metadata, "version", version)
    workflow = load_workflow(write_workflow(tmp_path, cluster=tls_cluster))
    for _ in range(2):  # the second run counts nothing
        assert execute(workflow, None, None, recount_changed=False).is_complete
    attributes = json.loads((tmp_path / "runs/work/counts.zarr/zarr.json").read_text())[
        "attributes"
    ]
    (recorded,) = json.loads(attributes["manifest"])["versions"]
    assert (recorded["scipy"], recorded["numpy"]) == ("1.0", version("numpy"))
    assert capsys.readouterr().err.count(f"have scipy 1.0 (here {version('scipy')}). The") == 1
