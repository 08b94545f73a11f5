"""Lognormal mocks (Coles & Jones 1991) with linear velocities.

The density is constant within each cell of a periodic mesh, and is exp(g − σ²/2) for a Gaussian
field g whose correlation function is ln(1 + b² ξ). Points are a Poisson sample of it, and move
along the line of sight by a Gaussian displacement u made from the same noise.
"""

import functools
import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from covflow.catalogs.catalog import AXES
from covflow.catalogs.survey.power_spectrum import Spectrum
from covflow.catalogs.survey.volumes import Volume

BYTES_PER_CELL = 32  # at the peak of `sample`, with all three components of u
_CELLS_AT_ONCE = 1 << 18
_FURTHEST_SHIFT = 6  # in units of the rms of u; about one point in 1e9 moves further
_modes_lock = threading.Lock()


@dataclass(frozen=True)
class Mesh:
    """A periodic box with an even number of cells along each axis."""

    lengths: tuple[float, ...]
    shape: tuple[int, ...]

    @classmethod
    def filling(cls, lengths: tuple[float, ...], cell: float) -> "Mesh":
        """A mesh that is quick to transform, with cells no larger than `cell`."""
        from scipy.fft import next_fast_len

        halves = (max(1, math.ceil(length / (2 * cell) - 1e-9)) for length in lengths)
        return cls(lengths, tuple(2 * next_fast_len(half, real=True) for half in halves))

    @property
    def cell(self) -> np.ndarray:
        return np.divide(self.lengths, self.shape)

    def derivative(self, axis: int) -> np.ndarray:
        """The factor i k of the real transform, shaped to broadcast."""
        size = self.shape[axis]
        k = 2 * np.pi * np.fft.fftfreq(size, self.cell[axis])
        k[size // 2] = 0  # a real field has no gradient at the Nyquist frequency
        k = k[: size // 2 + 1] if axis == 2 else k
        return (1j * k).astype(np.complex64).reshape([-1 if a == axis else 1 for a in range(3)])


@dataclass(frozen=True)
class FourierModes:
    """The rms of each Fourier coefficient of g and of the potential whose gradient is u."""

    log_density: np.ndarray
    potential: np.ndarray | None
    log_variance: float
    rms_shift: float  # along the axis on which it is largest


def modes(mesh: Mesh, spectrum: Spectrum, *, bias: float, growth_rate: float) -> FourierModes:
    """All that does not depend on the seed, computed once in a process."""
    with _modes_lock:
        return _modes(mesh, spectrum, bias, growth_rate)


@functools.lru_cache(maxsize=4)
def _modes(mesh: Mesh, spectrum: Spectrum, bias: float, growth_rate: float) -> FourierModes:
    from scipy import fft

    # Spectra are even along each axis, so a cosine transform of one octant stands for the FFT.
    steps = np.ix_(*(np.arange(size // 2 + 1) for size in mesh.shape))
    k = [2 * np.pi * step / length for step, length in zip(steps, mesh.lengths, strict=True)]
    k_squared = k[0] ** 2 + k[1] ** 2 + k[2] ** 2
    k_squared[0, 0, 0] = 1
    power = spectrum(np.sqrt(k_squared)) / math.prod(mesh.lengths)
    power[0, 0, 0] = 0
    for step, size in zip(steps, mesh.shape, strict=True):
        power /= np.sinc(step / size) ** 2  # spreading points over a cell multiplies by this

    # No lognormal field has ξ ≤ -1 or negative power in g. The expected multipoles follow
    # from what is kept here, so they show what these two limits cost.
    xi = np.maximum(fft.dctn(bias**2 * power, type=1), -0.99)
    log_power = np.maximum(fft.idctn(np.log1p(xi), type=1), 0)
    log_density = np.sqrt(log_power)

    def total(variances: np.ndarray) -> float:
        return float(fft.dctn(variances, type=1)[0, 0, 0])

    def unfolded(octant: np.ndarray) -> np.ndarray:
        mirror = [np.minimum(np.arange(size), size - np.arange(size)) for size in mesh.shape[:2]]
        return octant.astype(np.float32)[np.ix_(*mirror)]

    if not growth_rate:
        return FourierModes(unfolded(log_density), None, total(log_power), 0.0)
    # g has less power than b² P even on large scales, so velocities of f √P would fall short of
    # Kaiser's quadrupole. Solve 4/3 √P_g a + 4/7 a² = (4/3 b f + 4/7 f²) P for their amplitude a.
    quadrupole = (7 / 3 * bias * growth_rate + growth_rate**2) * power
    potential = (np.sqrt(49 / 36 * log_power + quadrupole) - 7 / 6 * log_density) / k_squared
    potential[0, 0, 0] = 0
    rms_shift = math.sqrt(max(total((potential * component) ** 2) for component in k))
    return FourierModes(unfolded(log_density), unfolded(potential), total(log_power), rms_shift)


def sample(
    field_rng: np.random.Generator,
    rng: np.random.Generator,
    extent: Volume,
    mesh: Mesh,
    field: FourierModes,
    *,
    density: float,
    los: str,
) -> np.ndarray:
    """Positions in `extent`. The mesh starts at the low corner of the box around it."""
    box, cell = extent.enclosing_box(), mesh.cell
    # Points come in from beyond the extent's edges too, or the edges would be short of them.
    reach = _FURTHEST_SHIFT * field.rms_shift
    moving = [] if field.potential is None else [AXES.index(los)] if los in AXES else [0, 1, 2]
    cells = []
    for axis in range(3):
        extra = math.ceil(reach / cell[axis]) if axis in moving and not box.periodic[axis] else 0
        cells.append(np.arange(-extra, math.ceil(box.lengths[axis] / cell[axis] - 1e-9) + extra))
    centres = [box.origin[axis] + (cells[axis] + 0.5) * cell[axis] for axis in range(3)]

    noise = _white_noise(field_rng, mesh)
    log_density = _to_cells(noise * field.log_density, cells)
    shifts = []
    if field.potential is not None:
        noise *= field.potential
        shifts = [_to_cells(noise * mesh.derivative(axis), cells) for axis in moving]
    del noise

    margin = reach + float(np.linalg.norm(cell)) / 2
    per_cell = density * float(cell.prod()) * math.exp(-field.log_variance / 2)
    pieces = []
    for planes in _slices(log_density.shape):
        x, y, z = centres[0][planes], centres[1], centres[2]
        ceiling = extent.ceiling(x, y, z, margin)
        expected = np.cumsum(np.exp(log_density[planes]) * ceiling)
        # Cells outnumber points, so draw their total and share it out.
        draws = np.sort(rng.random(rng.poisson(per_cell * expected[-1])))
        hosts = np.searchsorted(expected[:-1], draws * expected[-1], "right")
        i, j, k = np.unravel_index(hosts, ceiling.shape)
        positions = np.stack([x[i], y[j], z[k]], axis=1)
        positions += (rng.random(positions.shape) - 0.5) * cell
        _displace(positions, [shift[planes][i, j, k] for shift in shifts], moving)
        box.wrap(positions)
        kept = rng.random(len(hosts)) * ceiling[i, j, k] < extent.selection(positions)
        pieces.append(positions[kept])
    return np.concatenate(pieces)


def _white_noise(rng: np.random.Generator, mesh: Mesh) -> np.ndarray:
    """Coefficients of unit variance for an inverse real transform."""
    nx, ny, nz = mesh.shape
    noise = rng.standard_normal((nx, ny, nz + 2), dtype=np.float32).view(np.complex64)
    # Of the first and the last plane the transform keeps the Hermitian half alone.
    noise[:, :, 1:-1] *= np.float32(math.sqrt(0.5))
    return noise


def _to_cells(coefficients: np.ndarray, cells: list[np.ndarray]) -> np.ndarray:
    """The field in the given cells, dropping the others as soon as each axis is transformed."""
    from scipy import fft

    for axis, transform in enumerate((fft.ifft, fft.ifft, fft.irfft)):
        coefficients = transform(coefficients, axis=axis, norm="forward", overwrite_x=True)
        coefficients = coefficients.take(cells[axis], axis=axis, mode="wrap")
    return coefficients


def _slices(shape: tuple[int, ...]) -> Iterator[slice]:
    planes = max(1, _CELLS_AT_ONCE // (shape[1] * shape[2]))
    return (slice(start, start + planes) for start in range(0, shape[0], planes))


def _displace(positions: np.ndarray, shifts: list[np.ndarray], axes: list[int]) -> None:
    """Move points along one axis or, given all three components, away from the origin."""
    if len(axes) == 1:
        positions[:, axes[0]] += shifts[0]
    elif axes:
        outward = np.einsum("ij,ji->i", positions, shifts)
        positions *= (1 + outward / np.einsum("ij,ij->i", positions, positions))[:, np.newaxis]
