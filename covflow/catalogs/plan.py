"""How the keys of a `Source` apply to the columns of one file."""

import numpy as np

from covflow.catalogs.reading.binding import Binding, Use
from covflow.catalogs.reading.formats.table import Block, Table
from covflow.catalogs.reading.units import Quantity
from covflow.catalogs.source import Source
from covflow.errors import InputError

UNNAMED = ("col1", "col2", "col3")
_POSITION_NAMES = ("pos", "position", "positions", "coordinates", "xyz")
_ON_SKY: tuple[Quantity, ...] = ("angle", "angle", "redshift")


class SourceColumns(Binding):
    def __init__(self, table: Table, source: Source) -> None:
        self._path = table.path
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
        super().__init__(table, [*self.position, *others, *self.velocity, *properties])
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
                f"{self._path}: the three unnamed columns may be RA, Dec and a redshift. "
                'Say what they are with position or sky = ["col1", "col2", "col3"].'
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
