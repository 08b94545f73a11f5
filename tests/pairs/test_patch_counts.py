"""Counts patch by patch against the double loop."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from covflow import AngularWeights, Bins, Catalog, InputError
from covflow.pairs.count import PairCounter
from covflow.pairs.patch_counts import count_patches, index_patches
from tests.notes import warns
from tests.oracle import double_loop_by_patch
from tests.pairs.cases import SHAPES, SIGHTS, make_bins, make_catalog

PATCHES = 5
BINS = Bins(s=np.linspace(0, 30, 7), mu=np.linspace(-1, 1, 5), los="z")


def slices(catalog):
    """Four slices along x, numbered so that patch 2 is empty."""
    x = catalog.positions[:, 0]
    return np.array([0, 4, 1, 3])[np.argsort(np.argsort(x)) * 4 // len(x)]


def counted(counter, catalogs, labels, **options):
    sides = [index_patches(counter, *each, PATCHES) for each in zip(catalogs, labels, strict=True)]
    return count_patches(counter, *sides, **options)


def assert_exact(catalogs, labels, bins, period=None, pair_weights=1, **options):
    counter = PairCounter(bins, period)
    found = counted(counter, catalogs, labels, **options)
    first, second = (*catalogs, None)[:2]
    within, across = double_loop_by_patch(
        first, second, labels, PATCHES, bins, period, pair_weights
    )
    plain = counter.count(*map(counter.index, catalogs), **options)
    close = {"rtol": 0} if first.weights is None else {"rtol": 1e-11, "atol": 1e-10}
    np.testing.assert_allclose(found.within, within, **close)
    np.testing.assert_allclose(found.across, across, **close)
    np.testing.assert_allclose(found.total.counts, plain.counts, **close)
    np.testing.assert_allclose(found.total.norm, plain.norm, **close)
    assert not found.across[across == 0].any()

    def norm(is_kept):
        kept = [each[is_kept(label)] for each, label in zip(catalogs, labels, strict=True)]
        return counter.count(*map(counter.index, kept)).norm if all(map(len, kept)) else 0

    for patch in range(PATCHES):
        inside, outside = norm(np.int64(patch).__eq__), norm(np.int64(patch).__ne__)
        assert found.within_norm[patch] == pytest.approx(inside, abs=1e-9)
        assert found.across_norm[patch] == pytest.approx(plain.norm - inside - outside, abs=1e-9)


@settings(max_examples=60)
@given(
    seed=st.integers(0, 2**32),
    dims=st.sampled_from(["s", "s-mu", "rp-pi", "theta"]),
    shape=st.sampled_from(SHAPES),
    los=st.sampled_from(SIGHTS),
)
def test_patch_counts_equal_the_double_loop(seed, dims, shape, los):
    rng = np.random.default_rng(seed)
    signed, weighted, cross, periodic, is_cut, is_scattered = rng.random(6) < 0.5
    catalogs = [make_catalog(rng, shape, rng.integers(1, 160), weighted) for _ in range(1 + cross)]
    labels = [rng.integers(0, PATCHES, len(c)) if is_scattered else slices(c) for c in catalogs]
    period = [90.0, None, 131.5] if periodic and dims != "theta" and los in "xyz" else None
    theta_min = 3 if is_cut and not period else None
    bins = make_bins(rng, dims, ["linear"] * 2, los, signed, theta_min)
    assert_exact(catalogs, labels, bins, period)


@pytest.mark.parametrize("with_bits", [(True,), (True, True), (True, False)])
def test_bitwise_and_angular_weights(with_bits):
    rng, catalogs = np.random.default_rng(1), []
    for has_bits in with_bits:
        chosen = rng.random((150, 128)) < rng.uniform(0.3, 1, (150, 1))
        chosen[:, 0] = True
        positions, weights = rng.random((150, 3)) * 80, rng.uniform(0.5, 2, 150)
        catalogs.append(Catalog(positions, weights, chosen if has_bits else None))
    bits = [np.ones((150, 128)) if c.bitweights is None else 1.0 * c.bitweights for c in catalogs]
    gaps = catalogs[0].positions[:, None, :2] - catalogs[-1].positions[:, :2]
    upweight = np.where(np.linalg.norm(gaps - 80 * np.round(gaps / 80), axis=-1) < 9, 3, 1)
    weights = upweight * 128 / (bits[0] @ bits[-1].T)
    upweights = AngularWeights([3], rp=[0, 9], los="z")
    assert_exact(catalogs, [*map(slices, catalogs)], BINS, 80, weights, upweights=upweights)


def test_pairs_of_zero_probability_get_no_weight():
    points = Catalog([[0, 0, 0], [7, 0, 0], [0, 21, 0]], None, np.uint8([0b0101, 0b1010, 255]))
    with warns("impossible-pairs"):
        found = counted(PairCounter(BINS), [points], [[0, 1, 1]])
    assert (found.within[1].sum(), found.across[0].sum(), found.total.counts.sum()) == (4, 4, 8)


def test_threads_change_no_bit():
    points = make_catalog(np.random.default_rng(2), "uniform", 20_000, weighted=True)
    bins = Bins(s=np.linspace(0, 6, 4))
    alone, together = (
        counted(PairCounter(bins, None, n), [points], [slices(points)]) for n in (1, 3)
    )
    np.testing.assert_array_equal(alone.within, together.within)
    np.testing.assert_array_equal(alone.across, together.across)


@pytest.mark.parametrize("labels", [[0, 1], [0, 1, 5], [0, -1, 1], [0, 0.5, 1]])
def test_labels_that_are_no_patch_are_refused(labels):
    with pytest.raises(InputError, match="needs a patch from 0 to 4"):
        index_patches(PairCounter(BINS), Catalog(np.eye(3)), labels, PATCHES)
