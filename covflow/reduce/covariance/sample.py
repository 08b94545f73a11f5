"""The sample covariance."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import xarray as xr

from covflow.errors import InputError, Note, warn
from covflow.reduce.covariance.method import Method, Outline, StudentT, wishart_likelihood
from covflow.reduce.covariance.wishart import (
    Repeats,
    WishartSum,
    is_definite,
    matrix,
    mock_count,
    mocks_for_chi2,
    sample_estimate,
)
from covflow.reduce.data_vector import Parents, values_of
from covflow.reduce.labels import MATRIX, bin_coords, name_places
from covflow.reduce.xi.shared_file import missed_covariance


def sample_covariance(xi: xr.Dataset) -> xr.Dataset:
    """The unbiased sample covariance of ξ as it was measured, with M = K M_a randoms per galaxy.

        C = Σ (ξ − ⟨ξ⟩)(ξ − ⟨ξ⟩)ᵀ / (N − 1)

    Parameters
    ----------
    xi
        A Dataset with `xi` (mock, bin). Rows that share a coordinate `parent` are observations of
        one mock. C is then that of the N mocks' means, plus (1 − ⟨1 / observations⟩) times
        `within`, the covariance of the observations of one mock.

    Returns
    -------
    Dataset
        `mean` (bin) and `cov` (bin, bin2), which is that of a single observation.

    Examples
    --------
    >>> xi = xr.Dataset({"xi": (("mock", "bin"), [[1.0], [2.0], [3.0]])})
    >>> sample_covariance(xi)["cov"].item()
    1.0
    """
    cov = SAMPLE.estimate(xi, None)
    warn(*undefined_rows(xi, "xi"))
    return cov


class Sample(Method):
    name = title = "sample"
    why_no_correction = ""
    why_no_repair = "a sample covariance needs mocks"

    def why_not(self, outline: Outline) -> str | None:
        return None

    def estimate(self, xi: xr.Dataset, m: float | None) -> xr.Dataset:
        pooled, parents = mocks_of(xi)
        cov = assemble(xi, self, cov=parents.covariance(pooled) + missed_covariance(xi))
        return cov.assign_attrs(counted_m(cov.attrs))

    def noise(self, cov: xr.Dataset) -> WishartSum:
        return sample_estimate(matrix(cov), mock_count(cov), Repeats.of(cov))

    def likelihood(self, cov: xr.Dataset, precision: np.ndarray, n_parameters: int) -> StudentT:
        return wishart_likelihood(self.noise(cov), precision, n_parameters)

    def as_sample_of(self, cov: xr.Dataset) -> int:
        """Observations of one mock count for as much as they steady the inverse."""
        if not (Repeats.of(cov) and is_definite(matrix(cov))):
            return mock_count(cov)
        return 1 + round(self.noise(cov).effective_dof(np.linalg.inv(matrix(cov))))

    def mocks_to_pass(self, cov: xr.Dataset) -> int:
        return mocks_for_chi2(np.zeros(cov.sizes["bin"]))


SAMPLE = Sample()


def mocks_of(xi: xr.Dataset) -> tuple[np.ndarray, Parents]:
    """ξ (row, bin), and which mock each row is of. There must be two."""
    pooled, parents = values_of(xi, "xi", ("mock", "bin")), Parents.of(xi)
    if len(pooled) < 2:
        raise InputError(f"a covariance needs more mocks: at least 2, and there is {len(pooled)}.")
    if len(parents) < 2:
        raise InputError(
            f"a covariance needs at least 2 mocks, and all {len(pooled):,} rows are observations "
            "of one. For the noise of the observations alone, pass xi.drop_vars('parent')."
        )
    return pooled, parents


def assemble(xi: xr.Dataset, method: Method, **matrices: np.ndarray) -> xr.Dataset:
    """The Dataset of a covariance that was measured between the mocks of `xi`."""
    pooled, parents = mocks_of(xi)
    if parents.are_repeated:
        matrices["within"] = parents.within(pooled)
    variables: dict[str, Any] = {"mean": ("bin", parents.means(pooled).mean(axis=0))}
    variables |= {name: (MATRIX, values) for name, values in matrices.items()}
    attrs = {"method": method.name, **parents.attributes(), **how_counted(xi)}
    return xr.Dataset(variables, bin_coords(xi), attrs)


def how_counted(xi: xr.Dataset) -> dict[str, Any]:
    attrs: dict[str, Any] = {}
    if "subset" in xi.sizes:
        attrs["n_subsets"] = int(xi.sizes["subset"])
    if is_positive(xi.attrs.get("m_a")):
        attrs["m_a"] = float(xi.attrs["m_a"])
    if "estimator" in xi.attrs:
        attrs["estimator"] = str(xi.attrs["estimator"])
    return attrs


def counted_m(attrs: dict[str, Any]) -> dict[str, float]:
    return {"m": attrs["n_subsets"] * attrs["m_a"]} if {"n_subsets", "m_a"} <= set(attrs) else {}


def is_positive(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and float(value) > 0


def undefined_rows(xi: xr.Dataset, *names: str) -> list[Note]:
    """A note if any of these variables makes a covariance NaN."""
    shape = xi.sizes["mock"], xi.sizes["bin"], -1
    values = (xi[name].transpose("mock", "bin", ...).values.reshape(shape) for name in names)
    undefined = np.any([~np.isfinite(each).all(axis=-1) for each in values], axis=0)
    if not undefined.any():
        return []
    text = (
        f"xi is not finite in {name_places(xi, undefined)}, so those rows and columns of the "
        "covariance are NaN."
    )
    return [Note("undefined-xi", text, "Widen those bins or leave them out.")]
