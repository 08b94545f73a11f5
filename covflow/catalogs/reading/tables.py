"""Small text files: tables of numbers such as P(k) and n(z), and plain text."""

import os
import re
from collections.abc import Sequence

import numpy as np

from covflow.catalogs.reading import operators
from covflow.catalogs.reading.formats.numerals import is_number
from covflow.catalogs.reading.formats.registry import open_table
from covflow.catalogs.reading.formats.table import FileOptions, Table
from covflow.catalogs.reading.units import is_no_unit
from covflow.errors import InputError, Note, listing, warn
from covflow.files import Location

_BRACKETS = re.compile(r"(?i)\((?![zk]\)).*|\[.*")  # n(z) and P(k) are names, not units
_POWER_OF_TEN = re.compile(r"[\s(\[]*(?:1(?:\.0*)?e|10(?:\^|\*\*|(?=[-+])))[({]?([-+]?\d+)")
_PER_LENGTH = re.compile(r"(?i)/[\s(]*[kmg]?pc|pc[\s^*({]*[-⁻]")
_MEGAPARSECS = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}


class SmallTable:
    """A table in any format whose columns are chosen by name. Only those need hold numbers.

    Columns are given by their place in `names`, which are col1, col2, ... without a header.
    """

    def __init__(self, path: Location) -> None:
        self.path = os.fspath(path)
        with open_table(path, FileOptions()) as table:
            self.names = list(table.columns)
            units = [table.declared(name).unit for name in self.names]
            self.units = ["" if is_no_unit(unit) else unit for unit in units]
            scalars = [name for name, kind in table.columns.items() if not kind.shape]
            first = next(table.blocks(dict.fromkeys(scalars, "text")), None)
            if first is None:
                raise InputError(f"{path}: the table has no rows.")
            #: The columns that hold numbers rather than text.
            self.numeric = [self.names.index(n) for n in scalars if _is_numeric(first.values[n])]
        self.words = list(map(word_of, self.names))

    def find(self, *words: str) -> int | None:
        """The column of numbers with the first of these `words` that any has for its name."""
        for word in words:
            found = [column for column in self.numeric if self.words[column] == word]
            if len(found) > 1:  # n beside N
                found = [column for column in found if self.names[column][0].islower()] or found
            if len(found) > 1:
                raise InputError(
                    f"{self.path}: {word} could be any of the columns "
                    f"{listing(self.names[column] for column in found)}. Rename all but one."
                )
            if found:
                return found[0]
        return None

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """These columns as float64 of shape (rows, columns). An empty cell of text is refused."""
        with open_table(self.path, FileOptions()) as table:
            return _numbers(table, [self.names[column] for column in columns])

    def in_mpc_h(self, column: int, power: int) -> float:
        """The factor that takes a column from its declared unit, if any, to (Mpc/h)^`power`."""
        unit, where = self.units[column], f"{self.path}: column {self.names[column]}"
        if not unit:
            return 1.0
        wanted = {1: "Mpc/h", -1: "h/Mpc", 3: "(Mpc/h)³", -3: "(h/Mpc)³"}[power]
        length = re.search(r"([kmg]?)pc", unit.lower())
        is_cubed = bool(re.search("[3³]", _POWER_OF_TEN.sub("", unit)))
        if not length or (abs(power) == 3) != is_cubed or (power == 1 and _PER_LENGTH.search(unit)):
            raise InputError(f"{where} is in {unit}. Give it in {wanted}.")
        if "h" not in unit:
            text = f"{where} is in {unit}, with no h. It is read as if it had the h of {wanted}."
            warn(Note("unit-without-h", text, f"If it is not, give it in {wanted}."))
        scaled = _POWER_OF_TEN.match(unit)
        return _MEGAPARSECS[length[1]] ** power * 10.0 ** int(scaled[1] if scaled else 0)


def word_of(name: str) -> str:
    """A name in lower case, less its unit and all but letters and digits."""
    return re.sub(r"[\W_]", "", _BRACKETS.sub("", name)).lower()


def _is_numeric(cells: np.ndarray) -> bool:
    if cells.dtype.kind != "S":
        return cells.dtype.kind in "biuf"
    filled = [text for cell in cells[:100] if (text := cell.decode(errors="replace").strip())]
    return 2 * sum(map(is_number, filled)) > len(filled)


def read_table(path: Location) -> np.ndarray:
    """The numbers of a text table, as float64 of shape (rows, columns). `nan` stays NaN."""
    return read_columns(path, format="text")[1]


def read_columns(path: Location, format: str | None = None) -> tuple[list[str], np.ndarray]:
    """The names and the numbers of a small table in any format, such as a structured .npy."""
    with open_table(path, FileOptions(format=format)) as table:
        names = list(table.columns)
        return names, _numbers(table, names)


def _numbers(table: Table, names: list[str]) -> np.ndarray:
    for name in names:
        if table.columns[name].kind not in "biuf":
            raise InputError(f"{table.path}: column {name} must hold one number in each row.")
    blocks = [
        np.column_stack(
            [operators.as_numbers(operators.column(block.values[name])) for name in names]
        )
        for block in table.read(dict.fromkeys(names, "filled"))
    ]
    if not blocks:
        raise InputError(f"{table.path}: the table has no rows.")
    return np.concatenate(blocks, dtype=np.float64)
