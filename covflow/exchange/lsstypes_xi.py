"""ξ and its covariance in the types of lsstypes."""

from typing import Any

import numpy as np
import xarray as xr

from covflow.errors import InputError
from covflow.exchange.exports import one_redshift
from covflow.exchange.lsstypes_file import (
    Node,
    axis,
    branches_of,
    is_a,
    leaf,
    lsstypes_file,
    reading,
    redshift_of,
    tree,
)
from covflow.exchange.xi_tables import SEPARATIONS, XiTable

_POLE, _WEDGE, _WP, _BINNED = (
    f"count2_correlation_{kind}" for kind in ("pole", "wedge", "wp", "binned")
)
_RESERVED = ("name", "attrs", "meta", "labels_names", "labels_values", "labels_reprs")


def covariance_file(results: xr.Dataset) -> bytes:
    """A `covariance_matrix` whose observable is the mean, with the rest in datasets beside it."""
    if "statistic" in results.coords:
        names = list(dict.fromkeys(results["statistic"].values.tolist()))
        parts = {
            # A hyphen would part two labels.
            name.replace("-", "_") + "_" * (name in _RESERVED): _observable(
                results.isel(bin=results["statistic"].values == name)
            )
            for name in names
        }
        observable = tree("tree_base", "statistic", parts, labels_reprs=[[repr(n)] for n in names])
    else:
        observable = _observable(results)
    root = {"name": "covariance_matrix", "value": results["cov"].values, "observable": observable}
    root |= {str(name): each.values for name, each in results.items() if name != "cov"}
    return lsstypes_file(root | {"attrs": results.attrs | observable.get("attrs", {})})


def _observable(part: xr.Dataset) -> Node:
    """One statistic, with its values in the order of the bins."""
    labels = {str(name): each.values for name, each in part.coords.items() if each.notnull().all()}
    mean, redshift = part["mean"].values, one_redshift(part)
    attrs = {} if redshift is None else {"zeff": redshift}
    along = next((name for name in SEPARATIONS if name in labels), None)
    if along is None or "component" in labels:
        bins = {"bin": axis("bin", np.arange(len(mean)), None)}
        return leaf("leaf_base", bins, {"value": mean}, attrs=attrs)

    def binned(kind: str, rows: Any, dims: list[str], **more: Any) -> Node:
        axes = {}
        for dim in dims:
            centres, first = np.unique(labels[dim][rows], return_index=True)
            ends = [
                labels[key][rows][first] for key in (f"{dim}_low", f"{dim}_high") if key in labels
            ]
            axes[dim] = axis(dim, centres, np.column_stack(ends) if ends else None)
        value = mean[rows].reshape([len(axes[dim][dim]) for dim in dims])
        pairs = _uniform_pairs(labels, dims)[rows].reshape(value.shape)
        values = {"value": value, "RR0": pairs, "norm": np.ones(value.shape)}
        return leaf(kind, axes, values, attrs=attrs, **more)

    everything = slice(None)
    if "ell" in labels:
        poles = {
            str(ell): binned(_POLE, labels["ell"] == ell, [along], meta={"ell": ell})
            for ell in dict.fromkeys(labels["ell"].astype(int).tolist())
        }
        return tree(_POLE + "s", "ells", poles, attrs=attrs)
    if "pi_max" in labels:
        reach = labels["pi_max"][0]
        return binned(_WP, everything, [along], meta={"pi_edges": [-reach, reach]})
    across = [name for name in ("mu", "pi") if name in labels]
    # Imported wedges come one after the other, and counted ones separation by separation.
    is_by_wedge = across and labels[across[0]][:2].std() == 0
    return binned(_BINNED, everything, [*across, along] if is_by_wedge else [along, *across])


def _uniform_pairs(labels: dict[str, np.ndarray], dims: list[str]) -> np.ndarray:
    """In proportion to the volume of each bin. lsstypes weighs by this when it merges bins."""
    powers = {"s": 3, "rp": 2, "theta": 2, "mu": 1, "pi": 1}
    volumes = [
        labels[f"{dim}_high"] ** powers[dim] - labels[f"{dim}_low"] ** powers[dim]
        if f"{dim}_low" in labels
        else labels[dim] ** (powers[dim] - 1)
        for dim in dims
    ]
    return np.prod(volumes, axis=0, dtype=float)


def holds_xi(path: str) -> bool:
    """Whether a file has ξ itself, rather than counts."""
    with reading(path) as root:
        return is_a(root, _POLE, _POLE + "s", _WEDGE, _WEDGE + "s", _WP, _BINNED)


def read_lsstypes_xi(path: str) -> XiTable:
    """Multipoles, wedges, w_p, or ξ over one separation."""
    with reading(path) as root:
        is_tree = is_a(root, _POLE + "s", _WEDGE + "s")
        curves = branches_of(root) if is_tree else {"": root}
        first = next(iter(curves.values()))
        if not is_a(first, _POLE, _WEDGE, _WP, _BINNED) or len(first["coords_names"]) != 1:
            raise InputError(
                f"{path} holds a {root['name']:.40}, and no multipoles, wedges or w_p. Give files "
                "of those only, or of counts only."
            )
        (along,) = first["coords_names"]
        if along not in SEPARATIONS:
            raise ValueError(f"it is binned in {along}")
        separations, edges = np.array(first[along], float), first.get(f"{along}_edges")
        if edges is not None:
            edges = np.array(edges, float).reshape(len(separations), 2)
            # An empty bin has no mean separation.
            is_inside = (edges[:, 0] <= separations) & (separations <= edges[:, 1])
            separations = np.where(is_inside, separations, edges.mean(axis=1))
        key = along if edges is None else f"{along}_edges"
        if not all(np.array_equal(each[key], first[key]) for each in curves.values()):
            raise InputError(
                f"{path}: its curves have different bins. Save them in the same bins, and cut "
                "them in the fit."
            )
        values = np.array([each["value"] for each in curves.values()], float)
        values = values.reshape(len(curves), len(separations))
        labels = _labels(curves)
        redshift = redshift_of(root, first)
    facts = {} if redshift is None else {"z_eff": redshift}
    return XiTable(path, along, separations, values, labels, edges, facts)


def _labels(curves: dict[str, Node]) -> dict[str, list[Any]]:
    first = next(iter(curves.values()))
    if is_a(first, _POLE):
        return {"ell": [int(label or each["meta"]["ell"]) for label, each in curves.items()]}
    if is_a(first, _WEDGE):
        low, high = np.array([each["meta"]["mu_edges"] for each in curves.values()], float).T
        return {"mu": ((low + high) / 2).tolist(), "mu_low": low.tolist(), "mu_high": high.tolist()}
    if is_a(first, _WP) and "pi_edges" in first.get("meta", {}):
        return {"pi_max": [float(first["meta"]["pi_edges"][1])]}
    return {}
