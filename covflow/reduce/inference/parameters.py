"""How the noise of a covariance widens the errors of fitted parameters."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy
import xarray as xr

from covflow.errors import InputError, warn
from covflow.reduce.covariance.definite import require_definite
from covflow.reduce.covariance.fitted import empirical_estimate
from covflow.reduce.covariance.lowest_eigenvalue import MockLimits, mock_limits
from covflow.reduce.covariance.misfit import certain_misfit
from covflow.reduce.covariance.model_fit import whitener
from covflow.reduce.covariance.wishart import WishartSum, matrix, method_of, wishart_sum
from covflow.reduce.inference.derivatives import Derivatives, derivative_table, name_parameters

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

    `derivatives` is β (bin, parameter), as an array or a DataArray, or a function that takes the
    parameters by name and returns ξ (bin). A function is differentiated at `fiducial` by central
    differences, with `steps` (by default 0.001 of each value, or 0.001 where the value is 0).

    With F = βᵀC⁻¹β, W = F⁻¹βᵀC⁻¹ and X = C⁻¹ − C⁻¹βW, to first order in 1 / N,

        ⟨δp δpᵀ⟩ = F⁻¹ + [g(D) + c² g(B) / (K − 1)] / (N − 1),    g(U) = W (U X U + U tr(X U)) Wᵀ

    with D and c as in `covcov`. This follows Eq. 49 of Keihänen et al. 2022, but see
    docs/methods/methods.md. A warning says when N is too small for first order. `draws`
    gives the exact answer for Gaussian ξ instead: the mean of Ŵ C Ŵᵀ over that many Wishart draws
    of the estimate. Draws that are not positive definite are left out. If they are over 1%,
    attrs["order"] is "partial" instead of "exact", and the inflation is only a lower bound.

    A fitted covariance has (1 − λ)² of that first-order noise. To this is added the error of its
    model, as far as the mocks show it, taken to be the same in all modes. It needs no `draws`.

    The result holds `cov` and `ideal` = F⁻¹ (parameter, parameter2) and `inflation` (parameter),
    the ratio of their error bars. With `draws` it also holds `inflation_error`, the Monte Carlo
    error, and `not_positive_definite`, the share of draws left out.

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
    if method_of(cov) == "fitted":
        return _result(table, *_fitted_scatter(cov, table), {**cov.attrs, "order": "fitted"}, {})
    fit = _LinearFit.of(wishart_sum(cov), table)
    limits = fit.limits()
    attrs = {**cov.attrs, "mocks_for_first_order": limits.first_order}
    extra: dict[str, object] = {}
    if draws is None:
        excess = fit.first_order_excess()
        attrs["order"] = "first"
        if fit.estimate.n_mocks < limits.first_order and fit.n_spare:
            warn(
                f"First order understates the inflation with {fit.estimate.n_mocks:,} mocks; it "
                f"holds from about {limits.first_order:,}. {_better_answer(fit, limits)}"
            )
    else:
        excesses = fit.drawn_excesses(draws, np.random.default_rng(seed))
        failed = 1 - len(excesses) / draws
        fault = (
            f"{failed:.1%} of the {draws:,} drawn covariances are not positive definite; about "
            f"{limits.definite:,} mocks would bring that under 1%."
        )
        if len(excesses) < 2:
            raise InputError(f"{fault} Too few are left to average.")
        if failed > _NEGLIGIBLE:
            warn(f"{fault} The inflation is the mean over the others, so only a lower bound.")
        excess = excesses.mean(axis=0)
        ratios = excesses.diagonal(axis1=1, axis2=2) / fit.ideal.diagonal()
        error = ratios.std(axis=0, ddof=1) / np.sqrt(len(ratios))
        extra = {
            "inflation_error": ("parameter", error / (2 * np.sqrt(1 + ratios.mean(axis=0)))),
            "not_positive_definite": failed,
        }
        order = "partial" if failed > _NEGLIGIBLE else "exact"
        attrs |= {"order": order, "draws": int(draws), "seed": seed}
    return _result(table, fit.ideal, excess, attrs, extra)


def _better_answer(fit: "_LinearFit", limits: MockLimits) -> str:
    if fit.estimate.n_mocks < limits.definite:
        return "So near the edge of having no inverse, the true inflation has no bound."
    return "Pass draws=2000 for the exact answer."


def _fitted_scatter(cov: xr.Dataset, table: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """F⁻¹, and what the errors of the estimate and of the model add to it."""
    whiten, shrinkage = whitener(matrix(cov)), cov.attrs["shrinkage"]
    axes, to_parameters = signal_axes(table.copy(data=whiten @ table.values))
    ideal, (n_bins, n_parameters) = to_parameters @ to_parameters.T, axes.shape
    noise = wishart_sum(empirical_estimate(cov)).in_basis(whiten.T)
    misfit = certain_misfit(cov.attrs)
    of_model = (misfit**2 + cov.attrs["model_error"] ** 2) * (n_bins - n_parameters) / (n_bins + 1)
    of_estimate = first_order_excess(noise, axes, to_parameters)
    return ideal, (1 - shrinkage) ** 2 * of_estimate + shrinkage**2 * of_model * ideal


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


def first_order_excess(
    whitened: WishartSum, axes: np.ndarray, to_parameters: np.ndarray
) -> np.ndarray:
    """⟨δp δpᵀ⟩ − F⁻¹ in a basis where C = I, so that X projects out the signal's `axes`."""

    def g(scale: np.ndarray) -> np.ndarray:
        image = scale @ axes
        within = axes.T @ image
        return image.T @ image - within @ within + within * (scale.trace() - within.trace())

    return to_parameters @ whitened.second_moment(g) @ to_parameters.T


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
    def of(cls, estimate: WishartSum, derivatives: xr.DataArray) -> "_LinearFit":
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

    def limits(self) -> MockLimits:
        """They err on the safe side where mocks are observed several times."""
        pooled = self.estimate.pooled.mean
        if not self.estimate.has_b:
            return mock_limits(np.zeros(len(pooled)), 1)
        # With C = I, the eigenvalues of D are 1 / (1 − r).
        shares = 1 - 1 / np.linalg.eigvalsh(pooled).clip(min=1)
        return mock_limits(shares, int(self.estimate.terms[-1].dof_per_mock) + 1)

    def first_order_excess(self) -> np.ndarray:
        axes = np.eye(self.n_spare + len(self.to_parameters))[:, self.n_spare :]
        return first_order_excess(self.estimate, axes, self.to_parameters)

    def drawn_excesses(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Ŵ C Ŵᵀ − F⁻¹ for each of the drawn estimates that is positive definite."""
        n, n_parameters = self.n_spare, len(self.to_parameters)
        for weight, scale, _ in self.estimate.terms[-1:] if self.estimate.has_b else ():
            if (lowest := abs(weight) * np.linalg.eigvalsh(scale)[0]) < -0.01:
                warn(
                    f"B has a negative eigenvalue, worth {-lowest:.0%} of that mode's variance, "
                    "which the draws take as zero. Some bins may hold too few pairs for LC."
                )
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
