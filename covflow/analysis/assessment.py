"""Everything that [reduce] asks to know about a covariance."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import xarray as xr

from covflow.errors import InputError, listening, warn
from covflow.reduce.covariance.accuracy import chi2_n, convergence, efficiency, whitening_test
from covflow.reduce.covariance.covcov import covcov
from covflow.reduce.covariance.definite import eigenvalue_check
from covflow.reduce.covariance.estimates import lc_covariance
from covflow.reduce.covariance.fitted import empirical_estimate
from covflow.reduce.covariance.observations import Parents
from covflow.reduce.covariance.wishart import wishart_sum
from covflow.reduce.inference.held_out import held_out_of
from covflow.reduce.inference.parameters import parameter_covariance, signal_axes
from covflow.reduce.inference.precision import precision_matrix, sample_corrections
from covflow.reduce.inference.recommend import recommend
from covflow.reduce.labels import name_bins
from covflow.report.findings import Findings
from covflow.workflow.reduce_settings import ReduceSettings

# The measured convergence makes many covariances; it is repeated while that takes about a second.
_CONVERGENCE_OPERATIONS = 1e10
_MOST_REPEATS = 4
_REJECTED_BELOW = 1e-3


def collecting(messages: list[str]) -> Any:
    return listening(lambda note: messages.append(str(note)))


@contextmanager
def optional(what: str) -> Iterator[None]:
    """An analysis that these mocks cannot support must not cost the user the covariance."""
    try:
        yield
    except InputError as error:
        warn(f"There is no {what}. {error}")


def assess(
    cov: xr.Dataset,
    xi: xr.Dataset,
    settings: ReduceSettings,
    derivatives: xr.DataArray | None,
    reference: xr.Dataset | None,
    seconds: Mapping[str, float] | None,
) -> Findings:
    """Work out what `cov` and the settings allow; warn of each thing asked for that they do not."""
    found = Findings(cov)
    try:
        found.eigenvalues = eigenvalue_check(cov)
    except InputError as error:
        warn(f"Nothing more can be said of this covariance. {error}")
        return found
    _add_precision(found, xi, settings, derivatives)
    if derivatives is not None:
        _add_fit(found, settings, derivatives)
    if (estimate := found.estimate) is None:
        return found
    found.covcov = xr.Dataset(
        {"diagonal": covcov(estimate), "elements": covcov(estimate, of="elements")}
    )
    not_positive = np.diag(estimate["cov"].values) <= 0
    if not not_positive.any():
        _add_accuracy(found, estimate, xi, settings, seconds)
    elif found.method != "fitted":
        warn(
            f"The LC variance is not positive in {name_bins(cov, not_positive)}, "
            "so the accuracy cannot be stated. More mocks or subsets cure that."
        )
    if reference is not None:
        with optional("test against the reference"):
            found.whitening = _whitening(estimate, empirical_estimate(reference))
    if settings.has_target:
        with optional("recommendation"):
            found.recommendation = _recommendation(estimate, xi, settings, derivatives, seconds)
    return found


@contextmanager
def _without_numbers_of_mocks() -> Iterator[None]:
    """Each analysis asks for mocks for a goal of its own, and the advice gives one number."""
    messages: list[str] = []
    with collecting(messages):
        yield
    for message in messages:
        if not re.search(r"\d mocks", message):
            warn(message)


def _add_accuracy(
    found: Findings,
    estimate: xr.Dataset,
    xi: xr.Dataset,
    settings: ReduceSettings,
    seconds: Mapping[str, float] | None,
) -> None:
    found.accuracy = math.sqrt(chi2_n(estimate, wishart_sum(estimate)))
    if found.is_lc:
        sizes = sorted({*settings.gain_m, settings.m} - {math.inf})
        if sizes:
            with optional("table of LC's gain"):
                found.efficiency = efficiency(estimate, m=sizes, seconds=seconds)
    else:
        xi = xi[["xi"]]
    if len(Parents.of(xi)) >= 4:
        operations = xi["xi"].size * xi.sizes["bin"] * (1 + xi.sizes.get("subset", 0))
        repeats = int(np.clip(_CONVERGENCE_OPERATIONS / operations, 1, _MOST_REPEATS))
        with optional("convergence curve"):
            found.convergence = convergence(estimate, xi, seconds=seconds, repeats=repeats)


def _add_precision(
    found: Findings, xi: xr.Dataset, settings: ReduceSettings, derivatives: xr.DataArray | None
) -> None:
    cov = found.cov
    parameters = settings.n_parameters if derivatives is None else derivatives.sizes["parameter"]
    choices: dict[str, Any] = {
        "correction": settings.correction,
        "n_parameters": parameters if settings.correction == "percival2022" else None,
        "repair": settings.repair,
    }
    if found.definite or settings.repair:
        with optional("precision matrix"):
            found.precision = precision_matrix(cov, **choices)
    # What the mocks are too few for is left to the verdict.
    if found.precision is not None and found.method != "jackknife":
        with suppress(InputError), collecting([]):
            found.held_out = held_out_of(cov, xi, derivatives, **choices)
    if parameters and found.method == "sample":
        with suppress(InputError):
            found.factors = sample_corrections(cov, n_parameters=parameters)


def _add_fit(found: Findings, settings: ReduceSettings, derivatives: xr.DataArray) -> None:
    model = "bao" if settings.fits_bao else "table"
    found.fit = xr.Dataset({"derivatives": derivatives}, attrs={"model": model})
    with optional("parameter covariance"):
        if found.precision is not None:
            whitened = np.linalg.cholesky(found.precision.values).T @ derivatives.values
            _, to_parameters = signal_axes(derivatives.copy(data=whitened))
            found.fit["quoted_error"] = "parameter", np.linalg.norm(to_parameters, axis=1)
        if not found.definite:
            raise InputError("It needs a covariance that is positive definite.")
        if found.method == "jackknife":
            return
        with _without_numbers_of_mocks():
            if settings.draws:
                # With too many draws that have no inverse, first order is still a lower bound.
                with suppress(InputError):
                    found.parameters = parameter_covariance(
                        found.cov, derivatives, draws=settings.draws
                    )
            if found.parameters is None:
                found.parameters = parameter_covariance(found.cov, derivatives)


def _whitening(cov: xr.Dataset, reference: xr.Dataset) -> xr.Dataset:
    test = whitening_test(cov, reference)
    ours, theirs = cov.attrs.get("m"), reference.attrs.get("m")
    if ours and theirs and not math.isclose(ours, theirs):
        warn(f"The reference is for M = {theirs:g} and this covariance for M = {ours:g}.")
    if test["p_value"] < _REJECTED_BELOW:
        warn(
            "This covariance differs from the reference by more than their noise explains "
            f"(p = {test['p_value'].item():.1g})."
        )
    return test


def _recommendation(
    cov: xr.Dataset,
    xi: xr.Dataset,
    settings: ReduceSettings,
    derivatives: xr.DataArray | None,
    seconds: Mapping[str, float] | None,
) -> xr.Dataset:
    if settings.mock_cost and seconds is None:
        raise InputError(
            "mock_cost is in CPU seconds, and this run has no timings to set beside it. "
            "Leave it out, or call covflow.recommend with seconds."
        )
    remarks: list[str] = []
    with collecting(remarks):
        designs = recommend(
            cov if "A" in cov else lc_covariance(xi, m=settings.m),
            inflation=settings.target_inflation,
            accuracy=settings.target_accuracy,
            derivatives=derivatives,
            mock_cost=settings.mock_cost,
            seconds=seconds,
            max_mocks=settings.max_mocks,
        )
    for remark in remarks:  # less the mocks that a better pilot would need
        warn(remark.partition(" Repeat it with")[0])
    return designs
