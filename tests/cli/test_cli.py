import json
import subprocess
import sys

import pytest

import covflow
from tests.workflows import write_points, write_workflow


def test_init_writes_a_workflow_that_runs_and_never_overwrites(tmp_path, command, run):
    assert command("init", tmp_path / "mine")[0] == 0
    path = tmp_path / "mine.toml"
    path.write_text(path.read_text().replace("count = 50", "count = 5"))
    assert run(path, tmp_path / "out").is_complete
    status, text = command("init", path)
    assert (status, "exists already" in text) == (2, True)
    assert "count = 5\n" in path.read_text()


def test_status_tells_missing_from_damaged(tmp_path, command, run):
    folder = run(write_workflow(tmp_path)).folder
    assert command("status", folder)[0] == 0
    store = tmp_path / "runs/work/counts.zarr"
    (store / "dd/c.0.0.0").unlink()
    (store / "dr_norm/c.1.0").write_bytes(b"")
    flipped = bytearray((store / "rr/c.2.1.0.0").read_bytes())
    flipped[20] ^= 1
    (store / "rr/c.2.1.0.0").write_bytes(flipped)

    def units(*flags):
        status, text = command("status", folder, "--json", *flags)
        return status, *(json.loads(text)[key] for key in ("done", "missing", "damaged"))

    assert units() == (1, 16, 1, 1)
    assert units("--verify") == (1, 15, 1, 2)
    status, text = command("reduce", folder)
    assert (status, "3 of 6 mocks are complete" in text, "from 3 mocks" in text) == (1, True, True)
    run(write_workflow(tmp_path))
    assert units("--verify") == (0, 18, 0, 0)


@pytest.mark.parametrize(
    ("options", "size", "attrs"),
    [
        (["--m", "inf"], 3, {"m": float("inf")}),
        (["--ells", "0,2", "--s", "20:40:20"], 2, {"m": 50}),
        (["--ells", "", "--s", "10,30,40"], 2, {}),
        (["--ells", "[]", "--mu", "2", "--method", "sample"], 6, {"method": "sample", "m": 2}),
    ],
)
def test_reduce_takes_other_choices(tmp_path, command, run, options, size, attrs):
    folder = run(write_workflow(tmp_path)).folder
    assert command("reduce", folder, "--output", tmp_path / "other", *options)[0] == 0
    found = covflow.open_covariance(tmp_path / "other")
    assert found.sizes["bin"] == size
    assert attrs.items() <= found.attrs.items()
    assert covflow.open_covariance(folder).attrs["m"] == 50


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "absent.toml"], "absent.toml: no such file"),
        (["run", "."], "Is a directory"),
        (["run", "work.toml", "--workers", "0"], "workers"),
        (["run", "work.toml", "--cluster", "pbs"], "kind"),
        (["status", "."], "holds no counts.zarr"),
        (["reduce", "runs/work", "--m", "many"], "m: should be a number"),
        (["reduce", "runs/work", "--statistic", "mian"], "Did you mean 'main'"),
    ],
)
def test_a_mistake_gets_a_message_and_status_2(
    tmp_path, monkeypatch, command, run, arguments, message
):
    run(write_workflow(tmp_path))
    monkeypatch.chdir(tmp_path)
    status, text = command(*arguments)
    assert status == 2
    assert message in text


def test_plan_covers_the_observed_catalogue(tmp_path, command):
    path = write_workflow(tmp_path, observed={"files": "data.fits"})
    status, text = command("plan", path)
    assert (status, "no file matches" in text) == (2, True)
    write_points(tmp_path / "data.fits", 100, 0)
    mocks, observed = command("plan", path)[1].split("The observed catalogue:")
    assert ("18 of 18 units" in mocks, "51 of 51 units" in observed) == (True, True)


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "covflow", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "reduce" in result.stdout
    assert " numpy\n" not in result.stderr
