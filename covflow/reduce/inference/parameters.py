"""How the noise of a covariance widens the errors of fitted parameters."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import astuple, dataclass

import numpy as np
import scipy
import xarray as xr
from numpy.typing import ArrayLike

from covflow.errors import InputError, Note, listing, suggest, warn
from covflow.reduce.covariance.definite import require_definite
from covflow.reduce.covariance.lc import MockLimits, mock_limits
from covflow.reduce.covariance.methods import method_of
from covflow.reduce.covariance.wishart import WishartSum, matrix, whitener
from covflow.reduce.labels import name_bins, on_bins

Derivatives = ArrayLike | xr.DataArray | Callable[..., ArrayLike]

_RELATIVE_STEP = 1e-3  # wide enough to step over the rounding of an interpolated model


def derivative_table(
    cov: xr.Dataset,
    derivatives: Derivatives,
    fiducial: Mapping[str, float] | None,
    steps: Mapping[str, float] | None,
) -> xr.DataArray:
    """Finite derivatives (bin, parameter) on the bins of `cov`, with labelled parameters."""
    if callable(derivatives):
        derivatives = _differentiate(cov, derivatives, fiducial, steps or {})
    elif fiducial is not None or steps is not None:
        raise InputError("fiducial and steps go with a model function, not with derivatives.")
    table = _labelled(on_bins(cov, derivatives, "The table of derivatives"))
    n_bins, n_parameters = table.shape
    if n_bins != cov.sizes["bin"] or not 0 < n_parameters <= n_bins:
        raise InputError(
            f"The derivatives have shape {table.shape}. They need one row for each of the "
            f"covariance's {cov.sizes['bin']} bins, and one column for each of at most that many "
            "parameters."
        )
    bad = ~np.isfinite(table.values)
    if bad.any():
        raise InputError(
            f"The derivatives by {name_parameters(table, bad.any(axis=0))} are not finite in "
            f"{name_bins(cov, bad.any(axis=1))}."
        )
    return table


def name_parameters(table: xr.DataArray, chosen: np.ndarray) -> str:
    return listing(f"parameter {name!r}" for name in table["parameter"].values[chosen].tolist())


def _labelled(derivatives: ArrayLike | xr.DataArray) -> xr.DataArray:
    if isinstance(derivatives, xr.DataArray) and "bin" in derivatives.dims:
        table = derivatives.transpose("bin", ...)
    else:
        try:
            table = xr.DataArray(np.asarray(derivatives, dtype=float))
        except (TypeError, ValueError) as error:
            raise InputError(f"The derivatives must be an array of numbers: {error}.") from None
    if table.ndim == 1:
        table = table.expand_dims("parameter", axis=1)
    if table.ndim != 2:
        raise InputError(f"The derivatives need dimensions (bin, parameter), not {table.shape}.")
    coords = {
        name: label.variable for name, label in table.coords.items() if label.dims == ("bin",)
    }
    names = table[table.dims[1]].values
    return xr.DataArray(
        np.asarray(table, dtype=float), {**coords, "parameter": names}, ("bin", "parameter")
    )


def _differentiate(
    cov: xr.Dataset,
    model: Callable[..., ArrayLike],
    fiducial: Mapping[str, float] | None,
    steps: Mapping[str, float],
) -> xr.DataArray:
    if not isinstance(fiducial, Mapping) or not fiducial:
        raise InputError("A model function needs its parameters' values: fiducial={'bias': 2.0}.")
    for name, step in steps.items():
        if name not in fiducial:
            raise InputError(f"steps names {name!r}, fiducial does not. {suggest(name, fiducial)}")
        if not 0 < step < np.inf:
            raise InputError(f"The step in {name!r} must be a positive number, not {step}.")
    columns = []
    for name, value in fiducial.items():
        step = steps.get(name, _RELATIVE_STEP * (abs(value) or 1))
        above, below = (
            np.array(on_bins(cov, model(**{**fiducial, name: value + shift}), "The model"), float)
            for shift in (step, -step)
        )
        if above.ndim != 1:
            raise InputError(f"The model must return one value per bin, not shape {above.shape}.")
        columns.append((above - below) / (2 * step))
    return xr.DataArray(
        np.column_stack(columns), {"parameter": list(fiducial)}, ("bin", "parameter")
    )


_BATCH_ELEMENTS = 1_000_000
_NEGLIGIBLE = 0.01  # a share of draws without an inverse


def parameter_covariance(
    cov: xr.Dataset,
    derivatives: Derivatives,
    *,
    fiducial: Mapping[str, float] | None = None,
    steps: Mapping[str, float] | None = None,
    draws: int | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """The scatter of the parameters that are fitted with a noisy covariance.

    With F = βᵀC⁻¹β, W = F⁻¹βᵀC⁻¹ and X = C⁻¹ − C⁻¹βW, to first order in 1 / N,

        ⟨δp δpᵀ⟩ = F⁻¹ + [g(D) + c² g(B) / (K − 1)] / (N − 1),    g(U) = W (U X U + U tr(X U)) Wᵀ

    with D and c as in `covcov`. This follows Eq. 49 of Keihänen et al. 2022, but see
    docs/methods/methods.md. A warning says when N is too small for first order.

    A fitted covariance has (1 − λ)² of that first-order noise. To this is added the error of its
    model, as far as the mocks show it, taken to be the same in all modes. It needs no `draws`.
    What the model gets wrong in just these directions cannot be included; see `held_out_test`.

    Parameters
    ----------
    cov
        A covariance Dataset.
    derivatives
        β (bin, parameter), or a function that takes the parameters by name and returns ξ (bin).
    fiducial
        The values of the parameters at which a function is differentiated, by central differences.
    steps
        By parameter; by default 0.001 of each value, or 0.001 where the value is 0.
    draws, seed
        The exact answer for Gaussian ξ is the mean of Ŵ C Ŵᵀ over this many Wishart draws of the
        estimate. Those that are not positive definite are left out. If they are over 1%,
        attrs["order"] is "partial" instead of "exact", and the inflation is only a lower bound.

    Returns
    -------
    Dataset
        `cov` and `ideal` = F⁻¹ (parameter, parameter2) and `inflation` (parameter), the ratio of
        their error bars. With `draws` also `inflation_error`, the Monte Carlo error, and
        `not_positive_definite`, the share of draws left out.

    Examples
    --------
    >>> cov = xr.Dataset(
    ...     {"cov": (("bin", "bin2"), np.eye(22))}, attrs={"method": "sample", "n_mocks": 1001}
    ... )
    >>> round(parameter_covariance(cov, np.ones(22))["inflation"].item() ** 2, 6)
    1.021
    """
    if draws is not None and (not isinstance(draws, int | np.integer) or draws < 2):
        raise InputError(f"draws must be a whole number of at least 2, not {draws!r}.")
    require_definite(cov)
    table = derivative_table(cov, derivatives, fiducial, steps)
    result, notes = scatter_of_fits(cov, table, draws, seed)
    warn(*notes)
    return result


def scatter_of_fits(
    cov: xr.Dataset, table: xr.DataArray, draws: int | None = None, seed: int = 0
) -> tuple[xr.Dataset, list[Note]]:
    """`parameter_covariance` of a definite matrix, and what is to be said of it."""
    method, whiten = method_of(cov), whitener(matrix(cov))
    axes, to_parameters = signal_axes(table.copy(data=whiten @ table.values))
    if (excess := method.own_excess(cov, whiten, axes, to_parameters)) is not None:
        attrs = {**cov.attrs, "order": method.name}
        return _result(table, to_parameters @ to_parameters.T, excess, attrs, {}), []
    fit = _LinearFit.of(method.noise(cov), table)
    attrs = {**cov.attrs, "mocks_for_first_order": fit.limits.first_order}
    return _drawn(fit, table, attrs, draws, seed) if draws else _first_order(fit, table, attrs)


def _first_order(
    fit: _LinearFit, table: xr.DataArray, attrs: dict
) -> tuple[xr.Dataset, list[Note]]:
    result = _result(table, fit.ideal, fit.first_order_excess(), attrs | {"order": "first"}, {})
    mocks, limits = fit.estimate.n_mocks, fit.limits
    if mocks >= limits.first_order or not fit.n_spare:
        return result, []
    text = (
        f"First order understates the inflation with {mocks:,} mocks; it holds from about "
        f"{limits.first_order:,}."
    )
    if mocks < limits.definite:
        edge = "So near the edge of having no inverse, the true inflation has no bound."
        return result, [Note("unbounded-inflation", f"{text} {edge}")]
    return result, [Note("first-order", text, "Set draws = 2000 for the exact answer.")]


def _drawn(
    fit: _LinearFit, table: xr.DataArray, attrs: dict, draws: int, seed: int
) -> tuple[xr.Dataset, list[Note]]:
    excesses, notes = fit.drawn_excesses(draws, np.random.default_rng(seed)), []
    failed = 1 - len(excesses) / draws
    fault = (
        f"{failed:.1%} of the {draws:,} drawn covariances are not positive definite; about "
        f"{fit.limits.definite:,} mocks would bring that under 1%."
    )
    if len(excesses) < 2:
        raise InputError(f"{fault} Too few are left to average.")
    for weight, scale, _ in fit.estimate.terms[-1:] if fit.estimate.has_b else ():
        if (lowest := abs(weight) * np.linalg.eigvalsh(scale)[0]) < -0.01:
            text = (
                f"B has a negative eigenvalue, worth {-lowest:.0%} of that mode's variance, which "
                "the draws take as zero."
            )
            notes.append(Note("negative-b", text, "Some bins may hold too few pairs for LC."))
    if failed > _NEGLIGIBLE:
        text = f"{fault} The inflation is the mean over the others, so only a lower bound."
        notes.append(Note("unbounded-inflation", text))
    ratios = excesses.diagonal(axis1=1, axis2=2) / fit.ideal.diagonal()
    error = ratios.std(axis=0, ddof=1) / np.sqrt(len(ratios))
    extra = {
        "inflation_error": ("parameter", error / (2 * np.sqrt(1 + ratios.mean(axis=0)))),
        "not_positive_definite": failed,
    }
    order = "partial" if failed > _NEGLIGIBLE else "exact"
    attrs = attrs | {"order": order, "draws": int(draws), "seed": seed}
    return _result(table, fit.ideal, excesses.mean(axis=0), attrs, extra), notes


def _result(
    table: xr.DataArray, ideal: np.ndarray, excess: np.ndarray, attrs: dict, extra: dict
) -> xr.Dataset:
    square, names = ("parameter", "parameter2"), table["parameter"].values
    return xr.Dataset(
        {
            "cov": (square, ideal + excess),
            "ideal": (square, ideal),
            "inflation": ("parameter", np.sqrt(1 + excess.diagonal() / ideal.diagonal())),
            **extra,
        },
        {"parameter": names, "parameter2": names},
        attrs,
    )


def signal_axes(whitened: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal axes that span whitened derivatives, and the map from amplitude to parameter."""
    # Unit columns, so that the parameters' units do not decide what counts as degenerate.
    lengths = np.linalg.norm(whitened.values, axis=0)
    if not lengths.all():
        raise InputError(
            f"The derivatives by {name_parameters(whitened, lengths == 0)} are zero in every bin. "
            "Leave out what the model does not depend on."
        )
    axes, strengths, mixtures = np.linalg.svd(whitened.values / lengths, full_matrices=False)
    # The threshold lies above the rounding of derivatives that were stored in single precision.
    unconstrained = mixtures[strengths < 1e-7 * strengths[0]]
    if len(unconstrained):
        involved = np.abs(unconstrained).max(axis=0) > 1e-4
        raise InputError(
            f"The derivatives by {name_parameters(whitened, involved)} are degenerate: a "
            "combination of them changes no bin. Fix one of these parameters."
        )
    return axes, mixtures.T / strengths / lengths[:, None]


@dataclass(frozen=True)
class _LinearFit:
    """A fit in the basis where C = I and the model moves only the last amplitudes.

    The first `n_spare` amplitudes are pure noise. An estimate Ĉ wrongly finds them correlated with
    the last ones, and the fit then adds T = Ĉ₂₁ Ĉ₁₁⁻¹ times that noise to what it measures.
    """

    estimate: WishartSum
    to_parameters: np.ndarray
    n_spare: int

    @classmethod
    def of(cls, estimate: WishartSum, derivatives: xr.DataArray) -> _LinearFit:
        mean = estimate.mean
        sigma = np.sqrt(mean.diagonal())
        values, vectors = np.linalg.eigh(mean / np.outer(sigma, sigma))
        whiten = vectors / np.sqrt(values) / sigma[:, None]
        rotation, to_parameters = signal_axes(derivatives.copy(data=whiten.T @ derivatives.values))
        n_bins, n_parameters = rotation.shape
        spare = np.linalg.qr(rotation, mode="complete").Q[:, n_parameters:]
        basis = whiten @ np.hstack([spare, rotation])
        return cls(estimate.in_basis(basis), to_parameters, n_bins - n_parameters)

    @property
    def ideal(self) -> np.ndarray:
        return self.to_parameters @ self.to_parameters.T

    @functools.cached_property
    def limits(self) -> MockLimits:
        """They err on the safe side where mocks are observed several times."""
        pooled, (first, *_) = self.estimate.pooled.mean, self.estimate.terms
        shares, subsets = np.zeros(len(pooled)), 1
        if self.estimate.has_b:
            # With C = I, the eigenvalues of D are 1 / (1 − r).
            shares = 1 - 1 / np.linalg.eigvalsh(pooled).clip(min=1)
            subsets = max(int(self.estimate.terms[-1].dof_per_mock / first.dof_per_mock), 1) + 1
        edge, *counts = astuple(mock_limits(shares, subsets))
        worth = first.dof_per_mock  # of each mock, which is far above 1 for its patches
        return MockLimits(edge / worth, *(math.ceil(count / worth) for count in counts))

    def first_order_excess(self) -> np.ndarray:
        axes = np.eye(self.n_spare + len(self.to_parameters))[:, self.n_spare :]
        return self.estimate.excess(axes, self.to_parameters)

    def drawn_excesses(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Ŵ C Ŵᵀ − F⁻¹ for each of the drawn estimates that is positive definite."""
        n, n_parameters = self.n_spare, len(self.to_parameters)
        draw = self.estimate.sampler(rng)
        batch = max(1, _BATCH_ELEMENTS // (n + n_parameters) ** 2)
        excesses = []
        for start in range(0, draws, batch):
            for drawn in draw(min(batch, draws - start)):
                # LAPACK directly: it reports a failed factorisation without the cost of raising.
                factor, failed = scipy.linalg.lapack.dpotrf(drawn, lower=True)
                if failed:
                    continue
                leak = factor[n:, :n].T
                if n:
                    leak, _ = scipy.linalg.lapack.dtrtrs(factor[:n, :n], leak, lower=True, trans=1)
                shift = leak @ self.to_parameters.T
                excesses.append(shift.T @ shift)
        return np.reshape(excesses, (-1, n_parameters, n_parameters))
