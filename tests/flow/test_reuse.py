"""A run with nothing to count keeps its results only if it would make the very same."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from covflow.analysis import outcome, reuse
from covflow.analysis.outcome import reduce_folder
from tests.workflows import write_workflow


@pytest.fixture
def reductions(monkeypatch):
    calls, reduce_run = [], outcome.reduce_run

    def noting(*arguments, **options):
        calls.append(arguments[0])
        return reduce_run(*arguments, **options)

    monkeypatch.setattr(outcome, "reduce_run", noting)
    return calls


def test_results_are_kept_until_anything_changes(tmp_path, run, reductions, monkeypatch, capsys):
    workflow = write_workflow(tmp_path)
    first, again = run(workflow), run(workflow)
    assert len(reductions) == 1
    assert "are up to date" in capsys.readouterr().err
    assert (again.summary, again.warnings) == (first.summary, first.warnings)
    xr.testing.assert_equal(again.covariance, first.covariance)
    assert again.covariance.attrs["usable"] == first.covariance.attrs["usable"]

    folder, other_code = Path(first.folder), tmp_path / "code/analysis/reuse.py"
    changes = [
        lambda: (folder / "report.html").unlink(),
        lambda: (folder / "xi.txt").write_text("1 2 3"),
        lambda: shutil.rmtree(folder / "covariance.zarr/cov/c"),
        lambda: reduce_folder(folder, choices={"m": 7}),
        lambda: monkeypatch.setattr(reuse, "__file__", str(other_code)),
    ]
    for change in changes:
        change()
        reductions.clear()
        xr.testing.assert_equal(run(workflow).covariance, first.covariance)
        assert len(reductions) == 1
    assert run(write_workflow(tmp_path, reduce={"m": 9})).covariance.attrs["m"] == 9


def test_a_file_that_the_reduction_reads_is_read_again(tmp_path, run, reductions):
    size = run(write_workflow(tmp_path)).covariance.sizes["bin"]
    workflow = write_workflow(tmp_path, reduce={"derivatives": "d.txt"})
    for columns in (1, 2):
        np.savetxt(tmp_path / "d.txt", np.random.default_rng(1).random((size, columns)))
        run(workflow)
    assert len(reductions) == 3
