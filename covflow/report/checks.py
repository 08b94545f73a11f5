"""The report's plots of the fits, of what a fitted model leaves over, and of the jackknife."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes

from covflow.report.style import (
    COLOURS,
    GREY,
    SIGNED,
    along_bins,
    label_bins,
    legend,
    plain,
    positive,
)


def plot_scatter(samples: Mapping[str, np.ndarray], expected: Any, label: str, ax: Axes) -> None:
    """Histograms beside a scipy distribution. The end bins take in what lies beyond them."""
    count = max(map(len, samples.values()))
    low, high = expected.interval(0.9999)
    edges = np.linspace(low, high, int(np.clip(2 * count**0.4, 8, 30)) + 1)
    for colour, (name, values) in zip(itertools.cycle(COLOURS), samples.items()):
        heights = np.histogram(values.clip(edges[0], edges[-1]), edges, density=True)[0]
        ax.stairs(heights, edges, color=colour, linewidth=1.4, label=plain(name))
    x = np.linspace(edges[0], edges[-1], 100)
    ax.plot(x, expected.pdf(x), "--", color=GREY, linewidth=1, label="expected")
    ax.set(xlabel=label, ylabel="density of the mocks")
    legend(ax)


def plot_residual_variances(fitted: xr.Dataset, ax: Axes) -> None:
    residual, error = (100 * fitted[name].values for name in ("residual", "residual_error"))
    ax.fill_between(range(len(error)), -error, error, color=GREY, alpha=0.2, linewidth=0)
    ax.axhline(0, color=GREY, linewidth=0.7)
    along_bins(ax, fitted, residual, 0, "")
    ax.set_ylabel("excess of the mocks' variance [%]")
    label_bins(ax, fitted)


def plot_residual_matrix(fitted: xr.Dataset, ax: Axes) -> None:
    sigma = np.sqrt(np.diag(fitted["model"].values))
    left = (fitted["empirical"] - fitted["model"]).values / np.outer(sigma, sigma)
    most = np.quantile(np.abs(left), 0.995)
    image = ax.imshow(left, cmap=SIGNED, vmin=-most, vmax=most, origin="lower")
    ax.figure.colorbar(image, ax=ax, label="mocks less model, over the diagonal")
    label_bins(ax, fitted, "x")
    label_bins(ax, fitted, "y")


def plot_jackknife(cov: xr.Dataset, jackknife: xr.Dataset, ax: Axes) -> None:
    for style, (name, label) in enumerate((("mocks", "cut mocks"), ("observed", "observed"))):
        if f"{name}_ratio" in jackknife:
            along_bins(ax, cov, np.sqrt(positive(jackknife[f"{name}_ratio"])), style, label)
    ax.axhline(1, color=GREY, linewidth=0.7)
    ax.set_ylabel("jackknife error over that from the mocks")
    label_bins(ax, cov)
    legend(ax)


def plot_patches(points: Mapping[str, np.ndarray], on_sky: bool, ax: Axes) -> None:
    """`points` has rows of x, y, z and patch for each region."""
    x, y, z, patch = np.concatenate(list(points.values())).T
    sizes = [len(each) for each in points.values()]
    if on_sky:
        across = np.degrees(np.arctan2(y, x)) % 360
        up = np.degrees(np.arctan2(z, np.hypot(x, y)))
        # The axis starts in the widest gap, so that a footprint across RA = 0 stays whole.
        rising = np.sort(across)
        start = rising[np.diff(rising, prepend=rising[-1] - 360).argmax()]
        across = (across - start) % 360 + start
        ax.xaxis.set_major_formatter(lambda value, _: f"{value % 360:g}")
        ax.set(xlabel="right ascension [deg]", ylabel="declination [deg]")
        ax.invert_xaxis()
    else:
        (first, across), (second, up) = _dividing_axes({"x": x, "y": y, "z": z}, patch)
        ax.set(xlabel=f"{first} [Mpc/h]", ylabel=f"{second} [Mpc/h]")
    colours = colormaps["tab20"](patch.astype(int) * 7 % 20)
    ax.scatter(across, up, s=np.clip(3e4 / len(x), 2, 20), c=colours, linewidths=0)
    for name, stop, size in zip(points, np.cumsum(sizes), sizes, strict=True):
        if name:
            left, height = (float(np.median(each[stop - size : stop])) for each in (across, up))
            ax.text(left, height, plain(name), ha="center", bbox={"color": "white", "alpha": 0.8})


def _dividing_axes(
    coordinates: dict[str, np.ndarray], patch: np.ndarray
) -> list[tuple[str, np.ndarray]]:
    """The two along which the patches differ most."""
    _, members, counts = np.unique(patch, return_inverse=True, return_counts=True)

    def spread(item: tuple[str, np.ndarray]) -> float:
        return -float(np.std(np.bincount(members, item[1]) / counts) / (np.std(item[1]) or 1))

    return sorted(sorted(coordinates.items(), key=spread)[:2], key=lambda item: item[0])
