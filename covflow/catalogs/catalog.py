"""The set of weighted points that every other part of covflow works on."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from covflow.catalogs.reading.units import USUAL, Quantity, conversion
from covflow.errors import InputError, Note, warn

AXES = ("x", "y", "z")


class Catalog:
    """Points in three dimensions, with optional weights.

    Numbers are kept as float64, whatever their type and byte order. A value that is masked or not
    finite is refused. The arguments become attributes, and `catalog[rows]` picks some points.

    Parameters
    ----------
    positions : array, shape (N, 3)
        In Mpc/h, or with a unit of astropy's, which is converted.
    weights : array, shape (N,), optional
        A pair has the product of the weights of its points.
    bitweights : array of int or bool, shape (N, words), optional
        The targeting runs in which each point was chosen: every bit, or every boolean, is a run.
    properties : dict of arrays, shape (N,), optional
        Named columns for a `PairBasis`.

    Examples
    --------
    >>> len(Catalog([[0, 0, 100], [0, 0, 105]]))
    2
    """

    def __init__(
        self,
        positions: ArrayLike,
        weights: ArrayLike | None = None,
        bitweights: ArrayLike | None = None,
        *,
        properties: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        self.positions = _finite(positions, "positions", "length")
        if self.positions.ndim != 2 or self.positions.shape[1] != 3:
            raise InputError(f"positions must have shape (N, 3), not {self.positions.shape}.")
        self.weights = None if weights is None else self._column(weights, "weights")
        self.bitweights = None if bitweights is None else _words(bitweights, len(self))
        self.properties = {
            name: self._column(values, name) for name, values in (properties or {}).items()
        }

    def _column(self, values: ArrayLike, name: str) -> np.ndarray:
        column = _finite(values, name)
        if column.shape != (len(self),):
            raise InputError(
                f"{name} must have shape ({len(self)},), one for each position, not {column.shape}."
            )
        return column

    @property
    def stored_bits(self) -> int:
        """The bits that `bitweights` holds for each point."""
        if self.bitweights is None:
            return 0
        per_word = 1 if self.bitweights.dtype == bool else 8 * self.bitweights.itemsize
        return self.bitweights.shape[1] * per_word

    @classmethod
    def from_sky(
        cls,
        ra: ArrayLike,
        dec: ArrayLike,
        distance: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        bitweights: ArrayLike | None = None,
        *,
        properties: Mapping[str, ArrayLike] | None = None,
    ) -> Self:
        """Points from their places on the sky, with the observer at the origin.

        Parameters
        ----------
        ra, dec : array, shape (N,)
            In degrees, or with a unit of astropy's.
        distance : float or array, shape (N,), optional
            The comoving distance in Mpc/h. Without it the points lie on the unit sphere.
        weights, bitweights, properties : optional
            As for `Catalog`.

        Returns
        -------
        Catalog
        """
        ra, dec = _finite(ra, "ra", "angle"), _finite(dec, "dec", "angle")
        radius = _finite(1.0 if distance is None else distance, "distance", "length")
        if ra.ndim != 1 or dec.shape != ra.shape or radius.shape not in ((), ra.shape):
            raise InputError(
                "ra, dec and distance must be arrays of one length, not of shapes "
                f"{ra.shape}, {dec.shape} and {radius.shape}."
            )
        _refuse_rows(np.abs(dec) > 90, dec, "dec", "is outside -90 to 90 degrees")
        _refuse_rows(radius < 0, radius, "distance", "is negative")
        ra, dec = np.radians(ra), np.radians(dec)
        positions = np.empty((len(ra), 3))
        positions[:, 2] = radius * np.sin(dec)
        projected = radius * np.cos(dec)
        positions[:, 0] = projected * np.cos(ra)
        positions[:, 1] = projected * np.sin(ra)
        return cls(positions, weights, bitweights, properties=properties)

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        """The points picked by a slice, a mask or an array of row numbers."""
        columns = (None if each is None else each[rows] for each in (self.weights, self.bitweights))
        properties = {name: values[rows] for name, values in self.properties.items()}
        return type(self)(self.positions[rows], *columns, properties=properties)

    def __repr__(self) -> str:
        return f"<Catalog of {len(self):,} {'' if self.weights is None else 'weighted '}points>"


def _refuse_masked(values: ArrayLike, name: str) -> None:
    if isinstance(values, list | tuple) and any(map(np.ma.is_masked, values)):
        values = np.ma.stack(values)
    if np.ma.is_masked(values):
        mask = np.ma.getmaskarray(np.asanyarray(values))
        _refuse_rows(mask, np.ma.getdata(values), name, "is masked")


def _finite(values: ArrayLike, name: str, quantity: Quantity | None = None) -> np.ndarray:
    _refuse_masked(values, name)
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}.") from None
    _refuse_rows(~np.isfinite(array), array, name, "is not finite")
    unit = getattr(values, "unit", None)
    if quantity is None or unit is None:
        return array
    to_usual = conversion(str(unit), quantity)
    if to_usual is None:
        raise InputError(f"{name} has the unit {unit}. Give it in {USUAL[quantity]}.")
    if to_usual.lacks_h:
        text = f"{name} has the unit {unit}, which is read as {unit}/h."
        warn(Note("unit-without-h", text, "If it is not, multiply by h."))
    return to_usual(array)


def _words(values: ArrayLike, size: int) -> np.ndarray:
    _refuse_masked(values, "bitweights")
    try:
        words = np.asarray(values)
    except ValueError:
        raise InputError("bitweights has rows or columns of different lengths.") from None
    if words.dtype.kind not in "iub":
        raise InputError(f"bitweights must be integers or booleans, not {words.dtype}.")
    words = words[:, None] if words.ndim == 1 else words
    if words.ndim != 2 or len(words) != size or not words.shape[1]:
        raise InputError(f"bitweights must have shape ({size}, words), not {np.shape(values)}.")
    return words.astype(words.dtype.newbyteorder("="), copy=False)


def _refuse_rows(bad: np.ndarray, values: np.ndarray, name: str, reason: str) -> None:
    if bad.any():
        first = tuple(np.argwhere(np.atleast_1d(bad))[0])
        value = np.atleast_1d(values)[first]
        raise InputError(f"{name}: {value} in row {first[0]} (counting from 0) {reason}.")
