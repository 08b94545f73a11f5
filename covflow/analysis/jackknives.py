"""The jackknives of the observed catalogue and of the cut mocks, beside the covariance."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from covflow.analysis.assessment import collecting, optional
from covflow.reduce.covariance.estimates import MATRIX
from covflow.reduce.covariance.jackknife import jackknife_covariance


def jackknives_of(measured: Mapping[str, xr.Dataset], m: float) -> dict[str, xr.Dataset]:
    """For each ξ that was cut into patches. It is for `m` wherever LC can reach that."""
    found = {}
    for name, xi in measured.items():
        if "xi_jackknife" in xi:
            # NaN bins have been named already.
            with optional(f"jackknife of the {name}"), collecting([]):
                found[name] = jackknife_covariance(
                    xi, m=m if xi.sizes.get("subset", 1) > 1 else None
                )
    return found


def beside(jackknives: Mapping[str, xr.Dataset], of_mocks: xr.Dataset | None) -> xr.Dataset | None:
    """Each matrix, and the ratio of its variances to those from the scatter of the mocks."""
    if not jackknives:
        return None
    found = xr.Dataset(attrs={"patches": next(iter(jackknives.values())).attrs["n_patches"]})
    for name, jackknife in jackknives.items():
        found[name] = MATRIX, jackknife["cov"].values
        if of_mocks is not None:
            variance = np.diag(of_mocks["cov"].values)
            ratio = np.diag(jackknife["cov"].values) / np.where(variance > 0, variance, np.nan)
            found[f"{name}_ratio"] = "bin", ratio
    if "mocks" in jackknives:
        found.attrs["cut_mocks"] = jackknives["mocks"].attrs["n_mocks"]
    return found
