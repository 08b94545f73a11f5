"""Workers in Slurm jobs of their own, submitted through dask-jobqueue."""

import os
import re
import shlex
import shutil
import sys
import time
from pathlib import Path
from typing import Any
from unittest import mock

import dask

from covflow.cluster import sizing, workers
from covflow.cluster.keeper import Site
from covflow.cluster.sizing import optional, slurm
from covflow.cluster.waiting import Trouble
from covflow.errors import InputError, Note, warn
from covflow.messages import say
from covflow.workflow.cluster_settings import ClusterSettings, memory_bytes, walltime_seconds

# On import it would make Ctrl-C exit with status 0, or fail if this is not the main thread.
with mock.patch("signal.signal"):
    from dask_jobqueue.slurm import SLURMJob

_LISTING_SECONDS = 30  # for a new job to appear, since some sites answer squeue from a cache
# Sites put their own lines among those of Slurm's commands.
_JOB_ID = re.compile(r"^(?:Submitted batch job )?(\d+)(?:;\S+| on cluster \S+)?$", re.MULTILINE)
_LISTED_JOB = re.compile(r"^ *(\d\S*) ([A-Z]{1,3}) (.*)$", re.MULTILINE)
_ENDED = {"BF": "BOOT_FAIL", "CA": "CANCELLED", "CD": "COMPLETED", "CG": "", "DL": "DEADLINE"}
_ENDED |= {"F": "FAILED", "NF": "NODE_FAIL", "OOM": "OUT_OF_MEMORY", "PR": "PREEMPTED"}
_ENDED |= {"TO": "TIMEOUT"}
# Slurm accepts such a job, and leaves it in the queue for ever.
_HOPELESS = {
    "PartitionTimeLimit": "walltime",
    "QOSMaxWallDurationPerJobLimit": "walltime",
    "AssocMaxWallDurationPerJobLimit": "walltime",
    "PartitionConfig": "walltime, partition, memory, threads and workers_per_job",
    "MaxMemPerLimit": "memory",
    "InvalidQOS": "sbatch_options",
    "BadConstraints": "sbatch_options",
}


class WorkerJob(SLURMJob):
    """dask-jobqueue quotes nothing. So the script's words are quoted for it, and the user's
    values are arguments of sbatch, where no shell or #SBATCH parser reads them."""

    def __init__(self, settings: ClusterSettings, site: Site, name: str, processes: int) -> None:
        walltime = walltime_seconds(settings.walltime)
        margin = sizing.retirement_margin(walltime)
        exports = (f"{variable}={value}" for variable, value in workers.ENVIRONMENT.items())
        super().__init__(
            scheduler=shlex.quote(site.address),
            name=name,
            cores=processes * settings.threads,
            processes=processes,
            memory="1GiB",  # it insists on an amount, which is taken out below
            interface="",  # a worker takes the one that leads to the scheduler
            shebang="#!/usr/bin/env bash",
            python=shlex.join([sys.executable, "-P"]),
            worker_command=workers.NODE_COMMAND,
            job_script_prologue=[
                'echo "Slurm job $SLURM_JOB_ID on $HOSTNAME"',
                *(_of_dask("job-script-prologue") or ()),
                *settings.setup,
                shlex.join(["export", *exports]),
            ],
            worker_extra_args=[
                *(_of_dask("worker-extra-args") or ()),
                shlex.join(
                    ["--nworkers", str(processes), *workers.worker_options(site.key_folder)]
                ),
                f'--lifetime="$(({walltime - margin} - SECONDS))"',
                f"--lifetime-stagger {margin // 4}s",
            ],
        )
        self.job_header: str
        if not _of_dask("job-mem"):
            self.job_header = re.sub(r"(?m)^#SBATCH --mem=1G$", "", self.job_header, count=1)
        memory = settings.memory and f"{-(-processes * memory_bytes(settings.memory) // 2**20)}M"
        log = _literal_pattern(site.log(name))
        self.options = [f"--job-name={site.name}", f"--output={log}", f"--error={log}"]
        for key, directive, value in (
            ("time", "-t ", settings.walltime),
            ("partition", "-p ", settings.partition),
            ("account", "-A ", settings.account),
            ("mem", "--mem=", memory),
        ):
            spellings = f"#SBATCH {directive}{value}\n--{key}="
            if value and not any(skip in spellings for skip in self.job_directives_skip):
                self.options.append(f"--{key}={value}")
        self.options += ["--parsable", "--no-requeue"]


def _of_dask(key: str) -> Any:
    return dask.config.get(f"jobqueue.slurm.{key}", None)


def _literal_pattern(path: Path) -> str:
    """Slurm expands % in a file name, unless the name holds a backslash."""
    text = str(path)
    return text.replace("\\", "\\\\") if "\\" in text else text.replace("%", "%%")


class Jobs:
    def __init__(self, settings: ClusterSettings) -> None:
        for command in ("sbatch", "squeue", "scancel"):
            if not shutil.which(command):
                raise InputError(
                    f'cluster.kind is "slurm", and there is no {command} on this machine. Run on '
                    "a login node, or add --cluster local."
                )
        self._settings = settings
        self._total = settings.workers or settings.workers_per_job
        sizing.allow_files(settings, self._total)
        self._names: dict[str, str] = {}  # by job id
        # Groups that squeue has not listed yet: the ids that sbatch gave, and when it was asked.
        self._unlisted: dict[str, tuple[list[str], float]] = {}
        self._reasons: set[str] = {"None"}
        self._nodes = sizing.partition_nodes(sizing.partition_of(settings))
        self.node_addresses = [node.address for node in self._nodes]
        self.interface: str | None = _of_dask("interface")
        waste = sizing.whole_nodes(settings, self._nodes)
        self._is_size_checked = bool(waste)
        if waste:
            warn(Note("unsuited-cluster", waste))
        self.slots = -(-self._total // settings.workers_per_job)
        self.description = f"Asking Slurm for {self._total} worker(s) in {self.slots} job(s)."
        if job := os.environ.get("SLURM_JOB_ID"):
            say(f"Workers get jobs of their own. To count in job {job}, add --cluster allocation.")

    def start(self, site: Site, slot: int, name: str) -> None:
        most = self._settings.workers_per_job
        job = WorkerJob(self._settings, site, name, min(most, self._total - slot * most))
        options = [*job.options, *self._whole_cores(), *self._settings.sbatch_options]
        self._unlisted[name] = [], -_LISTING_SECONDS  # sbatch can fail after submitting
        try:
            with job.job_file() as script:
                answer = slurm("sbatch", *options, script)
        except OSError as error:
            raise InputError(f"Slurm refused a worker job. Check [cluster].\n{error}") from None
        self._unlisted[name] = _JOB_ID.findall(answer), time.monotonic()

    def _whole_cores(self) -> list[str]:
        """Slurm would put two workers on the two threads of one core."""
        chosen = [*self._settings.sbatch_options, *(_of_dask("job-extra-directives") or ())]
        chosen += [name.lower().replace("_", "-") for name in os.environ if "SBATCH_" in name]
        is_chosen = re.search(r"hint|(threads|ntasks)-per-core|extra-node|^-B", "\n".join(chosen))
        if is_chosen or _of_dask("job-cpu"):
            return []
        cores = sizing.cores_per_job(self._settings)
        has_room = any(node.threads_per_core > 1 and node.cores >= cores for node in self._nodes)
        return ["--threads-per-core=1"] * has_room

    def alive(self, site: Site) -> set[str]:
        options = "--all", "--states=all", "--noheader", "--format=%i %t %r"
        jobs = _LISTED_JOB.findall(slurm("squeue", *options, *_ours(site)))
        self._identify([job for job, _, _ in jobs])
        for job, state, reason in jobs:
            if (name := self._names.get(job, "")) and state in (*_ENDED, "PD"):
                remedy = "Raise cluster.memory" if state == "OOM" else ""
                site.troubles[name] = Trouble(state != "PD", _ENDED.get(state, reason), remedy)
            else:
                site.troubles.pop(name, None)
            if state == "PD" and reason not in self._reasons:
                self._note_reason(job, reason)
            elif state == "R" and not self._is_size_checked:
                self._check_size(job)
        alive = {self._names.get(job, "") for job, state, _ in jobs if state not in _ENDED}
        for name, (_, asked) in self._unlisted.items():
            if time.monotonic() - asked < _LISTING_SECONDS and not site.log(name).exists():
                alive.add(name)
        return alive

    def _identify(self, jobs: list[str]) -> None:
        """Every listed job is ours. One whose id sbatch did not give goes to the latest group."""
        given = {job: name for name, (ids, _) in self._unlisted.items() for job in ids}
        new = set(jobs) - self._names.keys()
        for job in sorted(new, key=lambda job: (job in given, len(job), job), reverse=True):
            name = given.get(job) or next(reversed(self._unlisted), "")
            if self._unlisted.pop(name, None):
                self._names[job] = name

    def _note_reason(self, job: str, reason: str) -> None:
        if reason in _HOPELESS and not self._has_other_hope(job):
            raise InputError(
                f"Slurm will never start the worker jobs ({reason}). "
                f"Check cluster.{_HOPELESS[reason]}."
            )
        self._reasons.add(reason)
        say(f"Worker jobs are waiting in the queue ({reason}).")

    def _has_other_hope(self, job: str) -> bool:
        """For a job with several partitions, Slurm gives the reason of only one."""
        listed = optional("squeue", "--all", "--noheader", "--format=%P", f"--jobs={job}").split()
        partitions = listed[-1] if listed else sizing.partition_of(self._settings) or ""
        if "," not in partitions:
            return False
        limits = {node.time_limit for node in sizing.partition_nodes(partitions)}
        try:
            return max(map(walltime_seconds, limits)) >= walltime_seconds(self._settings.walltime)
        except ValueError:  # a limit is infinite, or none is known
            return True

    def _check_size(self, job: str) -> None:
        self._is_size_checked = True
        listed = optional("squeue", "--all", "--noheader", "--format=%C", f"--jobs={job}").split()
        if listed and listed[-1].isdecimal() and self._nodes:
            cores = int(listed[-1]) // max(node.threads_per_core for node in self._nodes)
            if waste := sizing.idle_cores(self._settings, cores):
                say(f"Warning: {waste}")

    def stop(self, site: Site) -> None:
        """By name, which also finds a job whose sbatch timed out after submitting it."""
        try:
            slurm("scancel", *_ours(site))
        except OSError as error:
            say(f"{error}\nWorker jobs may be left. End them with: scancel --name={site.name}")


def _ours(site: Site) -> list[str]:
    return [f"--name={site.name}", f"--user={os.getuid()}"]
