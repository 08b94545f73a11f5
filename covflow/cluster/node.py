"""`dask worker`, after making sure that this node can run its workers.

Usage: python -m covflow.cluster.node ADDRESS [OPTIONS OF DASK WORKER]
"""

import argparse
import gc
import socket
import sys
import time
from urllib.parse import urlsplit

from covflow.errors import InputError

_REACH_SECONDS = 20


def check_reach(address: str) -> None:
    """Dask would try for a minute, and then not say where it could not connect."""
    parts = urlsplit(address)
    try:
        socket.create_connection((parts.hostname, parts.port or 0), _REACH_SECONDS).close()
    except OSError as error:
        raise InputError(
            f"{socket.gethostname()} cannot reach the scheduler at {address}: {error}."
        ) from None


def serve(address: str, arguments: list[str]) -> None:
    start = time.monotonic()
    parser = argparse.ArgumentParser(allow_abbrev=False)
    parser.add_argument("--nworkers", type=int, default=1)
    parser.add_argument("--lifetime", type=float)
    parser.add_argument("--local-directory")
    own, arguments = parser.parse_known_args(arguments)
    check_reach(address)

    from distributed.cli.dask_worker import main as dask_worker
    from distributed.utils import get_mp_context

    from covflow.cluster import machine
    from covflow.cluster.workers import forked_workers

    machine.allow_files(own.nworkers, machine.FILES_TO_START)
    with machine.scratch_folder(own.local_directory), forked_workers():
        context = get_mp_context()
        if context.get_start_method() == "forkserver":
            # Imports from a slow disk must count toward the wall time, and not Dask's time-outs.
            first = context.Process()
            first.start()
            first.join()
        if own.lifetime is not None:
            arguments += ["--lifetime", f"{max(own.lifetime - time.monotonic() + start, 1):.1f}s"]
        gc.freeze()
        gc.enable()
        dask_worker([address, "--nworkers", str(own.nworkers), *arguments])


if __name__ == "__main__":
    gc.disable()  # until the imports are done, which it would slow
    try:
        serve(sys.argv[1], sys.argv[2:])
    except InputError as error:
        sys.exit(f"Error: {error}")
