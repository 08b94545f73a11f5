"""The theory of the randoms against a Monte Carlo of small catalogues, counted by brute force."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import pdist

from covflow import Bins, Catalog, InputError, pair_and_triplet_fractions
from covflow.pairs.bins import bin_coordinates
from covflow.reduce.correlation import correlation
from covflow.reduce.covariance.lc import lc_covariance
from covflow.reduce.xi.estimators import ESTIMATORS
from covflow.reduce.xi.randoms import optimal_randoms, randoms_budget
from tests.notes import warns

# The bins reach across the slab, so that points near its rim have far fewer neighbours.
SLAB, EDGES = np.array([1, 1, 0.2]), np.array([0, 0.2, 0.4, 0.6, 0.8, 1.0])
MOCKS, POINTS, PIECES = 6000, 60, 4
DESIGNS = {
    "standard": {"subsets": 1},
    "split": {"subsets": PIECES},
    "diluted": {"subsets": 1, "dilution": 1 / PIECES},
}


@pytest.fixture(scope="module")
def fractions():
    points = Catalog(np.random.default_rng(1).random((12_000, 3)) * SLAB)
    return pair_and_triplet_fractions(points, bins=Bins(s=EDGES))


@pytest.fixture(scope="module")
def pairs():
    """Counts (mock, group, group, bin), where group 0 is the data and the rest are randoms."""
    rng, groups, slots = np.random.default_rng(2), PIECES + 1, len(EDGES) + 2
    first, second = (each // POINTS for each in np.triu_indices(groups * POINTS, 1))
    offsets = (first * groups + second) * slots
    counts = [
        np.bincount(
            offsets + (pdist(rng.random((groups * POINTS, 3)) * SLAB) / EDGES[1]).astype(int),
            minlength=groups**2 * slots,
        )
        for _ in range(MOCKS)
    ]
    return np.reshape(counts, (MOCKS, groups, groups, slots))[..., : len(EDGES) - 1]


def counts_of(pairs, design, xi=0):
    """Scaling DD gives a ξ without any correlation between the ends of a triplet."""
    within, dr = np.einsum("mggb->mgb", pairs)[:, 1:], pairs[:, 0, 1:]
    piece = POINTS * (POINTS - 1) / 2
    rr, rr_norm, size = {
        "standard": (pairs[:, 1:, 1:].sum((1, 2))[:, None], 240 * 239 / 2, PIECES),
        "split": (within, piece, 1),
        "diluted": (within[:, :1], piece, PIECES),
    }[design]
    dims = ("mock", "subset", "s")
    variables = {
        "dd": (("mock", "s"), pairs[:, 0, 0]),
        "dd_norm": piece / (1 + xi),
        "dr": (dims, dr if size == 1 else dr.sum(axis=1, keepdims=True)),
        "dr_norm": size * POINTS**2,
        "rr": (dims, rr),
        "rr_norm": rr_norm,
    }
    attrs = {"m_a": size, "dilution": DESIGNS[design].get("dilution", 1)}
    return xr.Dataset(variables, bin_coordinates({"s": EDGES}), attrs)


def xi_of(counts, **choices):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "RR was counted on randoms diluted")
        return correlation(counts, **choices)


def budget_of(fractions, design, **more):
    return randoms_budget(fractions, n_data=POINTS, m=PIECES, **DESIGNS[design], **more)


def mean_and_error(values):
    return values.mean(axis=0), values.std(axis=0) / np.sqrt(len(values))


@pytest.mark.parametrize("design", DESIGNS)
def test_the_predicted_covariance_is_the_measured_one(fractions, pairs, design):
    xi, budget = xi_of(counts_of(pairs, design))["xi"].values, budget_of(fractions, design)
    deviations = xi - xi.mean(axis=0)
    measured, error = mean_and_error(deviations[:, :, None] * deviations[:, None, :])
    # The theory stops at second order, and the next is up to 6 ⟨γγ⟩ of it.
    sigma = np.sqrt(np.diag(budget["cov"]))
    gamma = np.diag(4 * budget["t_r"] / budget.attrs["dilution"] + budget["p_r"])
    next_order = np.outer(*[sigma * np.sqrt(6 * gamma)] * 2)
    assert (np.abs(measured - budget["cov"].values) < 4 * error + next_order).all()


def test_edge_terms_matter_here_and_only_dilution_keeps_them(fractions, pairs):
    g = 1 + POINTS * budget_of(fractions, "split")["t"].values
    assert np.abs(g - 1).max() > 0.3
    flat = fractions.assign(triplet_fraction=fractions["triplet_fraction"] / g)
    variance = xi_of(counts_of(pairs, "diluted"))["xi"].var("mock").values
    assert variance[-1] > 1.3 * budget_of(flat, "diluted")["cov"].values[-1, -1]
    assert (variance > 1.3 * xi_of(counts_of(pairs, "split"))["xi"].var("mock")).all()


@pytest.mark.parametrize("xi", [0, 3])
@pytest.mark.parametrize("design", DESIGNS)
def test_the_predicted_bias_is_the_measured_one_and_can_be_removed(fractions, pairs, design, xi):
    counts, budget = counts_of(pairs, design, xi), budget_of(fractions, design, xi=xi)
    dd, dr, rr = (
        (counts[term] / counts[f"{term}_norm"]).values.reshape(MOCKS, -1, len(EDGES) - 1).mean(1)
        for term in ("dd", "dr", "rr")
    )
    # The first-order noise has no mean, and taking it off lets a small bias show.
    noise = (dd - 2 * dr + (1 - xi) * rr) / fractions["pair_fraction"].values
    bias, error = mean_and_error(xi_of(counts)["xi"].values - xi - noise)
    predicted = budget["bias"].values
    gamma = np.diag(4 * budget["t_r"] / budget.attrs["dilution"] + budget["p_r"])
    tolerance = 4 * error + 3 * gamma * np.abs(predicted)
    assert (np.abs(bias - predicted) < tolerance).all()
    assert np.abs(predicted / tolerance).max() > 1
    removed = xi_of(counts, remove_bias=True, triplets=fractions)
    assert (np.abs((removed["xi"].values - xi - noise).mean(axis=0)) < tolerance).all()


@pytest.mark.parametrize("xi", [0, 3])
def test_the_covariance_from_the_randoms_is_b_over_m(fractions, pairs, xi):
    each = xi_of(counts_of(pairs, "split", xi))["xi_subset"].values
    measured, error = mean_and_error(each.var(axis=1, ddof=1))
    budget = randoms_budget(fractions, n_data=POINTS, m=1, xi=xi, xi12=0)
    # DD scatters about 1 + ξ, and multiplies the noise of RR: together 7 ⟨γγ⟩ + ⟨αα⟩ or less.
    gamma = np.diag(4 * budget["t_r"] + budget["p_r"])
    predicted = np.diag(budget["cov_randoms"])
    assert (np.abs(measured - predicted) < 4 * error + 10 * gamma * predicted).all()


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_lc_and_the_predicted_b_hold_for_every_estimator(fractions, pairs, estimator):
    counts = counts_of(pairs, "split").isel(s=slice(1, None))
    choices = {"estimator": estimator, "s": EDGES[1:]}
    two = correlation(counts.isel(subset=[0, 1]), predict_b=True, triplets=fractions, **choices)
    lc, four = lc_covariance(two, m=4), correlation(counts, **choices)["xi"].values
    # LC from two subsets scatters up to twice as much as a sample covariance.
    scatter = np.sqrt(2 / MOCKS)
    np.testing.assert_allclose(np.diag(lc["cov"]), four.var(axis=0), rtol=4 * 2 * scatter)
    # B is the scatter between subsets, to which the next order of 1 / RR adds up to 9 ⟨γγ⟩.
    one = randoms_budget(fractions, n_data=POINTS, m=1)
    gamma, predicted = np.diag(4 * one["t_r"] + one["p_r"])[1:], two["predicted_B"].values
    measured, error = mean_and_error(two["xi_subset"].var("subset", ddof=1).values)
    assert (np.abs(measured - predicted) < 4 * error + 9 * gamma * predicted).all()


def test_finer_triplets_add_up_and_other_bins_are_refused(fractions, pairs):
    counts, wide = counts_of(pairs[:50], "split"), EDGES[[0, 2, 5]]
    points = Catalog(np.random.default_rng(1).random((12_000, 3)) * SLAB)
    direct = pair_and_triplet_fractions(points, bins=Bins(s=wide))
    found = [
        correlation(counts, s=wide, estimator="natural", predict_b=True, triplets=each)
        for each in (fractions, direct)
    ]
    np.testing.assert_allclose(found[0]["predicted_B"], found[1]["predicted_B"], rtol=1e-9)
    with pytest.raises(InputError, match="edges of triplets do not include"):
        correlation(counts, predict_b=True, triplets=direct)
    with pytest.raises(InputError, match="without triplets"):
        correlation(counts, estimator="natural", predict_b=True)
    with pytest.raises(InputError, match="needs triplets"):
        correlation(counts_of(pairs[:50], "diluted"), remove_bias=True)


def test_dilution_warns(pairs):
    with warns("diluted-randoms", naming="0.25"):
        correlation(counts_of(pairs[:5], "diluted"))


def test_the_budget_of_clustered_galaxies_is_equation_18(fractions):
    xi = np.array([3, 1, 0.3, 0.1, -0.1])
    b = randoms_budget(fractions, n_data=500, m=7, xi=xi)
    ends, product = xi[np.maximum.outer(*[np.arange(5)] * 2)], np.outer(xi, xi)
    expected = (
        np.outer(1 + xi, 1 + xi) * b["p"]
        + 4 * b["p_c"]
        + np.outer(1 - xi, 1 - xi) * b["p_r"]
        + 4 * product * (b["t"] + b["t_r"])
        + 4 * 498 / 499 * (ends - product) * b["q"]
        + 4 * 499 / 500 * ends * b["q_r"]
    )
    np.testing.assert_allclose(b["cov"], expected, rtol=1e-9)


@pytest.mark.parametrize("xi", [0, 0.5, 4, 30, 1000])
@pytest.mark.parametrize("cost", [1200, 5e4])
def test_no_design_of_the_same_cost_beats_the_optimum(xi, cost):
    best, subsets = optimal_randoms(cost=cost, xi=xi), np.arange(1, 100_000)
    m = subsets * (np.sqrt(1 + (cost - 1 - xi) / subsets) - 1)
    variances = 2 / m + (1 - xi) ** 2 * subsets / m**2
    assert best["variance"] == pytest.approx(variances.min())
    assert best["cost"] == pytest.approx(cost)
    same = optimal_randoms(variance=best["variance"].item(), xi=xi)
    assert (same["subsets"], same["cost"]) == (best["subsets"], pytest.approx(cost))
    if best["subsets"] > 20:
        assert best["size"] == pytest.approx(abs(xi - 1), rel=0.05)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"n_data": 0}, "n_data must be"),
        ({"m": np.inf}, "m must be a finite"),
        ({"subsets": 2.5}, "whole number"),
        ({"subsets": 10**6}, "a pair needs two"),
        ({"dilution": 2}, "at most 1"),
        ({"xi": [1, 2]}, r"xi must be .* shape \(5,\)"),
    ],
)
def test_bad_designs_are_refused(fractions, keys, message):
    with pytest.raises(InputError, match=message):
        randoms_budget(fractions, **{"n_data": 100} | keys)


@pytest.mark.parametrize("keys", [{}, {"cost": 1}, {"variance": 0}, {"cost": 99, "xi": 1}])
def test_bad_targets_are_refused(keys):
    with pytest.raises(InputError):
        optimal_randoms(**keys)
