"""Every mode of `count_pairs` against the double loop."""

import math
import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from covflow import Bins, Catalog, count_pairs
from covflow.pairs.kernel import axes, traversal
from covflow.pairs.kernel.shells import Shells
from covflow.pairs.kernel.tiles import TILE
from covflow.pairs.kernel.tree import LEAF, build_tree
from covflow.pairs.periodic import pair_fractions
from tests.oracle import double_loop
from tests.pairs.cases import SHAPES, SIGHTS, assert_exact, make_bins, make_catalog


@pytest.mark.parametrize("dims", ["s", "s-mu", "rp-pi", "theta"])
@settings(max_examples=120)
@given(
    seed=st.integers(0, 2**32),
    shape=st.sampled_from(SHAPES),
    spacings=st.tuples(*[st.sampled_from(["linear", "log", "random"])] * 2),
    los=st.sampled_from(SIGHTS),
    flags=st.tuples(*[st.booleans()] * 4),
)
def test_counts_equal_the_double_loop(dims, seed, shape, spacings, los, flags):
    rng = np.random.default_rng(seed)
    signed, weighted, cross, periodic = flags
    first = make_catalog(rng, shape, int(rng.integers(1, 400)), weighted)
    second = make_catalog(rng, shape, int(rng.integers(1, 400))) if cross else None
    period = None
    if periodic and dims != "theta" and los in "xyz":
        period = [rng.choice([None, 90.0, 131.5]) for _ in range(3)]
    assert_exact(first, second, make_bins(rng, dims, spacings, los, signed), period)


@pytest.mark.parametrize("los", ["z", "midpoint", "endpoint"])
@pytest.mark.parametrize("spacing", ["linear", "log", "uneven"])
@pytest.mark.parametrize("dims", ["s-mu", "rp-pi"])
@pytest.mark.parametrize("observer", [0, 30, 3000])
def test_pairs_a_hair_from_an_edge_fall_on_the_right_side(dims, spacing, los, observer):
    """Offsets of 1e-9 to 1e-5 are within float32's rounding but far outside float64's."""
    rng = np.random.default_rng(5)
    outer = np.linspace(1, 40, 40) if spacing == "linear" else np.geomspace(0.05, 40, 40)
    outer += spacing == "uneven"
    inner = np.linspace(-1, 1, 41) if spacing == "linear" else np.linspace(-1, 1, 41) ** 3
    size = 700

    def beside(edges):
        offsets = rng.choice([-1, 1], size) * 10 ** rng.uniform(-9, -5, size)
        on_edge = rng.choice(edges, size) + offsets
        return np.where(rng.random(size) < 0.5, on_edge, rng.uniform(edges[0], edges[-1], size))

    if dims == "s-mu":
        bins = Bins(s=outer, mu=inner, los=los)
        s, mu = beside(outer), beside(inner[1:-1])
        rp, pi = s * np.sqrt(1 - mu**2), s * mu
    else:
        bins = Bins(rp=outer, pi=40 * inner, los=los)
        rp, pi = beside(outer), beside(40 * inner)
    anchors = rng.normal(size=(size, 3)) * 25 + observer
    along = anchors / np.linalg.norm(anchors, axis=1, keepdims=True)
    if los == "z":
        along = np.tile([0.0, 0, 1], (size, 1))
    across = np.cross(along, rng.normal(size=(size, 3)))
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    separations = rp[:, None] * across + pi[:, None] * along
    starts = anchors - separations * (1 if los == "endpoint" else 0.5)
    assert_exact(Catalog(starts), Catalog(starts + separations), bins)


@pytest.mark.parametrize("los", ["x", "z"])
@pytest.mark.parametrize("low", [0, -1])
def test_a_lattice_whose_pairs_sit_on_the_edges(los, low):
    lattice = Catalog(np.indices((9, 9, 9)).reshape(3, -1).T)
    assert_exact(lattice, None, Bins(s=np.arange(8), mu=np.linspace(low, 1, 5), los=los))
    assert_exact(lattice, None, Bins(rp=np.arange(5), pi=np.arange(4 * low, 5), los=los), 9)


@pytest.fixture
def pairs_in_shells(monkeypatch):
    found, take_pairs = [], Shells.take_pairs

    def noting(shells):
        found.append(take_pairs(shells))
        return found[-1]

    monkeypatch.setattr(Shells, "take_pairs", noting)
    return found


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("period", [None, 2.4])
def test_whole_leaves_are_exact_where_rounding_decides_the_bin(weighted, period, pairs_in_shells):
    """Tenths are not exact in binary, so this lattice's pairs fall on both sides of the edges."""
    positions = np.indices((24, 24, 3)).reshape(3, -1).T / 10
    weights = np.random.default_rng(7).normal(1, 1, len(positions)) if weighted else None
    lattice, bins = Catalog(positions, weights), Bins(s=[0.3, 0.5, 0.901, 0.902, 1.1])
    with_mu = Bins(s=bins.edges["s"], mu=[0, 1], los="z")
    for second in (None, Catalog(positions[5:] + 0.1)):
        pairs_in_shells.clear()
        counts = count_pairs(lattice, second, bins=bins, period=period)
        plain = double_loop(Catalog(positions), second, bins, period).sum()
        assert plain / 2 < sum(pairs_in_shells) <= plain
        assert counts[2] == 0  # and not the difference of two roundings
        by_pair = count_pairs(lattice, second, bins=with_mu, period=period)
        np.testing.assert_allclose(counts, by_pair.sum("mu"), rtol=1e-12)
        if not period:  # the double loop wraps with other roundings
            assert_exact(lattice, second, bins)


@pytest.mark.parametrize("weighted", [False, True])
def test_whole_leaves_in_one_bin_of_angle(weighted, pairs_in_shells):
    rng = np.random.default_rng(8)
    clumps = np.repeat(rng.normal(size=(12, 3)), 128, axis=0)
    weights = rng.random(len(clumps)) if weighted else None
    points = Catalog(clumps + 1e-3 * rng.normal(size=clumps.shape), weights)
    assert_exact(points, None, Bins(theta=[1, 30, 60, 120]))
    assert sum(pairs_in_shells) > 128**2


@pytest.mark.parametrize("keys", ["even", "sorted", "two values", "heavy tail", "one outlier"])
def test_every_node_of_the_tree_is_split_at_its_median(keys):
    """Counts would be right with any split, but slow."""
    even = np.random.default_rng(9).random(3000)
    x = {
        "even": even,
        "sorted": np.sort(even),
        "two values": even.round(),
        "heavy tail": even**-8,
        "one outlier": np.append(even[1:], 1e12),
    }[keys]
    tree, order = build_tree([x, np.zeros_like(x), np.zeros_like(x)])
    np.testing.assert_array_equal(tree.x[: len(x)], x[order])
    np.testing.assert_array_equal(np.sort(order), np.arange(len(x)))
    lows, highs = tree.boxes[tree.leaf_nodes][:, [0, 3]].T
    np.testing.assert_array_equal(lows, np.sort(x)[::LEAF][: round(len(x) / LEAF)])
    assert (highs[:-1] <= lows[1:]).all()


def test_edges_too_close_for_float32():
    points = make_catalog(np.random.default_rng(1), "uniform", 600)
    assert_exact(points, None, Bins(s=[0, 1e-300, 1e-30, 20, 20 + 1e-9, 20 + 1e-3, 30]))
    assert_exact(points, None, Bins(s=np.linspace(30, 30.01, 2001)))


@pytest.mark.parametrize("weighted", [False, True])
def test_threads_change_no_bit(weighted):
    points = make_catalog(np.random.default_rng(2), "clustered", 20_000, weighted)
    bins = Bins(s=np.linspace(0, 10, 11), mu=np.linspace(0, 1, 11))
    alone, together = (count_pairs(points, bins=bins, threads=threads) for threads in (1, 3))
    assert alone.identical(together)


def test_the_sum_over_mu_is_the_count_in_s():
    points = make_catalog(np.random.default_rng(3), "with twins", 3000)
    s = np.linspace(0, 30, 16)
    with_mu = count_pairs(points, bins=Bins(s=s, mu=np.linspace(0, 1, 8)))
    assert with_mu.dims == ("s", "mu")
    np.testing.assert_array_equal(with_mu.sum("mu"), count_pairs(points, bins=Bins(s=s)))


@pytest.mark.parametrize(
    "bins",
    [
        Bins(s=[5, 10, 30]),
        Bins(s=[5, 10, 30], mu=[0, 0.3, 1], los="y"),
        Bins(s=[5, 10, 30], mu=[-1, 0.3, 0.5], los="y"),
        Bins(rp=[5, 10, 30], pi=[0, 3, 30], los="x"),
        Bins(rp=[5, 10, 30], pi=[-20, 3, 30], los="x"),
    ],
)
def test_analytic_pair_fractions_match_uniform_points(bins):
    lengths = np.array([60.0, 80, 100])
    points = Catalog(np.random.default_rng(4).random((4000, 3)) * lengths)
    counts = count_pairs(points, bins=bins, period=lengths)
    expected = counts.attrs["norm"] * pair_fractions(bins, lengths)
    # With no edges, pairs are uncorrelated and a count has Poisson variance.
    assert (np.abs(counts - expected) < 4 * np.sqrt(expected)).all()


@pytest.mark.parametrize("los", ["z", "midpoint"])
def test_tiles_that_are_full_of_hits_or_of_doubts(los):
    """Signed bins enter a doubtful pair twice, which is the most that the buffers must hold."""
    positions = np.random.default_rng(6).random((2 * TILE + 100, 3)) + 50
    bins = Bins(s=np.linspace(0, 10, 6), mu=np.linspace(-1, 1, 5), los=los)
    assert_exact(Catalog(positions[:40]), Catalog(positions), bins)
    twins = Catalog(np.full((TILE + 100, 3), 50.0))
    expected = double_loop(twins[:2], None, bins) * math.comb(len(twins), 2)
    np.testing.assert_array_equal(count_pairs(twins, bins=bins), expected)


@pytest.mark.parametrize("theta_min", [None, 2])
@pytest.mark.parametrize("reach", [30, 60, 200])
def test_tiles_that_are_all_rim_or_partly_or_all_core(reach, theta_min):
    """The leaves of the first points have a radius of about 35."""
    rng = np.random.default_rng(10)
    first = Catalog(rng.random((70, 3)) * [40, 40, 80] + 100, rng.random(70))
    second = Catalog(rng.random((3 * TILE, 3)) * 100 + 80, rng.random(3 * TILE))
    bins = Bins(s=np.linspace(0, reach, 21), mu=np.linspace(0, 1, 11), theta_min=theta_min)
    assert_exact(first, second, bins)


@pytest.mark.parametrize("count", [1, 2, 127, 128, 255, 4096])
@pytest.mark.parametrize("low", [0, 25])
def test_even_bins_that_fill_or_overflow_a_power_of_two(count, low):
    """Fixed point has the least room there. Above 0, most pairs are far below the first edge."""
    rng = np.random.default_rng(count)
    edges = np.linspace(low, 30, count + 1)
    s = rng.choice([*edges[[0, -1]], *rng.choice(edges, 4)], 3000)
    s = np.append(s + rng.normal(size=3000) * 10 ** rng.uniform(-9, -3, 3000), rng.random(500) * 35)
    directions = rng.normal(size=(len(s), 3)) * 10 ** rng.uniform(-5, 0, (len(s), 3))
    others = Catalog(s[:, None] * directions / np.linalg.norm(directions, axis=1, keepdims=True))
    mu = np.linspace(-1, 1, min(count, 255) + 1)
    assert_exact(Catalog([[0, 0, 0], [9, 2, 4]]), others, Bins(s=edges, mu=mu, los="z"))


def test_the_logarithm_is_within_its_stated_error():
    x = np.linspace(0, 1, 100_001, dtype=np.float32)
    series = np.polynomial.polynomial.polyval(x, np.float32(axes._LOG2_SERIES))
    assert np.abs(series - np.log2(1 + x.astype(float))).max() < axes._LOG2_ERROR


def test_the_kernel_releases_the_gil():
    assert traversal.count_leaves.targetoptions["nogil"]


@pytest.mark.skipif("NUMBA_CPU_NAME" in os.environ, reason="a processor is already chosen")
@pytest.mark.parametrize("processor", ["generic", "haswell"])
def test_other_processors_count_the_same(processor):
    """Each instruction set has its own way of compacting lanes."""
    from covflow.jit import target_cpu

    if processor == "haswell" and "avx512f" not in target_cpu()[1]:
        pytest.skip("this processor's own code is AVX2, or it cannot run that")
    features = "+avx,+avx2,+fma,+popcnt" if processor == "haswell" else ""
    environment = os.environ | {"NUMBA_CPU_NAME": processor, "NUMBA_CPU_FEATURES": features}
    selection = "hair and 30 and (midpoint or z) and s-mu"
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        __file__,
        "-k",
        selection,
    ]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout
