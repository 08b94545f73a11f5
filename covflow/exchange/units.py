"""What imported counts must have in common, and what they show of their randoms."""

import hashlib
import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from covflow.errors import InputError, listing, warn
from covflow.exchange.terms import Term, have_same_edges

Unit = dict[str, Term]  # DD of a mock, with the counts of one of its subsets

_UNEQUAL_SIZES = 1.25  # the ratio of the largest subset to the smallest that is worth a warning


def crossed(unit: Unit) -> Term | None:
    """DR, or DS after reconstruction."""
    return unit.get("dr") or unit.get("ds")


def check_regions(firsts: Mapping[str | None, Unit]) -> None:
    """Refuse regions that would count pairs twice, from the first mock of each."""
    dd = {region: unit["dd"] for region, unit in firsts.items()}
    for one, other in itertools.combinations(dd, 2):
        if _digest(dd[one]) == _digest(dd[other]):
            raise InputError(f"{dd[one].path} and {dd[other].path} have the same DD.")
        for region in dd.keys() - {one, other}:
            if math.isclose(dd[region].norm, dd[one].norm + dd[other].norm):
                raise InputError(
                    f"the region {region} is the sum of {one} and {other}. Leave it out, with "
                    f"--regions {one},{other}."
                )


def check_unit(unit: Unit, model: Unit) -> None:
    first = model["dd"]
    for name, term in unit.items():
        ours, theirs = term.bins, first.bins
        if not have_same_edges(ours, theirs):
            raise InputError(f"{term.path} has other edges than {first.path}: {ours}, {theirs}.")
        if len(ours.dims) == 2 and ours.los != theirs.los and not term.period:
            raise InputError(f"{term.path} has los {ours.los}, and {first.path} {theirs.los}.")
        if ours.theta_min != theirs.theta_min and not term.period:
            raise InputError(f"{term.path} has another angular cut than {first.path}.")
        if {term.is_periodic, first.is_periodic} == {True, False}:
            raise InputError(f"Of {term.path} and {first.path}, only one is of a periodic box.")
        if term.is_auto != (first.is_auto and name[0] == name[1]) and not term.period:
            kind = "an auto" if term.is_auto else "a cross"
            raise InputError(f"{term.path} is {kind} count, and cannot be the {name.upper()}.")
    if unit.keys() != model.keys() or unit["rr"].period != model["rr"].period:
        raise InputError(
            f"{unit['dd'].path} differs from {first.path} in its estimator or its box: they hold "
            f"{listing(map(str.upper, unit))} and {listing(map(str.upper, model))}."
        )


def check_subsets(mock: str, units: list[Unit]) -> None:
    first = units[0]["dd"]
    seen: dict[bytes, str] = {}
    for unit in units:
        dd, rr = unit["dd"], unit.get("ss", unit["rr"])
        # Sums of weights differ in the last bits with the number of threads.
        if not np.allclose(dd.counts / dd.norm, first.counts / first.norm, rtol=1e-6, atol=0):
            raise InputError(
                f"{dd.path} and {first.path} are both of mock {mock}, but their DD differs. "
                "Check the places of {mock} and {subset} in the pattern."
            )
        if (key := _digest(rr)) in seen:
            raise InputError(
                f"{rr.path} has the RR of {seen[key]}. Subsets need different randoms."
            )
        seen[key] = rr.path


def _digest(term: Term) -> bytes:
    return hashlib.sha256(term.counts.tobytes()).digest()


def digest(unit: Unit) -> bytes:
    """Equal for two units only if they have the same randoms."""
    return _digest(unit.get("ss", unit["rr"]) if unit["rr"].period else unit["rr"])


def patch_labels(units: Sequence[Unit]) -> list[str]:
    """The jackknife patches, if every count of a mock has the same."""
    terms = [term for unit in units for term in unit.values()]
    found = {tuple(term.by_patch.labels) if term.by_patch else () for term in terms}
    return list(found.pop()) if len(found) == 1 else []


def size_of(unit: Unit) -> float | None:
    """M_a from the numbers of points. A file given as DR may have had the randoms first."""
    if not ((term := crossed(unit)) and (dr := term.points)):
        return None
    dd = unit["dd"].points or dr[::-1]
    has_randoms_first = dr[1] == dd[1] and dr[0] != dd[0]
    return dr[0] / dd[0] if has_randoms_first else dr[1] / dd[1]


def mean_size(sizes: list[float], subsets: int) -> float | None:
    if not sizes:
        if subsets > 1:
            warn(
                "The files do not give their numbers of points, so `covflow reduce` can give only "
                "the sample covariance. For LC, import with --size."
            )
        return None
    if subsets > 1 and max(sizes) > _UNEQUAL_SIZES * min(sizes):
        warn(
            f"The subsets have from {min(sizes):.3g} to {max(sizes):.3g} points for each point "
            "of their mock. LC takes them to be of one size, and uses the mean."
        )
    return float(f"{np.mean(sizes):.4g}")
