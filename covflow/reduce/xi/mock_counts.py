"""A Dataset of counts as the estimators read it: once, and without the mocks that lack any."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from covflow.errors import InputError, Note, warn
from covflow.pairs.bins import TIED_SIGHTS
from covflow.reduce.labels import name_mocks
from covflow.reduce.xi.blocks import Visitor, for_each_block
from covflow.reduce.xi.count_noise import is_symmetric
from covflow.reduce.xi.estimators import TERMS
from covflow.reduce.xi.regions import POOLED


def checked_counts(counts: Any, function: str) -> xr.Dataset:
    if not isinstance(counts, xr.Dataset) or "dd" not in counts:
        raise InputError(f"{function} needs a Dataset of counts, as covflow.open_counts returns.")
    # isel(mock=0) leaves a scalar coordinate in place of the dimension.
    if "mock" not in counts["dd"].dims:
        counts = counts.expand_dims("mock")
    for dim in ("mock", "subset"):
        if counts.sizes.get(dim) == 0:
            raise InputError(f"the counts hold no {dim}.")
    return counts


def count_subsets(counts: xr.Dataset) -> int:
    """0 for an analytic RR; isel(subset=0) leaves one subset and no dimension."""
    has_one = "subset" in counts.coords or any(term in counts for term in TERMS[1:-1])
    return counts.sizes.get("subset", int(has_one))


def mirrors_dr(counts: xr.Dataset, stored: Mapping[str, np.ndarray]) -> bool:
    """Whether RD is DR with the sign of μ or π reversed, as it is for one tracer.

    Taking 2 DR would then leave noise in the odd multipoles. That is not so for a line of sight
    tied to one point.
    """
    has_rd = "rd" in counts or "sd" in counts or counts.attrs.get("los") in TIED_SIGHTS
    return is_symmetric([*stored.values()][-1]) and not has_rd


class MockCounts:
    """Counts of one region. Whoever reads them marks the mocks that are `complete`."""

    def __init__(self, counts: xr.Dataset) -> None:
        self.counts, self.subsets = counts, count_subsets(counts)
        self.complete = np.zeros(counts.sizes["mock"], dtype=bool)

    def read_blocks(self, axes: Mapping[str, tuple], visit: Visitor, remedy: str = "") -> None:
        """`visit` gets each variable that is named, as (mock, subset, *its `axes`)."""
        pooled = {name + POOLED: own for name, own in axes.items() if name + POOLED in self.counts}
        variables = {name: self._variable(name, own) for name, own in {**axes, **pooled}.items()}
        for_each_block(variables, visit)
        if not self.complete.any():
            raise InputError(
                f"none of the {len(self.complete)} mocks has all its counts. Finish the run, or "
                "select the subsets that are done with counts.isel(subset=...)."
            )
        if not self.complete.all():
            unfinished = name_mocks(self.counts, ~self.complete)
            text = f"Left out {unfinished}, whose counts are not complete."
            warn(Note("incomplete-mocks", text, remedy))

    def _variable(self, name: str, own: tuple) -> xr.Variable:
        if name not in self.counts:
            raise InputError(f"the counts lack {name}.")
        variable = self.counts[name].variable
        # DD has an axis of its own, so that it is not copied for each subset.
        is_single = name.startswith("dd") or name.endswith(POOLED)
        second = {"pooled": 1} if is_single else {"subset": max(self.subsets, 1)}
        leading: dict = {"mock": len(self.complete), **second}
        if set(variable.dims) - set(leading) != set(own):
            raise InputError(f"{name} has the unexpected dimensions {variable.dims}.")
        return variable.set_dims(leading | {dim: variable.sizes[dim] for dim in own})

    def require_norms(self, term: str, rows: np.ndarray, norms: np.ndarray) -> None:
        """Refuse `norms` (mock, subset) of the mocks in `rows` that are 0, alone or pooled."""
        if (zero := (norms == 0).any(axis=1) | (norms.sum(axis=1) == 0)).any():
            raise InputError(
                f"{term}_norm is 0 for mock {self.counts['mock'].values[rows[zero][0]]}, so its xi "
                "is not defined. Check its weights, or leave it out."
            )

    def labels(self, estimator: str) -> xr.Dataset:
        """The names of the complete mocks and of their parents."""
        labels = xr.Dataset(attrs={"estimator": estimator})
        for name in ("mock", "parent"):
            if name == "mock" or name in self.counts.coords:
                names = np.broadcast_to(self.counts[name].values, self.complete.shape)
                labels.coords[name] = "mock", names[self.complete]
        return labels

    def data_vector(
        self, estimator: str, bins: Mapping[str, np.ndarray], by_mock: Mapping[str, np.ndarray]
    ) -> xr.Dataset:
        """From the labels of the `bins`, and arrays (mock, bin) or (mock, subset, bin) of the
        complete mocks."""
        xi = self.labels(estimator).assign_coords({name: ("bin", bins[name]) for name in bins})
        for name, values in by_mock.items():
            xi[name] = ("mock", "bin") if values.ndim == 2 else ("mock", "subset", "bin"), values
        if "subset" in self.counts.coords:
            xi.coords["subset"] = np.atleast_1d(self.counts["subset"].values)
        if self.subsets and "m_a" in self.counts.attrs:
            xi.attrs["m_a"] = float(self.counts.attrs["m_a"])
        return xi
