"""Inputs of the kinds that have broken other pair counters."""

import numpy as np
import pytest

from covflow import Bins, Catalog, InputError, count_pairs
from tests.oracle import double_loop

BINS = Bins(s=np.linspace(0, 30, 7), mu=np.linspace(0, 1, 5))


@pytest.fixture
def positions():
    return np.random.default_rng(0).random((500, 3)) * 100


def counts_of(positions, weights=None, bins=BINS, **options):
    return count_pairs(Catalog(positions, weights), bins=bins, **options)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a.astype(">f8"),
        lambda a: a.astype(">f4"),
        lambda a: a.astype(np.float32),
        lambda a: a.astype(np.int16),
        lambda a: np.repeat(a, 2, axis=0)[::2],
        np.asfortranarray,
        read_only,
    ],
)
def test_any_array_counts_as_its_float64_values(positions, convert):
    given, weights = convert(positions), convert(positions[:, 0])
    clean = counts_of(np.array(given, float), np.array(weights, float))
    assert counts_of(given, weights).identical(clean)


def test_float32_weights_are_summed_in_float64():
    points = np.random.default_rng(1).random((6000, 3))
    assert counts_of(points, np.ones(6000, np.float32), Bins(s=[0, 2])).item() == 17_997_000


def test_more_than_two_to_the_32_pairs_in_a_bin():
    rng = np.random.default_rng(2)
    # Few first points make one piece of work, and many bins leave one copy of the histogram.
    few, many = Catalog(rng.random((4000, 3))), Catalog(rng.random((1_100_000, 3)) + 100)
    counts = count_pairs(few, many, bins=Bins(s=np.arange(0, 2001) * 200.0))
    assert counts[0] == 4_400_000_000 > 2**32


def test_angles_down_to_an_arcsecond():
    rng = np.random.default_rng(3)
    sky = Catalog.from_sky(*(rng.random((2, 1200)) * 0.02 + [[213], [47]]))
    bins = Bins(theta=np.geomspace(1, 60, 12) / 3600)
    counts = count_pairs(sky, bins=bins)
    assert (counts > 0).all()
    np.testing.assert_array_equal(counts, double_loop(sky, None, bins))


def test_opposite_points_are_180_degrees_apart():
    sky = Catalog.from_sky([10, 190], [33, -33], [5, 700])
    assert count_pairs(sky, bins=Bins(theta=[0, 90, 180])).values.tolist() == [0, 1]


def test_periodic_coordinates_on_and_beyond_the_faces(positions):
    bins = Bins(s=np.linspace(0, 50, 8))
    positions[:4, 0] = [0, 100, np.nextafter(100, 0), -1e-20]
    expected = double_loop(Catalog(positions), None, bins, 100)
    for offset in (0, -50, 700):
        np.testing.assert_array_equal(
            counts_of(positions + offset, None, bins, period=100), expected
        )


def test_the_bins_may_reach_half_the_period(positions):
    points, bins = Catalog(positions * 2.05), Bins(s=[0, 50, 100])
    counts = count_pairs(points, bins=bins, period=205)
    np.testing.assert_array_equal(counts, double_loop(points, None, bins, 205))
    with pytest.raises(InputError, match=r"limit is 102\.5"):
        count_pairs(points, bins=Bins(s=[0, 103]), period=205)


@pytest.mark.parametrize(
    "reshape",
    [
        lambda a: a * [1, 1, 0.5],
        lambda a: a[:2] / 10,
        lambda a: a * [1, 1, 0],
        lambda a: a * 0 + 7,
        lambda a: np.vstack([a, [1e6, 0, 0]]),
        lambda a: np.vstack([a, [1e15, 1e15, -1e15]]),
        lambda a: a[:1],
        lambda a: a[:0],
    ],
)
def test_odd_shapes_are_exact(positions, reshape):
    points = Catalog(reshape(positions))
    np.testing.assert_array_equal(count_pairs(points, bins=BINS), double_loop(points, None, BINS))


@pytest.mark.parametrize("los", ["z", "midpoint", "firstpoint", "endpoint"])
def test_a_pair_along_the_line_of_sight_is_in_the_last_mu_bin(los):
    bins = Bins(s=[0, 10], mu=np.arange(0, 1.01, 0.1), los=los)
    assert counts_of([[0, 0, 100], [0, 0, 105]], None, bins).values.tolist() == [[0] * 9 + [1]]


def test_points_at_one_place_pair_with_each_other_but_not_themselves():
    counts = counts_of([[1, 1, 1], [1, 1, 1], [1, 1, 8]], [2, 3, 5])
    assert counts[0, 0] == 2 * 3
    assert counts.sum() == counts.attrs["norm"] == 2 * 3 + 2 * 5 + 3 * 5


def test_weights_of_zero_scaled_negative_and_on_one_side(positions):
    weights = np.random.default_rng(4).normal(size=len(positions))
    weights[0] = 0
    counts = counts_of(positions, weights)
    np.testing.assert_allclose(counts, counts_of(positions[1:], weights[1:]), atol=1e-11)
    scaled = counts_of(positions, 7 * weights)
    np.testing.assert_allclose(scaled / scaled.attrs["norm"], counts / counts.attrs["norm"])
    plain, weighted = Catalog(positions[:100] + 1), Catalog(positions, weights)
    cross = count_pairs(plain, weighted, bins=BINS)
    np.testing.assert_allclose(cross, double_loop(plain, weighted, BINS), atol=1e-11)
    assert cross.attrs["norm"] == pytest.approx(100 * weights.sum())


@pytest.mark.parametrize("factor", [1024, 2.0**80, 2.0**-80])
def test_units_do_not_matter(positions, factor):
    scaled = Bins(s=BINS.edges["s"] * factor, mu=BINS.edges["mu"])
    np.testing.assert_array_equal(counts_of(positions * factor, None, scaled), counts_of(positions))


def test_right_ascension_wraps():
    first, second = Catalog.from_sky([359.9], [0]), Catalog.from_sky([-0.1, 0.1], [0, 0])
    counts = count_pairs(first, second, bins=Bins(theta=[0, 1e-9, 0.19, 0.21]))
    assert counts.values.tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Catalog.from_sky([0, 0], [0, 95]), "dec: 95.0 in row 1"),
        (lambda: Catalog([[0, 0, 0], [0, np.nan, 0]]), "positions: nan in row 1"),
        (lambda: Catalog([[0, 0, 0]], [np.inf]), "weights: inf in row 0"),
        (lambda: Catalog(np.ma.masked_equal([[0, 0, 0], [1, -99, 1]], -99)), "row 1.*masked"),
        (lambda: Catalog(np.zeros((3, 5))), r"shape \(N, 3\)"),
        (lambda: Catalog(np.zeros((5, 3)), [1, 2]), "one for each position"),
        (lambda: Bins(s=[0, 2, 1]), "must increase"),
        (lambda: Bins(s=[0, 1], mu=[0, 2]), "between -1 and 1"),
        (lambda: Bins(s=[0, 1], pi=[0, 2]), "got s and pi"),
        (lambda: Bins(s=[0, 1], los="midpiont"), "Did you mean 'midpoint'"),
        (lambda: Bins(s=np.arange(5000), mu=np.linspace(0, 1, 5000)), "limit"),
        (lambda: counts_of([[0, 0, 0]], period=100), "no observer"),
        (lambda: counts_of([[0, 0, 0]], period=[1, 2]), "one length or three"),
        (lambda: counts_of([[0, 0, 0]], threads=0), "threads"),
        (lambda: counts_of([[0, 0, 1e30]]), "placeholder"),
        (lambda: counts_of([[0, 0, 0]], None, Bins(theta=[0, 1])), "at the origin"),
        (lambda: count_pairs(np.zeros((2, 3)), bins=BINS), "expected a covflow.Catalog"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()
