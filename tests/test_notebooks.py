"""The code of each notebook runs in this process. notebooks/refresh.py runs it in a kernel."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest

import covflow
from notebooks.refresh import NOTEBOOKS, digest

EACH = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
SMALLER = {
    "1-covariance": {"count = 250": "count = 12"},
    "2-accuracy": {"count = 250": "count = 40", "density = 2e-4": "density = 5e-5"},
    "3-running": {"count = 80": "count = 6"},
    "4-continuous-bao": {"count = 40": "count = 4", "box = 900": "box = 650"},
    "5-fibre-collisions": {"observations=20": "observations=2", "20_000": "5_000"},
    "6-survey": {
        "MOCKS, DENSITY, CELL = 25, 6e-5, 14": "MOCKS, DENSITY, CELL = 10, 6e-6, 40",
        "m = 10": "m = 2",
    },
    "7-halo-model": {'"count": 100': '"count": 2'},
}


@EACH
@pytest.mark.filterwarnings("ignore::covflow.errors.CovflowWarning")  # of the smaller runs
def test_a_notebook_runs_and_draws(path, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if path.stem != "3-running":  # which starts a cluster of its own
        monkeypatch.setattr(covflow, "run", run)
    cells = [cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    for full, smaller in SMALLER[path.stem].items():
        assert any(full in cell for cell in cells), full
        cells = [cell.replace(full, smaller) for cell in cells]
    for cell in cells:
        if cell.startswith("%%writefile "):
            name, _, text = cell.removeprefix("%%writefile ").partition("\n")
            cell = f"Path({name!r}).write_text({text!r})"
        with Path("notebook.py").open("a") as script:
            script.write(f"{cell}\n")
    plt.close("all")
    with plt.rc_context():
        runpy.run_path("notebook.py", {"Path": Path})
    assert any(ax.has_data() for number in plt.get_fignums() for ax in plt.figure(number).axes)
    plt.close("all")


@EACH
def test_a_notebook_is_stored_with_small_and_current_outputs(path):
    notebook, text = nbformat.read(path, 4), path.read_text(encoding="utf-8")
    assert notebook.metadata.get("code_digest") == digest(notebook), "run make notebooks"
    assert '"image/png"' in text
    assert len(text) < 150_000
