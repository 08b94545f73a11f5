"""report.html: one file that opens offline."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jinja2
import numpy as np

from covflow.reduce.labels import curves
from covflow.report.findings import Findings, RunFacts
from covflow.report.summary import summarise

_INCHES, _DOTS_PER_INCH = (5.6, 4.0), 130
_MOST_DESIGNS = 8


class Picture(NamedTuple):
    title: str
    caption: str
    source: str


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""


def render_report(found: Findings, facts: RunFacts, settings: str = "") -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("covflow.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    usable, headline = found.verdict
    grade = "bad" if not usable else "check" if found.warnings else "good"
    return environment.get_template("report.html.jinja").render(
        facts=facts,
        grade=grade,
        headline=headline,
        lines=[line for line in summarise(found) if line != headline],
        warnings=found.warnings,
        pictures=[Picture(title, text, _draw(plot)) for title, text, plot in _plots(found)],
        tables=list(_tables(found)),
        outliers=_outliers(found),
        settings=settings,
    )


def _plots(found: Findings) -> Iterator[tuple[str, str, Callable]]:
    from covflow.report import plots

    cov = found.cov
    shown = "The mean of the mocks." if "cov" in cov else ""
    if "observed" in cov:
        shown = "Points are the observed catalogue, and lines the mean of the mocks."
    if "cov" in cov:
        shown += " Error bars, drawn for up to seven curves, are one mock's."
    for name in dict.fromkeys(curve.statistic for curve in curves(cov)):
        if name in found.bases:
            band = "ξ from the mean amplitudes of the mocks; a band is the error of one."
            yield "Correlation function", band, partial(_plot_curve, found, name)
        else:
            yield "Correlation function", shown, partial(plots.plot_xi, cov, statistic=name)
    lc = cov if found.is_lc else None
    catalogue: list[tuple[str, str, Callable, Any]] = [
        (
            "Correlation matrix",
            "Grey marks a bin whose variance is not a positive number.",
            plots.plot_correlation_matrix,
            cov if "cov" in cov else None,
        ),
        (
            "A and B",
            "The covariance with M randoms per galaxy is A + B / M. Gaps are negative estimates."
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
            "From the covariance of the covariance (COVCOV), for Gaussian ξ.",
            plots.plot_covcov,
            None if found.covcov is None else cov,
        ),
        (
            "Eigenvalues",
            "The covariance can be inverted only if all of them are positive.",
            plots.plot_eigenvalues,
            found.eigenvalues,
        ),
        (
            "Convergence",
            "Measured points compare the covariances of two disjoint sets of that many mocks.",
            plots.plot_convergence,
            found.convergence,
        ),
        (
            "Inflation",
            "What the noise of the covariance adds to the scatter of each fitted parameter.",
            plots.plot_inflation,
            found.parameters,
        ),
        (
            "Against the reference",
            "White noise of unit variance if the two differ by chance alone.",
            plots.plot_whitening,
            found.whitening,
        ),
    ]
    for title, caption, plot, data in catalogue:
        if data is not None:
            yield title, caption, partial(plot, data)


def _plot_curve(found: Findings, statistic: str, ax: Any) -> None:
    from covflow.report.continuous import plot_continuous_xi

    cov, basis = found.cov, found.bases[statistic]
    if statistic:
        rows = np.flatnonzero(cov["statistic"].values == statistic)
        cov = cov.isel(bin=rows, bin2=rows, missing_dims="ignore")
    plot_continuous_xi(cov, basis, ax, label=f"{statistic} mocks".strip())
    if "observed" in cov:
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
            figure.add_subplot(figure.add_gridspec(left=0.15, right=0.94, bottom=0.15, top=0.93)[0])
        )
        image = io.BytesIO()
        figure.savefig(image, format="png", metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"


def _tables(found: Findings) -> Iterator[Table]:
    if (gain := found.efficiency) is not None:
        costs = [f"{name} cost per mock [{gain.attrs['cost_unit']}]" for name in ("sample", "LC")]
        columns = np.column_stack([gain[key].values for key in ("m", "chi2_2", "cost", "gain")])
        yield Table(
            "Gain of LC at equal accuracy",
            ["M", "sample χ₂²", "LC χ₂²", *costs, "gain"],
            [[_number(value) for value in row] for row in columns],
            "χ₂² / (N − 1) is the mean squared error of the elements, relative to the diagonal. "
            "The gain is the ratio of cost × χ₂². It is lower where shot noise dominates, and "
            "where mocks are so small that fixed costs outweigh the counting.",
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
            "n_mocks": "N",
            "n_subsets": "K",
            "m_a": "Mₐ",
            "cost": f"cost [{best.attrs['cost_unit']}]",
            "limited_by": "N is set by",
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


def _outliers(found: Findings) -> list[tuple[str, float]] | None:
    """Names and scores, worst first; None where the mocks are too few to tell."""
    if found.diagnostics is None or "outlier" not in found.diagnostics:
        return None
    scores = found.diagnostics["outlier_score"][found.diagnostics["outlier"].values]
    pairs = zip(scores["mock"].values.tolist(), scores.values.tolist(), strict=True)
    return sorted(pairs, key=lambda pair: -pair[1])
