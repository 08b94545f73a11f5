"""The derivatives of a model by its parameters, from an array or from the model itself."""

from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from covflow.errors import InputError, listing, suggest
from covflow.reduce.covariance.wishart import require_same_bins
from covflow.reduce.labels import name_bins

Derivatives = ArrayLike | xr.DataArray | Callable[..., ArrayLike]

_RELATIVE_STEP = 1e-3  # wide enough to step over the rounding of an interpolated model


def derivative_table(
    cov: xr.Dataset,
    derivatives: Derivatives,
    fiducial: Mapping[str, float] | None,
    steps: Mapping[str, float] | None,
) -> xr.DataArray:
    """Finite derivatives (bin, parameter) on the bins of `cov`, with labelled parameters."""
    if callable(derivatives):
        derivatives = _differentiate(derivatives, fiducial, steps or {})
    elif fiducial is not None or steps is not None:
        raise InputError("fiducial and steps go with a model function, not with derivatives.")
    table = _labelled(derivatives)
    n_bins, n_parameters = table.shape
    if n_bins != cov.sizes["bin"] or not 0 < n_parameters <= n_bins:
        raise InputError(
            f"The derivatives have shape {table.shape}. They need one row for each of the "
            f"covariance's {cov.sizes['bin']} bins, and one column for each of at most that many "
            "parameters."
        )
    require_same_bins(cov, table.to_dataset(name="derivatives"), "The table of derivatives")
    bad = ~np.isfinite(table.values)
    if bad.any():
        raise InputError(
            f"The derivatives by {name_parameters(table, bad.any(axis=0))} are not finite in "
            f"{name_bins(cov, bad.any(axis=1))}."
        )
    return table


def name_parameters(table: xr.DataArray, chosen: np.ndarray) -> str:
    return listing(f"parameter {name!r}" for name in table["parameter"].values[chosen].tolist())


def _labelled(derivatives: ArrayLike | xr.DataArray) -> xr.DataArray:
    if isinstance(derivatives, xr.DataArray) and "bin" in derivatives.dims:
        table = derivatives.transpose("bin", ...)
    else:
        try:
            table = xr.DataArray(np.asarray(derivatives, dtype=float))
        except (TypeError, ValueError) as error:
            raise InputError(f"The derivatives must be an array of numbers: {error}.") from None
    if table.ndim == 1:
        table = table.expand_dims("parameter", axis=1)
    if table.ndim != 2:
        raise InputError(f"The derivatives need dimensions (bin, parameter), not {table.shape}.")
    coords = {
        name: label.variable for name, label in table.coords.items() if label.dims == ("bin",)
    }
    names = table[table.dims[1]].values
    return xr.DataArray(
        np.asarray(table, dtype=float), {**coords, "parameter": names}, ("bin", "parameter")
    )


def _differentiate(
    model: Callable[..., ArrayLike],
    fiducial: Mapping[str, float] | None,
    steps: Mapping[str, float],
) -> xr.DataArray:
    if not isinstance(fiducial, Mapping) or not fiducial:
        raise InputError("A model function needs its parameters' values: fiducial={'bias': 2.0}.")
    for name, step in steps.items():
        if name not in fiducial:
            raise InputError(f"steps names {name!r}, fiducial does not. {suggest(name, fiducial)}")
        if not 0 < step < np.inf:
            raise InputError(f"The step in {name!r} must be a positive number, not {step}.")
    columns = []
    for name, value in fiducial.items():
        step = steps.get(name, _RELATIVE_STEP * (abs(value) or 1))
        above, below = (
            np.array(model(**{**fiducial, name: value + shift}), dtype=float)
            for shift in (step, -step)
        )
        if above.ndim != 1:
            raise InputError(f"The model must return one value per bin, not shape {above.shape}.")
        columns.append((above - below) / (2 * step))
    return xr.DataArray(
        np.column_stack(columns), {"parameter": list(fiducial)}, ("bin", "parameter")
    )
