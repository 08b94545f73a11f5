"""LC's A from a small random file that all mocks share, against A from fresh randoms.

    python -m validation.shared_randoms

Every file is tried on mocks of its own, so the scatter between files gives the error.
"""

import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

import covflow
from covflow.measure.inspection import shared_pairs
from covflow.measure.job import Job
from covflow.store.ledger import Timing
from covflow.workflow.inputs import find_inputs
from covflow.workflow.workflow import parse_workflow

# Each bin has RR pairs enough for LC.
POINTS, SIDE, EDGES = 1500, 100.0, np.arange(10.0, 22.1, 0.25)
_FAMILY, _SPREAD = 2, 6.0  # points in a cluster, and its radius


class Ratio(NamedTuple):
    corrected: float
    uncorrected: float
    error: float


def points(rng: np.random.Generator, size: int, *, is_clustered: bool = False) -> np.ndarray:
    """Rows of x, y, z and a weight that follows x, as FKP weights follow the redshift."""
    positions = rng.random((size, 3)) * SIDE
    if is_clustered:
        centres = positions[rng.integers(size // _FAMILY, size=size)]
        positions = (centres + rng.normal(0, _SPREAD, (size, 3))) % SIDE
    weights = (0.3 + 2 * positions[:, 0] / SIDE) * rng.uniform(0.5, 1.5, size)
    return np.column_stack([positions, weights])


def measured_xi(folder: Path, randoms: str, weight: str) -> xr.Dataset:
    keys = {
        "mocks": {
            "files": "mock{mock}.npy",
            "position": ["col1", "col2", "col3"],
            "weight": weight,
        },
        "randoms": {"files": randoms},
        "bins": {"s": EDGES.tolist()},
    }
    workflow = parse_workflow(keys, folder / "shared.toml")
    inputs = find_inputs(workflow)
    job = Job.of(workflow, inputs.shared_randoms, str(folder / randoms))
    mocks = [job.load(files) for files in inputs.mocks]
    dd = [job.count_dd(mock, Timing()) for mock in mocks]
    subsets = [[job.count_subset(mock, k, Timing()) for k in (0, 1)] for mock in mocks]
    values = {name: (["mock"], [unit[name] for unit in dd]) for name in dd[0]}
    values |= {
        name: (["mock", "subset"], [[unit[name] for unit in row] for row in subsets])
        for name in subsets[0][0]
    }
    counts = xr.Dataset(
        {name: (dims + ["s"] * ("norm" not in name), v) for name, (dims, v) in values.items()},
        {"s_low": ("s", EDGES[:-1]), "s_high": ("s", EDGES[1:])},
        {"m_a": 1.0},
    )
    if inputs.shared_randoms:
        counts.attrs["shared_pairs"], _ = shared_pairs(job, mocks[0])["main"]
    return covflow.correlation(counts)


def compare(sizes: list[int], files: int, mocks: int, *, is_clustered: bool) -> dict[int, Ratio]:
    """By P, the mean over bins and files of A's diagonal, over that from fresh randoms."""
    rng, weight = np.random.default_rng(1), "col4" if is_clustered else ""
    fresh, shared = [], {size: [] for size in sizes}
    for _ in range(files):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            for mock in range(mocks):
                np.save(folder / f"mock{mock}", points(rng, POINTS, is_clustered=is_clustered))
                np.save(folder / f"own{mock}", points(rng, 2 * POINTS))
            fresh.append(_a(measured_xi(folder, "own{mock}.npy", weight)))
            for size in sizes:
                np.save(folder / f"shared{size}", points(rng, size * POINTS))
                xi = measured_xi(folder, f"shared{size}.npy", weight)
                shared[size].append([_a(xi), _a(xi.drop_vars("shared_noise"))])
    # Shot noise goes as 1 / s², and a line through the rest keeps the unit from being noisy.
    s = EDGES[1:]
    unit = np.polyval(np.polyfit(s, np.mean(fresh, axis=0) * s**2, 1), s) / s**2
    ratios = {}
    for size, found in shared.items():
        excess = np.mean((np.array(found) - np.array(fresh)[:, None]) / unit, axis=-1)
        ratios[size] = Ratio(*(1 + excess.mean(axis=0)), excess[:, 0].std(ddof=1) / files**0.5)
    return ratios


def _a(xi: xr.Dataset) -> np.ndarray:
    return np.diag(covflow.lc_covariance(xi)["A"].values)


def main() -> None:
    print("| Mocks | P | Uncorrected | Corrected |\n| --- | --- | --- | --- |")
    for name, is_clustered in (("Poisson", False), ("weighted and clustered", True)):
        for size, ratio in compare([2, 3, 10], 24, 100, is_clustered=is_clustered).items():
            corrected = f"{ratio.corrected:.2f} ± {ratio.error:.2f}"
            print(f"| {name} | {size} | {ratio.uncorrected:.2f} | {corrected} |")


if __name__ == "__main__":
    main()
