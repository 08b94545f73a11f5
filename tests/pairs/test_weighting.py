"""Bitwise and angular weights against the double loop."""

from math import comb

import numpy as np
import pytest

from covflow import AngularWeights, Bins, Catalog, InputError, count_pairs
from covflow.pairs.weighting import mean_pair_weights
from tests.notes import warns
from tests.oracle import double_loop

BINS = Bins(s=np.linspace(0, 30, 7), mu=np.linspace(-1, 1, 5), los="z")


def observed(seed, runs=128, size=300):
    """Points with a boolean for each run; the first run is the observed one."""
    rng = np.random.default_rng(seed)
    chosen = rng.random((size, runs)) < rng.uniform(0.1, 1, (size, 1))
    chosen[:, 0] = True
    return Catalog(rng.random((size, 3)) * 80 + 20, rng.uniform(0.5, 2, size), chosen)


def in_common(first, second):
    return first.bitweights.astype(float) @ second.bitweights.T


@pytest.mark.parametrize(
    "bins",
    [BINS, Bins(rp=np.geomspace(1, 30, 6), pi=[0, 5, 30]), Bins(theta=np.geomspace(1, 30, 6))],
)
@pytest.mark.parametrize(("convention", "extra"), [("bianchi-percival", 0), ("desi", 1)])
def test_pairs_weigh_their_inverse_probability(bins, convention, extra):
    first, second = observed(1), observed(2)
    for other in (None, second):
        weights = (128 + extra) / (in_common(first, other or first) + extra)
        counts = count_pairs(first, other, bins=bins, convention=convention)
        np.testing.assert_allclose(counts, double_loop(first, other, bins, None, weights))

    randoms = Catalog(second.positions)
    weights = (128 + extra) / (first.bitweights.sum(axis=1, keepdims=True) + extra)
    counts = count_pairs(first, randoms, bins=bins, convention=convention)
    np.testing.assert_allclose(counts, double_loop(first, randoms, bins, None, weights))
    assert counts.attrs["norm"] == pytest.approx(300 * first.weights @ weights[:, 0])


@pytest.mark.parametrize("dtype", ["<u8", ">i8", "<i4", ">u4", "u1"])
def test_words_of_any_type_hold_the_same_bits(dtype):
    points = observed(3)
    little = np.dtype(dtype).newbyteorder("<")
    words = np.packbits(points.bitweights, axis=1, bitorder="little").view(little).astype(dtype)
    packed = Catalog(points.positions, points.weights, np.asfortranarray(words))
    other = observed(4)
    assert count_pairs(packed, other, bins=BINS).identical(count_pairs(points, other, bins=BINS))


def test_realisations_need_not_fill_the_words():
    points = observed(5, runs=992)
    words = np.pad(np.packbits(points.bitweights, axis=1), ((0, 0), (0, 4))).view(np.int64)
    packed = Catalog(points.positions, points.weights, words)
    expected = double_loop(points, None, BINS, None, 992 / in_common(points, points))
    np.testing.assert_allclose(count_pairs(packed, bins=BINS, realisations=992), expected)
    with pytest.raises(InputError, match="of their 1024 bits 992 are ever set"):
        count_pairs(packed, bins=BINS)


@pytest.mark.parametrize("runs", [5, 64, 129])
def test_the_mean_pair_weight_is_the_hypergeometric_sum(runs):
    def by_summing(c1, c2):
        terms = range(max(1, c1 + c2 - runs), min(c1, c2) + 1)
        ways = sum(runs / k * comb(c1 - 1, k - 1) * comb(runs - c1, c2 - k) for k in terms)
        return ways / comb(runs - 1, c2 - 1)

    chosen = np.unique(np.linspace(1, runs, 12).astype(int))
    expected = [[by_summing(c1, c2) for c2 in chosen.tolist()] for c1 in chosen.tolist()]
    np.testing.assert_allclose(mean_pair_weights(runs, chosen), expected, rtol=1e-10)


def test_the_desi_norm_is_the_papers_with_the_observed_run_put_back():
    points = observed(6, runs=65)
    without = Catalog(points.positions, points.weights, points.bitweights[:, 1:])
    desi, paper = count_pairs(without, bins=BINS, convention="desi"), count_pairs(points, bins=BINS)
    np.testing.assert_allclose(desi, paper)
    assert desi.attrs["norm"] == pytest.approx(paper.attrs["norm"])


def test_upweights_across_an_axis_of_a_periodic_box():
    points = observed(7)
    edges, table = np.array([1.0, 4, 9, 20]), np.array([5.0, 0, 1.5])
    gaps = points.positions[:, None, :2] - points.positions[None, :, :2]
    rp = np.linalg.norm(gaps - 80 * np.round(gaps / 80), axis=-1)
    weights = np.array([1, *table, 1])[np.digitize(rp, edges)] * 128 / in_common(points, points)
    upweights = AngularWeights(table, rp=edges, los="z")
    counts = count_pairs(points, bins=BINS, period=80, upweights=upweights)
    np.testing.assert_allclose(counts, double_loop(points, None, BINS, 80, weights))


def test_upweights_on_the_sky_are_linear_in_the_cosine():
    points, theta, table = observed(8), np.array([2.0, 5, 12]), np.array([4, 2, 1.5])
    units = points.positions / np.linalg.norm(points.positions, axis=1, keepdims=True)
    weights = np.interp(-units @ units.T, -np.cos(np.radians(theta)), table, left=1, right=1)
    plain = Catalog(points.positions)
    counts = count_pairs(plain, bins=BINS, upweights=AngularWeights(table, theta=theta))
    np.testing.assert_allclose(counts, double_loop(plain, None, BINS, None, weights), rtol=1e-11)


def test_pairs_of_zero_probability_are_named():
    points = Catalog([[0, 0, 0], [7, 0, 0], [0, 21, 0]], None, np.uint8([0b0101, 0b1010, 255]))
    with warns("impossible-pairs", naming="s = 5 to 10."):
        assert count_pairs(points, bins=BINS).sum() == 4 + 4


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: count_pairs(observed(1), observed(2, 64), bins=BINS), "128 and 64 bits"),
        (lambda: count_pairs(Catalog(np.eye(3), None, [3, 0, 1]), bins=BINS), "row 1 .*no bit set"),
        (lambda: count_pairs(observed(1), bins=BINS, convention="DESI"), "Did you mean 'desi'"),
        (lambda: count_pairs(observed(1), bins=BINS, realisations=64), "128 are ever set"),
        (lambda: Catalog(np.eye(3), None, np.ones(3)), "integers or booleans"),
        (lambda: Catalog(np.eye(3), None, [[1], [1, 2], [3]]), "different lengths"),
        (lambda: AngularWeights([1, 2, 3], theta=[0, 1]), "1 or 2 finite numbers"),
        (lambda: AngularWeights([1], rp=[0, 1]), "rp with los"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()
