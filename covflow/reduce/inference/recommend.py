"""The cheapest run that reaches a wanted accuracy, from a pilot run."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy
import xarray as xr

from covflow.errors import InputError, Note, warn
from covflow.reduce.covariance.accuracy import CostModel, b_growth, chi2_n, pilot_design
from covflow.reduce.covariance.lc import LC, Modes, denoised_modes
from covflow.reduce.covariance.methods import METHODS
from covflow.reduce.covariance.sample import SAMPLE
from covflow.reduce.covariance.wishart import Design, mock_count
from covflow.reduce.inference.parameters import Derivatives, derivative_table, signal_axes

_SUBSETS = (2, 3, 4, 6, 8, 12, 16, 24, 32)
_SIZES = (0.5, 1.0, 2.0, 3.0)


def recommend(
    pilot: xr.Dataset,
    *,
    inflation: float | None = None,
    accuracy: float | None = None,
    derivatives: Derivatives | None = None,
    fiducial: Mapping[str, float] | None = None,
    steps: Mapping[str, float] | None = None,
    mock_cost: float = 0.0,
    seconds: Mapping[str, float] | None = None,
    max_mocks: int | None = None,
    n_subsets: Sequence[int] = _SUBSETS,
    m_a: Sequence[float] = _SIZES,
) -> xr.Dataset:
    """The N, K and M_a that reach a target at least cost, from the A and B of a pilot LC estimate.

    A design must also have mocks enough to be positive definite and for first order to hold.
    A pilot's noise spreads the eigenvalues of B relative to A, which makes LC look worse than it
    is. That spread is taken out first, but a warning says when the pilot is small.

    Parameters
    ----------
    pilot
        An LC covariance, for the M that is wanted.
    inflation
        A target that no error bar may exceed, such as 1.02. It needs `derivatives`.
    accuracy
        A target for the rms error of an element, relative to the diagonal, such as 0.03.
    derivatives, fiducial, steps
        As `parameter_covariance` takes them.
    mock_cost
        The cost of making a mock: in CPU seconds if `seconds` are given, otherwise in DD counts.
    seconds
        The measured CPU seconds per mock of "load", "dd" and one "subset", in place of pair counts.
    max_mocks
        The most mocks that may be recommended.
    n_subsets, m_a
        The candidates are every K with every M_a, and the sample covariance.

    Returns
    -------
    Dataset
        Along `design`, cheapest first: `method`, `n_mocks`, `n_subsets`, `m_a`, total `cost`, the
        `accuracy` and `inflation` reached, and what N is `limited_by`. attrs["message"] states the
        best.
    """
    design = pilot_design(pilot, "recommend")
    _check_targets(inflation, accuracy, derivatives, mock_cost)
    costs = CostModel.of(seconds, design.m_a)
    table = None if derivatives is None else derivative_table(pilot, derivatives, fiducial, steps)
    modes = denoised_modes(pilot)
    if table is not None:
        table = table.copy(data=np.linalg.solve(modes.basis, table.values))
    a, b = modes.matrices()
    if not modes.measured or mock_count(pilot) < 100:
        assumed = "" if modes.measured else ", and takes every bin to be pure shot noise"
        text = (
            f"A pilot of {mock_count(pilot):,} mocks is small for {len(a)} bins, so the forecast "
            f"is rough{assumed}."
        )
        warn(Note("small-pilot", text, f"Repeat it with {max(100, 2 * len(a)):,} mocks or more."))

    rows = []
    for candidate in _candidates(design.m, n_subsets, m_a):
        growth = b_growth(design.m_a, candidate.m_a)
        forecast = replace(modes, b=modes.b * growth)
        limits = forecast.limits(candidate)
        chi2_2 = chi2_n(pilot, candidate.estimate(a, b * growth, 2))
        needs = {"definiteness": limits.definite, "first order": limits.first_order}
        if accuracy is not None:
            needs["accuracy"] = math.ceil(chi2_2 / accuracy**2) + 1
        # First order with N − 1 − edge in place of N − 1 follows the exact result to the next
        # order for a sample covariance, and errs on the safe side for LC.
        excess = math.nan if table is None else _worst_excess(forecast, candidate, table)
        if inflation is not None:
            needs["inflation"] = math.ceil(excess / (inflation**2 - 1) + limits.edge) + 1
        limited_by = max(needs, key=needs.__getitem__)
        n_mocks = needs[limited_by]
        row = {
            "method": (LC if candidate.c else SAMPLE).name,
            "n_mocks": n_mocks,
            "n_subsets": candidate.n_subsets,
            "m_a": candidate.m_a,
            "cost": n_mocks * (mock_cost + costs.per_mock(candidate.n_subsets, candidate.m_a)),
            "accuracy": math.sqrt(chi2_2 / (n_mocks - 1)),
            "limited_by": limited_by,
        }
        if table is not None:
            row["inflation"] = math.sqrt(1 + excess / (n_mocks - 1 - limits.edge))
        rows.append(row)
    return _ranked(rows, max_mocks, costs.unit).assign_attrs(m=design.m)


def _check_targets(
    inflation: float | None, accuracy: float | None, derivatives: object, mock_cost: float
) -> None:
    if inflation is None and accuracy is None:
        raise InputError("Give a target: inflation=1.02, accuracy=0.03, or both.")
    if inflation is not None and not inflation > 1:
        raise InputError(
            f"inflation is a ratio of error bars, above 1 (1.02 for 2%); it is {inflation}."
        )
    if inflation is not None and derivatives is None:
        raise InputError("A target inflation needs the derivatives of the model.")
    if accuracy is not None and not 0 < accuracy < 1:
        raise InputError(f"accuracy must lie between 0 and 1 (0.03 for 3%), not {accuracy}.")
    if not 0 <= mock_cost < math.inf:
        raise InputError(f"mock_cost must be zero or more, not {mock_cost}.")


def _candidates(m: float, n_subsets: Sequence[int], m_a: Sequence[float]) -> list[Design]:
    grid = [
        Design(count, float(size), m)
        for count in np.unique(n_subsets).tolist()
        for size in np.unique(m_a).tolist()
    ]
    # LC with K M_a of M or more costs at least as much as measuring the covariance directly.
    designs = [design for design in grid if design.c > 0]
    if math.isfinite(m):
        designs.append(Design(math.ceil(m), m / math.ceil(m), m))
    if not designs:
        raise InputError("n_subsets and m_a must each hold at least one value.")
    return designs


def _worst_excess(modes: Modes, design: Design, derivatives: xr.DataArray) -> float:
    """(N − 1) × (variance / ideal − 1) of the worst parameter, for derivatives by mode."""
    variance = modes.a + modes.b / design.m
    axes, to_parameters = signal_axes(derivatives / np.sqrt(variance)[:, None])
    a, b = (scipy.sparse.diags_array(part / variance) for part in (modes.a, modes.b))
    excess = design.estimate(a, b, 2).excess(axes, to_parameters)
    return float(np.max(excess.diagonal() / np.sum(to_parameters**2, axis=1)))


def _ranked(rows: list[dict[str, Any]], max_mocks: int | None, unit: str) -> xr.Dataset:
    allowed = [row for row in rows if max_mocks is None or row["n_mocks"] <= max_mocks]
    if not allowed:
        fewest = min(rows, key=lambda row: row["n_mocks"])
        raise InputError(
            f"No design reaches the target with {max_mocks:,} mocks; the fewest is "
            f"{fewest['n_mocks']:,}, set by {fewest['limited_by']}. Use fewer bins or ask for less."
        )
    allowed.sort(key=lambda row: row["cost"])
    best = allowed[0]
    method = f"the {METHODS[best['method']].title} covariance"
    message = (
        f"Cheapest is {method} with {best['n_mocks']:,} mocks and {best['n_subsets']} subsets of "
        f"size {best['m_a']:g}, at {best['cost']:.3g} {unit}; {best['limited_by']} sets the "
        "number of mocks."
    )
    return xr.Dataset(
        {name: ("design", [row[name] for row in allowed]) for name in best},
        attrs={"message": message, "cost_unit": unit},
    )
