"""Turning `Bins` into the arguments of the kernel."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from covflow.pairs.bins import AXES, Bins
from covflow.pairs.kernel import exact
from covflow.pairs.kernel.axes import LogAxis, make_axis
from covflow.pairs.kernel.screen import (
    AxisSight,
    RadialSight,
    RpPiMeasure,
    SMeasure,
    SMuMeasure,
    SquaredMeasure,
)
from covflow.pairs.kernel.tallies import planes_of
from covflow.pairs.kernel.traversal import Search, compiled_traversal, make_scratch
from covflow.pairs.kernel.tree import Tree
from covflow.pairs.periodic import reach_along_axes

_SIGHT_FRACTIONS = {"firstpoint": 0.0, "midpoint": 0.5, "endpoint": 1.0}


@dataclass(frozen=True)
class Sweep:
    """One traversal of the pairs."""

    search: Search
    measure: Any
    binning: exact.Binning
    screen_edges: np.ndarray  # of mu or pi, as the vector pass bins them
    share: float  # of a pair, each time it is entered

    def runner(self, first: Tree, second: Tree, tally: Any) -> Callable[[np.ndarray], Any]:
        """A function that counts some leaves, into the two sums that `unfold` takes."""
        kernel, planes = compiled_traversal(self.measure, tally), planes_of(tally)
        outer = len(self.binning.outer_edges) - 1
        size = outer * (len(self.screen_edges) - 1)

        def run(leaves: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
            screened = np.zeros(size * planes)
            recounted = np.zeros(outer * (len(self.binning.inner_edges) - 1) * planes)
            arguments = self.search, self.measure, self.binning, make_scratch(second, size, tally)
            pairs = kernel(first, second, tally, leaves, *arguments, screened, recounted)
            return screened, recounted, pairs

        return run

    def unfold(self, screened: np.ndarray, recounted: np.ndarray) -> np.ndarray:
        """The sums in the user's bins, as (outer, inner, plane)."""
        edges, outer = self.binning.inner_edges, len(self.binning.outer_edges) - 1
        totals = recounted.reshape(outer, len(edges) - 1, -1)
        screened = screened.reshape(outer, len(self.screen_edges) - 1, -1)
        if self.binning.signs.tolist() in ([0], [1]):
            return (totals + screened) * self.share
        for sign in self.binning.signs:
            target = np.searchsorted(edges, sign * _middles(self.screen_edges), side="right") - 1
            is_inside = (target >= 0) & (target < len(edges) - 1)
            np.add.at(totals.swapaxes(0, 1), target[is_inside], screened.swapaxes(0, 1)[is_inside])
        return totals * self.share


def axis_order(bins: Bins) -> list[int]:
    """The kernel takes an axis that is the line of sight as its third coordinate."""
    last = AXES.index(bins.los) if bins.los in AXES else 2
    return [*(axis for axis in range(3) if axis != last), last]


def plan_sweeps(bins: Bins, periods: np.ndarray, *, is_auto: bool) -> list[Sweep]:
    """The traversals whose sum is the count: one, or two where the order in a pair matters."""
    search = _search(bins, periods, is_auto)
    if len(bins.dims) == 1:
        return [_sweep(bins, search, exact.ALONG_AXIS, [0], 1)]
    t = _SIGHT_FRACTIONS.get(bins.los, exact.ALONG_AXIS)
    sign = int(bins.edges[bins.dims[1]][0] < 0)
    if is_auto and t in (0, 1):
        return [_sweep(bins, search, t, [sign], 0.5), _sweep(bins, search, 1 - t, [-sign], 0.5)]
    if is_auto and sign:
        return [_sweep(bins, search, t, [1, -1], 0.5)]
    return [_sweep(bins, search, t, [sign], 1)]


def _outer_edges(bins: Bins) -> np.ndarray:
    if bins.dims != ("theta",):
        return np.array(bins.edges[bins.dims[0]])
    chords = 2 * np.sin(np.radians(bins.edges["theta"]) / 2)
    if bins.edges["theta"][-1] == 180:
        chords[-1] = 2 + 1e-12  # opposite points are counted, however their chord rounds
    return chords


def _search(bins: Bins, periods: np.ndarray, is_auto: bool) -> Search:
    order = axis_order(bins)
    reach = largest_rp = float(_outer_edges(bins)[-1])
    along = np.full(3, reach)
    if bins.dims == ("rp", "pi"):
        reach = math.hypot(reach, np.abs(bins.edges["pi"]).max())
        along = reach_along_axes(bins)[order]
    images = [(0, -length, length) if length < math.inf else (0,) for length in periods[order]]
    return Search(
        reach,
        tuple(along.tolist()),
        largest_rp,
        2.0 ** -math.frexp(reach)[1],
        np.array(list(itertools.product(*images)), dtype=float),
        is_auto,
    )


def _sweep(bins: Bins, search: Search, t: float, signs: list[int], share: float) -> Sweep:
    outer = _outer_edges(bins)
    outer_axis = make_axis(outer * search.unit, may_be_log=True)
    measure: Any
    if len(bins.dims) == 1:
        kind, measure = exact.S, SMeasure(outer_axis)
        if isinstance(outer_axis, LogAxis):
            measure = SquaredMeasure(make_axis((outer * search.unit) ** 2, may_be_log=True))
        inner = screen_edges = np.array([0.0, 1.0])
    else:
        inner = np.array(bins.edges[bins.dims[1]])
        screen_edges = _screen_edges(inner, signs)
        keeps_sign = signs in ([1], [-1])
        sign_mask = np.int32(-1 if keeps_sign else 2**31 - 1)
        sight = AxisSight(sign_mask) if t == exact.ALONG_AXIS else RadialSight(sign_mask, t)
        if bins.dims[1] == "mu":
            kind, measure = exact.S_MU, SMuMeasure(outer_axis, make_axis(screen_edges), sight)
            if inner[-1] == 1:
                inner[-1] = np.nextafter(1, 2)
        else:
            pi_axis = make_axis(screen_edges * search.unit)
            kind, measure = exact.RP_PI, RpPiMeasure(outer_axis, pi_axis, sight)
    binning = exact.Binning(kind, t, outer, inner, np.array(signs, dtype=float))
    return Sweep(search, measure, binning, screen_edges, share)


def _screen_edges(edges: np.ndarray, signs: list[int]) -> np.ndarray:
    """Edges on which one pass serves every sign."""
    if signs == [-1]:
        return -edges[::-1]
    if len(signs) == 1:
        return edges.copy()
    folded = np.unique(np.abs(np.append(edges, 0)))
    # An edge and its mirror image can differ by rounding. Pairs that close are recounted anyway.
    return folded[np.diff(folded, prepend=-np.inf) > 1e-12 * folded[-1]]


def _middles(edges: np.ndarray) -> np.ndarray:
    return (edges[:-1] + edges[1:]) / 2
