"""The statistics of a run as one data vector, for the mocks and for the observed catalogue."""

import math
from collections.abc import Mapping

import numpy as np
import xarray as xr

from covflow.analysis.assessment import collecting
from covflow.errors import InputError, listing, warn
from covflow.reduce.continuous.basis_bins import bin_basis
from covflow.reduce.correlation import (
    check_amplitude_choices,
    check_estimator,
    correlation,
    count_subsets,
    why_no_b,
)
from covflow.reduce.xi.diagnostics import undefined_bins
from covflow.reduce.xi.estimators import LANDY_SZALAY, Estimator
from covflow.reduce.xi.joint import join_statistics
from covflow.reduce.xi.projections import Layout, lay_out
from covflow.reduce.xi.randoms import triplet_ratio
from covflow.reduce.xi.rebinning import stored_edges
from covflow.workflow.reduce_settings import Projection

Statistics = Mapping[str, tuple[xr.Dataset, Projection]]

_NOT_OF_THE_BINS = ("estimator", "poisson_errors", "remove_bias")


def check_statistic(
    counts: xr.Dataset,
    stored: Mapping[str, np.ndarray],
    projection: Projection,
    triplets: xr.Dataset | None,
) -> int:
    """The number of bins. Refuses what `counts` cannot serve, from their names and attrs alone."""
    if not _is_amplitudes(counts, projection):
        layout = _layout(stored, projection)
        _estimator(counts, projection, triplets)
        if triplets is not None:
            triplet_ratio(triplets, layout, tuple(stored))
        return layout.size
    choices = projection.choices({})
    check_amplitude_choices(choices | {"triplets": triplets})
    if _estimator(counts, projection, None).name == "hamilton":
        raise InputError("hamilton is not linear in the counts, so it has no form for a basis.")
    if "component" not in counts.dims:
        return bin_basis(choices["basis"], stored, choices.get("s", choices.get("theta"))).size
    if fixed := [key for key in choices if key != "estimator"]:
        raise InputError(
            f"the counts are summed over [basis] pair by pair, so {listing(fixed)} cannot be "
            "chosen in the reduction. Leave that out."
        )
    return counts.sizes["component"]


def _is_amplitudes(counts: xr.Dataset, projection: Projection) -> bool:
    return projection.basis is not None or "component" in counts.dims


def _edges(counts: xr.Dataset) -> dict[str, np.ndarray]:
    return {} if "component" in counts.dims else stored_edges(counts)


def _layout(stored: Mapping[str, np.ndarray], projection: Projection) -> Layout:
    choices = projection.choices(stored)
    return lay_out(stored, **{k: v for k, v in choices.items() if k not in _NOT_OF_THE_BINS})


def _estimator(
    counts: xr.Dataset, projection: Projection, triplets: xr.Dataset | None
) -> Estimator:
    return check_estimator(
        counts,
        projection.estimator or LANDY_SZALAY,
        projection.poisson_errors,
        projection.remove_bias,
        has_triplets=triplets is not None,
    )


def size_of(statistics: Statistics, triplets: xr.Dataset | None) -> int:
    """The number of bins of all the statistics, which are checked without reading any count."""
    if triplets is not None and len(statistics) > 1:
        raise InputError(
            f"triplets describe one statistic, and there are {listing(statistics)}. "
            "Reduce one at a time, with --statistic."
        )
    return sum(_size(name, *statistic, triplets) for name, statistic in statistics.items())


def _size(name: str, data: xr.Dataset, projection: Projection, triplets: xr.Dataset | None) -> int:
    if "xi" in data:
        if chosen := [*projection.choices({}), *["triplets"] * (triplets is not None)]:
            raise InputError(
                f"statistic {name!r} is a table of xi, and {listing(chosen)} can only be applied "
                "to pair counts. Leave that out."
            )
        return data.sizes["bin"]
    size = check_statistic(data, _edges(data), projection, triplets)
    is_binned = not _is_amplitudes(data, projection)
    weights = _layout(stored_edges(data), projection).weights if is_binned else None
    if weights is not None and np.linalg.matrix_rank(weights, tol=1e-9) < weights.shape[1]:
        warn(
            f"{len(weights)} mu bins cannot tell {weights.shape[1]} multipoles apart, so their "
            "covariance is singular with any number of mocks. Use more mu bins or fewer ells."
        )
    return size


def measure(statistics: Statistics, triplets: xr.Dataset | None, *, for_lc: bool) -> xr.Dataset:
    measured = {}
    for name, (data, projection) in statistics.items():
        if "xi" in data:
            measured[name] = data.compute(scheduler="synchronous")
            continue
        predict_b = for_lc and _can_predict_b(data, projection, triplets)
        if triplets is not None and not (predict_b or projection.remove_bias):
            warn("triplets were not used: they serve remove_bias, and the predicted B of LC.")
        messages: list[str] = []
        with collecting(messages):
            measured[name] = _correlation(data, projection, triplets, predict_b=predict_b)
        # `diagnose` names the empty bins again, for all the statistics together.
        repeated = undefined_bins(measured[name]) if messages else []
        for message in messages:
            if message not in repeated:
                warn(message if len(statistics) == 1 else f"{name}: {message}")
    return join_statistics(measured) if len(measured) > 1 else next(iter(measured.values()))


def _can_predict_b(counts: xr.Dataset, projection: Projection, triplets: xr.Dataset | None) -> bool:
    # Counts that do not say whether they are weighted were not made by a run.
    if "weighted" not in counts.attrs or _is_amplitudes(counts, projection):
        return False
    layout = _layout(stored_edges(counts), projection)
    estimator = _estimator(counts, projection, triplets)
    return not why_no_b(counts, estimator, layout, has_triplets=triplets is not None)


def _correlation(
    counts: xr.Dataset, projection: Projection, triplets: xr.Dataset | None, *, predict_b: bool
) -> xr.Dataset:
    used = triplets if predict_b or projection.remove_bias else None
    choices = projection.choices(_edges(counts))
    return correlation(counts, **choices, predict_b=predict_b, triplets=used)


def measure_observed(
    cov: xr.Dataset,
    statistics: Statistics,
    observed: Mapping[str, xr.Dataset],
    triplets: xr.Dataset | None,
) -> xr.Dataset:
    """`cov` with the `observed` ξ in its bins; NaN for a statistic that has none."""
    cov = cov.copy()
    for name in (name for name in statistics if name in observed):
        counts, messages = observed[name], list[str]()
        with collecting(messages):
            try:
                xi = _correlation(counts, statistics[name][1], triplets, predict_b=False)
            except InputError as error:
                xi = None
                warn(f"it has no xi, since {error}")
        for message in messages:
            # Only LC looks at single subsets.
            if "xi_subset" not in message:
                warn(f"Observed catalogue{f', {name}' * (len(statistics) > 1)}: {message}")
        if xi is None:
            continue
        rows = cov["statistic"].values == name if len(statistics) > 1 else slice(None)
        for source, target in (("xi", "observed"), ("poisson_error", "observed_poisson_error")):
            if source in xi:
                values = cov[target].values if target in cov else np.full(cov.sizes["bin"], np.nan)
                values[rows] = xi[source].values[0]
                cov[target] = "bin", values
        if "m_a" in xi.attrs:
            cov.attrs["observed_m"] = count_subsets(counts) * xi.attrs["m_a"]
    ours, theirs = cov.attrs.get("m"), cov.attrs.get("observed_m")
    if ours and theirs and not math.isclose(ours, theirs):
        warn(
            f"The observed xi was measured with M = {theirs:g}, and this covariance is for "
            f"M = {ours:g}. Set m = {theirs:g} for the covariance that goes with it."
        )
    return cov
