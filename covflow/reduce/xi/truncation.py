"""Multipoles without the stripe of small r_p, where a single pass of fibres observes no pair."""

import math
import numbers
from typing import Any

import numpy as np

from covflow.errors import InputError, listing


def cells_outside_stripe(s: np.ndarray, mu: np.ndarray, rp_min: Any) -> np.ndarray:
    """The mask (s, μ) of the cells in which every pair has s √(1 − μ²) ≥ `rp_min`.

    Multiplying the Legendre weights by it gives the truncated multipoles of Bianchi & Percival
    2017, section 7. A cell that the stripe only cuts is left out too, since its DD is too low.

    >>> cells_outside_stripe(np.array([1.2, 3, 9]), np.array([0, 0.5, 0.9, 1]), 1).tolist()
    [[True, False, False], [True, True, False]]
    """
    is_number = isinstance(rp_min, numbers.Real) and not isinstance(rp_min, bool)
    if not is_number or not 0 < rp_min < math.inf:
        raise InputError(f"rp_min must be a number above 0, not {rp_min!r}.")
    steepest = np.maximum(np.abs(mu[:-1]), np.abs(mu[1:]))
    outside = np.outer(s[:-1], np.sqrt(1 - steepest**2)) >= rp_min * (1 - 1e-12)
    if len(lost := np.flatnonzero(~outside.any(axis=1))):
        where = listing((f"{s[row]:g} to {s[row + 1]:g}" for row in lost), most=5)
        remedy = f"Start the s edges at {s[lost[-1] + 1]:g}."
        if len(lost) == len(outside):
            remedy = "Use larger separations, or more mu bins."
        raise InputError(
            f"at s = {where}, every mu bin lies within the stripe rp < {rp_min:g} or reaches into "
            f"it. Pairs there have zero probability of being observed, so nothing is left. {remedy}"
        )
    return outside
