"""What a choice of randoms costs in variance and bias (Keihänen et al. 2019).

There are N_d galaxies and N_r randoms in K subsets, and RR uses a share d of them. With the pair
and triplet fractions G and Gᵗ, let g = Gᵗ₁₂ / (G₁ G₂) and u = δ₁₂ / G₁ − 2 g + 1. Then

    t, t_r = (g − 1) / N_d, (g − 1) / N_r        q, q_r = g / N_d, g / N_r
    p = 2 [δ₁₂ / ((1 + ξ₁) G₁) − 2 g + 1] / (N_d (N_d − 1))
    p_c = u / (N_d N_r)        p_r = 2 u / (d N_r (d N_r / K − 1))        ⟨γγ⟩ = 4 t_r / d + p_r

    bias = (ξ − 1) ⟨γγ⟩ + 4 t_r
    cov_randoms = 4 [t_r + p_c + (1 − 1 / N_d) ξ₁₂ q_r]
                  + (1 − ξ₁)(1 − ξ₂) ⟨γγ⟩ − 4 (2 − ξ₁ − ξ₂) t_r
    cov_data = (1 + ξ₁)(1 + ξ₂) p + 4 ξ₁ ξ₂ t + 4 (N_d − 2) / (N_d − 1) (ξ₁₂ − ξ₁ ξ₂) q

The paper's Eq. 25 leaves out the q terms. The theory is of second order, so the variance of a bin
is too low by up to 9 ⟨γγ⟩ of itself.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from covflow.errors import InputError, Note, warn
from covflow.pairs.bins import BIN_AXES
from covflow.reduce.labels import MATRIX, name_bins, on_bins
from covflow.reduce.xi.count_noise import SQUARED, CountNoise, effective_pairs, points_behind
from covflow.reduce.xi.estimators import ESTIMATORS, LANDY_SZALAY, Estimator
from covflow.reduce.xi.projections import Layout, covers_all_angles, lay_out
from covflow.reduce.xi.rebinning import rebinning, stored_edges


@dataclass(frozen=True)
class RandomsNoise:
    """The relative noise that randoms give DR (β) and RR (γ), as matrices over the last two axes.

    There are `n_randoms` in all, in `pieces`, and RR is counted on a share `dilution` of each.
    """

    g: np.ndarray | float  # Gᵗ₁₂ / (G₁ G₂)
    poisson: np.ndarray  # δ₁₂ / G₁
    n_data: Any
    n_randoms: Any
    pieces: float = 1
    dilution: float = 1

    @property
    def t_r(self) -> np.ndarray:
        return np.asarray((self.g - 1) / self.n_randoms)

    @property
    def q_r(self) -> np.ndarray:
        return np.asarray(self.g / self.n_randoms)

    @property
    def p_c(self) -> np.ndarray:
        return (self.poisson - 2 * self.g + 1) / (self.n_data * self.n_randoms)

    @property
    def p_r(self) -> np.ndarray:
        in_rr = self.dilution * self.n_randoms
        return 2 * (self.poisson - 2 * self.g + 1) / (in_rr * (in_rr / self.pieces - 1))

    @property
    def gamma_gamma(self) -> np.ndarray:
        return 4 * self.t_r / self.dilution + self.p_r

    def bias(self, xi: np.ndarray) -> np.ndarray:
        """Of Landy–Szalay, on the diagonal (Eq. 5)."""
        return (xi - 1) * self.gamma_gamma + 4 * self.t_r

    def covariance(self, estimator: Estimator, xi: np.ndarray, xi12: np.ndarray) -> np.ndarray:
        """Eq. 7, with the estimator's own derivatives in place of −2 and 1 − ξ."""
        mean = {"dd": 1 + xi, "dr": np.ones_like(xi), "rr": np.ones_like(xi)}
        by_dr, by_rr = (estimator.gradient(mean, term) for term in ("dr", "rr"))
        beta_beta = self.t_r + self.p_c + (1 - 1 / self.n_data) * xi12 * self.q_r
        return (
            _outer(by_dr, by_dr) * beta_beta
            + _outer(by_rr, by_rr) * self.gamma_gamma
            + (_outer(by_dr, by_rr) + _outer(by_rr, by_dr)) * 2 * self.t_r
        )


def _outer(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first[..., :, None] * second[..., None, :]


def randoms_budget(
    fractions: xr.Dataset,
    *,
    n_data: float,
    m: float = 50,
    subsets: int = 1,
    dilution: float = 1,
    xi: ArrayLike = 0,
    xi12: ArrayLike | None = None,
) -> xr.Dataset:
    """The bias and covariance of Landy–Szalay for a choice of randoms (Keihänen et al. 2019).

    Parameters
    ----------
    fractions
        What `pair_and_triplet_fractions` returns.
    n_data, m
        The number of galaxies, and of randoms for each.
    subsets, dilution
        RR is counted within each of so many pieces, on this share of its points.
    xi
        The true ξ in the bins of `fractions`.
    xi12
        The mean ξ between the ends of a triplet (bin, bin2); by default ξ at the longer leg.

    Returns
    -------
    Dataset
        `bias` (bin); `cov_randoms`, `cov_data` and their sum `cov` (bin, bin2); the terms `p`,
        `p_c`, `p_r`, `t`, `t_r`, `q` and `q_r` of Eq. 14; and `cost`, the pairs to count in units
        of DD's. `cov_data` leaves out the higher correlations of galaxies, and so is too small.

    Examples
    --------
    >>> fractions = xr.Dataset(
    ...     {"pair_fraction": ("s", [1e-4]), "triplet_fraction": (("bin", "bin2"), [[1e-8]])},
    ...     {"s_low": ("s", [1]), "s_high": ("s", [2])},
    ... )
    >>> split = randoms_budget(fractions, n_data=1e5, m=50, subsets=50)
    >>> round((split["cov_randoms"] / split["p"]).item(), 4), split["cost"].item()
    (0.06, 151.0)
    """
    edges = _edges_of(fractions)
    _check_design(n_data, m, subsets, dilution)
    labels = {name: ("bin", values) for name, values in _labels(edges).items()}
    pair = fractions["pair_fraction"].transpose(*edges).values
    size, across = pair.size, pair.size // len(pair)
    if np.ndim(xi) == 1:
        xi = on_bins(xr.Dataset(coords=labels), xi, "xi")
    true = _broadcast("xi", xi, pair.shape if np.ndim(xi) > 1 else (size,)).ravel()
    if xi12 is None:
        separation = np.arange(size) // across
        longer = np.sign(np.subtract.outer(separation, separation))
        xi12 = ((1 + longer) * true[:, None] + (1 - longer) * true) / 2
    ends = _broadcast("xi12", xi12, (size, size))
    empty = pair.ravel() == 0
    if empty.any():
        where = name_bins(xr.Dataset(coords=labels), empty)
        text = f"The randoms have no pair in {where}, so the budget is NaN there."
        warn(Note("empty-rr", text, "Choose wider bins, or measure the fractions on more points."))
    pair = np.where(empty, np.nan, pair.ravel())

    g = fractions["triplet_fraction"].values / np.outer(pair, pair)
    noise = RandomsNoise(g, np.diag(1 / pair), n_data, m * n_data, subsets, dilution)
    t, q, pairs = (g - 1) / n_data, g / n_data, n_data * (n_data - 1) / 2
    # (1 + ξ₁)(1 + ξ₂) p, written so that it stays finite at ξ = −1.
    shot = (np.diag((1 + true) / pair) + np.outer(1 + true, 1 + true) * (1 - 2 * g)) / pairs
    product = np.outer(true, true)
    data = shot + 4 * product * t + 4 * (n_data - 2) / (n_data - 1) * (ends - product) * q
    with np.errstate(divide="ignore", invalid="ignore"):
        randoms = noise.covariance(ESTIMATORS[LANDY_SZALAY], true, ends)
        p = (np.diag(1 / ((1 + true) * pair)) - 2 * g + 1) / pairs
    matrices = {"cov": data + randoms, "cov_randoms": randoms, "cov_data": data}
    matrices |= {"p": p, "p_c": noise.p_c, "p_r": noise.p_r, "t": t, "t_r": noise.t_r}
    matrices |= {"q": q, "q_r": noise.q_r}
    variables: dict[str, Any] = {name: (MATRIX, matrix) for name, matrix in matrices.items()}
    variables["bias"] = "bin", np.diag(noise.bias(true)).copy()
    variables["cost"] = float(1 + 2 * m + (dilution * m) ** 2 / subsets)
    design = {"n_data": n_data, "m": m, "n_subsets": subsets, "dilution": dilution}
    return xr.Dataset(variables, labels, design)


def optimal_randoms(
    *, cost: float | None = None, variance: float | None = None, xi: float = 0
) -> xr.Dataset:
    """The best randoms per galaxy and number of subsets, for a cost or a variance.

    The optimum has pieces of size |ξ − 1|, or one piece where there are too few randoms for that
    (Keihänen et al. 2019, section 3.2).

    Parameters
    ----------
    cost
        c = 1 + ξ + 2 M_r + M_r² / M_s, in pairs per unclustered DD pair.
    variance
        What the randoms may add, v = 2 / M_r + (1 − ξ)² M_s / M_r², in units of the shot noise of
        unclustered galaxies.
    xi
        ξ in the bin that matters.

    Returns
    -------
    Dataset
        `m`, `subsets`, which is whole, their `size`, and the `cost` and `variance` reached.

    Examples
    --------
    >>> best = optimal_randoms(variance=0.06)
    >>> [round(best[name].item(), 6) for name in ("m", "subsets", "size", "cost")]
    [50.0, 50, 1.0, 151.0]
    """
    if (cost is None) == (variance is None):
        raise InputError("give either cost or variance.")
    _check_number("xi", xi, above=-1)
    if abs(xi - 1) < 0.1:
        raise InputError(
            f"there is no optimum near xi = 1, as {xi:g} is: RR adds no Poisson noise there, so "
            "the edge terms decide. Compare designs with randoms_budget."
        )
    size = abs(xi - 1)
    if cost is not None:
        _check_number("cost", cost, above=1 + xi)
        spare = cost - 1 - xi
        subsets = _nearest_counts(spare / (2 + size) / size)
        m = spare / (1 + np.sqrt(1 + spare / subsets))
    else:
        _check_number("variance", variance, above=0)
        assert variance is not None
        subsets = _nearest_counts((2 + size) / variance / size)
        m = (1 + np.sqrt(1 + variance * size**2 * subsets)) / variance
    costs, variances = 1 + xi + 2 * m + m**2 / subsets, 2 / m + size**2 * subsets / m**2
    best = np.argmin(costs if cost is None else variances)
    found = {"m": m, "size": m / subsets, "cost": costs, "variance": variances}
    design = {name: values[best] for name, values in found.items()}
    return xr.Dataset({"subsets": int(subsets[best]), **design}, attrs={"xi": xi})


def _nearest_counts(ideal: float) -> np.ndarray:
    return np.maximum([np.floor(ideal), np.ceil(ideal)], 1)


def triplet_ratio(fractions: xr.Dataset, layout: Layout, axes: tuple[str, ...]) -> np.ndarray:
    """g = Gᵗ₁₂ / (G₁ G₂) as (separation, cell, cell), from fractions in these or finer bins."""
    own = _edges_of(fractions)
    wanted = {axis: each.edges for axis, each in zip(axes, layout.rebinnings, strict=True)}
    if "mu" in wanted.keys() - own and len(wanted["mu"]) == 2 and covers_all_angles(wanted["mu"]):
        del wanted["mu"]
    if tuple(own) != tuple(wanted):
        raise InputError(
            f"triplets are in bins of {' and '.join(own)}, but xi is formed in bins of "
            f"{' and '.join(wanted)}. Measure them in the same bins."
        )
    pair = fractions["pair_fraction"].transpose(*own).values
    triplet = fractions["triplet_fraction"].values.reshape(2 * pair.shape)
    for number, axis in enumerate(own):
        try:
            add = rebinning(axis, own[axis], wanted[axis])
        except InputError:
            raise InputError(
                f"the {axis} edges of triplets do not include all those in which xi is formed. "
                "Measure them in the same bins, or in finer ones."
            ) from None
        pair, triplet = add(pair, number), add(add(triplet, number), number + len(own))
    pair = pair.reshape(len(pair), -1)
    blocks = np.einsum("sasb->sab", triplet.reshape(2 * pair.shape))
    if not pair.all():
        raise InputError(
            f"the randoms behind triplets have no pair in {(pair == 0).sum()} of the cells. "
            "Measure them on more points, or choose wider bins."
        )
    return blocks / _outer(pair, pair)


def _edges_of(fractions: Any) -> dict[str, np.ndarray]:
    needed = {"pair_fraction", "triplet_fraction"}
    if not isinstance(fractions, xr.Dataset) or not needed <= set(fractions.data_vars):
        raise InputError("the triplet term is the Dataset of covflow.pair_and_triplet_fractions.")
    if fractions["triplet_fraction"].shape != (fractions["pair_fraction"].size,) * 2:
        raise InputError("triplet_fraction does not match pair_fraction; pass all of the bins.")
    return stored_edges(fractions.rename(pair_fraction="dd"))


def _labels(edges: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    every_cell: dict[str, Any] = dict(list(edges.items())[1:])
    return lay_out(edges, **every_cell).coordinates


def _broadcast(name: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        return np.broadcast_to(np.asarray(values, dtype=float), shape)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be one number, or numbers of the shape {shape}.") from None


def _check_number(name: str, value: Any, *, above: float) -> None:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not above < value < math.inf:
        raise InputError(f"{name} must be a finite number above {above:g}, not {value!r}.")


def _check_design(n_data: float, m: float, subsets: int, dilution: float) -> None:
    _check_number("n_data", n_data, above=2)
    for name, value in (("m", m), ("subsets", subsets), ("dilution", dilution)):
        _check_number(name, value, above=0)
    if subsets % 1:
        raise InputError(f"subsets must be a whole number, not {subsets!r}.")
    if dilution > 1:
        raise InputError(f"dilution is the share of the randoms in RR: at most 1, not {dilution}.")
    if (piece := dilution * m * n_data / subsets) < 2:
        raise InputError(f"each piece would have {piece:.3g} points for RR, and a pair needs two.")


MOST_CELL_PAIRS = 5_000_000
_TRIPLETS_PER_SEPARATION = 2**15
# Multiples of these fill a cube more evenly than random numbers do.
_IRRATIONALS = np.sqrt([2, 3, 5, 7, 11, 13, 17]) % 1


def cell_pairs(layout: Layout) -> int:
    separations, *across = (len(each.edges) - 1 for each in layout.rebinnings)
    return separations * max(across, default=1) ** 2


def predicted_b(
    estimator: Estimator,
    layout: Layout,
    stored: Mapping[str, np.ndarray],
    mean: Mapping[str, np.ndarray],
    rr_noise: CountNoise,
    *,
    g: np.ndarray | float,
    dilution: float,
) -> np.ndarray:
    """The variance that one subset adds to each bin (Keihänen et al. 2019, Eq. 19).

    `mean` has the counts of an average mock and subset, with their norms and sums of squares.
    """
    pairs = {
        term: effective_pairs(
            mean[term], mean[term + SQUARED], mean[f"{term}_norm"], axes=len(stored)
        )
        for term in ("dd", "rr")
    }
    n_data, n_randoms = points_behind(pairs["dd"]), points_behind(pairs["rr"]) / dilution
    normalised = {term: mean[term] / mean[f"{term}_norm"] for term in estimator.terms}
    xi = estimator.formula({term: layout.cells(values) for term, values in normalised.items()})
    xi, rr = (each.reshape(len(xi), -1) for each in (xi, layout.cells(mean["rr"])))
    rr = np.where(rr == 0, np.nan, rr)
    poisson = pairs["rr"] * rr_noise.between_cells() / (rr[:, :, None] * rr[:, None, :])
    ends = end_correlation(layout, stored, np.nan_to_num(estimator.formula(normalised)))
    noise = RandomsNoise(g, poisson, n_data, n_randoms, dilution=dilution)
    return _variances(layout, noise.covariance(estimator, xi, ends))


def _variances(layout: Layout, covariance: np.ndarray) -> np.ndarray:
    """Of the bins, from the covariance (separation, cell, cell): a bin has one separation."""
    separations, cells, _ = covariance.shape
    if layout.weights is None:
        return np.diagonal(covariance, axis1=1, axis2=2).ravel()
    weights = layout.project(np.repeat(np.eye(cells)[:, None, :], separations, axis=1))
    halfway = layout.project(covariance.swapaxes(0, 1))
    return np.where(weights == 0, 0, weights * halfway).sum(axis=0)


def end_correlation(layout: Layout, stored: Mapping[str, np.ndarray], xi: np.ndarray) -> np.ndarray:
    """ξ₁₂ (separation, cell, cell): the mean ξ between the ends of two legs from one point.

    The legs fill their cells evenly, and `xi`, in the `stored` bins, is looked up at the distance
    between their ends. It is 0 beyond the last edge, and keeps its first value below the first.
    The paper's ξ(max(r₁, r₂)) would give the higher multipoles no such term at all.
    """
    axes, along = tuple(stored), layout.rebinnings[0].edges
    across = layout.rebinnings[1].edges if len(axes) == 2 else np.array([0.0, 1.0])
    cells = len(across) - 1
    repeats = -(-_TRIPLETS_PER_SEPARATION // cells**2)
    index = np.arange(repeats * cells**2)
    uniform = ((index + 0.5) * _IRRATIONALS[:, None]) % 1
    # Pairs of one catalogue have no order, so either leg may point either way.
    tilts = [
        (across[cell] + np.diff(across)[cell] * within) * np.where(sign < 0.5, -1, 1)
        for cell, within, sign in zip(
            np.divmod(index // repeats, cells), uniform[:2], uniform[2:4], strict=True
        )
    ]
    cosine, power = np.cos(np.pi * uniform[4]), BIN_AXES[axes[0]].power or 1
    found = np.empty((len(along) - 1, cells, cells))
    for row, (low, high) in enumerate(zip(along[:-1] ** power, along[1:] ** power, strict=True)):
        lengths = (low + (high - low) * uniform[5:]) ** (1 / power)
        between = _between_ends(axes[0], lengths, np.array(tilts), cosine)
        found[row] = _look_up(xi, stored, between).reshape(cells, cells, repeats).mean(axis=-1)
    return (found + found.swapaxes(1, 2)) / 2


def _between_ends(
    axis: str, lengths: np.ndarray, tilts: np.ndarray, cosine: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The bin coordinates of the third side. `cosine` is of the angle about the line of sight."""
    if axis == "theta":
        cos, sin = np.cos(np.radians(lengths)), np.sin(np.radians(lengths))
        return (np.degrees(np.arccos(np.clip(cos.prod(0) + sin.prod(0) * cosine, -1, 1))),)
    sideways = lengths * np.sqrt(1 - tilts**2) if axis == "s" else lengths
    radial = lengths * tilts if axis == "s" else tilts
    rp = np.sqrt(np.abs((sideways**2).sum(0) - 2 * sideways.prod(0) * cosine))
    pi = np.abs(radial[0] - radial[1])
    if axis == "rp":
        return rp, pi
    s = np.hypot(rp, pi)
    return s, pi / np.where(s > 0, s, 1)


def _look_up(
    xi: np.ndarray, stored: Mapping[str, np.ndarray], place: tuple[np.ndarray, ...]
) -> np.ndarray:
    rows, inside = [], np.ones(len(place[0]), dtype=bool)
    for (axis, edges), values in zip(stored.items(), place, strict=False):
        rows.append(np.clip(np.searchsorted(edges, values) - 1, 0, len(edges) - 2))
        if axis != "mu":
            inside &= values < edges[-1]
    return xi[tuple(rows)] * inside
