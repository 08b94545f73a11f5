"""Lines of text split into cells, with no Python object for each unless there are quotes."""

import csv
import re
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from covflow.catalogs.reading.formats.numerals import SPREADSHEET_ERRORS

# A row may begin with a spreadsheet's #N/A, and is no comment for that.
_HASH = "#(?!" + "|".join(re.escape(error[1:]) for error in SPREADSHEET_ERRORS) + ")"
COMMENT_LINE = re.compile(rf'[ \t]*"?{_HASH}')
_NEWLINE = ord("\n")


class Cells(NamedTuple):
    """The rows of some lines. Cell j of row i is `strings[first[i] + j * step]`."""

    strings: pa.Array
    first: np.ndarray
    step: int
    counts: np.ndarray
    lines: np.ndarray  # from 0

    def column(self, number: int, rows: np.ndarray | slice = slice(None)) -> pa.Array:
        return self.strings.take(self.first[rows] + number * self.step)


class BadQuotes(ValueError):
    def __init__(self, line: int) -> None:
        self.line = line


def _comments(delimiter: str) -> str:
    trailing = rf'(?<=[ \t]){_HASH}[^"\n{"" if delimiter == " " else delimiter}]*$'
    return rf"(?m)^{COMMENT_LINE.pattern}.*|{trailing}"


def split_line(line: str, delimiter: str) -> list[str]:
    """The trimmed cells of one line, for a look at the first few."""
    if "#" in line:
        line = re.sub(_comments(delimiter), "", line)
    if '"' in line:
        try:
            return [cell.strip() for cell in next(_reader([line], delimiter), [])]
        except csv.Error:  # a row with a stray quote must still look like a row
            line = line.replace('"', "")
    if delimiter == " ":
        return re.findall(r"[^\0- ]+", line)
    return [cell.strip() for cell in line.split(delimiter)]


def split(chunk: bytes, delimiter: str) -> Cells:
    """Split whole lines, leaving out comments and rows that are empty."""
    if b"#" in chunk:
        chunk = re.sub(_comments(delimiter).encode(), b"", chunk)
    if b'"' in chunk:
        return _split_quoted(chunk, delimiter)
    return _split_blanks(chunk) if delimiter == " " else _split_delimited(chunk, delimiter)


def _alternating(chunk: bytes, edges: np.ndarray) -> pa.Array:
    """Cells and the gaps between them as one array of strings that shares the chunk's memory."""
    offsets = pa.py_buffer(edges if len(edges) else np.zeros(1, np.int64))
    buffers = [None, offsets, pa.py_buffer(chunk)]
    return pa.Array.from_buffers(pa.large_string(), max(len(edges) - 1, 0), buffers)


def _split_blanks(chunk: bytes) -> Cells:
    data = np.frombuffer(chunk, np.uint8)
    filled = np.zeros(len(data) + 1, bool)
    np.greater(data, ord(" "), out=filled[1:])
    edges = np.flatnonzero(filled[1:] != filled[:-1])
    ends = np.searchsorted(edges, np.flatnonzero(data == _NEWLINE), side="right")
    counts = np.diff(ends, prepend=0)
    lines = np.flatnonzero(counts)
    return Cells(_alternating(chunk, edges), (ends - counts)[lines], 2, counts[lines] // 2, lines)


def _split_delimited(chunk: bytes, delimiter: str) -> Cells:
    data = np.frombuffer(chunk, np.uint8)
    stops = np.flatnonzero((data == ord(delimiter)) | (data == _NEWLINE))
    edges = np.zeros(2 * len(stops), np.int64)
    edges[1::2] = stops
    edges[2::2] = stops[:-1] + 1
    last = np.flatnonzero(data[stops] == _NEWLINE)
    counts = np.diff(last, prepend=-1)
    first = 2 * (last + 1 - counts)

    starts, ends = edges[first], stops[last]
    blank = np.zeros(256, bool)
    blank[: ord(" ") + 1] = blank[ord(delimiter)] = True
    empty = blank[data[starts]] & blank[data[ends - 1]]
    for line in np.flatnonzero(empty):
        empty[line] = not chunk[starts[line] : ends[line]].strip(b" \t" + delimiter.encode())
    lines = np.flatnonzero(~empty)
    return Cells(_alternating(chunk, edges), first[lines], 2, counts[lines], lines)


def _reader(lines: list[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip(" \n") for line in lines]
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def _split_quoted(chunk: bytes, delimiter: str) -> Cells:
    # Latin-1 hands every byte back unchanged, whatever the text's own encoding.
    text = re.sub(rf'" +(?=[{delimiter}\n])', '"', chunk.decode("latin-1"))
    reader = _reader([line + "\n" for line in text.split("\n")], delimiter)
    cells: list[bytes] = []
    counts, lines = [], []
    line = 0
    try:
        for row in reader:
            if "".join(row).strip():
                cells.extend(cell.encode("latin-1") for cell in row)
                counts.append(len(row))
                lines.append(line)
            line = reader.line_num
    except csv.Error:
        raise BadQuotes(line) from None
    sizes = np.array(counts, np.int64)
    strings = pa.array(cells, pa.large_binary()).view(pa.large_string())
    return Cells(strings, sizes.cumsum() - sizes, 1, sizes, np.array(lines, np.int64))
