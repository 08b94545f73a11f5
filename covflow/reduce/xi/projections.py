"""From stored bins to the bins of a statistic: ξ(s), wedges, multipoles, w_p and w(θ)."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import Legendre
from numpy.typing import ArrayLike

from covflow.errors import InputError, listing
from covflow.pairs.bins import Bins, bin_coordinates
from covflow.reduce.xi.rebinning import Rebinning, rebinning
from covflow.settings import MOST_BINS

HIGHEST_ELL = 100


@dataclass(frozen=True)
class Layout:
    """The two steps on either side of the estimator.

    Counts are added into *cells*, where ξ is formed. `weights` (second axis, component) then
    combine the cells of each separation; without them every cell is a bin. Where `kept`
    (separation, second axis) is given, the other cells play no part, even if they are NaN.
    """

    rebinnings: tuple[Rebinning, ...]
    weights: np.ndarray | None
    coordinates: dict[str, np.ndarray]
    kept: np.ndarray | None = None

    @property
    def size(self) -> int:
        return len(next(iter(self.coordinates.values())))

    def cells(self, counts: np.ndarray) -> np.ndarray:
        for axis, add in enumerate(self.rebinnings, start=-len(self.rebinnings)):
            counts = add(counts, axis)
        return counts

    def project(self, cells: np.ndarray, *, power: int = 1) -> np.ndarray:
        """Σ weight^power × cell for each bin: power 1 projects values, and 2 variances."""
        leading = cells.shape[: -len(self.rebinnings)]
        if self.kept is not None:
            cells = np.where(self.kept, cells, 0)
        if self.weights is not None:
            cells = np.swapaxes(cells @ self.weights**power, -1, -2)
        return cells.reshape(*leading, self.size)

    def least(self, cells: np.ndarray) -> np.ndarray:
        """The least value among the cells behind each bin."""
        if self.weights is None:
            return cells.ravel()
        if self.kept is not None:
            cells = np.where(self.kept, cells, np.inf)
        return np.tile(cells.min(axis=-1), self.weights.shape[1])


def legendre_weights(ells: Iterable[int], mu: np.ndarray) -> np.ndarray:
    """w (mu bin, ell) such that ξ_ℓ = Σ w ξ(μ), with w = (2ℓ + 1) / 2 ∫ P_ℓ dμ over the bin.

    Edges from 0 to 1 stand for both signs of μ, and so count twice.

    >>> legendre_weights([0, 2], np.array([0, 0.5, 1])).round(6).tolist()
    [[0.5, -0.9375], [0.5, 0.9375]]
    """
    columns = [(2 * ell + 1) * np.diff(Legendre.basis(ell).integ()(mu)) for ell in ells]
    return np.stack(columns, axis=1) / (mu[-1] - mu[0])


def covers_all_angles(mu: np.ndarray) -> bool:
    return bool(mu[-1] == 1 and (abs(mu[0]) < 1e-12 or mu[0] == -1))


def lay_out(
    stored: Mapping[str, np.ndarray],
    *,
    ells: Iterable[int] | None = None,
    pi_max: float | None = None,
    rp_min: float | None = None,
    **wanted: ArrayLike | None,
) -> Layout:
    """Check the choices of `correlation` against the `stored` edges, without any counts."""
    orders = _checked_ells(ells)
    edges = _checked_edges(stored, wanted)
    for choice, axis, made in (("ells", "mu", bool(orders)), ("pi_max", "pi", pi_max is not None)):
        if made and axis not in stored:
            raise InputError(
                f"{choice} needs counts in bins of {axis}, but these are in "
                f"{' and '.join(stored)} only. Leave {choice} out, or count with {axis} bins."
            )
    if rp_min is not None and not orders:
        raise InputError(
            "rp_min truncates multipoles, so it needs ells. For w_p, start the rp edges there."
        )
    first, *others = stored
    along = rebinning(first, stored[first], edges.get(first))
    separations = _coordinates(first, along.edges)
    if not others:
        return Layout((along,), None, separations)

    second = others[0]
    across = rebinning(second, stored[second], edges.get(second))
    count = len(along.edges) - 1
    if orders:
        _check_multipoles(orders, across.edges)
        coordinates = {name: np.tile(values, len(orders)) for name, values in separations.items()}
        coordinates = {"ell": np.repeat(orders, count), **coordinates}
        kept = None
        if rp_min is not None:
            kept = cells_outside_stripe(along.edges, across.edges, rp_min)
            coordinates["rp_min"] = np.full(count * len(orders), float(rp_min))
        return Layout((along, across), legendre_weights(orders, across.edges), coordinates, kept)
    if second in edges and pi_max is None:
        slices = len(across.edges) - 1
        coordinates = {name: np.repeat(values, slices) for name, values in separations.items()}
        for name, values in _coordinates(second, across.edges).items():
            coordinates[name] = np.tile(values, count)
        return Layout((along, across), None, coordinates)
    if second == "mu":
        whole = Rebinning(across.edges[[0, -1]], across.positions[[0, -1]])
        return Layout((along, whole), None, separations)

    if pi_max is not None:
        across = rebinning("pi", stored["pi"], _up_to(pi_max, across.edges))
    # |π| stands for both signs.
    widths = np.diff(across.edges) * (1 if across.edges[0] < 0 else 2)
    coordinates = {**separations, "pi_max": np.full(count, across.edges[-1])}
    return Layout((along, across), widths[:, None], coordinates)


def _coordinates(axis: str, edges: np.ndarray) -> dict[str, np.ndarray]:
    return {name: values for name, (_, values) in bin_coordinates({axis: edges}).items()}


def _checked_edges(
    stored: Mapping[str, np.ndarray], wanted: Mapping[str, Any]
) -> dict[str, np.ndarray]:
    given = {axis: edges for axis, edges in wanted.items() if edges is not None}
    for axis in given:
        if axis not in stored:
            raise InputError(
                f"there are no {axis} bins to rebin: the counts are in {' and '.join(stored)}."
            )
    if isinstance(given.get("mu"), numbers.Integral) and 0 < given["mu"] <= MOST_BINS:
        given["mu"] = np.linspace(0, 1, given["mu"] + 1)
    checked = Bins(**{**stored, **given}).edges
    return {axis: checked[axis] for axis in given}


def _checked_ells(ells: Any) -> list[int]:
    if ells is None:
        return []
    orders = list(ells) if isinstance(ells, Iterable) else [ells]
    if not all(
        isinstance(ell, numbers.Integral) and 0 <= int(ell) <= HIGHEST_ELL for ell in orders
    ) or len(set(orders)) < len(orders):
        raise InputError(
            f"ells must be different whole numbers from 0 to {HIGHEST_ELL}, "
            f"such as [0, 2, 4], not {ells!r}."
        )
    return [int(ell) for ell in orders]


def _check_multipoles(ells: list[int], mu: np.ndarray) -> None:
    if not covers_all_angles(mu):
        raise InputError(
            f"multipoles need mu edges from 0 to 1 or from -1 to 1, but these run from {mu[0]:g} "
            f"to {mu[-1]:g}. Leave ells out for wedges."
        )
    odd = [ell for ell in ells if ell % 2]
    if odd and mu[0] != -1:
        raise InputError(
            f"the odd multipole ell = {odd[0]} needs the sign of mu, but these bins are in |mu|. "
            "Use mu edges from -1 to 1."
        )


def _up_to(pi_max: Any, edges: np.ndarray) -> np.ndarray:
    """Those of `edges` that lie within ±pi_max."""
    if not isinstance(pi_max, numbers.Real) or not max(edges[0], 0) < float(pi_max) < math.inf:
        raise InputError(f"pi_max must be a number above {max(edges[0], 0):g}, not {pi_max!r}.")
    limit = float(pi_max)
    ends = np.array([-limit if edges[0] < 0 else edges[0], limit])
    low, high = rebinning("pi", edges, ends).positions
    return edges[low : high + 1]


def cells_outside_stripe(s: np.ndarray, mu: np.ndarray, rp_min: Any) -> np.ndarray:
    """The mask (s, μ) of the cells in which every pair has s √(1 − μ²) ≥ `rp_min`.

    Multiplying the Legendre weights by it gives the truncated multipoles of Bianchi & Percival
    2017, section 7. A cell that the stripe only cuts is left out too, since its DD is too low.

    >>> cells_outside_stripe(np.array([1.2, 3, 9]), np.array([0, 0.5, 0.9, 1]), 1).tolist()
    [[True, False, False], [True, True, False]]
    """
    is_number = isinstance(rp_min, numbers.Real) and not isinstance(rp_min, bool)
    if not is_number or not 0 < rp_min < math.inf:
        raise InputError(f"rp_min must be a number above 0, not {rp_min!r}.")
    steepest = np.maximum(np.abs(mu[:-1]), np.abs(mu[1:]))
    outside = np.outer(s[:-1], np.sqrt(1 - steepest**2)) >= rp_min * (1 - 1e-12)
    if len(lost := np.flatnonzero(~outside.any(axis=1))):
        where = listing((f"{s[row]:g} to {s[row + 1]:g}" for row in lost), most=5)
        remedy = f"Start the s edges at {s[lost[-1] + 1]:g}."
        if len(lost) == len(outside):
            remedy = "Use larger separations, or more mu bins."
        raise InputError(
            f"at s = {where}, every mu bin lies within the stripe rp < {rp_min:g} or reaches into "
            f"it. Pairs there have zero probability of being observed, so nothing is left. {remedy}"
        )
    return outside
