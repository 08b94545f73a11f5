"""Rows of ξ that are observations of the same mock, and so are not independent."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from covflow.errors import InputError


@dataclass(frozen=True)
class Parents:
    """Which mock each row belongs to; without a coordinate `parent`, each row is a mock.

    With U the covariance between parents and E that between the observations of one, the scatter
    of the parents' means estimates U + h E, where h is the mean of 1 / (their observations). The
    scatter within parents estimates E, so adding 1 − h of it gives that of one observation, U + E.
    """

    of_row: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, xi: xr.Dataset) -> "Parents":
        rows = xi.sizes.get("mock", 1)
        if "parent" not in xi.variables:
            return cls(np.arange(rows), np.ones(rows, dtype=int))
        if not set(xi["parent"].dims) <= {"mock"}:
            raise InputError(f"parent must have the dimension mock, not {xi['parent'].dims}.")
        names = np.broadcast_to(xi["parent"].values, rows).astype(str)
        _, of_row, sizes = np.unique(names, return_inverse=True, return_counts=True)
        return cls(of_row, sizes)

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def are_repeated(self) -> bool:
        return len(self.of_row) > len(self)

    def rows(self, chosen: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.isin(self.of_row, chosen))

    def means(self, values: np.ndarray) -> np.ndarray:
        """Of each parent; NaN where one of its values is not finite."""
        values = np.where(np.isfinite(values), values, np.nan)
        if not self.are_repeated:
            return values
        in_order = values[np.argsort(self.of_row, kind="stable")]
        return np.add.reduceat(in_order, np.cumsum(self.sizes) - self.sizes) / self.sizes[:, None]

    def within(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            deviations = values - self.means(values)[self.of_row]
        return deviations.T @ deviations / (len(values) - len(self))

    def covariance(self, values: np.ndarray) -> np.ndarray:
        """Of one row; NaN wherever a column is not finite throughout."""
        means = self.means(values)
        deviations = means - means.mean(axis=0)
        between = deviations.T @ deviations / (len(self) - 1)
        return between + self.within_weight * self.within(values) if self.are_repeated else between

    @property
    def within_weight(self) -> float:
        return float(1 - np.mean(1 / self.sizes))

    def attributes(self) -> dict[str, Any]:
        """What the error of the covariance depends on.

        Parents with unequal numbers of observations have means of unequal variance. That adds
        (N − 2) / (N − 1)² var(1 / observations) (E_ik E_jl + E_il E_jk) to COVCOV, which has the
        form of the noise of the scatter within parents, and so is folded into `within_dof`.
        """
        mocks, rows = len(self), len(self.of_row)
        if not self.are_repeated:
            return {"n_mocks": mocks}
        uneven = (mocks - 2) / (mocks - 1) ** 2 * np.var(1 / self.sizes) / self.within_weight**2
        return {
            "n_mocks": mocks,
            "n_observations": rows,
            "within_weight": self.within_weight,
            "within_dof": float(1 / (1 / (rows - mocks) + uneven)),
        }
