"""ξ of every mock, from its stored pair counts."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from covflow.catalogs.survey.patches import near_in_any
from covflow.errors import InputError, Note, listing, warn
from covflow.pairs.bins import BIN_AXES
from covflow.reduce.continuous.amplitudes import amplitudes
from covflow.reduce.continuous.bases import Functions
from covflow.reduce.continuous.basis_bins import bin_basis
from covflow.reduce.labels import name_mocks
from covflow.reduce.xi.blocks import for_each_block, run_here
from covflow.reduce.xi.count_noise import SQUARED, is_symmetric, weighted_without_squares
from covflow.reduce.xi.diagnostics import undefined_bins
from covflow.reduce.xi.estimators import (
    ESTIMATORS,
    LANDY_SZALAY,
    TERMS,
    Estimator,
    choose_estimator,
)
from covflow.reduce.xi.measurement import Measurement, Recipe
from covflow.reduce.xi.patch_parts import Linearised, cut_mocks
from covflow.reduce.xi.projections import Layout, lay_out
from covflow.reduce.xi.randoms import MOST_CELL_PAIRS, cell_pairs, triplet_ratio
from covflow.reduce.xi.realisations import jackknife_variables
from covflow.reduce.xi.rebinning import stored_edges
from covflow.reduce.xi.regions import POOLED, combine_regions

MOST_XI_BYTES = 4_000_000_000


def correlation(
    counts: xr.Dataset,
    *,
    ells: Iterable[int] | None = None,
    s: ArrayLike | None = None,
    mu: ArrayLike | None = None,
    rp: ArrayLike | None = None,
    pi: ArrayLike | None = None,
    pi_max: float | None = None,
    theta: ArrayLike | None = None,
    rp_min: float | None = None,
    basis: Functions | None = None,
    estimator: str = LANDY_SZALAY,
    poisson_errors: bool = False,
    remove_bias: bool = False,
    predict_b: bool = False,
    triplets: xr.Dataset | None = None,
) -> xr.Dataset:
    """The correlation function of each complete mock in `counts`.

    Each term is the counts summed over the subsets divided by their summed norms (the split
    randoms of Keihänen et al. 2019). Counts with a dimension `region` are normalised within each
    region, and the regions are weighted by their DD norms.

    | Counts in | Choice          | Statistic                                         |
    | --------- | --------------- | ------------------------------------------------- |
    | s (, mu)  |                 | ξ(s)                                              |
    | s, mu     | `mu`            | ξ(s, μ), or wedges                                |
    | s, mu     | `ells` (, `mu`) | ξ_ℓ(s) = (2ℓ + 1) / 2 ∫ ξ(s, μ) P_ℓ(μ) dμ         |
    | rp, pi    | (`pi_max`)      | w_p = ∫ ξ(r_p, π) dπ, from −pi_max to pi_max      |
    | rp, pi    | `pi`            | ξ(r_p, π); with `pi_max` too, w_p from those bins |
    | theta     |                 | w(θ)                                              |

    Parameters
    ----------
    counts
        What `open_counts` returns.
    ells
        The multipoles.
    s, mu, rp, pi, theta
        Any subset of the stored edges; `mu` may be a number of bins from 0 to 1. Counts are added
        before ξ is formed.
    pi_max
        The limit of the integral for w_p.
    rp_min
        Leaves the cells that reach below this r_p out of the multipoles.
    basis
        Functions of the separation, whose amplitudes take the place of bins, as they do for
        per-pair counts (the Continuous-Function Estimator).
    estimator
        "landy-szalay", (dd − 2 dr + rr) / rr, which is dd / rr − 1 without randoms and
        (dd − 2 ds + ss) / rr with shifted ones; or "hamilton", "davis-peebles", "hewett",
        "natural".
    poisson_errors
        Adds `poisson_error` (mock, bin) (Kilbinger 2014).
    remove_bias
        Takes off the bias that a finite number of randoms gives Landy–Szalay.
    predict_b
        Adds `predicted_B` (bin), the diagonal of LC's B in theory.
    triplets
        The result of `pair_and_triplet_fractions`, for the edge terms of the last two.

    Returns
    -------
    Dataset
        `xi` (mock, bin) from all subsets pooled, `xi_subset` (mock, subset, bin) from each alone,
        and coordinates that say what each bin is. Where RR is empty, ξ is NaN and a warning says
        so. Counts in patches also give `xi_patch` and `xi_jackknife` (cut_mock, patch, bin) with
        their companions, for `patch_covariance` and `jackknife_covariance`.

    Examples
    --------
    >>> counts = xr.Dataset(
    ...     {"dd": (("mock", "s"), [[6, 6]]), "dd_norm": ("mock", [40]),
    ...      "rr": ("s", [0.05, 0.15]), "rr_norm": 1.0},
    ...     {"s_low": ("s", [0, 1]), "s_high": ("s", [1, 2])},
    ... )
    >>> correlation(counts, s=[0, 2])["xi"].values.round(6)
    array([[0.5]])
    """
    binning: dict[str, Any] = {"s": s, "mu": mu, "rp": rp, "pi": pi, "theta": theta}
    binning |= {"pi_max": pi_max, "rp_min": rp_min}
    binning["ells"] = list(ells) if isinstance(ells, Iterator) else ells  # it is read many times
    extras = {"poisson_errors": poisson_errors, "remove_bias": remove_bias, "predict_b": predict_b}
    return measure_xi(
        counts, basis=basis, estimator=estimator, triplets=triplets, **binning, **extras
    )


def measure_xi(
    counts: xr.Dataset,
    *,
    basis: Functions | None = None,
    estimator: str = LANDY_SZALAY,
    jackknife: bool = True,
    **choices: Any,
) -> xr.Dataset:
    """`correlation`, which can spare itself the realisations of a `jackknife`."""
    binning = {key: choices.pop(key, None) for key in (*BIN_AXES, "ells", "pi_max", "rp_min")}
    measure = functools.partial(_measure, binning=binning, basis=basis, estimator=estimator)
    xi = measure(_checked(counts).drop_dims(["patch", "patch2"], errors="ignore"), **choices)
    if (cut := cut_mocks(counts)) is None:
        return xi
    has_randoms = "mesh1" not in cut
    chosen = choose_estimator(estimator, list(map(str, cut)), has_randoms=has_randoms)
    whole = stored_edges(counts)
    if binning[separation := next(iter(whole))] is None and basis is None:
        binning[separation] = whole[separation]
    try:
        if basis is None:
            linear = Linearised(cut, lay_out(stored_edges(cut), **binning), chosen)
        else:
            linear = _linear_amplitudes(cut, basis, binning, chosen)
    except InputError as error:
        text = f"The patches were stored in wider bins than these, so they are left out: {error}"
        warn(Note("wide-patch-bins", text, "Put these bins in [reduce], and run it again."))
        return xi
    xi = xi.assign(linear.variables(xi, jackknife=jackknife))
    xi = xi.assign(jackknife_variables(cut, measure) if jackknife and has_randoms else {})
    xi.attrs |= {key: counts.attrs[key] for key in ("patches",) if key in counts.attrs}
    patches = cut["patch"].values[cut["is_filled"]]
    xi = xi.assign_coords(cut_mock=cut["mock"].values, patch=patches)
    return xi.assign_coords(near_in_any([counts], patches))


def _linear_amplitudes(
    cut: xr.Dataset, basis: Functions, binning: dict[str, Any], estimator: Estimator
) -> Linearised:
    """The amplitudes are a fit of the basis to ξ in the shells, weighted by their pairs."""
    stored = stored_edges(cut)
    separation = next(iter(stored))
    binned = bin_basis(basis, stored, binning[separation])
    shells: dict[str, Any] = {separation: binned.along.edges}
    layout, divisor = lay_out(stored, **shells), "rr" if "rr" in estimator.terms else "dr"
    counted = cut[divisor].sum(set(cut[divisor].dims) - set(stored)).compute(scheduler=run_here)
    weighted = binned.means.T * layout.cells(counted.values).ravel()
    return Linearised(cut, layout, estimator, np.linalg.solve(weighted @ binned.means, weighted).T)


def _measure(
    counts: xr.Dataset,
    *,
    binning: dict[str, Any],
    basis: Functions | None,
    estimator: str,
    poisson_errors: bool = False,
    remove_bias: bool = False,
    predict_b: bool = False,
    triplets: xr.Dataset | None = None,
) -> xr.Dataset:
    counts = combine_regions(counts)
    if basis is not None or "component" in counts["dd"].dims:
        extras = {"poisson_errors": poisson_errors, "remove_bias": remove_bias}
        check_amplitude_choices(binning | extras | {"predict_b": predict_b, "triplets": triplets})
        edges = binning["theta"] if binning["s"] is None else binning["s"]
        xi = amplitudes(counts, basis=basis, estimator=estimator, s=edges)
        _dilution(counts, ESTIMATORS[estimator])
        return xi
    stored = stored_edges(counts)
    layout = lay_out(stored, **binning)
    chosen = check_estimator(
        counts, estimator, poisson_errors, remove_bias, has_triplets=triplets is not None
    )
    if triplets is not None and not (remove_bias or predict_b):
        raise InputError("triplets are used only with remove_bias or predict_b.")
    if predict_b and (why := why_no_b(counts, chosen, layout, has_triplets=triplets is not None)):
        raise InputError(f"B cannot be predicted {why}.")
    # RR is read even where the estimator has none, for what it says about the randoms.
    needed = {
        "rr",
        *chosen.terms,
        *(t[::-1] for t in chosen.terms if chosen.name != "davis-peebles"),
    }
    recipe = Recipe(
        chosen,
        layout,
        stored,
        terms=tuple(term for term in TERMS if term in needed and term in counts),
        subsets=count_subsets(counts),
        is_cross=_is_cross(counts),
        has_exact_rr=_has_exact_rr(counts),
        dilution=_dilution(counts, chosen),
        g=None if triplets is None else triplet_ratio(triplets, layout, tuple(stored)),
        poisson_errors=poisson_errors,
        remove_bias=bool(remove_bias),
        predict_b=predict_b,
    )
    _check_size(counts.sizes["mock"], recipe.subsets, layout.size)

    measurement = Measurement(recipe, counts)
    for_each_block(_variables(counts, recipe), measurement.add)
    complete = measurement.complete
    if not complete.any():
        raise InputError(
            f"none of the {len(complete)} mocks has all its counts. Finish the run, or select the "
            "subsets that are done with counts.isel(subset=...)."
        )
    if not complete.all():
        text = f"Left out {name_mocks(counts, ~complete)}, whose counts are not complete."
        warn(Note("incomplete-mocks", text))

    xi = measurement.dataset()
    warn(*undefined_bins(xi))
    return xi


def _checked(counts: Any) -> xr.Dataset:
    if not isinstance(counts, xr.Dataset) or "dd" not in counts:
        raise InputError("correlation needs a Dataset of counts, as covflow.open_counts returns.")
    # isel(mock=0) leaves a scalar coordinate in place of the dimension.
    if "mock" not in counts["dd"].dims:
        counts = counts.expand_dims("mock")
    for dim in ("mock", "subset"):
        if counts.sizes.get(dim) == 0:
            raise InputError(f"the counts hold no {dim}.")
    return counts


def count_subsets(counts: xr.Dataset) -> int:
    """0 for an analytic RR; isel(subset=0) leaves one subset and no dimension."""
    has_one = "subset" in counts.coords or any(term in counts for term in TERMS[1:-1])
    return counts.sizes.get("subset", int(has_one))


def _is_cross(counts: xr.Dataset) -> bool:
    return ("rd" in counts or "sd" in counts) and not counts.attrs.get("one_tracer")


def _has_exact_rr(counts: xr.Dataset) -> bool:
    norm = counts.get("rr_norm")
    return norm is None or (not norm.chunks and bool((norm == 1).all()))


def _lacks_squares(counts: xr.Dataset) -> bool:
    return bool(counts.attrs.get("weighted")) and "dd" + SQUARED not in counts


def _dilution(counts: xr.Dataset, estimator: Estimator) -> float:
    dilution = float(counts.attrs.get("dilution", 1))
    if dilution < 1 and "rr" in estimator.terms:
        text = (
            f"RR was counted on randoms diluted to {dilution:.3g}, so its edge terms do not cancel "
            "those of DR: xi is noisier, and more correlated between bins, than with split randoms "
            "of the same cost. A covariance from these counts is that of the diluted estimator."
        )
        warn(Note("diluted-randoms", text))
    return dilution


def check_estimator(
    counts: xr.Dataset, name: str, poisson_errors: bool, remove_bias: bool, *, has_triplets: bool
) -> Estimator:
    """Refuse what the variables and attributes of `counts` cannot serve; no value is read."""
    counted = [term for term in TERMS if term in counts]
    estimator = choose_estimator(name, counted, has_randoms=count_subsets(counts) > 0)
    if (poisson_errors or remove_bias) and _lacks_squares(counts):
        raise weighted_without_squares("poisson_errors" if poisson_errors else "remove_bias")
    if poisson_errors and counts.attrs.get("one_tracer"):
        raise InputError(
            "poisson_errors needs DR and RD to be independent or alike, but for one tracer with a "
            "firstpoint or endpoint line of sight they are the same pairs in other bins. Count "
            'with los = "midpoint".'
        )
    if has_triplets and _is_cross(counts):
        raise InputError("the triplet term is that of one tracer, and these are cross counts.")
    if remove_bias and estimator is not ESTIMATORS[LANDY_SZALAY]:
        raise InputError(
            "remove_bias is for the landy-szalay estimator with randoms that are not shifted; "
            "an analytic RR gives no bias. Leave it out."
        )
    if remove_bias and counts.attrs.get("dilution", 1) < 1 and not has_triplets:
        raise InputError("remove_bias needs triplets where the randoms are diluted.")
    return estimator


def check_amplitude_choices(choices: Mapping[str, Any]) -> None:
    given = [key for key, value in choices.items() if value is not None and value is not False]
    if unused := [key for key in given if key not in ("basis", "estimator", "s", "theta")]:
        raise InputError(
            f"{listing(unused)} cannot be applied to the amplitudes of a basis. Leave that out."
        )


def why_no_b(
    counts: xr.Dataset, estimator: Estimator, layout: Layout, *, has_triplets: bool
) -> str | None:
    """What keeps the theory from giving B, or None."""
    across = list(stored_edges(counts).values())[-1]
    has_edge_terms = not estimator.cancels_edges or counts.attrs.get("dilution", 1) < 1
    reasons = {
        "for two tracers, since it depends on the clustering of each": _is_cross(counts),
        "for shifted randoms, which are clustered": "ss" in counts,
        "without RR from randoms, and attrs['m_a']": _has_exact_rr(counts)
        or "m_a" not in counts.attrs,
        "from weighted counts without [randoms] squared_weights = true": _lacks_squares(counts),
        "without triplets, since the edge terms of this estimator or of diluted randoms do not "
        "cancel": has_edge_terms and not has_triplets,
        "in signed bins that are not symmetric": across[0] < 0 and not is_symmetric(across),
        "in so many mu or pi bins": cell_pairs(layout) > MOST_CELL_PAIRS,
    }
    return next((reason for reason, applies in reasons.items() if applies), None)


def _variables(counts: xr.Dataset, recipe: Recipe) -> dict[str, xr.Variable]:
    """Counts as (mock, subset, *bins) and norms as (mock, subset); DD has one subset."""
    axes, variables = tuple(recipe.stored), {}
    for term in recipe.terms:
        # DD has an axis of its own, so that it is not copied for each subset.
        subset = "pooled" if term == "dd" else "subset"
        leading = {"mock": counts.sizes["mock"], subset: counts.sizes.get(subset, 1)}
        names = {term: axes, f"{term}_norm": ()}
        if (
            recipe.poisson_errors or recipe.remove_bias or recipe.predict_b
        ) and term + SQUARED in counts:
            names[term + SQUARED] = axes
        if term + POOLED in counts:
            once = {"mock": counts.sizes["mock"], "pooled": 1}
            sizes = once | {axis: counts.sizes[axis] for axis in axes}
            variables[term + POOLED] = counts[term + POOLED].variable.set_dims(sizes)
        for name, own in names.items():
            if name not in counts:
                raise InputError(f"the counts lack {name}.")
            variable = counts[name].variable
            if set(variable.dims) - set(leading) != set(own):
                raise InputError(f"{name} has the unexpected dimensions {variable.dims}.")
            variables[name] = variable.set_dims(
                leading | {axis: counts.sizes[axis] for axis in own}
            )
    return variables


def _check_size(mocks: int, subsets: int, bins: int) -> None:
    size = 8 * mocks * (subsets + 1) * bins
    if size > MOST_XI_BYTES:
        raise InputError(
            f"xi in {bins:,} bins, for {mocks:,} mocks with {subsets} subsets, would take "
            f"{size / 1e9:,.1f} GB; the limit is {MOST_XI_BYTES / 1e9:g} GB. "
            "Choose wider bins, a shorter range, or multipoles."
        )
