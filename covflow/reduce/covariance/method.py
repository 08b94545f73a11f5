"""What every method of making a covariance knows of itself, so that other code can ask it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from covflow.errors import InputError
from covflow.reduce.covariance.contributions import Contributions
from covflow.reduce.covariance.wishart import Design, WishartSum, matrix, mock_count, require_square
from covflow.reduce.labels import is_lc, name_bins

DEFAULT_M = 50
ANY_FIT = "any fit"


@dataclass(frozen=True)
class Outline:
    """What is known of a data vector before any count is read."""

    labels: xr.Dataset
    mocks: int | None = None
    subsets: int = 0
    m_a: float | None = None
    has_patches: bool = False


class StudentT(NamedTuple):
    """ln L = −(power / 2) ln(1 + χ² / dof), or −χ² / 2 where both are infinite."""

    dof: float = math.inf
    power: float = math.inf


Refit = Callable[[np.ndarray], np.ndarray]  # the covariance again, without the mocks in a mask


class Misfit(NamedTuple):
    text: str
    error_left: float  # the mean square error of the matrix, which adds to the variance of a fit


class Known(NamedTuple):
    """That a covariance can be trusted where its test is loose."""

    fits: str
    why: str


class Method(ABC):
    name: str  # as `method` in [reduce] and in a covariance's attrs
    title: str  # as in "the fitted covariance"
    fewest_mocks = 2
    has_model = False  # then a workflow whose mocks it cannot serve gets the default instead
    is_approximate = False  # whether endless mocks could leave it wrong, so only a test can tell
    # Each is the reason why not, or empty where it can be done.
    why_no_correction: str
    why_no_repair: str
    why_no_test = ""
    usual_correction: str | None = None  # of `precision` in the results, where none is asked for

    @abstractmethod
    def why_not(self, outline: Outline) -> str | None:
        """What it needs and such a data vector lacks, with the remedy."""

    @abstractmethod
    def estimate(self, xi: xr.Dataset, m: float | None) -> xr.Dataset:
        """The covariance, for `m` randoms per galaxy where the method and the subsets allow."""

    @abstractmethod
    def noise(self, cov: xr.Dataset) -> WishartSum:
        """The distribution of the estimate, or `no_noise` raised."""

    @abstractmethod
    def likelihood(self, cov: xr.Dataset, precision: np.ndarray, n_parameters: int) -> StudentT:
        """The form whose intervals cover the truth, for χ² from the plain inverse."""

    def empirical(self, cov: xr.Dataset) -> xr.Dataset | None:
        """The estimate from mocks that is behind it, before any model; its noise is known."""
        return cov

    def contributions(self, cov: xr.Dataset, xi: xr.Dataset) -> Contributions:
        """Of each whole mock to an estimate of this covariance, which can test it."""
        return Contributions.of(cov, xi)

    def parts(self, cov: xr.Dataset, xi: xr.Dataset) -> Contributions:
        """What it is the mean of."""
        return self.contributions(cov, xi)

    def refit(self, cov: xr.Dataset, xi: xr.Dataset) -> Refit | None:
        """None if it is the mean of the contributions of its mocks."""
        return None

    def as_sample_of(self, cov: xr.Dataset) -> int:
        """The mocks of a sample covariance whose corrections are those of this one."""
        return mock_count(cov)

    def own_excess(
        self, cov: xr.Dataset, whiten: np.ndarray, axes: np.ndarray, to_parameters: np.ndarray
    ) -> np.ndarray | None:
        """What its errors add to the covariance of a fit, if `noise` does not tell that."""
        return None

    def tight_test(self, results: xr.Dataset) -> float:
        """The noise of an error bar, up to which the test can vouch for it in any fit."""
        return 0.08

    def known_to_serve(self, results: xr.Dataset, *, is_bao: bool) -> Known | None:
        if self.is_approximate:
            return None
        return Known(ANY_FIT, f"it has no model that could be wrong in {ANY_FIT}")

    def misfit(self, cov: xr.Dataset) -> Misfit | None:
        """How a model that the mocks reject is wrong."""
        return None

    def measured_scatter(self, cov: xr.Dataset) -> np.ndarray:
        """The matrix before LC subtracts the noise of the randoms, so with no negative variance."""
        if not is_lc(cov):
            return matrix(cov)
        return matrix(cov, "A") + matrix(cov, "B") / Design.of(cov).pooled

    def source(self, cov: xr.Dataset) -> str:
        return f"{mock_count(cov):,} mocks"

    def what_would_invert(self, cov: xr.Dataset) -> tuple[dict[str, int], list[str]]:
        """For one that is not positive definite: the numbers that would do, and each in words."""
        needed, bins = max(cov.sizes["bin"], mock_count(cov)) + 1, cov.sizes["bin"]
        words = f"at least {needed:,} mocks ({bins + 5:,} for the corrections to its inverse)"
        return {"mocks_needed": needed}, [words]

    def mocks_to_pass(self, cov: xr.Dataset) -> int:
        """The number of mocks with which such a covariance should be usable."""
        return self.fewest_mocks

    def no_noise(self) -> InputError:
        return InputError(
            f"This needs the noise of the estimate, and no formula gives that of a {self.title} "
            "covariance. Pass lc_covariance(xi) or sample_covariance(xi) of the mocks, or test a "
            "fitted covariance with held_out_test."
        )

    def require_usable(self, cov: xr.Dataset) -> None:
        """Refuse a covariance that is not square, or has bins that are NaN or never vary."""
        between_mocks = self.measured_scatter(cov)
        require_square(cov)
        finite = np.isfinite(matrix(cov))
        broken = ~finite.diagonal() if not finite.diagonal().all() else ~finite.all(axis=1)
        for bad, fault in ((broken, "is not finite"), (between_mocks.diagonal() <= 0, "is zero")):
            if bad.any():
                raise InputError(
                    f"The covariance {fault} in {name_bins(cov, bad)}. Use wider bins, or leave "
                    "these out: narrow the range, or in Python take cov.isel(bin=keep, bin2=keep)."
                )


def wishart_likelihood(noise: WishartSum, precision: np.ndarray, n_parameters: int) -> StudentT:
    """The form of Percival et al. 2022, with the exponent that is exact for a linear model."""
    dof, size = noise.effective_dof(precision), len(precision)
    if dof <= size and noise.has_b:
        raise InputError(
            f"With {noise.n_mocks:,} mocks for {size} bins the inverse of this covariance is all "
            "noise. Use the fitted method, more mocks or fewer bins."
        )
    return StudentT(dof, dof - size + 2 * n_parameters)
