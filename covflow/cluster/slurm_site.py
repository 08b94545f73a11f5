"""Running Slurm's commands, and what they say about the site's nodes."""

import os
import re
import subprocess
from dataclasses import dataclass

import dask

from covflow.workflow.cluster_settings import ClusterSettings

_COMMAND_SECONDS, _OPTIONAL_SECONDS = 60, 10
# A job that this process runs in would pass its sizes on, filters would hide our jobs, and these
# variables of sbatch would make it wait, submit many jobs, or submit them out of squeue's sight.
_HARMFUL = re.compile(
    r"SLURM_(?!CONF|JWT|CLUSTERS)|SQUEUE_|SCANCEL_|SINFO_"
    r"|SBATCH_(WAIT|CLUSTERS|ARRAY_INX|CPUS_PER_GPU|TEST_ONLY)$"
)
_NODE = re.compile(r"^(\S+) (\d+) (\d+) (\d+) (\S+?)(\*?) (\S+) (\S+)$", re.MULTILINE)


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
    found = []
    for address, cpus, sockets, per_socket, _, star, limit, sharing in _NODE.findall(listed):
        cores = max(min(int(sockets) * int(per_socket), int(cpus)), 1)
        threads = max(int(cpus) // cores, 1)
        found.append(Node(address, cores, threads, bool(star), limit, sharing == "EXCLUSIVE"))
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
