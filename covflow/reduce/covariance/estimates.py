"""The sample covariance and the linear construction (Keihänen et al. 2022)."""

import math
import numbers
from typing import Any

import numpy as np
import xarray as xr

from covflow.errors import InputError, warn
from covflow.reduce.covariance.observations import Parents
from covflow.reduce.labels import bin_coords, name_places
from covflow.reduce.xi.shared_file import missed_covariance

# A reduction holds about ten matrices at once, which is 2 GB at this size.
MOST_COVARIANCE_BINS = 5_000
MATRIX = ("bin", "bin2")


def sample_covariance(xi: xr.Dataset) -> xr.Dataset:
    """The unbiased sample covariance of `xi` (mock, bin) over the mocks.

        C = Σ (ξ − ⟨ξ⟩)(ξ − ⟨ξ⟩)ᵀ / (N − 1)

    It describes ξ as it was measured, with M = K M_a randoms per galaxy. The result has `mean`
    (bin) and `cov` (bin, bin2).

    Rows that share a coordinate `parent` are observations of one mock. C is then that of the N
    mocks' means, plus (1 − ⟨1 / observations⟩) times `within`, the covariance of the observations
    of one mock. That is the unbiased covariance of a single observation.

    >>> xi = xr.Dataset({"xi": (("mock", "bin"), [[1.0], [2.0], [3.0]])})
    >>> sample_covariance(xi)["cov"].item()
    1.0
    """
    pooled = _measurements(xi, "xi", ("mock", "bin"))
    parents = _parents(xi)
    _warn_undefined(xi, ~np.isfinite(pooled))
    attrs = _attributes(xi, parents, "sample")
    if "n_subsets" in attrs and "m_a" in attrs:
        attrs["m"] = attrs["n_subsets"] * attrs["m_a"]
    cov = parents.covariance(pooled) + missed_covariance(xi)
    return _assemble(xi, parents, pooled, {"cov": cov}, attrs)


def lc_covariance(xi: xr.Dataset, m: float = 50) -> xr.Dataset:
    """The covariance of ξ measured with `m` randoms per galaxy, from K small random subsets.

    With Cᵃ the mean of the K single-subset sample covariances and Cᵇ the sample covariance of ξ
    from the pooled counts (Keihänen et al. 2022, Eqs. 24 to 26, extended to any K ≥ 2):

        A = (K Cᵇ − Cᵃ) / (K − 1)      B = K M_a (Cᵃ − Cᵇ) / (K − 1)      C = A + B / M

    `xi` needs `xi` (mock, bin), `xi_subset` (mock, subset, bin) and `attrs["m_a"]`; `m` may be
    infinite. The result has `mean` (bin), and `cov`, `A` and `B` (bin, bin2). It is unbiased, but
    need not be positive definite. Rows that share a `parent` count as in `sample_covariance`.
    Both add the noise of a random file that all mocks share, where `xi` knows of one.

    >>> each = xr.DataArray([[[0.0], [2.0]], [[4.0], [4.0]]], dims=("mock", "subset", "bin"))
    >>> xi = xr.Dataset({"xi": each.mean("subset"), "xi_subset": each}, attrs={"m_a": 1})
    >>> lc = lc_covariance(xi, m=4)
    >>> lc["A"].item(), lc["B"].item(), lc["cov"].item()
    (4.0, 1.0, 4.25)
    """
    if not _is_positive(m):
        raise InputError(f"m, the number of randoms per galaxy, must be above 0, not {m!r}.")
    pooled = _measurements(xi, "xi", ("mock", "bin"))
    subsets = xi.sizes.get("subset", 1) if "xi_subset" in xi else 0
    check_subsets(subsets)
    m_a = xi.attrs.get("m_a")
    if m_a is None or not _is_positive(m_a) or math.isinf(m_a):
        raise InputError(
            "the LC covariance needs attrs['m_a'], the number of points in a random subset per "
            f"point in the mock, as a number above 0; got {m_a!r}."
        )
    each = _measurements(xi, "xi_subset", ("mock", "subset", "bin"))

    parents, undefined = _parents(xi), ~np.isfinite(pooled)
    single = np.zeros((pooled.shape[1],) * 2)
    for subset in range(subsets):
        undefined |= ~np.isfinite(each[:, subset])
        single += parents.covariance(each[:, subset]) / subsets
    _warn_undefined(xi, undefined)
    both = parents.covariance(pooled)
    a = (subsets * both - single) / (subsets - 1) + missed_covariance(xi)
    b = subsets * float(m_a) * (single - both) / (subsets - 1)
    attrs = _attributes(xi, parents, "lc") | {"m": float(m)}
    return _assemble(xi, parents, pooled, {"cov": a + b / float(m), "A": a, "B": b}, attrs)


def check_subsets(subsets: int) -> None:
    if subsets < 2:
        raise InputError(
            f"the LC covariance needs at least 2 random subsets per mock, but there are {subsets}. "
            "Count with subsets = 2, or take the sample covariance."
        )


def check_covariance_size(bins: int) -> None:
    if bins > MOST_COVARIANCE_BINS:
        raise InputError(
            f"the statistic has {bins:,} bins, so each covariance matrix would take "
            f"{8 * bins**2 / 1e9:,.1f} GB; the limit is {MOST_COVARIANCE_BINS:,} bins. "
            "Choose wider bins, a shorter range, or multipoles."
        )


def _is_positive(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and float(value) > 0


def _measurements(xi: xr.Dataset, name: str, dims: tuple[str, ...]) -> np.ndarray:
    if not isinstance(xi, xr.Dataset) or name not in xi:
        raise InputError(
            f"a covariance needs a Dataset with {name} ({', '.join(dims)}), "
            "such as covflow.correlation returns."
        )
    variable = xi[name] if "mock" in xi[name].dims else xi[name].expand_dims("mock")
    if set(variable.dims) != set(dims):
        raise InputError(f"{name} must have the dimensions {dims}, not {xi[name].dims}.")
    check_covariance_size(variable.sizes["bin"])
    if variable.sizes["mock"] < 2:
        raise InputError(
            f"a covariance needs more mocks: at least 2, and there is {variable.sizes['mock']}."
        )
    return np.asarray(variable.transpose(*dims).values, dtype=np.float64)


def _parents(xi: xr.Dataset) -> Parents:
    parents = Parents.of(xi)
    if len(parents) < 2:
        raise InputError(
            f"a covariance needs at least 2 mocks, and all {xi.sizes['mock']:,} rows are "
            "observations of one. For the noise of the observations alone, pass "
            "xi.drop_vars('parent')."
        )
    return parents


def _warn_undefined(xi: xr.Dataset, undefined: np.ndarray) -> None:
    if undefined.any():
        warn(
            f"xi is not finite in {name_places(xi, undefined)}, so those rows and columns of the "
            "covariance are NaN. Widen those bins or leave them out."
        )


def _attributes(xi: xr.Dataset, parents: Parents, method: str) -> dict[str, Any]:
    attrs: dict[str, Any] = {"method": method, **parents.attributes()}
    if "subset" in xi.sizes:
        attrs["n_subsets"] = int(xi.sizes["subset"])
    if _is_positive(xi.attrs.get("m_a")):
        attrs["m_a"] = float(xi.attrs["m_a"])
    if "estimator" in xi.attrs:
        attrs["estimator"] = str(xi.attrs["estimator"])
    return attrs


def _assemble(
    xi: xr.Dataset,
    parents: Parents,
    pooled: np.ndarray,
    matrices: dict[str, np.ndarray],
    attrs: dict[str, Any],
) -> xr.Dataset:
    if parents.are_repeated:
        matrices = {**matrices, "within": parents.within(pooled)}
    mean = parents.means(pooled).mean(axis=0)
    variables = {name: (MATRIX, matrix) for name, matrix in matrices.items()}
    return xr.Dataset({"mean": ("bin", mean), **variables}, bin_coords(xi), attrs)
