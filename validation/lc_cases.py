"""The two cases of Keihänen et al. 2022, each an LC run beside its reference run."""

import functools
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

import covflow
from validation.common import Run
from validation.lc_measures import Estimate, M, pair_fraction, poisson_variance


@dataclass(frozen=True)
class Case:
    name: str
    lc_run: Run
    reference_run: Run
    ells: tuple[int, ...] = ()
    _by_width: dict[int, tuple[Estimate, Estimate]] = field(default_factory=dict)

    @property
    def edges(self) -> np.ndarray:
        counts = self.lc_run.counts
        return np.append(counts["s_low"].values, counts["s_high"].values[-1])

    def estimates(self, width: int = 1) -> tuple[Estimate, Estimate]:
        """LC and the reference, with `width` of the counted bins of 1 Mpc/h in each."""
        if width not in self._by_width:
            lc, reference = (
                covflow.correlation(run.counts, ells=self.ells, s=self.edges[::width])
                for run in (self.lc_run, self.reference_run)
            )
            self._by_width[width] = Estimate.lc(lc), Estimate.sample(reference)
        return self._by_width[width]

    @functools.cached_property
    def reference_pairs(self) -> list[xr.Dataset]:
        """ξ of the reference's mocks from each disjoint pair of their subsets."""
        counts = self.reference_run.counts
        return [
            covflow.correlation(counts.isel(subset=slice(first, first + 2)), ells=self.ells)
            for first in range(0, M, 2)
        ]

    @property
    def box(self) -> tuple[float, ...]:
        geometry = self.lc_run.workflow.ensemble.geometry
        assert geometry
        assert geometry.box
        return tuple(geometry.box)

    @property
    def points(self) -> int:
        return round(self.lc_run.workflow.written["mocks"]["density"] * np.prod(self.box))

    def shot_noise(self) -> np.ndarray:
        """The variance of ξ(s) for unclustered points."""
        return poisson_variance(self.points, pair_fraction(self.box, self.edges))
