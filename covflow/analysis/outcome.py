"""Reducing a store or a data vector, and what comes of that."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import xarray as xr

from covflow.analysis.reduction import Reduction, reduce_run
from covflow.analysis.reuse import reuse_or_reduce
from covflow.analysis.run_facts import contents, facts_of, facts_of_tables
from covflow.errors import InputError, Note, suggest, warn
from covflow.files import Location, folder_of, resolve
from covflow.report.findings import RunFacts
from covflow.settings import as_written
from covflow.store.counts import CountStore
from covflow.store.dataset import run_counts
from covflow.store.folder import Folder
from covflow.store.imported_xi import find_xi
from covflow.store.ledger import Ledger
from covflow.store.outdated import note_results, sources_of
from covflow.store.regions import has_regions
from covflow.store.runs import Run, Status
from covflow.store.schema import MAIN
from covflow.workflow.file import with_absolute_paths
from covflow.workflow.inheritance import has_mocks, has_observed
from covflow.workflow.reduce_settings import Projection, ReduceSettings

_IN_MEMORY = "an object in memory"  # in the settings, in place of a path


@dataclass(frozen=True, repr=False)
class Outcome:
    """What a run leaves. Printing it says what was found and where the results are."""

    folder: str
    is_complete: bool  # whether every unit is in the store
    failures: dict[str, str]  # the cause, by mock
    covariance: xr.Dataset | None  # as `open_covariance` gives it; None from fewer than two mocks
    warnings: list[str]
    summary: str
    notes: Sequence[Note] = ()  # the warnings, with their codes

    def __repr__(self) -> str:
        return self.summary

    def _repr_html_(self) -> str | None:
        from covflow.report.notebook import results_html  # matplotlib is slow to import

        results = self.covariance
        return None if results is None else results_html(results, self.summary.splitlines())


@dataclass(frozen=True)
class Request:
    """What is asked of a reduction, beyond what the workflow says."""

    choices: Mapping[str, Any] = field(default_factory=dict)  # keys of [reduce]
    names: Sequence[str] = ()  # of statistics
    region: str | None = None
    output: Location | None = None
    objects: Mapping[str, Any] = field(default_factory=dict)  # in place of files, by key
    writes: bool = True
    may_reuse: bool = False
    holds_lease: bool = False  # then the run that seems to be in progress is this one

    def arguments(self, source: Folder) -> list[str]:
        """Those of `covflow reduce`, less the keys. Whole paths let it be run from anywhere."""
        words = [source.location, *(word for name in self.names for word in ("--statistic", name))]
        output = self.output and Folder(self.output).location
        for option, value in (("--region", self.region), ("--output", output)):
            words += [option, str(value)] if value else []
        return words


def analyse(
    source: Location | xr.Dataset,
    output: Location | None = None,
    *,
    statistic: str | Sequence[str] = (),
    region: str | None = None,
    **keys: Any,
) -> xr.Dataset:
    """Make a covariance, test it and give the verdict, as `covflow reduce` does.

    Parameters
    ----------
    source
        A run's folder, or a Dataset: of ξ, as `correlation` returns it or with just `xi`
        (mock, bin) and the labels of the bins, or of counts.
    output
        A folder for the result files and the report. Without one, nothing is written.
    statistic, region
        Only this part of a run; `statistic` may be a list.
    **keys
        Keys of [reduce], which replace those of a run's workflow. `derivatives` may be an array
        (bin, parameter), `reference` and `triplets` may be Datasets, and `prior` one or a matrix.

    Returns
    -------
    Dataset
        What `open_covariance` would give. Its attrs hold `usable`, `verdict` and `summary`.

    Examples
    --------
    >>> import numpy as np
    >>> xi = xr.Dataset({"xi": (("mock", "bin"), np.random.default_rng(0).normal(size=(500, 4)))})
    >>> analyse(xi).attrs["usable"], analyse(xi.isel(mock=slice(9))).attrs["usable"]
    (1, 0)
    """
    choices, objects = {}, {}
    for key, value in keys.items():
        if value is None:
            continue
        if key not in ReduceSettings.PATH_KEYS:
            choices[key] = as_written(value)
        elif isinstance(value, str | os.PathLike):
            choices[key] = resolve(value)
        else:
            choices[key], objects[key] = _IN_MEMORY, value
    names = [statistic] if isinstance(statistic, str) else statistic
    request = Request(choices, names, region, output, objects, writes=output is not None)
    outcome, results = _reduce_source(source, request)
    if results is None:
        raise InputError(outcome.summary)
    if not outcome.is_complete:
        text = "The run is not complete, and only its complete mocks were reduced."
        warn(Note("incomplete-mocks", text, "`covflow status` says what is missing."))
    warn(*outcome.notes)
    return results


def reduce_folder(
    path: Location,
    *,
    choices: Mapping[str, Any] | None = None,
    names: Sequence[str] = (),
    output: Location | None = None,
    region: str | None = None,
) -> Outcome:
    """`analyse` for the command, which writes beside the counts unless there is an `output`."""
    return _reduce_source(path, Request(choices or {}, names, region, output))[0]


def _reduce_source(
    source: Location | xr.Dataset, request: Request
) -> tuple[Outcome, xr.Dataset | None]:
    if isinstance(source, xr.Dataset):
        if "xi" not in source and "dd" not in source:
            raise InputError("the Dataset to analyse must have xi (mock, bin), or pair counts.")
        data, folder, facts = source, Folder(request.output or "."), RunFacts(is_in_memory=True)
    elif not isinstance(source, str | os.PathLike):
        raise InputError(
            f"analyse takes a run's folder or a Dataset, not a {type(source).__name__}."
        )
    elif request.region or has_regions(Folder(source)) or (table := find_xi(source)) is None:
        return _reduce_stores(Run.open(source, request.region), request)
    else:
        data, folder = table, Folder(request.output or source)
        facts = replace(facts_of_tables(source, table), arguments=request.arguments(Folder(source)))
    if request.names or request.region:
        raise InputError("this is one data vector for each mock. Leave statistic and region out.")
    settings = ReduceSettings.parse(request.choices)
    reduction = reduce_run(
        folder.location if request.writes else None,
        {MAIN: (data, settings.projection)},
        settings,
        replace(facts, choices=request.choices),
        objects=request.objects,
    )
    return _outcome(folder, reduction, [], True, {}), reduction.dataset


def reduce_stores(run: Run, *, may_reuse: bool = False) -> Outcome:
    """As the workflow says. `may_reuse` is for a run that has checked every count."""
    return _reduce_stores(run, Request(may_reuse=may_reuse, holds_lease=True))[0]


def _reduce_stores(run: Run, request: Request) -> tuple[Outcome, xr.Dataset | None]:
    written = json.loads(run.first.manifest.workflow)
    folder = Folder(request.output or run.folder.location)
    ledger = Ledger.read(run.first.run_folder)
    settings, projections = stored_choices(
        run.first, ledger, choices=request.choices, names=request.names
    )
    # What stands for an object has just been taken for a path in the workflow's folder.
    settings = settings.model_copy(update=dict.fromkeys(request.objects, _IN_MEMORY))
    sources, progress = sources_of(run), run.progress(verify=True)
    status = Status.of_run(run, progress)
    if request.holds_lease:
        status = replace(status, running=None)
    lines = [] if status.is_complete else status.lines()
    if not status.complete_mocks:
        summary = "\n".join([*lines, "There is nothing to reduce yet."])
        return Outcome(folder.location, False, status.failures, None, [], summary), None

    statistics = {
        name: (run_counts(run, name, progress), projection)
        for name, projection in projections.items()
    }
    real, observed, lacking = None, None, list[str]()
    if has_observed(written) and has_mocks(written):
        real = run.observed()
        observed, lacking = _observed_counts(real, list(projections))
    elif has_observed(written):
        observed = {name: counts for name, (counts, _) in statistics.items()}
    is_beside = request.writes and folder.location == run.folder.location
    facts = replace(
        facts_of(run, real, status.failures, list(projections)),
        sources=sources
        | contents(run, list(projections))
        | ({"counts_beside": "yes"} if is_beside else {}),
        arguments=request.arguments(run.folder),
        choices=request.choices,
    )
    is_complete = status.is_complete and not lacking
    place = folder.location if request.writes else None
    reduce = partial(
        reduce_run, place, statistics, settings, facts, observed=observed, objects=request.objects
    )
    if request.may_reuse and is_complete:
        reduction = reuse_or_reduce(run, [settings, *projections.values()], facts, reduce)
    else:
        reduction = reduce()
    if request.writes and not is_beside:
        note_results(run.folder, folder)
    if status.running and not status.is_complete and is_beside:
        now = Status.of_run(run, run.progress())
        if now.done > status.done and (now.is_complete or not now.running):
            # The run ended meanwhile, and these results may have replaced its fuller ones.
            return _reduce_stores(run, request)
    outcome = _outcome(folder, reduction, lines + lacking, is_complete, status.failures)
    return outcome, reduction.dataset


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
    warnings = list(map(str, reduction.notes))
    return Outcome(
        folder.location, is_complete, failures, covariance, warnings, summary, reduction.notes
    )


def stored_choices(
    store: CountStore,
    ledger: Ledger,
    *,
    choices: Mapping[str, Any] | None = None,
    names: Sequence[str] = (),
) -> tuple[ReduceSettings, dict[str, Projection]]:
    """[reduce] and each statistic's projection, with `choices` in place of their keys."""
    written, changes = json.loads(store.manifest.workflow), dict(choices or {})
    folder = folder_of(ledger.workflow_path or store.folder.location)
    common = written.get("reduce", {})
    settings = with_absolute_paths(ReduceSettings.changed(common, changes), folder)
    projections = {}
    for name in names or store.manifest.statistics:
        if name not in store.manifest.statistics:
            hint = suggest(name, store.manifest.statistics)
            raise InputError(f"{store.folder} has no statistic {name!r}. {hint}")
        keys = written.get("statistics", {}).get(name, {}).get("reduce", common) | changes
        projection = Projection.parse({k: keys[k] for k in keys if k in Projection.model_fields})
        projections[name] = with_absolute_paths(projection, folder)
    return settings, projections
