"""Hundreds of workers on one scheduler, with waiting in the place of counting.

    python benchmarks/many_workers.py [--workers 300] [--seconds 2] [--tasks-each 30]

The scheduler is in the driver's process and speaks TLS, as on Slurm. Every process begins with a
soft limit of 1,024 open files. Many workers share a process, but each reads the randoms itself.
"""

import argparse
import asyncio
import gc
import logging
import os
import resource
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

import dask
import numpy as np
import psutil
from distributed import Security, Worker
from timing import parse, table

from covflow.cluster import machine, sizing, workers
from covflow.cluster.connect import supplied_client
from covflow.cluster.keeper import Site
from covflow.cluster.waiting import Crew
from covflow.measure import loaded
from covflow.measure.job import Job
from covflow.workflow.cluster_settings import ClusterSettings

SUBSETS, RANDOMS, WORKERS_IN_A_PROCESS = 4, 20_000, 100
_WORKFLOW = """
mocks = {{ generator = "poisson", count = {mocks}, density = 5e-5 }}
geometry = {{ box = [100, 100, 100] }}
randoms = {{ files = "randoms.npy", subsets = {subsets} }}
bins = {{ s = {{ start = 10, stop = 40, step = 10 }}, mu = 1, los = "z" }}
reduce = {{ ells = [0] }}
"""
# A real worker does this housekeeping on a core of its own.
_QUIET_WORKERS = {
    "distributed.admin.tick.interval": "5s",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.profile.enabled": False,
}


def limit_open_files() -> None:
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, hard))


def host(address: str, key_folder: str, name: str, count: str, seconds: str) -> None:
    """Run many workers in this process."""

    def slowed(method: Any) -> Any:
        def count_and_wait(*arguments: Any) -> Any:
            end, counts = time.monotonic() + float(seconds), method(*arguments)
            time.sleep(max(end - time.monotonic(), 0))
            return counts

        return count_and_wait

    async def serve() -> None:
        certificate, key = f"{key_folder}/{workers.CERTIFICATE}", f"{key_folder}/{workers.KEY}"
        options: dict[str, Any] = {
            "security": Security(
                tls_ca_file=certificate, tls_worker_cert=certificate, tls_worker_key=key
            ),
            "dashboard_address": workers.ANY_LOOPBACK_PORT,
            "memory_limit": workers.NO_MEMORY_LIMIT,
            "host": workers.LOOPBACK,
            "nthreads": 1,
        }
        started = [await Worker(address, name=f"{name}-{n}", **options) for n in range(int(count))]
        gc.freeze()
        await asyncio.gather(*(worker.finished() for worker in started))

    Job.count_dd, Job.count_subset = slowed(Job.count_dd), slowed(Job.count_subset)
    get = loaded.SHARED_RANDOMS.get
    loaded.SHARED_RANDOMS.get = lambda owner, key, make: get(
        owner, (key, threading.get_ident()), make
    )
    limit_open_files()
    machine.allow_files(int(count), machine.FILES_TO_START)
    logging.disable(logging.WARNING)
    dask.config.set(_QUIET_WORKERS)
    asyncio.run(serve())


class Hosts:
    """Stands in for Slurm."""

    description, interface = "Starting the workers.", "lo"

    def __init__(self, total: int, seconds: float) -> None:
        self.slots, self.node_addresses = -(-total // WORKERS_IN_A_PROCESS), []
        self.total, self.seconds, self.processes = total, seconds, {}

    def start(self, site: Site, slot: int, name: str) -> None:
        count = len(range(slot, self.total, self.slots))
        arguments = site.address, site.key_folder, name, str(count), str(self.seconds)
        command = [sys.executable, __file__, "host", *arguments]
        self.processes[name] = psutil.Popen(command, env=os.environ | workers.ENVIRONMENT)

    def alive(self, site: Site) -> set[str]:
        return {name for name, process in self.processes.items() if process.poll() is None}

    def stop(self, site: Site) -> None:
        for process in self.processes.values():
            process.kill()
            process.wait()

    def cpu_seconds(self) -> float:
        return sum(sum(process.cpu_times()[:2]) for process in self.processes.values())


def measure(folder: Path, total: int, seconds: float, tasks_each: int) -> dict[str, str]:
    from covflow.flow.graph import Graph
    from covflow.flow.monitor.progress import Tracker
    from covflow.flow.run import execute
    from covflow.workflow.workflow import load_workflow

    mocks = total * tasks_each // (1 + SUBSETS)
    (folder / "work.toml").write_text(_WORKFLOW.format(mocks=mocks, subsets=SUBSETS))
    np.save(folder / "randoms.npy", np.random.default_rng(0).random((RANDOMS, 3)) * 100)
    hosts, ticks, clocks, tasks = Hosts(total, seconds), [], [], []
    run, tick = Graph.run, Tracker.tick

    def measured_run(graph: Graph, *arguments: Any) -> None:
        clocks.append((time.time(), time.process_time(), hosts.cpu_seconds()))
        run(graph, *arguments)
        clocks.append((time.time(), time.process_time(), hosts.cpu_seconds()))
        tasks.extend(client.cluster.scheduler.get_task_stream())

    Graph.run = measured_run
    Tracker.tick = lambda *given, **more: ticks.append(time.time()) or tick(*given, **more)
    settings, start = ClusterSettings(kind="slurm", logs=str(folder)), time.time()
    sizing.allow_files(settings, total)
    with supplied_client(settings, hosts, Crew()) as client:
        while len(client.cluster.scheduler.workers) < total:
            time.sleep(0.1)
        starting = time.time() - start
        workflow = load_workflow(folder / "work.toml")
        outcome = execute(workflow, client, folder / "run", recount_changed=False)
        files, start = psutil.Process().num_fds(), time.time()
    stopping = time.time() - start
    assert outcome.is_complete, outcome.summary

    counting, driver, others = np.subtract(*reversed(clocks))
    counts = [task for task in tasks if not task["key"].startswith("load")]
    spans = np.array([[t["startstops"][-1][end] for end in ("start", "stop")] for t in counts])
    spans -= clocks[0][0]
    begun: dict[str, float] = {}
    for task, (moment, _) in zip(counts, spans, strict=True):
        begun.setdefault(task["worker"], moment)
    whole = np.diff(spans).sum() / total / counting
    middle = np.diff(spans.clip(counting / 4, 3 * counting / 4)).sum() / total / (counting / 2)
    return {
        "Workers that counted": f"{len(begun)} of {total}",
        "Tasks": f"{len(tasks):,}, of which {len(counts):,} take {seconds:g} s",
        "Until all workers have connected": f"{starting:.1f} s",
        "Until all have the randoms and count": f"{max(begun.values()):.1f} s",
        "Counting": f"{counting:.1f} s",
        "Workers busy, from the first task to the last": f"{whole:.1%}",
        "Workers busy, in the middle half": f"{middle:.1%}",
        "Longest pause of the progress display": f"{np.diff([clocks[0][0], *ticks]).max():.1f} s",
        "Shutdown": f"{stopping:.1f} s",
        "Open files of the driver": f"{files:,}",
        "CPU of driver and scheduler": f"{driver / counting:.2f} cores, "
        f"{1e3 * driver / len(tasks):.1f} ms a task",
        "CPU of all workers": f"{others / counting:.2f} cores",
    }


def main() -> None:
    gc.set_threshold(100_000, 20, 20)  # as the covflow command does
    if sys.argv[1:2] == ["host"]:
        return host(*sys.argv[2:])
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--workers", type=int, default=300)
    parser.add_argument("--seconds", type=float, default=2, help="of each task")
    parser.add_argument("--tasks-each", type=int, default=30, help="for each worker")
    options = parse(parser, workers=2, seconds=0.05, tasks_each=10)
    limit_open_files()
    with tempfile.TemporaryDirectory() as folder:
        rows = measure(Path(folder), options.workers, options.seconds, options.tasks_each)
    table({f"{options.workers} workers": rows})
    return None


if __name__ == "__main__":
    main()
