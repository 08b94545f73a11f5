"""How a worker is started on any kind of cluster: its options, its keys and its process."""

import contextlib
import datetime
import multiprocessing.forkserver
import os
import signal
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import dask
import distributed.config  # noqa: F401  which has the defaults of the workers' environment
from distributed import Security

from covflow.errors import InputError

LOOPBACK = "127.0.0.1"
ANY_LOOPBACK_PORT = f"{LOOPBACK}:0"  # a dashboard listens on every interface unless given one
ENVIRONMENT = {
    # Dask's own defaults give way to the user's, which are often the cores of a whole node.
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
}
# Dask cannot spill the shared randoms, so under a limit a worker that holds them pauses for ever.
NO_MEMORY_LIMIT = 0
NODE_COMMAND = "covflow.cluster.node"
CERTIFICATE, KEY = "tls.crt", "tls.key"
# Dask's own certificate is valid from this second, which a node with a slow clock has not reached.
_CLOCK_ERROR, _LIFE = datetime.timedelta(days=1), datetime.timedelta(days=365)


def worker_options(key_folder: str) -> list[str]:
    """Options of `dask worker`. It leaves if it finds no scheduler, or loses it."""
    certificate, key = f"{key_folder}/{CERTIFICATE}", f"{key_folder}/{KEY}"
    return [
        *("--memory-limit", str(NO_MEMORY_LIMIT), "--death-timeout", "60"),
        *("--no-dashboard", "--dashboard-address", ANY_LOOPBACK_PORT),
        *("--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", key),
    ]


@contextlib.contextmanager
def needing_extra(extra: str) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise InputError(
            f"this kind of cluster needs covflow's {extra!r} extra: pip install "
            f"'covflow[{extra}]'. To run on this machine instead, add --cluster local."
        ) from error


def new_keys(extra: str) -> tuple[Security, dict[str, str]]:
    """A self-signed certificate, and the files that the run's other processes need."""
    with needing_extra(extra):
        from cryptography import x509
        from cryptography.hazmat.primitives import hashes, serialization
        from cryptography.hazmat.primitives.asymmetric import ec

    private, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, pem = x509.Name.from_rfc4514_string("CN=covflow"), serialization.Encoding.PEM
    builder = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=private.public_key(),
        serial_number=x509.random_serial_number(),
    )
    builder = builder.not_valid_before(now - _CLOCK_ERROR).not_valid_after(now + _LIFE)
    certificate = builder.sign(private, hashes.SHA256()).public_bytes(pem).decode()
    form = serialization.PrivateFormat.PKCS8
    key = private.private_bytes(pem, form, serialization.NoEncryption()).decode()

    texts = {"tls_ca_file": certificate}
    for role in ("client", "scheduler", "worker"):
        texts |= {f"tls_{role}_cert": certificate, f"tls_{role}_key": key}
    files = {CERTIFICATE: certificate, KEY: key}
    return Security(require_encryption=True, **texts), files


@contextlib.contextmanager
def forked_workers() -> Iterator[None]:
    """Meanwhile, Dask starts workers as copies of one process that has imported everything.

    They then start at once, share that memory, and spare a parallel file system their imports.
    """
    server: Any = vars(multiprocessing.forkserver)["_forkserver"]
    with _environment(ENVIRONMENT), script_hidden(), contextlib.ExitStack() as stack:
        # Python has one such server, and one that is running may belong to the user's program.
        if sys.platform == "linux" and server._forkserver_pid is None and _start(server):
            stack.callback(_stop, server)
            method = {"distributed.worker.multiprocessing-method": "forkserver"}
            stack.enter_context(dask.config.set(method))
        yield


def _start(server: Any) -> bool:
    of_dask = dask.config.get("distributed.nanny.pre-spawn-environ", {})
    variables = {name: str(value) for name, value in of_dask.items() if value is not None}
    paths = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)), "PYTHONSAFEPATH": "1"}
    server.set_forkserver_preload(["covflow.cluster.preload"])
    try:
        # BLAS reads its variables on import, so a worker must inherit them.
        with _environment(variables | os.environ | paths):
            server.ensure_running()
    except OSError:  # its socket needs a temporary folder with a short path
        return False
    return True


def _stop(server: Any) -> None:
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
