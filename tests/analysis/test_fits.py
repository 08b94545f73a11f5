import numpy as np
import pytest
import xarray as xr
from scipy.optimize import least_squares

import covflow
from covflow.analysis.reduction import reduce_run
from covflow.errors import InputError
from covflow.reduce.inference.bao_derivatives import BaoModel
from covflow.report.findings import RunFacts
from covflow.workflow.reduce_settings import ReduceSettings
from tests import bao
from tests.notes import warns
from tests.synthetic import poisson_counts

ALPHAS = {"alpha_parallel": 1.04, "alpha_perp": 0.97}
BINS = {"ells": [0, 2], "s": list(range(40, 161, 8))}
S = np.arange(1.0, 9)


def mocks(count, subsets=2, seed=0, **model):
    """Shot noise about a dilated ξ, whose peak gives α⊥ to about 1%."""
    exact = bao.counts(whole=True, **ALPHAS | model)
    xi, pairs = (exact["dd"][0] / exact["rr"]).values - 1, 10 * bao.S[1:, None] ** 2
    edges = {"s": bao.S, "mu": bao.MU}
    return poisson_counts(edges, mocks=count, subsets=subsets, pairs=pairs, xi=xi, seed=seed)


def reduced(statistics, observed=None, folder=None, **keys):
    settings = ReduceSettings.parse(BINS | {"fit": "bao"} | keys)
    parts = {name: (counts, settings.projection) for name, counts in statistics.items()}
    return reduce_run(folder, parts, settings, RunFacts(), observed=observed)


@pytest.mark.parametrize(("method", "count"), [("lc", 1500), ("fitted", 25), ("sample", 300)])
def test_a_known_dilation_is_recovered_with_unit_pulls(method, count):
    real = mocks(1, 2 if method == "sample" else 50, seed=1)
    done = reduced({"main": mocks(count)}, {"main": real}, method=method)
    results = done.dataset.sel(parameter=[*ALPHAS])
    truth, scatter = np.array([*ALPHAS.values()]), results["fits_best"].std("mock").values
    assert (results["fits_status"] == "converged").all()
    # The template is not the truth, whose smooth part is dilated too: a tenth of an error is left.
    departure = np.abs(results["fits_best"].mean("mock").values - truth)
    assert (departure < (0.1 + 3 / count**0.5) * scatter).all()
    np.testing.assert_allclose(results["fits_pull"].std("mock"), 1, atol=3 / (2 * count) ** 0.5)
    dof = 30 - 10
    assert f"for {dof} degrees of freedom" in " ".join(done.lines)
    # The priors give back part of one degree of freedom, and the damping takes part of two.
    assert results["fits_chi2"].mean() == pytest.approx(dof, abs=1 + 3 * (2 * dof / count) ** 0.5)
    # The observed catalogue has more randoms than the mocks, and so smaller errors.
    best, error = results["fits_observed_best"].values, results["fits_observed_error"].values
    np.testing.assert_allclose(error, results["quoted_error"], rtol=0.2)
    assert method == "sample" or (error < 0.85 * scatter).all()
    assert (np.abs(best - truth) < 3 * error).all()
    assert f"alpha_perp = {best[1]:.4f} ± {error[1]:.4f}" in "\n".join(done.lines)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path, real = tmp_path_factory.mktemp("fits"), mocks(1, 50, seed=1)
    reduced({"main": mocks(12)}, {"main": real}, str(path), method="fitted", mu=4)
    return path


def test_the_report_leads_with_the_fits(folder):
    page, results = (folder / "report.html").read_text(), covflow.open_covariance(folder)
    order = ["sable", "lines its best fit", f"{results['fits_observed_best'][1]:.4f} ± "]
    order += ["Pulls of the mocks", "Correlation matrix", "a0_ell0", "Provenance"]
    positions = [page.index(text) for text in order]
    assert positions == sorted(positions)


def test_stored_results_give_the_same_fits_again(folder):
    results = covflow.open_covariance(folder)
    fits = covflow.fit_mocks(results, "bao").sel(parameter=results["parameter"].values)
    np.testing.assert_allclose(fits["best"], results["fits_best"], rtol=1e-6)
    assert fits["status"].values.tolist() == results["fits_status"].values.tolist()


def test_the_damping_follows_a_reconstructed_catalogue():
    def centres(data):
        parameters = BaoModel(data).model.parameters
        return [parameters[name].start for name in ("sigma_parallel", "sigma_perp")]

    sharp = mocks(300, 0, damping=(5, 2.5), alpha_parallel=1, alpha_perp=1)
    np.testing.assert_allclose(centres(covflow.correlation(sharp, **BINS)), [5, 2.5], atol=0.5)
    shifted = mocks(2).rename(dr="ds", dr_norm="ds_norm")
    shifted = shifted.assign(ss=shifted["rr"], ss_norm=shifted["rr_norm"])
    results = reduced({"pre": mocks(2), "post": shifted}, fit="none").dataset
    for name, usual in (("pre", [9, 4.5]), ("post", [6, 3])):
        rows = np.flatnonzero(results["statistic"] == name)
        np.testing.assert_allclose(centres(results.isel(bin=rows, bin2=rows)), usual, atol=1e-3)


def test_a_shared_alpha_has_the_information_of_both_statistics():
    pair = {"pre": mocks(200, 0), "post": mocks(200, 0, seed=1, damping=(5, 2.5))}
    apart, shared = (reduced(pair, shared_alpha=each).dataset for each in (False, True))
    own = apart["quoted_error"].sel(parameter=["alpha_perp (pre)", "alpha_perp (post)"]).values
    shared = shared.sel(parameter="alpha_perp")
    assert shared["quoted_error"].item() == pytest.approx(np.sum(own**-2) ** -0.5, rel=0.1)
    assert shared["fits_pull"].std() == pytest.approx(1, abs=3 / 20)


@pytest.mark.parametrize(
    ("redshifts", "alphas"),
    [
        (dict.fromkeys(["a_z1", "b_z1", "a_z2", "b_z2"], np.nan), ["z1", "z2"]),
        ({"z1": 0.5, "z2": 0.52}, ["z1", "z2"]),
        ({"lrg_z1": 0.5, "lrg_z2": 0.92, "elg_z1": 0.95}, ["lrg_z1", "lrg_z2 + elg_z1"]),
    ],
)
def test_which_statistics_share_an_alpha(redshifts, alphas):
    xi = covflow.correlation(bao.counts(), s=BINS["s"])
    joint = covflow.join_statistics(dict.fromkeys(redshifts, xi))
    joint["z_eff"] = "bin", np.repeat([*redshifts.values()], xi.sizes["bin"])
    found = [name for name in BaoModel(joint, shared=True).model.parameters if "alpha" in name]
    assert found == [f"alpha ({each})" for each in alphas]


def test_fits_that_fail_are_marked_and_counted():
    far = mocks(1, 50, alpha_perp=0.77)
    done = reduced({"main": mocks(20)}, {"main": far}, method="fitted")
    assert "failed-observed-fit" in [note.code for note in done.notes]
    results = done.dataset.copy(deep=True)
    assert results["fits_observed_status"] == "at a bound"
    results["xi"][3] = results["observed"]
    with warns("failed-fits", "failed-observed-fit"):
        fits = covflow.fit_mocks(results, "bao").sel(parameter="alpha_perp")
    assert np.flatnonzero(fits["status"] != "converged").tolist() == [3]
    assert (fits["best"][3], np.isnan(fits["pull"][3])) == (0.8, True)


def power_law(r0, gamma, offset):
    return (r0 / S) ** gamma + offset


@pytest.fixture(scope="module")
def table():
    noise = np.random.default_rng(0).normal(size=(41, len(S))).cumsum(axis=1) / S / 5
    xi = power_law(3, 1.8, 0) + noise
    results = covflow.analyse(
        xr.Dataset({"xi": (("mock", "bin"), xi[1:])}, {"s": ("bin", S)}), correction="hartlap"
    )
    return results.assign(observed=("bin", xi[0]))


def test_a_users_model_agrees_with_scipy(table):
    start = {"r0": 1.0, "gamma": 1, "offset": 0}
    fits = covflow.fit_mocks(table, power_law, start)
    cases = [(table["xi"][n], np.linalg.inv(table["cov"]), fits.isel(mock=n), "") for n in (0, 9)]
    for data, inverse, ours, prefix in [
        *cases,
        (table["observed"], table["precision"], fits, "observed_"),
    ]:
        whiten, values = np.linalg.cholesky(np.asarray(inverse)).T, data.values
        theirs = least_squares(
            lambda p: whiten @ (power_law(*p) - values),  # noqa: B023
            [*start.values()],
            xtol=1e-14,
            ftol=1e-14,
        )
        errors = np.sqrt(np.diag(np.linalg.inv(theirs.jac.T @ theirs.jac)))
        np.testing.assert_allclose((ours[f"{prefix}best"] - theirs.x) / errors, 0, atol=1e-4)
        np.testing.assert_allclose(ours[f"{prefix}error"], errors, rtol=1e-4)
        assert ours[f"{prefix}chi2"] == pytest.approx(2 * theirs.cost)


@pytest.mark.parametrize(
    "model", [lambda a, b: (a + b) / S, lambda a, b: a / S + (b if b >= 1 else np.nan)]
)
def test_a_model_with_no_minimum_or_no_slope_is_marked(table, model):
    with warns("failed-fits", "failed-observed-fit"):
        fits = covflow.fit_mocks(table, model, {"a": 1, "b": 1})
    assert set(fits["status"].values) == {"no single minimum"}
    assert fits["error"].isnull().all()


@pytest.mark.parametrize(
    ("model", "start", "message"),
    [
        ("rsd", None, 'the model is "bao"'),
        (power_law, None, "a number for each parameter"),
        (power_law, {"r0": 1, "slope": 2}, "does not take"),
        (lambda a: a * S[1:], {"a": 1}, "each of the 8 bins"),
        (lambda a: None, {"a": 1}, "each of the 8 bins"),
        (lambda a: a * S * np.nan, {"a": 1}, "each of the 8 bins"),
        (lambda a: xr.DataArray(a * S, {"s": ("bin", S[::-1])}, "bin"), {"a": 1}, "differ in 's'"),
        (lambda **_: S, dict.fromkeys("abcdefghi", 1), "too many for 8 bins"),
    ],
)
def test_bad_models_are_refused(table, model, start, message):
    with pytest.raises(InputError, match=message):
        covflow.fit_mocks(table, model, start)


def test_boss_mocks_have_unit_pulls(reference):
    table = np.load(next((reference / "boss-mocks").glob("*.npy")))[:, 10:30].astype(float)
    xi = xr.Dataset({"xi": (("mock", "bin"), table[..., 1])}, {"s": ("bin", table[0, :, 0])})
    results = covflow.analyse(xi, fit="bao")
    assert 0.9 < results["fits_pull"].sel(parameter="alpha").std() < 1.15
    assert (results["fits_status"] == "converged").mean() > 0.99
