"""What a site's nodes offer, as Slurm's commands tell, and whether a cluster suits them."""

import datetime
import os
import re
import subprocess
from dataclasses import dataclass

import dask

from covflow.cluster import machine
from covflow.errors import InputError
from covflow.workflow.cluster_settings import ClusterSettings, walltime_seconds

_COMMAND_SECONDS, _OPTIONAL_SECONDS = 60, 10
# A job that this process runs in would pass its sizes on, filters would hide our jobs, and these
# variables of sbatch would make it wait, submit many jobs, or submit them out of squeue's sight.
_HARMFUL = re.compile(
    r"SLURM_(?!CONF|JWT|CLUSTERS)|SQUEUE_|SCANCEL_|SINFO_"
    r"|SBATCH_(WAIT|CLUSTERS|ARRAY_INX|CPUS_PER_GPU|TEST_ONLY)$"
)
_NODE = re.compile(r"^(\S+) (\d+) (\d+) (\d+) (\S+?)(\*?) (\S+) (\S+)$", re.MULTILINE)
_WHOLE_NODES = re.compile(r"PartitionName=(\S+) .* Exclusive=(?:NODE|TOPO)\b")
SHORTER_UNITS = "Raise cluster.walltime, or lower randoms.size for shorter units"


def slurm(*command: str, seconds: float = _COMMAND_SECONDS) -> str:
    """What a Slurm command prints. If it fails, an `OSError` holds its complaint."""
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            env={name: value for name, value in os.environ.items() if not _HARMFUL.match(name)},
            timeout=seconds,
            start_new_session=True,  # out of the reach of Ctrl-C
        )
    except subprocess.TimeoutExpired:
        raise OSError(f"{command[0]} gave no answer in {seconds:g} seconds.") from None
    if done.returncode:
        raise OSError(done.stderr.strip() or f"{command[0]} ended with status {done.returncode}.")
    return done.stdout


def optional(*command: str) -> str:
    """The answer to a question that a run can do without, or "" if there is none."""
    try:
        return slurm(*command, seconds=_OPTIONAL_SECONDS)
    except OSError:
        return ""


@dataclass(frozen=True)
class Node:
    """A compute node, as a member of one partition."""

    address: str
    cores: int
    threads_per_core: int  # Slurm calls each of them a CPU
    is_default: bool
    time_limit: str
    is_exclusive: bool


def _nodes(*filters: str) -> list[Node]:
    listed = optional("sinfo", "--noheader", "--Node", "--format=%o %c %X %Y %P %l %h", *filters)
    # From Slurm 26.05, sinfo says NO of a partition of whole nodes, and only scontrol knows.
    whole = _WHOLE_NODES.findall(optional("scontrol", "--all", "--oneliner", "show", "partition"))
    found = []
    for address, cpus, sockets, per_socket, partition, star, limit, sharing in _NODE.findall(
        listed
    ):
        cores = max(min(int(sockets) * int(per_socket), int(cpus)), 1)
        threads = max(int(cpus) // cores, 1)
        is_whole = sharing == "EXCLUSIVE" or partition in whole
        found.append(Node(address, cores, threads, bool(star), limit, is_whole))
    return found


def partition_nodes(partition: str | None) -> list[Node]:
    """Those of one or more partitions, or else of the default one."""
    if partition:
        return _nodes(f"--partition={partition}")
    return [node for node in _nodes() if node.is_default]


def job_nodes() -> list[Node]:
    """Those of the job that this process runs in."""
    names = os.environ.get("SLURM_JOB_NODELIST")
    return _nodes("--all", f"--nodes={names}") if names else []


def partition_of(settings: ClusterSettings) -> str | None:
    """The partitions that worker jobs ask for, in sbatch's order of precedence."""
    for option in reversed(settings.sbatch_options):
        if match := re.fullmatch(r"(?:--partition=|-p)(.+)", option):
            return match[1]
    of_dask = dask.config.get("jobqueue.slurm.queue", None)
    return settings.partition or os.environ.get("SBATCH_PARTITION") or of_dask


def default_workers(settings: ClusterSettings) -> int:
    """Of a local cluster."""
    return max(machine.physical_cores() // settings.threads, 1)


def retirement_margin(walltime: int) -> int:
    """How many seconds before the end of its job a worker leaves."""
    return min(max(walltime // 10, 30), 300, walltime // 2)


def cores_per_job(settings: ClusterSettings) -> int:
    most = settings.workers_per_job
    return min(most, settings.workers or most) * settings.threads


def allow_files(settings: ClusterSettings, workers: int) -> None:
    """Raise the driver's limit on open files, or `InputError` if it cannot be high enough."""
    each = machine.FILES_TO_SCHEDULE + machine.FILES_TO_START * (settings.kind == "local")
    machine.allow_files(workers, each)


def idle_cores(settings: ClusterSettings, given: int) -> str | None:
    """A warning if Slurm gives a job many more cores than its workers use."""
    used = cores_per_job(settings)
    if given < 2 * used:
        return None
    return (
        f"Slurm gives each worker job {given} cores, as where whole nodes are billed, and its "
        f"workers use {used}. Set cluster.workers_per_job to {given // settings.threads}, and "
        "cluster.workers to a multiple of that, or choose a shared partition."
    )


def whole_nodes(settings: ClusterSettings, nodes: list[Node]) -> str | None:
    is_asked = "--exclusive" in settings.sbatch_options
    if nodes and (is_asked or all(node.is_exclusive for node in nodes)):
        return idle_cores(settings, min(node.cores for node in nodes))
    return None


def shortcomings(settings: ClusterSettings, longest_seconds: float) -> list[str]:
    """Why this cluster may not suit a run whose longest unit, with its loading, takes so long."""
    found: list[str | None] = []
    if not settings.address and settings.kind in ("local", "slurm"):
        default = default_workers(settings) if settings.kind == "local" else 1
        try:
            allow_files(settings, settings.workers or default)
        except InputError as error:
            found.append(str(error))
    if settings.kind == "slurm":
        walltime = walltime_seconds(settings.walltime)
        if longest_seconds > (life := walltime - retirement_margin(walltime)):
            longest, left = (datetime.timedelta(seconds=round(t)) for t in (longest_seconds, life))
            found.append(
                f"the longest unit takes {longest}, and the wall time leaves a worker {left}, so "
                f"the run could not finish. {SHORTER_UNITS}."
            )
        nodes = partition_nodes(partition_of(settings))
        found.append(whole_nodes(settings, nodes))
    return [message for message in found if message]
