"""What one loaded mock shows of a workflow, before any is counted."""

from dataclasses import dataclass, field

import numpy as np

from covflow.catalogs.catalog import Catalog
from covflow.catalogs.survey.patches import Patches
from covflow.errors import InputError, Note, listening
from covflow.measure.checks import mismatches, pooling_faults, require_same_patches
from covflow.measure.job import Job
from covflow.measure.loaded import LoadedMock
from covflow.measure.patching import MOST_POINTS, is_on_sky, make_patches, randoms_of_all
from covflow.measure.randoms import TooFewRandoms
from covflow.pairs.bins import Bins
from covflow.pairs.indexed import directions
from covflow.store.schema import Manifest
from covflow.store.summaries import CatalogueFacts
from covflow.workflow.inputs import SHIFTED, MockFiles

_SHOWN_POINTS = 3000
_SHELLS = 40


@dataclass
class Inspection:
    notes: list[Note] = field(default_factory=list)
    facts: CatalogueFacts | None = None  # None if no mock could be loaded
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


def inspect_a_mock(
    job: Job, mocks: list[MockFiles], largest: MockFiles | None = None, *, must_load: bool
) -> Inspection:
    """Load the first of `mocks` that can be, and see that shared randoms suffice for the `largest`.

    If none loads the workflow is at fault, unless others have been counted before.
    """
    errors = []
    for files in mocks:
        notes: list[Note] = []
        try:
            with listening(notes.append):
                mock = job.load(files)
                job.check(files, mock)
                notes += mismatches(job, files, mock)
        except TooFewRandoms:
            raise
        except InputError as error:
            errors.append(error)
        else:
            inspection = _inspect(job, mock, notes)
            del mock
            if largest and largest != files and job.randoms.shared:
                _require_randoms(job, largest)
            return inspection
    if must_load:
        raise errors[0]
    return Inspection()


def _require_randoms(job: Job, files: MockFiles) -> None:
    try:
        job.load(files)
    except TooFewRandoms:
        raise
    except InputError:  # it fails alone, when it is counted
        return


def _inspect(job: Job, mock: LoadedMock, notes: list[Note]) -> Inspection:
    pools = {name: job.randoms.pool(mock, name) for name in mock.random_rows}
    galaxies = {name: each.catalog for name, each in mock.galaxies.items()}
    objections = pooling_faults(job, mock, pools)
    facts = CatalogueFacts(
        notes=notes,
        objections=list(map(str, objections)),
        points={f"{name} mocks": len(each) for name, each in galaxies.items()}
        | {_label(name): len(each) for name, each in pools.items()},
        redshifts=_effective_redshifts(job, mock),
        weight=sum(len(c) if c.weights is None else c.weights.sum() for c in galaxies.values()),
        is_on_sky=is_on_sky(job),
    )
    cut = job.jackknife  # which keeps its patches when the workflow no longer asks for them
    patches = (cut.patches or make_patches(job, mock)) if cut and cut.mocks else None
    if patches:
        for each in galaxies.values():
            patches.label(each)  # which refuses a label that no random has
        require_same_patches(job, mock)
        shown = randoms_of_all(job.randoms, mock, _SHOWN_POINTS)
        labels = patches.label(shown, job.ensemble.period or ()).tolist()
        places = shown.positions.round(4).tolist()
        facts.patch_points = [(x, y, z, n) for (x, y, z), n in zip(places, labels, strict=True)]
    return Inspection(notes + objections, facts, patches, shared_pairs(job, mock))


def _label(pool: str) -> str:
    return f"{pool.removesuffix(SHIFTED)} {'shifted' if pool.endswith(SHIFTED) else 'randoms'}"


def _effective_redshifts(job: Job, mock: LoadedMock) -> dict[str, float]:
    """∫ z n₁ n₂ dV / ∫ n₁ n₂ dV for the weighted densities of the randoms: the mean z of pairs."""
    ensemble = job.ensemble
    sources = [tracer.mocks for tracer in ensemble.tracers.values()]
    if not (ensemble.cosmology and ensemble.subsets and is_on_sky(job)):
        return {}
    if any(len(each.sky or "xyz") < 3 for each in sources):
        return {}
    samples = {
        name: job.randoms.fair_sample(mock, job.randoms.pool_of(name), MOST_POINTS // 2)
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


_SAMPLE = 2000
_FEWEST_PAIRS = 5000


def shared_pairs(job: Job, mock: LoadedMock) -> dict[str, tuple[float, bool]]:
    """By statistic, the pairs of an unweighted file whose RR would be as noisy, and whether the
    two tracers of a cross-correlation draw from the same points."""
    randoms, found = job.randoms, {}
    for name, statistic in job.statistics.items():
        pools = [
            randoms.pool_of(tracer) for tracer in (statistic.tracers[0], statistic.tracers[-1])
        ]
        if not all(pool in randoms.shared for pool in pools):
            continue
        first, second = (randoms.pool(mock, pool) for pool in pools)
        ours, theirs = _weights(first), _weights(second)
        is_one_file = randoms.points_read(pools[0]) == randoms.points_read(pools[1])
        is_one_file &= randoms.shared[pools[0]] == randoms.shared[pools[1]]
        norm = ours.sum() * theirs.sum()
        if is_one_file:
            norm = (norm - np.sum(ours * theirs)) / 2
        pairs = abs(norm / _weight_of_a_pair(first, second, statistic.bins))
        # Rounded, so that the store does not depend on the machine's order of summation.
        found[name] = float(f"{pairs:.8g}"), is_one_file and len(statistic.tracers) == 2
    return found


def _weights(catalog: Catalog) -> np.ndarray:
    return np.ones(len(catalog)) if catalog.weights is None else catalog.weights


def _weight_of_a_pair(first: Catalog, second: Catalog, bins: Bins) -> float:
    """Σ w² / Σ w over the pairs in range, whose points have like weights if those follow n(z)."""
    from scipy.spatial.distance import cdist

    if first.weights is None and second.weights is None:
        return 1.0
    rng = np.random.default_rng(0)
    sides = [
        each[rng.choice(len(each), min(len(each), _SAMPLE), replace=False)]
        for each in (first, second)
    ]
    positions, reach = [each.positions for each in sides], bins.edges[bins.dims[0]][-1]
    if bins.dims == ("theta",):
        positions, reach = list(map(directions, positions)), np.radians(reach)
    distances = cdist(*positions)
    distances[distances == 0] = np.inf  # a point and itself
    enough = min(_FEWEST_PAIRS, distances.size // 2)
    is_near = distances <= max(reach, np.partition(distances.ravel(), enough)[enough])
    products = np.outer(*map(_weights, sides))[is_near]
    # The whole file knows the spread of the weights better than these few points do.
    spread = np.prod([_spread(a) / _spread(b) for a, b in zip((first, second), sides, strict=True)])
    return float(spread * np.sum(products**2) / products.sum())


def _spread(catalog: Catalog) -> float:
    return float(np.sum(_weights(catalog) ** 2) / _weights(catalog).sum())
