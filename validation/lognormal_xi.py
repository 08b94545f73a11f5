"""The mean ξ that lognormal mocks should have: in linear theory, and exactly.

Weighting a Gaussian displacement by a lognormal density leaves it Gaussian, so the Gaussian
streaming model (Fisher 1995) is exact between cells a distance d apart. Their pairs have the
weight exp ξ_g(d), move apart by 2 ⟨g(0) u(d)⟩ on average with variance 2 ⟨u²⟩ − 2 ⟨u(0) u(d)⟩,
and are spread along each axis by the triangle that two uniform positions in a cell make.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from covflow.catalogs.mocks.generators import Generator
from covflow.catalogs.mocks.lognormal import FourierModes, Mesh
from covflow.catalogs.survey.geometry import Geometry
from covflow.catalogs.survey.power_spectrum import kaiser_multipoles

_STEPS_PER_CELL = 16


def linear_multipoles(
    mocks: Generator, s: ArrayLike, ells: Sequence[int] = (0, 2, 4)
) -> np.ndarray:
    """Kaiser's ξ_ℓ of the input spectrum in the bins with edges `s`: shape (ell, bin)."""
    (radii, weights), (bias, growth_rate) = _quadrature(s), mocks._amplitudes()
    xi = kaiser_multipoles(mocks._spectrum(), radii, ells, bias=bias, growth_rate=growth_rate)
    return (xi * weights).sum(axis=-1)


def expected_multipoles(
    mocks: Generator,
    s: ArrayLike,
    geometry: Geometry,
    ells: Sequence[int] = (0, 2, 4),
    los: str = "z",
) -> np.ndarray:
    """The same with the effects of the cells, the periodic box and the finite displacements.

    A radial line of sight is taken as plane-parallel.
    """
    (radii, weights), mesh = _quadrature(s), mocks._mesh(geometry.extent())
    xi = _mesh_multipoles(mesh, mocks._modes(mesh), radii, ells, axis="xyz".index(los))
    return (xi * weights).sum(axis=-1)


def _quadrature(s: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Radii and weights, of shape (bin, node), that average over the volume of each bin."""
    edges = np.asarray(s, dtype=np.float64)
    widths = np.diff(edges)[:, np.newaxis]
    nodes, weights = np.polynomial.legendre.leggauss(min(3 + int(widths.max()), 64))
    radii = edges[:-1, np.newaxis] + widths * (nodes + 1) / 2
    weights = weights * radii**2
    return radii, weights / weights.sum(axis=1, keepdims=True)


def _mesh_multipoles(
    mesh: Mesh, field: FourierModes, s: np.ndarray, ells: Sequence[int], *, axis: int
) -> np.ndarray:
    """Multipoles about `axis`, of shape (len(ells), *s.shape)."""
    from scipy import ndimage, special

    order = [*(other for other in range(3) if other != axis), axis]
    xi = _correlation(mesh, field, float(s.max()), order)
    spacing = mesh.cell[order] / [1, 1, _STEPS_PER_CELL]
    mu, weights = (part[64:] for part in np.polynomial.legendre.leggauss(128))
    phi = (np.arange(24)[:, np.newaxis] + 0.5) * np.pi / 48
    across = np.sqrt(1 - mu**2)
    directions = np.stack(np.broadcast_arrays(across * np.cos(phi), across * np.sin(phi), mu))
    steps = directions / spacing[:, np.newaxis, np.newaxis]
    # Interpolating linearly across the line of sight is the spread by the triangle.
    wedges = [
        ndimage.map_coordinates(xi, radius * steps, order=1).mean(axis=0) for radius in s.flat
    ]
    projection = np.array(
        [(2 * ell + 1) * weights * special.eval_legendre(ell, mu) for ell in ells]
    )
    return (projection @ np.transpose(wedges)).reshape(len(ells), *s.shape)


def _correlation(mesh: Mesh, field: FourierModes, reach: float, order: list[int]) -> np.ndarray:
    """ξ out to `reach`: at whole cells across the line of sight, and in fine steps along it."""
    from scipy import fft

    cell = mesh.cell[order]
    counts = np.ceil(reach / cell).astype(int) + 2
    spread = 2 + math.ceil(12 * field.rms_shift / cell[2])
    along = np.arange(-spread, counts[2] + spread)
    wanted = np.arange(counts[0]), np.arange(counts[1]), along
    near = np.ix_(*(cells % mesh.shape[axis] for cells, axis in zip(wanted, order, strict=True)))

    def between_cells(power: np.ndarray) -> np.ndarray:
        return fft.irfftn(power, norm="forward").transpose(order)[near]

    log_density = field.log_density.astype(np.float64)
    pairs = np.exp(between_cells(log_density**2))
    mean, rms = np.zeros((2, *pairs.shape))
    if field.potential is not None:
        shift = field.potential.astype(np.float64) * mesh.derivative(order[2])
        mean = 2 * between_cells(shift * log_density) / cell[2]
        covariance = between_cells(np.abs(shift) ** 2) / cell[2] ** 2
        rms = np.sqrt(2 * np.maximum(covariance[0, 0, spread] - covariance, 0))

    fractions = np.arange(_STEPS_PER_CELL) / _STEPS_PER_CELL
    xi = np.full((*counts, _STEPS_PER_CELL), -1.0)
    for offset in range(-spread, spread + 1):
        source = np.s_[:, :, spread + offset : spread + offset + counts[2], np.newaxis]
        xi += pairs[source] * _blurred_triangle(fractions - offset - mean[source], rms[source])
    return xi.reshape(counts[0], counts[1], -1)


def _blurred_triangle(x: np.ndarray, rms: np.ndarray) -> np.ndarray:
    """max(1 − |x|, 0) convolved with a Gaussian: the second difference of a blurred ramp."""
    from scipy.special import ndtr

    rms = np.maximum(rms, 1e-9)

    def ramp(x: np.ndarray) -> np.ndarray:
        return x * ndtr(x / rms) + rms * np.exp(-((x / rms) ** 2) / 2) / math.sqrt(2 * math.pi)

    return ramp(x + 1) - 2 * ramp(x) + ramp(x - 1)
