import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from covflow import Catalog, InputError
from covflow.catalogs.survey.cosmology import Cosmology
from covflow.catalogs.survey.geometry import Geometry
from covflow.catalogs.survey.radial import RadialProfile

COSMOLOGY = Cosmology(omega_m=0.31)


def draw(count=20_000, mock=None, seed=1, **keys):
    geometry = Geometry.parse(keys)
    geometry.check(COSMOLOGY)
    return geometry.draw(count, np.random.default_rng(seed), cosmology=COSMOLOGY, mock=mock)


def distances(catalog):
    return np.linalg.norm(catalog.positions, axis=1)


def assert_uniform(values, low, high):
    assert low <= values.min()
    assert values.max() <= high
    assert stats.kstest(values, "uniform", (low, high - low)).pvalue > 1e-3


def test_box():
    points = draw(box=[300, 1500, 700], origin=[-150, 0, 10]).positions
    for values, low, high in zip(points.T, (-150, 0, 10), (150, 1500, 710), strict=True):
        assert_uniform(values, low, high)


def test_period():
    assert Geometry.parse({"box": 750}).period is None
    assert Geometry.parse({"box": 750, "periodic": False}).period is None
    assert Geometry.parse({"box": 750, "periodic": True}).period == (750, 750, 750)
    assert Geometry.parse({"distance": [1, 2]}).period is None


@pytest.mark.parametrize(
    "keys", [{"box": 5, "periodic": ["z"]}, {"redshift": [0, 1], "ra": [5, 1]}]
)
def test_settings_survive_being_stored(keys):
    geometry = Geometry.parse(keys)
    assert Geometry.parse(geometry.model_dump(mode="json")) == geometry


@pytest.mark.parametrize("ra", [[350, 20], [-10, 20], [350, 380]])
def test_window_through_ra_zero(ra):
    keys = {"ra": ra, "dec": [-5, 60], "redshift": [0.4, 0.6]}
    catalog = draw(**keys)
    x, y, z = catalog.positions.T
    heights, cubes = np.sin(np.radians([-5, 60])), COSMOLOGY.distance([0.4, 0.6]) ** 3
    assert_uniform(np.degrees(np.arctan2(y, x)), -10, 20)
    assert_uniform(z / distances(catalog), *heights)
    assert_uniform(distances(catalog) ** 3, *cubes)
    volume = np.radians(30) * np.ptp(heights) * np.ptp(cubes) / 3
    assert Geometry.parse(keys).extent(COSMOLOGY).volume == pytest.approx(volume)


@given(st.floats(-180, 360), st.floats(0.01, 359), st.floats(-90, 89), st.floats(0.01, 1))
def test_enclosing_box_is_tight(start, width, south, share):
    dec = [south, min(90, south + share * (90 - south))]
    geometry = Geometry.parse({"ra": [start, start + width], "dec": dec, "distance": [50, 100]})
    box = geometry.extent().enclosing_box()
    offsets = geometry.draw(3000, np.random.default_rng(0)).positions - box.origin
    assert np.all((offsets > -1e-6) & (offsets < np.add(box.lengths, 1e-6)))
    assert np.all(np.ptp(offsets, axis=0) > 0.7 * np.array(box.lengths))


def test_nz_of_two_columns_is_interpolated(tmp_path):
    path = tmp_path / "nz.txt"
    path.write_text("# z n\n0.2 0\n0.6 8e-4\n")
    z = COSMOLOGY.redshift(distances(draw(nz=str(path), nz_kind="counts")))
    assert_uniform((z - 0.2) ** 2, 0, 0.16)

    grid = np.linspace(0.3, 0.5, 2001)
    r = COSMOLOGY.distance(grid)
    enclosed = np.cumsum((grid - 0.2) * np.gradient(r**3))
    found = distances(draw(nz=str(path), redshift=[0.3, 0.5]))
    assert_uniform(np.interp(found, r, enclosed), enclosed[0], enclosed[-1])


def test_nz_in_bins_with_a_gap(tmp_path):
    path = tmp_path / "nz.txt"
    path.write_text("0.1 0.2 100\n0.2 0.4 100\n0.5 0.6 200\n")
    z = COSMOLOGY.redshift(distances(draw(nz=str(path), nz_columns=[1, 2, 3], nz_kind="counts")))
    counts = np.histogram(z, [0.1, 0.2, 0.3, 0.4, 0.5, 0.6])[0]
    assert counts[3] == 0
    assert stats.chisquare(counts[[0, 1, 2, 4]], [5000, 2500, 2500, 10_000]).pvalue > 1e-3


def test_desi_table_gives_its_published_counts(reference):
    path = reference / "tables/ELGnotqso_full_HPmapcut_nz.txt"
    _, low, high, _, published, _ = np.loadtxt(path)[79:].T
    keys = {"nz": str(path), "redshift": [0.8, 1.6]}
    z = COSMOLOGY.redshift(distances(draw(100_000, **keys)))
    counts = np.histogram(z, np.append(low, high[-1]))[0]
    assert stats.chisquare(counts, published * 100_000 / published.sum()).pvalue > 1e-3
    # The table's volumes are for Ω_m = 0.315 and the area in its header.
    extent = Geometry.parse(keys).extent(Cosmology(omega_m=0.315))
    total = extent.mean_density * extent.volume * 10345.2876 / 41252.96
    assert total == pytest.approx(published.sum(), rel=2e-3)


def test_nz_from_the_mock_carries_its_weights():
    mock = Catalog([[100, 0, 0], [0, 200, 0], [0, 0, 900]], [1, 2, 9])
    randoms = draw(mock=mock, nz_from_mock=True, distance=[0, 500], dec=[0, 90])
    np.testing.assert_allclose(distances(randoms), 100 * randoms.weights)
    assert set(randoms.weights) == {1, 2}
    assert stats.binomtest(int(np.sum(randoms.weights == 1)), len(randoms)).pvalue > 1e-3
    assert_uniform(randoms.positions[:, 2] / distances(randoms), 0, 1)
    with pytest.raises(InputError, match="no point within"):
        draw(mock=mock, nz_from_mock=True, distance=[0, 50])


@given(st.integers(0, 1000), st.floats(0.5, 200))
def test_widened_shells_bound_the_density_nearby(seed, margin):
    rng = np.random.default_rng(seed)
    shells = RadialProfile(np.sort(rng.uniform(0, 100, 31)), rng.random(30))
    r = rng.uniform(0, 100, 2000)
    assert np.all(shells.widened(margin)(r + rng.uniform(-margin, margin, 2000)) >= shells(r))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "give a box, or a footprint"),
        ({"box": [1, 2]}, "box: should be one number or three, not 2"),
        ({"box": [1, 2, 0]}, "box: should be greater than 0"),
        ({"box": True}, "box: should be a number"),
        ({"box": 1, "periodic": ["w"]}, "periodic: should be true, false or axes"),
        ({"box": 1, "dec": [0, 1]}, "not box with dec"),
        ({"distance": [1, 2], "periodic": True}, "periodic needs box"),
        ({"distance": 5}, "distance: should be two numbers"),
        ({"distance": [2, 1]}, "near < far"),
        ({"distance": [1, 2], "redshift": [1, 2]}, "not both"),
        ({"distance": [1, 2], "dec": [0, 95]}, "within -90 to 90"),
        ({"distance": [1, 2], "ra": [10, 10]}, "more than 0"),
        ({"distance": [1, 2], "ra": [0, 400]}, "at most 360"),
        ({"distance": [1, 2], "nz_kind": "counts"}, "nz_kind needs nz"),
        ({"redshift": [1, 2]}, r"need \[cosmology\]"),
        ({"distance": [1, 2], "mask": "/no/such/mask.ply"}, "mask.ply: no such file"),
    ],
)
def test_bad_settings(keys, message):
    with pytest.raises(InputError, match=message):
        Geometry.parse(keys).check(None)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("0.1 0.2 5\n0.2 0.3 6\n", {}, "Set nz_columns"),
        ("0.1 5\n0.2 6\n", {"nz_columns": [1, 3]}, "column 3, and there are 2"),
        ("0.1 5\n0.2 -6\n", {}, "row 2"),
        ("0.2 5\n0.1 6\n", {}, "must rise"),
        ("0.1 5\n", {}, "two or more rows"),
        ("0.1 0.3 5\n0.2 0.4 6\n", {"nz_columns": [1, 2, 3]}, "not overlap"),
        ("0.1 0\n0.2 0\n", {}, "nowhere above 0"),
        ("0.1 5\n0.2 6\n", {"redshift": [0.1, 0.3]}, "extend the table"),
        ("100 5\n2000 6\n", {}, "outside the cosmology's range"),
    ],
)
def test_bad_nz(tmp_path, text, keys, message):
    (tmp_path / "nz.txt").write_text(text)
    with pytest.raises(InputError, match=f"nz.txt.*{message}"):
        draw(nz=str(tmp_path / "nz.txt"), **keys)


def test_too_many_points_are_refused_at_once():
    with pytest.raises(InputError, match="GB"):
        draw(10**13, box=1)
