"""The noise of a random file that all mocks share, which no scatter between them can show.

The pairs within the file have shot noise, the same in every mock. With `shared_pairs` of them, as
many as an unweighted file with that noise would have, the variance of its normalised RR is
rr / shared_pairs. For Poisson mocks and P points in the file per point of a mock, that is 1 / P²
of LC's A.

A measurement carries it as `shared_noise` F (bin, mode) and `shared_group` (bin): the covariance
is F Fᵀ between bins of one group, and 0 between others. The group is NaN where the size of the
file is not known.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from covflow.errors import Note
from covflow.reduce.labels import name_bins
from covflow.reduce.xi.count_noise import CountNoise

SHARED_PAIRS = "shared_pairs"
_WORTH_A_WARNING = 0.01  # of a variance
_MOST_BINS = 10_000  # beyond any covariance


def noise_variables(factor: np.ndarray, groups: np.ndarray) -> dict[str, Any]:
    return {
        "shared_noise": (("bin", "mode"), np.nan_to_num(factor)),
        "shared_group": ("bin", groups.astype(float)),
    }


def unknown_noise(bins: int) -> dict[str, Any]:
    return noise_variables(np.zeros((bins, 1)), np.full(bins, np.nan))


def noise_in_bins(noise: CountNoise, gradient: np.ndarray) -> dict[str, Any]:
    """From the `noise` of the file's normalised RR, and ∂ξ / ∂rr in the cells."""
    layout = noise.layout
    if layout.size > _MOST_BINS:
        return {}
    separations = next(each for name, each in layout.coordinates.items() if name != "ell")
    return noise_variables(np.column_stack(list(noise.responses(gradient))), separations)


def join_groups(parts: Iterable[xr.Dataset]) -> np.ndarray:
    """`shared_group` of several statistics end to end, each taken to have a file of its own."""
    groups = np.empty(0)
    for xi in parts:
        numbers = np.full(xi.sizes["bin"], -1.0)
        if "shared_noise" in xi:
            own = xi["shared_group"].values
            places = np.unique(own, return_inverse=True)[1]
            numbers = np.where(np.isnan(own), np.nan, len(groups) + places)
        groups = np.append(groups, numbers)
    return groups


def missed_covariance(xi: xr.Dataset) -> np.ndarray | float:
    """What to add to any covariance that is measured between the mocks of `xi`."""
    if "shared_noise" not in xi:
        return 0.0
    factor, groups = xi["shared_noise"].transpose("bin", "mode").values, xi["shared_group"].values
    return factor @ factor.T * np.equal.outer(groups, groups)


def shared_file_notes(xi: xr.Dataset, covariance: xr.Dataset) -> list[Note]:
    if "shared_noise" not in xi or "cov" not in covariance:
        return []
    notes = []
    if (unknown := np.isnan(xi["shared_group"].values)).any():
        where = "" if unknown.all() else f" of {name_bins(xi, unknown)}"
        text = (
            f"All mocks share one file of randoms, whose size the store does not know. The "
            f"variances{where} lack that file's own noise, which is 1 / P² of their shot noise "
            "for P randoms per galaxy."
        )
        remedy = "Run the workflow again, which counts nothing, to add it."
        notes.append(Note("unknown-random-file", text, remedy))
    variance = np.diag(covariance["cov"].values)
    if "shot_noise" in xi:  # with few mocks an LC variance can come out near zero
        variance = np.fmax(variance, xi["shot_noise"].values)
    added = (xi["shared_noise"] ** 2).sum("mode").values
    share = np.max(added / np.where(variance > 0, variance, np.inf))
    if share > _WORTH_A_WARNING:
        text = (
            "All mocks share one small file of randoms, whose own noise no scatter between them "
            f"can show. A correction for it has been added, and makes up to {min(share, 1):.0%} of "
            "a variance." + " It is not added between the statistics." * ("statistic" in xi.coords)
        )
        remedy = (
            "It is right only on average over such files, so use a larger one, with over 10 "
            "randoms per galaxy, or one for each mock."
        )
        notes.append(Note("small-random-file", text, remedy))
    return notes
