"""What the plots share: colours, axes along the bins, and labels."""

import itertools
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from covflow.pairs.bins import BIN_AXES
from covflow.reduce.labels import curves, density_bins

# Okabe and Ito's colours, which stay distinct with every common kind of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^v<>"
GREY = "#777777"
# White is zero, and black is no number at all.
SIGNED = LinearSegmentedColormap.from_list("", [COLOURS[0], "w", COLOURS[1]]).with_extremes(bad="k")
AXIS_LABELS = {name: axis.label for name, axis in BIN_AXES.items()} | {"bin": "bin"}


class Stretch(NamedTuple):
    start: int
    stop: int
    statistic: str
    ell: int | None
    axis: str


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # only here, so that a report never touches pyplot

    return plt.subplots(layout="constrained")[1]


def plain(text: object) -> str:
    """A user's text, safe from being read as a formula."""
    return str(text).replace("$", r"\$")


def legend(ax: Axes) -> None:
    """Below the labels of the axis, where it hides no data."""
    is_upright = any(label.get_rotation() for label in ax.xaxis.get_majorticklabels())
    tight: dict[str, Any] = {"columnspacing": 1, "handlelength": 1.4, "handletextpad": 0.4}
    tight |= {"ncols": 4, "frameon": False, "borderaxespad": 3.4 + is_upright}
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), **tight)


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


def stretches(dataset: xr.Dataset) -> list[Stretch]:
    """Each run of bins of one statistic and multipole."""
    keys = np.empty(dataset.sizes["bin"], dtype=object)
    for curve in curves(dataset):
        for row in curve.rows:
            keys[row] = curve.statistic, curve.ell, curve.axis
    runs, start = [], 0
    for key, members in itertools.groupby(keys):
        stop = start + len(list(members))
        runs.append(Stretch(start, stop, *key))
        start = stop
    return runs


def label_bins(ax: Axes, dataset: xr.Dataset, which: Literal["x", "y"] = "x") -> None:
    """Put the separations on an axis over the bins, and name its blocks above the plot."""
    axis, runs = ax.xaxis if which == "x" else ax.yaxis, stretches(dataset)
    box = ax.get_position().transformed(ax.figure.transSubfigure)
    # All lengths are in bins.
    em = rcParams["font.size"] / 72 * ax.figure.dpi * runs[-1].stop
    em /= float(box.width if which == "x" else box.height)
    is_upright = which == "y" or runs[-1].stop / len(runs) < 7 * em
    gap = (1.25 if is_upright else 3.6) * em
    ticks: dict[int, str] = {}
    separations = [run for run in runs if run.start not in density_bins(dataset)] or runs
    for run in separations:
        values = np.arange(run.stop) if run.axis == "bin" else dataset[run.axis].values
        values = values[run.start : run.stop]
        firsts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
        count = int(np.clip(len(values) / gap, 1, max(6 // len(runs), 3 if len(runs) < 4 else 2)))
        for row in firsts[((np.arange(count) + 0.5) / count * len(firsts)).astype(int)]:
            if run.start + row - max(ticks, default=-gap) >= 0.9 * gap:
                ticks[run.start + row] = f"{values[row]:.4g}"
    axis.set_ticks(list(ticks), list(ticks.values()), rotation=90 * (is_upright and which == "x"))
    axis.set_label_text(", ".join(dict.fromkeys(AXIS_LABELS[run.axis] for run in separations)))
    for run in runs[1:]:
        (ax.axvline if which == "x" else ax.axhline)(run.start - 0.5, color=GREY, linewidth=0.7)
    if which == "x" and len(runs) > 1:
        _name_blocks(ax, runs, letter=0.62 * em)


def _name_blocks(ax: Axes, runs: list[Stretch], letter: float) -> None:
    """A row for the multipoles, and above it up to two for the statistics."""

    def write(text: str, centre: float, row: int) -> None:
        ax.annotate(
            plain(text),
            (centre - 0.5, 1),
            (0, 0.4 + 1.2 * row),
            xycoords=("data", "axes fraction"),
            textcoords="offset fontsize",
            ha="center",
            annotation_clip=False,
        )

    poles = [run for run in runs if run.ell is not None]
    room = min((run.stop - run.start for run in poles), default=0) / letter
    for run in poles if room > 1.2 else ():
        write(
            f"{'ℓ = ' * (room > 6) or 'ℓ' * (room > 2.4)}{run.ell}", (run.start + run.stop) / 2, 0
        )
    first_row, ends = int(room > 1.2), [-np.inf, -np.inf]
    groups = [(name, list(own)) for name, own in itertools.groupby(runs, lambda r: r.statistic)]
    # On alternate rows, a name may be as wide as two statistics of the usual size.
    longest = max(int(2 * runs[-1].stop / len(groups) / letter) - 1, 3)
    for name, own in groups:
        if len(name) > longest:
            name = f"{name[: longest // 2]}…{name[-((longest - 1) // 2) :]}"
        centre, half = (own[0].start + own[-1].stop) / 2, (len(name) + 1) * letter / 2
        row = next((row for row, end in enumerate(ends) if centre - half >= end), None)
        if name and row is not None:
            write(name, centre, first_row + row)
            ends[row] = centre + half


def along_bins(ax: Axes, data: xr.Dataset, values: np.ndarray, style: int, label: str) -> None:
    breaks = [run.start for run in stretches(data)[1:]]
    x, y = (np.insert(each, breaks, np.nan) for each in (np.arange(float(len(values))), values))
    ax.plot(
        x, y, marker=MARKERS[style], color=COLOURS[style], markersize=2.5, linewidth=1, label=label
    )
