import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

from covflow import Bins, Catalog, InputError, count_pairs
from covflow.catalogs.fibres import Fibres, assign_fibres, collision_groups

STRATEGIES = ["OS1", "OS2", "OS2sub", "OSmulti"]
TRANSFERS = ["nearest-neighbour", "memory-dependent", "equally-distributed"]


def uniform(side, seed=0, density=0.43):
    size = round(density * side**2)
    rng = np.random.default_rng(seed)
    return Catalog(rng.random((size, 3)) * side, properties={"row": np.arange(size)})


def on_sky(size=500):
    """A patch across RA = 0, in which most targets collide at 300 arcsec."""
    rng = np.random.default_rng(1)
    ra, dec, distance = rng.uniform([-2, 40, 500], [2, 43, 900], (size, 3)).T
    return Catalog.from_sky(ra, dec, distance, properties={"row": np.arange(size)})


def separations(parent, *, arcsec=None, rp=None, los=None, period=None):
    if arcsec:
        unit = parent.positions / np.linalg.norm(parent.positions, axis=1, keepdims=True)
        return 3600 * np.degrees(np.arccos((unit @ unit.T).clip(max=1)))
    apart = np.abs(parent.positions[:, None] - parent.positions)
    for axis, length in enumerate(np.broadcast_to(np.array(period, dtype=object), 3)):
        if length:
            apart[..., axis] = np.abs((apart[..., axis] + length / 2) % length - length / 2)
    return np.linalg.norm(np.delete(apart, "xyz".index(los), axis=-1), axis=-1)


def rows(seen):
    return seen.properties["row"].astype(int)


VIEWS = {
    "periodic": (uniform(30), {"rp": 1, "los": "z", "period": 30}),
    "open": (uniform(30), {"rp": 1, "los": "x"}),
    "slab": (uniform(30), {"rp": 1, "los": "y", "period": [20, None, None]}),
    "percolating": (uniform(12, density=2), {"rp": 1, "los": "z", "period": 12}),
    "sky": (on_sky(), {"arcsec": 300}),
}


def test_fractions_of_uniform_points():
    parent, view = uniform(500), {"rp": 1, "los": "z", "period": 500}
    # Four binomial errors of a fraction, and the rounding of the expected figure.
    tolerance = 4 * 0.5 / np.sqrt(len(parent)) + 0.0005
    uncollided = 1 - collision_groups(parent, **view).collided.mean()
    assert uncollided == pytest.approx(np.exp(-0.43 * np.pi), abs=tolerance)
    assert uncollided == pytest.approx(0.256, abs=tolerance)
    for strategy, kept in {"OS1": 0.569, "OS2": 0.855, "OS2sub": 0.569 + 0.286 / 4}.items():
        (seen,) = assign_fibres(parent, strategy=strategy, weighting="none", **view)
        assert len(seen) / len(parent) == pytest.approx(kept, abs=tolerance)


@pytest.mark.parametrize("name", VIEWS)
def test_groups_and_one_pass_against_all_pairs(name):
    parent, view = VIEWS[name]
    apart = separations(parent, **view)
    collides = (apart < view.get("rp", view.get("arcsec"))) & ~np.eye(len(parent), dtype=bool)
    count, labels = connected_components(collides)
    together = labels[:, None] == labels
    groups = collision_groups(parent, **view)
    np.testing.assert_array_equal(groups.labels[:, None] == groups.labels, together)
    np.testing.assert_array_equal(groups.collided, collides.any(axis=1))
    assert groups.r_c == pytest.approx(apart[together].max())

    (seen,) = assign_fibres(parent, weighting="nearest-neighbour", **view)
    kept = rows(seen)
    assert not collides[np.ix_(kept, kept)].any()
    assert len(set(labels[kept])) == count
    np.testing.assert_array_equal(seen.weights, np.bincount(apart[kept].argmin(axis=0)))


@pytest.mark.parametrize("name", ["periodic", "open", "sky"])
@pytest.mark.parametrize("keys", [{"strategy": "OS2sub"}, {"strategy": "OSmulti", "patches": 5}])
def test_every_place_is_revisited_equally_often(name, keys):
    parent, view = VIEWS[name]
    groups, runs, squares = collision_groups(parent, **view), 600, keys.get("patches", 1)
    observations = assign_fibres(parent, weighting="none", observations=runs, **keys, **view)
    chosen = np.bincount(np.concatenate([rows(seen) for seen in observations])) / runs
    # One of an isolated pair wins the first pass, or else needs a square to fall on it.
    expected = 1 - (1 - 0.25 / squares) ** squares / 2
    of_pairs = chosen[groups.sizes[groups.labels] == 2]
    assert len(of_pairs) > 30
    assert np.abs(of_pairs - expected).max() < 4.5 * np.sqrt(expected * (1 - expected) / runs)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("weighting", TRANSFERS)
def test_transfers_conserve_targets_and_keep_ordinary_weights(strategy, weighting):
    parent, view = VIEWS["percolating"]
    (plain,) = assign_fibres(parent, strategy=strategy, weighting=weighting, **view)
    assert plain.weights.sum() == pytest.approx(len(parent))
    weights = np.linspace(1, 2, len(parent))
    parent = Catalog(parent.positions, weights, properties=parent.properties)
    (seen,) = assign_fibres(parent, strategy=strategy, weighting=weighting, **view)
    np.testing.assert_allclose(seen.weights, plain.weights * weights[rows(plain)])


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_pip_over_all_its_own_runs_gives_back_the_parent(strategy):
    parent, view = VIEWS["periodic"]
    groups, runs = collision_groups(parent, **view), 60
    # Of two small groups, every pair is observed in some run.
    bins = Bins(rp=[1, 15], pi=[0, 15], los="z")
    parent = parent[groups.sizes[groups.labels] < 3]
    observations = assign_fibres(
        parent, strategy=strategy, realisations=runs, observations=runs, **view
    )
    counts = [count_pairs(seen, bins=bins, period=30, realisations=runs) for seen in observations]
    assert np.mean(counts) == pytest.approx(count_pairs(parent, bins=bins, period=30).item())


def test_independent_bits_are_unbiased_in_desis_convention_on_all_scales():
    parent, view = VIEWS["periodic"]
    bins, fibres = Bins(rp=[0, 1, 2, 8], pi=[0, 15], los="z"), Fibres(rp=1, independent=True)
    counts = []
    for seed in range(30):
        (seen,) = assign_fibres(parent, seed=seed, strategy="OS2", independent=True, **view)
        counts.append(count_pairs(seen, bins=bins, period=30, convention=fibres.convention).values)
    offset = np.mean(counts, axis=0) - count_pairs(parent, bins=bins, period=30).values
    assert (np.abs(offset) < 4 * np.std(counts, axis=0, ddof=1) / np.sqrt(len(counts))).all()


@pytest.mark.parametrize("independent", [False, True])
def test_observations_do_not_depend_on_their_number_or_weighting(independent):
    parent, view = VIEWS["sky"]
    keys = {"strategy": "OSmulti", "realisations": 12, "independent": independent, **view}
    few, more = (assign_fibres(parent, observations=count, **keys) for count in (2, 4))
    individual = assign_fibres(parent, observations=2, weighting="iip", **keys)[1]
    np.testing.assert_array_equal(few[1].positions, more[1].positions)
    np.testing.assert_array_equal(few[1].bitweights, more[1].bitweights)
    bits = np.unpackbits(few[1].bitweights, axis=1, bitorder="little")
    assert bits[:, 1].all() != independent
    assert not bits[:, 12:].any()
    expected = (12 + independent) / (bits.sum(axis=1) + independent)
    np.testing.assert_allclose(individual.weights, expected)
    assert set(rows(few[0])) != set(rows(few[1]))
    assert set(rows(few[0])) != set(rows(assign_fibres(parent, seed=1, **keys)[0]))


@pytest.mark.parametrize("weighting", ["iip", *TRANSFERS])
def test_nothing_is_missed_without_collisions(weighting):
    parent = Catalog([[0, 0, 0], [1, 0, 5], [-1e-20, 3, 9]])
    (seen,) = assign_fibres(parent, rp=1, los="z", period=9, strategy="OS2sub", weighting=weighting)
    assert seen.weights.tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "as arcsec .* or as rp"),
        ({"rp": 1, "arcsec": 62}, "as arcsec .* or as rp"),
        ({"rp": 1}, "los must be 'x', 'y' or 'z'"),
        ({"arcsec": 62, "period": 30}, "no angles"),
        ({"rp": 16, "los": "z", "period": 30}, "half the period"),
        ({"rp": 1, "los": "z", "period": [30, 30]}, "one or three lengths"),
        ({"arcsec": 62, "observations": 129}, "independent = true"),
        ({"arcsec": 62, "patches": 3}, "is for OSmulti"),
        ({"arcsec": 62, "strategy": "OS2sub", "coverage": 2}, "at most 1"),
        ({"arcsec": 62, "realizations": 2}, "Did you mean 'realisations'"),
    ],
)
def test_bad_keys(keys, message):
    with pytest.raises(InputError, match=message):
        assign_fibres(uniform(5), **keys)


@pytest.mark.parametrize(
    ("parent", "message"),
    [
        (Catalog(np.zeros((0, 3))), "no target"),
        (Catalog([[1, 0, 0], [0, 0, 0]]), "row 1 .* at the origin"),
        (Catalog([[1, 0, 0]], bitweights=[3]), "already has bitweights"),
        (Catalog(np.ones((11_000, 3))), "Check the units"),
    ],
)
def test_bad_parents(parent, message):
    with pytest.raises(InputError, match=message):
        assign_fibres(parent, arcsec=62)
