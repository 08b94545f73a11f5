"""The benchmarks still run. Nothing is timed here."""

import importlib
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "benchmarks"
# The arguments with which each of these takes a few seconds.
QUICK = {
    "patch_runs": ["answer", "--quick"],
    "pair_counts": ["--quick", "--peers", "--cases=slab s$"],
}


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    return importlib.import_module


@pytest.mark.parametrize("name", sorted(path.stem for path in FOLDER.glob("*.py")))
def test_each_finds_what_it_imports(name, benchmark):
    assert benchmark(name).__doc__


@pytest.mark.parametrize("name", QUICK)
def test_the_quick_forms_print_their_figures(name, benchmark, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, *QUICK[name]])
    benchmark(name).main()
    assert " s" in capsys.readouterr().out.splitlines()[-1]
