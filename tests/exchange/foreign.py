"""Small mocks, their ξ by a double loop, and their counts in the layouts of other programs."""

import os
import struct
from pathlib import Path

import numpy as np
import pytest

import covflow
from tests.oracle import double_loop

SIDE = 60.0
S = [0, 12, 20, 28]
BINS = {
    "s": covflow.Bins(s=S),
    "smu": covflow.Bins(s=S, mu=[0, 0.5, 1], los="z"),
    "rppi": covflow.Bins(rp=S, pi=np.arange(5), los="z"),
    "theta": covflow.Bins(theta=[0, 5, 10, 20]),
}
SIGNED = covflow.Bins(s=S, mu=[-1, -0.5, 0, 0.5, 1])


def checkout(name):
    if not (folder := os.environ.get(f"COVFLOW_{name.upper()}")):
        pytest.skip(f"COVFLOW_{name.upper()} does not name a checkout of {name}")
    return Path(folder).resolve()


def points(*seed, size=150, weighted=False):
    rng = np.random.default_rng(list(repr([str(part) for part in seed]).encode()))
    return covflow.Catalog(
        rng.random((size, 3)) * SIDE, rng.uniform(1, 2, size) if weighted else None
    )


def catalogues(mock, subset=0, *, weighted=False, cross=False, shifted=False):
    """The two sides of each term; the second is None for an auto count."""
    d1, d2 = (points(mock, n, weighted=weighted) for n in "ab")
    r1, r2 = (points(mock, n, subset, size=300, weighted=weighted) for n in "cd")
    s1, s2 = (points(mock, n, subset, size=300, weighted=weighted) for n in "ef")
    if cross and shifted:
        return {"dd": (d1, d2), "ds": (d1, s2), "sd": (s1, d2), "ss": (s1, s2), "rr": (r1, r2)}
    if cross:
        return {"dd": (d1, d2), "dr": (d1, r2), "rd": (r1, d2), "rr": (r1, r2)}
    if shifted:
        return {"dd": (d1, None), "ds": (d1, s1), "ss": (s1, None), "rr": (r1, None)}
    return {"dd": (d1, None), "dr": (d1, r1), "rr": (r1, None)}


def both_ways(sides):
    crossed = "ds" if "ds" in sides else "dr"
    return {crossed[::-1]: sides[crossed][::-1]} | sides


def weights_of(catalog):
    return np.ones(len(catalog)) if catalog.weights is None else catalog.weights


def ordered_pairs(first, second, bins, period=None):
    """The counts and their norm, with an auto pair taken in both orders."""
    pairs = np.outer(weights_of(first), weights_of(second or first))
    counts = double_loop(first, second, bins, period)
    return (counts, pairs.sum()) if second else (2 * counts, pairs.sum() - pairs.trace())


def landy_szalay(*regions_and_bins):
    """Of the sides of one region, or of several that are weighted by their DD norms."""
    *regions, bins = regions_and_bins
    n = {}
    for sides in regions:
        weight = ordered_pairs(*sides["dd"], bins)[1]
        for term, pair in both_ways(sides).items():
            n[term] = n.get(term, 0) + weight * np.divide(*ordered_pairs(*pair, bins))
    x = "s" if "ss" in n else "r"
    return ((n["dd"] - n[f"d{x}"] - n[f"{x}d"] + n[2 * x]) / n["rr"]).ravel()


def stored_xi(folder):
    """ξ of a store in every one of its bins."""
    counts = covflow.open_counts(folder)
    edges = {
        dim: np.append(counts[f"{dim}_low"], counts[f"{dim}_high"][-1])
        for dim in counts["dd"].dims
        if dim not in ("region", "mock")
    }
    return covflow.correlation(counts, **edges)


def pycorr_state(sides, bins):
    state = {"name": "landyszalay"}
    for term, (first, second) in both_ways(sides).items():
        counts, norm = ordered_pairs(first, second, bins)
        state["{}1{}2".format(*term.upper())] = {
            "name": "corrfunc",
            "mode": "".join(bins.dims),
            "edges": list(bins.edges.values()),
            "los_type": bins.los,
            "autocorr": second is None,
            "wcounts": counts,
            "wnorm": norm,
            "size1": len(first),
            "size2": len(second or first),
            "dtype": np.dtype("f8"),
        }
    return state


def write_lsstypes(path, sides, bins, **attrs):
    import h5py

    with h5py.File(path, "w") as file:
        file["name"], file["meta/estimator"] = "count2_correlation", "landyszalay"
        file["labels_names"] = "count_names"
        file["labels_values"] = [term.upper() for term in both_ways(sides)]
        file.attrs.update(attrs)
        for term, (first, second) in both_ways(sides).items():
            counts, norm = ordered_pairs(first, second, bins)
            group = file.create_group(term.upper())
            group["name"], group["coords_names"] = "count2", list(bins.dims)
            group["values_names"] = ["normalized_counts", "norm"]
            group["normalized_counts"], group["norm"] = counts / norm, np.full(bins.shape, norm)
            group.attrs.update(size1=len(first), size2=len(second or first))
            for dim, edges in bins.edges.items():
                group[f"{dim}_edges"] = np.c_[edges[:-1], edges[1:]]
                group[dim] = (edges[:-1] + edges[1:]) / 2


def write_fcfc_text(path, first, second, bins, period=None, program="FCFC"):
    counts, norm = ordered_pairs(first, second, bins, period)
    places = [(i, *j) for *j, i in np.ndindex(bins.shape[::-1])]
    edges = list(bins.edges.values())
    rows = [
        [*(e[n + end] for e, n in zip(edges, at, strict=True) for end in (0, 1)), counts[at] / norm]
        for at in places
    ]
    header = [
        f"Created by {program} v1.0.1 (1) ; format = 1",
        f"Numbers of tracers: {len(first)} and {len(second)}"
        if second
        else f"Number of tracers: {len(first)} (auto pair counts)",
        *["(weighted numbers: 1 and 1 )"] * (first.weights is not None),
        f"Normalization (total number of pairs): {norm:.10g}",
        "Columns: " + " ".join(f"{dim}_min {dim}_max" for dim in bins.dims) + " count",
    ]
    np.savetxt(path, rows, "%.10g", header="\n".join(header))


def write_fcfc_binary(path, first, second, bins, period=None, program="FCFC"):
    counts, norm = ordered_pairs(first, second, bins, period)
    is_box, is_weighted = program.endswith("BOX"), first.weights is not None
    number = "<f8" if is_weighted else "<i8"
    scheme = list(BINS).index("".join(bins.dims))
    records = [
        np.array([1, 0, is_box, second is not None, is_weighted, scheme, *bins.shape], "<i4"),
        *[np.ones(3)] * is_box,
        *(edges for dim, edges in bins.edges.items() if dim != "mu"),
        np.array([weights_of(each).sum() for each in (first, second) if each], number),
        np.array(norm),
        counts.T / norm,
        counts.T.astype(number),
    ]
    framed = ((m := struct.pack("<Q", each.nbytes)) + each.tobytes() + m for each in records)
    path.write_bytes(b"# Created by FCFC v1.0.1 (1) ; format = 0\n" + b"".join(framed))


def write_sizes(path, mock, **kind):
    sides = catalogues(mock, **kind)
    sums = {}
    for name, (first, second) in (("data", sides["dd"]), ("randoms", sides["rr"])):
        sums[name] = weights_of(first).sum()
        if second:
            sums[f"{name}2"] = weights_of(second).sum()
        elif first.weights is not None:
            sums[f"{name}_squared"] = (first.weights**2).sum()
    path.write_text(f"mock {' '.join(sums)}\n{mock} {' '.join(map(str, sums.values()))}\n")
