"""Combining the counts of regions, such as galactic caps, that each have their own randoms."""

import numpy as np
import xarray as xr

from covflow.errors import InputError
from covflow.reduce.xi.blocks import run_here
from covflow.reduce.xi.count_noise import SQUARED
from covflow.reduce.xi.shared_file import SHARED_PAIRS

POOLED = "_pooled"  # after a term: its sum over the subsets, where that is not the plain sum


def combine_regions(counts: xr.Dataset) -> xr.Dataset:
    """Counts without the dimension `region`, which they need not have.

    Each term is normalised within its region, and the regions are weighted by their DD norms n:

        xy = Σ n (XY / norm of XY) / Σ n

    That holds for each subset, and for the pooled subsets as `<term>_pooled`. The norm of the
    result is the sum of the regions' norms, so its values are still much like numbers of pairs.

    >>> counts = xr.Dataset({
    ...     "dd": ("region", [2.0, 6.0]), "dd_norm": ("region", [10.0, 30.0]),
    ...     "rr": ("region", [8.0, 1.0]), "rr_norm": ("region", [40.0, 10.0]),
    ... })
    >>> both = combine_regions(counts)
    >>> (both["rr"] / both["rr_norm"]).round(9).item()
    0.125
    """
    if counts.sizes.get("region") == 0:
        raise InputError("the counts hold no region.")
    if counts.sizes.get("region", 1) == 1:
        only = counts.isel(region=0, missing_dims="ignore")
        known = {SHARED_PAIRS: only[SHARED_PAIRS].item()} if SHARED_PAIRS in only.coords else {}
        return only.drop_vars([*known, "region"], errors="ignore").assign_attrs(known)
    counts = counts.drop_dims("patch", errors="ignore")  # realisations are combined one by one
    names = [str(name) for name, each in counts.data_vars.items() if "region" in each.dims]
    norms = {
        name.removesuffix("_norm"): counts[name].variable.compute(scheduler=run_here)
        for name in names
        if name.endswith("_norm")
    }
    shares = norms["dd"] / _total(norms["dd"])
    combined = counts.drop_dims("region")
    for term, norm in norms.items():
        if term.endswith(SQUARED):
            continue
        if (norm == 0).any():
            raise InputError(f"{term}_norm is 0 in a region, so xi is not defined. Check weights.")
        scale = shares * _total(norm) / norm
        combined[f"{term}_norm"] = _total(norm)
        for name in {term, f"{term}_products"}.intersection(names):
            values = counts[name].variable
            combined[name] = _total(values * scale)
            if "subset" in norm.dims:
                pooled = _total(norm, "subset")
                scaled = _total(values, "subset") * (shares * _total(pooled) / pooled)
                combined[name + POOLED] = _total(scaled)
        if term + SQUARED in counts or not counts.attrs.get("weighted"):
            squares = counts.get(term + SQUARED, counts[term]).variable
            combined[term + SQUARED] = _total(squares * scale**2)
    if SHARED_PAIRS in counts.coords:
        combined.attrs[SHARED_PAIRS] = _shared_pairs(counts, shares, norms["rr"])
    return combined


def _total(values: xr.Variable, dim: str = "region") -> xr.Variable:
    return values.sum(dim, skipna=False)


def _shared_pairs(counts: xr.Dataset, shares: xr.Variable, norm: xr.Variable) -> float:
    """Those of one file that would be as noisy as the regions' files together."""
    others = [dim for dim in norm.dims if dim != "region"]
    place = dict.fromkeys(others, 0)
    if "mock" in others:  # the first that is complete
        missing = np.isnan(norm.transpose("mock", ...).values).reshape(norm.sizes["mock"], -1)
        place["mock"] = int(missing.any(axis=1).argmin())
    rr = counts["rr"].variable.isel(place).compute(scheduler=run_here)
    share = shares.isel(place, missing_dims="ignore")
    pairs = share * rr.sum([dim for dim in rr.dims if dim != "region"]) / norm.isel(place)
    return float(_total(pairs) / _total(pairs * share / counts[SHARED_PAIRS].variable))
