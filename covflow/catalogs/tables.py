"""Small text files: tables of numbers such as P(k) and n(z), and plain text."""

import numpy as np

from covflow.catalogs.formats.decoding import decode_text
from covflow.catalogs.formats.registry import open_table
from covflow.catalogs.formats.table import FileOptions
from covflow.files import Location

__all__ = ["decode_text", "read_named_table", "read_table"]


def read_table(path: Location) -> np.ndarray:
    """The numbers of a text table, as float64 of shape (rows, columns). `nan` stays NaN."""
    return read_named_table(path)[1]


def read_named_table(path: Location) -> tuple[list[str], np.ndarray]:
    """The column names of a text table (col1, col2, ... if it has none) and its numbers."""
    with open_table(path, FileOptions(format="text")) as table:
        names = list(table.columns)
        blocks = [
            np.column_stack([block.values[name] for name in names])
            for block in table.blocks(dict.fromkeys(names, "filled"))
        ]
    return names, np.concatenate(blocks)
