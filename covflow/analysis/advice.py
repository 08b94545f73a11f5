"""One piece of advice: the mocks that a usable covariance needs, and what to do with fewer."""

import json
import math
import shlex
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from covflow.analysis.assessment import scatter_method
from covflow.analysis.data_vector import Counted, join
from covflow.errors import InputError
from covflow.pairs.bins import BIN_AXES
from covflow.reduce.covariance.cell_grid import why_not_fitted
from covflow.reduce.covariance.fitted import FITTED
from covflow.reduce.covariance.lc import LC, mocks_for_bins
from covflow.reduce.covariance.method import Method, Outline
from covflow.reduce.covariance.methods import METHODS, empirical_estimate, method_of
from covflow.reduce.covariance.patches import PATCHES
from covflow.reduce.covariance.sample import SAMPLE
from covflow.reduce.covariance.wishart import Design
from covflow.reduce.data_vector import has_subsets
from covflow.reduce.inference.bao_derivatives import FEWEST_BINS
from covflow.reduce.inference.held_out import held_out_of
from covflow.reduce.inference.precision import precision_matrix
from covflow.reduce.inference.verdict import TIGHT_BY_PATCH, Verdict, judge
from covflow.reduce.labels import curves
from covflow.report.findings import Advice, RunFacts
from covflow.store.variables import add_part
from covflow.workflow.keys import USUAL_PATCHES, JackknifeKeys
from covflow.workflow.reduce_settings import ReduceSettings

if TYPE_CHECKING:  # a reduction need not wait for the kernel, which this imports
    from covflow.workflow.workflow import Workflow

Remedy = tuple[str, dict[str, Any]]  # what it does, and its keys of [reduce]

_SPARE_MOCKS = 20  # beyond the bins, for a corrected sample covariance
_MARGIN = 0.8  # on the bins that would just pass
_MOST_TRIALS = 4
_INDEPENDENT_SHARE = 0.4  # of the patches, as neighbours share pairs and a few hold rare objects
_DOF_PER_BIN = 5


def advise(
    results: xr.Dataset,
    verdict: Verdict,
    xi: xr.Dataset,
    settings: ReduceSettings,
    facts: RunFacts,
    *,
    can_rebin: bool,
) -> Advice | None:
    """For a covariance that failed its test."""
    if "eigenvalues" not in results:
        return None
    if (estimate := empirical_estimate(results)) is None:
        return _advice(*_without_mocks(results, xi, settings), facts)
    if not results["positive_definite"] and "mocks_needed" not in results:
        return Advice("leave out repeated mocks, and bins that are combinations of others.")
    mocks, method = estimate.attrs["n_mocks"], method_of(estimate)
    if cure := _better_test(results, verdict, xi, settings):
        return _advice(cure[0] + _count_patches(xi, can_rebin), cure[1], facts)
    needed = max(method.mocks_to_pass(estimate), mocks)
    shortage = TooFewMocks(xi, mocks, needed, settings, method, can_rebin)
    need = _what_is_needed(results, shortage) + _count_patches(xi, can_rebin)
    return _advice(need, shortage.remedies(), facts)


def _better_test(
    results: xr.Dataset, verdict: Verdict, xi: xr.Dataset, settings: ReduceSettings
) -> tuple[str, list[Remedy]] | None:
    """Where the test has found no fault in the matrix, but cannot vouch for it."""
    mocks, method = results.attrs["n_mocks"], method_of(results)
    if verdict.code == "outlier":
        return "look at the mocks that stand out. If they are sound, use more mocks.", []
    is_loose = verdict.code in ("weak-test", "rare-objects")
    if not (is_loose and method.is_approximate and mocks >= method.fewest_mocks):
        return None
    if "held_out_patch_chi2" in results:
        errors = results["held_out_patch_probe_quoted_over_true_error"].values
        more = max((errors.max(initial=0) / TIGHT_BY_PATCH) ** 2 / _MARGIN, 2)
        needed = _rounded(math.ceil(more * xi.sizes["cut_mock"]))
        return f"a tight test needs about {needed:,} mocks that are cut into patches.", []
    ratios = [results[f"held_out_probe_quoted_over_true{end}"] for end in ("_error", "")]
    noise = float((ratios[0] / ratios[1]).median()) if ratios[0].size else (2 * mocks) ** -0.5
    needed = math.ceil(mocks * (noise / (_MARGIN**0.5 * method.tight_test(results))) ** 2)
    remedies: list[Remedy] = []
    has_fit = settings.fits_bao or settings.derivatives
    if not has_fit and method.known_to_serve(results, is_bao=True):
        remedies.append(("use it for a BAO fit, which it is known to serve", {"fit": "bao"}))
    needed = _rounded(max(needed, math.ceil(1.5 * mocks)))
    return f"a tight test needs about {needed:,} mocks.", remedies


def _count_patches(xi: xr.Dataset, has_counts: bool) -> str:
    if "xi_patch" in xi or not has_counts:
        return ""
    return (
        ' The safest cure needs far fewer: set method = "patches" in [reduce] of the workflow and '
        "run it again, which counts the mocks patch by patch."
    )


def advise_on_randoms(
    results: xr.Dataset, xi: xr.Dataset, settings: ReduceSettings, facts: RunFacts
) -> Advice | None:
    """For a covariance that is sound, but not for the randoms of the observed catalogue."""
    if not has_subsets(xi):
        return None
    keys = {"m": results.attrs["observed_m"]}
    if METHODS.get(settings.method or "") is SAMPLE:
        keys["method"] = (LC if why_not_fitted(xi) else FITTED).name
    remedy = "make it for the randoms of the observed catalogue", keys
    return _advice("the counts serve any number of randoms.", [remedy], facts)


def _advice(need: str, remedies: Iterable[Remedy], facts: RunFacts) -> Advice:
    def in_workflow(keys: Mapping[str, Any]) -> str:
        lines = " and ".join(f"{key} = {_as_toml(value)}" for key, value in keys.items())
        return f" (to keep that, set {lines} in the workflow's [reduce])" * bool(facts.workflow)

    steps = [(what + in_workflow(keys), reduce_command(facts, keys)) for what, keys in remedies]
    return Advice(need, steps)


def _what_is_needed(results: xr.Dataset, shortage: "TooFewMocks") -> str:
    size, mocks, method = results.sizes["bin"], shortage.mocks, method_of(results)
    if (asked := shortage.asked) and mocks < asked.fewest_mocks:
        return f"the {asked.title} method needs at least {asked.fewest_mocks} mocks."
    if "recommendation_n_mocks" in results:  # which gives the number for the user's own goal
        return f"there are too few mocks for {size:,} bins."
    if method.is_approximate and not method.misfit(results) and results["positive_definite"]:
        return f"with about {_rounded(4 * mocks):,} mocks it would follow their own scatter more."
    if shortage.needed == mocks:
        return "these mocks would be enough for a Gaussian xi. Look for outlying mocks."
    return (
        f"the {shortage.method.title} covariance needs about {_rounded(shortage.needed):,} mocks "
        f"to be usable in {size:,} bins{' without the model' * method.has_model}."
    )


def _without_mocks(
    results: xr.Dataset, xi: xr.Dataset, settings: ReduceSettings
) -> tuple[str, list[Remedy]]:
    need = "only a covariance from mocks can be tested."
    need += f" That from their patches needs {PATCHES.fewest_mocks} mocks or more."
    if xi.sizes.get("cut_mock", 0) >= PATCHES.fewest_mocks:
        return need, [("use that", {"method": PATCHES.name})]
    if results["positive_definite"]:
        return need, []
    # Half as many bins as patches leave an inverse, if a noisy one.
    patches, size = results.attrs["n_patches"], results.sizes["bin"]
    bins = results.drop_vars("xi")  # whose mocks are too few to try wider bins on
    wider = TooFewMocks(bins, patches, max(2 * size, patches), settings, SAMPLE).wider_bins()
    return need, [(f"{what}, for a covariance that has an inverse", keys) for what, keys in wider]


def plan_advice(workflow: "Workflow", mocks: int) -> list[str]:
    """Whether so many mocks can serve the bins of a checked workflow, and what to do if not."""
    settings, subsets, m_a = workflow.reduce, workflow.ensemble.subsets, workflow.ensemble.m_a
    asked = METHODS.get(settings.method or "")
    if mocks < 2 or (asked and asked.why_no_test):
        return []
    bins = _bins_of(workflow)
    subject = f"{mocks:,} mocks for {bins.sizes['bin']:,} bins"
    if asked and mocks < asked.fewest_mocks:
        return [
            f"{subject} are too few: the {asked.title} method needs at least {asked.fewest_mocks}."
        ]
    if settings.needs_patches and workflow.jackknife:
        return [f"{subject}: {_patch_forecast(workflow.jackknife, mocks, bins.sizes['bin'])}"]
    if settings.prior or (asked and asked.has_model):
        return [f"{subject} can serve the fitted method, if its model passes the test on them."]
    method = scatter_method(settings, subsets, m_a if subsets else None)
    design = Design(subsets, m_a, settings.m) if method is LC else None
    needed = mocks_for_bins(bins.sizes["bin"], design)
    is_corrected = settings.correction == "percival2022"
    if mocks >= needed or (is_corrected and mocks >= bins.sizes["bin"] + _SPARE_MOCKS):
        return [f"{subject} are enough for the {method.title} covariance."]
    lines = [
        f"{subject} are {'probably ' * (design is not None)}too few: the {method.title} covariance "
        f"needs {'up to' if design else 'about'} {_rounded(needed):,} to be usable. The counts "
        "serve any later choice of [reduce]."
    ]
    lines.append(_count_patches(bins, has_counts=True).strip())
    can_rebin = not any(each.projection for each in workflow.statistics.values())
    remedies = TooFewMocks(bins, mocks, needed, settings, method, can_rebin).remedies()
    for number, (what, keys) in enumerate(remedies):
        lines += [f"{'Or' if number else 'With these keys of [reduce], you can'} {what}:"]
        lines += [f"  {key} = {_as_toml(value)}" for key, value in keys.items()]
    return lines


def _patch_forecast(keys: JackknifeKeys, mocks: int, bins: int) -> str:
    cut = min(mocks, keys.mocks or mocks)
    patches = keys.patches * (keys.shells or 1) if keys.patches else USUAL_PATCHES
    dof = (cut - 1) * patches * _INDEPENDENT_SHARE
    made = f"{cut:,} mocks in about {patches:,} patches each are worth about {_rounded(int(dof)):,}"
    if dof < _DOF_PER_BIN * bins:
        return f'{made}, which is too few. Cut more mocks, or take method = "fitted".'
    return (
        f"{made}. Their noise should widen an error bar by about {bins / (dof - bins) / 2:.0%}, "
        "and an error may be quoted some per cent too small."
    )


def _bins_of(workflow: "Workflow") -> xr.Dataset:
    parts = {}
    for name, projection in workflow.projections.items():
        statistic, outline = workflow.statistics[name], xr.Dataset({"dd": 0, "dr": 0, "rr": 0})
        if statistic.basis:
            outline.coords["component"] = range(statistic.basis.size)
        binning = projection.model_copy(
            update={"estimator": None, "poisson_errors": False, "remove_bias": False}
        )
        parts[name] = Counted(outline, binning, statistic.bins.edges).labels()
    return join(parts)


@dataclass(frozen=True)
class TooFewMocks:
    """The other choices of [reduce] that make do with them."""

    bins: xr.Dataset  # their labels, and ξ of the mocks if they have been counted
    mocks: int
    needed: int
    settings: ReduceSettings
    method: Method  # with no model
    can_rebin: bool = True

    @property
    def asked(self) -> Method | None:
        return METHODS.get(self.settings.method or "")

    @property
    def _without_model(self) -> dict[str, Any]:
        return {"method": self.method.name} if self.asked and self.asked.has_model else {}

    def remedies(self) -> Iterator[Remedy]:
        settings, size = self.settings, self.bins.sizes["bin"]
        outline = Outline(self.bins, self.mocks)
        if "xi_patch" in self.bins and self.asked not in (PATCHES, FITTED):
            yield "use the patches, which need far fewer mocks", {"method": PATCHES.name}
        elif not (self.asked is FITTED or settings.density or FITTED.why_not(outline)):
            yield "fit a smooth model to the mocks, which needs far fewer", {"method": FITTED.name}
        if self.method.is_approximate:
            return
        is_plain = not self.method.why_no_correction and settings.correction != "percival2022"
        if is_plain and self.mocks >= size + _SPARE_MOCKS:
            keys = self._without_model
            keys["correction"], what = "percival2022", "widen the errors to allow for the noise"
            if not (settings.fits_bao or settings.derivatives or settings.n_parameters):
                keys["n_parameters"], what = 2, f"{what}, here for a fit of 2 parameters"
            yield what, keys
        yield from self.wider_bins()

    def wider_bins(self) -> Iterator[Remedy]:
        settings, members = self.settings, curves(self.bins)
        axis = members[0].axis
        is_fixed = settings.derivatives or settings.reference or settings.triplets
        if is_fixed or not self.can_rebin or not {axis, f"{axis}_low"} <= set(self.bins.variables):
            return
        low, high = (self.bins[f"{axis}_{end}"].values for end in ("low", "high"))
        edges = np.append(low[members[0].rows], high[members[0].rows[-1]])
        if not all(np.array_equal(low[curve.rows], edges[:-1]) for curve in members):
            return  # one option sets the edges of every statistic
        own = len(edges) - 1
        allowed = math.floor(_MARGIN * (own * len(members) + 1) * self.mocks / self.needed) - 1
        if (count := min(allowed // len(members), own // 2)) < 1:
            return
        # For each number of bins, the width that loses least of the range.
        factors = sorted({own // fewer for fewer in range(1, count + 1)})
        factors = [factor for factor in factors if own // factor <= count][:_MOST_TRIALS]
        if "xi" in self.bins and self.bins.sizes["mock"]:
            volumes = BIN_AXES[axis].volumes(edges[:-1], edges[1:])
            factors = [f for f in factors if self._passes(f, volumes)]
        if not factors:
            return
        edges = edges[:: factors[0]]
        keys: dict[str, Any] = {axis: _edges_as_key(edges)}
        keys |= self._without_model
        what = f"use {(len(edges) - 1) * len(members)} wider bins"
        if settings.fits_bao and len(edges) <= FEWEST_BINS:
            if settings.draws or settings.target_inflation:
                return
            keys["fit"], what = "none", f"{what}, which are too few for the BAO fit"
        yield what, keys

    def _passes(self, factor: int, volumes: np.ndarray) -> bool:
        """The verdict on bins `factor` times as wide. Volumes stand in for the counts of RR."""
        groups = np.arange(len(volumes) // factor * factor).reshape(-1, factor)
        weights = volumes[groups] / volumes[groups].sum(axis=1, keepdims=True)
        rows = np.array([curve.rows[groups] for curve in curves(self.bins)])
        narrow = self.bins[[name for name in ("xi", "xi_subset") if name in self.bins]]
        wide = narrow.drop_dims("bin")
        for name, each in narrow.data_vars.items():
            merged = (each.transpose(..., "bin").values[..., rows] * weights).sum(axis=-1)
            wide[name] = each.transpose(..., "bin").dims, merged.reshape(*merged.shape[:-2], -1)
        try:
            cov = self.method.estimate(wide, self.settings.m)
            results = cov.assign(precision=precision_matrix(cov))
            add_part(results, held_out_of(cov, wide), "held_out")
        except InputError:
            return False
        return judge(results).usable


def _edges_as_key(edges: np.ndarray) -> Any:
    numbers = [float(f"{edge:.10g}") for edge in edges]
    step = float(f"{(edges[-1] - edges[0]) / (len(edges) - 1):.6g}")
    if len(edges) > 2 and np.allclose(np.diff(numbers), step, rtol=1e-10, atol=0):
        return {"start": numbers[0], "stop": numbers[-1], "step": step}
    return numbers


def _rounded(count: int) -> int:
    """Up, to two figures.

    >>> _rounded(1233), _rounded(57)
    (1300, 57)
    """
    unit = 10 ** max(len(str(count)) - 2, 0)
    return -(-count // unit) * unit


def reduce_command(facts: RunFacts, keys: Mapping[str, Any]) -> str:
    """The command that repeats this reduction, but with `keys`.

    >>> facts = RunFacts(arguments=["my run"], choices={"ells": [0, 2], "repair": "clip"})
    >>> print(reduce_command(facts, {"method": "fitted"}))
    covflow reduce 'my run' --ells 0,2 --method fitted
    """
    if facts.is_in_memory:
        changes = "".join(f", {key}={value!r}" for key, value in keys.items())
        return f"covflow.analyse(xi{', ...' * bool(facts.choices.keys() - keys)}{changes})"
    words = ["covflow", "reduce", *(facts.arguments or ["DIR"])]
    for key, value in ReduceSettings.merged(facts.choices, keys).items():
        words += [f"--{key.replace('_', '-')}", _as_option(value)]
    return shlex.join(words)


def _as_option(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, Mapping) and list(value) == ["start", "stop", "step"]:
        return ":".join(map(_as_option, value.values()))
    if isinstance(value, list | tuple) and value:
        return ",".join(map(_as_toml, value))
    return _as_toml(value)


def _as_toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(f'{key} = {_as_toml(each)}' for key, each in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_as_toml, value))}]"
    return f"{value:.12g}" if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
