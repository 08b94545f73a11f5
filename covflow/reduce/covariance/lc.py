"""Linear Construction (Keihänen et al. 2022), and how many mocks make it positive definite.

In the basis that makes D and B both diagonal, each mode has a ratio λ = B / D, and the true
covariance is D (1 − c λ). Only these ratios decide whether an estimate can be inverted.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy
import xarray as xr

from covflow.errors import InputError, warn
from covflow.reduce.covariance.method import (
    DEFAULT_M,
    Method,
    Outline,
    StudentT,
    wishart_likelihood,
)
from covflow.reduce.covariance.sample import assemble, is_positive, mocks_of, undefined_rows
from covflow.reduce.covariance.wishart import (
    Design,
    Repeats,
    WishartSum,
    bartlett_factors,
    is_singular,
    matrix,
    mock_count,
    mocks_for_chi2,
)
from covflow.reduce.data_vector import values_of
from covflow.reduce.xi.shared_file import missed_covariance

_FIRST_ORDER_MARGIN = 5  # times the edge: first order then misses at most about 1/5 of the excess
_UNBLUR_STEPS = 12
_MOST_SUBSETS = 1000


def lc_covariance(xi: xr.Dataset, m: float = 50) -> xr.Dataset:
    """The covariance of ξ measured with `m` randoms per galaxy, from K small random subsets.

    With Cᵃ the mean of the K single-subset sample covariances and Cᵇ the sample covariance of ξ
    from the pooled counts (Keihänen et al. 2022, Eqs. 24 to 26, extended to any K ≥ 2):

        A = (K Cᵇ − Cᵃ) / (K − 1)      B = K M_a (Cᵃ − Cᵇ) / (K − 1)      C = A + B / M

    It is unbiased, but need not be positive definite. It includes the noise of a random file that
    all mocks share, where `xi` knows of one.

    Parameters
    ----------
    xi
        A Dataset with `xi` (mock, bin), `xi_subset` (mock, subset, bin) and `attrs["m_a"]`. Rows
        that share a `parent` count as in `sample_covariance`.
    m
        The randoms per galaxy, which may be infinite.

    Returns
    -------
    Dataset
        `mean` (bin), and `cov`, `A` and `B` (bin, bin2).

    Examples
    --------
    >>> each = xr.DataArray([[[0.0], [2.0]], [[4.0], [4.0]]], dims=("mock", "subset", "bin"))
    >>> xi = xr.Dataset({"xi": each.mean("subset"), "xi_subset": each}, attrs={"m_a": 1})
    >>> lc = lc_covariance(xi, m=4)
    >>> lc["A"].item(), lc["B"].item(), lc["cov"].item()
    (4.0, 1.0, 4.25)
    """
    check_m(m)
    cov = LC.estimate(xi, m)
    warn(*undefined_rows(xi, "xi", "xi_subset"))
    return cov


class LinearConstruction(Method):
    name, title = "lc", "LC"
    why_no_correction = (
        "An LC estimate is the difference of two Wishart matrices and is noisier than one, so it "
        "would be corrected too little. Give derivatives, or use parameter_covariance, for the "
        "effect of its noise on a fit."
    )
    why_no_repair = ""

    def why_not(self, outline: Outline) -> str | None:
        return _too_few(outline.subsets)

    def estimate(self, xi: xr.Dataset, m: float | None) -> xr.Dataset:
        pooled, parents = mocks_of(xi)
        design = design_for(xi, "xi_subset", DEFAULT_M if m is None else m)
        each = values_of(xi, "xi_subset", ("mock", "subset", "bin")).swapaxes(0, 1)
        single = np.asarray(sum(parents.covariance(values) / design.n_subsets for values in each))
        matrices = construct(design, single, parents.covariance(pooled), missed_covariance(xi))
        return assemble(xi, self, **matrices).assign_attrs(m=design.m)

    def noise(self, cov: xr.Dataset) -> WishartSum:
        a, b = matrix(cov, "A"), matrix(cov, "B")
        return Design.of(cov).estimate(a, b, mock_count(cov), Repeats.of(cov))

    def likelihood(self, cov: xr.Dataset, precision: np.ndarray, n_parameters: int) -> StudentT:
        return wishart_likelihood(self.noise(cov), precision, n_parameters)

    def what_would_invert(self, cov: xr.Dataset) -> tuple[dict[str, int], list[str]]:
        design, mocks = Design.of(cov), mock_count(cov)
        if design.c <= 0:
            return super().what_would_invert(cov)
        modes = denoised_modes(cov)
        # This estimate may have been the unlucky one in a hundred, so always ask for more.
        needed = max(modes.limits(design).definite, math.ceil(1.25 * mocks))
        caveat = ", if every bin is pure shot noise" * (not modes.measured)
        numbers = {"mocks_needed": needed}
        words = [f"about {needed:,} mocks in all ({needed - mocks:,} more{caveat})"]
        for subsets in range(design.n_subsets + 1, _MOST_SUBSETS * (mocks > len(modes.a))):
            if modes.limits(replace(design, n_subsets=subsets)).definite <= mocks:
                numbers["subsets_needed"] = subsets
                words.append(f"{subsets} random subsets per mock instead of {design.n_subsets}")
                break
        return numbers, words

    def mocks_to_pass(self, cov: xr.Dataset) -> int:
        modes, design = denoised_modes(cov), Design.of(cov)
        subtracted = design.c * modes.b / (modes.a + modes.b / design.m)
        return mocks_for_chi2(subtracted.clip(min=0), design.n_subsets)


LC = LinearConstruction()


def _too_few(subsets: int) -> str | None:
    if subsets >= 2:
        return None
    return (
        f"the LC covariance needs at least 2 random subsets per mock, but there are {subsets}. "
        "Count with subsets = 2, or take the sample covariance."
    )


def check_m(m: float) -> None:
    if not is_positive(m):
        raise InputError(f"m, the number of randoms per galaxy, must be above 0, not {m!r}.")


def design_for(xi: xr.Dataset, by_subset: str, m: float) -> Design:
    """For `m`, once `xi` is known to have what LC needs, with the variable `by_subset`."""
    check_m(m)
    subsets, m_a = xi.sizes.get("subset", 1) if by_subset in xi else 0, xi.attrs.get("m_a")
    if why := _too_few(subsets):
        raise InputError(why)
    if m_a is None or not is_positive(m_a) or math.isinf(m_a):
        raise InputError(
            "the LC covariance needs attrs['m_a'], the number of points in a random subset per "
            f"point in the mock, as a number above 0; got {m_a!r}."
        )
    return Design(subsets, float(m_a), float(m))


def construct(
    design: Design, single: np.ndarray, pooled: np.ndarray, unseen: np.ndarray | float = 0.0
) -> dict[str, np.ndarray]:
    """From Cᵃ and Cᵇ, and a part of A that neither shows."""
    subsets = design.n_subsets
    a = (subsets * pooled - single) / (subsets - 1) + unseen
    b = subsets * design.m_a * (single - pooled) / (subsets - 1)
    return {"cov": a + b / design.m, "A": a, "B": b}


def mocks_for_bins(n_bins: int, design: Design | None = None) -> int:
    """The mocks that a plain inverse needs, with LC's bins taken to be pure shot noise.

    >>> mocks_for_bins(14), mocks_for_bins(14, Design(2, 1.0, 50))
    (205, 1503)
    """
    if design is None or design.c <= 0:
        return mocks_for_chi2(np.zeros(n_bins))
    b = shot_noise_ratio(design.m_a)
    return mocks_for_chi2(np.full(n_bins, design.c * b / (1 + b / design.m)), design.n_subsets)


@dataclass(frozen=True)
class MockLimits:
    """The N − 1 at which the smallest eigenvalue reaches zero, and the N that are safe."""

    edge: float
    definite: int
    first_order: int


def mock_limits(shares: np.ndarray, n_subsets: int) -> MockLimits:
    """The limits for modes from which LC subtracts the shares r = c λ < 1 of their variance.

    With many modes, (Ĉ − z)⁻¹ tends to (D / (1 + δ₁) − c B / (1 − δ₂) − z)⁻¹, where δ₁ and δ₂ are
    its traces with D and c B over their degrees of freedom. The spectrum lies above zero while
    these equations have a solution at z = 0. With t = (1 + δ₁) / (1 − δ₂) that is while

        N − 1  >  edge  =  min over t > 1 of  t / (t − 1) × Σ_i (1 + r_i / (K − 1)) / (1 − r_i t)

    which for r = 0 is the number of bins. The smallest eigenvalue scatters about its limit by the
    Tracy-Widom law. A further factor (1 + n^(−2/3))², with n the edge in units of that of the
    worst mode alone, makes about 99% of estimates positive definite.

    >>> mock_limits(np.zeros(40), 2).definite
    41
    """
    shares = shares.clip(min=0)
    if shares.max() < 1e-9:
        edge = likely = float(len(shares))
    else:
        edge = _edge(shares, n_subsets)
        modes = edge / _edge(shares.max(keepdims=True), n_subsets)
        likely = edge * (1 + modes ** (-2 / 3)) ** 2
    first_order = max(_FIRST_ORDER_MARGIN * edge, 2 * likely)
    return MockLimits(edge, math.ceil(likely) + 1, math.ceil(first_order) + 1)


def _edge(shares: np.ndarray, n_subsets: int) -> float:
    def dof(inverse_t: float) -> float:
        terms = (1 + shares / (n_subsets - 1)) / (1 - shares / inverse_t)
        return terms.sum() / (1 - inverse_t)

    options = {"xatol": 1e-5 * (1 - shares.max())}
    return float(scipy.optimize.minimize_scalar(dof, bounds=(shares.max(), 1), options=options).fun)


def shot_noise_ratio(m_a: float) -> float:
    """B / A of unclustered points: DR gives 2 and RR 1 / M_a (Keihänen et al. 2019)."""
    return 2 + 1 / m_a


@dataclass(frozen=True)
class Modes:
    """A = V diag(a) Vᵀ and B = V diag(b) Vᵀ, both positive, with the basis V."""

    basis: np.ndarray
    a: np.ndarray
    b: np.ndarray
    measured: bool

    def limits(self, design: Design) -> MockLimits:
        return mock_limits(design.c * self.b / (self.a + self.b / design.pooled), design.n_subsets)

    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        return (self.basis * self.a) @ self.basis.T, (self.basis * self.b) @ self.basis.T


def denoised_modes(cov: xr.Dataset) -> Modes:
    """The modes of an LC estimate, without the spread that its noise gives their ratios.

    D is kept as measured. Where the mocks are too few to tell the modes apart, each is taken to be
    pure shot noise, the worst case for LC, and `measured` is false.
    """
    design, dof = Design.of(cov), mock_count(cov) - 1
    b = matrix(cov, "B")
    d = matrix(cov, "A") + b / design.pooled
    sigma = np.sqrt(d.diagonal())
    norm = np.outer(sigma, sigma)
    shot_noise = 1 / (1 / shot_noise_ratio(design.m_a) + 1 / design.pooled)
    if dof < 1.2 * len(d) + 5 or is_singular(np.linalg.eigvalsh(d / norm)):
        ratios = np.full(len(d), shot_noise)
        return Modes(np.diag(sigma), 1 - ratios / design.pooled, ratios, measured=False)
    ratios, vectors = scipy.linalg.eigh(b / norm, d / norm)
    dof_b = dof * (design.n_subsets - 1)
    if repeats := Repeats.of(cov):
        # One Wishart matrix stands for D's two, with the same variance in the average mode.
        weight, within, dof_within = repeats.within
        share = weight * np.trace(vectors.T @ (within / norm) @ vectors) / len(d)
        dof = round(dof / ((1 - share) ** 2 + share**2 / dof_within))
        dof_b = round(dof_b * repeats.gain)
    ratios = _unblur(ratios, dof_b, dof)
    # A is a covariance, so λ < K M_a. A mode that the mocks cannot tell from that bound is put
    # one standard error below it.
    resolution = math.sqrt(2 / dof + 2 / dof_b)
    ratios = ratios.clip(max=max(design.pooled * (1 - resolution), shot_noise))
    basis = sigma[:, None] * (d / norm @ vectors)
    return Modes(basis, 1 - ratios / design.pooled, ratios, measured=True)


def _unblur(measured: np.ndarray, dof_b: int, dof_d: int) -> np.ndarray:
    """The ascending ratios whose noisy estimates would, on average, be the measured ones."""
    size = len(measured)
    floor = 1e-8 * max(measured[-1], 1e-8)
    target = np.log(measured.clip(min=floor))
    # The same draws serve every step, so that the iteration settles and the result is repeatable.
    rng = np.random.default_rng(0)
    count = min(64, math.ceil(400 / size))
    noise_b = bartlett_factors(rng, count, size, dof_b) / math.sqrt(dof_b)
    whiten_d = np.linalg.inv(bartlett_factors(rng, count, size, dof_d) / math.sqrt(dof_d))
    log_ratios = np.full(size, target.mean())
    for _ in range(_UNBLUR_STEPS):
        factor = whiten_d @ (np.exp(log_ratios / 2)[:, None] * noise_b)
        blurred = np.log(np.linalg.eigvalsh(factor @ factor.mT).clip(min=floor)).mean(axis=0)
        log_ratios = scipy.optimize.isotonic_regression(log_ratios + target - blurred).x
    return np.exp(log_ratios)
