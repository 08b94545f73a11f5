"""The set of weighted points that every other part of covflow works on."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from covflow.errors import InputError


class Catalog:
    """Points in three dimensions, with optional weights.

    `positions` has shape (N, 3) and `weights` shape (N,). Both are held as float64, whatever
    their type and byte order. A value that is not finite is refused.

    >>> len(Catalog([[0, 0, 100], [0, 0, 105]]))
    2
    """

    def __init__(self, positions: ArrayLike, weights: ArrayLike | None = None) -> None:
        self.positions = _finite(positions, "positions")
        if self.positions.ndim != 2 or self.positions.shape[1] != 3:
            raise InputError(f"positions must have shape (N, 3), not {self.positions.shape}.")
        self.weights = None if weights is None else _finite(weights, "weights")
        if self.weights is not None and self.weights.shape != (len(self),):
            raise InputError(
                f"weights must have shape ({len(self)},), one for each position, "
                f"not {self.weights.shape}."
            )

    @classmethod
    def from_sky(
        cls,
        ra: ArrayLike,
        dec: ArrayLike,
        distance: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> Self:
        """Points from angles in degrees; on the unit sphere if there is no `distance`."""
        ra, dec = _finite(ra, "ra"), _finite(dec, "dec")
        radius = _finite(1.0 if distance is None else distance, "distance")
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
        return cls(positions, weights)

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        """The points picked by a slice, a mask or an array of row numbers."""
        weights = None if self.weights is None else self.weights[rows]
        return type(self)(self.positions[rows], weights)

    def __repr__(self) -> str:
        return f"<Catalog of {len(self):,} {'' if self.weights is None else 'weighted '}points>"


def _finite(values: ArrayLike, name: str) -> np.ndarray:
    if np.ma.is_masked(values):
        mask = np.ma.getmaskarray(np.asanyarray(values))
        _refuse_rows(mask, np.ma.getdata(values), name, "is masked")
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}.") from None
    _refuse_rows(~np.isfinite(array), array, name, "is not finite")
    return array


def _refuse_rows(bad: np.ndarray, values: np.ndarray, name: str, reason: str) -> None:
    if bad.any():
        first = tuple(np.argwhere(np.atleast_1d(bad))[0])
        value = np.atleast_1d(values)[first]
        raise InputError(f"{name}: {value} in row {first[0]} (counting from 0) {reason}.")
