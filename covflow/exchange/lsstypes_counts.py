"""The pair counts of lsstypes: `count2_correlation` and its jackknife form, read and written."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from covflow.errors import InputError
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
from covflow.exchange.ordered import (
    Count,
    Jackknife,
    estimator_of,
    is_mirrored,
    term_of,
    terms_for,
    without_mirrored,
)
from covflow.exchange.terms import Term, bins_of, joined_edges
from covflow.pairs.bins import LINES_OF_SIGHT

_PLAIN, _JACKKNIFE = "count2_correlation", "count2_jackknife_correlation"
_PATCH_PARTS = ("ii", "ij", "ji")


def read_lsstypes_counts(path: str, los: str | None) -> dict[str, Term]:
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

        def terms(is_auto: bool) -> dict[str, Term]:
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
        return without_mirrored(found)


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


def _term(path: str, node: Node, los: str, attrs: Mapping[str, Any], is_auto: bool) -> Term:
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


def _is_auto(terms: Mapping[str, Term]) -> bool:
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


def counts_file(terms: Mapping[str, Term]) -> bytes:
    """What `ordered_terms` gives, as `Count2Correlation.write` writes it."""
    dd = terms["dd"]
    has_patches = all(term.by_patch for term in terms.values())
    # DD comes first, since lsstypes weighs regions by the norm of the first count.
    order = ["dd", "rr", *sorted(terms.keys() - {"dd", "rr"})]
    counts = {name.upper(): _node(terms[name], has_patches) for name in order}
    attrs = {"los": dd.bins.los, "autocorr": dd.is_auto, "weighted": dd.is_weighted}
    known = {"theta_min": dd.bins.theta_min, "zeff": dd.z_eff, "periodic_box": terms["rr"].period}
    attrs |= {key: value for key, value in known.items() if value}
    kind, meta = _JACKKNIFE if has_patches else _PLAIN, {"estimator": estimator_of(terms)}
    return lsstypes_file(tree(kind, "count_names", counts, meta=meta, attrs=attrs))


def _node(term: Term, has_patches: bool) -> Node:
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
