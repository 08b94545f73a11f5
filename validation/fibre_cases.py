"""ξ of observed mocks beside that of their parents, and the fractions of their targets."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

import covflow
from covflow.catalogs.fibres import Fibres, assign_fibres, collision_groups
from covflow.measure.job import Job
from covflow.reduce.data_vector import Parents
from covflow.workflow.inputs import MockFiles
from covflow.workflow.workflow import Workflow

ELLS = (0, 2, 4)
Statistics = dict[str, xr.Dataset]


@dataclass(frozen=True)
class Recovery:
    """How far the observations lie from their own parents, on average."""

    observed: xr.DataArray  # (mock, bin)
    parent: xr.DataArray  # (bin), the mean over the parents
    offset: xr.DataArray
    covariance: np.ndarray  # of the offset
    dof: int  # of that covariance

    @property
    def error(self) -> xr.DataArray:
        return self.offset.copy(data=np.sqrt(self.covariance.diagonal()))

    def test(self, chosen: np.ndarray | slice = slice(None)) -> tuple[float, int, float]:
        """χ², the number of bins, and the chance of a larger χ² by Hotelling's T²."""
        offset = self.offset.values[chosen]
        chi2, bins = (
            offset @ np.linalg.solve(self.covariance[chosen][:, chosen], offset),
            len(offset),
        )
        spare = self.dof - bins + 1
        return chi2, bins, stats.f.sf(chi2 * spare / (bins * self.dof), bins, spare)


@dataclass(frozen=True)
class Case:
    title: str
    fibres: Fibres
    counts: Statistics
    parent_counts: Statistics

    def multipoles(self, *, truncated: bool = False) -> Recovery:
        return self._recovery("multipoles", ells=ELLS, rp_min=self.fibres.rp if truncated else None)

    def plane(self) -> Recovery:
        pi = self.counts["plane"]["pi_high"].values
        return self._recovery("plane", pi=np.append(0, pi))

    def _recovery(self, statistic: str, **choices: Any) -> Recovery:
        xi = covflow.correlation(self.counts[statistic], **choices)
        truth = covflow.correlation(self.parent_counts[statistic], **choices)["xi"]
        offsets = xi["xi"].values - truth.sel(mock=xi["parent"].values).values
        parents, fibres = Parents.of(xi), self.fibres
        share = 1 / fibres.observations
        if fibres.weighting == "pip":
            # Independent bits carry the noise of their own runs into every observation alike.
            # With the observed runs among them, the mean over all the runs has no noise.
            share += (1 if fibres.independent else -1) / fibres.realisations
        parent = truth.mean("mock")
        offset, dof = parent.copy(data=offsets.mean(axis=0)), len(offsets) - len(parents)
        covariance = parents.within(offsets) * share / len(parents)
        return Recovery(xi["xi"], parent, offset, covariance, dof)


def fractions(parents: Workflow, cases: list[Case]) -> tuple[list[list[float]], float]:
    """The rows of the paper's Table 1 for the first mock, and its r_c."""
    (points,) = Job.of(parents, {}, "fractions").load(MockFiles("0")).galaxies.values()
    targets, rows = points.catalog, []
    view: dict[str, Any] = {"los": parents.ensemble.los, "period": parents.ensemble.period}
    groups = collision_groups(targets, rp=cases[0].fibres.rp, **view)
    collided = groups.collided.mean()
    for case in cases:
        observations = assign_fibres(targets, **view, **case.fibres.model_dump())
        selected = np.mean([len(seen) for seen in observations]) / len(targets)
        chosen = np.bitwise_count(np.asarray(observations[0].bitweights)).sum(axis=1)
        always = np.sum(chosen == case.fibres.realisations) / len(targets)
        rows.append([selected, 1 - selected, collided, 1 - collided, 1 - always, always])
    return rows, groups.r_c
