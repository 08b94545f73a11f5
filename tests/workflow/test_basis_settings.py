"""The key `basis` of [reduce], alone and in a run."""

import numpy as np
import pytest

import covflow
from covflow import InputError
from covflow.analysis.outcome import reduce_folder
from covflow.continuous import amplitudes, bao_basis, splines, top_hats
from covflow.workflow.reduce_settings import BasisChoice
from covflow.workflow.workflow import load_workflow
from tests.workflows import write_workflow

R = np.linspace(10, 40, 61)


def powers(r):
    return np.column_stack([1 / r, r])


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"kind": "top-hats", "edges": [10, 15, 40]}, top_hats([10, 15, 40])),
        ({"kind": "top-hats", "range": [10, 40], "size": 2}, top_hats([10, 25, 40])),
        ({"kind": "splines", "knots": [10, 25, 40], "degree": 2}, splines((10, 40), 4, degree=2)),
        ({"kind": "table", "file": "table.txt"}, powers),
        ({"kind": "function", "function": "own.py:f", "range": [10, 40]}, lambda r: r[:, None]),
        (
            {"kind": "bao", "file": "table.txt", "range": [12, 30], "alpha": 1.1},
            bao_basis(lambda r: 1 / r, range=(12, 30), alpha=1.1),
        ),
    ],
)
def test_each_kind_is_built_from_beside_the_workflow(tmp_path, keys, expected):
    np.savetxt(tmp_path / "table.txt", np.column_stack([R, powers(R)]))
    (tmp_path / "own.py").write_text("def f(r):\n    return r\n")
    workflow = load_workflow(write_workflow(tmp_path, reduce={"ells": None, "basis": keys}))
    np.testing.assert_allclose(workflow.reduce.basis.build()(R), expected(R))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"kind": "splines", "size": 5}, "takes range and size, or knots"),
        ({"kind": "top-hats", "edges": [1, 2], "degree": 3}, "takes edges"),
        ({"kind": "table", "file": "absent.txt"}, r"absent\.txt"),
    ],
)
def test_wrong_keys_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        BasisChoice.parse(keys).build()


def test_a_run_gives_amplitudes_and_another_basis_needs_no_counting(tmp_path, run):
    def with_basis(**keys):
        changes = {"bins": {"s": R.tolist()}, "reduce": {"ells": None, "basis": keys}}
        return run(write_workflow(tmp_path, **changes))

    with pytest.raises(InputError, match=r"beyond the counted range.*function 1"):
        with_basis(kind="top-hats", edges=[10, 20, 50])
    assert not list(tmp_path.rglob("counts.zarr"))

    outcome = with_basis(kind="splines", range=[10, 40], size=4)
    counts = covflow.open_counts(outcome.folder)
    expected = covflow.lc_covariance(amplitudes(counts, basis=splines((10, 40), 4)))
    np.testing.assert_allclose(outcome.covariance["cov"], expected["cov"])
    assert "bin_error" in (tmp_path / "runs/work/xi.txt").read_text()

    other = {"basis": {"kind": "top-hats", "edges": [10, 20, 40]}}
    outcome = reduce_folder(outcome.folder, choices=other)
    expected = covflow.lc_covariance(covflow.correlation(counts, s=[10, 20, 40]))
    np.testing.assert_allclose(outcome.covariance["cov"], expected["cov"], rtol=1e-9)
