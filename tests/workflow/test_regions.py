"""Galactic caps and redshift bins."""

import re

import numpy as np
import pytest
import xarray as xr
from astropy.table import Table

import covflow
from covflow import Bins, Catalog, InputError
from covflow.analysis.outcome import reduce_folder
from covflow.catalogs import loading
from covflow.continuous import top_hats
from covflow.flow.plan.preflight import check_run
from covflow.measure.randoms import RandomSupply
from covflow.pairs.periodic import pair_fractions
from covflow.store.runs import pack_store
from covflow.workflow.workflow import load_workflow
from tests.notes import warns
from tests.oracle import double_loop
from tests.workflows import contents, from_files, write_workflow

BINS = Bins(s=[10, 20, 30, 40], mu=np.linspace(0, 1, 5), los="z")
CAPS = {"NGC": (200, 12, 0.0), "SGC": (100, 24, 1000.0)}  # galaxies, randoms for each, place


def write_cap(path, size, place, seed):
    rng = np.random.default_rng(seed)
    points, weights = rng.random((size, 3)) * 100 + [place, 0, 0], rng.uniform(0.5, 1.5, size)
    Table(np.column_stack([points, weights]), names=list("xyzw")).write(path)
    return Catalog(points, weights)


def write_caps(folder, mocks=4, weight="", **changes):
    written = {}
    for number, (cap, (size, randoms, place)) in enumerate(CAPS.items()):
        write_cap(folder / f"ran_{cap}.fits", size * randoms, place, number)
        for mock in (*range(mocks), "data"):
            name = f"{mock}_{cap}.fits" if mock == "data" else f"m{mock}_{cap}.fits"
            written[cap, mock] = write_cap(folder / name, size, place, [number, len(written), 1])
    keys = {
        "regions": list(CAPS),
        "mocks": from_files("m{mock}_{region}.fits") | {"weight": weight},
        "randoms": {"files": "ran_{region}.fits"},
        "geometry": None,
    }
    return write_workflow(folder, **keys | changes), written


@pytest.mark.parametrize("weight", ["", "w"])
def test_the_combination_is_that_of_double_loops(tmp_path, run, monkeypatch, weight):
    drawn, original = {}, RandomSupply.subset

    def record(self, mock, pool, k):
        drawn[self.ensemble.region, mock.name, k] = original(self, mock, pool, k)
        return drawn[self.ensemble.region, mock.name, k]

    monkeypatch.setattr(RandomSupply, "subset", record)
    workflow, written = write_caps(tmp_path, weight=weight)
    folder = run(workflow).folder

    def counted(first, second=None):
        ours, theirs = (
            each.weights if weight else np.ones(len(each)) for each in (first, second or first)
        )
        norm = ours.sum() * theirs.sum() if second else (ours.sum() ** 2 - ours @ ours) / 2
        sides = Catalog(first.positions, ours), second and Catalog(second.positions, theirs)
        return double_loop(*sides, BINS).sum(axis=1), norm

    def expected(subsets, caps=CAPS):
        dd = dr = rr = 0
        for cap in caps:
            data, own = written[cap, 2], [drawn[cap, "2", k] for k in subsets]
            pairs, share = counted(data)
            crossed, auto = (
                zip(*each, strict=True)
                for each in zip(*((counted(data, r), counted(r)) for r in own), strict=True)
            )
            dd = dd + pairs
            dr = dr + share * np.divide(*map(sum, crossed))
            rr = rr + share * np.divide(*map(sum, auto))
        return (dd - 2 * dr + rr) / rr

    counts = covflow.open_counts(folder)
    assert counts["region"].values.tolist() == list(CAPS)
    for options in ({}, {"basis": top_hats(BINS.edges["s"])}):
        xi = covflow.correlation(counts, **options).sel(mock="2")
        np.testing.assert_allclose(xi["xi"], expected([0, 1]), rtol=0, atol=1e-12)
        np.testing.assert_allclose(xi["xi_subset"][1], expected([1]), rtol=0, atol=1e-12)
    for south in (covflow.open_counts(folder, region="SGC"), counts.sel(region="SGC")):
        xi = covflow.correlation(south).sel(mock="2")
        np.testing.assert_allclose(xi["xi"], expected([0, 1], ["SGC"]), rtol=0, atol=1e-12)
    alone = reduce_folder(folder, choices={"ells": []}, region="SGC").covariance
    np.testing.assert_allclose(alone["xi"].sel(mock="2"), xi["xi"])
    assert "outdated" not in covflow.open_covariance(folder).attrs


def test_two_caps_give_no_clustering_and_the_a_and_b_of_the_closed_form(tmp_path, run):
    mocks, edges, rng = 100, np.arange(10.0, 46, 0.5), np.random.default_rng(3)
    for cap, (size, randoms, _) in CAPS.items():
        np.save(tmp_path / f"ran_{cap}.npy", rng.random((2 * size * randoms, 3)) * 100)
        for mock in range(mocks):
            np.save(tmp_path / f"m{mock}_{cap}.npy", rng.random((2 * size, 3)) * 100)
    workflow = write_workflow(
        tmp_path,
        regions=list(CAPS),
        mocks=from_files("m{mock}_{region}.npy"),
        randoms={"files": "ran_{region}.npy"},
        geometry={"periodic": True},
        bins={"s": edges.tolist(), "mu": None},
        reduce={"ells": None, "poisson_errors": True},
    )
    lc = run(workflow).covariance
    fraction = pair_fractions(Bins(s=edges), np.full(3, 100.0))
    unit = (1 - fraction) / (fraction * sum(size * (2 * size - 1) for size, _, _ in CAPS.values()))
    samples = (mocks - 1) * len(fraction)
    # The mean has the noise of the mocks, and that of the random files.
    assert abs(np.mean(lc["mean"] / np.sqrt(unit))) < 3.5 * np.sqrt(2.5 / samples + 1 / 144 / 70)
    a, b = (np.mean(np.diag(lc[name]) / unit) for name in "AB")
    assert abs(a - 1) < 3.5 * np.hypot(2.5, 1.5) * np.sqrt(2 / samples)
    assert abs(b - 3) < 3.5 * 3 * np.sqrt(2 / samples)
    assert np.mean(lc["poisson_error"] ** 2 / unit) == pytest.approx(2.5, rel=0.05)
    assert np.mean(lc["predicted_B"] / unit) == pytest.approx(3, rel=0.05)


def test_a_region_added_later_counts_only_itself(tmp_path, run, command, capsys):
    observed = {"files": "data_{region}.fits", "subsets": 3}
    workflow, _ = write_caps(tmp_path, observed=observed)
    both = workflow.read_text()
    workflow.write_text(both.replace('    "SGC",\n', ""))
    folder = run(workflow).folder
    north = contents(f"{folder}/regions/NGC/counts.zarr")
    workflow.write_text(both)
    capsys.readouterr()
    grown = run(workflow)
    said = capsys.readouterr().err
    ((missing, total),) = re.findall(r"Counting (\d+) of (\d+) units", said)
    assert 2 * int(missing) == int(total)
    after = contents(f"{folder}/regions/NGC/counts.zarr")
    assert all(after[name] == north[name] for name in north if name != "zarr.json")
    xr.testing.assert_equal(
        grown.covariance["cov"], run(workflow, tmp_path / "anew").covariance["cov"]
    )
    real = covflow.correlation(covflow.open_counts(f"{folder}/observed"), ells=[0])
    np.testing.assert_array_equal(grown.covariance["observed"], real["xi"][0])

    before, counts = pack_store(folder), covflow.open_counts(folder).load()
    assert before[1] < before[0]
    assert counts.sizes["region"] == 2
    status, text = command("status", folder)
    assert (status, "4 of 4 mocks are complete" in text, "24 done" in text) == (0, True, True)
    status, text = command("plan", workflow, "--output", tmp_path / "planned")
    assert (status, text.count("Region SGC:"), text.count("In all:")) == (0, 1, 1)
    assert "randoms: ran_SGC.fits; positions from the columns x, y and z; no weight; no cut" in text


@pytest.mark.parametrize(("files", "names"), [("m?_", ["m0", "m1"]), ("data_", ["data"])])
def test_a_mock_has_one_name_in_all_regions(tmp_path, files, names):
    path, _ = write_caps(tmp_path, mocks=2)
    path.write_text(path.read_text().replace("m{mock}_", files))
    for checked in check_run(load_workflow(path), None):
        assert [mock.name for mock in checked.inputs.mocks] == names


def test_a_mock_that_lacks_a_region_is_named(tmp_path, run):
    workflow, _ = write_caps(tmp_path)
    (tmp_path / "m2_SGC.fits").unlink()
    with pytest.raises(InputError, match=r"region SGC has no file for the mocks named 2\."):
        run(workflow)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"regions": None}, "mocks.files has {region}, and there are no regions"),
        ({"regions": ["N", "n"]}, "there twice"),
        ({"regions": ["../N"]}, "cannot name"),
        ({"randoms": {"files": "ran_NGC.fits"}}, "randoms.files is the same for the regions"),
        ({"observed": {"files": "data_NGC.fits"}}, "observed.files is the same"),
    ],
)
def test_regions_that_would_mislead_are_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        load_workflow(write_caps(tmp_path, mocks=0, **changes)[0])


def test_a_run_does_not_gain_or_lose_its_regions(tmp_path, run):
    folder = run(write_caps(tmp_path, mocks=2)[0]).folder
    with pytest.raises(InputError, match=r"has no regions, and .* was counted with them"):
        run(write_workflow(tmp_path, name="plain"), folder)
    with pytest.raises(InputError, match=r"no region 'SGD'\. Did you mean 'SGC'"):
        covflow.open_counts(folder, region="SGD")


@pytest.mark.parametrize("ratio", [24, 12])
def test_caps_that_are_pooled_with_unequal_randoms_are_warned_of(tmp_path, run, ratio):
    for number, (cap, size, randoms) in enumerate((("N", 800, 12), ("S", 400, ratio))):
        write_cap(tmp_path / f"ran_{cap}.fits", size * randoms, 1000 * number, number)
        for mock in range(3):
            write_cap(tmp_path / f"m{mock}_{cap}.fits", size, 1000 * number, [number, mock, 1])
    pooled = from_files(["m{mock}_N.fits", "m{mock}_S.fits"])
    workflow = write_workflow(tmp_path, mocks=pooled, randoms={"files": "ran_*"}, geometry=None)
    if ratio == 12:
        assert "unequal densities" not in " ".join(run(workflow).warnings)
        return
    with warns("unequal-densities", naming=".fits"):
        assert not run(workflow).covariance.attrs["usable"]


def test_redshift_bins_are_tracers_that_share_one_reading(tmp_path, run, monkeypatch):
    rng = np.random.default_rng(1)
    for name, size in (("m0", 600), ("m1", 600), ("data", 600), ("ran", 6000)):
        columns = {"RA": (10, 14), "DEC": (0, 4), "Z": (0.15, 0.35), "OK": (0, 1)}
        table = Table({key: rng.uniform(*ends, size) for key, ends in columns.items()})
        table.rename_column("Z", "ZRAN" if name == "ran" else "Z")
        table.write(tmp_path / f"{name}.fits")
    opened, original = [], loading._read
    monkeypatch.setattr(
        loading, "_read", lambda table, *a: opened.append(table.path) or original(table, *a)
    )
    keys = {
        "mocks": from_files("m*.fits")
        | {"sky": ["RA", "DEC", "Z"], "select": "OK < 0.5 or OK > 0.7"},
        "randoms": {"files": "ran.fits", "sky": ["RA", "DEC", "ZRAN"]},
        "observed": {"files": "data.fits", "subsets": 2},
        "geometry": None,
        "cosmology": {"omega_m": 0.3},
        "bins": {"los": "midpoint"},
    }
    keys["mocks"]["redshift_bins"] = [0.2, 0.25, 0.3]
    results = run(write_workflow(tmp_path, **keys)).covariance
    assert list(dict.fromkeys(results["statistic"].values)) == ["z1", "z2"]
    assert opened.count(f"{tmp_path}/m1.fits") == 1
    assert np.isfinite(results["observed"]).all()
    np.testing.assert_allclose(results["z_eff"][[0, -1]], [0.225, 0.275], atol=0.005)

    for folder, name in (("runs/work", "m0"), ("runs/work/observed", "data")):
        cut = "(OK < 0.5 or OK > 0.7) and 0.25 <= Z < 0.3"
        chosen = covflow.read_catalog(
            tmp_path / f"{name}.fits",
            sky=["RA", "DEC", "Z"],
            select=cut,
            cosmology={"omega_m": 0.3},
        )
        counts = covflow.open_counts(tmp_path / folder, "z2")
        np.testing.assert_array_equal(
            counts["dd"][0], double_loop(chosen, None, Bins(**BINS.edges))
        )
    crossed = write_workflow(tmp_path, **keys, statistics={"x": {"tracers": ["z1", "z2"]}})
    assert load_workflow(crossed).statistics["x"].tracers == ("z1", "z2")
