"""Faults of catalogues that are made of several files, or that are there twice."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from covflow.catalogs.catalog import Catalog
from covflow.errors import Note, listing

_COPY_WITHIN = 3e-3  # of the scatter of independent catalogues; rounding in a text file is less
_FEWEST = 5  # points, below which a catalogue can be another by chance
_SAMPLE, _OUTLINE = 200_000, 20_000
_CELL_POINTS, _MOST_HALVINGS = 30, 4
_SIGMAS = 5
_ROWS_AT_ONCE = 1 << 18

Key = TypeVar("Key", bound=Hashable)


def by_file(catalog: Catalog) -> dict[str, slice]:
    sizes = getattr(catalog, "rows_by_file", {})
    ends = itertools.accumulate(sizes.values())
    return {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}


def signatures(catalog: Catalog) -> dict[str, tuple[int, float, float, float, float]]:
    """For each file: its points, their mean, and their rms from it, which no order changes."""
    files = by_file(catalog).items()
    return {name: _signature(catalog, rows) for name, rows in files if _size(rows)}


def first_rows(catalog: Catalog) -> tuple[int, float, float, float, float]:
    """A signature that takes no time, and is the same only for the same order of the rows."""
    return len(catalog), *_signature(catalog, slice(0, min(len(catalog), 100)))[1:]


def _size(rows: slice) -> int:
    return rows.stop - rows.start


def _signature(catalog: Catalog, rows: slice) -> tuple[int, float, float, float, float]:
    count, sums, squares = _size(rows), np.zeros(3), 0.0
    for start in range(rows.start, rows.stop, _ROWS_AT_ONCE):
        points = catalog[start : min(start + _ROWS_AT_ONCE, rows.stop)].positions
        sums += np.ones(len(points)) @ points
        squares += np.einsum("ij,ij->", points, points)
    x, y, z = mean = sums / count
    return count, x, y, z, np.sqrt(max(float(squares / count - mean @ mean), 0))


def _moments(values: np.ndarray) -> tuple[int, float, float]:
    count, mean = len(values), values.mean()
    return count, mean, np.sqrt(max(values @ values / count - mean**2, 0))


def copies(signed: Mapping[Key, Sequence[float]]) -> list[list[Key]]:
    """The groups of catalogues that hold the same points, in any order, format or precision.

    >>> copies({"a": (100, 1, 2, 3, 9), "b": (100, 2, 2, 3, 9), "c": (100, 1, 2, 3, 9.00001)})
    [['a', 'c']]
    """
    from scipy.sparse import coo_array, csgraph
    from scipy.spatial import KDTree

    by_size = defaultdict(list)
    for key, (size, *_) in signed.items():
        by_size[size].append(key)
    groups = []
    for size, keys in by_size.items():
        if len(keys) < 2 or size < _FEWEST:
            continue
        moments = np.array([signed[key][1:] for key in keys])
        limit = _COPY_WITHIN * np.median(moments[:, -1]) / np.sqrt(3 * size)
        pairs = KDTree(moments).query_pairs(limit, p=np.inf, output_type="ndarray")
        links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(keys),) * 2)
        labels = csgraph.connected_components(links, directed=False)[1]
        for label in np.flatnonzero(np.bincount(labels) > 1):
            groups.append([keys[place] for place in np.flatnonzero(labels == label)])
    return groups


def repeated_files(catalog: Catalog) -> list[Note]:
    """Randoms are many and are converted on demand, so only files that may be alike are."""
    files = by_file(catalog)
    sizes = Counter(map(_size, files.values()))
    names = [name for name, rows in files.items() if _size(rows) and sizes[_size(rows)] > 1]
    if (dec := getattr(catalog, "declinations", None)) is not None:
        alike = copies({name: _moments(dec[files[name]]) for name in names})
        names = [name for name in names if any(name in group for group in alike)]
    signed = {name: _signature(catalog, files[name]) for name in names}
    text = "hold the same points, and are pooled into one catalogue."
    return [
        Note("repeated-files", f"{' and '.join(group)} {text}", "Leave out all but one.")
        for group in copies(signed)
    ]


def unequal_densities(mock: Catalog, randoms: Catalog) -> list[Note]:
    """Whether the parts of space that pooled files fill have unequal randoms per galaxy."""
    from scipy.spatial import KDTree

    rng = np.random.default_rng(0)

    def some(catalog: Catalog, most: int) -> np.ndarray:
        return rng.choice(len(catalog), min(len(catalog), most), replace=False)

    for pooled in (mock, randoms):
        if len(files := by_file(pooled)) < 2:
            continue
        # Every point goes with the file of its nearest neighbour among a few of those pooled.
        rows = some(pooled, min(_OUTLINE, len(pooled) // 2))
        owners = np.searchsorted([part.stop for part in files.values()], rows, side="right")
        tree = KDTree(pooled[rows].positions)
        if pooled is mock and not _lie_apart(tree, owners):
            continue  # populations, of which the more clustered would seem to lack randoms
        samples = [each[some(each, _SAMPLE)] for each in (mock, randoms)]
        labels = [owners[tree.query(each.positions)[1]] for each in samples]
        names, logs, errors, shares = [], [], [], []
        for number, name in enumerate(files):
            ours, theirs = (each[own == number] for each, own in zip(samples, labels, strict=True))
            if min(len(ours), len(theirs)) >= _CELL_POINTS and _weight(ours) * _weight(theirs) > 0:
                share = _weight(ours) / _weight(samples[0]), _weight(theirs) / _weight(samples[1])
                names.append(name)
                shares.append(share)
                logs.append(np.log(share[1] / share[0]))
                errors.append(_relative_error(ours, theirs))
        if len(names) < 2:
            continue
        significance = np.subtract.outer(logs, logs) / np.hypot.outer(errors, errors)
        if significance.max() > _SIGMAS:
            worst = int(significance.max(axis=1).argmax())
            text = (
                f"The pooled files {listing(files, 3)} have unequal densities of randoms. Where "
                f"{names[worst]} lies are {shares[worst][0]:.0%} of the galaxies' weight and "
                f"{shares[worst][1]:.0%} of the randoms', which biases xi on every scale."
            )
            remedy = 'Count them as regions = ["NGC", "SGC"], with {region} in the paths.'
            return [Note("unequal-densities", text, remedy)]
    return []


def _lie_apart(tree: Any, owners: np.ndarray) -> bool:
    """Whether the points of each file are mostly surrounded by its own, even beyond a halo."""
    rank = min(_CELL_POINTS, tree.n // (4 * len(set(owners.tolist()))) + 1)
    is_own = owners[tree.query(tree.data, k=[rank])[1][:, 0]] == owners
    return all(is_own[owners == each].mean() > 0.7 for each in set(owners.tolist()))


def _weights(catalog: Catalog) -> np.ndarray:
    return np.ones(len(catalog)) if catalog.weights is None else catalog.weights


def _weight(catalog: Catalog) -> float:
    return float(_weights(catalog).sum())


def _relative_error(mock: Catalog, randoms: Catalog) -> float:
    """Of the ratio of their weights: shot noise, or the scatter of parts if clustering adds."""
    shot = sum(np.sum(_weights(each) ** 2) / _weight(each) ** 2 for each in (mock, randoms))
    cells = [(mock, randoms)]
    for _ in range(_MOST_HALVINGS):
        if min(len(mock), len(randoms)) < 2 * len(cells) * _CELL_POINTS:
            break
        cells = [half for cell in cells for half in _halves(*cell)]
    excess = [_weight(a) / _weight(mock) - _weight(b) / _weight(randoms) for a, b in cells]
    return float(
        np.sqrt(max(shot, np.sum(np.square(excess)) * len(cells) / max(len(cells) - 1, 1)))
    )


def _halves(mock: Catalog, randoms: Catalog) -> list[tuple[Catalog, Catalog]]:
    if not len(randoms):
        return [(mock, randoms)]
    axis = randoms.positions.std(axis=0).argmax()
    middle = np.median(randoms.positions[:, axis])
    ours, theirs = (each.positions[:, axis] < middle for each in (mock, randoms))
    return [(mock[ours], randoms[theirs]), (mock[~ours], randoms[~theirs])]
