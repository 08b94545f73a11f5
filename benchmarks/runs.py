"""Whole runs: what they cost beside the kernel, and how that grows.

    python benchmarks/runs.py scale [--mocks 5000] [--subsets 50] [--ns-per-pair 2]
    python benchmarks/runs.py slab [--mocks 20] [--points 155250]
    python benchmarks/runs.py survey [--patches]    (needs 15 GB of disk)

Each run has a fresh driver. Memory is the peak resident size of a process (Linux).
"""

import argparse
import contextlib
import dataclasses
import itertools
import json
import math
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil
import tomli_w
from timing import parse, table

SLAB_BOX, SLAB_POINTS, EUCLID_POINTS = (300, 1500, 1500), 155_250, 30_000_000
SLAB_PAIRS = 8.07e8  # between two catalogues, up to 200 Mpc/h
MOCKS = {"scale": 5000, "slab": 20, "survey": 4}


def small_mocks(mocks: int, subsets: int) -> dict[str, Any]:
    return {
        "mocks": {"generator": "poisson", "count": mocks, "density": 2e-4},
        "geometry": {"box": [100, 100, 100]},
        "randoms": {"subsets": subsets},
        "bins": {"s": {"start": 10, "stop": 40, "step": 5}, "mu": 4, "los": "z"},
        "reduce": {"ells": [0]},
    }


def slab_mocks(mocks: int, points: int, workers: int) -> dict[str, Any]:
    return {
        "mocks": {"generator": "poisson", "count": mocks, "density": points / math.prod(SLAB_BOX)},
        "geometry": {"box": SLAB_BOX},
        "bins": {"s": {"start": 0, "stop": 200, "step": 1}, "mu": 100},
        "reduce": {"ells": [0], "s": {"start": 20, "stop": 200, "step": 20}},
        "cluster": {"workers": workers},
    }


def peak_megabytes(pid: int) -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 976.56


def drive(workflow: str, scheduler: int | None, unbatched: bool) -> dict[str, float]:
    """Run a workflow in this process, and measure the counting and the reduction."""
    from covflow.flow import graph, run
    from covflow.store.folder import Folder
    from covflow.store.ledger import Ledger
    from covflow.workflow.workflow import load_workflow

    found: dict[str, float] = {}
    count, reduce = graph.Graph.run, run._reduce

    def clocks(client: Any) -> dict[str, float]:
        return {
            "tasks": client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks),
            "counting": time.perf_counter(),
            "driver_cpu": time.process_time(),
            "scheduler_cpu": sum(psutil.Process(scheduler).cpu_times()[:2]),
        }

    def measured_count(self: Any, *arguments: Any) -> None:
        before = clocks(self._client)
        count(self, *arguments)
        found.update({name: now - before[name] for name, now in clocks(self._client).items()})
        found["worker_mb"] = max(map(peak_megabytes, self._client.run(os.getpid).values()))

    def measured_reduce(store: Any) -> Any:
        start, outcome = time.perf_counter(), reduce(store)
        found["reduction"] = time.perf_counter() - start
        return outcome

    graph.Graph.run, run._reduce = measured_count, measured_reduce
    if unbatched:
        graph.MOST_UNITS_PER_TASK = 1
    outcome = run.execute(load_workflow(workflow), None, None, recount_changed=False)
    assert outcome.is_complete, outcome.summary
    timings = Ledger.read(Folder(outcome.folder)).timings
    for name in ("seconds", "kernel_seconds", "pairs"):
        found[name] = sum(getattr(timing, name) for timing in timings.values())
    found["loading"] = timings["load"].seconds
    found["driver_mb"] = peak_megabytes(os.getpid())
    return found | {"scheduler_mb": peak_megabytes(scheduler or os.getpid())}


def forecast(workflow: str) -> dict[str, Any]:
    from covflow.flow.plan.forecast import plan_run
    from covflow.workflow.workflow import load_workflow

    (planned,) = plan_run(load_workflow(workflow))
    return dataclasses.asdict(planned) | {"wall": planned.wall_seconds}


def in_fresh_process(
    function: str, keys: dict[str, Any], where: str | None, *arguments: Any
) -> Any:
    with tempfile.TemporaryDirectory(dir=where) as folder:
        path = Path(folder, "work.toml").absolute()
        path.write_text(tomli_w.dumps(keys | {"output": str(path.with_name("run"))}))
        command = [sys.executable, __file__, "call", json.dumps([function, str(path), *arguments])]
        start = time.perf_counter()
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
        return {"wall": time.perf_counter() - start} | json.loads(output)


@contextlib.contextmanager
def separate_cluster(workers: int) -> Iterator[tuple[str, int]]:
    """The address and the process of a scheduler of its own, with its dashboard."""
    from distributed import Client

    from covflow.cluster.workers import ANY_LOOPBACK_PORT, ENVIRONMENT, LOOPBACK

    with contextlib.ExitStack() as stack:
        file = stack.enter_context(tempfile.TemporaryDirectory()) + "/scheduler.json"

        def start(*arguments: str) -> int:
            command = [sys.executable, "-m", "dask", *arguments, "--scheduler-file", file]
            command += ["--host", LOOPBACK, "--dashboard-address", ANY_LOOPBACK_PORT]
            process = stack.enter_context(
                subprocess.Popen(command, stderr=subprocess.DEVNULL, env=os.environ | ENVIRONMENT)
            )
            stack.callback(process.kill)
            return process.pid

        scheduler = start("scheduler", "--port", "0")
        for _ in range(workers):
            start("worker", "--nthreads", "1", "--no-nanny", "--memory-limit", "0")
        with Client(scheduler_file=file) as client:
            client.wait_for_workers(workers, timeout=120)
            address = client.scheduler.address
        yield address, scheduler


def scale(options: argparse.Namespace) -> None:
    def measure(mocks: int, subsets: int, unbatched: bool = False) -> dict[str, float]:
        keys = small_mocks(mocks, subsets) | {"cluster": {"address": address}}
        return in_fresh_process("drive", keys, options.folder, scheduler, unbatched)

    with separate_cluster(options.workers) as (address, scheduler):
        # A first small run makes the scheduler and the workers import what they need.
        first = measure(8, 2, unbatched=True)
        sizes = [] if options.quick else [options.mocks // 10, options.mocks]
        runs = {mocks: measure(mocks, options.subsets) for mocks in sizes} or {8: first}
        # Units of real mocks are too long to batch: with 2 subsets a mock is 4 tasks and 3 units.
        unbatched = measure(sizes[0], 2, unbatched=True) if sizes else first

    columns = {}
    for mocks, run in runs.items():
        units = mocks * (1 + options.subsets)
        columns[f"{mocks:,} mocks"] = {
            "Units": f"{units:,}",
            "Tasks": f"{run['tasks']:,}",
            "Whole run (s)": f"{run['wall']:.0f}",
            "Whole run per unit (ms)": f"{1e3 * run['wall'] / units:.3f}",
            "Counting per unit (ms)": f"{1e3 * run['counting'] / units:.3f}",
            "Reduction per unit (ms)": f"{1e3 * run['reduction'] / units:.3f}",
            "Scheduler CPU per task (ms)": f"{1e3 * run['scheduler_cpu'] / run['tasks']:.1f}",
            "Scheduler CPU per unit (ms)": f"{1e3 * run['scheduler_cpu'] / units:.3f}",
            "Driver memory (MB)": f"{run['driver_mb']:.0f}",
            "Scheduler memory (MB)": f"{run['scheduler_mb']:.0f}",
        }
    table(columns)

    cost = {name: unbatched[f"{name}_cpu"] / unbatched["tasks"] for name in ("scheduler", "driver")}
    for name, seconds in cost.items():
        print(f"\nUnbatched, {name} CPU: {1e3 * seconds:.2f} ms a task, ", end="")
        print(f"{4e3 * seconds / 3:.2f} ms a unit")
    neighbours = SLAB_POINTS / math.prod(SLAB_BOX) * 4 / 3 * math.pi * 200**3
    columns = {}
    for points, pairs in ((SLAB_POINTS, SLAB_PAIRS), (EUCLID_POINTS, EUCLID_POINTS * neighbours)):
        task = (0.5 + 2 * 1.5) * pairs * options.ns_per_pair * 1e-9 / 4
        columns[f"{points:,} points"] = {
            f"Mean task at {options.ns_per_pair:g} ns a pair (s)": f"{task:.3g}",
            "Threads that the scheduler keeps busy": f"{task / cost['scheduler']:,.0f}",
            "Threads that the driver keeps busy": f"{task / cost['driver']:,.0f}",
            "Threads, with both in one process": f"{task / sum(cost.values()):,.0f}",
        }
    table(columns)


def slab(options: argparse.Namespace) -> None:
    columns = {}
    for workers in range(options.workers, 0, -1):
        keys = slab_mocks(options.mocks, options.points, workers)
        planned = in_fresh_process("forecast", keys, options.folder)
        run = in_fresh_process("drive", keys, options.folder, None, False)
        columns[f"Workers: {workers}"] = {
            "Whole run (s)": f"{run['wall']:.1f}",
            "Its forecast (s)": f"{planned['wall']:.1f} ({planned['wall'] / run['wall'] - 1:+.0%})",
            "Counting (s)": f"{run['counting']:.1f}",
            "Forecast of counting (s)": f"{planned['counting_seconds']:.1f}",
            "Worker time in tasks": f"{run['seconds'] / workers / run['counting']:.1%}",
            "Worker time in the kernel": f"{run['kernel_seconds'] / workers / run['counting']:.1%}",
            "Kernel (ns a pair)": f"{1e9 * run['kernel_seconds'] / run['pairs']:.2f}",
            "Worker memory (MB)": f"{run['worker_mb']:.0f}",
            "Forecast of memory (MB)": f"{planned['worker_bytes'] / 1e6:.0f}",
        }
    table(columns)


def survey(options: argparse.Namespace) -> None:
    """Mocks of DESI's size: 1.5 million galaxies, and four random files of 10 million each.

    With `--patches` they are counted by patch, in DESI's own 200 × 200 bins.
    """
    import numpy as np
    from astropy.io import fits

    columns = "RA DEC Z WEIGHT WEIGHT_FKP WEIGHT_SYS WEIGHT_COMP WEIGHT_ZFAIL NX FRAC_TLOBS_TILES"
    limits, rng = {"RA": (100, 270), "DEC": (-10, 80), "Z": (0.4, 1.1)}, np.random.default_rng(1)
    sizes = {f"ran{number}": options.galaxies * 20 // 3 for number in range(4)}
    sizes["dat"] = options.galaxies
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        for mock, (name, size) in itertools.product(range(options.mocks), sizes.items()):
            rows = np.ones(size, [("TARGETID", ">i8"), *((n, ">f8") for n in columns.split())])
            for column, (low, high) in limits.items():
                rows[column] = rng.uniform(low, high, size)
            fits.writeto(f"{folder}/{mock}_{name}.fits", rows)
        os.sync()
        read = {"sky": list(limits), "weight": "WEIGHT * WEIGHT_FKP", "select": "0.4 < Z < 1.1"}
        keys = slab_mocks(options.mocks, 0, options.workers) | {
            "mocks": {"files": f"{folder}/{{mock}}_dat.fits"} | read,
            "randoms": {"files": f"{folder}/{{mock}}_ran*.fits"},
            "cosmology": {"omega_m": 0.31},
        }
        del keys["geometry"]
        if options.patches:
            keys["bins"]["mu"] = np.linspace(-1, 1, 201).tolist()
            keys["reduce"]["method"] = "patches"
        run = in_fresh_process("drive", keys, options.folder, None, False)
    rows = {
        "Workers' time (s)": f"{run['seconds'] / options.mocks:.1f}",
        "Of that, loading": f"{run['loading'] / run['seconds']:.1%}",
        "All but the kernel": f"{1 - run['kernel_seconds'] / run['seconds']:.1%}",
        "Worker memory (MB)": f"{run['worker_mb']:.0f}",
    }
    table({"For each mock": rows})


def call(request: str) -> None:
    name, *arguments = json.loads(request)
    print(json.dumps({"drive": drive, "forecast": forecast}[name](*arguments), default=float))


def main() -> None:
    if sys.argv[1:2] == ["call"]:
        return call(sys.argv[2])
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    benchmarks = {each.__name__: each for each in (scale, slab, survey)}
    parser.add_argument("benchmark", choices=benchmarks)
    parser.add_argument("--mocks", type=int, help=f"by default {MOCKS}")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--folder", help="where the temporary stores go")
    parser.add_argument("--subsets", type=int, default=50, help="of `scale`")
    parser.add_argument("--ns-per-pair", type=float, default=2, help="as `slab` prints")
    parser.add_argument("--points", type=int, default=SLAB_POINTS, help="of `slab`")
    parser.add_argument("--galaxies", type=int, default=1_500_000, help="of `survey`")
    parser.add_argument("--patches", action="store_true", help="of `survey`")
    options = parse(parser, mocks=2, workers=1, subsets=2, points=5000, galaxies=5000)
    options.mocks = options.mocks or MOCKS[options.benchmark]
    return benchmarks[options.benchmark](options)


if __name__ == "__main__":
    main()
