"""How many workers a cluster has and how long they live, and whether that serves."""

import datetime

from covflow.cluster import machine, slurm_site
from covflow.cluster.slurm_site import Node
from covflow.errors import InputError
from covflow.workflow.cluster_settings import ClusterSettings, walltime_seconds

SHORTER_UNITS = "Raise cluster.walltime, or lower randoms.size for shorter units"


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
        nodes = slurm_site.partition_nodes(slurm_site.partition_of(settings))
        found.append(whole_nodes(settings, nodes))
    return [message for message in found if message]
