"""Timing a few mocks, and only a part of each where they are large."""

import contextlib
import time
import tracemalloc
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from covflow.catalogs.catalog import Catalog
from covflow.errors import InputError
from covflow.measure.inspection import Inspection, inspect_a_mock
from covflow.measure.job import Job, UnitValues
from covflow.measure.loaded import LoadedMock, Points
from covflow.pairs.count import PairCounter
from covflow.pairs.indexed import Indexed
from covflow.pairs.kernel.tallies import counts_whole_pairs
from covflow.pairs.kernel.tree import LEAF
from covflow.store.ledger import Timing
from covflow.workflow.inputs import MockFiles

COUNT_SECONDS = 0.4  # of a count that would take longer, only about this much is done
TRIAL_SECONDS = 3.0
MOST_MOCKS = 16
_RUN = 2  # neighbouring leaves are counted together, as they share the processor's cache
_PROBE_RUNS = 16
_WARMING_POINTS = 256
_BYTES_PER_RANDOM = 100  # of a subset, its tree, and the copies made on the way


class SampledCounter(PairCounter):
    """Counts the partners of some leaves of the first catalogue, and scales the result up.

    The leaves are spread over the whole tree and meet all of the second catalogue, so edges,
    clustering and density weigh as they do in the whole count. The counts are only lifelike.
    """

    saved_seconds = 0.0  # what whole counts would have taken, less what these took

    def traverse(
        self, first: Indexed, second: Indexed | None, tally: Any
    ) -> tuple[np.ndarray, int]:
        all_runs = first.tree.size // (_RUN * LEAF)
        if all_runs <= _PROBE_RUNS:
            return super().traverse(first, second, tally)
        start = time.perf_counter()
        totals, pairs, seconds = self._scaled(first, second, tally, _PROBE_RUNS)
        runs = int(all_runs * COUNT_SECONDS / seconds)
        if runs >= all_runs:
            self.saved_seconds -= time.perf_counter() - start
            return super().traverse(first, second, tally)
        if runs > _PROBE_RUNS:
            totals, pairs, seconds = self._scaled(first, second, tally, runs)
        self.saved_seconds += seconds - (time.perf_counter() - start)
        return totals, pairs

    def _scaled(
        self, first: Indexed, second: Indexed | None, tally: Any, runs: int
    ) -> tuple[np.ndarray, int, float]:
        """The sums, the pairs and the seconds of the whole count, from `runs` runs of leaves."""
        rng, all_runs = np.random.default_rng(0), first.tree.size // (_RUN * LEAF)
        # One run from each stretch of the tree: a fixed step would beat with its halvings.
        bounds = np.linspace(0, all_runs, runs + 1).astype(int)
        leaves = np.add.outer(rng.integers(bounds[:-1], bounds[1:]) * _RUN, range(_RUN)).ravel()
        timed = []
        for part in (leaves[:0], leaves):
            start = time.perf_counter()
            totals, pairs = self.traverse_leaves(first, second, tally, [part])
            timed.append(time.perf_counter() - start)
        factor = len(first.tree.leaf_nodes) / len(leaves)
        totals *= factor
        if counts_whole_pairs(tally):
            totals = rng.poisson(totals).astype(float)  # to compress as whole counts do
        return totals, round(pairs * factor), timed[0] + max(timed[1] - timed[0], 0) * factor


class SampledJob(Job):
    counter_class = SampledCounter

    def saved_seconds(self) -> float:
        return sum(counter.saved_seconds for counter in self.counters.values())


@dataclass
class Sample:
    """One mock's load, DD and first subset."""

    size: float  # relative to the mean mock
    timings: dict[str, Timing] = field(default_factory=dict)
    values: dict[str, UnitValues] = field(default_factory=dict)


@dataclass
class Trial:
    samples: list[Sample] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)
    inspection: Inspection = field(default_factory=Inspection)
    first_load_seconds: float = 0  # with the shared randoms, and what else a process does once
    shared_bytes: int = 0  # the sizes in memory are those of the largest mock
    mock_bytes: int = 0
    working_bytes: int = 0

    def seconds(self, kind: str, sizes: np.ndarray) -> np.ndarray:
        """For mocks of these sizes. They fill one volume, so their pairs go as the square."""
        timings = [sample.timings.get(kind, Timing()) for sample in self.samples]
        tried = np.array([sample.size for sample in self.samples])
        kernel = sum(timing.kernel_seconds for timing in timings)
        rest = sum(timing.seconds for timing in timings) - kernel
        return kernel * sizes**2 / np.sum(tried**2) + rest * sizes / tried.sum()


def run_trial(
    job: SampledJob, mocks: list[MockFiles], sizes: dict[str, float], *, must_load: bool
) -> Trial:
    """Try the largest mock, and then others of every size for as long as there is time."""
    trial, ordered = Trial(), sorted(mocks, key=lambda mock: -sizes[mock.name])
    # Multiples of the golden ratio cover the sizes evenly, however few of them are taken.
    places = ((0.5 + 0.618 * np.arange(4 * MOST_MOCKS)) % 1 * len(ordered)).astype(int)
    chosen = [ordered[place] for place in [0, *places][: MOST_MOCKS + 1]]

    next(iter(job.counters.values())).index(Catalog(np.eye(3)))  # compiles, off the clock
    start = time.perf_counter()
    trial.inspection = inspect_a_mock(job, ordered[:MOST_MOCKS], must_load=must_load)
    trial.first_load_seconds = time.perf_counter() - start

    spent, job = 0.0, replace(job, jackknife=None)  # patches are forecast from the whole counts
    for files in chosen:
        if trial.samples and spent > TRIAL_SECONDS:
            break
        try:
            if files.name not in trial.failures:
                spent += _try(job, files, Sample(sizes[files.name]), trial)
        except InputError as error:
            trial.failures[files.name] = str(error)
    if len(trial.samples) > 1:
        del trial.samples[0]  # it was slowed by the tracing of memory
    return trial


def _try(job: SampledJob, files: MockFiles, sample: Sample, trial: Trial) -> float:
    """Add `sample` to the trial, and return the seconds spent on it."""
    is_first = not trial.samples
    is_tracing = is_first and not tracemalloc.is_tracing()
    if is_tracing:
        tracemalloc.start()
    try:
        start = time.perf_counter()
        mock = job.load(files, {})
        spent = time.perf_counter() - start
        kept, peak = tracemalloc.get_traced_memory()
    finally:
        if is_tracing:
            tracemalloc.stop()
    sample.timings["load"] = Timing(count=1, seconds=spent)
    if is_first:
        _weigh(job, mock, peak - kept, trial)
        _compile_kernels(job, mock)

    for kind in ("dd", "subset")[: 1 + bool(job.ensemble.subsets)]:
        timing, saved, start = Timing(count=1), job.saved_seconds(), time.perf_counter()
        is_dd = kind == "dd"
        values = job.count_dd(mock, timing) if is_dd else job.count_subset(mock, 0, timing)
        seconds, saved = time.perf_counter() - start, job.saved_seconds() - saved
        timing.seconds, timing.kernel_seconds = seconds + saved, timing.kernel_seconds + saved
        sample.timings[kind], sample.values[kind] = timing, values
        spent += seconds
    trial.samples.append(sample)
    return spent


def _weigh(job: Job, mock: LoadedMock, loading_bytes: int, trial: Trial) -> None:
    pools = {id(pool): pool for pool in (job.randoms.pool(mock, n) for n in job.randoms.shared)}
    trial.shared_bytes = sum(len(p) * (24 if p.weights is None else 32) for p in pools.values())
    trial.mock_bytes = mock.without_spare_randoms().nbytes
    loading_bytes += mock.nbytes - trial.mock_bytes
    points = sum(len(each.catalog) for each in mock.galaxies.values())
    randoms = job.ensemble.m_a * points if job.ensemble.subsets else 0
    trial.working_bytes = max(loading_bytes, round(_BYTES_PER_RANDOM * randoms))


def _compile_kernels(job: Job, mock: LoadedMock) -> None:
    """Count a few points of the mock, which need the same kernels as all of them."""
    points = max(_WARMING_POINTS, round(2 / job.ensemble.m_a))
    few = replace(
        mock,
        galaxies={name: Points(each.catalog[:points]) for name, each in mock.galaxies.items()},
        random_rows={name: rows[:1, :points] for name, rows in mock.random_rows.items()},
    )
    with contextlib.suppress(InputError):  # their weights may all be zero
        job.count_dd(few, Timing())
        if job.ensemble.subsets:
            job.count_subset(few, 0, Timing())
