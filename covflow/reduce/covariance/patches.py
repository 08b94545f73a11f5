"""The covariance from the scatter of patches, of which each mock holds hundreds."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from covflow.errors import warn
from covflow.reduce.covariance.contributions import Contributions, rows_of_mocks
from covflow.reduce.covariance.lc import LC, design_for
from covflow.reduce.covariance.method import (
    DEFAULT_M,
    Method,
    Outline,
    Refit,
    StudentT,
    wishart_likelihood,
)
from covflow.reduce.covariance.probes import Calibration, Trust
from covflow.reduce.covariance.sample import SAMPLE, counted_m, how_counted, undefined_rows
from covflow.reduce.covariance.wishart import (
    Design,
    WishartSum,
    WishartTerm,
    is_definite,
    matrix,
    whitener,
)
from covflow.reduce.data_vector import Parents, has_subsets, only_cut, patch_values, values_of
from covflow.reduce.labels import MATRIX, bin_coords, density_bins, is_lc
from covflow.reduce.xi.shared_file import missed_covariance

_LEAST_CONTRAST = 0.03  # of a mixture of the samples' densities, that is regressed on
_TRUST = Trust(even_at=100, most_noise=0.015)  # patches miss up to a fifth of a variance
_FEWEST_TO_PUT_BACK = 4  # mocks
_JACKKNIFE_GROUPS = 40
_HALF = math.sqrt(0.5) - 0.5  # takes the weight of a crossing pair from 1 / √2 to 1 / 2


def patch_covariance(xi: xr.Dataset, m: float | None = None) -> xr.Dataset:
    """The covariance of any statistic from ten mocks or more, with no model.

    Each patch of a mock adds its own part e to the departure of that mock's ξ from the mean. With
    R the slope of e on the patch's density, r what is left, and n the density of a whole mock,

        C = Σ_mocks Σ_patches r rᵀ / (N − 1) + R var(n) Rᵀ

    This misses the correlation between patches. In the directions that fits use, the products of
    neighbouring patches put that back, with a weight that rises with the number of mocks.
    Its noise is measured from the scatter of the mocks' sums. One catalogue gives Σ e eᵀ.

    Parameters
    ----------
    xi
        What `correlation` gives for counts in patches, with `xi_patch` (cut_mock, patch, bin).
    m
        The randoms per galaxy, by default 50, reached as in `lc_covariance`. Without two random
        subsets, and by default for one catalogue, the result is for the randoms that were counted.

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
    is_approximate = True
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
        attrs |= {"m": design.m} if design else {}
        attrs["dof"], mean = _measured_dof(scatter.rows()), parents.means(pooled).mean(axis=0)
        cov = xr.Dataset({"mean": ("bin", mean)}, bin_coords(xi), attrs)
        without, mocks = self._remade(cov, xi, scatter), np.arange(len(parents))
        cov["cov"] = MATRIX, without(mocks < 0)
        if design:
            b = design.m_a * scatter.of_one_subset()
            cov = cov.assign(A=cov["cov"] - b / design.m, B=(MATRIX, b))
            contrasts = scatter.contrasts.reshape(len(scatter), -1, len(b))
            cov.attrs["subset_dof"] = _measured_dof(contrasts)
        if len(scatter) < _FEWEST_TO_PUT_BACK:
            return cov
        # A jackknife of the mocks sees the heavy tails, and the noise of what was put back.
        groups = np.array_split(scatter.places, min(len(scatter), _JACKKNIFE_GROUPS))
        others = [without(np.isin(mocks, group)).diagonal() for group in groups]
        measured = (len(groups) - 1) * np.var(others, axis=0)
        expected = self.noise(cov).diagonal_covariance().diagonal()
        return cov.assign(noise_gain=("bin", np.sqrt(measured / np.where(expected, expected, 1))))

    def refit(self, cov: xr.Dataset, xi: xr.Dataset) -> Refit:
        return self._remade(cov, xi, PatchScatter.of(xi))

    def _remade(self, cov: xr.Dataset, xi: xr.Dataset, scatter: PatchScatter) -> Refit:
        """With the correlation between neighbours put back, in the directions that fits use."""
        design, unseen = _design(xi, cov.attrs.get("m")), missed_covariance(xi)
        whole = len(scatter) * scatter.covariance(design)

        def of_patches(held: np.ndarray) -> np.ndarray:
            if not len(part := scatter.only(held)):
                return whole / len(scatter) + unseen
            rest = whole - len(part) * part.covariance(design)
            return rest / max(len(scatter) - len(part), 1) + unseen

        if len(scatter) < _FEWEST_TO_PUT_BACK or not np.isfinite(whole).all():
            return of_patches
        is_near = np.ones((xi.sizes["patch"],) * 2)
        if "is_near" in xi.coords:
            is_near = xi["is_near"].sel(patch2=xi["patch"].values).values.astype(float)
        # The correction of the inverse allows for this much of the scatter of held-out mocks.
        expected = max(1 - len(whole) / cov.attrs["dof"], 0.5) ** -2

        def scatter_of(held: np.ndarray, weights: np.ndarray) -> np.ndarray:
            own = scatter.only(held).with_neighbours(weights, is_near, design)
            return (own + weights.T @ np.broadcast_to(unseen, whole.shape) @ weights) / expected

        regions = len(is_near) / is_near.sum(axis=1).mean()  # that are independent, in a mock
        terms = [WishartTerm(1.0, scatter.total(), regions)]
        if design:
            b, contrasts = design.m_a * scatter.of_one_subset(), scatter.contrasts.shape[2]
            terms.append(WishartTerm(-design.c, b, regions * contrasts))
        noise = WishartSum(len(scatter), tuple(terms))
        calibration = Calibration.of(cov, of_patches, scatter_of, scatter.places, noise, _TRUST)

        def calibrated(held: np.ndarray) -> np.ndarray:
            plain = of_patches(held)
            return plain + calibration.shift(plain, held)[0] if calibration else plain

        return calibrated

    def contributions(self, cov: xr.Dataset, xi: xr.Dataset) -> Contributions:
        """Those of the whole mocks, which the patches are tested on."""
        method = LC if is_lc(cov) else SAMPLE
        return Contributions.of(method.estimate(xi, cov.attrs.get("m")), xi)

    def parts(self, cov: xr.Dataset, xi: xr.Dataset) -> Contributions:
        parts = patch_contributions(cov, xi)
        return replace(parts, common=parts.common + matrix(cov) - parts.estimate())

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


def patch_contributions(cov: xr.Dataset, xi: xr.Dataset) -> Contributions:
    """One for each patch of each mock, to the patch covariance for the M of `cov`."""
    scatter, design = PatchScatter.of(xi), _design(xi, cov.attrs.get("m"))
    rows, (_, patches, contrasts, size) = scatter.residuals[:, :, None], scatter.contrasts.shape
    signs = np.ones(1)
    if design and design.c:
        weight = math.sqrt(abs(design.c) * design.m_a / contrasts)
        rows = np.concatenate([rows, weight * scatter.contrasts], axis=2)
        signs = np.append(signs, np.full(contrasts, -np.sign(design.c)))
    rows = math.sqrt(patches) * rows.reshape(-1, len(signs), size)
    common = _squares(scatter.density) + missed_covariance(xi)
    owners = np.repeat(scatter.places, patches)
    return Contributions(rows, signs, np.zeros(len(signs), bool), common, owners)


def _design(xi: xr.Dataset, m: float | None) -> Design | None:
    if not (has_subsets(xi) and "xi_patch_noise" in xi):
        return None
    design = design_for(xi, "xi_subset", DEFAULT_M if m is None else m)
    return replace(design, m=design.pooled) if m is None and len(Parents.of(xi)) == 1 else design


@dataclass(frozen=True)
class PatchScatter:
    """Rows whose outer products add up, in each mock, to an estimate of the covariance."""

    residuals: np.ndarray  # r (mock, patch, bin)
    density: np.ndarray  # R δn (mock, observation, bin)
    contrasts: np.ndarray  # (mock, patch, contrast, bin): differences between the random subsets
    # The same two with half of each crossing pair, so that they add up to the mock's own.
    halved: np.ndarray
    halved_contrasts: np.ndarray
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

        def optional(name: str, *shape: int) -> np.ndarray:
            return patch_values(cut, name) if name in cut else np.zeros((rows, patches, *shape))

        contrasts = optional("xi_patch_noise", 0, size)
        if len(parents) == 1:
            parts, contrasts = _about_their_mean(parts[:1]), contrasts[:1]
            return cls(parts, parts[:, :0], contrasts, parts, contrasts, places)

        def centred(values: np.ndarray) -> np.ndarray:
            found = rows_of_mocks(values.reshape(rows, patches, -1), parents)
            return found.reshape(*found.shape[:2], *values.shape[2:])

        parts, across = centred(parts), centred(optional("xi_patch_across", size))
        shares = centred(optional("patch_share", 1))
        to_slope = np.linalg.pinv(shares.reshape(-1, shares.shape[-1]), _LEAST_CONTRAST)
        slope = to_slope @ parts.reshape(-1, size)
        # A patch's density also moves its neighbours' half of the pairs that cross.
        response = slope + (1 - math.sqrt(0.5)) * to_slope @ across.reshape(-1, size)
        density = shares.reshape(len(parents), -1, patches, len(slope)).sum(axis=2) @ response
        if len(densities := density_bins(cut)):
            # A box with more galaxies is not like a patch with more, as its largest modes cancel.
            # So what goes with the density itself is measured between the whole mocks.
            whole = rows_of_mocks(values_of(cut, "xi", ("mock", "bin"))[:, None], parents)
            n = whole[..., densities].reshape(-1, len(densities))
            missed = np.linalg.lstsq(n / n.std(axis=0), (whole - density).reshape(-1, size))[0]
            density = density + (n / n.std(axis=0) @ missed).reshape(density.shape)
        crossing = optional("xi_patch_noise_across", *contrasts.shape[2:])
        return cls(
            parts - shares @ slope,
            density,
            centred(contrasts),
            parts - _HALF * across - shares @ response,
            centred(contrasts - _HALF * crossing),
            places,
        )

    def __len__(self) -> int:
        return len(self.residuals)

    def only(self, chosen: np.ndarray) -> PatchScatter:
        """For a mask over all the mocks."""
        return PatchScatter(*(values[chosen[self.places]] for values in vars(self).values()))

    def rows(self) -> np.ndarray:
        return np.concatenate([self.residuals, self.density], axis=1)

    def total(self) -> np.ndarray:
        """The covariance for the randoms that were counted."""
        return _squares(self.residuals) + _squares(self.density)

    def of_one_subset(self) -> np.ndarray:
        return _squares(self.contrasts) / self.contrasts.shape[2]

    def covariance(self, design: Design | None) -> np.ndarray:
        return self.total() - (design.c * design.m_a * self.of_one_subset() if design else 0)

    def with_neighbours(
        self, weights: np.ndarray, is_near: np.ndarray, design: Design | None
    ) -> np.ndarray:
        """Each mock's estimate of the covariance of weightsᵀ ξ, from all products of neighbours.

        It misses next to nothing, but is too noisy for more than a few directions.
        """

        def products(rows: np.ndarray) -> np.ndarray:
            fits = (rows @ weights).reshape(len(rows), -1, len(is_near), len(weights.T))
            return np.sum(fits.mT @ is_near @ fits, axis=1)

        density = self.density @ weights
        total = products(self.halved) + density.mT @ density
        if design:
            subsets = map(products, np.moveaxis(self.halved_contrasts, 2, 0))
            total -= design.c * design.m_a * np.mean(list(subsets), axis=0)
        return total


def _about_their_mean(parts: np.ndarray) -> np.ndarray:
    is_filled = parts != 0  # a joint statistic has patches that only some of its parts cover
    count = is_filled.sum(axis=1).clip(min=2)
    return (parts - is_filled * parts.sum(axis=1) / count) * np.sqrt(count / (count - 1))


def _squares(rows: np.ndarray) -> np.ndarray:
    flat = rows.reshape(-1, rows.shape[-1])
    return flat.T @ flat / len(rows)


def _measured_dof(rows: np.ndarray) -> float:
    """Of the sum of their squares. It is measured between mocks, as neighbours share pairs."""
    most = (len(rows) - 1 or 1) * rows.shape[1]
    rows = rows[..., (rows != 0).any(axis=(0, 1)) & np.isfinite(rows).all(axis=(0, 1))]
    if not rows.size:
        return float(most)
    if len(rows) < 4:
        rows = rows.reshape(-1, 1, rows.shape[-1])
    # Centring ties the mocks together, which hides some of their scatter.
    free = max(len(rows) * (len(rows) - 2) / (len(rows) - 1), 1)
    total, size = _squares(rows), rows.shape[-1]
    if most > 2 * size and is_definite(total):
        whitened = rows @ whitener(total).T
        grams = (each.T @ each if len(each) > size else each @ each.T for each in whitened)
        spread = (sum(np.sum(gram**2) for gram in grams) - len(rows) * size) / (len(rows) - 1)
        # Whitening by the estimate itself takes up as many degrees of freedom as there are bins.
        dof = size * (size + 1) * free / max(spread, 1e-12) - size
    else:
        variances = np.sum(rows**2, axis=1) / total.diagonal()
        dof = 2 * free / max(variances.var(axis=0, ddof=1).mean(), 1e-12)
    return float(f"{np.clip(dof, min(2, most), most):.6g}")
