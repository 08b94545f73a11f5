"""A model fitted to the mocks, and their own estimate shrunk toward it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from covflow.errors import InputError, Note, warn
from covflow.reduce.covariance.cell_grid import CellGrid, why_not_fitted
from covflow.reduce.covariance.contributions import Contributions, choose_shrinkage
from covflow.reduce.covariance.gaussian_model import GaussianModel, ModelFit, fit_model
from covflow.reduce.covariance.lc import LC, shot_noise_ratio
from covflow.reduce.covariance.method import Method, Misfit, Outline, Refit, StudentT
from covflow.reduce.covariance.misfit import (
    REJECTED_BELOW,
    as_modelled,
    certain_misfit,
    measure_misfit,
)
from covflow.reduce.covariance.sample import SAMPLE
from covflow.reduce.covariance.wishart import (
    Design,
    WishartSum,
    is_singular,
    matrix,
    mock_count,
    whitener,
)
from covflow.reduce.data_vector import has_subsets
from covflow.reduce.labels import MATRIX, is_lc, statistics_of

_OF_THE_FIT = ("estimate", "shrinkage", "p_value", "misfit", "misfit_limit", "model_error")
_ESTIMATES = {each.name: each for each in (LC, SAMPLE)}


def fitted_covariance(xi: xr.Dataset, m: float | None = None) -> xr.Dataset:
    """A covariance that is always positive definite, from 10 mocks or more.

    A Gaussian covariance T with a few free parameters is fitted to the mocks' own estimate Ĉ
    (Fumagalli et al. 2022), and Ĉ is shrunk toward it (Pope & Szapudi 2008):

        C = λ T + (1 − λ) Ĉ

    with the λ that predicts held-out mocks best. Each part of a joint statistic has its own T, and
    T is zero between the parts. `held_out_test` says whether C serves.

    Parameters
    ----------
    xi
        A Dataset whose `xi` (mock, bin) holds multipoles, ξ(s), wedges or the amplitudes of a
        basis. A table needs only the label `s`, in Mpc/h, and `ell` or `mu` where they apply.
    m
        The randoms per galaxy, by default 50. It needs two or more random subsets, from which Ĉ
        is the LC estimate. Without them Ĉ is the sample covariance.

    Returns
    -------
    Dataset
        `mean`, `cov`, `model` = T and `empirical` = Ĉ; and `residual` (bin), which is
        Ĉ_ii / T_ii − 1, with `residual_error`. Its attrs hold `shrinkage` = λ; `p_value`, the
        chance of a worse fit if the model is true; and `misfit`, the rms fractional error of the
        model's variance over all modes, with its 95% upper limit `misfit_limit`.

    Examples
    --------
    >>> s = np.arange(30.0, 150.0, 4)
    >>> noise = np.random.default_rng(1).normal(size=(12, len(s))) / s
    >>> fitted = fitted_covariance(xr.Dataset({"xi": (("mock", "bin"), noise)}, {"s": ("bin", s)}))
    >>> bool(np.linalg.eigvalsh(fitted["cov"]).min() > 0), fitted.attrs["p_value"] > 0.01
    (True, True)
    """
    cov = FITTED.estimate(xi, m)
    if m is not None and not np.isclose(counted := cov.attrs.get("m", m), m):
        text = (
            f"This is the covariance for the M = {counted:g} that was counted, not for m = {m:g}."
        )
        warn(Note("other-m", text, "Another M needs two or more random subsets."))
    return cov


class Fitted(Method):
    name = title = "fitted"
    fewest_mocks = 10
    has_model = True
    why_no_correction = "A fitted covariance is far less noisy, and needs no correction."
    why_no_repair = "a fitted covariance needs no repair"

    def why_not(self, outline: Outline) -> str | None:
        why = why_not_fitted(outline.labels)
        if not why and outline.mocks is not None and outline.mocks < self.fewest_mocks:
            why = (
                f"it needs at least {self.fewest_mocks} mocks to test its model, and there are "
                f"{outline.mocks}"
            )
        return why and (
            f"There is no fitted covariance: {why}. Take LC or the sample covariance; `covflow "
            "reduce` can choose the method without counting again."
        )

    def estimate(self, xi: xr.Dataset, m: float | None) -> xr.Dataset:
        method = LC if has_subsets(xi) else SAMPLE
        estimate = method.estimate(xi, m)
        if why := self.why_not(Outline(estimate, mock_count(estimate))):
            raise InputError(why)
        method.require_usable(estimate)
        mocks = Contributions.of(estimate, xi)
        fit = JointFit.of(estimate, xi, mocks)
        empirical, noise = matrix(estimate), method.noise(estimate)
        shrinkage = choose_shrinkage(fit.matrix, empirical, mocks)
        variance, modelled = fit.matrix.diagonal(), as_modelled(noise, fit.matrix, fit.subtracted)
        return estimate.assign(
            cov=(MATRIX, shrinkage * fit.matrix + (1 - shrinkage) * empirical),
            model=(MATRIX, fit.matrix),
            empirical=(MATRIX, empirical),
            residual=("bin", empirical.diagonal() / variance - 1),
            residual_error=("bin", np.sqrt(modelled.diagonal_covariance().diagonal()) / variance),
        ).assign_attrs(
            method=self.name,
            estimate=method.name,
            shrinkage=shrinkage,
            **measure_misfit(noise, fit.matrix, fit.subtracted, fit.freedom),
        )

    def noise(self, cov: xr.Dataset) -> WishartSum:
        raise self.no_noise()

    def likelihood(self, cov: xr.Dataset, precision: np.ndarray, n_parameters: int) -> StudentT:
        # Shrinkage on held-out mocks leaves only the noise of the model's parameters, which adds
        # its mean square to the variance of a fit.
        dof = len(precision) / cov.attrs["model_error"] ** 2
        return StudentT(dof, dof + n_parameters)

    def empirical(self, cov: xr.Dataset) -> xr.Dataset:
        attrs = {key: value for key, value in cov.attrs.items() if key not in _OF_THE_FIT}
        kept = cov[[name for name in ("mean", "A", "B", "within", "predicted_B") if name in cov]]
        kept = kept.assign(cov=(MATRIX, matrix(cov, "empirical"))).drop_attrs(deep=False)
        return kept.assign_attrs(attrs, method=cov.attrs["estimate"])

    def contributions(self, cov: xr.Dataset, xi: xr.Dataset) -> Contributions:
        return Contributions.of(self.empirical(cov), xi)

    def refit(self, cov: xr.Dataset, xi: xr.Dataset, mocks: Contributions) -> Refit:
        fit = JointFit.of(self.empirical(cov), xi, mocks)
        return lambda held: fit.covariance_from(mocks.split(held)[0])

    def own_excess(
        self, cov: xr.Dataset, whiten: np.ndarray, axes: np.ndarray, to_parameters: np.ndarray
    ) -> np.ndarray:
        """The error of the model is taken to be the same in all modes."""
        shrinkage, (n_bins, n_parameters) = cov.attrs["shrinkage"], axes.shape
        square = certain_misfit(cov.attrs) ** 2 + cov.attrs["model_error"] ** 2
        of_model = square * (n_bins - n_parameters) / (n_bins + 1) * to_parameters @ to_parameters.T
        of_estimate = self._noise_of_estimate(cov, whiten).excess(axes, to_parameters)
        return (1 - shrinkage) ** 2 * of_estimate + shrinkage**2 * of_model

    def misfit(self, cov: xr.Dataset) -> Misfit | None:
        p_value, shrinkage = cov.attrs["p_value"], cov.attrs["shrinkage"]
        if p_value >= REJECTED_BELOW:
            return None
        noise = self._noise_of_estimate(cov, whitener(matrix(cov))).element_variance()
        of_model = (shrinkage * certain_misfit(cov.attrs)) ** 2
        chance = f"p = {p_value:.1g}" if p_value > 1e-9 else "p < 1e-9"
        return Misfit(
            f"The model does not fit the mocks ({chance}): its variances are off by about "
            f"{cov.attrs['misfit']:.0%}, and it has a weight of {shrinkage:.0%}.",
            float(of_model + (1 - shrinkage) ** 2 * noise.sum() / len(noise)),
        )

    def _noise_of_estimate(self, cov: xr.Dataset, whiten: np.ndarray) -> WishartSum:
        return _ESTIMATES[cov.attrs["estimate"]].noise(self.empirical(cov)).in_basis(whiten.T)


FITTED = Fitted()


@dataclass(frozen=True)
class JointFit:
    """The model of each statistic, as blocks of one matrix."""

    parts: list[tuple[tuple[np.ndarray, ...], ModelFit]]
    matrix: np.ndarray
    subtracted: np.ndarray  # the model of LC's c B

    @classmethod
    def of(cls, estimate: xr.Dataset, xi: xr.Dataset, mocks: Contributions) -> JointFit:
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
