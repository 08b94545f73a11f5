"""Sums of basis functions against the double loop."""

import math

import numpy as np
import pytest
from scipy.interpolate import BSpline

from covflow import Catalog, InputError, PairBasis, cubic_splines, project_pairs


def galaxies(seed, size=300):
    rng = np.random.default_rng(seed)
    properties = {"z": rng.random(size), "light": rng.random(size)}
    return Catalog(rng.random((size, 3)) * 100, rng.normal(1, 1, size), properties=properties)


def by_loop(first, second, values_at, period):
    other = second or first
    gaps = other.positions[None] - first.positions[:, None]
    s = np.linalg.norm(gaps - period * np.round(gaps / period) if period else gaps, axis=-1)
    rows, partners = np.nonzero((s >= 5) & (s < 45) & (True if second else np.tri(len(s)) == 0))
    values = values_at(s[rows, partners], first[rows].properties, other[partners].properties)
    weighted = values * (first.weights[rows] * other.weights[partners])[:, None]
    return weighted.sum(axis=0), weighted.T @ values


def evolving(s, first, second):
    return 1.0, math.exp(-s / 20) * (first[1] + second[1]), first[0] * second[0]


def evolving_in_numpy(s, first, second):
    return np.column_stack(
        [s**0, np.exp(-s / 20) * (first["z"] + second["z"]), first["light"] * second["light"]]
    )


def splines(s, first, second):
    return cubic_splines(s, 5.0, 45.0, 11)


def splines_in_scipy(s, first, second):
    return BSpline.design_matrix(s, 5 + 5.0 * np.arange(-3, 12), 3).toarray()


@pytest.mark.parametrize(
    ("function", "size", "values_at"),
    [(evolving, 3, evolving_in_numpy), (splines, 11, splines_in_scipy)],
)
@pytest.mark.parametrize("period", [None, 100])
@pytest.mark.parametrize("second", [None, galaxies(2)])
def test_sums_equal_the_double_loop(function, size, values_at, period, second):
    basis = PairBasis(function, size=size, s=(5, 45), properties=["light", "z"])
    found = project_pairs(galaxies(1), second, basis=basis, period=period)
    sums, products = by_loop(galaxies(1), second, values_at, period)
    np.testing.assert_allclose(found.sums, sums, rtol=1e-11)
    np.testing.assert_allclose(found.products, products, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (evolving, {"size": 4}, "must return a tuple of 4 floats"),
        (evolving, {"size": 3, "properties": ["mass"]}, "property 'mass'"),
        (splines, {"size": 8}, "index outside 0 to 4"),
        (lambda s, first, second: open(s), {"size": 1}, "cannot compile"),  # noqa: SIM115
    ],
)
def test_a_wrong_basis_is_refused(function, options, message):
    with pytest.raises(InputError, match=message):
        project_pairs(galaxies(1), basis=PairBasis(function, s=(5, 45), **options))
