"""The HDF5 files of lsstypes, DESI's library of data types: pair counts, ξ and its covariance.

Each group says what it is in a dataset `name`. A leaf lists its coordinates and its values, and a
tree the labels of its branches. Text in a file is only ever compared, though lsstypes evaluates
some of it.
"""

import contextlib
import io
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import h5py
import hdf5plugin  # noqa: F401, gives h5py more ways to decompress
import numpy as np
import xarray as xr

from covflow.errors import InputError, listing
from covflow.exchange.exports import covariance_to_invert, one_redshift
from covflow.exchange.ordered import (
    Count,
    Jackknife,
    estimator_of,
    is_mirrored,
    term_of,
    terms_for,
    without_repeats,
)
from covflow.exchange.terms import ImportedCount, bins_of, joined_edges
from covflow.exchange.xi_tables import XiTable
from covflow.files import open_binary
from covflow.pairs.bins import LINES_OF_SIGHT, SEPARATIONS

Node = dict[str, Any]
_ATTRS = "attrs"


def leaf(kind: str, axes: Mapping[str, Node], values: Mapping[str, Any], **more: Any) -> Node:
    """`axes` has what `axis` returns for each coordinate."""
    arrays = {name: array for each in axes.values() for name, array in each.items()}
    names = {"coords_names": list(axes), "values_names": list(values)}
    return {"name": kind, **names, **arrays, **values, **more}


def axis(name: str, centres: np.ndarray, edges: np.ndarray | None) -> Node:
    """`edges` has the two ends of each bin."""
    return {name: centres} if edges is None else {name: centres, f"{name}_edges": edges}


def tree(kind: str, labels: str, branches: Mapping[str, Node], **more: Any) -> Node:
    """Where there are several `labels`, they and their values are joined by hyphens."""
    names = {"labels_names": labels, "labels_values": list(branches)}
    return {"name": kind, **names, **branches, **more}


def is_a(node: Node, *kinds: str) -> bool:
    # Early versions wrote the names without underscores.
    return node["name"].replace("_", "") in [kind.replace("_", "") for kind in kinds]


def branches_of(node: Node) -> dict[str, Node]:
    return {label: node[label] for label in node["labels_values"]}


def redshift_of(*nodes: Node) -> float | None:
    for attrs in (node.get(_ATTRS, {}) for node in nodes):
        value = attrs.get("zeff", attrs.get("z_eff"))
        if isinstance(value, float | np.floating) and 0 < value < np.inf:
            return float(value)
    return None


def lsstypes_file(root: Node) -> bytes:
    def fill(group: h5py.Group, node: Node) -> None:
        for name, item in node.items():
            if name == _ATTRS:
                group.attrs.update(item)
            elif isinstance(item, dict):
                fill(group.create_group(name, track_order=True), item)
            elif (values := np.asarray(item)).dtype.kind == "U":
                group.create_dataset(name, data=values.astype(object), dtype=h5py.string_dtype())
            else:
                group[name] = values

    content = io.BytesIO()
    with h5py.File(content, "w", track_order=True) as file:
        fill(file, root)
    return content.getvalue()


@contextlib.contextmanager
def reading(path: str) -> Iterator[Node]:
    """The whole file. Whatever the block misses in it, or finds misshapen, is put down to it."""
    try:
        with open_binary(path) as stream, h5py.File(stream) as file:
            root = _read(file)
        if not isinstance(root.get("name"), str):
            raise ValueError("it does not say what it holds")
        yield root
    except InputError:
        raise
    except (OSError, LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{path} is damaged, or is no HDF5 file of lsstypes ({cause!s:.100})."
        ) from None


def _read(group: h5py.Group) -> Node:
    node: Node = {}
    for name in group:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise ValueError(f"{name} is a link")
        item = group[name]
        if isinstance(item, h5py.Group):
            node[name] = _read(item)
        elif item.is_virtual or item.external or (item.size and not item.id.get_storage_size()):
            raise ValueError(f"the values of {item.name} are not in it")
        elif h5py.check_string_dtype(item.dtype):
            node[name] = np.asarray(item.asstr()[()]).tolist()
        else:
            node[name] = item[()]
    return node | {_ATTRS: dict(group.attrs)}


_PLAIN, _JACKKNIFE = "count2_correlation", "count2_jackknife_correlation"
_PATCH_PARTS = ("ii", "ij", "ji")


def read_lsstypes_counts(path: str, los: str | None) -> dict[str, ImportedCount]:
    """The terms of an estimator. The format has no line of sight, so `los` may give it."""
    with reading(path) as root:
        if not is_a(root, _PLAIN, _JACKKNIFE):
            raise InputError(
                f"{path} holds a {root['name']:.40}. Give files that each hold a {_PLAIN}, or "
                "that each hold its multipoles."
            )
        counts, attrs = branches_of(root), root["attrs"]
        names = terms_for(path, root["meta"]["estimator"], "SS" in counts)
        nodes = {name: counts[name.upper()] for name in names}
        if not los:
            los = attrs["los"] if str(attrs.get("los")) in LINES_OF_SIGHT else "midpoint"

        def terms(is_auto: bool) -> dict[str, ImportedCount]:
            return {
                name: _term(path, node, los, attrs, is_auto and name[0] == name[1])
                for name, node in nodes.items()
            }

        found = terms(True)
        if not attrs.get("autocorr", _is_auto(found)):
            found = terms(False)
        found["dd"] = replace(found["dd"], z_eff=redshift_of(root))
        if "periodic_box" in attrs:
            found["rr"] = replace(found["rr"], period=[float(n) for n in attrs["periodic_box"]])
        return without_repeats(_with_all_randoms(found))


def _with_all_randoms(terms: dict[str, ImportedCount]) -> dict[str, ImportedCount]:
    """A sum over n random files keeps the size of the first, but has DR RD = n DD RR in its norms.

    That is lost where all norms were set to that of DD, as pycorr does to add regions.
    """
    kind = "s" if "ss" in terms else "r"
    dd, dr, rd, rr = (terms.get(name) for name in ("dd", f"d{kind}", f"{kind}d", 2 * kind))
    if not (dd and dr and rd and rr and dr.points) or math.isclose(dr.norm, math.prod(dr.points)):
        return terms
    orders = 2 if dd.is_auto else 1
    files = dr.norm * rd.norm / (orders**2 * dd.norm * rr.norm)
    is_known = abs(files - round(files)) < 0.1 * files
    is_known &= not math.isclose(dr.norm, orders * dd.norm)
    points = (dr.points[0], dr.points[1] * round(files)) if is_known else None
    return terms | {f"d{kind}": replace(dr, points=points)}


def _count(node: Node) -> Count:
    norm = np.array(node["norm"], float)
    if "counts" in node:  # of early versions
        return Count(np.array(node["counts"], float), norm)
    # A patch without points has the normalised count 0 / 0.
    return Count(np.where(norm == 0, 0, np.array(node["normalized_counts"], float) * norm), norm)


def _patches(node: Node) -> dict[str, dict[str, Node]]:
    """By patch and part, the leaves of a `count2_jackknife`."""
    names = node["labels_names"]
    names = names.split("-") if isinstance(names, str) else names
    found: dict[str, dict[str, Node]] = {}
    for label, branch in branches_of(node).items():
        labels = dict(zip(names, label.split("-", 1), strict=True))
        found.setdefault(labels["realization"], {})[labels["cross"]] = branch
    return found


def _term(
    path: str, node: Node, los: str, attrs: Mapping[str, Any], is_auto: bool
) -> ImportedCount:
    jackknife: Jackknife = {}
    if is_a(node, "count2"):
        leaves, count = [node], _count(node)
    elif is_a(node, "count2_jackknife"):
        patches = _patches(node)
        leaves = [parts["ii"] for parts in patches.values()]
        jackknife = {
            patch: (_count(parts["ii"]), _count(parts["ij"]), _count(parts["ji"]))
            for patch, parts in patches.items()
        }
        once = [each for parts in jackknife.values() for each in parts[:2]]
        count = Count(*(np.sum(arrays, axis=0) for arrays in zip(*once, strict=True)))
    else:
        raise InputError(
            f"{path}: its counts are a {node['name']:.40}, not binned in s, mu, rp, pi or theta. "
            "Save their multipoles, and import those."
        )
    edges = {}
    for dim in leaves[0]["coords_names"]:
        edges[dim] = joined_edges(path, *np.array(leaves[0][f"{dim}_edges"], float).T)
    sizes = [
        sum(float(each["attrs"].get(key, 0)) for each in leaves) or float(node["attrs"].get(key, 0))
        for key in ("size1", "size2")
    ]
    bins = bins_of(path, edges, los, attrs.get("theta_min"))
    if list(bins.dims) != list(edges):
        raise ValueError(f"its axes are in the order {', '.join(edges)}")
    return term_of(
        path,
        bins,
        count,
        is_auto=is_auto,
        sizes=(sizes[0], sizes[1]),
        is_weighted=attrs.get("weighted"),
        jackknife=jackknife,
    )


def _is_auto(terms: Mapping[str, ImportedCount]) -> bool:
    """The format does not say whether there is one tracer. ξ is the same either way."""
    dd, randoms = terms["dd"], "s" if "ss" in terms else "r"
    if dd.points and dd.points[0] != dd.points[1]:
        return False
    if f"d{randoms}" not in terms:
        return True
    dr, rd, rr = terms[f"d{randoms}"], terms[f"{randoms}d"], terms[2 * randoms]
    # Only the norms of two tracers are products of sums; those of one leave out the self pairs.
    are_products = math.isclose(4 * dd.norm * rr.norm, dr.norm * rd.norm, rel_tol=1e-12)
    return is_mirrored(dr, rd) or (math.isclose(dr.norm, rd.norm) and not are_products)


def counts_file(terms: Mapping[str, ImportedCount], about: Mapping[str, str]) -> bytes:
    """What `ordered_terms` gives, as `Count2Correlation.write` writes it."""
    dd = terms["dd"]
    has_patches = all(term.by_patch for term in terms.values())
    # DD comes first, since lsstypes weighs regions by the norm of the first count.
    order = ["dd", "rr", *sorted(terms.keys() - {"dd", "rr"})]
    counts = {name.upper(): _node(terms[name], has_patches) for name in order}
    attrs = {"los": dd.bins.los, "autocorr": dd.is_auto, "weighted": dd.is_weighted, **about}
    known = {"theta_min": dd.bins.theta_min, "zeff": dd.z_eff, "periodic_box": terms["rr"].period}
    attrs |= {key: value for key, value in known.items() if value}
    kind, meta = _JACKKNIFE if has_patches else _PLAIN, {"estimator": estimator_of(terms)}
    return lsstypes_file(tree(kind, "count_names", counts, meta=meta, attrs=attrs))


def _node(term: ImportedCount, has_patches: bool) -> Node:
    axes = {
        dim: axis(dim, (edges[:-1] + edges[1:]) / 2, np.column_stack([edges[:-1], edges[1:]]))
        for dim, edges in term.bins.edges.items()
    }

    def count(pairs: np.ndarray, norm: float, **more: Any) -> Node:
        values = {"normalized_counts": pairs / (norm or 1), "norm": np.full(pairs.shape, norm)}
        return leaf("count2", axes, values, **more)

    first, second = term.points or (0, 0)
    attrs = {"size1": first, "size2": second} if first and second else {}
    if not (has_patches and term.by_patch):
        return count(term.counts, term.norm, attrs=attrs)
    labels, pairs, norms = term.by_patch
    # Only the sum of the two directions is stored, and only that enters a realisation.
    parts = zip(_PATCH_PARTS, (0, 1, 1), (1, 0.5, 0.5), strict=True)
    branches = {
        f"{part}-{label}": count(share * pairs[row, patch], share * norms[row, patch])
        for part, row, share in parts
        for patch, label in enumerate(labels)
    }
    return tree("count2_jackknife", "cross-realization", branches, attrs=attrs)


_POLE, _WEDGE, _WP, _BINNED = (
    f"count2_correlation_{kind}" for kind in ("pole", "wedge", "wp", "binned")
)
_ALONE = "correlation2poles"  # what desilike calls multipoles that it was given no name for


def covariance_file(results: xr.Dataset) -> bytes:
    """A `covariance_matrix` whose observable is the mean, with the rest in datasets beside it."""
    if "statistic" in results.coords:
        names = list(dict.fromkeys(results["statistic"].values.tolist()))
        parts = [_observable(results.isel(bin=results["statistic"].values == n)) for n in names]
    else:
        names, parts = [results.attrs.get("statistics", _ALONE)], [_observable(results)]
    words = [name.replace("-", "_") for name in names]  # a hyphen would part two labels
    if alike := [name for name, word in zip(names, words, strict=True) if words.count(word) > 1]:
        raise InputError(
            f"lsstypes cannot tell the statistics {listing(alike)} apart, as its labels have no "
            "hyphen. Export in another format, or reduce one at a time with --statistic."
        )
    labels = words if len(names) > 1 else [_ALONE]
    branches = {f"{a}-{b}": part for a, b, part in zip(labels, words, parts, strict=True)}
    reprs = [[repr(label), repr(word)] for label, word in zip(labels, words, strict=True)]
    observable = tree("tree_base", "observables-statistic", branches, labels_reprs=reprs)
    if len(names) == 1 and not is_a(parts[0], _POLE + "s"):
        observable = parts[0]
    root = {"name": "covariance_matrix", "value": covariance_to_invert(results)}
    root |= {"observable": observable} | {str(name): each.values for name, each in results.items()}
    return lsstypes_file(root | {"attrs": results.attrs | _redshift_attrs(results)})


def _redshift_attrs(results: xr.Dataset) -> dict[str, float]:
    return {} if (redshift := one_redshift(results)) is None else {"zeff": redshift}


def _observable(part: xr.Dataset) -> Node:
    """One statistic, with its values in the order of the bins."""
    labels = {str(name): each.values for name, each in part.coords.items() if each.notnull().all()}
    mean, attrs = part["mean"].values, _redshift_attrs(part)
    along = next((name for name in SEPARATIONS if name in labels), None)
    if along is None or "component" in labels:
        bins = {"bin": axis("bin", np.arange(len(mean)), None)}
        return leaf("leaf_base", bins, {"value": mean}, attrs=attrs)

    def binned(kind: str, rows: Any, dims: list[str], **more: Any) -> Node:
        axes = {}
        for dim in dims:
            first = np.sort(np.unique(labels[dim][rows], return_index=True)[1])
            centres = labels[dim][rows][first]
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
