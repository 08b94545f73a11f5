"""The tables of the report."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from covflow.report.findings import Findings

_MOST_DESIGNS = 8


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""


def _parameters(found: Findings) -> Iterator[Table]:
    if found.fit is None or "quoted_error" not in found.fit:
        return
    columns = {
        "parameter": [str(name) for name in found.fit["parameter"].values],
        "quoted error": [f"{error:.3g}" for error in found.fit["quoted_error"].values],
    }
    note = "The errors are those of a linear fit of all the parameters to one catalogue."
    if found.parameters is not None:
        columns["inflation"] = [f"{each - 1:.1%}" for each in found.parameters["inflation"].values]
    if found.held_out is not None and "quoted_over_true" in found.held_out:
        ratios, errors = (found.held_out[f"quoted_over_true{end}"].values for end in ("", "_error"))
        pairs = zip(ratios, errors, strict=True)
        columns["quoted over true error"] = [f"{ratio:.2f} ± {error:.2f}" for ratio, error in pairs]
        note += " The true error is the scatter of such fits to held-out mocks."
    if found.fit.attrs["model"] == "bao":
        note += (
            " Alpha is the BAO scale over that of the template, b is the bias and beta the strength"
            " of redshift-space distortions. The broadband terms are a0 + a1 / s + a2 / s²."
        )
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    yield Table("Errors of the parameters", list(columns), rows, note)


def tables_of(found: Findings) -> Iterator[Table]:
    yield from _parameters(found)
    if (gain := found.efficiency) is not None:
        costs = [f"{name} cost per mock [{gain.attrs['cost_unit']}]" for name in ("sample", "LC")]
        columns = np.column_stack([gain[key].values for key in ("m", "chi2_2", "cost", "gain")])
        yield Table(
            "Gain of LC at equal accuracy",
            ["M", "sample noise", "LC noise", *costs, "gain"],
            [[_number(value) for value in row] for row in columns],
            "The noise is the mean squared error of an element, relative to the diagonal, times "
            "the number of mocks less one. The gain is the ratio of cost × noise. It is lower "
            "where shot noise dominates, and where mocks are so small that fixed costs outweigh "
            "the counting.",
        )
    if found.factors is not None:
        yield Table(
            "Corrections for a sample covariance",
            ["name", "factor", "multiplies"],
            [
                [str(name), f"{factor.item():.4f}", factor.attrs["multiplies"]]
                for name, factor in found.factors.data_vars.items()
            ],
        )
    if found.recommendation is not None:
        best = found.recommendation.isel(design=slice(_MOST_DESIGNS))
        names = {
            "n_mocks": "mocks",
            "n_subsets": "subsets",
            "m_a": "size of a subset",
            "cost": f"cost [{best.attrs['cost_unit']}]",
            "limited_by": "what sets the number of mocks",
        }
        cells = ([_number(value) for value in best[key].values.tolist()] for key in best.data_vars)
        yield Table(
            "The cheapest runs that reach the target",
            [names.get(str(key), str(key)) for key in best.data_vars],
            [list(row) for row in zip(*cells, strict=True)],
        )


def _number(value: object) -> str:
    if not isinstance(value, int | float):
        return str(value)
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"
