"""What a reduction found, in a few plain lines."""

import datetime
import math

import numpy as np
import xarray as xr

from covflow.errors import listing
from covflow.reduce.covariance.methods import empirical_estimate, method_of
from covflow.reduce.covariance.misfit import REJECTED_BELOW
from covflow.reduce.inference.bao_derivatives import alphas_among
from covflow.reduce.inference.least_squares import CONVERGED, failed_mocks
from covflow.reduce.labels import Curve, curves, density_bins
from covflow.reduce.xi.estimators import LANDY_SZALAY
from covflow.report.findings import Findings, RunFacts
from covflow.store.variables import part_of

_MOST_CATALOGUES = 6
_LARGEST_LINEAR_ERROR = 0.1
_FEWEST_PULLS = 10
ZERO_EIGENVALUE = 1e-10


def summarise(found: Findings) -> list[str]:
    """What was made, the verdict, a line for each analysis, the inputs, and what to do next."""
    lines = [what_was_made(found), str(found.verdict), *_alphas(found), *analyses(found)]
    lines += _measured(found.facts)
    if found.advice:
        lines.append(f"Advice: {found.advice.need}")
        lines += [line for what, command in found.advice.steps() for line in (what, f"  {command}")]
    return lines


def analyses(found: Findings) -> list[str]:
    results = found.results
    lines = [*_of_boxes(results), *_inverse(results), *_model(results), *_accuracy(results)]
    lines += [*_inflation(results), *_saving(results), *_randoms(results), *_jackknife(results)]
    lines += _observed(found)
    if test := part_of(results, "comparison"):
        ratios, p = test["error_ratio"].to_series().dropna(), test.attrs["p_value"]
        lines.append(f"Against the reference: noise alone differs as much with p = {p:.2g}.")
        if len(ratios):
            worst = np.abs(np.log(ratios)).idxmax()
            lines[-1] += f" The error of {worst} differs most, by a factor of {ratios[worst]:.2f}."
    if designs := part_of(results, "recommendation"):
        lines.append(f"Recommendation: {designs.attrs['message']}")
    return lines


def today() -> str:
    return datetime.datetime.now().astimezone().date().isoformat()


def what_was_made(found: Findings) -> str:
    results, facts, attrs = found.results, found.facts, found.results.attrs
    subject = f"{describe_statistic(results)} in {results.sizes['bin']:,} bins"
    if attrs.get("estimator", LANDY_SZALAY) not in (LANDY_SZALAY, "natural") or (
        attrs.get("estimator") == "natural" and "n_subsets" in attrs
    ):
        subject += f" (estimator: {attrs['estimator']})"
    if facts.regions:
        subject += f" of {' + '.join(facts.regions)}"
    if "cov" not in results:
        return f"Measured {subject}."
    method = method_of(results)
    line = f"{method.title[0].upper()}{method.title[1:]} covariance of {subject}, from "
    line += method.source(results)
    if empirical_estimate(results) is None and (jackknife := part_of(results, "jackknife")):
        line += f" of {_cut_catalogues(jackknife)}"
    if "parent" in results.coords:
        line += f" ({results.sizes['mock']:,} observations)"
    if "m" in attrs:
        subsets = f"{attrs['n_subsets']} random subset{'s' if attrs['n_subsets'] > 1 else ''}"
        line += f" with {subsets} of size {attrs['m_a']:g}, for M = {attrs['m']:g}"
        line += " randoms per galaxy"
    return f"{line}."


def _cut_catalogues(jackknife: xr.Dataset) -> str:
    if "observed" in jackknife:
        return "the observed catalogue"
    count = jackknife.attrs["cut_mocks"]
    return "one catalogue" if count == 1 else f"each of {count:,} mocks"


def _measured(facts: RunFacts) -> list[str]:
    if not facts.catalogues:
        return []
    lines = [f"- {name}: {text}" for name, text in facts.catalogues.items()]
    if (others := len(lines) - _MOST_CATALOGUES) > 1:
        lines[_MOST_CATALOGUES:] = [f"- and {others} more, which the report lists"]
    return [f"Reduced on {today()}, from these catalogues:", *lines]


def describe_statistic(dataset: xr.Dataset) -> str:
    """
    >>> describe_statistic(xr.Dataset(coords={"ell": ("bin", [0, 2]), "s": ("bin", [5, 5])}))
    'multipoles 0, 2'
    """
    by_statistic: dict[str, list[Curve]] = {}
    for curve in curves(dataset):
        by_statistic.setdefault(curve.statistic, []).append(curve)
    by_kind: dict[str, list[str]] = {}
    for name, members in by_statistic.items():
        first = members[0]
        kind = {"s": "xi(s)", "rp": "w_p(r_p)", "theta": "w(theta)", "bin": "xi"}[first.axis]
        if first.rows[0] in density_bins(dataset):
            kind = "n"
        elif "component" in dataset.coords and dataset["component"].values[first.rows[0]] >= 0:
            kind = "basis amplitudes"
        elif first.ell is not None:
            kind = f"multipoles {listing(dict.fromkeys(curve.ell for curve in members))}"
            if "rp_min" in dataset.coords and (cut := dataset["rp_min"].values[first.rows[0]]) > 0:
                kind += f" truncated at r_p = {cut:g}"
        elif first.across:
            kind = "xi(s, mu)" if first.across == "mu" else "xi(r_p, pi)"
        by_kind.setdefault(kind, []).append(name)
    return " and ".join(
        f"{', '.join(names)} ({kind})" if any(names) else kind for kind, names in by_kind.items()
    )


def _of_boxes(results: xr.Dataset) -> list[str]:
    lines, attrs = [], results.attrs
    if "volume" in attrs:
        lines.append(
            f"Scaled from boxes of {attrs['box_volume']:.3g} to a volume of {attrs['volume']:.3g} "
            "(Mpc/h)³. That leaves out a survey's edges, and all modes larger than a box."
        )
    for row in density_bins(results) if "cov" in results else ():
        mean, variance = results["mean"].values[row], results["cov"].values[row, row]
        name = results["statistic"].values[row]
        lines.append(f"The {name} is {mean:.5g}, and varies by {variance**0.5 / mean:.2%}.")
    return lines


def _inverse(results: xr.Dataset) -> list[str]:
    lines = []
    if not results.get("positive_definite", True):
        values = results["eigenvalues"].values
        lines.append(
            f"The covariance is not positive definite: {np.sum(values < ZERO_EIGENVALUE):,} of its "
            f"{len(values):,} eigenvalues are zero or negative."
        )
    if (repair := results.attrs.get("repair", "none")) != "none":
        lines.append(
            f"The precision matrix was repaired by '{repair}'; the covariance is unchanged."
        )
    return lines


def _model(results: xr.Dataset) -> list[str]:
    if "model" not in results:
        return []
    weight, p = (results.attrs[key] for key in ("shrinkage", "p_value"))
    line = f"Model: it makes up {weight:.0%} of the covariance, beside the mocks' own estimate."
    if p >= REJECTED_BELOW:
        return [f"{line} It fits the mocks (p = {p:.2g})."]
    return [f"{line} It does not fit the mocks: it is off by {results.attrs['misfit']:.0%}."]


def _accuracy(results: xr.Dataset) -> list[str]:
    if "accuracy" not in results:
        return []
    variances = np.diag(results.get("empirical", results["cov"]))
    errors = np.sqrt(np.diag(results["covcov_diagonal"])) / variances
    return [
        f"Accuracy: {results['accuracy'].item():.1%} per element, relative to the diagonal (rms), "
        f"and {np.median(errors) / 2:.1%} on a typical error bar"
        f"{', before the model is fitted' * ('model' in results)}."
    ]


def bao_parameters(results: xr.Dataset) -> list[str]:
    is_bao = "derivatives" in results and results["derivatives"].attrs["model"] == "bao"
    return alphas_among(results["parameter"].values) if is_bao else []


def with_error(value: float | xr.DataArray, error: float | xr.DataArray) -> str:
    """
    >>> with_error(1.00316, 0.0214)
    '1.0032 ± 0.0214'
    """
    return f"{value:.4f} ± {error:.4f}"


def mock_fits(results: xr.Dataset) -> xr.Dataset | None:
    """Those that converged, if they are enough to show a scatter."""
    if (fits := part_of(results, "fits")) is None:
        return None
    fits = fits.isel(mock=fits["status"].values == CONVERGED)
    if fits.sizes["mock"] < _FEWEST_PULLS:
        return None
    return fits.assign(mean=fits["best"].mean("mock"), width=fits["pull"].std("mock", ddof=1))


def _alphas(found: Findings) -> list[str]:
    results, alphas = found.results, bao_parameters(found.results)
    if "quoted_error" not in results or not alphas:
        return []
    each = {name: results.sel(parameter=name) for name in alphas}
    doubt = "" if found.verdict.usable else ", not to be trusted"
    figures = ", ".join(f"{name} {own['quoted_error'].item():.4f}" for name, own in each.items())
    lines = [f"BAO errors expected for one catalogue{doubt}: {figures}. {what_alpha_is(results)}"]
    if "fits_observed_best" in results:
        figures = ", ".join(
            f"{name} = {with_error(own['fits_observed_best'], own['fits_observed_error'])}"
            for name, own in each.items()
        )
        lines.append(f"BAO fit of the observed catalogue{doubt}: {figures}. {goodness(results)}")
    if fits := mock_fits(results):
        figures = "; ".join(
            f"{name} has a mean of {fits['mean'].loc[name]:.4f} and pulls of width "
            f"{fits['width'].loc[name]:.2f}"
            for name in alphas
        )
        lines.append(f"BAO fits of the mocks: {figures}.")
    return lines + failed_fits(results)


def what_alpha_is(results: xr.Dataset) -> str:
    errors = results["quoted_error"].sel(parameter=bao_parameters(results)).to_series()
    meaning = "Alpha is the distance over the sound horizon, relative to the template"
    if any("parallel" in name for name in errors.index):
        meaning += ", along and across the line of sight"
    if errors.max() > _LARGEST_LINEAR_ERROR:
        meaning += ". With errors this large, one catalogue hardly shows the peak"
    return f"{meaning}."


def goodness(results: xr.Dataset) -> str:
    chi2, status = results["fits_observed_chi2"], results["fits_observed_status"].item()
    if status != CONVERGED:
        return f"The fit of the observed catalogue failed: {status}."
    return f"The fit has chi2 = {chi2.item():.1f} for {freedom(results)} degrees of freedom."


def freedom(results: xr.Dataset) -> int:
    return results.sizes["bin"] - results.sizes["parameter"]


def failed_fits(results: xr.Dataset) -> list[str]:
    fits = part_of(results, "fits")
    return [] if fits is None else [note.text for note in failed_mocks(fits)]


def _inflation(results: xr.Dataset) -> list[str]:
    lines = _of_noise(results)
    if "parameters_inflation" in results and method_of(results).is_approximate:
        lines[0] += " That cannot include all that the method gets wrong, which the verdict tests."
    return lines


def _of_noise(results: xr.Dataset) -> list[str]:
    opening = "Inflation: the noise of the covariance widens"
    if scatter := part_of(results, "parameters"):
        excess = scatter["inflation"].to_series() - 1
        attrs = scatter.attrs
        is_early = attrs["order"] == "first" and attrs["n_mocks"] < attrs["mocks_for_first_order"]
        bound = "at least " * (is_early or attrs["order"] == "partial")
        if len(alphas := bao_parameters(results)) > 2:
            ends = dict.fromkeys(f"{each:.1%}" for each in excess[alphas].agg(["min", "max"]))
            return [f"{opening} the errors of the alphas by {bound}{' to '.join(ends)}."]
        if alphas:
            figures = ", ".join(f"of {name} by {bound}{excess[name]:.1%}" for name in alphas)
            return [f"{opening} the error {figures}."]
        worst = excess.idxmax()
        return [f"{opening} the error of {worst} the most, by {bound}{excess[worst]:.1%}."]
    if factors := part_of(results, "factors"):
        ratio = math.sqrt(factors["ideal_parameter_cov_exact"].item())
        count = factors.attrs["n_parameters"]
        return [f"{opening} the errors of {count} parameters by {ratio - 1:.1%}."]
    is_definite = results.get("positive_definite", False)
    if is_definite and "derivatives" not in results and empirical_estimate(results):
        return ['Inflation of parameter errors: not known without fit = "bao" or derivatives.']
    return []


def _spread(ratios: np.ndarray) -> tuple[str, str]:
    """The median over the bins, and the range about it in brackets."""
    low, median, high = np.quantile(ratios, [0.16, 0.5, 0.84])
    return f"{median:.2f}", f"in the median bin ({low:.2f} to {high:.2f} in two bins of three)"


def _jackknife(results: xr.Dataset) -> list[str]:
    lines = []
    for name, subject in (("observed", "the observed catalogue"), ("mocks", "the cut mocks")):
        ratios = results.get(f"jackknife_{name}_ratio")
        if ratios is not None and (ratios > 0).any():
            median, where = _spread(np.sqrt(ratios.values[ratios.values > 0]))
            lines.append(
                f"Jackknife of {subject}: its error bars are {median} times those from the "
                f"scatter of the mocks {where}."
            )
    return lines


def _randoms(results: xr.Dataset) -> list[str]:
    if "predicted_B" not in results:
        return []
    measured, predicted = np.diag(results["B"].values), results["predicted_B"].values
    known = np.isfinite(measured) & (predicted > 0)
    if not known.any():
        return []
    median, where = _spread(measured[known] / predicted[known])
    return [f"Noise of the randoms: its variance is {median} times the predicted one {where}."]


def _observed(found: Findings) -> list[str]:
    cov = found.results
    if "observed" not in cov:
        return []
    line = "Observed catalogue: its xi is in xi.txt"
    if "observed_m" in cov.attrs:
        line += f", for M = {cov.attrs['observed_m']:g}"
    difference = (cov["observed"] - cov["mean"]).values
    if found.has_mocks and "precision" in cov and np.isfinite(difference).all():
        chi2 = difference @ cov["precision"].values @ difference
        line += f"; chi2 = {chi2:.1f} from the mean of the mocks, in {len(difference):,} bins"
    return [f"{line}."]


def _saving(results: xr.Dataset) -> list[str]:
    if not (efficiency := part_of(results, "efficiency")):
        return []
    m = results.attrs["m"]
    row = efficiency.sel(m=m if math.isfinite(m) else efficiency["m"].max())
    gain = row["gain"].item()
    ratio = f"{gain:.1f} times as much" if gain >= 1 else f"only {gain:.0%} as much"
    basis = "measured times" if efficiency.attrs["cost_unit"] == "CPU seconds" else "pair counts"
    return [
        f"Gain of LC (Linear Construction): a sample covariance of this accuracy at M = "
        f"{row['m'].item():g} would cost {ratio} to count (from {basis})."
    ]
