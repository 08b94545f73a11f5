"""How LC compares with a sample covariance, measured without assuming that ξ is Gaussian.

Errors come from disjoint batches of mocks, so they test COVCOV and do not rest on it.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.polynomial import Polynomial

import covflow
from validation.common import Measured

M = 50
BATCH = 20  # mocks; COVCOV holds for any number, and small batches give many estimates
FEWEST_BATCHES = 3


@dataclass(frozen=True)
class Estimate:
    """A covariance, the ξ it came from, and the same estimate from each batch of its mocks."""

    xi: xr.Dataset
    estimator: Callable[[xr.Dataset], xr.Dataset]

    @classmethod
    def lc(cls, xi: xr.Dataset) -> "Estimate":
        return cls(xi, functools.partial(covflow.lc_covariance, m=M))

    @classmethod
    def sample(cls, xi: xr.Dataset) -> "Estimate":
        return cls(xi, covflow.sample_covariance)

    @functools.cached_property
    def cov(self) -> xr.Dataset:
        return self.estimator(self.xi)

    @property
    def variance(self) -> np.ndarray:
        return np.diag(self.cov["cov"].values)

    @property
    def variance_error(self) -> np.ndarray:
        """As COVCOV predicts it."""
        return np.sqrt(np.diag(covflow.covcov(self.cov).values))

    @functools.cached_property
    def batches(self) -> np.ndarray:
        """(batch, bin, bin2)"""
        starts = range(0, self.xi.sizes["mock"] - BATCH + 1, BATCH)
        parts = (self.xi.isel(mock=slice(start, start + BATCH)) for start in starts)
        return np.array([self.estimator(part)["cov"].values for part in parts])

    @property
    def batch_variances(self) -> np.ndarray:
        return np.diagonal(self.batches, axis1=1, axis2=2)

    def select(self, *, ell: int) -> "Estimate":
        return Estimate(self.xi.isel(bin=self.xi["ell"].values == ell), self.estimator)


def _standard_error(values: np.ndarray) -> float:
    return float(values.std(ddof=1) / np.sqrt(len(values)))


def bias(estimate: Estimate, reference: Estimate | np.ndarray) -> Measured:
    """The mean over bins of a variance over the reference's, less 1.

    `reference` is a sample covariance of other mocks, or the exact variances.
    """
    if isinstance(reference, Estimate):
        # The inverse of a sample variance is high by (N − 1) / (N − 3).
        mocks, sources = reference.xi.sizes["mock"], [estimate, reference]
        target, hartlap = reference.variance, (mocks - 3) / (mocks - 1)
    else:
        target, sources, hartlap = reference, [estimate], 1.0
    errors = [_standard_error((each.batch_variances / target).mean(axis=1)) for each in sources]
    ratio = hartlap * np.mean(estimate.variance / target)
    return Measured(float(ratio - 1), float(np.linalg.norm(errors)))


def same_mock_bias(pairs: Sequence[xr.Dataset], reference: Estimate) -> Measured:
    """The bias of LC on the reference's own mocks, where the noise of the galaxies cancels.

    `pairs` is ξ from each disjoint pair of the reference's subsets. Were ξ linear in the counts of
    the randoms, their mean LC estimate would differ from the reference only by their noise.
    """
    differences = []
    for mocks in np.array_split(np.arange(reference.xi.sizes["mock"]), BATCH):
        lc = np.mean([Estimate.lc(xi.isel(mock=mocks)).variance for xi in pairs], axis=0)
        sample = Estimate.sample(reference.xi.isel(mock=mocks)).variance
        differences.append(np.mean((lc - sample) / reference.variance))
    return Measured(float(np.mean(differences)), _standard_error(np.array(differences)))


def chi2_2(estimate: Estimate, *, diagonal: bool = False) -> Measured:
    """(N − 1) × mean of var(C_ij) / (C_ii C_jj) between batches, with its jackknife error.

    This is Eq. 57 of Keihänen et al. 2022. With `diagonal` the mean is over i = j alone.
    """
    variances = estimate.batch_variances
    values = variances if diagonal else estimate.batches
    squares = (values - values.mean(axis=0)) ** 2
    count, total = len(values), squares.sum(axis=0)

    def statistic(scatter: np.ndarray, variance: np.ndarray) -> float:
        norm = variance**2 if diagonal else np.outer(variance, variance)
        return (BATCH - 1) * float(np.mean(scatter / norm))

    without_each = [
        statistic(
            (total - square * count / (count - 1)) / (count - 2),
            (variances.sum(axis=0) - variance) / (count - 1),
        )
        for square, variance in zip(squares, variances, strict=True)
    ]
    value = statistic(total / (count - 1), variances.mean(axis=0))
    return Measured(value, float(np.sqrt((count - 1) * np.var(without_each))))


def scatter_ratio(lc: Estimate, sample: Estimate) -> Measured:
    """How many times more an LC variance scatters than a sample variance of as many mocks."""
    return chi2_2(lc, diagonal=True).over(chi2_2(sample, diagonal=True)).root()


def cost_ratio(sample: Mapping[str, float], lc: Mapping[str, float], *, loading: bool) -> float:
    """The CPU time of a mock with M subsets over that with two, from the seconds of each stage."""
    with_m, with_two = (
        loading * seconds["load"] + seconds["dd"] + subsets * seconds["subset"]
        for seconds, subsets in ((sample, M), (lc, 2))
    )
    return with_m / with_two


def pair_fraction(lengths: Sequence[float], edges: np.ndarray) -> np.ndarray:
    """G_p (Eq. 53) in a box with edges, for separations up to its shortest side.

    It is the integral of 4π s² times the mean overlap of the box with a copy shifted by s.
    """
    a, b, c = lengths
    if edges[-1] > min(lengths):
        raise ValueError("the closed form ends at the shortest side of the box")
    overlap = [
        a * b * c,
        -(a * b + b * c + c * a) / 2,
        2 * (a + b + c) / (3 * np.pi),
        -0.25 / np.pi,
    ]
    return 4 * np.pi * np.diff(Polynomial([0, 0, *overlap]).integ()(edges)) / (a * b * c) ** 2


def poisson_variance(points: int, fraction: np.ndarray) -> np.ndarray:
    """Eq. 52 for M subsets of `points`, with the 1 − G_p of a binomial count that it neglects."""
    pairs = points * (points - 1)
    return (1 / fraction - 1) * (2 / pairs + 4 / (M * points**2) + 2 / (M * pairs))
