"""The jackknife covariance, which needs only one catalogue."""

import math
import numbers

import numpy as np
import xarray as xr

from covflow.errors import InputError, warn
from covflow.reduce.covariance.estimates import MATRIX, check_covariance_size, check_subsets
from covflow.reduce.labels import bin_coords, name_bins
from covflow.reduce.xi.realisations import POOLED_DIMS, SUBSET_DIMS


def jackknife_covariance(xi: xr.Dataset, m: float | None = None) -> xr.Dataset:
    """The jackknife covariance of ξ, averaged over the mocks that were cut into N patches.

        C = (N − 1) / N Σ (ξ_i − ⟨ξ_i⟩)(ξ_i − ⟨ξ_i⟩)ᵀ

    ξ_i is `xi_jackknife` (cut_mock, patch, bin), from `correlation`: ξ with patch i left out
    (Mohammad & Percival 2022). The result has `mean` (bin), the mean ξ of those mocks, and `cov`
    (bin, bin2), for the randoms that were counted. With `m`, it is for that many randoms per
    galaxy, and has `A` and `B` too, as in `lc_covariance`.

    >>> xi = xr.Dataset({"xi_jackknife": (("cut_mock", "patch", "bin"), [[[1.0], [2.0], [3.0]]])})
    >>> jackknife_covariance(xi)["cov"].round(3).item()
    1.333
    """
    xi = _cut_mocks(xi)
    pooled, subsets = _values(xi, "xi_jackknife", POOLED_DIMS), xi.sizes.get("subset", 0)
    mocks, patches, bins = pooled.shape
    if patches < 2:
        raise InputError(f"a jackknife needs at least 2 patches, and there is {patches}.")
    check_covariance_size(bins)
    attrs = {"method": "jackknife", "n_mocks": mocks, "n_patches": patches}
    attrs |= {"n_subsets": subsets} if subsets else {}
    attrs |= {key: xi.attrs[key] for key in ("m_a", "estimator") if key in xi.attrs}
    if subsets and "m_a" in attrs:
        attrs["m"] = subsets * float(xi.attrs["m_a"])

    matrices = {"cov": _mean_covariance(pooled)}
    if m is not None:
        m_a = _checked_m_a(xi, m)
        each, both = _values(xi, "xi_jackknife_subset", SUBSET_DIMS), matrices["cov"]
        single = sum(_mean_covariance(each[:, :, subset]) for subset in range(subsets)) / subsets
        a = (subsets * both - single) / (subsets - 1)
        b = subsets * m_a * (single - both) / (subsets - 1)
        matrices, attrs["m"] = {"cov": a + b / float(m), "A": a, "B": b}, float(m)
    if (undefined := ~np.isfinite(matrices["cov"].diagonal())).any():
        warn(
            f"The jackknife is not finite in {name_bins(xi, undefined)}, so those rows and columns "
            "of its covariance are NaN. Widen those bins or leave them out."
        )
    mean = _values(xi, "xi", ("mock", "bin")) if "xi" in xi else pooled.mean(axis=1)
    variables = {name: (MATRIX, matrix) for name, matrix in matrices.items()}
    return xr.Dataset({"mean": ("bin", mean.mean(axis=0)), **variables}, bin_coords(xi), attrs)


def _cut_mocks(xi: xr.Dataset) -> xr.Dataset:
    """A selection along either `mock` or `cut_mock` holds for both."""
    if not isinstance(xi, xr.Dataset) or "xi_jackknife" not in xi:
        raise InputError(
            "a jackknife needs a Dataset with xi_jackknife, which covflow.correlation gives for "
            "counts in patches. Add [jackknife] to the workflow, and run it again."
        )
    if "mock" not in xi.coords or "cut_mock" not in xi.coords:
        return xi
    mocks, cut = np.atleast_1d(xi["mock"]), np.atleast_1d(xi["cut_mock"])
    if not (is_kept := np.isin(cut, mocks)).any():
        raise InputError("none of the mocks that are selected was cut into patches.")
    chosen = {"mock": np.isin(mocks, cut), "cut_mock": is_kept}
    return xi.isel(chosen, missing_dims="ignore")


def _values(xi: xr.Dataset, name: str, dims: tuple[str, ...]) -> np.ndarray:
    variable = xi[name] if dims[0] in xi[name].dims else xi[name].expand_dims(dims[0])
    if set(variable.dims) != set(dims):
        raise InputError(f"{name} must have the dimensions {dims}, not {xi[name].dims}.")
    return np.asarray(variable.transpose(*dims), dtype=np.float64)


def _checked_m_a(xi: xr.Dataset, m: float) -> float:
    if not isinstance(m, numbers.Real) or isinstance(m, bool) or not m > 0:
        raise InputError(f"m, the number of randoms per galaxy, must be above 0, not {m!r}.")
    check_subsets(xi.sizes.get("subset", 1) if "xi_jackknife_subset" in xi else 0)
    if not 0 < xi.attrs.get("m_a", 0) < math.inf:
        raise InputError("m needs attrs['m_a'], the randoms in a subset per point in the mock.")
    return float(xi.attrs["m_a"])


def _mean_covariance(realisations: np.ndarray) -> np.ndarray:
    mocks, patches, bins = realisations.shape
    with np.errstate(invalid="ignore"):
        departures = (realisations - realisations.mean(axis=1, keepdims=True)).reshape(-1, bins)
        return (patches - 1) / (patches * mocks) * (departures.T @ departures)
