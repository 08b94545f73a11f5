"""The jackknife against double loops, closed forms, and the scatter of mocks."""

import collections

import dask.array
import numpy as np
import pytest
import xarray as xr

import covflow
from covflow import Bins, InputError, correlation
from covflow.reduce.covariance.jackknife import jackknife_covariance
from covflow.reduce.xi import realisations
from tests.notes import warns
from tests.oracle import jackknife_by_loop
from tests.reduce.patched_counts import in_regions, patched_counts, slices, uniform

BINS, PATCHES = Bins(s=[5, 15, 25, 35]), 4


def make_mocks(seed, count=2, sizes=(120, 150, 150, 150), weighted=True):
    rng = np.random.default_rng(seed)
    return [[uniform(rng, size, weighted) for size in sizes] for _ in range(count)]


@pytest.fixture(scope="module")
def counts():
    return patched_counts(make_mocks(0, 3), BINS, PATCHES)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("regions", [1, 2])
def test_the_jackknife_equals_a_double_loop(weighted, regions):
    sizes = [(120, 100, 100), (70, 150, 150)][:regions]
    caps = [make_mocks(seed, 2, each, weighted) for seed, each in enumerate(sizes)]
    xi = correlation(in_regions(*(patched_counts(cap, BINS, PATCHES) for cap in caps)))
    expected = []
    for row, mock in enumerate(zip(*caps, strict=True)):
        labelled = [[(each, slices(each, PATCHES)) for each in cap] for cap in mock]
        pooled = jackknife_by_loop(labelled, PATCHES, BINS)
        second = jackknife_by_loop([cap[::2] for cap in labelled], PATCHES, BINS)
        np.testing.assert_allclose(xi["xi_jackknife"][row], pooled, atol=1e-12)
        np.testing.assert_allclose(xi["xi_jackknife_subset"][row, :, 1], second, atol=1e-12)
        expected.append((PATCHES - 1) * np.cov(pooled, rowvar=False, ddof=0))
    found = jackknife_covariance(xi)
    np.testing.assert_allclose(found["cov"], np.mean(expected, axis=0), atol=1e-14)
    np.testing.assert_allclose(found["mean"], xi["xi"].mean("mock"))
    assert [found.attrs[key] for key in ("method", "n_mocks", "n_patches")] == ["jackknife", 2, 4]


def test_lc_carries_over_to_the_jackknife():
    """Two subsets predict the jackknife of eight, for unclustered points."""
    mocks = make_mocks(1, 30, [300] * 9, weighted=False)
    bins = Bins(s=np.linspace(9, 17, 9))
    counts = patched_counts(mocks, bins, 3)
    direct, two = correlation(counts), correlation(counts.isel(subset=[0, 1]))

    def variances(xi, m):
        each = (jackknife_covariance(xi.isel(cut_mock=[row]), m) for row in range(len(mocks)))
        return np.array([found["cov"].values.diagonal() for found in each])

    truth = variances(direct, None)
    scale = truth.mean(axis=0)
    misses = ((variances(two, 8) - truth) / scale).mean(axis=1)
    excess = ((variances(two, None) - truth) / scale).mean(axis=1)
    assert abs(misses.mean()) < 3 * misses.std() / len(mocks) ** 0.5 < excess.mean()
    # RR and DR add 3 / M to the shot noise of DD.
    lc = jackknife_covariance(direct, m=np.inf)
    a, b = (lc[name].values.diagonal() / scale for name in "AB")
    misses = (b - 3 * a) / b.mean()
    assert abs(misses.mean()) < 3 * misses.std(ddof=1) / 8**0.5 < 0.5


def test_lc_at_the_counted_m_is_the_plain_jackknife(counts):
    xi = correlation(counts)
    plain = jackknife_covariance(xi)
    lc = jackknife_covariance(xi, m=plain.attrs["m"])
    np.testing.assert_allclose(lc["cov"], plain["cov"], atol=1e-15)
    assert lc.attrs == plain.attrs
    assert plain.attrs["m"] == 3 * 150 / 120


def test_empty_patches_change_nothing(counts):
    spread = patched_counts(make_mocks(0, 3), BINS, 8, lambda each, _: 2 * slices(each, PATCHES))
    xi = correlation(spread)
    assert xi["patch"].values.tolist() == [0, 2, 4, 6]
    xr.testing.assert_allclose(jackknife_covariance(xi), jackknife_covariance(correlation(counts)))
    with warns("one-patch"):
        assert "xi_jackknife" not in correlation(spread.isel(patch=[0, 1]))


def test_only_mocks_that_are_cut_and_complete_have_realisations(counts):
    whole, partial = correlation(counts), counts.copy(deep=True)
    partial["is_cut"].values[0] = False
    for name in ("rr", "rr_norm", "rr_within", "rr_within_norm"):
        partial[name][2, 1] = np.nan
    with warns("incomplete-mocks", naming="1 of 3"):
        xi = correlation(partial)
    xr.testing.assert_allclose(xi["xi_jackknife"], whole["xi_jackknife"].sel(cut_mock=["m1"]))
    np.testing.assert_allclose(jackknife_covariance(xi)["mean"], whole["xi"][1])
    assert "xi_jackknife" not in correlation(partial.isel(mock=[0]))


def test_selections_of_counts_and_of_xi_agree(counts):
    xi = correlation(counts)
    one = correlation(counts.isel(mock=1, subset=2))
    np.testing.assert_allclose(one["xi_jackknife"][0], xi["xi_jackknife_subset"][1, :, 2])
    expected = jackknife_covariance(correlation(counts.isel(mock=1)), m=20)
    for selection in ({"mock": 1}, {"mock": [1]}, {"cut_mock": 1}):
        xr.testing.assert_allclose(jackknife_covariance(xi.isel(selection), m=20), expected)


def test_large_counts_are_read_a_unit_at_a_time(counts, monkeypatch):
    reads = collections.Counter()

    def read(block, block_id=None):
        reads[block_id] += 1
        return block

    monkeypatch.setattr(realisations, "BLOCK_BYTES", 1)
    units = dask.array.from_array(counts["rr_across"].values, (1, 1, -1, -1))
    lazy = counts.assign(
        rr_across=(counts["rr_across"].dims, units.map_blocks(read, meta=units._meta))
    )
    found = correlation(lazy)
    assert list(reads.values()) == [2] * 9  # once for the parts, and once for the jackknife
    monkeypatch.undo()
    xr.testing.assert_allclose(found, correlation(counts))


@pytest.mark.parametrize(
    "choices", [{"s": [5, 35]}, {"estimator": "hamilton"}, {"basis": lambda r: r[:, None] ** 0}]
)
def test_realisations_follow_the_choices(counts, choices):
    """With a patch's pairs set to nothing, its realisation is the whole catalogue."""
    emptied = counts.copy(deep=True)
    for values in emptied.data_vars.values():
        if "patch" in values.dims:
            values[{"patch": 0, "mock": 0}] = 0
    xi = correlation(emptied, **choices)
    np.testing.assert_allclose(xi["xi_jackknife"][0, 0], xi["xi"][0], atol=1e-12)


def test_joint_statistics_have_a_joint_jackknife(counts):
    fine, wide = correlation(counts), correlation(counts.isel(mock=[2, 1]), s=[5, 35])
    with warns("incomplete-mocks", naming="1 of 3"):
        joint = jackknife_covariance(covflow.join_statistics({"fine": fine, "wide": wide}), m=9)
    alone = jackknife_covariance(fine.isel(mock=[1, 2]), m=9)
    np.testing.assert_allclose(joint["cov"][:3, :3], alone["cov"])
    np.testing.assert_allclose(joint["cov"][3, 3], jackknife_covariance(wide, m=9)["cov"][0, 0])
    with warns("other-patches"):
        covflow.join_statistics({"fine": fine, "plain": fine.drop_dims("patch")})


def test_an_empty_bin_is_named(counts):
    xi = correlation(counts)
    xi["xi_jackknife"][0, 0, 1] = np.nan
    with warns("undefined-xi", naming="1 of 3 bins (s=[15, 25)"):
        assert np.isfinite(jackknife_covariance(xi)["cov"][::2, ::2]).all()


@pytest.mark.parametrize(
    ("change", "m", "message"),
    [
        (lambda xi: xi.drop_dims("patch"), None, r"add \[jackknife\]"),
        (lambda xi: xi.isel(patch=[0]), None, "at least 2 patches"),
        (lambda xi: xi.isel(mock=[0], cut_mock=[1]), None, "none of the mocks"),
        (lambda xi: xi.isel(subset=[0]), 50, "at least 2 random subsets"),
        (lambda xi: xi.drop_attrs(), 50, "m_a"),
        (lambda xi: xi, 0, "must be above 0"),
    ],
)
def test_bad_input_is_named(counts, change, m, message):
    with pytest.raises(InputError, match=message):
        jackknife_covariance(change(correlation(counts)), m)
