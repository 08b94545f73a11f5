"""Workers on the nodes of the Slurm job that this process runs in, one job step on each."""

import os
import re
import subprocess
import sys
import time

from covflow.cluster import machine, sizing, workers
from covflow.cluster.keeper import Site
from covflow.errors import InputError
from covflow.workflow.cluster_settings import ClusterSettings

_STOP_SECONDS = 10
# srun would apply the job's layout of tasks to each step.
_LAYOUT = re.compile(
    r"(SLURM|SRUN)_(NTASKS|NPROCS|CPUS_PER_TASK|TRES_PER_TASK|CPU_BIND|DISTRIB|HINT|CLUSTERS)"
)


def cores_by_node(text: str) -> list[int]:
    """Slurm's short list of the CPUs that a job has on each node.

    >>> cores_by_node("72(x2),36")
    [72, 72, 36]
    """
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", text)
    return [int(cores) for cores, nodes in runs for _ in range(int(nodes or 1))]


def share_workers(cores: list[int], threads: int, total: int | None) -> list[int]:
    """The workers of each node: as many as fit, or `total` in proportion to that.

    >>> share_workers([8, 8, 4], 2, None), share_workers([8, 8, 4], 2, 5)
    ([4, 4, 2], [2, 2, 1])
    """
    room = [count // threads for count in cores]
    places = sorted((i / most, node) for node, most in enumerate(room) for i in range(most))
    if len(places) < (total or 1):
        raise InputError(
            f"this job's {sum(cores)} core(s) have room for {len(places)} worker(s) of {threads} "
            "thread(s). Lower cluster.workers or cluster.threads, or ask sbatch for more."
        )
    shares = [0] * len(cores)
    for _, node in places[:total]:
        shares[node] += 1
    return shares


def physical_cores(cpus: list[int], nodes: list[sizing.Node]) -> list[int]:
    """Slurm calls each thread of a core a CPU, unless the job has asked for one thread a core."""
    if os.environ.get("SLURM_THREADS_PER_CORE") == "1":
        return [min(count, max((node.cores for node in nodes), default=count)) for count in cpus]
    threads = min((node.threads_per_core for node in nodes), default=machine.threads_per_core())
    return [max(count // threads, 1) for count in cpus]


class Steps:
    interface: str | None = None

    def __init__(self, settings: ClusterSettings) -> None:
        cpus = cores_by_node(os.environ.get("SLURM_JOB_CPUS_PER_NODE", ""))
        if not cpus:
            raise InputError(
                'the "allocation" kind of cluster uses the Slurm job that covflow runs in, and '
                "there is none. Start it under sbatch or salloc, or add --cluster slurm."
            )
        nodes = sizing.job_nodes()
        cores = physical_cores(cpus, nodes)
        fits = sum(count // settings.threads for count in cores) >= (settings.workers or 1)
        shares = share_workers(cores if fits else cpus, settings.threads, settings.workers)
        sizing.allow_files(settings, sum(shares))
        self.node_addresses = [node.address for node in nodes]
        self._shares = [(node, count) for node, count in enumerate(shares) if count]
        self._threads = settings.threads
        self._steps: dict[str, subprocess.Popen[bytes]] = {}
        self.slots = len(self._shares)
        self.description = f"Starting {sum(shares)} worker(s) on {self.slots} node(s) of this job."

    def start(self, site: Site, slot: int, name: str) -> None:
        node, count = self._shares[slot]
        command = [
            *("srun", f"--job-name={name}", "--nodes=1", "--ntasks=1", f"--relative={node}"),
            *("--overlap", "--whole", "--cpu-bind=none", "--mpi=none", "--export=ALL"),
            *(sys.executable, "-P", "-m", workers.NODE_COMMAND, site.address),
            *("--name", name, "--nworkers", str(count), "--nthreads", str(self._threads)),
            *workers.worker_options(site.key_folder),
        ]
        environment = {key: value for key, value in os.environ.items() if not _LAYOUT.match(key)}
        try:
            with site.log(name).open("wb") as log:
                self._steps[name] = subprocess.Popen(
                    command,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    env=environment | workers.ENVIRONMENT,
                    start_new_session=True,  # out of the reach of Ctrl-C
                )
        except OSError as error:
            raise InputError(f"workers cannot be started with srun: {error}.") from None

    def alive(self, site: Site) -> set[str]:
        self._steps = {name: step for name, step in self._steps.items() if step.poll() is None}
        return set(self._steps)

    def stop(self, site: Site) -> None:
        for step in self._steps.values():
            step.terminate()  # on which srun kills its tasks
        deadline = time.monotonic() + _STOP_SECONDS
        for step in self._steps.values():
            try:
                step.wait(max(deadline - time.monotonic(), 0))
            except subprocess.TimeoutExpired:
                step.kill()
                step.wait()
