"""From the counts of a run to the results in its folder."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import xarray as xr

from covflow.analysis.assessment import Inputs, assess, collecting
from covflow.analysis.data_vector import (
    Statistics,
    check_statistic,
    measure,
    measure_observed,
    size_of,
)
from covflow.errors import warn
from covflow.pairs.bins import Bins
from covflow.reduce.correlation import count_subsets
from covflow.reduce.covariance.estimates import (
    check_covariance_size,
    lc_covariance,
    sample_covariance,
)
from covflow.reduce.covariance.observations import Parents
from covflow.reduce.inference.verdict import refusal, verdict_of
from covflow.reduce.labels import bin_coords
from covflow.reduce.xi.diagnostics import diagnose
from covflow.reduce.xi.twins import identical_mocks
from covflow.report.findings import Findings, RunFacts
from covflow.report.page import render_report
from covflow.report.summary import summarise
from covflow.store.results import write_results
from covflow.workflow.reduce_settings import Projection, ReduceSettings

__all__ = [
    "Projection",
    "ReduceSettings",
    "Reduction",
    "RunFacts",
    "check_data_vector",
    "check_reduction",
    "reduce_run",
]


@dataclass(frozen=True)
class Reduction:
    dataset: xr.Dataset  # as in covariance.zarr; from one mock it has no `cov`
    lines: list[str]  # what was found, in plain words
    warnings: list[str]  # for the caller to show: none of them has been raised
    files: list[str]


def check_reduction(
    settings: ReduceSettings,
    projection: Projection,
    bins: Bins,
    subsets: int,
    *,
    m_a: float = 1.0,
    terms: Collection[str] = (),
    notes: Mapping[str, float] | None = None,
    components: int | None = None,
) -> int:
    """Refuse choices that counts in `bins` with K `subsets` (0 for analytic RR) cannot serve.

    `terms` and `notes` are the names and attrs that the counts will have, by default those of one
    tracer; per-pair counts have `components`.
    Returns the number of bins of the statistic; pass the sum to `check_data_vector`.
    """
    inputs = Inputs.read(settings)
    names = terms or (("dd", "dr", "rr") if subsets else ("dd", "rr"))
    outline = xr.Dataset(dict.fromkeys(names, 0), attrs=notes)
    if components:
        outline.coords["component"] = range(components)
    size = check_statistic(outline, bins.edges, projection, inputs.triplets)
    check_covariance_size(size)
    settings.method_for(subsets, m_a)
    inputs.check_size(settings, size, whole=False)
    return size


def check_data_vector(settings: ReduceSettings, bins: int) -> None:
    """Refuse what does not go with all the statistics together, `bins` in all."""
    check_covariance_size(bins)
    Inputs.read(settings).check_size(settings, bins)


def reduce_run(
    folder: str,
    statistics: Statistics,
    settings: ReduceSettings,
    facts: RunFacts,
    *,
    observed: Mapping[str, xr.Dataset] | None = None,
) -> Reduction:
    """Reduce the counts, or the ready ξ, of each statistic and replace the results in `folder`.

    `observed` has the counts of the real catalogue, by statistic.
    Bad input is refused before any count is read, and leaves the earlier results as they were.
    """
    messages: list[str] = []
    with collecting(messages):
        inputs = Inputs.read(settings)
        size = size_of(statistics, inputs.triplets)
        check_covariance_size(size)
        inputs.check_size(settings, size)
        widest = max((data for data, _ in statistics.values()), key=count_subsets)
        method = settings.method_for(count_subsets(widest), widest.attrs.get("m_a"))

        xi = measure(statistics, inputs.triplets, for_lc=method == "lc")
        if len(Parents.of(xi)) < 2:
            mean = {"mean": xi["xi"].variable.mean("mock", skipna=False)}
            named = {"estimator": xi.attrs["estimator"]} if "estimator" in xi.attrs else {}
            found = Findings(xr.Dataset(mean, bin_coords(xi), {"n_mocks": 1} | named))
        else:
            cov = _covariance(xi, method, settings)
            found = assess(cov, xi, settings, inputs, _seconds(facts, count_subsets(xi)))
        found.cov = found.cov.assign(_beside_the_mean(xi, found))
        found.bases = {
            name if len(statistics) > 1 else "": projection.basis.build()
            for name, (_, projection) in statistics.items()
            if projection.basis
        }
        if observed:
            found.cov = measure_observed(found.cov, statistics, observed, inputs.triplets)
    # Only LC looks at single subsets, so only there do their empty bins matter.
    found.diagnostics = diagnose(xi if found.is_lc else _pooled(xi), found.cov)
    objections = facts.objections or identical_mocks(xi)
    every_warning = [
        *objections,
        *facts.input_warnings,
        *found.diagnostics.attrs["warnings"],
        *messages,
    ]
    found.warnings = list(dict.fromkeys(every_warning))
    found.verdict = (
        refusal(objections[0])
        if objections
        else verdict_of(found.flattened().drop_attrs(deep=False).assign_attrs(repair=found.repair))
    )

    lines = summarise(found)
    results = found.flattened().assign(xi=xi["xi"].variable.transpose("mock", "bin"))
    if "parent" in xi.coords:
        results.coords["parent"] = xi["parent"].variable
    if facts.redshifts:
        names = xi["statistic"].values if len(statistics) > 1 else [*statistics] * size
        results["z_eff"] = "bin", [facts.redshifts.get(name, math.nan) for name in names]
    results.attrs.update(facts.sources)
    results.attrs |= {"summary": lines, "settings": settings.model_dump_json(exclude_none=True)}
    files = write_results(folder, results, render_report(found, facts, results.attrs["settings"]))
    return Reduction(results, lines, found.warnings, files)


def _beside_the_mean(xi: xr.Dataset, found: Findings) -> dict[str, xr.Variable]:
    variables = {}
    if "poisson_error" in xi:
        variables["poisson_error"] = (xi["poisson_error"].variable ** 2).mean(
            "mock", skipna=False
        ) ** 0.5
    if found.is_lc and "predicted_B" in xi:
        variables["predicted_B"] = xi["predicted_B"].variable
    return variables


def _pooled(xi: xr.Dataset) -> xr.Dataset:
    return xi.drop_vars("xi_subset", errors="ignore")


def _covariance(xi: xr.Dataset, method: str, settings: ReduceSettings) -> xr.Dataset:
    with collecting([]):  # the only warning is of NaN bins, which `diagnose` explains better
        cov = lc_covariance(xi, m=settings.m) if method == "lc" else sample_covariance(xi)
    counted = cov.attrs.get("m", settings.m)
    deliberate = settings.method == "sample" and "m" not in settings.model_fields_set
    if not math.isclose(counted, settings.m) and not deliberate:
        warn(
            f"This is the covariance for the M = {counted:g} that was counted, not for "
            f"m = {settings.m:g}, and the noise of the randoms differs between them. LC, from 2 or "
            f"more subsets, gives any M; set m = {counted:g} if this is the one you want."
        )
    return cov


def _seconds(facts: RunFacts, subsets: int) -> dict[str, float] | None:
    """The timings, if they cover all the counting."""
    given = facts.seconds or {}
    seconds = {stage: float(given.get(stage, 0)) for stage in ("load", "dd", "subset")}
    known = seconds["dd"] > 0 and (seconds["subset"] > 0 or not subsets)
    return seconds if known and math.isfinite(sum(seconds.values())) else None
