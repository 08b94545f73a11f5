"""n(z), P(k) and distances are the same however their table is laid out."""

import numpy as np
import pytest
from astropy.table import Table

from covflow import InputError
from covflow.catalogs.survey.cosmology import Cosmology
from covflow.catalogs.survey.geometry import Geometry
from covflow.catalogs.survey.spectrum_file import read_spectrum
from tests.notes import warns

MODEL = Cosmology(omega_m=0.3)
EDGES = np.array([0.0, 0.125, 0.25, 0.5, 0.625, 1.0])
Z, N = (EDGES[1:] + EDGES[:-1]) / 2, np.array([1.0, 3, 4, 6, 7]) * 1e-4
COLUMNS = {
    "z": Z,
    "low": EDGES[:-1],
    "high": EDGES[1:],
    "n": N,
    "n4": N * 1e4,
    "dn": N / np.diff(EDGES),
    "d": MODEL.distance(Z),
    "gpc": MODEL.distance(Z) / 1e3,
    "other": np.arange(5.0)[::-1] + 7,
    "text": ["LRG"] * 5,
}


def save(path, header, columns, delimiter=" "):
    rows = zip(*(COLUMNS[name] for name in columns.split()), strict=True)
    path.write_text("\n".join([header, *(delimiter.join(map(str, row)) for row in rows)]))
    return str(path)


def drawn(path, **keys):
    geometry = Geometry.parse({"nz": str(path), **keys})
    return geometry.draw(50, np.random.default_rng(1), cosmology=MODEL).positions


@pytest.mark.parametrize(
    ("header", "columns", "kind", "plain"),
    [
        ("n z", "n z", "density", "z n"),
        ("# nbar Redshift", "n z", "density", "z n"),
        ("# n(z) table", "z n", "density", "z n"),
        ("# Photometric redshift", "z other", "density", "z other"),
        ("tracer z nbar", "text z n", "density", "z n"),
        ("", "z text n", "density", "z n"),
        ("z N n", "z other n", "density", "z n"),
        ("Z WEIGHT NZ", "z other n", "density", "z n"),
        ("zmin zmax nbar", "low high n", "density", "low high n"),
        ("n(z) z_hi sample z_lo", "n high text low", "density", "low high n"),
        ("# zcen,zlow,zhigh,nbar,wfkp", "z low high n other", "density", "low high n"),
        ("zmid zlow zhigh mine N", "z low high n other", "density", "low high n"),
        ("zmid zlow zhigh Vol n(z)", "z low high other n", "density", "low high n"),
        ("zmid zlow zhigh n(z) Nbin", "z low high other n", "counts", "low high n"),
        ("zlow zhigh dN/dz", "low high dn", "counts", "low high n"),
        ("# z nbar [10^-4 h^3/Mpc^3]", "z n4", "density", "z n"),
        ("# z n(z) [(h/Mpc)^3]", "z n", "density", "z n"),
    ],
)
def test_nz_by_name(tmp_path, header, columns, kind, plain):
    numbers = [1, 2, 3][: len(plain.split())]
    clean = Geometry(nz=save(tmp_path / "a", "", plain), nz_columns=numbers, nz_kind=kind)
    named = Geometry(nz=save(tmp_path / "b", header, columns), nz_kind=kind)
    expected, found = clean.extent(MODEL).shells, named.extent(MODEL).shells
    np.testing.assert_array_equal(found.edges, expected.edges)
    np.testing.assert_allclose(found.density, expected.density, rtol=1e-12)


@pytest.mark.parametrize("suffix", ["csv", "ecsv", "fits"])
def test_nz_in_other_formats(tmp_path, suffix):
    Table({"NAME": COLUMNS["text"], "NBAR": N, "Z": Z}).write(tmp_path / f"nz.{suffix}")
    clean = drawn(save(tmp_path / "clean", "", "z n"))
    np.testing.assert_array_equal(drawn(tmp_path / f"nz.{suffix}"), clean)
    np.testing.assert_array_equal(drawn(tmp_path / f"nz.{suffix}", nz_columns=[3, 2]), clean)
    gapped = Table({"Z": Z, "NBAR": np.ma.masked_equal([1, 2, 99, 4, 5], 99)})
    gapped.write(tmp_path / f"gap.{suffix}")
    with pytest.raises(InputError, match=r"gap.*(line|row)"):
        drawn(tmp_path / f"gap.{suffix}")


@pytest.mark.parametrize(
    ("header", "columns", "kind", "message"),
    [
        ("z dN/dz", "z n", "density", 'nz_kind = "counts"'),
        ("zmin zmax N", "low high n", "density", 'nz_kind = "counts"'),
        ("z n[deg^-2]", "z n", "density", 'nz_kind = "counts"'),
        ("z nbar", "z n", "counts", 'nz_kind = "density"'),
        ("z north south", "z n other", "density", "Set nz_columns"),
    ],
)
def test_nz_of_another_kind_is_refused(tmp_path, header, columns, kind, message):
    with pytest.raises(InputError, match=message):
        drawn(save(tmp_path / "nz", header, columns), nz_kind=kind)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("# k/h P", "z d"),
        ("# k [h/Mpc] P(k) [(Mpc/h)^3]", "z d"),
        ("#  1:k (h/Mpc)   2:P (Mpc/h)^3", "z d"),
        ("k P_cb P_m", "z d other"),
        ("P(k) k", "d z"),
        ("k modes Pk", "z other d"),
        ("k P_nl P_lin", "z other d"),
        ("model k power", "text z d"),
    ],
)
def test_spectrum_by_name(tmp_path, header, columns):
    path = save(tmp_path / "pk", header, columns)
    np.testing.assert_array_equal(read_spectrum(path).k, Z)
    np.testing.assert_array_equal(read_spectrum(path).power, COLUMNS["d"])


def test_units_of_a_spectrum(tmp_path):
    spectrum = read_spectrum(save(tmp_path / "a", "k (h/kpc),P (Gpc/h)^3", "z n", ","))
    np.testing.assert_allclose([spectrum.k, spectrum.power], [Z * 1e3, N * 1e9])
    with warns("unit-without-h", naming="1/Mpc"):
        read_spectrum(save(tmp_path / "b", "# k [1/Mpc] P", "z n"))
    with pytest.raises(InputError, match="Delta2 is neither k nor P"):
        read_spectrum(save(tmp_path / "c", "# k Delta2", "z n"))


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("z chi(z)", "z d"),
        ("chi z", "d z"),
        ("model z D_L D_C", "text z other d"),
        ("# z distance [Gpc/h]", "z gpc"),
    ],
)
def test_distances_by_name(tmp_path, header, columns):
    cosmology = Cosmology(table=save(tmp_path / "d", header, columns))
    np.testing.assert_allclose(cosmology.distance(Z), COLUMNS["d"], rtol=1e-9)


@pytest.mark.parametrize(
    ("header", "columns", "code"),
    [
        ("z r[Mpc]", "z d", "unit-without-h"),
        ("z D_L", "z d", "distance-not-comoving"),
        ("", "d z", "odd-distances"),
    ],
)
def test_doubtful_distances_warn(tmp_path, header, columns, code):
    with warns(code, naming=str(tmp_path / "d")):
        Cosmology(table=save(tmp_path / "d", header, columns)).redshift_range()
