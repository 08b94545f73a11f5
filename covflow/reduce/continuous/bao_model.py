"""The isotropic BAO model, ξ(r) = B² ξ_t(α r) + a₁ / r² + a₂ / r + a₃ (Anderson et al. 2014)."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from covflow.errors import InputError
from covflow.reduce.continuous.amplitudes import fine_edges, fitted_range, values_for
from covflow.reduce.continuous.bases import Basis, Functions, checked_range, evaluate, rising
from covflow.reduce.continuous.basis_bins import average
from covflow.reduce.labels import bin_coords

Template = Callable[[np.ndarray], ArrayLike] | tuple[ArrayLike, ArrayLike]  # ξ(r), or r and ξ

PARAMETERS = ("alpha", "b2", "a1", "a2", "a3")
_K0, _K1, _K2, _K3 = 0.1, 10.0, 0.1, 0.001  # the scales of Storey-Fisher & Hogg, Appendix C
_SAMPLES = 2000


class Dilated:
    """ξ_t(α r) and its derivative in α, for r from `low` to `high` and α within `alphas`."""

    def __init__(
        self, template: Template, low: float, high: float, alphas: Sequence[float]
    ) -> None:
        from scipy.interpolate import CubicSpline

        if low <= 0:
            raise InputError("the BAO model has a term 1 / r², so its range must start above 0.")
        first, last = low * min(alphas), high * max(alphas)
        if callable(template):
            r, function = np.linspace(first, last, _SAMPLES), template
        elif isinstance(template, tuple | list) and len(template) == 2:
            r, function = (
                rising(template[0], "the separations of a template"),
                lambda _: template[1],
            )
        else:
            raise InputError("a template is a function xi(r), or a pair of arrays (r, xi).")
        try:
            xi = evaluate(function, r)
        except InputError as error:
            raise InputError(f"the template must give one finite xi for each r: {error}") from None
        if xi.shape[1] > 1:
            raise InputError(f"the template must give one xi for each r, not {xi.shape[1]}.")
        if r[0] > first or r[-1] < last:
            raise InputError(
                f"the template runs from r = {r[0]:g} to {r[-1]:g}, but alpha from {min(alphas):g} "
                f"to {max(alphas):g} needs it from {first:g} to {last:g}."
            )
        self._moment = CubicSpline(r, r**2 * xi[:, 0])
        self._integral = self._moment.antiderivative()

    def at(self, alpha: float, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = alpha * r
        xi = self._moment(x) / x**2
        return xi, (self._moment(x, 1) / x - 2 * xi) / alpha

    def in_bins(self, alpha: ArrayLike, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """(..., bin, 5): the mean over each shell of ξ_t(α r), its derivative, 1 / r², 1 / r, 1."""
        alpha = np.asarray(alpha, dtype=float)[..., None]
        shell = (high**3 - low**3) / 3
        volume = alpha**3 * shell
        xi = (self._integral(alpha * high) - self._integral(alpha * low)) / volume
        ends = high * self._moment(alpha * high) - low * self._moment(alpha * low)
        broadband = (high - low) / shell, (high**2 - low**2) / (2 * shell), 1.0
        return np.stack(
            np.broadcast_arrays(xi, ends / volume - 3 * xi / alpha, *broadband), axis=-1
        )


def bao_basis(template: Template, *, range: Sequence[float], alpha: float = 1.0) -> Basis:
    """ξ_t(α r), 0.1 ∂ξ_t(α r) / ∂α, 10 / r², 0.1 / r and 0.001 (Storey-Fisher & Hogg, Eq. 18).

    With amplitudes B² and C of the first two, the best α is near `alpha` + 0.1 C / B².

    Parameters
    ----------
    template : callable or (array, array)
        ξ_t(r), or a table of r and ξ_t.
    range : (float, float)
        The lowest and the highest separation, both above 0.
    alpha : float
        The α at which the template and its derivative are taken.

    Returns
    -------
    Basis

    Examples
    --------
    >>> bao_basis(lambda r: r, range=(1, 9), alpha=2)([5]).round(6).tolist()
    [[10.0, 0.5, 0.4, 0.02, 0.001]]
    """
    dilated = Dilated(template, *checked_range(range), [_checked_alpha(alpha)])

    def functions(r: np.ndarray) -> np.ndarray:
        xi, slope = dilated.at(alpha, r)
        return np.column_stack([xi, _K0 * slope, _K1 / r**2, _K2 / r, np.full(len(r), _K3)])

    return Basis(functions, range=range)


class BinnedModel:
    """The five terms in the bins of ξ(s) or the monopole, or as amplitudes of `basis`."""

    def __init__(
        self, data: xr.Dataset, template: Template, alphas: Sequence[float], basis: Functions | None
    ) -> None:
        labels = {name: values for name, (_, values) in bin_coords(data).items()}
        if "s_low" not in labels or not np.isfinite(labels["s_low"]).all():
            raise InputError("the BAO model needs bins in s, with coordinates s_low and s_high.")
        if "mu" in labels or np.any(labels.get("ell", 0) != 0):
            raise InputError("the BAO model is isotropic: measure xi(s), or ells = [0] alone.")
        if basis is None and "component" in labels:
            raise InputError("these are amplitudes, so pass the basis they were measured with.")
        self.low, self.high = labels["s_low"], labels["s_high"]
        self.to_amplitudes = None
        if basis is not None:
            edges = fine_edges(basis, *fitted_range(data)[1:])
            self.low, self.high = edges[:-1], edges[1:]
            values_for(data, basis, edges[1:2])
            found = average(basis, edges)
            self.to_amplitudes = np.linalg.solve(
                found.binned_products, found.means.T * found.shares
            )
        self.dilated = Dilated(template, self.low.min(), self.high.max(), alphas)

    def __call__(self, alpha: ArrayLike) -> np.ndarray:
        terms = self.dilated.in_bins(alpha, self.low, self.high)
        return terms if self.to_amplitudes is None else self.to_amplitudes @ terms


def bao_derivatives(
    cov: xr.Dataset,
    template: Template,
    *,
    basis: Functions | None = None,
    alpha: float = 1.0,
    b2: float = 1.0,
) -> xr.DataArray:
    """The derivatives of the isotropic BAO model, ready for `parameter_covariance`.

    The model is ξ(r) = B² ξ_t(α r) + a₁ / r² + a₂ / r + a₃, averaged over the volume of each bin.

    Parameters
    ----------
    cov : xarray.Dataset
        A covariance of ξ(s), of the monopole or of amplitudes, which gives the bins.
    template : callable or (array, array)
        ξ_t(r), or a table of r and ξ_t.
    basis : Basis or callable, optional
        For a covariance of amplitudes, the functions that they were measured with.
    alpha, b2 : float
        The α and the B² at which the derivatives are taken.

    Returns
    -------
    xarray.DataArray
        (bin, parameter), for alpha, b2, a1, a2 and a3.
    """
    terms = BinnedModel(cov, template, [_checked_alpha(alpha)], basis)(alpha)
    columns = terms[:, [1, 0, 2, 3, 4]] * [b2, 1, 1, 1, 1]
    labels = {**bin_coords(cov), "parameter": list(PARAMETERS)}
    return xr.DataArray(columns, labels, ("bin", "parameter"))


def _checked_alpha(alpha: float) -> float:
    if not 0 < alpha < math.inf:
        raise InputError(f"alpha must be a number above 0, not {alpha!r}.")
    return alpha
