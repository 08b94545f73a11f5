"""What is learnt of a workflow from one loaded mock, before any is counted."""

import warnings
from dataclasses import dataclass, field

import numpy as np

from covflow.catalogs.catalog import Catalog
from covflow.catalogs.survey import pooling
from covflow.catalogs.survey.patches import PATCH, Patches
from covflow.errors import CovflowWarning, InputError
from covflow.measure.job import Job
from covflow.measure.loaded import LoadedMock
from covflow.measure.mismatches import mismatches
from covflow.measure.randoms import RandomSupply, TooFewRandoms
from covflow.measure.shared_pairs import shared_pairs
from covflow.pairs.bins import AXES
from covflow.store.schema import Manifest
from covflow.store.summaries import FirstLook
from covflow.workflow.inputs import SHIFTED, MockFiles

_POINTS_PER_PATCH, _MOST_POINTS = 500, 200_000
_SHOWN_POINTS = 3000
_SHELLS = 40


@dataclass
class Learnt:
    warnings: list[str] = field(default_factory=list)
    look: FirstLook | None = None  # None if no mock could be loaded
    patches: Patches | None = None
    shared_pairs: dict[str, tuple[float, bool]] = field(default_factory=dict)

    def enter(self, manifest: Manifest) -> None:
        """Fill in what the store does not know yet."""
        if manifest.jackknife and not manifest.jackknife.patches:
            manifest.jackknife.patches = self.patches
        for name, (pairs, is_one_file) in self.shared_pairs.items():
            if name not in manifest.shared_pairs:
                manifest.shared_pairs[name] = pairs
                manifest.one_random_file += [name] * is_one_file


def look_at(job: Job, mocks: list[MockFiles], *, must_load: bool) -> Learnt:
    """Load the first of `mocks` that can be, with its randoms.

    If none loads the workflow is at fault, unless others have been counted before.
    """
    errors = []
    for files in mocks:
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", CovflowWarning)
                mock = job.load(files)
                problems = [str(w.message) for w in caught if w.category is CovflowWarning]
                job.check_weights(mock)
                problems += mismatches(job, files, mock)
        except TooFewRandoms:
            raise
        except InputError as error:
            errors.append(error)
        else:
            return _learn(job, mock, problems)
    if must_load:
        raise errors[0]
    return Learnt()


def _learn(job: Job, mock: LoadedMock, problems: list[str]) -> Learnt:
    pools = {name: job.randoms.pool(mock, name) for name in mock.random_rows}
    galaxies = {name: each.catalog for name, each in mock.galaxies.items()}
    objections = [text for each in pools.values() for text in pooling.repeated_files(each)]
    for name, pool in pools.items():
        objections += pooling.unequal_densities(galaxies[name.removesuffix(SHIFTED)], pool)
    look = FirstLook(
        objections=list(dict.fromkeys(objections)),
        points={f"{name} mocks": len(each) for name, each in galaxies.items()}
        | {_label(name): len(each) for name, each in pools.items()},
        redshifts=_effective_redshifts(job, mock),
        weight=sum(len(c) if c.weights is None else c.weights.sum() for c in galaxies.values()),
        is_on_sky=_is_on_sky(job),
    )
    cut = job.jackknife  # which keeps its patches when the workflow no longer asks for them
    patches = (cut.patches or _make_patches(job, mock)) if cut and cut.mocks else None
    if patches:
        for each in galaxies.values():
            patches.label(each)  # which refuses a label that no random has
        shown = _randoms_of_all(job.randoms, mock, _SHOWN_POINTS)
        labels = patches.label(shown, job.ensemble.period or ()).tolist()
        places = shown.positions.round(4).tolist()
        look.patch_points = [(x, y, z, n) for (x, y, z), n in zip(places, labels, strict=True)]
    return Learnt(problems + look.objections, look, patches, shared_pairs(job, mock))


def _label(pool: str) -> str:
    return f"{pool.removesuffix(SHIFTED)} {'shifted' if pool.endswith(SHIFTED) else 'randoms'}"


def _randoms_of_all(randoms: RandomSupply, mock: LoadedMock, count: int) -> Catalog:
    pools = sorted(set(map(randoms.pool_of, mock.galaxies)))
    parts = [randoms.fair_sample(mock, pool, count // len(pools)) for pool in pools]
    labels = [each.properties[PATCH] for each in parts if PATCH in each.properties]
    positions = np.concatenate([each.positions for each in parts])
    return Catalog(positions, properties={PATCH: np.concatenate(labels)} if labels else {})


def _is_on_sky(job: Job) -> bool:
    ensemble = job.ensemble
    sources = [tracer.mocks for tracer in ensemble.tracers.values()]
    if ensemble.geometry or any(each.sky for each in sources):
        return any(each.sky for each in sources) or not (
            ensemble.geometry and ensemble.geometry.box
        )
    return not (ensemble.los in AXES or any(each.box_size for each in sources))


def _make_patches(job: Job, mock: LoadedMock) -> Patches:
    assert job.jackknife
    geometry, count = job.ensemble.geometry, job.jackknife.keys.get("patches")
    if not count:
        labels = [job.randoms.pool(mock, name).properties[PATCH] for name in mock.random_rows]
        return Patches.of_column(np.concatenate(labels))
    points = _randoms_of_all(job.randoms, mock, min(_POINTS_PER_PATCH * count, _MOST_POINTS))
    if _is_on_sky(job):
        return Patches.on_sky(points, count, job.ensemble.stream("patches"))
    if geometry and geometry.box:
        low = np.array(geometry.origin or (0.0, 0.0, 0.0))
        return Patches.in_box(low.tolist(), (low + geometry.box).tolist(), count)
    ends = points.positions.min(axis=0), points.positions.max(axis=0)
    return Patches.in_box(ends[0].tolist(), ends[1].tolist(), count)


def _effective_redshifts(job: Job, mock: LoadedMock) -> dict[str, float]:
    """∫ z n₁ n₂ dV / ∫ n₁ n₂ dV for the weighted densities of the randoms: the mean z of pairs."""
    ensemble = job.ensemble
    sources = [tracer.mocks for tracer in ensemble.tracers.values()]
    if not (ensemble.cosmology and ensemble.subsets and _is_on_sky(job)):
        return {}
    if any(len(each.sky or "xyz") < 3 for each in sources):
        return {}
    samples = {
        name: job.randoms.fair_sample(mock, job.randoms.pool_of(name), _MOST_POINTS // 2)
        for name in ensemble.tracers
    }
    found = {}
    for name, statistic in job.statistics.items():
        sides = [samples[tracer] for tracer in (statistic.tracers[0], statistic.tracers[-1])]
        distances = [np.linalg.norm(each.positions, axis=1) for each in sides]
        edges = np.histogram_bin_edges(np.concatenate(distances), _SHELLS).clip(0)
        first, second = (
            np.histogram(values, edges, weights=each.weights)[0]
            for values, each in zip(distances, sides, strict=True)
        )
        pairs = first * second / np.maximum(np.diff(edges**3), np.finfo(float).tiny ** 0.5)
        if pairs.sum() > 0:
            try:
                redshifts = ensemble.cosmology.redshift((edges[1:] + edges[:-1]) / 2)
            except InputError:  # Cartesian points beyond the cosmology's range have none
                continue
            found[name] = float(np.average(redshifts, weights=pairs))
    return found
