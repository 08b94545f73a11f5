"""Fitting the Gaussian model to an estimate of the covariance, by Fisher scoring.

The loss is (N − 1) [tr(V⁻¹ Ŝ) + ln det V] plus weak priors, with V = T + R and Ŝ = Ĉ + R. It needs
no inverse of Ĉ. R is zero for a sample covariance. For LC it is a model of the noise c B that was
subtracted, which gives each mode its proper weight and bounds the loss from below. An error in R
costs precision and brings no bias.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from covflow.reduce.covariance.gaussian_model import GaussianModel, Shape

_MOST_STEPS = 40
_SETTLED = 0.1  # a gain in the loss, which is a χ²
_DIFFERENCE = 1e-4  # of a parameter
_FIRST_POWERS = (-3.0, -1.0, 1.0, 3.0)


@dataclass(frozen=True)
class ModelFit:
    model: GaussianModel
    parameters: np.ndarray
    matrix: np.ndarray
    estimate: np.ndarray
    responses: np.ndarray  # (parameter, element): how each follows the estimate
    freedom: float  # the number of parameters that the mocks, and not the priors, decide

    @property
    def log_amplitude(self) -> float:
        return float(Shape(*self.parameters).log_amplitude)

    def refitted(self, estimate: np.ndarray) -> np.ndarray:
        """The model for an estimate from most of the same mocks, which one step reaches."""
        step = self.responses @ (estimate - self.estimate).ravel()
        return self.model(self.parameters + _limited(step, self.model.widths))


def fit_model(
    model: GaussianModel,
    estimate: np.ndarray,
    dof: float,
    *,
    subtracted: np.ndarray | float = 0.0,
    log_amplitude: float | None = None,
) -> ModelFit:
    """`log_amplitude` is a rough guess, without which a noisy LC estimate could send it to zero."""
    centres, widths, target = model.centres, model.widths, estimate + subtracted
    starts = []
    for log_power in _FIRST_POWERS:
        start = Shape(*centres)._replace(log_power=log_power)
        unit = model(np.array(start)).diagonal()
        scale = np.mean(np.abs(estimate.diagonal()) / unit)
        starts.append(np.array(start._replace(log_amplitude=np.log(scale))))
    centres[0] = starts[0][0]
    if log_amplitude is not None:
        centres[0], widths[0] = log_amplitude, 1.0

    def loss(parameters: np.ndarray) -> float:
        try:
            inverse, log_determinant = _inverted(model(parameters) + subtracted)
        except scipy.linalg.LinAlgError:
            return np.inf
        prior = np.sum(((parameters - centres) / widths) ** 2)
        return float(dof * (np.vdot(inverse, target) + log_determinant) + prior)

    lowest, parameters = min(((loss(start), start) for start in starts), key=lambda pair: pair[0])
    for steps_left in reversed(range(_MOST_STEPS)):
        matrix = model(parameters)
        inverse, _ = _inverted(matrix + subtracted)
        products = _tangents(model, parameters, matrix) @ inverse
        count = len(products)
        fisher = dof * products.reshape(count, -1) @ products.mT.reshape(count, -1).T
        curvature = fisher + np.diag(2 / widths**2)
        slope = dof * products.reshape(count, -1) @ (inverse @ (estimate - matrix)).ravel()
        slope -= 2 * (parameters - centres) / widths**2
        step = np.linalg.solve(curvature, slope)
        if step @ slope / 2 < _SETTLED or not steps_left:
            break
        step = _limited(step, widths)
        trials = (parameters + step / 2**halvings for halvings in range(12))
        better = next(((value, trial) for trial in trials if (value := loss(trial)) < lowest), None)
        if better is None or better[0] > lowest - _SETTLED / 10:
            break
        lowest, parameters = better
    responses = dof * np.linalg.inv(curvature) @ (inverse @ products).reshape(count, -1)
    freedom = np.trace(np.linalg.solve(curvature, fisher))
    return ModelFit(model, parameters, matrix, estimate, responses, float(freedom))


def _limited(step: np.ndarray, widths: np.ndarray) -> np.ndarray:
    return step / max(1, np.max(np.abs(step) / np.minimum(2 * widths, 2)))


def _tangents(model: GaussianModel, parameters: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    tangents = np.empty((len(parameters), *matrix.shape))
    tangents[0] = matrix
    # Last to first, so that the model's costly term is reused for as long as possible.
    for index in range(len(parameters) - 1, 0, -1):
        moved = parameters + _DIFFERENCE * (np.arange(len(parameters)) == index)
        tangents[index] = (model(moved) - matrix) / _DIFFERENCE
    return tangents


def _inverted(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse and ln det."""
    whiten = whitener(matrix)
    return whiten.T @ whiten, -2 * float(np.log(whiten.diagonal()).sum())


def whitener(matrix: np.ndarray) -> np.ndarray:
    """The triangular W for which W matrix Wᵀ = I."""
    return scipy.linalg.lapack.dtrtri(np.linalg.cholesky(matrix), lower=True)[0]
