"""HEALPix maps in FITS, read as healpy reads them."""

import math
from typing import Any

import numpy as np

from covflow.catalogs.reading.formats.declarations import numbers
from covflow.catalogs.reading.formats.table import OpenFile
from covflow.catalogs.survey.healpix import PixelMask, ring_to_faces
from covflow.errors import InputError, suggest, warn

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
            f"{path}: the mask has COORDSYS = {frame!r} and is not rotated: its longitude and "
            "latitude are taken as the RA and Dec of the mocks."
        )
    names = {name.casefold(): name for name in table.columns.names}
    scheme = _word(header, "INDXSCHM")
    plainly_explicit = scheme == "EXPLICIT" or "pixel" in names
    is_partial = not scheme and _word(header, "OBJECT") == "PARTIAL" and len(names) > 1
    explicit = plainly_explicit or is_partial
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
    misread = None
    if (values[unseen] > 0).any():
        misread = f"The pixels that {path} marks as missing were given weight."
    elif (
        listed is not None and not plainly_explicit and (not column or (np.diff(listed) != 1).any())
    ):
        misread = f"Column {index} of {path} was not taken for the numbers of the pixels."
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
    mask = PixelMask(nside, order, pixels, weights)
    mask.misread_before = misread
    return mask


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
