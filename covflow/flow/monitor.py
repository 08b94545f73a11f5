"""Watching a run from the Dask dashboard."""

import contextlib
from collections.abc import Iterator

from distributed import Client

from covflow.flow.progress import Tracker, say
from covflow.store.counts import CountStore


@contextlib.contextmanager
def monitoring(client: Client, store: CountStore, tracker: Tracker) -> Iterator[None]:
    if client.dashboard_link:
        say(f"Dashboard: {client.dashboard_link}")
    yield
