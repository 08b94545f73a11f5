"""A whole run: check, count what is missing, reduce."""

import concurrent.futures
import contextlib
import functools
import itertools
from collections.abc import Callable

from distributed import Client

from covflow.analysis.outcome import Outcome, reduce_store
from covflow.cluster.connect import connect
from covflow.cluster.interrupts import Interrupts, children_deaf_to_ctrl_c
from covflow.cluster.waiting import WorkerWatch, in_background, quiet_reconnection
from covflow.errors import InputError, warn
from covflow.files import Location
from covflow.flow.graph import Graph
from covflow.flow.monitor.monitoring import monitoring
from covflow.flow.monitor.progress import Display, Tracker
from covflow.flow.plan import preflight
from covflow.flow.reconcile import plan_changes, shared_files
from covflow.flow.relay import each_once
from covflow.flow.tasks import Batch
from covflow.measure.held import forget_catalogues
from covflow.measure.job import Job
from covflow.messages import say
from covflow.store.chunks import DAMAGED
from covflow.store.counts import CountStore
from covflow.store.folder import Folder, StorageError
from covflow.store.lease import Lease, lease
from covflow.store.ledger import Ledger
from covflow.workflow.cluster_settings import ClusterSettings
from covflow.workflow.inputs import Inputs
from covflow.workflow.workflow import Workflow, load_workflow

_PARTING_SECONDS = 2


def run(
    workflow: Location,
    client: Client | None = None,
    output: Location | None = None,
    *,
    recount_changed: bool = False,
) -> Outcome:
    """Count what the store lacks, reduce it and write the report.

    The cluster is that of `client`, or else the one that the workflow's [cluster] describes. A
    mock that fails does not stop the others: it is warned of, and listed in the result's
    `failures`. `recount_changed` replaces the counts of mocks whose files have changed.
    """
    outcome = execute(load_workflow(workflow), client, output, recount_changed=recount_changed)
    for name, cause in outcome.failures.items():
        warn(f"Mock {name} failed: {cause}")
    for message in outcome.warnings:
        warn(message)
    return outcome


def execute(
    workflow: Workflow, client: Client | None, output: Location | None, *, recount_changed: bool
) -> Outcome:
    wanted = [(each, Folder(place)) for each, place in workflow.stores(output)]
    with each_once():
        inputs = [preflight.checked_inputs(each) for each, _ in wanted]
        with lease(wanted[0][1]) as held:
            parts = [
                _Part(each, found, place, recount_changed)
                for (each, place), found in zip(wanted, inputs, strict=True)
            ]
            if any(part.work for part in parts):
                _count(parts, workflow.cluster, client, held)
            else:
                held.check()
                for part in parts:
                    part.begin()
            held.check()
            for part in parts:
                part.store.remove_partial_files()  # of workers that were lost on the way
                if part.store.manifest.shard_shapes:
                    part.store.pack()
            return _reduce(parts[0].store)


class _Part:
    """One store of a run, and the work that it lacks."""

    def __init__(
        self, workflow: Workflow, inputs: Inputs, folder: Folder, recount_changed: bool
    ) -> None:
        self.ledger = ledger = Ledger.read(folder)
        self.changes = plan_changes(
            workflow, inputs, folder, ledger, recount_changed=recount_changed
        )
        ledger.workflow_path, self.store = workflow.path, self.changes.store
        self.job = Job.of(workflow, inputs.shared_randoms, self.store.manifest.identity)
        # Mocks that have failed before must not keep others waiting, or make them look hopeless.
        self.work = sorted(self.changes.work, key=lambda each: each.files.name in ledger.failures)
        self.missing = sum(len(each.units) for each in self.work)
        self.is_new = self.missing == self.changes.total_units
        if self.work and (self.is_new or recount_changed):
            ledger.input_warnings = []
        shared = itertools.chain.from_iterable(shared_files(workflow, inputs).values())
        self.shared_records = {path: ledger.files[path] for path in shared}

    def trial(self) -> tuple[Callable[[], list[str]], bool]:
        """The loading of a first mock, and whether the driver can do it."""
        sample = preflight.sample_mocks([each.files for each in self.work])
        attempt = functools.partial(preflight.try_loading, self.job, sample, must_load=self.is_new)
        return attempt, preflight.fits_in_driver(self.job, sample[0])

    def note(self, input_warnings: list[str]) -> None:
        """Warn now, and again in every report: few read the top of a long run's log."""
        for message in input_warnings:
            warn(message)
        self.ledger.input_warnings = input_warnings or self.ledger.input_warnings

    def begin(self) -> None:
        self.changes.apply()
        for each in self.work:
            self.ledger.failures.pop(each.files.name, None)
        self.ledger.save(self.store.run_folder)
        total = self.changes.total_units
        if self.work:
            say(f"Counting {self.missing:,} of {total:,} units into {self.store.folder}")
        else:
            say(f"All {total:,} units are in {self.store.folder}: nothing to count.")

    def count(self, client: Client, watch: WorkerWatch) -> None:
        folder = self.store.run_folder
        with contextlib.ExitStack() as stack:
            stack.callback(_save_if_possible, self.ledger, folder)
            tracker = Tracker(folder, self.ledger, self.work, self.changes.total_units)
            stack.enter_context(monitoring(client, self.store, tracker))
            tracker.watchers.append(stack.enter_context(Display()))
            template = Batch(self.job, self.store.writer(), self.shared_records, ())
            Graph(client, template, tracker).run(self.work, watch)


def _count(
    parts: list[_Part], cluster: ClusterSettings, client: Client | None, held: Lease
) -> None:
    trials = [(part, *part.trial()) for part in parts if part.work]
    with contextlib.ExitStack() as stack:
        stack.callback(forget_catalogues)
        for part, attempt, is_small in trials:
            if is_small:
                part.note(attempt())
        forget_catalogues()
        interrupts = stack.enter_context(Interrupts())
        lives_on = client is not None or bool(cluster.address)
        if client is None:
            stack.enter_context(quiet_reconnection())
            # A local cluster starts in a moment. Any other may be worth giving up on.
            is_local = cluster.kind == "local" and not lives_on
            with children_deaf_to_ctrl_c() if is_local else interrupts.immediate():
                client = stack.enter_context(connect(cluster))
        if lives_on:
            stack.callback(_release_workers, client)
        checks = interrupts.check, functools.partial(held.check, afresh=False)
        watch = WorkerWatch(client, cluster.patience, *checks)
        watch.threads()
        for part, attempt, is_small in trials:
            if not is_small:
                say("Checking the first mock on a worker.")
                part.note(watch.result(client.submit(attempt, pure=False)))

        for part in parts:
            held.check()
            part.begin()
            if part.work:
                part.count(client, watch)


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


def _reduce(store: CountStore) -> Outcome:
    """Reading a chunk tests it, so the store gets no pass of its own unless one proves damaged."""
    store.is_verified = True
    try:
        return reduce_store(store)
    except InputError:
        store.is_verified = False
        if not (store.progress(verify=True).states == DAMAGED).any():
            raise
    return reduce_store(store)
