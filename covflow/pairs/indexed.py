"""A catalogue sorted into its tree."""

import functools
from dataclasses import dataclass

import numpy as np

from covflow.catalogs.catalog import Catalog
from covflow.errors import InputError
from covflow.pairs.bins import Bins
from covflow.pairs.kernel.tree import Tree
from covflow.pairs.sweeps import axis_order

_MOST_POINTS = 2**31 - 32


@dataclass(frozen=True)
class Indexed:
    """A catalogue that is ready for any number of counts, with its arrays in the tree's order."""

    catalog: Catalog
    order: np.ndarray
    tree: Tree

    @property
    def size(self) -> int:
        return len(self.order)

    @functools.cached_property
    def weights(self) -> np.ndarray:
        given = self.catalog.weights
        return np.ones(self.size) if given is None else given[self.order]

    @functools.cached_property
    def bits(self) -> np.ndarray:
        """The bitwise weights as (point, word), in 64-bit words."""
        given = self.catalog.bitweights
        assert given is not None
        if given.dtype == bool:
            octets = np.packbits(given[self.order], axis=1, bitorder="little")
        else:
            little = given.dtype.newbyteorder("<")
            octets = np.ascontiguousarray(given[self.order], little).view(np.uint8)
        return np.pad(octets, ((0, 0), (0, -octets.shape[1] % 8))).view(np.uint64)


def kernel_columns(catalog: Catalog, bins: Bins, periods: np.ndarray) -> list[np.ndarray]:
    """The three coordinates that the kernel works in."""
    if not isinstance(catalog, Catalog):
        raise InputError(f"expected a covflow.Catalog, not {type(catalog).__name__}.")
    if len(catalog) > _MOST_POINTS:
        raise InputError(f"{len(catalog):,} points are more than the limit, {_MOST_POINTS:,}.")
    if bins.theta_min:
        _distances(catalog.positions)
    positions = directions(catalog.positions) if bins.dims == ("theta",) else catalog.positions
    return [wrapped(positions[:, axis], periods[axis]) for axis in axis_order(bins)]


def wrapped(coordinates: np.ndarray, period: float) -> np.ndarray:
    if np.isinf(period) or 0 <= coordinates.min(initial=0) <= coordinates.max(initial=0) < period:
        return coordinates
    return np.mod(coordinates, period)


def directions(positions: np.ndarray) -> np.ndarray:
    return positions / _distances(positions)[:, None]


def _distances(positions: np.ndarray) -> np.ndarray:
    """From the observer, once every point is known to have a direction."""
    distances = np.sqrt(np.einsum("ij,ij->i", positions, positions))
    if not distances.all():
        raise InputError(
            f"row {np.argmin(distances)} (counting from 0) is at the origin, "
            "so it has no direction to measure an angle from."
        )
    return distances
