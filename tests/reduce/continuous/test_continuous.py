"""Amplitudes against binned estimators, closed forms and sums over single pairs."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import covflow
from covflow import CovflowWarning, InputError, continuous, correlation
from covflow.continuous import Basis, amplitudes, continuous_xi, splines, tabulated, top_hats
from covflow.pairs.bins import bin_coordinates
from tests.notes import warns
from tests.synthetic import poisson_counts

FINE = np.linspace(10, 50, 81)
SMOOTH = splines((10, 50), 6)
FORMS = ["landy-szalay", "natural", "hewett", "davis-peebles"]


def fine_counts(**options):
    return poisson_counts({"s": FINE}, **options)


def same_xi(found, expected, tolerance=1e-12):
    assert ("xi_subset" in found) == ("xi_subset" in expected)
    for name in {"xi", "xi_subset"} & set(expected):
        np.testing.assert_allclose(found[name], expected[name], rtol=0, atol=tolerance)


@pytest.mark.parametrize("estimator", FORMS)
@pytest.mark.parametrize("cross", [False, True])
def test_top_hats_are_the_binned_estimator(estimator, cross):
    counts, edges = poisson_counts(subsets=3, cross=cross, xi=0.4), [5, 10, 25, 35]
    counts["rr_norm"] = counts["rr_norm"] * [0.9, 1.0, 1.2]
    found = amplitudes(counts.chunk(mock=4), basis=top_hats(edges), estimator=estimator)
    same_xi(found, correlation(counts, s=edges, estimator=estimator))
    assert found.attrs["bin_error"] < 1e-6


@pytest.mark.parametrize(
    "counts",
    [
        fine_counts(subsets=0),
        fine_counts().isel(mock=0, subset=1),
        fine_counts().assign(
            ds=lambda c: c.dr, ds_norm=lambda c: c.dr_norm, ss=lambda c: c.rr + 9, ss_norm=1e9
        ),
    ],
    ids=["periodic", "one unit", "shifted"],
)
def test_plain_functions_that_are_top_hats(counts):
    found = amplitudes(counts, basis=lambda r: np.column_stack([(r >= 10) & (r < 20), r >= 20]))
    same_xi(found, correlation(counts, s=[10, 20, 50]))


def test_angular_top_hats():
    edges = np.geomspace(0.1, 10, 21)
    counts = poisson_counts({"theta": edges})
    found = amplitudes(counts, basis=top_hats(np.geomspace(0.1, 10, 5)))
    same_xi(found, correlation(counts, theta=edges[::5]))
    assert continuous_xi(found, top_hats(edges[::5])).attrs["axis"] == "theta"


@settings(max_examples=10)
@given(st.integers(0, 2**32), st.sampled_from(FORMS))
def test_mixing_the_basis_leaves_xi_unchanged(seed, estimator):
    rng, counts = np.random.default_rng(seed), fine_counts(xi=0.3)
    mixing = np.linalg.qr(rng.normal(size=(6, 6))).Q * rng.uniform(0.2, 5, 6)
    mixing *= 10.0 ** rng.integers(-8, 8, (6, 1))
    curves = []
    for basis in (SMOOTH, lambda r: SMOOTH(r) @ mixing.T):
        found = amplitudes(counts, basis=basis, estimator=estimator)
        curves.append(continuous_xi(covflow.sample_covariance(found), basis))
    # Rounding times the condition number of the mixed T, which is up to 25² × 30.
    xr.testing.assert_allclose(*curves, rtol=0, atol=1e-10)


def test_xi_within_the_span_of_the_basis_is_recovered_exactly():
    shells = 4 * np.pi / 3 * np.diff(FINE**3)
    dd = shells + 4 * np.pi * (30 * np.diff(FINE) - 0.01 * np.diff(FINE**4) / 4)
    counts = fine_counts(subsets=0, mocks=1).assign(
        dd=(("mock", "s"), [dd]), dd_norm=("mock", [1e6]), rr=("s", shells / 1e6)
    )
    found = amplitudes(counts, basis=lambda r: np.column_stack([r**-2, r, r**0]), s=[20, 40])
    np.testing.assert_allclose(found["xi"][0], [30, -0.01, 0], atol=1e-8)
    assert (found["s_low"][0], found["s_high"][0]) == (20, 40)


def test_analytic_terms_are_the_integrals():
    terms = continuous.analytic_terms(tabulated([1, 3], [[1, 1], [1, 3]]), volume=4 * np.pi)
    moments = [(3**power - 1) / power for power in (3, 4, 5)]  # of f = (1, r)
    np.testing.assert_allclose(terms["rr"], moments[:2], rtol=1e-12)
    np.testing.assert_allclose(terms["rr_products"], [moments[:2], moments[1:]], rtol=1e-12)
    dd = terms["rr"].values + terms["rr_products"].values @ [0.5, -0.1]
    found = amplitudes(terms.assign(dd=("component", 7 * dd), dd_norm=7))
    np.testing.assert_allclose(found["xi"], [[0.5, -0.1]], rtol=1e-10)


def even_splines(s, first, second):
    return covflow.cubic_splines(s, 10.0, 50.0, 6)


@pytest.mark.filterwarnings("ignore:The bins are too coarse")
@pytest.mark.parametrize("estimator", ["landy-szalay", "davis-peebles"])
def test_the_binned_path_converges_to_the_per_pair_path(estimator):
    rng = np.random.default_rng(3)
    data, randoms = (covflow.Catalog(rng.random((n, 3)) * 100, rng.random(n)) for n in (400, 600))
    sides = {"dd": (data,), "dr": (data, randoms), "rr": (randoms,)}
    exact = xr.Dataset()
    for term, points in sides.items():
        sums = covflow.project_pairs(
            *points, basis=covflow.PairBasis(even_splines, size=6, s=(10, 50))
        )
        exact[term], exact[f"{term}_products"] = sums["sums"], sums["products"]
        exact[f"{term}_norm"] = sums.attrs["norm"]
    expected = amplitudes(exact, estimator=estimator)["xi"]

    basis = splines((10, 50), 6, clamped=False)
    gaps = []
    for bins in (20, 320, 5120):
        edges = np.linspace(10, 50, bins + 1)
        counts = xr.Dataset(coords=bin_coordinates({"s": edges}))
        for term, points in sides.items():
            counted = covflow.count_pairs(*points, bins=covflow.Bins(s=edges))
            counts[term], counts[f"{term}_norm"] = ("s", counted.values), counted.attrs["norm"]
        found = amplitudes(counts, basis=basis, estimator=estimator)["xi"]
        gaps.append(np.abs(found.values - expected.values).max())
    # The gap goes as the width, so 16 times less at each step, give or take the noise.
    assert gaps[1] < gaps[0] / 4
    assert gaps[2] < gaps[1] / 4
    assert gaps[2] < 2e-3 * np.abs(expected).max()


def test_bin_error_is_the_scatter_between_wide_and_narrow_bins():
    edges, mocks = np.linspace(10, 50, 801), 1500
    counts = poisson_counts({"s": edges}, mocks=mocks, subsets=0, pairs=np.diff(edges**3))
    exact = amplitudes(counts, basis=SMOOTH)["xi"].values
    wide = amplitudes(counts, basis=SMOOTH, s=edges[::20])
    scatter = (wide["xi"].values - exact).std(axis=0) / exact.std(axis=0)
    # A ratio of two standard deviations has a relative error of 1 / √mocks.
    np.testing.assert_allclose(wide["bin_error"], scatter, rtol=4 / np.sqrt(mocks))


@pytest.mark.parametrize(
    ("basis", "s", "named"),
    [(SMOOTH, FINE[::8], "functions 0"), (top_hats([10, 12.2, 14, 50]), None, "functions 0, 1:")],
)
def test_coarse_bins_give_a_warning(basis, s, named):
    with warns("coarse-bins", naming=named):
        amplitudes(fine_counts(), basis=basis, s=s)


def test_amplitudes_are_a_statistic_like_any_other():
    counts = fine_counts(mocks=400)
    found = amplitudes(counts, basis=SMOOTH)
    lc, sample = covflow.lc_covariance(found, m=50), covflow.sample_covariance(found)
    # Each term is Poisson: in units of var(rr), dd gives 1, and 2 dr and rr give 3 / M.
    f = SMOOTH((FINE[1:] + FINE[:-1]) / 2)
    expected = (1 + 3 / 50) * np.linalg.inv(1e4 * f.T @ f).diagonal()
    error = np.sqrt(covflow.covcov(lc).values.diagonal())
    assert (np.abs(lc["cov"].values.diagonal() - expected) < 4 * error).all()
    inflation = covflow.parameter_covariance(sample, np.ones(6))["inflation"].item()
    assert inflation**2 == pytest.approx(1 + 5 / 399)
    assert covflow.diagnose(found, lc).attrs["warnings"] == []
    joint = covflow.join_statistics({"smooth": found, "binned": correlation(counts, s=[10, 50])})
    np.testing.assert_allclose(covflow.lc_covariance(joint)["cov"][:6, :6], lc["cov"])

    band = continuous_xi(sample, SMOOTH, [10, 33, 50])
    each = continuous_xi(found, SMOOTH, [10, 33, 50])["xi"]
    np.testing.assert_allclose(band["error"], each.std("mock", ddof=1))
    np.testing.assert_allclose(band["mean"], each.mean("mock"))


def test_unfinished_mocks_and_empty_subsets_are_named():
    counts = fine_counts().assign_coords(parent=("mock", list("aabbcc")))
    counts["dr"][1, 0], counts["dr_norm"][1, 0] = np.nan, np.nan
    counts["rr"][2, 1, :20] = 0
    with pytest.warns(CovflowWarning) as warnings:
        found = amplitudes(counts, basis=top_hats([10, 20, 50]))
    assert warnings[0].message.code == "incomplete-mocks"
    assert ["mock1" in str(warnings[0].message), "mock2" in str(warnings[1].message)] == [True] * 2
    assert "".join(found["parent"].values) == "abbcc"
    assert np.argwhere(np.isnan(found["xi_subset"].values)).tolist() == [[1, 1, 0]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"basis": lambda r: np.column_stack([r**0, r**2, r, 2 - r])}, "of functions 0, 2, 3 is"),
        ({"basis": lambda r: np.column_stack([r, 0 * r])}, "but zero for function 1"),
        ({"basis": top_hats([10, 10.2, 10.5, 50])}, "functions 0, 1 is zero.*too coarse"),
        ({"basis": top_hats([5, 20, 40, 60])}, "beyond the counted.*functions 0, 2"),
        ({"basis": splines((10, 60), 8)}, "10 to 50, with functions 4, 5, 6, 7"),
        ({"basis": SMOOTH, "s": [10, 40]}, "beyond the chosen"),
        ({"basis": lambda r: np.column_stack([r, (r > 40) & (r < 60)])}, "beyond.*function 1"),
        ({"basis": tabulated([10, 30, 50, 60], [[1, 0], [1, 1], [0, 1], [0, 1]])}, "function 1"),
        ({"basis": lambda r: np.array([r, r**2])}, "one row for each"),
        ({"basis": lambda r: np.where(r < 15, np.nan, r)}, "not finite in function 0"),
        ({"basis": "splines"}, "a basis is a function"),
        ({}, "need a basis"),
        ({"basis": SMOOTH, "estimator": "hamilton"}, "not linear"),
        ({"basis": SMOOTH, "s": [10, 50.2]}, "not an edge"),
    ],
)
def test_a_wrong_basis_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        amplitudes(fine_counts(), **options)


def test_functions_without_an_end_are_used_over_the_counted_range():
    found = amplitudes(fine_counts(), basis=lambda r: np.column_stack([1 / r, np.exp(-r * r / 99)]))
    assert found["s_high"].values.tolist() == [50, 50]


def test_degenerate_per_pair_counts_are_refused():
    counts = continuous.analytic_terms(
        Basis(lambda r: np.column_stack([r, r**0, 2 * r]), range=(1, 2)), volume=99
    )
    with pytest.raises(InputError, match="functions 0, 2 is zero"):
        amplitudes(counts.assign(dd=counts["rr"], dd_norm=1.0))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: splines((10, 50), 3), "size from 4"),
        (lambda: splines((50, 10), 5), "rise"),
        (lambda: splines((10, 50)), "a range and a size, or knots"),
        (lambda: tabulated([1, 2], [1, 2], range=(0, 2)), "table runs from 1"),
        (lambda: continuous_xi(amplitudes(fine_counts(), basis=SMOOTH), SMOOTH, [51]), "outside"),
        (lambda: continuous_xi(amplitudes(fine_counts(), basis=SMOOTH), np.sqrt), "6 amplitudes"),
        (lambda: continuous_xi(correlation(fine_counts()), SMOOTH), "needs amplitudes"),
        (lambda: amplitudes(poisson_counts({"rp": FINE, "pi": [0, 9]}), basis=SMOOTH), "not rp"),
    ],
)
def test_wrong_arguments_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
