"""The keys that say how files become a `Catalog`, and `read_catalog`."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
import pydantic
from pydantic import BeforeValidator, Field

from covflow import files
from covflow.catalogs.catalog import Catalog
from covflow.catalogs.cosmology import Cosmology, as_cosmology
from covflow.catalogs.expressions import parse_expression
from covflow.catalogs.formats.parts import find_parts
from covflow.catalogs.formats.table import FileOptions
from covflow.catalogs.loading import Loader
from covflow.errors import InputError
from covflow.settings import Number, Positive, Settings

if TYPE_CHECKING:
    from astropy.cosmology import FLRW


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

    PATH_KEYS: ClassVar[tuple[str, ...]] = ()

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

    def inherited(self, own: Mapping[str, Any]) -> dict[str, Any]:
        """The keys that randoms which set `own` take from these mocks.

        Randoms have no velocities, and how one text file is spelled says nothing of another.
        """
        keys = ["weight", "select", "hdu", "group", "properties"]
        if "position" not in own and "sky" not in own:
            keys += ["position", "sky"]
        if "sky" not in own:
            keys += ["box_size", "slab"]
        return self.model_dump(include=set(keys) - set(own), exclude_defaults=True)

    def check(self, path: files.Location, cosmology: Cosmology | None = None) -> None:
        """Refuse keys that do not fit the file, having read no more than its header.

        The error is an `UnreadableFile` where the fault is the file's alone.
        """
        for part in find_parts(os.fspath(path)):
            Loader(self, cosmology).check(part)

    def load(self, paths: Sequence[files.Location], cosmology: Cosmology | None = None) -> Catalog:
        """One catalogue of the rows of all `paths`, in their order."""
        parts = [part for path in paths for part in find_parts(os.fspath(path))]
        return Loader(self, cosmology).load(parts)


def read_catalog(
    path: files.Location | Iterable[files.Location],
    *,
    cosmology: "Mapping[str, Any] | FLRW | None" = None,
    **keys: Any,
) -> Catalog:
    """Read a catalogue from a file, a URL, a glob, or a list of these.

    `keys` are the column keys of [mocks]: `position` or `sky`, `weight`, `select` and so on.
    `cosmology` is a dict of the keys of [cosmology], or an astropy cosmology. All files found
    make one catalogue, those of a glob in natural order.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.savetxt(f"{folder}/a.txt", [[1, 2, 3], [4, 5, 6]], header="x y z")
    ...     read_catalog(f"{folder}/*.txt", weight="1 / z", select="x > 2")
    <Catalog of 1 weighted points>
    """
    source = Source.parse(keys, "read_catalog")
    patterns = [path] if isinstance(path, str | os.PathLike) else list(path)
    if not patterns:
        raise InputError("read_catalog: the list of files is empty.")
    # A pattern that finds nothing may name a split catalogue, or else is reported when opened.
    found = [name for pattern in patterns for name in files.expand(pattern) or [os.fspath(pattern)]]
    return source.load(found, as_cosmology(cosmology))
