"""Testing a covariance on mocks that took no part in making it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from covflow.errors import InputError
from covflow.reduce.covariance.contributions import Contributions, LeftOut
from covflow.reduce.covariance.definite import correlation_matrix
from covflow.reduce.covariance.lc import LC
from covflow.reduce.covariance.method import Method
from covflow.reduce.covariance.methods import method_named, method_of
from covflow.reduce.covariance.sample import SAMPLE
from covflow.reduce.covariance.wishart import is_definite, matrix, mock_count, whitener
from covflow.reduce.data_vector import Parents, has_subsets
from covflow.reduce.inference.parameters import Derivatives, derivative_table, signal_axes
from covflow.reduce.inference.precision import (
    Correction,
    Repair,
    check_precision_choices,
    correction_factor,
    precision_matrix,
)

_FOLDS, _FOLDS_OF_MANY, _MANY_MOCKS = 10, 4, 1000
_TYPICAL_FITS = 16
_LEAST_VARIANCE = 0.01  # of the quoted one; that of few held-out LC mocks can come out below zero


def held_out_test(
    xi: xr.Dataset,
    method: Literal["sample", "lc", "fitted", "patches"] | None = None,
    m: float | None = None,
    derivatives: Derivatives | None = None,
    *,
    correction: Correction | None = None,
    n_parameters: int | None = None,
    repair: Repair | None = None,
) -> xr.Dataset:
    """Whether fits with the covariance of `xi` have the right χ², and quote the right errors.

    The covariance Ĉ is made from all mocks but a few, which give an unbiased estimate Ĉ′ of their
    own. A fit has the weights W and quotes the covariance F⁻¹. Averaged over the choices of the
    few,

        chi2 = tr(Ĉ⁻¹ Ĉ′) / bins            quoted_over_true = √(F⁻¹ / W Ĉ′ Wᵀ)

    One mock is left out at a time, or a tenth of them for a fitted or repaired covariance.

    Parameters
    ----------
    xi
        A Dataset with `xi` (mock, bin).
    method
        By default LC where there are subsets, and otherwise the sample covariance.
    m
        The randoms per galaxy, by default 50, where there are subsets.
    derivatives
        Of the model (bin, parameter).
    correction, n_parameters, repair
        How Ĉ is inverted, as in `precision_matrix`.

    Returns
    -------
    Dataset
        `chi2`, and with derivatives `quoted_over_true` (parameter), which should be 1.
        `typical_quoted_over_true` is its mean for fits of one smooth shape at a time. Each has an
        `_error`, the noise of the test. `not_definite` is the share of Ĉ that had no inverse.

    Examples
    --------
    >>> xi = xr.Dataset({"xi": (("mock", "bin"), np.random.default_rng(0).normal(size=(60, 14)))})
    >>> round(held_out_test(xi)["chi2"].item(), 1), round((60 - 2) / (60 - 14 - 3), 2)
    (1.3, 1.35)
    """
    chosen = method_named(method) if method else LC if has_subsets(xi) else SAMPLE
    _require_testable(chosen)
    cov = chosen.estimate(xi, m)
    return held_out_of(
        cov, xi, derivatives, correction=correction, n_parameters=n_parameters, repair=repair
    )


def held_out_of(
    cov: xr.Dataset,
    xi: xr.Dataset,
    derivatives: Derivatives | None = None,
    *,
    correction: Correction | None = None,
    n_parameters: int | None = None,
    repair: Repair | None = None,
) -> xr.Dataset:
    """`held_out_test` of a covariance that has been made from `xi`."""
    _require_testable(method := method_of(cov))
    table = None if derivatives is None else derivative_table(cov, derivatives, None, None)
    if correction == "percival2022" and n_parameters is None and table is not None:
        n_parameters = table.sizes["parameter"]
    check_precision_choices(cov, correction, n_parameters, repair)
    mocks = method.contributions(cov, xi)
    if len(mocks) < 4:
        raise InputError(f"A held-out test needs at least 4 mocks, and there are {len(mocks)}.")

    if fit := method.refit(cov, xi, mocks):
        fits = _Fits(table, _smooth_shapes(correlation_matrix(cov)[1]))
        scale = math.sqrt(correction_factor(cov, correction, n_parameters))
        trials = [
            fits.of(mocks.split(held)[1], scale * whitener(rest))
            for held in _folds(len(mocks))
            if is_definite(rest := fit(held))
        ]
        if not trials:
            raise InputError("Without some of its mocks this covariance has no inverse.")
    else:
        repaired = precision_matrix(cov, repair=repair).attrs["repair"] != "none"
        fits = _Fits(table, _smooth_shapes(correlation_matrix(cov)[1]))
        if repaired:
            trials = list(_repaired_trials(cov, xi, mocks, fits, repair))
        else:
            trials = [_one_at_a_time(cov, mocks, fits, correction, n_parameters)]
    whole = _Trials(*map(np.concatenate, zip(*trials, strict=True)))
    return _summary(whole, mocks, table, xi.sizes["mock"]).assign_attrs(
        {key: cov.attrs[key] for key in ("method", "n_mocks", "m") if key in cov.attrs}
    )


def _require_testable(method: Method) -> None:
    if method.why_no_test:
        raise InputError(f"There is no held-out test: {method.why_no_test}.")


class _Trials(NamedTuple):
    """For each held-out mock and each figure: χ² per bin, the typical fit, then the parameters."""

    squares: np.ndarray  # (mock, row, figure): with the signs of the rows, the true variance
    common: np.ndarray  # (mock, figure): what is to be added to that
    quoted: np.ndarray  # (mock, figure)


class _Fits(NamedTuple):
    derivatives: xr.DataArray | None
    shapes: np.ndarray  # (bin, shape), each fitted alone

    def of(self, mocks: Contributions, whiten: np.ndarray, removed: float = 0.0) -> _Trials:
        """For the covariance that `whiten` turns into I, less `removed` times each mock's own."""
        mocks, size = mocks.in_basis(whiten.T), len(whiten)
        left_out = LeftOut.of(mocks.rows @ mocks.rows.mT, mocks.signs, removed)
        ones = np.ones((len(mocks), 1))

        def project(axes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            along = mocks.rows @ axes
            updated = left_out.update @ along
            return along, updated, along + left_out.gram @ updated

        axes = whiten @ self.shapes
        axes /= np.linalg.norm(axes, axis=0)
        along, updated, weighted = project(axes)
        variances = 1 / (1 + np.sum(along * updated, axis=1, keepdims=True))
        squares = [left_out.squares() / size, np.mean((weighted * variances) ** 2, axis=-1)]
        common = [mocks.common.trace() / size, np.mean(np.sum(axes * (mocks.common @ axes), 0))]
        quoted = [ones, variances.mean(axis=-1)]
        if self.derivatives is not None:
            whitened = self.derivatives.copy(data=whiten @ self.derivatives.values)
            axes, to_parameters = signal_axes(whitened)
            along, updated, weighted = project(axes)
            solved = np.linalg.inv(np.eye(axes.shape[1]) + along.mT @ updated) @ to_parameters.T
            squares.append((weighted @ solved) ** 2)
            quoted.append(np.sum(solved * to_parameters.T, axis=1))
            weights = axes @ to_parameters.T
            common.append(np.sum(weights * (mocks.common @ weights), axis=0))
        figures = np.dstack(squares), ones * np.hstack(common), np.hstack(quoted)
        return _Trials(*(values[left_out.is_definite] for values in figures))


def _one_at_a_time(
    cov: xr.Dataset,
    mocks: Contributions,
    fits: _Fits,
    correction: Correction | None,
    n_parameters: int | None,
) -> _Trials:
    count = mock_count(cov)
    factor = correction_factor(cov.assign_attrs(n_mocks=count - 1), correction, n_parameters)
    whiten = whitener(matrix(cov) * (count - 1) / (count - 2) / factor)
    return fits.of(mocks, whiten, removed=1 / (count - 2) / factor)


def _repaired_trials(
    cov: xr.Dataset, xi: xr.Dataset, mocks: Contributions, fits: _Fits, repair: Repair | None
) -> Iterator[_Trials]:
    parents = Parents.of(xi)
    for held in _folds(len(mocks)):
        # Parents numbers the mocks by name only if they repeat.
        rest = parents.rows(np.flatnonzero(~held)) if parents.are_repeated else ~held
        estimate = method_of(cov).estimate(xi.isel(mock=rest), cov.attrs["m"])
        precision = precision_matrix(estimate, repair=repair).values
        yield fits.of(mocks.split(held)[1], np.linalg.cholesky(precision).T)


def _folds(count: int) -> Iterator[np.ndarray]:
    folds = _FOLDS_OF_MANY if count >= _MANY_MOCKS else min(_FOLDS, count)
    return (np.arange(count) % folds == fold for fold in range(folds))


def _smooth_shapes(errors: np.ndarray) -> np.ndarray:
    phases = np.pi * (np.arange(len(errors)) + 0.5) / len(errors)
    return errors[:, None] * np.cos(np.outer(phases, np.arange(min(_TYPICAL_FITS, len(errors)))))


def _summary(
    trials: _Trials, mocks: Contributions, table: xr.DataArray | None, observations: int
) -> xr.Dataset:
    count, size = len(trials.quoted), len(mocks.common)
    if count < max(len(mocks) / 2, 2):
        raise InputError(
            f"Without one of its {len(mocks):,} mocks this covariance of {size} bins has no "
            "inverse, so none can be held out. Use more mocks, fewer bins or the fitted method."
        )
    quoted = trials.quoted.mean(axis=0)
    added, subtracted = (
        trials.squares[:, rows].sum(axis=1) / quoted for rows in (mocks.signs > 0, mocks.signs < 0)
    )
    variance = np.mean(added - subtracted + trials.common / quoted, axis=0)
    # Few mocks may scatter too little by chance, so the noise is at least that of Gaussian ones.
    modes = np.append([size, min(_TYPICAL_FITS, size)], np.ones(len(quoted) - 2))
    spread = added.std(axis=0, ddof=1) / added.mean(axis=0) / np.sqrt(count)
    spread = np.maximum(spread, np.sqrt(2 / (modes * observations)))
    of_subsets = subtracted.std(axis=0, ddof=1) / np.sqrt(count)
    # For the errors, the noise is what it would be if they were right.
    bias = max(variance[1], 1)
    noise = np.hypot(spread * (1 + subtracted.mean(axis=0) / bias), of_subsets / bias)
    ratios = variance.clip(min=_LEAST_VARIANCE) ** -0.5
    result = xr.Dataset(
        {
            "chi2": variance[0],
            "chi2_error": np.hypot(spread[0] * added[:, 0].mean(), of_subsets[0]),
            "typical_quoted_over_true": ratios[1],
            "typical_quoted_over_true_error": ratios[1] * noise[1] / 2,
            "not_definite": 1 - count / len(mocks),
        }
    )
    if table is None:
        return result
    return result.assign(
        quoted_over_true=("parameter", ratios[2:]),
        quoted_over_true_error=("parameter", ratios[2:] * noise[2:] / 2),
    ).assign_coords(parameter=table["parameter"].values)
