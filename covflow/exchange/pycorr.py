"""The estimators that pycorr saves, read and written."""

import io
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from covflow.errors import InputError, listing
from covflow.exchange.ordered import Count, estimator_of, term_of, terms_for, without_repeats
from covflow.exchange.pickles import load_pickled_dictionary
from covflow.exchange.terms import INSTEAD, ImportedCount, bins_of
from covflow.pairs.bins import TIED_SIGHTS

_MODES = {"s": ("s",), "smu": ("s", "mu"), "rppi": ("rp", "pi"), "theta": ("theta",)}
_PATCH_PARTS = ("auto", "cross12", "cross21")


def read_pycorr(path: str) -> dict[str, ImportedCount]:
    """The terms of a saved estimator; `rd` only where it does not follow from `dr`."""
    state = load_pickled_dictionary(path)
    if "D1D2" not in state and "wcounts" in state:
        raise InputError(f"{path} is a single count. Save the whole TwoPointCorrelationFunction.")
    try:
        names = terms_for(path, state["name"].removeprefix("jackknife-"), "S1S2" in state)
        return without_repeats({name: _term(path, state[_key(name)]) for name in names})
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path} is not an estimator saved by pycorr ({error!r:.80}).") from None


def _key(term: str) -> str:
    return "{}1{}2".format(*term.upper())


def _count(state: dict[str, Any]) -> Count:
    return Count(np.array(state["wcounts"], float), np.array(state["wnorm"], float))


def _term(path: str, state: dict[str, Any]) -> ImportedCount:
    if state["mode"] not in _MODES:
        raise InputError(
            f"{path}: the mode is {state['mode']!r:.40}, not one of {listing(_MODES)}. {INSTEAD}"
        )
    edges = dict(zip(_MODES[state["mode"]], state["edges"], strict=True))
    selection, count = state.get("selection_attrs") or {}, _count(state)
    theta_min, theta_max = selection.get("theta", (0, np.inf))
    cut = float(theta_min) if theta_max >= 180 else None
    is_weighted = (state.get("attrs") or {}).get("weighted")
    if state.get("ncounts") is not None:  # the pairs without their weights
        is_weighted = not np.array_equal(state["ncounts"], count.pairs)
    within, starting, ending = (state.get(part) or {} for part in _PATCH_PARTS)
    term = term_of(
        path,
        bins_of(path, edges, str(state["los_type"]), cut),
        count,
        is_auto=bool(state["autocorr"]),
        sizes=(float(state.get("size1") or 0), float(state.get("size2") or 0)),
        is_weighted=is_weighted,
        jackknife={
            str(patch): (_count(within[patch]), _count(starting[patch]), _count(ending[patch]))
            for patch in within
        },
    )
    if state["name"] == "analytic" and not selection:
        return replace(term, period=np.broadcast_to(state["boxsize"], 3).astype(float).tolist())
    return term


def pycorr_file(terms: Mapping[str, ImportedCount], about: Mapping[str, str]) -> bytes:
    """What `ordered_terms` gives, as `TwoPointCorrelationFunction.save` writes it."""
    period = terms["rr"].period
    state: dict[str, Any] = {"name": estimator_of(terms)}
    for name, term in terms.items():
        bins = term.bins
        edges = [np.array(each) for each in bins.edges.values()]
        centres = [(each[1:] + each[:-1]) / 2 for each in edges]
        first, second = term.points or (0, 0)  # 0 is pycorr's "unknown"
        state[_key(name)] = {
            "name": "analytic" if term.period else "base",  # "corrfunc" would need that package
            "mode": next(mode for mode, dims in _MODES.items() if dims == bins.dims),
            "edges": edges,
            "seps": list(np.meshgrid(*centres, indexing="ij")),
            "compute_sepsavg": [False] * len(edges),
            "bin_type": "auto",
            "los_type": bins.los,
            "wcounts": np.array(term.counts),
            "wnorm": term.norm,
            "autocorr": term.is_auto,
            "is_reversible": term.is_auto or bins.los not in TIED_SIGHTS,
            "size1": first,
            "size2": second,
            "boxsize": np.array(period) if period else None,
            "weight_attrs": {},
            "selection_attrs": {"theta": (bins.theta_min, np.inf)} if bins.theta_min else {},
            "cos_twopoint_weights": None,
            "dtype": np.dtype(float),
            "attrs": {"weighted": term.is_weighted, **about},
        }
    file = io.BytesIO()
    np.save(file, np.array(state), allow_pickle=True)
    return file.getvalue()
