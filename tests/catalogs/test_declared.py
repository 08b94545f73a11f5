"""What a file says beside its numbers: units, missing values, and values never written."""

import gzip
import hashlib
import warnings

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import Table

from covflow import Catalog, InputError, read_catalog
from covflow.catalogs.loading import check_file, load_catalog, load_catalogs
from covflow.catalogs.reading.formats.registry import linked_files
from covflow.catalogs.reading.units import conversion
from covflow.catalogs.source import Source
from covflow.catalogs.survey.cosmology import Cosmology
from tests.notes import warns

FLAT = Cosmology(omega_m=0.3)
FIRST_ID = 39627793024027648


def with_astropy(format, **options):
    def write(path, columns, units):
        table = Table()
        for name, values in columns.items():
            table[name] = values
            table[name].unit = units.get(name) and u.Unit(units[name], parse_strict="silent")
        with warnings.catch_warnings(action="ignore"):
            table.write(path, format=format, overwrite=True, **options)

    return write


def hdf5(marks):
    def write(path, columns, units):
        with h5py.File(path, "w") as file:
            for name, values in columns.items():
                fill = {"fillvalue": -99} if marks == "fillvalue" else {}
                dataset = file.create_dataset(name, data=np.ma.filled(values, -99), **fill)
                if fill and name in units:
                    file.attrs[f"{name}_unit"] = units[name]
                elif not fill:
                    dataset.attrs.update({marks: [-99], "Units": np.bytes_(units.get(name, ""))})

    return write


def parquet(path, columns, units):
    arrays = [pa.array(np.ma.getdata(v), mask=np.ma.getmaskarray(v)) for v in columns.values()]
    fields = [
        pa.field(name, array.type, metadata={"unit": units.get(name, "")})
        for name, array in zip(columns, arrays, strict=True)
    ]
    pq.write_table(pa.table(arrays, pa.schema(fields)), path)


def text(header, delimiter=" ", gap="nan"):
    def write(path, columns, units):
        rows = zip(*(np.ma.array(values).tolist() for values in columns.values()), strict=True)
        lines = [delimiter.join(gap if v is None else repr(v) for v in row) for row in rows]
        path.write_text("\n".join([header(list(columns), units), *lines]))

    return write


def after_names(names, units):
    return "# " + " ".join(f"{n} [{units[n]}]" if n in units else n for n in names)


def in_names(names, units):
    return ",".join(f"{n} ({units[n]})" if n in units else n for n in names)


def in_a_row(names, units):
    return "# null: -99\n" + "\t".join(names) + "\n" + "\t".join(units.get(n, "-") for n in names)


def in_a_key(names, units):
    key = [f"# {k} {n} of a galaxy [{units.get(n, '')}]" for k, n in enumerate(names, 1)]
    return "\n".join([*key, "# " + "\xa0".join(names)])


WRITERS = {
    "fits": with_astropy("fits"),
    "fits with masks": with_astropy("fits", serialize_method="data_mask"),
    "ecsv": with_astropy("ascii.ecsv"),
    "ecsv with masks": with_astropy("ascii.ecsv", serialize_method="data_mask"),
    "astropy's hdf5": with_astropy("hdf5", path="data", serialize_meta=True),
    "astropy's parquet": with_astropy("parquet"),
    "netcdf": hdf5("_FillValue"),
    "hdf5": hdf5("fillvalue"),
    "parquet": parquet,
    "text": text(after_names),
    "csv": text(in_names, ",", ""),
    "tabs": text(in_a_row, "\t", "-99"),
    "key": text(in_a_key),
}
PER_DEGREE = {"deg": 1, "rad": np.pi / 180, "arcmin": 60, "arcsec": 3600}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_catalogue_with_units_and_gaps_reads_as_the_arrays_it_came_from(tmp_path, kind):
    rng, path = np.random.default_rng(list(kind.encode())), tmp_path / "mock"
    ra, dec, z, w, x = rng.uniform(0.1, 1, (5, 60)) * [[360], [80], [1], [1], [100]]
    angle = rng.choice(list(PER_DEGREE)[1:])
    n = np.ma.array(rng.integers(0, 3, 60), mask=rng.random(60) < 0.25)
    ids = np.ma.array(FIRST_ID + np.arange(60), mask=rng.random(60) < 0.25)
    w = np.ma.array(w, mask=rng.random(60) < 0.25)
    columns = {"ra": ra * PER_DEGREE[angle], "dec": np.radians(dec), "z": z, "x": 1000 * x}
    units = {"ra": str(angle), "dec": "rad", "x": "kpc/h"}
    WRITERS[kind](path, columns | {"n": n, "id": ids, "w": w}, units)

    def assert_keeps(select, kept):
        catalog = read_catalog(path, sky=["ra", "dec", "z"], select=select, cosmology=FLAT)
        expected = Catalog.from_sky(ra, dec, FLAT.distance(z))[kept.filled(False)]
        np.testing.assert_allclose(catalog.positions, expected.positions, rtol=0, atol=1e-9)

    assert_keeps("id % 2 == 1 and w > 0.3", (ids % 2 == 1) & (w > 0.3))
    assert_keeps("isfinite(n) and n != 0", n != 0)
    assert_keeps("not isfinite(n) or n & 1 == 1", np.ma.array((n % 2 == 1).filled(True)))
    for select, kept in (("n != 0", n != 0), ("not w < 0.5", w >= 0.5)):
        with warns("missing-values", naming=f"mock: in {kept.mask.sum()} of 60 rows"):
            assert_keeps(select, kept)
    for length in ("x", "x / 1000"):
        np.testing.assert_allclose(read_catalog(path, position=[length] * 3).positions.T, [x] * 3)
    for weight in ("w", "2 * n"):
        with pytest.raises(InputError, match="missing"):
            read_catalog(path, position=["x"] * 3, weight=weight)
    with pytest.raises(InputError, match=r"mock: column .*dec.* 'rad', and position needs Mpc/h"):
        check_file(Source(position=("x", "dec", "x")), path)


@pytest.mark.parametrize(
    ("quantity", "factor", "units"),
    [
        ("length", 1, "Mpc/h, h^-1 Mpc, Mpc h-1, Mpc / littleh, cMpc/h, h⁻¹Mpc, comoving Mpc/h"),
        ("length", 1, "$h^{-1}$Mpc, Mpc.h**(-1), MPC/H, , -, none"),
        ("length", 1e-3, "kpc/h, ckpc h**-1, kpc"),
        ("length", 1e3, "Gpc/h"),
        ("length", None, "m, lyr, Mpc h, pMpc, physical Mpc/h, Mpc/h^2, 10 kpc/h, deg, code"),
        ("angle", 1, "deg, Degrees, decimal degrees, deg (J2000), 0-360 deg"),
        ("angle", 15, "hourangle, h"),
        ("velocity", 1, "km/s, km s-1, km / s, km.s**-1"),
        ("velocity", 1e-3, "m/s"),
        ("velocity", None, "Mpc/h, km, km/s sqrt(a)"),
        ("redshift", 1 / 299792.458, "km/s"),
        ("redshift", 1, "redshift, dimensionless"),
    ],
)
def test_spellings_of_units(quantity, factor, units):
    for unit in units.split(", "):
        found = conversion(unit, quantity)
        assert (found and found(np.ones(1))[0]) == factor, unit


@pytest.mark.parametrize(
    ("header", "factor"),
    [
        ("# positions are in kpc/h\n# x y z", 1e-3),
        ("# x, y and z in kpc/h, v in km/s\n# x y z", 1e-3),
        ("# x: kpc/h\n# y: kpc/h\n# z: kpc/h\n# x y z", 1e-3),
        ("# units: kpc/h\nx y z", 1e-3),
        ("x[kpc/h] y[kpc/h] z[kpc/h]", 1e-3),
        ("# x y z\n# (Gpc/h) (Gpc/h) (Gpc/h)", 1e3),
        (
            "# box 1 Gpc/h\n# 1 Gpc/h\n# z = 0.5 (1 Gpc/h)\n# missing: 1\n# size in kpc/h\n# x y z",
            1,
        ),
        ("# x (along the 10 deg stripe)\n# x y z", 1),
    ],
)
def test_units_in_the_words_of_a_header(tmp_path, header, factor):
    (tmp_path / "a.txt").write_text(f"{header}\n1.0 2.0 4.0\n")
    assert (read_catalog(tmp_path / "a.txt").positions / factor).tolist() == [[1, 2, 4]]


def test_units_that_leave_a_doubt(tmp_path):
    path = tmp_path / "mock_12.txt"
    path.write_text("# x [Mpc] y [Mpc] z [Mpc]\n1.0 2.0 4.0\n")
    with warns("unit-without-h", naming="mock_*.txt"):
        assert read_catalog(path).positions.tolist() == [[1, 2, 4]]
    path.write_text("# x y z [kpc/h]\n1.0 2.0 4.0\n")
    with pytest.raises(InputError, match="z has the unit 'kpc/h', and x has none"):
        read_catalog(path)
    with warns("unit-not-converted", naming="z + 1"):
        assert read_catalog(path, position=["x", "y", "z + 1"]).positions.tolist() == [[1, 2, 5]]


def test_velocities_and_pinocchios_key(tmp_path):
    key = "# Group catalog for z\n# 6- 8) final position (kpc/h)\n# 9-11) velocity (m/s)\n"
    (tmp_path / "a.out").write_text(key + "1 1e13 0 0 0 1000 2000 3000 0 0 400000 10\n")
    keys = {"velocity": "vz", "axis": "z", "redshift": 3, "box_size": 10}
    moved = read_catalog(tmp_path / "a.out", **keys, cosmology={"omega_m": 1})
    np.testing.assert_allclose(moved.positions, [[1, 2, 5]])


def test_arrays_with_units_and_masks():
    expected = Catalog.from_sky([180.0], [0.5]).positions
    np.testing.assert_allclose(
        Catalog.from_sky([np.pi] * u.rad, [30] * u.arcmin).positions, expected
    )
    with pytest.raises(InputError, match="positions has the unit deg"):
        Catalog(np.ones((1, 3)) * u.deg)
    with pytest.raises(InputError, match=r"bitweights: .* masked"):
        Catalog(np.ones((2, 3)), bitweights=np.ma.array([1, 2], mask=[0, 1]))


def test_odd_ways_of_fits_and_netcdf(tmp_path):
    path, ones = tmp_path / "a.fits", {axis: np.ones(3) for axis in "xyz"}
    unsigned = np.ma.array([1, 2, 3], "u2", mask=[0, 1, 0], fill_value=7)
    Table({**ones, "u": unsigned, "f": [-9.5, 1, 1], "i": [1, 2, -9]}).write(path)
    with fits.open(path, "update") as file, warnings.catch_warnings(action="ignore"):
        file[1].header.update(TNULL5=-9.5, TNULL6="-9")
    for column, row in (("u", 1), ("f", 0), ("i", 2)):
        with pytest.raises(InputError, match=f"row {row} .*missing"):
            read_catalog(path, weight=column)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({**ones, "w": [1, 2, 3]})
        file["w"].attrs.update(scale_factor=0.5, add_offset=1)
    assert read_catalog(tmp_path / "a.h5", weight="w").weights.tolist() == [1.5, 2, 2.5]


def test_missing_text_bits_and_choices(tmp_path):
    path, ones = tmp_path / "a", {axis: [1.0, 2, 3] for axis in "xyz"}
    pq.write_table(pa.table({**ones, "t": ["LRG", None, "ELG"], "n": [2, None, 0]}), path)
    with warns("missing-values", naming="1 of 3 rows"):
        assert len(read_catalog(path, select="t != 'LRG'")) == 1
    assert len(read_catalog(path, select="t == '' or t != 'LRG'")) == 2
    with warns("missing-values", naming="where(n > 0, n, 1)"):
        assert read_catalog(path, weight="where(n > 0, n, 1)").weights.tolist() == [2, 1, 1]
    assert read_catalog(path, weight="where(isfinite(n), n, 5)").weights.tolist() == [2, 5, 0]
    with pytest.raises(InputError, match=r"row 1 .*bitweights column n has no value"):
        read_catalog(path, bitweights="n")
    path.write_text("x,y,z,t\n1,2,3,LRG\n1,2,3,\n")
    with warns("empty-text", naming="t != 'LRG'"):
        assert len(read_catalog(path, select="t != 'LRG'")) == 1


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("between", [" ", "\xa0"])
def test_no_break_spaces(tmp_path, encoding, between):
    path = tmp_path / "a.txt"
    path.write_bytes(f"#\xa0z\xa0y\xa0x\n1.5{between}2.5{between}3.5\n".encode(encoding))
    assert read_catalog(path).positions.tolist() == [[3.5, 2.5, 1.5]]


POINTS = np.arange(1.0, 601).reshape(200, 3)


def virtual(folder, rows=200):
    layout = h5py.VirtualLayout((rows, 3), float)
    for part in (0, 1):
        with h5py.File(folder / f"{part}.h5", "w") as file:
            file["pos"] = POINTS[100 * part :][:100]
        layout[100 * part : 100 * part + 100] = h5py.VirtualSource(f"{part}.h5", "pos", (100, 3))
    with h5py.File(folder / "mock.h5", "w") as file:
        file.create_virtual_dataset("pos", layout)
    return folder / "mock.h5"


def assert_refused(path, reason):
    for read in (read_catalog, lambda path: check_file(Source(), path)):
        with pytest.raises(InputError, match=rf"mock\.h5: column pos .*{reason}"):
            read(path)


def test_virtual_datasets_need_all_their_parts(tmp_path):
    path = virtual(tmp_path)
    np.testing.assert_array_equal(read_catalog(path).positions, POINTS)
    assert linked_files(path) == [str(tmp_path / f"{part}.h5") for part in (0, 1)]
    with h5py.File(tmp_path / "1.h5", "w") as file:
        file.create_dataset("pos", (100, 3), float)
    assert_refused(path, "never written")
    (tmp_path / "1.h5").unlink()
    assert_refused(path, r"1\.h5 is not there")
    assert_refused(virtual(tmp_path, 201), "3 of its 603 values have no source")
    path.write_bytes(gzip.compress(virtual(tmp_path).read_bytes()))
    assert_refused(path, "not compressed")


def test_hdf5_values_that_were_never_written(tmp_path):
    path, raw = tmp_path / "mock.h5", tmp_path / "raw"

    def write(rows, **options):
        with h5py.File(path, "w") as file:
            file.create_dataset("pos", (200, 3), float, **options)[:rows] = POINTS[:rows]
        return path

    assert_refused(write(100, chunks=(50, 3)), "2 of its 4 chunks")
    assert_refused(write(100, external=[(str(raw), 0, 4800)]), "too short")
    with warns("blank-rows", naming="30 of 200 rows"):
        read_catalog(write(170))
    assert len(read_catalog(path, select="pos[0] > 0")) == 170
    with pytest.raises(InputError, match=r"row 170 .*missing"):
        read_catalog(write(170, fillvalue=-1))


@pytest.mark.parametrize("kind", ["fits", "hdf5", "csv"])
def test_deferred_catalogues_in_one_pass_equal_those_read_alone(tmp_path, monkeypatch, kind):
    monkeypatch.setattr("covflow.catalogs.reading.formats.table.BLOCK_ROWS", 64)
    monkeypatch.setattr("covflow.catalogs.loading._ROWS_AT_ONCE", 37)
    rng, paths = np.random.default_rng(1), [tmp_path / "a", tmp_path / "b"]
    for path, rows in zip(paths, (200, 500), strict=True):
        ra, dec, z, w = rng.random((4, rows)) * [[360], [90], [1], [1]]
        WRITERS[kind](path, {"ra": ra, "dec": dec, "z": z.astype("f4"), "w": w}, {})
    paths[1].write_bytes(gzip.compress(paths[1].read_bytes()))
    keys = {"sky": ["ra", "dec", "z"], "weight": "w * z", "properties": {"z": "z"}}
    sources = [Source.parse(keys | {"select": cut}) for cut in ("z < 0.4", "z > 0.3", "")]
    digests = {}
    pools = load_catalogs(sources, paths, FLAT, deferred=True, digests=digests)
    assert digests == {str(path): hashlib.sha256(path.read_bytes()).hexdigest() for path in paths}
    for source, pool in zip(sources, pools, strict=True):
        eager = load_catalog(source, paths, FLAT)
        assert (len(pool), pool.rows_by_file) == (len(eager), eager.rows_by_file)
        for rows in (rng.permutation(len(pool))[:99], slice(3, None, 7), eager.weights > 0.1):
            np.testing.assert_array_equal(pool[rows].positions, eager[rows].positions)
            np.testing.assert_array_equal(pool[rows].weights, eager[rows].weights)
            np.testing.assert_array_equal(pool[rows].properties["z"], eager[rows].properties["z"])
        np.testing.assert_array_equal(pool.positions, eager.positions)
    with pytest.raises(InputError, match=r"row \d+ .*outside -90 to 90"):
        load_catalogs([Source(sky=("dec", "ra", "z"))], paths, FLAT, deferred=True)
