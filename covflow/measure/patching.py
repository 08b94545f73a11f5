"""How the mocks of a run are cut: which patches, and in which bins their counts are kept."""

import math
from typing import Any

import numpy as np

from covflow.catalogs.catalog import Catalog
from covflow.catalogs.survey.patches import PATCH, Patches
from covflow.measure.job import Job
from covflow.measure.loaded import LoadedMock
from covflow.measure.randoms import RandomSupply
from covflow.pairs.bins import AXES, Bins
from covflow.pairs.indexed import directions
from covflow.workflow.keys import USUAL_PATCHES
from covflow.workflow.reduce_settings import Projection
from covflow.workflow.workflow import Workflow

MOST_POINTS = 200_000  # of the randoms, that are looked at
_POINTS_PER_PATCH = 500
_FEWEST_PATCHES, _MOST_PATCHES = 64, 1000
_GALAXIES_PER_PATCH = 20
# A patch holds a sphere of this share of the largest separation. Smaller ones miss more of the
# correlation between them.
_LEAST_RADIUS = 0.35
_MOST_CELLS = 2500  # of the counts of one patch, if there are no more patches than usual
_MOST_ACROSS = 20  # bins of mu or pi of one sign; that loses 2% of the variance of l = 4


def is_on_sky(job: Job) -> bool:
    ensemble = job.ensemble
    sources = [tracer.mocks for tracer in ensemble.tracers.values()]
    if ensemble.geometry or any(each.sky for each in sources):
        return any(each.sky for each in sources) or not (
            ensemble.geometry and ensemble.geometry.box
        )
    return not (ensemble.los in AXES or any(each.box_size for each in sources))


def randoms_of_all(randoms: RandomSupply, mock: LoadedMock, count: int) -> Catalog:
    pools = sorted(set(map(randoms.pool_of, mock.galaxies)))
    parts = [randoms.fair_sample(mock, pool, count // len(pools)) for pool in pools]
    labels = [each.properties[PATCH] for each in parts if PATCH in each.properties]
    positions = np.concatenate([each.positions for each in parts])
    return Catalog(positions, properties={PATCH: np.concatenate(labels)} if labels else {})


def make_patches(job: Job, mock: LoadedMock) -> Patches:
    """Those that the keys of [jackknife] ask for, or else those that suit the survey and bins."""
    assert job.jackknife
    size = min(_POINTS_PER_PATCH * job.jackknife.keys.get("patches", USUAL_PATCHES), MOST_POINTS)
    points = randoms_of_all(job.randoms, mock, size)
    patches = _cut(job, mock, points, job.jackknife.keys)
    return patches.located(patches.label(points, job.ensemble.period or ()), *_places(job, points))


def _is_angular(job: Job) -> bool:
    return all(each.bins.dims == ("theta",) for each in job.statistics.values())


def _places(job: Job, points: Catalog) -> tuple[np.ndarray, float]:
    """Of the points, in the space of the separations; and the largest of those."""
    edges = [next(iter(each.bins.edges.items())) for each in job.statistics.values()]
    if _is_angular(job):
        return directions(points.positions), np.radians(max(each[-1] for _, each in edges))
    return points.positions, max(each[-1] for axis, each in edges if axis != "theta")


def _cut(job: Job, mock: LoadedMock, points: Catalog, keys: dict[str, Any]) -> Patches:
    if "column" in keys:
        labels = [job.randoms.pool(mock, name).properties[PATCH] for name in mock.random_rows]
        return Patches.of_column(np.concatenate(labels))
    ensemble, count, shells = job.ensemble, keys.get("patches"), keys.get("shells", 1)
    suitable = count or _suitable_count(mock, *_places(job, points))
    if is_on_sky(job) and shells > 1:
        across = count or max(suitable // shells, 2)
        return Patches.on_sky(points, across, ensemble.stream("patches")).in_shells(points, shells)
    if is_on_sky(job) and count:
        return Patches.on_sky(points, count, ensemble.stream("patches"))
    if is_on_sky(job):
        return _for_every_tracer(mock, points, suitable, is_angular=_is_angular(job))

    low, high = points.positions.min(axis=0), points.positions.max(axis=0)
    if ensemble.geometry and ensemble.geometry.box:
        low = np.array(ensemble.geometry.origin or (0.0, 0.0, 0.0))
        high = low + ensemble.geometry.box
    patches = Patches.in_box(low.tolist(), high.tolist(), count or _cubes(high - low, suitable))
    galaxies = max(len(each.catalog) for each in mock.galaxies.values())
    return patches if ensemble.subsets else patches.with_mesh(galaxies)


def _suitable_count(mock: LoadedMock, places: np.ndarray, reach: float) -> int:
    from scipy.spatial import KDTree

    tree = KDTree(few := places[:: max(len(places) // 4000, 1)])
    spheres = len(few) ** 2 / max(tree.count_neighbors(tree, _LEAST_RADIUS * reach) - len(few), 1)
    galaxies = max(len(each.catalog) for each in mock.galaxies.values())
    most = max(min(galaxies, len(places)) // _GALAXIES_PER_PATCH, 2)
    return min(round(np.clip(spheres, _FEWEST_PATCHES, USUAL_PATCHES)), most)


def _for_every_tracer(
    mock: LoadedMock, points: Catalog, count: int, *, is_angular: bool
) -> Patches:
    """More patches where a tracer fills only some of them, as a redshift bin does."""
    patches = Patches.by_halving(points, count, is_angular=is_angular)
    filled = min(len(np.unique(patches.label(each.catalog))) for each in mock.galaxies.values())
    more = min(count * round(count / filled), _MOST_PATCHES, len(points) // _GALAXIES_PER_PATCH)
    return Patches.by_halving(points, more, is_angular=is_angular) if more > count else patches


def _cubes(sides: np.ndarray, count: int) -> int:
    """The number near `count` of cubes, or of tiles in a thin slab, that fill a box.

    >>> _cubes(np.array([300, 300, 300]), 200), _cubes(np.array([10, 1000, 1000]), 200)
    (216, 196)
    """
    width = (np.prod(sides) / count) ** (1 / len(sides))
    if sides.min() <= width and len(sides) > 1:
        return _cubes(np.sort(sides)[1:], count)
    return max(int(np.prod(np.round(sides / width))), 2)


def needed_edges(bins: Bins, projection: Projection) -> dict[str, set[int]]:
    """By axis, the indices of the counted edges that a reduction cannot do without."""
    needed = {}
    for axis, edges in bins.edges.items():
        wanted = getattr(projection, axis)
        if isinstance(wanted, int):
            wanted = np.linspace(0, 1, wanted + 1)
        if projection.rp_min or (wanted is None and axis == bins.dims[0]):
            wanted = edges
        values = np.array([*(() if wanted is None else wanted)], float)
        if axis != bins.dims[0]:
            values = np.append(values, [0, edges[-1], projection.pi_max or 0])
            values = np.append(values, -values)
        needed[axis] = set(np.abs(edges - values[:, None]).argmin(axis=1).tolist())
    return needed


def kept_edges(bins: Bins, projection: Projection, patches: int = 0) -> dict[str, list[int]] | None:
    """The indices of fewer edges, that still serve `projection`; None if all can be kept.

    >>> bins = Bins(s=np.arange(201), mu=np.linspace(-1, 1, 201))
    >>> kept = kept_edges(bins, Projection(s=list(range(20, 201, 5))))
    >>> kept["s"][:3], len(kept["mu"]) - 1
    ([0, 5, 10], 40)
    """
    cells = _MOST_CELLS * USUAL_PATCHES // max(patches, USUAL_PATCHES)
    if math.prod(bins.shape) <= cells:
        return None
    needed, room, kept = needed_edges(bins, projection), cells, {}
    for axis, edges in reversed(bins.edges.items()):
        if axis != bins.dims[0]:
            room = _MOST_ACROSS * (2 if edges[0] < 0 else 1)
        start = min(needed[axis], key=lambda index: abs(edges[index]))
        for step in range(1, len(edges)):
            chosen = needed[axis] | set(range(start % step, len(edges), step))
            if len(chosen) - 1 <= max(room, len(needed[axis])):
                break
        kept[axis], room = sorted(chosen), cells // (len(chosen) - 1)
    return dict(reversed(kept.items()))


def wider_bins(workflow: Workflow) -> dict[str, dict[str, list[int]]]:
    """By statistic, the `kept_edges`. A jackknife that no method asked for keeps them all."""
    if not (workflow.reduce.needs_patches and (keys := workflow.jackknife)):
        return {}
    patches = (keys.patches or 0) * (keys.shells or 1)
    kept = {
        name: kept_edges(workflow.statistics[name].bins, projection, patches)
        for name, projection in workflow.projections.items()
    }
    return {name: edges for name, edges in kept.items() if edges}
