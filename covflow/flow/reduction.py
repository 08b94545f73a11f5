"""From the counts of a run to the results in its folder."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from covflow.errors import InputError, listing, warn
from covflow.flow.assessment import Inputs, assess, collecting
from covflow.flow.reduce_settings import Projection, ReduceSettings
from covflow.pairs.bins import Bins
from covflow.reduce.correlation import correlation
from covflow.reduce.covariance import (
    check_covariance_size,
    lc_covariance,
    sample_covariance,
)
from covflow.reduce.diagnostics import diagnose, undefined_bins
from covflow.reduce.joint import join_statistics
from covflow.reduce.labels import bin_coords
from covflow.reduce.projections import lay_out
from covflow.reduce.rebinning import stored_edges
from covflow.report.findings import Findings, RunFacts
from covflow.report.page import render_report
from covflow.report.summary import summarise
from covflow.store.results import write_results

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
) -> int:
    """Refuse choices that counts in `bins` with K `subsets` (0 for analytic RR) cannot serve.

    Returns the number of bins of the statistic; pass the sum to `check_data_vector`.
    """
    size = lay_out(bins.edges, **projection.choices(bins.edges)).size
    check_covariance_size(size)
    settings.method_for(subsets, m_a)
    Inputs.read(settings).check_size(settings, size, whole=False)
    return size


def check_data_vector(settings: ReduceSettings, bins: int) -> None:
    """Refuse what does not go with all the statistics together, `bins` in all."""
    check_covariance_size(bins)
    Inputs.read(settings).check_size(settings, bins)


def reduce_run(
    folder: str,
    statistics: Mapping[str, tuple[xr.Dataset, Projection]],
    settings: ReduceSettings,
    facts: RunFacts,
) -> Reduction:
    """Reduce the counts, or the ready ξ, of each statistic and replace the results in `folder`.

    Bad input is refused before any count is read, and leaves the earlier results as they were.
    """
    messages: list[str] = []
    with collecting(messages):
        inputs = Inputs.read(settings)
        size = sum(_size(name, *statistic) for name, statistic in statistics.items())
        check_covariance_size(size)
        inputs.check_size(settings, size)
        widest = max((data for data, _ in statistics.values()), key=_subsets)
        method = settings.method_for(_subsets(widest), widest.attrs.get("m_a"))

        xi = _measure(statistics)
        if xi.sizes["mock"] < 2:
            mean = {"mean": xi["xi"].variable.squeeze("mock")}
            found = Findings(xr.Dataset(mean, bin_coords(xi), {"n_mocks": 1}))
        else:
            cov = _covariance(xi, method, settings)
            found = assess(cov, xi, settings, inputs, _seconds(facts, _subsets(xi)))
    # Only LC looks at single subsets, so only there do their empty bins matter.
    found.diagnostics = diagnose(xi if found.is_lc else _pooled(xi), found.cov)
    found.warnings = list(dict.fromkeys([*found.diagnostics.attrs["warnings"], *messages]))

    lines = summarise(found)
    results = found.flattened().assign(xi=xi["xi"].variable.transpose("mock", "bin"))
    results.attrs |= {"summary": lines, "settings": settings.model_dump_json(exclude_none=True)}
    files = write_results(folder, results, render_report(found, facts, results.attrs["settings"]))
    return Reduction(results, lines, found.warnings, files)


def _subsets(data: xr.Dataset) -> int:
    return data.sizes.get("subset", int("dr" in data))


def _pooled(xi: xr.Dataset) -> xr.Dataset:
    return xi.drop_vars("xi_subset", errors="ignore")


def _size(name: str, data: xr.Dataset, projection: Projection) -> int:
    if "xi" in data:
        chosen = [key for key, value in projection.choices({}).items() if value is not None]
        if chosen:
            raise InputError(
                f"statistic {name!r} is a table of xi, and {listing(chosen)} can only be applied "
                "to pair counts. Leave that out."
            )
        return data.sizes["bin"]
    stored = stored_edges(data)
    layout = lay_out(stored, **projection.choices(stored))
    weights = layout.weights
    if weights is not None and np.linalg.matrix_rank(weights, tol=1e-9) < weights.shape[1]:
        warn(
            f"{len(weights)} mu bins cannot tell {weights.shape[1]} multipoles apart, so their "
            "covariance is singular with any number of mocks. Use more mu bins or fewer ells."
        )
    return layout.size


def _measure(statistics: Mapping[str, tuple[xr.Dataset, Projection]]) -> xr.Dataset:
    measured = {}
    for name, (data, projection) in statistics.items():
        if "xi" in data:
            measured[name] = data.compute(scheduler="synchronous")
            continue
        messages: list[str] = []
        with collecting(messages):
            measured[name] = correlation(data, **projection.choices(stored_edges(data)))
        # `diagnose` names the empty bins again, for all the statistics together.
        repeated = undefined_bins(measured[name]) if messages else []
        for message in messages:
            if message not in repeated:
                warn(message if len(statistics) == 1 else f"{name}: {message}")
    return join_statistics(measured) if len(measured) > 1 else next(iter(measured.values()))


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
