"""A whole run: check, count what is missing, reduce."""

import concurrent.futures
import contextlib
import functools
import itertools
from collections.abc import Iterator
from dataclasses import replace

from distributed import Client

from covflow.errors import InputError, warn
from covflow.files import Location
from covflow.flow import preflight
from covflow.flow.clusters import connect
from covflow.flow.graph import Graph
from covflow.flow.inputs import Inputs, find_inputs
from covflow.flow.interrupts import Interrupts, children_deaf_to_ctrl_c
from covflow.flow.job import Job, forget_shared_randoms
from covflow.flow.monitor import monitoring
from covflow.flow.outcome import Outcome, reduce_store
from covflow.flow.progress import Display, Tracker, say
from covflow.flow.reconcile import Changes, plan_changes, shared_files
from covflow.flow.relay import each_once
from covflow.flow.tasks import Batch
from covflow.flow.watch import WorkerWatch, in_background, quiet_reconnection
from covflow.flow.workflow import Workflow, load_workflow
from covflow.store.chunks import DAMAGED
from covflow.store.counts import CountStore
from covflow.store.folder import Folder, StorageError
from covflow.store.lease import Lease, lease
from covflow.store.ledger import Ledger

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
    folder = Folder(output or workflow.output)
    with each_once():
        with _reaching_inputs(workflow):
            inputs = find_inputs(workflow)
            preflight.check_workflow(workflow, inputs)
        with lease(folder) as held:
            ledger = Ledger.read(folder)
            changes = plan_changes(
                workflow, inputs, folder, ledger, recount_changed=recount_changed
            )
            ledger.workflow_path = workflow.path
            if changes.work:
                _count(workflow, inputs, changes, ledger, client, held)
            else:
                held.check()
                changes.apply()
                ledger.save(folder)
                say(f"All {changes.total_units:,} units are in the store: nothing to count.")
            held.check()
            if changes.store.manifest.shard_shapes:
                changes.store.pack()
            return _reduce(changes.store)


@contextlib.contextmanager
def _reaching_inputs(workflow: Workflow) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if isinstance(error, OSError) or type(error).__module__.startswith("botocore"):
            raise InputError(f"{workflow.path}: cannot reach the input files: {error}") from None
        raise


def _count(
    workflow: Workflow,
    inputs: Inputs,
    changes: Changes,
    ledger: Ledger,
    client: Client | None,
    held: Lease,
) -> None:
    store = changes.store
    job = Job(replace(workflow, written={}), inputs.shared_randoms, store.manifest.identity)
    # Mocks that have failed before must not keep the others waiting, or make them look hopeless.
    work = sorted(changes.work, key=lambda each: each.files.name in ledger.failures)
    missing = sum(len(each.units) for each in work)
    sample = preflight.sample_mocks([each.files for each in work])
    is_new = missing == changes.total_units
    with contextlib.ExitStack() as stack:
        stack.callback(forget_shared_randoms)
        problems = None
        if preflight.fits_in_driver(job, sample[0]):
            problems = preflight.try_loading(job, sample, must_load=is_new)
            forget_shared_randoms()
        interrupts = stack.enter_context(Interrupts())
        lives_on = client is not None or bool(workflow.cluster.address)
        if client is None:
            stack.enter_context(quiet_reconnection())
            # A local cluster starts in a moment. Any other may be worth giving up on.
            is_local = workflow.cluster.kind == "local" and not lives_on
            with children_deaf_to_ctrl_c() if is_local else interrupts.immediate():
                client = stack.enter_context(connect(workflow.cluster))
        if lives_on:
            stack.callback(_release_workers, client)
        checks = interrupts.check, functools.partial(held.check, afresh=False)
        watch = WorkerWatch(client, workflow.cluster.patience, *checks)
        watch.threads()
        if problems is None:
            say("Checking the first mock on a worker.")
            problems = watch.result(
                client.submit(preflight.try_loading, job, sample, must_load=is_new, pure=False)
            )
        for problem in problems:
            warn(problem)

        held.check()
        changes.apply()
        for each in work:
            ledger.failures.pop(each.files.name, None)
        ledger.save(store.run_folder)
        stack.callback(_save_if_possible, ledger, store.run_folder)
        say(f"Counting {missing:,} of {changes.total_units:,} units into {store.folder}")
        tracker = Tracker(store.run_folder, ledger, work, changes.total_units)
        stack.enter_context(monitoring(client, store, tracker))
        tracker.watchers.append(stack.enter_context(Display()))
        shared = itertools.chain.from_iterable(shared_files(workflow, inputs).values())
        template = Batch(job, store.writer(), {path: ledger.files[path] for path in shared}, ())
        Graph(client, template, tracker).run(work, watch)


def _save_if_possible(ledger: Ledger, folder: Folder) -> None:
    """An error here would hide the one that ended the run, and the ledger holds no count."""
    with contextlib.suppress(StorageError):
        ledger.save(folder)


def _release_workers(client: Client) -> None:
    """A cluster that is not ours lives on, and should not keep the run's randoms."""
    if client.status == "running":
        forget = functools.partial(client.run, forget_shared_randoms, on_error="ignore")
        forgetting = in_background(client, forget)
        concurrent.futures.wait([forgetting], _PARTING_SECONDS)
        forgetting.cancel()


def _reduce(store: CountStore) -> Outcome:
    """Reading a chunk tests it, so the store gets no pass of its own unless one proves damaged."""
    store.is_verified = True
    try:
        return reduce_store(store)
    except InputError as error:
        store.is_verified = False
        if isinstance(error.__cause__, OSError):  # as from a full disk: no mistake of the user's
            raise StorageError(str(error).partition(". The counts")[0]) from None
        if not (store.progress(verify=True).states == DAMAGED).any():
            raise
    return reduce_store(store)
