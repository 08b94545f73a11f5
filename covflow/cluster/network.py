"""Choosing the address at which compute nodes can reach a scheduler on this machine."""

import contextlib
import ipaddress
import socket
from collections.abc import Iterable, Iterator

import psutil
from distributed.utils import get_ip_interface

from covflow.cluster.workers import LOOPBACK
from covflow.errors import InputError

_MOST_NODES_TRIED = 3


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
