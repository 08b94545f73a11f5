"""The covariance from the scatter of patches, of which each mock holds hundreds."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from covflow.errors import warn
from covflow.reduce.covariance.contributions import Contributions, rows_of_mocks
from covflow.reduce.covariance.lc import design_for
from covflow.reduce.covariance.method import (
    DEFAULT_M,
    Method,
    Outline,
    Refit,
    StudentT,
    wishart_likelihood,
)
from covflow.reduce.covariance.sample import counted_m, how_counted, undefined_rows
from covflow.reduce.covariance.wishart import (
    Design,
    WishartSum,
    WishartTerm,
    is_definite,
    matrix,
    whitener,
)
from covflow.reduce.data_vector import Parents, has_subsets, only_cut, patch_values, values_of
from covflow.reduce.labels import MATRIX, bin_coords, is_lc
from covflow.reduce.xi.shared_file import missed_covariance

_LEAST_CONTRAST = 0.03  # of a mixture of the samples' densities, that is regressed on


def patch_covariance(xi: xr.Dataset, m: float | None = None) -> xr.Dataset:
    """The covariance of any statistic from ten mocks or more, with no model.

    Each patch of a mock adds its own part e to the departure of that mock's ξ from the mean. With
    R the slope of e on the patch's density, r what is left, and n the density of a whole mock,

        C = Σ_mocks Σ_patches r rᵀ / (N − 1) + R var(n) Rᵀ

    Its noise is measured from the scatter of the mocks' sums. One catalogue gives Σ e eᵀ.

    Parameters
    ----------
    xi
        What `correlation` gives for counts in patches, with `xi_patch` (cut_mock, patch, bin).
    m
        The randoms per galaxy, by default 50, reached as in `lc_covariance`. Without two random
        subsets the result is for the randoms that were counted.

    Returns
    -------
    Dataset
        `mean` (bin) and `cov` (bin, bin2); with subsets, `A` and `B` too. attrs["dof"] is the
        N − 1 of a sample covariance that is as noisy, and `noise_gain` (bin) says how much noisier
        than that each variance is.

    Examples
    --------
    >>> parts = np.random.default_rng(1).normal(0, 0.1, (20, 100, 1))
    >>> xi = xr.Dataset({"xi_patch": (("cut_mock", "patch", "bin"), parts)})
    >>> patch_covariance(xi.assign(xi=(("mock", "bin"), parts.sum(1))))["cov"].round(1).item()
    1.0
    """
    cov = PATCHES.estimate(xi, m)
    warn(*undefined_rows(xi, "xi"))
    return cov


class PatchMethod(Method):
    name, title = "patches", "patch"
    fewest_mocks = 10
    usual_correction = "percival2022"
    why_no_correction = ""
    why_no_repair = "a patch covariance needs more mocks or patches"

    def why_not(self, outline: Outline) -> str | None:
        if outline.has_patches:
            return None
        return (
            'the method "patches" needs pair counts in patches. Set it in [reduce] of the '
            'workflow and run that again, which counts them. For tables of xi take "fitted".'
        )

    def estimate(self, xi: xr.Dataset, m: float | None) -> xr.Dataset:
        scatter, design = PatchScatter.of(xi), _design(xi, m)
        pooled, parents = values_of(xi, "xi", ("mock", "bin")), Parents.of(xi)
        attrs = {"method": self.name, "n_mocks": len(parents), **how_counted(xi)}
        attrs |= {"n_cut": len(scatter), "n_patches": xi.sizes["patch"]} | counted_m(attrs)
        unseen = missed_covariance(xi)
        matrices = {"cov": scatter.total() + unseen}
        attrs["dof"], gain = _measured_noise(scatter.rows())
        if design:
            b = design.m_a * scatter.of_one_subset()
            a = matrices["cov"] - b / design.pooled
            matrices = {"cov": a + b / design.m, "A": a, "B": b}
            contrasts = scatter.contrasts.reshape(len(scatter), -1, len(b))
            attrs |= {"m": design.m, "subset_dof": _measured_noise(contrasts)[0]}
        variables: dict[str, Any] = {name: (MATRIX, each) for name, each in matrices.items()}
        variables |= {"mean": ("bin", parents.means(pooled).mean(axis=0))}
        return xr.Dataset(variables | {"noise_gain": ("bin", gain)}, bin_coords(xi), attrs)

    def noise(self, cov: xr.Dataset) -> WishartSum:
        mocks = max(cov.attrs["n_cut"], 2)
        terms = [WishartTerm(1.0, self.measured_scatter(cov), cov.attrs["dof"] / (mocks - 1))]
        if is_lc(cov) and (c := Design.of(cov).c):
            terms.append(WishartTerm(-c, matrix(cov, "B"), cov.attrs["subset_dof"] / (mocks - 1)))
        return WishartSum(mocks, tuple(terms), has_b=len(terms) > 1)

    def likelihood(self, cov: xr.Dataset, precision: np.ndarray, n_parameters: int) -> StudentT:
        return wishart_likelihood(self.noise(cov), precision, n_parameters)

    def empirical(self, cov: xr.Dataset) -> xr.Dataset | None:
        return cov if cov.attrs["n_mocks"] > 1 else None

    def as_sample_of(self, cov: xr.Dataset) -> int:
        if not is_definite(matrix(cov)):
            return 1 + min(round(cov.attrs["dof"]), cov.sizes["bin"])
        return 1 + round(self.noise(cov).effective_dof(np.linalg.inv(matrix(cov))))

    def refit(self, cov: xr.Dataset, xi: xr.Dataset, mocks: Contributions) -> Refit:
        scatter, design = PatchScatter.of(xi), _design(xi, cov.attrs.get("m"))
        common = matrix(cov) - scatter.covariance(design)
        return lambda held: scatter.without(held).covariance(design) + common

    def source(self, cov: xr.Dataset) -> str:
        cut = cov.attrs["n_cut"]
        return f"{cov.attrs['n_patches']:,} patches" + f" in each of {cut:,} mocks" * (cut > 1)

    def what_would_invert(self, cov: xr.Dataset) -> tuple[dict[str, int], list[str]]:
        needed = max(self.mocks_to_pass(cov), 2 * cov.attrs["n_cut"])
        return {"mocks_needed": needed}, [f"about {needed:,} mocks that are cut into patches"]

    def mocks_to_pass(self, cov: xr.Dataset) -> int:
        """With ten degrees of freedom for each bin, the noise widens an error by 5%."""
        per_mock = self.as_sample_of(cov) / cov.attrs["n_cut"]
        return max(math.ceil(10 * cov.sizes["bin"] / per_mock), self.fewest_mocks)


PATCHES = PatchMethod()


def _design(xi: xr.Dataset, m: float | None) -> Design | None:
    if not (has_subsets(xi) and "xi_patch_noise" in xi):
        return None
    return design_for(xi, "xi_subset", DEFAULT_M if m is None else m)


@dataclass(frozen=True)
class PatchScatter:
    """Rows whose outer products add up, in each mock, to an estimate of the covariance."""

    residuals: np.ndarray  # r (mock, patch, bin)
    density: np.ndarray  # R δn (mock, observation, bin)
    contrasts: np.ndarray  # (mock, patch, contrast, bin): differences between the random subsets
    places: np.ndarray  # of these mocks among all

    @classmethod
    def of(cls, xi: xr.Dataset) -> PatchScatter:
        cut = only_cut(xi, "xi_patch")
        parts = patch_values(cut, "xi_patch")
        rows, patches, size = parts.shape
        parents, everyone = Parents.of(cut), Parents.of(xi)
        places = np.arange(len(parents))
        if "mock" in xi.coords:
            places = np.unique(everyone.of_row[np.isin(xi["mock"], cut["mock"]).ravel()])
        contrasts = np.zeros((rows, patches, 0, size))
        if "xi_patch_noise" in cut:
            contrasts = patch_values(cut, "xi_patch_noise")
        if len(parents) == 1:
            return cls(_about_their_mean(parts[:1]), parts[:1, :0], contrasts[:1], places)
        residuals, density = rows_of_mocks(parts, parents), np.zeros((len(parents), 0, size))
        if "patch_share" in cut:
            shares = rows_of_mocks(patch_values(cut, "patch_share"), parents)
            to_slope = np.linalg.pinv(shares.reshape(-1, shares.shape[-1]), _LEAST_CONTRAST)
            slope = to_slope @ residuals.reshape(-1, size)
            residuals -= shares @ slope
            # A patch's density also moves its neighbours' half of the pairs that cross.
            across = rows_of_mocks(patch_values(cut, "xi_patch_across"), parents)
            slope += (1 - math.sqrt(0.5)) * to_slope @ across.reshape(-1, size)
            density = shares.reshape(len(parents), -1, patches, len(slope)).sum(axis=2) @ slope
        contrasts = rows_of_mocks(contrasts.reshape(rows, -1, size), parents)
        return cls(residuals, density, contrasts.reshape(*residuals.shape[:2], -1, size), places)

    def __len__(self) -> int:
        return len(self.residuals)

    def without(self, held: np.ndarray) -> PatchScatter:
        """For a mask over all the mocks."""
        kept = ~held[self.places]
        return PatchScatter(*(values[kept] for values in vars(self).values()))

    def rows(self) -> np.ndarray:
        return np.concatenate([self.residuals, self.density], axis=1)

    def total(self) -> np.ndarray:
        """The covariance for the randoms that were counted."""
        return _squares(self.residuals) + _squares(self.density)

    def of_one_subset(self) -> np.ndarray:
        return _squares(self.contrasts) / self.contrasts.shape[2]

    def covariance(self, design: Design | None) -> np.ndarray:
        return self.total() - (design.c * design.m_a * self.of_one_subset() if design else 0)


def _about_their_mean(parts: np.ndarray) -> np.ndarray:
    is_filled = parts != 0  # a joint statistic has patches that only some of its parts cover
    count = is_filled.sum(axis=1).clip(min=2)
    return (parts - is_filled * parts.sum(axis=1) / count) * np.sqrt(count / (count - 1))


def _squares(rows: np.ndarray) -> np.ndarray:
    flat = rows.reshape(-1, rows.shape[-1])
    return flat.T @ flat / len(rows)


def _measured_noise(rows: np.ndarray) -> tuple[float, np.ndarray]:
    """The degrees of freedom of the sum of their squares, and the noise of each variance over
    that which these imply. It is measured between mocks, as neighbouring patches share pairs."""
    most = (len(rows) - 1 or 1) * rows.shape[1]
    is_used = (rows != 0).any(axis=(0, 1)) & np.isfinite(rows).all(axis=(0, 1))
    gain, rows = np.ones(len(is_used)), rows[..., is_used]
    if not is_used.any():
        return float(most), gain
    # Centring ties the mocks together, which hides one of them from their scatter.
    free = len(rows) - 2
    if free < 2:
        rows = rows.reshape(-1, 1, rows.shape[-1])
        free = max(len(rows) - 2, 1)
    total, size = _squares(rows), rows.shape[-1]
    own = np.sum(rows**2, axis=1) / total.diagonal()
    of_variances = own.var(axis=0, ddof=1) / free
    dof = 2 / max(of_variances.mean(), 2 / most)
    if most > 2 * size and is_definite(total):
        whiten = whitener(total)
        grams = (each.T @ each if len(each) > size else each @ each.T for each in rows @ whiten.T)
        spread = (sum(np.sum(gram**2) for gram in grams) - len(rows) * size) / (len(rows) - 1)
        # Whitening by the estimate itself takes up as many degrees of freedom as there are bins.
        dof = min(size * (size + 1) * free / spread - size, most)
    dof = max(dof, 2)
    gain[is_used] = np.sqrt(of_variances * dof / 2)
    return float(f"{dof:.6g}"), gain
