"""The keys that say how files become a `Catalog`."""

from typing import Annotated, Any, Literal, Self

import numpy as np
import pydantic
from pydantic import BeforeValidator, Field

from covflow.catalogs.reading.expressions import parse_expression
from covflow.catalogs.reading.formats.table import FileOptions
from covflow.settings import Number, Positive, Settings


def _expression(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        value = repr(value)
    if not isinstance(value, str):
        raise ValueError(f"should be a column name or an expression in quotes, not {value!r:.60}")
    return parse_expression(value).text


def _optional_expression(value: Any) -> str | None:
    # TOML has no null, so "" is how [randoms] declines what it would inherit.
    return None if value is None or (isinstance(value, str) and not value) else _expression(value)


def _expressions(*lengths: int, expected: str) -> BeforeValidator:
    def validate(value: Any) -> tuple[str, ...] | None:
        if value is None:
            return None
        items = [value] if isinstance(value, str) else value
        if not isinstance(items, list | tuple) or len(items) not in lengths:
            raise ValueError(f"should be {expected}, not {value!r:.60}")
        if any(not isinstance(item, str) for item in items):
            raise ValueError("should hold names in quotes; unnamed columns are col1, col2, ...")
        return tuple(map(_expression, items))

    return BeforeValidator(validate)


def _column_names(value: Any) -> Any:
    return [value] * bool(value) if isinstance(value, str) else value


def _three_lengths(value: Any) -> Any:
    if isinstance(value, list | tuple | np.ndarray) and len(value) != 3:
        raise ValueError("should be one length or three")
    return (value,) * 3 if np.isscalar(value) else value


OneExpression = Annotated[str | None, BeforeValidator(_optional_expression)]
Vector = Annotated[
    tuple[str, ...] | None, _expressions(1, 3, expected="one column or expression, or a list of 3")
]
Angles = Annotated[
    tuple[str, ...] | None, _expressions(2, 3, expected="a list of RA, Dec and redshift")
]


class Slab(Settings):
    """The range [low, high) that is kept along each axis that has one."""

    x: tuple[Number, Number] | None = None
    y: tuple[Number, Number] | None = None
    z: tuple[Number, Number] | None = None

    def ranges(self) -> dict[int, tuple[float, float]]:
        return {axis: kept for axis, kept in enumerate((self.x, self.y, self.z)) if kept}


class Source(FileOptions):
    """The keys of [mocks] and [randoms] that say how to read a catalogue.

    Rows are selected, moved to redshift space, wrapped into the box and cut to the slab, in that
    order. The move is s = x + (1 + z) v / H(z) along `axis` (Kaiser 1987), for a peculiar
    velocity v in km/s in a snapshot at z = `redshift`.
    """

    position: Vector = None
    sky: Angles = None
    weight: OneExpression = None
    select: OneExpression = None
    velocity: Vector = None
    axis: Literal["x", "y", "z"] | None = None
    redshift: Annotated[Number, Field(ge=0)] | None = None
    box_size: Annotated[
        tuple[Positive, Positive, Positive] | None, BeforeValidator(_three_lengths)
    ] = None
    slab: Slab = Slab()
    bitweights: Annotated[tuple[str, ...], BeforeValidator(_column_names)] = ()
    word_bits: Literal[8, 16, 32, 64] | None = None
    properties: dict[str, Annotated[str, BeforeValidator(_expression)]] = Field(
        default_factory=dict
    )

    @pydantic.model_validator(mode="after")
    def _keys_agree(self) -> Self:
        for key in ("position", "velocity", "box_size"):
            if self.sky and getattr(self, key):
                raise ValueError(f"{key} is for Cartesian coordinates and cannot go with sky")
        needed = {"axis": self.axis, "redshift": self.redshift, "box_size": self.box_size}
        if self.velocity and (missing := [key for key, value in needed.items() if value is None]):
            raise ValueError(f"velocity also needs {' and '.join(missing)}")
        if not self.velocity and (self.axis or self.redshift is not None):
            raise ValueError("axis and redshift act only with velocity. Add it, or remove them")
        if self.word_bits and not self.bitweights:
            raise ValueError("word_bits describes bitweights, which is not set")
        for axis, (low, high) in self.slab.ranges().items():
            if self.box_size is None:
                raise ValueError("slab needs box_size, the side of the periodic box")
            if not 0 <= low < high <= self.box_size[axis]:
                raise ValueError(
                    f"slab.{'xyz'[axis]} must be a rising range within 0 to "
                    f"{self.box_size[axis]:g}, not [{low:g}, {high:g}]"
                )
        return self
