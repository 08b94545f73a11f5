"""FITS tables and images.

astropy parses the headers. The rows are streamed here, because `fits.open` would hold every
column of a compressed or remote file in memory.
"""

import math
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from astropy.io import fits

from covflow.catalogs.reading.formats.declarations import Declared, numbers, unit_in_name
from covflow.catalogs.reading.formats.table import (
    Block,
    OpenFile,
    Reading,
    Table,
    UnreadableFile,
    cut_short,
    field_blocks,
    fields_of,
    plain_record,
    read_exactly,
    with_gaps,
)
from covflow.errors import InputError, listing

_RECORD = 2880
# Bits, and the pointers of arrays of varying length, are stepped over.
_TYPES = {"L": "i1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_TYPES |= {"C": ">c8", "M": ">c16", "P": "V8", "Q": "V16"}
_IMAGE_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


class FitsTable(Table):
    numbered = True

    def __init__(self, file: OpenFile) -> None:
        super().__init__(file)
        try:
            self._header = header = self._find_hdu()
            self._rows = header["NAXIS2"]
            self._ascii = header.get("XTENSION") == "TABLE"
            self._record = self._table_record() if "TFIELDS" in header else self._image_record()
        except fits.VerifyError as error:
            raise UnreadableFile(f"{self.path}: the FITS header is damaged ({error}).") from None
        self.columns = fields_of(self._record)
        if self._ascii:
            self.columns = dict.fromkeys(self.columns, np.dtype(float))
        if file.size and file.stream.tell() + self._rows * self._record.itemsize > file.size:
            raise cut_short(self.path)

    def _headers(self) -> Iterator[fits.Header]:
        """Each header, with the stream at its data."""
        stream = self.file.stream
        while (text := stream.read(_RECORD)).startswith((b"SIMPLE", b"XTENSION")):
            while not re.match(rb"(?s)(.{80})*?END {77}", text[-_RECORD:]):
                text += read_exactly(stream, _RECORD, self.path)
            if len(text) % _RECORD:
                raise cut_short(self.path)
            with warnings.catch_warnings(action="ignore"):  # about cards that are not read
                header = fits.Header.fromstring(text)
            yield header
            size = (
                abs(header["BITPIX"]) // 8 * (math.prod(_shape(header)) if header["NAXIS"] else 0)
            )
            stream.seek(-(-(size + header.get("PCOUNT", 0)) // _RECORD) * _RECORD, 1)

    def _find_hdu(self) -> fits.Header:
        """The HDU asked for, or else the first table, or else the first image."""
        wanted = self.file.options.hdu
        seen = []
        image = None
        for number, header in enumerate(self._headers()):
            name = str(header.get("EXTNAME", "PRIMARY" if number == 0 else "")).strip()
            is_table = header.get("XTENSION") in ("BINTABLE", "TABLE")
            is_image = not is_table and header["NAXIS"] == 2
            seen.append(f"{number} ({name})" if name else number)
            if wanted in (None, ""):
                if is_table:
                    return header
                image = image or (is_image and (header, self.file.stream.tell()))
            elif str(wanted).upper() in (str(number), name.upper()):
                if is_table or is_image:
                    return header
                raise InputError(f"{self.path}: HDU {wanted} holds no table. Set another hdu.")
        if wanted not in (None, ""):
            raise InputError(f"{self.path}: there is no HDU {wanted!r}, only {listing(seen)}.")
        if not image:
            raise UnreadableFile(f"{self.path}: no FITS table is in it. It may be truncated.")
        self.file.stream.seek(image[1])
        return image[0]

    def _image_record(self) -> np.dtype:
        item = np.dtype(_IMAGE_TYPES[self._header["BITPIX"]])
        return plain_record(self.path, item, _shape(self._header))

    def _table_record(self) -> np.dtype:
        header = self._header
        if header.get("ZTABLE") or header.get("ZIMAGE"):
            raise InputError(f"{self.path}: the HDU is tile-compressed. Unpack it with funpack.")
        names, formats, offsets = [], [], []
        offset = 0
        for number in range(1, header["TFIELDS"] + 1):
            name = str(header.get(f"TTYPE{number}", "")).strip()
            names.append(name if name and name not in names else f"col{number}")
            form = header[f"TFORM{number}"].strip().upper()
            if self._ascii:
                offset = header[f"TBCOL{number}"] - 1
                formats.append(np.dtype(f"S{int(form[1:].partition('.')[0])}"))
            else:
                formats.append(_binary_type(form))
            offsets.append(offset)
            offset += formats[-1].itemsize
        layout = {"names": names, "formats": formats, "offsets": offsets}
        return np.dtype(layout | {"itemsize": header["NAXIS1"]})  # type: ignore[call-overload]

    def length(self, names: Iterable[str]) -> int:
        return self._rows

    def blocks(self, wanted: Mapping[str, Reading]) -> Iterator[Block]:
        cards = {name: self._cards(name) for name in wanted}
        stream = self.file.stream
        for fields in field_blocks(stream, self._record, self._rows, self.path, wanted):
            values = {}
            for name, reading in wanted.items():
                column = fields[name]
                if self._ascii and reading != "text":
                    column = _from_ascii(column, cards[name], f"{self.path}, column {name}")
                values[name] = _physical(column, cards[name])
            yield Block(values)

    def _declaration(self, column: str) -> Declared:
        cards = self._cards(column)
        unit = str(cards.get("unit") or "").strip() or unit_in_name(column)
        scale, zero, nulls = cards.get("scale", 1), cards.get("zero", 0), numbers(cards.get("null"))
        stored = self._record[column].base
        if self._ascii or stored.kind not in "iuf" or stored == np.int8:
            return Declared(unit)
        # `blocks` has the standard's own case: an integer that is compared before it is scaled.
        is_standard = stored.kind != "f" and isinstance(cards.get("null"), int)
        scaled = () if is_standard else tuple(null * scale + zero for null in nulls)
        # For unsigned integers, astropy writes the value that the user sees.
        is_unsigned = scale == 1 and zero == 2 ** (8 * stored.itemsize - 1)
        return Declared(unit, scaled + (nulls if is_unsigned else ()))

    def _cards(self, name: str) -> dict[str, Any]:
        number = list(self.columns).index(name) + 1
        keys = {"scale": "BSCALE", "zero": "BZERO", "null": "BLANK", "unit": "BUNIT"}
        if "TFIELDS" in self._header:
            keys = {"scale": "TSCAL", "zero": "TZERO", "null": "TNULL", "form": "TFORM"}
            keys["unit"] = "TUNIT"
            keys = {role: f"{key}{number}" for role, key in keys.items()}
        return {role: self._header[key] for role, key in keys.items() if key in self._header}


def _shape(header: fits.Header) -> tuple[int, ...]:
    return tuple(header[f"NAXIS{axis}"] for axis in range(header["NAXIS"], 0, -1))


def _binary_type(form: str) -> np.dtype:
    letters = form.lstrip("0123456789")
    repeat = int(form.removesuffix(letters) or 1)
    if letters[:1] == "A":
        return np.dtype(f"S{repeat}")
    if letters[:1] == "X":
        return np.dtype(f"V{(repeat + 7) // 8}")
    return np.dtype((_TYPES[letters[:1]], () if repeat == 1 else (repeat,)))


def _from_ascii(cells: np.ndarray, cards: Mapping[str, Any], where: str) -> np.ndarray:
    cells = np.strings.strip(cells)
    missing = (cells == b"") | (cells == str(cards.get("null", "")).strip().encode())
    cells = np.strings.replace(np.where(missing, b"0", cells), b"D", b"E")
    try:
        return with_gaps(cells.astype(np.int64 if "I" in cards["form"] else float), missing)
    except ValueError as error:
        raise InputError(f"{where}: {error}.") from None


def _physical(stored: np.ndarray, cards: Mapping[str, Any]) -> np.ndarray:
    """zero + scale × stored, which is also how FITS holds unsigned integers."""
    if stored.dtype == np.int8:
        return with_gaps(stored == ord("T"), stored == 0)
    if stored.dtype.kind not in "iuf":
        return stored
    scale, zero, integral = cards.get("scale", 1), cards.get("zero", 0), stored.dtype.kind != "f"
    values = stored
    if integral and scale == 1 and zero == 2**63:
        values = stored.astype(np.uint64) ^ np.uint64(2**63)
    elif integral and scale == 1 and zero and zero == int(zero) and abs(zero) < 2**62:
        values = stored.astype(np.int64) + int(zero)
    elif (scale, zero) != (1, 0):
        values = stored.astype(np.float64) * scale + zero
    if integral and isinstance(cards.get("null"), int):
        return with_gaps(values, stored == cards["null"])
    return values
