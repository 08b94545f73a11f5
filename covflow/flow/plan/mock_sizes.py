"""Looking at the files of every mock: their headers, their sizes, and whether the randoms last."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from covflow.catalogs.reading.formats.registry import open_table
from covflow.catalogs.source import Source
from covflow.errors import InputError, Note, listening, warn
from covflow.flow.plan import preflight
from covflow.measure.job import Job
from covflow.measure.randoms import TooFewRandoms
from covflow.workflow.ensemble import Ensemble
from covflow.workflow.inputs import MockFiles, Paths, every_part

_THREADS = 8
_MARGIN = 1.1  # how much larger a mock may be than its file suggests
_READING_SECONDS = 30


@dataclass(frozen=True)
class MockSizes:
    """The mocks with sound headers. Sizes are by tracer: in rows if known, or else in bytes."""

    mocks: list[MockFiles]
    failures: dict[str, str]
    galaxies: dict[str, np.ndarray]
    own_randoms: dict[str, np.ndarray]
    is_exact: bool  # whether the sizes are in proportion to the numbers of points

    def relative(self) -> dict[str, float]:
        """By mock, relative to the mean."""
        relative = np.mean([sizes / sizes.mean() for sizes in self.galaxies.values()], axis=0)
        return dict(zip((mock.name for mock in self.mocks), relative.tolist(), strict=True))


def inspect_mocks(ensemble: Ensemble, mocks: list[MockFiles]) -> MockSizes:
    notes: list[Note] = []

    def inspect(mock: MockFiles) -> list[tuple[int | None, int]] | str:
        try:
            with listening(notes.append):  # a new thread has no listener
                preflight.check_headers(ensemble, mock)
            return [
                _extent(keys, paths.get(name, ()))
                for name, tracer in ensemble.tracers.items()
                for keys, paths in ((tracer.mocks, mock.galaxies), (tracer.randoms, mock.randoms))
            ]
        except (InputError, OSError) as error:
            return str(error)

    pool = ThreadPoolExecutor(_THREADS)
    try:
        found = list((pool.map if mocks and mocks[0].paths() else map)(inspect, mocks))
    finally:
        pool.shutdown(cancel_futures=True)
    warn(*sorted(set(notes), key=str))
    failures = {m.name: each for m, each in zip(mocks, found, strict=True) if isinstance(each, str)}
    # By mock and catalogue, the rows and the bytes. An unknown number of rows becomes NaN.
    extents = np.array([each for each in found if not isinstance(each, str)], float)
    rows, in_bytes = extents.reshape(-1, 2 * len(ensemble.tracers), 2).transpose(2, 0, 1)
    have_rows = np.isfinite(rows).all(axis=0)
    sizes = np.maximum(np.where(have_rows, rows, in_bytes), 1).T
    is_exact = all(have_rows) and not any(
        tracer.mocks.generator == "lognormal"
        or tracer.mocks.function
        or keys.select
        or keys.slab.ranges()
        for tracer in ensemble.tracers.values()
        for keys in (tracer.mocks, tracer.randoms)
    )
    return MockSizes(
        [mock for mock in mocks if mock.name not in failures],
        failures,
        dict(zip(ensemble.tracers, sizes[::2], strict=True)),
        dict(zip(ensemble.tracers, sizes[1::2], strict=True)),
        is_exact,
    )


def _extent(keys: Source, paths: Paths) -> tuple[int | None, int]:
    """What is known of a catalogue without reading it: its rows, perhaps, and its bytes."""
    if not paths:
        return 1, 1
    parts = every_part([paths])
    rows = [_rows(keys, part) for part in parts]
    return None if None in rows else sum(filter(None, rows)), preflight.file_bytes(parts)


def _rows(keys: Source, path: str) -> int | None:
    with open_table(path, keys) as table:
        try:
            return table.length(table.columns)
        except InputError:  # columns that the workflow does not use may differ in length
            return None


def check_randoms(job: Job, inspected: MockSizes) -> dict[str, str]:
    """Load the mocks that ask most of their randoms, until one has enough to spare.

    Returns the cause for each that cannot be counted. Too few shared randoms are an error.
    """
    failures, spare, deadline = {}, {}, time.monotonic() + _READING_SECONDS
    for tracer in job.ensemble.tracers:
        if not job.ensemble.tracers[tracer].randoms.files:
            continue
        demand = inspected.galaxies[tracer] / inspected.own_randoms[tracer]
        for rank, index in enumerate(np.argsort(-demand, kind="stable")):
            files = inspected.mocks[index]
            if rank and time.monotonic() > deadline:
                text = (
                    f"the randoms are barely enough, and {len(demand) - rank:,} mocks were not "
                    "read to see whether they last."
                )
                warn(Note("few-randoms", text, "Give more randoms, or lower subsets or size."))
                break
            if files.name not in spare and files.name not in failures:
                try:
                    spare[files.name] = _spare(job, files)
                except TooFewRandoms:
                    raise
                except InputError as error:
                    failures[files.name] = str(error)
            if spare.get(files.name, 0) >= (1 if inspected.is_exact else _MARGIN):
                break
    return failures


def _spare(job: Job, files: MockFiles) -> float:
    """The randoms that a mock has for each one that it needs."""
    mock = job.load(files)
    return min(
        len(job.randoms.pool(mock, name)) / rows.size for name, rows in mock.random_rows.items()
    )
