"""A folder says what a fresh one would, whatever has happened to it."""

import os
import shutil

import numpy as np
import pytest
import xarray as xr
from astropy.table import Table

import covflow
from covflow.flow.plan import preflight
from tests.notes import codes
from tests.workflows import write_workflow

pytestmark = pytest.mark.filterwarnings("ignore::covflow.CovflowWarning")

SURVEY = {
    "mocks": {"files": "g_{mock}_{region}.fits", "sky": ["ra", "dec", "z"]},
    "randoms": {"files": "r_{mock}_{region}_*.fits"},
    "regions": ["N"],
    "cosmology": {"omega_m": 0.3},
    "bins": {"s": [15, 30, 45]},
}


def write_sky(path, size, rng, width=20.0, depth=0.1):
    columns = rng.uniform([0, 0, depth], [width, 15, depth + 0.03], (size, 3))
    Table(columns, names=["ra", "dec", "z"]).write(path, overwrite=True)


def write_mock(folder, name, rng, fault=None, **shape):
    for region in "NS":
        galaxies = folder / f"g_{name}_{region}.fits"
        first, second = (folder / f"r_{name}_{region}_{part}.fits" for part in "ab")
        own = {"depth": 0.2} if fault == "shifted" else {}
        write_sky(galaxies, rng.integers(140, 160), rng, **shape | own)
        for path in (first, second):
            write_sky(path, 250, rng, **shape)
        if fault == "copy":
            shutil.copy(first, second)
        if fault == "broken":
            galaxies.write_bytes(b"")


def remove_mock(folder, name):
    for path in folder.glob(f"[gr]_{name}_*"):
        path.unlink()


def assert_like_fresh(run, workflow, outcome):
    folder = workflow.parent / "fresh" / "work"
    shutil.rmtree(folder, ignore_errors=True)
    fresh = run(workflow, folder)
    assert (outcome.notes, outcome.failures) == (fresh.notes, fresh.failures)
    xr.testing.assert_identical(*(covflow.open_counts(each.folder) for each in (outcome, fresh)))
    ours, theirs = outcome.covariance, fresh.covariance
    assert (ours is None) == (theirs is None)
    if ours is not None:
        # Costs are those of this machine at that moment.
        timed = [n for n in {*ours, *theirs} if "cost" in n or n.startswith(("effic", "recomm"))]
        xr.testing.assert_equal(
            *(each.drop_vars(timed, errors="ignore") for each in (ours, theirs))
        )
        for key in ("usable", "verdict", "warnings", "regions"):
            assert ours.attrs[key] == theirs.attrs[key]


def test_an_objection_comes_and_goes_with_its_mocks(tmp_path, run):
    rng, workflow = np.random.default_rng(0), write_workflow(tmp_path, SURVEY)
    for name in (5, 6):
        write_mock(tmp_path, name, rng, "copy")
    run(workflow)
    for name in (1, 9):  # one before them, and one after
        write_mock(tmp_path, name, rng)
        assert run(workflow).covariance.attrs["verdict_code"] == "pooling"
    remove_mock(tmp_path, 5)
    assert "r_6_N_b.fits" in run(workflow).covariance.attrs["verdict"]
    remove_mock(tmp_path, 6)
    assert "pooling" not in codes(run(workflow))


def test_the_effective_redshift_is_that_of_the_first_mock(tmp_path, run):
    rng, workflow = np.random.default_rng(1), write_workflow(tmp_path, SURVEY)
    for name, depth, expected in (
        (5, 0.1, None),
        (6, 0.2, 0.115),
        (7, 0.3, 0.115),
        (1, 0.4, 0.415),
    ):
        write_mock(tmp_path, name, rng, depth=depth)
        if (results := run(workflow).covariance) is not None:
            np.testing.assert_allclose(results["z_eff"], expected, atol=0.003)
    remove_mock(tmp_path, 1)
    np.testing.assert_allclose(run(workflow).covariance["z_eff"], 0.115, atol=0.003)


@pytest.mark.parametrize("in_driver", [True, False])
def test_a_larger_footprint_gets_its_own_patches(tmp_path, run, monkeypatch, in_driver):
    monkeypatch.setattr(preflight, "fits_in_driver", lambda *_: in_driver)
    rng = np.random.default_rng(2)
    workflow = write_workflow(tmp_path, SURVEY, jackknife={"patches": 12})
    for name in (1, 2)[: 2 - in_driver]:
        write_mock(tmp_path, name, rng)
    run(workflow)
    write_mock(tmp_path, 1, rng, width=60.0)
    outcome = run(workflow, recount_changed=True)
    assert (covflow.open_counts(outcome.folder)["rr_within_norm"][0, 0] > 0).all()
    assert_like_fresh(run, workflow, outcome)


def test_a_readers_warning_stays_with_its_mock(tmp_path, run):
    rng, keys = np.random.default_rng(3), {"geometry": {"box": 100}, "bins": {"s": [10, 20]}}
    for name, unit in enumerate([None, None, "Mpc"]):
        points = Table(rng.random((200, 3)) * 100, names=[*"xyz"], units=[unit] * 3)
        points.write(tmp_path / f"m{name}.fits")
    workflow = write_workflow(tmp_path, keys, mocks={"files": "m*.fits"})
    for _ in range(2):
        assert "unit-without-h" in codes(run(workflow))
    (tmp_path / "m2.fits").unlink()
    assert "unit-without-h" not in codes(run(workflow))


SETTINGS = {
    "regions": [["N"], ["S"], ["N", "S"], ["S", "N"]],
    "jackknife": [None, {"patches": 4}, {"patches": 4, "mocks": 2}],
    "randoms": [{"subsets": 2}, {"subsets": 3}],
    "reduce": [None, {"method": "sample"}, {"s": [15, 45]}],
}


def wander(folder, run, seed, steps):
    """Change the mocks and the workflow at random, and compare after every run."""
    rng, changes = np.random.default_rng(seed), {"jackknife": {"patches": 4}}
    names = {"4", "5", "10"}
    for name in sorted(names):
        write_mock(folder, name, rng)
    for _ in range(steps):
        for action in rng.choice(["write", "remove", "set"], 2, p=[0.4, 0.2, 0.4]):
            if action == "write":
                names.add(name := str(rng.choice([2, 3, 4, 5, 10])))
                fault = rng.choice(["", "", "", "copy", "shifted", "broken"])
                write_mock(folder, name, rng, fault, width=rng.choice([20.0, 30.0]))
            elif action == "remove" and len(names) > 2:
                names.remove(name := str(rng.choice(sorted(names))))
                remove_mock(folder, name)
            else:
                key = rng.choice(list(SETTINGS))
                changes[key] = SETTINGS[key][rng.integers(len(SETTINGS[key]))]
        workflow = write_workflow(folder, SURVEY, **changes)
        try:
            outcome = run(workflow, recount_changed=True)
        except covflow.InputError:  # such as no mock that can be read
            with pytest.raises(covflow.InputError):
                run(workflow, folder / "refused")
        else:
            assert_like_fresh(run, workflow, outcome)


@pytest.mark.parametrize("seed", range(int(os.environ.get("COVFLOW_WANDERINGS", 1))))
def test_any_history_ends_like_a_fresh_folder(tmp_path, run, seed):
    wander(tmp_path, run, seed, steps=4)
