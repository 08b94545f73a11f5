"""The methods by name, and what is asked of a covariance whichever made it."""

import xarray as xr

from covflow.errors import InputError, suggest
from covflow.reduce.covariance.fitted import FITTED
from covflow.reduce.covariance.jackknife import JACKKNIFE
from covflow.reduce.covariance.lc import LC
from covflow.reduce.covariance.method import Method
from covflow.reduce.covariance.patches import PATCHES
from covflow.reduce.covariance.sample import SAMPLE
from covflow.reduce.covariance.wishart import WishartSum, attribute

METHODS: dict[str, Method] = {each.name: each for each in (PATCHES, LC, SAMPLE, FITTED, JACKKNIFE)}


def method_named(name: object) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise InputError(f"There is no method {name!r}. {suggest(str(name), METHODS)}")
    return METHODS[name]


def method_of(cov: xr.Dataset) -> Method:
    if not isinstance(cov, xr.Dataset):
        raise InputError(
            "Pass the whole Dataset that lc_covariance or sample_covariance returned, not a "
            f"{type(cov).__name__}: the error of a covariance depends on how it was made."
        )
    return method_named(attribute(cov, "method"))


def noise_of(cov: xr.Dataset) -> WishartSum:
    """The distribution of an estimate, with its own matrices standing in for the true ones."""
    return method_of(cov).noise(cov)


def empirical_estimate(cov: xr.Dataset) -> xr.Dataset | None:
    """The estimate from mocks behind a covariance. A jackknife has none, nor has one mock."""
    return method_of(cov).empirical(cov) if "cov" in cov else None


def require_usable(cov: xr.Dataset) -> None:
    method_of(cov).require_usable(cov)
