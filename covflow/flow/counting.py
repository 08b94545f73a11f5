"""Getting a cluster, and counting on it what the stores of a run lack."""

import concurrent.futures
import contextlib
import functools
from collections.abc import Callable

from distributed import Client

from covflow.analysis.outcome import Outcome
from covflow.cluster.connect import connect, counting_versions
from covflow.cluster.interrupts import Interrupts, children_deaf_to_ctrl_c
from covflow.cluster.waiting import Crew, WorkerWatch, in_background, quiet_reconnection
from covflow.flow.graph import Graph
from covflow.flow.monitor.monitoring import Monitor
from covflow.flow.monitor.progress import Display, Tally, Tracker
from covflow.flow.part import Part
from covflow.flow.tasks import Batch, then_collect
from covflow.measure.loaded import forget_catalogues
from covflow.messages import say
from covflow.store.folder import StorageError
from covflow.store.lease import Lease
from covflow.workflow.cluster_settings import ClusterSettings

_PARTING_SECONDS = 2


def count(
    parts: list[Part],
    cluster: ClusterSettings,
    client: Client | None,
    own_lease: Lease,
    begin: Callable[[], None],
    finish: Callable[[], Outcome],
) -> Outcome:
    """Look at the first mocks that were too large for the driver, `begin`, count and `finish`.

    The workers go before the last step. The scheduler stays, for the dashboard to show it.
    """
    with Interrupts() as interrupts, contextlib.ExitStack() as stack:
        crew, lives_on = Crew(), client is not None or bool(cluster.address)
        if client is None:
            stack.enter_context(quiet_reconnection())
            # A local cluster starts in a moment. Any other may be worth giving up on.
            with children_deaf_to_ctrl_c() if cluster.is_local else interrupts.immediate():
                client = stack.enter_context(connect(cluster, crew))
        if lives_on:
            stack.enter_context(crew.dismissal).callback(_release_workers, client)
        watch = WorkerWatch(client, cluster.patience, crew)
        tracker = Tracker(_tallies(parts))
        monitor = stack.enter_context(Monitor(client, own_lease.folder, tracker, crew))
        watch.checks += [interrupts.check, functools.partial(own_lease.check, afresh=False)]
        watch.checks.append(lambda: tracker.tick(watch.workers))
        if not lives_on:
            watch.wait_for_worker()
        _inspect(parts, client, watch, cluster)
        tracker.follow(_tallies(parts))  # other patches may have added to the work
        begin()
        if any(part.work for part in parts):
            _count_parts(parts, client, watch, tracker)
        monitor.end_counting()
        crew.dismissal.close()
        with interrupts.immediate():
            monitor.outcome = finish()
        return monitor.outcome


def _tallies(parts: list[Part]) -> list[Tally]:
    return [Tally(p.title, p.store, p.ledger, p.work, p.changes.total_units) for p in parts]


def _inspect(
    parts: list[Part], client: Client, watch: WorkerWatch, cluster: ClusterSettings
) -> None:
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


def _count_parts(parts: list[Part], client: Client, watch: WorkerWatch, tracker: Tracker) -> None:
    batches = {
        tally: Batch(part.job, part.store.writer(), part.shared_records, tuple(part.work))
        for tally, part in zip(tracker.tallies, parts, strict=True)
    }
    try:
        with Display() as display:
            tracker.watchers.append(display)
            Graph(client, batches, tracker).run(watch)
    finally:
        # An error here would hide the one that ended the run, and a ledger holds no count.
        with contextlib.suppress(StorageError):
            tracker.save()


def _release_workers(client: Client) -> None:
    """A cluster that is not ours lives on, and should not keep the run's randoms."""
    forget_catalogues()
    if client.status == "running":
        forget = functools.partial(client.run, forget_catalogues, on_error="ignore")
        forgetting = in_background(client, forget)
        concurrent.futures.wait([forgetting], _PARTING_SECONDS)
        forgetting.cancel()
