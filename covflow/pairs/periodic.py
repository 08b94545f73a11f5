"""Periodic boxes: their limits, and the pair fractions that stand in for randoms."""

import math

import numpy as np

from covflow.errors import InputError
from covflow.pairs.bins import AXES, Bins, Period


def reach_along_axes(bins: Bins) -> np.ndarray:
    """The largest separation along x, y and z of a pair in the bins."""
    if bins.dims != ("rp", "pi"):
        return np.full(3, bins.edges[bins.dims[0]][-1])
    rp, pi = bins.edges["rp"][-1], np.abs(bins.edges["pi"]).max()
    if bins.los in AXES:
        return np.where(np.array(AXES) == bins.los, pi, rp)
    return np.full(3, math.hypot(rp, pi))


def period_lengths(period: Period, bins: Bins) -> np.ndarray:
    """The three periods, infinite on open axes, once they are known to suit the bins."""
    try:
        given = np.broadcast_to(np.array(period, dtype=object), 3)
        lengths = np.array([math.inf if length is None else float(length) for length in given])
    except (TypeError, ValueError):
        raise InputError(f"period must be one length or three, not {period!r}.") from None
    if not (lengths > 0).all():
        raise InputError(f"period must be above 0, or None for an open axis, not {period!r}.")
    if np.isinf(lengths).all():
        return lengths
    if bins.dims == ("theta",):
        raise InputError("angular bins cannot be counted in a periodic box.")
    if bins.theta_min:
        raise InputError(
            "a periodic box has no observer to measure theta_min from. Remove theta_min, and "
            "leave out small r_p instead."
        )
    if len(bins.dims) == 2 and bins.los not in AXES:
        raise InputError(
            f"a periodic box has no observer, so los must be 'x', 'y' or 'z', not {bins.los!r}."
        )
    for axis, length, reach in zip(AXES, lengths, reach_along_axes(bins), strict=True):
        if reach > length / 2:
            raise InputError(
                f"the bins reach {reach:g} along {axis}, but with a period of {length:g} "
                f"the limit is {length / 2:g}. End the bins there."
            )
    return lengths


def pair_fractions(bins: Bins, lengths: np.ndarray) -> np.ndarray:
    """The share of all pairs of uniform points in each bin, in a box periodic on every axis."""
    outer, *inner = bins.edges.values()
    if bins.dims[0] == "rp":
        volumes = np.pi * np.diff(outer**2)
    else:
        volumes = (2 if inner else 4) * np.pi / 3 * np.diff(outer**3)
    if inner:
        both_signs = 2 if inner[0][0] >= 0 else 1
        volumes = np.outer(volumes, both_signs * np.diff(inner[0]))
    return volumes / lengths.prod()
