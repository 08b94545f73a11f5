"""What the first lines of a text table show: its delimiter, header and first row."""

import re
from collections import Counter
from dataclasses import dataclass

from covflow.catalogs.reading.formats.cells import COMMENT_LINE, split_line
from covflow.catalogs.reading.formats.numerals import Decimal, decimal_mark, is_number
from covflow.catalogs.reading.formats.table import FileOptions
from covflow.errors import InputError

SAMPLE_ROWS = 100
ODD_BLANKS = re.compile("[\u00a0\u2000-\u200b\u202f\u205f\u3000]")

_DELIMITERS = ("\t", ",", ";", "|", " ")
_FAMILIAR_NAMES = {"x", "y", "z", "ra", "dec", "k", "redshift", "weight"}
_UNIT = re.compile(r"[(\[].*[)\]]|[-=_]*|(deg(rees?)?|rad|[kmg]pc|km|m_?sun)([/ ].*)?", re.I)
_NUMERAL_START = re.compile(r"[+\-\u2212]?[.,]?[0-9]|\*\*\*")  # Fortran's stars: too wide to print


@dataclass
class TextLayout:
    delimiter: str
    decimal: Decimal
    first_line: int  # of the rows, from 0
    width: int
    names: list[str] | None
    hint: str = ""


def is_row(line: str) -> bool:
    return bool(line.strip(' \t,;|"')) and not COMMENT_LINE.match(line)


def find_layout(lines: list[str], path: str, options: FileOptions) -> TextLayout | None:
    """The layout of a file that begins with `lines`, or None if they hold no numbers."""
    skipped = options.skip_rows or 0
    numbers = [n for n in range(skipped, len(lines)) if is_row(lines[n])][:SAMPLE_ROWS]
    delimiter = options.delimiter or _find_delimiter([lines[n] for n in numbers[-20:]])
    rows = {n: _trimmed(split_line(lines[n], delimiter)) for n in numbers}
    kinds = {n: tuple(map(is_number, cells)) for n, cells in rows.items()}
    tally = Counter(kind for kind in kinds.values() if any(kind))
    if not tally:
        return None
    usual = max(tally, key=lambda kind: (tally[kind], sum(kind)))
    first = next(n for n in numbers if not _is_heading(rows[n], kinds[n], usual))
    body = [rows[n] for n in numbers if n >= first]
    if options.skip_rows is None:
        _refuse_numbered_header(body, f"{path}, line {first + 1}", first + 1)

    if options.decimal == delimiter and not any('"' in lines[n] for n in numbers):
        raise InputError(f"{path}: the comma cannot be both the delimiter and the decimal mark.")
    mark = options.decimal or decimal_mark(cell for cells in body for cell in cells)
    layout = TextLayout(delimiter, Decimal(mark, bool(options.decimal)), first, len(usual), None)
    # A header may also name last columns that are empty in the usual row.
    widest = Counter(len(split_line(lines[n], delimiter)) for n in numbers if n >= first)
    _find_names(layout, lines, skipped, max(widest.most_common(1)[0][0], layout.width))
    return layout


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _find_delimiter(lines: list[str]) -> str:
    """The delimiter that leaves no numbers joined, and then gives most numbers and fewest words."""

    def score(delimiter: str) -> tuple[bool, int, int]:
        rows = [split_line(line, delimiter) for line in lines if delimiter in f"{line} "]
        rows = [cells for cells in rows if any(map(is_number, cells))]
        if delimiter == "\t" and rows and _tabs_align(rows):
            rows = []
        cells = [cell for cells in rows for cell in cells if cell]
        numbers = sum(map(is_number, cells))
        if delimiter == " ":  # blanks also split names, so they must leave nothing else
            clean = numbers == len(cells)
        else:
            clean = 2 * len(rows) >= len(lines) and not any(map(_holds_numbers, cells))
        return bool(rows) and clean, numbers, numbers - len(cells)

    return max(_DELIMITERS, key=score)


def _holds_numbers(cell: str) -> bool:
    words = re.split(r"[ \t;|]+", cell)
    return len(words) > 1 and 2 * sum(map(is_number, words)) > len(words)


def _tabs_align(rows: list[list[str]]) -> bool:
    """Whether tabs only line the columns up, rather than stand one between two cells."""
    rows = [_trimmed(cells.copy()) for cells in rows]
    if len({sum(map(bool, cells)) for cells in rows}) > 1:
        return False
    return all("" in cells for cells in rows) or len(set(map(len, rows))) > 1


def _is_heading(cells: list[str], numeric: tuple[bool, ...], usual: tuple[bool, ...]) -> bool:
    """Whether a line is a title or a header. In doubt it is a row, and is read or refused."""
    filled = [cell for cell in cells if cell]
    numerals = [cell for cell in filled if is_number(cell) or _NUMERAL_START.match(cell)]
    if numeric == usual or (filled and len(numerals) == len(filled)):
        return False
    if len(numerals) >= max(2, sum(usual) - 1) and 2 * len(numerals) > len(filled):
        return False
    if len(cells) == len(usual):
        if any(is_number(cell) and re.search("[.,]", cell) for cell in cells):
            return False
    elif usual[0] and filled and filled[0] not in numerals:
        return True
    return 2 * len(numerals) < min(len(filled), sum(usual)) or not numerals


def _refuse_numbered_header(body: list[list[str]], where: str, line: int) -> None:
    """pandas heads the columns of an array with 0, 1, 2, which reads as a point."""
    first = body[0][1:] if body[0][:1] == [""] else body[0]
    counting = len(first) > 1 and first == [str(number) for number in range(len(first))]
    if counting and len(body) > 1 and all(re.search("[.,]", cell) for cell in body[1][1:]):
        raise InputError(
            f"{where}: {', '.join(first[:4])} could be a header or the first row. "
            f"Set skip_rows = {line} if it is a header, and skip_rows = 0 if it is a row."
        )


def _find_names(layout: TextLayout, lines: list[str], start: int, widest: int) -> None:
    """Take the names from the likeliest line above the rows that has one for each column."""
    candidates = []
    for number in range(start, layout.first_line):
        line = lines[number]
        for names in _readings(line, layout.delimiter):
            filled = [name for name in names if name]
            if not filled or all(map(is_number, filled)) or all(map(_UNIT.fullmatch, filled)):
                continue
            words = {re.split(r"[\s(\[]", name.casefold())[0] for name in filled}
            familiar = bool(words & _FAMILIAR_NAMES)
            if layout.width <= len(names) <= widest:
                candidates.append((familiar, is_row(line), number, names))
                break
            if familiar and len(names) > 1:
                layout.hint = (
                    f"Line {number + 1} is not taken as the header: it has {len(names)} names "
                    f"and the rows have {layout.width} values."
                )
    if candidates:
        *_, header, names = max(candidates)
        for number in range(header + 1, layout.first_line):  # titles stand above a header
            cells = split_line(lines[number], layout.delimiter)
            if is_row(lines[header]) and is_row(lines[number]) and any(map(is_number, cells)):
                layout.first_line = number
                break
        layout.width, layout.hint = len(names), ""
        layout.names = [
            name if name and names.count(name) == 1 else f"col{number}"
            for number, name in enumerate(names, 1)
        ]
        if repeated := {name for name in names if name and names.count(name) > 1}:
            layout.hint = f"The header repeats {min(repeated)!r}, so those columns go by number."
        if "\ufffd" in "".join(names):
            layout.hint = 'The header is not UTF-8: set encoding, such as "cp1252".'


def _readings(line: str, delimiter: str) -> list[list[str]]:
    """The ways in which a line may list names."""
    text = re.sub(r'^\s*("?)(?:[#%!]+|//) *', r"\1", ODD_BLANKS.sub(" ", line))
    if not is_row(line):
        text = re.sub(r"(?i)^(col(umn)?s?|fields?|format|names?)\s*[:=]\s*", "", text)
        if re.search(r"\s=\s|^\w+:\s|^[0-9]", text):  # a setting, or a key to one column
            return []
    readings = []
    for separator in dict.fromkeys((delimiter, ",", " ")):
        names = _trimmed(split_line(text, separator))
        if separator == " ":  # a unit that stands apart is not another column
            names = [name for name in names if not re.fullmatch(r"[(\[].*|[^(\[]*[)\]]", name)]
            if any(name.endswith(",") for name in names):
                continue
        readings.append(names)
    return readings
