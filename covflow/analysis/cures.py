"""The other choices of [reduce] that make do with too few mocks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from covflow.analysis.assessment import collecting
from covflow.errors import InputError
from covflow.reduce.covariance.cell_grid import why_not_fitted
from covflow.reduce.covariance.estimates import lc_covariance, sample_covariance
from covflow.reduce.covariance.fitted import FEWEST_MOCKS
from covflow.reduce.inference.bao_derivatives import FEWEST_BINS
from covflow.reduce.inference.held_out import held_out_of
from covflow.reduce.inference.precision import precision_matrix
from covflow.reduce.inference.verdict import judge
from covflow.reduce.labels import curves
from covflow.report.findings import Findings
from covflow.workflow.reduce_settings import ReduceSettings

Keys = dict[str, Any]  # of [reduce]

SPARE_MOCKS = 20  # beyond the bins, for a corrected sample covariance
_MARGIN = 0.8  # on the bins that would just pass
_MOST_TRIALS = 4
_POWERS = {"s": 3, "rp": 2, "theta": 2}  # of the volume of a shell


@dataclass(frozen=True)
class Shortage:
    """Too few mocks for these bins."""

    bins: xr.Dataset  # their labels, and ξ of the mocks if they have been counted
    mocks: int
    needed: int
    settings: ReduceSettings
    estimate: str  # "lc" or "sample"
    can_rebin: bool = True
    can_correct: bool = True

    def cures(self) -> Iterator[tuple[str, Keys]]:
        """What each does, and its keys."""
        settings, size = self.settings, self.bins.sizes["bin"]
        can_fit = self.mocks >= FEWEST_MOCKS and not why_not_fitted(self.bins)
        if can_fit and settings.method != "fitted":
            yield "fit a smooth model to the mocks, which needs far fewer", {"method": "fitted"}
        is_plain = self.estimate == "sample" and settings.correction != "percival2022"
        if is_plain and self.can_correct and self.mocks >= size + SPARE_MOCKS:
            keys: Keys = {"method": "sample"} if settings.method == "fitted" else {}
            keys["correction"], what = "percival2022", "widen the errors to allow for the noise"
            if not (settings.fits_bao or settings.derivatives or settings.n_parameters):
                keys["n_parameters"], what = 2, f"{what}, here for a fit of 2 parameters"
            yield what, keys
        yield from self.wider_bins()

    def wider_bins(self) -> Iterator[tuple[str, Keys]]:
        settings, members = self.settings, curves(self.bins)
        axis = members[0].axis
        is_fixed = settings.derivatives or settings.reference or settings.triplets
        if (
            not self.can_rebin
            or is_fixed
            or axis not in self.bins
            or f"{axis}_low" not in self.bins
        ):
            return
        low, high = (self.bins[f"{axis}_{end}"].values for end in ("low", "high"))
        edges = np.append(low[members[0].rows], high[members[0].rows[-1]])
        if not all(np.array_equal(low[curve.rows], edges[:-1]) for curve in members):
            return  # one option sets the edges of every statistic
        own = len(edges) - 1
        allowed = math.floor(_MARGIN * (own * len(members) + 1) * self.mocks / self.needed) - 1
        if (count := min(allowed // len(members), own // 2)) < 1:
            return
        # For each number of bins, the width that loses least of the range.
        factors = sorted({own // fewer for fewer in range(1, count + 1)})
        factors = [factor for factor in factors if own // factor <= count][:_MOST_TRIALS]
        if "xi" in self.bins and self.bins.sizes["mock"]:
            factors = [f for f in factors if self._passes(f, np.diff(edges ** _POWERS[axis]))]
        if not factors:
            return
        edges = edges[:: factors[0]]
        keys: Keys = {axis: _edges_as_key(edges)}
        if settings.method == "fitted":
            keys["method"] = self.estimate
        what = f"use {(len(edges) - 1) * len(members)} wider bins"
        if settings.fits_bao and len(edges) <= FEWEST_BINS:
            if settings.draws or settings.target_inflation:
                return
            keys["fit"], what = "none", f"{what}, which are too few for the BAO fit"
        yield what, keys

    def _passes(self, factor: int, volumes: np.ndarray) -> bool:
        """The verdict on bins `factor` times as wide. Volumes stand in for the counts of RR."""
        groups = np.arange(len(volumes) // factor * factor).reshape(-1, factor)
        weights = volumes[groups] / volumes[groups].sum(axis=1, keepdims=True)
        rows = np.array([curve.rows[groups] for curve in curves(self.bins)])
        narrow = self.bins[[name for name in ("xi", "xi_subset") if name in self.bins]]
        wide = narrow.drop_dims("bin")
        for name, each in narrow.data_vars.items():
            merged = (each.transpose(..., "bin").values[..., rows] * weights).sum(axis=-1)
            wide[name] = each.transpose(..., "bin").dims, merged.reshape(*merged.shape[:-2], -1)
        try:
            with collecting([]):
                is_lc = self.estimate == "lc"
                cov = lc_covariance(wide, m=self.settings.m) if is_lc else sample_covariance(wide)
                found = Findings(cov, precision=precision_matrix(cov))
                found.held_out = held_out_of(cov, wide)
        except InputError:
            return False
        return judge(found.flattened()).usable


def _edges_as_key(edges: np.ndarray) -> Any:
    numbers = [float(f"{edge:.10g}") for edge in edges]
    step = float(f"{(edges[-1] - edges[0]) / (len(edges) - 1):.6g}")
    if len(edges) > 2 and np.allclose(np.diff(numbers), step, rtol=1e-10, atol=0):
        return {"start": numbers[0], "stop": numbers[-1], "step": step}
    return numbers
