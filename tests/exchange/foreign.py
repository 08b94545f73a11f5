"""Small mocks, their ξ by a double loop, and their counts in the layouts of other programs."""

import struct

import numpy as np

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


def points(*seed, size=150, weighted=False):
    rng = np.random.default_rng(list(repr([str(part) for part in seed]).encode()))
    return covflow.Catalog(
        rng.random((size, 3)) * SIDE, rng.uniform(1, 2, size) if weighted else None
    )


def catalogues(mock, subset=0, *, weighted=False, cross=False):
    """The two sides of each term; the second is None for an auto count."""
    d1, d2 = (points(mock, n, weighted=weighted) for n in "ab")
    r1, r2 = (points(mock, n, subset, size=300, weighted=weighted) for n in "cd")
    if cross:
        return {"dd": (d1, d2), "dr": (d1, r2), "rd": (r1, d2), "rr": (r1, r2)}
    return {"dd": (d1, None), "dr": (d1, r1), "rr": (r1, None)}


def weights_of(catalog):
    return np.ones(len(catalog)) if catalog.weights is None else catalog.weights


def ordered_pairs(first, second, bins, period=None):
    """The counts and their norm, with an auto pair taken in both orders."""
    pairs = np.outer(weights_of(first), weights_of(second or first))
    counts = double_loop(first, second, bins, period)
    return (counts, pairs.sum()) if second else (2 * counts, pairs.sum() - pairs.trace())


def landy_szalay(sides, bins):
    sides = {"rd": sides["dr"][::-1]} | sides
    dd, dr, rd, rr = (np.divide(*ordered_pairs(*sides[t], bins)) for t in ("dd", "dr", "rd", "rr"))
    return ((dd - dr - rd + rr) / rr).ravel()


def stored_xi(folder):
    """ξ of a store in every one of its bins."""
    counts = covflow.open_counts(folder)
    edges = {
        dim: np.append(counts[f"{dim}_low"], counts[f"{dim}_high"][-1])
        for dim in counts["dd"].dims[1:]
    }
    return covflow.correlation(counts, **edges)


def pycorr_state(sides, bins):
    sides = {"rd": sides["dr"][::-1]} | sides
    state = {"name": "landyszalay"}
    for term, (first, second) in sides.items():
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


def write_fcfc_text(path, first, second, bins, period=None):
    counts, norm = ordered_pairs(first, second, bins, period)
    places = [(i, *j) for *j, i in np.ndindex(bins.shape[::-1])]
    edges = list(bins.edges.values())
    rows = [
        [*(e[n + end] for e, n in zip(edges, at, strict=True) for end in (0, 1)), counts[at] / norm]
        for at in places
    ]
    header = [
        f"Numbers of tracers: {len(first)} and {len(second)}"
        if second
        else f"Number of tracers: {len(first)} (auto pair counts)",
        f"Normalization (total number of pairs): {norm:.10g}",
        "Columns: " + " ".join(f"{dim}_min {dim}_max" for dim in bins.dims) + " count",
    ]
    np.savetxt(path, rows, "%.10g", header="\n".join(header))


def write_fcfc_binary(path, first, second, bins):
    counts, norm = ordered_pairs(first, second, bins)
    scheme = list(BINS).index("".join(bins.dims))
    records = [
        np.array([1, 0, 0, second is not None, 0, scheme, *bins.shape], "<i4"),
        *(edges for dim, edges in bins.edges.items() if dim != "mu"),
        np.array([len(each) for each in (first, second) if each], "<u8"),
        np.array(norm),
        counts.T / norm,
        counts.T.astype("<i8"),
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
