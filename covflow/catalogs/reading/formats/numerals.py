"""Numbers as programs, spreadsheets and people spell them."""

import functools
import math
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from covflow.catalogs.reading.formats.table import with_gaps

SPREADSHEET_ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!")
_MISSING = {"", "na", "n/a", "null", "none", "--", *map(str.lower, SPREADSHEET_ERRORS)}
_WORDS = {
    **dict.fromkeys(("true", "t", ".true."), 1.0),
    **dict.fromkeys(("false", "f", ".false."), 0.0),
    **{s + word: float(s + word) for s in ("", "+", "-") for word in ("nan", "inf", "infinity")},
}
_SPACES = " \u00a0\u202f\u2009'\u2019"  # that group digits in any locale


def _pattern(point: str, group: str) -> re.Pattern[str]:
    return re.compile(
        rf"(?P<sign>[+-]?)(?=[{point}]?[0-9])"
        rf"(?P<whole>[0-9]*|[1-9][0-9]{{0,2}}(?:[{group}{_SPACES}][0-9]{{3}})+)"
        rf"(?:[{point}](?P<fraction>[0-9]*))?"
        # Fortran drops the letter of an exponent that has three digits.
        r"(?:[ed](?P<power>[+-]?[0-9]+)|(?(fraction)(?P<bare_power>[+-][0-9]{3})|(?!)))?"
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class Decimal(NamedTuple):
    mark: str
    stated: bool  # by the user, so that 1,234 is in no doubt


class BadNumber(ValueError):
    def __init__(self, row: int, reason: str) -> None:
        super().__init__(reason)
        self.row = row


def _clean(cell: str) -> str:
    return cell.strip().lower().replace("\u2212", "-")


def _value(cell: str, mark: str) -> float | None:
    match = _PATTERNS[mark].fullmatch(cell)
    if not match:
        return None
    whole = re.sub("[^0-9]", "", match["whole"])
    power = match["power"] or match["bare_power"] or 0
    return float(f"{match['sign']}{whole}.{match['fraction'] or 0}e{power}")


@functools.lru_cache(maxsize=4096)  # the first rows are tried with every delimiter
def is_number(cell: str) -> bool:
    """Whether the cell is a number in some spelling, or stands where one is missing.

    >>> [is_number(cell) for cell in ("1.0D+03", "1.234,5", "NaN", "x", "")]
    [True, True, True, False, False]
    """
    cell = _clean(cell)
    if cell in ("", "t", "f", "--"):  # more often a name, or a rule under one
        return False
    return cell in _WORDS or cell in _MISSING or any(p.fullmatch(cell) for p in _PATTERNS.values())


def decimal_mark(cells: Iterable[str]) -> str:
    """The mark of most cells that can be read in one way only; a point if there are none."""
    votes, cells = 0, list(cells)
    for cell in map(_clean, cells if any("," in cell for cell in cells) else ()):
        votes += bool(_PATTERNS[","].fullmatch(cell)) - bool(_PATTERNS["."].fullmatch(cell))
    return "," if votes > 0 else "."


def parse_floats(cells: pa.Array, decimal: Decimal, *, allow_missing: bool) -> np.ndarray:
    """Correctly rounded float64 values, so that every spelling gives the same bits."""
    if decimal.mark == ".":
        values = _cast(cells, pa.float64())
        if values is not None:
            return values
    if decimal.mark == "." or not pc.any(pc.match_substring(cells, ".")).as_py():
        usual = pc.ascii_ltrim(pc.ascii_trim_whitespace(cells), "+")
        for old, new in (("D", "e"), ("d", "e"), (decimal.mark, ".")):
            usual = pc.replace_substring(usual, old, new)
        values = _cast(usual, pa.float64())
        if values is not None:
            return values
    texts = [cell.decode(errors="replace") for cell in cells.cast(pa.large_binary()).to_pylist()]
    return np.array([_parse(row, text, decimal, allow_missing) for row, text in enumerate(texts)])


def as_integers(cells: pa.Array, values: np.ndarray, decimal: Decimal) -> np.ndarray:
    """Exact values in place of the float64 `values`, if every filled cell is an integer."""
    if not (math.isnan(first := values[0]) or first.is_integer()):
        return values
    missing = np.isnan(values)
    if missing.all() or not ((values == np.floor(values)) | missing).all():
        return values
    if missing.any():
        cells = pc.if_else(missing, pa.scalar("0", cells.type), cells)
    if np.nanmax(np.abs(values)) >= 2**53:  # too long for float64, even if written as 123.0
        cells = pc.replace_substring_regex(cells, rf"[{decimal.mark}]0*\s*$", "")
    integers = _cast(cells, pa.int64())
    if integers is None and not pc.any(pc.match_substring(cells, decimal.mark)).as_py():
        digits = pc.replace_substring_regex(cells, f"[\\s+.,{_SPACES}]", "")
        digits = pc.replace_substring(digits, "\u2212", "-")
        integers = _cast(digits, pa.int64() if np.nanmin(values) < 0 else pa.uint64())
    return values if integers is None else with_gaps(integers, missing)


def _cast(cells: pa.Array, kind: pa.DataType) -> np.ndarray | None:
    try:
        cells[:8].cast(kind)  # a cast that fails on every cell is slow to say so
        return cells.cast(kind).to_numpy()
    except (pa.ArrowInvalid, UnicodeDecodeError):
        return None


def _parse(row: int, text: str, decimal: Decimal, allow_missing: bool) -> float:
    cell = _clean(text)
    if cell in _WORDS:
        return _WORDS[cell]
    if cell in _MISSING and allow_missing:
        return math.nan
    other_mark = "," if decimal.mark == "." else "."
    value = _value(cell, decimal.mark)
    otherwise = _value(cell, other_mark) if other_mark in cell else None
    if value is None:
        reason = "is not a number"
        if otherwise is not None:
            reason += f" where the decimal mark is {decimal.mark!r}. Use one mark, or set decimal"
        elif "\ufffd" in cell:
            reason += ' in UTF-8. Set encoding, such as "cp1252"'
        raise BadNumber(row, f"{text.strip()!r:.60} {reason}.")
    if otherwise is not None and not decimal.stated:
        raise BadNumber(
            row,
            f"{text.strip()!r} could be {otherwise:g} or {value:g}. "
            'Set decimal = "," or decimal = ".".',
        )
    return value
