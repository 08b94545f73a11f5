"""Ensembles of halo-model mocks, each counted once and given the derivatives of real parameters."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy
import tomli_w
import xarray as xr

import covflow
from covflow.catalogs.survey.geometry import Geometry
from covflow.reduce.correlation import measure_xi
from covflow.reduce.inference.bao_derivatives import bao_derivatives
from covflow.reduce.labels import curves
from validation.halo_model import HaloModel

MOCKS, CUT, PAIRS = 1100, 250, 60  # in all, by patch, and for each derivative
STEP = 0.15
MILD = 0.7  # a bias at which the lognormal field has no peaks that rule a variance
SMALL_SCALES = ("bias", "growth_rate", "one_halo", "fingers_of_god")
# The haloes fill more than the survey, so that satellites come in across its edges.
CONE = Geometry.parse({"ra": [-38, 38], "dec": [-33, 33], "distance": [370, 930]})
PHOTO_BINS = (400, 560, 700, 900)  # Mpc/h, with an error of 60


@dataclass(frozen=True)
class Case:
    name: str
    xi: xr.Dataset
    derivatives: xr.DataArray
    judged: list[str]  # the parameters whose errors count; the others are marginalised


def columns(points: np.ndarray, **others: np.ndarray) -> np.ndarray:
    named = dict(zip("xyz", points.T, strict=True)) | others
    return np.rec.fromarrays([each.astype("f4") for each in named.values()], names=list(named))


def in_box(side: float, bias: float) -> Callable[[HaloModel, int], np.ndarray]:
    def make(model: HaloModel, seed: int) -> np.ndarray:
        box = Geometry.parse({"box": side, "periodic": True})
        points, masses = dataclasses.replace(model, bias=bias * model.bias).galaxies(seed, box, "z")
        return columns(points, mass=masses)

    return make


def observe(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A cone with a falling density, FKP weights, photometric distances and a mask of holes."""
    distance = np.linalg.norm(points, axis=1)
    ra, dec = np.arctan2(points[:, 1], points[:, 0]), np.arcsin(points[:, 2] / distance)
    share = np.exp(-(distance - 400) / 450)
    is_seen = (abs(ra) < np.radians(35)) & (abs(dec) < np.radians(30)) & (abs(distance - 650) < 250)
    is_seen &= rng.random(len(points)) < share
    found = {
        "w": 1 / (1 + 3 * share),
        "photo": distance + rng.normal(0, 60, len(points)),
        "masked": np.sin(40 * ra) * np.sin(31 * dec + 3 * ra) > 0.7,
    }
    return columns(points[is_seen], **{name: each[is_seen] for name, each in found.items()})


def on_sky(model: HaloModel, seed: int) -> np.ndarray:
    points, _ = dataclasses.replace(model, density=1.2e-4).galaxies(seed, CONE, "midpoint")
    return observe(points, np.random.default_rng([seed, 9]))


def write_mocks(folder: Path, make: Callable, mocks: int, varied: tuple[str, ...] = ()) -> None:
    """The fiducial mocks are named by their seeds, which puts them first."""
    folder.mkdir(parents=True, exist_ok=True)
    wanted = {str(seed): (HaloModel(), seed) for seed in range(mocks)}
    for name in varied:
        for side, factor in (("above", 1 + STEP), ("below", 1 - STEP)):
            model, pairs = HaloModel(**{name: factor}), PAIRS * mocks // MOCKS + 1
            wanted |= {f"{name}-{side}-{n}": (model, 10**6 + n) for n in range(pairs)}
    for name, (model, seed) in wanted.items():
        if not (path := folder / f"mock_{name}.npy").exists():
            np.save(folder / "partial.npy", make(model, seed))
            (folder / "partial.npy").rename(path)


def counted(folder: Path, name: str, cut: int, workflow: dict) -> Path:
    workflow["mocks"] = {"files": "mock_{mock}.npy"} | workflow.get("mocks", {})
    workflow |= {"jackknife": {"mocks": cut}, "reduce": {"method": "patches"}}
    path = folder / f"{name}.toml"
    path.write_text(tomli_w.dumps(workflow), encoding="utf-8")
    if not (folder / name / "covariance.txt").exists():
        covflow.run(path, output=folder / name)
    return folder / name


def measured(run: Path, statistics: list[str], **choices) -> xr.Dataset:
    counts = {name: covflow.open_counts(run, name) for name in statistics}
    parts = {name: measure_xi(each, jackknife=False, **choices) for name, each in counts.items()}
    return covflow.join_statistics(parts) if len(parts) > 1 else parts[statistics[0]]


def dilation(xi: xr.Dataset) -> np.ndarray:
    """d ξ / d ln s of the mean."""
    mean, slope = xi["xi"].mean("mock").values, np.empty(xi.sizes["bin"])
    for curve in curves(xi):
        along = np.log(xi[curve.axis].values[curve.rows])
        slope[curve.rows] = scipy.interpolate.CubicSpline(along, mean[curve.rows])(along, 1)
    return slope


def with_differences(name: str, xi: xr.Dataset, varied: tuple[str, ...], *, alpha: bool) -> Case:
    names = xi["mock"].values.astype(str)

    def mean(prefix: str) -> np.ndarray:
        return xi["xi"].values[np.char.startswith(names, prefix)].mean(axis=0)

    found = {key: (mean(f"{key}-above") - mean(f"{key}-below")) / (2 * STEP) for key in varied}
    fiducial = xi.isel(mock=np.char.isdigit(names))
    return case_of(name, fiducial, found | ({"alpha": dilation(fiducial)} if alpha else {}))


def case_of(name: str, xi: xr.Dataset, derivatives: dict[str, np.ndarray]) -> Case:
    values = np.column_stack(list(derivatives.values()))
    table = xr.DataArray(values, {"parameter": list(derivatives)}, ("bin", "parameter"))
    return Case(name, xi, table, list(derivatives))


def box_cases(output: Path, mocks: int, cut: int) -> Iterator[Case]:
    return _boxes(output / "box", "Box", MILD, mocks, cut)


def peak_cases(output: Path, mocks: int, cut: int) -> Iterator[Case]:
    """With a field whose rare peaks rule the error of the bias."""
    return _boxes(output / "peaks", "Box with rare peaks", 1.0, mocks, cut)


def _boxes(folder: Path, title: str, bias: float, mocks: int, cut: int) -> Iterator[Case]:
    write_mocks(folder, in_box(300, bias), mocks, SMALL_SCALES)
    multipoles = {"s": np.geomspace(1, 60, 21).tolist(), "mu": 20, "los": "z"}
    projected = {"rp": np.geomspace(0.3, 30, 15).tolist(), "pi": [0, 20, 40], "los": "z"}
    workflow = {
        "geometry": {"box": 300, "periodic": True},
        "statistics": {"multipoles": {"bins": multipoles}, "wp": {"bins": projected}},
    }
    run = counted(folder, "counts", cut, workflow)
    xi = measured(run, ["multipoles"], ells=(0, 2, 4))
    yield with_differences(f"{title}, ℓ = 0, 2, 4 from 1 to 60", xi, SMALL_SCALES, alpha=True)
    xi = measured(run, ["wp"])
    yield with_differences(f"{title}, w_p from 0.3 to 30", xi, ("bias", "one_halo"), alpha=False)


def tracer_cases(output: Path, mocks: int, cut: int) -> Iterator[Case]:
    varied = "bias", "growth_rate"
    write_mocks(output / "tracers", in_box(400, MILD), mocks, varied)
    workflow = {
        "geometry": {"box": 400, "periodic": True},
        "tracers": {"light": {"select": "mass < 3"}, "heavy": {"select": "mass >= 3"}},
        "bins": {"s": {"start": 8, "stop": 80, "step": 8}, "mu": 20, "los": "z"},
    }
    run = counted(output / "tracers", "counts", cut, workflow)
    xi = measured(run, ["heavy", "light", "heavy_x_light"], ells=(0, 2))
    yield with_differences("Two tracers and their cross", xi, varied, alpha=True)


def sky_cases(output: Path, mocks: int, cut: int) -> Iterator[Case]:
    write_mocks(folder := output / "sky", on_sky, mocks)
    if not (folder / "randoms.npy").exists():
        rng = np.random.default_rng(0)
        np.save(folder / "randoms.npy", observe(CONE.draw(3_000_000, rng).positions, rng))
    workflow = {
        "mocks": {"weight": "w"},
        "randoms": {"files": "randoms.npy", "weight": "w"},
        "bins": {"s": {"start": 20, "stop": 150, "step": 10}, "mu": 20},
    }
    xi = measured(counted(folder, "counts", cut, workflow), ["main"], ells=(0, 2))
    table = bao_derivatives(xi).isel(parameter=slice(4))  # a fit of the full shape
    yield Case("Weighted cut sky, 20 to 150", xi, table, table["parameter"].values.tolist())

    edges = itertools.pairwise(PHOTO_BINS)
    cuts = {f"z{n}": f"{a} <= photo < {b} and masked == 0" for n, (a, b) in enumerate(edges, 1)}
    workflow = {
        "randoms": {"files": "randoms.npy"},
        "tracers": {z: {"select": cut, "randoms": {"select": cut}} for z, cut in cuts.items()},
        "statistics": {z: {"tracers": z} for z in cuts},
        "bins": {"theta": np.geomspace(0.1, 4, 7).tolist()},
    }
    xi = measured(counted(folder, "angular", cut, workflow), list(cuts))
    mean = xi["xi"].mean("mock").values
    one_halo = mean * np.exp(-((xi["theta"].values / 0.2) ** 2))
    biases = {f"bias of {z}": (mean - one_halo) * (xi["statistic"].values == z) for z in cuts}
    yield case_of("w(θ) in three redshift bins", xi, biases | {"alpha": dilation(xi)})
