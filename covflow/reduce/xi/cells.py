"""The cells behind each bin, so that a model can be projected as the counts were.

A bin is Σ `cell_weight` × ξ(cell). The cells run from `cell_low` to `cell_high` in μ, or in s for
amplitudes, and `cell_pairs` is the mean RR of each, in any unit, or NaN where it is not known.
All are (bin, cell).
"""

from typing import Any

import numpy as np

from covflow.reduce.xi.projections import Layout

CELL_VARIABLES = ("cell_weight", "cell_low", "cell_high", "cell_pairs")
_DIMS = ("bin", "cell")


def cells_in_mu(layout: Layout, rr: np.ndarray | None) -> dict[str, Any]:
    """For bins of s, from RR in the cells of `layout`; nothing for other separations."""
    if "s" not in layout.coordinates:
        return {}
    shells = len(layout.rebinnings[0].edges) - 1
    mu = layout.rebinnings[1].edges if len(layout.rebinnings) > 1 else np.array([0.0, 1.0])
    shape = shells, len(mu) - 1
    pairs = np.nan if rr is None else rr.reshape(shape)
    values = [np.broadcast_to(each, shape) for each in (mu[:-1], mu[1:], pairs)]
    if layout.weights is None:
        return _variables(1.0, *(each.reshape(-1, 1) for each in values))
    kept = np.ones(shape) if layout.kept is None else layout.kept
    weight = (layout.weights.T[:, None] * kept).reshape(layout.size, -1)
    return _variables(weight, *(np.tile(each, (layout.weights.shape[1], 1)) for each in values))


def cells_in_s(edges: np.ndarray, means: np.ndarray, rr: np.ndarray) -> dict[str, Any]:
    """For amplitudes, from the `means` (shell, function) of the basis and the RR of each shell."""
    weighted = means.T * rr
    return _variables(np.linalg.solve(weighted @ means, weighted), edges[:-1], edges[1:], rr)


def _variables(*values: Any) -> dict[str, Any]:
    return {
        name: (_DIMS, each.astype(float))
        for name, each in zip(CELL_VARIABLES, np.broadcast_arrays(*values), strict=True)
    }
