"""Plots of covflow's Datasets. Each draws on `ax`, or on a new figure, and returns the axes."""

from __future__ import annotations

import math

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from covflow.errors import InputError, suggest
from covflow.reduce.continuous.amplitudes import continuous_xi
from covflow.reduce.continuous.bases import Functions
from covflow.reduce.covariance.covcov import covcov
from covflow.reduce.labels import Curve, curves
from covflow.report.style import (
    AXIS_LABELS,
    COLOURS,
    GREY,
    MARKERS,
    SIGNED,
    along_bins,
    axes,
    label_bins,
    legend,
    log_axis,
    plain,
    positive,
)
from covflow.report.summary import ZERO_EIGENVALUE

__all__ = [
    "plot_a_and_b",
    "plot_continuous_xi",
    "plot_convergence",
    "plot_correlation_matrix",
    "plot_covcov",
    "plot_eigenvalues",
    "plot_inflation",
    "plot_variance_against_m",
    "plot_whitening",
    "plot_xi",
]

# By separation and second axis: the power of the separation that flattens ξ, and the label.
_SCALED = {
    ("s", None): (2, "s² ξ [(Mpc/h)²]"),
    ("s", "mu"): (2, "s² ξ(s, μ) [(Mpc/h)²]"),
    ("rp", None): (1, "rₚ wₚ [(Mpc/h)²]"),
    ("rp", "pi"): (1, "rₚ ξ(rₚ, π) [Mpc/h]"),
    ("theta", None): (1, "θ w(θ) [deg]"),
}


def plot_xi(data: xr.Dataset, ax: Axes | None = None, *, statistic: str | None = None) -> Axes:
    """The mean multipoles, wedges, w_p or w(θ), with the error of one mock.

    Parameters
    ----------
    data
        A covariance, or the result of `correlation` for the mean alone. An observed ξ takes the
        error bars, over the line of the mocks.
    ax
        The axes to draw on; by default those of a new figure.
    statistic
        The part of a joint statistic to draw.
    """
    shown = _curves_of(data, statistic)
    mean = data["mean"].values if "mean" in data else data["xi"].mean("mock", skipna=False).values
    error = np.sqrt(positive(np.diag(data["cov"].values))) if "cov" in data else None
    ax, first = axes(ax), shown[0]
    observed = data["observed"].values if "observed" in data else np.full(len(mean), np.nan)
    has_observed = np.isfinite(observed[np.concatenate([curve.rows for curve in shown])]).any()
    separation = np.arange(len(mean)) if first.axis == "bin" else data[first.axis].values
    power, label = _SCALED.get((first.axis, first.across), (0, "ξ"))
    if "component" in data.coords and data["component"].values[first.rows[0]] >= 0:
        label = "amplitude"
    shades = None
    if len(shown) > len(COLOURS) and first.across:
        across = np.concatenate([data[first.across].values[curve.rows] for curve in shown])
        shades = ScalarMappable(Normalize(across.min(), across.max()), colormaps["viridis"])
        ax.figure.colorbar(shades, ax=ax, label=AXIS_LABELS[first.across])
    for number, curve in enumerate(shown):
        x = separation[curve.rows]
        scale = x**power
        if shades:
            colour = shades.to_rgba(data[first.across].values[curve.rows[0]])
            style = "-" if has_observed else ".-"
            ax.plot(x, scale * mean[curve.rows], style, color=colour, linewidth=0.8, markersize=2)
            if has_observed:
                ax.plot(x, scale * observed[curve.rows], "o", color=colour, markersize=2)
            continue
        if has_observed:
            ax.plot(x, scale * mean[curve.rows], color=COLOURS[number % len(COLOURS)], linewidth=1)
        ax.errorbar(
            x,
            scale * (observed if has_observed else mean)[curve.rows],
            None if error is None else scale * error[curve.rows],
            color=COLOURS[number % len(COLOURS)],
            marker=MARKERS[number % len(MARKERS)],
            markersize=3,
            linestyle="none" if has_observed else "-",
            linewidth=1,
            elinewidth=0.7,
            label=curve.label,
            zorder=2 + 1 / (1 + number),  # the first, whose errors are the smallest, on top
        )
    ax.axhline(0, color=GREY, linewidth=0.7)
    steps = np.diff(separation[first.rows])
    if len(steps) > 1 and steps[-1] > 3 * steps[0] > 0 and separation[first.rows[0]] > 0:
        log_axis(ax, "x")
    ax.set(xlabel=AXIS_LABELS[first.axis], ylabel=label, title=plain(first.statistic))
    if first.label and not shades:
        legend(ax)
    return ax


def _curves_of(data: xr.Dataset, statistic: str | None) -> list[Curve]:
    if "mean" not in data and "xi" not in data:
        raise InputError("plot_xi takes a covariance or the result of covflow.correlation.")
    found = curves(data)
    names = list(dict.fromkeys(curve.statistic for curve in found))
    if statistic is None and len(names) == 1:
        return found
    if statistic not in names:
        raise InputError(f"name the statistic to plot. {suggest(str(statistic), names)}")
    return [curve for curve in found if curve.statistic == statistic]


def plot_correlation_matrix(cov: xr.Dataset, ax: Axes | None = None) -> Axes:
    """C_ij / √(C_ii C_jj), with a block for each multipole; black where it is not defined.

    Parameters
    ----------
    cov
        A covariance.
    ax
        The axes to draw on; by default those of a new figure.
    """
    _require(cov, "cov", "lc_covariance or sample_covariance")
    ax = axes(ax)
    sigma = np.sqrt(positive(np.diag(cov["cov"].values)))
    image = ax.imshow(
        cov["cov"].values / np.outer(sigma, sigma),
        cmap=SIGNED,
        clim=(-1, 1),
        origin="lower",
    )
    ax.figure.colorbar(image, ax=ax, label="correlation coefficient", ticks=[-1, 0, 1])
    label_bins(ax, cov, "x")
    label_bins(ax, cov, "y")
    return ax


def plot_a_and_b(lc: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The diagonals of A, from the galaxies, and of B, from the randoms, with its prediction.

    Parameters
    ----------
    lc
        An LC covariance.
    ax
        The axes to draw on; by default those of a new figure.
    """
    _require(lc, "A", "lc_covariance")
    ax = axes(ax)
    for number, (name, label) in enumerate((("A", "A: galaxies"), ("B", "B: randoms at M = 1"))):
        along_bins(ax, lc, positive(np.diag(lc[name].values)), number, label)
    if "predicted_B" in lc:
        along_bins(ax, lc, positive(lc["predicted_B"].values), 6, "B predicted")
        ax.lines[-1].set(marker="", linestyle="--")
    if any((np.diag(lc[name].values) > 0).any() for name in "AB"):
        log_axis(ax, "y")
    ax.set_ylabel("variance")
    label_bins(ax, lc)
    legend(ax)
    return ax


def plot_variance_against_m(lc: xr.Dataset, ax: Axes | None = None) -> Axes:
    """A + B / M on the diagonal, relative to the chosen M: the median bin and the middle 80%.

    Parameters
    ----------
    lc
        An LC covariance.
    ax
        The axes to draw on; by default those of a new figure.
    """
    _require(lc, "A", "lc_covariance")
    ax = axes(ax)
    m, m_a, subsets = (lc.attrs[key] for key in ("m", "m_a", "n_subsets"))
    marked = {"counted": [m_a, subsets * m_a], "chosen": [m] if math.isfinite(m) else []}
    ends = [*marked["counted"], *marked["chosen"]]
    sizes = np.geomspace(min(ends), max(200, 2 * max(ends)), 60)
    a, b, chosen = (np.diag(lc[name].values) for name in ("A", "B", "cov"))
    kept = chosen > 0
    if kept.any():
        ratios = (a[kept] + b[kept] / sizes[:, None]) / chosen[kept]
        low, median, high = np.quantile(ratios, [0.1, 0.5, 0.9], axis=1)
        ax.fill_between(sizes, low, high, color=COLOURS[0], alpha=0.2, label="80% of bins")
        ax.plot(sizes, median, color=COLOURS[0], label="median bin")
        for number, (label, at) in enumerate(marked.items(), start=1):
            if at:
                height = np.interp(at, sizes, median)
                ax.plot(at, height, MARKERS[number], color=COLOURS[number], label=label)
        log_axis(ax, "x")
        legend(ax)
    ax.set(xlabel="M [randoms per galaxy]", ylabel=f"variance / variance at M = {m:g}")
    return ax


def plot_covcov(cov: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The relative error of each variance, beside that of a sample covariance of as many mocks.

    Parameters
    ----------
    cov
        A covariance whose noise is known.
    ax
        The axes to draw on; by default those of a new figure.
    """
    _require(cov, "cov", "lc_covariance or sample_covariance")
    ax = axes(ax)
    error = np.sqrt(np.diag(covcov(cov).values)) / positive(np.diag(cov["cov"].values))
    along_bins(ax, cov, 100 * error, 0, "this covariance")
    floor = 100 * math.sqrt(2 / (cov.attrs["n_mocks"] - 1))
    ax.axhline(floor, color=COLOURS[1], linestyle="--", label="sample covariance, same mocks")
    if (100 * error > 10 * floor).any():
        log_axis(ax, "y")
    else:
        ax.set_ylim(0, 1.15 * np.nanmax([floor, *(100 * error)]))
    ax.set_ylabel("error of the variance [%]")
    label_bins(ax, cov)
    legend(ax)
    return ax


def plot_eigenvalues(check: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The eigenvalues of the correlation matrix.

    Parameters
    ----------
    check
        What `eigenvalue_check` returns.
    ax
        The axes to draw on; by default those of a new figure.
    """
    _require(check, "eigenvalues", "eigenvalue_check")
    ax = axes(ax)
    values = check["eigenvalues"].values[::-1]
    rank = np.arange(1, len(values) + 1)
    is_zero = np.abs(values) < ZERO_EIGENVALUE
    values = np.where(is_zero, np.nan, values)
    ax.plot(rank, positive(values), "o", color=COLOURS[0], markersize=3, label="positive")
    if (values < 0).any():
        ax.plot(rank, positive(-values), "x", color=COLOURS[1], label="negative, in size")
    if is_zero.any():  # along the foot, since a logarithmic axis has no place for them
        foot, place = np.where(is_zero, 0.02, np.nan), ax.get_xaxis_transform()
        ax.plot(rank, foot, "kv", markersize=3, label="zero", transform=place)
    log_axis(ax, "y")
    legend(ax)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="mode", ylabel="eigenvalue of the correlation matrix")
    return ax


def plot_convergence(curve: xr.Dataset, ax: Axes | None = None, *, cost: bool = False) -> Axes:
    """The rms error of an element against the number of mocks.

    Parameters
    ----------
    curve
        What `convergence` returns.
    ax
        The axes to draw on; by default those of a new figure.
    cost
        Draw it against the cost instead.
    """
    _require(curve, "predicted", "convergence")
    ax = axes(ax)
    x = curve["cost" if cost else "n_mocks"].values
    ax.plot(x, 100 * np.sqrt(curve["predicted"].values), ".-", color=COLOURS[0], label="predicted")
    if "measured" in curve:
        measured = np.sqrt(positive(curve["measured"] - curve["floor"]))
        ax.plot(x, 100 * measured, "s", color=COLOURS[2], label="measured")
    if "sample_predicted" in curve:
        x = curve["sample_cost" if cost else "n_mocks"].values
        error = 100 * np.sqrt(curve["sample_predicted"].values)
        ax.plot(x, error, ".--", color=COLOURS[1], label="a sample covariance")
    log_axis(ax, "x")
    log_axis(ax, "y")
    ax.set_xlabel(f"cost [{curve.attrs['cost_unit']}]" if cost else "mocks")
    ax.set_ylabel("rms error [% of the diagonal]")
    legend(ax)
    return ax


def plot_inflation(parameters: xr.Dataset, ax: Axes | None = None) -> Axes:
    """How much wider each error bar is than the ideal one.

    Parameters
    ----------
    parameters
        What `parameter_covariance` returns.
    ax
        The axes to draw on; by default those of a new figure.
    """
    _require(parameters, "inflation", "parameter_covariance")
    ax = axes(ax)
    rows = np.arange(parameters.sizes["parameter"])
    error = 100 * parameters["inflation_error"].values if "inflation_error" in parameters else None
    ax.barh(rows, 100 * (parameters["inflation"].values - 1), 0.6, xerr=error, color=COLOURS[0])
    ax.set_yticks(rows, [plain(name) for name in parameters["parameter"].values])
    ax.set(xlabel="widening of the error bar [%]", ylim=(len(rows), -1))
    return ax


def plot_whitening(test: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The whitened difference from a reference.

    Parameters
    ----------
    test
        What `whitening_test` returns.
    ax
        The axes to draw on; by default those of a new figure.
    """
    _require(test, "whitened", "whitening_test")
    ax = axes(ax)
    ax.axhspan(-1, 1, color=GREY, alpha=0.2, linewidth=0)
    ax.plot(test["whitened"].values, "o", color=COLOURS[0], markersize=3)
    ax.set_ylabel("whitened difference [σ]")
    label_bins(ax, test)
    return ax


def _require(data: xr.Dataset, variable: str, source: str) -> None:
    if not isinstance(data, xr.Dataset) or variable not in data:
        raise InputError(f"this plot takes the Dataset that {source} returns.")


def plot_continuous_xi(
    data: xr.Dataset, basis: Functions, ax: Axes | None = None, *, label: str = ""
) -> Axes:
    """The mean ξ(r) of amplitudes. Their covariance adds the error band of one mock.

    Parameters
    ----------
    data, basis
        Amplitudes or their covariance, and the functions that they are of.
    ax
        The axes to draw on; by default those of a new figure.
    label
        The entry in the legend. Curves on the same axes take different colours.
    """
    if "xi" in data:
        data = data.drop_vars("xi").assign(mean=data["xi"].mean("mock", skipna=False))
    curve, ax = continuous_xi(data, basis), axes(ax)
    r, mean = curve["r"].values, curve["mean"].values
    power, name = _SCALED[curve.attrs["axis"], None]
    colour = COLOURS[sum(line.get_gid() == "xi" for line in ax.lines) % len(COLOURS)]
    ax.plot(r, r**power * mean, color=colour, linewidth=1.2, label=plain(label), gid="xi")
    if "error" in curve:
        low, high = (r**power * (mean + sign * curve["error"].values) for sign in (-1, 1))
        ax.fill_between(r, low, high, color=colour, alpha=0.2, linewidth=0)
    ax.axhline(0, color=GREY, linewidth=0.7)
    ax.set(xlabel=AXIS_LABELS[curve.attrs["axis"]], ylabel=name)
    if label:
        legend(ax)
    return ax
