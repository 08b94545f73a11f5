"""Counting pairs."""

import itertools
import numbers
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from covflow.catalogs.catalog import Catalog
from covflow.errors import InputError
from covflow.pairs.bins import Bins, Period, bin_coordinates
from covflow.pairs.periodic import period_lengths
from covflow.pairs.sweeps import Sweep, axis_order, plan_sweeps
from covflow.pairs.traversal import compiled_traversal, make_scratch
from covflow.pairs.tree import Tree, build_tree

if TYPE_CHECKING:
    import xarray as xr

_MOST_POINTS = 2**31 - 32
_WIDEST_RANGE = 1e15  # of coordinates over separations; beyond it float64 cannot resolve the bins


def count_pairs(
    first: Catalog,
    second: Catalog | None = None,
    *,
    bins: Bins,
    period: Period = None,
    threads: int = 1,
) -> "xr.DataArray":
    """The weighted number of pairs in each bin, within one catalogue or between two.

    An auto count takes each pair once, and no point with itself. `attrs["norm"]` is the total
    weight of all pairs: (W² − Σw²) / 2 for one catalogue and W₁ W₂ for two. `period` is one
    length or three, with None for an open axis. The result does not depend on `threads`.

    >>> points = Catalog([[0, 0, 100], [0, 0, 105], [3, 0, 100]])
    >>> counts = count_pairs(points, bins=Bins(s=[0, 4, 8]))
    >>> counts.values.tolist(), counts.attrs["norm"]
    ([1.0, 2.0], 3.0)
    """
    import xarray as xr

    if not isinstance(threads, numbers.Integral) or threads < 1:
        raise InputError(f"threads must be a whole number of at least 1, not {threads!r}.")
    if not isinstance(bins, Bins):
        raise InputError(f"bins must be a covflow.Bins, not {type(bins).__name__}.")
    counter = PairCounter(bins, period)
    catalogs = [first] if second is None else [first, second]
    with ThreadPoolExecutor(threads) as pool:
        indexed = list(pool.map(counter.index, catalogs))
    counts, norm, _ = counter.count(*indexed, threads=threads)
    attrs = {"norm": norm} | ({"los": bins.los} if len(bins.dims) == 2 else {})
    return xr.DataArray(counts, bin_coordinates(bins.edges), bins.dims, "counts", attrs)


@dataclass(frozen=True)
class Indexed:
    """A catalogue sorted into its tree, ready for any number of counts."""

    tree: Tree
    weights: np.ndarray | None  # in the tree's order
    total_weight: float
    total_squared_weight: float

    def weights_or_ones(self) -> np.ndarray:
        return np.ones(self.tree.size) if self.weights is None else self.weights


class Counted(NamedTuple):
    counts: np.ndarray
    norm: float
    pairs: int  # for reports of speed: it leaves out the few that were recounted


class PairCounter:
    """Counts in one set of bins. A catalogue is indexed once for all the counts it is in."""

    def __init__(self, bins: Bins, period: Period = None) -> None:
        self.bins = bins
        self.periods = period_lengths(period, bins)
        self._sweeps = {
            is_auto: plan_sweeps(bins, self.periods, is_auto=is_auto) for is_auto in (True, False)
        }

    @property
    def index_kind(self) -> tuple[object, ...]:
        """Counters that agree in this can share indexed catalogues."""
        return self.bins.dims == ("theta",), *axis_order(self.bins), *self.periods

    def index(self, catalog: Catalog) -> Indexed:
        if not isinstance(catalog, Catalog):
            raise InputError(f"expected a covflow.Catalog, not {type(catalog).__name__}.")
        if len(catalog) > _MOST_POINTS:
            raise InputError(f"{len(catalog):,} points are more than the limit, {_MOST_POINTS:,}.")
        positions = catalog.positions
        if self.bins.dims == ("theta",):
            positions = _directions(positions)
        tree, order = build_tree(
            [_wrapped(positions[:, axis], self.periods[axis]) for axis in axis_order(self.bins)]
        )
        largest, reach = np.abs(tree.boxes[:1]).max(initial=0), self._sweeps[True][0].search.reach
        if not largest <= _WIDEST_RANGE * reach:
            raise InputError(
                f"a coordinate of {largest:g} is too large to measure separations of {reach:g}. "
                "Check the units, and select away any placeholder values."
            )
        if catalog.weights is None:
            return Indexed(tree, None, len(catalog), len(catalog))
        weights = catalog.weights[order]
        return Indexed(tree, weights, float(weights.sum()), float(np.square(weights).sum()))

    def count(self, first: Indexed, second: Indexed | None = None, *, threads: int = 1) -> Counted:
        if second is None:
            norm = (first.total_weight**2 - first.total_squared_weight) / 2
        else:
            norm = first.total_weight * second.total_weight
        sweeps = self._sweeps[second is None]
        results = [_traverse(sweep, first, second or first, threads) for sweep in sweeps]
        counts = np.sum([counts for counts, _ in results], axis=0)
        return Counted(counts.reshape(self.bins.shape), float(norm), results[0][1])


def _traverse(
    sweep: Sweep, first: Indexed, second: Indexed, threads: int
) -> tuple[np.ndarray, int]:
    weighted = first.weights is not None or second.weights is not None
    weights = (first.weights_or_ones(), second.weights_or_ones()) if weighted else (None, None)
    kernel = compiled_traversal(f"{_type_names(sweep.measure)} {weighted}")
    outer, inner = len(sweep.binning.outer_edges) - 1, len(sweep.binning.inner_edges) - 1
    size = outer * (len(sweep.screen_edges) - 1)

    def count_leaves(leaves: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, int]:
        totals = np.zeros(size), np.zeros((outer, inner))
        scratch = make_scratch(second.tree, size, weighted=weighted)
        arguments = sweep.search, sweep.measure, sweep.binning, scratch
        return *totals, kernel(first.tree, second.tree, *weights, leaves, *arguments, *totals)

    # The pieces and the order of their sum are fixed, so threads cannot change the rounding.
    leaves = len(first.tree.leaf_nodes)
    pieces = min(max(leaves // max(128, size // 256), 1), 1024)
    ranges = itertools.pairwise(leaves * piece // pieces for piece in range(pieces + 1))
    screened, recounted, pairs = np.zeros(size), np.zeros((outer, inner)), 0
    pool = ThreadPoolExecutor(threads)
    try:
        for certain, doubtful, found in (pool.map if threads > 1 else map)(count_leaves, ranges):
            screened += certain
            recounted += doubtful
            pairs += found
    finally:
        pool.shutdown(cancel_futures=True)
    return sweep.unfold(screened, recounted), pairs


def _type_names(value: Any) -> str:
    if not isinstance(value, tuple):
        return ""
    return f"{type(value).__name__}({''.join(map(_type_names, value))})"


def _wrapped(coordinates: np.ndarray, period: float) -> np.ndarray:
    if np.isinf(period) or (
        len(coordinates) and 0 <= coordinates.min() <= coordinates.max() < period
    ):
        return coordinates
    return np.mod(coordinates, period)


def _directions(positions: np.ndarray) -> np.ndarray:
    distances = np.sqrt(np.einsum("ij,ij->i", positions, positions))
    if not distances.all():
        raise InputError(
            f"row {np.argmin(distances)} (counting from 0) is at the origin, "
            "so it has no direction to measure an angle from."
        )
    return positions / distances[:, None]
