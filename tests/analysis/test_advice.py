import shlex

import numpy as np
import pytest
import xarray as xr

from covflow.analysis.advice import TooFewMocks, plan_advice, reduce_command
from covflow.cli import _setting
from covflow.cli.reporting import wrapped
from covflow.flow.run import execute
from covflow.reduce.xi.rebinning import rebinning
from covflow.report.findings import RunFacts
from covflow.workflow.reduce_settings import ReduceSettings
from covflow.workflow.workflow import load_workflow
from tests.analysis.test_reduction import run  # noqa: F401
from tests.synthetic import MU, poisson_counts
from tests.workflows import write_workflow


def choices_in(command):
    """As the command line reads them."""
    words = shlex.split(command.replace("\\\n", ""))[3:]
    keys = [word.removeprefix("--").replace("-", "_") for word in words[::2]]
    return {key: _setting(key, text) for key, text in zip(keys, words[1::2], strict=True)}


@pytest.mark.parametrize(
    ("edges", "mocks", "subsets", "cures"),
    [(np.arange(20, 91, 5), 60, 0, 3), (np.geomspace(10, 90, 15), 700, 2, 2)],
)
def test_each_cure_gives_a_usable_covariance(run, edges, mocks, subsets, cures):  # noqa: F811
    pairs = 10 * np.diff(edges**3)[:, None]
    counts = poisson_counts({"s": edges, "mu": MU}, mocks=mocks, subsets=subsets, pairs=pairs)
    first = run(counts, facts=RunFacts(arguments=["runs/a"], choices={"ells": [0]}), ells=[0])
    assert not first.dataset.attrs["usable"]
    commands = [line for line in first.lines if line.startswith("  covflow reduce runs/a --ells")]
    assert len(commands) == cures
    for command in commands:
        assert run(counts, **choices_in(command)).dataset.attrs["usable"], command


@pytest.mark.parametrize(
    "choices",
    [
        {"ells": [], "s": {"start": "20", "stop": "100", "step": "2.5"}, "m": "inf"},
        {"ells": [2], "mu": [-1, 0, 1], "poisson_errors": True, "m": 12.5},
        {"mu": 4, "s": {"start": 1, "stop": 10, "count": 3, "spacing": "log"}},
        {"basis": {"kind": "splines", "range": [36, 156], "size": 15}, "reference": "/it's a b"},
    ],
)
def test_a_command_repeats_the_choices_however_it_is_wrapped(choices):
    command = "  " + reduce_command(RunFacts(arguments=["my run"], choices=choices), {})
    for width in (200, 30):
        found = choices_in(wrapped(command, width))
        assert ReduceSettings.parse(found) == ReduceSettings.parse(choices)


def test_wider_bins_are_among_the_counted_ones_and_few_enough():
    for size, mocks in np.random.default_rng(1).integers([2, 30], [60, 400], (20, 2)).tolist():
        edges = 3 + 0.7 * np.arange(size + 1)
        labels = {"s": edges[1:] - 0.35, "s_low": edges[:-1], "s_high": edges[1:]}
        bins = xr.Dataset(coords={name: ("bin", each) for name, each in labels.items()})
        needed = max(11 * (size + 1), mocks)
        ((_, keys),) = TooFewMocks(bins, mocks, needed, ReduceSettings(), "lc").wider_bins()
        wider = rebinning("s", edges, np.array(ReduceSettings.parse(keys).s)).edges
        assert 11 * len(wider) <= mocks


@pytest.mark.parametrize(
    ("keys", "mocks", "phrases"),
    [
        ({}, 5000, ["are enough for the LC covariance"]),
        (
            {},
            400,
            ["probably too few", '  method = "fitted"', "  s = { start = 0, stop = 40, step"],
        ),
        ({"method": "fitted"}, 25, ["can serve the fitted method"]),
        ({"method": "fitted"}, 5, ["needs at least 10"]),
        ({"method": "sample"}, 60, ["needs about 130", '  correction = "percival2022"']),
    ],
)
def test_the_plan_says_whether_the_mocks_serve_the_bins(tmp_path, keys, mocks, phrases):
    bins = {"s": list(range(0, 41, 5))}
    path = write_workflow(tmp_path, bins=bins, reduce={"ells": [0], "s": bins["s"], **keys})
    text = "\n".join(plan_advice(load_workflow(path), mocks))
    assert all(phrase in text for phrase in phrases), text


def test_prose_is_wrapped_between_words():
    path = "/a/very-long/path-with-hyphens/that-is-wider/than-the-terminal"
    lines = wrapped(f"Results are in {path} and well-known places", 30).splitlines()
    assert [line.strip() for line in lines] == ["Results are in", path, "and well-known places"]


def test_a_cure_works_from_any_folder_and_names_its_key(tmp_path, client, command, monkeypatch):
    monkeypatch.chdir(tmp_path)
    workflow = load_workflow(write_workflow(tmp_path, mocks={"count": 10}))
    lines = execute(workflow, client, "runs/a", recount_changed=False).summary.splitlines()
    row = next(row for row, line in enumerate(lines) if line.startswith("  covflow reduce"))
    words = shlex.split(lines[row])
    assert f'{words[-2].removeprefix("--")} = "{words[-1]}"' in lines[row - 1]
    monkeypatch.chdir("runs")
    assert command(*words[1:])[0] == 0
