"""Runs of a dict, of a function, and along several lines of sight."""

import functools

import numpy as np
import pytest
import xarray as xr
from astropy.table import Table

import covflow
from covflow.catalogs.seeding import random_stream
from covflow.catalogs.survey.healpix import pixels_at
from covflow.errors import InputError
from tests.notes import codes
from tests.workflows import write_workflow

SIDE = 100.0
BINS = {"rp": [2, 10, 20], "pi": [0, 10, 20], "los": "z"}
BOX = {"geometry": {"box": SIDE, "periodic": True}, "bins": BINS}
THREE = BINS | {"los": ["x", "y", "z"]}
SHIFT = 0.01  # Mpc/h for each km/s, at z = 0


def haloes(rng, size=300):
    positions = rng.random((rng.poisson(size), 3)) * SIDE
    return positions, rng.normal(0, 500, positions.shape)


def make(name, rng, size=300):
    return haloes(rng, size)[0]


def moved(name, rng, los):
    positions, velocities = haloes(rng)
    axis = "xyz".index(los)
    positions[:, axis] += SHIFT * velocities[:, axis]
    return positions % SIDE


def stream(name):
    return random_stream(1, str(name), "function")


def keys(function=make, count=4, **tables):
    return BOX | {"mocks": {"function": function, "count": count}} | tables


def counts(outcome, *statistic):
    return covflow.open_counts(outcome.folder, *statistic).load()


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_function_and_objects_give_the_counts_of_their_files(run, tmp_path):
    rng = np.random.default_rng(0)
    randoms = covflow.Catalog(rng.random((4000, 3)) * SIDE, rng.uniform(1, 2, 4000))
    observed = make("", rng)
    for name in range(4):
        np.save(f"{name}.npy", make("", stream(name)))
    np.save("observed.npy", observed)
    Table({"pos": randoms.positions, "w": randoms.weights}).write("randoms.fits")
    common = {"bins": BINS, "reduce": {"m": 3}}
    files = {
        "mocks": {"files": "[0-9].npy"},
        "randoms": {"files": "randoms.fits", "weight": "w"},
        "observed": {"files": "observed.npy"},
    }
    ours = run(common | {"mocks": keys()["mocks"], "randoms": randoms, "observed": observed})
    theirs = run(write_workflow(tmp_path, common | files))
    assert ours.folder == str(tmp_path / "runs/workflow")
    xr.testing.assert_equal(counts(ours), counts(theirs))
    xr.testing.assert_equal(ours.covariance["observed"], theirs.covariance["observed"])
    with pytest.raises(InputError, match="files: the files have changed"):
        run(common | {"mocks": keys()["mocks"], "randoms": randoms[1:]})


def test_a_mask_in_memory_is_in_ring_order(run, subsets_drawn):
    def north(name, rng):
        return covflow.Catalog.from_sky(rng.uniform(0, 360, 99), rng.uniform(55, 90, 99))

    mask = np.arange(12 * 4**2) < 24  # the three rings around the pole
    run(keys(north, 1, geometry={"mask": mask}, bins={"theta": np.array([1, 9])}))
    drawn = subsets_drawn["0", "main", 0].positions
    assert mask[pixels_at(drawn, 4, "ring")].all()


def test_a_run_grows_and_notices_another_function(run):
    run(keys(count=2))
    grown = counts(run(keys()))
    xr.testing.assert_identical(grown, counts(run(keys(), "fresh")))
    other = keys(functools.partial(make, size=200))
    with pytest.raises(InputError, match=r"0, 1, 2, 3 \(such as their function\)"):
        run(other)
    xr.testing.assert_identical(counts(run(other, None, True)), counts(run(other, "other")))


def test_an_exception_fails_its_mock_with_the_traceback(run):
    def fragile(name, rng):
        return make(name, rng) * (1 // (name != "2"))

    outcome = run(keys(fragile))
    assert list(outcome.failures) == ["2"]
    cause = outcome.failures["2"]
    assert '1 // (name != "2")' in cause
    assert cause.count("File ") == 1
    assert cause.endswith("ZeroDivisionError: integer division or modulo by zero")
    assert outcome.covariance.attrs["n_mocks"] == 3


def test_mocks_that_ignore_their_stream_are_caught(run):
    with pytest.raises(InputError, match="gave other points when it was called again"):
        run(keys(lambda name, rng: make(name, np.random.default_rng())))
    outcome = run(keys(lambda name, rng: make(name, np.random.default_rng(0))))
    assert outcome.covariance.attrs["verdict_code"] == "copies"


def test_tracers_come_from_one_call_and_have_their_densities(run):
    def both(name, rng):
        return {"red": make(name, rng), "blue": covflow.Catalog(make(name, rng, 500))}

    outcome = run(keys(both, tracers={"red": {}, "blue": {}}, reduce={"density": True}))
    made = [both("", stream(name)) for name in range(4)]
    cross = covflow.count_pairs(
        made[3]["blue"], covflow.Catalog(made[3]["red"]), bins=covflow.Bins(**BINS), period=SIDE
    )
    np.testing.assert_array_equal(counts(outcome, "blue_x_red")["dd"][3], cross)
    last = outcome.covariance.isel(bin=[-2, -1])
    assert last["statistic"].values.tolist() == [f"number density of {n}" for n in ("blue", "red")]
    sizes = [[len(each["blue"]), len(each["red"])] for each in made]
    np.testing.assert_allclose(last["xi"] * SIDE**3, sizes, rtol=1e-14)
    with pytest.raises(InputError, match="auto-correlation of blue, red"):
        covflow.analyse(outcome.folder, statistic="blue_x_red")


def test_each_line_of_sight_is_counted_as_it_would_be_alone(run):
    for name in range(2):
        Table(haloes(stream(name)), names=["pos", "vel"]).write(f"{name}.fits")
    mocks = {"files": "*.fits", "velocity": "vel", "redshift": 0, "box_size": SIDE}
    files = BOX | {"mocks": mocks, "cosmology": {"omega_m": 0.3}, "bins": THREE}
    outcome = run(keys(moved, 2, bins=THREE))
    found = counts(outcome)
    xr.testing.assert_equal(found, counts(run(files, "files")))
    for los in "xyz":
        points = covflow.Catalog(moved("", stream(1), los))
        alone = covflow.count_pairs(points, bins=covflow.Bins(**BINS | {"los": los}), period=SIDE)
        np.testing.assert_array_equal(found["dd"].sel(mock=f"1#{los}"), alone)
    assert [outcome.covariance.attrs[key] for key in ("n_mocks", "n_observations")] == [2, 6]
    assert "line-of-sight" not in codes(outcome)
    with pytest.raises(InputError, match=r"bins\.los"):
        run(keys(moved, 2))
    with pytest.raises(InputError, match=r"vel\[2\]"):
        run(files | {"mocks": mocks | {"velocity": "vel[2]"}}, "one component")


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"mock": {}}, "workflow: unknown key 'mock'"),
        ({"mocks": {"function": make}}, "needs count"),
        ({"mocks": {"function": make, "count": 2, "weight": "w"}}, "weight says how to read"),
        ({"mocks": {"files": np.ones((5, 3))}}, "come from a function"),
        ({"randoms": np.ones((3, 5))}, r"randoms.files: positions must have shape \(N, 3\)"),
        ({"geometry": {"mask": np.ones(50)}}, "geometry.mask: a HEALPix map"),
        ({"tracers": {"a": {}, "b": {}}}, "must return a dict"),
        ({"mocks": {"function": lambda name, rng: None, "count": 2}}, "returned a NoneType"),
        ({"bins": THREE}, r"takes \(name, rng, los\)"),
        ({"bins": BINS | {"los": ["x", "x"]}}, "once each"),
        ({"bins": THREE, "geometry": {"box": [50, 90, 90]}}, "alike along each"),
        ({"reduce": {"density": True, "method": "jackknife"}, "jackknife": {}}, "density varies"),
    ],
)
def test_mistakes_are_named(tables, message, run):
    with pytest.raises(InputError, match=message):
        run(keys(**tables))
