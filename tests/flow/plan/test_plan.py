from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from covflow import Bins, Catalog, InputError
from covflow.cli import app
from covflow.errors import listening
from covflow.flow.graph import Graph
from covflow.flow.monitor.live_error import LiveError
from covflow.flow.monitor.progress import Tally
from covflow.flow.plan import overheads, trial
from covflow.flow.plan.forecast import plan_run
from covflow.flow.plan.mock_sizes import inspect_mocks
from covflow.flow.plan.trial import Sample, SampledCounter, Trial
from covflow.pairs.count import PairCounter
from covflow.store.counts import CountStore
from covflow.store.ledger import Timing
from covflow.store.runs import pack_store
from covflow.workflow.inputs import find_inputs
from covflow.workflow.workflow import load_workflow
from tests.notes import warns
from tests.workflows import contents, from_files, write_points, write_workflow

FILES = from_files("mocks/*.fits")
FINE = {"s": {"start": 0, "stop": 40, "step": 1}, "mu": 20}


@pytest.fixture(autouse=True)
def no_new_process(monkeypatch):
    monkeypatch.setattr(overheads, "import_seconds", lambda: 1.0)


def plan(path, workers=None):
    return plan_run(load_workflow(path).on_cluster(None, workers))[0]


def write_mocks(folder, sizes):
    for number, size in enumerate(sizes):
        write_points(folder / f"mocks/{number}.fits", size, number, w=np.ones(size))


def stored(outcome):
    return contents(Path(outcome.folder, "counts.zarr"))


@pytest.mark.parametrize("kind", ["generated", "weighted files", "periodic", "two tracers"])
def test_bytes_and_files_are_those_of_the_run(tmp_path, run, kind):
    write_mocks(tmp_path, [400, 500, 600] * 2)
    changes = {
        "generated": {},
        "weighted files": {"mocks": FILES | {"weight": "w + x / 100"}},
        "periodic": {"geometry": {"periodic": True}, "randoms": None},
        "two tracers": {"tracers": {"a": {}, "b": {"density": 6e-4}}},
    }[kind]
    path = write_workflow(tmp_path, bins=FINE, reduce={"s": [10, 25, 40]}, **changes)
    before = set(tmp_path.rglob("*"))
    forecast = plan(path)
    assert set(tmp_path.rglob("*")) == before

    outcome = run(path)
    assert forecast.files == len(stored(outcome))
    assert forecast.bytes == pytest.approx(sum(map(len, stored(outcome).values())), rel=0.05)
    assert forecast.packed_files == pack_store(outcome.folder)[1]
    assert plan(path).lines()[-1].startswith("There is nothing to count")


def test_only_what_the_store_lacks_is_forecast(tmp_path, run):
    before = stored(run(write_workflow(tmp_path)))
    with pytest.raises(InputError, match="seed is 8 in the workflow and 7 in the store"):
        plan(write_workflow(tmp_path, seed=8))
    assert set(plan(write_workflow(tmp_path, randoms={"subsets": 3})).seconds) == {"load", "subset"}

    path = write_workflow(tmp_path, mocks={"count": 8}, randoms={"subsets": 3})
    held = contents(tmp_path / "runs")
    forecast = plan(path)
    assert contents(tmp_path / "runs") == held
    assert (forecast.units, forecast.total_units, forecast.mocks) == (6 + 2 * 4, 32, 8)
    assert forecast.files == len(stored(run(path))) - len(before)


def test_every_header_is_read_and_bad_mocks_set_the_exit_status(tmp_path):
    write_mocks(tmp_path, [100] * 30)
    write_points(tmp_path / "mocks/17.fits", 100, 0)
    cut = tmp_path / "mocks/29.fits"
    cut.write_bytes(cut.read_bytes()[:6000])
    path = write_workflow(tmp_path, mocks=FILES | {"weight": "w"})
    result = CliRunner().invoke(app, ["plan", str(path)])
    assert result.exit_code == 1
    assert "2 would fail" in result.output
    assert "Mock 17 would fail" in result.output
    assert "29.fits: the file is truncated" in result.output
    assert "84 of 90 units, in 28 mocks" in result.output


def test_shared_randoms_must_last_for_the_mock_with_most_points(tmp_path):
    # A wide table makes the largest file, and select makes the most rows mislead too.
    write_mocks(tmp_path, [200] * 12)
    write_points(tmp_path / "mocks/3.fits", 212, 3, w=np.arange(212) >= 20, pad=np.ones((212, 9)))
    write_points(tmp_path / "mocks/11.fits", 210, 11, w=np.ones(210))
    write_points(tmp_path / "randoms.fits", 410, 99, w=np.ones(410))
    mocks = FILES | {"select": "w > 0"}
    with pytest.raises(InputError, match=r"for mock 11: .* need 420 randoms, and there are 410"):
        plan(write_workflow(tmp_path, mocks=mocks, randoms={"files": "randoms.fits"}))


def test_each_mock_that_has_too_few_randoms_of_its_own_is_named(tmp_path):
    write_mocks(tmp_path, [200] * 20)
    for number in range(20):
        write_points(tmp_path / f"randoms/{number}.fits", 399 if number in (7, 19) else 400, 50)
    mocks, randoms = from_files("mocks/{mock}.fits"), {"files": "randoms/{mock}.fits"}
    assert set(plan(write_workflow(tmp_path, mocks=mocks, randoms=randoms)).failures) == {"7", "19"}


def test_randoms_of_another_footprint_and_too_little_memory_are_warned_of(tmp_path):
    write_mocks(tmp_path, [2000] * 2)
    write_points(tmp_path / "randoms.fits", 4000, 9, side=50)
    cluster = {"kind": "slurm", "memory": "100MB", "workers": 40}
    path = write_workflow(tmp_path, mocks=FILES, randoms={"files": "randoms.fits"}, cluster=cluster)
    with warns("other-units", "little-memory", naming="mock 0: ") as caught:
        forecast = plan(path)
    assert "100MB" in str(caught[-1].message)
    assert forecast.workers == 40
    assert forecast.lines()[0].endswith("none would fail, but read the warnings.")


@pytest.mark.parametrize("is_auto", [True, False])
def test_a_long_count_is_extrapolated_from_a_small_part(monkeypatch, is_auto):
    """With a clock that counts pairs, the estimate must be the pairs of the whole count."""
    rng, bins = np.random.default_rng(1), Bins(s=[10, 20, 30], mu=[0, 0.5, 1], los="z")
    whole, sampled = PairCounter(bins), SampledCounter(bins)
    points = [rng.random((60_000, 3)) ** [1, 1, 1.3] * 400 for _ in range(1 if is_auto else 2)]
    indexed = [whole.index(Catalog(each)) for each in points]
    truth, clock, count = whole.count(*indexed), [0], PairCounter.traverse_leaves

    def count_and_tick(*arguments):
        totals, pairs = count(*arguments)
        clock[0] += pairs
        return totals, pairs

    monkeypatch.setattr(PairCounter, "traverse_leaves", count_and_tick)
    monkeypatch.setattr(trial, "time", type("Clock", (), {"perf_counter": lambda: clock[0]}))
    monkeypatch.setattr(trial, "COUNT_SECONDS", truth.pairs / 10)
    estimate = sampled.count(*indexed)
    # About 90 runs of leaves, whose pairs scatter by 45%, give 5% at worst.
    assert clock[0] < truth.pairs / 3
    assert clock[0] + sampled.saved_seconds == pytest.approx(truth.pairs, rel=0.1)
    np.testing.assert_allclose(estimate.counts, truth.counts, rtol=0.1)


def test_counting_grows_as_the_square_of_a_mock_and_the_rest_in_proportion():
    tried = Trial([Sample(2.0, {"dd": Timing(count=1, seconds=14, kernel_seconds=12)})])
    assert tried.seconds("dd", np.array([1, 2, 4])).tolist() == [3 + 1, 14, 48 + 4]


def test_the_tasks_are_those_that_the_graph_submits(tmp_path, run, monkeypatch):
    means = {"load": 0.01, "dd": 0.02, "subset": 0.1}
    batches, tasks, submit = [], [], Graph._submit

    def note(graph, tally, work, *others):
        running = len(graph._running)
        submit(graph, tally, work, *others)
        batches.extend(work)
        tasks.append(1 + len(graph._running) - running)

    monkeypatch.setattr(Graph, "_submit", note)
    monkeypatch.setattr(Tally, "mean_seconds", lambda t, kind: means[kind] if t.done else None)
    run(write_workflow(tmp_path, mocks={"count": 80, "density": 2e-4}))
    assert overheads.count_tasks(batches, means, 2)[0] == pytest.approx(sum(tasks), rel=0.1)


def test_a_basis_of_the_reduction_is_found_beside_the_workflow(tmp_path, run):
    (tmp_path / "own.py").write_text("def f(r):\n    return r\n")
    basis = {"kind": "function", "function": "own.py:f", "range": [10, 40]}
    path = write_workflow(tmp_path, bins=FINE, reduce={"ells": None, "basis": basis})
    assert plan(path).units == 18
    store = CountStore.open(run(path).folder)
    live = LiveError(store)
    live.advance(list(store.rows()))
    assert (live.obstacle, live.pilot.bins) == ("", 1)


def test_the_notes_on_every_header_reach_the_listener(tmp_path):
    for number in range(12):
        unit = " [Mpc]" * (number == 11)
        points = np.random.default_rng(number).random((50, 3)) * 100
        np.savetxt(tmp_path / f"m{number}.txt", points, header=f"x{unit} y{unit} z{unit}")
    workflow, heard = load_workflow(write_workflow(tmp_path, mocks=from_files("m*.txt"))), []
    with listening(heard.append):
        sizes = inspect_mocks(workflow.ensemble, find_inputs(workflow).mocks)
    assert ([note.code for note in heard], sizes.failures) == (["unit-without-h"], {})
