"""The two structures of Bianchi & Percival 2017, with every possible run of the selection."""

import itertools
from collections import Counter
from fractions import Fraction as F
from types import SimpleNamespace

import numpy as np
import pytest

from covflow import Bins, Catalog, count_pairs
from covflow.catalogs.fibres import Fibres, collision_groups

# a–b and b–c collide. d collides with b and c, and is nearer to c.
POINTS = np.array([[0, 0, 0], [0.9, 0, 0], [1.7, 0, 0], [1.4, 0.7, 0]])
COLLIDED_PAIRS = {3: 2, 4: 4}


def every_observation(size, weighting):
    """Each order of the pairs, with each choice of their losers, is one run."""
    choices = [(np.arange(2 * n) + 0.5) / (2 * n) for n in range(COLLIDED_PAIRS[size], 0, -1)]
    runs = list(itertools.product(*choices))
    fibres = Fibres(rp=1, weighting=weighting, realisations=len(runs))
    observe = fibres.observe(
        Catalog(POINTS[:size], properties={"row": np.arange(size)}),
        lambda _, run: SimpleNamespace(random=lambda _: np.array(runs[run])),
        los="z",
        period=None,
    )
    return [observe(run) for run in range(len(runs))]


def outcomes(size, weighting):
    observations, found = every_observation(size, weighting), Counter()
    for seen in observations:
        weights = np.zeros(size)
        weights[seen.properties["row"].astype(int)] = 1 if seen.weights is None else seen.weights
        found[" ".join(str(F(w).limit_denominator(10**6)) for w in weights)] += 1
    return {weights: str(F(count, len(observations))) for weights, count in found.items()}


OF_THREE = ["1/2", "1/4", "1/8", "1/8"]
OF_FOUR = ["5/16", "5/16", "1/6", "7/96", "7/96", "1/16"]
EQUATIONS = {
    "selection of 3": ("none", "1 0 1, 0 1 0, 0 0 1, 1 0 0", OF_THREE),
    "selection of 4": ("none", "1 0 1 0, 1 0 0 1, 0 1 0 0, 0 0 1 0, 0 0 0 1, 1 0 0 0", OF_FOUR),
    "9": ("nearest-neighbour", "1 0 2, 0 3 0, 0 0 3, 3 0 0", OF_THREE),
    "10": ("iip", "8/5 0 8/5, 0 4 0, 0 0 8/5, 8/5 0 0", OF_THREE),
    "11": ("nearest-neighbour", "1 0 3 0, 1 0 0 3, 0 4 0 0, 0 0 4 0, 0 0 0 4, 4 0 0 0", OF_FOUR),
    "12": (
        "iip",
        "16/11 0 96/37 0, 16/11 0 0 96/37, 0 6 0 0, 0 0 96/37 0, 0 0 0 96/37, 16/11 0 0 0",
        OF_FOUR,
    ),
    "A1": (
        "memory-dependent",
        "2 0 1, 0 3 0, 0 0 3, 3 0 0, 1 0 2",
        ["1/4", "1/4", "1/8", "1/8", "1/4"],
    ),
    "A2": ("equally-distributed", "3/2 0 3/2, 0 3 0, 0 0 3, 3 0 0", OF_THREE),
}


@pytest.mark.parametrize("equation", EQUATIONS)
def test_weights_and_their_probabilities(equation):
    weighting, matrix, probabilities = EQUATIONS[equation]
    rows = matrix.split(", ")
    assert outcomes(len(rows[0].split()), weighting) == dict(zip(rows, probabilities, strict=True))


@pytest.mark.parametrize(
    ("weighting", "mean"), [("nearest-neighbour", 15 / 16), ("iip", 480 / 407), ("pip", 1)]
)
def test_only_pip_counts_the_pair_a_c_once_on_average(weighting, mean):
    observations, bins = every_observation(4, weighting), Bins(s=[1.65, 1.75])
    with_it = [seen for seen in observations if seen.properties["row"].tolist() == [0, 2]]
    weight = count_pairs(with_it[0], bins=bins).item()
    assert weight * len(with_it) / len(observations) == pytest.approx(mean, rel=1e-14)


def test_r_c_is_the_pair_a_c():
    assert collision_groups(Catalog(POINTS), rp=1, los="z").r_c == pytest.approx(1.7)
