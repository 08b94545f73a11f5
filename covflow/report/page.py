"""report.html: one file that opens offline."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jinja2
import numpy as np
import xarray as xr

from covflow.reduce.covariance.methods import empirical_estimate
from covflow.reduce.covariance.misfit import REJECTED_BELOW
from covflow.reduce.labels import curves, is_lc
from covflow.report.findings import Findings
from covflow.report.summary import analyses, bao_parameters, today, what_was_made
from covflow.store.variables import part_of

_INCHES, _DOTS_PER_INCH = (5.6, 4.0), 130


class Picture(NamedTuple):
    title: str
    caption: str
    source: str


def render_report(found: Findings, settings: str = "") -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("covflow.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    usable, _, headline, reason = found.verdict
    grade = "bad" if not usable else "check" if found.notes else "good"
    return environment.get_template("report.html.jinja").render(
        facts=found.facts,
        grade=grade,
        headline=headline,
        reason=reason[:1].upper() + reason[1:],
        lines=[what_was_made(found), *analyses(found)],
        advice=found.advice,
        date=today(),
        has_mocks=found.has_mocks,
        warnings=found.notes,
        pictures=[Picture(title, text, _draw(plot)) for title, text, plot in _plots(found)],
        tables=list(tables_of(found.results)),
        outliers=_outliers(found.results),
        settings=settings,
    )


def _plots(found: Findings) -> Iterator[tuple[str, str, Callable]]:
    from covflow.report import checks, plots

    cov, facts = found.results, found.facts
    shown = "The mean of the mocks." if "cov" in cov else ""
    if "observed" in cov:
        shown = "Points are the observed catalogue, and lines the mean of the mocks."
    if not found.has_mocks:
        cov, shown = cov.drop_vars("observed", errors="ignore"), "The observed catalogue."
    if "cov" in cov:
        shown += " Error bars, drawn for up to seven curves, are those of one catalogue."
    for name in dict.fromkeys(curve.statistic for curve in curves(cov)):
        if name in found.bases:
            band = "ξ from the mean amplitudes of the mocks; a band is the error of one."
            yield "Correlation function", band, partial(_plot_curve, found, name)
        else:
            yield "Correlation function", shown, partial(plots.plot_xi, cov, statistic=name)
    estimate = empirical_estimate(cov)
    lc = estimate if estimate is not None and is_lc(estimate) else None
    fitted = cov if "model" in cov else None
    misfits = fitted is not None and fitted.attrs["p_value"] < REJECTED_BELOW
    jackknife = part_of(cov, "jackknife")
    compared = jackknife is not None and any("ratio" in str(name) for name in jackknife)
    catalogue: list[tuple[str, str, Callable, Any]] = [
        (
            "Correlation matrix",
            "Grey marks a bin whose variance is not a positive number.",
            plots.plot_correlation_matrix,
            cov if "cov" in cov else None,
        ),
        (
            "What the model leaves over",
            "If the model is right, two bins of three lie in the grey band, which is the noise.",
            checks.plot_residual_variances,
            fitted,
        ),
        (
            "Where the model does not fit",
            "Noise is speckled. Bands and patches of one colour are faults of the model.",
            checks.plot_residual_matrix,
            fitted if misfits else None,
        ),
        (
            "Jackknife against the mocks",
            "A jackknife that was right would give 1. That of one catalogue is noisy.",
            partial(checks.plot_jackknife, cov),
            jackknife if compared else None,
        ),
        (
            "Jackknife patches",
            "Some of the randoms, coloured by patch. Colours repeat.",
            lambda points, ax: checks.plot_patches(points, facts.patches_on_sky, ax),
            facts.patch_points or None,
        ),
        (
            "A and B",
            "The covariance with M randoms per galaxy is A + B / M: A comes from the galaxies and "
            "B from the randoms. Gaps are negative estimates."
            + " The predicted B is approximate, and low where s nears the survey's thickness."
            * ("predicted_B" in cov),
            plots.plot_a_and_b,
            lc,
        ),
        (
            "Variance against M",
            "LC extends the two sizes that were counted to any other.",
            plots.plot_variance_against_m,
            lc,
        ),
        (
            "Error of the covariance",
            "The noise of each variance, from having only so many mocks, for Gaussian ξ.",
            plots.plot_covcov,
            cov if "covcov_diagonal" in cov and fitted is None else None,
        ),
        (
            "Eigenvalues",
            "The covariance can be inverted only if all of them are positive.",
            plots.plot_eigenvalues,
            cov if "eigenvalues" in cov and fitted is None else None,
        ),
        (
            "Convergence",
            "Measured points compare the covariances of two disjoint sets of that many mocks."
            + " No model is fitted to them." * (fitted is not None),
            plots.plot_convergence,
            part_of(cov, "convergence"),
        ),
        (
            "Inflation",
            "What the noise of the covariance adds to the scatter of each fitted parameter.",
            plots.plot_inflation,
            part_of(cov, "parameters") if fitted is None else None,
        ),
        (
            "Against the reference",
            "White noise of unit variance if the two differ by chance alone.",
            plots.plot_whitening,
            part_of(cov, "whitening"),
        ),
    ]
    for title, caption, plot, data in catalogue:
        if data is not None:
            yield title, caption, partial(plot, data)


def _plot_curve(found: Findings, statistic: str, ax: Any) -> None:
    from covflow.report.plots import plot_continuous_xi

    cov, basis = found.results, found.bases[statistic]
    if statistic:
        rows = np.flatnonzero(cov["statistic"].values == statistic)
        cov = cov.isel(bin=rows, bin2=rows, missing_dims="ignore")
    plot_continuous_xi(cov, basis, ax, label=f"{statistic} {'mocks' * found.has_mocks}".strip())
    if "observed" in cov and found.has_mocks:
        observed = cov[["observed"]].rename(observed="mean")
        plot_continuous_xi(observed, basis, ax, label="observed")


def _draw(plot: Callable) -> str:
    import matplotlib.style
    from matplotlib.figure import Figure

    # The user's own style may ask for LaTeX, or for fonts that a compute node lacks.
    with matplotlib.style.context(["default", {"font.size": 9}]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure(_INCHES, _DOTS_PER_INCH)
        # Fixed margins, since a layout engine draws everything twice.
        plot(
            figure.add_subplot(figure.add_gridspec(left=0.15, right=0.94, bottom=0.16, top=0.88)[0])
        )
        image = io.BytesIO()
        figure.savefig(
            image, format="png", metadata={"Software": None}, pil_kwargs={"compress_level": 3}
        )
    return f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"


def _outliers(results: xr.Dataset) -> list[tuple[str, float]] | None:
    """Names and scores, worst first; None where the mocks are too few to tell."""
    if "outlier" not in results:
        return None
    scores = results["outlier_score"][results["outlier"].values]
    pairs = zip(scores["mock"].values.tolist(), scores.values.tolist(), strict=True)
    return sorted(pairs, key=lambda pair: -pair[1])


_MOST_DESIGNS = 8


class PageTable(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""


def _parameters(results: xr.Dataset) -> Iterator[PageTable]:
    if "quoted_error" not in results:
        return
    columns = {
        "parameter": [str(name) for name in results["parameter"].values],
        "quoted error": [f"{error:.3g}" for error in results["quoted_error"].values],
    }
    note = "The errors are those of a linear fit of all the parameters to one catalogue."
    if "parameters_inflation" in results:
        columns["inflation"] = [
            f"{each - 1:.1%}" for each in results["parameters_inflation"].values
        ]
    if "held_out_quoted_over_true" in results:
        ratios, errors = (
            results[f"held_out_quoted_over_true{end}"].values for end in ("", "_error")
        )
        pairs = zip(ratios, errors, strict=True)
        columns["quoted over true error"] = [f"{ratio:.2f} ± {error:.2f}" for ratio, error in pairs]
        note += " The true error is the scatter of such fits to held-out mocks."
    if bao_parameters(results):
        note += (
            " Alpha is the BAO scale over that of the template, b is the bias and beta the strength"
            " of redshift-space distortions. The broadband terms are a0 + a1 / s + a2 / s²."
        )
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    yield PageTable("Errors of the parameters", list(columns), rows, note)


def tables_of(results: xr.Dataset) -> Iterator[PageTable]:
    yield from _parameters(results)
    if gain := part_of(results, "efficiency"):
        costs = [f"{name} cost per mock [{gain.attrs['cost_unit']}]" for name in ("sample", "LC")]
        columns = np.column_stack([gain[key].values for key in ("m", "chi2_2", "cost", "gain")])
        yield PageTable(
            "Gain of LC at equal accuracy",
            ["M", "sample noise", "LC noise", *costs, "gain"],
            [[_number(value) for value in row] for row in columns],
            "The noise is the mean squared error of an element, relative to the diagonal, times "
            "the number of mocks less one. The gain is the ratio of cost × noise. It is lower "
            "where shot noise dominates, and where mocks are so small that fixed costs outweigh "
            "the counting.",
        )
    if factors := part_of(results, "factors"):
        yield PageTable(
            "Corrections for a sample covariance",
            ["name", "factor", "multiplies"],
            [
                [str(name), f"{factor.item():.4f}", factor.attrs["multiplies"]]
                for name, factor in factors.data_vars.items()
            ],
        )
    if designs := part_of(results, "recommendation"):
        best = designs.isel(design=slice(_MOST_DESIGNS))
        names = {
            "n_mocks": "mocks",
            "n_subsets": "subsets",
            "m_a": "size of a subset",
            "cost": f"cost [{best.attrs['cost_unit']}]",
            "limited_by": "what sets the number of mocks",
        }
        cells = ([_number(value) for value in best[key].values.tolist()] for key in best.data_vars)
        yield PageTable(
            "The cheapest runs that reach the target",
            [names.get(str(key), str(key)) for key in best.data_vars],
            [list(row) for row in zip(*cells, strict=True)],
        )


def _number(value: object) -> str:
    if not isinstance(value, int | float):
        return str(value)
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"
