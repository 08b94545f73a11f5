"""Workers begin their imports early only where they will be needed, and never outlive the run."""

import subprocess
import sys

import pytest

from tests.workflows import write_workflow

SCRIPT = """
import contextlib, sys, psutil
from covflow.flow.head_start import head_start
from covflow.workflow.workflow import load_workflow

def servers():
    return [each for each in psutil.Process().children() if "forkserver" in str(each.cmdline())]

workflow = load_workflow(sys.argv[1])
for output in sys.argv[2:]:
    with contextlib.suppress(KeyError), head_start(workflow, output):
        print(len(servers()))
        raise KeyError
    print(len(servers()))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="workers are forked only on Linux")
def test_only_a_new_run_gets_a_head_start_and_an_error_ends_it(tmp_path):
    command = [sys.executable, "-c", SCRIPT, write_workflow(tmp_path), tmp_path / "new", tmp_path]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert output.split() == ["1", "0", "0", "0"]
