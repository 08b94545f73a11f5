"""How a worker is started, on any kind of cluster."""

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


def worker_options(key_folder: str) -> list[str]:
    """Options of `dask worker`. It leaves if it finds no scheduler, or loses it."""
    return [
        *("--memory-limit", str(NO_MEMORY_LIMIT), "--death-timeout", "60"),
        *("--no-dashboard", "--dashboard-address", ANY_LOOPBACK_PORT),
        *tls_options(key_folder),
    ]


def tls_options(key_folder: str) -> list[str]:
    certificate, key = f"{key_folder}/{CERTIFICATE}", f"{key_folder}/{KEY}"
    return ["--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", key]


def missing_extra(extra: str) -> InputError:
    return InputError(
        f"this kind of cluster needs covflow's {extra!r} extra: pip install 'covflow[{extra}]'. "
        "To run on this machine instead, add --cluster local."
    )
