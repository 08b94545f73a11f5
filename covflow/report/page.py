"""report.html: one file that opens offline."""

import base64
import io
import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jinja2
import numpy as np
import scipy
import xarray as xr

from covflow.reduce.covariance.methods import empirical_estimate
from covflow.reduce.covariance.misfit import REJECTED_BELOW
from covflow.reduce.labels import curves, density_bins, is_lc
from covflow.report.findings import Findings
from covflow.report.summary import (
    analyses,
    bao_parameters,
    failed_fits,
    freedom,
    goodness,
    mock_fits,
    today,
    what_alpha_is,
    what_was_made,
    with_error,
)
from covflow.store.variables import part_of

_INCHES, _DOTS_PER_INCH = (4.8, 3.9), 150


def render_report(found: Findings, settings: Mapping[str, Any] | None = None) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("covflow.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    usable, _, headline, reason, _ = found.verdict
    grade = "bad" if not usable else "check" if found.notes else "good"
    return environment.get_template("report.html.jinja").render(
        draw=draw,
        facts=found.facts,
        grade=grade,
        headline=headline,
        reason=reason[:1].upper() + reason[1:],
        made=what_was_made(found),
        lines=analyses(found),
        advice=found.advice,
        date=today(),
        has_mocks=found.has_mocks,
        warnings=found.notes,
        data=list(_data_plots(found)),
        answer=_answer(found),
        pulls=list(_pull_plots(found.results)),
        pictures=list(_plots(found)),
        tables=list(tables_of(found.results)),
        outliers=_outliers(found.results),
        settings=[(key, _setting(value)) for key, value in (settings or {}).items()],
    )


Plot = tuple[str, str, Callable]  # the title, the caption, and what draws on the axes


def plotted_statistics(cov: xr.Dataset) -> list[str]:
    densities = density_bins(cov)
    return list(dict.fromkeys(c.statistic for c in curves(cov) if c.rows[0] not in densities))


def _data_plots(found: Findings) -> Iterator[Plot]:
    from covflow.report.plots import plot_xi

    cov = found.results
    shown = "The mean of the mocks." if "cov" in cov else ""
    if "fits_observed_prediction" in cov and cov["fits_observed_prediction"].notnull().all():
        cov = cov.assign(mean=cov["fits_observed_prediction"])
        shown = "Points are the observed catalogue, and lines its best fit."
    elif not found.has_mocks:
        cov, shown = cov.drop_vars("observed", errors="ignore"), "The observed catalogue."
    elif "observed" in cov:
        shown = "Points are the observed catalogue, and lines the mean of the mocks."
    if "cov" in cov:
        shown += " Error bars, drawn for up to seven curves, are those of one catalogue."
    for name in plotted_statistics(cov):
        if name in found.bases:
            band = "ξ from the mean amplitudes of the mocks; a band is the error of one."
            yield "Correlation function", band, partial(_plot_curve, found, name)
        else:
            yield "Correlation function", shown, partial(plot_xi, cov, statistic=name)


def _pull_plots(results: xr.Dataset) -> Iterator[Plot]:
    from covflow.report.checks import plot_scatter

    if (fits := mock_fits(results)) is None:
        return
    caption = (
        "A pull is the distance of a mock's fit from the mean of the fits, in its own errors. "
        "These mocks made the covariance, so only the verdict tests its noise."
    )
    for ending, names in itertools.groupby(
        bao_parameters(results), lambda name: name.partition(" ")[2]
    ):
        pulls = {n.partition(" ")[0]: fits["pull"].sel(parameter=n).values for n in names}
        plot = partial(plot_scatter, pulls, scipy.stats.norm(), "(alpha − mean) / error")
        yield f"Pulls of the mocks {ending}".strip(), caption, plot
    if dof := freedom(results):
        chi2 = fits["chi2"]
        plot = partial(plot_scatter, {"mocks": chi2.values}, scipy.stats.chi2(dof), "chi2")
        yield (
            "Goodness of their fits",
            f"The mean is {chi2.mean():.1f}, for {dof} degrees of freedom.",
            plot,
        )


def _plots(found: Findings) -> Iterator[Plot]:
    from covflow.report import checks, plots

    cov, facts = found.results, found.facts
    is_fitted = "model" in cov
    if "cov" in cov:
        text = "White is no correlation. Black marks a bin whose variance is not a positive number."
        yield "Correlation matrix", text, partial(plots.plot_correlation_matrix, cov)
    if is_fitted:
        text = "If the model is right, two bins of three lie in the grey band, which is the noise."
        yield "What the model leaves over", text, partial(checks.plot_residual_variances, cov)
    if is_fitted and cov.attrs["p_value"] < REJECTED_BELOW:
        text = "Noise is speckled. Bands and patches of one colour are faults of the model."
        yield "Where the model does not fit", text, partial(checks.plot_residual_matrix, cov)
    jackknife = part_of(cov, "jackknife")
    if jackknife and any("ratio" in str(name) for name in jackknife):
        text = "A jackknife that was right would give 1. That of one catalogue is noisy."
        yield "Jackknife against the mocks", text, partial(checks.plot_jackknife, cov, jackknife)
    if points := facts.patch_points:
        text = (
            "Some of the randoms, coloured by patch. Colours repeat, and mix where one patch lies "
            "behind another."
        )
        yield "Patches", text, partial(checks.plot_patches, points, facts.patches_on_sky)
    estimate = empirical_estimate(cov)
    if estimate is not None and is_lc(estimate):
        text = (
            "The covariance with M randoms per galaxy is A + B / M: A comes from the galaxies and "
            "B from the randoms. Gaps are negative estimates."
        )
        if "predicted_B" in cov:
            text += " The predicted B is approximate, and low where s nears the survey's thickness."
        yield "A and B", text, partial(plots.plot_a_and_b, estimate)
        text = "LC extends the two sizes that were counted to any other."
        yield "Variance against M", text, partial(plots.plot_variance_against_m, estimate)
    if "covcov_diagonal" in cov and is_lc(cov) and not is_fitted:
        text = "The noise of each variance, from having only so many mocks, for Gaussian ξ."
        yield "Error of the covariance", text, partial(plots.plot_covcov, cov)
    if "eigenvalues" in cov and not is_fitted:
        text = "The covariance can be inverted only if all of them are positive."
        yield "Eigenvalues", text, partial(plots.plot_eigenvalues, cov)
    if curve := part_of(cov, "convergence"):
        text = "Measured points compare the covariances of two disjoint sets of that many mocks."
        if is_fitted:
            text += " No model is fitted to them."
        yield "Convergence", text, partial(plots.plot_convergence, curve)
    if test := part_of(cov, "whitening"):
        text = "White noise of unit variance if the two differ by chance alone."
        yield "Against the reference", text, partial(plots.plot_whitening, test)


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


def draw(plot: Callable) -> str:
    import matplotlib.style
    from matplotlib.figure import Figure

    # The user's own style may ask for LaTeX, or for fonts that a compute node lacks.
    with matplotlib.style.context(["default", {"font.size": 9}]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure(_INCHES, _DOTS_PER_INCH)
        # Fixed margins, since a layout engine draws everything twice.
        plot(
            figure.add_subplot(figure.add_gridspec(left=0.15, right=0.95, bottom=0.22, top=0.89)[0])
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
    rows: Sequence[Sequence[str]]
    note: str = ""


def _answer(found: Findings) -> PageTable | None:
    """The parameters that matter: the alphas, or all those of the user's model."""
    results = found.results
    if "quoted_error" not in results:
        return None
    if not (alphas := bao_parameters(results)):
        return _parameters(results)
    each = [results.sel(parameter=name) for name in alphas]
    columns, notes = {"parameter": alphas}, [what_alpha_is(results), *failed_fits(results)]
    if "fits_observed_best" in results:
        columns["observed"] = [
            with_error(p.fits_observed_best, p.fits_observed_error) for p in each
        ]
        notes.insert(0, goodness(results))
    columns["expected error"] = [f"{own['quoted_error']:.4f}" for own in each]
    if fits := mock_fits(results):
        columns["mean of the mocks"] = [f"{fits['mean'].loc[name]:.4f}" for name in alphas]
        columns["width of the pulls"] = [f"{fits['width'].loc[name]:.2f}" for name in alphas]
    title = "The BAO scale" + ", with errors that are not to be trusted" * (
        not found.verdict.usable
    )
    return PageTable(title, [*columns], [*zip(*columns.values(), strict=True)], " ".join(notes))


def _parameters(results: xr.Dataset) -> PageTable:
    columns = {
        "parameter": [str(name) for name in results["parameter"].values],
        "quoted error": [f"{error:.3g}" for error in results["quoted_error"].values],
    }
    note = "The errors are those of a linear fit of all the parameters to one catalogue."
    if "parameters_inflation" in results:
        columns["inflation"] = [
            f"{each - 1:.1%}" for each in results["parameters_inflation"].values
        ]
    for title, source in (("quoted over true error", ""), ("the same by patch", "patch_")):
        if (name := f"held_out_{source}quoted_over_true") in results:
            pairs = zip(results[name].values, results[f"{name}_error"].values, strict=True)
            columns[title] = [f"{ratio:.2f} ± {error:.2f}" for ratio, error in pairs]
    if "held_out_quoted_over_true" in results:
        note += " The true error is the scatter of such fits to held-out mocks."
    if bao_parameters(results):
        note += (
            " Here b is the bias and beta, without its prior, the strength of redshift-space "
            "distortions. The broadband terms are a0 + a1 / s + a2 / s²."
        )
    rows = [*zip(*columns.values(), strict=True)]
    return PageTable("Errors of the parameters", list(columns), rows, note)


def tables_of(results: xr.Dataset) -> Iterator[PageTable]:
    if "quoted_error" in results and bao_parameters(results):
        yield _parameters(results)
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
                [str(name).replace("_", " "), f"{factor.item():.4f}", factor.attrs["multiplies"]]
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


def _setting(value: Any) -> str:
    """
    >>> _setting({"kind": "splines", "knots": list(range(0, 101, 10))})
    'kind = splines; knots = 0, 10, 20, …, 100'
    """
    if isinstance(value, Mapping):
        return "; ".join(f"{key} = {_setting(each)}" for key, each in value.items())
    if isinstance(value, list):
        return ", ".join(map(_number, [*value[:3], "…", value[-1]] if value[6:] else value))
    return str(value).lower() if isinstance(value, bool) else _number(value)


def _number(value: object) -> str:
    if not isinstance(value, int | float):
        return str(value)
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"
