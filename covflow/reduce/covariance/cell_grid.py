"""The bins of a statistic as weighted sums of cells in s and μ, on which a model is built."""

import math
from dataclasses import dataclass

import numpy as np
import scipy
import xarray as xr
from numpy.polynomial import Legendre

from covflow.errors import InputError
from covflow.reduce.labels import curves, statistics_of
from covflow.reduce.xi.cells import CELL_VARIABLES
from covflow.reduce.xi.projections import legendre_weights

MOST_FITTED_BINS = 2_000  # of one statistic; its fit holds about forty matrices at once
_MU_CELLS = 100  # behind the multipoles of a table
_HIGHEST_ORDER = 60


def why_not_fitted(labels: xr.Dataset) -> str | None:
    """What keeps the model from describing these bins, from their labels alone; or None."""
    for name, rows, part in statistics_of(labels):
        which = f"the bins of {name!r}" if name else "these bins"
        if {"rp", "theta"} & set(part.coords):
            axis = "rp" if "rp" in part.coords else "theta"
            return f"its model is for bins of s and mu, and {which} are in {axis}"
        if "component" in part.coords and "bin_error" not in part.coords:
            return f"{which} are amplitudes of a basis that was summed pair by pair"
        if not ("s" in part.coords or {"s_low", "s_high"} <= set(part.coords)):
            return f"its model needs the separation of each bin, and {which} have no label s"
        if len(rows) > MOST_FITTED_BINS:
            return f"{which} number {len(rows):,}, and the limit is {MOST_FITTED_BINS:,}"
    return None


@dataclass(frozen=True)
class CellGrid:
    weights: "scipy.sparse.csr_array"  # (bin, cell)
    shells: np.ndarray  # (shell, 2): the edges in s
    shell: np.ndarray  # of each cell
    mu: np.ndarray  # (cell, 2): the edges
    pairs: np.ndarray | None  # the RR of each cell, in any unit
    ells: np.ndarray  # of each bin; 0 if it is no multipole
    highest_order: int  # of the multipoles of the spectrum that the bins respond to

    @classmethod
    def of(cls, xi: xr.Dataset) -> "CellGrid":
        """For one statistic: the cells that it was counted in, or those that its labels imply."""
        is_counted = "cell_weight" in xi and not xi["cell_weight"].isnull().all()
        if is_counted:
            weight, low, high, pairs = (xi[v].transpose("bin", ...).values for v in CELL_VARIABLES)
        elif "component" in xi.coords:
            raise InputError(
                "There is no fitted covariance for these amplitudes: it needs the variables cell_* "
                "that covflow.correlation returns with them."
            )
        else:
            (weight, low, high), pairs = _implied_angles(xi), np.array(np.nan)
        corners = (low, high, 0.0, 1.0) if "component" in xi.coords else (*_shells(xi), low, high)
        weight, pairs, *ends = np.broadcast_arrays(weight, pairs, *corners)
        used = np.nan_to_num(weight) != 0
        cells, first, column = np.unique(
            np.column_stack([end[used] for end in ends]),
            axis=0,
            return_index=True,
            return_inverse=True,
        )
        if not (np.isfinite(cells).all() and (cells[:, 1] > cells[:, 0].clip(min=0)).all()):
            raise InputError(
                "There is no fitted covariance: each bin needs a finite range of s above 0. Check "
                "the labels s, s_low and s_high, and label stacked multipoles with ell."
            )
        shells, shell = np.unique(cells[:, :2], axis=0, return_inverse=True)
        weights = scipy.sparse.csr_array(
            (weight[used], (np.nonzero(used)[0], column)), (len(weight), len(cells))
        )
        known = pairs[used][first] if (pairs[used] > 0).all() else None
        if "ell" in xi.coords:
            ells = xi["ell"].values.astype(int)
            order = ells.max() + 4  # the edges of a survey and coarse cells mix the multipoles
        else:
            narrowest = np.diff(cells[:, 2:]).min()
            ells, order = np.zeros(len(weight)), math.ceil(6 / narrowest) if narrowest < 1 else 0
        return cls(weights, shells, shell, cells[:, 2:], known, ells, min(order, _HIGHEST_ORDER))

    @property
    def volumes(self) -> np.ndarray:
        """Of each cell, where one in |μ| has both signs."""
        share = np.diff(self.mu)[:, 0] / (2 if self.mu.min() < 0 else 1)
        return 4 * np.pi / 3 * np.diff(self.shells**3)[self.shell, 0] * share

    @property
    def window(self) -> np.ndarray:
        """The share of each cell's pairs that the edges of the survey leave, up to a factor."""
        if self.pairs is None:
            return np.ones(len(self.shell))
        window = self.pairs / self.volumes
        return window / window.max()

    @property
    def separations(self) -> np.ndarray:
        return self.shells.mean(axis=1)[self.shell]

    def mean_legendre(self, order: int) -> np.ndarray:
        """Over the μ of each cell."""
        return (np.diff(Legendre.basis(order).integ()(self.mu)) / np.diff(self.mu))[:, 0]

    def covariance(self, variances: np.ndarray) -> np.ndarray:
        """Of the bins, for independent cells."""
        scaled = self.weights.copy()
        scaled.data *= variances[scaled.indices]
        return (scaled @ self.weights.T).toarray()

    def in_cells(self, values: np.ndarray) -> np.ndarray:
        """The smallest ξ in the cells that gives these values in the bins."""
        multipliers = np.linalg.solve(self.covariance(1 / self.volumes), values)
        return multipliers @ self.weights / self.volumes


def _shells(xi: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    if {"s_low", "s_high"} <= set(xi.coords):
        return xi["s_low"].values[:, None], xi["s_high"].values[:, None]
    s = xi["s"].values.astype(float)
    half = np.empty(len(s))
    for curve in curves(xi):
        rising = curve.rows[np.argsort(s[curve.rows])]
        # The nearer neighbour, since bins may have been left out.
        steps = np.diff(s[rising], prepend=-np.inf, append=np.inf)
        half[rising] = np.minimum(np.minimum(steps[:-1], steps[1:]) / 2, s[rising])
    return (s - half)[:, None], (s + half)[:, None]


def _implied_angles(xi: xr.Dataset) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    ones = np.ones((xi.sizes["bin"], 1))
    if "ell" in xi.coords:
        ells = xi["ell"].values.astype(int)
        mu = np.linspace(-1 if (ells % 2).any() else 0, 1, _MU_CELLS + 1)
        orders, place = np.unique(ells, return_inverse=True)
        weight = legendre_weights(orders, mu).T[place]
        if "rp_min" in xi.coords:
            across = _shells(xi)[0] * np.sqrt(1 - ((mu[1:] + mu[:-1]) / 2) ** 2)
            weight = weight * (across >= xi["rp_min"].values[:, None])
        return weight, mu[:-1], mu[1:]
    if {"mu_low", "mu_high"} <= set(xi.coords):
        return ones, xi["mu_low"].values[:, None], xi["mu_high"].values[:, None]
    if "mu" in xi.coords:
        mu = xi["mu"].values[:, None]
        half = np.diff(np.unique(mu)).min(initial=1) / 2
        return ones, mu - half, mu + half
    return ones, np.zeros(1), np.ones(1)
