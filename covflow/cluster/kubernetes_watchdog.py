"""A process that ends when the driver has left a Kubernetes cluster, and so ends the cluster.

Usage: python -m covflow.cluster.kubernetes_watchdog ADDRESS KEY_FOLDER PATIENCE
"""

import sys
import time

from distributed import Client, Scheduler, Security

from covflow.cluster import workers

_POLL_SECONDS = 2
_GRACE_SECONDS = 120  # for a driver to connect, or to connect again


def count_clients(dask_scheduler: Scheduler) -> int:
    return len(dask_scheduler.client_comms)


def watch(address: str, key_folder: str, patience: float, grace: float = _GRACE_SECONDS) -> None:
    """Wait up to `patience` seconds for the scheduler, and then for as long as it has a driver."""
    certificate = f"{key_folder}/{workers.CERTIFICATE}"
    security = Security(
        tls_ca_file=certificate,
        tls_client_cert=certificate,
        tls_client_key=f"{key_folder}/{workers.KEY}",
    )
    with Client(address, security=security, timeout=patience, set_as_default=False) as client:
        last_seen = time.monotonic()
        while time.monotonic() - last_seen < grace:
            time.sleep(min(_POLL_SECONDS, grace / 4))
            if client.run_on_scheduler(count_clients) > 1:
                last_seen = time.monotonic()


if __name__ == "__main__":
    watch(sys.argv[1], sys.argv[2], float(sys.argv[3]))
