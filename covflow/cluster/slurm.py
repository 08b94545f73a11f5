"""Workers in Slurm jobs of their own, submitted through dask-jobqueue."""

import asyncio
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

from covflow.cluster import workers
from covflow.cluster.job_supply import Site
from covflow.errors import InputError
from covflow.messages import say
from covflow.workflow.cluster_settings import ClusterSettings, memory_bytes, walltime_seconds

# On import it would make Ctrl-C exit with status 0, or fail if this is not the main thread.
with mock.patch("signal.signal"):
    from dask_jobqueue.slurm import SLURMJob

_COMMAND_SECONDS = 60
# Slurm accepts such a job, and leaves it in the queue for ever.
_HOPELESS = {
    "PartitionTimeLimit": "walltime",
    "QOSMaxWallDurationPerJobLimit": "walltime",
    "AssocMaxWallDurationPerJobLimit": "walltime",
    "PartitionConfig": "partition, memory, threads and workers_per_job",
    "MaxMemPerLimit": "memory",
    "InvalidQOS": "sbatch_options",
    "BadConstraints": "sbatch_options",
}


class WorkerJob(SLURMJob):
    """dask-jobqueue quotes nothing. So the script's words are quoted for it, and the user's
    values are arguments of sbatch, where no shell or #SBATCH parser reads them."""

    def __init__(self, settings: ClusterSettings, site: Site, name: str, processes: int) -> None:
        walltime = walltime_seconds(settings.walltime)
        margin = min(max(walltime // 10, 30), 300, walltime // 2)
        exports = (f"{variable}={value}" for variable, value in workers.ENVIRONMENT.items())
        super().__init__(
            scheduler=shlex.quote(site.address),
            name=name,
            cores=processes * settings.threads,
            processes=processes,
            # It insists on an amount. Slurm is given the real one, or left to its default.
            memory="1GB",
            job_directives_skip=["--mem="],
            interface="",  # a worker takes the one that leads to the scheduler
            shebang="#!/usr/bin/env bash",
            python=shlex.join([sys.executable, "-P"]),
            worker_command="distributed.cli.dask_worker",
            job_script_prologue=[
                'echo "Slurm job $SLURM_JOB_ID on $HOSTNAME"',
                *settings.setup,
                shlex.join(["export", *exports]),
            ],
            worker_extra_args=[
                shlex.join(workers.worker_options(site.key_folder)),
                f'--lifetime "$(({walltime - margin} - SECONDS))s"',
                f"--lifetime-stagger {margin // 4}s",
            ],
        )
        memory = settings.memory and f"{-(-processes * memory_bytes(settings.memory) // 2**20)}M"
        options = {
            "job-name": site.name,
            "output": _literal_pattern(site.log(name)),
            "error": _literal_pattern(site.log(name)),
            "time": settings.walltime,
            "partition": settings.partition,
            "account": settings.account,
            "mem": memory,
        }
        self._options = [f"--{key}={value}" for key, value in options.items() if value]
        self._options += ["--parsable", "--no-requeue", *settings.sbatch_options]

    async def _submit_job(self, script_filename: str) -> str:
        return _slurm("sbatch", *self._options, script_filename)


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
        self._names: dict[str, str] = {}  # by job id
        self._reasons: set[str] = {"None"}
        self.slots = -(-self._total // settings.workers_per_job)
        self.description = f"Asking Slurm for {self._total} worker(s) in {self.slots} job(s)."
        if job := os.environ.get("SLURM_JOB_ID"):
            say(f"Workers get jobs of their own. To count in job {job}, add --cluster allocation.")

    def start(self, site: Site, slot: int, name: str) -> None:
        most = self._settings.workers_per_job
        job = WorkerJob(self._settings, site, name, min(most, self._total - slot * most))
        try:
            asyncio.run(job.start())
        except OSError as error:
            raise InputError(f"Slurm refused a worker job. Check [cluster].\n{error}") from None
        self._names[job.job_id] = name

    def alive(self, site: Site) -> set[str] | None:
        try:
            listed = _slurm("squeue", "--all", "--noheader", "--format=%i %t %r", *_ours(site))
        except OSError:
            return None
        jobs = [line.split(maxsplit=2) for line in listed.splitlines()]
        for reason in {job[2] for job in jobs if job[1:2] == ["PD"]} - self._reasons:
            if reason in _HOPELESS:
                raise InputError(
                    f"Slurm will never start the worker jobs ({reason}). "
                    f"Check cluster.{_HOPELESS[reason]}."
                )
            self._reasons.add(reason)
            say(f"Worker jobs are waiting in the queue ({reason}).")
        return {self._names[job[0]] for job in jobs if job and job[0] in self._names}

    def stop(self, site: Site) -> None:
        """By name, which also finds a job whose sbatch timed out after submitting it."""
        try:
            _slurm("scancel", *_ours(site))
        except OSError as error:
            say(f"{error}\nWorker jobs may be left. End them with: scancel --name={site.name}")


def _ours(site: Site) -> list[str]:
    return [f"--name={site.name}", f"--user={os.getuid()}"]


def _slurm(*command: str) -> str:
    """What a Slurm command prints. If it fails, an `OSError` holds its complaint."""
    # A job that this process runs in would pass its sizes on, and filters would hide our jobs.
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("SLURM_", "SQUEUE_", "SCANCEL_"))
        or name.startswith(("SLURM_CONF", "SLURM_JWT", "SLURM_CLUSTERS"))
    }
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            env=environment,
            timeout=_COMMAND_SECONDS,
            start_new_session=True,  # out of the reach of Ctrl-C
        )
    except subprocess.TimeoutExpired:
        raise OSError(f"{command[0]} gave no answer in {_COMMAND_SECONDS} seconds.") from None
    if done.returncode:
        raise OSError(done.stderr.strip() or f"{command[0]} ended with status {done.returncode}.")
    return done.stdout
