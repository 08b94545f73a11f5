"""astropy's ECSV: text below a header in YAML."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from covflow.catalogs.reading.formats.declarations import Declared, astropy_units, from_attributes
from covflow.catalogs.reading.formats.decoding import decode_text, line_chunks
from covflow.catalogs.reading.formats.layout import is_row
from covflow.catalogs.reading.formats.table import Block, OpenFile, Reading, Table, with_gaps
from covflow.catalogs.reading.formats.text import TextTable


def open_ecsv(file: OpenFile) -> Table:
    """Only vector columns, whose cells are JSON, need astropy's much slower reader."""
    has_vectors = False
    for chunk in line_chunks(file.stream, file.path, file.options.encoding):
        has_vectors |= b"subtype:" in chunk
        if not chunk[:-1].rpartition(b"\n")[2].startswith(b"#"):
            break
    file.stream.seek(0)
    return _VectorEcsvTable(file) if has_vectors else _EcsvTable(file)


class _EcsvTable(TextTable):
    blank_is_missing = True

    def _declaration(self, column: str) -> Declared:
        header = itertools.takewhile(lambda line: not is_row(line), self.first_lines)
        yaml = "\n".join(line[2:] for line in header if line.startswith("# "))
        return from_attributes({}, astropy_units(yaml, self.path).get(column, ""), column)


class _VectorEcsvTable(Table):
    numbered = True

    def __init__(self, file: OpenFile) -> None:
        from astropy.io import ascii

        super().__init__(file)
        self._table = ascii.read(
            decode_text(file.stream.read(), self.path).split("\n"), format="ecsv"
        )
        self.columns = {
            name: np.dtype((column.dtype, column.shape[1:]))
            for name, column in self._table.columns.items()
            if isinstance(column, np.ndarray)
        }

    def _declaration(self, column: str) -> Declared:
        return from_attributes({}, str(self._table[column].unit or ""), column)

    def blocks(self, wanted: Mapping[str, Reading]) -> Iterator[Block]:
        columns = {name: self._table[name] for name in wanted}
        yield Block(
            {n: with_gaps(np.asarray(c), np.ma.getmaskarray(c)) for n, c in columns.items()}
        )
