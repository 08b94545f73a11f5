"""Fitting a model to every mock and to the observed catalogue."""

import inspect
import json
import numbers
from collections.abc import Callable, Mapping
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from covflow.catalogs.survey.spectrum_file import read_spectrum
from covflow.errors import InputError, Note, warn
from covflow.reduce.covariance.methods import method_of, require_usable
from covflow.reduce.covariance.wishart import whitener
from covflow.reduce.inference.bao_derivatives import BaoModel
from covflow.reduce.inference.least_squares import (
    CONVERGED,
    LeastSquares,
    Model,
    Parameter,
    failed_mocks,
)
from covflow.reduce.inference.precision import precision_matrix
from covflow.reduce.labels import bin_coords, require_same_bins

_STEP = 1e-5  # of a finite difference, relative to the parameter


def fit_mocks(
    results: xr.Dataset,
    model: Literal["bao"] | Callable[..., ArrayLike],
    start: Mapping[str, float] | None = None,
) -> xr.Dataset:
    """The least-squares fit of a model to each mock, and to the observed catalogue.

    A mock is fitted with the plain inverse of the covariance for the randoms that it was counted
    with. The observed ξ is fitted with `cov`, and the correction or repair of the results. Errors
    come from the derivatives at the best fit. A pull is (best − mean of the best fits) / error.

    Parameters
    ----------
    results
        What `analyse` or `open_covariance` returns.
    model
        "bao", or a function that takes its parameters by name and returns ξ in the bins.
    start
        For a function, the value that each of its parameters starts from.

    Returns
    -------
    Dataset
        `best`, `error` and `pull` (mock, parameter); `chi2` and `status` (mock); and where there is
        an observed ξ, `observed_best`, `_error`, `_chi2`, `_status` and `_prediction` (bin). A fit
        whose status is not "converged" has no pull, and is named in a warning.

    Examples
    --------
    >>> from covflow import analyse
    >>> s = np.arange(1.0, 6)
    >>> xi = 9 / s**2 + np.random.default_rng(0).normal(0, 0.1, (400, 5))
    >>> results = analyse(xr.Dataset({"xi": (("mock", "bin"), xi)}))
    >>> fits = fit_mocks(results, lambda r0, gamma: (r0 / s) ** gamma, {"r0": 2, "gamma": 1.5})
    >>> fits["best"].mean("mock").values.round(1), fits["pull"].std("mock").values.round(1)
    (array([3., 2.]), array([1., 1.]))
    """
    is_whole = isinstance(results, xr.Dataset) and {"xi", "cov"} <= set(results)
    if not (is_whole and results.sizes.get("mock")):
        raise InputError(
            "fit_mocks needs a covariance together with xi (mock, bin). Pass what "
            "covflow.analyse(xi) or covflow.open_covariance(folder) returns."
        )
    if callable(model):
        chosen = _of_function(model, start, results)
    elif isinstance(model, str) and model == "bao" and start is None:
        settings = json.loads(results.attrs.get("settings", "{}"))
        spectrum = read_spectrum(settings["spectrum"]) if "spectrum" in settings else None
        bao = BaoModel(results, spectrum, shared=settings.get("shared_alpha", False))
        warn(*bao.notes)
        chosen = bao.model
    else:
        raise InputError('the model is "bao" with no start, or a function with its start values.')
    fits = fit_all(results, chosen)
    warn(*failed_mocks(fits), *failed_observed(fits))
    return fits


def fit_all(results: xr.Dataset, model: Model) -> xr.Dataset:
    free = len(model.parameters) + len(model.linear) - len(model.uncounted)
    if free > results.sizes["bin"]:
        raise InputError(f"{free} parameters are too many for {results.sizes['bin']} bins.")
    require_usable(results)
    counted = results.get("counted_cov", method_of(results).measured_scatter(results))
    try:
        whiten = whitener(np.asarray(counted))
    except np.linalg.LinAlgError:
        raise InputError(
            "The covariance of the mocks, as they were counted, has no inverse. Reduce with more "
            "mocks, fewer bins or a method that needs fewer mocks."
        ) from None
    fits = LeastSquares(model, whiten).fit(results["xi"].transpose("mock", "bin").values)
    fits = fits.drop_vars("prediction").assign_coords(mock=results["mock"].values)
    best = fits["best"].where(fits["status"] == CONVERGED)
    fits["pull"] = (best - best.sum("mock") / best.count("mock").clip(min=1)) / fits["error"]
    if "observed" in results:
        how = {
            key: results.attrs[key]
            for key in ("correction", "repair")
            if results.attrs.get(key, "none") != "none"
        }
        how |= {"n_parameters": free} if how.get("correction") == "percival2022" else {}
        whiten = np.linalg.cholesky(precision_matrix(results, **how).values).T
        real = LeastSquares(model, whiten).fit(results["observed"].values[None]).isel(mock=0)
        fits = fits.assign({f"observed_{name}": real[name] for name in real})
        fits = fits.assign_coords(bin_coords(results))
    return fits.assign_attrs(dof=results.sizes["bin"] - free)


def failed_observed(fits: xr.Dataset) -> list[Note]:
    if "observed_status" not in fits or (why := fits["observed_status"].item()) == CONVERGED:
        return []
    text = f"The fit of the observed catalogue failed ({why}), so its values are no measurement."
    return [Note("failed-observed-fit", text)]


def _of_function(
    function: Callable[..., ArrayLike], start: Mapping[str, float] | None, results: xr.Dataset
) -> Model:
    given = dict(start) if isinstance(start, Mapping) else {}
    if not given or not all(isinstance(at, numbers.Real) for at in given.values()):
        raise InputError('start must give a number for each parameter, as {"b": 2.0, "f": 0.8}.')
    try:
        inspect.signature(function).bind(**given)
    except TypeError as error:
        raise InputError(f"the model does not take the names in start: {error}.") from None
    first = function(**given)
    finite, size = np.isfinite(np.asarray(first, dtype=float)), results.sizes["bin"]
    if finite.shape != (size,) or not finite.all():
        raise InputError(
            f"at its start the model must return a finite xi for each of the {size} bins, and it "
            f"returns {finite.sum()} in the shape {finite.shape}."
        )
    if isinstance(first, xr.DataArray) and first.dims == ("bin",):
        require_same_bins(results, first.to_dataset(name="xi"), "The model")
    sizes = np.array([abs(at) or 1.0 for at in given.values()])

    def predict(rows: np.ndarray) -> np.ndarray:
        return np.array([function(**dict(zip(given, row, strict=True))) for row in rows], float)

    def with_slopes(values: np.ndarray) -> np.ndarray:
        steps = _STEP * np.maximum(np.abs(values), sizes)
        rise = predict(values + np.diag(steps)) - predict(values - np.diag(steps))
        return np.vstack([predict(values[None]), rise / (2 * steps[:, None])])

    parameters = {name: Parameter(float(at)) for name, at in given.items()}
    return Model(parameters, lambda rows: np.array([with_slopes(row) for row in rows]))
