"""Weights that depend on a pair's separation across the line of sight."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from covflow.errors import InputError
from covflow.pairs.bins import AXES, checked_edges
from covflow.pairs.indexed import Indexed, directions, wrapped
from covflow.pairs.kernel.tallies import Upweight


class AngularWeights:
    """A table of pair weights in `theta`, or in `rp` across the axis `los`.

    Pairs outside the table have weight 1, and norms are not changed (Bianchi & Percival 2017).

    Parameters
    ----------
    weights : array_like
        With one weight fewer than separations, those are the edges of bins. With as many, the
        weights are interpolated linearly in cos θ, or in r_p².
    theta : array_like, optional
        Angles, in degrees.
    rp : array_like, optional
        Separations across `los`, in Mpc/h.
    los : {"x", "y", "z"}, optional
        The line of sight that goes with `rp`.
    """

    def __init__(
        self,
        weights: ArrayLike,
        *,
        theta: ArrayLike | None = None,
        rp: ArrayLike | None = None,
        los: str | None = None,
    ) -> None:
        if (theta is None) == (rp is None) or (rp is not None) != (los in AXES):
            raise InputError("angular weights need theta, or rp with los 'x', 'y' or 'z'.")
        self.theta = None if theta is None else checked_edges("theta", theta)
        self.rp = None if rp is None else checked_edges("rp", rp)
        self.los, self.weights = los, np.array(weights, dtype=np.float64)
        nodes = len(self._distances)
        if (
            self.weights.shape not in ((nodes,), (nodes - 1,))
            or not np.isfinite(self.weights).all()
        ):
            raise InputError(f"angular weights must be {nodes - 1} or {nodes} finite numbers.")

    @property
    def _distances(self) -> np.ndarray:
        return np.asarray(self.rp) if self.theta is None else 2 * np.sin(np.radians(self.theta) / 2)

    def for_pairs(self, first: Indexed, second: Indexed, periods: np.ndarray) -> Upweight:
        """The table as the pair counter takes it.

        Parameters
        ----------
        first, second : Indexed
            The two catalogues, sorted for counting.
        periods : numpy.ndarray
            The three sides of the box, infinite on open axes.

        Returns
        -------
        Upweight
            The table, with each point's place across the line of sight.
        """
        if self.los is None and np.isfinite(periods).any():
            raise InputError("a periodic box has no angles: give the angular weights in rp.")
        nodes2, slopes = self._distances**2, np.zeros(len(self.weights))
        if len(self.weights) == len(nodes2):
            slopes = np.diff(self.weights) / np.diff(nodes2)
        ends = self._projected(first, periods), self._projected(second, periods)
        return Upweight(*ends, tuple(periods.tolist()), nodes2, self.weights, slopes)

    def _projected(self, points: Indexed, periods: np.ndarray) -> np.ndarray:
        positions = np.ascontiguousarray(points.catalog.positions[points.order])
        if self.los is None:
            return directions(positions)
        for axis, name in enumerate(AXES):
            positions[:, axis] = (
                0 if name == self.los else wrapped(positions[:, axis], periods[axis])
            )
        return positions
