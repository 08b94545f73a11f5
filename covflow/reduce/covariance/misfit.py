"""Whether an estimate differs from a model by more than its noise, and by how much.

In a basis where the model is I, ‖Ĉ − I‖² is the squared misfit plus the noise of Ĉ. That noise has
an unbiased estimate for each Wishart term (Srivastava 2005), whatever the true covariance and
however few the mocks. What remains is zero on average if the model is true. Its variance and skew
then follow from the model, and give the p-value.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy

from covflow.reduce.covariance.wishart import WishartSum, whitener

REJECTED_BELOW = 1e-3  # the p-value of a model that does not fit
_ONE_SIDED_95 = 1.645


class _Excess(NamedTuple):
    value: float  # ‖C − model‖²
    error: float  # if the model is true
    skew: float
    noise: float  # of the estimate, in the same measure


def measure_misfit(
    estimate: WishartSum, model: np.ndarray, subtracted: np.ndarray, freedom: float
) -> dict[str, float]:
    """`subtracted` is the model of LC's c B, and `freedom` the number of fitted parameters."""
    size = len(model)
    expected = as_modelled(estimate, model, subtracted)
    absorbed = min(2 * freedom / (size * (size + 1)), 0.99)
    plain = test = _excess(estimate, expected, whitener(model), absorbed)
    if subtracted.any():
        # Here all elements have about the same noise, which makes the test as strong as it can be.
        test = _excess(estimate, expected, whitener(model + subtracted), absorbed)
    shape = 4 / test.skew**2
    p_value = scipy.special.gammaincc(
        shape, max(shape + np.sqrt(shape) * test.value / test.error, 0)
    )
    square = max(plain.value, 0)
    error = np.sqrt(plain.error**2 + 8 * square * plain.noise / (size * (size + 1)))
    return {
        "p_value": float(p_value),
        "misfit": float(np.sqrt(square / size)),
        "misfit_limit": float(np.sqrt((square + _ONE_SIDED_95 * error) / size)),
        "model_error": float(np.sqrt(absorbed * plain.noise / size)),
    }


def certain_misfit(attrs: Mapping[str, float]) -> float:
    """The misfit of a model that is rejected, less its standard error; 0 for any other."""
    if attrs["p_value"] >= REJECTED_BELOW:
        return 0.0
    square = attrs["misfit"] ** 2
    return float(np.sqrt(max(square - (attrs["misfit_limit"] ** 2 - square) / _ONE_SIDED_95, 0)))


def as_modelled(estimate: WishartSum, model: np.ndarray, subtracted: np.ndarray) -> WishartSum:
    """The distribution of the estimate, if the model is true."""
    *terms, last = estimate.terms
    if subtracted.any():
        last = last._replace(scale=subtracted / -last.weight)
    return WishartSum(estimate.n_mocks, (*terms, last)).about(model)


def _excess(
    estimate: WishartSum, expected: WishartSum, whiten: np.ndarray, absorbed: float
) -> _Excess:
    """`absorbed` is the share of the noise that the fit has taken into the model."""
    estimate, expected = estimate.in_basis(whiten.T), expected.in_basis(whiten.T)
    size = len(whiten)
    dofs = np.array(estimate.dofs)
    noise = 0.0
    for (weight, scale, _), dof in zip(estimate.terms, dofs, strict=True):
        square = np.sum(scale**2)
        unbiased = (square - scale.trace() ** 2 / dof) * dof**2 / ((dof + 2) * max(dof - 1, 1))
        noise += weight**2 * (square - unbiased)
    value = np.sum((estimate.mean - expected.mean) ** 2) - (1 - absorbed) * noise

    scales = [term.weight * term.scale for term in expected.terms]
    variances = np.empty((len(scales),) * 2)
    for one, other in np.ndindex(variances.shape):
        product = scales[one] @ scales[other]
        variances[one, other] = 4 * (product.trace() ** 2 + np.sum(product * product.T))
    pairs = np.outer(dofs, dofs) + np.diag(dofs - 2).clip(min=0)
    variances /= pairs
    # It is nearly a χ² over the pairs of bins, and also one over the pairs of mocks.
    shares = np.sqrt(variances.diagonal())
    mocks = shares.sum() ** 2 / np.sum(shares**2 / dofs)
    elements = max((1 - absorbed) * size * (size + 1), 2)
    skew = 4 / np.sqrt(elements) + 4 / np.sqrt(mocks * (mocks + 1))
    return _Excess(value, np.sqrt((1 - absorbed) * variances.sum()), skew, noise)
