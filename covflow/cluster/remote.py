"""Connecting to a scheduler that is already running."""

import contextlib
import importlib.metadata
import os
import socket
from collections.abc import Iterator
from urllib.parse import urlsplit

from distributed import Client, Security

from covflow.errors import InputError
from covflow.workflow.cluster_settings import ClusterSettings

_REACH_SECONDS = 5
_HANDSHAKE_SECONDS = 15
_TLS_KEYS = {"tls_ca": "tls_ca_file", "tls_cert": "tls_client_cert", "tls_key": "tls_client_key"}


@contextlib.contextmanager
def address_client(settings: ClusterSettings) -> Iterator[Client]:
    assert settings.address
    address, parts = settings.address, urlsplit(settings.address)
    security = _certificates(settings) if parts.scheme == "tls" else None
    try:
        # Dask takes a refusal for a scheduler that is still starting, and keeps trying.
        socket.create_connection((parts.hostname, parts.port or 0), _REACH_SECONDS).close()
    except (OSError, UnicodeError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}.") from None
    with checked_client(address, security) as client:
        yield client


@contextlib.contextmanager
def checked_client(address: str, security: Security | None) -> Iterator[Client]:
    """A client of a cluster that has the same covflow as this process."""
    try:
        client = Client(
            address, security=security, timeout=_HANDSHAKE_SECONDS, set_as_default=False
        )
    except (OSError, ValueError, RuntimeError) as error:
        advice = "the certificates" if security else "whether it needs tls://"
        raise InputError(
            f"no Dask scheduler answers at {address}, though the port is open "
            f"({error.__cause__ or error}). Check {advice}, and that this is not the dashboard."
        ) from None
    with client:
        _check_versions(client, address)
        yield client


def _certificates(settings: ClusterSettings) -> Security:
    """Those of [cluster], or else those of Dask's own configuration."""
    given = {name: path for key, name in _TLS_KEYS.items() if (path := getattr(settings, key))}
    security = Security(require_encryption=True, **given)
    files = security.get_tls_config_for_role("client")
    if not (files["ca_file"] and files["cert"]):
        raise InputError(f"{settings.address} needs cluster.tls_ca, tls_cert and tls_key.")
    for key in _TLS_KEYS:
        if (path := getattr(settings, key)) and not os.path.isfile(path):
            raise InputError(f"cluster.{key}: {path}: no such file.")
    try:
        security.get_connection_args("client")
    except OSError as error:
        raise InputError(
            "cluster.tls_ca, tls_cert and tls_key must be PEM files, and the key must be the "
            f"certificate's: {error}."
        ) from None
    return security


def _check_versions(client: Client, address: str) -> None:
    """The scheduler unpickles the tasks, so it needs covflow as the workers do."""
    version = importlib.metadata.version
    own = version("covflow")
    try:
        found = {client.run_on_scheduler(version, "covflow")}
    except ImportError:
        found = {"none"}
    for answer in client.run(version, "covflow", on_error="return").values():
        if isinstance(answer, str | ImportError):  # anything else is a worker that has just left
            found.add(answer if isinstance(answer, str) else "none")
    if others := found - {own}:
        raise InputError(
            f"the scheduler at {address} and its workers need covflow {own}, and some have "
            f"{', '.join(sorted(others))}. Install the same version there."
        )
