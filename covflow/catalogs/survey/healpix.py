"""HEALPix masks (Górski et al. 2005)."""

import gzip
import math
from types import ModuleType
from typing import Any

import numpy as np

from covflow.errors import InputError, suggest, warn
from covflow.files import open_binary

_UNSEEN_BELOW = -1e30  # HEALPix marks a pixel without data by -1.6375e30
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
    return np.stack(_library().healpix_to_xyz(pixels, nside, dx, dy, order=order), axis=1)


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
        x, y, z = directions.T
        pixels = _library().xyz_to_healpix(x, y, z, self.nside, order=self.order)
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


def read_healpix(path: str, column: str | None, *, gzipped: bool) -> PixelMask:
    """The map in the first table of a FITS file: of the whole sky, or with a column of pixels."""
    from astropy.io import fits

    try:
        with (
            open_binary(path) as stream,
            fits.open(gzip.GzipFile(fileobj=stream) if gzipped else stream) as hdus,
        ):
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
    ordering = str(header.get("ORDERING", "")).strip().upper()
    if ordering not in ("RING", "NESTED", "NEST"):
        raise InputError(
            f"{path}: a HEALPix mask needs ORDERING = 'RING' or 'NESTED' in its table's header, "
            f"not {ordering or 'none'}. A mangle mask must be in the text polygon format."
        )
    frame = str(header.get("COORDSYS", "C")).strip().upper()
    if frame.startswith(("G", "EC")) or frame == "E":
        warn(
            f"{path}: the mask has COORDSYS = {frame!r} and is not rotated: its longitude and "
            "latitude are taken as the RA and Dec of the mocks."
        )
    names = {name.casefold(): name for name in table.columns.names}
    explicit = str(header.get("INDXSCHM", "")).strip().upper() == "EXPLICIT" or "pixel" in names
    index = names.pop("pixel" if "pixel" in names else next(iter(names))) if explicit else None
    if not names:
        raise InputError(f"{path}: the table lists pixels but has no column of weights.")
    name = names.get(column.casefold()) if column else next(iter(names.values()))
    if name is None:
        raise InputError(f"{path}: no column {column!r}. {suggest(str(column), names.values())}")
    values = table.data[name].ravel()
    if values.dtype.kind not in "biuf":
        raise InputError(f"{path}: column {name} holds no numbers; name another as mask_column.")

    nside = header.get("NSIDE", None if explicit else math.isqrt(len(values) // 12))
    if not isinstance(nside, int) or not 1 <= nside <= 2**29 or nside & (nside - 1):
        raise InputError(f"{path}: NSIDE must be a power of 2, not {nside}.")
    listed = None if index is None else table.data[index].ravel().astype(np.int64)
    expected = 12 * nside**2 if listed is None else len(listed)
    if len(values) != expected:
        raise InputError(
            f"{path}: column {name} has {len(values):,} values for {expected:,} pixels "
            f"(NSIDE {nside})."
        )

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
    return PixelMask(nside, "ring" if ordering == "RING" else "nested", pixels, weights)
