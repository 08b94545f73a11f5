"""A store of format 2, with regions, a jackknife and the angular cut. Never write it anew."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import covflow
from tests.oracle import double_loop
from tests.workflows import contents

FIXTURE = Path(__file__).parent / "fixtures/format-2"


@pytest.fixture
def folder(tmp_path):
    shutil.copytree(FIXTURE, tmp_path, dirs_exist_ok=True)
    return tmp_path / "run"


def test_the_counts_and_the_results_open_whole(folder):
    counts = covflow.open_counts(folder).load()
    assert dict(counts["dr_across"].sizes) == {
        "region": 2,
        "mock": 2,
        "subset": 2,
        "patch": 2,
        "s": 2,
    }
    bins = covflow.Bins(s=[5, 40, 80], theta_min=counts.attrs["theta_min"])
    points = covflow.read_catalog(folder.parent / "mock1_S.txt")
    np.testing.assert_array_equal(
        counts["dd"].sel(region="S", mock="1"), double_loop(points, None, bins)
    )
    cut = counts.isel(mock=0)
    np.testing.assert_array_equal((cut["rr_within"] + cut["rr_across"] / 2).sum("patch"), cut["rr"])
    results = covflow.open_covariance(folder)
    np.testing.assert_allclose(
        results["cov"], covflow.lc_covariance(covflow.correlation(counts))["cov"]
    )


def test_it_resumes_with_nothing_to_count_and_equals_one_counted_today(folder, run):
    before = contents(folder / "regions/N/counts.zarr")
    assert run(folder.with_suffix(".toml"), folder).is_complete
    after = contents(folder / "regions/N/counts.zarr")
    assert all(after[name] == before[name] for name in after if not name.endswith("zarr.json"))
    anew = run(folder.with_suffix(".toml"), folder.parent / "anew").folder
    today = covflow.open_counts(anew).drop_dims("patch2")  # format 2 knows no neighbours
    xr.testing.assert_identical(today, covflow.open_counts(folder))
