"""The conventions of pycorr and lsstypes, to and from covflow's.

Those take every auto pair in both orders, keep the sign of μ and π, and store RD beside DR.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from covflow.errors import InputError
from covflow.exchange.terms import INSTEAD, TERMS, ByPatch, ImportedCount, have_same_edges
from covflow.pairs.bins import TIED_SIGHTS, Bins
from covflow.reduce.xi.patch_parts import crossing_weight
from covflow.store.schema import ACROSS, WITHIN, StoredStatistic


class Count(NamedTuple):
    """Ordered pairs, with one norm or one for each bin."""

    pairs: np.ndarray
    norm: np.ndarray


# By patch: the pairs within it, those that start in it only, and those that end in it only.
Jackknife = Mapping[str, tuple[Count, Count, Count]]


def terms_for(path: str, estimator: str, is_shifted: bool) -> tuple[str, ...]:
    if estimator == "landyszalay":
        return ("dd", "ds", "sd", "ss", "rr") if is_shifted else ("dd", "dr", "rd", "rr")
    if estimator == "natural" and not is_shifted:
        return ("dd", "rr")
    raise InputError(
        f"{path}: the estimator is {estimator!r:.40}{' with shifted randoms' * is_shifted}, not "
        f"landyszalay, or natural without shifted randoms. {INSTEAD}"
    )


def estimator_of(terms: Collection[str]) -> str:
    return "landyszalay" if len(terms) > 2 else "natural"


def term_of(
    path: str,
    bins: Bins,
    count: Count,
    *,
    is_auto: bool,
    sizes: tuple[float, float],
    is_weighted: bool | None,
    jackknife: Jackknife | None = None,
) -> ImportedCount:
    """`sizes` are the numbers of points, or 0. `is_weighted` is None unless the file says."""
    pairs, norm, orders = count.pairs, float(count.norm.max()), 2 if is_auto else 1
    if not _is_uniform(count.norm):  # as with bitwise weights, or randoms joined at small s only
        pairs, is_weighted = _for_norm(count, norm), True
    if is_weighted is None:
        # Whole numbers prove nothing, since weights can be whole. The norm of the sizes does.
        is_weighted = not math.isclose(norm, sizes[0] * (sizes[1] - is_auto), rel_tol=1e-13)
    halves = np.round(2 * pairs) / 2
    is_weighted = is_weighted or not np.allclose(pairs, halves, rtol=1e-12, atol=0)
    return ImportedCount(
        path,
        bins,
        (pairs if is_weighted else halves) / orders,
        norm / orders,
        is_auto,
        sizes if all(sizes) else None,
        is_weighted=is_weighted,
        by_patch=_by_patch(jackknife, count, orders) if jackknife else None,
    )


def _is_uniform(norm: np.ndarray) -> bool:
    return np.allclose(norm, norm.max(), rtol=1e-13, atol=0)


def _for_norm(count: Count, norm: float | np.ndarray) -> np.ndarray:
    return count.pairs * norm / np.where(count.norm, count.norm, 1)


def _by_patch(jackknife: Jackknife, whole: Count, orders: int) -> ByPatch | None:
    """With one norm for each patch, and counts that keep both the total and every realisation."""
    if len(labels := sorted(jackknife)) < 2:
        return None
    # By pairs or norm, within or across, patch and bin.
    parts = np.array(
        [[np.broadcast_arrays(*each) for each in jackknife[label]] for label in labels]
    ).transpose(2, 1, 0, *range(3, 3 + whole.pairs.ndim))
    pairs, norms = np.stack([parts[:, 0], parts[:, 1] + parts[:, 2]], axis=1)
    kept = norms.reshape(2, len(labels), -1)[..., whole.norm.argmax()]
    ours, norm = kept.reshape(kept.shape + (1,) * whole.pairs.ndim), whole.norm.max()
    if not (_is_uniform(whole.norm) and np.allclose(norms, ours, rtol=1e-13, atol=0)):
        alpha = crossing_weight(kept.any(axis=0).sum())

        def left(total: np.ndarray, part: np.ndarray) -> np.ndarray:
            return total - part[0] - alpha * part[1]

        theirs = Count(left(whole.pairs, pairs), left(whole.norm, norms))
        pairs = _for_norm(Count(pairs, whole.norm), norm)
        excess = left(_for_norm(whole, norm), pairs) - _for_norm(theirs, left(norm, ours))
        pairs += np.array([-excess / 2, excess]) / (
            alpha - 0.5
        )  # the total is Σ within + across / 2
    return ByPatch(labels, pairs / orders, kept / orders)


def without_repeats(terms: dict[str, ImportedCount]) -> dict[str, ImportedCount]:
    """Less an SS that is the RR, as DESI writes it where nothing is shifted; and less the RD or SD
    of one tracer, if it follows from DR or DS."""
    if "ss" in terms and np.array_equal(terms["ss"].counts, terms["rr"].counts):
        terms = {name.replace("s", "r"): term for name, term in terms.items() if name != "ss"}
    for name in {"rd", "sd"} & terms.keys():
        if terms["dd"].is_auto and is_mirrored(terms[name[::-1]], terms[name]):
            return {key: term for key, term in terms.items() if key != name}
    return terms


def with_terms_of(
    model: Collection[str], terms: dict[str, ImportedCount]
) -> dict[str, ImportedCount]:
    """Where RD was counted apart, rounding moves the odd pair to another bin in some files only."""
    terms = dict(terms)
    for name in [name for name in ("rd", "sd") if name[::-1] in terms and terms["dd"].is_auto]:
        mirrored = _mirrored(terms[name[::-1]])
        if name in model:
            terms.setdefault(name, mirrored)
        elif (own := terms.get(name)) and have_same_edges(own.bins, mirrored.bins):
            moved = np.abs(own.counts * mirrored.norm / own.norm - mirrored.counts).sum()
            if moved < 1e-6 * np.abs(mirrored.counts).sum():
                del terms[name]
    return terms


def _mirrored(dr: ImportedCount) -> ImportedCount:
    return dr.mapped(lambda pairs: _swapped(pairs, dr.bins))


def is_mirrored(dr: ImportedCount, rd: ImportedCount) -> bool:
    if not have_same_edges(dr.bins, rd.bins):
        return False
    # Weighted sums of the same pairs differ by rounding.
    return np.allclose(rd.counts / rd.norm, _swapped(dr.counts, dr.bins) / dr.norm, 1e-12, 0)


def _swapped(dr: np.ndarray, bins: Bins) -> np.ndarray:
    """What `correlation` takes for RD where there is one tracer."""
    edges = list(bins.edges.values())[-1]
    symmetric = np.allclose(edges, -edges[::-1], rtol=0, atol=1e-9 * edges[-1])
    return dr[..., ::-1] if symmetric and bins.los not in TIED_SIGHTS else dr


def ordered_terms(
    counts: xr.Dataset, statistic: StoredStatistic, *, is_auto: bool
) -> dict[str, ImportedCount]:
    """The terms of one mock, with pairs in both orders, signed bins and both cross terms.

    `counts` have no dimension but those of the bins and the patches.
    """
    if statistic.components:
        raise InputError("counts that are summed over a basis of pairs cannot be exported.")
    bins, is_weighted = statistic.bins, bool(counts.attrs.get("weighted", True))
    terms = {name: _stored(counts, name, bins) for name in TERMS if name in counts}
    if statistic.analytic_period:
        terms["rr"] = replace(
            terms["rr"],
            counts=terms["rr"].counts * terms["dd"].norm,
            norm=terms["dd"].norm,
            period=statistic.analytic_period,
        )
    sizes = _sizes(terms) if is_auto and not is_weighted else {}
    for name in {"dr", "ds"} & terms.keys():
        terms.setdefault(name[::-1], _mirrored(terms[name]))
    signed, ordered = _signed(bins), {}
    for name, term in terms.items():
        both_orders = is_auto and name[0] == name[1]
        if signed is not bins:
            term = term.mapped(lambda n: np.concatenate([n[..., ::-1], n], -1) / 2, signed)
        ordered[name] = replace(
            term.times(2 if both_orders else 1),
            is_auto=both_orders,
            is_weighted=is_weighted,
            points=(sizes.get(name[0], 0), sizes.get(name[1], 0)),
        )
    return ordered


def _stored(counts: xr.Dataset, name: str, bins: Bins) -> ImportedCount:
    by_patch = None
    if name + WITHIN in counts:
        parts = (name + WITHIN, name + ACROSS)
        by_patch = ByPatch(
            list(map(str, range(counts.sizes["patch"]))),
            np.array([counts[part].transpose("patch", *bins.dims) for part in parts]),
            np.array([counts[f"{part}_norm"] for part in parts]),
        )
    pairs, norm = counts[name].transpose(*bins.dims).values, float(counts[f"{name}_norm"])
    return ImportedCount(name.upper(), bins, pairs, norm, False, by_patch=by_patch)


def _signed(bins: Bins) -> Bins:
    """`bins` themselves, unless they are in |μ| or |π|."""
    across = bins.edges[bins.dims[-1]]
    if len(bins.dims) == 1 or across[0] < 0:
        return bins
    if across[0] > 0:
        raise InputError(
            f"the file keeps the sign of {bins.dims[1]}, and these bins in |{bins.dims[1]}| leave "
            "a gap around 0. Count with edges that start at 0."
        )
    edges = bins.edges | {bins.dims[1]: np.concatenate([-across[:0:-1], across])}
    return Bins(**edges, los=bins.los, theta_min=bins.theta_min)


def _sizes(terms: dict[str, ImportedCount]) -> dict[str, int]:
    """The numbers of points of one unweighted tracer, by their letter in the names of terms."""
    galaxies = round(math.sqrt(2 * terms["dd"].norm) + 0.5)
    if galaxies * (galaxies - 1) != 2 * terms["dd"].norm:
        return {}
    crossed = terms.get("dr") or terms.get("ds")
    randoms = round(crossed.norm / galaxies) if crossed else 0
    return {"d": galaxies, "r": galaxies if terms["rr"].period else randoms, "s": randoms}
