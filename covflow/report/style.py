"""What the plots share: colours, axes along the bins, and labels."""

import itertools
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from covflow.reduce.labels import curves

# Okabe and Ito's colours, which stay distinct with every common kind of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^v<>"
GREY = "#777777"
SEPARATIONS = {"s": "s [Mpc/h]", "rp": "rₚ [Mpc/h]", "theta": "θ [deg]", "bin": "bin"}


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # only here, so that a report never touches pyplot

    return plt.subplots(layout="constrained")[1]


def plain(text: object) -> str:
    """A user's text, safe from being read as a formula."""
    return str(text).replace("$", r"\$")


def log_axis(ax: Axes, which: Literal["x", "y"]) -> None:
    """Make an axis logarithmic once its data are drawn; values that are not positive are masked."""
    (ax.set_xscale if which == "x" else ax.set_yscale)("log", nonpositive="mask")
    axis = ax.xaxis if which == "x" else ax.yaxis
    low, high = sorted(ax.get_xlim() if which == "x" else ax.get_ylim())
    decades = np.log10(high / low)
    if decades < 0.7:
        axis.set_major_locator(MaxNLocator(5))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 2.2 else (1,), numticks=8))
    # Plain numbers: typesetting powers of ten takes longer than the rest of a plot.
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())
    axis.set_ticks([], minor=True)


def positive(values: Any) -> np.ndarray:
    values = np.asarray(values, dtype=float)
    return np.where(values > 0, values, np.nan)


def blocks(dataset: xr.Dataset) -> list[tuple[str, int, int]]:
    """The name, start and stop of each run of bins of one statistic and multipole."""
    names = np.empty(dataset.sizes["bin"], dtype=object)
    for curve in curves(dataset):
        parts = (plain(curve.statistic), curve.label if curve.ell is not None else "")
        names[curve.rows] = "\n".join(part for part in parts if part)
    runs, start = [], 0
    for name, members in itertools.groupby(names):
        stop = start + len(list(members))
        runs.append((name, start, stop))
        start = stop
    return runs


def label_bins(ax: Axes, dataset: xr.Dataset, which: Literal["x", "y"] = "x") -> None:
    """Label an axis that runs over the bins: by block, or within one block by separation."""
    axis = ax.xaxis if which == "x" else ax.yaxis
    runs = blocks(dataset)
    separations = list(dict.fromkeys(curve.axis for curve in curves(dataset)))
    if len(runs) > 1:
        for _, start, _ in runs[1:]:
            (ax.axvline if which == "x" else ax.axhline)(start - 0.5, color=GREY, linewidth=0.7)
        centres = [(start + stop - 1) / 2 for _, start, stop in runs]
        axis.set_ticks(centres, [name for name, _, _ in runs])
        axis.set_tick_params(length=0)
        if which == "x":
            axis.set_label_text("bins, by rising separation in each block")
        return
    values = dataset[separations[0]].values if separations != ["bin"] else np.arange(runs[0][2])
    firsts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
    ticks = firsts[:: -(-len(firsts) // 6)]
    axis.set_ticks(ticks, [f"{value:.4g}" for value in values[ticks]])
    axis.set_label_text(SEPARATIONS[separations[0]])
