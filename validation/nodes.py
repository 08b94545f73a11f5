"""Runs on a Slurm of two nodes, one of which is lost or cut off. It needs root, and Slurm.

    python -m validation.nodes [--kind slurm] [--fault "cut off"]

The controller and each node have a network namespace of their own, and every host name resolves
to loopback. No `interface` is given. Each store must equal a local run's, byte for byte.
"""

import argparse
import contextlib
import itertools
import os
import re
import signal
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from validation.gates import VICTIM
from validation.machines import ROOT, Machine, slurm_cluster
from validation.processes import Cluster, Command, contents, wait_until

KINDS, FAULTS = ("slurm", "allocation"), ("none", "lost", "cut off")
MOCKS = 24
_WORKFLOW = f"""
mocks = {{ generator = "poisson", count = {MOCKS}, density = 4e-4 }}
geometry = {{ box = [100, 100, 100] }}
randoms = {{ subsets = 2 }}
bins = {{ s = {{ start = 10, stop = 40, step = 10 }}, mu = 4, los = "z" }}
reduce = {{ ells = [0] }}
cluster = {{ kind = "slurm", workers = 2, threads = 2 }}
"""
_QUICK_TO_NOTICE = {
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s",  # the least that Dask takes
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "15s",
}


def local_store(folder: Path) -> dict[str, bytes]:
    (folder / "local.toml").write_text(_WORKFLOW)
    arguments = "run", folder / "local.toml", "--output", folder / "local", "--cluster"
    with Cluster(folder, 1) as cluster, Command(folder / "log", *arguments, cluster.address) as run:
        assert run.wait() == 0, run.output
    return contents(folder / "local/counts.zarr")


def store_from_nodes(login: Machine, folder: Path, kind: str, fault: str) -> dict[str, bytes]:
    """Both nodes are in the middle of a unit when the fault strikes."""
    (folder / "work.toml").write_text(_WORKFLOW)
    gates = {name: folder / f"hold-{name}" for name in ("n1", VICTIM, f"{MOCKS - 1}-1")}
    for gate in gates.values():
        gate.touch()
    with contextlib.chdir(folder):
        status, output = _start(login, folder, kind)

    def reach(condition: Callable[[], object], what: str) -> None:
        with contextlib.suppress(TimeoutError):
            wait_until(lambda: condition() or status() is not None, what)
        assert condition(), f"waited in vain for {what}:\n{output()}"

    reach(lambda: all([*folder.glob(f"held-{n}-*")] for n in ("n1", VICTIM)), "both nodes to count")
    unit = next(folder.glob(f"held-{VICTIM}-*")).name.split("-")[2:]
    chunk = folder / f"run/counts.zarr/rr_norm/c.{'.'.join(unit)}"
    if fault != "none":
        login.output("ip", "link", "set", f"to-{VICTIM}", "down")
    if fault == "lost":
        _switch_off(login)
    gates.pop("n1").unlink()
    if fault != "none":
        reach(chunk.exists, "the other node to take the unit over")
    if fault == "cut off":
        first = chunk.stat().st_mtime_ns
        login.output("ip", "link", "set", f"to-{VICTIM}", "up")
        gates.pop(VICTIM).unlink()
        reach(lambda: chunk.stat().st_mtime_ns != first, "the old unit to be written again")
    for gate in gates.values():
        gate.unlink()

    reach(lambda: status() is not None, "the run to end")
    assert status() == 0, output()
    assert "Traceback" not in output(), output()
    logs = "".join(path.read_text() for path in folder.glob("covflow-logs/*/worker*.log"))
    assert set(re.findall(r"Start worker at: +tls://([\d.]+)", logs)) == {"192.0.2.1", "192.0.2.2"}
    return contents(folder / "run/counts.zarr")


def _start(
    login: Machine, folder: Path, kind: str
) -> tuple[Callable[[], int | None], Callable[[], str]]:
    """Functions that give the run's exit status, once it has one, and what it has printed."""
    variables = {"GATES": str(folder), "DASK_DISTRIBUTED__WORKER__PRELOAD": "['validation.gates']"}
    variables |= _QUICK_TO_NOTICE
    arguments = "work.toml", "--output", "run"
    if kind == "slurm":
        run = login.python("covflow", "run", *arguments, env=variables)
        return lambda: run.process.exitcode, lambda: run.output
    # The status is the driver's own: Slurm is slow to end a job whose node is gone.
    script = (ROOT / "deploy/slurm/allocation.sbatch").read_text()
    script = script.replace(
        "exec covflow", "trap 'echo $? >.status; mv .status status' EXIT\ncovflow"
    )
    (folder / "job.sh").write_text(script)
    login.output("sbatch", "--nodes=2", "--output=job.log", "job.sh", *arguments, env=variables)
    status = folder / "status"
    return lambda: int(status.read_text()) if status.exists() else None, (
        folder / "job.log"
    ).read_text


def _switch_off(login: Machine) -> None:
    pid = Path(login.environment["SLURM_CONF"]).with_name(f"{VICTIM}.pid")
    os.kill(int(pid.read_text()), signal.SIGKILL)
    pid.unlink()
    # As Slurm itself does after five minutes of silence.
    login.output("scontrol", "update", f"nodename={VICTIM}", "state=down", "reason=lost")


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kind", choices=KINDS, action="append")
    parser.add_argument("--fault", choices=FAULTS, action="append")
    options, results = parser.parse_args(arguments), []
    print("| Kind | Second node | Store |\n| --- | --- | --- |", flush=True)
    with tempfile.TemporaryDirectory() as root:
        expected = local_store(Path(root))
        for kind, fault in itertools.product(options.kind or KINDS, options.fault or FAULTS):
            with slurm_cluster(nodes=2) as login:
                found = store_from_nodes(login, Path(tempfile.mkdtemp(dir=root)), kind, fault)
            results.append(found == expected)
            verdict = "identical" if found == expected else "DIFFERENT"
            print(f"| {kind} | {fault.replace('none', 'no fault')} | {verdict} |", flush=True)
    return int(not all(results))


if __name__ == "__main__":
    sys.exit(main())
