"""From the counts of a run to the results in its folder."""

import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import xarray as xr

from covflow.analysis.advice import advise, advise_on_randoms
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
from covflow.analysis.jackknives import beside, jackknives_of
from covflow.analysis.random_sizes import compare_random_sizes
from covflow.errors import InputError, warn
from covflow.pairs.bins import Bins
from covflow.reduce.correlation import count_subsets
from covflow.reduce.covariance.cell_grid import why_not_fitted
from covflow.reduce.covariance.estimates import (
    check_covariance_size,
    lc_covariance,
    sample_covariance,
)
from covflow.reduce.covariance.fitted import FEWEST_MOCKS, fitted_covariance
from covflow.reduce.covariance.observations import Parents
from covflow.reduce.inference.bao_derivatives import bao_derivatives, check_bao_bins
from covflow.reduce.inference.verdict import judge, refusal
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
    if settings.method_for(subsets, m_a, mocks=mocks, has_jackknife=has_jackknife) == "fitted":
        _check_fitted(labels, mocks)
    if settings.fits_bao:
        check_bao_bins(labels)
    inputs.check_part(labels)
    return labels.sizes["bin"]


def _check_fitted(labels: xr.Dataset, mocks: int | None) -> None:
    why = why_not_fitted(labels)
    if not why and mocks is not None and mocks < FEWEST_MOCKS:
        why = f"it needs at least {FEWEST_MOCKS} mocks, and there are {mocks}"
    if why:
        raise InputError(
            f'method = "fitted" cannot be used: {why}. Leave method out; `covflow reduce` can '
            "choose it later, without counting again."
        )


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
        xi, found = _find(statistics, settings, facts, observed or {})
        mismatch = compare_random_sizes(found.cov, xi, settings)
    # Only LC looks at single subsets, so only there do their empty bins matter.
    found.diagnostics = diagnose(xi if found.is_lc else _pooled(xi), found.estimate)
    objections = facts.objections or identical_mocks(xi)
    every_warning = [
        *objections,
        *facts.input_warnings,
        *found.diagnostics.attrs["warnings"],
        *messages,
    ]
    found.warnings = list(dict.fromkeys(every_warning))
    found.verdict = refusal(objections[0]) if objections else judge(found.flattened())
    if not (found.verdict.usable or objections):
        is_table = any("xi" in data for data, _ in statistics.values())
        found.advice = advise(found, xi, settings, facts, is_table=is_table)
    elif found.verdict.usable and mismatch:
        found.verdict = refusal(mismatch)
        found.advice = advise_on_randoms(found, xi, settings, facts)

    lines = summarise(found, facts)
    results = _results(found, xi, statistics, facts)
    results.attrs |= {"summary": lines, "settings": settings.model_dump_json(exclude_none=True)}
    if settings.n_parameters:
        results.attrs["n_parameters"] = settings.n_parameters
    files = write_results(folder, results, render_report(found, facts, results.attrs["settings"]))
    return Reduction(results, lines, found.warnings, files)


def _find(
    statistics: Statistics,
    settings: ReduceSettings,
    facts: RunFacts,
    observed: Mapping[str, xr.Dataset],
) -> tuple[xr.Dataset, Findings]:
    """ξ of the mocks, and its covariance with every analysis."""
    inputs = Inputs.read(settings)
    bins = bins_of(statistics, inputs.triplets)
    check_covariance_size(bins.sizes["bin"])
    derivatives = inputs.derivatives_on(bins)
    counted = [data for data, _ in statistics.values()]
    widest = max(counted, key=count_subsets)
    subsets, m_a = count_subsets(widest), widest.attrs.get("m_a")
    has_jackknife = any("patch" in data.dims for data in (*counted, *observed.values()))
    method = settings.method_for(
        subsets, m_a, mocks=widest.sizes.get("mock", 1), has_jackknife=has_jackknife
    )
    estimate = settings.estimate_for(subsets, m_a)

    parts = measure(statistics, inputs.triplets, for_lc=estimate == "lc")
    has_mocks = not all(observed.get(name) is data for name, (data, _) in statistics.items())
    real = measure_observed(statistics, observed, inputs.triplets) if has_mocks else parts
    xi = join(parts)
    if settings.fits_bao:
        with _unless_inherited("fit", facts, "There is no BAO fit."):
            derivatives = bao_derivatives(xi, inputs.spectrum)

    cov = _covariance(xi, estimate, settings.m) if len(Parents.of(xi)) > 1 else None
    if method == "fitted":
        with _unless_inherited("method", facts, "No model was fitted."), collecting([]):
            cov = fitted_covariance(xi, m=settings.m if estimate == "lc" else None)
    cut = {"observed": join(real)} if len(real) == len(parts) else {}
    m = settings.m if cov is None or method == "jackknife" else cov.attrs.get("m", settings.m)
    jackknives = jackknives_of(cut | ({"mocks": xi} if has_mocks else {}), m)
    compared = beside(jackknives, cov)
    mean = {"mean": xi["xi"].variable.mean("mock", skipna=False)}
    if method == "jackknife" and jackknives:
        cov = next(iter(jackknives.values())).assign(mean)

    if cov is None:
        named = {"estimator": xi.attrs["estimator"]} if "estimator" in xi.attrs else {}
        found = Findings(xr.Dataset(mean, bin_coords(xi), {"n_mocks": 1} | named))
    else:
        seconds = _seconds(facts, count_subsets(xi))
        found = assess(cov, xi, settings, derivatives, inputs.reference, seconds)
    found.cov = with_observed(found.cov.assign(_beside_the_mean(xi, found)), real)
    found.jackknife, found.has_mocks = compared, has_mocks
    found.bases = {
        name if len(statistics) > 1 else "": projection.basis.build()
        for name, (_, projection) in statistics.items()
        if projection.basis
    }
    return xi, found


def _results(
    found: Findings, xi: xr.Dataset, statistics: Statistics, facts: RunFacts
) -> xr.Dataset:
    results = found.flattened().assign(xi=xi["xi"].variable.transpose("mock", "bin"))
    if "parent" in xi.coords:
        results.coords["parent"] = xi["parent"].variable
    imported = {name: data.attrs.get("z_eff") for name, (data, _) in statistics.items()}
    if redshifts := {name: z for name, z in (imported | dict(facts.redshifts)).items() if z}:
        names = xi["statistic"].values if len(statistics) > 1 else [*statistics] * xi.sizes["bin"]
        results["z_eff"] = "bin", [redshifts.get(name, math.nan) for name in names]
    return results.assign_attrs(facts.sources)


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


def _covariance(xi: xr.Dataset, estimate: str, m: float) -> xr.Dataset:
    with collecting([]):  # the only warning is of NaN bins, which `diagnose` explains better
        return lc_covariance(xi, m=m) if estimate == "lc" else sample_covariance(xi)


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
