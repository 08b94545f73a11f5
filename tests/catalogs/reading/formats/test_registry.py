"""What holds for every format."""

import gzip
import urllib.request

import fsspec
import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from astropy.table import Table

from covflow.catalogs.loading import check_file, read_catalog
from covflow.catalogs.reading.formats.registry import open_table
from covflow.catalogs.reading.formats.table import FileOptions, UnreadableFile
from covflow.catalogs.source import Source
from covflow.errors import InputError
from tests.notes import warns


def sample(count):
    rng = np.random.default_rng(3)
    kinds = [("X", ">f8"), ("y", "f4"), ("Z", "i2"), ("bits", "u8"), ("kind", "S3")]
    rows = np.zeros(count, kinds)
    rows["X"], rows["y"], rows["Z"] = rng.uniform(-500, 500, (3, count))
    rows["y"] = np.round(rows["y"] * 4) / 4  # the same in text of any precision
    rows["bits"] = rng.integers(0, 2**64, count, np.uint64)
    rows["kind"] = rng.choice([b"LRG", b"ELG"], count)
    return rows


def columns(rows):
    return {
        name: rows[name].astype(rows[name].dtype.newbyteorder("=")) for name in rows.dtype.names
    }


def write_hdf5(path, datasets, **options):
    with h5py.File(path, "w") as file:
        for name, data in datasets.items():
            file.create_dataset(name, data=data, **options)


def write_numpy(save, path, *arrays, **named):
    with open(path, "wb") as stream:
        save(stream, *arrays, **named)


WRITERS = {
    "fits": lambda path, rows: Table(rows).write(path, format="fits"),
    "hdf5": lambda path, rows: write_hdf5(
        path, {f"a/b/{name}": rows[name] for name in rows.dtype.names}, compression="gzip"
    ),
    "compound": lambda path, rows: write_hdf5(path, {"halos": rows}),
    "parquet": lambda path, rows: pq.write_table(pa.table(columns(rows)), path, 1000),
    "npy": lambda path, rows: write_numpy(np.save, path, rows),
    "npz": lambda path, rows: write_numpy(np.savez_compressed, path, **columns(rows)),
    "structured npz": lambda path, rows: write_numpy(np.savez, path, rows),
    "ecsv": lambda path, rows: Table(rows).write(path, format="ascii.ecsv"),
    "csv": lambda path, rows: Table(rows).write(path, format="ascii.csv"),
    "text": lambda path, rows: Table(rows).write(path, format="ascii.commented_header"),
}
BINARY = list(WRITERS)[:-3]


def assert_reads_back(path, rows):
    keys = {"select": "KIND == 'LRG' and bits & 1 == 1", "weight": "x * Y"}
    kept = rows[(rows["kind"] == b"LRG") & (rows["bits"] % 2 == 1)]
    check_file(Source.parse(keys), path)
    catalog = read_catalog(path, **keys)
    np.testing.assert_array_equal(catalog.positions.T, [kept["X"], kept["y"], kept["Z"]])
    np.testing.assert_array_equal(catalog.weights, kept["X"] * kept["y"])


@pytest.mark.parametrize("kind", WRITERS)
def test_plain_and_gzipped_files_of_several_blocks_read_back(tmp_path, monkeypatch, kind):
    for module in ("table", "arrays", "parquet"):
        monkeypatch.setattr(f"covflow.catalogs.reading.formats.{module}.BLOCK_ROWS", 700)
    rows, path = sample(3000), tmp_path / "mock"
    WRITERS[kind](path, rows)
    assert_reads_back(path, rows)
    with open_table(path, FileOptions()) as table:
        name = table.find("bits", "test")
        bits = [value for b in table.blocks({name: "exact"}) for value in b.values[name].tolist()]
    assert bits == rows["bits"].tolist()
    path.write_bytes(gzip.compress(path.read_bytes(), 1))
    assert_reads_back(path, rows)


@pytest.mark.parametrize("kind", WRITERS)
def test_truncated_and_empty_files_are_named(tmp_path, kind):
    path = tmp_path / "mock"
    WRITERS[kind](path, sample(400))
    whole = path.read_bytes()
    packed = gzip.compress(whole)
    cases = [b"", packed[: len(packed) // 2], packed[:-4], packed[:-8] + bytes(8)]
    if kind in BINARY:
        cases += [whole[: int(len(whole) * part)] for part in (0.002, 0.01, 0.1, 0.25, 0.5, 0.7)]
    for data in cases:
        path.write_bytes(data)
        with pytest.raises(UnreadableFile, match="mock: "):
            read_catalog(path)


@pytest.mark.parametrize(
    ("kind", "old", "new"), [("npy", b"}", b" "), ("fits", b"TFORM2", b"TF0RM2")]
)
def test_a_damaged_header_is_named(tmp_path, kind, old, new):
    path = tmp_path / "mock"
    WRITERS[kind](path, sample(4))
    path.write_bytes(path.read_bytes().replace(old, new, 1))
    with pytest.raises(UnreadableFile, match=r"mock: .*damaged"):
        read_catalog(path)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_without_rows_is_named(tmp_path, kind):
    WRITERS[kind](tmp_path / "mock", sample(0))
    with pytest.raises(UnreadableFile, match=r"mock: .*no rows"):
        read_catalog(tmp_path / "mock")


def test_every_format_from_s3(tmp_path, monkeypatch):
    pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    server.start()
    try:
        endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        options = {"endpoint_url": endpoint, "key": "test", "secret": "test"}
        monkeypatch.setitem(fsspec.config.conf, "s3", options)
        urllib.request.urlopen(urllib.request.Request(f"{endpoint}/mocks", method="PUT")).close()
        rows = sample(50)
        for number, write in enumerate(WRITERS.values()):
            write(tmp_path / f"{number}", rows)
            with fsspec.open(f"s3://mocks/{number}", "wb") as stream:
                stream.write((tmp_path / f"{number}").read_bytes())
            assert_reads_back(f"s3://mocks/{number}", rows)
        with warns("repeated-files"):
            assert len(read_catalog("s3://mocks/*")) == 50 * len(WRITERS)
    finally:
        server.stop()


POINTS = np.arange(1000.0, 1012).reshape(4, 3)


def lists(kind):
    return lambda path: pq.write_table(pa.table({"POS": pa.array(POINTS.tolist(), kind)}), path)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: Table({"POS": POINTS}).write(path, format="fits"),
        lambda path: Table({"POS": POINTS}).write(path, format="ascii.ecsv"),
        lambda path: fits.writeto(path, POINTS),
        lambda path: write_hdf5(path, {"data": POINTS.astype(">f4")}),
        lambda path: write_hdf5(path, {"halos": Table({"POS": POINTS}).as_array()}),
        lambda path: write_numpy(np.save, path, np.asfortranarray(POINTS)),
        lambda path: write_numpy(np.save, path, POINTS.astype(">i4")),
        lambda path: write_numpy(np.savez, path, np.asfortranarray(POINTS), box=1000),
        lists(pa.list_(pa.float32())),
        lists(pa.list_(pa.float64(), 3)),
    ],
)
def test_vector_columns_and_plain_arrays(tmp_path, write):
    write(tmp_path / "mock")
    check_file(Source(), tmp_path / "mock")
    np.testing.assert_array_equal(read_catalog(tmp_path / "mock").positions, POINTS)


@pytest.mark.parametrize("kind", ["fits", "ascii.ecsv", "ascii.csv", "parquet"])
def test_masked_values_are_missing_not_their_fill(tmp_path, kind):
    path = tmp_path / "mock"
    if kind == "parquet":
        pq.write_table(pa.table({"x": [1, 2], "y": [1, None], "z": [1, 2]}), path)
    else:
        Table({"x": [1, 2], "y": np.ma.array([1, 2], mask=[0, 1]), "z": [1, 2]}).write(
            path, format=kind
        )
    with pytest.raises(InputError, match=r"row 1 .*column y: .*missing"):
        read_catalog(path)
    assert len(read_catalog(path, select="isfinite(y)")) == 1


def test_fits_hdus_scales_and_odd_columns(tmp_path):
    path = tmp_path / "mock.fits"
    binary = fits.BinTableHDU.from_columns(
        [
            fits.Column("flags", "11X", array=np.ones((2, 11), bool)),
            fits.Column("ragged", "PJ()", array=[[1], [2, 3]]),
            fits.Column("good", "L", array=[True, False]),
            fits.Column("x", "I", array=[2, 4]),
            fits.Column("y", "I", bzero=2**15, array=np.array([65535, 1], np.uint16)),
            fits.Column("z", "E", array=[5, 6]),
        ]
    )
    text = [
        fits.Column(n, f, array=[7, 8]) for n, f in zip("xyz", ["I4", "D12.4", "F6.1"], strict=True)
    ]
    image = fits.PrimaryHDU(np.zeros((5, 7, 9)))
    fits.HDUList([image, binary, fits.TableHDU.from_columns(text, name="Second")]).writeto(path)
    fits.setval(path, "TSCAL4", value=0.25, ext=1)
    fits.setval(path, "TZERO4", value=100, ext=1)
    catalog = read_catalog(path, weight="good")
    assert catalog.positions.tolist() == [[100.5, 65535, 5], [101, 1, 6]]
    assert catalog.weights.tolist() == [1, 0]
    for hdu in (2, "second"):
        assert read_catalog(path, hdu=hdu).positions.tolist() == [[7] * 3, [8] * 3]
    with pytest.raises(InputError, match=r"no HDU 3, only .*2 \(SECOND\)"):
        read_catalog(path, hdu=3)
    with pytest.raises(InputError, match="holds no table"):
        read_catalog(path, hdu=0)


def test_hdf5_groups(tmp_path):
    path = tmp_path / "mock.h5"
    write_hdf5(path, {"halos/pos": POINTS, "galaxies/pos": -POINTS[:2], "halos/mass": np.ones(4)})
    with h5py.File(path, "a") as file:
        file["halos/loop"] = h5py.SoftLink("/")
    with h5py.File(path):  # as in a notebook that has looked at it
        np.testing.assert_array_equal(read_catalog(path, group="galaxies").positions, -POINTS[:2])
    assert len(read_catalog(path, group="/galaxies/pos")) == 2
    for keys, message in [
        ({"position": "pos"}, "more than one place"),
        ({"group": "halo"}, "Did you mean 'halos'"),
        ({"position": "`galaxies/pos`", "weight": "mass"}, "differ in their number of rows"),
    ]:
        with pytest.raises(InputError, match=message):
            read_catalog(path, **keys)


def test_names_that_differ_only_in_case(tmp_path):
    np.savez(tmp_path / "a.npz", pos=POINTS, Mass=np.ones(4), MASS=np.zeros(4))
    assert read_catalog(tmp_path / "a.npz", weight="Mass").weights.all()
    with pytest.raises(InputError, match="any of 'Mass', 'MASS'"):
        read_catalog(tmp_path / "a.npz", weight="mass")


def test_pickles_and_transposed_arrays_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", {"x": 1})
    np.savez(tmp_path / "b.npz", pos=POINTS, meta={"x": 1})
    np.save(tmp_path / "c.npy", np.zeros((3, 5000)))
    assert len(read_catalog(tmp_path / "b.npz")) == 4
    for name, message in [("a.npy", "pickled"), ("b.npz", "pickled"), ("c.npy", "one row for")]:
        with pytest.raises(InputError, match=message):
            read_catalog(tmp_path / name, weight="meta")
