import re
import warnings
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import eval_legendre

from covflow.errors import CovflowWarning, InputError
from covflow.pairs.bins import bin_coordinates
from covflow.reduce.correlation import correlation
from covflow.reduce.xi import blocks
from tests.notes import warns
from tests.synthetic import MU, S, poisson_counts

SIGNED = np.linspace(-1, 1, 21)


def exact_counts(edges, xi, rr=None):
    """One mock with analytic RR and the given xi in every stored bin."""
    rr = np.ones_like(xi) if rr is None else rr
    return xr.Dataset(
        {
            "dd": (("mock", *edges), [7 * rr * (1 + xi)]),
            "dd_norm": ("mock", [7.0]),
            "rr": (tuple(edges), rr),
            "rr_norm": 1.0,
        },
        bin_coordinates({axis: np.asarray(values, float) for axis, values in edges.items()}),
    )


def test_landy_szalay_by_hand_pools_counts_and_norms():
    counts = xr.Dataset(
        {
            "dd": (("mock", "s"), [[30]]),
            "dd_norm": ("mock", [100]),
            "dr": (("mock", "subset", "s"), [[[20], [70]]]),
            "dr_norm": (("mock", "subset"), [[200, 400]]),
            "rr": (("mock", "subset", "s"), [[[20], [40]]]),
            "rr_norm": (("mock", "subset"), [[100, 400]]),
        },
        bin_coordinates({"s": np.array([0.0, 1.0])}),
        {"m_a": 1},
    )
    xi = correlation(counts)
    assert xi["xi"].item() == pytest.approx((0.3 - 2 * 0.15 + 0.12) / 0.12)
    np.testing.assert_allclose(xi["xi_subset"].values.ravel(), [1.5, 0.5])
    assert xi.attrs == {"estimator": "landy-szalay", "m_a": 1}
    assert (xi["rr_mean"].item(), xi["rr_least"].item()) == (30, 20)
    cross = correlation(counts.assign(rd=counts["dr"] * 0 + 30, rd_norm=counts["dr_norm"]))
    assert cross["xi"].item() == pytest.approx((0.3 - 0.15 - 0.1 + 0.12) / 0.12)


@pytest.mark.parametrize("folder", ["twopoint_s", "twopoint_smu"])
@pytest.mark.parametrize("weights", ["no_weights", "individual_weights"])
@pytest.mark.parametrize(
    ("kind", "terms"),
    [
        ("auto1", {"dd": "D1D1", "dr": "D1R1", "rr": "R1R1"}),
        ("cross", {"dd": "D1D2", "dr": "D1R2", "rd": "R1D2", "rr": "R1R2"}),
    ],
)
def test_published_xi_follows_from_published_counts(reference, folder, weights, kind, terms):
    edges = {"s": np.logspace(-0.5, 1, 31)}
    if folder == "twopoint_smu":
        edges = {"s": np.linspace(1, 41, 41), "mu": SIGNED}
    shape = [len(each) - 1 for each in edges.values()]
    counts = xr.Dataset(coords=bin_coordinates(edges))
    for term, name in terms.items():
        path = reference / "pycorr" / folder / f"counts_{name}_{weights}.txt"
        counts[term] = (tuple(edges), np.loadtxt(path)[:, -1].reshape(shape))
        counts[f"{term}_norm"] = float(re.search(r"norm\w*\s*=\s*(\S+)", path.read_text())[1])
    published = reference / "pycorr" / folder / f"correlation_function_{kind}_{weights}.txt"
    with warnings.catch_warnings(action="ignore", category=CovflowWarning):
        xi = correlation(counts, mu=edges.get("mu"))
    np.testing.assert_allclose(xi["xi"][0], np.loadtxt(published)[:, -1], rtol=1e-7, atol=1e-8)


@settings(max_examples=25)
@given(
    s=st.sets(st.integers(0, 8), min_size=2).map(sorted),
    mu=st.sets(st.integers(0, 10), min_size=2).map(sorted),
)
def test_rebinning_adds_counts(s, mu):
    counts = poisson_counts(mocks=2, pairs=np.linspace(100, 900, 80).reshape(8, 10))
    xi = correlation(counts, s=S[s], mu=MU[mu])
    expected = []
    for i in range(len(s) - 1):
        for j in range(len(mu) - 1):
            dd, dr, rr = (
                counts[term].values[1, ..., s[i] : s[i + 1], mu[j] : mu[j + 1]].sum()
                / counts[f"{term}_norm"].values[1].sum()
                for term in ("dd", "dr", "rr")
            )
            expected.append(((dd - 2 * dr + rr) / rr, S[s[i]], MU[mu[j + 1]]))
    found = np.stack([xi["xi"][1], xi["s_low"], xi["mu_high"]], axis=1)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_xi_of_s_sums_counts_over_mu_and_the_monopole_averages_xi():
    counts = exact_counts(
        {"s": [0, 1], "mu": [0, 0.5, 1]}, np.array([[1.0, 3]]), np.array([[3, 1]])
    )
    assert correlation(counts)["xi"].item() == pytest.approx(1.5)
    assert "mu" not in correlation(counts).coords
    assert correlation(counts, ells=[0])["xi"].item() == pytest.approx(2)
    assert correlation(counts, ells=[0], mu=1)["xi"].item() == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("mu", "ells"), [([0, 0.1, 0.45, 0.9, 1], (4, 0, 2)), ([-1, -0.7, 0.2, 0.3, 1], (0, 1, 2, 3))]
)
def test_multipoles_integrate_legendre_over_each_bin(mu, ells):
    cells = np.random.default_rng(0).uniform(size=(2, 4))
    xi = correlation(exact_counts({"s": [0, 1, 3], "mu": mu}, cells), ells=ells)

    def integral(ell, row):
        def integrand(x):
            return row[np.searchsorted(mu, abs(x) if mu[0] == 0 else x) - 1] * eval_legendre(ell, x)

        return (ell + 0.5) * quad(integrand, -1, 1, points=[*mu, *np.negative(mu)])[0]

    np.testing.assert_allclose(xi["xi"][0], [integral(ell, row) for ell in ells for row in cells])
    assert xi["ell"].values.tolist() == np.repeat(ells, 2).tolist()
    assert xi["s"].values.tolist() == [0.5, 2] * len(ells)


def test_edges_from_zero_fold_signed_counts():
    cells = np.array([[1.0, 2, 4, 9]])
    counts = exact_counts({"s": [0, 1], "mu": [-1, -0.5, 0, 0.5, 1]}, cells)
    np.testing.assert_allclose(correlation(counts, mu=2)["xi"][0], [3, 5])


def test_one_tracer_has_no_dipole_unless_the_line_of_sight_is_one_of_the_points():
    counts = poisson_counts({"s": S, "mu": SIGNED})
    for term in ("dd", "rr"):
        counts[term].values = (counts[term].values + counts[term].values[..., ::-1]) / 2
    np.testing.assert_allclose(correlation(counts, ells=[1, 3])["xi_subset"], 0, atol=1e-14)
    assert correlation(counts.assign_attrs(los="firstpoint"), ells=[1])["xi"].std() > 1e-3


def test_wp_integrates_over_both_signs_of_pi():
    cells = np.array([[1.0, 2, 4], [3, 5, 7]])
    counts = exact_counts({"rp": [1, 2, 4], "pi": [0, 1, 3, 6]}, cells)
    np.testing.assert_allclose(correlation(counts)["xi"][0], [34, 68])
    np.testing.assert_allclose(correlation(counts, pi_max=3)["xi"][0], [10, 26])
    np.testing.assert_allclose(correlation(counts, pi=[0, 3, 6], pi_max=3)["xi"][0], [9, 24])
    np.testing.assert_allclose(correlation(counts, pi=[0, 1, 3])["xi"][0], [1, 2, 3, 5])
    signed = exact_counts(
        {"rp": [1, 2, 4], "pi": [-6, -3, -1, 0, 1, 3, 6]}, np.hstack([cells[:, ::-1], cells])
    )
    np.testing.assert_allclose(correlation(signed, pi_max=3)["xi"][0], [10, 26])


def test_log_edges_match_as_they_are_printed():
    theta = np.geomspace(1 / 3600, 10, 9)
    counts = exact_counts({"theta": theta}, np.arange(8.0))
    xi = correlation(counts, theta=[float(f"{edge:.6g}") for edge in theta[::2]])
    np.testing.assert_allclose(xi["xi"][0], [0.5, 2.5, 4.5, 6.5])
    assert xi["theta_low"].values.tolist() == theta[:-1:2].tolist()


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"s": [0, 12, 20]}, "edge 12 is not.*nearest are 10 and 15"),
        ({"s": [0, 50]}, "edge 50 is not.*from 0 to 40"),
        ({"s": [10, 5]}, "must increase"),
        ({"mu": 3}, "edge 0.333"),
        ({"mu": [-1, 0, 1]}, "edge -1 is not"),
        ({"rp": [0, 5]}, "no rp bins"),
        ({"pi_max": 5}, "pi_max needs counts in bins of pi"),
        ({"ells": [0, 1]}, "needs the sign of mu"),
        ({"ells": [0, 0]}, "different whole numbers"),
        ({"ells": [0.5]}, "different whole numbers"),
        ({"ells": [0], "mu": [0, 0.5]}, "from 0 to 1"),
    ],
)
def test_impossible_choices_are_refused(choices, message):
    with pytest.raises(InputError, match=message):
        correlation(poisson_counts(), **choices)


def test_broken_counts_are_refused():
    counts = poisson_counts()
    for broken, message in [
        (counts.drop_vars("rr_norm"), "lack rr_norm"),
        (counts.drop_vars("s_low"), "lack their edges"),
        (counts.isel(s=[0, 2]), "do not follow each other"),
        (counts.isel(mock=[]), "hold no mock"),
        (counts.assign(dd_norm=counts["dd_norm"] * 0), "dd_norm is 0 for mock mock0"),
        (counts.assign(dd_norm=counts["dd_norm"] * np.nan), "none of the 6 mocks"),
        (counts["dd"], "needs a Dataset"),
    ]:
        with pytest.raises(InputError, match=message):
            correlation(broken)


def test_selections_and_other_layouts_give_the_same_xi():
    counts = poisson_counts(subsets=3)
    whole = correlation(counts, ells=(0, 2))
    one = correlation(counts.isel(mock=4, subset=1), ells=(0, 2))
    np.testing.assert_allclose(one["xi"][0], whole["xi_subset"][4, 1], atol=1e-14)
    assert one["mock"].values.tolist() == ["mock4"]
    for other in (counts.transpose("mu", "subset", "s", "mock"), counts.astype(">f8")):
        xr.testing.assert_allclose(correlation(other, ells=(0, 2)), whole)


def test_incomplete_mocks_are_left_out_and_counted():
    counts = poisson_counts()
    expected = correlation(counts.isel(mock=[0, 2, 3, 5]))
    counts["rr"][1, 1] = counts["rr_norm"][1, 1] = counts["dd_norm"][4] = np.nan
    with warns("incomplete-mocks", naming="2 of 6 mocks (mock1, mock4)"):
        xr.testing.assert_allclose(correlation(counts), expected)


def test_empty_rr_is_nan_with_its_bins_and_mocks_named():
    counts = poisson_counts()
    counts["rr"][2, :, 0, 3] = counts["rr"][3, 0, 1, 3] = 0
    with pytest.warns(CovflowWarning) as caught:
        xi = correlation(counts, ells=[0])
    pooled, single = (str(each.message) for each in caught)
    assert re.search(r"RR is empty.*s=\[0, 5\).*mock2.*fewer mu bins", pooled)
    assert re.search(r"single subset.*s=\[5, 10\).*mock3", single)
    assert np.argwhere(np.isnan(xi["xi"].values)).tolist() == [[2, 0]]
    assert np.isfinite(correlation(counts, ells=[0], mu=5)["xi_subset"]).all()


@pytest.mark.parametrize("subsets", [0, 2])
@pytest.mark.parametrize("block_bytes", [1, 25_000])
def test_each_chunk_is_read_once_whatever_the_scheduler(monkeypatch, subsets, block_bytes):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", block_bytes)
    counts = poisson_counts(mocks=11, subsets=subsets)
    reads = Counter()

    def read(chunk, name, block_id=None):
        reads[name, block_id] += 1
        return chunk

    def elsewhere(*args, **kwargs):
        raise AssertionError("the counts were sent to the user's scheduler")

    lazy = counts.chunk(mock=3)
    lazy["dd"] = lazy["dd"].chunk(mock=5, mu=4)
    for name, variable in lazy.data_vars.items():
        if variable.ndim:
            variable.data = variable.data.map_blocks(read, name, meta=variable.data._meta)
    with dask.config.set(scheduler=elsewhere):
        xi = correlation(lazy, ells=(0, 2))
    assert set(reads.values()) == {1}
    xr.testing.assert_allclose(xi, correlation(counts, ells=(0, 2)))


def test_a_statistic_too_large_is_refused_before_reading():
    edges = {"s": np.arange(1001.0), "mu": np.linspace(0, 1, 201)}
    counts = xr.Dataset(
        {
            "dd": (("mock", "s", "mu"), da.ones((5000, 1000, 200))),
            "dd_norm": ("mock", np.ones(5000)),
            "rr": (("s", "mu"), np.ones((1000, 200))),
            "rr_norm": 1.0,
        },
        bin_coordinates(edges),
    )
    with pytest.raises(InputError, match=r"200,000 bins.*8\.0 GB"):
        correlation(counts, mu=200)
