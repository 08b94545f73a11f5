"""A whole run: check, count what is missing, reduce."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from covflow.analysis.outcome import Outcome, reduce_stores
from covflow.errors import InputError, Note, listening, warn
from covflow.files import Location
from covflow.flow.part import Part
from covflow.flow.plan import preflight
from covflow.measure.loaded import forget_catalogues
from covflow.messages import say
from covflow.store.chunks import DAMAGED
from covflow.store.folder import Folder
from covflow.store.lease import Lease, lease
from covflow.store.outdated import mark_outdated
from covflow.store.regions import OBSERVED, read_regions, write_regions
from covflow.store.runs import Run
from covflow.workflow.in_python import as_workflow
from covflow.workflow.workflow import Workflow

if TYPE_CHECKING:
    from distributed import Client


def run(
    workflow: Location | Mapping[str, Any],
    client: Client | None = None,
    output: Location | None = None,
    *,
    recount_changed: bool = False,
) -> Outcome:
    """Count what the store lacks, reduce it and write the report, as `covflow run` does.

    A mock that fails does not stop the others: it is warned of, and listed in `failures`.

    Parameters
    ----------
    workflow : str, path or dict
        The workflow file, or a dict with its keys. There `function` may be the function itself,
        randoms and the observed catalogue a `Catalog` or positions, and `mask` a HEALPix map.
    client : distributed.Client, optional
        The cluster to count on; by default the one that the workflow's [cluster] describes.
    output : str or path, optional
        The run's folder or URL; by default the workflow's `output`, or else runs/<workflow>.
    recount_changed : bool
        Replace the counts of mocks whose files or function changed, which are otherwise refused.

    Returns
    -------
    Outcome
        It has `folder`, `is_complete`, `failures` (the cause, by mock), `covariance` (as
        `open_covariance` gives it), `warnings` and `summary`.
    """
    checked = as_workflow(workflow, output)
    outcome = execute(checked, client, output, recount_changed=recount_changed)
    for name, cause in outcome.failures.items():
        warn(Note("mock-failed", f"Mock {name} failed: {cause}"))
    warn(*outcome.notes)
    return outcome


def execute(
    workflow: Workflow, client: Client | None, output: Location | None, *, recount_changed: bool
) -> Outcome:
    folder = Folder(workflow.run_folder(output))
    # The checks and a worker may well come upon the same thing.
    with listening(functools.cache(warn)):
        checked = preflight.check_run(workflow, output)
        with lease(folder) as own_lease:
            parts = [Part(each, recount_changed) for each in checked]
            try:
                for part in parts:
                    part.inspect_in_driver()
            finally:
                forget_catalogues()
            begin = functools.partial(_begin, workflow, parts, folder, own_lease)
            finish = functools.partial(_finish, workflow, parts, folder, own_lease)
            if any(part.work or part.needs_inspection for part in parts):
                from covflow.flow.counting import count  # distributed is slow to import

                return count(parts, workflow.cluster, client, own_lease, begin, finish)
            begin()
            return finish()


def _begin(workflow: Workflow, parts: list[Part], folder: Folder, own_lease: Lease) -> None:
    """The first changes to the run's folder."""
    own_lease.check()
    if any(part.changes.alters_counts for part in parts) or _regions_differ(workflow, folder):
        mark_outdated(folder)
    for part in parts:
        part.begin()
    if workflow.regions:
        write_regions(folder, list(workflow.regions))
        if workflow.observed:
            write_regions(folder / OBSERVED, list(workflow.regions))
    total = sum(part.changes.total_units for part in parts)
    if missing := sum(part.changes.missing for part in parts):
        say(f"Counting {missing:,} of {total:,} units into {folder}")
    else:
        say(f"All {total:,} units are in {folder}: nothing to count.")


def _finish(workflow: Workflow, parts: list[Part], folder: Folder, own_lease: Lease) -> Outcome:
    own_lease.check()
    for part in parts:
        part.finish()
    stores = {part.region: part.store for part in parts[: len(workflow.regions) or 1]}
    return _reduce(Run(folder, stores))


def _regions_differ(workflow: Workflow, folder: Folder) -> bool:
    with contextlib.suppress(InputError):  # a damaged list is written anew
        return read_regions(folder) != list(workflow.regions)
    return True


def _reduce(run: Run) -> Outcome:
    """Reading a chunk tests it, so the stores get no pass of their own unless one is damaged."""
    for store in run.stores.values():
        store.is_verified = True
    try:
        return reduce_stores(run, may_reuse=True)
    except InputError:
        for store in run.stores.values():
            store.is_verified = False
        if not any((each.states == DAMAGED).any() for each in run.progress(verify=True).values()):
            raise
    return reduce_stores(run)
