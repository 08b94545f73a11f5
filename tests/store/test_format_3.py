"""A store of format 3: a box with no randoms, and patches in wider bins. Never write it anew."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import covflow
from tests.oracle import double_loop
from tests.workflows import contents

FIXTURE = Path(__file__).parent / "fixtures/format-3"


@pytest.fixture
def folder(tmp_path):
    shutil.copytree(FIXTURE, tmp_path, dirs_exist_ok=True)
    return tmp_path / "run"


def test_the_counts_and_the_results_open_whole(folder):
    counts = covflow.open_counts(folder).load()
    assert counts["dd_within"].dims == ("mock", "patch", "patch_s", "patch_mu")
    edges = np.append(counts["patch_s_low"], 45)
    points = covflow.read_catalog(folder.parent / "mock2.txt")
    cut = counts.sel(mock="2")
    np.testing.assert_array_equal(
        (cut["dd_within"] + cut["dd_across"] / 2).sum(["patch", "patch_mu"]),
        double_loop(points, None, covflow.Bins(s=edges), period=100),
    )
    assert cut["mesh1"].sum() == len(points)
    expected = covflow.patch_covariance(covflow.correlation(counts, s=[5, 25, 45], ells=[0]))
    np.testing.assert_allclose(covflow.open_covariance(folder)["cov"], expected["cov"], rtol=1e-4)


def test_it_resumes_with_nothing_to_count_and_equals_one_counted_today(folder, run):
    before = contents(folder / "counts.zarr")
    assert run(folder.with_suffix(".toml"), folder).is_complete
    after = contents(folder / "counts.zarr")
    assert all(after[name] == before[name] for name in after if not name.endswith("zarr.json"))
    anew = run(folder.with_suffix(".toml"), folder.parent / "anew").folder
    xr.testing.assert_identical(covflow.open_counts(anew), covflow.open_counts(folder))
