"""The accuracy of a covariance in one number, its cost, and tests of the prediction."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy
import xarray as xr
from numpy.typing import ArrayLike

from covflow.errors import InputError
from covflow.reduce.covariance.covcov import covcov
from covflow.reduce.covariance.lc import shot_noise_ratio
from covflow.reduce.covariance.methods import method_of, noise_of, require_usable
from covflow.reduce.covariance.wishart import (
    Design,
    Repeats,
    WishartSum,
    is_singular,
    matrix,
    mock_count,
    observations_per_mock,
    sample_estimate,
)
from covflow.reduce.data_vector import Parents
from covflow.reduce.labels import bin_coords, is_lc, name_bins, on_bins, require_same_bins

_STAGES = ("load", "dd", "subset")


@dataclass(frozen=True)
class CostModel:
    """The cost of a mock: a fixed part, and 2 M_a + M_a² units for the DR and RR of each subset."""

    fixed: float
    pair_unit: float
    unit: str

    @classmethod
    def of(cls, seconds: Mapping[str, float] | None, m_a: float) -> CostModel:
        """From the seconds that a run with subsets of size `m_a` took, or else from pair counts."""
        if seconds is None:
            return cls(1.0, 1.0, "DD counts")
        if not isinstance(seconds, Mapping) or set(seconds) != set(_STAGES):
            raise InputError(
                "seconds needs the CPU seconds per mock of 'load', 'dd' and one 'subset', and "
                f"nothing else; it is {seconds!r}."
            )
        for stage, value in seconds.items():
            if not 0 <= value < np.inf:
                raise InputError(f"seconds[{stage!r}] must be zero or more, not {value}.")
        if not any(seconds.values()):
            raise InputError("The seconds are all zero; leave them out to count in pairs.")
        return cls(seconds["load"] + seconds["dd"], seconds["subset"] / _pairs(m_a), "CPU seconds")

    def per_mock(self, n_subsets: float, m_a: float) -> float:
        return self.fixed + n_subsets * _pairs(m_a) * self.pair_unit


def _pairs(m_a: float) -> float:
    return 2 * m_a + m_a**2


def b_growth(pilot_m_a: float, m_a: float) -> float:
    """An upper bound on B for subsets of size `m_a`, over B for the pilot's.

    The RR noise in B goes as 1 / M_a and the rest is fixed. Its share is largest for pure shot
    noise, which bounds the growth towards smaller subsets. Larger ones get no credit, because A
    and B do not tell how much of B is RR noise.

    >>> round(b_growth(1, 0.5), 3), b_growth(1, 3)
    (1.333, 1.0)
    """
    return max(1.0, shot_noise_ratio(m_a) / shot_noise_ratio(pilot_m_a))


def pilot_design(cov: xr.Dataset, function: str) -> Design:
    if method_of(cov).empirical(cov) is not cov or not is_lc(cov):
        raise InputError(
            f"{function} needs A and B, which a {method_of(cov).title} covariance does not offer. "
            "Pass lc_covariance(xi)."
        )
    require_usable(cov)
    return Design.of(cov)


def efficiency(
    cov: xr.Dataset,
    *,
    m: float | Sequence[float] | None = None,
    n_subsets: int | Sequence[int] | None = None,
    m_a: float | Sequence[float] | None = None,
    seconds: Mapping[str, float] | None = None,
) -> xr.Dataset:
    """The accuracy and cost of LC beside the sample covariance: Table 3 of Keihänen et al. 2022.

        χ₂² = (N − 1) × mean over i, j of var(C_ij) / (C_ii C_jj)         iFoM = cost × χ₂²

    A mock costs 1 + K (2 M_a + M_a²) DD counts, against 1 + 3 M for the sample covariance, for each
    of its observations.

    Parameters
    ----------
    cov
        An LC estimate.
    m, n_subsets, m_a
        M, K and M_a, by default those of `cov`. A list of values becomes a dimension.
    seconds
        The measured CPU seconds per mock of "load", "dd" and one "subset", in place of pair counts.

    Returns
    -------
    Dataset
        `chi2_2`, `cost` (per mock) and `ifom` along `estimate` ("sample", "lc"), and `gain`, the
        ratio of their iFoM: how many times less LC spends on the same accuracy.

    Examples
    --------
    >>> square, one = ("bin", "bin2"), np.eye(500)
    >>> poisson = xr.Dataset(
    ...     {"A": (square, one), "B": (square, 3 * one), "cov": (square, 1.06 * one)},
    ...     attrs={"method": "lc", "n_mocks": 1000, "n_subsets": 2, "m_a": 1, "m": 50},
    ... )
    >>> efficiency(poisson, m=[10, 50])["gain"].values.round(1).tolist()
    [1.0, 2.9]
    """
    pilot = pilot_design(cov, "efficiency")
    costs = CostModel.of(seconds, pilot.m_a)
    b, observations = matrix(cov, "B"), observations_per_mock(cov)
    axes = {
        name: np.asarray(getattr(pilot, name) if value is None else value)
        for name, value in (("n_subsets", n_subsets), ("m_a", m_a), ("m", m))
    }
    for name, values in axes.items():
        if values.ndim > 1 or not values.size or values.dtype.kind not in "fiu":
            raise InputError(f"{name} must be a number or a list of numbers, not {values!r}.")
    rows = []
    for choice in itertools.product(*(values.ravel().tolist() for values in axes.values())):
        design = Design(*choice)
        sample = _sample_forecast(cov, b * b_growth(pilot.m_a, 1) / design.m)
        grown = b * b_growth(pilot.m_a, design.m_a)
        lc = design.estimate(matrix(cov, "A"), grown, 2, _repeats(cov, grown / design.pooled))
        cost = costs.per_mock(design.m, 1), costs.per_mock(design.n_subsets, design.m_a)
        rows.append(
            [[chi2_n(cov, sample), chi2_n(cov, lc)], [observations * each for each in cost]]
        )
    dims = [name for name, values in axes.items() if values.ndim]
    table = np.reshape(rows, (*(axes[name].size for name in dims), 2, 2))
    result = xr.Dataset(
        {
            "chi2_2": ((*dims, "estimate"), table[..., 0, :]),
            "cost": ((*dims, "estimate"), table[..., 1, :]),
        },
        {**axes, "estimate": ["sample", "lc"]},
        {"cost_unit": costs.unit, "n_bins": len(b)},
    )
    ifom = result["chi2_2"] * result["cost"]
    return result.assign(ifom=ifom, gain=ifom.sel(estimate="sample") / ifom.sel(estimate="lc"))


def _repeats(lc: xr.Dataset, randoms_noise: np.ndarray) -> Repeats | None:
    """Those of `lc`, had its randoms added this much to the covariance of an observation."""
    repeats = Repeats.of(lc)
    return repeats and repeats.with_noise(randoms_noise - matrix(lc, "B") / Design.of(lc).pooled)


def _sample_forecast(lc: xr.Dataset, randoms_noise: np.ndarray) -> WishartSum:
    """The sample covariance of such a measurement, for N − 1 = 1."""
    return sample_estimate(matrix(lc, "A") + randoms_noise, 2, _repeats(lc, randoms_noise))


def chi2_n(cov: xr.Dataset, estimate: WishartSum) -> float:
    """The mean of var(C_ij) / (C_ii C_jj) for an estimate on the bins of `cov` (Eq. 56)."""
    return float(np.mean(estimate.element_variance() / _normalisation(cov, estimate.mean)))


def convergence(
    cov: xr.Dataset,
    xi: xr.Dataset | None = None,
    *,
    reference: xr.Dataset | ArrayLike | None = None,
    n_mocks: Sequence[int] | None = None,
    seconds: Mapping[str, float] | None = None,
    repeats: int = 10,
    seed: int = 0,
) -> xr.Dataset:
    """The error of a covariance against the mocks and the CPU time: Fig. 5 of Keihänen et al. 2022.

    The error is χ_N², the mean of (Ĉ_ij − C_ij)² / (C_ii C_jj). A mock is chosen, and costed, with
    all its observations.

    Parameters
    ----------
    cov
        The estimate whose error is wanted.
    xi
        What `cov` came from. With it the error is also measured, as half the squared difference of
        two disjoint sets of N mocks.
    reference
        An independent estimate, or an exact matrix, to measure the difference from instead.
    n_mocks
        The values of N.
    seconds
        The measured CPU seconds per mock of "load", "dd" and one "subset", in place of pair counts.
    repeats, seed
        The number of random choices of mocks to average over, and their seed.

    Returns
    -------
    Dataset
        Along `n_mocks`, `predicted` = χ₂² / (N − 1) and the total `cost`; for LC at a finite M also
        `sample_predicted` and `sample_cost`. With `xi`, `measured` should follow `predicted` plus
        `floor`, which is the reference's own error.
    """
    require_usable(cov)
    if xi is None and reference is not None:
        raise InputError("To measure against a reference, also pass the xi that cov came from.")
    if repeats < 1:
        raise InputError(f"repeats must be at least 1, not {repeats}.")
    if xi is not None:
        require_same_bins(cov, xi, "xi")
        if (mocks := len(Parents.of(xi))) != mock_count(cov):
            raise InputError(
                f"xi has {mocks:,} mocks and the covariance {mock_count(cov):,}. "
                "Pass the xi that the covariance came from."
            )
    halves = xi is not None and reference is None
    counts = _mock_counts(n_mocks, mock_count(cov) // (2 if halves else 1), bounded=xi is not None)

    estimate = noise_of(cov)
    target, target_noise = (matrix(cov), None) if reference is None else _reference(cov, reference)
    norm = _normalisation(cov, target)
    chi2_2 = np.mean(estimate.element_variance() / norm) * (estimate.n_mocks - 1)
    m_a = cov.attrs.get("m_a", 1.0)
    costs = CostModel.of(seconds, m_a)
    n_subsets = cov.attrs.get("n_subsets", cov.attrs.get("m", 0) / m_a)
    rows = counts * observations_per_mock(cov)
    curves = {"predicted": chi2_2 / (counts - 1), "cost": rows * costs.per_mock(n_subsets, m_a)}
    if is_lc(cov) and np.isfinite(cov.attrs["m"]):
        sample = _sample_forecast(cov, matrix(cov, "B") / cov.attrs["m"])
        curves["sample_predicted"] = np.mean(sample.element_variance() / norm) / (counts - 1)
        curves["sample_cost"] = rows * costs.per_mock(cov.attrs["m"], 1)
    result = xr.Dataset(
        {name: ("n_mocks", values) for name, values in curves.items()},
        {"n_mocks": counts},
        {"method": cov.attrs["method"], "cost_unit": costs.unit},
    )
    if xi is None:
        return result

    rng, parents = np.random.default_rng(seed), Parents.of(xi)
    measured = np.zeros(len(counts))
    for _ in range(repeats):
        order = rng.permutation(len(parents))
        for row, count in enumerate(counts):
            first, last = parents.rows(order[:count]), parents.rows(order[-count:])
            other = _estimate_like(cov, xi.isel(mock=last)) if halves else target
            difference = _estimate_like(cov, xi.isel(mock=first)) - other
            measured[row] += np.mean(difference**2 / norm) / (repeats * (2 if halves else 1))
    floor = np.mean(target_noise.element_variance() / norm) if target_noise else 0.0
    return result.assign(measured=("n_mocks", measured), floor=floor)


def whitening_test(cov: xr.Dataset, reference: xr.Dataset | ArrayLike) -> xr.Dataset:
    """Whether two sets of variances differ as `covcov` predicts: Fig. 11 of Keihänen et al. 2022.

    The difference of the diagonals is multiplied by the inverse square root of their summed COVCOV.

    Parameters
    ----------
    cov
        An estimate whose noise is known.
    reference
        An estimate from other mocks, or an exact matrix.

    Returns
    -------
    Dataset
        `whitened` (bin), which should be white noise of unit variance; its mean square `chi2`
        (Eq. 60), expected to be 1 ± `chi2_error`; and `p_value`, the chance of a larger one.
    """
    require_usable(cov)
    target, target_noise = _reference(cov, reference)
    noise = covcov(cov).values
    if target_noise:
        noise = noise + target_noise.diagonal_covariance()
    sigma = np.sqrt(noise.diagonal())
    values, vectors = np.linalg.eigh(noise / np.outer(sigma, sigma))
    if is_singular(values):
        raise InputError(
            "COVCOV is singular, so the difference cannot be whitened. Leave out repeated bins, "
            "or use more mocks."
        )
    difference = (matrix(cov) - target).diagonal() / sigma
    whitened = vectors @ (difference @ vectors / np.sqrt(values))
    return xr.Dataset(
        {
            "whitened": ("bin", whitened),
            "chi2": np.mean(whitened**2),
            "chi2_error": np.sqrt(2 / len(whitened)),
            "p_value": scipy.special.chdtrc(len(whitened), np.sum(whitened**2)),
        },
        bin_coords(cov),
        dict(cov.attrs),
    )


def _normalisation(cov: xr.Dataset, values: np.ndarray) -> np.ndarray:
    variances = values.diagonal()
    if not (variances > 0).all():
        raise InputError(
            f"The variance is not positive in {name_bins(cov, ~(variances > 0))}, so there is no "
            "relative error. Use more mocks or wider bins, or leave these out."
        )
    return np.outer(variances, variances)


def _reference(
    cov: xr.Dataset, reference: xr.Dataset | ArrayLike
) -> tuple[np.ndarray, WishartSum | None]:
    if isinstance(reference, xr.Dataset):
        require_usable(reference)
        require_same_bins(cov, reference, "The reference")
        return matrix(reference), noise_of(reference)
    exact = np.asarray(on_bins(cov, reference, "The reference"), dtype=float)
    if exact.shape != matrix(cov).shape or not np.isfinite(exact).all():
        raise InputError(
            f"The reference must be a finite matrix of shape {matrix(cov).shape}; its shape is "
            f"{exact.shape}."
        )
    return exact, None


def _mock_counts(asked: Sequence[int] | None, most: int, bounded: bool) -> np.ndarray:
    if asked is None:
        if most < 2:
            raise InputError("Two disjoint covariances need at least 4 mocks.")
        return np.unique(np.geomspace(max(2, min(10, most // 4)), most, 8).round().astype(int))
    counts = np.atleast_1d(asked)
    if counts.ndim > 1 or counts.dtype.kind not in "iu" or counts.min() < 2:
        raise InputError(f"n_mocks must be a list of whole numbers of at least 2, not {asked!r}.")
    if bounded and counts.max() > most:
        raise InputError(
            f"xi allows a measurement with at most {most:,} mocks, not {counts.max():,}. Leave "
            "out xi for the prediction alone."
        )
    return counts


def _estimate_like(cov: xr.Dataset, xi: xr.Dataset) -> np.ndarray:
    return matrix(method_of(cov).estimate(xi, cov.attrs.get("m")))
