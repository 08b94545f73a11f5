"""Mocks whose ξ is the same to the last digit."""

import numpy as np
import xarray as xr

from covflow.errors import listing
from covflow.reduce.labels import mock_names

_CHANCE = 1e-3  # that any two of all the mocks agree by accident, as small whole counts can


def identical_mocks(xi: xr.Dataset) -> list[str]:
    """A sentence that names them, if there are any. Observations of one parent may well agree."""
    values = xi["xi"].transpose("mock", "bin").values
    values = values[:, np.isfinite(values).all(axis=0)]
    if not values.size:
        return []
    distinct, group = np.unique(values, axis=0, return_inverse=True)
    names = mock_names(xi)
    owners = xi["parent"].values if "parent" in xi.coords else names
    repeated = (group.ravel() == each for each in np.flatnonzero(np.bincount(group.ravel()) > 1))
    twins = [names[rows] for rows in repeated if len(set(owners[rows])) > 1]
    if not twins or _log_chance(distinct) + 2 * np.log(len(values)) > np.log(_CHANCE):
        return []
    groups = listing((" = ".join(map(str, each)) for each in twins), 5)
    return [f"Some mocks have the very same xi, so they are copies of each other: {groups}."]


def _log_chance(distinct: np.ndarray) -> float:
    """That two independent mocks agree in every bin, from how often they do in each."""
    pairs = len(distinct) * (len(distinct) - 1) / 2
    repeats = (np.unique(column, return_counts=True)[1] for column in distinct.T)
    return sum(np.log((np.sum(each * (each - 1)) / 2 + 1) / (pairs + 1)) for each in repeats)
