"""The counterparts of Figs. 3 to 8 of Bianchi & Percival 2017."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from covflow.report.style import AXIS_LABELS, COLOURS, GREY, MARKERS, log_axis
from validation.fibre_cases import ELLS, Case, Recovery

_CURVES = 24


def recovery(case: Case) -> Figure:
    figure = Figure((12, 4.6), layout="constrained")
    figure.suptitle(case.title)
    grid = figure.add_gridspec(2, 4, height_ratios=(3, 2))
    _plane(figure, figure.add_subplot(grid[:, 0]), case)
    whole, truncated = case.multipoles(), case.multipoles(truncated=True)
    for column, ell in enumerate(ELLS, start=1):
        above = figure.add_subplot(grid[0, column])
        below = figure.add_subplot(grid[1, column], sharex=above)
        _multipole(above, whole, ell)
        _offsets(below, {"all μ": whole, "truncated": truncated}, ell)
        if not ell:
            above.legend(fontsize=8)
            below.legend(fontsize=8)
    return figure


def quadrupoles(cases: dict[str, Case]) -> Figure:
    figure = Figure((9, 3.6), layout="constrained")
    figure.suptitle("The quadrupole under OSmulti; on the right without the first scheme")
    found = {label: case.multipoles() for label, case in cases.items()}
    left, right = figure.subplots(1, 2)
    _offsets(left, found, 2)
    _offsets(right, found, 2, skip=1)
    left.legend(fontsize=8)
    return figure


def _plane(figure: Figure, ax: Axes, case: Case) -> None:
    found, counts = case.plane(), case.counts["plane"]
    ratio = 1 + found.offset.values / (1 + found.parent.values)
    edges = [np.append(0, counts[f"{axis}_high"]) for axis in ("rp", "pi")]
    shape = counts.sizes["rp"], counts.sizes["pi"]
    mesh = ax.pcolormesh(*edges, ratio.reshape(shape).T, cmap="RdBu_r", vmin=0.9, vmax=1.1)
    figure.colorbar(mesh, ax=ax, location="top", extend="both", label="(1 + ξ) / (1 + ξ of parent)")
    ax.set(xlabel=AXIS_LABELS["rp"], ylabel="π [Mpc/h]")


def _multipole(ax: Axes, found: Recovery, ell: int) -> None:
    rows = found.parent["ell"].values == ell
    s = found.parent["s"].values[rows]
    each = found.observed.values[:: max(1, len(found.observed) // _CURVES), rows]
    ax.plot(s, (s * each).T, color="#CCCCCC", linewidth=0.5)
    ax.plot(s, s * (found.parent + found.offset)[rows], color=COLOURS[1], label="observed, mean")
    ax.plot(s, s * found.parent[rows], "k--", label="parents")
    ax.set_ylabel(f"s ξ, ℓ = {ell}")
    ax.tick_params(labelbottom=False)


def _offsets(ax: Axes, recoveries: dict[str, Recovery], ell: int, skip: int = 0) -> None:
    """Differences, as the multipoles cross zero and a ratio would not be finite."""
    for place, (label, found) in list(enumerate(recoveries.items()))[skip:]:
        rows = found.parent["ell"].values == ell
        s = found.parent["s"].values[rows]
        style = {"color": COLOURS[place], "marker": MARKERS[place], "ms": 3, "lw": 1}
        values = s * found.offset.values[rows], s * found.error.values[rows]
        ax.errorbar(s * 1.015**place, *values, label=label, **style)
    ax.axhline(0, color=GREY, linewidth=0.7)
    ax.set(xlabel=AXIS_LABELS["s"], ylabel="s (ξ − ξ of parent)")
    log_axis(ax, "x")
