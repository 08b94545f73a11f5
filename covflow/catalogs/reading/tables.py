"""Small text files: tables of numbers such as P(k) and n(z), and plain text."""

import numpy as np

from covflow.catalogs.reading.formats.decoding import decode_text
from covflow.catalogs.reading.formats.registry import open_table
from covflow.catalogs.reading.formats.table import FileOptions
from covflow.errors import InputError
from covflow.files import Location

__all__ = ["decode_text", "read_columns", "read_named_table", "read_table"]


def read_table(path: Location) -> np.ndarray:
    """The numbers of a text table, as float64 of shape (rows, columns). `nan` stays NaN."""
    return read_named_table(path)[1]


def read_named_table(path: Location) -> tuple[list[str], np.ndarray]:
    """The column names of a text table (col1, col2, ... if it has none) and its numbers."""
    return read_columns(path, format="text")


def read_columns(path: Location, format: str | None = None) -> tuple[list[str], np.ndarray]:
    """The names and the numbers of a small table in any format, such as a structured .npy."""
    with open_table(path, FileOptions(format=format)) as table:
        names = list(table.columns)
        if any(kind.kind not in "biuf" for kind in table.columns.values()):
            raise InputError(f"{path}: every column must hold one number in each row.")
        blocks = [
            np.column_stack([block.values[name] for name in names])
            for block in table.blocks(dict.fromkeys(names, "filled"))
        ]
    if not blocks:
        raise InputError(f"{path}: the table has no rows.")
    return names, np.concatenate(blocks, dtype=np.float64)
