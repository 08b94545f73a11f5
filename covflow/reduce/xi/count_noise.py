"""The Poisson noise of pair counts, and what it does to ξ (Kilbinger 2014).

var ξ = Σ (∂ξ / ∂count)² var count, over the terms and over the cells of a bin. For Landy–Szalay
and Hamilton these are Eqs. 5 and 9, with the true norms in place of the factor 2 (1 + δ_ij).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from covflow.errors import InputError
from covflow.reduce.xi.projections import Layout

SQUARED = "_w2"


def is_symmetric(edges: np.ndarray) -> bool:
    return np.allclose(edges, -edges[::-1], rtol=0, atol=1e-9 * edges[-1])


def weighted_without_squares(purpose: str) -> InputError:
    return InputError(
        f"{purpose} needs the sums of squared pair weights, since these counts are weighted, and "
        "they lack dd_w2 and rr_w2. Count with [randoms] squared_weights = true."
    )


@dataclass(frozen=True)
class CountNoise:
    """The noise of one term. The variance of a count is the sum of its squared pair weights.

    In signed bins, a pair of one catalogue is `halved` between μ and −μ, so the two move together.
    """

    layout: Layout
    squares: np.ndarray  # (..., *stored bins)
    halved: bool

    def of_cells(self) -> np.ndarray:
        """The variance of the count in each cell."""
        if not self.halved:
            return self.layout.cells(self.squares)
        return self._by_separation() @ self._shares() ** 2

    def between_cells(self) -> np.ndarray:
        """The covariance (separation, cell, cell) of the cells at each separation."""
        shares = self._shares()
        return (shares.T * self._by_separation()[:, None, :]) @ shares

    def of_bins(self, gradient: np.ndarray) -> np.ndarray:
        """The variance that it gives each bin, where ∂ξ / ∂count in the cells is `gradient`."""
        if not self.halved:
            return self.layout.project(gradient**2 * self.of_cells(), power=2)
        return np.asarray(sum(response**2 for response in self.responses(gradient)))

    def responses(self, gradient: np.ndarray) -> Iterator[np.ndarray]:
        """How far one standard deviation of each stored μ or π bin moves every bin."""
        scatter = np.sqrt(self._by_separation())
        if len(self.layout.rebinnings) == 1:
            yield self.layout.project(gradient * scatter[..., 0])
            return
        for stored, share in enumerate(self._shares()):
            yield self.layout.project(gradient * scatter[..., [stored]] * share)

    def _by_separation(self) -> np.ndarray:
        """As (..., separation, stored μ or π), with one column if there is no second axis."""
        squares = self.squares if len(self.layout.rebinnings) == 2 else self.squares[..., None]
        return self.layout.rebinnings[0](squares, -2)

    def _shares(self) -> np.ndarray:
        """What a pair in a stored μ or π bin (row) adds to each cell."""
        if len(self.layout.rebinnings) == 1:
            return np.ones((1, 1))
        shares = self.layout.rebinnings[1](np.eye(self.squares.shape[-1]), 1)
        return (shares + shares[::-1]) / 2 if self.halved else shares


def effective_pairs(
    count: np.ndarray, squares: np.ndarray, norm: np.ndarray | float, *, axes: int
) -> np.ndarray:
    """The norm of unweighted points whose counts would be as noisy; for those, `norm` itself."""
    bins = tuple(range(-axes, 0))
    total, variance = count.sum(axis=bins), squares.sum(axis=bins)
    return norm * np.divide(total, variance, out=np.ones(np.shape(total)), where=variance > 0)


def points_behind(pairs: np.ndarray) -> np.ndarray:
    """N, from N (N − 1) / 2."""
    return (1 + np.sqrt(1 + 8 * pairs)) / 2
