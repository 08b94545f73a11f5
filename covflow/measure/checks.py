"""What a loaded mock says about a workflow that would run, but give a wrong ξ."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from covflow.catalogs.catalog import Catalog
from covflow.catalogs.survey import overlap, pooling
from covflow.errors import InputError, Note
from covflow.measure.job import Job
from covflow.measure.loaded import LoadedMock
from covflow.measure.randoms import RandomSupply
from covflow.pairs.bins import AXES
from covflow.pairs.indexed import directions
from covflow.store.summaries import MockSummary
from covflow.workflow.ensemble import Ensemble, Statistic
from covflow.workflow.inputs import SHIFTED, MockFiles

_PATCH_SAMPLE = 20_000
_MOST_IN_COMMON = 0.01  # of a subset, with one of another tracer


def mismatches(job: Job, files: MockFiles, mock: LoadedMock) -> Iterator[Note]:
    ensemble = job.ensemble
    if ensemble.subsets and (files.galaxies or mock.random_rows):
        yield from unlike_randoms(job, mock)
        yield from _points_in_common(job.randoms, mock)
    yield from outside_period(ensemble, mock)
    yield from _other_sight(ensemble, job.statistics.values())


def pools_of(randoms: RandomSupply, tracer: str) -> list[str]:
    return [randoms.pool_of(tracer), *[tracer + SHIFTED] * (tracer in randoms.ensemble.shifted)]


def unlike_randoms(job: Job, mock: LoadedMock) -> Iterator[Note]:
    randoms, periods = job.randoms, job.ensemble.period or ()
    is_angular = all(each.bins.dims == ("theta",) for each in job.statistics.values())
    for name, galaxies in mock.galaxies.items():
        for pool in pools_of(randoms, name):
            which = " and its shifted randoms" * pool.endswith(SHIFTED)
            both = [galaxies.catalog, randoms.subset(mock, pool, 0)]
            if is_angular and any(map(_lacks_depth, both)):
                both = [Catalog(directions(each.positions), each.weights) for each in both]
            for problem in overlap.mismatches(both[0], both[1], periods):
                yield problem.about(f"mock {mock.name}{which}")


def _lacks_depth(catalog: Catalog) -> bool:
    return np.allclose(np.linalg.norm(catalog[: overlap.GLANCE].positions, axis=1), 1)


def _points_in_common(randoms: RandomSupply, mock: LoadedMock) -> Iterator[Note]:
    """Rows are kept apart only between tracers that read the randoms in the same way."""

    def places(pool: str) -> np.ndarray:
        x, y, z = randoms.subset(mock, pool, 0).positions.T
        return x + math.e * y + math.pi * z  # one number for each point, quick to compare

    pools = sorted(mock.random_rows.keys() & mock.galaxies.keys())
    for first, second in itertools.combinations(pools, 2):
        ours, theirs = places(first), places(second)
        share = len(np.intersect1d(ours, theirs)) / min(len(ours), len(theirs))
        is_meant = randoms.ensemble.rows_of(first) == randoms.ensemble.rows_of(second)
        if share > _MOST_IN_COMMON and not is_meant:
            yield Note(
                "shared-random-points",
                f"Random subsets of {first} and {second} have {share:.0%} of their points in "
                "common, which biases the covariance between the two.",
                "Give each its own random files, or selections that do not overlap.",
            )


def outside_period(ensemble: Ensemble, mock: LoadedMock, most: int | None = None) -> Iterator[Note]:
    """Wrapping hides a wrong box size or wrong units, so the extent is compared with the period."""
    for galaxies in mock.galaxies.values():
        positions = galaxies.catalog.positions
        positions = positions[:: -(-len(positions) // most) if most else 1]
        for axis, length, column in zip(AXES, ensemble.period or (), positions.T, strict=False):
            least = 0.95 - 20 / len(column)
            if length and not least * length < np.ptp(column) < 1.2 * length:
                yield Note(
                    "other-period",
                    f"mock {mock.name} spans {np.ptp(column):.6g} along {axis}, and the period is "
                    f"{length:g}.",
                    "Check the units and geometry.box.",
                )


def _other_sight(ensemble: Ensemble, statistics: Iterable[Statistic]) -> Iterator[Note]:
    seen = [
        (ensemble.tracers[name].mocks, each.bins.los)
        for each in statistics
        for name in each.tracers
        if len(each.bins.dims) == 2
    ]
    for axis, los in sorted({(mocks.axis, los) for mocks, los in seen if mocks.axis}):
        if axis != los:
            yield Note(
                "line-of-sight",
                f"Velocities move the mocks along {axis}, but the line of sight of the bins is "
                f"{los}.",
                f'Unless that is meant, set los = "{axis}".',
            )
    if axes := {los for mocks, los in seen if mocks.sky and los in AXES}:
        yield Note(
            "line-of-sight",
            f"The mocks are on the sky, but the line of sight of the bins is the {min(axes)} axis.",
            'Unless that is meant, set los = "midpoint".',
        )


def pooling_faults(job: Job, mock: LoadedMock, searched: Iterable[str]) -> list[Note]:
    """Only the pools in `searched` are searched for copies, as shared ones need it once."""
    pools = {name: job.randoms.pool(mock, name) for name in mock.random_rows}
    found = [note for name in searched for note in pooling.repeated_files(pools[name])]
    for name, pool in pools.items():
        found += pooling.unequal_densities(mock.galaxies[name.removesuffix(SHIFTED)].catalog, pool)
    return list(dict.fromkeys(found))


def require_same_patches(job: Job, mock: LoadedMock) -> None:
    """Refuse a column that numbers the patches of galaxies and of any randoms differently."""
    for pool in mock.random_rows if job.ensemble.patch_column else ():
        randoms = job.randoms.fair_sample(mock, pool, _PATCH_SAMPLE)
        for name, galaxies in mock.galaxies.items():
            is_own = pool in pools_of(job.randoms, name)
            if found := overlap.other_patch(galaxies.catalog, randoms, is_own=is_own):
                raise InputError(
                    f"mock {mock.name}: jackknife.column is {found[0]:g} for galaxies that lie "
                    f"among randoms{f' of {pool}' * (not is_own)} for which it is {found[1]:g}. "
                    "Number the patches of all catalogues alike, or give jackknife.patches."
                )


def summarise(job: Job, mock: LoadedMock) -> MockSummary:
    """The whole comparison with the randoms is made only where a glance leaves a doubt."""
    ensemble, randoms = job.ensemble, job.randoms
    require_same_patches(job, mock)
    mismatches = list(outside_period(ensemble, mock, overlap.GLANCE))
    if ensemble.subsets and not all(
        overlap.look_alike(galaxies.catalog, randoms.some(mock, pool, overlap.GLANCE))
        for name, galaxies in mock.galaxies.items()
        for pool in pools_of(randoms, name)
    ):
        mismatches += unlike_randoms(job, mock)
    as_read = {name: each.catalog for name, each in mock.galaxies.items()}
    as_read |= mock.parents if ensemble.fibres else {}
    return MockSummary(
        name=mock.name,
        points={name: len(each) for name, each in as_read.items()},
        signatures={name: pooling.signatures(each) for name, each in as_read.items()},
        mismatches=list(map(str, mismatches)),
        notes=mock.notes,
        pooling=pooling_faults(job, mock, [n for n in mock.random_rows if n in mock.own_randoms]),
        own_randoms={name: pooling.first_rows(each) for name, each in mock.own_randoms.items()},
    )
