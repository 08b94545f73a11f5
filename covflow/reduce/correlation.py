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
from covflow.reduce.xi.blocks import run_here
from covflow.reduce.xi.estimators import (
    ESTIMATORS,
    LANDY_SZALAY,
    Estimator,
    choose_estimator,
    linear_divisor,
)
from covflow.reduce.xi.measurement import Measurement, dilution_of
from covflow.reduce.xi.mock_counts import checked_counts
from covflow.reduce.xi.patch_parts import Linearised, cut_mocks
from covflow.reduce.xi.projections import lay_out
from covflow.reduce.xi.realisations import jackknife_variables
from covflow.reduce.xi.rebinning import stored_edges
from covflow.reduce.xi.regions import combine_regions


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
        counts, basis=basis, estimator=estimator, **binning, **extras, triplets=triplets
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
    checked = checked_counts(counts, "correlation")
    xi = measure(checked.drop_dims(["patch", "patch2"], errors="ignore"), **choices)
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
    layout, divisor = lay_out(stored, **shells), linear_divisor(estimator)
    counted = cut[divisor].sum(set(cut[divisor].dims) - set(stored)).compute(scheduler=run_here)
    weighted = binned.means.T * layout.cells(counted.values).ravel()
    return Linearised(cut, layout, estimator, np.linalg.solve(weighted @ binned.means, weighted).T)


def _measure(
    counts: xr.Dataset,
    *,
    binning: dict[str, Any],
    basis: Functions | None,
    estimator: str,
    **extras: Any,
) -> xr.Dataset:
    counts = combine_regions(counts)
    if basis is None and "component" not in counts["dd"].dims:
        layout = lay_out(stored_edges(counts), **binning)
        return Measurement(counts, layout, estimator, **extras).dataset()
    check_amplitude_choices(binning | extras)
    edges = binning["theta"] if binning["s"] is None else binning["s"]
    xi = amplitudes(counts, basis=basis, estimator=estimator, s=edges)
    dilution_of(counts, ESTIMATORS[estimator])
    return xi


def check_amplitude_choices(choices: Mapping[str, Any]) -> None:
    given = [key for key, value in choices.items() if value is not None and value is not False]
    if unused := [key for key in given if key not in ("basis", "estimator", "s", "theta")]:
        raise InputError(
            f"{listing(unused)} cannot be applied to the amplitudes of a basis. Leave that out."
        )
