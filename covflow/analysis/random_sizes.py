"""Whether a covariance is for as many randoms per galaxy as the measurement it goes with."""

import math

import numpy as np
import xarray as xr

from covflow.errors import warn
from covflow.workflow.reduce_settings import ReduceSettings

_MOST_WRONG = 0.1  # of an error bar


def compare_random_sizes(cov: xr.Dataset, xi: xr.Dataset, settings: ReduceSettings) -> str | None:
    """Warn once if they differ, and return the cause if that makes the error bars wrong.

    A measurement that is at hand decides. Without one, `m` stands for it.
    """
    ours, subsets = cov.attrs.get("m"), xi.sizes.get("subset", 1)
    if not ours or "cov" not in cov:
        return None
    measured, subject = cov.attrs.get("observed_m"), "The observed xi"
    if not measured and xi.sizes["mock"] == 1:
        measured, subject = subsets * xi.attrs.get("m_a", 0), "xi"
    deliberate = settings.method == "sample" and "m" not in settings.model_fields_set
    wanted = measured or (ours if deliberate else settings.m)
    if math.isclose(ours, wanted):
        return None

    if subsets < 2:
        remedy = f"Count with subsets = 2, from which LC gives the covariance for M = {wanted:g}"
    elif settings.method == "sample":
        remedy = f'Set method = "lc" or "fitted", with m = {wanted:g}, for that covariance'
    else:
        remedy = f"Set m = {wanted:g} for the covariance that goes with it"
    if not measured:
        warn(
            f"This is the covariance for the M = {ours:g} randoms per galaxy that were counted, "
            f"not for m = {wanted:g}, and their noise differs. {remedy}."
        )
        return None
    warn(
        f"{subject} was measured with M = {measured:g}, and this covariance is for M = {ours:g} "
        f"randoms per galaxy. {remedy}."
    )
    ratio = _ratio_of_errors(cov, xi, ours, measured)
    if abs(ratio - 1) <= _MOST_WRONG:
        return None
    return (
        f"it is for M = {ours:g} randoms per galaxy and xi was measured with {measured:g}, so its "
        f"error bars are about {ratio:.2f} times the true ones"
    )


def _ratio_of_errors(cov: xr.Dataset, xi: xr.Dataset, ours: float, measured: float) -> float:
    """In the median bin. One subset says nothing of B, so shot noise stands in."""
    variance = np.diag(cov["cov"].values)
    if xi.sizes.get("subset", 1) > 1:
        scatter = xi["xi_subset"].variable.var("subset", ddof=1, skipna=False)
        b = xi.attrs["m_a"] * scatter.mean("mock", skipna=False).values
    else:
        b = 3 * variance / (1 + 3 / ours)
    true = variance + b * (1 / measured - 1 / ours)
    known = (variance > 0) & (true > 0)
    return float(np.median(variance[known] / true[known]) ** 0.5) if known.any() else 1.0
