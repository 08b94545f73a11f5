"""Bins and mocks that a covariance should not be trusted with."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from covflow.errors import Note, listing
from covflow.reduce.labels import (
    bin_coords,
    is_lc,
    mock_names,
    name_bins,
    name_places,
    require_same_bins,
)
from covflow.reduce.xi.estimators import Estimator
from covflow.reduce.xi.projections import Layout
from covflow.reduce.xi.shared_file import shared_file_notes

MOST_LC_BIAS = 0.02  # of a variance, so 1% of an error bar
FEWEST_MOCKS_FOR_OUTLIERS = 20
OUTLIER_SCORE = 8.0
MORE_PAIRS = (
    "Choose wider bins (for multipoles, fewer mu bins; for w_p, fewer pi bins), "
    "start at a larger separation, or count with larger random subsets."
)


def diagnose(xi: xr.Dataset, covariance: xr.Dataset | None = None) -> xr.Dataset:
    """Check the bins and mocks of a statistic, and whether an LC covariance of it can hold.

    Parameters
    ----------
    xi
        A Dataset with `xi` (mock, bin).
    covariance
        One that was made from it.

    Returns
    -------
    Dataset
        - `empty` (bin): some mock has no DD pair there, or no ξ for lack of RR pairs;
        - `outlier_score` and `outlier` (mock), from 20 mocks on;
        - `lc_bias` and `low_rr` (bin), for an LC covariance made from counts: the expected relative
          error of each variance from having too few RR pairs, and whether it is beyond 2%;
        - `attrs["warnings"]`: sentences that name whatever was found, and the remedy.

    Examples
    --------
    >>> xi = xr.Dataset({"xi": (("mock", "bin"), np.random.default_rng(1).normal(size=(99, 9)))})
    >>> xi["xi"][7] += 30
    >>> np.flatnonzero(diagnose(xi)["outlier"]).tolist()
    [7]
    """
    found, notes = diagnosis(xi, covariance)
    return found.assign_attrs(warnings=list(map(str, notes)))


def diagnosis(xi: xr.Dataset, covariance: xr.Dataset | None) -> tuple[xr.Dataset, list[Note]]:
    found = xr.Dataset(coords={**bin_coords(xi), "mock": mock_names(xi)})
    notes = undefined_bins(xi)
    undefined = np.logical_or(*_undefined(xi))
    no_pairs = xi["no_pairs"].values & ~undefined if "no_pairs" in xi else np.zeros_like(undefined)
    found["empty"] = ("bin", (undefined | no_pairs).any(axis=0))
    if no_pairs.any():
        text = f"DD is empty in {name_places(xi, no_pairs)}, so xi is far from Gaussian there."
        notes.append(Note("empty-dd", text, "Choose wider bins, or start at a larger separation."))

    if covariance is not None:
        require_same_bins(covariance, xi, "xi")
        notes += shared_file_notes(xi, covariance)
    if covariance is not None and is_lc(covariance) and "rr_curvature" in xi:
        bias = _lc_bias(xi, covariance)
        low = np.abs(bias) > MOST_LC_BIAS
        found.update({"lc_bias": ("bin", bias), "low_rr": ("bin", low)})
        if low.any():
            # The expansion behind the bias says only that a large one is large.
            worst = np.abs(bias[low]).max()
            size = f"{worst:.0%}" if worst < 0.5 else "half or more"
            text = (
                f"RR is too low for LC to hold in {name_bins(xi, low)}: the mean RR of a subset "
                f"is down to {np.nanmin(xi['rr_mean'].values[low]):.3g}, which biases the variance "
                f"by {size} in the worst bin."
            )
            notes.append(Note("low-rr", text, MORE_PAIRS))

    if xi.sizes["mock"] >= FEWEST_MOCKS_FOR_OUTLIERS:
        score = outlier_scores(xi["xi"].transpose("mock", "bin").values)
        outlier = score > OUTLIER_SCORE
        found.update({"outlier_score": ("mock", score), "outlier": ("mock", outlier)})
        if outlier.any():
            worst_first = mock_names(xi)[np.argsort(-score)[: outlier.sum()]]
            text = f"Outlying mocks, {outlier.sum()} of {len(score)}: {listing(worst_first)}."
            remedy = "They are included in the covariance; check their catalogues."
            notes.append(Note("outliers", text, remedy))
    return found, notes


def _undefined(xi: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Masks (mock, bin) of where ξ is not finite: pooled, and for some subset."""
    pooled = ~np.isfinite(xi["xi"].transpose("mock", "bin").values)
    if "xi_subset" not in xi or "subset" not in xi.dims:
        return pooled, pooled
    return pooled, ~np.isfinite(xi["xi_subset"].transpose("mock", "subset", "bin").values).all(1)


def undefined_bins(xi: xr.Dataset) -> list[Note]:
    """Notes that explain every NaN in `xi`."""
    pooled, single = _undefined(xi)
    estimator = xi.attrs.get("estimator", "")
    empty = "DR or RR" if "hamilton" in estimator or "davis" in estimator else "RR"
    notes = []
    for code, mask, name, where, effect in (
        ("undefined-xi", pooled, "xi", empty, ""),
        (
            "undefined-subset",
            single & ~pooled,
            "xi_subset",
            f"{empty} of a single subset",
            ", and LC needs it",
        ),
    ):
        if not mask.any():
            continue
        place = name_places(xi, mask)
        if "no_pairs" in xi:
            text = f"{where} is empty in {place}, so {name} is NaN there{effect}."
            notes.append(Note(code, text, MORE_PAIRS))
        else:
            text = f"{name} is not finite in {place}."
            notes.append(Note(code, text, "Leave those bins or mocks out."))
    return notes


class RandomsTally:
    """Running sums over the mocks, in each cell, of what `diagnose` needs to know about RR."""

    def __init__(self, layout: Layout) -> None:
        shape = tuple(len(each.edges) - 1 for each in layout.rebinnings)
        self.layout = layout
        self.mocks = self.subsets = 0
        self.least = np.full(shape, np.inf)
        self.rr, self.rr_squared, self.rr_variance, self.xi = np.zeros((4, *shape))

    def add(self, raw: np.ndarray, normalised: np.ndarray, xi: np.ndarray) -> None:
        """Take in RR (mock, subset, *cells) and the pooled ξ (mock, *cells)."""
        self.mocks += len(raw)
        self.subsets = raw.shape[1]
        self.least = np.minimum(self.least, raw.min(axis=(0, 1)))
        self.rr += raw.mean(axis=1).sum(axis=0)
        self.xi += np.nansum(xi, axis=0)
        if self.subsets > 1:
            self.rr_squared += (normalised.mean(axis=1) ** 2).sum(axis=0)
            self.rr_variance += normalised.var(axis=1, ddof=1).sum(axis=0)

    def variables(self, estimator: Estimator, m_a: float | None, dilution: float) -> dict[str, Any]:
        values = {
            "rr_mean": self.layout.least(self.rr / self.mocks),
            "rr_least": self.layout.least(self.least),
        }
        if self.subsets > 1 and m_a is not None:
            # The relative variance of RR is 1 / (pairs) for equal weights. It is measured, since
            # a weighted count does not say how many pairs it holds.
            noise = self.rr_variance / np.where(self.rr_squared > 0, self.rr_squared, np.inf)
            xi = self.xi / self.mocks
            curvature = estimator.curvature(xi, noise * m_a * dilution**2 / 2, noise)
            shot_noise = (m_a * dilution) ** 2 * np.maximum(1 + xi, 0) * noise
            values["rr_curvature"] = self.layout.project(curvature, power=2)
            values["shot_noise"] = self.layout.project(shot_noise, power=2)
        return {name: ("bin", each) for name, each in values.items()}


def _lc_bias(xi: xr.Dataset, covariance: xr.Dataset) -> np.ndarray:
    """The relative error of the LC variance, to second order in the noise of RR.

    Dividing by a noisy RR adds q x² to the variance, with x = M_a / M and q = `rr_curvature`. LC
    draws a line through x = 1 and x = 1 / K, and so misses by −q (1 − x)(1 / K − x).
    """
    attrs = covariance.attrs
    x = attrs["m_a"] / attrs["m"]
    error = -xi["rr_curvature"].values * (1 - x) * (1 / attrs["n_subsets"] - x)
    # With few mocks an LC variance can come out near zero; the true one is at least shot noise.
    variance = np.fmax(np.diag(covariance["cov"].values), xi["shot_noise"].values)
    return error / np.where(variance > 0, variance, np.inf)


def outlier_scores(values: np.ndarray) -> np.ndarray:
    """How far each row stands out from the others, in robust standard deviations.

    A row is measured by the root mean square and by the largest of its deviations, and each of
    the two is compared with that of the other rows. That needs no inverse covariance, and allows
    for correlated bins.
    """
    deviations, skew = _robust_deviations(values[:, np.isfinite(values).all(axis=0)])
    if deviations.shape[1] == 0:
        return np.zeros(len(values))
    sizes = np.stack([np.sqrt((deviations**2).mean(axis=1)), np.abs(deviations).max(axis=1)])
    median, upper = np.quantile(sizes, [0.5, 0.84], axis=1, keepdims=True)
    # The floor keeps a spread that is small by chance, as it often is with few mocks, from
    # turning ordinary mocks into outliers.
    spread = np.maximum(upper - median, median * (0.1 + 4 / len(values)))
    # The far tail of a skewed bin is only as well known as its skew, so ask for more there.
    return ((sizes - median) / spread).max(axis=0) / (1 + 2 * np.abs(skew).mean())


def _robust_deviations(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Deviations that are near unit normal even in a lognormal column, and each column's skew."""
    low, median, high = np.quantile(values, [0.16, 0.5, 0.84], axis=0)
    varies = (low < median) & (median < high)
    values, low, median, high = values[:, varies], low[varies], median[varies], high[varies]
    deviations = (values - median) / ((high - low) / 2)
    # A shifted lognormal through the three quantiles has this σ; its logarithm shortens the long
    # tail. What sampling noise alone would give does not count as skew.
    skew = np.log((high - median) / (median - low))
    skew = np.sign(skew) * np.maximum(np.abs(skew) - 1 / np.sqrt(len(values)), 0)
    stretched = np.maximum(skew * deviations, 1e-12)
    return deviations * np.log1p(stretched) / stretched, skew


_CHANCE = 1e-3  # that any two of all the mocks agree by accident, as small whole counts can


def identical_mocks(xi: xr.Dataset) -> list[Note]:
    """A note that names them, if there are any. Observations of one parent may well agree."""
    values = xi["xi"].transpose("mock", "bin").values
    values = values[:, np.isfinite(values).all(axis=0)]
    if not values.size:
        return []
    distinct, group = np.unique(values, axis=0, return_inverse=True)
    names = mock_names(xi)
    owners = xi["parent"].values if "parent" in xi.coords else names
    repeated = (group.ravel() == each for each in np.flatnonzero(np.bincount(group.ravel()) > 1))
    copies = [names[rows] for rows in repeated if len(set(owners[rows])) > 1]
    if not copies or _log_chance(distinct) + 2 * np.log(len(values)) > np.log(_CHANCE):
        return []
    groups = listing((" = ".join(map(str, each)) for each in copies), 5)
    text = f"Some mocks have the very same xi, so they are copies of each other: {groups}."
    return [Note("copies", text)]


def _log_chance(distinct: np.ndarray) -> float:
    """That two independent mocks agree in every bin, from how often they do in each."""
    pairs = len(distinct) * (len(distinct) - 1) / 2
    repeats = (np.unique(column, return_counts=True)[1] for column in distinct.T)
    return sum(np.log((np.sum(each * (each - 1)) / 2 + 1) / (pairs + 1)) for each in repeats)
