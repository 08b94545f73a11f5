import gzip
import re

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy import stats

from covflow import Catalog, InputError
from covflow.catalogs.survey.geometry import Geometry
from covflow.catalogs.survey.healpix import pixel_directions, pixel_radius, ring_to_faces
from covflow.catalogs.survey.mangle import parse_polygons
from tests.notes import warns

healpix = pytest.importorskip("astropy_healpix")

OCTANT = """\
2 polygons
pixelization 0s
snapped
polygon 0 ( 3 caps, 1 weight, 0 pixel, 1.570796326794897 str):
 1 0 0 1
 0 1 0 1
 0 0 -1 -1
polygon 7 ( 1 caps, 0.25 weight, 0 pixel, 3.141592653589793 str):
 0 0 1 0.5
"""


def sky_of(path, **keys):
    return Geometry.parse({"mask": str(path), "distance": [0, 1], **keys}).extent().sky


def save_text(tmp_path, text, encoding="utf-8"):
    (tmp_path / "mask.ply").write_bytes(text.encode(encoding))
    return tmp_path / "mask.ply"


def save_map(path, columns, **header):
    table = fits.table_to_hdu(Table(columns))
    table.header.update({"ORDERING": "RING", **header})
    table.writeto(path, overwrite=True)
    return path


def assert_follows(cells, shares):
    counts = np.bincount(cells, minlength=len(shares))
    assert not counts[shares == 0].any()
    expected = shares[shares > 0] * len(cells) / shares.sum()
    assert stats.chisquare(counts[shares > 0], expected).pvalue > 1e-3


@pytest.mark.parametrize("nside", [1, 2, 16, 128])
def test_pixel_radius_bounds_every_corner(nside):
    pixels = np.arange(12 * nside**2)
    centres = pixel_directions(pixels, nside, "nested")
    for dx, dy in [(0, 0), (0, 1), (1, 0), (1, 1)]:
        corners = pixel_directions(pixels, nside, "nested", float(dx), float(dy))
        assert np.sum(centres * corners, axis=1).min() > np.cos(pixel_radius(nside))


@pytest.mark.parametrize("layout", ["ring", "nested", "gzipped", "partial"])
def test_healpix_layouts(tmp_path, layout):
    # In RING order the first 4 + 8 + 12 pixels are the north cap; the next ring has 16.
    ring = np.zeros(192)
    ring[:24], ring[[30, 150]], ring[100:110], ring[111] = 1, 0.25, -1.6375e30, np.nan
    path = tmp_path / ("mask.fits.gz" if layout == "gzipped" else "mask.fits")
    if layout == "nested":
        values = ring[healpix.HEALPix(4).nested_to_ring(np.arange(192))]
        save_map(path, {"OTHER": np.ones(192), "W": values}, ORDERING="NESTED")
    elif layout == "partial":
        pixels = np.flatnonzero(ring)[::-1]
        save_map(path, {"PIXEL": pixels, "W": ring[pixels]}, NSIDE=4, INDXSCHM="EXPLICIT")
    else:
        save_map(path, {"W": ring.reshape(12, 16)}, NSIDE=4)
    sky = sky_of(path, mask_column="w")
    assert sky.area == pytest.approx(24.5 / 192 * 4 * np.pi, rel=1e-4)
    # Finer pixels also show that points are even within a pixel.
    fine = healpix.xyz_to_healpix(*sky.draw(30_000, np.random.default_rng(1)).T, 16, order="nested")
    weights = np.where(ring > 0, ring, 0)[healpix.HEALPix(4).nested_to_ring(np.arange(192))]
    assert_follows(fine, weights.repeat(16))


SEEN = np.arange(48) % 3 == 0


@pytest.mark.parametrize(
    ("columns", "header"),
    [
        ({"W": np.where(SEEN, 1, 99.9).astype("f4")}, {"BAD_DATA": 99.9}),
        ({"W": np.where(SEEN, 1, -999.0)}, {"BAD_DATA": -999}),
        ({"W": np.where(SEEN, 1, 255).astype("u1")}, {"TNULL1": 255}),
        ({"W": np.ma.array(np.ones(48, "u2"), mask=~SEEN, fill_value=9)}, {}),
        ({"W": SEEN}, {"BAD_DATA": -1.6375e30, "NSIDE": 2.0}),
        ({"W": SEEN * 1}, {"NSIDE": "2", "OBJECT": "PARTIAL"}),
        ({"I": np.arange(48)[::-1], "W": SEEN[::-1]}, {"OBJECT": "PARTIAL", "NSIDE": 2}),
        ({"I": np.flatnonzero(SEEN), "W": [1] * 16}, {"OBJECT": "PARTIAL", "NSIDE": 2}),
    ],
)
def test_what_a_maps_header_declares_is_honoured(tmp_path, columns, header):
    path = save_map(tmp_path / "mask.fits", columns, **header)
    assert sky_of(path).weight(pixel_directions(np.arange(48), 2, "ring")).tolist() == [*SEEN]


@pytest.mark.parametrize("nside", [1, 2, 16])
def test_pixels_by_faces_are_those_of_the_rings(nside):
    pixels = np.arange(12 * nside**2)
    by_faces = pixel_directions(ring_to_faces(pixels, nside), nside, "faces", 0.1, 0.7)
    expected = pixel_directions(pixels, nside, "ring", 0.1, 0.7)
    np.testing.assert_allclose(by_faces, expected, atol=1e-14)


def test_a_ring_map_whose_nside_is_no_power_of_two(tmp_path):
    # The first 2 n (n + 1) pixels are the n rings about the pole; 864 is on the equator.
    values = np.zeros(1728)
    values[:24], values[864] = 1, 24
    sky = sky_of(save_map(tmp_path / "mask.fits", {"W": values}, NSIDE=12))
    assert sky.area == pytest.approx(48 / 1728 * 4 * np.pi, rel=1e-4)
    x, y, z = sky.draw(4000, np.random.default_rng(1)).T
    assert_follows((z > 0.5) * 1, np.ones(2))
    assert z[z > 0.5].min() == pytest.approx(1 - 4**2 / (3 * 12**2), abs=2e-3)
    ra = np.degrees(np.arctan2(y, x))[z < 0.5] % 360
    np.testing.assert_allclose([ra.min(), ra.max()], [180, 187.5], atol=0.3)


def rectangles(ra, dec):
    """Polygons between these edges, with weights like a chessboard's squares."""
    sides = [f"{-np.sin(a):.17g} {np.cos(a):.17g} 0" for a in np.radians(ra)]
    heights = [f"{1 - np.sin(d):.17g}" for d in np.radians(dec)]
    return "".join(
        f"polygon 0 ( 4 caps, {1 + (i + j) % 2} weight):\n{sides[i]} 1\n{sides[i + 1]} -1\n"
        f"0 0 1 {heights[j]}\n0 0 1 -{heights[j + 1]}\n"
        for i in range(len(ra) - 1)
        for j in range(len(dec) - 1)
    )


@pytest.mark.parametrize(("count", "side"), [(100, 5), (200, 30)])
def test_many_small_polygons(tmp_path, count, side):
    ra, dec = np.linspace(30, 30 + side, count + 1), np.linspace(-side, 0, count + 1)
    path = save_text(tmp_path, rectangles(ra, dec))
    sky = sky_of(path)
    assert sky.area == pytest.approx(1.5 * np.radians(side) * np.sin(np.radians(side)), rel=3e-3)
    x, y, z = directions = sky.draw(5000, np.random.default_rng(1)).T
    i = np.searchsorted(ra, np.degrees(np.arctan2(y, x)))
    j = np.searchsorted(dec, np.degrees(np.arcsin(z)))
    np.testing.assert_array_equal(sky.weight(directions.T), 1 + (i + j) % 2)
    assert_follows((i + j) % 2, np.array([1.0, 2]))


def test_gzipped_polygons_without_weights(tmp_path):
    clean = sky_of(save_text(tmp_path, OCTANT)).draw(100, np.random.default_rng(8))
    for heading in ("3 caps, 0 pixel, 1.57 str", "3 caps", "3 caps, 0 pixel, 1 weight"):
        path = tmp_path / f"{len(heading)}.ply.gz"
        path.write_bytes(gzip.compress(re.sub("3 caps[^)]*", heading, OCTANT).encode()))
        np.testing.assert_array_equal(sky_of(path).draw(100, np.random.default_rng(8)), clean)


def test_wmap_mask(reference):
    (path,) = (reference / "masks").glob("wmap*.fits")
    sky = sky_of(path)
    assert sky.area / (4 * np.pi) == pytest.approx(0.61865, abs=1e-5)
    pixels = healpix.xyz_to_healpix(*sky.draw(300_000, np.random.default_rng(2)).T, 32)
    values = fits.getdata(path)["I_STOKES"].ravel().astype(float)
    assert values[pixels].all()
    assert_follows(pixels // 4, values.reshape(-1, 4).sum(axis=1))


@pytest.mark.parametrize(
    ("columns", "header", "message"),
    [
        ({"W": np.ones(12)}, {"ORDERING": ""}, "needs ORDERING"),
        ({"W": np.ones(50)}, {}, "50 values for 48 pixels"),
        ({"W": np.ones(108)}, {"ORDERING": "NESTED"}, "power of 2"),
        ({"W": np.ones(12)}, {"NSIDE": 1.5}, "whole number"),
        ({"W": np.zeros(12)}, {}, "empty"),
        ({"W": np.arange(12.0) - 1}, {}, "pixel 0 of column W is -1"),
        ({"W": np.array(["a"] * 12)}, {}, "no numbers"),
        ({"PIXEL": [3, 3], "W": [1, 1]}, {"NSIDE": 1}, "pixel 3 is listed twice"),
        ({"PIXEL": [3, 12], "W": [1, 1]}, {"NSIDE": 1}, "NSIDE 1 lacks"),
    ],
)
def test_bad_maps(tmp_path, columns, header, message):
    with pytest.raises(InputError, match=f"mask.fits.*{message}"):
        sky_of(save_map(tmp_path / "mask.fits", columns, **header))


@pytest.mark.filterwarnings("ignore:File may have been truncated")
def test_truncated_map_and_wrong_column(tmp_path):
    path = save_map(tmp_path / "mask.fits", {"WEIGHT": np.ones(3072)})
    with pytest.raises(InputError, match="Did you mean 'WEIGHT'"):
        sky_of(path, mask_column="wieght")
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(InputError, match="cut short"):
        sky_of(path)


def test_galactic_map_warns(tmp_path):
    with warns("mask-not-rotated", naming=".fits"):
        sky_of(save_map(tmp_path / "mask.fits", {"W": np.ones(12)}, COORDSYS="G"))


def test_later_polygon_holds_where_two_overlap(tmp_path):
    sky = sky_of(save_text(tmp_path, OCTANT))
    assert sky.area == pytest.approx(np.pi / 4 + np.pi / 4, rel=1e-3)
    x, y, z = sky.draw(20_000, np.random.default_rng(3)).T
    cells = 4 * (z > 0.5) + 2 * (x < 0) + (y < 0)
    assert z.min() > 0
    assert_follows(cells, np.array([4, 0, 0, 0, 1, 1, 1, 1.0]))


@pytest.mark.parametrize(("ra", "dec"), [([0, 45], [0, 20]), ([270, 45], [-90, 20])])
def test_mask_within_a_window(tmp_path, ra, dec):
    sky = sky_of(save_text(tmp_path, OCTANT), ra=ra, dec=dec)
    height = np.sin(np.radians(20))
    assert sky.area == pytest.approx(np.pi / 4 * height, rel=3e-3)
    x, y, z = sky.draw(5000, np.random.default_rng(4)).T
    assert stats.kstest(z / height, "uniform").pvalue > 1e-3
    assert stats.kstest(np.arctan2(y, x) * 4 / np.pi, "uniform").pvalue > 1e-3
    with pytest.raises(InputError, match="next to no weight"):
        sky_of(tmp_path / "mask.ply", dec=[-50, -10])


def test_tiny_field_of_great_circles_on_a_sky_of_no_weight(tmp_path):
    side = np.radians(10 / 3600)
    caps = [
        (0, 1, 0),
        (0, 0, 1),
        (np.sin(side), -np.cos(side), 0),
        (np.sin(side), 0, -np.cos(side)),
    ]
    text = "polygon 0 ( 0 caps, 0 weight, 12.566 str):\npolygon 1 ( 4 caps, 1 weight, 0 str):\n"
    sky = sky_of(save_text(tmp_path, text + "".join(f"{x} {y} {z} 1\n" for x, y, z in caps)))
    assert sky.area == pytest.approx(side**2, rel=1e-3)
    _, y, z = sky.draw(5000, np.random.default_rng(5)).T
    assert stats.kstest(np.concatenate([y, z]) / side, "uniform").pvalue > 1e-3


def test_randoms_on_the_pscz_mask_recover_its_area(reference):
    path = reference / "masks/hibpscz.pol"
    published = np.array(re.findall(r"(\S+) str\)", path.read_text()), dtype=float)
    sky = sky_of(path)
    assert sky.area == pytest.approx(9.0635967, rel=3e-4)

    polygons = parse_polygons([path.read_bytes()], "pscz")
    directions = sky.draw(40_000, np.random.default_rng(6))
    holder = np.full(len(directions), -1)
    for polygon, caps in enumerate(np.split(np.arange(len(polygons.cm)), polygons.starts[1:-1])):
        cm, versine = polygons.cm[caps], 1 - directions @ polygons.axes[caps].T
        holder[np.where(cm > 0, versine < cm, versine > -cm).all(axis=1)] = polygon
    assert holder.min() >= 0
    assert_follows(holder // 10, np.add.reduceat(published, np.arange(0, 722, 10)))

    rng = np.random.default_rng(7)
    dec = np.degrees(np.arcsin(rng.uniform(-1, 1, 200_000)))
    weights = sky.weight(Catalog.from_sky(rng.uniform(0, 360, len(dec)), dec).positions)
    assert stats.binomtest(int(weights.sum()), len(dec), 9.0635967 / (4 * np.pi)).pvalue > 1e-3


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (OCTANT.replace("\n", "\r\n"), "utf-16"),
        (OCTANT.replace("\n", "\r"), "utf-8-sig"),
        ("A title\n\n" + OCTANT.replace("\n", " # note\n\n").replace(" ", "\t"), "utf-8"),
        (OCTANT.replace("0.25", "2.5D-01").replace("0.5\n", "5.0d-1\n").upper(), "utf-8"),
    ],
)
def test_polygons_however_saved(tmp_path, text, encoding):
    clean = sky_of(save_text(tmp_path, OCTANT)).draw(100, np.random.default_rng(8))
    saved = sky_of(save_text(tmp_path, text, encoding)).draw(100, np.random.default_rng(8))
    np.testing.assert_array_equal(saved, clean)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "neither a HEALPix map"),
        ("circle 0 ( 1 caps, 1 weight):\n 10 20 1\n", "poly2poly"),
        (OCTANT.replace(" 0 0 1 0.5\n", ""), "cut short"),
        (OCTANT.replace("2 polygons", "3 polygons"), "announces 3 polygons and holds 2"),
        (OCTANT.replace(" 0 1 0 1\n", ""), "line 7 should be a cap"),
        (OCTANT.replace("polygon 0", "plygon 0"), "line 4 should be 'polygon"),
        (OCTANT.replace("3 caps", "2 caps"), "line 7 should be 'polygon"),
        (OCTANT.replace("0 0 1 0.5", "0 0 1 0,5"), "line 9 .* decimal points"),
        (OCTANT.replace("0 0 1 0.5", "0 0 1 nan"), "line 9"),
        (OCTANT.replace("0 0 1 0.5", "10 20 30 0.5"), "unit vector"),
        (OCTANT.replace("0.25", "-1"), "weight of 0 or more"),
        ("polygon 0 ( 1 caps, 0 weight, 1 str):\n0 0 1 1\n", "empty"),
        ("polygon 0 ( 2 caps, 1 weight, 0 str):\n0 0 1 0.1\n0 0 -1 0.1\n", "empty"),
    ],
)
def test_bad_polygon_files(tmp_path, text, message):
    with pytest.raises(InputError, match=f"mask.ply.*{message}"):
        sky_of(save_text(tmp_path, text))
