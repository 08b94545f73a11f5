"""One piece of advice: the mocks that a usable covariance needs, and what to do with fewer."""

import json
import shlex
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import xarray as xr

from covflow.analysis.cures import SPARE_MOCKS, Keys, Shortage
from covflow.analysis.data_vector import check_statistic, join
from covflow.reduce.covariance.cell_grid import why_not_fitted
from covflow.reduce.covariance.fitted import FEWEST_MOCKS
from covflow.reduce.covariance.wishart import Design
from covflow.reduce.inference.verdict import REJECTED_BELOW, mocks_for_bins, mocks_to_pass
from covflow.report.findings import Findings, RunFacts
from covflow.workflow.reduce_settings import ReduceSettings

if TYPE_CHECKING:  # a reduction need not wait for the kernel, which this imports
    from covflow.workflow.workflow import Workflow

_NAMES = {"lc": "LC", "sample": "the sample covariance"}


def advise(
    found: Findings, xi: xr.Dataset, settings: ReduceSettings, facts: RunFacts, *, is_table: bool
) -> list[str]:
    """Lines for a covariance that failed its test. An indented one is a command."""
    if found.eigenvalues is None:
        return []
    if (estimate := found.estimate) is None:
        return _lines(*_for_a_jackknife(found, xi, settings), facts)
    if not found.definite and "mocks_needed" not in found.eigenvalues:
        return ["Advice: leave out repeated mocks, and bins that are combinations of others."]
    mocks, needed = estimate.attrs["n_mocks"], mocks_to_pass(estimate)
    shortage = Shortage(
        xi,
        mocks,
        max(needed, mocks),
        settings,
        estimate.attrs["method"],
        can_rebin=not is_table,
        can_correct="n_observations" not in estimate.attrs,
    )
    return _lines(_what_is_needed(found, shortage), shortage.cures(), facts)


def advise_on_randoms(
    found: Findings, xi: xr.Dataset, settings: ReduceSettings, facts: RunFacts
) -> list[str]:
    """For a covariance that is sound, but not for the randoms of the observed catalogue."""
    if xi.sizes.get("subset", 1) < 2:
        return []
    keys: Keys = {"m": found.cov.attrs["observed_m"]}
    if settings.method == "sample":
        keys["method"] = "lc" if why_not_fitted(xi) else "fitted"
    cure = "make it for the randoms of the observed catalogue", keys
    return _lines("the counts serve any number of randoms.", [cure], facts)


def _lines(opening: str, cures: Iterable[tuple[str, Keys]], facts: RunFacts) -> list[str]:
    lines = [f"Advice: {opening}"]
    for number, (what, keys) in enumerate(cures):
        lines += [f"{'Or' if number else 'Without counting again, you can'} {what}:"]
        lines += [f"  {reduce_command(facts, keys)}"]
    return lines


def _what_is_needed(found: Findings, shortage: Shortage) -> str:
    size, mocks, is_fitted = found.cov.sizes["bin"], shortage.mocks, found.method == "fitted"
    if shortage.settings.method == "fitted" and mocks < FEWEST_MOCKS:
        return f"the fitted method needs at least {FEWEST_MOCKS} mocks."
    if found.recommendation is not None:  # which gives the number for the user's own goal
        return f"there are too few mocks for {size:,} bins."
    if is_fitted and found.cov.attrs["p_value"] >= REJECTED_BELOW:
        more = _rounded(4 * mocks)
        return f"the model fits, but the test is noisy. About {more:,} mocks would halve its noise."
    if shortage.needed == mocks:
        return "these mocks would be enough for a Gaussian xi. Look for outlying mocks."
    return (
        f"{_NAMES[shortage.estimate]} needs about {_rounded(shortage.needed):,} mocks to be usable "
        f"in {size:,} bins{' without the model' * is_fitted}."
    )


def _for_a_jackknife(
    found: Findings, xi: xr.Dataset, settings: ReduceSettings
) -> tuple[str, list[tuple[str, Keys]]]:
    opening = "only a covariance from mocks can be tested."
    if not why_not_fitted(xi):
        opening += f" The fitted method needs {FEWEST_MOCKS} mocks or more."
        if xi.sizes["mock"] >= FEWEST_MOCKS:
            return opening, [("use that", {"method": "fitted"})]
    if found.definite:
        return opening, []
    # Half as many bins as patches leave an inverse, if a noisy one.
    patches, size = found.cov.attrs["n_patches"], found.cov.sizes["bin"]
    cures = Shortage(found.cov, patches, max(2 * size, patches), settings, "sample").wider_bins()
    return opening, [(f"{what}, for a covariance that has an inverse", k) for what, k in cures]


def plan_advice(workflow: "Workflow", mocks: int) -> list[str]:
    """Whether so many mocks can serve the bins of a checked workflow, and what to do if not."""
    settings, subsets, m_a = workflow.reduce, workflow.ensemble.subsets, workflow.ensemble.m_a
    if mocks < 2 or settings.method == "jackknife":
        return []
    bins = _bins_of(workflow)
    subject = f"{mocks:,} mocks for {bins.sizes['bin']:,} bins"
    if settings.method == "fitted" and mocks < FEWEST_MOCKS:
        return [f"{subject} are too few: the fitted method needs at least {FEWEST_MOCKS}."]
    if settings.method == "fitted":
        return [f"{subject} can serve the fitted method, if its model passes the test on them."]
    estimate = settings.estimate_for(subsets, m_a if subsets else None)
    design = Design(subsets, m_a, settings.m) if estimate == "lc" else None
    needed = mocks_for_bins(bins.sizes["bin"], design)
    is_corrected = settings.correction == "percival2022"
    if mocks >= needed or (is_corrected and mocks >= bins.sizes["bin"] + SPARE_MOCKS):
        return [f"{subject} are enough for {_NAMES[estimate]}."]
    lines = [
        f"{subject} are {'probably ' * (design is not None)}too few: {_NAMES[estimate]} needs "
        f"{'up to' if design else 'about'} {_rounded(needed):,} to be usable. The counts serve any "
        "later choice of [reduce]."
    ]
    can_rebin = not any(each.projection for each in workflow.statistics.values())
    cures = Shortage(bins, mocks, needed, settings, estimate, can_rebin).cures()
    for number, (what, keys) in enumerate(cures):
        lines += [f"{'Or' if number else 'With these keys of [reduce], you can'} {what}:"]
        lines += [f"  {key} = {_as_toml(value)}" for key, value in keys.items()]
    return lines


def _bins_of(workflow: "Workflow") -> xr.Dataset:
    parts = {}
    for name, projection in workflow.projections.items():
        statistic, outline = workflow.statistics[name], xr.Dataset({"dd": 0, "dr": 0, "rr": 0})
        if statistic.basis:
            outline.coords["component"] = range(statistic.basis.size)
        binning = projection.model_copy(
            update={"estimator": None, "poisson_errors": False, "remove_bias": False}
        )
        parts[name] = check_statistic(outline, statistic.bins.edges, binning, None)
    return join(parts)


def _rounded(count: int) -> int:
    """Up, to two figures.

    >>> _rounded(1233), _rounded(57)
    (1300, 57)
    """
    unit = 10 ** max(len(str(count)) - 2, 0)
    return -(-count // unit) * unit


def reduce_command(facts: RunFacts, keys: Keys) -> str:
    """The command that repeats this reduction, but with `keys`.

    >>> facts = RunFacts(arguments=["my run"], choices={"ells": [0, 2], "repair": "clip"})
    >>> print(reduce_command(facts, {"method": "fitted"}))
    covflow reduce 'my run' --ells 0,2 --method fitted
    """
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
