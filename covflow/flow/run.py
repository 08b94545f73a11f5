"""A whole run: check, count what is missing, reduce."""

import contextlib
from dataclasses import replace

from distributed import Client

from covflow.errors import warn
from covflow.files import Location
from covflow.flow import preflight
from covflow.flow.clusters import connect
from covflow.flow.graph import Graph, WorkerWatch
from covflow.flow.inputs import Inputs, find_inputs
from covflow.flow.job import Job, forget_shared_randoms
from covflow.flow.monitor import monitoring
from covflow.flow.outcome import Outcome, reduce_store
from covflow.flow.progress import Display, Tracker, say
from covflow.flow.reconcile import Changes, plan_changes
from covflow.flow.workflow import Workflow, load_workflow
from covflow.store.folder import Folder
from covflow.store.lease import lease
from covflow.store.ledger import Ledger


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
    inputs = find_inputs(workflow)
    preflight.check_workflow(workflow, inputs)
    with lease(folder):
        ledger = Ledger.read(folder)
        changes = plan_changes(workflow, inputs, folder, ledger, recount_changed=recount_changed)
        ledger.workflow_path = workflow.path
        for work in changes.work:
            ledger.failures.pop(work.files.name, None)
        if changes.work:
            _count(workflow, inputs, changes, ledger, client)
        else:
            changes.apply()
            ledger.save(folder)
            say(f"All {changes.total_units:,} units are in the store: nothing to count.")
        if changes.store.manifest.shard_shapes:
            changes.store.pack()
        return reduce_store(changes.store)


def _count(
    workflow: Workflow, inputs: Inputs, changes: Changes, ledger: Ledger, client: Client | None
) -> None:
    store = changes.store
    job = Job(replace(workflow, written={}), inputs.shared_randoms, store.manifest.identity)
    missing = sum(len(work.units) for work in changes.work)
    sample = preflight.sample_mocks([work.files for work in changes.work])
    is_new = missing == changes.total_units
    with contextlib.ExitStack() as stack:
        stack.callback(forget_shared_randoms)
        problems = None
        if preflight.fits_in_driver(job, sample[0]):
            problems = preflight.try_loading(job, sample, must_load=is_new)
            forget_shared_randoms()
        if client is None:
            client = stack.enter_context(connect(workflow.cluster))
        else:
            stack.callback(_release_workers, client)
        watch = WorkerWatch(client, workflow.cluster.patience)
        if problems is None:
            say("Checking the first mock on a worker.")
            problems = watch.result(
                client.submit(preflight.try_loading, job, sample, must_load=is_new, pure=False)
            )
        for problem in problems:
            warn(problem)

        changes.apply()
        ledger.save(store.run_folder)
        stack.callback(ledger.save, store.run_folder)
        say(f"Counting {missing:,} of {changes.total_units:,} units into {store.folder}")
        tracker = Tracker(store.run_folder, ledger, changes.work, changes.total_units)
        stack.enter_context(monitoring(client, store, tracker))
        tracker.watchers.append(stack.enter_context(Display()))
        Graph(client, job, store.writer(), tracker).run(changes.work, watch)


def _release_workers(client: Client) -> None:
    """A cluster that is not ours lives on, and should not keep the run's randoms."""
    if client.status == "running":
        with contextlib.suppress(OSError):
            client.run(forget_shared_randoms, on_error="ignore")
