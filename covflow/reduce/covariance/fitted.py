"""A model fitted to the mocks, and their own estimate shrunk toward it."""

from __future__ import annotations

import contextlib

import numpy as np
import xarray as xr

from covflow.errors import InputError, Note, warn
from covflow.reduce.covariance.cell_grid import why_not_fitted
from covflow.reduce.covariance.contributions import Contributions, choose_shrinkage
from covflow.reduce.covariance.joint_model import JointFit, Prior, prior_matrix
from covflow.reduce.covariance.lc import LC
from covflow.reduce.covariance.method import Known, Method, Misfit, Outline, Refit, StudentT
from covflow.reduce.covariance.misfit import (
    REJECTED_BELOW,
    as_modelled,
    certain_misfit,
    measure_misfit,
)
from covflow.reduce.covariance.patches import PATCHES
from covflow.reduce.covariance.probes import Calibration, Trust
from covflow.reduce.covariance.sample import SAMPLE
from covflow.reduce.covariance.wishart import WishartSum, is_definite, matrix, mock_count, whitener
from covflow.reduce.data_vector import Parents, has_subsets
from covflow.reduce.labels import MATRIX, curves

_OF_THE_FIT = {"estimate", "shrinkage", "shrinkage_in_fits", "cross_correlation"}
_OF_THE_FIT |= {"p_value", "misfit", "misfit_limit", "model_error"}
_OF_THE_ESTIMATE = ("mean", "A", "B", "within", "predicted_B", "noise_gain")
_ESTIMATES = {each.name: each for each in (PATCHES, LC, SAMPLE)}
_TRUST = Trust(even_at=60, most_noise=0.03)  # a variance of the model may be off by a third
_LEAST_S = 20  # Mpc/h, from which the model is known to serve a BAO fit
_NON_LINEAR_S, _FAR_OFF = 10, 0.35  # Mpc/h; and the misfit
_INDEPENDENT = 0.3  # the correlation of two statistics, up to which each is a sample of its own


def fitted_covariance(
    xi: xr.Dataset, m: float | None = None, prior: Prior | None = None
) -> xr.Dataset:
    """A covariance that is always positive definite, from 10 mocks or more.

    A model T with a few free parameters is fitted to the mocks' own estimate Ĉ (Fumagalli et al.
    2022), and Ĉ is shrunk toward it (Pope & Szapudi 2008):

        C = λ T + (1 − λ) Ĉ

    with the λ that predicts held-out mocks best. In the few directions that fits use, C then moves
    toward the scatter of the mocks' own fits, the further the more mocks there are. Ĉ comes from
    the patches where `xi` has them. `held_out_test` says whether C serves.

    Parameters
    ----------
    xi
        A Dataset whose `xi` (mock, bin) holds multipoles, ξ(s), wedges or the amplitudes of a
        basis. A table needs only the label `s`, in Mpc/h, and `ell` or `mu` where they apply.
    m
        The randoms per galaxy, by default 50. It needs two or more random subsets, from which Ĉ
        is made by LC. Without them Ĉ is for the randoms that were counted.
    prior
        A covariance Dataset or a matrix, from other mocks or from theory, for any statistic. T is
        then this times a gain that is smooth in the separation, and not the Gaussian model.

    Returns
    -------
    Dataset
        `mean`, `cov`, `model` = T and `empirical` = Ĉ; and `residual` (bin), which is
        Ĉ_ii / T_ii − 1, with `residual_error`. Its attrs hold `shrinkage` = λ, and
        `shrinkage_in_fits`, what is left of that in the directions of fits; `p_value`, the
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
    cov = Fitted(prior).estimate(xi, m)
    if m is not None and not np.isclose(counted := cov.attrs.get("m", m), m):
        text = (
            f"This is the covariance for the M = {counted:g} that was counted, not for m = {m:g}."
        )
        warn(Note("other-m", text, "Another M needs two or more random subsets."))
    return cov


class Fitted(Method):
    name = title = "fitted"
    fewest_mocks = 10
    has_model = is_approximate = True
    why_no_correction = "A fitted covariance is far less noisy, and needs no correction."
    why_no_repair = "a fitted covariance needs no repair"

    def __init__(self, prior: Prior | None = None) -> None:
        self.prior = prior

    def why_not(self, outline: Outline) -> str | None:
        why = why_not_fitted(outline.labels) if self.prior is None else None
        if not why and outline.mocks is not None and outline.mocks < self.fewest_mocks:
            why = (
                f"it needs at least {self.fewest_mocks} mocks to test its model, and there are "
                f"{outline.mocks}"
            )
        return why and (
            f'There is no fitted covariance: {why}. Take the method "patches", give a prior, or '
            "take LC or the sample covariance, which `covflow reduce` makes without counting again."
        )

    def estimate(self, xi: xr.Dataset, m: float | None) -> xr.Dataset:
        estimate = _estimate(xi, m)
        if why := self.why_not(Outline(estimate, mock_count(estimate))):
            raise InputError(why)
        _ESTIMATES[estimate.attrs["method"]].require_usable(estimate)
        prior = None if self.prior is None else prior_matrix(self.prior, estimate)
        fit, empirical = _Fit(estimate, xi, prior), matrix(estimate)
        model = fit.model
        variance = model.matrix.diagonal()
        modelled = as_modelled(fit.noise, model.matrix, model.subtracted)
        if prior is not None:
            estimate["prior"] = MATRIX, prior
        cov = estimate.assign(
            cov=(MATRIX, fit.matrix),
            model=(MATRIX, model.matrix),
            empirical=(MATRIX, empirical),
            residual=("bin", empirical.diagonal() / variance - 1),
            residual_error=("bin", np.sqrt(modelled.diagonal_covariance().diagonal()) / variance),
        )
        return cov.assign_attrs(
            method=self.name,
            estimate=estimate.attrs["method"],
            shrinkage=fit.shrinkage,
            shrinkage_in_fits=fit.shrinkage * (1 - fit.weight_in_fits),
            cross_correlation=model.cross_correlation,
            **measure_misfit(fit.noise, model.matrix, model.subtracted, model.freedom),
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
        kept = cov[[name for name in _OF_THE_ESTIMATE if name in cov]]
        kept = kept.assign(cov=(MATRIX, matrix(cov, "empirical"))).drop_attrs(deep=False)
        return kept.assign_attrs(attrs, method=cov.attrs["estimate"])

    def contributions(self, cov: xr.Dataset, xi: xr.Dataset) -> Contributions:
        return _ESTIMATES[cov.attrs["estimate"]].contributions(self.empirical(cov), xi)

    def refit(self, cov: xr.Dataset, xi: xr.Dataset) -> Refit:
        prior = matrix(cov, "prior") if "prior" in cov else None
        return _Fit(self.empirical(cov), xi, prior).without

    def own_excess(
        self, cov: xr.Dataset, whiten: np.ndarray, axes: np.ndarray, to_parameters: np.ndarray
    ) -> np.ndarray:
        """The error of the model is taken to be the same in all modes."""
        shrinkage, (n_bins, n_parameters) = cov.attrs["shrinkage"], axes.shape
        square = certain_misfit(cov.attrs) ** 2 + cov.attrs["model_error"] ** 2
        of_model = square * (n_bins - n_parameters) / (n_bins + 1) * to_parameters @ to_parameters.T
        of_estimate = self._noise_of_estimate(cov, whiten).excess(axes, to_parameters)
        return (1 - shrinkage) ** 2 * of_estimate + shrinkage**2 * of_model

    def tight_test(self, results: xr.Dataset) -> float:
        """Where the model is far off, a fault can hide between the directions that are tested."""
        is_linear = "s" in results.coords and results["s"].min() >= _NON_LINEAR_S
        is_far_off = not is_linear or certain_misfit(results.attrs) > _FAR_OFF
        return 0.055 if is_far_off else super().tight_test(results)

    def known_to_serve(self, results: xr.Dataset, *, is_bao: bool) -> Known | None:
        """The monopole alone on large scales, or a BAO fit, of samples that are independent."""
        if "prior" in results or results.attrs.get("cross_correlation", 0) > _INDEPENDENT:
            return None
        is_monopole = all(not (curve.ell or curve.across) for curve in curves(results))
        if "s" in results.coords and results["s"].min() >= _LEAST_S and (is_bao or is_monopole):
            return Known("a BAO fit", "the method is known to get such a fit right")
        return None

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


class _Fit:
    """The model, the shrinkage toward it and the calibration, for all mocks or most of them."""

    def __init__(self, estimate: xr.Dataset, xi: xr.Dataset, prior: np.ndarray | None) -> None:
        method, empirical = _ESTIMATES[estimate.attrs["method"]], matrix(estimate)
        self.noise = method.noise(estimate)
        self.parts = parts = method.parts(estimate, xi)
        self.model = JointFit.of(estimate, xi, self.noise, prior)
        self.shrinkage = weight = choose_shrinkage(self.model.matrix, empirical, parts)
        shrunk = weight * self.model.matrix + (1 - weight) * empirical

        def without(held: np.ndarray) -> np.ndarray:
            if not held.any():
                return shrunk
            rest = parts.without(held[parts.owners]).estimate()
            rest = weight * self.model.matrix + (1 - weight) * rest
            return rest if is_definite(rest) else self.model.matrix

        owners = np.unique(parts.owners)
        calibration = Calibration.of(estimate, without, parts.by_mock, owners, self.noise, _TRUST)
        assert calibration
        self.calibration = calibration
        shift, self.weight_in_fits = calibration.shift(shrunk, np.zeros(mock_count(estimate), bool))
        self.matrix = shrunk + shift

    def without(self, held: np.ndarray) -> np.ndarray:
        rest = self.parts.without(held[self.parts.owners])
        model = self.model.refitted(empirical := rest.estimate())
        weight = choose_shrinkage(model, empirical, rest)
        shrunk = weight * model + (1 - weight) * empirical
        return shrunk + self.calibration.shift(shrunk, held)[0]


def _estimate(xi: xr.Dataset, m: float | None) -> xr.Dataset:
    """From the patches, if there are enough of them to be less noisy than the whole mocks."""
    if isinstance(xi, xr.Dataset) and "xi_patch" in xi and len(Parents.of(xi)) > 1:
        with contextlib.suppress(InputError):  # as when none of the mocks that are selected is cut
            estimate = PATCHES.estimate(xi, m)
            if estimate.attrs["n_cut"] > 3 and estimate.attrs["dof"] > mock_count(estimate):
                return estimate
    return (LC if has_subsets(xi) else SAMPLE).estimate(xi, m)
