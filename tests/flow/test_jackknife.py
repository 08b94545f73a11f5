"""A jackknife through the workflow and the store."""

import numpy as np
import pytest
import xarray as xr

import covflow
from covflow import InputError
from covflow.flow.graph import Graph
from covflow.flow.plan.forecast import plan_run
from covflow.store.counts import CountStore
from covflow.store.runs import pack_store
from covflow.workflow.workflow import load_workflow
from tests.workflows import contents, write_points, write_workflow

FEW = {"count": 4}


def test_a_jackknife_added_later_loses_no_count_and_can_grow(tmp_path, run, monkeypatch):
    folder = run(write_workflow(tmp_path, mocks=FEW)).folder
    plain = covflow.open_counts(folder).load()
    pack_store(folder)
    cut = write_workflow(tmp_path, mocks=FEW, jackknife={"patches": 4, "mocks": 2})
    with monkeypatch.context() as patch:
        patch.setattr(Graph, "run", lambda *_: None)
        assert not run(cut).is_complete
    assert CountStore.open(folder).progress().lacks_only_patches.sum() == 2 * 3
    assert run(cut).is_complete
    counts = covflow.open_counts(folder).load()
    assert counts["is_cut"].values.tolist() == [True, True, False, False]
    np.testing.assert_array_equal(counts["dr"], plain["dr"])
    parts = counts["dr_within"].sum("patch", skipna=False) + counts["dr_across"].sum("patch") / 2
    np.testing.assert_array_equal(parts[:2], plain["dr"][:2])
    assert np.isnan(parts[2:]).all()

    every = write_workflow(tmp_path, mocks=FEW, jackknife={"patches": 4})
    grown, anew = run(every).folder, run(every, tmp_path / "anew").folder
    xr.testing.assert_identical(covflow.open_counts(grown), covflow.open_counts(anew))
    with pytest.raises(InputError, match=r'jackknife is \{"patches": 5\} in the workflow'):
        run(write_workflow(tmp_path, mocks=FEW, jackknife={"patches": 5}))
    run(write_workflow(tmp_path, mocks=FEW))
    xr.testing.assert_identical(covflow.open_counts(folder), plain)


def test_the_plan_forecasts_the_larger_store(tmp_path, run):
    bins = {"s": {"start": 10, "stop": 40, "step": 1}, "mu": 10}
    changes = {"bins": bins, "reduce": {"mu": 1, "s": [10, 40]}, "mocks": FEW}
    path = write_workflow(tmp_path, jackknife={"patches": 8, "mocks": 3}, **changes)
    (forecast,) = plan_run(load_workflow(path))
    files = contents(f"{run(path).folder}/counts.zarr")
    assert forecast.files == len(files)
    assert forecast.bytes == pytest.approx(sum(map(len, files.values())), rel=0.2)


@pytest.mark.parametrize("table", ["observed", "mocks"])
def test_a_catalogue_without_mocks_has_the_covariance_of_its_jackknife(tmp_path, run, table):
    for name, size, seed in (("data", 400, 1), ("randoms", 20_000, 2)):
        points = np.random.default_rng(seed).random((size, 3)) * 100
        write_points(tmp_path / f"{name}.fits", size, seed, PATCH=10 + points[:, 0] // 20)
    keys = {
        table: {"files": "data.fits"},
        "randoms": {"files": "randoms.fits"},
        "jackknife": {"column": "PATCH"},
        "bins": {"s": [10, 20, 30]},
        "reduce": {"m": 4},
    }
    outcome = run(write_workflow(tmp_path, keys))
    results, counts = outcome.covariance, covflow.open_counts(outcome.folder)
    assert (results.attrs["method"], results.attrs["m"]) == ("jackknife", 4)
    assert counts["patch"].values.tolist() == [10, 11, 12, 13, 14]
    assert counts.sizes["subset"] == (4 if table == "observed" else 2)
    assert ("observed" in results) == (table == "observed")
    more = write_workflow(tmp_path, keys, jackknife=None, randoms={"subsets": 5})
    assert run(more).is_complete


def test_a_label_that_no_random_has_is_refused(tmp_path, run):
    write_points(tmp_path / "data.fits", 200, 1, PATCH=np.arange(200) % 4)
    write_points(tmp_path / "randoms.fits", 900, 2, PATCH=np.arange(900) % 3)
    keys = {"mocks": {"files": "data.fits"}, "randoms": {"files": "randoms.fits"}}
    keys |= {"jackknife": {"column": "PATCH"}, "bins": {"s": [10, 20]}}
    with pytest.raises(InputError, match=r"jackknife\.column is 3 for 50 points"):
        run(write_workflow(tmp_path, keys))
