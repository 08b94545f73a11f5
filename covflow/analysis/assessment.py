"""Everything that [reduce] asks to know about a covariance."""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from covflow.catalogs.reading.tables import read_named_table
from covflow.errors import CovflowWarning, InputError, warn
from covflow.reduce.covariance.accuracy import chi2_n, convergence, efficiency, whitening_test
from covflow.reduce.covariance.covcov import covcov
from covflow.reduce.covariance.definite import eigenvalue_check
from covflow.reduce.covariance.estimates import lc_covariance
from covflow.reduce.covariance.lowest_eigenvalue import denoised_modes
from covflow.reduce.covariance.observations import Parents
from covflow.reduce.covariance.wishart import Design, wishart_sum
from covflow.reduce.inference.parameters import parameter_covariance
from covflow.reduce.inference.precision import precision_matrix, sample_corrections
from covflow.reduce.inference.recommend import recommend
from covflow.reduce.labels import name_bins
from covflow.report.findings import Findings
from covflow.store.results import open_covariance, open_fractions
from covflow.workflow.reduce_settings import ReduceSettings

# The measured convergence makes many covariances; it is repeated while that takes about a second.
_CONVERGENCE_OPERATIONS = 1e10
_MOST_REPEATS = 4
_REJECTED_BELOW = 1e-3


@dataclass(frozen=True)
class Inputs:
    """The files that [reduce] names."""

    derivatives: xr.DataArray | None
    reference: xr.Dataset | None
    triplets: xr.Dataset | None

    @classmethod
    def read(cls, settings: ReduceSettings) -> "Inputs":
        return cls(
            _read_derivatives(settings) if settings.derivatives else None,
            open_covariance(settings.reference) if settings.reference else None,
            open_fractions(settings.triplets) if settings.triplets else None,
        )

    def check_size(self, settings: ReduceSettings, bins: int, *, whole: bool = True) -> None:
        """Refuse files that do not fit `bins`, which are the `whole` data vector or part of it."""
        for key in ("reference", "derivatives"):
            given = getattr(self, key)
            rows = bins if given is None else given.sizes["bin"]
            if rows < bins or (whole and rows > bins):
                raise InputError(
                    f"{key} {getattr(settings, key)} has {rows} bins, but the statistic has "
                    f"{bins}. Put both on the same bins, in the order of xi.txt."
                )


def _read_derivatives(settings: ReduceSettings) -> xr.DataArray:
    path = str(settings.derivatives)
    names, table = read_named_table(path)
    if not np.isfinite(table).all():
        row, column = np.argwhere(~np.isfinite(table))[0]
        raise InputError(f"{path}: the derivative by {names[column]} is not finite in bin {row}.")
    if settings.n_parameters not in (None, len(names)):
        raise InputError(
            f"n_parameters is {settings.n_parameters}, but {path} has {len(names)} columns. "
            "Leave n_parameters out."
        )
    return xr.DataArray(table, {"parameter": names}, ("bin", "parameter"))


@contextmanager
def collecting(messages: list[str]) -> Iterator[None]:
    """Put covflow's warnings in `messages` instead of showing them; let others through."""
    with warnings.catch_warnings(action="always", category=CovflowWarning):
        show = warnings.showwarning

        def keep(message: Any, category: type[Warning], *where: Any) -> None:
            if issubclass(category, CovflowWarning):
                messages.append(str(message))
            else:
                show(message, category, *where)

        warnings.showwarning = keep  # type: ignore[assignment]
        yield


@contextmanager
def _optional(what: str) -> Iterator[None]:
    """An analysis that these mocks cannot support must not cost the user the covariance."""
    try:
        yield
    except InputError as error:
        warn(f"There is no {what}. {error}")


def assess(
    cov: xr.Dataset,
    xi: xr.Dataset,
    settings: ReduceSettings,
    inputs: Inputs,
    seconds: Mapping[str, float] | None,
) -> Findings:
    """Work out what `cov` and the settings allow; warn of each thing asked for that they do not."""
    found = Findings(cov)
    try:
        found.eigenvalues = eigenvalue_check(cov)
    except InputError as error:
        warn(f"Nothing more can be said of this covariance. {error}")
        return found
    found.covcov = xr.Dataset({"diagonal": covcov(cov), "elements": covcov(cov, of="elements")})
    not_positive = np.diag(cov["cov"].values) <= 0
    if not not_positive.any():
        _add_accuracy(found, xi, settings, seconds)
    else:
        warn(
            f"The LC variance is not positive in {name_bins(cov, not_positive)}, "
            "so the accuracy cannot be stated. More mocks or subsets cure that."
        )
    if found.definite:
        _warn_of_a_noisy_inverse(found)
    _add_precision(found, settings, inputs)
    if inputs.reference is not None:
        with _optional("test against the reference"):
            found.whitening = _whitening(cov, inputs.reference)
    if inputs.derivatives is not None:
        with _optional("parameter covariance"):
            if not found.definite:
                raise InputError("It needs a covariance that is positive definite.")
            found.parameters = parameter_covariance(cov, inputs.derivatives, draws=settings.draws)
    if settings.has_target:
        with _optional("recommendation"):
            found.recommendation = _recommendation(cov, xi, settings, inputs, seconds)
    return found


def _add_accuracy(
    found: Findings, xi: xr.Dataset, settings: ReduceSettings, seconds: Mapping[str, float] | None
) -> None:
    cov = found.cov
    found.accuracy = math.sqrt(chi2_n(cov, wishart_sum(cov)))
    if found.is_lc:
        sizes = sorted({*settings.gain_m, settings.m} - {math.inf})
        if sizes:
            with _optional("table of LC's gain"):
                found.efficiency = efficiency(cov, m=sizes, seconds=seconds)
    else:
        xi = xi[["xi"]]
    if len(Parents.of(xi)) >= 4:
        operations = xi["xi"].size * xi.sizes["bin"] * (1 + xi.sizes.get("subset", 0))
        repeats = int(np.clip(_CONVERGENCE_OPERATIONS / operations, 1, _MOST_REPEATS))
        with _optional("convergence curve"):
            found.convergence = convergence(cov, xi, seconds=seconds, repeats=repeats)


def _warn_of_a_noisy_inverse(found: Findings) -> None:
    """Being invertible is not enough: the excess variance of a fit goes as edge / (N − edge)."""
    cov = found.cov
    edge = denoised_modes(cov).limits(Design.of(cov)).edge if found.is_lc else cov.sizes["bin"]
    if cov.attrs["n_mocks"] < 2 * edge:
        warn(
            f"{cov.attrs['n_mocks']:,} mocks are few for {cov.sizes['bin']:,} bins: the inverse of "
            "this covariance is very noisy, and fits with it will scatter much more than they "
            f"report. Use {'roughly' if found.is_lc else 'at least'} {2 * edge:,.0f} mocks, or "
            "fewer bins."
        )


def _add_precision(found: Findings, settings: ReduceSettings, inputs: Inputs) -> None:
    cov = found.cov
    parameters = settings.n_parameters
    if inputs.derivatives is not None:
        parameters = inputs.derivatives.sizes["parameter"]
    if found.definite or settings.repair:
        with _optional("precision matrix"):
            found.precision = precision_matrix(
                cov,
                correction=settings.correction,
                n_parameters=parameters if settings.correction == "percival2022" else None,
                repair=settings.repair,
            )
    if parameters and not found.is_lc:
        with _optional("table of correction factors"):
            found.factors = sample_corrections(cov, n_parameters=parameters)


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
    inputs: Inputs,
    seconds: Mapping[str, float] | None,
) -> xr.Dataset:
    if settings.mock_cost and seconds is None:
        raise InputError(
            "mock_cost is in CPU seconds, and this run has no timings to set beside it. "
            "Leave it out, or call covflow.recommend with seconds."
        )
    return recommend(
        cov if "A" in cov else lc_covariance(xi, m=settings.m),
        inflation=settings.target_inflation,
        accuracy=settings.target_accuracy,
        derivatives=inputs.derivatives,
        mock_cost=settings.mock_cost,
        seconds=seconds,
        max_mocks=settings.max_mocks,
    )
