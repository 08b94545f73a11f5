"""How often two pairs share a point, which sets the edge terms of an estimator's variance."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np

from covflow.catalogs.catalog import Catalog
from covflow.errors import InputError
from covflow.pairs.bins import TIED_SIGHTS, Bins, Period, bin_coordinates
from covflow.pairs.count import PairCounter
from covflow.pairs.indexed import Indexed
from covflow.pairs.kernel.tallies import Neighbours
from covflow.pairs.runner import Runner

if TYPE_CHECKING:
    import xarray as xr

MOST_TRIPLET_BINS = 5000


def pair_and_triplet_fractions(
    randoms: Catalog, *, bins: Bins, period: Period = None, threads: int = 1
) -> xr.Dataset:
    """The geometric factors of Keihänen et al. (2019), from an unweighted random catalogue.

    G is the chance that two points are a pair in a bin. Gᵗ is the chance that a point pairs with
    a second in one bin and with a third in another. With n_kb the neighbours of point k in bin b,
    Gᵗ₁₂ = Σ_k (n_k1 n_k2 − δ₁₂ n_k1) / (N (N − 1) (N − 2)), which needs no triple loop.

    Parameters
    ----------
    randoms : Catalog
        Unweighted points that fill the survey.
    bins : Bins
        At most 5,000 bins, which must not depend on the order of the points in a pair.
    period : float or sequence of three, optional
        The sides of a periodic box, with None for an open axis.
    threads : int
        The number of threads. The result does not depend on it.

    Returns
    -------
    xarray.Dataset
        `pair_fraction` is G, with the dimensions of the bins. `triplet_fraction` (bin, bin2) is
        Gᵗ, where `bin` runs over the bins in C order.
    """
    import xarray as xr

    counter = PairCounter(bins, period, threads)
    size, points = int(np.prod(bins.shape)), counter.index(randoms)
    _check(randoms, bins, size)
    leaves, step = len(points.tree.leaf_nodes), max(2048 // size, 2)
    ranges = itertools.pairwise([*range(0, leaves, step), leaves])

    def sums(span: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        neighbours = _neighbours(counter, points, span)
        return neighbours.sum(axis=1), neighbours @ neighbours.T

    pairs, products = np.zeros(size), np.zeros((size, size))
    for first_moment, second_moment in counter.in_order(sums, ranges):
        pairs += first_moment
        products += second_moment
    ordered_pairs = len(randoms) * (len(randoms) - 1.0)
    triplets = (products - np.diag(pairs)) / (ordered_pairs * (len(randoms) - 2))
    variables = {
        "pair_fraction": (bins.dims, pairs.reshape(bins.shape) / ordered_pairs),
        "triplet_fraction": (("bin", "bin2"), triplets),
    }
    return xr.Dataset(variables, bin_coordinates(bins.edges), {"n_points": len(randoms)})


def _check(randoms: Catalog, bins: Bins, size: int) -> None:
    if len(randoms) < 3:
        raise InputError(f"a triplet needs three points, and there are {len(randoms)}.")
    if size > MOST_TRIPLET_BINS:
        raise InputError(f"triplets in {size:,} bins are over the limit of {MOST_TRIPLET_BINS:,}.")
    if randoms.weights is not None or randoms.bitweights is not None:
        raise InputError("the pair and triplet fractions are defined for unweighted points.")
    is_tied = bins.los in TIED_SIGHTS
    if len(bins.dims) == 2 and (bins.edges[bins.dims[1]][0] < 0 or is_tied):
        raise InputError(
            "triplets need bins that do not depend on the order in a pair: unsigned "
            f"{bins.dims[1]}, and an axis or the midpoint as the line of sight."
        )


def _neighbours(counter: PairCounter, points: Indexed, span: tuple[int, int]) -> np.ndarray:
    """The neighbours of the points in a range of leaves, as (bin, point)."""
    start, stop = points.tree.leaf_starts[list(span)].tolist()
    (sweep,) = counter.sweeps[False]
    # An odd stride keeps the bins of one point from competing for one set of the cache.
    tally = Neighbours(start, (stop - start) | 1)
    sums, _ = Runner(sweep, tally, points.tree, points.tree)(np.arange(*span))
    counts = sweep.unfold(sums).reshape(-1, tally.planes)[:, : stop - start]
    if not sweep.cut and all(edges[0] == 0 for edges in counter.bins.edges.values()):
        counts[0] -= 1  # each point has met itself
    return counts
