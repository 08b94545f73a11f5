"""Files as simulations and surveys really hand them out."""

import shutil
import subprocess
import sys

import h5py
import hdf5plugin
import numpy as np
import pytest
from astropy.table import Table

import covflow
from covflow.catalogs.survey.spectrum_file import read_spectrum
from tests.notes import codes, warns
from tests.workflows import from_files, write_points, write_workflow

POINTS = np.random.default_rng(0).random((400, 3)) * 100


def write_snapshot(folder, parts):
    """`parts` has, for each file, the points of gas and of dark matter."""
    for number, kinds in enumerate(parts):
        with h5py.File(folder / f"snap.{number}.hdf5", "w") as file:
            total = [sum(len(part[kind]) for part in parts) for kind in (0, 1)]
            header = {"NumPart_ThisFile": list(map(len, kinds)), "NumPart_Total": total}
            file.create_group("Header").attrs.update(header)
            for kind, points in enumerate(kinds):
                if len(points):
                    file[f"PartType{kind}/Coordinates"] = points
    return folder / "snap.*.hdf5"


@pytest.mark.parametrize(
    ("gas", "keys"),
    [
        (POINTS[:5] + 1, {"position": "Coordinates", "group": "PartType1"}),
        (POINTS[:5] + 1, {"position": "`PartType1/Coordinates`"}),
        ([], {"position": "Coordinates"}),
    ],
)
def test_a_part_of_a_snapshot_may_lack_a_type(tmp_path, gas, keys):
    parts = write_snapshot(tmp_path, [(gas, POINTS[:9]), (gas, []), (gas, POINTS[9:])])
    np.testing.assert_array_equal(covflow.read_catalog(parts, **keys).positions, POINTS)
    with h5py.File(tmp_path / "snap.2.hdf5", "a") as file:
        del file["PartType1"]
    with pytest.raises(covflow.InputError, match=r"snap\.2\.hdf5"):
        covflow.read_catalog(parts, **keys)


def test_gas_never_stands_in_for_dark_matter(tmp_path):
    parts = write_snapshot(tmp_path, [([], POINTS), (POINTS[:5], [])])
    with pytest.raises(covflow.InputError, match="Choose one with group"):
        covflow.read_catalog(parts, position="Coordinates")


def test_blosc_is_read_by_processes_that_never_imported_it(tmp_path):
    with h5py.File(tmp_path / "m.h5", "w") as file:
        for name, column in zip("xyz", POINTS.round().T, strict=True):
            file.create_dataset(f"LSS/{name}", data=column, **hdf5plugin.Blosc(cname="zstd"))
        assert file["LSS/x"].id.get_storage_size() < 8 * len(POINTS)
    np.testing.assert_array_equal(covflow.read_catalog(tmp_path / "m.h5").positions, POINTS.round())
    read = "from covflow.catalogs.loading import read_catalog; read_catalog('m.h5')"
    subprocess.run([sys.executable, "-c", read], cwd=tmp_path, check=True)


def test_a_filter_that_is_missing_is_named(tmp_path):
    with h5py.File(tmp_path / "m.h5", "w") as file:
        options = {"compression": 40123, "allow_unknown_filter": True, "chunks": (4, 3)}
        points = file.create_dataset("pos", (4, 3), "f8", **options)
        points.id.write_direct_chunk((0, 0), b"packed")
    with pytest.raises(covflow.InputError, match="HDF5 filter 40123"):
        covflow.read_catalog(tmp_path / "m.h5", position="pos")


def test_a_copy_among_pooled_files_is_warned_of(tmp_path):
    for number in (0, 1):
        write_points(tmp_path / f"r_{number}.fits", 50, number)
    assert len(covflow.read_catalog(tmp_path / "r_*.fits")) == 100
    shutil.copy(tmp_path / "r_0.fits", tmp_path / "r_2.fits")
    with warns("repeated-files", naming="r_2.fits"):
        covflow.read_catalog(tmp_path / "r_*.fits")


@pytest.mark.parametrize("omega_m_h", [0.1, 0.21, 0.4])
def test_what_is_no_power_spectrum_is_known_by_its_shape_or_header(tmp_path, omega_m_h):
    k = np.geomspace(1e-4, 10, 200)
    q = k / omega_m_h  # Bardeen et al. 1986
    series = 1 + 3.89 * q + (16.1 * q) ** 2 + (5.46 * q) ** 3 + (6.71 * q) ** 4
    transfer = np.log1p(2.34 * q) / (2.34 * q) * series**-0.25
    power = 1e7 * k**0.96 * transfer**2

    def read(name, values, header="", rows=slice(None)):
        np.savetxt(tmp_path / name, np.c_[k, values][rows], header=header)
        return read_spectrum(str(tmp_path / name))

    read("p", power, "1:k (h/Mpc)   2:P (Mpc/h)^3")
    for name, values in {"t": 2e7 * transfer, "delta": k**3 * power, "d": k**2 * transfer}.items():
        with pytest.raises(covflow.InputError, match="has the shape of"):
            read(name, values)
    for number, header in enumerate(["  1:k (h/Mpc)   2:-T_cdm/k2", "k T_cdm"]):
        with pytest.raises(covflow.InputError, match=r"T_cdm.* is neither k nor"):
            read(f"short{number}", transfer, header, slice(100, None))


@pytest.mark.parametrize(
    ("pattern", "stems", "names"),
    [("g{region}.fits", ["g%s"], ["g"]), ("Nb*{region}.fits", ["Nb1%s", "Nb2%s"], ["Nb1", "Nb2"])],
)
def test_a_region_need_not_be_a_word_of_its_own(run, tmp_path, pattern, stems, names):
    for seed, name in enumerate(stem % region for stem in stems for region in "NS"):
        write_points(tmp_path / f"{name}.fits", 300, seed)
    outcome = run(write_workflow(tmp_path, regions=["N", "S"], mocks=from_files(pattern)))
    assert covflow.open_counts(outcome.folder)["mock"].values.tolist() == names


def test_twins_are_named_in_a_run(run, tmp_path):
    for seed, name in enumerate(["0", "1", "recon_0"]):
        write_points(tmp_path / f"m_{name}.fits", 300, seed)
    with warns("twins", naming="0 and recon_0"):
        outcome = run(write_workflow(tmp_path, mocks=from_files("m_{mock}.fits")))
    assert any("0 and recon_0" in each for each in outcome.warnings)


def test_each_tracer_is_held_against_its_own_line_of_sight(run, tmp_path):
    write_points(tmp_path / "m.fits", 300, 0, **dict.fromkeys(["vx", "vy", "vz"], np.ones(300)))
    moved = {"velocity": ["vx", "vy", "vz"], "redshift": 0.5, "box_size": 100}
    keys = {
        "mocks": from_files("m.fits") | moved,
        "cosmology": {"omega_m": 0.3},
        "tracers": {axis: {"axis": axis} for axis in "xyz"},
    }

    def seen_along(sights):
        bins = {"s": [10, 20], "mu": 2}
        each = {
            a: {"tracers": [a], "bins": bins | {"los": b}}
            for a, b in zip("xyz", sights, strict=True)
        }
        return write_workflow(tmp_path, name=sights, statistics=each, **keys)

    assert not codes(run(seen_along("xyz")))
    with warns("line-of-sight", naming="along z") as caught:
        run(seen_along("xyy"))
    assert len(caught) == 1


@pytest.mark.parametrize("depth", [{}, {"distance": [100, 200]}])
def test_a_mask_is_enough_for_angles(run, tmp_path, depth):
    (tmp_path / "cap.ply").write_text("1 polygons\npolygon 0 ( 1 caps, 1 weight):\n 0 0 1 0.1\n")
    rng = np.random.default_rng(1)
    for mock in range(2):
        dec = np.degrees(np.arcsin(rng.uniform(0.9, 1, 1500)))
        Table({"ra": rng.uniform(0, 360, 1500), "dec": dec}).write(tmp_path / f"m{mock}.fits")
    keys = {
        "mocks": from_files("m*.fits") | {"sky": ["ra", "dec"]},
        "geometry": {"box": None, "mask": "cap.ply", **depth},
        "reduce": {"ells": None},
    }
    bins = {"s": None, "mu": None, "los": None, "theta": [2, 4, 8]}
    outcome = run(write_workflow(tmp_path, bins=bins, **keys))
    assert "mismatch" not in codes(outcome)
    assert np.abs(outcome.covariance["xi"]).max() < 0.05  # five times the Poisson error
    if not depth:
        with pytest.raises(covflow.InputError, match="depth"):
            run(write_workflow(tmp_path, **keys))
