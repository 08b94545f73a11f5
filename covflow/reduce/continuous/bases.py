"""Basis functions of separation, for the Continuous-Function Estimator."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from covflow.errors import InputError, listing

Functions = Callable[[np.ndarray], ArrayLike]  # f(r) of shape (len(r), K)

MOST_FUNCTIONS = 1000


class Basis:
    """Functions of separation within a range. Calling it gives their values, and 0 outside.

    Parameters
    ----------
    function : callable
        `function(r)` has the shape (len(r), K).
    range : (float, float)
        The lowest and the highest separation.
    breaks : array, optional
        The separations at which a function is not smooth.
    supports : array, shape (K, 2), optional
        The interval outside which each function is zero, where that is narrower than `range`.

    Examples
    --------
    >>> Basis(lambda r: np.column_stack([r**0, 1 / r]), range=(1, 5))([2, 8]).tolist()
    [[1.0, 0.5], [0.0, 0.0]]
    """

    def __init__(
        self,
        function: Functions,
        *,
        range: Sequence[float],
        breaks: ArrayLike = (),
        supports: ArrayLike | None = None,
    ) -> None:
        self.function, self.range = function, checked_range(range)
        self.breaks = np.union1d(breaks, self.range)
        self.size = evaluate(function, np.linspace(*self.range, 5)[1:-1]).shape[1]
        spans = self.range if supports is None else supports
        self.supports = np.broadcast_to(np.asarray(spans, dtype=float), (self.size, 2))

    def __call__(self, r: ArrayLike) -> np.ndarray:
        r = np.atleast_1d(np.asarray(r, dtype=float))
        inside = (self.range[0] <= r) & (r <= self.range[1])
        values = np.zeros((len(r), self.size))
        if inside.any():
            values[inside] = evaluate(self.function, r[inside])
        return values

    def __repr__(self) -> str:
        return f"<Basis of {self.size} functions from {self.range[0]:g} to {self.range[1]:g}>"


def top_hats(edges: ArrayLike) -> Basis:
    """One function for each bin, whose amplitude is the ordinary binned ξ.

    Parameters
    ----------
    edges : array
        The rising edges of the bins.

    Returns
    -------
    Basis

    Examples
    --------
    >>> top_hats([0, 1, 2])([0.5, 1]).tolist()
    [[1.0, 0.0], [0.0, 1.0]]
    """
    return splines(knots=edges, degree=0)


def splines(
    range: Sequence[float] | None = None,
    size: int | None = None,
    *,
    knots: ArrayLike | None = None,
    degree: int = 3,
    clamped: bool = True,
) -> Basis:
    """B-splines, which add up to 1. Give either `range` and `size`, or `knots`.

    Parameters
    ----------
    range : (float, float), optional
        The separations across which the knots are evenly spaced.
    size : int, optional
        The number of functions.
    knots : array, optional
        Rising separations. n knots give n + degree − 1 functions.
    degree : int
        From 0 to 7.
    clamped : bool
        Whether the end knots are repeated. If not, they are continued outward as in
        `cubic_splines`, which gives the same ξ(r).

    Returns
    -------
    Basis

    Examples
    --------
    >>> splines((0, 10), 4)([5]).tolist()
    [[0.125, 0.375, 0.375, 0.125]]
    """
    from scipy.interpolate import BSpline

    if not isinstance(degree, numbers.Integral) or not 0 <= degree <= 7:
        raise InputError(f"the degree of a spline is a whole number from 0 to 7, not {degree!r}.")
    if range is not None and size is not None and knots is None:
        if not isinstance(size, numbers.Integral) or not degree < size <= MOST_FUNCTIONS:
            raise InputError(
                f"splines of degree {degree} need a whole size from {degree + 1} to "
                f"{MOST_FUNCTIONS}, not {size!r}."
            )
        knots = np.linspace(*checked_range(range), size - degree + 1)
    elif knots is None or range is not None or size is not None:
        raise InputError("splines need either a range and a size, or knots.")
    inner = rising(knots, "the edges or knots of a basis")
    padded, count = np.pad(inner, degree, mode="edge"), len(inner) + degree - 1
    _check_size(count)
    supports = np.column_stack([padded[:count], padded[degree + 1 :]])
    if not clamped:
        padded = np.pad(inner, degree, mode="reflect", reflect_type="odd")
    function = BSpline(padded, np.eye(count), degree)
    return Basis(function, range=(inner[0], inner[-1]), breaks=inner, supports=supports)


def tabulated(r: ArrayLike, values: ArrayLike, *, range: Sequence[float] | None = None) -> Basis:
    """The columns of a table, interpolated linearly.

    Parameters
    ----------
    r : array
        The rising separations of the rows.
    values : array, shape (len(r), K)
        A column for each function.
    range : (float, float), optional
        The part of `r` to use; by default all.

    Returns
    -------
    Basis

    Examples
    --------
    >>> tabulated([0, 4], [[1, 0], [1, 8]])([1]).tolist()
    [[1.0, 2.0]]
    """
    from scipy.interpolate import make_interp_spline

    r = rising(r, "the separations of a table")
    table = evaluate(lambda _: values, r)
    low, high = (r[0], r[-1]) if range is None else checked_range(range)
    if low < r[0] or high > r[-1]:
        raise InputError(
            f"the table runs from {r[0]:g} to {r[-1]:g}, and so not from {low:g} to {high:g}."
        )
    # A column is non-zero up to the rows on either side of its non-zero entries.
    first, last = (table != 0).argmax(axis=0), len(r) - 1 - (table[::-1] != 0).argmax(axis=0)
    supports = r[np.column_stack([first - 1, last + 1]).clip(0, len(r) - 1)].clip(low, high)
    return Basis(make_interp_spline(r, table, k=1), range=(low, high), breaks=r, supports=supports)


def evaluate(function: Functions, r: np.ndarray) -> np.ndarray:
    """`function(r)` as finite floats of shape (len(r), K)."""
    if not callable(function):
        raise InputError(
            f"a basis is a function f(r) of shape (len(r), K), not {function!r:.60}. "
            "covflow.continuous has top_hats, splines and tabulated."
        )
    returned = function(r)
    try:
        values = np.asarray(returned, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"a basis must give an array of numbers: {error}.") from None
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or len(values) != len(r) or not values.size:
        raise InputError(
            f"a basis must give one row for each of the {len(r)} separations and one column for "
            f"each function, but it gave the shape {values.shape}."
        )
    _check_size(values.shape[1])
    bad = ~np.isfinite(values)
    if bad.any():
        raise InputError(
            f"the basis is not finite in {name_functions(bad.any(axis=0))}, first at a separation "
            f"of {r[bad.any(axis=1)][0]:.6g}. Narrow its range."
        )
    return values


def name_functions(chosen: np.ndarray) -> str:
    """'functions 0, 3' for a mask along the basis."""
    return f"function{'s' * int(chosen.sum() > 1)} {listing(np.flatnonzero(chosen), most=12)}"


def rising(values: ArrayLike, what: str) -> np.ndarray:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        array = np.empty(0)
    is_list = array.ndim == 1 and len(array) > 1 and np.isfinite(array).all()
    if not is_list or array[0] < 0 or (np.diff(array) <= 0).any():
        raise InputError(
            f"{what} must be two or more numbers that rise from 0 or above, not {values!r:.80}."
        )
    return array


def checked_range(ends: ArrayLike, what: str = "the range of a basis") -> tuple[float, float]:
    low, *others = rising(ends, what).tolist()
    if len(others) > 1:
        raise InputError(f"{what} is (low, high), not {ends!r:.80}.")
    return low, others[0]


def _check_size(size: int) -> None:
    if size > MOST_FUNCTIONS:
        raise InputError(f"a basis may have {MOST_FUNCTIONS:,} functions, not {size:,}.")
