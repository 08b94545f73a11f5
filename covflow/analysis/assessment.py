"""Choosing the method, and working out all that [reduce] asks to know about its covariance."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from covflow.errors import InputError, Note, listening, warn
from covflow.reduce.covariance.accuracy import chi2_n, convergence, efficiency, whitening_test
from covflow.reduce.covariance.covcov import covcov
from covflow.reduce.covariance.definite import eigenvalue_check
from covflow.reduce.covariance.fitted import Fitted
from covflow.reduce.covariance.jackknife import JACKKNIFE
from covflow.reduce.covariance.joint_model import Prior
from covflow.reduce.covariance.lc import LC
from covflow.reduce.covariance.method import Method, Outline
from covflow.reduce.covariance.methods import METHODS, empirical_estimate, method_of, noise_of
from covflow.reduce.covariance.sample import SAMPLE
from covflow.reduce.data_vector import Parents
from covflow.reduce.inference.comparison import compare
from covflow.reduce.inference.held_out import held_out_of
from covflow.reduce.inference.parameters import scatter_of_fits, signal_axes
from covflow.reduce.inference.precision import (
    USUAL_PARAMETERS,
    precision_matrix,
    sample_corrections,
)
from covflow.reduce.inference.recommend import recommend
from covflow.reduce.inference.verdict import rare_objects
from covflow.reduce.labels import is_lc, name_bins
from covflow.store.variables import add_part
from covflow.workflow.reduce_settings import ReduceSettings

# The measured convergence makes many covariances; it is repeated while that takes about a second.
_CONVERGENCE_OPERATIONS = 1e10
_MOST_REPEATS = 4
_REJECTED_BELOW = 1e-3


def scatter_method(settings: ReduceSettings, subsets: int, m_a: float | None) -> Method:
    """How the scatter of the mocks' whole ξ gives a covariance, with no model."""
    if (asked := METHODS.get(settings.method or "")) in (LC, SAMPLE) and asked:
        return asked
    is_counted_m = m_a is None or math.isclose(subsets * m_a, settings.m)
    return SAMPLE if subsets < 2 or is_counted_m else LC


def choose_method(settings: ReduceSettings, outline: Outline, prior: Prior | None) -> Method:
    """That which is asked for, or the default. Refuses the keys that do not go with it."""
    if prior is not None:
        method: Method = Fitted(prior)
    elif settings.method:
        method = METHODS[settings.method]
    elif outline.mocks is not None and outline.mocks < 2 and outline.has_patches:
        method = JACKKNIFE
    else:
        method = scatter_method(settings, outline.subsets, outline.m_a)
    for needed in [method] * (not method.has_model) + [LC] * settings.has_target:
        if why := needed.why_not(outline):
            raise InputError(why)
    # Beside a model, n_parameters serves the likelihood.
    misplaced = settings.correction or (settings.n_parameters and not method.has_model)
    if misplaced and method.why_no_correction:
        raise InputError(
            f"{'correction' if settings.correction else 'n_parameters'} is for a sample "
            f"covariance. {method.why_no_correction} Leave the key out."
        )
    if settings.repair and method.why_no_repair:
        raise InputError(
            f"repair is for an LC covariance, and {method.why_no_repair}. Leave repair out."
        )
    return method


@contextlib.contextmanager
def optional(what: str) -> Iterator[None]:
    """An analysis that these mocks cannot support must not cost the user the covariance."""
    try:
        yield
    except InputError as error:
        warn(Note(f"no-{what.split()[0]}", f"There is no {what}.", str(error)))


class Assessment:
    """A covariance with the result of each analysis. It warns of each that is not possible."""

    def __init__(
        self,
        cov: xr.Dataset,
        xi: xr.Dataset,
        settings: ReduceSettings,
        derivatives: xr.DataArray | None,
        reference: xr.Dataset | None,
        seconds: Mapping[str, float] | None,
    ) -> None:
        self.results = cov.copy()
        self._cov, self._xi, self._settings = cov, xi, settings
        self._derivatives, self._seconds = derivatives, seconds
        try:
            add_part(self.results, eigenvalue_check(cov))
        except InputError as error:
            text = "Nothing more can be said of this covariance."
            warn(Note("no-assessment", text, str(error)))
            return
        self._add_precision()
        if derivatives is not None:
            self._add_parameters(derivatives)
        if (estimate := empirical_estimate(cov)) is None:
            return
        self._add_accuracy(estimate)
        if reference is not None:
            with optional("test against the reference"):
                self._add_comparison(estimate, reference)
        if settings.has_target:
            with optional("recommendation"):
                self._add_recommendation()

    def _add_precision(self) -> None:
        cov, settings, table = self._cov, self._settings, self._derivatives
        parameters = settings.n_parameters if table is None else table.sizes["parameter"]
        correction = settings.correction or method_of(cov).usual_correction
        fitted = parameters or min(USUAL_PARAMETERS, cov.sizes["bin"])
        choices: dict[str, Any] = {
            "correction": correction,
            "n_parameters": fitted if correction == "percival2022" else None,
            "repair": settings.repair,
        }
        if self.results["positive_definite"] or settings.repair:
            with optional("precision matrix"):
                precision = precision_matrix(cov, **choices)
                record = {key: precision.attrs[key] for key in ("correction", "repair")}
                self.results["precision"] = precision.dims, precision.values, record
                self.results.attrs |= record
        # What the mocks are too few for, or the method does not allow, is left to the verdict.
        if "precision" in self.results:
            with contextlib.suppress(InputError):
                add_part(self.results, held_out_of(cov, self._xi, table, **choices), "held_out")
        warn(*rare_objects(self.results))
        if parameters:
            with contextlib.suppress(InputError):
                add_part(self.results, sample_corrections(cov, n_parameters=parameters), "factors")

    def _add_parameters(self, table: xr.DataArray) -> None:
        results, model = self.results, {"model": "bao" if self._settings.fits_bao else "table"}
        add_part(results, xr.Dataset({"derivatives": table}, attrs=model))
        with optional("parameter covariance"):
            if "precision" in results:
                whitened = np.linalg.cholesky(results["precision"].values).T @ table.values
                _, to_parameters = signal_axes(table.copy(data=whitened))
                results["quoted_error"] = "parameter", np.linalg.norm(to_parameters, axis=1), model
            if not results["positive_definite"]:
                raise InputError("It needs a covariance that is positive definite.")
            if empirical_estimate(self._cov) is None:
                return
            try:
                scatter, notes = scatter_of_fits(self._cov, table, self._settings.draws)
            except InputError:
                # With too many draws that have no inverse, first order is still a lower bound.
                scatter, notes = scatter_of_fits(self._cov, table)
            add_part(results, scatter, "parameters")
            # The summary says "at least", and the advice gives the number of mocks.
            warn(*(note for note in notes if note.code != "unbounded-inflation"))

    def _add_accuracy(self, estimate: xr.Dataset) -> None:
        results, settings, xi = self.results, self._settings, self._xi
        both = {"diagonal": covcov(estimate), "elements": covcov(estimate, of="elements")}
        add_part(results, xr.Dataset(both), "covcov")
        if (not_positive := np.diag(estimate["cov"].values) <= 0).any():
            if not method_of(results).has_model:
                text = (
                    f"The LC variance is not positive in {name_bins(results, not_positive)}, so "
                    "the accuracy cannot be stated."
                )
                warn(Note("negative-variance", text, "More mocks or subsets help."))
            return
        results["accuracy"] = math.sqrt(chi2_n(estimate, noise_of(estimate)))
        if method_of(estimate).is_approximate:  # the rest is about the whole mocks
            return
        if not is_lc(estimate):
            xi = xi[["xi"]]
        elif sizes := sorted({*settings.gain_m, settings.m} - {math.inf}):
            with optional("table of LC's gain"):
                gain = efficiency(estimate, m=sizes, seconds=self._seconds)
                add_part(results, gain, "efficiency")
        if len(Parents.of(xi)) >= 4:
            operations = xi["xi"].size * xi.sizes["bin"] * (1 + xi.sizes.get("subset", 0))
            repeats = int(np.clip(_CONVERGENCE_OPERATIONS / operations, 1, _MOST_REPEATS))
            with optional("convergence curve"):
                curve = convergence(estimate, xi, seconds=self._seconds, repeats=repeats)
                add_part(results, curve, "convergence")

    def _add_comparison(self, estimate: xr.Dataset, reference: xr.Dataset) -> None:
        ours, theirs = estimate.attrs.get("m"), reference.attrs.get("m")
        found = compare(self._cov, reference, self._derivatives)
        add_part(self.results, found.rename(parameter="fitted"), "comparison")
        if ours and theirs and not math.isclose(ours, theirs):
            text = f"The reference is for M = {theirs:g} and this covariance for M = {ours:g}."
            warn(Note("reference-other-m", text))
        if (p_value := found.attrs["p_value"]) < _REJECTED_BELOW:
            chance = f"p = {p_value:.1g}" if p_value > 1e-9 else "p < 1e-9"
            text = "This covariance differs from the reference by more than their noise explains"
            warn(Note("unlike-reference", f"{text} ({chance})."))
        variances = whitening_test(estimate, empirical_estimate(reference) or reference)
        add_part(self.results, variances, "whitening")

    def _add_recommendation(self) -> None:
        settings = self._settings
        if settings.mock_cost and self._seconds is None:
            raise InputError(
                "mock_cost is in CPU seconds, and this run has no timings to set beside it. "
                "Leave it out, or call covflow.recommend with seconds."
            )
        # The mocks that a better pilot would need are left out, beside the recommended number.
        with listening(lambda note: warn(Note(note.code, note.text))):
            designs = recommend(
                LC.estimate(self._xi, settings.m),
                inflation=settings.target_inflation,
                accuracy=settings.target_accuracy,
                derivatives=self._derivatives,
                mock_cost=settings.mock_cost,
                seconds=self._seconds,
                max_mocks=settings.max_mocks,
            )
        add_part(self.results, designs, "recommendation")
