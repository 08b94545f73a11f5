"""Stores of format 1, which every later covflow must read, resume and grow.

Never write the fixtures anew. The loose store has randoms from a file; the packed one has drawn
randoms, and shards of three mocks to keep it small.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import covflow
from covflow import InputError
from covflow.analysis import reduction
from covflow.analysis.outcome import reduce_folder
from covflow.store.counts import CountStore
from tests.notes import warns
from tests.workflows import contents

FIXTURES = Path(__file__).parent / "fixtures/format-1"
DD = {"auto": [[35, 86], [38, 92], [43, 102]], "cross": [[78, 169], [67, 147], [67, 148]]}
CROSS_RR = {
    "loose": [[[65, 149], [57, 153]], [[64, 153], [71, 141]], [[67, 165], [73, 153]]],
    "packed": [[[65, 134], [67, 165]], [[69, 162], [77, 130]], [[74, 145], [77, 155]]],
}
MEAN = {
    "loose": [-0.137804590113, 0.108340913086, -0.133132390783, 0.063538814668],
    "packed": [0.002684274313, 0.114174165061, 0.050708481898, -0.019561450395],
}
VARIANCE = {
    "loose": [-0.000756383543, -0.003939750091, -0.003346619499, 0.005629288467],
    "packed": [0.059895729152, 0.015077341970, -0.002620866246, 0.001932011318],
}


@pytest.fixture(params=["loose", "packed"])
def folder(request, tmp_path):
    shutil.copytree(FIXTURES, tmp_path, dirs_exist_ok=True)
    return tmp_path / request.param


def test_the_counts_open_whole(folder):
    store = CountStore.open(folder)
    assert store.progress(verify=True).done.all()
    assert bool(store.manifest.shard_shapes) == (folder.name == "packed")
    auto, cross = (covflow.open_counts(folder, name).load() for name in DD)
    assert auto.mock.values.tolist() == ["1", "2", "3"]
    assert (auto.s_low.values.tolist(), auto.attrs["m_a"]) == ([10.5, 45.5], 1)
    assert {"auto": auto.dd.values.tolist(), "cross": cross.dd.values.tolist()} == DD
    assert cross.rr.values.tolist() == CROSS_RR[folder.name]
    for counts, norms in (
        (auto, {"dd": 190, "dr": 400, "rr": 190}),
        (cross, {"dd": 320, "dr": 320, "rd": 320, "rr": 320}),
    ):
        assert all((counts[f"{term}_norm"] == norm).all() for term, norm in norms.items())


def test_the_results_open_and_a_new_reduction_agrees(folder, monkeypatch):
    monkeypatch.setattr(reduction, "render_report", lambda *_: "")
    stored = covflow.open_covariance(folder)
    assert list(stored.coords)[:4] == ["statistic", "s", "s_low", "s_high"]
    for results in (stored, reduce_folder(folder).covariance):
        assert results.statistic.values.tolist() == ["auto", "auto", "cross", "cross"]
        np.testing.assert_allclose(results["mean"], MEAN[folder.name], rtol=0, atol=1e-11)
        np.testing.assert_allclose(np.diag(results.cov), VARIANCE[folder.name], rtol=0, atol=1e-11)


def test_a_resumed_store_is_left_alone_and_knows_its_inputs(folder, run):
    before = contents(folder / "counts.zarr")
    with warns("format-1", naming="--output") as caught:
        assert run(folder.with_suffix(".toml"), folder).is_complete
    assert len(caught) == 1
    after = contents(folder / "counts.zarr")
    # The metadata is written by today's zarr, and notes the versions of today's packages.
    assert after.keys() == before.keys()
    assert all(after[name] == before[name] for name in before if not name.endswith("zarr.json"))

    shutil.copy(folder.parent / "mock1.txt", folder.parent / "mock2.txt")
    with pytest.raises(InputError, match="have changed since they were counted: 2 "):
        run(folder.with_suffix(".toml"), folder)


def test_a_grown_store_equals_one_counted_today(folder, run):
    old = {name: covflow.open_counts(folder, name).load() for name in DD}
    shutil.copy(folder.parent / "mock1.txt", folder.parent / "mock0.txt")
    workflow = folder.with_suffix(".toml")
    keys = workflow.read_text()
    keys += "" if "[randoms]" in keys else "[randoms]\n"
    workflow.write_text(keys.replace("[randoms]", "[randoms]\nsubsets = 3"))
    with warns("format-1"):
        grown = run(workflow, folder)
    anew = run(workflow, folder.parent / "anew")
    for name, before in old.items():
        today = covflow.open_counts(anew.folder, name).load()
        assert (today.sizes["mock"], today.sizes["subset"]) == (4, 3)
        xr.testing.assert_identical(covflow.open_counts(grown.folder, name), today)
        if folder.name == "loose":  # format 1 did not know the size of its shared random file
            assert np.isnan(before.attrs["shared_pairs"])
            before.attrs |= {
                k: today.attrs[k] for k in ("shared_pairs", "one_random_file") if k in today.attrs
            }
        xr.testing.assert_identical(today.sel(mock=before.mock, subset=before.subset), before)


def test_the_size_of_a_shared_random_file_is_warned_of_until_a_run_learns_it(folder, run):
    def is_warned(outcome):
        return any("whose size the store does not know" in each for each in outcome.warnings)

    assert is_warned(reduce_folder(folder)) == (folder.name == "loose")
    with warns("format-1"):
        assert not is_warned(run(folder.with_suffix(".toml"), folder))


def test_the_warning_lasts_until_no_count_of_format_1_is_left(folder, run):
    workflow, old = folder.with_suffix(".toml"), covflow.open_counts(folder, "auto").load()

    def change(*mocks):
        for path in (folder.parent / f"mock{mock}.txt" for mock in mocks):
            path.write_text(path.read_text() + "\n")

    change(2)
    with warns("format-1"):
        run(workflow, folder, recount_changed=True)
    assert CountStore.open(folder).manifest.unchecked_mocks == ["1", "3"]
    change(1, 3)
    assert run(workflow, folder, recount_changed=True).is_complete
    xr.testing.assert_equal(covflow.open_counts(folder, "auto"), old)
