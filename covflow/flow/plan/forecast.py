"""`covflow plan`: check every input, time a sample, and forecast what is left of the run."""

import math
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import psutil
from dask.system import CPU_COUNT

from covflow.analysis.advice import plan_advice
from covflow.cluster import sizing
from covflow.errors import Note, warn
from covflow.files import Location, is_url
from covflow.flow.graph import TASKS_PER_THREAD
from covflow.flow.monitor.progress import duration
from covflow.flow.plan import overheads, preflight
from covflow.flow.plan.mock_sizes import check_randoms, inspect_mocks
from covflow.flow.plan.trial import SampledJob, Trial, run_trial
from covflow.flow.reconcile import plan_changes
from covflow.flow.tasks import DD, MockWork
from covflow.measure.loaded import forget_catalogues
from covflow.measure.patching import wider_bins
from covflow.store.folder import Folder
from covflow.store.lease import holder
from covflow.store.ledger import Ledger
from covflow.workflow.cluster_settings import ClusterSettings, memory_bytes
from covflow.workflow.resolved import catalogues
from covflow.workflow.workflow import Workflow

_WORKER_BYTES = 300e6  # Python, the libraries and the kernels
_PATCH_COST = 1.2  # of a count in patches, over the plain one


@dataclass
class Forecast:
    """The cost of the units that the store lacks, those of failing mocks aside."""

    total_mocks: int
    total_units: int
    failures: dict[str, str]  # the cause, by mock
    notes: list[str]
    mocks: int = 0
    units: int = 0
    tasks: int = 0
    workers: int = 0
    threads: int = 0  # of each worker
    timed_mocks: int = 0
    seconds: dict[str, float] = field(default_factory=dict)  # sums by kind, as in the ledger
    startup_seconds: float = 0
    counting_seconds: float = 0
    reduction_seconds: float = 0
    worker_bytes: int = 0
    bytes: int = 0
    files: int = 0
    packed_files: int = 0  # of the whole store
    has_warnings: bool = False  # about the inputs
    advice: list[str] = field(default_factory=list)  # on whether the mocks serve the bins
    title: str = ""  # where the run has several stores
    catalogues: dict[str, str] = field(default_factory=dict)

    @property
    def core_hours(self) -> float:
        return sum(self.seconds.values()) / 3600

    @property
    def wall_seconds(self) -> float:
        return self.startup_seconds + self.counting_seconds + self.reduction_seconds

    def lines(self) -> list[str]:
        passing = (
            "none would fail, but read the warnings" if self.has_warnings else "no fault found"
        )
        failing = f"{len(self.failures):,} would fail" if self.failures else passing
        lines = [f"{self.title[:1].upper()}{self.title[1:]}:"] if self.title else []
        lines += [f"Checked the inputs of {_many(self.total_mocks, 'mock')}: {failing}."]
        lines += [f"  {label}: {text}" for label, text in self.catalogues.items()]
        lines += [f"Mock {name} would fail: {cause}" for name, cause in self.failures.items()]
        lines += self.notes
        if not self.units:
            lacking = (
                "no other unit" if self.failures else f"none of the {self.total_units:,} units"
            )
            return [*lines, f"There is nothing to count: the store lacks {lacking}."]
        shares = (f"{k} {t / sum(self.seconds.values()):.0%}" for k, t in self.seconds.items())
        rows = {
            "To count": f"{self.units:,} of {self.total_units:,} units, "
            f"in {_many(self.mocks, 'mock')}",
            "Tasks": f"about {self.tasks:,}",
            "Core-hours": f"{_figure(self.core_hours)} ({', '.join(shares)})",
            "Wall time": f"{duration(self.wall_seconds)} on {_many(self.workers, 'worker')} of "
            f"{_many(self.threads, 'thread')} (start-up {duration(self.startup_seconds)}, counting "
            f"{duration(self.counting_seconds)}, reduction {duration(self.reduction_seconds)})",
            "Memory": f"{_size(self.worker_bytes)} for each worker",
            "To write": f"{_size(self.bytes)} in {self.files:,} files",
            "Once packed": f"{self.packed_files:,} files in the whole store",
        }
        lines += [f"{label:<13}{text}" for label, text in rows.items()]
        return [*lines, f"Times are from {_many(self.timed_mocks, 'trial')} on this machine."]


def plan_run(workflow: Workflow, output: Location | None = None) -> list[Forecast]:
    """Forecast each store of `covflow run`. Nothing is written, and no cluster is started."""
    start = time.perf_counter()
    stores = preflight.check_run(workflow, output)
    checking_seconds = (time.perf_counter() - start) / len(stores)
    running = holder(Folder(workflow.run_folder(output)))
    forecasts = [_plan_store(each, checking_seconds, running) for each in stores]
    mocks = len({mock.source for mock in stores[0].inputs.mocks})
    forecasts[0].advice = [*plan_advice(workflow, mocks), *_wider_patches(workflow)]
    return forecasts


def _wider_patches(workflow: Workflow) -> Iterator[str]:
    for name, kept in wider_bins(workflow).items():
        bins = " by ".join(f"{len(edges) - 1} bins of {axis}" for axis, edges in kept.items())
        yield (
            f"The patches{f' of {name}' * (len(workflow.statistics) > 1)} are stored in {bins}. "
            "A later reduction in narrower bins, or with other edges, must count them again."
        )


def totals(forecasts: list[Forecast]) -> list[str]:
    """What is said of the whole run: the sums over several stores, and the advice."""
    if len(forecasts) < 2 or not any(each.units for each in forecasts):
        return forecasts[0].advice
    hours, seconds, size, files = (
        sum(getattr(each, name) for each in forecasts)
        for name in ("core_hours", "wall_seconds", "bytes", "files")
    )
    return [
        f"In all: {_figure(hours)} core-hours, at most {duration(seconds)} of wall time, and "
        f"{_size(size)} in {files:,} files.",
        *forecasts[0].advice,
    ]


def _plan_store(
    checked: preflight.CheckedStore, checking_seconds: float, running: str | None
) -> Forecast:
    workflow, inputs, folder, warnings = checked
    start = time.perf_counter()
    changes = plan_changes(workflow, inputs, folder, Ledger.read(folder), recount_changed=False)
    manifest = changes.store.manifest
    checking_seconds += time.perf_counter() - start

    inspected = inspect_mocks(workflow.ensemble, [work.files for work in changes.work])
    notes = list(changes.notes)
    if changes.has_new_first and manifest.patches:
        notes.append(
            "The first mock is new. If its patches differ, all are counted again by patch."
        )
    if running:
        notes.append(f"A run is in progress, as {running}; this is what it has left.")
    forecast = Forecast(
        len(inputs.mocks),
        changes.total_units,
        dict(inspected.failures),
        notes,
        has_warnings=bool(warnings),
        title=workflow.title,
        catalogues=dict(catalogues(workflow)),
    )
    if not inspected.mocks:
        return forecast

    job = SampledJob.of(workflow, inputs.shared_randoms, manifest.identity, manifest.jackknife)
    is_new = changes.missing == changes.total_units
    sizes = inspected.relative()
    try:
        trial = run_trial(job, inspected.mocks, sizes, must_load=is_new)
        forecast.failures.update(trial.failures | check_randoms(job, inspected))
    finally:
        forget_catalogues()
    warn(*trial.inspection.notes)
    trial.inspection.enter(manifest)
    forecast.has_warnings |= bool(trial.inspection.notes)
    work = [each for each in changes.work if each.files.name not in forecast.failures]
    if not (work and trial.samples):
        return forecast

    relative = np.array([sizes[each.files.name] for each in work])
    # The time of a count goes as the square of the size.
    relative *= np.where(manifest.is_cut()[[each.row for each in work]], _PATCH_COST**0.5, 1)
    _add_counting(forecast, workflow.cluster, work, relative, trial)
    in_driver = preflight.fits_in_driver(job, work[0].files)
    startup = checking_seconds + trial.first_load_seconds * (1 + in_driver)
    forecast.startup_seconds = startup + overheads.STARTUP_IMPORTS * overheads.import_seconds()
    forecast.reduction_seconds = overheads.reduction_seconds(changes.store)
    written = overheads.storage(changes.store, work, trial.samples)
    forecast.bytes, forecast.files, forecast.packed_files = written
    _warn_of_shortages(forecast, workflow.cluster, folder)
    return forecast


def _add_counting(
    forecast: Forecast,
    cluster: ClusterSettings,
    work: list[MockWork],
    sizes: np.ndarray,
    trial: Trial,
) -> None:
    """Fill in the units, and the time and the memory that they take."""
    workers = cluster.workers or (sizing.default_workers(cluster) if cluster.is_local else 1)
    threads = cores = workers * cluster.threads
    if not cluster.is_local:
        advice = "" if cluster.workers else " Give --workers for the size of your cluster."
        forecast.notes.append(f"The wall time leaves out any wait for workers.{advice}")
    elif threads > CPU_COUNT:
        cores = CPU_COUNT
        forecast.notes.append(f"The {threads} threads share this machine's {_many(cores, 'core')}.")

    has_dd = np.array([DD in each.units for each in work], int)
    numbers = {"load": np.ones(len(work), int), "dd": has_dd}
    numbers["subset"] = np.array([len(each.units) for each in work]) - has_dd
    each = {kind: trial.seconds(kind, sizes) for kind in numbers}
    seconds = {kind: float(each[kind] @ numbers[kind]) for kind in numbers if numbers[kind].any()}
    means = {kind: total / numbers[kind].sum() for kind, total in seconds.items()}
    tasks, batch = overheads.count_tasks(work, means, threads)

    longest = max(each[kind].max() for kind in seconds if kind != "load")
    for message in sizing.shortcomings(cluster, trial.first_load_seconds + float(longest)):
        warn(Note("unsuited-cluster", message))
    # Whole units do not share out evenly, and at the end some threads have nothing left.
    shared = sum(seconds.values()) / cores + longest * (1 - 1 / cores) / 2
    shared += tasks * overheads.TASK_SECONDS / cores
    counting = max(shared, each["load"].max() + longest, tasks * overheads.TASK_SECONDS)

    # Each worker does this once: it is start-up on the clock, and load in the ledger.
    warming = overheads.WARMING_IMPORTS * overheads.import_seconds()
    once = max(trial.first_load_seconds - each["load"].max(), 0) + warming
    seconds["load"] += min(workers, len(work)) * float(once)

    # A loaded batch stays until its last task is done, and a few tasks wait for each thread.
    counts_per_batch = max(tasks * batch / len(work) - 1, 1)
    waiting = 1 + math.ceil(TASKS_PER_THREAD * cluster.threads / counts_per_batch)
    loaded = min(waiting * batch, len(work)) * trial.mock_bytes
    memory = _WORKER_BYTES + trial.shared_bytes + loaded + cluster.threads * trial.working_bytes
    forecast.mocks, forecast.units = len(work), sum(len(each.units) for each in work)
    forecast.workers, forecast.threads = workers, cluster.threads
    forecast.tasks = tasks
    forecast.timed_mocks = len(trial.samples)
    forecast.seconds = seconds
    forecast.counting_seconds = float(counting)
    forecast.worker_bytes = round(memory)


def _warn_of_shortages(forecast: Forecast, cluster: ClusterSettings, folder: Folder) -> None:
    needed, memory = forecast.workers * forecast.worker_bytes, psutil.virtual_memory().total
    if cluster.is_local and needed > memory:
        text = f"the workers need {_size(needed)} of memory, and this machine has {_size(memory)}."
        remedy = "Use fewer workers with more threads each, which share their randoms."
        warn(Note("little-memory", text, remedy))
    limit, each = None if cluster.is_local else cluster.memory, forecast.worker_bytes
    if limit and each > memory_bytes(limit):
        text = f"each worker needs {_size(each)}, and cluster.memory is {limit}."
        warn(Note("little-memory", text, "Raise it, or lower cluster.threads."))
    if is_url(folder.location):
        return
    path = Path(folder.location)
    nearest = next(each for each in (path, *path.parents) if os.path.exists(each))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        text = f"{nearest} is not a folder that you can write to."
        warn(Note("output-not-writable", text, "Choose another output folder."))
    elif hasattr(os, "statvfs"):
        disk = os.statvfs(nearest)
        free = disk.f_bavail * disk.f_frsize
        # A disk that sets no limit on files reports none in all.
        if forecast.bytes > free or (disk.f_files and forecast.files > disk.f_favail):
            text = f"the disk of {nearest} has only {_size(free)} and {disk.f_favail:,} files free."
            warn(Note("little-disk", text, "Choose another output folder, or fewer bins."))


def _many(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _figure(value: float) -> str:
    """
    >>> _figure(12345.6), _figure(1.234), _figure(0.0000123)
    ('12,346', '1.2', '0.000012')
    """
    return f"{value:,.{max(1 - math.floor(math.log10(value)), 0)}f}" if value else "0"


def _size(size: float) -> str:
    """
    >>> _size(512), _size(3.21e9)
    ('512 B', '3.2 GB')
    """
    power = min(int(math.log10(max(size, 1))) // 3, 4)
    return f"{_figure(size / 1000**power)} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"
