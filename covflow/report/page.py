"""report.html: one file that opens offline."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jinja2
import numpy as np

from covflow.reduce.inference.verdict import REJECTED_BELOW
from covflow.reduce.labels import curves
from covflow.report.findings import Findings, RunFacts
from covflow.report.summary import analyses, today, what_was_made
from covflow.report.tables import tables_of

_INCHES, _DOTS_PER_INCH = (5.6, 4.0), 130


class Picture(NamedTuple):
    title: str
    caption: str
    source: str


def render_report(found: Findings, facts: RunFacts, settings: str = "") -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("covflow.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    usable, (headline, _, reason) = found.verdict.usable, found.verdict.reason.partition(": ")
    grade = "bad" if not usable else "check" if found.warnings else "good"
    return environment.get_template("report.html.jinja").render(
        facts=facts,
        grade=grade,
        headline=headline,
        reason=reason[:1].upper() + reason[1:],
        lines=[what_was_made(found, facts), *analyses(found)],
        advice=found.advice,
        date=today(),
        has_mocks=found.has_mocks,
        warnings=found.warnings,
        pictures=[Picture(title, text, _draw(plot)) for title, text, plot in _plots(found, facts)],
        tables=list(tables_of(found)),
        outliers=_outliers(found),
        settings=settings,
    )


def _plots(found: Findings, facts: RunFacts) -> Iterator[tuple[str, str, Callable]]:
    from covflow.report import checks, plots

    cov = found.cov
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
    lc = found.estimate if found.is_lc else None
    fitted = cov if found.method == "fitted" else None
    misfits = fitted is not None and fitted.attrs["p_value"] < REJECTED_BELOW
    jackknife = found.jackknife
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
            None if found.covcov is None or fitted is not None else cov,
        ),
        (
            "Eigenvalues",
            "The covariance can be inverted only if all of them are positive.",
            plots.plot_eigenvalues,
            found.eigenvalues if fitted is None else None,
        ),
        (
            "Convergence",
            "Measured points compare the covariances of two disjoint sets of that many mocks."
            + " No model is fitted to them." * (fitted is not None),
            plots.plot_convergence,
            found.convergence,
        ),
        (
            "Inflation",
            "What the noise of the covariance adds to the scatter of each fitted parameter.",
            plots.plot_inflation,
            found.parameters if fitted is None else None,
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


def _outliers(found: Findings) -> list[tuple[str, float]] | None:
    """Names and scores, worst first; None where the mocks are too few to tell."""
    if found.diagnostics is None or "outlier" not in found.diagnostics:
        return None
    scores = found.diagnostics["outlier_score"][found.diagnostics["outlier"].values]
    pairs = zip(scores["mock"].values.tolist(), scores.values.tolist(), strict=True)
    return sorted(pairs, key=lambda pair: -pair[1])
