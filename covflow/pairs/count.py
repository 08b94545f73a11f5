"""Counting pairs."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from covflow.catalogs.catalog import Catalog
from covflow.errors import InputError, Note, listing, warn
from covflow.pairs.bins import Bins, Period, bin_coordinates
from covflow.pairs.indexed import Indexed, kernel_columns
from covflow.pairs.kernel.tallies import InverseProbabilities, planes_of
from covflow.pairs.kernel.tree import Tree, build_tree
from covflow.pairs.periodic import period_lengths
from covflow.pairs.runner import Runner
from covflow.pairs.sweeps import Sweep, axis_order, plan_sweeps
from covflow.pairs.upweights import AngularWeights
from covflow.pairs.weighting import BIANCHI_PERCIVAL, BitConvention, weigh_pairs

if TYPE_CHECKING:
    import xarray as xr

_WIDEST_RANGE = 1e15  # of coordinates over separations; beyond it float64 cannot resolve the bins


def count_pairs(
    first: Catalog,
    second: Catalog | None = None,
    *,
    bins: Bins,
    period: Period = None,
    threads: int = 1,
    convention: str = BIANCHI_PERCIVAL,
    realisations: int | None = None,
    upweights: AngularWeights | None = None,
) -> xr.DataArray:
    """The weighted number of pairs in each bin, within one catalogue or between two.

    An auto count takes each pair once, and no point with itself. Where both points have
    `bitweights`, a pair also weighs n / popcount(b₁ & b₂), and where one has, n / popcount(b)
    (Bianchi & Percival 2017).

    Parameters
    ----------
    first : Catalog
        The first point of each pair.
    second : Catalog, optional
        The second point of each pair. Without it, the count is within `first`.
    bins : Bins
        The edges and the line of sight.
    period : float or sequence of three, optional
        The sides of a periodic box, with None for an open axis.
    threads : int
        The number of threads. The result does not depend on it.
    convention : {"bianchi-percival", "desi"}
        How bitwise weights give probabilities. "desi" adds 1 to both n and the popcount.
    realisations : int, optional
        The number n of targeting runs in the bitwise weights; by default, every stored bit.
    upweights : AngularWeights, optional
        A further weight for each pair, by its separation across the line of sight.

    Returns
    -------
    xarray.DataArray
        The counts. `attrs["norm"]` is the total weight of all pairs, which is (W² − Σw²) / 2 for
        one catalogue and W₁ W₂ for two.

    Examples
    --------
    >>> points = Catalog([[0, 0, 100], [0, 0, 105], [3, 0, 100]])
    >>> counts = count_pairs(points, bins=Bins(s=[0, 4, 8]))
    >>> counts.values.tolist(), counts.attrs["norm"]
    ([1.0, 2.0], 3.0)
    """
    import xarray as xr

    counter = PairCounter(bins, period, threads, BitConvention(convention, realisations))
    counts, norm, _ = counter.count(*counter.index_all(first, second), upweights=upweights)
    attrs = {"norm": norm} | ({"los": bins.los} if len(bins.dims) == 2 else {})
    return xr.DataArray(counts, bin_coordinates(bins.edges), bins.dims, "counts", attrs)


class Counted(NamedTuple):
    counts: np.ndarray
    norm: float
    pairs: int  # for reports of speed: it leaves out the few that were recounted


class PairCounter:
    """Counts in one set of bins. A catalogue is indexed once for all the counts it is in."""

    bins: Bins
    threads: int
    convention: BitConvention
    periods: np.ndarray
    sweeps: dict[bool, list[Sweep]]  # by whether the count is within one catalogue

    def __init__(
        self,
        bins: Bins,
        period: Period = None,
        threads: int = 1,
        convention: BitConvention | None = None,
    ) -> None:
        if not isinstance(threads, numbers.Integral) or threads < 1:
            raise InputError(f"threads must be a whole number of at least 1, not {threads!r}.")
        if not isinstance(bins, Bins):
            raise InputError(f"bins must be a covflow.Bins, not {type(bins).__name__}.")
        self.bins, self.threads, self.convention = bins, threads, convention or BitConvention()
        self.periods = period_lengths(period, bins)
        self.sweeps = {
            is_auto: plan_sweeps(bins, self.periods, is_auto=is_auto) for is_auto in (True, False)
        }

    @property
    def index_kind(self) -> tuple[object, ...]:
        """Counters that agree in this can share indexed catalogues."""
        is_angular, is_cut = self.bins.dims == ("theta",), bool(self.bins.theta_min)
        return is_angular, is_cut, *axis_order(self.bins), *self.periods

    def index(self, catalog: Catalog) -> Indexed:
        tree, order = self.tree_of(kernel_columns(catalog, self.bins, self.periods))
        return Indexed(catalog, order, tree)

    def tree_of(
        self, columns: list[np.ndarray], sizes: np.ndarray | None = None
    ) -> tuple[Tree, np.ndarray]:
        tree, order = build_tree(columns, sizes)
        largest = np.abs(tree.boxes[:1]).max(initial=0)
        reach = self.sweeps[True][0].search.reach
        if not largest <= _WIDEST_RANGE * reach:
            raise InputError(
                f"a coordinate of {largest:g} is too large to measure separations of {reach:g}. "
                "Check the units, and select away any placeholder values."
            )
        return tree, order

    def index_all(self, first: Catalog, second: Catalog | None) -> list[Indexed]:
        return list(self.in_order(self.index, [first] if second is None else [first, second]))

    def count(
        self,
        first: Indexed,
        second: Indexed | None = None,
        *,
        upweights: AngularWeights | None = None,
    ) -> Counted:
        tally, norm = weigh_pairs(first, second, self.convention, upweights, self.periods)
        totals, pairs = self.traverse(first, second, tally)
        if isinstance(tally, InverseProbabilities) and np.isnan(totals).any():
            # Counting twice in this rare case spares every other count a test for each pair.
            self.warn_of_impossible_pairs(np.isnan(totals))
            totals, _ = self.traverse(first, second, tally.without_impossible_pairs())
        return Counted(totals[..., 0], norm, pairs)

    def traverse(
        self, first: Indexed, second: Indexed | None, tally: Any
    ) -> tuple[np.ndarray, int]:
        """The sums of `tally` as (*bins, plane), and the number of pairs."""
        pieces = self.in_pieces(first.tree, math.prod(self.bins.shape) * planes_of(tally))
        return self.traverse_leaves(first, second, tally, pieces)

    def traverse_leaves(
        self, first: Indexed, second: Indexed | None, tally: Any, pieces: list[np.ndarray]
    ) -> tuple[np.ndarray, int]:
        """The same for some leaves of the first catalogue, in pieces that threads may share."""
        totals = np.zeros((*self.bins.shape, planes_of(tally)))
        for sweep in self.sweeps[second is None]:
            runner = Runner(sweep, tally, first.tree, (second or first).tree)
            sums, pairs = self.summed(runner, pieces)
            totals += sweep.unfold(sums).reshape(totals.shape)
        return totals, pairs

    def in_pieces(self, tree: Tree, size: int) -> list[np.ndarray]:
        """Runs of leaves for threads, each with enough work to pay for sums of this size.

        They and their order are fixed, so threads change no rounding.
        """
        leaves = np.arange(len(tree.leaf_nodes))
        return np.array_split(leaves, np.clip(len(leaves) // max(64, size // 512), 1, 1024))

    def summed(self, runner: Runner, pieces: list[np.ndarray]) -> tuple[np.ndarray, int]:
        results = self.in_order(runner, pieces)
        totals, pairs = next(results)
        for sums, found in results:
            totals += sums
            pairs += found
        return totals, pairs

    def in_order(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        if self.threads == 1:
            yield from map(function, items)
            return
        pool = ThreadPoolExecutor(self.threads)
        try:
            yield from pool.map(function, items)
        finally:
            pool.shutdown(cancel_futures=True)

    def warn_of_impossible_pairs(self, impossible: np.ndarray) -> None:
        name = self.bins.dims[0]
        edges = self.bins.edges[name]
        rows = np.flatnonzero(impossible.reshape(len(impossible), -1).any(axis=1))
        where = listing(f"{edges[row]:g} to {edges[row + 1]:g}" for row in rows)
        text = (
            "pairs that share no bit have zero probability and were given no weight, so the "
            f"counts are too low at {name} = {where}."
        )
        remedy = "Use more realisations, or put the observed run among them."
        warn(Note("impossible-pairs", text, remedy))
