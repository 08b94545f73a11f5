"""One count of another program, in covflow's conventions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from covflow.errors import InputError
from covflow.pairs.bins import Bins

TERMS = ("dd", "dr", "ds", "ss", "rr", "rd", "sd")  # s stands for shifted randoms
INSTEAD = "Save its xi as text, and use `covflow import xi`."


class ByPatch(NamedTuple):
    """For a jackknife: the pairs within each patch, and then those with one end in it."""

    labels: list[str]
    counts: np.ndarray  # (2, patch, *bins)
    norms: np.ndarray  # (2, patch)


@dataclass(frozen=True)
class ImportedCount:
    """One of `TERMS`. Auto pairs are taken once, and no point is paired with itself."""

    path: str
    bins: Bins
    counts: np.ndarray
    norm: float
    is_auto: bool
    points: tuple[float, float] | None = None  # in the two catalogues, where that is known
    period: list[float] | None = None  # set if the counts are those of a uniform periodic box
    is_weighted: bool = True  # unless the file shows that it is not
    is_periodic: bool | None = None  # where the file says whether its pairs wrap around a box
    by_patch: ByPatch | None = None
    z_eff: float | None = None

    def __post_init__(self) -> None:
        if self.counts.shape != self.bins.shape:
            raise InputError(f"{self.path}: the counts do not have the shape of {self.bins}.")
        if not np.isfinite(self.counts).all():
            place = np.argwhere(~np.isfinite(self.counts))[0].tolist()
            raise InputError(f"{self.path}: the count in bin {place} is not finite.")
        if not 0 < self.norm < np.inf:
            raise InputError(f"{self.path}: the norm is {self.norm:g}, and must be above 0.")
        if self.by_patch and self.by_patch.counts.shape[2:] != self.bins.shape:
            raise InputError(f"{self.path}: the patches do not have the shape of {self.bins}.")
        if self.by_patch and not all(np.isfinite(each).all() for each in self.by_patch[1:]):
            raise InputError(f"{self.path}: a count of a jackknife patch is not finite.")

    def mapped(self, change: Callable[[np.ndarray], np.ndarray], bins: Bins | None = None) -> Self:
        """With all counts changed along their last axis."""
        parts = self.by_patch and self.by_patch._replace(counts=change(self.by_patch.counts))
        return replace(self, bins=bins or self.bins, counts=change(self.counts), by_patch=parts)

    def times(self, factor: float) -> Self:
        """With all counts and all norms multiplied."""
        scaled = self.mapped(lambda counts: factor * counts)
        parts = scaled.by_patch and scaled.by_patch._replace(norms=factor * scaled.by_patch.norms)
        return replace(scaled, norm=factor * self.norm, by_patch=parts)


def bins_of(
    path: str, edges: dict[str, np.ndarray], los: str, theta_min: float | None = None
) -> Bins:
    try:
        return Bins(**edges, los=los, theta_min=None if "theta" in edges else theta_min)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def have_same_edges(ours: Bins, theirs: Bins) -> bool:
    return (ours.dims, ours.shape) == (theirs.dims, theirs.shape) and all(
        np.allclose(ours.edges[dim], theirs.edges[dim], rtol=1e-6, atol=1e-12) for dim in ours.dims
    )


def joined_edges(path: str, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The edges of bins that are listed by their two ends."""
    if (apart := ~np.isclose(low[1:], high[:-1], rtol=1e-6, atol=0)).any():
        row = apart.argmax()
        raise InputError(
            f"{path}: a bin ends at {high[row]:g} and the next begins at {low[row + 1]:g}. "
            "The bins must follow one another."
        )
    return np.append(low, high[-1])


def as_grid(path: str, rows: np.ndarray, slow: int, fast: int) -> np.ndarray:
    """Rows as (slow bin, fast bin, column), given a column that labels each of the two axes."""
    inner = np.count_nonzero(rows[:, slow] == rows[0, slow])
    if inner and len(rows) % inner == 0:
        grid = rows.reshape(-1, inner, rows.shape[1])
        if (grid[..., slow] == grid[:, :1, slow]).all() and (
            grid[..., fast] == grid[:1, :, fast]
        ).all():
            return grid
    raise InputError(f"{path}: the rows do not fill a grid of bins. The file may be truncated.")
