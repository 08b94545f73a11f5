"""What the validations share: their options, running workflows, figures and tables."""

import argparse
import io
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tomli_w
import xarray as xr
from matplotlib.figure import Figure
from PIL import Image

import covflow
from covflow.cluster.connect import connect
from covflow.measure.job import Job
from covflow.store.folder import Folder
from covflow.store.ledger import Ledger, Timing
from covflow.workflow.inputs import MockFiles
from covflow.workflow.workflow import Workflow, load_workflow

WORKFLOWS = Path(__file__).parents[1] / "workflows" / "validation"


@dataclass(frozen=True)
class Measured:
    """A value and its standard error; a format applies to both."""

    value: float
    error: float

    def __format__(self, spec: str) -> str:
        return f"{self.value:{spec}} ± {self.error:{spec.lstrip('+')}}"

    def times(self, factor: float) -> "Measured":
        return Measured(self.value * factor, self.error * abs(factor))

    def over(self, other: "Measured") -> "Measured":
        """The ratio to an independent measurement."""
        ratio = self.value / other.value
        return Measured(ratio, math.hypot(self.error, ratio * other.error) / abs(other.value))

    def root(self) -> "Measured":
        return Measured(math.sqrt(self.value), self.error / (2 * math.sqrt(self.value)))


def mean_of(values: np.ndarray | list[float]) -> Measured:
    return Measured(float(np.mean(values)), float(np.std(values, ddof=1) / np.sqrt(len(values))))


@dataclass(frozen=True)
class Run:
    workflow: Workflow
    counts: xr.Dataset  # in memory
    seconds: dict[str, float]  # of CPU, for one "load", "dd" and "subset"


def options(description: str | None, output: str, *, least_scale: float) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--output", type=Path, default=Path(output), help=f"for runs and results ({output})"
    )
    parser.add_argument(
        "--mocks",
        type=float,
        default=1.0,
        metavar="SCALE",
        help=f"multiplies every workflow's number of mocks; at least {least_scale:g} (1)",
    )
    chosen = parser.parse_args()
    if not least_scale <= chosen.mocks < math.inf:
        parser.error(f"--mocks is a scale of at least {least_scale:g}, not {chosen.mocks:g}")
    return chosen


def scaled_workflow(name: str, folder: Path, scale: float, seed_offset: int = 0) -> Workflow:
    """Copy a workflow of built-in mocks into `folder`, with `scale` times its mocks."""
    written = load_workflow(WORKFLOWS / f"{name}.toml").written
    mocks = written["mocks"] | {"count": round(scale * written["mocks"]["count"])}
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{name}.toml"
    seed = written.get("seed", 1) + seed_offset
    path.write_text(tomli_w.dumps(written | {"mocks": mocks, "seed": seed}), encoding="utf-8")
    return load_workflow(path)


def run_workflows(
    names: Sequence[str], folder: Path, scale: float, seed_offset: int = 0
) -> list[Run]:
    """Run workflows on the cluster of the first, counting only what `folder` lacks."""
    workflows = [scaled_workflow(name, folder, scale, seed_offset) for name in names]
    runs = []
    with connect(workflows[0].cluster) as client:
        for name, workflow in zip(names, workflows, strict=True):
            client.run(warm_up, workflow)
            outcome = covflow.run(workflow.path, client, folder / name)
            if not outcome.is_complete:
                raise covflow.RunError(f"{name} is not complete; run it again.\n{outcome}")
            timings = Ledger.read(Folder(outcome.folder)).timings
            seconds = {kind: each.cpu_seconds / each.count for kind, each in timings.items()}
            counts = covflow.open_counts(outcome.folder).load(scheduler="synchronous")
            runs.append(Run(workflow, counts, seconds))
    return runs


def warm_up(workflow: Workflow) -> None:
    """Load the kernels, which takes seconds that would be charged to a worker's first mock."""
    job = Job.of(workflow, {}, "warm-up")
    mock = job.load(MockFiles("0"))
    job.count_dd(mock, Timing())
    job.count_subset(mock, 0, Timing())


def save_figure(figure: Figure, path: Path) -> None:
    """Write a PNG with a palette, which is a third of the size of one in full colour."""
    drawn = io.BytesIO()
    figure.savefig(drawn, format="png", dpi=90)
    image = Image.open(drawn).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
