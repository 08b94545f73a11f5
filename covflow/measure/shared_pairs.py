"""How many pairs a random file holds that all mocks share, which sets its own noise."""

import numpy as np

from covflow.catalogs.catalog import Catalog
from covflow.measure.job import Job
from covflow.measure.loaded import LoadedMock
from covflow.pairs.bins import Bins
from covflow.pairs.indexed import directions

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
