"""What the tests that start clusters need: the rights to do so, and patience."""

import os
import shutil
import subprocess
import time

import pytest

SLURM = ("slurmctld", "slurmd", "sbatch", "munged", "ip", "unshare", "nsenter")


def require(*commands):
    """Skip without root or one of the commands, but never in CI."""
    missing = [command for command in commands if not shutil.which(command)]
    if os.geteuid() != 0:
        missing.append("root")
    elif not missing and subprocess.run(["unshare", "--net", "true"]).returncode:
        missing.append("the right to make namespaces")
    if missing:
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop(f"needs {', '.join(missing)}")


def wait_for(condition, seconds=180, pause=0.1):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(pause)
    return result
