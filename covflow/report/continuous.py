"""The plot of a correlation function that was measured as amplitudes."""

import xarray as xr
from matplotlib.axes import Axes

from covflow.reduce.continuous.amplitudes import continuous_xi
from covflow.reduce.continuous.bases import Functions
from covflow.report.style import COLOURS, GREY, SEPARATIONS, axes, plain

__all__ = ["plot_continuous_xi"]

# The power of the separation that flattens ξ, and the label.
_SCALED = {"s": (2, "s² ξ [(Mpc/h)²]"), "theta": (1, "θ w(θ) [deg]")}


def plot_continuous_xi(
    data: xr.Dataset, basis: Functions, ax: Axes | None = None, *, label: str = ""
) -> Axes:
    """The mean ξ(r) of amplitudes or of their covariance, which adds the error band of one mock.

    Curves drawn on the same `ax` take different colours, and a `label` gives a legend.
    """
    if "xi" in data:
        data = data.drop_vars("xi").assign(mean=data["xi"].mean("mock", skipna=False))
    curve, ax = continuous_xi(data, basis), axes(ax)
    r, mean = curve["r"].values, curve["mean"].values
    power, name = _SCALED[curve.attrs["axis"]]
    colour = COLOURS[sum(line.get_gid() == "xi" for line in ax.lines) % len(COLOURS)]
    ax.plot(r, r**power * mean, color=colour, linewidth=1.2, label=plain(label), gid="xi")
    if "error" in curve:
        low, high = (r**power * (mean + sign * curve["error"].values) for sign in (-1, 1))
        ax.fill_between(r, low, high, color=colour, alpha=0.2, linewidth=0)
    ax.axhline(0, color=GREY, linewidth=0.7)
    ax.set(xlabel=SEPARATIONS[curve.attrs["axis"]], ylabel=name)
    if label:
        ax.legend(frameon=False)
    return ax
