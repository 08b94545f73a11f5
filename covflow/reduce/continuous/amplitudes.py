"""The Continuous-Function Estimator of Storey-Fisher & Hogg: ξ as a sum of basis functions.

It departs from three equations of the authors' draft:

- Eq. 22 has a factor 2 in T_DR. There is none here, since top-hats must give Davis–Peebles back.
- Eq. B24 is a = T⁻¹ v_DD, which measures 1 + ξ. Here v_RR is subtracted.
- Eq. B23 integrates f fᵀ for T. Binned counts use the bins' means of f instead, since v_DD is made
  of those means and the exact T would bias a.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from covflow.errors import InputError, Note, warn
from covflow.reduce.continuous.bases import Basis, Functions, checked_range, evaluate
from covflow.reduce.continuous.basis_bins import (
    SINGULAR,
    average,
    bin_basis,
    require_independent,
    unit_diagonal,
)
from covflow.reduce.continuous.excess import Excess
from covflow.reduce.labels import bin_coords
from covflow.reduce.xi.cells import cells_in_s
from covflow.reduce.xi.diagnostics import undefined_bins
from covflow.reduce.xi.estimators import LANDY_SZALAY
from covflow.reduce.xi.rebinning import stored_edges
from covflow.reduce.xi.shared_file import SHARED_PAIRS, noise_variables, unknown_noise

_STEPS = 1000  # across the range of a basis, wherever no bins are given


def amplitudes(
    counts: xr.Dataset,
    *,
    basis: Functions | None = None,
    estimator: str = LANDY_SZALAY,
    s: ArrayLike | None = None,
) -> xr.Dataset:
    """The amplitudes a of ξ(r) = a · f(r), for each complete mock in `counts`.

        T a = v_DD − v_DR − v_RD + v_RR,        v = Σ w f / norm,        T = Σ_RR w f fᵀ / norm

    Per-pair counts hold these sums. In counts binned in s or θ, every pair is given the mean of f
    over its bin, and μ is summed over.

    Parameters
    ----------
    counts : xarray.Dataset
        As `open_counts` gives them.
    basis : Basis or callable, optional
        The functions f, of shape (len(r), K). Binned counts need it, and per-pair counts take none.
    estimator : str
        "landy-szalay" is the formula above. "natural", "hewett" and "davis-peebles" change its
        right side, and the last takes T from DR.
    s : array, optional
        The part (low, high) of the counted separations to use. More edges also merge the bins.

    Returns
    -------
    xarray.Dataset
        Like that of `correlation`, with a `component` in each `bin`. The coordinate `bin_error` is
        the rms by which the width of the bins moves each amplitude, in units of its Poisson error.
        A warning says when that is over 1/3 for any combination of amplitudes.

    Examples
    --------
    >>> counts = xr.Dataset(
    ...     {"dd": (("mock", "s"), [[6, 6]]), "dd_norm": ("mock", [40]),
    ...      "rr": ("s", [0.05, 0.15]), "rr_norm": 1.0},
    ...     {"s_low": ("s", [0, 1]), "s_high": ("s", [1, 2])},
    ... )
    >>> amplitudes(counts, basis=lambda r: 2 * r[:, None] ** 0)["xi"].values.round(6)
    array([[0.25]])
    """
    pairs = Excess(counts, estimator)
    if pairs.is_per_pair:
        if basis is not None or s is not None:
            raise InputError(
                "these counts were summed over a basis pair by pair, so neither basis nor s can be "
                "chosen now. Leave them out, or count in bins."
            )
        binned, size = None, counts.sizes["component"]
        coordinates = {"component": np.arange(size)}
        for name, end in zip(("s_low", "s_high"), counts.attrs.get("s_range", ()), strict=False):
            coordinates[name] = np.full(size, float(end))
    elif basis is None:
        raise InputError("binned counts need a basis, such as covflow.continuous.splines gives.")
    else:
        binned = bin_basis(basis, stored_edges(counts), s)
        binned.warn_if_coarse()
        size, coordinates = binned.size, binned.coordinates

    found = np.empty((len(pairs.complete), 1 + pairs.subsets, size))
    no_pairs = np.empty((len(found), size), dtype=bool)
    total, shells = np.zeros((size, size)), np.zeros(len(binned.means) if binned else 0)

    def add(row: int, dd: np.ndarray, excess: np.ndarray, products: np.ndarray) -> None:
        if binned:
            f = binned.means
            shells[:] += products[0]
            dd, excess, products = np.abs(dd) @ np.abs(f), excess @ f, f.T * products[:, None] @ f
        found[row], no_pairs[row] = solve(products, excess), dd == 0
        total[:] += products[0]

    pairs.read(add, binned.along if binned else None)
    require_independent(total, "Leave out or change those functions, or count more pairs.")

    by_mock = {"xi": found[pairs.complete, 0], "no_pairs": no_pairs[pairs.complete]}
    if pairs.subsets:
        by_mock["xi_subset"] = found[pairs.complete, 1:]
    xi = pairs.data_vector(pairs.name, coordinates, by_mock)
    if binned:
        xi.attrs["bin_error"] = binned.worst_error
        if "s_low" in coordinates:
            xi.update(cells_in_s(binned.along.edges, binned.means, shells))
    if SHARED_PAIRS in pairs.counts.attrs and pairs.divisor.startswith("rr"):
        mean_xi = binned.means @ np.nanmean(xi["xi"].values, axis=0) if binned else 0.0
        slope = pairs.coefficients.get("rr", 0) - mean_xi
        weighted = binned.means.T * shells * slope**2 @ binned.means if binned else total * slope**2
        known = pairs.counts.attrs[SHARED_PAIRS] / pairs.complete.sum()
        xi.update(_noise_of_shared_file(total, weighted, known))
    warn(*undefined_bins(xi))
    return xi


def _noise_of_shared_file(products: np.ndarray, noise: np.ndarray, pairs: float) -> dict[str, Any]:
    """The covariance is T⁻¹ N T⁻¹ / pairs, where N is T with each pair weighted by (∂ξ / ∂rr)²."""
    if np.isnan(pairs):
        return unknown_noise(len(products))
    values, vectors = np.linalg.eigh(np.nan_to_num(noise))
    factor = np.linalg.solve(products, vectors * np.sqrt(np.abs(values) / pairs))
    return noise_variables(factor, np.zeros(len(products)))


def solve(products: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """a (n, K) from T (n, K, K) and v (n, K); NaN where the pairs do not determine it."""
    diagonal = products.diagonal(axis1=1, axis2=2)
    scaled, scale = unit_diagonal(products, diagonal)
    unseen, identity = diagonal == 0, np.eye(sums.shape[1])
    scaled = scaled + unseen[:, None] * identity
    values = np.abs(np.linalg.eigvalsh(scaled))
    singular = values.min(axis=1) <= SINGULAR * values.max(axis=1)
    scaled[singular] = identity
    found = np.linalg.solve(scaled, (sums / scale)[..., None])[..., 0] / scale
    return np.where(unseen | singular[:, None], np.nan, found)


def analytic_terms(basis: Basis, *, volume: float) -> xr.Dataset:
    """v_RR = (4π / V) ∫ f r² dr and T = (4π / V) ∫ f fᵀ r² dr of a periodic box.

    Parameters
    ----------
    basis : Basis
        The functions f.
    volume : float
        V, in (Mpc/h)³.

    Returns
    -------
    xarray.Dataset
        `rr` and `rr_products`, as in per-pair counts. With `dd` and `dd_norm` added, `amplitudes`
        takes it.

    Examples
    --------
    >>> from covflow.reduce.continuous.bases import top_hats
    >>> analytic_terms(top_hats([0, 1, 2]), volume=4 * np.pi / 3)["rr"].values.round(9)
    array([1., 7.])
    """
    if not isinstance(basis, Basis) or not 0 < volume < math.inf:
        raise InputError("analytic_terms needs a Basis, which has a range, and a volume above 0.")
    low, high = basis.range
    found = average(basis, fine_edges(basis, low, high))
    share = 4 * np.pi / 3 * (high**3 - low**3) / volume
    variables = {
        "rr": ("component", share * found.shares @ found.means),
        "rr_products": (("component", "component2"), share * found.products),
        "rr_norm": 1.0,
    }
    return xr.Dataset(variables, attrs={"s_range": [low, high]})


def fine_edges(basis: Functions, low: float, high: float) -> np.ndarray:
    """Narrow bins that have the breaks of the basis among their edges."""
    grid = np.linspace(low, high, _STEPS + 1)
    if not isinstance(basis, Basis):
        return grid
    breaks = basis.breaks[(low < basis.breaks) & (basis.breaks < high)]
    nearest = np.rint((breaks - low) / (grid[1] - low)).astype(int).clip(1, _STEPS - 1)
    return np.union1d(np.delete(grid, nearest), breaks)


def fitted_range(data: xr.Dataset) -> tuple[str, float, float]:
    """The axis and the separations over which amplitudes were measured."""
    if not isinstance(data, xr.Dataset) or "component" not in bin_coords(data):
        raise InputError("this needs amplitudes, or their covariance, and was given no component.")
    if "statistic" in data.coords and len(set(data["statistic"].values)) > 1:
        raise InputError("select the bins of one statistic of the joint Dataset first.")
    if (np.diff(data["component"]) < 0).any():
        raise InputError("the amplitudes are out of order. Put them in the order of component.")
    for axis in ("s", "theta"):
        if f"{axis}_low" in data.coords and np.isfinite(data[f"{axis}_low"]).all():
            ends = data[f"{axis}_low"].min().item(), data[f"{axis}_high"].max().item()
            return axis, *checked_range(ends)
    return "s", 0.0, math.inf


def continuous_xi(data: xr.Dataset, basis: Functions, r: ArrayLike | None = None) -> xr.Dataset:
    """ξ(r) = a · f(r), from amplitudes a or their covariance C.

    Parameters
    ----------
    data : xarray.Dataset
        The result of `amplitudes`, or a covariance of that.
    basis : Basis or callable
        The functions f that they were measured with. For a basis of pairs, give f(r) at the
        properties of your choice.
    r : array, optional
        The separations; by default 1,001 across the range that was fitted.

    Returns
    -------
    xarray.Dataset
        Amplitudes give `xi` (mock, r). A covariance gives the `mean` (r) and the `error` (r) of one
        mock, √(fᵀ C f).

    Examples
    --------
    >>> cov = xr.Dataset(
    ...     {"mean": ("bin", [1.0, 2.0]), "cov": (("bin", "bin2"), np.diag([9.0, 4.0]))},
    ...     {"component": ("bin", [0, 1])},
    ... )
    >>> line = continuous_xi(cov, lambda r: np.column_stack([r**0, r]), [2.0])
    >>> line["mean"].item(), line["error"].item()
    (5.0, 5.0)
    """
    axis, low, high = fitted_range(data)
    if r is None and math.isinf(high):
        raise InputError("these amplitudes do not record their range, so give r.")
    r = np.linspace(low, high, _STEPS + 1) if r is None else np.asarray(r, dtype=float).ravel()
    outside = ~((low <= r) & (r <= high))
    if outside.any():
        raise InputError(f"r = {r[outside][0]:g} is outside the fitted range, {low:g} to {high:g}.")
    f = values_for(data, basis, r)
    curve = xr.Dataset(coords={"r": r}, attrs={"axis": axis})
    if "xi" in data:
        curve["xi"] = xr.dot(data["xi"], xr.DataArray(f, dims=("r", "bin")), dim="bin")
    if "mean" in data:
        curve["mean"] = "r", f @ data["mean"].values
    if "cov" in data:
        variance = (f @ data["cov"].values * f).sum(axis=1)
        if (negative := variance < 0).any():
            text = (
                f"The variance of xi is negative at {negative.sum()} of {len(r)} separations, from "
                f"{r[negative][0]:.4g}, so its error is NaN there."
            )
            warn(Note("negative-variance", text, "LC needs more mocks."))
        curve["error"] = "r", np.sqrt(np.where(negative, np.nan, variance))
    return curve


def values_for(data: xr.Dataset, basis: Functions, r: np.ndarray) -> np.ndarray:
    """f(r), once `basis` is known to go with the amplitudes in `data`."""
    f = evaluate(basis, r)
    if f.shape[1] != data.sizes["bin"]:
        raise InputError(
            f"the basis has {f.shape[1]} functions and there are {data.sizes['bin']} amplitudes. "
            "Pass the basis that they were measured with."
        )
    return f
