"""What a reduction found, in a few plain lines."""

import datetime
import math

import numpy as np
import xarray as xr

from covflow.errors import listing
from covflow.reduce.inference.bao_derivatives import alphas_among
from covflow.reduce.inference.verdict import REJECTED_BELOW
from covflow.reduce.labels import Curve, curves
from covflow.reduce.xi.estimators import LANDY_SZALAY
from covflow.report.findings import Findings, RunFacts

_MOST_CATALOGUES = 6
_LARGEST_LINEAR_ERROR = 0.1
_METHODS = {"lc": "LC", "sample": "Sample", "fitted": "Fitted", "jackknife": "Jackknife"}


def summarise(found: Findings, facts: RunFacts) -> list[str]:
    """What was made, the verdict, a line for each analysis, the inputs, and what to do next."""
    made = what_was_made(found, facts)
    return [made, found.verdict.reason, *analyses(found), *_measured(facts), *found.advice]


def analyses(found: Findings) -> list[str]:
    parts = (_inverse, _model, _accuracy, _alphas, _inflation, _saving, _randoms, _jackknife)
    lines = [line for part in (*parts, _observed) for line in part(found)]
    if found.whitening is not None:
        chi2, error, p = (found.whitening[key].item() for key in ("chi2", "chi2_error", "p_value"))
        lines.append(
            f"Against the reference: the two differ by {chi2:.2f} times the variance that their "
            f"noise explains, where chance gives 1 +/- {error:.2f} (p = {p:.2g})."
        )
    if found.recommendation is not None:
        lines.append(f"Recommendation: {found.recommendation.attrs['message']}")
    return lines


def today() -> str:
    return datetime.datetime.now().astimezone().date().isoformat()


def what_was_made(found: Findings, facts: RunFacts) -> str:
    attrs = found.cov.attrs
    subject = f"{describe_statistic(found.cov)} in {found.cov.sizes['bin']:,} bins"
    if attrs.get("estimator", LANDY_SZALAY) not in (LANDY_SZALAY, "natural") or (
        attrs.get("estimator") == "natural" and "n_subsets" in attrs
    ):
        subject += f" (estimator: {attrs['estimator']})"
    if facts.regions:
        subject += f" of {' + '.join(facts.regions)}"
    if "cov" not in found.cov:
        return f"Measured {subject}."
    line = f"{_METHODS[found.method]} covariance of {subject}, from "
    if found.method == "jackknife" and found.jackknife is not None:
        line += f"{found.jackknife.attrs['patches']} patches of {_cut_catalogues(found.jackknife)}"
    else:
        line += f"{attrs['n_mocks']:,} mocks"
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
        if "component" in dataset.coords and dataset["component"].values[first.rows[0]] >= 0:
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


def _inverse(found: Findings) -> list[str]:
    lines = []
    if found.eigenvalues is not None and not found.definite:
        values = found.eigenvalues["eigenvalues"].values
        lines.append(
            f"The covariance is not positive definite: {np.sum(values < 1e-10):,} of its "
            f"{len(values):,} eigenvalues are zero or negative."
        )
    if found.repair != "none":
        lines.append(
            f"The precision matrix was repaired by '{found.repair}'; the covariance is unchanged."
        )
    return lines


def _model(found: Findings) -> list[str]:
    if found.method != "fitted":
        return []
    weight, p = (found.cov.attrs[key] for key in ("shrinkage", "p_value"))
    line = f"Model: it makes up {weight:.0%} of the covariance, beside the mocks' own estimate."
    if p >= REJECTED_BELOW:
        line += f" It fits the mocks (p = {p:.2g})."
    elif "does not fit" not in found.verdict.reason:
        line += f" The model does not fit the mocks: it is off by {found.cov.attrs['misfit']:.0%}."
    return [line]


def _accuracy(found: Findings) -> list[str]:
    if found.accuracy is None or found.covcov is None or (estimate := found.estimate) is None:
        return []
    errors = np.sqrt(np.diag(found.covcov["diagonal"].values)) / np.diag(estimate["cov"].values)
    return [
        f"Accuracy: {found.accuracy:.1%} per element, relative to the diagonal (rms), and "
        f"{np.median(errors) / 2:.1%} on a typical error bar"
        f"{', before the model is fitted' * (found.method == 'fitted')}."
    ]


def _bao_parameters(found: Findings) -> list[str]:
    is_bao = found.fit is not None and found.fit.attrs["model"] == "bao"
    return alphas_among(found.fit["parameter"].values) if found.fit is not None and is_bao else []


def _alphas(found: Findings) -> list[str]:
    if found.fit is None or "quoted_error" not in found.fit or not _bao_parameters(found):
        return []
    errors = found.fit["quoted_error"].sel(parameter=_bao_parameters(found)).to_series()
    meaning = "Alpha is the BAO scale over that of the template"
    if any("parallel" in name for name in errors.index):
        meaning += ", along and across the line of sight"
    if errors.max() > _LARGEST_LINEAR_ERROR:
        meaning += ". With errors this large, one catalogue hardly shows the peak"
    doubt = "" if found.verdict.usable else ", which are not to be trusted"
    figures = ", ".join(f"{name} {100 * error:.3g}%" for name, error in errors.items())
    return [f"BAO errors for one catalogue{doubt}: {figures}. {meaning}."]


def _inflation(found: Findings) -> list[str]:
    opening = "Inflation: the noise of the covariance widens"
    if found.parameters is not None:
        excess = found.parameters["inflation"].to_series() - 1
        attrs = found.parameters.attrs
        is_early = attrs["order"] == "first" and attrs["n_mocks"] < attrs["mocks_for_first_order"]
        bound = "at least " * (is_early or attrs["order"] == "partial")
        if len(alphas := _bao_parameters(found)) > 2:
            ends = dict.fromkeys(f"{each:.1%}" for each in excess[alphas].agg(["min", "max"]))
            return [f"{opening} the errors of the alphas by {bound}{' to '.join(ends)}."]
        if alphas:
            figures = ", ".join(f"of {name} by {bound}{excess[name]:.1%}" for name in alphas)
            return [f"{opening} the error {figures}."]
        worst = excess.idxmax()
        return [f"{opening} the error of {worst} the most, by {bound}{excess[worst]:.1%}."]
    if found.factors is not None:
        ratio = math.sqrt(found.factors["ideal_parameter_cov_exact"].item())
        count = found.factors.attrs["n_parameters"]
        return [f"{opening} the errors of {count} parameters by {ratio - 1:.1%}."]
    if found.definite and found.fit is None and found.method != "jackknife":
        return ['Inflation of parameter errors: not known without fit = "bao" or derivatives.']
    return []


def _spread(ratios: np.ndarray) -> tuple[str, str]:
    """The median over the bins, and the range about it in brackets."""
    low, median, high = np.quantile(ratios, [0.16, 0.5, 0.84])
    return f"{median:.2f}", f"in the median bin ({low:.2f} to {high:.2f} in two bins of three)"


def _jackknife(found: Findings) -> list[str]:
    if found.jackknife is None:
        return []
    lines = []
    for name, subject in (("observed", "the observed catalogue"), ("mocks", "the cut mocks")):
        ratios = found.jackknife.get(f"{name}_ratio")
        if ratios is not None and (ratios > 0).any():
            median, where = _spread(np.sqrt(ratios.values[ratios.values > 0]))
            lines.append(
                f"Jackknife of {subject}: its error bars are {median} times those from the "
                f"scatter of the mocks {where}."
            )
    return lines


def _randoms(found: Findings) -> list[str]:
    if "predicted_B" not in found.cov:
        return []
    measured, predicted = np.diag(found.cov["B"].values), found.cov["predicted_B"].values
    known = np.isfinite(measured) & (predicted > 0)
    if not known.any():
        return []
    median, where = _spread(measured[known] / predicted[known])
    return [f"Noise of the randoms: its variance is {median} times the predicted one {where}."]


def _observed(found: Findings) -> list[str]:
    cov = found.cov
    if "observed" not in cov:
        return []
    line = "Observed catalogue: its xi is in xi.txt"
    if "observed_m" in cov.attrs:
        line += f", for M = {cov.attrs['observed_m']:g}"
    difference = (cov["observed"] - cov["mean"]).values
    if found.has_mocks and found.precision is not None and np.isfinite(difference).all():
        chi2 = difference @ found.precision.values @ difference
        line += f"; chi2 = {chi2:.1f} from the mean of the mocks, in {len(difference):,} bins"
    return [f"{line}."]


def _saving(found: Findings) -> list[str]:
    if found.efficiency is None:
        return []
    m = found.cov.attrs["m"]
    row = found.efficiency.sel(m=m if math.isfinite(m) else found.efficiency["m"].max())
    gain = row["gain"].item()
    ratio = f"{gain:.1f} times as much" if gain >= 1 else f"only {gain:.0%} as much"
    basis = (
        "measured times" if found.efficiency.attrs["cost_unit"] == "CPU seconds" else "pair counts"
    )
    return [
        f"Gain of LC (Linear Construction): a sample covariance of this accuracy at M = "
        f"{row['m'].item():g} would cost {ratio} to count (from {basis})."
    ]
