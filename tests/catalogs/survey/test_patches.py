"""Making patches, and finding the patch of a point."""

import numpy as np
import pytest

from covflow import Catalog, InputError
from covflow.catalogs.survey.patches import PATCH, Patches


def sky(seed, size, ra=(-30, 30), dec=(-20, 20)):
    rng = np.random.default_rng(seed)
    sines = rng.uniform(*np.sin(np.radians(dec)), size)
    distances = rng.uniform(500, 1500, size)
    return Catalog.from_sky(rng.uniform(*ra, size), np.degrees(np.arcsin(sines)), distances)


def on_sky(randoms, count):
    return Patches.on_sky(randoms, count, np.random.default_rng(0))


@pytest.mark.parametrize("area", [{}, {"ra": (0, 360), "dec": (60, 90)}])
def test_patches_on_the_sky_are_alike_in_size_and_hold_their_nearest_points(area):
    patches, points = on_sky(sky(0, 10_000, **area), 20), sky(1, 20_000, **area)
    labels = patches.label(points)
    np.testing.assert_array_equal(
        labels, (points.positions @ np.transpose(patches.centres)).argmax(1)
    )
    sizes = np.bincount(labels, minlength=patches.count)
    assert len(sizes) == 20
    assert sizes.std() < 0.15 * sizes.mean()


def test_each_piece_of_a_footprint_gets_patches_of_its_own():
    pieces = sky(0, 3000), sky(1, 1000, ra=(170, 190))
    patches = on_sky(Catalog(np.vstack([each.positions for each in pieces])), 12)
    large, small = (set(patches.label(each)) for each in pieces)
    assert not large & small
    assert 2 <= len(small) <= 4


def test_patches_are_reproducible_and_survive_being_stored():
    patches = on_sky(sky(0, 500), 6)
    assert (
        patches == on_sky(sky(0, 500), 6) == Patches.model_validate_json(patches.model_dump_json())
    )
    assert len(patches.label(sky(0, 0))) == 0


def test_a_box_is_cut_into_equal_parts():
    patches = Patches.in_box([-50, 0, 0], [50, 200, 300], 6)
    assert (patches.slices, patches.count) == ((1, 2, 3), 6)
    cells = np.indices((2, 4, 6)).reshape(3, -1).T
    labels = patches.label(Catalog(50.0 * cells + [-25, 25, 25]))
    np.testing.assert_array_equal(labels, cells[:, 1] // 2 * 3 + cells[:, 2] // 2)
    assert Patches.in_box([0, 0, 7], [100, 100, 7], 4).slices == (2, 2, 1)


def test_points_beyond_a_box_wrap_or_take_the_nearest_patch():
    patches = Patches.in_box([0, 0, 0], [1, 1, 300], 3)
    points = Catalog([[0, 0, -1], [1, 1, 300], [0, 0, 450]])
    assert patches.label(points).tolist() == [0, 2, 2]
    assert patches.label(points, [None, np.inf, 300]).tolist() == [2, 0, 1]


def test_labels_of_a_column_may_be_any_whole_numbers():
    patches = Patches.of_column(np.repeat([70.0, -1, 3], 5))
    assert patches.label(Catalog(np.eye(3), properties={PATCH: [3, 70, -1]})).tolist() == [1, 2, 0]
    with pytest.raises(InputError, match="is 4 for 1 points"):
        patches.label(Catalog(np.eye(3), properties={PATCH: [3, 4, -1]}))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: on_sky(sky(0, 40), 10), "too few to make 10 patches"),
        (lambda: on_sky(Catalog(np.outer(range(1, 99), [1, 2, 3])), 4), "too few directions"),
        (lambda: Patches.of_column(np.zeros(50)), "1 different values"),
        (lambda: Patches.of_column(np.arange(50.0)), "50 different values"),
        (lambda: Patches.of_column(np.repeat([0.5, 1], 25)), "whole number"),
    ],
)
def test_patches_that_cannot_be_made_are_refused(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()
