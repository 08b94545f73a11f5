"""One count of another program, in covflow's conventions."""

from dataclasses import dataclass

import numpy as np

from covflow.errors import InputError
from covflow.pairs.bins import Bins


@dataclass(frozen=True)
class Term:
    """DD, DR, RD or RR. Auto pairs are taken once, and no point is paired with itself."""

    path: str
    bins: Bins
    counts: np.ndarray
    norm: float
    is_auto: bool
    points: tuple[float, float] | None = None  # in the two catalogues, where that is known
    period: list[float] | None = None  # set if the counts are those of a uniform periodic box

    def __post_init__(self) -> None:
        if self.counts.shape != self.bins.shape:
            raise InputError(f"{self.path}: the counts do not have the shape of {self.bins}.")
        if not np.isfinite(self.counts).all():
            place = np.argwhere(~np.isfinite(self.counts))[0].tolist()
            raise InputError(f"{self.path}: the count in bin {place} is not finite.")
        if not 0 < self.norm < np.inf:
            raise InputError(f"{self.path}: the norm is {self.norm:g}, and must be above 0.")


def bins_of(path: str, edges: dict[str, np.ndarray], los: str) -> Bins:
    try:
        return Bins(**edges, los=los)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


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
