"""ξ from normalised pair counts, and which counts each estimator needs."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import numpy as np

from covflow.errors import InputError, suggest

Counts = Mapping[str, np.ndarray]

TERMS = ("dd", "dr", "rd", "ds", "sd", "ss", "rr")
LANDY_SZALAY = "landy-szalay"
_STEP = 1e-30


def landy_szalay(counts: Counts) -> np.ndarray:
    """(dd − dr − rd + rr) / rr, where rd = dr for one tracer (Landy & Szalay 1993).

    >>> landy_szalay({"dd": np.array(0.75), "dr": np.array(0.25), "rr": np.array(0.5)}).item()
    1.5
    """
    return _ratio(counts["dd"] - counts["dr"] - counts.get("rd", counts["dr"]), counts["rr"]) + 1


def reconstructed(counts: Counts) -> np.ndarray:
    """(dd − ds − sd + ss) / rr, with s the shifted randoms of BAO reconstruction."""
    crossed = counts["ds"] + counts.get("sd", counts["ds"])
    return _ratio(counts["dd"] - crossed + counts["ss"], counts["rr"])


def hamilton(counts: Counts) -> np.ndarray:
    """dd rr / (dr rd) − 1 (Hamilton 1993); an empty rr would give −1 whatever the data."""
    crossed = counts["dr"] * counts.get("rd", counts["dr"])
    return _ratio(counts["dd"] * counts["rr"], crossed * (counts["rr"] != 0)) - 1


def davis_peebles(counts: Counts) -> np.ndarray:
    """dd / dr − 1 (Davis & Peebles 1983), which needs randoms for the second tracer only."""
    return _ratio(counts["dd"], counts["dr"]) - 1


def hewett(counts: Counts) -> np.ndarray:
    """(dd − (dr + rd) / 2) / rr (Hewett 1982)."""
    return _ratio(counts["dd"] - (counts["dr"] + counts.get("rd", counts["dr"])) / 2, counts["rr"])


def natural(counts: Counts) -> np.ndarray:
    """dd / rr − 1, which is what all the others become where rr is known exactly."""
    return _ratio(counts["dd"], counts["rr"]) - 1


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return numerator / np.where(denominator == 0, np.nan, denominator)


@dataclass(frozen=True)
class Estimator:
    name: str
    formula: Callable[[Counts], np.ndarray]
    terms: tuple[str, ...]  # for one tracer
    # The second-order variance that dividing by Poisson counts adds, from ξ and the relative
    # variances of dr and of rr.
    curvature: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    cancels_edges: bool = False

    def gradient(self, counts: Counts, term: str) -> np.ndarray:
        """∂ξ / ∂term. An imaginary step gives it to full precision, from the formula itself.

        >>> counts = {"dd": np.array(3.0), "dr": np.array(2.0), "rr": np.array(4.0)}
        >>> ESTIMATORS["hamilton"].gradient(counts, "dr").round(9).item()
        -3.0
        """
        xi = self.formula(counts)
        stepped = self.formula({**counts, term: counts[term] + _STEP * 1j})
        return np.where(np.isfinite(xi), stepped.imag / _STEP, np.nan)


ESTIMATORS = {
    each.name: each
    for each in (
        Estimator(
            LANDY_SZALAY,
            landy_szalay,
            ("dd", "dr", "rr"),
            lambda xi, dr, rr: 12 * dr * rr + 6 * ((1 - xi) * rr) ** 2,
            cancels_edges=True,
        ),
        Estimator(
            "hamilton",
            hamilton,
            ("dd", "dr", "rr"),
            lambda xi, dr, rr: (1 + xi) ** 2 * (10 * dr * rr + 54 * dr**2),
            cancels_edges=True,
        ),
        Estimator(
            "davis-peebles", davis_peebles, ("dd", "dr"), lambda xi, dr, _: 6 * ((1 + xi) * dr) ** 2
        ),
        Estimator(
            "hewett",
            hewett,
            ("dd", "dr", "rr"),
            lambda xi, dr, rr: 3 * dr * rr + 6 * (xi * rr) ** 2,
        ),
        Estimator("natural", natural, ("dd", "rr"), lambda xi, _, rr: 6 * ((1 + xi) * rr) ** 2),
    )
}
RECONSTRUCTED = Estimator(
    "landy-szalay, shifted",
    reconstructed,
    ("dd", "ds", "ss", "rr"),
    lambda xi, ds, rr: 12 * ds * rr + 3 * rr**2 + 6 * (xi * rr) ** 2,
    cancels_edges=True,
)


def choose_estimator(name: str, counted: Collection[str], *, has_randoms: bool) -> Estimator:
    """The estimator `name` for the `counted` terms, or an error that says what is missing."""
    if not isinstance(name, str) or name not in ESTIMATORS:
        raise InputError(f"there is no estimator {name!r}. {suggest(str(name), ESTIMATORS)}")
    estimator = ESTIMATORS[name]
    if "ds" in counted or "ss" in counted:
        if name != LANDY_SZALAY:
            raise InputError(
                f"the {name} estimator has no form for shifted randoms, and with them the counts "
                "lack dr. Use landy-szalay, or count without [shifted]."
            )
        estimator = RECONSTRUCTED
    elif name == LANDY_SZALAY and not has_randoms:
        estimator = ESTIMATORS["natural"]
    if missing := [term for term in estimator.terms if term not in counted]:
        remedy = (
            "A run stores them with [randoms] subsets = 2, and ds and ss with [shifted] files."
            if has_randoms
            else "They are counted with [randoms] subsets = 2; but with an analytic RR every "
            "estimator equals the natural one."
        )
        raise InputError(
            f"the counts lack {' and '.join(missing)}, which the {name} estimator needs. {remedy}"
        )
    return estimator


def linear_divisor(estimator: Estimator) -> str:
    """The term by which it divides a sum of the counts, as the amplitudes of a basis need."""
    if estimator.formula is hamilton:
        raise InputError(
            "the hamilton estimator is not linear in the counts, so it has no form for a basis. "
            "Use landy-szalay, natural, hewett or davis-peebles."
        )
    return "rr" if "rr" in estimator.terms else "dr"
