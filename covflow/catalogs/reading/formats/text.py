"""Tables in text, with blanks or a delimiter between the values."""

import itertools
import re
from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from covflow.catalogs.reading.formats.cells import BadQuotes, Cells, split, split_line
from covflow.catalogs.reading.formats.declarations import Declared, from_header
from covflow.catalogs.reading.formats.decoding import LONGEST_LINE, line_chunks
from covflow.catalogs.reading.formats.layout import ODD_BLANKS, SAMPLE_ROWS, find_layout, is_row
from covflow.catalogs.reading.formats.numerals import (
    BadNumber,
    as_integers,
    is_number,
    parse_floats,
)
from covflow.catalogs.reading.formats.table import Block, OpenFile, Reading, Table, UnreadableFile
from covflow.errors import InputError

_SUMMARY = re.compile(rb"(?i)((grand |sub)?totals?|sum|mean|average|median):?")


class NoRows(UnreadableFile):
    """A text file has at most comments and a header."""


class TextTable(Table):
    """Once the rows have begun, every line that is not empty or a comment must be one."""

    numbered = True

    def __init__(self, file: OpenFile) -> None:
        super().__init__(file)
        self._chunks = line_chunks(file.stream, self.path, file.options.encoding)
        self._head: list[bytes] = []
        self.first_lines: list[str] = []
        rows = -(file.options.skip_rows or 0)
        for chunk in self._chunks:
            self._head += chunk.split(b"\n")[:-1]
            while len(self.first_lines) < len(self._head) and rows < SAMPLE_ROWS:
                self.first_lines.append(_decoded(self._head[len(self.first_lines)]))
                rows += is_row(self.first_lines[-1])
            if rows >= SAMPLE_ROWS:
                break
        if _has_odd_blanks_between_values(self.first_lines):
            self.first_lines = [ODD_BLANKS.sub(" ", line) for line in self.first_lines]
            self._head = list(map(_with_plain_blanks, self._head))
            self._chunks = map(_with_plain_blanks, self._chunks)
        layout = find_layout(self.first_lines, self.path, file.options)
        if layout is None:
            raise NoRows(f"{self.path}: the file has no rows of numbers.")
        self.layout, self.hint = layout, layout.hint
        self.name_columns(layout.names or [f"col{n + 1}" for n in range(layout.width)])

    def name_columns(self, names: list[str]) -> None:
        if len(set(names)) < len(names):
            raise InputError(f"{self.path}: two columns have one name. Rename one in the header.")
        self.columns = dict.fromkeys(names, np.dtype(np.float64))

    def _declaration(self, column: str) -> Declared:
        lines = [ODD_BLANKS.sub(" ", line) for line in self.first_lines[: self.layout.first_line]]
        return from_header(lines, list(self.columns), column, self.layout.delimiter)

    def blocks(self, wanted: Mapping[str, Reading]) -> Iterator[Block]:
        numbers = {name: number for number, name in enumerate(self.columns)}
        for cells in self._cells():
            self._check_widths(cells)
            self._refuse_totals(cells)
            values = {}
            for name, reading in wanted.items():
                try:
                    values[name] = self._convert(cells.column(numbers[name]), reading)
                except BadNumber as error:
                    where = f"{self.path}, line {cells.lines[error.row]}, column {name}"
                    raise InputError(f"{where}: {error}") from None
            yield Block(values, cells.lines)

    def _cells(self) -> Iterator[Cells]:
        """The rows of each chunk, with the file's line numbers."""
        line = self.layout.first_line + 1
        head = b"\n".join(self._head[self.layout.first_line :]) + b"\n"
        pending, unclosed = b"", 0
        for chunk in itertools.chain([head], self._chunks):
            chunk = pending + chunk
            try:
                cells = split(chunk, self.layout.delimiter)
            except BadQuotes as error:  # a quoted cell may run on into the next chunk
                pending, unclosed = chunk, line + error.line
                if len(pending) > LONGEST_LINE:
                    break
                continue
            if len(cells.lines):
                yield cells._replace(lines=cells.lines + line)
            pending = b""
            line += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))
        if pending:
            raise InputError(f"{self.path}, line {unclosed}: the quotation marks do not pair up.")

    def _check_widths(self, cells: Cells) -> None:
        width = self.layout.width
        wrong = cells.counts < width
        for extra in range(width, cells.counts.max()):  # a row may end in empty cells
            rows = np.flatnonzero(cells.counts > extra)
            lengths = pc.binary_length(pc.ascii_trim_whitespace(cells.column(extra, rows)))
            wrong[rows] |= lengths.to_numpy() > 0
            if wrong[rows[0]]:
                break
        if not wrong.any():
            return
        row = wrong.argmax()
        line, count = cells.lines[row], cells.counts[row]
        remedy = "The file may be truncated. If the line is not a row, put # before it"
        if line == self.layout.first_line + 1:
            remedy = f"If it is not a row, put # before it or set skip_rows = {line}"
        raise InputError(
            f"{self.path}, line {line}: {count} value{'s' * int(count != 1)} where the other rows "
            f"have {width}, with delimiter = {self.layout.delimiter!r}. {remedy}."
        )

    def _refuse_totals(self, cells: Cells) -> None:
        """A spreadsheet's closing row of sums has numbers where the coordinates are."""
        labels = cells.column(0, slice(-4, None)).cast(pa.large_binary()).to_pylist()
        for line, label in zip(cells.lines[-4:], labels, strict=True):
            if _SUMMARY.fullmatch(label.strip()):
                raise InputError(
                    f"{self.path}, line {line}: {label.decode().strip()!r} looks like a summary "
                    "of the rows and not one of them. Remove the line, or put # before it."
                )

    def _convert(self, cells: pa.Array, reading: Reading) -> np.ndarray:
        if reading == "text":
            return np.array(cells.cast(pa.large_binary()).to_pylist())
        values = parse_floats(cells, self.layout.decimal, allow_missing=reading != "filled")
        return as_integers(cells, values, self.layout.decimal) if reading == "exact" else values


def _decoded(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError:  # the code pages of Windows agree on the no-break space
        return (
            text.decode(errors="surrogateescape")
            .replace("\udca0", "\xa0")
            .encode(errors="surrogateescape")
            .decode(errors="replace")
        )


def _with_plain_blanks(text: bytes) -> bytes:
    return ODD_BLANKS.sub(" ", _decoded(text)).encode()


def _has_odd_blanks_between_values(lines: list[str]) -> bool:
    """As in a table that was copied from a page. Within a number they group its digits."""
    rows = [line for line in lines[-5:] if is_row(line) and ODD_BLANKS.search(line)]
    return any(
        all(map(is_number, row.split())) and not all(map(is_number, split_line(row, " ")))
        for row in rows
    )
