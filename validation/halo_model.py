"""Mocks that are far from Gaussian: haloes with a heavy tail of masses, satellites and fingers
of God. The haloes sample a lognormal field, the massive ones with more bias."""

from dataclasses import dataclass

import numpy as np

from covflow.catalogs.mocks import lognormal
from covflow.catalogs.survey.geometry import Geometry
from covflow.catalogs.survey.power_spectrum import default_spectrum

CELL = 10.0  # Mpc/h
# Masses are in units of 1e13 solar masses / h, with dn / dM = M^-1.9 exp(-M / 50).
MASSES = np.geomspace(1, 500, 2000)
ABUNDANCE = MASSES**-0.9 * np.exp(-MASSES / 50) / np.sum(MASSES**-0.9 * np.exp(-MASSES / 50))
CLASSES = ((1, 3, 1.1), (3, np.inf, 1.6))  # the range of mass, and its bias
MASS_PER_SATELLITE = 10
MOST_SATELLITES = 1.5


@dataclass(frozen=True)
class HaloModel:
    """The first four are factors on a fiducial model. With one seed, a change in any of them
    leaves as much as it can of the mock as it was."""

    bias: float = 1.0
    growth_rate: float = 1.0
    one_halo: float = 1.0  # the number of satellites
    fingers_of_god: float = 1.0
    density: float = 4e-4  # of the haloes, in (h / Mpc)³

    def galaxies(self, seed: int, geometry: Geometry, los: str) -> tuple[np.ndarray, np.ndarray]:
        """Their positions in redshift space, and the masses of their hosts."""
        extent = geometry.extent()
        sides = tuple(extent.enclosing_box().lengths)
        mesh = lognormal.Mesh.filling(sides if geometry.box else (1.2 * max(sides),) * 3, CELL)
        positions, masses = [], []
        for number, (low, high, bias) in enumerate(CLASSES):
            shares = ABUNDANCE * ((low <= MASSES) & (high > MASSES))
            field = lognormal.modes(
                mesh, default_spectrum(), bias=bias * self.bias, growth_rate=0.5 * self.growth_rate
            )
            streams = np.random.default_rng(seed), np.random.default_rng([seed, number + 1])
            density = self.density * shares.sum()
            haloes = lognormal.sample(*streams, extent, mesh, field, density=density, los=los)
            own = streams[1].choice(MASSES, len(haloes), p=shares / shares.sum())
            satellites, hosts = self._satellites(haloes, own, los, streams[1])
            positions += [haloes, satellites]
            masses += [own, own[hosts]]
        points = np.concatenate(positions)
        return points % geometry.box if geometry.box else points, np.concatenate(masses)

    def _satellites(
        self, haloes: np.ndarray, masses: np.ndarray, los: str, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        most = rng.poisson(MOST_SATELLITES * masses / MASS_PER_SATELLITE)
        hosts = np.repeat(np.arange(len(haloes)), most)
        size = masses[hosts, None] ** (1 / 3)
        outward = _unit(rng.normal(size=(len(hosts), 3)))
        points = haloes[hosts] + 0.55 * size * rng.random(size.shape) * outward  # isothermal
        sight = np.eye(3)["xyz".index(los)] if los in ("x", "y", "z") else _unit(points)
        points += 2.0 * self.fingers_of_god * size * rng.normal(size=size.shape) * sight
        is_kept = rng.random(len(hosts)) < self.one_halo / MOST_SATELLITES
        return points[is_kept], hosts[is_kept]


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
