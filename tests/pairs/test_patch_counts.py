"""Counts patch by patch against the double loop."""

import tracemalloc
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from covflow import AngularWeights, Bins, Catalog, InputError, count_pairs
from covflow.pairs import patch_counts, runner
from covflow.pairs.count import PairCounter
from covflow.pairs.kernel.shells import Shells
from covflow.pairs.kernel.tree import LEAF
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


def cubes(catalog, side, slices):
    return np.ravel_multi_index((catalog.positions * slices / side).astype(int).T, [slices] * 3)


def uneven(rng, catalog):
    """Scattered patches of very different sizes, of which some have one point or none."""
    labels = rng.choice(PATCHES - 1, len(catalog), p=rng.dirichlet([0.4] * (PATCHES - 1)))
    labels[0] = PATCHES - 1
    return rng.permutation(PATCHES)[labels]


def some_edges(rng, bins):
    return {
        name: np.sort(rng.permutation(len(edges))[: rng.integers(2, len(edges) + 1)])
        for name, edges in bins.edges.items()
        if rng.random() < 0.8
    }


def coarsened(counts, bins, kept_edges):
    for name, kept in kept_edges.items():
        axis = 1 + bins.dims.index(name)
        parts = np.split(counts, kept, axis)[1:-1]
        counts = np.stack([part.sum(axis) for part in parts], axis)
    return counts


def forced(by_pair, group_slots=2**16):
    """Coarsen each pair or each histogram, and meet few patches at a time, whatever the sizes."""
    limits = {"_FEW_SLOTS": 100, "_PAIRS_PER_SLOT": np.inf if by_pair else 1e-30}
    return mock.patch.multiple(patch_counts, _GROUP_SLOTS=group_slots, **limits)


def counted(counter, catalogs, labels, patches=PATCHES, **options):
    sides = [index_patches(counter, *each, patches) for each in zip(catalogs, labels, strict=True)]
    return count_patches(counter, *sides, **options)


def assert_exact(catalogs, labels, bins, period=None, pair_weights=1, kept=None, **options):
    counter = PairCounter(bins, period)
    found = counted(counter, catalogs, labels, kept_edges=kept, **options)
    first, second = (*catalogs, None)[:2]
    parts = double_loop_by_patch(first, second, labels, PATCHES, bins, period, pair_weights)
    within, across = (coarsened(part, bins, kept or {}) for part in parts)
    plain = counter.count(*map(counter.index, catalogs), **options)
    close = {"rtol": 0} if first.weights is None else {"rtol": 1e-11, "atol": 1e-10}
    np.testing.assert_allclose(found.within, within, **close)
    np.testing.assert_allclose(found.across, across, **close)
    np.testing.assert_allclose(found.total.counts, plain.counts, **close)
    np.testing.assert_allclose(found.total.norm, plain.norm, **close)
    assert not found.across[across == 0].any()
    assert not found.within[within == 0].any()

    def norm(is_kept):
        kept = [each[is_kept(label)] for each, label in zip(catalogs, labels, strict=True)]
        return counter.count(*map(counter.index, kept)).norm if all(map(len, kept)) else 0

    for patch in range(PATCHES):
        inside, outside = norm(np.int64(patch).__eq__), norm(np.int64(patch).__ne__)
        assert found.within_norm[patch] == pytest.approx(inside, abs=1e-9)
        assert found.across_norm[patch] == pytest.approx(plain.norm - inside - outside, abs=1e-9)


@settings(max_examples=150)
@given(
    seed=st.integers(0, 2**32),
    dims=st.sampled_from(["s", "s-mu", "rp-pi", "theta"]),
    shape=st.sampled_from(SHAPES),
    los=st.sampled_from(SIGHTS),
)
def test_patch_counts_equal_the_double_loop(seed, dims, shape, los):
    rng = np.random.default_rng(seed)
    signed, weighted, cross, periodic, is_cut, by_pair = rng.random(6) < 0.5
    catalogs = [make_catalog(rng, shape, rng.integers(1, 160), weighted) for _ in range(1 + cross)]
    ways = [slices, lambda c: uneven(rng, c), lambda c: np.full(len(c), 3)]
    labels = [rng.choice(ways, p=[0.5, 0.4, 0.1])(each) for each in catalogs]
    period = [90.0, None, 131.5] if periodic and dims != "theta" and los in "xyz" else None
    theta_min = 3 if is_cut and not period else None
    bins = make_bins(rng, dims, ["linear"] * 2, los, signed, theta_min)
    kept = some_edges(rng, bins) if rng.random() < 0.7 else None
    with forced(by_pair, rng.choice([1, 1000, 2**16])):
        assert_exact(catalogs, labels, bins, period, kept=kept)


@pytest.mark.parametrize("by_pair", [False, True])
@pytest.mark.parametrize("low", [0, -1])
def test_a_lattice_whose_pairs_sit_on_the_edges(low, by_pair):
    """All of its pairs are in doubt, and many patches are just out of each other's reach."""
    lattice = Catalog(np.indices((12, 4, 4)).reshape(3, -1).T)
    bins = Bins(s=np.arange(7), mu=np.linspace(low, 1, 21), los="z")
    with forced(by_pair):
        kept = {"s": [1, 3, 6], "mu": [0, 4, 10, 16, 20]}
        assert_exact([lattice], [slices(lattice)], bins, [12, None, None], kept=kept)


@pytest.mark.parametrize("cross", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_whole_leaves_go_to_their_patches(weighted, cross):
    rng, bins = np.random.default_rng(3), Bins(s=[10, 40, 70, 75])
    catalogs = [make_catalog(rng, "uniform", 600, weighted) for _ in range(1 + cross)]
    labels, in_shells = [*map(slices, catalogs)], []
    with forced(by_pair=False, group_slots=48):
        assert_exact(catalogs, labels, bins, kept={"s": [0, 2, 3]})
    with mock.patch.object(Shells, "take_pairs", lambda s: in_shells.append(s.pairs[0]) or 0):
        total = counted(PairCounter(bins), catalogs, labels).total
    assert sum(in_shells) > total.pairs


@pytest.mark.parametrize("slices", [1, 6, 12])
def test_many_small_patches_of_a_box(slices):
    """The finest have mostly one point or none, and each reaches hundreds of others."""
    points, patches = make_catalog(np.random.default_rng(4), "uniform", 1500), slices**3
    labels, bins = cubes(points, 100, slices), Bins(s=np.linspace(0, 35, 8))
    counter = PairCounter(bins, 100)
    indexed = index_patches(counter, points, labels, patches)
    found = count_patches(counter, indexed)

    one, other = np.triu_indices(len(points), 1)
    gaps = points.positions[one] - points.positions[other]
    s = np.linalg.norm(gaps - 100 * np.round(gaps / 100), axis=1)
    edges, is_within = (np.arange(patches + 1), bins.edges["s"]), labels[one] == labels[other]
    within, *ends = (
        np.histogram2d(labels[end][chosen], s[chosen], edges)[0]
        for end, chosen in ((one, is_within), (one, ~is_within), (other, ~is_within))
    )
    np.testing.assert_array_equal(found.within, within)
    np.testing.assert_array_equal(found.across, sum(ends))
    sizes = np.bincount(labels, minlength=patches)
    np.testing.assert_array_equal(found.across_norm, sizes * (len(points) - sizes))
    # The same index serves a plain count, also with a catalogue that has no patches.
    np.testing.assert_array_equal(found.total.counts, counter.count(indexed).counts)
    mixed = counter.count(counter.index(points), indexed).counts
    np.testing.assert_array_equal(mixed[1:], 2 * found.total.counts[1:])


@pytest.mark.parametrize("row_bits", [29, 31])
def test_rows_with_few_bits_to_spare_for_their_patch(row_bits, monkeypatch):
    """As those of a catalogue of a billion points have."""
    rng, counter = np.random.default_rng(11), PairCounter(Bins(s=[0, 20, 60], mu=[0, 0.5, 1]))
    points = make_catalog(rng, "with twins", 600, weighted=True)
    side = index_patches(counter, points, rng.integers(0, 20, 600), 20)
    usual = count_patches(counter, side)
    for module in (runner, patch_counts):
        monkeypatch.setattr(module, "row_bits_of", lambda tree: row_bits)
    found = count_patches(counter, side)
    np.testing.assert_allclose(found.within, usual.within, rtol=1e-12, atol=1e-10)
    np.testing.assert_allclose(found.across, usual.across, rtol=1e-12, atol=1e-10)


def test_small_patches_need_no_more_leaves_than_a_plain_tree():
    """Counts would be right with half-empty leaves, but slow."""
    points = make_catalog(np.random.default_rng(5), "uniform", 14_000)
    tree = index_patches(PairCounter(BINS), points, cubes(points, 100, 6), 216).tree
    assert len(tree.leaf_nodes) == pytest.approx(len(points) / LEAF, rel=0.03)


@pytest.mark.parametrize("by_pair", [False, True])
def test_coarse_patches_are_never_held_in_the_fine_bins(by_pair):
    points = make_catalog(np.random.default_rng(6), "uniform", 2000)
    counter = PairCounter(Bins(s=np.linspace(0, 30, 201), mu=np.linspace(0, 1, 201), los="z"))
    indexed = index_patches(counter, points, cubes(points, 100, 6), 216)
    kept = {"s": np.arange(0, 201, 10), "mu": np.arange(0, 201, 20)}
    with forced(by_pair):
        count_patches(counter, indexed, kept_edges=kept)  # which compiles
        tracemalloc.start()
        found = count_patches(counter, indexed, kept_edges=kept)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert found.within.shape == (216, 20, 10)
    assert peak < 216 * found.total.counts.nbytes / 10


@pytest.mark.parametrize("kept", [None, {"s": [0, 2, 6]}])
@pytest.mark.parametrize("with_bits", [(True,), (True, True), (True, False)])
def test_bitwise_and_angular_weights(with_bits, kept):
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
    bins = Bins(s=BINS.edges["s"], mu=np.linspace(-1, 1, 21), los="z")
    labels = [*map(slices, catalogs)]
    with forced(by_pair=True):
        assert_exact(catalogs, labels, bins, 80, weights, kept, upweights=upweights)


def test_pairs_of_zero_probability_get_no_weight():
    points = Catalog([[0, 0, 0], [7, 0, 0], [0, 21, 0]], None, np.uint8([0b0101, 0b1010, 255]))
    with warns("impossible-pairs"):
        found = counted(PairCounter(BINS), [points], [[0, 1, 1]])
    assert (found.within[1].sum(), found.across[0].sum(), found.total.counts.sum()) == (4, 4, 8)


@pytest.mark.parametrize(("by_pair", "kept"), [(0, {}), (0, {"s": [0, 9]}), (1, {"s": [0, 9]})])
def test_threads_change_no_bit(by_pair, kept):
    """The threads' shares begin and end inside patches."""
    points = make_catalog(np.random.default_rng(2), "uniform", 20_000, weighted=True)
    bins, labels = Bins(s=np.linspace(0, 6, 10), mu=np.linspace(0, 1, 21)), [slices(points)]
    with forced(by_pair):
        alone, together = (
            counted(PairCounter(bins, None, n), [points], labels, kept_edges=kept) for n in (1, 3)
        )
    np.testing.assert_equal(alone, together)
    np.testing.assert_allclose(alone.total.counts, count_pairs(points, bins=bins), atol=1e-9)
    inside = count_pairs(points[labels[0] == 4], bins=bins).values[None]
    np.testing.assert_allclose(alone.within[4], coarsened(inside, bins, kept)[0], atol=1e-9)


@pytest.mark.parametrize("kept", [[0], [2, 1], [0, 0, 6], [0, 7], [-1, 3], [0, 2.5], 3, [[0, 1]]])
def test_kept_edges_must_be_increasing_indices(kept):
    with pytest.raises(InputError, match=r"kept edges of s .* from 0 to 6"):
        counted(PairCounter(BINS), [Catalog(np.eye(3))], [[0, 1, 1]], kept_edges={"s": kept})


def test_kept_edges_must_be_of_an_axis_of_the_bins():
    with pytest.raises(InputError, match="no axis 'rp'"):
        counted(PairCounter(BINS), [Catalog(np.eye(3))], [[0, 1, 1]], kept_edges={"rp": [0, 1]})


@pytest.mark.parametrize("labels", [[0, 1], [0, 1, 5], [0, -1, 1], [0, 0.5, 1]])
def test_labels_that_are_no_patch_are_refused(labels):
    with pytest.raises(InputError, match="needs a patch from 0 to 4"):
        index_patches(PairCounter(BINS), Catalog(np.eye(3)), labels, PATCHES)
