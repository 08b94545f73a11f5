"""The statistics of a run as one data vector, for the mocks and for the observed catalogue."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from covflow.analysis.assessment import collecting
from covflow.analysis.cut_tables import cut_table
from covflow.errors import InputError, listing, warn
from covflow.reduce.continuous.basis_bins import bin_basis
from covflow.reduce.correlation import (
    check_amplitude_choices,
    check_estimator,
    correlation,
    why_no_b,
)
from covflow.reduce.xi.blocks import run_here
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
) -> xr.Dataset:
    """The labels of the bins. Refuses what `counts` cannot serve, from their names and attrs."""
    if not _is_amplitudes(counts, projection):
        layout = _layout(stored, projection)
        _estimator(counts, projection, triplets)
        if triplets is not None:
            triplet_ratio(triplets, layout, tuple(stored))
        return _labelled(layout.coordinates)
    choices = projection.choices({})
    check_amplitude_choices(choices | {"triplets": triplets})
    if _estimator(counts, projection, None).name == "hamilton":
        raise InputError("hamilton is not linear in the counts, so it has no form for a basis.")
    if "component" not in counts.dims:
        binned = bin_basis(choices["basis"], stored, choices.get("s", choices.get("theta")))
        return _labelled(binned.coordinates)
    if fixed := [key for key in choices if key != "estimator"]:
        raise InputError(
            f"the counts are summed over [basis] pair by pair, so {listing(fixed)} cannot be "
            "chosen in the reduction. Leave that out."
        )
    return _labelled({"component": np.arange(counts.sizes["component"])})


def _labelled(coordinates: Mapping[str, np.ndarray]) -> xr.Dataset:
    """The bins as ξ of no mock, which is enough to join and to check them."""
    labels = {name: ("bin", values) for name, values in coordinates.items()}
    size = len(next(iter(coordinates.values())))
    return xr.Dataset({"xi": (("mock", "bin"), np.empty((0, size)))}, labels)


def join(parts: Mapping[str, xr.Dataset]) -> xr.Dataset:
    return join_statistics(parts) if len(parts) > 1 else next(iter(parts.values()))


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


def bins_of(statistics: Statistics, triplets: xr.Dataset | None) -> xr.Dataset:
    """The labels of all the statistics, which are checked without reading any count."""
    if triplets is not None and len(statistics) > 1:
        raise InputError(
            f"triplets describe one statistic, and there are {listing(statistics)}. "
            "Reduce one at a time, with --statistic."
        )
    return join({name: _bins(name, *each, triplets) for name, each in statistics.items()})


def _bins(
    name: str, data: xr.Dataset, projection: Projection, triplets: xr.Dataset | None
) -> xr.Dataset:
    if "xi" in data:
        if triplets is not None:
            raise InputError(
                f"statistic {name!r} is a table of xi, and triplets can only be applied to pair "
                "counts. Leave that out."
            )
        return cut_table(data, projection)[["xi"]].isel(mock=[]).drop_vars("mock", errors="ignore")
    bins = check_statistic(data, _edges(data), projection, triplets)
    is_binned = not _is_amplitudes(data, projection)
    weights = _layout(stored_edges(data), projection).weights if is_binned else None
    if weights is not None and np.linalg.matrix_rank(weights, tol=1e-9) < weights.shape[1]:
        warn(
            f"{len(weights)} mu bins cannot tell {weights.shape[1]} multipoles apart, so their "
            "covariance is singular with any number of mocks. Use more mu bins or fewer ells."
        )
    return bins


def measure(
    statistics: Statistics, triplets: xr.Dataset | None, *, for_lc: bool
) -> dict[str, xr.Dataset]:
    measured = {}
    for name, (data, projection) in statistics.items():
        if "xi" in data:
            measured[name] = cut_table(data, projection).compute(scheduler=run_here)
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
    return measured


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
    statistics: Statistics, observed: Mapping[str, xr.Dataset], triplets: xr.Dataset | None
) -> dict[str, xr.Dataset]:
    """ξ of the real catalogue, for each statistic that has one."""
    measured = {}
    for name in (name for name in statistics if name in observed):
        messages: list[str] = []
        with collecting(messages):
            try:
                measured[name] = _correlation(
                    observed[name], statistics[name][1], triplets, predict_b=False
                )
            except InputError as error:
                warn(f"it has no xi, since {error}")
        for message in messages:
            # Only LC looks at single subsets.
            if "xi_subset" not in message:
                warn(f"Observed catalogue{f', {name}' * (len(statistics) > 1)}: {message}")
    return measured


def with_observed(cov: xr.Dataset, observed: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """`cov` with the `observed` ξ in its bins; NaN for a statistic that has none."""
    cov = cov.copy()
    for name, xi in observed.items():
        rows = cov["statistic"].values == name if "statistic" in cov.coords else slice(None)
        for source, target in (("xi", "observed"), ("poisson_error", "observed_poisson_error")):
            if source in xi:
                values = cov[target].values if target in cov else np.full(cov.sizes["bin"], np.nan)
                values[rows] = xi[source].values[0]
                cov[target] = "bin", values
        if "m_a" in xi.attrs:
            cov.attrs["observed_m"] = xi.sizes.get("subset", 1) * xi.attrs["m_a"]
    return cov
