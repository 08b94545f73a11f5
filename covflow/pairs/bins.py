"""What pairs are binned in."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from covflow.catalogs.catalog import AXES
from covflow.errors import InputError, suggest
from covflow.settings import MOST_BINS, as_chosen

OF_PATCHES = "patch_"  # before an axis, where patches are stored in wider bins than the whole
TIED_SIGHTS = ("firstpoint", "endpoint")
LINES_OF_SIGHT = (*AXES, "midpoint", *TIED_SIGHTS)
Period = float | Sequence[float | None] | None


class Axis(NamedTuple):
    """A coordinate that pairs are binned in."""

    symbol: str
    unit: str
    least: float
    most: float
    power: int | None = None  # for a separation: the volume within it grows as this power

    @property
    def label(self) -> str:
        return f"{self.symbol} [{self.unit}]" if self.unit else self.symbol

    def volumes(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Of bins, up to a factor."""
        return high ** (self.power or 1) - low ** (self.power or 1)


BIN_AXES = {
    "s": Axis("s", "Mpc/h", 0, math.inf, power=3),
    "mu": Axis("μ", "", -1, 1),
    "rp": Axis("rₚ", "Mpc/h", 0, math.inf, power=2),
    "pi": Axis("π", "Mpc/h", -math.inf, math.inf),
    "theta": Axis("θ", "deg", 0, 180, power=2),
}
SEPARATIONS = tuple(name for name, axis in BIN_AXES.items() if axis.power)


class Bins:
    """Edges in `s`, in `s` and `mu`, in `rp` and `pi`, or in `theta`.

    A bin is [low, high); μ = 1 and θ = 180 belong to the bin that ends there. Edges of `mu` or
    `pi` that do not go below 0 bin the absolute value.

    Parameters
    ----------
    s : array_like, optional
        Edges of the separation, in Mpc/h.
    mu : array_like, optional
        Edges of the cosine of the angle between the pair and the line of sight.
    rp, pi : array_like, optional
        Edges of the separation across and along the line of sight, in Mpc/h.
    theta : array_like, optional
        Edges of the angle between the two points as seen from the origin, in degrees.
    los : str
        The line of sight. It is an axis ("x", "y" or "z"), or runs from the origin to the pair's
        "midpoint", "firstpoint" or "endpoint".
    theta_min : float, optional
        Pairs less than this many degrees apart, as seen from the origin, are left out of the
        counts but not of their norm.

    Examples
    --------
    >>> Bins(s=[0, 10, 20], mu=[0, 0.5, 1], los="z").shape
    (2, 2)
    """

    def __init__(
        self,
        *,
        s: ArrayLike | None = None,
        mu: ArrayLike | None = None,
        rp: ArrayLike | None = None,
        pi: ArrayLike | None = None,
        theta: ArrayLike | None = None,
        los: str = "midpoint",
        theta_min: float | None = None,
    ) -> None:
        given = {"s": s, "mu": mu, "rp": rp, "pi": pi, "theta": theta}
        self.edges = {
            name: checked_edges(name, edges) for name, edges in given.items() if edges is not None
        }
        if self.dims not in (("s",), ("s", "mu"), ("rp", "pi"), ("theta",)):
            raise InputError(
                "bins are in s, in s and mu, in rp and pi, or in theta; "
                f"got {' and '.join(self.dims) or 'no edges'}."
            )
        los = as_chosen(los, LINES_OF_SIGHT)
        if los not in LINES_OF_SIGHT:
            raise InputError(f"unknown los {los!r}. {suggest(str(los), LINES_OF_SIGHT)}")
        if math.prod(self.shape) > MOST_BINS:
            raise InputError(
                f"{math.prod(self.shape):,} bins are more than the limit of {MOST_BINS:,}."
            )
        self.los = los
        self.theta_min = _checked_cut(theta_min, self.dims)

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of the axes, such as ("s", "mu")."""
        return tuple(self.edges)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of bins along each axis."""
        return tuple(len(edges) - 1 for edges in self.edges.values())

    def __repr__(self) -> str:
        axes = [
            f"{len(edges) - 1} in {name} from {edges[0]:g} to {edges[-1]:g}"
            for name, edges in self.edges.items()
        ]
        sight = [f"los {self.los}"] if len(axes) == 2 else []
        cut = [f"theta_min {self.theta_min:g}"] if self.theta_min else []
        return f"<Bins: {', '.join(axes + sight + cut)}>"


def _checked_cut(theta_min: Any, dims: tuple[str, ...]) -> float | None:
    """The angular cut in degrees, or None if it leaves nothing out."""
    if theta_min is None:
        return None
    is_number = isinstance(theta_min, numbers.Real) and not isinstance(theta_min, bool)
    if not (is_number and 0 <= theta_min < 180):
        raise InputError(
            f"theta_min must be an angle in degrees, from 0 to below 180, not {theta_min!r}."
        )
    if theta_min and dims == ("theta",):
        raise InputError("bins in theta take no theta_min. Start their edges at that angle.")
    return float(theta_min) or None


def bin_coordinates(edges: dict[str, np.ndarray]) -> dict[str, Any]:
    """xarray coordinates for named edges: the centre `s`, with `s_low` and `s_high` beside it."""
    coordinates: dict[str, Any] = {}
    for name, values in edges.items():
        coordinates[name] = (name, (values[:-1] + values[1:]) / 2)
        coordinates[f"{name}_low"] = (name, values[:-1])
        coordinates[f"{name}_high"] = (name, values[1:])
    return coordinates


def checked_edges(name: str, values: ArrayLike) -> np.ndarray:
    try:
        edges = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a sequence of bin edges.") from None
    if edges.ndim != 1 or len(edges) < 2:
        raise InputError(f"{name} must be a sequence of at least two bin edges.")
    if not np.isfinite(edges).all():
        raise InputError(f"{name} edges must be finite.")
    if (np.diff(edges) <= 0).any():
        first = np.flatnonzero(np.diff(edges) <= 0)[0]
        raise InputError(
            f"{name} edges must increase, but {edges[first + 1]:g} follows {edges[first]:g}."
        )
    low, high = BIN_AXES[name].least, BIN_AXES[name].most
    if name == "mu":
        # np.arange(0, 1.01, 0.01) and its like miss 1 by a rounding error.
        edges[np.abs(edges - high) < 1e-12] = high
        edges[np.abs(edges - low) < 1e-12] = low
    if edges[0] < low or edges[-1] > high:
        raise InputError(
            f"{name} edges must lie between {low:g} and {high:g}, "
            f"but run from {edges[0]:g} to {edges[-1]:g}."
        )
    edges.flags.writeable = False
    return edges
