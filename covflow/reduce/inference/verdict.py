"""Whether a fit made with a covariance quotes honest error bars."""

import math
from typing import NamedTuple

import numpy as np
import scipy
import xarray as xr

from covflow.errors import Note
from covflow.reduce.covariance.method import ANY_FIT
from covflow.reduce.covariance.methods import empirical_estimate, method_of, noise_of
from covflow.reduce.covariance.patches import PATCHES
from covflow.reduce.covariance.wishart import TOLERANCE, mock_count
from covflow.reduce.inference.precision import correction_factor, precision_matrix

_FALSE_ALARMS = 0.01  # the chance that noise alone fails one figure or another
# A sample or LC inverse is always too large, so the noise of the test excuses no more than this.
_MOST_BIAS = 0.15
_MOST_EXCESS = 0.25  # of an error over that from patches, which miss a little of it
_LOOSEST_CHI2, _LOOSEST_ERROR = 0.15, 1 / 3
_TIGHT_AT_WORST = 0.12  # the noise of the test of any one error bar
TIGHT_BY_PATCH = 0.06
_HEAVY_TAIL = 2  # the noise of one error over the least
_RULING_SHARE = 0.2  # of a variance, from one mock
_MANY_PATCHES = 100


class Verdict(NamedTuple):
    usable: bool
    code: str
    headline: str
    reason: str
    fits: str = "none"  # the kind that it is usable for

    def __str__(self) -> str:
        return f"{self.headline}: {self.reason}"

    def attributes(self) -> dict[str, int | str]:
        found = {"verdict": str(self), "verdict_code": self.code, "usable_for": self.fits}
        return {"usable": int(self.usable), **found}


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
    why = method_of(results).why_no_test
    if why or empirical_estimate(results) is None:
        why = why or "one catalogue leaves nothing to test its covariance on"
        return refusal("untested", f"{why}, so it is not known whether its errors are right")
    if "held_out_chi2" in results:
        return _tested(results)
    if method_of(results).is_approximate or results.attrs.get("repair", "none") != "none":
        return refusal("untested", "this covariance has not been tested on held-out mocks")
    return _forecast(results)


class _Errors(NamedTuple):
    """Quoted over true errors: that of a typical fit, then of the probes and the parameters."""

    names: np.ndarray
    ratios: np.ndarray
    noise: np.ndarray  # relative
    is_probe: np.ndarray

    @classmethod
    def of(cls, results: xr.Dataset, prefix: str) -> "_Errors":
        stems = [f"{prefix}_{kind}quoted_over_true" for kind in ("typical_", "probe_", "")]
        stems = [stem for stem in stems if stem in results]
        dims = [results[stem].dims for stem in stems[1:]]
        names = [(str(name), dim == "probe") for (dim,) in dims for name in results[dim].values]
        labels, is_probe = zip(("a typical parameter", False), *names, strict=True)
        ratios, errors = (
            np.hstack([results[stem + end].values for stem in stems]) for end in ("", "_error")
        )
        return cls(np.array(labels), ratios, errors / ratios, np.array(is_probe))

    @property
    def of_one_fit(self) -> np.ndarray:
        """The noise of each single error bar."""
        return self.noise[1:] if len(self.noise) > 1 else self.noise

    def describe(self, index: int | np.intp) -> str:
        ratio = self.ratios[index]
        return (
            f"the error of {self.names[index]} is quoted at {ratio:.2f} ± "
            f"{ratio * self.noise[index]:.2f} of the true one"
        )

    def ruled_by_few(self) -> str | None:
        """Which variance is much noisier than the others, as it is where rare objects decide it."""
        index = self.noise.argmax()
        if self.noise[index] <= max(_HEAVY_TAIL * self.of_one_fit.min(), TOLERANCE / 2):
            return None
        return (
            f"a few patches rule the variance of {self.names[index]}, so its error is known only "
            f"to {self.noise[index]:.0%}"
        )

    def departures(self, mocks: int) -> np.ndarray:
        """From 1, over the most that the noise of a test on so many mocks can explain."""
        sigmas = _sigmas(mocks, len(self.names))
        # A variance is skewed like a χ², which moves the threshold (Cornish & Fisher 1938).
        skewed = sigmas + (sigmas**2 - 1) * math.sqrt(8 / mocks) / 6 * (self.ratios < 1)
        return np.abs(self.ratios**-2 - 1) / (2 * self.noise) / skewed


def _sigmas(mocks: int, figures: int) -> float:
    return float(-scipy.special.stdtrit(mocks - 1, _FALSE_ALARMS / 2 / (1 + figures)))


class _Test:
    """The held-out test of some results, on whole mocks and on any patches."""

    def __init__(self, results: xr.Dataset) -> None:
        self.results, self.method, self.mocks = results, method_of(results), mock_count(results)
        self.errors = _Errors.of(results, "held_out")
        has_patches = "held_out_patch_chi2" in results
        self.by_patch = _Errors.of(results, "held_out_patch") if has_patches else None
        # Percival's factor widens the errors beyond what χ² asks for, so χ² is judged without that.
        self.widening = _widening(results)
        self.chi2, self.noise = (
            self.widening * results[f"held_out_chi2{end}"].item() for end in ("", "_error")
        )
        self.found = f"held-out mocks have a chi2 of {self.chi2:.2f} ± {self.noise:.2f} per bin"
        self.misfit = self.method.misfit(results)
        self.of_model = f" {self.misfit.text}" if self.misfit else ""

    def fault(self) -> Verdict | None:
        """What the test has shown to be wrong."""
        errors, most = self.errors, math.inf if self.method.is_approximate else _MOST_BIAS
        allowed = np.clip(_sigmas(self.mocks, len(errors.names)) * self.noise, TOLERANCE, most)
        departures = errors.departures(self.mocks)
        excused = np.where(errors.is_probe, math.inf, most)
        is_wrong = np.abs(errors.ratios - 1) > np.where(departures > 1, TOLERANCE, excused)
        if abs(self.chi2 - 1) > allowed or is_wrong.any():
            worst = errors.describe(np.argmax(departures * is_wrong))
            return refusal("wrong", f"{self.found}, and {worst}; both should be 1.{self.of_model}")
        if patches := self.by_patch:
            departures = patches.departures(_MANY_PATCHES)
            is_off = (patches.ratios < 1 - TOLERANCE) | (patches.ratios > 1 + _MOST_EXCESS)
            if (is_wrong := is_off & (departures > 1)).any():
                worst = patches.describe(np.argmax(departures * is_wrong))
                return refusal("wrong", f"in held-out patches {worst}.{self.of_model}")
        if self.misfit and self.misfit.error_left > (1 + TOLERANCE) ** 2 - 1:
            cause = f"there are too few mocks to make up for the model.{self.of_model}"
            return refusal("misfit", cause)
        return self._outlier()

    def _outlier(self) -> Verdict | None:
        share = float(self.results.get("held_out_largest_share", 0))
        chance = _FALSE_ALARMS / (self.mocks * len(self.errors.names))
        if share <= max(scipy.special.betainccinv(0.5, self.mocks / 2 - 1, chance), _RULING_SHARE):
            return None
        return refusal(
            "outlier",
            f"one of the {self.mocks:,} mocks makes up {share:.0%} of the variance of a fit, so "
            "that error bar cannot be known from them",
        )

    def grounds(self) -> Verdict:
        """For a matrix with no fault: why it can be trusted, or that this cannot be told."""
        results, errors, patches = self.results, self.errors, self.by_patch
        each, worst = float(np.median(errors.of_one_fit)), errors.of_one_fit.max()
        checks = f"chi2 to {self.noise:.0%} and each error bar to about {each:.0%}"
        is_tight = each <= self.method.tight_test(results) and worst <= _TIGHT_AT_WORST
        has_enough = self.mocks >= PATCHES.fewest_mocks
        if patches and patches.of_one_fit.max() <= TIGHT_BY_PATCH and has_enough:
            checks += f", and their patches each to {max(patches.of_one_fit.max(), 0.01):.0%}"
            is_tight = True
        elif patches and not is_tight and self.method.is_approximate:
            if rare := patches.ruled_by_few():
                return _unknown("rare-objects", rare)
            checks += f", and their patches one error bar to {patches.of_one_fit.max():.0%}"
        if is_tight:
            why = f"The mocks check {checks}, which is tight enough for {ANY_FIT}."
            return self._passed("tested", ANY_FIT, why)
        is_bao = "derivatives" in results and results["derivatives"].attrs.get("model") == "bao"
        known = self.method.known_to_serve(results, is_bao=is_bao)
        if not known or self.noise > _LOOSEST_CHI2 or each > _LOOSEST_ERROR:
            return _unknown("weak-test", f"{self.mocks:,} mocks check only {checks}")
        return self._passed("validated", known.fits, f"The mocks check {checks}, and {known.why}.")

    def _passed(self, code: str, fits: str, why: str) -> Verdict:
        reason = f"{self.found}, and {self.errors.describe(0)}. {why}{self.of_model}"
        if self.widening > 1.005:
            reason += (
                f" For goodness of fit, multiply the chi2 from this matrix by {self.widening:.2f}."
            )
        headline = "Usable" + f" for {fits}" * (fits != ANY_FIT) + _condition(self.results)
        return Verdict(True, code, headline, reason, fits)


def _unknown(code: str, cause: str) -> Verdict:
    return refusal(code, f"whether its errors are right cannot be told, as {cause}")


def _tested(results: xr.Dataset) -> Verdict:
    if (failed := results["held_out_not_definite"].item()) > _FALSE_ALARMS:
        cause = f"it can barely be inverted: leaving out one mock ends that in {failed:.0%}"
        return refusal("no-inverse", cause)
    test = _Test(results)
    return test.fault() or test.grounds()


def rare_objects(results: xr.Dataset) -> list[Note]:
    """A note if the tails of the patches are so heavy that an error is probably too small."""
    if "held_out_patch_chi2" not in results:
        return []
    if not (cause := _Errors.of(results, "held_out_patch").ruled_by_few()):
        return []
    text = f"A{cause[1:]}. It is probably too small, as rarer objects have not been seen."
    return [Note("rare-objects", text, "Cut more mocks into patches.")]


def _condition(results: xr.Dataset) -> str:
    """What was done to `precision` that the user must not leave out."""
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
    size = results.sizes["bin"]
    dof = noise_of(results).effective_dof(precision_matrix(results).values)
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
    return Verdict(True, "theory", f"Usable{_condition(results)}", reason, ANY_FIT)
