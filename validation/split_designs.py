"""The treatments of the randoms in Table 1 of Keihänen et al. 2019, counted and predicted."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tomli_w
import xarray as xr
from distributed import Client

import covflow
from covflow.reduce.xi.randoms import randoms_budget
from covflow.store.folder import Folder
from covflow.store.ledger import Ledger
from covflow.workflow.workflow import load_workflow
from validation.common import WORKFLOWS, Measured, warm_up

FEWEST_REPEATS = 3
PAPER_DENSITY = 1.2e-3


@dataclass(frozen=True)
class Design:
    m: float = 50
    subsets: int = 1
    dilution: float = 1
    repeats: int = 0  # independent random catalogues, at full size
    # The paper's seconds, and its mean variances in the four ranges.
    paper: tuple[float, ...] = ()

    @property
    def kind(self) -> str:
        return "diluted" if self.dilution < 1 else "split" if self.subsets > 1 else "standard"

    @property
    def setting(self) -> str:
        names = {"diluted": f"d = {self.dilution:g}", "split": f"M_s = {self.subsets}"}
        return names.get(self.kind, f"M_r = {self.m:g}")

    @property
    def label(self) -> str:
        return f"{self.kind}, {self.setting}"


DESIGNS = (
    Design(repeats=8, paper=(7889, 1.01, 4.42, 1.23, 7.01)),
    Design(m=25, repeats=10, paper=(2306, 1.01, 4.39, 1.23, 7.04)),
    Design(m=1, repeats=300, paper=(16.5, 5.96, 5.53, 1.46, 8.05)),
    Design(dilution=0.5, repeats=10, paper=(2239, 1.01, 4.41, 1.25, 7.11)),
    Design(dilution=0.25, repeats=24, paper=(812, 1.02, 4.41, 1.25, 7.42)),
    Design(dilution=0.14, repeats=40, paper=(487, 1.08, 4.41, 1.28, 7.72)),
    Design(subsets=4, repeats=8, paper=(1854, 1.01, 4.42, 1.23, 7.02)),
    Design(subsets=16, repeats=16, paper=(763, 1.00, 4.42, 1.23, 7.01)),
    Design(subsets=50, repeats=32, paper=(593, 1.09, 4.42, 1.23, 7.02)),
)


@dataclass(frozen=True)
class Trial:
    """One mock, measured again and again with fresh randoms."""

    design: Design
    xi: np.ndarray  # (repeat, bin)
    seconds: float  # of CPU, for one measurement
    n_data: float

    @property
    def variance(self) -> np.ndarray:
        return self.xi.var(axis=0, ddof=1)

    def mean_variance(self, bins: np.ndarray) -> Measured:
        """The error is from the scatter of the repeats, so it allows for correlated bins."""
        repeats = len(self.xi)
        each = ((self.xi - self.xi.mean(axis=0))[:, bins] ** 2).mean(axis=1)
        each *= repeats / (repeats - 1)
        return Measured(each.mean(), each.std(ddof=1) / np.sqrt(repeats - 1))


def run_trial(design: Design, client: Client, folder: Path, scale: float) -> Trial:
    return _run(design, client, folder, max(round(scale * design.repeats), FEWEST_REPEATS))


def time_dense(design: Design, client: Client, folder: Path, scale: float) -> Trial:
    """One measurement at the paper's density, or a lower one that takes `scale` of the time."""
    density = PAPER_DENSITY * math.sqrt(min(scale, 1))
    return _run(design, client, folder / f"density-{density:.3g}", 1, density=density)


def _run(design: Design, client: Client, folder: Path, repeats: int, **mocks: float) -> Trial:
    randoms = {"subsets": repeats * design.subsets, "size": design.m / design.subsets}
    if design.dilution < 1:
        randoms["dilution"] = design.dilution
    name = f"{design.kind}-{design.setting.rpartition(' ')[2]}"
    path, base = folder / f"{name}.toml", load_workflow(WORKFLOWS / "split-randoms.toml")
    keys = base.written | {"randoms": randoms, "mocks": base.written["mocks"] | mocks}
    folder.mkdir(parents=True, exist_ok=True)
    path.write_text(tomli_w.dumps(keys), encoding="utf-8")
    client.run(warm_up, base)
    # Dilution and the empty first bins of small subsets are warned of, and expected here.
    with warnings.catch_warnings(action="ignore", category=covflow.CovflowWarning):
        outcome = covflow.run(path, client, folder / name)
        if not outcome.is_complete:
            raise covflow.RunError(f"{name} is not complete; run it again.\n{outcome}")
        counts = covflow.open_counts(outcome.folder).load(scheduler="synchronous")
        groups = np.arange(repeats * design.subsets).reshape(repeats, -1)
        xi = [covflow.correlation(counts.isel(subset=group))["xi"].values[0] for group in groups]
    timings = Ledger.read(Folder(outcome.folder)).timings
    dd, subset = (timings[kind].cpu_seconds / timings[kind].count for kind in ("dd", "subset"))
    n_data = (1 + np.sqrt(1 + 8 * counts["dd_norm"].item())) / 2
    return Trial(design, np.array(xi), dd + design.subsets * subset, n_data)


@dataclass(frozen=True)
class Study:
    trials: list[Trial]
    fractions: xr.Dataset
    limit: np.ndarray  # the variance over the mocks with infinitely many randoms
    n_mocks: int

    @property
    def s(self) -> np.ndarray:
        return self.fractions["s"].values

    @property
    def standard(self) -> Trial:
        return self.trials[0]

    def within(self, low: float, high: float) -> np.ndarray:
        return (low < self.s) & (self.s < high)

    def budget(self, design: Design) -> xr.Dataset:
        keys = {"m": design.m, "subsets": design.subsets, "dilution": design.dilution}
        xi = self.standard.xi.mean(axis=0)
        return randoms_budget(self.fractions, n_data=self.standard.n_data, xi=xi, **keys)  # type: ignore[arg-type]

    def predicted(self, design: Design) -> np.ndarray:
        return np.diag(self.budget(design)["cov_randoms"].values)
