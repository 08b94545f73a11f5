"""The example workflows as they are shipped, on small files in each survey's layout."""

import runpy
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from astropy.io import fits
from astropy.table import Table
from astropy_healpix import HEALPix
from scipy import stats

import covflow
from covflow.catalogs.seeding import random_stream
from covflow.measure.job import Job
from covflow.workflow.inputs import find_inputs
from covflow.workflow.workflow import load_workflow
from tests.oracle import double_loop
from tests.workflows import write_workflow

EXAMPLES = Path(__file__).parents[2] / "workflows/examples"
MOCKS = ("0001", "0002")


def on_sky(ra, dec, z, omega_m, weights=None):
    ra, dec = np.radians(np.array([ra, dec], float))
    distance = FlatLambdaCDM(100, omega_m).comoving_distance(np.array(z, float)).value
    directions = np.c_[np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)]
    return covflow.Catalog(directions * distance[:, None], weights)


def survey(rng, size, redshifts, *weights):
    columns = {"RA": (150, 156), "DEC": (20, 26), "Z": redshifts} | dict.fromkeys(
        weights, (0.5, 1.5)
    )
    return Table({name: rng.uniform(*ends, size).astype("f4") for name, ends in columns.items()})


def selected(table, low, high, omega_m, weights):
    table = table[(low < table["Z"].astype(float)) & (table["Z"].astype(float) < high)]
    product = np.prod([table[name].astype(float) for name in weights], axis=0)
    return on_sky(table["RA"], table["DEC"], table["Z"], omega_m, product)


def ezmock(folder, rng):
    weights = "WEIGHT_CP", "WEIGHT_NOZ", "WEIGHT_SYSTOT"
    for mock in MOCKS:
        tables = [survey(rng, size, (0.55, 1.05), *weights) for size in (300, 900)]
        for kind, table in zip(("dat", "ran"), tables, strict=True):
            table.write(folder / f"mocks/EZmock_realistic_eBOSS_LRG_NGC_v7_{mock}.{kind}.fits.gz")
        yield [selected(table, 0.6, 1.0, 0.31, weights) for table in tables]


def patchy(folder, rng):
    def write(name, size, columns):
        table = survey(rng, size, (0.45, 0.8), "MSTAR", "BIAS", "FIBRE")
        table["NBAR"], table["VETO"] = rng.uniform(1e-4, 4e-4, size), rng.random(size) > 0.1
        np.savetxt(folder / name, np.column_stack([table[name] for name in columns.split()]))
        table["FKP"] = 1 / (1 + 1e4 * table["NBAR"])
        return selected(table[table["VETO"]], 0.5, 0.75, 0.31, ["FIBRE", "FKP"])

    (folder / "randoms").mkdir()
    name = "randoms/Patchy-Mocks-Randoms-DR12NGC-COMPSAM_V6C_x50.dat"
    randoms = write(name, 1200, "RA DEC Z NBAR BIAS VETO FIBRE")
    for mock in MOCKS:
        name = f"mocks/Patchy-Mocks-DR12NGC-COMPSAM_V6C_{mock}.dat"
        yield write(name, 400, "RA DEC Z MSTAR NBAR BIAS VETO FIBRE"), randoms


def pinocchio_box(folder, rng):
    hubble = FlatLambdaCDM(100, 0.285).H(1).value
    for mock in MOCKS:
        mass, (initial, final) = (
            10 ** rng.uniform(12.8, 14, 2000),
            rng.uniform(0, 1500, (2, 2000, 3)),
        )
        velocity = rng.normal(0, 1500, (2000, 3))
        rows = np.c_[np.arange(2000), mass, initial, final, velocity, np.full(2000, 20)]
        path = folder / f"mocks/pinocchio.1.0000.{mock}.catalog.out"
        for part, some in enumerate(np.array_split(rows, 2)):
            np.savetxt(f"{path}.{part}", some, header="Group catalog for redshift 1.000000")
        final[:, 0] = (final[:, 0] + 2 * velocity[:, 0] / hubble) % 1500
        yield covflow.Catalog(final[(mass > 1e13) & (final[:, 0] < 300)]), None


def pinocchio_lightcone(folder, rng):
    low = np.arange(0.8, 1.2, 0.05)
    np.savetxt(
        folder / "mocks/pinocchio.r0001.nz.out", np.c_[low, low + 0.05, np.ones((8, 3))], "%.3f"
    )
    for mock in MOCKS:
        rows = rng.random((800, 13))
        theta = np.degrees(np.arcsin(rng.uniform(np.sin(np.pi / 3), 1, 800)))
        phi, z = rng.uniform(0, 360, 800), rng.uniform(0.8, 1.2, 800)
        rows[:, [9, 10, 12]] = np.c_[theta, phi, z]
        header = "Group catalog on the Past Light Cone"
        np.savetxt(folder / f"mocks/pinocchio.{mock}.plc.out", rows, header=header)
        yield on_sky(phi, theta, z, 0.285)[(z > 0.9) & (z < 1.1)], None


LAYOUTS = [ezmock, patchy, pinocchio_box, pinocchio_lightcone]


def loaded_mocks(workflow):
    """Each mock's galaxies and its two random subsets, as the run draws them."""
    inputs = find_inputs(workflow)
    job = Job.of(workflow, inputs.shared_randoms, workflow.path)
    for files in inputs.mocks:
        mock = job.load(files)
        yield mock.galaxies["main"].catalog, [job.randoms.subset(mock, "main", k) for k in (0, 1)]


def assert_counted(counts, data, subsets, bins):
    np.testing.assert_allclose(counts["dd"], double_loop(data, None, bins), rtol=1e-12)
    assert counts["dd"].sum() > 10
    for number, randoms in enumerate(subsets):
        assert len(randoms) == len(data)
        np.testing.assert_allclose(
            counts["dr"][number], double_loop(data, randoms, bins), rtol=1e-12
        )
        np.testing.assert_allclose(
            counts["rr"][number], double_loop(randoms, None, bins), rtol=1e-12
        )


def test_every_example_is_run():
    others = {"angular", "desi", "halo_boxes"}
    assert {path.stem for path in EXAMPLES.glob("*.toml")} == others | {f.__name__ for f in LAYOUTS}


def test_the_halo_example(tmp_path, run):
    rng = np.random.default_rng(3)
    (tmp_path / "haloes").mkdir()
    for name in range(2):
        position, velocity = rng.uniform(0, 500, (2, 900, 3))
        mass = 10 ** rng.uniform(13, 14.6, 900)
        np.savez(tmp_path / f"haloes/{name}.npz", mass=mass, position=position, velocity=velocity)
    keys = tomllib.loads((EXAMPLES / "halo_boxes.toml").read_text())
    path = write_workflow(tmp_path, keys, mocks={"count": 2})
    make = runpy.run_path(shutil.copy(EXAMPLES / "hod.py", tmp_path))["make"]
    cov = run(path).covariance
    size = len(make("1", random_stream(1, "1", "function"), "x"))
    np.testing.assert_allclose(
        covflow.open_counts(tmp_path / "runs/work", "wp")["dd_norm"][3:], size * (size - 1) / 2
    )
    assert (cov.sizes["bin"], cov.attrs["volume"]) == (8 + 2 * 6 + 1, 1e9)


def test_the_angular_example(tmp_path, run):
    rng = np.random.default_rng(4)
    (tmp_path / "mocks").mkdir()
    mask = Table({"W": np.arange(12 * 16**2) < 4})
    fits.BinTableHDU(mask, fits.Header({"ORDERING": "RING"})).writeto(tmp_path / "mask.fits")
    for name in ("mocks/a", "mocks/b", "galaxies"):
        ra, dec = HEALPix(16).healpix_to_lonlat(rng.integers(4, size=400), *rng.random((2, 400)))
        table = Table({"RA": ra.deg, "DEC": dec.deg, "ZPHOT": rng.uniform(0.2, 0.8, 400)})
        table.write(tmp_path / f"{name}.fits")
    cov = run(shutil.copy(EXAMPLES / "angular.toml", tmp_path), tmp_path / "out").covariance
    assert list(dict.fromkeys(cov["statistic"].values)) == ["far", "near", "far_x_near"]
    # Unclustered points, with over a thousand pairs in the widest bins.
    assert abs(cov["observed"][9::10]).max() < 4 / np.sqrt(1000)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_example(tmp_path, run, layout):
    (tmp_path / "mocks").mkdir()
    expected = list(layout(tmp_path, np.random.default_rng(1)))
    path = shutil.copy(EXAMPLES / f"{layout.__name__}.toml", tmp_path)
    assert run(path, tmp_path / "out").is_complete
    counts, workflow = covflow.open_counts(tmp_path / "out").load(), load_workflow(path)
    drawn = loaded_mocks(workflow)
    for mock, (data, pool), (_, subsets) in zip(MOCKS, expected, drawn, strict=True):
        assert_counted(counts.sel(mock=mock), data, subsets, workflow.statistics["main"].bins)
        for randoms in subsets if pool else ():
            apart = np.abs(randoms.positions[:, None] - pool.positions).max(axis=2)
            assert apart.min(axis=1).max() < 1e-5
            np.testing.assert_allclose(randoms.weights, pool.weights[apart.argmin(axis=1)])


def test_randoms_on_a_footprint_take_the_redshifts_of_their_mock(tmp_path, run):
    rng, expected = np.random.default_rng(2), []
    for mock, redshifts in enumerate([(0.4, 0.45), (0.5, 0.55)]):
        table = survey(rng, 300, redshifts, "W")
        table.write(tmp_path / f"m{mock}.fits")
        expected.append(selected(table, 0, 1, 0.3, ["W"]))
    keys = {
        "mocks": {"files": "m{mock}.fits", "sky": ["RA", "DEC", "Z"], "weight": "W"},
        "cosmology": {"omega_m": 0.3},
        "geometry": {"ra": [150, 156], "dec": [20, 26], "nz_from_mock": True},
        "bins": {"s": [10, 30, 50]},
    }
    path = write_workflow(tmp_path, keys)
    counts, workflow = covflow.open_counts(run(path).folder), load_workflow(path)
    for row, (data, (_, subsets)) in enumerate(zip(expected, loaded_mocks(workflow), strict=True)):
        assert_counted(counts.isel(mock=row), data, subsets, covflow.Bins(s=[10, 30, 50]))
        x, y, z = np.concatenate([each.positions for each in subsets]).T
        distance = np.sqrt(x * x + y * y + z * z)
        apart = np.abs(distance[:, None] - np.linalg.norm(data.positions, axis=1))
        assert apart.min(axis=1).max() < 1e-5
        weights = np.concatenate([each.weights for each in subsets])
        np.testing.assert_array_equal(weights, data.weights[apart.argmin(axis=1)])
        assert stats.kstest(np.degrees(np.arctan2(y, x)), "uniform", (150, 6)).pvalue > 1e-3


def test_built_in_mocks_on_a_mask(tmp_path, run):
    from astropy import units

    mask = np.zeros(48)
    mask[:4], mask[20:24] = 1, 0.5
    fits.BinTableHDU(Table({"W": mask}), fits.Header({"ORDERING": "RING"})).writeto(
        tmp_path / "mask.fits"
    )
    geometry = {"box": None, "mask": "mask.fits", "distance": [100, 150]}
    changes = {"mocks": {"count": 20, "density": 2e-4}, "bins": {"los": "midpoint"}}
    path = write_workflow(tmp_path, geometry=geometry, **changes)
    outcome, workflow = run(path), load_workflow(path)
    data, subsets = next(loaded_mocks(workflow))
    volume = 4 / 3 * np.pi * (150**3 - 100**3) * mask.mean()
    assert len(data) == round(2e-4 * volume)
    counts = covflow.open_counts(outcome.folder).isel(mock=0)
    assert_counted(counts, data, subsets, workflow.statistics["main"].bins)

    x, y, z = np.concatenate([each.positions for each in (data, *subsets)]).T
    angles = np.arctan2(y, x) * units.rad, np.arctan2(z, np.hypot(x, y)) * units.rad
    values = mask[HEALPix(2).lonlat_to_healpix(*angles)]
    assert values.all()
    assert stats.binomtest((values == 1).sum(), len(values), 2 / 3).pvalue > 1e-3
    # Unclustered mocks: xi is 0 within four errors of the mean.
    each = covflow.correlation(covflow.open_counts(outcome.folder))["xi"]
    assert (abs(each.mean("mock")) < 4 * each.std("mock", ddof=1) / np.sqrt(20)).all()
