"""Whether a mock and its randoms plainly describe different surveys.

A mock is clustered, so its density may differ from the randoms' by any factor in a small region.
The tests therefore ask only where each catalogue has points at all, how large it is, and whether
weights pull the two apart.
"""

from collections.abc import Sequence

import numpy as np

from covflow.catalogs.catalog import Catalog
from covflow.catalogs.survey.patches import PATCH
from covflow.errors import Note

_SAMPLE = 20_000
GLANCE = 2000  # points
_FEWEST = 10
_NEIGHBOURS = 6
_FEWEST_TO_OUTLINE = 200  # fewer randoms do not show the shape of a survey
_SIZE_RATIO = 1.25  # below 1 / h, so that Mpc against Mpc/h shows
_STRAYS = 0.02  # the share of a mock that may lie where there are no randoms
_UNVISITED = 0.1  # the share of the randoms that may lie where the mock has nothing


def mismatches(mock: Catalog, randoms: Catalog, periods: Sequence[float | None] = ()) -> list[Note]:
    """Notes on units, range, footprint and weights; none if the two may belong together.

    >>> points = np.random.default_rng(1).random((2, 1000, 3))
    >>> mismatches(Catalog(points[0]), Catalog(points[1]))
    []
    >>> mismatches(Catalog(100 * points[0]), Catalog(points[1]))[0].code
    'other-units'
    """
    rng = np.random.default_rng(0)
    samples = _sample(mock, rng), _sample(randoms, rng)
    galaxies, points = (_wrapped(each.positions, periods) for each in samples)
    if min(len(galaxies), len(points)) < _FEWEST:
        return []
    near, far = (np.linalg.norm(positions, axis=1) for positions in (galaxies, points))
    if units := _units(galaxies, points, near, far):
        return units

    found = []
    if radial := _ranges(near, far):
        text = (
            f"Distances from the origin run from {near.min():.5g} to {near.max():.5g} in the mock "
            f"and from {far.min():.5g} to {far.max():.5g} in the randoms: {radial}."
        )
        remedy = "Check that both have the same redshift range, selection, cosmology and origin."
        found.append(Note("other-depth", text, remedy))
    if angular := _coverage(_directions(galaxies, near), _directions(points, far)):
        remedy = "Check that both have the same footprint and coordinates, with angles in degrees."
        found.append(Note("other-footprint", f"Seen from the origin, {angular}.", remedy))
    if not found and (spatial := _coverage(galaxies, points)):
        remedy = "Check that both have the same geometry and axes."
        found.append(Note("other-volume", f"In space, {spatial}.", remedy))
    return found or _weights(near, far, *(each.weights for each in samples))


def look_alike(mock: Catalog, randoms: Catalog) -> bool:
    """A glance at a few of each in a coarse grid. Only if it says no can `mismatches` find much.

    >>> points = np.random.default_rng(1).random((2, 1000, 3))
    >>> look_alike(*map(Catalog, points)), look_alike(Catalog(points[0] + 0.2), Catalog(points[1]))
    (True, False)
    """
    step = -(-len(mock) // GLANCE)
    # By coordinate, with the distance from the origin as a fourth.
    ours, theirs = (
        np.vstack([each.T, np.sqrt(np.einsum("ij,ij->i", each, each))])
        for each in (mock.positions[::step], randoms.positions)
    )
    fewest = min(ours.shape[1], theirs.shape[1])
    low, high = theirs.min(axis=1, keepdims=True), theirs.max(axis=1, keepdims=True)
    size = np.maximum(high - low, 1e-6 * high[3]) + np.finfo(float).tiny
    ours, theirs = (ours - low) / size, (theirs - low) / size
    cells = max(int((fewest / 8) ** (1 / 3)), 1)
    places = (
        np.minimum(each[:3].clip(0) * cells, cells - 1).astype(int) for each in (ours, theirs)
    )
    own, other = (np.bincount([cells**2, cells, 1] @ each, minlength=cells**3) for each in places)
    strays = np.mean((np.abs(ours - 0.5) > 0.51).any(axis=0)) + own[other == 0].sum() / own.sum()
    unvisited = other[own == 0].sum() / other.sum()
    depths = [
        np.average(each[3], weights=weights if weights is not None and weights.sum() else None)
        for each, weights in (
            (ours, None if mock.weights is None else mock.weights[::step]),
            (theirs, randoms.weights),
        )
    ]
    is_as_deep = abs(depths[0] - depths[1]) < 0.02 + 1 / np.sqrt(fewest)
    fills = (np.ptp(ours, axis=1) > 0.9 * np.ptp(theirs, axis=1) - 10 / fewest).all()
    return bool(strays < _STRAYS and unvisited < _UNVISITED / 2 and is_as_deep and fills)


def other_patch(mock: Catalog, randoms: Catalog, *, is_own: bool) -> tuple[float, float] | None:
    """The patch of some galaxies and that of the randoms around them, if they plainly differ.

    Only galaxies whose nearest randoms agree are asked. Those of another tracer may merely border
    on the randoms, so most of them must be asked, and be wrong.
    """
    from scipy.spatial import KDTree

    galaxies, tree = mock[:: -(-len(mock) // _SAMPLE)], KDTree(randoms.positions)
    ranks = np.arange(min(_NEIGHBOURS, len(randoms))) + 1
    distances, rows = tree.query(galaxies.positions, ranks)
    ours, around = galaxies.properties[PATCH], randoms.properties[PATCH][rows]
    asked = (around == around[:, :1]).all(axis=1)
    if not is_own:
        asked &= distances[:, -1] < np.quantile(tree.query(tree.data[:GLANCE], ranks[-1:])[0], 0.9)
    if asked.mean() < (0.05 if is_own else 0.2):  # as with labels that are not places
        return None
    ours, theirs = ours[asked], around[asked, 0]
    groups = [np.ones(len(ours), bool), *(ours == each for each in np.unique(ours) if is_own)]
    for group in groups:
        wrong = np.flatnonzero(group & (ours != theirs))
        if len(wrong) >= max(_FEWEST, 0.6 * group.sum()):
            return ours[wrong[0]], theirs[wrong[0]]
    return None


def _sample(catalog: Catalog, rng: np.random.Generator) -> Catalog:
    """Points that carry weight, in random order because files are often sorted."""
    rows = rng.choice(len(catalog), min(len(catalog), _SAMPLE), replace=False)
    if catalog.weights is not None:
        rows = rows[catalog.weights[rows] != 0]
    return catalog[rows]


def _wrapped(positions: np.ndarray, periods: Sequence[float | None]) -> np.ndarray:
    """Along a periodic axis two catalogues may differ by whole periods."""
    wrapped = positions.copy()
    for axis, length in enumerate(periods):
        if length:
            wrapped[:, axis] %= length
    return wrapped


def _directions(positions: np.ndarray, distances: np.ndarray) -> np.ndarray:
    return positions / np.maximum(distances, np.finfo(float).tiny)[:, np.newaxis]


def _units(
    galaxies: np.ndarray, points: np.ndarray, near: np.ndarray, far: np.ndarray
) -> list[Note]:
    """A change of units scales the extent and the distance from the origin alike."""
    sizes = [np.linalg.norm(np.ptp(positions, axis=0)) for positions in (galaxies, points)]
    if not (min(sizes) and near.max() and far.max()):
        return []
    ratio, reach = sizes[0] / sizes[1], near.max() / far.max()
    limit = np.log(_SIZE_RATIO) + 3 / np.sqrt(min(len(galaxies), len(points)))
    if abs(np.log(ratio)) < limit or abs(np.log(ratio / reach)) > abs(np.log(ratio)) / 2:
        return []
    rounded = float(f"{ratio:.3g}")  # 1000 and not 1e+03
    text = (
        f"The mock is {rounded:g} times the size of the randoms, and reaches {near.max():.5g} from "
        f"the origin against {far.max():.5g}."
    )
    remedy = "Check that both have the same units (Mpc/h, Mpc, kpc/h; z or cz) and depth."
    return [Note("other-units", text, remedy)]


def _ranges(near: np.ndarray, far: np.ndarray) -> str:
    def beyond(values: np.ndarray, others: np.ndarray) -> float:
        slack = 0.002 * np.ptp(others) + 1e-6 * others.max()
        return float(np.mean((values < others.min() - slack) | (values > others.max() + slack)))

    chance = 20 / min(len(near), len(far))
    if (share := beyond(near, far)) > _STRAYS + chance:
        return f"{share:.0%} of the mock lies outside the range of the randoms"
    if (share := beyond(far, near)) > _UNVISITED + chance:
        return f"{share:.0%} of the randoms lie outside the range of the mock"
    return ""


def _weights(
    near: np.ndarray, far: np.ndarray, own: np.ndarray | None, theirs: np.ndarray | None
) -> list[Note]:
    """Clustering moves the mock's n(z) with and without weights alike, so it is the yardstick."""
    limits = np.quantile(far, np.linspace(0.1, 0.9, 9))

    def share_within(distances: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        return np.average(distances[:, np.newaxis] < limits, axis=0, weights=weights)

    def effective_size(distances: np.ndarray, weights: np.ndarray | None) -> float:
        return len(distances) if weights is None else weights.sum() ** 2 / (weights**2).sum()

    fewest = min(effective_size(near, own), effective_size(far, theirs))
    if fewest < _FEWEST:
        return []
    plain = np.abs(share_within(near, None) - share_within(far, None)).max()
    weighted = np.abs(share_within(near, own) - share_within(far, theirs)).max()
    if weighted < 2 * plain + _STRAYS + 2 / np.sqrt(fewest):
        return []
    text = (
        f"With their weights, the shares of the mock and of the randoms within one distance differ "
        f"by {weighted:.0%}; without, by {plain:.0%}."
    )
    remedy = "Weights that depend on redshift, such as FKP weights, belong on the randoms too."
    return [Note("other-weights", text, remedy)]


def _coverage(galaxies: np.ndarray, points: np.ndarray) -> str:
    from scipy.spatial import KDTree

    def gap(tree: KDTree) -> float:
        """The distance within which nearly all of the tree's points have a neighbour."""
        return float(np.quantile(tree.query(tree.data[:2000], k=2)[0][:, 1], 0.99))

    def further(positions: np.ndarray, tree: KDTree, distance: float) -> float:
        nearest, _ = tree.query(positions[:5000], distance_upper_bound=distance + 1e-9)
        return float(np.mean(np.isinf(nearest)))

    chance = 5 / min(len(galaxies), len(points))
    # Without repeats, which would make the gaps look smaller than they are.
    points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
    if len(points) < _FEWEST_TO_OUTLINE:
        return ""
    tree = KDTree(points)
    if (share := further(galaxies, tree, 1.5 * gap(tree))) > _STRAYS + chance:
        return f"{share:.0%} of the mock lies where there are no randoms"
    # Even a mock with large voids leaves smaller gaps than far fewer unclustered points do.
    sparse = min(len(galaxies) // 10, 300)
    if sparse >= 3 * _FEWEST:
        share = further(points, KDTree(galaxies), gap(KDTree(points[:sparse])))
        if share > _UNVISITED:
            return f"{share:.0%} of the randoms lie where the mock has no points"
    return ""
