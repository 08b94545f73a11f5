"""Results and counts that outlive what they were made from."""

import shutil

import h5py
import numpy as np
import pytest

import covflow
from covflow import CovflowWarning, InputError
from covflow.analysis.outcome import reduce_folder
from covflow.flow.graph import Graph
from covflow.workflow.user_code import digest_of_values, import_afresh
from tests.workflows import from_files, write_points, write_workflow


def test_an_interrupted_recount_leaves_results_that_say_so(tmp_path, run, monkeypatch, command):
    for number in range(3):
        write_points(tmp_path / f"m{number}.fits", 200, number)
    workflow, folder = write_workflow(tmp_path, mocks=from_files("m*.fits")), tmp_path / "runs/work"
    run(workflow)
    reduce_folder(folder, output=tmp_path / "elsewhere")
    shutil.copytree(tmp_path / "elsewhere", tmp_path / "copied")
    shutil.copytree(folder, tmp_path / "backup")
    before = np.loadtxt(folder / "covariance.txt")
    run(workflow)  # which changes nothing
    assert "outdated" not in covflow.open_covariance(tmp_path / "elsewhere").attrs

    write_points(tmp_path / "m1.fits", 200, 9)
    with monkeypatch.context() as patch:
        patch.setattr(Graph, "run", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            run(workflow, recount_changed=True)
    for place in (folder, tmp_path / "elsewhere"):
        for name in ("covariance.txt", "xi.txt", "report.html"):
            assert "out of date" in (place / name).read_text().splitlines()[0]
    np.testing.assert_array_equal(np.loadtxt(folder / "covariance.txt"), before)
    for place in (folder, tmp_path / "elsewhere", tmp_path / "copied"):
        with pytest.warns(CovflowWarning, match="out of date"):
            assert not covflow.open_covariance(place).attrs["usable"]
    assert "outdated" not in covflow.open_covariance(tmp_path / "backup").attrs

    run(workflow)
    assert "out of date" not in (folder / "covariance.txt").read_text()
    assert "outdated" not in covflow.open_covariance(folder).attrs


def write_virtual(path, seeds):
    layout = h5py.VirtualLayout((500 * len(seeds), 3), float)
    for number, seed in enumerate(seeds):
        with h5py.File(part := path.with_suffix(f".part{number}"), "w") as file:
            file["pos"] = np.random.default_rng(seed).random((500, 3)) * 100
        layout[500 * number : 500 * (number + 1)] = h5py.VirtualSource(part, "pos", (500, 3))
    if not path.exists():
        with h5py.File(path, "w") as file:
            file.create_virtual_dataset("pos", layout)


@pytest.mark.parametrize("table", ["mocks", "randoms"])
def test_a_changed_part_of_a_virtual_dataset_is_noticed(tmp_path, run, table):
    write_virtual(tmp_path / "whole.h5", [1, 2])
    keys = from_files("whole.h5") if table == "mocks" else {"files": "whole.h5"}
    workflow = write_workflow(tmp_path, **{table: keys})
    assert run(workflow).is_complete
    write_virtual(tmp_path / "whole.h5", [1, 3])
    with pytest.raises(InputError, match="have changed"):
        run(workflow)


BASIS = """
import numba, numpy as np
TABLE = np.loadtxt(__file__.replace("basis.py", "table.txt"))
@numba.njit
def helper(s):
    return np.interp(s, TABLE[0], TABLE[1])
def function(s, first, second):
    return 1.0, helper(s)
"""


def test_a_file_that_the_basis_reads_is_part_of_the_workflow(tmp_path, run, monkeypatch):
    (tmp_path / "basis.py").write_text(BASIS)

    def digest(value):
        np.savetxt(tmp_path / "table.txt", [[0, 50], [1, value]])
        return digest_of_values(import_afresh(str(tmp_path / "basis.py"), "function"))

    assert digest(2) == digest(2) != digest(2.001)
    basis = {"function": "basis.py:function", "size": 2, "s": [10, 40]}
    workflow = write_workflow(tmp_path, bins=None, reduce=None, basis=basis)
    # The store is described before anything is counted, which spares this test a kernel.
    monkeypatch.setattr("covflow.measure.job.Job.check", lambda *_: None)
    monkeypatch.setattr(Graph, "run", lambda *_: None)
    run(workflow)
    run(workflow)
    digest(3)
    with pytest.raises(InputError, match="A file that it reads has changed"):
        run(workflow)
