"""What a reduction found, and what else its report says about the run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from covflow.reduce.covariance.fitted import empirical_estimate
from covflow.reduce.inference.verdict import Verdict

# Parts that are stored side by side, as <part>_<variable>.
_PREFIXED = (
    "covcov",
    "efficiency",
    "convergence",
    "whitening",
    "factors",
    "parameters",
    "recommendation",
    "held_out",
    "jackknife",
)
_SHARED_DIMS = ("bin", "bin2", "parameter", "parameter2", "design")


@dataclass(frozen=True)
class RunFacts:
    title: str = "covflow"
    workflow: str = ""  # the text of the workflow file
    versions: Mapping[str, str] = field(default_factory=dict)  # by package
    failed: Mapping[str, str] = field(default_factory=dict)  # the cause, by mock
    input_warnings: Sequence[str] = ()  # warnings about the inputs, from before the counting
    objections: Sequence[str] = ()  # faults of the ensemble, each of which forbids "usable"
    redshifts: Mapping[str, float] = field(default_factory=dict)  # effective, by statistic
    sources: Mapping[str, str] = field(default_factory=dict)  # attrs that name the counts reduced
    regions: Sequence[str] = ()  # those that were combined, or the one that was chosen
    # By catalogue, such as "mocks" or "NGC z1 randoms": its files, weight, cut and size, in words.
    catalogues: Mapping[str, str] = field(default_factory=dict)
    # By region, or under "": some randoms as rows of x, y, z and jackknife patch.
    patch_points: Mapping[str, np.ndarray] = field(default_factory=dict)
    patches_on_sky: bool = True  # or else in a box
    # What follows `covflow reduce` to repeat this reduction: the folder and options such as
    # --output; and the keys of [reduce] that were chosen in place of the workflow's.
    arguments: Sequence[str] = ()
    choices: Mapping[str, object] = field(default_factory=dict)
    # Mean CPU seconds per mock for "load", "dd" and one "subset".
    seconds: Mapping[str, float] | None = None


@dataclass
class Findings:
    """A covariance with the result of each analysis, or None where there is none."""

    cov: xr.Dataset  # from one mock it has only `mean`
    verdict: Verdict = Verdict(False, "")  # noqa: RUF009
    accuracy: float | None = None
    diagnostics: xr.Dataset | None = None
    eigenvalues: xr.Dataset | None = None
    precision: xr.DataArray | None = None
    covcov: xr.Dataset | None = None
    efficiency: xr.Dataset | None = None
    convergence: xr.Dataset | None = None
    whitening: xr.Dataset | None = None
    factors: xr.Dataset | None = None
    parameters: xr.Dataset | None = None
    recommendation: xr.Dataset | None = None
    held_out: xr.Dataset | None = None
    jackknife: xr.Dataset | None = None
    # The `derivatives` (bin, parameter), and the `quoted_error` of a fit with the precision matrix.
    fit: xr.Dataset | None = None
    advice: list[str] = field(default_factory=list)  # an indented line is a command
    has_mocks: bool = True  # or else the one row is the observed catalogue
    bases: Mapping[str, Callable] = field(default_factory=dict)  # of amplitudes, by statistic
    warnings: list[str] = field(default_factory=list)

    @property
    def method(self) -> str:
        return self.cov.attrs.get("method", "")

    @property
    def estimate(self) -> xr.Dataset | None:
        """The sample or LC covariance of the mocks, before any model was fitted to it."""
        if self.method not in ("lc", "sample", "fitted"):
            return None
        predicted = {name: self.cov[name] for name in ("predicted_B",) if name in self.cov}
        return empirical_estimate(self.cov).assign(predicted)

    @property
    def is_lc(self) -> bool:
        return "A" in self.cov and self.method != "jackknife"

    @property
    def definite(self) -> bool:
        return self.eigenvalues is not None and bool(self.eigenvalues["positive_definite"])

    @property
    def repair(self) -> str:
        return "none" if self.precision is None else self.precision.attrs["repair"]

    def flattened(self) -> xr.Dataset:
        """Everything in one Dataset that is still a covariance, as covariance.zarr holds it."""
        results = self.cov.assign_attrs(
            warnings=self.warnings, usable=int(self.verdict.usable), verdict=self.verdict.reason
        )
        if self.accuracy is not None:
            results["accuracy"] = self.accuracy
        if self.precision is not None:
            results["precision"] = self.precision.variable.copy(deep=False)
            record = {key: self.precision.attrs[key] for key in ("correction", "repair")}
            results["precision"].attrs = record
            results.attrs |= record
        for part in (self.diagnostics, self.eigenvalues, self.fit):
            if part is not None:
                results.update(self._own_variables(part, ""))
        for name in _PREFIXED:
            if (part := getattr(self, name)) is not None:
                results.update(self._own_variables(part, f"{name}_"))
        return results

    def _own_variables(self, part: xr.Dataset, prefix: str) -> dict[str, xr.Variable]:
        """The variables of `part`, renamed, each with the attrs that the covariance lacks."""

        def renamed(name: object) -> str:
            return str(name) if name in _SHARED_DIMS else f"{prefix}{name}"

        def own(attrs: Mapping) -> dict:
            known = (*self.cov.attrs, "warnings")
            return {key: value for key, value in attrs.items() if key not in known}

        return {
            renamed(name): xr.Variable(
                [renamed(dim) for dim in variable.dims],
                variable.values,
                own(part.attrs | variable.attrs),
            )
            for name, variable in part.variables.items()
            if name not in self.cov.coords
        }
