"""Reproduce section 3 of Storey-Fisher & Hogg: splines against top-hats, and the BAO scale.

Run it again to resume, or with a larger --mocks to add mocks to those already counted.
"""

import math
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy.interpolate import CubicSpline

import covflow
from covflow import continuous
from covflow.continuous import splines, top_hats
from covflow.report.plots import plot_continuous_xi
from covflow.report.style import COLOURS
from validation.common import Measured, Run, markdown_table, options, run_workflows, save_figure
from validation.lognormal_xi import expected_multipoles, linear_multipoles

NAME = "continuous"
RANGE = (36, 156)
DILATION = 1.03
INFLATION = 1.02
BINS, SPLINES = "15 top-hats", "15 cubic splines"
BASES = {
    "30 top-hats": top_hats(np.linspace(*RANGE, 31)),
    BINS: top_hats(np.linspace(*RANGE, 16)),
    SPLINES: splines(RANGE, 15),
    "10 top-hats": top_hats(np.linspace(*RANGE, 11)),
    "10 cubic splines": splines(RANGE, 10),
}


@dataclass(frozen=True)
class Truth:
    """The mocks' own mean ξ, and the linear theory from which they were made."""

    expected: CubicSpline
    linear: CubicSpline
    noiseless: xr.Dataset  # the counts of one mock with exactly the expected ξ

    @classmethod
    def of(cls, run: Run) -> "Truth":
        (tracer,), geometry = run.workflow.ensemble.tracers.values(), run.workflow.ensemble.geometry
        edges = np.arange(20, 210.1, 0.5)
        centres = 0.75 * np.diff(edges**4) / np.diff(edges**3)
        expected = expected_multipoles(tracer.mocks, edges, geometry, ells=(0,))[0]
        linear = linear_multipoles(tracer.mocks, edges, ells=(0,))[0]
        one = run.counts.isel(mock=[0])
        counted = expected[np.searchsorted(edges, one["s"].values) - 1]
        dd = (one["dd_norm"] * one["rr"]).transpose("mock", "s") * (1 + counted)
        return cls(CubicSpline(centres, expected), CubicSpline(centres, linear), one.assign(dd=dd))


def mean_of(values: np.ndarray) -> Measured:
    values = values[np.isfinite(values)]
    return Measured(values.mean(), values.std(ddof=1) / math.sqrt(len(values)))


def mocks_for_inflation(components: int, parameters: int = 5) -> int:
    """The N at which (N − 2) / (N − p + q − 2), the factor on a variance, is INFLATION²."""
    return math.ceil(2 + (components - parameters) * INFLATION**2 / (INFLATION**2 - 1))


def representations(counts: xr.Dataset, truth: Truth) -> str:
    r = RANGE[0] + (np.arange(1200) + 0.5) / 10
    rows = []
    for name, basis in BASES.items():
        found = continuous.amplitudes(counts, basis=basis)
        cov = covflow.sample_covariance(found)
        misses = r**2 * (continuous.continuous_xi(found, basis, r)["xi"] - truth.expected(r)).values
        ideal = continuous.amplitudes(truth.noiseless, basis=basis)
        floor = r**2 * (continuous.continuous_xi(ideal, basis, r)["xi"] - truth.expected(r)).values
        slopes = continuous.bao_derivatives(cov, truth.linear, basis=basis).values
        precision = covflow.precision_matrix(cov).values
        n, p = cov.attrs["n_mocks"], basis.size
        # Without this factor, the noise of the covariance would flatter the larger bases.
        variance = np.linalg.inv(slopes.T @ precision @ slopes)[0, 0] * (n - 1) / (n - p + 4)
        rms = [math.sqrt(np.mean(each**2)) for each in (floor, misses.mean(axis=0), misses)]
        rows.append(
            [
                name,
                *(f"{each:.2f}" for each in rms),
                f"{found.attrs['bin_error']:.2f}",
                f"{math.sqrt(variance):.4f}",
                mocks_for_inflation(p),
            ]
        )
    header = ["Basis", "Without noise", "Mean of the mocks", "One mock", "Bin error"]
    return markdown_table([*header, "Fisher σ(α)", f"Mocks for {INFLATION - 1:.0%}"], rows)


def all_fits(counts: xr.Dataset, covs: dict, template: object) -> dict[str, xr.Dataset]:
    fits = {"Continuous": continuous.fit_bao(counts, template)}
    for name, cov in covs.items():
        found = continuous.amplitudes(counts, basis=BASES[name])
        fits[f"χ², {name}"] = continuous.fit_bao_chi2(found, cov, template, basis=BASES[name])
    return fits


def gaussian_counts(counts: xr.Dataset, truth: Truth, draws: int = 5000) -> xr.Dataset:
    """Counts that scatter about the expected ones with the mocks' covariance, in opposite pairs."""
    xi = covflow.correlation(counts)["xi"].values
    mixing = np.random.default_rng(0).normal(size=(draws // 2, len(xi))) / math.sqrt(len(xi) - 1)
    noise = mixing @ (xi - xi.mean(axis=0))
    one = truth.noiseless.isel(mock=0, drop=True)
    noise = xr.DataArray(np.vstack([noise, -noise]), dims=("mock", "s"))
    return one.assign(dd=one["dd"] + noise * one["rr"] * one["dd_norm"])


def alphas(counts: xr.Dataset, covs: dict, truth: Truth) -> tuple[str, dict[str, xr.Dataset]]:
    templates = {
        "linear": (truth.linear, 1.0),
        f"linear, dilated by {DILATION - 1:.0%}": (lambda r: truth.linear(r / DILATION), DILATION),
    }
    rows, shown, drawn = [], {}, gaussian_counts(counts, truth)
    for label, (template, true_alpha) in templates.items():
        fits, ideal, gaussian = (
            all_fits(c, covs, template) for c in (counts, truth.noiseless, drawn)
        )
        shown = shown or fits
        for name, fit in fits.items():
            failed = fit["status"].values[~fit["converged"].values]
            causes = zip(*np.unique(failed, return_counts=True), strict=True)
            rows.append(
                [
                    label,
                    name,
                    f"{true_alpha:.2f}",
                    f"{ideal[name]['alpha'].item():.4f}",
                    f"{gaussian[name]['alpha'].mean().item():.4f}",
                    f"{mean_of(fit['alpha'].values):.4f}",
                    f"{fit['alpha'].median().item():.4f}",
                    f"{fit['alpha'].std(ddof=1).item():.4f}",
                    "; ".join(f"{count} {cause}" for cause, count in causes) or 0,
                ]
            )
    header = ["Template", "Fit", "True α", "Without noise", "Gaussian noise", "Mean", "Median"]
    return markdown_table([*header, "Scatter", "Failed"], rows), shown


def spline_figure(covs: dict[str, xr.Dataset], truth: Truth) -> Figure:
    figure = Figure((6.5, 7), layout="constrained")
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=(1, 3, 1.5))
    for colour, (name, cov) in zip(COLOURS, covs.items(), strict=False):
        curve = continuous.continuous_xi(cov, BASES[name])
        r = curve["r"].values
        top.plot(r, BASES[name](r), color=colour, linewidth=0.8)
        plot_continuous_xi(cov, BASES[name], middle, label=name)
        bottom.plot(r, r**2 * (curve["mean"] - truth.expected(r)), color=colour, linewidth=1)
    middle.plot(r, r**2 * truth.expected(r), "k--", linewidth=1, label="true")
    middle.legend(frameon=False)
    bottom.axhline(0, color="k", linewidth=0.7)
    top.set(ylabel="f")
    bottom.set(xlabel=middle.get_xlabel(), ylabel="s² (mean − true)")
    middle.set(xlabel="")
    return figure


def bao_figure(fits: dict[str, xr.Dataset], truth: Truth) -> Figure:
    figure = Figure((11, 3.6), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    r, basis = np.linspace(*RANGE, 300), continuous.bao_basis(truth.linear, range=RANGE)
    names = ("template", "0.1 ∂/∂α", "10 / s²", "0.1 / s", "0.001")
    for colour, name, values in zip(COLOURS, names, basis(r).T, strict=False):
        left.plot(r, values, color=colour, label=name)
    good = fits["Continuous"].isel(mock=fits["Continuous"]["converged"].values)
    alpha, b2, a1, a2, a3 = (good[k].values[:, None] for k in ("alpha", "b2", "a1", "a2", "a3"))
    curves = r**2 * (b2 * truth.linear(alpha * r) + a1 / r**2 + a2 / r + a3)
    mean, scatter = curves.mean(axis=0), curves.std(axis=0)
    middle.plot(r, mean, color=COLOURS[0], label="mean fit, with its scatter")
    middle.fill_between(r, mean - scatter, mean + scatter, color=COLOURS[0], alpha=0.2, linewidth=0)
    middle.plot(r, r**2 * truth.expected(r), "k--", linewidth=1, label="true")
    for colour, (name, fit) in zip(COLOURS, fits.items(), strict=False):
        values = fit["alpha"].dropna("mock")
        right.hist(values, np.linspace(0.8, 1.2, 41), histtype="step", color=colour, label=name)
    left.set(xlabel="s [Mpc/h]", ylabel="f")
    middle.set(xlabel="s [Mpc/h]", ylabel="s² ξ [(Mpc/h)²]")
    right.set(xlabel="α", ylabel="mocks", ylim=(0, 1.35 * right.get_ylim()[1]))
    for ax in (left, middle, right):
        ax.legend(frameon=False, fontsize="small")
    return figure


def timed_fit(folder: Path, truth: Truth) -> str:
    start = time.perf_counter()
    fit = continuous.fit_bao(covflow.open_counts(folder), truth.linear)
    return (
        f"Reading the store and fitting α in {fit.sizes['mock']:,} mocks took "
        f"{time.perf_counter() - start:.2f} s, with a median of "
        f"{fit['iterations'].median().item():.0f} iterations."
    )


def main() -> None:
    chosen = options(__doc__, "runs/continuous", least_scale=0.04)
    (run,) = run_workflows([NAME], chosen.output, chosen.mocks)
    counts, truth = run.counts, Truth.of(run)
    warnings.filterwarnings("ignore", "The BAO fit failed")  # the table counts the failures
    covs = {
        name: covflow.sample_covariance(continuous.amplitudes(counts, basis=BASES[name]))
        for name in (BINS, SPLINES)
    }
    table, fits = alphas(counts, covs, truth)
    figures = {
        "continuous-splines.png": spline_figure(covs, truth),
        "continuous-bao.png": bao_figure(fits, truth),
    }
    for name, figure in figures.items():
        save_figure(figure, chosen.output / name)
    timing = timed_fit(chosen.output / NAME, truth)
    parts = [
        f"# The Continuous-Function Estimator on {counts.sizes['mock']:,} lognormal boxes",
        "## Splines and top-hats (Figs. 1 and 2 of the paper)",
        "The first three columns are the rms of s² (ξ − true ξ) from 36 to 156 Mpc/h, where the "
        "true ξ is the mocks' own expectation. The last is the number of mocks at which a sample "
        "covariance widens the errors of the five BAO parameters by that much. The BAO basis has "
        "as many components as parameters, so its fit needs no covariance and is not widened.",
        representations(counts, truth),
        "## The BAO scale (Figs. 3 and 4; the paper gives no value of α)",
        "The true α is that of linear theory. *Without noise* is the fit to the mocks' expected ξ, "
        "and so shows what their cells and periodic images do to it. *Gaussian noise* is the mean "
        "fit once noise with the mocks' covariance is added, and so also has the bias of a "
        "non-linear fit. Means leave out the fits that failed.",
        table,
        timing,
        *(f"![]({name})" for name in figures),
    ]
    path = chosen.output / "results.md"
    path.write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    print(f"{timing}\nThe results are in {path}")


if __name__ == "__main__":
    main()
