"""What another choice of random subsets would cost, and how it would change B."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from covflow.errors import InputError
from covflow.reduce.covariance.lowest_eigenvalue import shot_noise_ratio
from covflow.reduce.covariance.wishart import Design, is_lc, method_of, require_usable

_STAGES = ("load", "dd", "subset")


@dataclass(frozen=True)
class CostModel:
    """The cost of a mock: a fixed part, and 2 M_a + M_a² units for the DR and RR of each subset."""

    fixed: float
    pair_unit: float
    unit: str

    @classmethod
    def of(cls, seconds: Mapping[str, float] | None, m_a: float) -> "CostModel":
        """From the seconds that a run with subsets of size `m_a` took, or else from pair counts."""
        if seconds is None:
            return cls(1.0, 1.0, "DD counts")
        if not isinstance(seconds, Mapping) or set(seconds) != set(_STAGES):
            raise InputError(
                "seconds needs the CPU seconds per mock of 'load', 'dd' and one 'subset', and "
                f"nothing else; it is {seconds!r}."
            )
        for stage, value in seconds.items():
            if not 0 <= value < np.inf:
                raise InputError(f"seconds[{stage!r}] must be zero or more, not {value}.")
        if not any(seconds.values()):
            raise InputError("The seconds are all zero; leave them out to count in pairs.")
        return cls(seconds["load"] + seconds["dd"], seconds["subset"] / _pairs(m_a), "CPU seconds")

    def per_mock(self, n_subsets: float, m_a: float) -> float:
        return self.fixed + n_subsets * _pairs(m_a) * self.pair_unit


def _pairs(m_a: float) -> float:
    return 2 * m_a + m_a**2


def b_growth(pilot_m_a: float, m_a: float) -> float:
    """An upper bound on B for subsets of size `m_a`, over B for the pilot's.

    The RR noise in B goes as 1 / M_a and the rest is fixed. Its share is largest for pure shot
    noise, which bounds the growth towards smaller subsets. Larger ones get no credit, because A
    and B do not tell how much of B is RR noise.

    >>> round(b_growth(1, 0.5), 3), b_growth(1, 3)
    (1.333, 1.0)
    """
    return max(1.0, shot_noise_ratio(m_a) / shot_noise_ratio(pilot_m_a))


def pilot_design(cov: xr.Dataset, function: str) -> Design:
    if not is_lc(cov):
        raise InputError(
            f"{function} needs A and B, which a {method_of(cov)} covariance does not offer. "
            "Pass lc_covariance(xi)."
        )
    require_usable(cov)
    return Design.of(cov)
