"""The benchmarks still run. Nothing is timed here."""

import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "benchmarks"
SCRIPTS = sorted(path.stem for path in FOLDER.glob("*.py") if "__main__" in path.read_text())
PARTS = {"patch_runs": ["answer", "cost", "store"], "runs": ["scale", "slab", "survey"]}
COMMANDS = [f"{name} {part}".strip() for name in SCRIPTS for part in PARTS.get(name, [""])]


@pytest.mark.filterwarnings("ignore::covflow.errors.CovflowWarning")  # of their tiny sizes
@pytest.mark.parametrize("command", COMMANDS)
def test_the_quick_forms_print_their_figures(command, monkeypatch, capfd):
    name, *arguments = *command.split(), "--quick"
    if name == "many_workers":  # which changes its process for good
        subprocess.run([sys.executable, FOLDER / f"{name}.py", *arguments], check=True)
    else:
        monkeypatch.syspath_prepend(FOLDER)
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        importlib.import_module(name).main()
    assert re.search(r"\d", capfd.readouterr().out.splitlines()[-1])
