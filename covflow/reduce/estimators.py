"""ξ from normalised pair counts."""

from collections.abc import Mapping

import numpy as np

Counts = Mapping[str, np.ndarray]


def landy_szalay(counts: Counts) -> np.ndarray:
    """(dd − dr − rd + rr) / rr, where rd = dr for one tracer (Landy & Szalay 1993).

    >>> landy_szalay({"dd": np.array(0.75), "dr": np.array(0.25), "rr": np.array(0.5)}).item()
    1.5
    """
    return _ratio(counts["dd"] - counts["dr"] - counts.get("rd", counts["dr"]), counts["rr"]) + 1


def natural(counts: Counts) -> np.ndarray:
    """dd / rr − 1, which is what Landy–Szalay becomes where rr is known exactly."""
    return _ratio(counts["dd"], counts["rr"]) - 1


ESTIMATORS = {"landy-szalay": landy_szalay, "natural": natural}


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return numerator / np.where(denominator == 0, np.nan, denominator)
