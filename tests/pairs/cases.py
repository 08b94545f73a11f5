"""Random catalogues and bins of every kind, and their check against the double loop."""

import numpy as np

from covflow import Bins, Catalog, count_pairs
from tests.oracle import double_loop

SIGHTS = ["x", "y", "z", "midpoint", "firstpoint", "endpoint"]
SHAPES = ["uniform", "clustered", "shell", "far away", "around the observer", "with twins"]


def make_catalog(rng, shape, size, weighted=False):
    positions = rng.random((size, 3)) * 100
    if shape == "clustered":
        positions = positions[rng.integers(0, max(size // 40, 1), size)]
        positions += rng.normal(size=(size, 3)) * 10 ** rng.uniform(-3, 1, (size, 1))
    elif shape == "shell":
        positions *= 60 / np.linalg.norm(positions, axis=1, keepdims=True)
    elif shape == "far away":
        positions += [1e6, -3e5, 0]
    elif shape == "around the observer":
        positions = (positions - 50) * rng.random((size, 1)) ** 3
    elif shape == "with twins":
        positions[::3] = positions[0]
    return Catalog(positions, rng.normal(1, 1, size) if weighted else None)


def make_edges(rng, spacing, low, high):
    count = int(rng.integers(1, 40))
    if spacing == "linear":
        return np.linspace(low, high, count + 1)
    if spacing == "log":
        if low >= 0:
            return np.geomspace(low or 1e-4 * high, high, count + 1)
        return low + np.geomspace(1e-4, 1, count + 1) * (high - low) * (1 - 1e-9)
    return np.concatenate([[low], np.sort(rng.uniform(low, high, count)), [high]])


def make_bins(rng, dims, spacings, los, signed, theta_min=None):
    start = rng.choice([0, rng.uniform(0, 10)])
    if dims == "theta":
        return Bins(theta=make_edges(rng, spacings[0], start, rng.choice([20, 180])))
    outer = make_edges(rng, spacings[0], start, rng.uniform(11, 45))
    if dims == "s":
        return Bins(s=outer, theta_min=theta_min)
    inner = make_edges(rng, spacings[1], rng.choice([-1, -0.4]) if signed else 0, 1)
    if dims == "s-mu":
        return Bins(s=outer, mu=inner, los=los, theta_min=theta_min)
    return Bins(rp=outer, pi=inner * rng.uniform(2, 45), los=los, theta_min=theta_min)


def assert_exact(first, second, bins, period=None):
    counts = count_pairs(first, second, bins=bins, period=period).values
    expected = double_loop(first, second, bins, period)
    if first.weights is None and (second is None or second.weights is None):
        np.testing.assert_array_equal(counts, expected)
    else:
        np.testing.assert_allclose(counts, expected, rtol=1e-12, atol=1e-10)
