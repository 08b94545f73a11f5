"""Reducing a store as its workflow says, and what comes of that."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import tomli_w
import xarray as xr

from covflow.analysis.reduction import Reduction, reduce_run
from covflow.analysis.stored_choices import stored_choices
from covflow.errors import InputError
from covflow.files import Location
from covflow.report.findings import RunFacts
from covflow.store.counts import CountStore
from covflow.store.dataset import counts_dataset
from covflow.store.folder import Folder
from covflow.store.imported_xi import find_xi
from covflow.store.ledger import Ledger
from covflow.store.schema import MAIN
from covflow.store.status import Status
from covflow.workflow.reduce_settings import ReduceSettings
from covflow.workflow.workflow import OBSERVED


@dataclass(frozen=True, repr=False)
class Outcome:
    """What a run leaves. Printing it says what was found and where the results are."""

    folder: str
    is_complete: bool  # whether every unit is in the store
    failures: dict[str, str]  # the cause, by mock
    covariance: xr.Dataset | None  # as `open_covariance` gives it; None from fewer than two mocks
    warnings: list[str]
    summary: str

    def __repr__(self) -> str:
        return self.summary


def reduce_folder(
    path: Location,
    *,
    choices: Mapping[str, Any] | None = None,
    names: Sequence[str] = (),
    output: Location | None = None,
) -> Outcome:
    """Reduce the counts that a folder holds, or else the tables of ξ imported into it."""
    xi = find_xi(path)
    if xi is None:
        return reduce_store(CountStore.open(path), choices=choices, names=names, output=output)
    if names:
        raise InputError(f"{path} holds one table of xi for each mock. Leave --statistic out.")
    settings, folder = ReduceSettings.parse(choices or {}), Folder(output or path)
    facts = RunFacts(title=Folder(path).location.rpartition("/")[2])
    reduction = reduce_run(folder.location, {MAIN: (xi, settings.projection)}, settings, facts)
    return _outcome(folder, reduction, [], True, {})


def reduce_store(
    store: CountStore,
    *,
    choices: Mapping[str, Any] | None = None,
    names: Sequence[str] = (),
    output: Location | None = None,
) -> Outcome:
    """Reduce the complete mocks. `choices` are keys of [reduce] that replace the workflow's."""
    ledger, written = Ledger.read(store.run_folder), json.loads(store.manifest.workflow)
    folder = Folder(output or store.run_folder.location)
    settings, projections = stored_choices(store, ledger, choices=choices, names=names)
    progress = store.progress(verify=True)
    status = Status.of(store, progress)
    lines = [] if status.is_complete else status.lines()
    if not status.complete_mocks:
        summary = "\n".join([*lines, "There is nothing to reduce yet."])
        return Outcome(folder.location, False, status.failures, None, [], summary)

    facts = RunFacts(
        title=store.run_folder.location.rpartition("/")[2],
        workflow=tomli_w.dumps(written),
        versions=store.manifest.versions[-1],
        failed=status.failures,
        input_warnings=ledger.input_warnings
        + Ledger.read(store.run_folder / OBSERVED).input_warnings,
        seconds={kind: each.cpu_seconds / each.count for kind, each in ledger.timings.items()},
    )
    statistics = {
        name: (counts_dataset(store, name, progress), projection)
        for name, projection in projections.items()
    }
    observed, lacking = _observed_counts(store, written, list(projections))
    reduction = reduce_run(folder.location, statistics, settings, facts, observed=observed)
    if status.running and not status.is_complete and not output:
        now = Status.of(store, store.progress())
        if now.done > status.done and (now.is_complete or not now.running):
            # The run ended meanwhile, and these results may have replaced its fuller ones.
            return reduce_store(store, choices=choices, names=names)
    is_complete = status.is_complete and not lacking
    return _outcome(folder, reduction, lines + lacking, is_complete, status.failures)


def _observed_counts(
    store: CountStore, written: dict[str, Any], names: list[str]
) -> tuple[dict[str, xr.Dataset] | None, list[str]]:
    """The counts of the real catalogue, if the workflow has one; or else what they lack."""
    if not any(each.get("observed") for each in (written, *written.get("tracers", {}).values())):
        return None, []
    lacking = ["The observed catalogue is not completely counted, and is left out."]
    own = CountStore.find(store.run_folder / OBSERVED)
    if own is None:
        return None, lacking
    progress = own.progress(verify=True)
    if not (status := Status.of(own, progress)).is_complete:
        return None, [*lacking, *status.failures.values()]
    return {name: counts_dataset(own, name, progress) for name in names}, []


def _outcome(
    folder: Folder,
    reduction: Reduction,
    lines: list[str],
    is_complete: bool,
    failures: dict[str, str],
) -> Outcome:
    files = ", ".join(path.rpartition("/")[2] for path in reduction.files)
    summary = "\n".join([*lines, *reduction.lines, f"Results in {folder}: {files}"])
    covariance = reduction.dataset if "cov" in reduction.dataset else None
    return Outcome(folder.location, is_complete, failures, covariance, reduction.warnings, summary)
