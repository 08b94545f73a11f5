import numpy as np
import pytest

from covflow.catalogs.reading.formats.decoding import decode_text
from covflow.catalogs.reading.tables import read_columns, read_table
from covflow.errors import InputError


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_every_unicode_form_decodes_alike(encoding, end):
    text = 'seed = 1\nfiles = "Keihänen/*.fits"  # Ω\n'
    assert decode_text(text.replace("\n", end).encode(encoding), "w.toml") == text


def test_a_code_page_passes_only_in_comments():
    assert decode_text("seed = 1 # Keihänen".encode("cp1252"), "w").startswith("seed = 1 # Keih")
    with pytest.raises(InputError, match=r"w\.toml, line 2.*UTF-8"):
        decode_text('seed = 1\nfiles = "#1/ä.fits"'.encode("cp1252"), "w.toml")


def test_a_table_may_hold_nan_but_no_gap(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("k,P\n1,nan\n2,3\n")
    names, rows = read_columns(path, "text")
    assert names == ["k", "P"]
    np.testing.assert_array_equal(rows, [[1, np.nan], [2, 3]])
    path.write_text("k,P\n1,2\n2,\n3,4\n")
    with pytest.raises(InputError, match="line 3, column P"):
        read_table(path)


def test_reference_tables_equal_loadtxt(reference):
    patterns = ["tables/*", "pycorr/**/*.txt", "mr19/*bins", "mr19/*.DD", "pinocchio/*nz.out"]
    paths = [path for pattern in patterns for path in reference.glob(pattern)]
    assert len(paths) > 80
    for path in paths:
        np.testing.assert_array_equal(read_table(path), np.loadtxt(path), err_msg=str(path))
    names, _ = read_columns(reference / "tables/ELGnotqso_full_HPmapcut_nz.txt", "text")
    assert names[:4] == ["zmid", "zlow", "zhigh", "n(z)"]
    assert read_columns(reference / "pinocchio/pinocchio.example.nz.out", "text")[0][0] == "col1"
