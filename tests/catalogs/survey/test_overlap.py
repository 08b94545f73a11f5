import numpy as np
import pytest
from astropy.io import fits

from covflow import Catalog
from covflow.catalogs.mocks.generators import Generator
from covflow.catalogs.survey.cosmology import Cosmology
from covflow.catalogs.survey.geometry import Geometry
from covflow.catalogs.survey.overlap import mismatches

SURVEY = {"ra": [100, 200], "dec": [0, 50], "distance": [1000, 1500]}


def points(keys, count=5000, seed=0):
    return Geometry.parse(keys).draw(count, np.random.default_rng([seed, count]))


@pytest.mark.parametrize(
    "keys",
    [
        {"box": 150},
        {"box": [20, 400, 400], "origin": -200},
        {"distance": [300, 310]},
        {"distance": [0, 500], "ra": [355, 5], "dec": [-5, 5]},
    ],
)
@pytest.mark.parametrize("size", [3, 30, 300, 10_000])
def test_no_alarm_on_clustered_or_small_mocks(keys, size):
    geometry = Geometry.parse(keys)
    density = size / geometry.extent().volume
    generator = Generator(generator="lognormal", count=1, density=density, bias=2.5, cell=12)
    for seed in range(5):
        mock = generator.generate(*np.random.default_rng(seed).spawn(2), geometry)
        assert mismatches(mock, points(keys, (size, 10_000)[seed % 2], seed)) == []


def test_no_alarm_on_mr19(reference):
    tables = [fits.getdata(reference / "mr19" / name, 1) for name in ("DATA.fits", "RAND.fits")]
    distance = Cosmology(omega_m=0.25).distance
    mock, randoms = (Catalog.from_sky(t["ra"], t["dec"], distance(t["z"])) for t in tables)
    assert mismatches(mock, randoms) == []
    assert mismatches(mock[::500], randoms) == []
    assert mismatches(*(Catalog.from_sky(t["ra"], t["dec"]) for t in tables)) == []
    assert mismatches(mock[tables[0]["ra"] < 180], randoms)[0].code == "other-footprint"


@pytest.mark.parametrize("keys", [SURVEY, {"box": 1000}, {"box": 1000, "origin": -500}])
@pytest.mark.parametrize("factor", [1000, 1 / 0.7, 0.7])
def test_units(keys, factor):
    (note,) = mismatches(Catalog(factor * points(keys, 3000).positions), points(keys))
    assert note.code == "other-units"


@pytest.mark.parametrize(
    ("change", "code", "whose"),
    [
        ({"distance": [1000, 1550]}, "other-depth", "% of the mock"),
        ({"distance": [1200, 1500]}, "other-depth", "% of the randoms"),
        ({"ra": [280, 20]}, "other-footprint", "100% of the mock"),
        ({"dec": [-10, 50]}, "other-footprint", "% of the mock"),
        ({"ra": [100, 160]}, "other-footprint", "% of the randoms"),
    ],
)
def test_footprints_and_ranges(change, code, whose):
    (note,) = mismatches(points(SURVEY | change, 3000), points(SURVEY))
    assert (note.code, whose in note.text) == (code, True)


@pytest.mark.parametrize(
    "keys", [{"box": [1500, 1500, 300]}, {"box": [300, 1500, 1500], "origin": -150}]
)
def test_boxes_that_differ(keys):
    assert mismatches(points(keys), points({"box": [300, 1500, 1500]}))


def test_points_of_no_weight_and_repeated_points_raise_no_alarm():
    mock, randoms = points(SURVEY | {"distance": [1000, 2000]}), points(SURVEY, 3000)
    weighted = Catalog(mock.positions, np.linalg.norm(mock.positions, axis=1) < 1500)
    assert mismatches(weighted, randoms[np.arange(9000) % 3000]) == []
    assert mismatches(Catalog(np.zeros((50, 3))), Catalog(np.zeros((50, 3)))) == []


@pytest.mark.parametrize("seed", range(5))
def test_weights_that_depend_on_distance_belong_on_both(seed):
    def weighted(catalog):
        return Catalog(catalog.positions, np.linalg.norm(catalog.positions, axis=1) - 900)

    mock, randoms = points(SURVEY, 3000, seed), points(SURVEY, seed=seed)
    (note,) = mismatches(weighted(mock), randoms)
    assert note.code == "other-weights"
    assert mismatches(weighted(mock), weighted(randoms)) == []
    masses = np.random.default_rng(seed).lognormal(sigma=2, size=len(mock))
    assert mismatches(Catalog(mock.positions, masses), randoms) == []
