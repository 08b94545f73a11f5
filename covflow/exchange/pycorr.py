"""The estimators that pycorr saves, read and written.

pycorr takes every auto pair in both orders, keeps the sign of μ and π, and stores R1D2 beside D1R2.
"""

import io
import math
from typing import Any

import numpy as np
import xarray as xr

from covflow.errors import InputError, listing
from covflow.exchange.pickles import load_pickled_dictionary
from covflow.exchange.terms import Term, bins_of
from covflow.pairs.bins import TIED_SIGHTS, Bins
from covflow.store.schema import Statistic

_MODES = {"s": ("s",), "smu": ("s", "mu"), "rppi": ("rp", "pi"), "theta": ("theta",)}
_NAMES = {"dd": "D1D2", "dr": "D1R2", "rd": "R1D2", "rr": "R1R2"}
_TERMS = {"landyszalay": ("dd", "dr", "rd", "rr"), "natural": ("dd", "rr")}
_INSTEAD = "Save its xi as text, and use `covflow import xi`."


def read_pycorr(path: str) -> dict[str, Term]:
    """The terms of a saved estimator; `rd` only where it does not follow from `dr`."""
    state = load_pickled_dictionary(path)
    if "D1D2" not in state and "wcounts" in state:
        raise InputError(f"{path} is a single count. Save the whole TwoPointCorrelationFunction.")
    try:
        estimator = state["name"].removeprefix("jackknife-")
        if estimator not in _TERMS:
            raise InputError(
                f"{path}: the estimator is {estimator!r:.40}, not {listing(_TERMS)}. {_INSTEAD}"
            )
        if "S1S2" in state:
            raise InputError(f"{path} has shifted randoms, which a store cannot hold. {_INSTEAD}")
        terms = {term: _term(path, state[_NAMES[term]]) for term in _TERMS[estimator]}
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is not an estimator saved by pycorr ({error!r:.80}).") from None
    if "rd" in terms and terms["dd"].is_auto:
        dr, rd = terms["dr"], terms["rd"]
        # Weighted sums of the same pairs differ by rounding.
        if np.allclose(rd.counts / rd.norm, _swapped(dr.counts, dr.bins) / dr.norm, 1e-12, 0):
            del terms["rd"]
    return terms


def _term(path: str, state: dict[str, Any]) -> Term:
    if state["mode"] not in _MODES:
        raise InputError(
            f"{path}: the mode is {state['mode']!r:.40}, not one of {listing(_MODES)}. {_INSTEAD}"
        )
    edges = dict(zip(_MODES[state["mode"]], state["edges"], strict=True))
    counts, norms = (np.array(state[key], float) for key in ("wcounts", "wnorm"))
    norm = float(norms.max())
    if norms.ndim:  # one for each bin, as with bitwise weights
        counts *= norm / np.where(counts == 0, 1, norms)
    is_auto = bool(state["autocorr"])
    orders = 2 if is_auto else 1
    first, second = (float(state.get(key) or 0) for key in ("size1", "size2"))
    is_uniform = state["name"] == "analytic" and not state.get("selection_attrs")
    return Term(
        path,
        bins_of(path, edges, str(state["los_type"])),
        counts / orders,
        norm / orders,
        is_auto,
        (first, second) if first and second else None,  # 0 is pycorr's "unknown"
        np.broadcast_to(state["boxsize"], 3).astype(float).tolist() if is_uniform else None,
    )


def _swapped(dr: np.ndarray, bins: Bins) -> np.ndarray:
    """What `correlation` takes for RD where there is one tracer."""
    edges = list(bins.edges.values())[-1]
    symmetric = np.allclose(edges, -edges[::-1], rtol=0, atol=1e-9 * edges[-1])
    return dr[..., ::-1] if symmetric and bins.los not in TIED_SIGHTS else dr


def pycorr_file(counts: xr.Dataset, statistic: Statistic, *, is_auto: bool) -> bytes:
    """The counts of one mock, summed over its subsets, as `TwoPointCorrelationFunction.save`."""
    if statistic.components or "ss" in counts:
        raise InputError("counts with shifted randoms or a basis of pairs cannot be exported.")
    bins = statistic.bins
    pooled = counts.sum("subset") if "subset" in counts.dims else counts
    terms = {t: (pooled[t].values, float(pooled[f"{t}_norm"])) for t in _NAMES if t in pooled}
    if "dr" in terms and "rd" not in terms:
        terms["rd"] = _swapped(terms["dr"][0], bins), terms["dr"][1]
    if statistic.analytic_period:
        terms["rr"] = terms["rr"][0] * terms["dd"][1], terms["dd"][1]

    galaxies = _number_of_points(*terms["dd"]) if is_auto else 0
    randoms = round(terms["dr"][1] / galaxies) if galaxies and "dr" in terms else 0
    sizes = {"d": galaxies, "r": galaxies if statistic.analytic_period else randoms}
    state: dict[str, Any] = {"name": "landyszalay" if "dr" in terms else "natural"}
    for term, (values, norm) in terms.items():
        both_orders = is_auto and term[0] == term[1]
        orders = 2 if both_orders else 1
        state[_NAMES[term]] = _counter(bins, orders * values) | {
            "wnorm": orders * norm,
            "autocorr": both_orders,
            "is_reversible": both_orders or bins.los not in TIED_SIGHTS,
            "size1": sizes[term[0]],
            "size2": sizes[term[1]],
            "boxsize": np.array(statistic.analytic_period) if statistic.analytic_period else None,
        }
    if statistic.analytic_period:
        state["R1R2"]["name"] = "analytic"
    file = io.BytesIO()
    np.save(file, np.array(state), allow_pickle=True)
    return file.getvalue()


def _counter(bins: Bins, counts: np.ndarray) -> dict[str, Any]:
    edges = [np.array(each) for each in bins.edges.values()]
    if len(edges) == 2 and edges[1][0] > 0:
        raise InputError(
            f"pycorr bins the sign of {bins.dims[1]}, and these bins in |{bins.dims[1]}| leave a "
            "gap around 0. Count with edges that start at 0."
        )
    if len(edges) == 2 and edges[1][0] == 0:
        edges[1] = np.concatenate([-edges[1][:0:-1], edges[1]])
        counts = np.hstack([counts[:, ::-1], counts]) / 2
    centres = [(each[1:] + each[:-1]) / 2 for each in edges]
    return {
        "name": "base",  # which, unlike "corrfunc", loads without that package
        "mode": next(mode for mode, dims in _MODES.items() if dims == bins.dims),
        "edges": edges,
        "seps": list(np.meshgrid(*centres, indexing="ij")),
        "compute_sepsavg": [False] * len(edges),
        "bin_type": "auto",
        "los_type": bins.los,
        "wcounts": np.array(counts),
        "weight_attrs": {},
        "selection_attrs": {},
        "cos_twopoint_weights": None,
        "dtype": np.dtype(float),
        "attrs": {},
    }


def _number_of_points(dd: np.ndarray, norm: float) -> int:
    """N from the norm N (N − 1) / 2 of unweighted pairs; otherwise 0, pycorr's "unknown"."""
    points = round(math.sqrt(2 * norm) + 0.5) if norm > 0 else 0
    return points if points * (points - 1) == 2 * norm and not (2 * dd % 1).any() else 0
