"""Whether a fit made with a covariance quotes honest error bars."""

import math
from typing import NamedTuple

import numpy as np
import scipy
import xarray as xr

from covflow.reduce.covariance.fitted import empirical_estimate
from covflow.reduce.covariance.misfit import REJECTED_BELOW, certain_misfit
from covflow.reduce.covariance.model_fit import whitener
from covflow.reduce.covariance.wishart import matrix, method_of, mock_count, wishart_sum
from covflow.reduce.inference.inverse_bias import (
    TOLERANCE,
    effective_dof,
    mocks_for_bins,
    mocks_to_pass,
)
from covflow.reduce.inference.precision import correction_factor, precision_matrix

__all__ = [
    "REJECTED_BELOW",
    "Verdict",
    "judge",
    "mocks_for_bins",
    "mocks_to_pass",
    "refusal",
    "verdict_of",
]

_FALSE_ALARMS = 0.01  # the chance that noise alone fails one figure or another
# A sample or LC inverse is always too large, so the noise of the test excuses no more than this.
_MOST_BIAS = 0.15
_LOOSEST_CHI2, _LOOSEST_ERROR = 0.15, 1 / 3


class Verdict(NamedTuple):
    usable: bool
    reason: str  # sentences that begin with "Usable" or "Not usable"


def refusal(cause: str) -> Verdict:
    return Verdict(False, f"Not usable in a fit: {cause.rstrip('.')}.")


def verdict_of(results: xr.Dataset) -> Verdict:
    """The verdict that results hold, or one from their matrices if they were stored without."""
    if "usable" in results.attrs:
        return Verdict(bool(results.attrs["usable"]), str(results.attrs["verdict"]))
    return judge(results)


def judge(results: xr.Dataset) -> Verdict:
    """The verdict on `precision`, with its correction or repair, from the variables held_out_*."""
    if "cov" not in results:
        return refusal("one mock gives xi, and a covariance needs more mocks")
    if "precision" not in results:
        return refusal("the covariance cannot be inverted")
    if method_of(results) == "jackknife":
        return refusal(
            "a jackknife cannot be tested on the catalogue that made it, so it is not known "
            "whether its errors are right"
        )
    if "held_out_chi2" in results:
        return _tested(results)
    if method_of(results) == "fitted" or results.attrs.get("repair", "none") != "none":
        return refusal("this covariance has not been tested on held-out mocks")
    return _forecast(results)


class _Errors(NamedTuple):
    """Quoted over true errors: that of a typical fit, then those of the parameters."""

    names: list[str]
    ratios: np.ndarray
    noise: np.ndarray  # relative

    @classmethod
    def of(cls, results: xr.Dataset) -> "_Errors":
        names, kinds = ["a typical parameter"], ["held_out_typical_quoted_over_true"]
        if "held_out_quoted_over_true" in results:
            names += map(str, results["parameter"].values)
            kinds.append("held_out_quoted_over_true")
        ratios, errors = (
            np.hstack([results[kind + end].values for kind in kinds]) for end in ("", "_error")
        )
        return cls(names, ratios, errors / ratios)

    def describe(self, index: int) -> str:
        ratio = self.ratios[index]
        return (
            f"the error of {self.names[index]} is quoted at {ratio:.2f} ± "
            f"{ratio * self.noise[index]:.2f} of the true one"
        )


def _tested(results: xr.Dataset) -> Verdict:
    if (failed := results["held_out_not_definite"].item()) > _FALSE_ALARMS:
        return refusal(f"it can barely be inverted: leaving out one mock ends that in {failed:.0%}")
    is_fitted, errors = method_of(results) == "fitted", _Errors.of(results)
    # Percival's factor widens the errors beyond what χ² asks for, so χ² is judged without that.
    widening = _widening(results)
    chi2, noise = (widening * results[f"held_out_chi2{end}"].item() for end in ("", "_error"))
    found = f"held-out mocks have a chi2 of {chi2:.2f} ± {noise:.2f} per bin"
    misfit = _misfit(results) if is_fitted else ""

    sigmas = -scipy.special.stdtrit(
        mock_count(results) - 1, _FALSE_ALARMS / 2 / (1 + len(errors.names))
    )
    most = math.inf if is_fitted else _MOST_BIAS
    chi2_is_wrong = abs(chi2 - 1) > np.clip(sigmas * noise, TOLERANCE, most)
    # A measured variance is skewed like a χ², which moves the threshold (Cornish & Fisher 1938).
    sigmas += (sigmas**2 - 1) * math.sqrt(8 / mock_count(results)) / 6 * (errors.ratios < 1)
    departures = np.abs(errors.ratios**-2 - 1) / (2 * errors.noise)
    is_wrong = np.abs(errors.ratios - 1) > np.where(departures > sigmas, TOLERANCE, most)
    if chi2_is_wrong or is_wrong.any():
        worst = int(np.argmax(departures * is_wrong))
        return refusal(f"{found}, and {errors.describe(worst)}; both should be 1. {misfit}".strip())
    if misfit and _error_left(results) > (1 + TOLERANCE) ** 2 - 1:
        return refusal(f"there are too few mocks to make up for the model. {misfit}")

    each = float(np.median(errors.noise[1:])) if len(errors.names) > 1 else 0.0
    tightness = f"chi2 to {noise:.0%} and a typical error bar to {errors.noise[0]:.0%}"
    tightness += f" (that of any one parameter to about {each:.0%})" * (each > 0)
    if noise > _LOOSEST_CHI2 or each > _LOOSEST_ERROR:
        return refusal(
            f"{mock_count(results):,} mocks are too few to test it: they check {tightness}"
        )
    reason = (
        f"Usable{_condition(results)}: {found}, and {errors.describe(0)}. The test checks "
        f"{tightness}. {misfit}"
    ).strip()
    if widening != 1:
        reason += f" For goodness of fit, multiply the chi2 from this matrix by {widening:.2f}."
    return Verdict(True, reason)


def _condition(results: xr.Dataset) -> str:
    made = {key: results.attrs.get(key, "none") for key in ("correction", "repair")}
    return "".join(f" with the {key} {name}" for key, name in made.items() if name != "none")


def _applied_factor(results: xr.Dataset) -> float:
    return float(np.vdot(results["precision"].values, results["cov"].values) / results.sizes["bin"])


def _widening(results: xr.Dataset) -> float:
    if results.attrs.get("correction") != "percival2022":
        return 1.0
    return correction_factor(results, "hartlap", None) / _applied_factor(results)


def _misfit(results: xr.Dataset) -> str:
    p_value, misfit, shrinkage = (results.attrs[key] for key in ("p_value", "misfit", "shrinkage"))
    if p_value >= REJECTED_BELOW:
        return ""
    chance = f"p = {p_value:.1g}" if p_value > 1e-9 else "p < 1e-9"
    return (
        f"The model does not fit the mocks ({chance}): its variances are off by about "
        f"{misfit:.0%}, and it has a weight of {shrinkage:.0%}."
    )


def _error_left(results: xr.Dataset) -> float:
    """The mean square error of a fitted covariance, which is what it adds to a fit's variance."""
    shrinkage, whiten = results.attrs["shrinkage"], whitener(matrix(results))
    noise = wishart_sum(empirical_estimate(results)).in_basis(whiten.T).element_variance()
    of_model = (shrinkage * certain_misfit(results.attrs)) ** 2
    return float(of_model + (1 - shrinkage) ** 2 * noise.sum() / len(noise))


def _forecast(results: xr.Dataset) -> Verdict:
    """Without a held-out test, from the bias that the inverse has for Gaussian ξ."""
    size, dof = results.sizes["bin"], effective_dof(results, precision_matrix(results).values)
    if dof <= size + 3:
        return refusal(
            f"with {mock_count(results):,} mocks for {size} bins its inverse is all noise"
        )
    chi2 = _applied_factor(results) * dof / (dof - size - 1)
    ratio = math.sqrt((dof - size) / (dof - 1) / chi2)
    found = (
        f"in theory, other mocks have a chi2 of {chi2 * _widening(results):.2f} per bin, and an "
        f"error is quoted at {ratio:.2f} of the true one"
    )
    if max(abs(chi2 * _widening(results) - 1), abs(ratio - 1)) > TOLERANCE:
        return refusal(f"{found}; both should be 1")
    return Verdict(
        True, f"Usable{_condition(results)}: {found}. Reduce again to test it on held-out mocks."
    )
