"""A covariance estimate as a sum of Wishart matrices, from which all its errors follow.

For Gaussian ξ both estimates are Ĉ = Σ_t w_t Wishart(S_t, ν_t) / ν_t with independent terms:

    sample    (w, S, ν) = (1, C, N − 1)
    LC        (1, D, N − 1) and (−c, B, (K − 1)(N − 1))

with D = A + B / (K M_a) and c = 1 / (K M_a) − 1 / M. The first LC term is the scatter between
mocks and the second the scatter between the subsets of a mock. This is section 3.3 of Keihänen
et al. 2022 (A&A 666, A129), extended from two subsets to K.

Where each mock is observed n times, with the covariance W among its observations, the first term
splits into (1, D − (1 − 1 / n) W, N − 1) and (1 − 1 / n, W, (n − 1) N), and every observation
helps to measure B. With unequal n the terms keep the exact mean and COVCOV, through their ν.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from covflow.errors import InputError
from covflow.reduce.labels import bin_coords, name_bins


class Term(NamedTuple):
    weight: float
    scale: np.ndarray
    dof_per_mock: float  # ν / (N − 1)


@dataclass(frozen=True)
class WishartSum:
    n_mocks: int
    terms: tuple[Term, ...]
    has_b: bool = False  # as the last term

    @property
    def pooled(self) -> "WishartSum":
        """The estimate of D, which is the sample covariance of ξ as it was measured."""
        return WishartSum(self.n_mocks, self.terms[:-1]) if self.has_b else self

    @property
    def mean(self) -> np.ndarray:
        return np.sum([term.weight * term.scale for term in self.terms], axis=0)

    def second_moment(self, contraction: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Σ_t w_t² contraction(S_t) / ν_t, for a contraction of S_ik S_jl + S_il S_jk."""
        first, *others = (
            term.weight**2 / (term.dof_per_mock * (self.n_mocks - 1)) * contraction(term.scale)
            for term in self.terms
        )
        return sum(others, start=first)

    def diagonal_covariance(self) -> np.ndarray:
        return self.second_moment(lambda s: 2 * s**2)

    def element_variance(self) -> np.ndarray:
        return self.second_moment(lambda s: np.outer(s.diagonal(), s.diagonal()) + s**2)

    def in_basis(self, basis: np.ndarray) -> "WishartSum":
        """The estimate of the covariance of basisᵀ ξ."""
        terms = tuple(term._replace(scale=basis.T @ term.scale @ basis) for term in self.terms)
        return WishartSum(self.n_mocks, terms, self.has_b)

    def sampler(self, rng: np.random.Generator) -> Callable[[int], np.ndarray]:
        """A function that draws so many estimates, in a time that does not grow with N."""
        roots = [_square_root(term.scale) for term in self.terms]

        def draw(count: int) -> np.ndarray:
            total = np.zeros((count, *roots[0].shape))
            for term, root in zip(self.terms, roots, strict=True):
                dof = max(1, round(term.dof_per_mock * (self.n_mocks - 1)))
                factor = root @ bartlett_factors(rng, count, len(root), dof)
                total += term.weight / dof * (factor @ factor.mT)
            return total

        return draw


def bartlett_factors(rng: np.random.Generator, count: int, size: int, dof: int) -> np.ndarray:
    """Lower-triangular matrices L for which L Lᵀ is Wishart(I, dof); `dof` may be below `size`."""
    rank = min(size, dof)
    factors = np.zeros((count, size, rank))
    rows, columns = np.tril_indices(size, -1, rank)
    factors[:, rows, columns] = rng.standard_normal((count, len(rows)))
    diagonal = np.arange(rank)
    factors[:, diagonal, diagonal] = np.sqrt(rng.chisquare(dof - diagonal, (count, rank)))
    return factors


def _square_root(scale: np.ndarray) -> np.ndarray:
    # Not Cholesky: a scale matrix may be singular, with rounding on either side of zero.
    values, vectors = np.linalg.eigh(scale)
    return vectors * np.sqrt(values.clip(min=0))


@dataclass(frozen=True)
class Repeats:
    """What the observations of one mock add to the estimate of one observation's covariance."""

    within: Term

    @classmethod
    def of(cls, cov: xr.Dataset) -> "Repeats | None":
        if "n_observations" not in cov.attrs:
            return None
        weight, dof = (float(_attribute(cov, name)) for name in ("within_weight", "within_dof"))
        return cls(Term(weight, matrix(cov, "within"), dof / (mock_count(cov) - 1)))

    @property
    def gain(self) -> float:
        """The factor on the degrees of freedom of noise that is new in each observation."""
        weight, _, dof = self.within
        return 1 / ((1 - weight) ** 2 + weight**2 / dof)

    def with_noise(self, change: np.ndarray) -> "Repeats":
        """For randoms that add `change` more to the covariance of each observation."""
        return Repeats(self.within._replace(scale=self.within.scale + change))


def sample_estimate(total: np.ndarray, n_mocks: int, repeats: Repeats | None) -> WishartSum:
    if repeats is None:
        return WishartSum(n_mocks, (Term(1.0, total, 1),))
    between = total - repeats.within.weight * repeats.within.scale
    return WishartSum(n_mocks, (Term(1.0, between, 1), repeats.within))


@dataclass(frozen=True)
class Design:
    """K subsets of size M_a, from which LC builds the covariance for randoms of size M."""

    n_subsets: int
    m_a: float
    m: float

    def __post_init__(self) -> None:
        if not (self.n_subsets >= 1 and float(self.n_subsets).is_integer()):
            raise InputError(f"n_subsets must be a whole number above 0, not {self.n_subsets}.")
        if not 0 < self.m_a < np.inf:
            raise InputError(f"m_a must be a positive number, not {self.m_a}.")
        if not self.m > 0:
            raise InputError(f"m must be a positive number or infinity, not {self.m}.")
        if self.n_subsets == 1 and self.c:
            raise InputError("LC needs n_subsets of at least 2.")

    @classmethod
    def of(cls, cov: xr.Dataset) -> "Design":
        n_subsets, m_a, m = (_attribute(cov, name) for name in ("n_subsets", "m_a", "m"))
        return cls(int(n_subsets), float(m_a), float(m))

    @property
    def pooled(self) -> float:
        return self.n_subsets * self.m_a

    @property
    def c(self) -> float:
        return 0.0 if np.isclose(self.pooled, self.m, rtol=1e-12) else 1 / self.pooled - 1 / self.m

    def estimate(
        self, a: np.ndarray, b: np.ndarray, n_mocks: int, repeats: Repeats | None = None
    ) -> WishartSum:
        pooled = sample_estimate(a + b / self.pooled, n_mocks, repeats)
        if not self.c:
            return pooled
        subsets = Term(-self.c, b, (self.n_subsets - 1) * (repeats.gain if repeats else 1))
        return WishartSum(n_mocks, (*pooled.terms, subsets), has_b=True)


def wishart_sum(cov: xr.Dataset) -> WishartSum:
    """The distribution of an estimate, with its own matrices standing in for the true ones."""
    if (method := method_of(cov)) not in ("lc", "sample"):
        raise InputError(
            f"This needs the noise of a sample or LC covariance, and no formula gives that of a "
            f"{method} one. Pass lc_covariance(xi) or sample_covariance(xi) of the mocks, or test "
            "a fitted covariance with held_out_test."
        )
    if is_lc(cov):
        a, b = matrix(cov, "A"), matrix(cov, "B")
        return Design.of(cov).estimate(a, b, mock_count(cov), Repeats.of(cov))
    return sample_estimate(matrix(cov), mock_count(cov), Repeats.of(cov))


def observations_per_mock(cov: xr.Dataset) -> float:
    return float(cov.attrs.get("n_observations", mock_count(cov)) / mock_count(cov))


def is_lc(cov: xr.Dataset) -> bool:
    return method_of(cov) == "lc"


def method_of(cov: xr.Dataset) -> str:
    if not isinstance(cov, xr.Dataset):
        raise InputError(
            "Pass the whole Dataset that lc_covariance or sample_covariance returned, not a "
            f"{type(cov).__name__}: the error of a covariance depends on how it was made."
        )
    method = _attribute(cov, "method")
    if method not in ("lc", "sample", "fitted", "jackknife"):
        raise InputError(
            "The covariance's method must be 'lc' or 'sample', 'fitted' or 'jackknife', not "
            f"{method!r}."
        )
    return str(method)


def measured_scatter(cov: xr.Dataset) -> np.ndarray:
    """The covariance before LC subtracts the noise of the randoms, so with no negative variance."""
    if method_of(cov) == "sample" or not (is_lc(cov) or "B" in cov):
        return matrix(cov)
    return matrix(cov, "A") + matrix(cov, "B") / Design.of(cov).pooled


def mock_count(cov: xr.Dataset) -> int:
    count = int(_attribute(cov, "n_mocks"))
    if count < 2:
        raise InputError(f"A covariance needs at least 2 mocks; this one has n_mocks = {count}.")
    return count


def matrix(cov: xr.Dataset, name: str = "cov") -> np.ndarray:
    if name not in cov or set(cov[name].dims) != {"bin", "bin2"}:
        raise InputError(
            f"The covariance needs a variable {name!r} with dimensions (bin, bin2). "
            "To keep a single bin, select it with a list: isel(bin=[3], bin2=[3])."
        )
    return np.asarray(cov[name].transpose("bin", "bin2"), dtype=float)


def require_square(cov: xr.Dataset) -> None:
    """Refuse a selection that took other bins along `bin2` than along `bin`."""
    values = matrix(cov)
    if values.size == 0:
        raise InputError("The covariance has no bins; check the selection.")
    if values.shape[0] == values.shape[1]:
        sigma = np.sqrt(np.abs(values.diagonal()))
        if not (np.abs(values - values.T) > 1e-5 * np.outer(sigma, sigma)).any():
            return
    raise InputError(
        f"The covariance, of shape {values.shape}, is not symmetric. Select the same bins along "
        "both dimensions: cov.isel(bin=keep, bin2=keep)."
    )


def require_usable(cov: xr.Dataset) -> None:
    """Refuse a covariance that is not square, or has bins that are NaN or never vary."""
    between_mocks = measured_scatter(cov)
    require_square(cov)
    finite = np.isfinite(matrix(cov))
    broken = ~finite.diagonal() if not finite.diagonal().all() else ~finite.all(axis=1)
    for bad, fault in ((broken, "is not finite"), (between_mocks.diagonal() <= 0, "is zero")):
        if bad.any():
            raise InputError(
                f"The covariance {fault} in {name_bins(cov, bad)}. Use wider bins, or leave "
                "these out: narrow the range, or in Python take cov.isel(bin=keep, bin2=keep)."
            )


def require_same_bins(cov: xr.Dataset, other: xr.Dataset, subject: str) -> None:
    """Refuse `other` if its bins differ from those of `cov` in number or in a shared label."""
    if other.sizes.get("bin") != cov.sizes["bin"]:
        raise InputError(
            f"{subject} has {other.sizes.get('bin', 0)} bins and the covariance "
            f"{cov.sizes['bin']}. Make the same selection of bins in both."
        )
    their_labels = bin_coords(other)
    for name, (_, ours) in bin_coords(cov).items():
        if name not in their_labels:
            continue
        theirs = their_labels[name][1]
        numeric = ours.dtype.kind in "fiu" and theirs.dtype.kind in "fiu"
        same = np.isclose(ours, theirs, atol=0, equal_nan=True) if numeric else ours == theirs
        if not same.all():
            raise InputError(
                f"{subject} and the covariance differ in {name!r} at {name_bins(cov, ~same)}. "
                "Put them on the same bins, in the same order."
            )


def _attribute(cov: xr.Dataset, name: str) -> Any:
    if name not in cov.attrs:
        raise InputError(
            f"The covariance has no attrs[{name!r}], on which its error depends. Pass what "
            "lc_covariance or sample_covariance returned, or set the attribute."
        )
    return cov.attrs[name]
