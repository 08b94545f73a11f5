"""Labelled input is held against the bins of the covariance, whichever function takes it."""

import numpy as np
import pytest
import xarray as xr

import covflow
from covflow.analysis import reduction
from tests.notes import warns

S = np.array([10.0, 20, 30])
VALUES = np.random.default_rng(0).normal(size=(40, 3)) * [1, 2, 5]
XI = xr.Dataset({"xi": (("mock", "bin"), VALUES)}, {"s": ("bin", S), "ell": ("bin", [0, 0, 0])})
COV = covflow.sample_covariance(XI)
TAKERS = {
    "sellentin_heavens": lambda v: covflow.sellentin_heavens(COV, v),
    "prediction": lambda v: covflow.log_likelihood(COV, v, data=np.zeros(3)),
    "data": lambda v: covflow.log_likelihood(COV, np.zeros(3), data=v),
    "derivatives": lambda v: covflow.parameter_covariance(COV, v)["cov"],
    "model": lambda v: covflow.parameter_covariance(COV, lambda a: a * v, fiducial={"a": 1})["cov"],
    "held_out": lambda v: covflow.held_out_test(XI, derivatives=v)["quoted_over_true"],
}


@pytest.mark.parametrize("dim", ["bin", "s", "row"])
@pytest.mark.parametrize("name", TAKERS)
def test_a_vector_is_taken_only_on_the_same_bins(name, dim):
    vector = xr.DataArray([3.0, 1, 2], {"s": (dim, S), "ell": 0}, dim)
    np.testing.assert_allclose(TAKERS[name](vector), TAKERS[name](vector.values))
    for other, label in ((vector[::-1], "'s'"), (vector.assign_coords(ell=2), "'ell'")):
        with pytest.raises(covflow.InputError, match=label):
            TAKERS[name](other)


def test_the_likelihood_of_a_labelled_residual():
    residual = xr.DataArray([[3.0], [1], [2]], {"s": S}, ("s", "draw"))
    chi2 = [3, 1, 2] @ np.linalg.solve(np.cov(VALUES.T), [3, 1, 2])
    assert covflow.sellentin_heavens(COV, residual).item() == pytest.approx(
        -20 * np.log1p(chi2 / 39)
    )


def test_matrices_and_datasets_in_another_order_are_refused():
    back = {"bin": [2, 1, 0], "bin2": [2, 1, 0]}
    for call in (
        lambda: covflow.whitening_test(COV, COV["cov"].isel(back)),
        lambda: covflow.convergence(COV, XI, reference=COV["cov"].isel(back)),
        lambda: covflow.diagnose(XI, COV.isel(back)),
    ):
        with pytest.raises(covflow.InputError, match="differ in 's'"):
            call()


@pytest.mark.parametrize("constant", [-80, -135.4, -135.4 + 3e-14 * np.arange(300) % 1e-13])
def test_a_bin_that_never_varies_has_no_inverse(constant):
    values = np.random.default_rng(1).normal(size=(300, 3))
    values[:, 0] = constant
    xi = xr.Dataset({"xi": (("mock", "bin"), values)}, {"rp": ("bin", S)})
    with pytest.raises(covflow.InputError, match=r"is zero in 1 of 3 bins \(rp=10"):
        covflow.precision_matrix(covflow.sample_covariance(xi))
    with warns("no-assessment", naming="rp=10"):
        results = covflow.analyse(xi)
    assert (results.attrs["usable"], "precision" in results) == (0, False)


def test_the_command_shows_that_an_inflation_is_only_of_first_order(command, tmp_path, monkeypatch):
    monkeypatch.setattr(reduction, "render_report", lambda *_: "")
    rng = np.random.default_rng(2)
    np.save(tmp_path / "xi.npy", rng.normal(size=(20, 9)))
    np.savetxt(tmp_path / "d.txt", rng.normal(size=(9, 2)))
    command("import", "xi", tmp_path / "xi.npy", "--output", tmp_path / "out")
    _, said = command("reduce", tmp_path / "out", "--derivatives", tmp_path / "d.txt")
    assert "first-order" in covflow.open_covariance(tmp_path / "out").attrs["warning_codes"]
    assert "draws" in said
