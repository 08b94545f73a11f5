"""Choosing among the bins of an imported table of ξ, which has no counts to rebin."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from covflow.errors import InputError, listing
from covflow.reduce.xi.rebinning import EDGE_TOLERANCE
from covflow.workflow.reduce_settings import Projection

_CUTS = ("ells", "s", "rp", "theta")


def cut_table(table: xr.Dataset, projection: Projection) -> xr.Dataset:
    """The bins of `table` in the multipoles and the range of separations that are asked for.

    >>> table = xr.Dataset({"xi": (("mock", "bin"), [[1, 2, 3]])}, {"s": ("bin", [5, 15, 25])})
    >>> cut_table(table, Projection(s=[10, 30]))["s"].values.tolist()
    [15, 25]
    """
    choices = projection.choices({})
    if others := [key for key in choices if key not in _CUTS]:
        raise InputError(
            f"this is a table of xi, and {listing(others)} can only be applied to pair counts. "
            "Leave that out."
        )
    for key, wanted in choices.items():
        label = "ell" if key == "ells" else key
        if label in table.coords:
            rows = _of_ells(table, wanted) if key == "ells" else _within(table, key, wanted)
            table = table.isel(bin=rows)
        elif len(wanted):
            raise InputError(
                f"the bins of this table of xi have no {label}, so {key} cannot choose among "
                "them. Leave it out, or import the table with that label."
            )
    return table


def _of_ells(table: xr.Dataset, ells: Sequence[int]) -> np.ndarray:
    held = table["ell"].values
    if not ells or len(set(ells)) < len(ells) or not set(ells) <= set(held):
        raise InputError(
            f"ells must be among the multipoles of the table, {listing(dict.fromkeys(held))}, "
            f"each once, and not {list(ells)}."
        )
    return np.concatenate([np.flatnonzero(held == ell) for ell in ells])


def _within(table: xr.Dataset, axis: str, edges: Sequence[float]) -> np.ndarray:
    """Two edges are the ends of a range. More must be those of the table's own bins."""
    centres, wanted = table[axis].values, np.array(edges)
    rows = np.flatnonzero((wanted[0] <= centres) & (centres <= wanted[-1]))
    if not len(rows):
        raise InputError(
            f"the table has no bin with {axis} from {wanted[0]:g} to {wanted[-1]:g}. Its "
            f"separations run from {centres.min():g} to {centres.max():g}."
        )
    if f"{axis}_low" in table.coords:
        low, high = (table[f"{axis}_{end}"].values for end in ("low", "high"))
        held = np.union1d(low, high)
        distances = np.abs(wanted[:, None] - held)
        if (off := distances.min(axis=1) > EDGE_TOLERANCE * (high - low).min()).any():
            nearest = held[distances[off.argmax()].argmin()]
            raise InputError(
                f"{axis} edge {wanted[off.argmax()]:.10g} is not an edge of the table. The nearest "
                f"is {nearest:.10g}."
            )
    in_each_bin = np.histogram(np.unique(centres[rows]), wanted)[0]
    if len(wanted) > 2 and (in_each_bin != 1).any():
        raise InputError(
            f"a table of xi can be cut but not rebinned, and these {axis} edges are not those of "
            f"its bins. Give the two ends, as --{axis} {wanted[0]:g},{wanted[-1]:g}, or import the "
            "pair counts."
        )
    return rows
