"""How the keys of a `Source` apply to one file: the columns that they mean, and the units."""

import itertools
import os
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from covflow.catalogs.reading.expressions import parse_expression
from covflow.catalogs.reading.formats.table import Block, Reading, Table, want
from covflow.catalogs.reading.units import USUAL, Conversion, Quantity, conversion
from covflow.catalogs.source import Source
from covflow.errors import InputError, Note

UNNAMED = ("col1", "col2", "col3")
_POSITION_NAMES = ("pos", "position", "positions", "coordinates", "xyz")
_ON_SKY: tuple[Quantity, ...] = ("angle", "angle", "redshift")


class Use(NamedTuple):
    key: str
    text: str
    quantity: Quantity | None = None


class Binding:
    """The column that each name means, how to read each column, and what to convert."""

    def __init__(self, table: Table, source: Source) -> None:
        self.path = table.path
        texts = source.sky or source.position or _default_position(table)
        self._is_guess = texts is UNNAMED
        if source.sky:
            self.position = [Use("sky", *each) for each in zip(texts, _ON_SKY, strict=False)]
        else:
            self.position = [Use("position", text, "length") for text in texts]
        speeds = source.velocity or ()
        if len(speeds) == 3:  # the move along the axis needs only one
            speeds = (speeds["xyz".index(source.axis or "")],)
        self.velocity = [Use("velocity", text, "velocity") for text in speeds]
        others = [Use(key, text) for key in ("select", "weight") if (text := getattr(source, key))]
        properties = [Use("properties", text) for text in source.properties.values()]
        self._uses = [*self.position, *others, *self.velocity, *properties]
        self.meanings: dict[str, str] = {}
        self.wanted: dict[str, Reading] = {}
        self.conversions: dict[Use, Conversion] = {}
        self.notes: list[Note] = []
        for use in self._uses:
            for name, reading in parse_expression(use.text).needs.items():
                column = self.meanings[name] = table.find(name, use.key)
                want(self.wanted, column, reading)
        in_mpc: dict[str, str] = {}
        for use in self._uses:
            in_mpc |= self._convert(table, use)
        self._refuse_lone_units(table)
        if in_mpc:
            self.notes.append(_without_h(table.path, in_mpc))
        for name in source.bitweights:
            self.meanings[name] = table.find(name, "bitweights")
            self.wanted[self.meanings[name]] = "exact"
        if not self.wanted:
            raise InputError(f"{table.path}: the position uses no column. {table.describe()}")

    def refuse_apparent_sky(self, block: Block) -> None:
        """Three unnamed columns are x, y, z only if they cannot well be RA, Dec, z or cz."""
        columns = [block.values[name] for name in UNNAMED if self._is_guess]
        if not columns or any(column.dtype.kind not in "iuf" for column in columns):
            return
        ra, dec, third = (np.abs(column.astype(np.float64)).max() for column in columns)
        angles = ra <= 360 and dec <= 90
        if angles and (third < min(ra / 10, 10) or third > max(10 * ra, 1000)):
            raise InputError(
                f"{self.path}: the three unnamed columns may be RA, Dec and a redshift. "
                'Say what they are with position or sky = ["col1", "col2", "col3"].'
            )

    def _convert(self, table: Table, use: Use) -> dict[str, str]:
        """A bare column is converted. An expression that scales it is the user's own conversion.

        Returns the units of the columns that are lengths without h.
        """
        if use.quantity is None:
            return {}
        expression, usual, in_mpc = parse_expression(use.text), USUAL[use.quantity], {}
        for name in expression.unscaled:
            column = self.meanings[name]
            unit = table.declared(column).unit
            to_usual = conversion(unit, use.quantity)
            subject = f"column {column} has the unit {unit!r}, and {use.key} needs {usual} there"
            if to_usual is None and expression.bare:
                raise InputError(
                    f"{table.path}: {subject}. Check the column, or convert it in an expression; "
                    f'"{use.text} * 1" takes the numbers as they are.'
                )
            if to_usual is None or (to_usual.changes and not expression.bare):
                text = f"{like(table.path)}: {subject}. {use.text!r} is used as it is written."
                self.notes.append(Note("unit-not-converted", text, "Convert the column within it."))
                continue
            if to_usual.changes:
                self.conversions[use] = to_usual
            if to_usual.lacks_h:
                in_mpc[column] = unit
        return in_mpc

    def _refuse_lone_units(self, table: Table) -> None:
        """A header such as `x y z [kpc/h]` would otherwise shrink one axis alone."""
        bare = {
            use: self.meanings[name]
            for use in self._uses
            if (name := parse_expression(use.text).bare)
        }
        for converted, (use, column) in itertools.product(self.conversions, bare.items()):
            if use.quantity == converted.quantity and not table.declared(column).unit:
                raise InputError(
                    f"{table.path}: column {bare[converted]} has the unit "
                    f"{table.declared(bare[converted]).unit!r}, and {column} has none. Convert "
                    f'both in expressions; "{use.text} * 1" takes the numbers as they are.'
                )


def _default_position(table: Table) -> tuple[str, ...]:
    if all(table.matches(name) for name in "xyz"):
        return tuple("xyz")
    if tuple(table.columns) == UNNAMED:
        return UNNAMED
    vectors = [
        name
        for name, kind in table.columns.items()
        if kind.shape == (3,)
        and (len(table.columns) == 1 or name.rpartition("/")[2].casefold() in _POSITION_NAMES)
    ]
    if len(vectors) == 1:
        return (f"`{vectors[0]}`",)
    raise InputError(
        f"{table.path}: say which columns place the points, with position = [x, y, z] or "
        f"sky = [RA, Dec, redshift]. {table.describe()}"
    )


def _without_h(path: str, units: Mapping[str, str]) -> Note:
    column, unit = next(iter(units.items()))
    return Note(
        "unit-without-h",
        f"{like(path)}: the unit of {', '.join(units)} is {unit}, which is read as {unit}/h, as "
        "it often stands for that.",
        f"If it does not, multiply by h in an expression; a factor of 1, as in {column} * 1, "
        "says that it does.",
    )


def like(path: str) -> str:
    """A file's name with * for its numbers, so that one warning serves a whole ensemble.

    >>> like("run/mock_12.h5")
    'mock_*.h5'
    """
    return re.sub(r"(?<!\.h)(?<!\.hdf)(?<!\.bz)\d+", "*", os.path.basename(path))
