"""Runs that count more than plain DD, DR and RR, held to the double loop."""

import numpy as np
import pytest
from astropy.table import Table

import covflow
from covflow import Bins, Catalog, InputError
from covflow.flow.monitor.live_error import LiveError
from covflow.measure.job import Job
from covflow.store.counts import CountStore
from covflow.workflow.inputs import find_inputs
from covflow.workflow.workflow import load_workflow
from tests.oracle import double_loop
from tests.workflows import from_files, write_points, write_workflow

BINS = Bins(s=[10, 20, 30, 40], mu=np.linspace(0, 1, 5), los="z")


def first_unit(outcome, statistic=None):
    return covflow.open_counts(outcome.folder, statistic).isel(mock=0, subset=1)


def test_shifted_randoms_are_the_subset_displaced(tmp_path, run, subsets_drawn):
    randoms = write_points(tmp_path / "randoms.fits", 2000, 0)
    for number in range(12):
        mock = write_points(tmp_path / f"m{11 - number}.fits", 300, number + 1)
        Table(randoms + 0.5, names=list("xyz")).write(tmp_path / f"s{11 - number}.fits")
    workflow = write_workflow(
        tmp_path,
        mocks=from_files("m{mock}.fits"),
        randoms={"files": "randoms.fits"},
        shifted={"files": "s{mock}.fits"},
    )
    outcome = run(workflow)
    unit = first_unit(outcome)
    plain, shifted = subsets_drawn["0", "main", 1], subsets_drawn["0", "main.shifted", 1]
    np.testing.assert_array_equal(shifted.positions, plain.positions + 0.5)
    assert "dr" not in unit
    np.testing.assert_array_equal(unit.ds, double_loop(Catalog(mock), shifted, BINS))
    np.testing.assert_array_equal(unit.ss, double_loop(shifted, None, BINS))
    np.testing.assert_array_equal(unit.rr, double_loop(plain, None, BINS))
    assert outcome.covariance.attrs["method"] == "lc"


def test_one_tracer_may_be_reconstructed_and_another_not(tmp_path, run, subsets_drawn):
    randoms = write_points(tmp_path / "randoms.fits", 2000, 0)
    pre, post = (Catalog(write_points(tmp_path / f"{n}0.fits", 200, n)) for n in (1, 2))
    Table(randoms + 0.5, names=list("xyz")).write(tmp_path / "s0.fits")
    tracers = {"pre": {"files": "1{mock}.fits"}, "post": {"files": "2{mock}.fits"}}
    tracers["post"]["shifted"] = {"files": "s{mock}.fits"}
    keys = {"mocks": None, "tracers": tracers, "randoms": {"files": "randoms.fits"}}
    outcome = run(write_workflow(tmp_path, **keys))
    plain, shifted = (subsets_drawn["0", pool, 1] for pool in ("pre", "post.shifted"))
    np.testing.assert_array_equal(first_unit(outcome, "pre").dr, double_loop(pre, plain, BINS))
    np.testing.assert_array_equal(first_unit(outcome, "post").ds, double_loop(post, shifted, BINS))
    cross = first_unit(outcome, "post_x_pre")
    np.testing.assert_array_equal(cross.ds, double_loop(post, plain, BINS))
    np.testing.assert_array_equal(cross.ss, double_loop(shifted, plain, BINS))
    observed = {"files": "10.fits", "shifted": {"files": "s0.fits"}}
    with pytest.raises(InputError, match="pre has shifted randoms, and its mocks have none"):
        load_workflow(write_workflow(tmp_path, **keys, observed=observed))


def test_a_sample_keeps_its_randoms_through_reconstruction(tmp_path, run, subsets_drawn):
    randoms = write_points(tmp_path / "randoms.fits", 420, 0)
    for name, size in (("pre", 200), ("post", 210)):
        write_points(tmp_path / f"{name}0.fits", size, size)
    Table(randoms + 0.5, names=list("xyz")).write(tmp_path / "s0.fits")
    tracers = {name: {"files": f"{name}{{mock}}.fits"} for name in ("pre", "post")}
    tracers["post"]["shifted"] = {"files": "s{mock}.fits"}
    keys = {"mocks": None, "tracers": tracers, "randoms": {"files": "randoms.fits"}}
    run(write_workflow(tmp_path, **keys, statistics={name: {"tracers": name} for name in tracers}))
    pre, post, shifted = (subsets_drawn["0", p, 1].positions for p in (*tracers, "post.shifted"))
    np.testing.assert_array_equal(post[:200], pre)
    np.testing.assert_array_equal(shifted, post + 0.5)


def test_dilution_thins_only_rr(tmp_path, run, subsets_drawn):
    outcome = run(write_workflow(tmp_path, randoms={"size": 4, "dilution": 0.25}))
    unit, subset = first_unit(outcome), subsets_drawn["0", "main", 1]
    assert (unit.dr_norm, unit.rr_norm) == (400 * 1600, 400 * 399 / 2)
    np.testing.assert_array_equal(unit.rr, double_loop(subset[:400], None, BINS))
    assert any("edge" in warning for warning in outcome.warnings)


def test_tracers_may_share_their_randoms(tmp_path, run, subsets_drawn):
    tracers = {"a": {"density": 3e-4}, "b": {"density": 5e-4}}
    outcome = run(write_workflow(tmp_path, tracers=tracers, randoms={"shared": True}))
    unit, subset = first_unit(outcome, "a_x_b"), subsets_drawn["0", "a", 1]
    assert (unit.dr_norm, unit.rd_norm) == (300 * 500, 500 * 500)
    np.testing.assert_array_equal(unit.rr, double_loop(subset, None, BINS))


def test_squared_weights(tmp_path, run):
    weights = np.linspace(0.2, 3, 300)
    positions = write_points(tmp_path / "m.fits", 300, 1, w=weights)
    mocks = from_files("m.fits") | {"weight": "w"}
    unit = first_unit(run(write_workflow(tmp_path, mocks=mocks, randoms={"squared_weights": True})))
    np.testing.assert_allclose(unit.dd_w2, double_loop(Catalog(positions, weights**2), None, BINS))
    np.testing.assert_array_equal(unit.rr_w2, unit.rr)


def test_the_observed_catalogue_is_measured_with_all_its_randoms(tmp_path, run):
    halves = [write_points(tmp_path / f"{cap}.fits", 150, seed) for seed, cap in enumerate("NS")]
    workflow = write_workflow(tmp_path, observed={"files": ["N.fits", "S.fits"]})
    outcome = run(workflow)
    counts = covflow.open_counts(f"{outcome.folder}/observed")
    assert (counts.sizes["mock"], counts.sizes["subset"]) == (1, 50)
    np.testing.assert_array_equal(counts.dd[0], double_loop(Catalog(np.vstack(halves)), None, BINS))
    expected = covflow.correlation(counts, ells=[0]).xi[0]
    np.testing.assert_array_equal(outcome.covariance.observed, expected)


def test_a_wrong_observed_catalogue_is_refused_before_the_mocks_are_counted(tmp_path, run):
    with pytest.raises(InputError, match=r"no file matches .*absent\.fits"):
        run(write_workflow(tmp_path, observed={"files": "absent.fits"}))
    assert not (tmp_path / "runs/work/counts.zarr").exists()


@pytest.mark.parametrize("layout", ["vector", "text"])
def test_bitweights_and_a_table_of_upweights(tmp_path, run, layout):
    words = np.random.default_rng(2).integers(0, 2**32, (300, 4), dtype=np.uint32)
    positions = write_points(tmp_path / "m.fits", 300, 1, BITS=words.view(np.int64))
    np.savetxt(tmp_path / "m.txt", np.hstack([positions, words]), fmt=["%.17g"] * 3 + ["%d"] * 4)
    np.savetxt(tmp_path / "up.txt", [[0, 5, 3.0], [5, 15, 1.5]])
    mocks = from_files("m.fits") | {"bitweights": "bits"}
    if layout == "text":
        columns = [f"col{number}" for number in range(1, 8)]
        mocks = from_files("m.txt") | {
            "position": columns[:3],
            "bitweights": columns[3:],
            "word_bits": 32,
        }
    upweights = {"table": "up.txt", "table_in": "rp"}
    unit = first_unit(
        run(write_workflow(tmp_path, mocks=mocks | {"convention": "desi"}, upweights=upweights))
    )

    pip = 129 / (1 + np.bitwise_count(words[:, None] & words).sum(axis=-1, dtype=int))
    rp = np.linalg.norm(positions[:, None, :2] - positions[:, :2], axis=-1)
    weights = pip * np.array([3, 1.5, 1])[np.digitize(rp, [5, 15])]
    np.testing.assert_allclose(unit.dd, double_loop(Catalog(positions), None, BINS, None, weights))


def test_bit_columns_of_different_lengths_are_named(tmp_path):
    write_points(tmp_path / "m.fits", 9, 1, a=np.ones(9, "i8"), b=np.ones(9, "i4"))
    with pytest.raises(InputError, match="a has 64 bits, b has 32 bits"):
        covflow.read_catalog(tmp_path / "m.fits", bitweights=["a", "b"])


def test_a_basis_of_pairs_runs_through_the_store(tmp_path, run, subsets_drawn):
    source = "def linear(s, first, second):\n    return 1.0, s * (first[0] + second[0])\n"
    (tmp_path / "basis.py").write_text(source)
    basis = {"function": "basis.py:linear", "size": 2, "s": [10, 40], "properties": ["distance"]}
    workflow = write_workflow(tmp_path, bins=None, reduce=None, basis=basis, mocks={"count": 12})
    outcome = run(workflow)
    unit, points = first_unit(outcome), subsets_drawn["0", "main", 1].positions
    s, distance = np.linalg.norm(points[:, None] - points, axis=-1), np.linalg.norm(points, axis=1)
    values = (s * (distance[:, None] + distance))[(s >= 10) & (s < 40)]
    moments = [np.sum(values**power) / 2 for power in range(3)]
    np.testing.assert_allclose(unit.rr, moments[:2])
    np.testing.assert_allclose(unit.rr_products, [moments[:2], moments[1:]])
    assert outcome.covariance.A.shape == (2, 2)

    (tmp_path / "basis.py").write_text(source.replace("s *", "2 * s *"))
    with pytest.raises(InputError, match=r"basis\.function: the files have changed"):
        run(workflow)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"upweights": {"theta": [0, 1]}}, r"need \[fibres\] or \[parent\]"),
        ({"randoms": {"shared": True}}, "two or more tracers"),
        (
            {
                "randoms": {"shared": True},
                "tracers": {"a": {}, "b": {}},
                "geometry": {"box": None, "nz_from_mock": True},
            },
            "its own n",
        ),
        ({"mocks": {"convention": "desi"}}, "bitweights, which is not set"),
        ({"basis": {"function": "b.py:f", "size": 1, "s": [0, 9]}}, "give bins or basis"),
        ({"observed": {"weight": "w"}}, r"observed\.files is missing"),
        ({"observed": {"files": "d.fits"}, "reduce": {"m": "inf"}}, r"observed\.subsets"),
    ],
)
def test_keys_that_do_not_go_together(tmp_path, run, changes, message):
    with pytest.raises(InputError, match=message):
        run(write_workflow(tmp_path, **changes))


def test_observations_of_a_mock_share_its_parent_and_can_grow(tmp_path, run):
    fibres = {"rp": 2.0, "strategy": "OS2", "realisations": 64, "observations": 2}
    upweights = {"rp": [0, 2, 5]}
    few = covflow.open_counts(
        run(write_workflow(tmp_path, fibres=fibres, upweights=upweights)).folder
    ).load()
    outcome = run(
        write_workflow(tmp_path, fibres=fibres | {"observations": 3}, upweights=upweights)
    )
    counts = covflow.open_counts(outcome.folder)
    assert counts.mock.values[:4].tolist() == ["0#0", "0#1", "0#2", "1#0"]
    assert counts.parent.values[:4].tolist() == ["0", "0", "0", "1"]
    assert counts.sel(mock=few.mock).identical(few)
    assert outcome.covariance.attrs["n_mocks"] == 6

    plain = covflow.open_counts(run(write_workflow(tmp_path, name="plain", fibres=fibres)).folder)
    assert (plain.dd_norm == 400 * 399 / 2).all(), "PIP estimates the parent's count"

    parents = covflow.open_counts(run(write_workflow(tmp_path, name="parents")).folder)
    ratios = (
        counts.dd.sum(["s", "mu"]).values.reshape(6, 3).T / parents.dd.sum(["s", "mu"]).values
    ).ravel()
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(17) < 0.05


def test_a_line_of_sight_tied_to_one_point_needs_rd(tmp_path, run, subsets_drawn):
    mock = Catalog(write_points(tmp_path / "m.fits", 300, 1))
    outcome = run(write_workflow(tmp_path, mocks=from_files("m.fits"), bins={"los": "firstpoint"}))
    bins, subset = Bins(**BINS.edges, los="firstpoint"), subsets_drawn["m", "main", 1]
    np.testing.assert_array_equal(first_unit(outcome).rd, double_loop(subset, mock, bins))


def test_shifted_randoms_follow_the_rows_of_tracers_that_read_one_file(
    tmp_path, run, subsets_drawn
):
    randoms = write_points(tmp_path / "randoms.fits", 1000, 0)
    tracers = {}
    for shift, name in enumerate("ab", 1):
        write_points(tmp_path / f"{name}0.fits", 200, shift)
        Table(randoms + shift / 4, names=list("xyz")).write(tmp_path / f"s{name}0.fits")
        tracers[name] = {
            "files": f"{name}{{mock}}.fits",
            "shifted": {"files": f"s{name}{{mock}}.fits"},
        }
    tracers["b"]["properties"] = {"height": "z"}
    run(write_workflow(tmp_path, mocks=None, tracers=tracers, randoms={"files": "randoms.fits"}))
    plain = {(name, k): subsets_drawn["0", name, k].positions for name in "ab" for k in (0, 1)}
    assert len(np.unique(np.vstack(list(plain.values())), axis=0)) == 800
    for (name, k), positions in plain.items():
        shifted = subsets_drawn["0", f"{name}.shifted", k].positions
        np.testing.assert_array_equal(shifted, positions + {"a": 0.25, "b": 0.5}[name])


def test_a_worker_does_not_keep_the_parent_of_a_replaced_file(tmp_path):
    workflow = load_workflow(
        write_workflow(tmp_path, mocks=from_files("m.fits"), fibres={"rp": 2.0})
    )
    for size in (50, 60):
        write_points(tmp_path / "m.fits", size, 1)
        mock = Job.of(workflow, {}, str(tmp_path)).load(find_inputs(workflow).mocks[0])
        assert len(mock.parents["main"]) == size


def test_edges_of_upweights_may_differ_in_the_last_bit(tmp_path, run):
    def with_edge(edge):
        keys = {"fibres": {"rp": 2.0, "strategy": "OS2"}, "upweights": {"rp": [0, edge]}}
        return write_workflow(tmp_path, mocks={"count": 1}, **keys)

    run(with_edge(5.0))
    assert run(with_edge(float(np.nextafter(5, 6)))).is_complete
    with pytest.raises(InputError, match=r"upweights\.rp is"):
        run(with_edge(5.001))


def test_the_live_error_falls_with_the_mocks_and_not_their_observations(tmp_path, run):
    keys = {"fibres": {"rp": 2.0, "observations": 3}, "reduce": {"method": "sample"}}
    workflow = write_workflow(tmp_path, mocks={"count": 3}, **keys)
    store = CountStore.open(run(workflow).folder)
    live = LiveError(store)
    live.advance(list(store.rows()))
    assert live.obstacle == ""
    assert live.pilot.error(3 * 3) / live.pilot.error(9 * 3) == pytest.approx(np.sqrt(8 / 2))
