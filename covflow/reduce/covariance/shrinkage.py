"""The weight of a model beside an estimate, chosen on mocks that are left out one at a time."""

import numpy as np
import scipy

from covflow.reduce.covariance.contributions import Contributions, LeftOut
from covflow.reduce.covariance.model_fit import whitener

_LEAST, _MOST = 1e-4, 0.999
_FLOOR = 0.5  # no mode keeps less than this of the variance that the model contributes to it
_NOT_DEFINITE = 1e30


def choose_shrinkage(model: np.ndarray, estimate: np.ndarray, mocks: Contributions) -> float:
    """The λ that gives C = λ model + (1 − λ) estimate the least held-out tr(C⁻¹ Q) + ln det C.

    The slope of that loss at λ = 1 is noisy. It is raised by its standard error, so that the model
    gives way only to what the mocks do show.
    """
    whiten = whitener(model)
    values, vectors = np.linalg.eigh(whiten @ estimate @ whiten.T)
    mocks, count = mocks.in_basis(whiten.T @ vectors), len(mocks)
    values *= (count - 1) / (count - 2)
    squares = mocks.signs @ (mocks.rows @ mocks.rows.mT) ** 2 @ mocks.signs
    slope_error = 2 * squares.mean() / (count * len(values))

    def loss(odds: float) -> float:
        weight = scipy.special.expit(odds)
        variances = weight + (1 - weight) * values
        gram = mocks.rows / variances @ mocks.rows.mT
        left_out = LeftOut.of(gram, mocks.signs, (1 - weight) / (count - 2))
        if not left_out.is_definite.all():
            return _NOT_DEFINITE * (2 - weight)
        own = left_out.squares() @ mocks.signs + left_out.log_determinant
        shared = np.sum(mocks.common.diagonal() / variances + np.log(variances))
        return own.mean() + shared + (1 - weight) * slope_error

    deficit = max(-values[0], 0)
    least = max(deficit / (1 - _FLOOR + deficit), _LEAST)
    if least >= _MOST:
        return 1.0
    bounds = scipy.special.logit([least, _MOST])
    best = scipy.optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 0.05})
    return float(scipy.special.expit(best.x)) if best.fun < loss(np.inf) else 1.0
