"""The counterparts of Figs. 4 to 11 of Keihänen et al. 2022."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import covflow
from covflow.report.plots import plot_convergence, plot_whitening
from covflow.report.style import AXIS_LABELS, COLOURS, GREY, MARKERS, label_bins, log_axis, positive
from validation.lc_cases import Case
from validation.lc_measures import Estimate

LC, SAMPLE, LIMIT = COLOURS[:3]
S_LABEL = AXIS_LABELS["s"]


def _panels(rows: int, columns: int, height: float) -> tuple[Figure, np.ndarray]:
    figure = Figure((11, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def _variances(ax: Axes, lc: Estimate, reference: Estimate, title: str) -> None:
    s = lc.xi["s"].values
    ax.plot(s, positive(np.diag(lc.cov["A"].values)), color=LIMIT, linewidth=1, label="LC, M = ∞")
    ax.plot(s, positive(lc.variance), color=LC, linewidth=1, label="LC, M = 50")
    ax.plot(s, reference.variance, color=SAMPLE, linewidth=1, label="reference, M = 50")
    ax.set(xlabel=S_LABEL, ylabel="variance", yscale="log", title=title)
    ax.legend(frameon=False)


def _residual(
    ax: Axes, estimate: Estimate, target: Estimate | np.ndarray, colour: str, label: str
) -> None:
    """The relative difference of two variances, and the ±1σ that COVCOV predicts for it."""
    s, error = estimate.xi["s"].values, estimate.variance_error
    if isinstance(target, Estimate):
        error = np.hypot(error, target.variance_error)
        target = target.variance
    ax.plot(s, 100 * (estimate.variance / target - 1), color=colour, linewidth=1, label=label)
    ax.plot(s, np.outer(100 * error / target, [-1, 1]), "--", color=colour, linewidth=0.7)
    ax.axhline(0, color=GREY, linewidth=0.7)
    ax.set(xlabel=S_LABEL, ylabel="difference [%]; dashed: predicted ±1σ", ymargin=0.25)
    ax.legend(frameon=False, loc="upper right")


def poisson(case: Case) -> Figure:
    figure, (left, right) = _panels(1, 2, 3.8)
    (lc, reference), theory = case.estimates(), case.shot_noise()
    left.plot(lc.xi["s"].values, theory, "k--", linewidth=1, label="Eq. 52", zorder=3)
    _variances(left, lc, reference, "Fig. 4: Poisson mocks")
    mocks = reference.xi.sizes["mock"]
    _residual(right, Estimate.lc(lc.xi.isel(mock=slice(mocks))), theory, LC, "LC")
    _residual(right, reference, theory, SAMPLE, "sample covariance")
    right.set_title(f"Fig. 4: against Eq. 52, {mocks:,} mocks each")
    return figure


def convergence(case: Case) -> Figure:
    figure, panels = _panels(1, 2, 4)
    lc, reference = case.estimates()
    curve = covflow.convergence(lc.cov, lc.xi, seconds=case.lc_run.seconds)
    sample = covflow.convergence(reference.cov, reference.xi, seconds=case.reference_run.seconds)
    for ax, along, title in zip(panels, ("n_mocks", "cost"), ("mocks", "CPU time"), strict=True):
        ax.plot(sample[along], 100 * np.sqrt(sample["measured"]), "o", color=SAMPLE)
        plot_convergence(curve, ax, cost=along == "cost")
        measured_sample, predicted_lc, measured_lc, predicted_sample = ax.get_lines()
        measured_lc.set_color(LC)
        ax.legend(
            [measured_lc, predicted_lc, measured_sample, predicted_sample],
            ["LC", "LC, predicted", "sample", "sample, predicted"],
            frameon=False,
        )
        ax.set(title=f"Fig. 5: convergence with {title}", ylabel="rms error of an element [%]")
    return figure


def variances(case: Case) -> Figure:
    figure, (top, residual, white) = _panels(1, 3, 3.8)
    lc, reference = (each.select(ell=0) for each in case.estimates())
    _variances(top, lc, reference, "Fig. 6: monopole")
    halves = [Estimate.sample(reference.xi.isel(mock=slice(first, None, 2))) for first in (0, 1)]
    _residual(residual, lc, reference, LC, "LC against the reference")
    _residual(residual, halves[0], halves[1], SAMPLE, "halves of the reference")
    residual.set_title("Fig. 6: differences")
    test = covflow.whitening_test(lc.cov, reference.cov)
    plot_whitening(test, white)
    white.set(title=f"Fig. 11: whitened, χ² = {test['chi2'].item():.2f}", ylabel="difference [σ]")
    return figure


def multipoles(case: Case) -> Figure:
    figure, panels = _panels(2, 3, 5)
    lc, reference = case.estimates(10)
    ell = lc.xi["ell"].values
    for ax, pair in zip(panels, [(0, 0), (2, 2), (4, 4), (0, 2), (0, 4), (2, 4)], strict=True):
        rows, columns = (np.flatnonzero(ell == each) for each in pair)
        s = lc.xi["s"].values[rows]
        for number, (label, each) in enumerate((("LC", lc), ("reference", reference))):
            error = np.sqrt(covflow.covcov(each.cov, of="elements").values[rows, columns])
            ax.errorbar(
                s + number - 0.5,
                s**2 * each.cov["cov"].values[rows, columns],
                s**2 * error,
                color=COLOURS[number],
                marker=MARKERS[number],
                markersize=3,
                linewidth=1,
                label=label,
            )
        ax.set(title=f"Fig. 9: ℓ = {pair[0]} with ℓ = {pair[1]}", xlabel=S_LABEL, ylabel="s² C")
    panels[0].legend(frameon=False)
    return figure


def _image(ax: Axes, values: np.ndarray, bins: xr.Dataset, title: str, limit: float = 0) -> None:
    largest = np.abs(values).max()
    limit = limit or largest
    image = ax.imshow(
        values, cmap="RdBu_r", vmin=-limit, vmax=limit, origin="lower", interpolation="nearest"
    )
    label_bins(ax, bins, "x")
    label_bins(ax, bins, "y")
    ax.set_title(title, fontsize="medium")
    ax.figure.colorbar(image, ax=ax, shrink=0.8, extend="max" if largest > limit else "neither")


def matrices(case: Case) -> Figure:
    """All over the reference's diagonal; COVCOV is for as many mocks as the reference has."""
    figure, panels = _panels(3, 3, 9)
    lc, reference = (each.select(ell=0) for each in case.estimates())
    same_mocks = Estimate.lc(case.reference_pairs[0]).select(ell=0)
    norm = np.sqrt(np.outer(reference.variance, reference.variance))
    ours, theirs, paired = (each.cov["cov"].values / norm for each in (lc, reference, same_mocks))
    of_sample, of_lc = (
        covflow.covcov(each.cov).values / norm**2 for each in (reference, same_mocks)
    )
    monopoles = {
        0: (ours, "Fig. 7: LC, monopole"),
        1: (ours - theirs, "LC − reference"),
        2: (paired - theirs, "LC − sample, same mocks"),
        6: (of_sample, "Fig. 10: COVCOV, sample"),
        7: (of_lc, "COVCOV, LC of the same mocks"),
        8: (of_lc - of_sample, "LC − sample"),
    }
    for place, (values, title) in monopoles.items():
        _image(panels[place], values, lc.cov, title, of_sample.max() if place >= 6 else 0)

    lc, reference = case.estimates(2)
    norm = np.sqrt(np.outer(reference.variance, reference.variance))
    for ax, name in zip(panels[3:5], "AB", strict=True):
        _image(ax, lc.cov[name].values / norm, lc.cov, f"Fig. 8: {name}, Δs = 2 Mpc/h")
        ax.set_xlabel("")
    _gains(panels[5], case)
    return figure


def _gains(ax: Axes, case: Case) -> None:
    sizes = np.geomspace(10, 100, 6)
    for colour, width in zip(COLOURS, (1, 5, 20), strict=False):
        gain = covflow.efficiency(case.estimates(width)[0].cov, m=sizes.tolist())["gain"]
        ax.plot(sizes, gain, color=colour, label=f"Δs = {width} Mpc/h")
    log_axis(ax, "x")
    ax.set_title("Table 3: predicted gain", fontsize="medium")
    ax.set(xlabel="M", ylabel="gain")
    ax.legend(frameon=False)
