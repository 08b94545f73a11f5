import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from covflow.errors import InputError
from covflow.reduce.covariance.lc import lc_covariance
from covflow.reduce.inference.parameters import parameter_covariance
from tests.notes import warns
from tests.reduce.gaussian_mocks import correlated, exact_lc, exact_sample, fit_scatter, simulate_xi

A, B, LINE = correlated()


def scaled_excess(result):
    """(N − 1) × (variance / ideal − 1) of the first parameter, and its Monte Carlo error."""
    dof, inflation = result.attrs["n_mocks"] - 1, result["inflation"].values[0]
    error = result["inflation_error"].values[0] if "inflation_error" in result else 0
    return dof * (inflation**2 - 1), dof * 2 * inflation * error


@pytest.mark.parametrize(("n_subsets", "m_a"), [(2, 1), (2, 3), (4, 1), (4, 3)])
def test_inflation_is_that_of_fits_with_lc_estimates(n_subsets, m_a):
    a, b, line = correlated(5)
    needed = parameter_covariance(exact_lc(a, b, 10**6, n_subsets, m_a), line)
    n_mocks = 3 * needed.attrs["mocks_for_first_order"]
    rng = np.random.default_rng(4)
    estimates = [
        lc_covariance(simulate_xi(rng, a, b, n_mocks, n_subsets, m_a))["cov"].values
        for _ in range(1200)
    ]
    scatter = fit_scatter(np.array(estimates), a + b / 50, line)
    error = scatter.std(axis=0) / np.sqrt(len(scatter))

    truth = exact_lc(a, b, n_mocks, n_subsets, m_a)
    exact = parameter_covariance(truth, line, draws=10_000)
    assert (np.abs(exact["cov"].values - scatter.mean(axis=0)) < 4 * error).all()
    # At three times its limit, first order may miss 1/15 of the excess.
    first = parameter_covariance(truth, line)
    excess = np.abs(first["cov"] - first["ideal"]).values
    assert (np.abs(first["cov"].values - scatter.mean(axis=0)) < 4 * error + excess / 15).all()
    assert (4 * error.diagonal() < 0.2 * excess.diagonal()).all()


@pytest.mark.parametrize(("m_a", "first", "drawn"), [(1, 38.3, 39.5), (3, 16.4, 16.5)])
def test_known_values_where_first_order_holds(m_a, first, drawn):
    cov = exact_lc(A, B, 8000, m_a=m_a)
    assert scaled_excess(parameter_covariance(cov, LINE))[0] == pytest.approx(first, abs=0.05)
    exact = parameter_covariance(cov, LINE, draws=20_000)
    value, error = scaled_excess(exact)
    assert value == pytest.approx(drawn, abs=0.05 + 4 * error)
    assert exact["not_positive_definite"] == 0


def test_known_values_where_first_order_fails():
    cov = exact_lc(A, B, 1000)
    with warns("first-order", naming="1,920"):
        assert scaled_excess(parameter_covariance(cov, LINE))[0] == pytest.approx(38.3, abs=0.05)
    exact = parameter_covariance(cov, LINE, draws=20_000)
    value, error = scaled_excess(exact)
    assert value == pytest.approx(55, abs=0.5 + 4 * error)
    assert exact["not_positive_definite"] < 5e-4


def test_known_values_where_draws_fail():
    cov = exact_lc(A, B, 1000, m_a=0.5)
    with warns("unbounded-inflation"):
        assert scaled_excess(parameter_covariance(cov, LINE))[0] == pytest.approx(90.1, abs=0.05)
    with warns("unbounded-inflation"):
        exact = parameter_covariance(cov, LINE, draws=10_000)
    assert exact["not_positive_definite"] == pytest.approx(0.26, abs=0.005 + 4 * 0.0044)
    assert exact.attrs["order"] == "partial"
    with pytest.raises(InputError, match="Too few are left"):
        parameter_covariance(exact_lc(A, B, 20, m_a=0.5), LINE, draws=50)


def test_sample_covariance_follows_the_closed_forms():
    a, _, line = correlated(20)
    curve = np.column_stack([line, line[:, 1] ** 2])
    first = parameter_covariance(exact_sample(a, 601), curve)
    ideal = np.linalg.inv(curve.T @ np.linalg.solve(a, curve))
    np.testing.assert_allclose(first["ideal"], ideal, atol=1e-12)
    np.testing.assert_allclose(first["cov"], ideal * (1 + 17 / 600), atol=1e-12)
    exact = parameter_covariance(exact_sample(a, 60), curve, draws=5000)
    assert (abs(exact["inflation"] - np.sqrt(58 / 41)) < 4 * exact["inflation_error"]).all()


@given(st.integers(0, 2**32), st.sampled_from([1, 50, np.inf]))
def test_first_order_follows_the_formula_in_any_units(seed, m):
    rng = np.random.default_rng(seed)
    beta = rng.standard_normal((12, 3))
    precision = np.linalg.inv(A + B / m)
    ideal = np.linalg.inv(beta.T @ precision @ beta)
    w = ideal @ beta.T @ precision
    x = precision - precision @ beta @ w
    g_d, g_b = (w @ (u @ x @ u + u * np.trace(x @ u)) @ w.T for u in (A + B / 6, B))
    expected = (g_d + (1 / 6 - 1 / m) ** 2 * g_b / 2) / 4999

    bins, parameters = 10 ** rng.uniform(-12, 12, 12), 10 ** rng.uniform(-12, 12, 3)
    cov = exact_lc(A * np.outer(bins, bins), B * np.outer(bins, bins), 5000, 3, 2, m)
    result = parameter_covariance(cov, beta * np.outer(bins, parameters))
    excess = (result["cov"] - result["ideal"]).values * np.outer(parameters, parameters)
    np.testing.assert_allclose(excess, expected, atol=1e-9 * expected.max())


def test_draws_warn_of_a_negative_b():
    with warns("negative-b"):
        parameter_covariance(exact_lc(A, B - 1.5 * np.eye(12), 8000), LINE, draws=10)


def test_draws_follow_the_seed():
    first, again, other = (
        parameter_covariance(exact_lc(A, B, 8000), LINE, draws=20, seed=seed) for seed in (1, 1, 2)
    )
    xr.testing.assert_identical(first, again)
    assert (first["inflation"] != other["inflation"]).all()


@pytest.mark.parametrize("draws", [None, 10])
def test_as_many_parameters_as_bins_need_no_weights(draws):
    cov = exact_lc(A, B, 5000).isel(bin=[0, 5], bin2=[0, 5])
    np.testing.assert_allclose(parameter_covariance(cov, LINE[[0, 5]], draws=draws)["inflation"], 1)


def test_derivatives_from_an_array_a_table_or_a_model_agree():
    s = np.linspace(1, 2, 12)
    cov = exact_lc(A, B, 8000).assign_coords(s=("bin", s))
    beta = np.column_stack([s**-1.5, -2 * np.log(s) * s**-1.5, np.ones(12)])
    names = ["amplitude", "slope", "offset"]
    table = xr.DataArray(beta.T, {"parameter": names, "s": ("bin", s)}, ("parameter", "bin"))
    from_table = parameter_covariance(cov, table)
    assert from_table["parameter"].values.tolist() == names
    np.testing.assert_allclose(parameter_covariance(cov, beta.tolist())["cov"], from_table["cov"])

    def model(amplitude, slope, offset):
        return amplitude * s**-slope + offset

    fiducial = {"amplitude": 2, "slope": 1.5, "offset": 0}
    xr.testing.assert_allclose(parameter_covariance(cov, model, fiducial=fiducial), from_table)
    coarse = parameter_covariance(cov, model, fiducial=fiducial, steps={"slope": 1})
    assert not np.allclose(coarse["cov"], from_table["cov"], rtol=1e-3)
    with pytest.raises(InputError, match="differ in 's'"):
        parameter_covariance(cov, table.isel(bin=slice(None, None, -1)))


def named(*columns):
    return xr.DataArray(list(columns), {"parameter": list("abc")}, ("parameter", "bin"))


@pytest.mark.parametrize(
    ("derivatives", "options", "message"),
    [
        (named(*LINE.T, 3 * LINE[:, 0]), {}, "by parameter 'a', parameter 'c' are degenerate"),
        (named(*LINE.T, np.zeros(12)), {}, "parameter 'c' are zero"),
        (named(*LINE.T, [np.nan] + [1] * 11), {}, r"parameter 'c' are not finite.*\(bin 0\)"),
        (LINE.T, {}, r"shape \(2, 12\)"),
        ("beta.txt", {}, "array of numbers"),
        (LINE, {"draws": 1}, "draws must"),
        (LINE, {"fiducial": {"a": 1}}, "go with a model"),
        (lambda a: a * LINE[:, 1], {}, "fiducial="),
        (lambda a: a, {"fiducial": {"a": 1}}, "one value per bin"),
        (lambda bias: bias, {"fiducial": {"bias": 1}, "steps": {"bais": 1}}, "Did you mean"),
    ],
)
def test_bad_derivatives_are_refused_by_name(derivatives, options, message):
    with pytest.raises(InputError, match=message):
        parameter_covariance(exact_lc(A, B, 8000), derivatives, **options)


def test_undefined_bins_are_refused_by_name():
    a = A.copy()
    a[3] = a[:, 3] = np.nan
    cov = exact_lc(a, B, 8000).assign_coords(s=("bin", 10.0 * np.arange(12)))
    with pytest.raises(InputError, match=r"not finite in 1 of 12 bins \(s=30\)"):
        parameter_covariance(cov, LINE)
