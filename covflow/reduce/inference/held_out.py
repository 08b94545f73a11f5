"""Testing a covariance on mocks that took no part in making it."""

from __future__ import annotations

import functools
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from covflow.errors import InputError
from covflow.reduce.covariance.contributions import Contributions, LeftOut, folds
from covflow.reduce.covariance.definite import correlation_matrix
from covflow.reduce.covariance.lc import LC
from covflow.reduce.covariance.method import Method
from covflow.reduce.covariance.methods import method_named, method_of
from covflow.reduce.covariance.patches import patch_contributions
from covflow.reduce.covariance.probes import Probes, as_table
from covflow.reduce.covariance.sample import SAMPLE
from covflow.reduce.covariance.wishart import is_definite, matrix, mock_count, whitener
from covflow.reduce.data_vector import Parents, has_subsets
from covflow.reduce.inference.parameters import Derivatives, derivative_table, signal_axes
from covflow.reduce.inference.precision import (
    Correction,
    Repair,
    checked_factor,
    correction_factor,
    precision_matrix,
)

_OF_MOCKS_ALONE = ["not_definite", "largest_share"]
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

    One mock is left out at a time, or a tenth of them for a patch, fitted or repaired covariance.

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
        `probe_quoted_over_true` (probe) is the same for fits of the amplitudes and the dilation of
        the mean ξ, and `typical_quoted_over_true` its mean for one smooth shape at a time. Each has
        an `_error`, the noise of the test. Where `xi` has patches, they give each figure again as
        `patch_*`, with far less noise. `not_definite` is the share of Ĉ that had no inverse, and
        `largest_share` the most that one mock adds to the variance of any fit.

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
    factor = checked_factor(cov, correction, n_parameters, repair)
    mocks = method.contributions(cov, xi)
    if len(mocks) < 4:
        raise InputError(f"A held-out test needs at least 4 mocks, and there are {len(mocks)}.")

    errors = correlation_matrix(cov)[1]
    probes = [as_table(shapes) for shapes in Probes.of(cov, errors).fits]
    fits = _Fits(_smooth_shapes(errors), probes, table)
    patches = _patches(cov, xi)
    refit = method.refit(cov, xi)
    if not refit and precision_matrix(cov, repair=repair).attrs["repair"] != "none":
        refit = functools.partial(_repaired, cov, xi, repair)

    if refit:
        rests = [(held, refit(held) / factor) for held in folds(len(mocks))]
        splits = [(held, whitener(rest)) for held, rest in rests if is_definite(rest)]
        trials = [fits.of(mocks.only(held), whiten) for held, whiten in splits]
    else:
        # The noise of the whole mocks' estimate is next to independent of their patches.
        splits = [(np.ones(len(mocks), bool), whitener(matrix(cov) / factor))]
        trials = [_one_at_a_time(cov, mocks, fits, correction, n_parameters)]
    result = fits.summary(trials, mocks, xi.sizes["mock"])
    if patches:
        trials = [fits.of(patches.only(held[patches.owners]), whiten) for held, whiten in splits]
        of_patches = fits.summary(trials, patches, len(patches)).drop_vars(_OF_MOCKS_ALONE)
        result = result.assign({f"patch_{name}": each for name, each in of_patches.items()})
    return result.assign_attrs(
        {key: cov.attrs[key] for key in ("method", "n_mocks", "m") if key in cov.attrs}
    )


def _patches(cov: xr.Dataset, xi: xr.Dataset) -> Contributions | None:
    """None unless several of these mocks were cut, in every bin."""
    try:
        patches = patch_contributions(cov, xi)
    except InputError:
        return None
    return patches if np.ptp(patches.owners) and np.isfinite(patches.rows).all() else None


def _require_testable(method: Method) -> None:
    if method.why_no_test:
        raise InputError(f"There is no held-out test: {method.why_no_test}.")


class _Trials(NamedTuple):
    """For each held-out mock and figure: χ² per bin, the typical fit, probes and parameters."""

    squares: np.ndarray  # (mock, row, figure): with the signs of the rows, the true variance
    common: np.ndarray  # (mock, figure): what is to be added to that
    quoted: np.ndarray  # (mock, figure)


class _Fits(NamedTuple):
    shapes: np.ndarray  # (bin, shape), each fitted alone
    probes: list[xr.DataArray]
    derivatives: xr.DataArray | None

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
        for table in self.probes + ([] if self.derivatives is None else [self.derivatives]):
            axes, to_parameters = signal_axes(table.copy(data=whiten @ table.values))
            along, updated, weighted = project(axes)
            solved = np.linalg.inv(np.eye(axes.shape[1]) + along.mT @ updated) @ to_parameters.T
            squares.append((weighted @ solved) ** 2)
            quoted.append(np.sum(solved * to_parameters.T, axis=1))
            weights = axes @ to_parameters.T
            common.append(np.sum(weights * (mocks.common @ weights), axis=0))
        figures = np.dstack(squares), ones * np.hstack(common), np.hstack(quoted)
        return _Trials(*(values[left_out.is_definite] for values in figures))

    def summary(self, trials: list[_Trials], mocks: Contributions, observations: int) -> xr.Dataset:
        count, size = sum(len(each.quoted) for each in trials), len(mocks.common)
        if count < max(len(mocks) / 2, 2):
            raise InputError(
                f"Without one of its {len(mocks):,} mocks this covariance of {size} bins has no "
                "inverse, so none can be held out. Use more mocks, fewer bins or the fitted method."
            )
        squares, common, quoted = map(np.concatenate, zip(*trials, strict=True))
        quoted = quoted.mean(axis=0)
        added, subtracted = (
            squares[:, rows].sum(axis=1) / quoted for rows in (mocks.signs > 0, mocks.signs < 0)
        )
        variance = np.mean(added - subtracted + common / quoted, axis=0)
        # Few mocks may scatter too little by chance, so the noise is at least the Gaussian one.
        modes = np.append([size, self.shapes.shape[1]], np.ones(len(quoted) - 2))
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
                "not_definite": 1 - count / len(mocks),
                "largest_share": np.max(added.max(axis=0)[1:] / added.sum(axis=0)[1:]),
            }
        )
        probes = [name for table in self.probes for name in table["parameter"].values]
        figures: dict[str, Any] = {"typical_": ((), 1)}
        figures["probe_"] = "probe", slice(2, 2 + len(probes))
        result.coords["probe"] = np.array(probes, object)
        if self.derivatives is not None:
            figures[""] = "parameter", slice(2 + len(probes), None)
            result.coords["parameter"] = self.derivatives["parameter"].values
        for kind, (dims, places) in figures.items():
            result[f"{kind}quoted_over_true"] = dims, ratios[places]
            result[f"{kind}quoted_over_true_error"] = dims, (ratios * noise / 2)[places]
        return result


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


def _repaired(
    cov: xr.Dataset, xi: xr.Dataset, repair: Repair | None, held: np.ndarray
) -> np.ndarray:
    parents = Parents.of(xi)
    # Parents numbers the mocks by name only if they repeat.
    rest = parents.rows(np.flatnonzero(~held)) if parents.are_repeated else ~held
    estimate = method_of(cov).estimate(xi.isel(mock=rest), cov.attrs["m"])
    return np.linalg.inv(precision_matrix(estimate, repair=repair).values)


def _smooth_shapes(errors: np.ndarray) -> np.ndarray:
    phases = np.pi * (np.arange(len(errors)) + 0.5) / len(errors)
    return errors[:, None] * np.cos(np.outer(phases, np.arange(min(_TYPICAL_FITS, len(errors)))))
