import numpy as np
import pytest
import xarray as xr

from covflow import AngularWeights, Bins, Catalog, InputError, correlation, count_pairs
from covflow.catalogs.fibres import assign_fibres
from covflow.pairs.measured_upweights import angular_upweights
from tests.notes import warns
from tests.pairs.test_published_counts import BITWISE, PYCORR_BINS, pycorr_catalog


@pytest.mark.filterwarnings("ignore::covflow.errors.CovflowWarning")  # some bins have no pair
@pytest.mark.parametrize("pair", ["D1D2", "D1R2"])
def test_published_upweights(reference, pair):
    folder = reference / "pycorr"
    parents = [Catalog(np.loadtxt(folder / "catalogs" / f"parent_data_{n}.txt")) for n in (1, 2)]
    first, second = (pycorr_catalog(reference, label, "bitwise") for label in (pair[:2], pair[2:]))
    catalogs = (parents, (first, second)) if pair == "D1D2" else (parents[0], first, second)
    found = angular_upweights(*catalogs, theta=np.logspace(-2.5, 0, 31))
    path = folder / "angular_upweights" / f"weights_for_{pair}_bitwise_weights.txt"
    np.testing.assert_allclose(found.weights, np.loadtxt(path)[:, -1], rtol=1e-11)


@pytest.mark.filterwarnings("ignore::covflow.errors.CovflowWarning")  # RR is empty in some bins
@pytest.mark.parametrize("folder", PYCORR_BINS)
@pytest.mark.parametrize("weights", BITWISE)
@pytest.mark.parametrize("tracers", ["auto1", "cross"])
def test_published_xi(reference, folder, weights, tracers):
    theta, table = np.loadtxt(reference / "pycorr" / "custom_angular_upweights.txt").T
    upweights = AngularWeights(table, theta=theta) if "angular" in weights else None
    terms = {"dd": ["D1"], "dr": ["D1", "R1"], "rr": ["R1"]}
    if tracers == "cross":
        terms = {"dd": ["D1", "D2"], "dr": ["D1", "R2"], "rd": ["R1", "D2"], "rr": ["R1", "R2"]}
    bins, counts = PYCORR_BINS[folder], xr.Dataset()
    for term, labels in terms.items():
        catalogs = [pycorr_catalog(reference, label, weights) for label in labels]
        counted = count_pairs(*catalogs, bins=bins, upweights=upweights if "d" in term else None)
        leading = ["mock"] if term == "dd" else ["mock", "subset"]
        counts[term] = counted.expand_dims(leading)
        counts[f"{term}_norm"] = xr.DataArray(counted.attrs["norm"]).expand_dims(leading)
    xi = correlation(counts, mu=bins.edges.get("mu"))["xi"].values[0]
    path = reference / "pycorr" / folder / f"correlation_function_{tracers}_{weights}.txt"
    # The published upweights came from cos θ, which leaves the closest pairs seven digits.
    digits = 1e-6 if upweights else 1e-10
    np.testing.assert_allclose(xi, np.loadtxt(path)[:, -1], rtol=digits, atol=digits)


def boxed(size, seed):
    rng = np.random.default_rng(seed)
    return Catalog(rng.random((size, 3)) * [40, 8, 40], rng.uniform(1, 2, size))


@pytest.mark.parametrize("with_randoms", [False, True])
def test_upweighted_pairs_have_the_parents_transverse_distribution(with_randoms):
    parent, randoms = boxed(600, 1), [boxed(500, 2)] if with_randoms else []
    view, edges = {"los": "y", "period": [40, 8, 40]}, [0, 1, 3, 9]
    (seen,) = assign_fibres(parent, rp=1, strategy="OS2", independent=True, **view)
    upweights = angular_upweights(parent, seen, *randoms, rp=edges, convention="desi", **view)
    options = {"bins": Bins(rp=edges, pi=[0, 8], los="y"), "period": [40, None, 40]}
    whole = count_pairs(parent, *randoms, **options)
    found = count_pairs(seen, *randoms, convention="desi", upweights=upweights, **options)
    np.testing.assert_allclose(found / found.attrs["norm"], whole / whole.attrs["norm"], rtol=1e-12)


def test_a_bin_that_fibres_cannot_reach_is_named():
    parent = boxed(600, 1)
    (seen,) = assign_fibres(parent, rp=1, los="y")
    with warns("unobserved-pairs", naming="rp = 0 to 1,"):
        assert angular_upweights(parent, seen, rp=[0, 1, 3], los="y").weights[0] == 1


def test_bad_input():
    one = boxed(20, 1)
    for catalogs, options, message in [
        ((one, one), {}, "need the edges"),
        ((one, one), {"rp": [0, 1]}, "rp with los"),
        ((one, one), {"theta": [0, 1], "period": 40}, "periodic box"),
        (([one, one], one), {"theta": [0, 1]}, "two each"),
        (([one, one], [one, one], one), {"theta": [0, 1]}, "For DR"),
        ((one.positions, one), {"theta": [0, 1]}, "parent must be a covflow.Catalog"),
        ((one, one[:1]), {"theta": [0, 1]}, "need pairs in both"),
    ]:
        with pytest.raises(InputError, match=message):
            angular_upweights(*catalogs, **options)
