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

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from covflow.errors import InputError, warn
from covflow.reduce.labels import name_bins
from covflow.reduce.xi.estimators import ESTIMATORS, LANDY_SZALAY, Estimator
from covflow.reduce.xi.projections import Layout, covers_all_angles, lay_out
from covflow.reduce.xi.rebinning import rebinning, stored_edges

MATRIX = ("bin", "bin2")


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
    """The bias and covariance of Landy–Szalay for `n_data` galaxies and `m` randoms for each.

    `fractions` is from `pair_and_triplet_fractions`, and `xi` the true ξ in its bins. RR is
    counted within each of `subsets` pieces, on a share `dilution` of its points. `xi12`
    (bin, bin2) is the mean ξ between the ends of a triplet, by default ξ at the longer leg.

    The result has `bias` (bin); `cov_randoms`, `cov_data` and their sum `cov` (bin, bin2); the
    terms `p`, `p_c`, `p_r`, `t`, `t_r`, `q` and `q_r` of Keihänen et al. (2019, Eq. 14); and
    `cost`, the pairs to count in units of DD's. `cov_data` leaves out the higher correlations of
    galaxies, and so is too small for real ones.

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
    true = _broadcast("xi", xi, pair.shape if np.ndim(xi) > 1 else (size,)).ravel()
    if xi12 is None:
        separation = np.arange(size) // across
        longer = np.sign(np.subtract.outer(separation, separation))
        xi12 = ((1 + longer) * true[:, None] + (1 - longer) * true) / 2
    ends = _broadcast("xi12", xi12, (size, size))
    empty = pair.ravel() == 0
    if empty.any():
        warn(
            f"The randoms have no pair in {name_bins(xr.Dataset(coords=labels), empty)}, so the "
            "budget is NaN there. Choose wider bins, or measure the fractions on more points."
        )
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
    """The best randoms per galaxy `m` and number of `subsets`, for a `cost` or a `variance`.

    These are c = 1 + ξ + 2 M_r + M_r² / M_s, in pairs per unclustered DD pair, and what the
    randoms add, v = 2 / M_r + (1 − ξ)² M_s / M_r², in units of the shot noise of unclustered
    galaxies (Keihänen et al. 2019, section 3.2). The optimum has pieces of `size` |ξ − 1|, or one
    piece where there are too few randoms for that. `subsets` is whole, and the target is met.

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
