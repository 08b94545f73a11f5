"""Whether a fit made with a covariance quotes honest error bars."""

import math
from typing import NamedTuple

import numpy as np
import scipy
import xarray as xr

from covflow.reduce.covariance.methods import method_of, noise_of
from covflow.reduce.covariance.wishart import TOLERANCE, mock_count
from covflow.reduce.inference.precision import correction_factor, precision_matrix

_FALSE_ALARMS = 0.01  # the chance that noise alone fails one figure or another
# A sample or LC inverse is always too large, so the noise of the test excuses no more than this.
_MOST_BIAS = 0.15
_LOOSEST_CHI2, _LOOSEST_ERROR = 0.15, 1 / 3


class Verdict(NamedTuple):
    usable: bool
    code: str
    headline: str
    reason: str

    def __str__(self) -> str:
        return f"{self.headline}: {self.reason}"

    def attributes(self) -> dict[str, int | str]:
        return {"usable": int(self.usable), "verdict": str(self), "verdict_code": self.code}


def refusal(code: str, cause: str) -> Verdict:
    return Verdict(False, code, "Not usable in a fit", f"{cause.rstrip('.')}.")


def verdict_of(results: xr.Dataset) -> tuple[bool, str]:
    """The verdict that results hold, or one from their matrices if they were stored without."""
    attrs = results.attrs if "usable" in results.attrs else judge(results).attributes()
    return bool(attrs["usable"]), str(attrs["verdict"])


def judge(results: xr.Dataset) -> Verdict:
    """The verdict on `precision`, with its correction or repair, from the variables held_out_*."""
    if "cov" not in results:
        return refusal("one-mock", "one mock gives xi, and a covariance needs more mocks")
    if "precision" not in results:
        return refusal("no-inverse", "the covariance cannot be inverted")
    if why := method_of(results).why_no_test:
        return refusal("untested", f"{why}, so it is not known whether its errors are right")
    if "held_out_chi2" in results:
        return _tested(results)
    if method_of(results).has_model or results.attrs.get("repair", "none") != "none":
        return refusal("untested", "this covariance has not been tested on held-out mocks")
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
        cause = f"it can barely be inverted: leaving out one mock ends that in {failed:.0%}"
        return refusal("no-inverse", cause)
    method, errors = method_of(results), _Errors.of(results)
    # Percival's factor widens the errors beyond what χ² asks for, so χ² is judged without that.
    widening = _widening(results)
    chi2, noise = (widening * results[f"held_out_chi2{end}"].item() for end in ("", "_error"))
    found = f"held-out mocks have a chi2 of {chi2:.2f} ± {noise:.2f} per bin"
    misfit = method.misfit(results)
    of_model = f" {misfit.text}" if misfit else ""

    sigmas = -scipy.special.stdtrit(
        mock_count(results) - 1, _FALSE_ALARMS / 2 / (1 + len(errors.names))
    )
    most = math.inf if method.has_model else _MOST_BIAS
    chi2_is_wrong = abs(chi2 - 1) > np.clip(sigmas * noise, TOLERANCE, most)
    # A measured variance is skewed like a χ², which moves the threshold (Cornish & Fisher 1938).
    sigmas += (sigmas**2 - 1) * math.sqrt(8 / mock_count(results)) / 6 * (errors.ratios < 1)
    departures = np.abs(errors.ratios**-2 - 1) / (2 * errors.noise)
    is_wrong = np.abs(errors.ratios - 1) > np.where(departures > sigmas, TOLERANCE, most)
    if chi2_is_wrong or is_wrong.any():
        worst = int(np.argmax(departures * is_wrong))
        return refusal(
            "wrong", f"{found}, and {errors.describe(worst)}; both should be 1.{of_model}"
        )
    if misfit and misfit.error_left > (1 + TOLERANCE) ** 2 - 1:
        return refusal("misfit", f"there are too few mocks to make up for the model.{of_model}")

    each = float(np.median(errors.noise[1:])) if len(errors.names) > 1 else 0.0
    tightness = f"chi2 to {noise:.0%} and a typical error bar to {errors.noise[0]:.0%}"
    tightness += f" (that of any one parameter to about {each:.0%})" * (each > 0)
    if noise > _LOOSEST_CHI2 or each > _LOOSEST_ERROR:
        return refusal(
            "weak-test",
            f"{mock_count(results):,} mocks are too few to test it: they check {tightness}",
        )
    reason = f"{found}, and {errors.describe(0)}. The test checks {tightness}.{of_model}"
    if widening != 1:
        reason += f" For goodness of fit, multiply the chi2 from this matrix by {widening:.2f}."
    return Verdict(True, "tested", f"Usable{_condition(results)}", reason)


def _condition(results: xr.Dataset) -> str:
    made = {key: results.attrs.get(key, "none") for key in ("correction", "repair")}
    return "".join(f" with the {key} {name}" for key, name in made.items() if name != "none")


def _applied_factor(results: xr.Dataset) -> float:
    return float(np.vdot(results["precision"].values, results["cov"].values) / results.sizes["bin"])


def _widening(results: xr.Dataset) -> float:
    if results.attrs.get("correction") != "percival2022":
        return 1.0
    return correction_factor(results, "hartlap", None) / _applied_factor(results)


def _forecast(results: xr.Dataset) -> Verdict:
    """Without a held-out test, from the bias that the inverse has for Gaussian ξ."""
    size, dof = (
        results.sizes["bin"],
        noise_of(results).effective_dof(precision_matrix(results).values),
    )
    if dof <= size + 3:
        return refusal(
            "wrong", f"with {mock_count(results):,} mocks for {size} bins its inverse is all noise"
        )
    chi2 = _applied_factor(results) * dof / (dof - size - 1)
    ratio = math.sqrt((dof - size) / (dof - 1) / chi2)
    found = (
        f"in theory, other mocks have a chi2 of {chi2 * _widening(results):.2f} per bin, and an "
        f"error is quoted at {ratio:.2f} of the true one"
    )
    if max(abs(chi2 * _widening(results) - 1), abs(ratio - 1)) > TOLERANCE:
        return refusal("wrong", f"{found}; both should be 1")
    reason = f"{found}. Reduce again to test it on held-out mocks."
    return Verdict(True, "theory", f"Usable{_condition(results)}", reason)
