"""What the machine of a process allows it: open files, cores, scratch space and networks."""

import contextlib
import ipaddress
import logging
import os
import resource
import socket
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import dask
import psutil
from dask.system import CPU_COUNT
from distributed.diskutils import WorkSpace
from distributed.utils import get_ip_interface, silence_logging_cmgr

from covflow.cluster.workers import LOOPBACK
from covflow.errors import InputError

# Open files for each worker, in the process that starts it and in that of its scheduler.
FILES_TO_START, FILES_TO_SCHEDULE = 10, 5
_OWN_FILES = 32
# No more than this, since some programs visit every number up to the limit. macOS allows the last.
_GENEROUS_LIMITS = (65_536, 10_240)
_MOST_NODES_TRIED = 3


def raise_file_limit(needed: int = 0) -> None:
    """The usual soft limit of 1,024 open files is reached by a hundred workers."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for generous in _GENEROUS_LIMITS:
        wanted = max(generous, needed)
        wanted = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        with contextlib.suppress(OSError, ValueError):
            if soft != resource.RLIM_INFINITY and soft < wanted:
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            return


def dask_setup(server: object) -> None:
    """What `dask worker --preload covflow.cluster.machine` calls."""
    raise_file_limit()


def allow_files(workers: int, each: int) -> None:
    """Let this process open `each` files for every worker, or raise `InputError`."""
    needed = _OWN_FILES + workers * each
    raise_file_limit(needed)
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    if limit != resource.RLIM_INFINITY and limit < needed:
        raise InputError(
            f"{workers:,} worker(s) need about {needed:,} open files, and the hard limit of this "
            f"machine is {limit:,} (ulimit -Hn). Have it raised, or use at most "
            f"{max((limit - _OWN_FILES) // each, 0):,} worker(s), with more cluster.threads each."
        )


def physical_cores() -> int:
    """Of those that this process may use. A second thread on a core adds little to counting."""
    counts = [CPU_COUNT, psutil.cpu_count(logical=False) or CPU_COUNT]
    with contextlib.suppress(AttributeError, OSError):  # only Linux tells
        siblings = "/sys/devices/system/cpu/cpu{}/topology/thread_siblings_list"
        cores = {Path(siblings.format(cpu)).read_text() for cpu in os.sched_getaffinity(0)}
        counts.append(len(cores))
    return min(counts)


def threads_per_core() -> int:
    return max((psutil.cpu_count() or 1) // (psutil.cpu_count(logical=False) or 2**20), 1)


@contextlib.contextmanager
def scratch_folder(wanted: str | None = None) -> Iterator[str]:
    """A folder in which Dask can keep its locks. covflow puts nothing large there."""
    tried: list[str] = []
    with contextlib.ExitStack() as stack:
        try:
            folder = wanted or dask.config.get("temporary-directory", None) or tempfile.gettempdir()
            tried.append(str(folder))
            space = WorkSpace(os.path.join(folder, "dask-scratch-space"))
            with silence_logging_cmgr(logging.CRITICAL):  # it tells of what it clears away
                space.new_work_dir(prefix="trial-").release()
        except OSError:
            folder = _private_folder(stack, tried)
        stack.enter_context(dask.config.set({"temporary-directory": folder}))
        yield str(folder)


def _private_folder(stack: contextlib.ExitStack, tried: list[str]) -> str:
    for parent in (None, "/var/tmp", "."):
        with contextlib.suppress(OSError):
            folder = tempfile.TemporaryDirectory("", "covflow-", parent, ignore_cleanup_errors=True)
            return os.path.abspath(stack.enter_context(folder))
    raise InputError(
        f"Dask needs a scratch folder, and cannot write to {', '.join([*tried, '/var/tmp'])} or "
        "the current folder. Set TMPDIR to one that it can."
    )


def own_address(interface: str | None, nodes: Iterable[str]) -> str:
    """Dask would take the route to the internet, which on a login node is its public side."""
    if interface:
        try:
            return get_ip_interface(interface)
        except (OSError, ValueError) as error:
            raise InputError(
                f"set cluster.interface to the network that reaches the compute nodes: {error}"
            ) from None
    # Debian and its kin give the host name the address 127.0.1.1, which no other node can reach.
    usable = (each for each in _candidates(nodes) if not ipaddress.ip_address(each).is_loopback)
    return next(usable, LOOPBACK)


def _candidates(nodes: Iterable[str]) -> Iterator[str]:
    """Where the routes to the nodes begin, the host name's address, and then any other."""
    own = [address for addresses in interfaces().values() for address in addresses]
    for node in list(dict.fromkeys(nodes))[:_MOST_NODES_TRIED]:
        with (
            contextlib.suppress(OSError, UnicodeError),
            socket.socket(type=socket.SOCK_DGRAM) as route,
        ):
            route.connect((node, 1))  # which sends nothing
            # The route to this very machine says nothing about the others.
            if route.getpeername()[0] not in own:
                yield route.getsockname()[0]
    with contextlib.suppress(OSError, UnicodeError):
        if (named := socket.gethostbyname(socket.gethostname())) in own:
            yield named
    yield from own


def interfaces() -> dict[str, list[str]]:
    """The IPv4 addresses of each network interface that is up."""
    down = {name for name, state in psutil.net_if_stats().items() if not state.isup}
    found = {
        name: [each.address for each in addresses if each.family == socket.AF_INET]
        for name, addresses in psutil.net_if_addrs().items()
    }
    return {name: addresses for name, addresses in found.items() if addresses and name not in down}
