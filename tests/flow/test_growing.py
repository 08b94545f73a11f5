"""Second runs on a store: resuming, growing, and refusing what contradicts it."""

import contextlib
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import covflow
from covflow import InputError
from covflow.analysis import outcome
from covflow.flow import part
from covflow.store.folder import Folder, StorageError
from covflow.store.lease import lease
from covflow.store.runs import pack_store
from tests.notes import warns
from tests.workflows import contents, from_files, write_points, write_workflow

FILES = {"mocks": from_files("m*.fits"), "randoms": {"files": "randoms.fits"}}


@pytest.fixture
def store(tmp_path):
    for number in (1, 5, 10):
        write_points(tmp_path / f"m{number}.fits", 300, number)
    write_points(tmp_path / "randoms.fits", 3000, 0)
    return tmp_path / "runs/work/counts.zarr"


def write_times(store):
    return {path: path.stat().st_mtime_ns for path in store.glob("[dr][dr]/c.*")}


def test_only_what_is_missing_is_counted(tmp_path, run, store):
    workflow = write_workflow(tmp_path, **FILES)
    run(workflow)
    whole = contents(store)
    (store / "rr/c.1.1.0.0").unlink()
    counts = covflow.open_counts(store)
    assert counts.dr[1, 1].isnull().all(), "a unit is missing as a whole"
    assert counts.dr_norm.isnull().sum() == 1

    before = write_times(store)
    run(workflow)
    assert contents(store) == whole
    rewritten = [path.name for path, time in write_times(store).items() if before.get(path) != time]
    assert rewritten == ["c.1.1.0.0"] * 2


@pytest.mark.parametrize("packed", [False, True])
def test_a_grown_store_equals_one_made_at_once(tmp_path, run, store, packed):
    run(write_workflow(tmp_path, **FILES))
    if packed:
        pack_store(store)
    before = write_times(store)
    write_points(tmp_path / "m2.fits", 280, 2)
    grown = write_workflow(tmp_path, **FILES | {"randoms": FILES["randoms"] | {"subsets": 4}})
    run(grown)
    assert before.items() <= write_times(store).items()
    assert not packed or not write_times(store), "a packed store stays packed"

    at_once = covflow.open_counts(run(grown, tmp_path / "at once").folder)
    xr.testing.assert_identical(covflow.open_counts(store), at_once)
    plain = xr.open_zarr(store, consolidated=False)
    assert plain.mock.values.tolist() == ["m1", "m5", "m10", "m2"]
    np.testing.assert_array_equal(plain.rr[[0, 3, 1, 2]], at_once.rr)


def test_more_built_in_mocks_leave_the_first_ones_alone(tmp_path, run):
    few = covflow.open_counts(run(write_workflow(tmp_path, name="few")).folder)
    many = write_workflow(tmp_path, mocks={"count": 12}, randoms={"subsets": 3})
    first = covflow.open_counts(run(many).folder).isel(mock=slice(6), subset=slice(2))
    xr.testing.assert_identical(first, few)


def test_mocks_that_leave_the_workflow_are_kept_but_not_used(tmp_path, run, store, capsys):
    workflow = write_workflow(tmp_path, **FILES)
    run(workflow)
    whole = contents(store)
    shutil.move(tmp_path / "m5.fits", tmp_path / "away")
    assert run(workflow).covariance.attrs["n_mocks"] == 2
    assert "left out, as the workflow lacks them: m5" in capsys.readouterr().err
    shutil.move(tmp_path / "away", tmp_path / "m5.fits")
    run(workflow)
    assert "nothing to count" in capsys.readouterr().err
    assert contents(store) == whole


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"seed": 8}, "seed is 8 in the workflow and 7 in the store"),
        ({"bins": {"mu": 5}}, r"bins\.mu"),
        ({"bins": {"los": "x"}}, r"bins\.los"),
        ({"randoms": {"files": "randoms.fits", "size": 2}}, r"randoms\.size"),
        ({"randoms": {}}, r"randoms\.files"),
        ({"mocks": from_files("m*.fits") | {"weight": "x"}}, r"mocks\.weight"),
        ({"geometry": {"periodic": True}}, r"geometry\.periodic"),
    ],
)
def test_a_contradiction_is_named_and_changes_nothing(tmp_path, run, store, changes, key):
    run(write_workflow(tmp_path, **FILES))
    before = contents(store.parent)
    with pytest.raises(InputError, match=key):
        run(write_workflow(tmp_path, **FILES | changes))
    assert contents(store.parent) == before


def test_too_few_randoms_for_more_subsets_change_nothing(tmp_path, run, store):
    run(write_workflow(tmp_path, **FILES))
    before = contents(store.parent)
    with pytest.raises(InputError, match=r"randoms\.fits.*need 3,300 randoms.*enough for 10"):
        run(write_workflow(tmp_path, **FILES | {"randoms": FILES["randoms"] | {"subsets": 11}}))
    assert contents(store.parent) == before


def test_changed_files_are_noticed(tmp_path, run, store):
    workflow = write_workflow(tmp_path, **FILES)
    run(workflow)
    os.utime(tmp_path / "m1.fits")
    assert run(workflow).is_complete, "a new date is no change"

    stamp = (tmp_path / "m5.fits").stat()
    write_points(tmp_path / "m5.fits", 300, 55)
    os.utime(tmp_path / "m5.fits", ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    with pytest.raises(InputError, match=r"have changed.*m5.*--recount-changed"):
        run(workflow)
    run(workflow, recount_changed=True)
    run(workflow, tmp_path / "fresh")
    assert contents(store) == contents(tmp_path / "fresh/counts.zarr")

    write_points(tmp_path / "randoms.fits", 3000, 56)
    with pytest.raises(InputError, match=r"randoms\.files: the files have changed"):
        run(workflow)


@pytest.mark.filterwarnings("ignore:The tracers north and total have the same files")
def test_giving_a_file_to_another_tracer_is_noticed(tmp_path, run):
    for seed, name in enumerate(("north0", "south0", "north1", "south1")):
        write_points(tmp_path / f"{name}.fits", 300, seed)

    def workflow(*total):
        tracers = {"north": ["north"], "south": ["south"], "total": total}
        files = {k: {"files": [f"{each}{{mock}}.fits" for each in v]} for k, v in tracers.items()}
        statistics = {name: {"tracers": name} for name in tracers}
        return write_workflow(
            tmp_path, mocks=from_files(None), tracers=files, statistics=statistics
        )

    folder = run(workflow("north")).folder
    with pytest.raises(InputError, match="have changed since they were counted"):
        run(workflow("north", "south"))
    run(workflow("north", "south"), recount_changed=True)
    assert (covflow.open_counts(folder, "total").dd_norm == 600 * 599 / 2).all()


def test_a_mended_mock_is_counted_by_the_next_run(tmp_path, run, store):
    (tmp_path / "m5.fits").write_bytes(b"")
    workflow = write_workflow(tmp_path, **FILES)
    assert list(run(workflow).failures) == ["m5"]
    assert list(run(workflow).failures) == ["m5"]
    write_points(tmp_path / "m5.fits", 300, 5)
    mended = run(workflow)
    assert mended.is_complete
    assert not mended.failures


def test_a_moved_project_resumes(tmp_path, run, store, capsys):
    run(write_workflow(tmp_path, **FILES))
    moved = shutil.copytree(tmp_path, tmp_path / "moved [1]")
    run(write_workflow(moved, **FILES))
    assert "nothing to count" in capsys.readouterr().err


def test_a_second_run_is_turned_away(tmp_path, run, store):
    with lease(Folder(store.parent)), pytest.raises(InputError, match=f"process {os.getpid()}"):
        run(write_workflow(tmp_path, **FILES))
    assert not store.exists()


def test_counts_without_their_manifest_are_not_adopted(tmp_path, run, store):
    run(write_workflow(tmp_path, **FILES))
    (store / "zarr.json").unlink()
    with pytest.raises(InputError, match="holds counts but no"):
        run(write_workflow(tmp_path, **FILES, seed=8))


def test_a_reduction_that_outlasts_the_run_does_not_leave_partial_results(
    tmp_path, run, store, monkeypatch
):
    run(write_workflow(tmp_path, **FILES))
    chunk, original = store / "dd/c.0.0.0", outcome.reduce_run
    content = chunk.read_bytes()
    chunk.unlink()

    def finish_meanwhile(*arguments, **options):
        chunk.write_bytes(content)
        return original(*arguments, **options)

    monkeypatch.setattr(outcome, "reduce_run", finish_meanwhile)
    with lease(Folder(store.parent)):
        outcome.reduce_folder(store.parent)
    assert covflow.open_covariance(store.parent).attrs["n_mocks"] == 3


def test_a_run_that_leaves_many_files_packs_them_unless_the_disk_is_full(
    tmp_path, run, monkeypatch
):
    loose = covflow.open_counts(run(write_workflow(tmp_path, name="loose")).folder)
    monkeypatch.setattr(part, "MOST_LOOSE_FILES", 10)
    write = Folder.write

    def without_room(self, key, *arguments, **options):
        if key[0].isdigit() and self.location.endswith("rr"):
            raise StorageError("the disk is full")
        write(self, key, *arguments, **options)

    for is_full in (True, False):
        monkeypatch.setattr(Folder, "write", without_room if is_full else write)
        with warns("not-packed") if is_full else contextlib.nullcontext():
            folder = Path(run(write_workflow(tmp_path)).folder)
        names = {path.name[0] for path in (folder / "counts.zarr/dd").iterdir()}
        assert names == ({"c", "z"} if is_full else {"0", "z"})
        xr.testing.assert_identical(covflow.open_counts(folder), loose)
