import numpy as np
import pytest

from covflow import Bins, Catalog, InputError, count_pairs, pair_and_triplet_fractions


@pytest.mark.parametrize("start", [0, 5])
def test_fractions_equal_a_triple_loop(start):
    size, edges = 90, np.linspace(start, 50, 5)
    positions = np.random.default_rng(0).random((size, 3)) * [100, 100, 20]
    s = np.linalg.norm(positions[:, None] - positions, axis=-1) - np.eye(size)
    is_pair = np.digitize(s, edges)[..., None] == np.arange(1, 5)
    triplets = np.einsum("kia,kjb,ij->ab", is_pair, is_pair, 1 - np.eye(size))

    found = pair_and_triplet_fractions(Catalog(positions), bins=Bins(s=edges))
    np.testing.assert_allclose(found.pair_fraction, is_pair.sum(axis=(0, 1)) / (90 * 89))
    np.testing.assert_allclose(found.triplet_fraction, triplets / (90 * 89 * 88))


def test_a_box_without_edges_has_independent_pairs():
    points = Catalog(np.random.default_rng(1).random((5001, 3)) * 100)
    bins = Bins(s=[0, 20, 30], mu=np.linspace(0, 1, 41), los="x")
    found = pair_and_triplet_fractions(points, bins=bins, period=100, threads=2)
    counts = count_pairs(points, bins=bins, period=100)
    np.testing.assert_allclose(found.pair_fraction, counts / counts.attrs["norm"])
    pairs = found.pair_fraction.values.ravel()
    # A point has 4 or more neighbours in a bin, so the ratio scatters by about 1 / (4 √N) or less.
    assert np.abs(found.triplet_fraction / np.outer(pairs, pairs) - 1).max() < 6 * 2 / (4 * 70)


def test_weights_are_refused():
    with pytest.raises(InputError, match="unweighted"):
        pair_and_triplet_fractions(Catalog(np.eye(3), [1, 2, 3]), bins=Bins(s=[0, 1]))
