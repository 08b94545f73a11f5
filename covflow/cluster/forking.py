"""Starting the workers of a machine as copies of one process that has imported everything.

They then start at once, share that memory, and spare a parallel file system their imports.
"""

import contextlib
import multiprocessing.forkserver
import os
import signal
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import dask
import distributed.config  # noqa: F401  which has the defaults of the workers' environment

from covflow.cluster import workers

_ours: set[int | None] = set()  # the process of a server that we started


@contextlib.contextmanager
def forked_workers() -> Iterator[None]:
    """Dask starts its workers by this means meanwhile, where that is possible."""
    with _environment(workers.ENVIRONMENT), script_hidden(), fork_server() as is_ours:
        method = {"distributed.worker.multiprocessing-method": "forkserver"}
        with dask.config.set(method if is_ours else {}):
            yield


@contextlib.contextmanager
def fork_server() -> Iterator[bool]:
    """Have that process, which does its imports in the background, and say whether we could."""
    server: Any = vars(multiprocessing.forkserver)["_forkserver"]
    with contextlib.ExitStack() as stack:
        # Python has one such server, and one that is running may belong to the user's program.
        if sys.platform == "linux" and server._forkserver_pid is None and _start(server):
            _ours.add(server._forkserver_pid)
            stack.callback(_stop, server)
        yield server._forkserver_pid in _ours


def _start(server: Any) -> bool:
    of_dask = dask.config.get("distributed.nanny.pre-spawn-environ", {})
    variables = {name: str(value) for name, value in of_dask.items() if value is not None}
    paths = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)), "PYTHONSAFEPATH": "1"}
    server.set_forkserver_preload(["covflow.cluster.preload"])
    try:
        # BLAS reads its variables on import, so a worker must inherit them.
        with _environment(variables | os.environ | workers.ENVIRONMENT | paths), script_hidden():
            server.ensure_running()
    except OSError:  # its socket needs a temporary folder with a short path
        return False
    return True


def _stop(server: Any) -> None:
    _ours.clear()
    server.set_forkserver_preload(["__main__"])
    with contextlib.suppress(OSError):
        os.kill(server._forkserver_pid, signal.SIGKILL)
        server._stop()


@contextlib.contextmanager
def _environment(variables: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextlib.contextmanager
def script_hidden() -> Iterator[None]:
    """A new worker imports the main script, which would start the run again if unguarded."""
    script = sys.modules["__main__"]
    sys.modules["__main__"] = types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script
