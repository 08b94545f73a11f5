"""The pairs that endless uniform randoms would make with the galaxies of each patch of a box.

In a whole periodic box DR is a constant. In a patch it is not, since a galaxy near a face has more
of its shell outside. That is of first order in the density, and would swamp the scatter of ξ
between patches if it stayed in DD. The share of a point's shell that lies in a patch varies
smoothly with its place, so the galaxies are needed only on a coarse mesh.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import scipy

from covflow.pairs.bins import BIN_AXES

_SAMPLES = 2**16  # of the separation, over all cells and before reflections
_FEWEST_SAMPLES = 64  # in a cell
# Multiples of these fill a cube more evenly than random numbers do.
_STEPS = 1.2207440846057595 ** -np.arange(1.0, 4)


class UniformRandoms:
    """For cells with these `edges` and a line of sight along `axis`, in a box of `slices`."""

    def __init__(
        self,
        edges: dict[str, np.ndarray],
        axis: int,
        period: Sequence[float],
        slices: Sequence[int],
        nodes: int,
    ) -> None:
        self._slices, self._cells = tuple(slices), round(nodes ** (1 / 3)) - 1
        self._lattice = tuple(self._cells * np.array(slices))
        separations = _separations(edges, axis)
        widths = np.where(np.array(slices) > 1, np.divide(period, slices), np.inf)
        # The share of each cell's pairs that lie within one patch.
        self.within = (1 - np.abs(separations) / widths).clip(min=0).prod(axis=-1).mean(axis=1)
        steps = np.floor(separations * self._lattice / period).astype(int)
        places = np.ravel_multi_index(tuple(steps.reshape(-1, 3).T), self._lattice, mode="wrap")
        count, samples = separations.shape[:2]
        self._shares = scipy.sparse.csr_array(
            (np.full(len(places), 1 / samples), (places, np.repeat(np.arange(count), samples))),
            (np.prod(self._lattice), count),
        )

    def overlaps(self, weights: np.ndarray, *, sign: int) -> np.ndarray:
        """(patch, node, bin): the share of the shell around a node that lies in patch 0.

        `weights` (cell, bin) project the cells. The separations run from the galaxy for the `sign`
        1, toward it for −1, and both ways for 0.
        """
        outward = (self._shares @ weights).reshape(*self._lattice, -1)
        inward = outward[::-1, ::-1, ::-1]
        shell = inward if sign > 0 else outward if sign < 0 else (inward + outward) / 2
        for axis, slices in enumerate(self._slices):
            shell = np.asarray(sum(np.roll(shell, step + 1, axis) for step in range(self._cells)))
            nodes = self._cells * np.arange(slices)[:, None] + np.arange(self._cells + 1)
            shell = shell.take(nodes.ravel(), axis, mode="wrap")
        shell = shell.reshape(*(n for each in self._slices for n in (each, self._cells + 1)), -1)
        return shell.transpose(0, 2, 4, 1, 3, 5, 6).reshape(
            np.prod(self._slices), -1, len(weights.T)
        )

    def pairs(self, meshes: np.ndarray, overlaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted pairs (mock, patch, bin) within and across patches, over the whole RR."""
        total = overlaps[:, 0].sum(axis=0)
        kernel = scipy.fft.rfftn(
            overlaps.reshape(*self._slices, *overlaps.shape[1:]), axes=(0, 1, 2)
        )
        within, across = np.empty((2, len(meshes), len(overlaps), len(total)))
        for row, mesh in enumerate(meshes):
            waves = scipy.fft.rfftn(mesh.reshape(*self._slices, 1, -1), axes=(0, 1, 2))
            reaching = scipy.fft.irfftn(
                (waves.conj() @ kernel).conj(), self._slices, axes=(0, 1, 2)
            )
            within[row] = mesh @ overlaps[0]
            leaving = np.outer(mesh.sum(axis=1), total)
            across[row] = leaving + reaching.reshape(len(mesh), -1) - 2 * within[row]
        return within, across


def _separations(edges: dict[str, np.ndarray], axis: int) -> np.ndarray:
    """(cell, sample, 3): vectors that fill each cell evenly."""
    (name, along), *second = edges.items()
    across = second[0][1] if second else np.array([0.0, 1.0])
    power, cells = BIN_AXES[name].power or 1, (len(along) - 1) * (len(across) - 1)
    samples = max(_SAMPLES // cells, _FEWEST_SAMPLES)
    numbers = np.arange(cells * samples).reshape(len(along) - 1, len(across) - 1, samples)
    first, tilt, turn = (((numbers + 0.5) * step) % 1 for step in _STEPS)
    volumes = along[:, None, None] ** power
    length = (volumes[:-1] + np.diff(volumes, axis=0) * first) ** (1 / power)
    tilt = across[:-1, None] + np.diff(across)[:, None] * tilt
    sideways, radial = (
        (length * np.sqrt(1 - tilt**2), length * tilt) if name == "s" else (length, tilt)
    )
    vectors = np.stack(
        [radial, *(sideways * f(np.pi / 2 * turn) for f in (np.cos, np.sin))], axis=-1
    )
    signs = list(itertools.product((1,) if across[0] < 0 else (1, -1), (1, -1), (1, -1)))
    return np.roll((vectors[..., None, :] * signs).reshape(cells, -1, 3), axis, axis=-1)
