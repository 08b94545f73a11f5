import numpy as np
import pytest
import xarray as xr

import covflow
from covflow import InputError, fitted_covariance
from covflow.continuous import top_hats
from covflow.reduce.covariance.cell_grid import CellGrid
from covflow.reduce.covariance.gaussian_model import GaussianModel, Shape
from covflow.reduce.covariance.methods import empirical_estimate
from covflow.reduce.covariance.misfit import measure_misfit
from covflow.reduce.covariance.wishart import Design
from tests.notes import warns
from tests.reduce.gaussian_mocks import fit_scatter
from tests.synthetic import poisson_counts
from validation.few_mocks import BOSS, Ensemble, boss_mocks
from validation.gaussian_draws import Truth, best_fit

EDGES = np.linspace(30, 150, 11)
TRUTH = Truth.of_multipoles(EDGES, (0, 2, 4))


def ratios(cov, truth):
    """The variances of `truth` over those of `cov`, mode by mode."""
    return np.sort(np.linalg.eigvals(np.linalg.solve(cov, truth)).real)


def model_in(**labels):
    coords = {name: ("bin", np.ravel(each)) for name, each in labels.items()}
    bins = xr.Dataset(coords=coords)
    model = GaussianModel(CellGrid.of(bins), np.zeros(bins.sizes["bin"]))
    shape = Shape(*model.centres)._replace(log_power=np.log(2), beta=0.4, log_dispersion=np.log(4))
    return model(np.array(shape))


def test_the_model_equals_a_plain_quadrature():
    labels = {name: values for name, (_, values) in TRUTH.labels.items()}
    np.testing.assert_allclose(ratios(model_in(**labels), TRUTH.a), 1, atol=0.01)
    only_s = model_in(s=labels["s"][:10])
    np.testing.assert_allclose(ratios(only_s, TRUTH.a[:10, :10]), 1, atol=0.01)


def test_the_model_of_wedges_is_that_of_many_multipoles_projected():
    ells, mu = tuple(range(0, 25, 2)), np.array([0, 0.5, 1])
    edges = EDGES[:5]
    means = [np.diff(np.polynomial.Legendre.basis(ell).integ()(mu)) / np.diff(mu) for ell in ells]
    project = np.kron(np.transpose(means), np.eye(4))
    expected = project @ Truth.of_multipoles(edges, ells).a @ project.T
    low, mu_low = np.meshgrid(edges[:-1], mu[:-1])
    found = model_in(s_low=low, s_high=low + 12, mu_low=mu_low, mu_high=mu_low + 0.5)
    # Both series are cut short, and a sharp wedge has a share of about 1 / ℓ beyond ℓ.
    np.testing.assert_allclose(ratios(found, expected), 1, atol=1 / 12)


@pytest.mark.parametrize(("mocks", "subsets"), [(10, 0), (10, 2), (100, 2)])
def test_fewer_mocks_than_an_inverse_needs_give_nearly_the_best_errors(mocks, subsets):
    xi = TRUTH.draw(np.random.default_rng(mocks + subsets), mocks, subsets)
    fitted = fitted_covariance(xi)
    own = covflow.lc_covariance(xi, m=50) if subsets else covflow.sample_covariance(xi)
    xr.testing.assert_identical(empirical_estimate(fitted), own)
    assert not covflow.eigenvalue_check(own)["positive_definite"]
    assert covflow.eigenvalue_check(fitted)["positive_definite"]
    weight = fitted.attrs["shrinkage"]
    shrunk = weight * fitted["model"] + (1 - weight) * own["cov"]
    assert np.sum(np.abs(ratios(fitted["cov"], shrunk) - 1) > 1e-6) <= 5  # the directions of fits
    scatter, best = (
        fit_scatter(cov, TRUTH.cov, TRUTH.derivatives).diagonal()
        for cov in (fitted["cov"].values, TRUTH.cov)
    )
    assert (scatter / best < 1 + 3 / mocks).all()
    inflation = covflow.parameter_covariance(fitted, TRUTH.derivatives)["inflation"]
    assert ((inflation > 1) & (inflation**2 < 1 + 3 / mocks)).all()
    assert np.abs(fitted["residual"] / fitted["residual_error"]).max() < 4.5


def test_the_result_does_not_depend_on_units_or_on_the_order_of_mocks_and_bins():
    rng = np.random.default_rng(1)
    xi, bins = TRUTH.draw(rng, 20), rng.permutation(30)
    other = xi.isel(mock=rng.permutation(20), bin=bins) * 1e-4
    expected = fitted_covariance(xi)["cov"].values[np.ix_(bins, bins)] * 1e-8
    np.testing.assert_allclose(ratios(fitted_covariance(other)["cov"], expected), 1, atol=1e-3)


def test_a_wrong_model_fails_its_test_and_loses_its_weight_as_mocks_grow():
    rng = np.random.default_rng(2)
    turn = np.linalg.cholesky(TRUTH.cov) @ np.linalg.qr(rng.normal(size=(30, 30))).Q
    wrong = Truth(TRUTH.labels, turn * np.geomspace(0.1, 10, 30) @ turn.T, 0 * TRUTH.b)
    few, many = (fitted_covariance(wrong.draw(rng, mocks)) for mocks in (25, 1000))
    assert few.p_value < 1e-6
    assert many.shrinkage < 0.05 < few.shrinkage
    true_misfit = np.sqrt(np.mean((ratios(many["model"], wrong.cov) - 1) ** 2))
    assert many.misfit == pytest.approx(true_misfit, rel=0.1)
    assert many.misfit < many.misfit_limit


@pytest.mark.parametrize("m", [2, 50])
def test_the_p_value_of_a_true_model_is_uniform(m):
    rng, design, one, draws = np.random.default_rng(m), Design(2, 1.0, m), np.eye(16), 300
    p_values = np.empty(draws)
    for draw in range(draws):
        normal = rng.normal(size=(2, 11, 16))
        d, b = normal.mT @ normal / 11 * np.array([2.5, 3])[:, None, None]
        estimate = design.estimate(d - b / 2, b, 12)
        found = measure_misfit(estimate, (1 + 3 / m) * one, 3 * design.c * one, freedom=0)
        p_values[draw] = found["p_value"]
    for level in (0.02, 0.1, 0.5, 0.9):
        assert abs(np.mean(p_values < level) - level) < 3.5 * np.sqrt(level * (1 - level) / draws)


@pytest.mark.parametrize("choice", [{"ells": [0, 2]}, {"mu": 2}, {}, {"basis": top_hats(EDGES)}])
def test_the_measured_rr_gives_the_shot_noise_of_any_survey(choice):
    rng, mocks = np.random.default_rng(3), 60
    edges = {"s": EDGES, "mu": np.linspace(0, 1, 5)}
    pairs = np.outer(np.diff(EDGES**3), np.ones(4)) * np.exp(rng.normal(size=(10, 4)))
    xi = covflow.correlation(poisson_counts(edges, mocks=mocks, subsets=2, pairs=pairs), **choice)
    fitted = fitted_covariance(xi, m=2)
    assert fitted.p_value > 0.01
    assert np.abs(fitted["residual"] / fitted["residual_error"]).max() < 4
    if "basis" not in choice:
        assert fitted_covariance(xi[["xi"]]).p_value < 1e-3


def test_a_joint_statistic_shrinks_toward_the_blocks_of_its_parts():
    rng = np.random.default_rng(4)
    monopole = Truth.of_multipoles(EDGES[:6], (0,), power=0.3)
    exact_rr = monopole.draw(rng, 40).drop_vars("ell")
    parts = {"lrg": TRUTH.draw(rng, 40, 2), "box": exact_rr}
    model = fitted_covariance(covflow.join_statistics(parts))["model"].values
    assert not model[:30, 30:].any()
    for block, xi in zip((model[:30, :30], model[30:, 30:]), parts.values(), strict=True):
        np.testing.assert_allclose(ratios(block, fitted_covariance(xi)["model"]), 1, atol=1e-3)


def with_signal(truth, rng, mocks, scatter=0.0):
    """Mocks about a mean whose quadrupole has a random amplitude, of so many Gaussian errors."""
    xi, (s, ell) = truth.draw(rng, mocks), (truth.labels[name][1] for name in ("s", "ell"))
    mean = 100 * np.sqrt(truth.cov.diagonal()) * (40 / s) ** (1 + ell / 4)
    shapes = np.column_stack([mean * (ell == each) for each in np.unique(ell)])
    error = np.sqrt(best_fit(truth.cov, shapes)[1][1, 1])
    xi["xi"] += mean + rng.normal(0, scatter * error, (mocks, 1)) * shapes[:, 1]
    return xi, shapes, error * np.hypot(1, scatter)


def test_more_mocks_correct_an_error_that_the_model_gets_wrong():
    xi, shapes, error = with_signal(TRUTH, np.random.default_rng(8), 400, scatter=1.0)
    fitted = fitted_covariance(xi)
    assert fitted.shrinkage_in_fits < 0.05
    quoted = np.sqrt(best_fit(fitted["cov"].values, shapes)[1][1, 1])
    assert quoted / error == pytest.approx(1, abs=3 / np.sqrt(800))


@pytest.mark.parametrize("rho", [0.5, 0.95])
def test_the_model_has_the_blocks_between_correlated_statistics(rho):
    rng, monopole = np.random.default_rng(9), Truth.of_multipoles(np.linspace(30, 150, 21), (0,))
    first = monopole.draw(rng, 25)
    second = (rho * first + np.sqrt(1 - rho**2) * monopole.draw(rng, 25)).isel(bin=slice(2, None))
    fitted = fitted_covariance(covflow.join_statistics({"before": first, "after": 0.7 * second}))
    kept = np.r_[:20, 22:40]
    truth = np.kron([[1, 0.7 * rho], [0.7 * rho, 0.49]], monopole.cov)[np.ix_(kept, kept)]
    shared = np.vstack([monopole.derivatives, 0.7 * monopole.derivatives])[kept]
    weights, quoted = best_fit(fitted["cov"].values, shared)
    true = np.diag(weights @ truth @ weights.T)
    np.testing.assert_allclose(np.sqrt(quoted.diagonal() / true), 1, atol=0.15)
    assert fitted.cross_correlation == pytest.approx(rho, abs=0.15)


def test_a_prior_with_the_wrong_gain_serves_any_statistic(tmp_path):
    rng, s = np.random.default_rng(10), TRUTH.labels["s"][1]
    xi = TRUTH.draw(rng, 25).rename(s="rp", s_low="rp_low", s_high="rp_high")
    prior = 0.3 * TRUTH.cov * np.outer(s, s) ** 0.3
    fitted = fitted_covariance(xi, prior=prior)
    assert np.abs(ratios(fitted["model"], TRUTH.cov) - 1).max() < 0.5
    assert ratios(fitted["cov"], TRUTH.cov).mean() == pytest.approx(1, abs=0.15)
    np.savetxt(tmp_path / "theory.txt", prior, header="a matrix from theory")
    results = covflow.analyse(xi, prior=tmp_path / "theory.txt")
    np.testing.assert_allclose(results["cov"], fitted["cov"], rtol=1e-5)
    assert results.verdict_code == "weak-test"
    cheap = covflow.analyse(TRUTH.draw(rng, 1000), output=tmp_path / "cheap")
    by_path = covflow.analyse(TRUTH.draw(rng, 25), prior=tmp_path / "cheap")
    np.testing.assert_allclose(by_path["prior"], cheap["cov"])


@pytest.mark.parametrize(
    ("prior", "reason"),
    [(np.eye(29), "shape"), (np.triu(np.ones((30, 30))), "symmetric"), (-np.eye(30), "definite")],
)
def test_a_prior_that_is_no_covariance_of_these_bins_is_refused(prior, reason):
    with pytest.raises(InputError, match=reason):
        fitted_covariance(XI, prior=prior)


def test_observations_of_one_mock_count_as_one():
    rng = np.random.default_rng(5)
    parent = rng.permutation(np.repeat(np.arange(20), rng.integers(1, 5, 20)))
    xi = TRUTH.draw(rng, len(parent)) * 0.6
    xi["xi"] += 0.8 * TRUTH.draw(rng, 20)["xi"].values[parent]
    fitted = fitted_covariance(xi.assign_coords(parent=("mock", parent)))
    assert fitted.n_mocks == 20
    assert fitted.p_value > 0.01 > fitted_covariance(xi).p_value
    assert ratios(fitted["cov"], TRUTH.cov).mean() == pytest.approx(1, abs=0.15)


def test_25_boss_mocks_give_the_best_error_and_quote_it(reference):
    boss = Ensemble("BOSS", boss_mocks(reference / BOSS))
    over_least, over_true = np.mean(list(boss.trials(25, most=5)), axis=0)
    assert over_least**2 < 1.03
    assert over_true == pytest.approx(1, abs=0.05)


XI = TRUTH.draw(np.random.default_rng(6), 12)


@pytest.mark.parametrize(
    ("xi", "reason"),
    [
        (XI.isel(mock=slice(9)), "at least 10 mocks"),
        (XI.rename(s="rp"), "are in rp"),
        (XI.drop_vars(["s", "s_low"]), "no label s"),
        (XI.assign_coords(component=XI["ell"]), "pair by pair"),
        (XI.drop_vars("ell"), "combinations of others"),
        (XI.drop_vars(["ell", "s_low"]), "label stacked multipoles"),
        (XI.assign(xi=XI["xi"].where(XI["s"] > 40, 0)), "is zero in 3 of 30"),
    ],
)
def test_what_the_model_cannot_describe_is_refused(xi, reason):
    with pytest.raises(InputError, match=reason):
        fitted_covariance(xi)


def test_another_m_than_was_counted_needs_subsets():
    with warns("other-m", naming="M = 1 "):
        fitted_covariance(TRUTH.draw(np.random.default_rng(7), 12, 1), m=50)


@pytest.mark.parametrize("method", ["fitted", "jackknife"])
def test_formulas_for_wishart_noise_refuse_other_methods(method):
    cov = fitted_covariance(XI).assign_attrs(method=method, n_mocks=500, n_patches=500)
    np.testing.assert_allclose(ratios(np.linalg.inv(covflow.precision_matrix(cov)), cov["cov"]), 1)
    for call in (
        covflow.covcov,
        covflow.efficiency,
        covflow.convergence,
        lambda cov: covflow.whitening_test(cov, TRUTH.cov),
        lambda cov: covflow.recommend(cov, accuracy=0.1),
        lambda cov: covflow.precision_matrix(cov, correction="hartlap"),
        lambda cov: covflow.precision_matrix(cov, repair="clip"),
        lambda cov: covflow.sample_corrections(cov, n_parameters=2),
        lambda cov: covflow.sellentin_heavens(cov, np.zeros(30)),
    ):
        with pytest.raises(InputError, match=method):
            call(cov)
