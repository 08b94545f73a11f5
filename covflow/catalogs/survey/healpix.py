"""HEALPix masks (Górski et al. 2005), and their FITS files, read as healpy reads them.

astropy-healpix needs NSIDE to be a power of 2. For any other, pixels have the order "faces": they
are the squares of a grid on each of the 12 base pixels, which they run through row by row.
"""

import math
from types import ModuleType
from typing import Any

import numpy as np

from covflow.catalogs.reading.formats.declarations import numbers
from covflow.catalogs.reading.formats.table import OpenFile
from covflow.errors import InputError, Note, suggest, warn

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


_UNSEEN_BELOW = -1e30  # HEALPix marks a pixel without data by -1.6375e30


def read_healpix(file: OpenFile, column: str | None) -> PixelMask:
    """The map in the first table of a FITS file: of the whole sky, or with a column of pixels."""
    from astropy.io import fits

    path = file.path
    try:
        with fits.open(file.seekable()) as hdus:
            table = next((hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU)), None)
            if table is None:
                raise InputError(f"{path}: the file has no table, so it is no HEALPix map.")
            return _from_table(path, table, column)
    except InputError:
        raise
    except (OSError, EOFError, TypeError, ValueError) as error:
        raise InputError(f"{path}: the file is damaged or cut short ({error}).") from None


def _from_table(path: str, table: Any, column: str | None) -> PixelMask:
    header = table.header
    ordering = _word(header, "ORDERING")
    if ordering not in ("RING", "NESTED", "NEST"):
        raise InputError(
            f"{path}: a HEALPix mask needs ORDERING = 'RING' or 'NESTED' in its table's header, "
            f"not {ordering or 'none'}. A mangle mask must be in the text polygon format."
        )
    frame = _word(header, "COORDSYS")
    if frame.startswith(("G", "EC")) or frame == "E":
        warn(
            Note(
                "mask-not-rotated",
                f"{path}: the mask has COORDSYS = {frame!r} and is not rotated: its longitude and "
                "latitude are taken as the RA and Dec of the mocks.",
                "If they are not, rotate the mask.",
            )
        )
    names = {name.casefold(): name for name in table.columns.names}
    scheme = _word(header, "INDXSCHM")
    is_partial = not scheme and _word(header, "OBJECT") == "PARTIAL" and len(names) > 1
    explicit = scheme == "EXPLICIT" or "pixel" in names or is_partial
    index = names.pop("pixel" if "pixel" in names else next(iter(names))) if explicit else None
    if not names:
        raise InputError(f"{path}: the table lists pixels but has no column of weights.")
    name = names.get(column.casefold()) if column else next(iter(names.values()))
    if name is None:
        raise InputError(f"{path}: no column {column!r}. {suggest(str(column), names.values())}")
    values = table.data[name].ravel()
    if values.dtype.kind not in "biuf":
        raise InputError(f"{path}: column {name} holds no numbers; name another as mask_column.")

    nside = _nside(path, header, None if explicit else len(values), is_ring=ordering == "RING")
    listed = None if index is None else table.data[index].ravel().astype(np.int64)
    expected = 12 * nside**2 if listed is None else len(listed)
    if len(values) != expected:
        raise InputError(
            f"{path}: column {name} has {len(values):,} values for {expected:,} pixels "
            f"(NSIDE {nside})."
        )

    unseen = _flagged(table, name, values)
    values = np.where(unseen, False, values) if unseen.any() else values
    bad = (values < 0) & (values > _UNSEEN_BELOW) | (values == np.inf)
    if bad.any():
        first = int(bad.argmax())
        raise InputError(
            f"{path}: pixel {first if listed is None else listed[first]} of column {name} is "
            f"{values[first]:g}, which is no weight. Set it to 0, or name another mask_column."
        )
    pixels = np.flatnonzero(values > 0)
    if not len(pixels):
        raise InputError(f"{path}: no pixel of column {name} is above 0, so the mask is empty.")
    weights = values[pixels].astype(np.float32)
    if listed is not None:
        if listed.min() < 0 or listed.max() >= 12 * nside**2:
            raise InputError(f"{path}: column {index} lists pixels that NSIDE {nside} lacks.")
        ascending = np.argsort(listed[pixels])
        pixels, weights = listed[pixels][ascending], weights[ascending]
        if len(twice := pixels[1:][np.diff(pixels) == 0]):
            raise InputError(f"{path}: pixel {twice[0]} is listed twice. Give it one weight.")
    order = "ring" if ordering == "RING" else "nested"
    if nside & (nside - 1):
        order, pixels = "faces", ring_to_faces(pixels, nside)
        pixels, weights = np.sort(pixels), weights[np.argsort(pixels)]
    return PixelMask(nside, order, pixels, weights)


def _word(header: Any, key: str) -> str:
    return str(header.get(key, "")).strip().upper()


def _nside(path: str, header: Any, length: int | None, *, is_ring: bool) -> int:
    given = header.get("NSIDE", None if length is None else math.isqrt(length // 12))
    (nside,) = numbers(given) or (0,)
    if not isinstance(nside, int) or not 1 <= nside <= 2**29:
        raise InputError(f"{path}: NSIDE must be a whole number from 1 to 2²⁹, not {given}.")
    if not is_ring and nside & (nside - 1):
        raise InputError(f"{path}: in NESTED order NSIDE must be a power of 2, not {nside}.")
    return nside


def _flagged(table: Any, name: str, values: np.ndarray) -> np.ndarray:
    """The pixels that have the header's own value for no data."""
    number = table.columns.names.index(name) + 1
    header, flagged = table.header, np.zeros(len(values), bool)
    scale, zero = header.get(f"TSCAL{number}", 1), header.get(f"TZERO{number}", 0)
    stored = numbers(header.get(f"TNULL{number}"))
    seen = stored if values.dtype.kind == "u" else ()  # astropy's way with unsigned integers
    for null in (*numbers(header.get("BAD_DATA")), *seen, *(n * scale + zero for n in stored)):
        with np.errstate(over="ignore"):  # a card has fewer digits than a float
            near = values.dtype.kind == "f" and math.isfinite(null)
            flagged |= np.abs(values - null) <= 1e-6 * abs(null) if near else values == null
    return flagged
