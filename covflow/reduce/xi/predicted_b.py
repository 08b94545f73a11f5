"""The diagonal of LC's B as theory has it, from the mean counts of the mocks."""

from collections.abc import Mapping

import numpy as np

from covflow.reduce.xi.count_noise import SQUARED, CountNoise, effective_pairs, points_behind
from covflow.reduce.xi.estimators import Estimator
from covflow.reduce.xi.projections import Layout
from covflow.reduce.xi.randoms import RandomsNoise

MOST_CELL_PAIRS = 5_000_000
_TRIPLETS_PER_SEPARATION = 2**15
# Multiples of these fill a cube more evenly than random numbers do.
_IRRATIONALS = np.sqrt([2, 3, 5, 7, 11, 13, 17]) % 1


def cell_pairs(layout: Layout) -> int:
    separations, *across = (len(each.edges) - 1 for each in layout.rebinnings)
    return separations * max(across, default=1) ** 2


def predicted_b(
    estimator: Estimator,
    layout: Layout,
    stored: Mapping[str, np.ndarray],
    mean: Mapping[str, np.ndarray],
    rr_noise: CountNoise,
    *,
    g: np.ndarray | float,
    dilution: float,
) -> np.ndarray:
    """The variance that one subset adds to each bin (Keihänen et al. 2019, Eq. 19).

    `mean` has the counts of an average mock and subset, with their norms and sums of squares.
    """
    pairs = {
        term: effective_pairs(
            mean[term], mean[term + SQUARED], mean[f"{term}_norm"], axes=len(stored)
        )
        for term in ("dd", "rr")
    }
    n_data, n_randoms = points_behind(pairs["dd"]), points_behind(pairs["rr"]) / dilution
    normalised = {term: mean[term] / mean[f"{term}_norm"] for term in estimator.terms}
    xi = estimator.formula({term: layout.cells(values) for term, values in normalised.items()})
    xi, rr = (each.reshape(len(xi), -1) for each in (xi, layout.cells(mean["rr"])))
    rr = np.where(rr == 0, np.nan, rr)
    poisson = pairs["rr"] * rr_noise.between_cells() / (rr[:, :, None] * rr[:, None, :])
    ends = end_correlation(layout, stored, np.nan_to_num(estimator.formula(normalised)))
    noise = RandomsNoise(g, poisson, n_data, n_randoms, dilution=dilution)
    return _variances(layout, noise.covariance(estimator, xi, ends))


def _variances(layout: Layout, covariance: np.ndarray) -> np.ndarray:
    """Of the bins, from the covariance (separation, cell, cell): a bin has one separation."""
    separations, cells, _ = covariance.shape
    if layout.weights is None:
        return np.diagonal(covariance, axis1=1, axis2=2).ravel()
    weights = layout.project(np.repeat(np.eye(cells)[:, None, :], separations, axis=1))
    halfway = layout.project(covariance.swapaxes(0, 1))
    return np.where(weights == 0, 0, weights * halfway).sum(axis=0)


def end_correlation(layout: Layout, stored: Mapping[str, np.ndarray], xi: np.ndarray) -> np.ndarray:
    """ξ₁₂ (separation, cell, cell): the mean ξ between the ends of two legs from one point.

    The legs fill their cells evenly, and `xi`, in the `stored` bins, is looked up at the distance
    between their ends. It is 0 beyond the last edge, and keeps its first value below the first.
    The paper's ξ(max(r₁, r₂)) would give the higher multipoles no such term at all.
    """
    axes, along = tuple(stored), layout.rebinnings[0].edges
    across = layout.rebinnings[1].edges if len(axes) == 2 else np.array([0.0, 1.0])
    cells = len(across) - 1
    repeats = -(-_TRIPLETS_PER_SEPARATION // cells**2)
    index = np.arange(repeats * cells**2)
    uniform = ((index + 0.5) * _IRRATIONALS[:, None]) % 1
    # Pairs of one catalogue have no order, so either leg may point either way.
    tilts = [
        (across[cell] + np.diff(across)[cell] * within) * np.where(sign < 0.5, -1, 1)
        for cell, within, sign in zip(
            np.divmod(index // repeats, cells), uniform[:2], uniform[2:4], strict=True
        )
    ]
    cosine, power = np.cos(np.pi * uniform[4]), 3 if axes[0] == "s" else 2
    found = np.empty((len(along) - 1, cells, cells))
    for row, (low, high) in enumerate(zip(along[:-1] ** power, along[1:] ** power, strict=True)):
        lengths = (low + (high - low) * uniform[5:]) ** (1 / power)
        between = _between_ends(axes[0], lengths, np.array(tilts), cosine)
        found[row] = _look_up(xi, stored, between).reshape(cells, cells, repeats).mean(axis=-1)
    return (found + found.swapaxes(1, 2)) / 2


def _between_ends(
    axis: str, lengths: np.ndarray, tilts: np.ndarray, cosine: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The bin coordinates of the third side. `cosine` is of the angle about the line of sight."""
    if axis == "theta":
        cos, sin = np.cos(np.radians(lengths)), np.sin(np.radians(lengths))
        return (np.degrees(np.arccos(np.clip(cos.prod(0) + sin.prod(0) * cosine, -1, 1))),)
    sideways = lengths * np.sqrt(1 - tilts**2) if axis == "s" else lengths
    radial = lengths * tilts if axis == "s" else tilts
    rp = np.sqrt(np.abs((sideways**2).sum(0) - 2 * sideways.prod(0) * cosine))
    pi = np.abs(radial[0] - radial[1])
    if axis == "rp":
        return rp, pi
    s = np.hypot(rp, pi)
    return s, pi / np.where(s > 0, s, 1)


def _look_up(
    xi: np.ndarray, stored: Mapping[str, np.ndarray], place: tuple[np.ndarray, ...]
) -> np.ndarray:
    rows, inside = [], np.ones(len(place[0]), dtype=bool)
    for (axis, edges), values in zip(stored.items(), place, strict=False):
        rows.append(np.clip(np.searchsorted(edges, values) - 1, 0, len(edges) - 2))
        if axis != "mu":
            inside &= values < edges[-1]
    return xi[tuple(rows)] * inside
