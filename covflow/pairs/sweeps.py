"""Turning `Bins` into the arguments of the kernel."""

import functools
import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from covflow.pairs.bins import AXES, Bins
from covflow.pairs.kernel import exact
from covflow.pairs.kernel.axes import LogAxis, make_axis
from covflow.pairs.kernel.screen import (
    AngularCut,
    AxisSight,
    RadialSight,
    RpPiMeasure,
    SMeasure,
    SMuMeasure,
    SquaredMeasure,
)
from covflow.pairs.kernel.tiles import Needs
from covflow.pairs.kernel.traversal import Search
from covflow.pairs.periodic import reach_along_axes

_SIGHT_FRACTIONS = {"firstpoint": 0.0, "midpoint": 0.5, "endpoint": 1.0}


@dataclass(frozen=True)
class Sweep:
    """One traversal of the pairs."""

    search: Search
    is_auto: bool
    measure: Any
    cut: AngularCut | None
    binning: exact.Binning
    screen_edges: np.ndarray  # of mu or pi, as the vector pass bins them
    share: float  # of a pair, each time it is entered

    @property
    def needs(self) -> Needs:
        is_radial = self.binning.t != exact.ALONG_AXIS
        return Needs(int(self.binning.kind == exact.RP_PI), int(is_radial), int(bool(self.cut)))

    @property
    def first_recounted(self) -> int:
        """Recounted pairs are in the user's bins, which follow the screen's if the two differ."""
        if self.binning.signs.tolist() in ([0], [1]):
            return 0
        return (len(self.binning.outer_edges) - 1) * (len(self.screen_edges) - 1)

    @property
    def slots(self) -> int:
        bins = (len(self.binning.outer_edges) - 1) * (len(self.binning.inner_edges) - 1)
        return self.first_recounted + bins

    def unfold(self, sums: np.ndarray) -> np.ndarray:
        """The sums of the slots in the user's bins, as (outer, inner, plane), in `sums` itself."""
        edges, outer = self.binning.inner_edges, len(self.binning.outer_edges) - 1
        screened, recounted = np.split(sums.reshape(self.slots, -1), [self.first_recounted])
        totals = recounted.reshape(outer, len(edges) - 1, -1)
        if self.first_recounted:
            screened = screened.reshape(outer, len(self.screen_edges) - 1, -1)
            for sign in self.binning.signs:
                target = _bins_of(sign * _middles(self.screen_edges), edges)
                inside = np.flatnonzero(target >= 0)
                # The screen's bins within one of the user's are neighbours.
                starts = np.flatnonzero(np.diff(target[inside], prepend=-1))
                totals[:, target[inside][starts]] += np.add.reduceat(screened[:, inside], starts, 1)
        if self.share != 1:
            totals *= self.share
        return totals

    def coarsened(self, kept: list[np.ndarray]) -> tuple["Sweep", np.ndarray]:
        """This sweep for unfolding sums between the kept edges, and each slot's place in those.

        A slot that is beyond the kept edges gets the place after the last.
        """
        fine, kept = self.binning, [*kept, np.arange(2)]
        outer_edges, inner_edges = fine.outer_edges[kept[0]], fine.inner_edges[kept[1]]
        coarse = replace(
            self,
            binning=fine._replace(outer_edges=outer_edges, inner_edges=inner_edges),
            screen_edges=_screen_edges(inner_edges, fine.signs.tolist()),
        )

        def places(start: int, edges: np.ndarray, values: np.ndarray) -> np.ndarray:
            outer = _bins_of(fine.outer_edges[:-1, None], outer_edges)
            inner = _bins_of(values, edges)
            inside = start + outer * (len(edges) - 1) + inner
            return np.where((outer < 0) | (inner < 0), coarse.slots, inside).ravel()

        screened = places(0, coarse.screen_edges, _middles(self.screen_edges))
        recounted = places(coarse.first_recounted, inner_edges, fine.inner_edges[:-1])
        return coarse, np.append(screened[: self.first_recounted], recounted).astype(np.uint32)


def axis_order(bins: Bins) -> list[int]:
    """The kernel takes an axis that is the line of sight as its third coordinate."""
    last = AXES.index(bins.los) if bins.los in AXES else 2
    return [*(axis for axis in range(3) if axis != last), last]


def plan_sweeps(bins: Bins, periods: np.ndarray, *, is_auto: bool) -> list[Sweep]:
    """The traversals whose sum is the count: one, or two where the order in a pair matters."""
    sweep = functools.partial(_sweep, bins, _search(bins, periods), is_auto)
    if len(bins.dims) == 1:
        return [sweep(exact.ALONG_AXIS, [0], 1)]
    t = _SIGHT_FRACTIONS.get(bins.los, exact.ALONG_AXIS)
    sign = int(bins.edges[bins.dims[1]][0] < 0)
    if is_auto and t in (0, 1):
        return [sweep(t, [sign], 0.5), sweep(1 - t, [-sign], 0.5)]
    if is_auto and sign:
        return [sweep(t, [1, -1], 0.5)]
    return [sweep(t, [sign], 1)]


def _outer_edges(bins: Bins) -> np.ndarray:
    if bins.dims != ("theta",):
        return np.array(bins.edges[bins.dims[0]])
    chords = 2 * np.sin(np.radians(bins.edges["theta"]) / 2)
    if bins.edges["theta"][-1] == 180:
        chords[-1] = 2 + 1e-12  # opposite points are counted, however their chord rounds
    return chords


def _search(bins: Bins, periods: np.ndarray) -> Search:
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
    )


def _sweep(
    bins: Bins, search: Search, is_auto: bool, t: float, signs: list[int], share: float
) -> Sweep:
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
        radial = RadialSight(sign_mask, t, None if t == 0.5 else 1)
        sight = AxisSight(sign_mask) if t == exact.ALONG_AXIS else radial
        if bins.dims[1] == "mu":
            misses_some = screen_edges[0] > (-1 if keeps_sign else 0) or screen_edges[-1] < 1
            measure = SMuMeasure(
                outer_axis, make_axis(screen_edges), sight, 1 if misses_some else None
            )
            kind = exact.S_MU
            if inner[-1] == 1:
                inner[-1] = np.nextafter(1, 2)
        else:
            pi_axis = make_axis(screen_edges * search.unit)
            limits = np.square([outer[-1] * search.unit, np.abs(inner).max() * search.unit])
            measure = RpPiMeasure(outer_axis, pi_axis, sight, *limits.astype(np.float32))
            kind = exact.RP_PI
    angle = math.radians(bins.theta_min or 0)
    cut = AngularCut(math.sin(angle), 2 * math.sin(angle / 2) ** 2) if angle else None
    turns = np.array(signs, dtype=float)
    binning = exact.Binning(kind, t, outer, inner, turns, (math.sin(angle), math.cos(angle)))
    return Sweep(search, is_auto, measure, cut, binning, screen_edges, share)


def _screen_edges(edges: np.ndarray, signs: list[int]) -> np.ndarray:
    """Edges on which one pass serves every sign."""
    if signs == [-1]:
        return -edges[::-1]
    if len(signs) == 1:
        return edges.copy()
    folded = np.unique(np.abs(np.append(edges, 0)))
    # An edge and its mirror image can differ by rounding. Pairs that close are recounted anyway.
    return folded[np.diff(folded, prepend=-np.inf) > 1e-12 * folded[-1]]


def _bins_of(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """−1 for a value that is in none."""
    return np.where(values < edges[-1], np.searchsorted(edges, values, "right") - 1, -1)


def _middles(edges: np.ndarray) -> np.ndarray:
    return (edges[:-1] + edges[1:]) / 2
