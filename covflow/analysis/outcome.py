"""Reducing a store as its workflow says, and what comes of that."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import xarray as xr

from covflow.analysis.reduction import Reduction, reduce_run
from covflow.analysis.reuse import reuse_or_reduce
from covflow.analysis.run_facts import facts_of
from covflow.analysis.stored_choices import stored_choices
from covflow.errors import InputError
from covflow.files import Location
from covflow.report.findings import RunFacts
from covflow.store.dataset import run_counts
from covflow.store.folder import Folder
from covflow.store.imported_xi import find_xi
from covflow.store.ledger import Ledger
from covflow.store.outdated import note_results, sources_of
from covflow.store.regions import has_regions
from covflow.store.runs import Run, Status
from covflow.store.schema import MAIN
from covflow.workflow.inheritance import has_mocks, has_observed
from covflow.workflow.reduce_settings import ReduceSettings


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
    region: str | None = None,
) -> Outcome:
    """Reduce the counts that a folder holds, or else the tables of ξ imported into it."""
    arguments = [str(path), *(word for name in names for word in ("--statistic", name))]
    for option, value in (("--region", region), ("--output", output)):
        arguments += [option, str(value)] if value else []
    xi = None if region or has_regions(Folder(path)) else find_xi(path)
    if xi is None:
        run = Run.open(path, region)
        return reduce_stores(run, choices=choices, names=names, output=output, arguments=arguments)
    if names:
        raise InputError(f"{path} holds one table of xi for each mock. Leave --statistic out.")
    settings, folder = ReduceSettings.parse(choices or {}), Folder(output or path)
    title = Folder(path).location.rpartition("/")[2]
    facts = RunFacts(title=title, arguments=arguments, choices=choices or {})
    reduction = reduce_run(folder.location, {MAIN: (xi, settings.projection)}, settings, facts)
    return _outcome(folder, reduction, [], True, {})


def reduce_stores(
    run: Run,
    *,
    choices: Mapping[str, Any] | None = None,
    names: Sequence[str] = (),
    output: Location | None = None,
    arguments: Sequence[str] = (),
    may_reuse: bool = False,
) -> Outcome:
    """Reduce the complete mocks. `choices` are keys of [reduce] that replace the workflow's.

    `may_reuse` is for a run, which makes none of those choices and has checked every count.
    """
    written, folder = json.loads(run.first.manifest.workflow), Folder(output or run.folder.location)
    ledger = Ledger.read(run.first.run_folder)
    settings, projections = stored_choices(run.first, ledger, choices=choices, names=names)
    sources, progress = sources_of(run), run.progress(verify=True)
    status = Status.of_run(run, progress)
    lines = [] if status.is_complete else status.lines()
    if not status.complete_mocks:
        summary = "\n".join([*lines, "There is nothing to reduce yet."])
        return Outcome(folder.location, False, status.failures, None, [], summary)

    statistics = {
        name: (run_counts(run, name, progress), projection)
        for name, projection in projections.items()
    }
    real = run.observed() if has_observed(written) and has_mocks(written) else None
    observed, lacking = _observed_counts(real, list(projections))
    if not has_observed(written):
        lacking = []
    elif not has_mocks(written):
        observed, lacking = {name: counts for name, (counts, _) in statistics.items()}, []
    is_beside = folder.location == run.folder.location
    facts = replace(
        facts_of(run, real, status.failures),
        sources=sources | ({"counts_beside": "yes"} if is_beside else {}),
        arguments=arguments or [_as_typed(run.folder)],
        choices=choices or {},
    )
    is_complete = status.is_complete and not lacking
    reduce = partial(reduce_run, folder.location, statistics, settings, facts, observed=observed)
    if may_reuse and is_complete:
        reduction = reuse_or_reduce(run, [settings, *projections.values()], facts, reduce)
    else:
        reduction = reduce()
    if not is_beside:
        note_results(run.folder, folder)
    if status.running and not status.is_complete and not output:
        now = Status.of_run(run, run.progress())
        if now.done > status.done and (now.is_complete or not now.running):
            # The run ended meanwhile, and these results may have replaced its fuller ones.
            return reduce_stores(run, choices=choices, names=names, arguments=arguments)
    return _outcome(folder, reduction, lines + lacking, is_complete, status.failures)


def _as_typed(folder: Folder) -> str:
    return folder.location.removeprefix(Folder(".").location + "/")


def _observed_counts(
    run: Run | None, names: list[str]
) -> tuple[dict[str, xr.Dataset] | None, list[str]]:
    """The counts of the real catalogue, or else what they lack."""
    lacking = ["The observed catalogue is not completely counted, and is left out."]
    if run is None:
        return None, lacking
    progress = run.progress(verify=True)
    if not (status := Status.of_run(run, progress)).is_complete:
        return None, [*lacking, *status.failures.values()]
    return {name: run_counts(run, name, progress) for name in names}, []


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
