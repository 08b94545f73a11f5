"""`theta_min` against the double loop."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from covflow import Bins, Catalog, InputError, count_pairs, pair_and_triplet_fractions
from tests.pairs.cases import SHAPES, SIGHTS, assert_exact, make_bins, make_catalog

S, MU = np.linspace(0, 40, 9), np.linspace(0, 1, 11)


@pytest.mark.parametrize("dims", ["s", "s-mu", "rp-pi"])
@settings(max_examples=40)
@given(seed=st.integers(0, 2**32), shape=st.sampled_from(SHAPES), los=st.sampled_from(SIGHTS))
def test_cut_counts_equal_the_double_loop(dims, seed, shape, los):
    rng = np.random.default_rng(seed)
    signed, weighted, cross = rng.random(3) < 0.5
    first = make_catalog(rng, shape, int(rng.integers(1, 250)), weighted)
    second = make_catalog(rng, shape, int(rng.integers(1, 250))) if cross else None
    theta_min = 10 ** rng.uniform(-4, -2.5) if shape == "far away" else 10 ** rng.uniform(-1, 2.2)
    assert_exact(first, second, make_bins(rng, dims, ["linear"] * 2, los, signed, theta_min))


@pytest.mark.parametrize(
    ("distance", "theta_min"), [(3, 120), (30, 20), (1500, 0.05), (1500, 1), (1e6, 1e-3)]
)
def test_pairs_a_hair_from_the_cut_fall_on_the_right_side(distance, theta_min):
    rng, size = np.random.default_rng(0), 500
    starts = rng.normal(size=(size, 3)) * min(distance, 25) + [0, distance, 0]
    lengths = np.linalg.norm(starts, axis=1, keepdims=True)
    across = np.cross(starts, rng.normal(size=(size, 3)))
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    hairs = rng.choice([-1, 1], (size, 1)) * 10 ** rng.uniform(-9, -3, (size, 1))
    angles = np.radians(theta_min) * (1 + hairs)
    ends = starts / lengths * np.cos(angles) + across * np.sin(angles)
    ends *= np.abs(lengths + rng.uniform(-30, 30, (size, 1)))
    assert_exact(Catalog(starts), Catalog(ends), Bins(s=S, mu=MU, theta_min=theta_min))


def test_bins_that_are_wholly_cut_are_exactly_empty_and_the_norm_stays():
    rng = np.random.default_rng(1)
    points = Catalog(rng.random((2000, 3)) * 60 + [0, 0, 1000], rng.uniform(0.1, 3, 2000))
    cut = count_pairs(points, bins=Bins(s=S, mu=MU, theta_min=0.6))
    whole = count_pairs(points, bins=Bins(s=S, mu=MU))
    assert whole[:2].all()
    assert not cut[:2].any()
    np.testing.assert_allclose(cut[-1, 0], whole[-1, 0], rtol=1e-12)
    assert cut.attrs["norm"] == whole.attrs["norm"]


def test_pair_fractions_take_the_cut():
    points, bins = make_catalog(np.random.default_rng(2), "uniform", 300), Bins(s=S, theta_min=2)
    counts = count_pairs(points, bins=bins)
    fractions = pair_and_triplet_fractions(points, bins=bins).pair_fraction
    np.testing.assert_allclose(fractions, counts / counts.attrs["norm"])


def test_a_cut_of_zero_is_no_cut():
    assert Bins(s=S, theta_min=0).theta_min is None
    assert "los z, theta_min 0.05" in repr(Bins(s=S, mu=MU, los="Z", theta_min=0.05))


@pytest.mark.parametrize("theta_min", [-1, 180, np.nan, "0.05", True, [0.05]])
def test_a_cut_that_is_no_angle_is_refused(theta_min):
    with pytest.raises(InputError, match="theta_min must be an angle in degrees"):
        Bins(s=S, theta_min=theta_min)


def test_a_cut_without_meaning_is_refused():
    bins = Bins(s=S, theta_min=1)
    with pytest.raises(InputError, match="Start their edges at that angle"):
        Bins(theta=[0, 2], theta_min=1)
    with pytest.raises(InputError, match="periodic box has no observer"):
        count_pairs(Catalog(np.eye(3)), bins=bins, period=[None, None, 100])
    with pytest.raises(InputError, match=r"row 1 .* at the origin"):
        count_pairs(Catalog([[1, 1, 1], [0, 0, 0]]), bins=bins)
