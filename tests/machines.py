"""A network of its own for tests that start clusters, and waiting for what happens in it."""

import contextlib
import os
import shutil
import subprocess
import time

import psutil
import pytest

HOLD = "echo ready; read -r _"  # keeps namespaces open until its input is closed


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


def wait_for(condition, seconds=120, pause=0.1):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(pause)
    return result


class Machine:
    """Runs commands in the namespaces of another process."""

    def __init__(self, pid, kinds, environment):
        self._enter = ["nsenter", f"--target={pid}", *kinds]
        self._environment = os.environ | environment
        self._processes = []

    def start(self, *command, env=None, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True} | options
        command = [*self._enter, *map(str, command)]
        process = subprocess.Popen(command, env=self._environment | (env or {}), **options)
        self._processes.append(process)
        return process

    def output(self, *command, **options):
        process = self.start(*command, **options)
        text = process.communicate(timeout=240)[0]
        assert process.returncode == 0, text
        return text

    def end_processes(self):
        for process in self._processes:
            if process.poll() is None:
                for each in [*psutil.Process(process.pid).children(recursive=True), process]:
                    with contextlib.suppress(psutil.NoSuchProcess):
                        each.kill()
                process.wait()
            for pipe in filter(None, (process.stdin, process.stdout, process.stderr)):
                pipe.close()
        self._processes.clear()


@contextlib.contextmanager
def machine(command, kinds, environment):
    """`command` makes the namespaces and ends in HOLD."""
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"ready\n"
        inside = Machine(holder.pid, kinds, environment)
        try:
            yield inside
        finally:
            inside.end_processes()
