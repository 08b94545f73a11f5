import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from covflow import InputError
from covflow.catalogs.mocks.subsets import disjoint_rows, subset_size
from covflow.catalogs.seeding import random_stream


def shuffled(total, steps, rng):
    """Fisher-Yates on a dict."""
    moved, rows = {}, []
    for step in range(steps):
        partner = step + int(rng.random() * (total - step))
        rows.append(moved.get(partner, partner))
        moved[partner] = moved.get(step, step)
    return rows


@given(st.integers(1, 30), st.integers(1, 6), st.sampled_from([0, 1, 40, 300, 2000, 10**12]))
def test_rows_are_the_start_of_a_shuffle(size, subsets, spare):
    total = size * subsets + spare
    rows = disjoint_rows(total, size, subsets, random_stream(1, "rows"))
    assert rows.shape == (subsets, size)
    assert rows.ravel().tolist() == shuffled(total, size * subsets, random_stream(1, "rows"))
    assert len(np.unique(rows)) == rows.size


def test_more_subsets_leave_the_first_ones_as_they_were():
    few, many = (disjoint_rows(50_000, 1000, k, random_stream(3, "a")) for k in (2, 50))
    np.testing.assert_array_equal(few, many[:2])
    np.testing.assert_array_equal(np.sort(many, axis=None), np.arange(50_000))


def test_every_ordered_draw_is_equally_likely():
    rng = np.random.default_rng(5)
    seen = dict.fromkeys(itertools.permutations(range(5), 3), 0)
    for _ in range(6000):
        seen[tuple(disjoint_rows(5, 1, 3, rng).ravel())] += 1
    assert stats.chisquare(list(seen.values())).pvalue > 1e-3


def test_a_file_too_small_is_refused_with_the_numbers():
    with pytest.raises(InputError, match=r"need 3,000 randoms, and there are 2,999: enough for 2"):
        disjoint_rows(2999, 1000, 3, np.random.default_rng(0))


def test_a_subset_needs_a_pair():
    with pytest.raises(InputError, match="would hold 1"):
        subset_size(100, 0.01)
