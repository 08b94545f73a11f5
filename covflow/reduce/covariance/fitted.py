"""A model fitted to the mocks, and their own estimate shrunk toward it."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from covflow.errors import InputError, warn
from covflow.reduce.covariance.cell_grid import CellGrid, statistics_of, why_not_fitted
from covflow.reduce.covariance.contributions import Contributions
from covflow.reduce.covariance.estimates import MATRIX, lc_covariance, sample_covariance
from covflow.reduce.covariance.gaussian_model import GaussianModel
from covflow.reduce.covariance.lowest_eigenvalue import is_singular, shot_noise_ratio
from covflow.reduce.covariance.misfit import as_modelled, measure_misfit
from covflow.reduce.covariance.model_fit import ModelFit, fit_model
from covflow.reduce.covariance.shrinkage import choose_shrinkage
from covflow.reduce.covariance.wishart import (
    Design,
    is_lc,
    matrix,
    mock_count,
    require_usable,
    wishart_sum,
)

FEWEST_MOCKS = 10
DEFAULT_M = 50
_OF_THE_FIT = ("estimate", "shrinkage", "p_value", "misfit", "misfit_limit", "model_error")


def fitted_covariance(xi: xr.Dataset, m: float | None = None) -> xr.Dataset:
    """A covariance that is always positive definite, from 10 mocks or more.

    A Gaussian covariance T with a few free parameters is fitted to the mocks' own estimate Ĉ
    (Fumagalli et al. 2022), and Ĉ is shrunk toward it (Pope & Szapudi 2008):

        C = λ T + (1 − λ) Ĉ

    with the λ that predicts held-out mocks best. Where `xi` has two or more random subsets, Ĉ is
    the LC estimate for `m` randoms per galaxy, by default 50. Otherwise it is the sample
    covariance.

    `xi` (mock, bin) holds multipoles, ξ(s), wedges or the amplitudes of a basis. A table needs
    only the label `s`, in Mpc/h, and `ell` or `mu` where they apply. Each part of a joint statistic
    has its own T, and T is zero between the parts.

    The result has `mean`, `cov`, `model` = T and `empirical` = Ĉ; and `residual` (bin), which is
    Ĉ_ii / T_ii − 1, with `residual_error`. Its attrs hold `shrinkage` = λ; `p_value`, the chance of
    a worse fit if the model is true; and `misfit`, the rms fractional error of the model's variance
    over all modes, with its 95% upper limit `misfit_limit`. `held_out_test` says whether C serves.

    >>> s = np.arange(30.0, 150.0, 4)
    >>> noise = np.random.default_rng(1).normal(size=(12, len(s))) / s
    >>> fitted = fitted_covariance(xr.Dataset({"xi": (("mock", "bin"), noise)}, {"s": ("bin", s)}))
    >>> bool(np.linalg.eigvalsh(fitted["cov"]).min() > 0), fitted.attrs["p_value"] > 0.01
    (True, True)
    """
    estimate = estimate_to_fit(xi, m)
    mocks = Contributions.of(estimate, xi)
    fit = JointFit.of(estimate, xi, mocks)
    empirical, noise = matrix(estimate), wishart_sum(estimate)
    shrinkage = choose_shrinkage(fit.matrix, empirical, mocks)
    variance = fit.matrix.diagonal()
    error = np.sqrt(as_modelled(noise, fit.matrix, fit.subtracted).diagonal_covariance().diagonal())
    return estimate.assign(
        cov=(MATRIX, shrinkage * fit.matrix + (1 - shrinkage) * empirical),
        model=(MATRIX, fit.matrix),
        empirical=(MATRIX, empirical),
        residual=("bin", empirical.diagonal() / variance - 1),
        residual_error=("bin", error / variance),
    ).assign_attrs(
        method="fitted",
        estimate=estimate.attrs["method"],
        shrinkage=shrinkage,
        **measure_misfit(noise, fit.matrix, fit.subtracted, fit.freedom),
    )


def empirical_estimate(cov: xr.Dataset) -> xr.Dataset:
    """The sample or LC estimate within a fitted covariance; any other is returned as it is."""
    if cov.attrs.get("method") != "fitted":
        return cov
    attrs = {key: value for key, value in cov.attrs.items() if key not in _OF_THE_FIT}
    kept = cov[[name for name in ("mean", "A", "B", "within") if name in cov]]
    kept = kept.assign(cov=(MATRIX, matrix(cov, "empirical"))).drop_attrs(deep=False)
    return kept.assign_attrs(attrs, method=cov.attrs["estimate"])


def has_subsets(xi: xr.Dataset) -> bool:
    return isinstance(xi, xr.Dataset) and "xi_subset" in xi and xi.sizes.get("subset", 1) > 1


def estimate_to_fit(xi: xr.Dataset, m: float | None) -> xr.Dataset:
    if has_subsets(xi):
        estimate = lc_covariance(xi, m=DEFAULT_M if m is None else m)
    else:
        estimate = sample_covariance(xi)
        if m is not None and not np.isclose(counted := estimate.attrs.get("m", m), m):
            warn(
                f"This is the covariance for the M = {counted:g} that was counted, not for "
                f"m = {m:g}. Another M needs two or more random subsets."
            )
    if why := why_not_fitted(estimate):
        raise InputError(f"There is no fitted covariance: {why}. Take LC or the sample covariance.")
    if mock_count(estimate) < FEWEST_MOCKS:
        raise InputError(
            f"A fitted covariance needs at least {FEWEST_MOCKS} mocks, and there are "
            f"{mock_count(estimate)}. With fewer, the model cannot be tested."
        )
    require_usable(estimate)
    return estimate


@dataclass(frozen=True)
class JointFit:
    """The model of each statistic, as blocks of one matrix."""

    parts: list[tuple[tuple[np.ndarray, ...], ModelFit]]
    matrix: np.ndarray
    subtracted: np.ndarray  # the model of LC's c B

    @classmethod
    def of(cls, estimate: xr.Dataset, xi: xr.Dataset, mocks: Contributions) -> "JointFit":
        empirical, noise, dof = matrix(estimate), mocks.subtracted(), len(mocks) - 1
        whole = cls([], np.zeros_like(empirical), np.zeros_like(empirical))
        cells = xi.drop_dims("mock")
        for _, rows, part in statistics_of(cells.assign(mean=estimate["mean"].variable)):
            block, model, guess = np.ix_(rows, rows), _model_of(part), None
            # A statistic with an analytic RR has subsets that differ by rounding alone.
            if (
                is_lc(estimate)
                and (noise.diagonal() > 1e-12 * abs(empirical.diagonal()))[rows].all()
            ):
                design = Design.of(estimate)
                randoms = fit_model(model, noise[block], dof * (design.n_subsets - 1))
                whole.subtracted[block] = randoms.matrix
                share = (1 / shot_noise_ratio(design.m_a) + 1 / design.m) / design.c
                guess = randoms.log_amplitude + np.log(share)
            subtracted = whole.subtracted[block]
            fit = fit_model(
                model, empirical[block], dof, subtracted=subtracted, log_amplitude=guess
            )
            whole.matrix[block] = fit.matrix
            whole.parts.append((block, fit))
        return whole

    @property
    def freedom(self) -> float:
        return sum(fit.freedom for _, fit in self.parts)

    def covariance_from(self, mocks: Contributions) -> np.ndarray:
        """The fitted covariance of most of the same mocks, with its own model and shrinkage."""
        empirical, model = mocks.estimate(), np.zeros_like(self.matrix)
        for block, fit in self.parts:
            model[block] = fit.refitted(empirical[block])
        shrinkage = choose_shrinkage(model, empirical, mocks)
        return shrinkage * model + (1 - shrinkage) * empirical


def _model_of(part: xr.Dataset) -> GaussianModel:
    grid = CellGrid.of(part)
    overlaps = grid.covariance(1 / grid.volumes)
    lengths = np.sqrt(overlaps.diagonal())
    if not lengths.all() or is_singular(np.linalg.eigvalsh(overlaps / np.outer(lengths, lengths))):
        raise InputError(
            "There is no fitted covariance: by their labels, some bins are combinations of others. "
            "Leave out repeated bins, and take no more multipoles than there are mu bins."
        )
    return GaussianModel(grid, part["mean"].values)
