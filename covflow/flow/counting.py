"""Getting a cluster, and counting on it what the stores of a run lack."""

import concurrent.futures
import contextlib
import functools
from collections.abc import Callable

from distributed import Client

from covflow.cluster.connect import connect, counting_versions
from covflow.cluster.interrupts import Interrupts, children_deaf_to_ctrl_c
from covflow.cluster.waiting import WorkerWatch, in_background, quiet_reconnection
from covflow.flow.graph import Graph
from covflow.flow.monitor.monitoring import monitoring
from covflow.flow.monitor.progress import Display, Tracker
from covflow.flow.part import Part
from covflow.flow.tasks import Batch, then_collect
from covflow.measure.loaded import forget_catalogues
from covflow.messages import say
from covflow.store.folder import Folder, StorageError
from covflow.store.lease import Lease
from covflow.store.ledger import Ledger
from covflow.workflow.cluster_settings import ClusterSettings

_PARTING_SECONDS = 2


def count(
    parts: list[Part],
    cluster: ClusterSettings,
    client: Client | None,
    own_lease: Lease,
    begin: Callable[[], None],
) -> None:
    """Look at the first mocks that were too large for the driver, call `begin`, and count."""
    with contextlib.ExitStack() as stack:
        stack.callback(forget_catalogues)
        interrupts = stack.enter_context(Interrupts())
        lives_on = client is not None or bool(cluster.address)
        if client is None:
            stack.enter_context(quiet_reconnection())
            # A local cluster starts in a moment. Any other may be worth giving up on.
            with children_deaf_to_ctrl_c() if cluster.is_local else interrupts.immediate():
                client = stack.enter_context(connect(cluster))
        if lives_on:
            stack.callback(_release_workers, client)
        checks = interrupts.check, functools.partial(own_lease.check, afresh=False)
        watch = WorkerWatch(client, cluster.patience, *checks)
        watch.threads()
        for part in parts:
            if part.needs_inspection:
                say("Checking the first mock on a worker.")
                attempt, _ = part.trial()
                part.note(watch.result(client.submit(then_collect, attempt, pure=False)))
        versions = counting_versions(client, watch, cluster)
        for part in parts:
            if part.work and versions not in part.store.manifest.versions:
                part.store.manifest.versions.append(versions)

        begin()
        for part in parts:
            own_lease.check()
            if part.work:
                _count_part(part, client, watch)


def _count_part(part: Part, client: Client, watch: WorkerWatch) -> None:
    folder, total = part.store.run_folder, part.changes.total_units
    say(f"Counting {part.missing:,} of {total:,} units into {part.store.folder}")
    with contextlib.ExitStack() as stack:
        stack.callback(_save_if_possible, part.ledger, folder)
        tracker = Tracker(folder, part.ledger, part.work, total)
        stack.enter_context(monitoring(client, part.store, tracker))
        tracker.watchers.append(stack.enter_context(Display()))
        template = Batch(part.job, part.store.writer(), part.shared_records, ())
        Graph(client, template, tracker).run(part.work, watch)


def _save_if_possible(ledger: Ledger, folder: Folder) -> None:
    """An error here would hide the one that ended the run, and the ledger holds no count."""
    with contextlib.suppress(StorageError):
        ledger.save(folder)


def _release_workers(client: Client) -> None:
    """A cluster that is not ours lives on, and should not keep the run's randoms."""
    if client.status == "running":
        forget = functools.partial(client.run, forget_catalogues, on_error="ignore")
        forgetting = in_background(client, forget)
        concurrent.futures.wait([forgetting], _PARTING_SECONDS)
        forgetting.cancel()
