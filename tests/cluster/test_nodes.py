"""A real Slurm of two nodes. `python -m validation.nodes` tries the other kind and faults."""

import pytest

from tests.cluster import driver
from tests.machines import SLURM, require
from validation import nodes
from validation.machines import slurm_cluster


@pytest.fixture(scope="module")
def cluster():
    require(*SLURM)
    with slurm_cluster(nodes=2) as login:
        yield login


def test_jobs_that_cannot_reach_the_scheduler_are_explained(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    output = driver.finish(driver.start(cluster, interface="public"))
    assert "cannot reach the scheduler at tls://198.51.100.1:" in output
    assert "set cluster.interface (this machine has public, cluster)" in output
    assert len(list(tmp_path.rglob("worker*.log"))) == 3


def test_an_allocation_gets_a_worker_for_each_physical_core(cluster):
    def in_job(*options, **keys):
        text = cluster.output("salloc", "--quiet", "--nodes=2", *options, "env")
        job = dict(line.split("=", 1) for line in text.splitlines() if line.startswith("SLURM_"))
        return driver.finish(cluster.fork(driver.describing_steps(keys), job))

    assert "4 worker(s) on 2 node(s)" in in_job("--exclusive")
    assert "4 worker(s) on 2 node(s)" in in_job("--ntasks=4", "--hint=nomultithread")
    assert "8 worker(s) on 2 node(s)" in in_job("--exclusive", workers=8)


def test_a_node_that_is_cut_off_and_returns_leaves_the_local_store(cluster, tmp_path):
    expected = nodes.local_store(tmp_path)
    assert nodes.store_from_nodes(cluster, tmp_path, "slurm", "cut off") == expected
