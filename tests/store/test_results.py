import os
from pathlib import Path

import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr

from covflow.errors import InputError, RunError
from covflow.reduce.correlation import correlation
from covflow.reduce.covariance.lc import lc_covariance
from covflow.store.results import NAMES, open_covariance, write_results
from tests.synthetic import poisson_counts

LC = lc_covariance(correlation(poisson_counts(mocks=40), ells=(0, 2)), m=np.inf)


@pytest.mark.parametrize("scheme", ["", "memory://"])
def test_results_read_back_exactly_and_replace_earlier_ones(tmp_path, scheme):
    folder = f"{scheme}{tmp_path}/a [run]"
    write_results(folder, LC.assign(earlier=1.0), "earlier")
    assert write_results(folder, LC, "ξ") == [f"{folder}/{name}" for name in NAMES]
    for path in (folder, f"{folder}/covariance.zarr/"):
        xr.testing.assert_identical(open_covariance(path), LC.assign_attrs(format_version=1))
    filesystem, inner = fsspec.core.url_to_fs(folder)
    assert len(filesystem.ls(inner)) == len(NAMES)
    with filesystem.open(f"{inner}/covariance.txt") as text:
        np.testing.assert_array_equal(np.loadtxt(text), LC["cov"])
    with filesystem.open(f"{inner}/report.html") as text:
        assert text.read().decode() == "ξ"


def test_the_text_files_say_what_each_row_is(tmp_path):
    lc = LC.copy(deep=True)
    lc["cov"][1, 1] = -1
    write_results(tmp_path, lc, "")
    header = [line for line in (tmp_path / "xi.txt").read_text().splitlines() if line[0] == "#"]
    assert header[-1] == "# ell s s_low s_high mean error"
    assert "N = 40, K = 2, M_a = 1.0, M = inf" in header[0]
    assert "variance is negative" in header[-2]
    row = [2, 7.5, 5, 10, lc["mean"][9], np.sqrt(lc["cov"][9, 9])]
    assert np.loadtxt(tmp_path / "xi.txt")[9].tolist() == row
    assert "\n# 9 2 7.5 5 10\n" in (tmp_path / "covariance.txt").read_text()


def test_a_failure_halfway_leaves_the_earlier_results(tmp_path, monkeypatch):
    write_results(tmp_path, LC, "earlier")
    rename = Path.rename

    def fail_on_the_new_report(source, target):
        if source.name == "report.html" and source.parent != tmp_path:
            raise OSError(28, "No space left on device")
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", fail_on_the_new_report)
    with pytest.raises(RunError, match="No space left"):
        write_results(tmp_path, LC * 2, "later")
    np.testing.assert_array_equal(open_covariance(tmp_path)["cov"], LC["cov"])
    assert (tmp_path / "report.html").read_text() == "earlier"
    assert sorted(os.listdir(tmp_path)) == sorted(NAMES)


def test_what_a_killed_reduction_left_is_cleared(tmp_path):
    left = tmp_path / ".reducing-killed"
    left.mkdir()
    os.utime(left, (0, 0))
    write_results(tmp_path, LC, "")
    assert not left.exists()


def test_other_folders_and_later_formats_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"no covariance\.zarr"):
        open_covariance(tmp_path)
    write_results(tmp_path, LC, "")
    for version, message in ((2, "upgrade covflow"), (None, "not a covariance")):
        zarr.open_group(tmp_path / "covariance.zarr").attrs["format_version"] = version
        with pytest.raises(InputError, match=message):
            open_covariance(tmp_path)
    (tmp_path / "covariance.zarr" / "zarr.json").write_text("{")
    with pytest.raises(InputError, match="cannot be read"):
        open_covariance(tmp_path)


@pytest.mark.parametrize("lost", ["cov/c/0/0", "mean/c/0", "ell/c/0", "B"])
def test_results_that_lack_a_piece_are_refused(tmp_path, lost):
    write_results(tmp_path, LC, "")
    (tmp_path / "covariance.zarr" / lost).rename(tmp_path / "lost")
    with pytest.raises(InputError, match=f"{lost.partition('/')[0]} cannot be read as written"):
        open_covariance(tmp_path)


def test_usable_results_without_checksums_must_be_finite(tmp_path):
    write_results(tmp_path, LC.assign_attrs(usable=1), "")
    del zarr.open_group(tmp_path / "covariance.zarr", use_consolidated=False).attrs["checksums"]
    np.testing.assert_array_equal(open_covariance(tmp_path)["cov"], LC["cov"])
    (tmp_path / "covariance.zarr/cov/c/0/0").unlink()
    with pytest.raises(InputError, match="Reduce the run again"):
        open_covariance(tmp_path)


def test_results_that_are_replaced_while_they_are_read_come_as_one_set(tmp_path, monkeypatch):
    write_results(tmp_path, LC, "")
    newer, load = [LC.assign(cov=2 * LC["cov"]).assign_attrs(n_mocks=80)], xr.Dataset.load

    def replace_and_load(stored):
        if newer:
            write_results(tmp_path, newer.pop(), "")
        return load(stored)

    monkeypatch.setattr(xr.Dataset, "load", replace_and_load)
    results = open_covariance(tmp_path)
    assert results.attrs["n_mocks"] == 80
    np.testing.assert_array_equal(results["cov"], 2 * LC["cov"])
