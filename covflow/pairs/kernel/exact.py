"""The bin of one pair in float64. This is the definition that the vector passes must meet."""

import math
from typing import Any, NamedTuple

import numpy as np

from covflow.jit import inline

S, S_MU, RP_PI = range(3)
ALONG_AXIS = -1.0


class Binning(NamedTuple):
    kind: int
    t: float  # the line of sight is (1 − t) x₁ + t x₂, or the third axis if this is ALONG_AXIS
    outer_edges: np.ndarray
    inner_edges: np.ndarray  # of mu or pi
    signs: np.ndarray  # the pair is entered once with mu or pi times each of these; 0 means |mu|
    cut: tuple[float, float]  # the sine and cosine of theta_min; (0, 1) leaves nothing out


@inline
def bin_of_pair(
    first: tuple[float, float, float],
    second: tuple[float, float, float],
    shift: tuple[float, float, float],
    sign: float,
    binning: Binning,
) -> int:
    """The pair's place among the flattened bins, or −1 if it is in none."""
    if binning.cut[0] and _is_cut(first, second, binning.cut):
        return -1
    dx = second[0] - first[0] + shift[0]
    dy = second[1] - first[1] + shift[1]
    dz = second[2] - first[2] + shift[2]
    s2 = dx * dx + dy * dy + dz * dz
    s = math.sqrt(s2)
    if binning.t == ALONG_AXIS:
        pi, rp2 = dz, dx * dx + dy * dy
    else:
        lx = (1 - binning.t) * first[0] + binning.t * second[0]
        ly = (1 - binning.t) * first[1] + binning.t * second[1]
        lz = (1 - binning.t) * first[2] + binning.t * second[2]
        length = math.sqrt(lx * lx + ly * ly + lz * lz)
        pi = (dx * lx + dy * ly + dz * lz) / length if length > 0 else 0.0
        rp2 = max(s2 - pi * pi, 0.0)

    outer = _guessed_bin_of(math.sqrt(rp2) if binning.kind == RP_PI else s, binning.outer_edges)
    if outer < 0 or binning.kind == S:
        return outer
    along = pi
    if binning.kind == S_MU:
        along = min(max(pi / s, -1.0), 1.0) if s > 0 else 0.0
    inner = _guessed_bin_of(sign * along if sign else abs(along), binning.inner_edges)
    return outer * (len(binning.inner_edges) - 1) + inner if inner >= 0 else -1


@inline
def _is_cut(first: Any, second: Any, cut: tuple[float, float]) -> bool:
    """Whether sin(θ − theta_min) < 0, which stays accurate at the smallest angles."""
    x = first[1] * second[2] - first[2] * second[1]
    y = first[2] * second[0] - first[0] * second[2]
    z = first[0] * second[1] - first[1] * second[0]
    dot = first[0] * second[0] + first[1] * second[1] + first[2] * second[2]
    return math.sqrt(x * x + y * y + z * z) * cut[1] < dot * cut[0]


@inline
def _guessed_bin_of(value: float, edges: np.ndarray) -> int:
    """Even bins are nearly always found without a search."""
    place = (value - edges[0]) / (edges[-1] - edges[0]) * (len(edges) - 1)
    if 0 <= place < len(edges) - 1 and edges[int(place)] <= value < edges[int(place) + 1]:
        return int(place)
    return bin_of(value, edges)


@inline
def bin_of(value: float, edges: np.ndarray) -> int:
    if not edges[0] <= value < edges[-1]:
        return -1
    low, count = 0, len(edges) - 1
    while count > 1:
        half = count >> 1
        low += half * (edges[low + half] <= value)
        count -= half
    return low
