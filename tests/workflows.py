"""Small workflows and mock files for tests of whole runs."""

import copy
import subprocess
import sys
from pathlib import Path

import numpy as np
import tomli_w
from astropy.table import Table

POISSON = {
    "seed": 7,
    "mocks": {"generator": "poisson", "count": 6, "density": 4e-4},
    "geometry": {"box": [100, 100, 100]},
    "randoms": {"subsets": 2},
    "bins": {"s": {"start": 10, "stop": 40, "step": 10}, "mu": 4, "los": "z"},
    "reduce": {"ells": [0]},
}
COVFLOW = [sys.executable, "-m", "covflow"]


def write_workflow(folder, base=POISSON, name="work", **changes):
    """`changes` are merged into the tables of `base`; None removes a key or a table."""
    keys = copy.deepcopy(base)
    for table, change in changes.items():
        if isinstance(change, dict):
            change = {k: v for k, v in (keys.get(table, {}) | change).items() if v is not None}
        keys[table] = change
    keys.setdefault("output", str(Path(folder, "runs", name)))
    path = Path(folder, f"{name}.toml")
    path.write_text(tomli_w.dumps({key: value for key, value in keys.items() if value is not None}))
    return path


def from_files(pattern):
    """The change to [mocks] that reads files in place of the generator."""
    return {"files": pattern, "generator": None, "count": None, "density": None}


def write_points(path, size, seed, side=100.0, **columns):
    positions = np.random.default_rng(seed).random((size, 3)) * side
    path.parent.mkdir(parents=True, exist_ok=True)
    Table(dict(zip("xyz", positions.T, strict=True)) | columns).write(path, overwrite=True)
    return positions


def contents(folder):
    """Every file below a folder, for comparing stores byte by byte."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def run_command(*arguments, **options):
    command = [*COVFLOW, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, **options)
