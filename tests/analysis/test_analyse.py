import numpy as np
import pytest
import xarray as xr

import covflow
from covflow import InputError
from covflow.reduce.covariance.methods import METHODS
from covflow.workflow.reduce_settings import ReduceSettings
from tests.notes import warns
from tests.workflows import write_workflow


def table(mocks, bins=4):
    values = np.random.default_rng(0).normal(size=(mocks, bins))
    return xr.Dataset({"xi": (("mock", "bin"), values)}, {"s": ("bin", 10.0 + 5 * np.arange(bins))})


def test_a_dataset_gets_a_verdict_and_nothing_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    xi, slopes = table(400), np.ones((3, 1))
    results = covflow.analyse(xi, s=np.array([12, 30]), derivatives=slopes)
    expected = np.cov(xi["xi"][:, 1:].T)
    np.testing.assert_allclose(results["cov"], expected)
    assert results["quoted_error"].item() == pytest.approx(np.linalg.inv(expected).sum() ** -0.5)
    assert results.attrs["usable"] == 1
    assert not list(tmp_path.iterdir())


def test_what_is_returned_is_what_is_written(tmp_path):
    results = covflow.analyse(table(400), tmp_path / "out")
    stored = covflow.open_covariance(tmp_path / "out")
    xr.testing.assert_equal(results, stored)
    assert stored.attrs["verdict"] == results.attrs["verdict"]


def test_advice_on_a_dataset_is_a_call_that_works():
    results = covflow.analyse(table(40))
    assert not results.attrs["usable"]
    assert results.attrs["summary"][-1].strip() == (
        "covflow.analyse(xi, correction='percival2022', n_parameters=2)"
    )
    assert covflow.analyse(table(40), correction="percival2022", n_parameters=2).attrs["usable"]


def test_a_run_is_analysed_as_the_command_does_and_left_as_it_was(run, tmp_path):
    outcome = run(write_workflow(tmp_path, reduce={"method": "sample", "ells": [0]}))
    files = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    xr.testing.assert_equal(covflow.analyse(outcome.folder)["cov"], outcome.covariance["cov"])
    counts = covflow.open_counts(outcome.folder)
    xr.testing.assert_equal(
        covflow.analyse(counts, method="sample", ells=[0])["cov"], outcome.covariance["cov"]
    )
    assert files == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}


def test_an_object_in_place_of_a_file_is_not_called_a_path(run, tmp_path):
    outcome = run(write_workflow(tmp_path, reduce={"method": "sample", "ells": [0]}))
    slopes = np.ones(outcome.covariance.sizes["bin"])
    with pytest.raises(InputError, match="but an object in memory has 1 columns"):
        covflow.analyse(outcome.folder, derivatives=slopes, n_parameters=2)
    with pytest.raises(InputError, match=r"^an object in memory: The prior has the shape"):
        covflow.analyse(outcome.folder, prior=np.eye(len(slopes) + 1))


def test_notes_are_raised_with_their_codes():
    xi = table(400)
    xi["xi"][7] += 30
    with warns("outliers", naming=": 7."):
        assert covflow.analyse(xi).attrs["warning_codes"] == ["outliers"]


@pytest.mark.parametrize(
    ("source", "keys", "words"),
    [
        (table(9), {"metod": "lc"}, "method"),
        (table(9), {"region": "NGC"}, "Leave statistic and region out"),
        (table(9), {"derivatives": np.ones((3, 1))}, "4 bins"),
        (xr.Dataset(), {}, "must have xi"),
        (np.ones((9, 4)), {}, "not a ndarray"),
    ],
)
def test_mistakes_are_named(source, keys, words):
    with pytest.raises(InputError, match=words):
        covflow.analyse(source, **keys)


def test_every_method_can_be_asked_for():
    for name in METHODS:
        assert ReduceSettings.parse({"method": name}).method == name
