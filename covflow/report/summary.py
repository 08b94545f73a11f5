"""What a reduction found, in a few plain lines."""

import math

import numpy as np
import xarray as xr

from covflow.errors import listing
from covflow.reduce.labels import Curve, curves
from covflow.reduce.xi.estimators import LANDY_SZALAY
from covflow.report.findings import Findings


def summarise(found: Findings) -> list[str]:
    """What was made, the verdict, and then a line for each analysis."""
    lines = [_what_was_made(found), found.verdict.reason]
    if found.eigenvalues is not None and not found.definite:
        lines.append(found.eigenvalues.attrs["message"])
    if found.repair != "none":
        lines.append(
            f"The precision matrix was repaired by '{found.repair}'; the covariance is unchanged."
        )
    if found.accuracy is not None and found.covcov is not None:
        errors = np.sqrt(np.diag(found.covcov["diagonal"].values)) / np.diag(
            found.cov["cov"].values
        )
        lines.append(
            f"Accuracy: {found.accuracy:.1%} per element, relative to the diagonal (rms); "
            f"{np.median(errors) / 2:.1%} on a typical error bar."
        )
    lines += _inflation(found) + _saving(found) + _randoms(found) + _observed(found)
    if found.whitening is not None:
        chi2, error, p = (found.whitening[key].item() for key in ("chi2", "chi2_error", "p_value"))
        lines.append(
            f"Against the reference: whitened chi2 = {chi2:.2f}, expected 1 +/- {error:.2f} "
            f"(p = {p:.2g})."
        )
    if found.recommendation is not None:
        lines.append(f"Recommendation: {found.recommendation.attrs['message']}")
    return lines


def _what_was_made(found: Findings) -> str:
    attrs = found.cov.attrs
    subject = f"{describe_statistic(found.cov)} in {found.cov.sizes['bin']:,} bins"
    if attrs.get("estimator", LANDY_SZALAY) not in (LANDY_SZALAY, "natural") or (
        attrs.get("estimator") == "natural" and "n_subsets" in attrs
    ):
        subject += f" (estimator: {attrs['estimator']})"
    if "cov" not in found.cov:
        return f"Measured {subject}."
    line = f"{'LC' if found.is_lc else 'Sample'} covariance of {subject}"
    line += f", from {attrs['n_mocks']:,} mocks"
    if "m" in attrs:
        subsets = f"{attrs['n_subsets']} random subset{'s' if attrs['n_subsets'] > 1 else ''}"
        line += f" with {subsets} of size {attrs['m_a']:g}, for M = {attrs['m']:g}"
    return f"{line}."


def describe_statistic(dataset: xr.Dataset) -> str:
    """
    >>> describe_statistic(xr.Dataset(coords={"ell": ("bin", [0, 2]), "s": ("bin", [5, 5])}))
    'multipoles 0, 2'
    """
    by_statistic: dict[str, list[Curve]] = {}
    for curve in curves(dataset):
        by_statistic.setdefault(curve.statistic, []).append(curve)
    descriptions = []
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
        descriptions.append(f"{name} ({kind})" if name else kind)
    return " and ".join(descriptions)


def _inflation(found: Findings) -> list[str]:
    if found.parameters is not None:
        inflation = found.parameters["inflation"]
        worst = int(np.argmax(inflation.values))
        order = "exact" if found.parameters.attrs["order"] == "exact" else "first order"
        return [
            f"Inflation: the noise of the covariance widens parameter errors by up to "
            f"{inflation.values[worst] - 1:.1%} ({inflation['parameter'].values[worst]}; {order})."
        ]
    if found.factors is not None:
        ratio = math.sqrt(found.factors["ideal_parameter_cov_exact"].item())
        return [
            f"Inflation: the noise of the covariance widens the errors of "
            f"{found.factors.attrs['n_parameters']} parameters by {ratio - 1:.1%}."
        ]
    if found.definite:
        return ["Inflation of parameter errors: not known without the model's derivatives."]
    return []


def _randoms(found: Findings) -> list[str]:
    if "predicted_B" not in found.cov:
        return []
    measured, predicted = np.diag(found.cov["B"].values), found.cov["predicted_B"].values
    known = np.isfinite(measured) & (predicted > 0)
    if not known.any():
        return []
    low, median, high = np.quantile(measured[known] / predicted[known], [0.16, 0.5, 0.84])
    return [
        f"Noise of the randoms: B is {median:.2f} times the predicted one in the median bin "
        f"({low:.2f} to {high:.2f} in two bins of three)."
    ]


def _observed(found: Findings) -> list[str]:
    cov = found.cov
    if "observed" not in cov:
        return []
    line = "Observed catalogue: its xi is in xi.txt"
    if "observed_m" in cov.attrs:
        line += f", for M = {cov.attrs['observed_m']:g}"
    difference = (cov["observed"] - cov["mean"]).values
    if found.precision is not None and np.isfinite(difference).all():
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
        f"Gain of LC: a sample covariance of this accuracy at M = {row['m'].item():g} would cost "
        f"{ratio} to count (from {basis})."
    ]
