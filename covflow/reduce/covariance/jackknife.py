"""The jackknife covariance, which needs only one catalogue."""

from __future__ import annotations

import numpy as np
import xarray as xr

from covflow.errors import InputError, Note, warn
from covflow.reduce.covariance.lc import construct, design_for
from covflow.reduce.covariance.method import Method, Outline, StudentT
from covflow.reduce.covariance.sample import counted_m, how_counted
from covflow.reduce.covariance.wishart import WishartSum
from covflow.reduce.data_vector import only_cut, patch_values, values_of
from covflow.reduce.labels import MATRIX, bin_coords, density_bins, is_lc, name_bins


def jackknife_covariance(xi: xr.Dataset, m: float | None = None) -> xr.Dataset:
    """The jackknife covariance of ξ, averaged over the mocks that were cut into N patches.

        C = (N − 1) / N Σ (ξ_i − ⟨ξ_i⟩)(ξ_i − ⟨ξ_i⟩)ᵀ

    where ξ_i is ξ with patch i left out (Mohammad & Percival 2022).

    Parameters
    ----------
    xi
        What `correlation` gives for counts in patches, with `xi_jackknife` (cut_mock, patch, bin).
    m
        The randoms per galaxy, reached as in `lc_covariance`; by default those that were counted.

    Returns
    -------
    Dataset
        `mean` (bin), the mean ξ of those mocks, and `cov` (bin, bin2); with `m`, `A` and `B` too.

    Examples
    --------
    >>> xi = xr.Dataset({"xi_jackknife": (("cut_mock", "patch", "bin"), [[[1.0], [2.0], [3.0]]])})
    >>> jackknife_covariance(xi)["cov"].round(3).item()
    1.333
    """
    cov = JACKKNIFE.estimate(xi, m)
    if (undefined := ~np.isfinite(np.diag(cov["cov"]))).any():
        text = (
            f"The jackknife is not finite in {name_bins(xi, undefined)}, so those rows and columns "
            "of its covariance are NaN."
        )
        warn(Note("undefined-xi", text, "Widen those bins or leave them out."))
    return cov


class JackknifeMethod(Method):
    name = title = "jackknife"
    fewest_mocks = 1
    why_no_correction = "The realisations of a jackknife are not independent mocks."
    why_no_repair = "a jackknife covariance needs patches"
    why_no_test = "a jackknife cannot be tested on the catalogue that made it"

    def why_not(self, outline: Outline) -> str | None:
        if len(density_bins(outline.labels)):
            return "a jackknife cannot show how the density varies. Choose another method."
        if outline.has_patches:
            return None
        return (
            'method = "jackknife" needs counts in patches. Add [jackknife] with patches = 60 to '
            "the workflow, or choose another method."
        )

    def estimate(self, xi: xr.Dataset, m: float | None) -> xr.Dataset:
        xi = only_cut(xi, "xi_jackknife")
        pooled = patch_values(xi, "xi_jackknife")
        mocks, patches, _ = pooled.shape
        if patches < 2:
            raise InputError(f"a jackknife needs at least 2 patches, and there is {patches}.")
        attrs = {"method": self.name, "n_mocks": mocks, "n_patches": patches, **how_counted(xi)}
        attrs |= counted_m(attrs)
        matrices = {"cov": _mean_covariance(pooled)}
        if m is not None:
            design = design_for(xi, "xi_jackknife_subset", m)
            each = np.moveaxis(patch_values(xi, "xi_jackknife_subset"), 2, 0)
            single = np.asarray(sum(map(_mean_covariance, each))) / design.n_subsets
            matrices, attrs["m"] = construct(design, single, matrices["cov"]), design.m
        mean = values_of(xi, "xi", ("mock", "bin")) if "xi" in xi else pooled.mean(axis=1)
        variables = {name: (MATRIX, matrix) for name, matrix in matrices.items()}
        return xr.Dataset({"mean": ("bin", mean.mean(axis=0)), **variables}, bin_coords(xi), attrs)

    def noise(self, cov: xr.Dataset) -> WishartSum:
        raise self.no_noise()

    def likelihood(self, cov: xr.Dataset, precision: np.ndarray, n_parameters: int) -> StudentT:
        return StudentT()

    def empirical(self, cov: xr.Dataset) -> None:
        return None

    def source(self, cov: xr.Dataset) -> str:
        return f"{cov.attrs['n_patches']:,} patches"

    def what_would_invert(self, cov: xr.Dataset) -> tuple[dict[str, int], list[str]]:
        fewer = ["more random subsets, or m left out, so that M is that which was counted"]
        return {}, ["many more patches than bins", *fewer * is_lc(cov)]


JACKKNIFE = JackknifeMethod()


def _mean_covariance(realisations: np.ndarray) -> np.ndarray:
    mocks, patches, bins = realisations.shape
    with np.errstate(invalid="ignore"):
        departures = (realisations - realisations.mean(axis=1, keepdims=True)).reshape(-1, bins)
        return (patches - 1) / (patches * mocks) * (departures.T @ departures)
