"""Networks, disks and a Slurm cluster that exist only in namespaces of their own."""

import contextlib
import ctypes
import functools
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import dask
import psutil

from validation.processes import TIMEOUT, Program, run_python

ROOT = Path(__file__).parents[1]
HOLD = "echo ready; read -r _"  # keeps namespaces open until its input is closed
_FILES = {"--net": "net", "--uts": "uts", "--mount": "mnt"}


class Machine:
    """Runs commands in the namespaces of another process."""

    def __init__(self, pid: int, kinds: list[str], environment: dict[str, str]) -> None:
        self._pid, self._kinds = pid, kinds
        paths = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
        self.environment = paths | {"PYTHONPATH": str(ROOT)} | environment
        self._processes: list[subprocess.Popen] = []
        self._programs: list[Program] = []
        self._logs, self._serial = tempfile.TemporaryDirectory(), itertools.count()

    def start(self, *command: object, env: dict | None = None, **options: Any) -> subprocess.Popen:
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True} | options
        words = ["nsenter", f"--target={self._pid}", *self._kinds, "env", f"--chdir={os.getcwd()}"]
        variables = os.environ | self.environment | (env or {})
        self._processes.append(subprocess.Popen([*words, *command], env=variables, **options))
        return self._processes[-1]

    def output(self, *command: object, **options: Any) -> str:
        process = self.start(*command, **options)
        text = process.communicate(timeout=TIMEOUT)[0]
        assert process.returncode == 0, text
        return text

    def fork(self, program: Callable[[], None], env: dict | None = None) -> Program:
        """Run a function here, in a process that has imported everything."""
        variables = self.environment | (env or {})
        enter = functools.partial(_enter, self._pid, self._kinds, variables)
        self._programs.append(
            Program(Path(self._logs.name, str(next(self._serial))), program, enter)
        )
        return self._programs[-1]

    def python(self, *command: object, env: dict | None = None) -> Program:
        """Likewise for a command that is written in Python."""
        return self.fork(functools.partial(run_python, *map(str, command)), env)

    def end_processes(self) -> None:
        running = [each.pid for each in self._processes if each.poll() is None]
        running += [each.process.pid for each in self._programs if each.process.is_alive()]
        for pid in running:
            with contextlib.suppress(psutil.NoSuchProcess):
                for each in [*psutil.Process(pid).children(recursive=True), psutil.Process(pid)]:
                    with contextlib.suppress(psutil.NoSuchProcess):
                        each.kill()
        for program in self._programs:
            program.process.join()
        for process in self._processes:
            with process:  # which closes its pipes, and waits for it
                pass
        self._processes, self._programs = [], []


def _enter(pid: int, kinds: list[str], environment: dict[str, str]) -> None:
    folder = os.getcwd()
    for kind in kinds:
        with open(f"/proc/{pid}/ns/{_FILES[kind]}") as namespace:
            if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), 0):
                raise OSError(ctypes.get_errno(), f"cannot enter {namespace.name}")
    os.chdir(folder)
    os.environ.update(environment)
    dask.config.refresh()


@contextlib.contextmanager
def machine(command: list, kinds: list[str], environment: dict[str, str]) -> Iterator[Machine]:
    """`command` makes the namespaces and ends in HOLD."""
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout
        assert holder.stdout.readline() == b"ready\n"
        inside = Machine(holder.pid, kinds, environment)
        try:
            yield inside
        finally:
            inside.end_processes()


@contextlib.contextmanager
def slurm_cluster(nodes: int | None = None) -> Iterator[Machine]:
    """The login node of what .ci/with-slurm starts."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)  # munge wants its socket within everyone's reach
        command = ["env", f"NODES={nodes or ''}", ROOT / ".ci/with-slurm", folder, "sh", "-c", HOLD]
        environment = {"SLURM_CONF": f"{folder}/slurm.conf", "DASK_CONFIG": f"{folder}/dask"}
        with machine(command, ["--net", "--uts", *["--mount"] * bool(nodes)], environment) as login:
            yield login


@contextlib.contextmanager
def small_disk(folder: Path, options: str) -> Iterator[Path | None]:
    """A path that leads into a tmpfs, or None if this machine allows no mount namespace."""
    if not shutil.which("unshare"):
        yield None
        return
    folder.mkdir()
    script = f'mount -t tmpfs -o "$0" tmpfs "$1" && {{ {HOLD}; }}'
    command = ["unshare", "-rm", "sh", "-c", script, options, str(folder)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout
        yield Path(f"/proc/{holder.pid}/root{folder}") if holder.stdout.readline() else None
