"""The density and three lines of sight of halo-model boxes, against an independent ensemble.

That ensemble is seen along z alone, and is measured in a plain loop with no workflow.
"""

import numpy as np
import xarray as xr

import covflow
from covflow.analysis.data_vector import DataVector, join
from covflow.catalogs.survey.geometry import Geometry
from covflow.workflow.reduce_settings import Projection
from validation.common import Measured, markdown_table, mean_of, options
from validation.halo_model import HaloModel

SIDE, SETS, IN_A_SET, OTHERS = 200.0, 10, 30, 4000
# With the whole bias, rare peaks give w_p a kurtosis of 40, and no variance converges.
MODEL = HaloModel(bias=0.6)
BOX = {"box": SIDE, "periodic": True}
RP, PI_MAX = np.geomspace(0.5, 16, 6), 30.0
S, MU = np.array([2.0, 5, 10, 15, 20, 30]), np.linspace(0, 1, 11)
BINS = {"wp": {"rp": RP, "pi": [0, PI_MAX]}, "poles": {"s": S, "mu": MU}}
CHOICES = {"wp": {}, "poles": {"ells": [0, 2]}}
PARTS = {"n": slice(15, 16), "w_p": slice(0, 5), "ξ₀": slice(5, 10), "ξ₂": slice(10, 15)}


def make(name: str, rng: np.random.Generator, los: str) -> np.ndarray:
    return MODEL.galaxies(rng.integers(2**62), Geometry.parse(BOX), los)[0]


def measured(seed: int) -> np.ndarray:
    points = covflow.Catalog(make("", np.random.default_rng(seed), "z"))
    pairs = len(points) * (len(points) - 1) / 2 / SIDE**3
    cylinders, wedges = (
        covflow.count_pairs(points, bins=covflow.Bins(**each, los="z"), period=SIDE).values / pairs
        for each in BINS.values()
    )
    wp = cylinders[:, 0] / (np.pi * np.diff(RP**2)) - 2 * PI_MAX
    xi = wedges / np.outer(4 * np.pi / 3 * np.diff(S**3), np.diff(MU)) - 1
    return np.r_[wp, xi @ np.diff(MU), 2.5 * xi @ np.diff(MU**3 - MU), len(points) / SIDE**3]


def errors(cov: np.ndarray) -> np.ndarray:
    return np.sqrt(np.diag(cov))


def figures(cov: np.ndarray) -> dict[str, float]:
    with_n = cov[-1] / errors(cov) / errors(cov)[-1]
    found = {f"error of {n}": np.exp(np.log(errors(cov)[p]).mean()) for n, p in PARTS.items()}
    return found | {f"correlation of n and {n}": with_n[PARTS[n]].mean() for n in [*PARTS][1:]}


def of_sets(matrices: list[np.ndarray]) -> dict[str, Measured]:
    """The figures of the mean matrix, with errors from the scatter of the sets."""
    each = [figures(cov) for cov in matrices]
    return {
        name: Measured(value, mean_of([own[name] for own in each]).error)
        for name, value in figures(np.mean(matrices, axis=0)).items()
    }


def of_three_sights(folder: str, mocks: int) -> xr.Dataset:
    statistics = {
        name: {"bins": bins | {"los": list("xyz")}, "reduce": CHOICES[name]}
        for name, bins in BINS.items()
    }
    keys = {"mocks": {"function": make, "count": mocks}, "geometry": BOX, "statistics": statistics}
    keys |= {"jackknife": {"patches": 64}, "reduce": {"method": "patches", "density": True}}
    print(covflow.run(keys, output=folder))
    counts = {n: (covflow.open_counts(folder, n), Projection(**CHOICES[n])) for n in BINS}
    return join(DataVector(counts, density=True).measure(for_lc=False, jackknife=False)[0])


def main() -> None:
    chosen = options(__doc__, "runs/boxes", least_scale=0.3)
    count = round(SETS * chosen.mocks)
    xi = of_three_sights(chosen.output, count * IN_A_SET)
    if not (path := chosen.output / "others.npy").exists():
        np.save(path, [measured(seed) for seed in range(OTHERS)])
    others = np.load(path)
    truth, true = of_sets([np.cov(each.T) for each in np.split(others, 20)]), np.cov(others.T)
    sets = [xi.isel(mock=rows) for rows in np.split(np.arange(xi.sizes["mock"]), count)]
    estimates = {
        "sample, z alone": [
            covflow.sample_covariance(x.isel(mock=slice(2, None, 3))) for x in sets
        ],
        "sample": list(map(covflow.sample_covariance, sets)),
        "patches": list(map(covflow.patch_covariance, sets)),
    }
    columns = {}
    for method, found in estimates.items():
        matrices = [each["cov"].values for each in found]
        column = columns[method] = {
            name: ours.over(truth[name]) if name.startswith("error") else ours
            for name, ours in of_sets(matrices).items()
        }
        inverses = [covflow.precision_matrix(each, correction="hartlap").values for each in found]
        column["χ² per bin, with Hartlap"] = mean_of([np.vdot(p, true) / len(p) for p in inverses])
        noise = np.mean([np.diag(covflow.covcov(each)) for each in found], axis=0)
        departures = [np.mean((np.diag(c) - np.diag(true)) ** 2 / noise) for c in matrices]
        column["noise of a variance over its forecast"] = mean_of(departures).root()
    rows = [
        [name, f"{truth[name]:.2f}" if name.startswith("correlation") else 1]
        + [f"{column[name]:.2f}" for column in columns.values()]
        for name in columns["sample"]
    ]
    print(markdown_table(["", "independent", *columns], rows))


if __name__ == "__main__":
    main()
