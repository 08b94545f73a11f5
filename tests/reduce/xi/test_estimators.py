import itertools
import warnings

import numpy as np
import pytest
import xarray as xr

from covflow import Bins, Catalog, CovflowWarning, InputError, count_pairs
from covflow.pairs.bins import bin_coordinates
from covflow.pairs.count import PairCounter
from covflow.reduce.correlation import correlation
from covflow.reduce.covariance.lc import lc_covariance
from covflow.reduce.xi.diagnostics import diagnose
from covflow.reduce.xi.estimators import ESTIMATORS, RECONSTRUCTED
from tests.notes import warns
from tests.pairs.test_published_counts import BITWISE, PYCORR_BINS, pycorr_catalog
from tests.synthetic import MU, S, poisson_counts

BINNINGS = [
    ({"s": S}, {}),
    ({"s": S, "mu": MU}, {"ells": [0]}),
    ({"s": S, "mu": MU}, {"mu": 2}),
    ({"rp": S, "pi": [0, 0.25, 0.5]}, {}),
    ({"theta": S}, {}),
]


def by_hand(**terms):
    variables = {term: ("s", [value]) for term, value in terms.items()}
    norms = {f"{term}_norm": 10.0 for term in terms}
    return xr.Dataset(variables | norms, bin_coordinates({"s": np.array([0.0, 1])}))


@pytest.mark.parametrize(
    ("estimator", "auto", "cross"),
    [
        ("landy-szalay", (9 - 4 + 5) / 5, (9 - 2 - 3 + 5) / 5),
        ("hamilton", 9 * 5 / 4 - 1, 9 * 5 / 6 - 1),
        ("davis-peebles", 9 / 2 - 1, 9 / 2 - 1),
        ("hewett", (9 - 2) / 5, (9 - 2.5) / 5),
        ("natural", 9 / 5 - 1, 9 / 5 - 1),
    ],
)
def test_each_estimator_by_hand(estimator, auto, cross):
    for counts, expected in (
        (by_hand(dd=9, dr=2, rr=5), auto),
        (by_hand(dd=9, dr=2, rd=3, rr=5), cross),
    ):
        xi = correlation(counts, estimator=estimator)
        assert (xi["xi"].item(), xi.attrs["estimator"]) == (pytest.approx(expected), estimator)


def test_shifted_randoms_by_hand_and_through_lc():
    assert correlation(by_hand(dd=9, ds=2, ss=3, rr=5))["xi"].item() == pytest.approx(8 / 5)
    assert correlation(by_hand(dd=9, ds=2, sd=4, ss=3, rr=5))["xi"].item() == pytest.approx(6 / 5)
    counts = poisson_counts({"s": S}, mocks=4000, xi=0.5).rename(dr="ds", dr_norm="ds_norm")
    other = poisson_counts({"s": S}, mocks=4000, seed=1)
    lc = lc_covariance(correlation(counts.assign(ss=other["rr"], ss_norm=other["rr_norm"])))
    # DS adds 2, SS 1 and RR ξ², in units of 1 / RR.
    assert 1e4 * np.diag(lc["B"]).mean() == pytest.approx(3.25, rel=4 * np.sqrt(2 / 4000 / 8))


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("cross", [False, True])
def test_every_binning_recovers_xi_within_its_poisson_error(estimator, cross):
    for edges, choices in BINNINGS:
        counts = poisson_counts(edges, mocks=300, xi=0.7, cross=cross)
        xi = correlation(counts, estimator=estimator, poisson_errors=True, **choices)
        pulls = ((xi["xi"] - 0.7) / xi["poisson_error"]).values
        assert abs(pulls.mean()) < 4 / np.sqrt(pulls.size)
        assert pulls.var() == pytest.approx(1, abs=4 * np.sqrt(2 / pulls.size))


@pytest.mark.parametrize("estimator", [*ESTIMATORS.values(), RECONSTRUCTED], ids=lambda e: e.name)
def test_the_curvature_is_the_second_order_of_the_exact_poisson_sum(estimator):
    from scipy.stats import poisson

    def variance(scale):
        means = {t: scale * (600 if t[0] == "d" else 400) for t in estimator.terms if t != "dd"}
        grids = np.ix_(
            *(np.arange(int(m - 8 * m**0.5), int(m + 8 * m**0.5)) for m in means.values())
        )
        counts, chance = {"dd": np.array(4.0)}, 1
        for (term, mean), grid in zip(means.items(), grids, strict=True):
            if term == "ss":  # it enters linearly, so two values with its variance will do
                grid = mean + np.array([-1, 1]).reshape(1, 2, 1) * mean**0.5
            counts[term] = grid / mean
            chance = chance * (0.5 + 0 * grid if term == "ss" else poisson.pmf(grid, mean))
        xi = estimator.formula(counts)
        return (chance * xi**2).sum() - (chance * xi).sum() ** 2

    second_order = 2 * (variance(1) - 2 * variance(2))
    assert estimator.curvature(3.0, 1 / 600, 1 / 400) == pytest.approx(second_order, rel=0.05)


def test_missing_counts_are_named_with_the_setting_that_adds_them():
    with pytest.raises(InputError, match=r"lack dr, which the hamilton .*\[randoms\] subsets = 2"):
        correlation(poisson_counts(subsets=0), estimator="hamilton")
    with pytest.raises(InputError, match=r"lack dr. Use landy-szalay, or count without \[shifted"):
        correlation(by_hand(dd=9, ds=2, ss=3, rr=5), estimator="hewett")
    with pytest.raises(InputError, match="Did you mean 'hamilton'"):
        correlation(poisson_counts(), estimator="Hamiltn")
    for weighted in (poisson_counts().assign_attrs(weighted=1), by_hand(dd=9.1, dr=2, rr=5)):
        with pytest.raises(InputError, match="squared_weights = true"):
            correlation(weighted, poisson_errors=True)
    assert correlation(by_hand(dd=9, dr=2), estimator="davis-peebles")["xi"].item() == 3.5


@pytest.mark.parametrize(
    ("estimator", "term"), [("hamilton", "dr"), ("hamilton", "rr"), ("davis-peebles", "dr")]
)
def test_an_empty_bin_is_nan_and_named(estimator, term):
    counts = poisson_counts({"s": S})
    counts[term][..., 1] = 0
    with warns("undefined-xi", naming="1 of 8 bins (s=[5, 10))"):
        xi = correlation(counts, estimator=estimator, poisson_errors=True)
    assert np.isnan(xi["poisson_error"][:, 1]).all()
    assert np.flatnonzero(diagnose(xi)["empty"]).tolist() == [1]


@pytest.mark.parametrize("cross", [False, True])
def test_poisson_errors_are_equations_5_and_9_of_kilbinger(cross):
    n_i, n_j, n_r, dd, dir_, djr, rr = 100, 150 if cross else 100, 400, 30, 210, 340, 500
    djr = djr if cross else dir_
    counts = by_hand(dd=dd, dr=dir_, rr=rr, **{"rd": djr} if cross else {})
    pairs = n_r * (n_r - 1) / 2
    dd_norm = n_i * n_j if cross else n_i * (n_i - 1) / 2
    counts = counts.assign(dd_norm=dd_norm, dr_norm=n_i * n_r, rd_norm=n_j * n_r, rr_norm=pairs)
    a, b_i, b_j, twice = pairs / dd_norm, (n_r - 1) / 2 / n_i, (n_r - 1) / 2 / n_j, 2 - cross
    ls = correlation(counts, poisson_errors=True)
    expected = (a**2 * dd + twice * (b_i**2 * dir_ + b_j**2 * djr)) / rr**2
    expected += (ls["xi"].item() - 1) ** 2 / rr
    assert ls["poisson_error"].item() ** 2 == pytest.approx(expected)
    h = correlation(counts, estimator="hamilton", poisson_errors=True)
    expected = (h["xi"].item() + 1) ** 2 * (1 / dd + twice * (1 / dir_ + 1 / djr) + 1 / rr)
    assert h["poisson_error"].item() ** 2 == pytest.approx(expected)


SIGNED = Bins(s=[4, 7, 9], mu=np.linspace(-1, 1, 7), los="z")


@pytest.mark.parametrize(
    ("bins", "terms", "statistics"),
    [
        (Bins(theta=[0.05, 0.1, 0.15]), "aa ar rr", [{}]),
        (Bins(rp=[2, 6, 9], pi=[0, 3, 6], los="z"), "ab as rb rs", [{}]),
        (SIGNED, "aa ar rr", [{"ells": [0, 2]}, {"mu": SIGNED.edges["mu"]}, {"mu": 1}]),
        (SIGNED, "ab ar rb rr", [{"ells": [0, 1, 2]}]),
    ],
    ids=["w(theta)", "cross w_p", "signed mu", "cross with shared randoms"],
)
def test_poisson_errors_are_the_scatter_of_weighted_unclustered_points(bins, terms, statistics):
    rng, counter, mocks = np.random.default_rng(3), PairCounter(bins), 400
    names = ["dd", "dr", "rr"] if len(terms.split()) == 3 else ["dd", "dr", "rd", "rr"]
    found = {f"{name}{suffix}": [] for name in names for suffix in ("", "_w2", "_norm")}
    for _ in range(mocks):
        points = {}
        for label in sorted(set(terms) - {" "}):
            positions = rng.random((1500, 3)) * 100 + [0, 0, 2000]
            weights = rng.uniform(0.2, 3, 1500)
            points[label] = [counter.index(Catalog(positions, weights**power)) for power in (1, 2)]
        for name, term in zip(names, terms.split(), strict=True):
            plain, squared = (
                counter.count(*(points[label][power] for label in dict.fromkeys(term)))
                for power in (0, 1)
            )
            for suffix, value in (("", plain[0]), ("_norm", plain[1]), ("_w2", squared[0])):
                found[name + suffix].append(value)
    counts = xr.Dataset(
        {k: (("mock", *bins.dims)[: np.ndim(v)], np.array(v)) for k, v in found.items()},
        bin_coordinates(bins.edges),
        {"weighted": 1, "shared_randoms": terms.endswith("rr")},
    )
    for choices, estimator in itertools.product(statistics, ["landy-szalay", "hamilton"]):
        xi = correlation(counts, estimator=estimator, poisson_errors=True, **choices)
        ratio = xi["xi"].var("mock") / (xi["poisson_error"] ** 2).mean("mock")
        np.testing.assert_allclose(ratio, 1, atol=4 * np.sqrt(2 / mocks))


@pytest.mark.parametrize("folder", PYCORR_BINS)
@pytest.mark.parametrize("weights", ["no_weights", "individual_weights", *BITWISE[:2]])
@pytest.mark.parametrize(
    ("kind", "terms"),
    [
        ("auto1", {"dd": "D1", "dr": "D1 R1", "rr": "R1"}),
        ("cross", {"dd": "D1 D2", "dr": "D1 R2", "rd": "R1 D2", "rr": "R1 R2"}),
    ],
)
def test_published_xi_follows_from_the_catalogues(reference, folder, weights, kind, terms):
    bins, counts = PYCORR_BINS[folder], xr.Dataset()
    for term, labels in terms.items():
        catalogs = [pycorr_catalog(reference, label, weights) for label in labels.split()]
        counts[term] = count_pairs(*catalogs, bins=bins)
        counts[f"{term}_norm"] = counts[term].attrs["norm"]
    published = reference / "pycorr" / folder / f"correlation_function_{kind}_{weights}.txt"
    with warnings.catch_warnings(action="ignore", category=CovflowWarning):
        xi = correlation(counts, mu=bins.edges.get("mu"))
    np.testing.assert_allclose(xi["xi"][0], np.loadtxt(published)[:, -1], rtol=1e-9, atol=1e-10)
