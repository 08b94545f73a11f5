"""What a function's digest notices, and whether the function survives the way to a worker."""

import subprocess
import sys

import cloudpickle
import numpy as np
import pytest

from covflow.errors import InputError
from covflow.workflow.in_python import as_workflow

CELL = """
import dataclasses, functools, pathlib
import numpy as np, pandas as pd

@dataclasses.dataclass
class Model:
    slope: float = 1.5
    def mean(self, mass):
        return mass**self.slope

@functools.cache
def masses():
    return np.arange(7.0)

HALOES, TABLE = np.ones((200_000, 3)), pd.DataFrame({"m": [3.5]})
model, hod, PLACE, KINDS = Model(), {"cut": 12.25}, pathlib.Path("boxes"), {"red", "blue"}
size = 5

def populate(name, rng, *, boost):  # a comment
    extra = [hod["cut"] * len(kind) for kind in sorted(KINDS)]
    total = model.mean(masses()).sum() + sum(extra) + TABLE["m"].sum() + len(str(PLACE))
    return HALOES[:4] * (total + HALOES.size) * boost * rng.random((4, 3))

make = functools.partial(populate, boost=2)
"""


def sent(function, folder):
    keys = {"mocks": {"function": function, "count": 1}, "geometry": {"box": 9}}
    workflow = as_workflow(keys | {"bins": {"s": [0, 1]}}, folder)
    return workflow.ensemble.tracers["main"].mocks.function


def in_notebook(cell):
    names = {"__name__": "__main__"}
    exec(compile(cell, "<cell>", "exec"), names)
    return names["make"]


@pytest.mark.parametrize(
    ("old", "new", "is_noticed"),
    [
        ("# a comment", "\n    # another", False),
        ("size = 5", "size = 6", False),  # which the function has only as an attribute
        ("slope: float = 1.5", "slope: float = 1.6", True),
        ("mass**self", "mass*self", True),
        ("arange(7.0)", "arange(8.0)", True),
        ("np.ones(", "np.zeros(", True),
        ("[3.5]", "[3.6]", True),
        ("12.25", "12.250001", True),
        ('"boxes"', '"cubes"', True),
        ('"blue"', '"pink"', True),
        ("] * len", "] / len", True),
        ("rng.random(", "rng.standard_normal(", True),
        ("boost=2", "boost=3", True),
    ],
)
def test_the_digest_follows_code_and_values(old, new, is_noticed, tmp_path):
    assert CELL.count(old) == 1
    before, after = (sent(in_notebook(c), tmp_path) for c in (CELL, CELL.replace(old, new)))
    assert (before.digest != after.digest) == is_noticed


def test_it_runs_in_a_process_that_has_neither_the_notebook_nor_its_modules(tmp_path, monkeypatch):
    (tmp_path / "beside_the_notebook.py").write_text("SCALE = 1\ndef scale(): return SCALE")
    monkeypatch.syspath_prepend(tmp_path)
    cell = CELL.replace("* boost", "* boost * own.scale()")
    make = in_notebook(f"import beside_the_notebook as own\nown.SCALE = 4\n{cell}")
    content = cloudpickle.dumps(sent(make, tmp_path / "run"))
    assert len(content) < 200_000  # the 4.8 MB of haloes are in the run's folder
    script = (
        "import pickle, sys, numpy\n"
        "make = pickle.load(sys.stdin.buffer).load()\n"
        "print(make('0', numpy.random.default_rng(1)).sum())"
    )
    (tmp_path / "beside_the_notebook.py").unlink()
    done = subprocess.run([sys.executable, "-c", script], input=content, capture_output=True)
    assert not done.returncode, done.stderr.decode()
    assert float(done.stdout) == make("0", np.random.default_rng(1)).sum()


def test_a_worker_refuses_a_file_that_was_edited_during_the_run(tmp_path):
    (path := tmp_path / "hod.py").write_text("CUT = 1\ndef make(name, rng): return CUT")
    function = sent(f"{path}:make", tmp_path)
    assert function.load()("0", None) == 1
    path.write_text("CUT = 22\ndef make(name, rng): return CUT")
    with pytest.raises(InputError, match="other code or values on a worker"):
        function.load()


def test_what_cannot_be_called_or_sent_is_refused(tmp_path):
    with (tmp_path / "log").open("w") as log:
        for function, message in (
            (lambda seed: None, r"cannot be called with \(name, rng\)"),
            (lambda name, rng: log, "cannot be sent to the workers"),
            ("hod.make", "hod.py:make"),
            (f"{tmp_path}/absent.py:make", "cannot import make"),
        ):
            with pytest.raises(InputError, match=message):
                sent(function, tmp_path)
