"""Whole runs: what is counted, and what comes out."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import covflow
from covflow import Bins, Catalog, InputError
from covflow.measure.randoms import RandomSupply
from covflow.pairs.periodic import pair_fractions
from tests.notes import warns
from tests.oracle import double_loop
from tests.workflows import COVFLOW, contents, from_files, run_command, write_points, write_workflow

BINS = Bins(s=[10, 20, 30, 40], mu=np.linspace(0, 1, 5), los="z")


def as_set(catalog):
    return set(map(tuple, catalog.positions))


def test_stored_counts_are_those_of_the_files(tmp_path, run, subsets_drawn):
    mocks = {}
    for number, size in ((2, 300), (10, 350), (1, 320)):
        weights = np.linspace(0.5, 2, size)
        positions = write_points(tmp_path / f"mock_{number}.fits", size, number, w=weights)
        mocks[f"mock_{number}"] = Catalog(positions, weights)
    pool = write_points(tmp_path / "randoms.fits", 4000, 0, w=np.full(4000, 3.0))
    workflow = write_workflow(
        tmp_path,
        mocks=from_files("mock_*.fits") | {"weight": "w"},
        randoms={"files": "randoms.fits", "subsets": 3, "size": 1.5},
        geometry=None,
    )
    counts = covflow.open_counts(run(workflow).folder)

    assert counts.mock.values.tolist() == ["mock_1", "mock_2", "mock_10"]
    assert counts.dr.dims == ("mock", "subset", "s", "mu")
    assert counts.attrs["m_a"] == 1.5
    for name, mock in mocks.items():
        stored = counts.sel(mock=name)
        np.testing.assert_allclose(stored.dd, double_loop(mock, None, BINS))
        subsets = [subsets_drawn[name, "main", subset] for subset in range(3)]
        for number, subset in enumerate(subsets):
            np.testing.assert_allclose(stored.dr[number], double_loop(mock, subset, BINS))
            np.testing.assert_allclose(stored.rr[number], double_loop(subset, None, BINS))
            assert stored.dr_norm[number] == pytest.approx(mock.weights.sum() * 4.5 * len(mock))
        used = set().union(*map(as_set, subsets))
        assert len(used) == 4.5 * len(mock), "subsets of one mock must be disjoint"
        assert used <= as_set(Catalog(pool))
    first, second = (as_set(subsets_drawn[name, "main", 0]) for name in ("mock_1", "mock_2"))
    assert len(first & second) < 0.25 * len(first), "each mock draws anew"


@pytest.mark.parametrize("source", ["geometry", "file"])
@pytest.mark.parametrize(("subsets", "m_a"), [(2, 1), (3, 2)])
def test_a_and_b_of_poisson_mocks_match_their_closed_form(tmp_path, run, source, subsets, m_a):
    """var ξ = 2 (1 − G) / (N² G) × (1 + (2 + 1 / M_a) / M), in a box without edges."""
    size, mocks, edges = 400, 200, np.arange(10.0, 46)
    randoms = {"subsets": subsets, "size": m_a}
    if source == "file":
        # In order of x, as real random files are sorted: a slice of it would be no subset.
        points = np.random.default_rng(1).random((100 * size, 3)) * 100
        np.save(tmp_path / "randoms.npy", points[points[:, 0].argsort()])
        randoms["files"] = "randoms.npy"
    workflow = write_workflow(
        tmp_path,
        mocks={"count": mocks},
        geometry={"periodic": True},
        randoms=randoms,
        bins={"s": edges.tolist(), "mu": None},
        reduce=None,
    )
    lc = run(workflow).covariance
    fraction = pair_fractions(Bins(s=edges), np.full(3, 100.0))
    unit = 2 * (1 - fraction) / (size * (size - 1) * fraction)
    a, b = (np.mean(np.diag(lc[name]) / unit) for name in "AB")

    # A = D − B / (K M_a), where D and B are independent sample variances.
    true_b, samples = 2 + 1 / m_a, (mocks - 1) * len(fraction)
    b_scatter = true_b * np.sqrt(2 / (samples * (subsets - 1)))
    a_scatter = np.hypot(
        (1 + true_b / (subsets * m_a)) * np.sqrt(2 / samples), b_scatter / (subsets * m_a)
    )
    assert abs(a - 1) < 3.5 * a_scatter
    assert abs(b - true_b) < 3.5 * b_scatter


def test_a_periodic_box_needs_no_randoms(tmp_path, run):
    workflow = write_workflow(
        tmp_path, geometry={"periodic": True}, randoms=None, mocks={"count": 60}
    )
    outcome = run(workflow)
    counts = covflow.open_counts(outcome.folder)
    assert "subset" not in counts.dims
    assert outcome.covariance.attrs["method"] == "sample"
    variance = 2 / (400 * 399 * counts.rr.sum("mu").values)
    assert (np.abs(outcome.covariance["mean"]) < 4 * np.sqrt(variance / 60)).all()


def test_two_tracers_in_several_statistics(tmp_path, run, subsets_drawn):
    kind = np.arange(600) % 3
    files = [write_points(tmp_path / f"m{n}.fits", 600, n, kind=kind) for n in range(30)]
    write_points(tmp_path / "randoms.fits", 3000, 99)
    workflow = write_workflow(
        tmp_path,
        mocks=from_files("m*.fits"),
        randoms={"files": "randoms.fits", "select": ""},
        tracers={"red": {"select": "kind == 0"}, "blue": {"select": "kind > 0"}},
        statistics={
            "cross": {
                "tracers": ["red", "blue"],
                "bins": {"s": [20, 40], "mu": [-1, -0.5, 0, 0.5, 1], "los": "firstpoint"},
                "reduce": {"ells": [0, 1]},
            },
            "wp": {
                "tracers": ["blue"],
                "bins": {"rp": [5, 15, 30], "pi": [0, 20, 40], "los": "x"},
                "reduce": {},
            },
            "angular": {"tracers": ["red"], "bins": {"theta": [5, 10, 30]}, "reduce": {}},
        },
    )
    outcome = run(workflow)
    cross = covflow.open_counts(outcome.folder, "cross").isel(mock=0, subset=1)
    red, blue = Catalog(files[0][kind == 0]), Catalog(files[0][kind > 0])
    red_randoms, blue_randoms = (subsets_drawn["m0", name, 1] for name in ("red", "blue"))
    bins = Bins(s=[20, 40], mu=[-1, -0.5, 0, 0.5, 1], los="firstpoint")
    pairs = {
        "dd": (red, blue),
        "dr": (red, blue_randoms),
        "rd": (red_randoms, blue),
        "rr": (red_randoms, blue_randoms),
    }
    for term, catalogs in pairs.items():
        np.testing.assert_array_equal(cross[term], double_loop(*catalogs, bins))
    assert not as_set(red_randoms) & as_set(blue_randoms)

    joint = outcome.covariance
    assert joint.statistic.values.tolist() == ["cross"] * 2 + ["wp"] * 2 + ["angular"] * 2
    alone = covflow.lc_covariance(
        covflow.correlation(covflow.open_counts(outcome.folder, "angular"))
    )
    np.testing.assert_allclose(joint.cov[4:, 4:], alone.cov)
    np.testing.assert_allclose(covflow.covcov(joint)[4:, 4:], covflow.covcov(alone))
    with pytest.raises(InputError, match="several statistics"):
        covflow.open_counts(outcome.folder)


def test_tracers_alone_give_every_auto_and_cross_correlation(tmp_path, run):
    tracers = {"a": {"density": 3e-4}, "b": {"density": 5e-4}}
    outcome = run(write_workflow(tmp_path, tracers=tracers))
    assert list(dict.fromkeys(outcome.covariance.statistic.values)) == ["a", "b", "a_x_b"]
    assert covflow.open_counts(outcome.folder, "a_x_b").dd_norm[0] == 300 * 500


def test_bad_mocks_fail_alone(tmp_path):
    for number in range(10):
        write_points(tmp_path / f"m{number}.fits", {0: 0, 4: 1}.get(number, 400), number)
    whole = (tmp_path / "m7.fits").read_bytes()
    (tmp_path / "m7.fits").write_bytes(whole[:9000])
    result = run_command("run", write_workflow(tmp_path, mocks=from_files("m*.fits")))
    assert result.returncode == 1
    assert "7 of 10 mocks are complete" in result.stdout
    assert "from 7 mocks" in result.stdout
    assert all(f"Mock m{number} failed" in result.stdout for number in (0, 4, 7))
    assert "Traceback" not in result.stderr


def test_sparse_mocks_have_their_empty_bins_named(tmp_path, run):
    bins = {"s": {"start": 0, "stop": 50, "step": 1}, "mu": None}
    outcome = run(write_workflow(tmp_path, mocks={"density": 2e-5}, bins=bins, reduce=None))
    assert any("RR" in warning and "mock" in warning for warning in outcome.warnings)
    assert outcome.covariance.cov.shape == (50, 50)


def test_a_hundred_files_with_shared_randoms_read_them_once(tmp_path, run, monkeypatch):
    for number in range(100):
        write_points(tmp_path / "mocks" / f"{number}.fits", 300 + number, number)
    write_points(tmp_path / "randoms.fits", 20_000, 1000)
    reads, original = [], RandomSupply.read
    monkeypatch.setattr(RandomSupply, "read", lambda *a: reads.extend(a[1]) or original(*a))
    workflow = write_workflow(
        tmp_path, mocks=from_files("mocks/*.fits"), randoms={"files": "randoms.fits"}
    )
    outcome = run(workflow)
    assert len(reads) == 2, "once for the checks, and once by the worker"
    assert (outcome.covariance.attrs["method"], outcome.covariance.attrs["n_mocks"]) == ("lc", 100)
    np.testing.assert_array_equal(
        np.loadtxt(f"{outcome.folder}/covariance.txt"), outcome.covariance.cov
    )


def test_one_real_catalogue_gives_xi_and_asks_for_more(tmp_path, run, reference):
    workflow = write_workflow(
        tmp_path,
        mocks=from_files(str(reference / "mr19/DATA.fits")) | {"sky": ["ra", "dec", "z"]},
        randoms={"files": str(reference / "mr19/RAND.fits")},
        cosmology={"omega_m": 0.25},
        geometry=None,
        bins={"s": [1, 2, 4, 8, 16], "mu": 10, "los": "midpoint"},
        reduce={"ells": [0, 2]},
    )
    outcome = run(workflow)
    assert outcome.is_complete
    assert outcome.covariance is None
    assert "covariance needs" in outcome.summary
    xi = covflow.correlation(covflow.open_counts(outcome.folder)).xi.values[0]
    # Galaxies like these reach ξ = 1 at 5 to 7 Mpc/h in redshift space.
    assert xi[0] > xi[1] > 1 > xi[3] > 0


def test_randoms_in_other_units_are_warned_of(tmp_path, run):
    write_points(tmp_path / "m.fits", 500, 1)
    write_points(tmp_path / "r.fits", 5000, 2, side=1e5)
    with warns("other-units", naming="mock m"):
        run(write_workflow(tmp_path, mocks=from_files("m.fits"), randoms={"files": "r.fits"}))


def test_a_wrong_period_is_warned_of(tmp_path, run):
    write_points(tmp_path / "m.fits", 500, 1, side=150)
    with warns("other-period", naming="100"):
        run(write_workflow(tmp_path, mocks=from_files("m.fits"), geometry={"periodic": True}))


def test_a_script_needs_no_main_guard(tmp_path):
    workflow = write_workflow(tmp_path, cluster={"workers": 1})
    (tmp_path / "script.py").write_text(f"import covflow\nprint(covflow.run({str(workflow)!r}))")
    result = subprocess.run(
        [sys.executable, tmp_path / "script.py"], capture_output=True, text=True
    )
    assert result.stdout.count("Results in") == 1, result.stderr
    assert "Dashboard: http://127.0.0.1:" in result.stderr
    assert "<html" in (tmp_path / "runs/work/report.html").read_text()
    assert xr.open_zarr(tmp_path / "runs/work/covariance.zarr").attrs["n_mocks"] == 6


def test_a_killed_run_resumes_to_the_same_store(tmp_path, run):
    workflow = write_workflow(tmp_path, mocks={"count": 150, "density": 3e-3})
    store = tmp_path / "runs/work/counts.zarr"
    process = subprocess.Popen([*COVFLOW, "run", workflow], start_new_session=True)
    while len(list(store.glob("rr/c.*"))) < 10:
        assert process.poll() is None
        time.sleep(0.01)
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    assert covflow.open_counts(store).rr_norm.isnull().any()

    assert run(workflow).is_complete
    assert contents(store) == contents(Path(run(workflow, tmp_path / "calm").folder, "counts.zarr"))
