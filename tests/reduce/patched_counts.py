"""Counts in patches, laid out as `open_counts` gives them, for the tests of the jackknife."""

import numpy as np
import xarray as xr

from covflow import Catalog
from covflow.pairs.bins import bin_coordinates
from covflow.pairs.count import PairCounter
from covflow.pairs.patch_counts import count_patches, index_patches

SIDE = 100.0


def uniform(rng, size, weighted=False):
    return Catalog(rng.random((size, 3)) * SIDE, rng.uniform(0.5, 2, size) if weighted else None)


def slices(catalog, count):
    return (catalog.positions[:, 0] * count / SIDE).astype(int)


def patched_counts(mocks, bins, patches, label=slices):
    """`mocks` holds, for each, the galaxies and then the subsets of randoms."""
    counter, found = PairCounter(bins), {"dd": [], "dr": [], "rr": []}
    for catalogs in mocks:
        data, *subsets = (index_patches(counter, c, label(c, patches), patches) for c in catalogs)
        found["dd"].append([count_patches(counter, data)])
        found["dr"].append([count_patches(counter, data, each) for each in subsets])
        found["rr"].append([count_patches(counter, each) for each in subsets])
    parts = {
        "": (bins.dims, lambda each: each.total.counts),
        "_norm": ((), lambda each: each.total.norm),
        "_within": (("patch", *bins.dims), lambda each: each.within),
        "_across": (("patch", *bins.dims), lambda each: each.across),
        "_within_norm": (("patch",), lambda each: each.within_norm),
        "_across_norm": (("patch",), lambda each: each.across_norm),
    }
    variables = {}
    for term, rows in found.items():
        for suffix, (dims, get) in parts.items():
            values = xr.Variable(("mock", "subset", *dims), [[*map(get, row)] for row in rows])
            variables[term + suffix] = values.isel(subset=0) if term == "dd" else values
    names = np.array([f"m{number}" for number in range(len(mocks))], object)
    coordinates = {"mock": names, "is_cut": ("mock", np.ones(len(mocks), bool))}
    m_a = len(mocks[0][1]) / len(mocks[0][0])
    return xr.Dataset(variables, bin_coordinates(bins.edges) | coordinates, {"m_a": m_a})


def in_regions(*counts):
    return xr.concat(counts, "region", data_vars="all", coords="minimal", compat="override")
