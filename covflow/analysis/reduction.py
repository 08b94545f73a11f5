"""From the counts of a run to the results in its folder."""

import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import xarray as xr

from covflow.analysis.assessment import assess, collecting
from covflow.analysis.data_vector import (
    Statistics,
    bins_of,
    check_statistic,
    join,
    measure,
    measure_observed,
    with_observed,
)
from covflow.analysis.inputs import Inputs
from covflow.analysis.random_sizes import compare_random_sizes
from covflow.errors import InputError, warn
from covflow.pairs.bins import Bins
from covflow.reduce.correlation import count_subsets
from covflow.reduce.covariance.estimates import (
    check_covariance_size,
    lc_covariance,
    sample_covariance,
)
from covflow.reduce.covariance.observations import Parents
from covflow.reduce.inference.bao_derivatives import bao_derivatives, check_bao_bins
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
    mocks: int | None = None,
    has_jackknife: bool = False,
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
    labels = check_statistic(outline, bins.edges, projection, inputs.triplets)
    check_covariance_size(labels.sizes["bin"])
    settings.method_for(subsets, m_a, mocks=mocks, has_jackknife=has_jackknife)
    if settings.fits_bao:
        check_bao_bins(labels)
    inputs.check_part(labels)
    return labels.sizes["bin"]


def check_data_vector(settings: ReduceSettings, bins: int) -> None:
    """Refuse what does not go with all the statistics together, `bins` in all."""
    check_covariance_size(bins)
    Inputs.read(settings).check_size(bins)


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
        bins = bins_of(statistics, inputs.triplets)
        check_covariance_size(size := bins.sizes["bin"])
        derivatives = inputs.derivatives_on(bins)
        widest = max((data for data, _ in statistics.values()), key=count_subsets)
        method = settings.method_for(count_subsets(widest), widest.attrs.get("m_a"))

        xi = join(measure(statistics, inputs.triplets, for_lc=method == "lc"))
        if settings.fits_bao:
            with _unless_inherited("fit", facts, "There is no BAO fit."):
                derivatives = bao_derivatives(xi, inputs.spectrum)
        if len(Parents.of(xi)) < 2:
            mean = {"mean": xi["xi"].variable.mean("mock", skipna=False)}
            named = {"estimator": xi.attrs["estimator"]} if "estimator" in xi.attrs else {}
            found = Findings(xr.Dataset(mean, bin_coords(xi), {"n_mocks": 1} | named))
        else:
            cov = _covariance(xi, method, settings)
            found = assess(
                cov, xi, settings, derivatives, inputs.reference, _seconds(facts, count_subsets(xi))
            )
        found.cov = found.cov.assign(_beside_the_mean(xi, found))
        found.bases = {
            name if len(statistics) > 1 else "": projection.basis.build()
            for name, (_, projection) in statistics.items()
            if projection.basis
        }
        if observed:
            real = measure_observed(statistics, observed, inputs.triplets)
            found.cov = with_observed(found.cov, real)
        mismatch = compare_random_sizes(found.cov, xi, settings)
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
        else refusal(mismatch)
        if mismatch
        else verdict_of(found.flattened().drop_attrs(deep=False).assign_attrs(repair=found.repair))
    )

    lines = summarise(found)
    results = found.flattened().assign(xi=xi["xi"].variable.transpose("mock", "bin"))
    if "parent" in xi.coords:
        results.coords["parent"] = xi["parent"].variable
    own = {
        name: data.attrs["z_eff"] for name, (data, _) in statistics.items() if "z_eff" in data.attrs
    }
    if redshifts := own | dict(facts.redshifts):
        names = xi["statistic"].values if len(statistics) > 1 else [*statistics] * size
        results["z_eff"] = "bin", [redshifts.get(name, math.nan) for name in names]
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
        return lc_covariance(xi, m=settings.m) if method == "lc" else sample_covariance(xi)


@contextmanager
def _unless_inherited(key: str, facts: RunFacts, consequence: str) -> Iterator[None]:
    """Refuse a key that was just asked for. One of the workflow must not cost the covariance."""
    try:
        yield
    except InputError as error:
        if key in facts.choices:
            raise
        warn(f"{consequence} {str(error)[0].upper()}{str(error)[1:]}")


def _seconds(facts: RunFacts, subsets: int) -> dict[str, float] | None:
    """The timings, if they cover all the counting."""
    given = facts.seconds or {}
    seconds = {stage: float(given.get(stage, 0)) for stage in ("load", "dd", "subset")}
    known = seconds["dd"] > 0 and (seconds["subset"] > 0 or not subsets)
    return seconds if known and math.isfinite(sum(seconds.values())) else None
