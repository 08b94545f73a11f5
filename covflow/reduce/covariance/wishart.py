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

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy
import xarray as xr

from covflow.errors import InputError

TOLERANCE = 0.1  # of χ² and of an error bar
_AIM = 0.8 * TOLERANCE  # so that a forecast passes in spite of chance


class WishartTerm(NamedTuple):
    weight: float
    scale: np.ndarray
    dof_per_mock: float  # ν / (N − 1)


@dataclass(frozen=True)
class WishartSum:
    n_mocks: int
    terms: tuple[WishartTerm, ...]
    has_b: bool = False  # as the last term

    @property
    def pooled(self) -> "WishartSum":
        """The estimate of D, which is the sample covariance of ξ as it was measured."""
        return WishartSum(self.n_mocks, self.terms[:-1]) if self.has_b else self

    @property
    def mean(self) -> np.ndarray:
        return np.sum([term.weight * term.scale for term in self.terms], axis=0)

    @property
    def removed(self) -> np.ndarray:
        """LC's c B."""
        return self.pooled.mean - self.mean

    @property
    def dofs(self) -> list[float]:
        return [term.dof_per_mock * (self.n_mocks - 1) for term in self.terms]

    @property
    def dof(self) -> float:
        """Of the first term, which is the scatter between the mocks or their patches."""
        return self.dofs[0]

    def about(self, truth: np.ndarray) -> "WishartSum":
        """The estimate if `truth` were its mean, with the same noise within each mock."""
        first, *others = self.terms
        rest = sum(term.weight * term.scale for term in others)
        return WishartSum(self.n_mocks, (first._replace(scale=truth - rest), *others), self.has_b)

    def second_moment(self, contraction: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Σ_t w_t² contraction(S_t) / ν_t, for a contraction of S_ik S_jl + S_il S_jk."""
        first, *others = (
            term.weight**2 / dof * contraction(term.scale)
            for term, dof in zip(self.terms, self.dofs, strict=True)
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

    def effective_dof(self, precision: np.ndarray) -> float:
        """The N − 1 of a sample covariance whose inverse is as biased as this one.

        For many bins p, fresh data have χ² = Σ ν x / (1 − x), with x = w tr(Ĉ⁻¹ Ŝ) / ν for each
        term. A sample covariance has χ² = p / (1 − p / ν).
        """
        size, chi2 = len(precision), 0.0
        if len(self.terms) == 1:
            return self.dof
        for (weight, scale, _), dof in zip(self.terms, self.dofs, strict=True):
            share = weight * np.vdot(precision, scale) / dof
            if share >= 1:
                return size
            chi2 += dof * share / (1 - share)
        return size * chi2 / (chi2 - size)

    def excess(self, axes: np.ndarray, to_parameters: np.ndarray) -> np.ndarray:
        """⟨δp δpᵀ⟩ − F⁻¹ to first order, in a basis where C = I and the signal has these `axes`."""

        def g(scale: np.ndarray) -> np.ndarray:
            image = scale @ axes
            within = axes.T @ image
            return image.T @ image - within @ within + within * (scale.trace() - within.trace())

        return to_parameters @ self.second_moment(g) @ to_parameters.T

    def sampler(self, rng: np.random.Generator) -> Callable[[int], np.ndarray]:
        """A function that draws so many estimates, in a time that does not grow with N."""
        roots = [_square_root(term.scale) for term in self.terms]
        dofs = [max(1, round(dof)) for dof in self.dofs]

        def draw(count: int) -> np.ndarray:
            total = np.zeros((count, *roots[0].shape))
            for term, root, dof in zip(self.terms, roots, dofs, strict=True):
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

    within: WishartTerm

    @classmethod
    def of(cls, cov: xr.Dataset) -> "Repeats | None":
        if "n_observations" not in cov.attrs:
            return None
        weight, dof = (float(attribute(cov, name)) for name in ("within_weight", "within_dof"))
        return cls(WishartTerm(weight, matrix(cov, "within"), dof / (mock_count(cov) - 1)))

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
        return WishartSum(n_mocks, (WishartTerm(1.0, total, 1),))
    between = total - repeats.within.weight * repeats.within.scale
    return WishartSum(n_mocks, (WishartTerm(1.0, between, 1), repeats.within))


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
        n_subsets, m_a, m = (attribute(cov, name) for name in ("n_subsets", "m_a", "m"))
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
        subsets = WishartTerm(-self.c, b, (self.n_subsets - 1) * (repeats.gain if repeats else 1))
        return WishartSum(n_mocks, (*pooled.terms, subsets), has_b=True)


def observations_per_mock(cov: xr.Dataset) -> float:
    return float(cov.attrs.get("n_observations", mock_count(cov)) / mock_count(cov))


def mock_count(cov: xr.Dataset) -> int:
    count = int(attribute(cov, "n_mocks"))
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


def attribute(cov: xr.Dataset, name: str) -> Any:
    if name not in cov.attrs:
        raise InputError(
            f"The covariance has no attrs[{name!r}], on which its error depends. Pass what "
            "lc_covariance or sample_covariance returned, or set the attribute."
        )
    return cov.attrs[name]


def is_singular(eigenvalues: np.ndarray) -> bool:
    """Whether the smallest of the ascending eigenvalues is negative, or zero but for rounding."""
    return bool(eigenvalues[0] <= 10 * len(eigenvalues) * np.finfo(float).eps * eigenvalues[-1])


def is_definite(values: np.ndarray) -> bool:
    if (values.diagonal() <= 0).any():
        return False
    sigma = np.sqrt(values.diagonal())
    return not is_singular(np.linalg.eigvalsh(values / np.outer(sigma, sigma)))


def whitener(matrix: np.ndarray) -> np.ndarray:
    """The triangular W for which W matrix Wᵀ = I."""
    return scipy.linalg.lapack.dtrtri(np.linalg.cholesky(matrix), lower=True)[0]


def mocks_for_chi2(subtracted: np.ndarray, n_subsets: int = 2) -> int:
    """The N at which a plain inverse gives χ² to better than 10%, from c B / C of each mode."""
    noise = np.mean(1 + subtracted) ** 2 + np.mean(subtracted) ** 2 / (n_subsets - 1)
    return math.ceil(round((len(subtracted) + 1) * noise * (1 + 1 / _AIM), 6)) + 2
