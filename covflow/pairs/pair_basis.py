"""Sums of basis functions over pairs, for bases that depend on more than separation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from covflow.catalogs.catalog import Catalog
from covflow.errors import InputError, suggest
from covflow.pairs.bins import Bins, Period
from covflow.pairs.count import PairCounter
from covflow.pairs.indexed import Indexed
from covflow.pairs.kernel.basis_tally import padded, tally_for, window_length
from covflow.pairs.weighting import weigh_pairs

if TYPE_CHECKING:
    import xarray as xr

MOST_COMPONENTS = 1000


class PairBasis:
    """Basis functions of a pair (Storey-Fisher & Hogg).

    Parameters
    ----------
    function : callable
        `function(s, first, second)` must be one that numba can compile, and symmetric in the two
        points. It returns a tuple of the `size` values. If only a few neighbouring functions are
        ever non-zero at once, as with splines, it is much faster to return
        `(index of the first, tuple of those values)`.
    size : int
        The number of basis functions.
    s : (float, float)
        The range [low, high) of the separations, in Mpc/h.
    properties : sequence of str
        The properties of the two points that `first` and `second` hold, in this order.

    Examples
    --------
    >>> def evolving(s, first, second):
    ...     return 1.0, (first[0] + second[0]) / 2
    >>> PairBasis(evolving, size=2, s=(10, 50), properties=["z"]).size
    2
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        size: int,
        s: Sequence[float],
        properties: Sequence[str] = (),
    ) -> None:
        if np.shape(s) != (2,) or not 1 <= size <= MOST_COMPONENTS:
            raise InputError(
                f"a basis needs s = (low, high) and a size from 1 to {MOST_COMPONENTS}."
            )
        self.function = getattr(function, "py_func", function)
        self.size, self.bins = size, Bins(s=s)
        self.properties = (properties,) if isinstance(properties, str) else tuple(properties)

    def properties_of(self, points: Indexed) -> np.ndarray:
        """The properties that the function is given.

        Parameters
        ----------
        points : Indexed
            A catalogue that is sorted for counting.

        Returns
        -------
        numpy.ndarray
            The values as (point, property), in the sorted order.
        """
        known = points.catalog.properties
        columns = np.empty((points.tree.size, len(self.properties)))
        for column, name in zip(columns.T, self.properties, strict=True):
            if name not in known:
                hint = suggest(name, known) if known else "Randoms need the properties too."
                raise InputError(f"the basis needs the property {name!r} of every point. {hint}")
            column[:] = known[name][points.order]
        return columns


class Projected(NamedTuple):
    sums: np.ndarray  # Σ w f
    products: np.ndarray  # Σ w f fᵀ
    norm: float
    pairs: int


def project_pairs(
    first: Catalog,
    second: Catalog | None = None,
    *,
    basis: PairBasis,
    period: Period = None,
    threads: int = 1,
) -> xr.Dataset:
    """The sums over pairs of w f and of w f fᵀ, for basis functions f and pair weights w.

    Pairs and norm are those of `count_pairs`. Divided by the norm, these are the v and T of the
    Continuous-Function Estimator.

    Parameters
    ----------
    first : Catalog
        The first point of each pair.
    second : Catalog, optional
        The second point of each pair. Without it, the pairs are within `first`.
    basis : PairBasis
        The functions, and the range of separations.
    period : float or sequence of three, optional
        The sides of a periodic box, with None for an open axis.
    threads : int
        The number of threads. The result does not depend on it.

    Returns
    -------
    xarray.Dataset
        `sums` (component) and `products` (component, component2), with `attrs["norm"]`.
    """
    import xarray as xr

    counter = PairCounter(basis.bins, period, threads)
    found = project(counter, basis, *counter.index_all(first, second))
    variables = {
        "sums": ("component", found.sums),
        "products": (("component", "component2"), found.products),
    }
    return xr.Dataset(variables, attrs={"norm": found.norm})


def project(
    counter: PairCounter, basis: PairBasis, first: Indexed, second: Indexed | None = None
) -> Projected:
    sides = first, second or first
    if any(side.catalog.bitweights is not None for side in sides):
        raise InputError("a basis of pairs cannot be combined with bitwise weights.")
    _, norm = weigh_pairs(first, second, counter.convention, None, counter.periods)
    kind, width = tally_for(basis.function, basis.size)
    starts, span = basis.size - width + 1, window_length(width)
    # One more window than is valid catches a function that returns an index out of range.
    properties = [basis.properties_of(side) for side in sides]
    tally = kind(
        first.weights, sides[1].weights, *properties, sides[1].tree[:3], (starts + 1) * span
    )
    totals, pairs = counter.traverse(first, second, tally)
    windows = totals.reshape(starts + 1, span)
    if windows[-1].any() or not np.isfinite(windows).all():
        raise InputError(
            f"the basis {basis.function.__name__} gave a value that is not finite, or an index "
            f"outside 0 to {starts - 1}."
        )
    sums, products = np.zeros(basis.size), np.zeros((basis.size, basis.size))
    rows, columns = np.triu_indices(width)
    for start, window in enumerate(windows[:-1]):
        sums[start : start + width] += window[:width]
        products[start + rows, start + columns] += window[padded(width) :][: len(rows)]
    return Projected(sums, products + np.triu(products, 1).T, norm, pairs)
