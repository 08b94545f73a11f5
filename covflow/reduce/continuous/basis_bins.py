"""A basis as the counted bins see it, and what their width costs."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from covflow.errors import InputError, Note, warn
from covflow.reduce.continuous.bases import Basis, Functions, evaluate, name_functions, rising
from covflow.reduce.xi.rebinning import EDGE_TOLERANCE, Rebinning, rebinning

MOST_BIN_ERROR = 1 / 3  # of a Poisson error bar, which this widens by 5%
SINGULAR = 1e-12  # the least eigenvalue of T over the largest, once its diagonal is 1
_NODES = 8  # exact for the square of a cubic times r², with room to spare


@dataclass(frozen=True)
class Averages:
    """Means over uniform pairs: of f in each bin, and of f fᵀ over all the bins."""

    shares: np.ndarray  # (bin), adding up to 1
    means: np.ndarray  # (bin, K)
    products: np.ndarray  # (K, K)

    @property
    def binned_products(self) -> np.ndarray:
        return self.means.T * self.shares @ self.means


def average(basis: Functions, edges: np.ndarray, axis: str = "s") -> Averages:
    """Gauss–Legendre quadrature between the edges and the breaks of the basis."""
    breaks = basis.breaks if isinstance(basis, Basis) else np.empty(0)
    position = np.interp(breaks, edges, np.arange(len(edges)))
    cuts = np.union1d(edges, breaks[np.abs(position - position.round()) > EDGE_TOLERANCE])
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    widths = np.diff(cuts)[:, None]
    r = (cuts[:-1, None] + widths * (nodes + 1) / 2).ravel()
    weights = (widths * weights).ravel() * (np.sin(np.radians(r)) if axis == "theta" else r**2)
    weights /= weights.sum()
    values, starts = evaluate(basis, r), _NODES * np.searchsorted(cuts, edges[:-1])
    shares = np.add.reduceat(weights, starts)
    weighted = values * weights[:, None]
    return Averages(
        shares, np.add.reduceat(weighted, starts) / shares[:, None], weighted.T @ values
    )


@dataclass(frozen=True)
class BinnedBasis:
    along: Rebinning  # from the stored bins to those that the basis covers
    means: np.ndarray  # of f in each of those bins
    coordinates: dict[str, np.ndarray]
    worst_error: float  # the `bin_error` of the worst combination of amplitudes

    @property
    def size(self) -> int:
        return self.means.shape[1]

    def warn_if_coarse(self) -> None:
        if self.worst_error > MOST_BIN_ERROR:
            errors = self.coordinates["bin_error"]
            text = (
                f"The bins are too coarse for the basis, most of all for "
                f"{name_functions(errors >= errors.max() / 2)}: their width moves xi by up to "
                f"{self.worst_error:.2g} of its Poisson error."
            )
            remedy = (
                f"Count in bins at least {np.ceil(self.worst_error / MOST_BIN_ERROR):.0f} times "
                "narrower, use fewer functions, or put the steps of the basis on counted edges."
            )
            warn(Note("coarse-bins", text, remedy))


def bin_basis(
    basis: Functions, stored: Mapping[str, np.ndarray], wanted: ArrayLike | None = None
) -> BinnedBasis:
    """Check `basis` against the `stored` edges, without any counts."""
    axis, along = separation_axis(stored), choose_bins(stored, wanted)
    edges = along.edges
    slack = EDGE_TOLERANCE * np.diff(edges)[[0, -1]]
    low, high = edges[0] - slack[0], edges[-1] + slack[1]
    if isinstance(basis, Basis):
        beyond = (basis.supports[:, 0] < low) | (basis.supports[:, 1] > high)
    else:
        beyond = _ends_outside(basis, low, high)
    if beyond.any():
        raise InputError(
            f"the basis reaches beyond the {'counted' if wanted is None else 'chosen'} range of "
            f"{axis}, {edges[0]:g} to {edges[-1]:g}, with {name_functions(beyond)}. Narrow the "
            "range of the basis, or count further."
        )
    if isinstance(basis, Basis):
        first = np.searchsorted(edges, basis.range[0] + slack.min(), "right") - 1
        last = np.searchsorted(edges, basis.range[1] - slack.min())
        kept = slice(max(first, 0), max(last, first + 1) + 1)
        along = Rebinning(edges[kept], along.positions[kept])

    found = average(basis, along.edges, axis)
    require_independent(found.products, "Leave out or change those functions.")
    require_independent(
        found.binned_products,
        f"The {len(found.shares)} counted bins are too coarse to tell them apart: count in "
        "narrower bins, or use fewer functions.",
        scale=found.products.diagonal(),
    )
    each, worst = _bin_errors(found)
    spans = basis.supports if isinstance(basis, Basis) else np.tile(edges[[0, -1]], (len(each), 1))
    coordinates = {
        "component": np.arange(len(each)),
        f"{axis}_low": spans[:, 0],
        f"{axis}_high": spans[:, 1],
        "bin_error": each.round(4),
    }
    return BinnedBasis(along, found.means, coordinates, worst)


def separation_axis(stored: Mapping[str, np.ndarray]) -> str:
    axis = next(iter(stored))
    if axis not in ("s", "theta"):
        raise InputError(f"a basis needs counts in bins of s or theta, not {' and '.join(stored)}.")
    return axis


def choose_bins(stored: Mapping[str, np.ndarray], wanted: ArrayLike | None) -> Rebinning:
    """Two edges stand for all the counted bins between them, and more for those wider bins."""
    axis = separation_axis(stored)
    along = rebinning(axis, stored[axis], None if wanted is None else rising(wanted, axis))
    if len(along.edges) > 2:
        return along
    positions = np.arange(along.positions[0], along.positions[-1] + 1)
    return Rebinning(stored[axis][positions], positions)


def _ends_outside(function: Functions, low: float, high: float) -> np.ndarray:
    """Which functions come to an end, as a top-hat or a spline does, but not within the range.

    One that never ends, such as 1 / r, is meant to be used over whatever range there is.
    """
    size = evaluate(function, np.linspace(low, high, 5)[1:-1]).shape[1]
    below = np.linspace(0, low, 500)[1:] if low > 0 else np.empty(0)
    outside = np.append(below, np.geomspace(high, 10 * high, 2000))
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(function(outside), dtype=float).reshape(len(outside), size)
    except (ValueError, IndexError):  # it is not defined there
        return np.zeros(size, dtype=bool)
    values = np.abs(np.nan_to_num(values))
    underflows = ((values > 0) & (values < 1e-100)).any(axis=0)
    return values.any(axis=0) & (values[-1] == 0) & ~underflows


def unit_diagonal(products: np.ndarray, diagonal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """T (..., K, K) without the functions' units, and the scale that was taken out."""
    scale = np.sqrt(np.where(diagonal == 0, 1, np.abs(diagonal)))
    return products / (scale[..., None] * scale[..., None, :]), scale


def require_independent(products: np.ndarray, remedy: str, scale: np.ndarray | None = None) -> None:
    """Refuse a singular T, naming the functions that make it so."""
    diagonal = products.diagonal() if scale is None else scale
    if not diagonal.all():
        raise InputError(
            f"the basis is degenerate: no pair in the range gives anything but zero for "
            f"{name_functions(diagonal == 0)}. {remedy}"
        )
    values, vectors = np.linalg.eigh(unit_diagonal(products, diagonal)[0])
    null = vectors[:, np.abs(values) <= SINGULAR * max(np.abs(values).max(), 1)]
    if null.size:
        involved = np.linalg.norm(null, axis=1) > 1e-4
        raise InputError(
            f"the basis is degenerate: a combination of {name_functions(involved)} is zero for "
            f"every pair. {remedy}"
        )


def _bin_errors(found: Averages) -> tuple[np.ndarray, float]:
    """The rms of (binned − exact) amplitudes over their Poisson error: each, and the worst mix.

    For Poisson pairs the exact amplitudes are the best linear estimate, with a covariance ∝ T⁻¹.
    The binned ones have T_b⁻¹, so the difference between the two has T_b⁻¹ − T⁻¹.
    """
    exact, scale = unit_diagonal(found.products, found.products.diagonal())
    values, vectors = np.linalg.eigh(exact)
    whiten = vectors / np.sqrt(values)
    seen = found.means / scale @ whiten * np.sqrt(found.shares)[:, None]
    kept, mixtures = np.linalg.eigh(seen.T @ seen)
    excess, modes = (1 / kept.clip(SINGULAR, 1) - 1), (whiten @ mixtures) ** 2
    return np.sqrt(modes @ excess / modes.sum(axis=1)), float(np.sqrt(excess.max()))
