"""HEALPix masks (Górski et al. 2005).

astropy-healpix needs NSIDE to be a power of 2. For any other, pixels have the order "faces": they
are the squares of a grid on each of the 12 base pixels, which they run through row by row.
"""

import math
from types import ModuleType
from typing import Any

import numpy as np

from covflow.errors import InputError

_PIXELS_AT_ONCE = 1 << 20


def _library() -> ModuleType:
    try:
        import astropy_healpix
    except ImportError:
        raise InputError(
            "a mask needs the package astropy-healpix: install covflow's 'masks' extra."
        ) from None
    return astropy_healpix


def pixel_radius(nside: int) -> float:
    """No point of a pixel is further from its centre than this, in radians."""
    return 1.08 / nside


def pixel_directions(
    pixels: np.ndarray, nside: int, order: str, dx: Any = None, dy: Any = None
) -> np.ndarray:
    """Unit vectors to the centres, or to the places `dx`, `dy` from 0 to 1 within the pixels."""
    if order == "faces":
        pixels, x, y = np.unravel_index(pixels, (12, nside, nside))
        dx, dy = ((at + (0.5 if d is None else d)) / nside for at, d in ((x, dx), (y, dy)))
        nside, order = 1, "ring"
    return np.stack(_library().healpix_to_xyz(pixels, nside, dx, dy, order=order), axis=1)


def pixels_at(directions: np.ndarray, nside: int, order: str) -> np.ndarray:
    if order != "faces":
        return _library().xyz_to_healpix(*directions.T, nside, order=order)
    face, *places = _library().xyz_to_healpix(*directions.T, 1, return_offsets=True)
    x, y = ((place * nside).astype(np.int64).clip(0, nside - 1) for place in places)
    return (face * nside + x) * nside + y


def ring_to_faces(pixels: np.ndarray, nside: int) -> np.ndarray:
    """By way of the centres of the pixels in RING order (Górski et al. 2005, Section 4.1)."""
    total, in_cap = 12 * nside**2, 2 * nside * (nside - 1)
    is_south = pixels >= total - in_cap
    mirrored = np.where(is_south, total - 1 - pixels, pixels)
    ring = np.floor((1 + np.sqrt(1 + 2 * mirrored)) / 2)
    below, along = np.divmod(mirrored - in_cap, 4 * nside)  # from the first ring of the belt
    is_polar = mirrored < in_cap
    z = np.where(is_polar, 1 - (ring / nside) ** 2 / 3, 2 / 3 * (1 - below / nside))
    quarters = np.where(
        is_polar,
        (mirrored - 2 * ring * (ring - 1) + 0.5) / ring,
        (along + 0.5 * (below % 2 == 0)) / nside,
    )
    sign = np.where(is_south, -1, 1)
    angle, across = sign * quarters * np.pi / 2, np.sqrt(1 - z**2)
    centres = np.stack([across * np.cos(angle), across * np.sin(angle), sign * z], axis=1)
    return pixels_at(centres, nside, "faces")


class PixelMask:
    """A positive weight on each of the ascending `pixels`, and none elsewhere."""

    misread_before: str | None = None

    def __init__(self, nside: int, order: str, pixels: np.ndarray, weights: np.ndarray) -> None:
        self.nside, self.order, self.pixels, self.weights = nside, order, pixels, weights
        self._cumulative = np.cumsum(weights, dtype=np.float64)
        self.peak = float(weights.max())
        self.ceiling_area = float(self._cumulative[-1]) * math.pi / (3 * nside**2)

    def find(self, directions: np.ndarray) -> np.ndarray:
        """The place in `pixels` of each direction, or -1."""
        pixels = pixels_at(directions, self.nside, self.order)
        places = np.searchsorted(self.pixels[:-1], pixels)
        return np.where(self.pixels[places] == pixels, places, -1)

    def weight(self, directions: np.ndarray) -> np.ndarray:
        places = self.find(directions)
        return np.where(places >= 0, self.weights[places].astype(np.float64), 0.0)

    def propose(self, uniform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        share, dx, dy = uniform.T
        places = np.searchsorted(self._cumulative[:-1], share * self._cumulative[-1], "right")
        directions = pixel_directions(self.pixels[places], self.nside, self.order, dx, dy)
        return directions, self.weights[places]

    def bounds(self) -> np.ndarray:
        extremes = []
        for start in range(0, len(self.pixels), _PIXELS_AT_ONCE):
            pixels = self.pixels[start : start + _PIXELS_AT_ONCE]
            centres = pixel_directions(pixels, self.nside, self.order)
            extremes += [centres.min(axis=0), centres.max(axis=0)]
        radius = pixel_radius(self.nside)
        return np.array([np.min(extremes, axis=0) - radius, np.max(extremes, axis=0) + radius])
