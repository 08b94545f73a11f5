"""From the columns of files to points, a block at a time."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from covflow import files
from covflow.catalogs.catalog import Catalog
from covflow.catalogs.reading.formats.parts import find_parts
from covflow.catalogs.reading.formats.registry import open_table
from covflow.catalogs.reading.formats.table import (
    Block,
    FileOptions,
    Reading,
    Table,
    UnreadableFile,
    want,
)
from covflow.catalogs.reading.rows import GrowingArray, Rows, bind
from covflow.catalogs.source import Source
from covflow.catalogs.survey.cosmology import SPEED_OF_LIGHT, Cosmology, as_cosmology
from covflow.errors import InputError, listing

if TYPE_CHECKING:
    from astropy.cosmology import FLRW

_UNNAMED = ("col1", "col2", "col3")
_CACHED_ROWS = 1 << 13
_POSITION_NAMES = ("pos", "position", "positions", "coordinates", "xyz")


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
    return load_catalog(source, found, as_cosmology(cosmology))


def check_file(source: Source, path: files.Location, cosmology: Cosmology | None = None) -> None:
    """Refuse keys that do not fit the file, having read no more than its header.

    The error is an `UnreadableFile` where the fault is the file's alone.
    """
    for part in find_parts(os.fspath(path)):
        Loader(source, cosmology).check(part)


class LoadedCatalog(Catalog):
    """A catalogue that knows how many of its points each file gave, in their order."""

    rows_by_file: Mapping[str, int] = {}


def load_catalog(
    source: Source, paths: Sequence[files.Location], cosmology: Cosmology | None = None
) -> LoadedCatalog:
    """One catalogue of the rows of all `paths`, in their order."""
    return load_catalogs([source], paths, cosmology)[0]


def load_catalogs(
    sources: Sequence[Source], paths: Sequence[files.Location], cosmology: Cosmology | None = None
) -> list[LoadedCatalog]:
    """A catalogue for each source. Those that open the files alike share one pass over them."""
    parts = [(name, part) for name in map(os.fspath, paths) for part in find_parts(name)]
    names = [part for _, part in parts]
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise InputError(f"{repeated[0]} is listed twice, which would double its points.")
    loaders = [Loader(source, cosmology) for source in sources]
    passes = defaultdict(list)
    for loader in loaders:
        passes[tuple(getattr(loader.source, key) for key in FileOptions.model_fields)].append(
            loader
        )
    for sharing in passes.values():
        for name, part in parts:
            _read(part, sharing, name, is_whole=len(parts) == 1)
    return [loader.finish(names) for loader in loaders]


def _read(path: str, loaders: list["Loader"], name: str, *, is_whole: bool) -> None:
    with open_table(path, loaders[0].source) as table:
        plans = [loader.start(table, name, is_whole=is_whole) for loader in loaders]
        wanted: dict[str, Reading] = {}
        for plan in plans:
            for column, reading in plan.wanted.items():
                want(wanted, column, reading)
        done = 0
        for block in table.blocks(wanted):
            for loader, plan in zip(loaders, plans, strict=True):
                if not done and plan.position is _UNNAMED:
                    _refuse_apparent_sky(path, [block.values[column] for column in _UNNAMED])
                loader.add(Rows(path, block, plan.meanings, done), plan, name)
            done += len(next(iter(block.values.values())))


class Plan(NamedTuple):
    """How a source applies to one file."""

    position: tuple[str, ...]
    meanings: dict[str, str]
    wanted: dict[str, Reading]


class Loader:
    """Gathers one catalogue as a `Source` describes it."""

    def __init__(self, source: Source, cosmology: Cosmology | None) -> None:
        self.source, self.cosmology = source, cosmology
        self.positions, self.weights = GrowingArray(3), GrowingArray()
        self.properties = {name: GrowingArray() for name in source.properties}
        self.words: list[np.ndarray] = []
        self.rows_read = 0
        self.rows_by_file: dict[str, int] = {}

    def check(self, path: str) -> None:
        with open_table(path, self.source) as table:
            position, meanings, wanted = self._plan(table)
            table.length(wanted)
            kinds = {c: "S1" if how == "text" else table.columns[c] for c, how in wanted.items()}
            no_rows = Block({column: np.empty(0, kind) for column, kind in kinds.items()})
            self._add(Rows(path, no_rows, meanings, 0), position)

    def start(self, table: Table, name: str, *, is_whole: bool) -> Plan:
        plan = Plan(*self._plan(table))
        if length := table.length(plan.wanted):
            self.positions.expect(length, at_most=is_whole)
            self.weights.expect(length if self.source.weight else 0, at_most=is_whole)
        self.rows_by_file.setdefault(name, 0)
        return plan

    def add(self, rows: Rows, plan: Plan, name: str) -> None:
        self.rows_read += rows.count
        self._add(rows, plan.position)
        self.rows_by_file[name] += rows.count

    def finish(self, paths: Sequence[str]) -> LoadedCatalog:
        where = listing(paths, most=3)
        if not self.rows_read:
            raise UnreadableFile(f"{where}: the catalogue has no rows.")
        if not self.positions.count:
            cuts = [f"select = {self.source.select!r}"] if self.source.select else []
            cuts += ["the slab"] if self.source.slab.ranges() else []
            raise InputError(
                f"{where}: none of the {self.rows_read:,} rows passes {' and '.join(cuts)}."
            )
        # Every value has been checked, and the constructor would pass over them all again.
        catalog = LoadedCatalog(np.empty((0, 3)))
        catalog.positions = self.positions.finish()
        catalog.weights = self.weights.finish() if self.source.weight else None
        catalog.properties = {name: values.finish() for name, values in self.properties.items()}
        if len({(words.shape[1], words.itemsize) for words in self.words}) > 1:
            raise InputError(f"{where}: the bitweights have different lengths.")
        catalog.bitweights = np.concatenate(self.words) if self.words else None
        catalog.rows_by_file = self.rows_by_file
        return catalog

    def _plan(self, table: Table) -> tuple[tuple[str, ...], dict[str, str], dict[str, Reading]]:
        source = self.source
        if self.cosmology is None and (source.velocity or len(source.sky or ()) == 3):
            raise InputError(
                f"{'velocity' if source.velocity else 'sky with a redshift'} needs a cosmology. "
                "Give one with at least omega_m; in a workflow, that is the table [cosmology]."
            )
        position = source.sky or source.position or _default_position(table)
        meanings, wanted = bind(
            table,
            {
                "sky" if source.sky else "position": position,
                "select": [source.select] if source.select else [],
                "weight": [source.weight] if source.weight else [],
                "velocity": self._velocity(),
                "properties": source.properties.values(),
            },
        )
        for name in source.bitweights:
            meanings[name] = table.find(name, "bitweights")
            wanted[meanings[name]] = "exact"
        if not wanted:
            raise InputError(f"{table.path}: the position uses no column. {table.describe()}")
        return position, meanings, wanted

    def _velocity(self) -> list[str]:
        """The one expression that the move along the axis needs, if there is a move."""
        given = self.source.velocity or ()
        return [given["xyz".index(self.source.axis or "")]] if len(given) == 3 else list(given)

    def _add(self, rows: Rows, position: tuple[str, ...]) -> None:
        source = self.source
        if source.select:
            rows.keep(rows.condition("select", source.select))
        points = self.positions.room(rows.count)
        if source.sky:
            points[:] = self._from_sky(rows, source.sky)
        elif len(position) == 1:
            points[:] = rows.checked("position", position[0], width=3)
        else:
            _interleave([rows.checked("position", text) for text in position], points)
        if source.box_size:
            self._into_box(rows, points, position, np.array(source.box_size))
        if ranges := source.slab.ranges():
            inside = np.ones(rows.count, bool)
            for axis, (low, high) in ranges.items():
                inside &= (low <= points[:, axis]) & (points[:, axis] < high)
            rows.keep(inside)
            points[: rows.count] = points[inside]
        self.positions.count += rows.count
        if source.weight:
            self.weights.room(rows.count)[:] = rows.checked("weight", source.weight)
            self.weights.count += rows.count
        for name, values in self.properties.items():
            values.room(rows.count)[:] = rows.checked("properties", source.properties[name])
            values.count += rows.count
        if source.bitweights and rows.count:
            self.words.append(rows.words(source.bitweights, source.word_bits))

    def _from_sky(self, rows: Rows, sky: tuple[str, ...]) -> np.ndarray:
        ra, dec, *z = (rows.finite("sky", text) for text in sky)
        rows.refuse(np.abs(dec) > 90, dec, "Dec", sky[1:2], "is outside -90 to 90 degrees")
        if not z or self.cosmology is None:
            return Catalog.from_sky(ra, dec).positions
        low, high = self.cosmology.redshift_range()
        outside = f"is outside the cosmology's range, {low:g} to {high:g}."
        for bad, remedy in (
            (z[0] > high, "If it is cz in km/s, divide it by 299792.458"),
            (z[0] < low, "Leave such rows out with select"),
        ):
            rows.refuse(bad, z[0], "redshift", sky[2:], f"{outside} {remedy}")
        return Catalog.from_sky(ra, dec, self.cosmology.distance(z[0])).positions

    def _into_box(
        self, rows: Rows, points: np.ndarray, position: tuple[str, ...], sides: np.ndarray
    ) -> None:
        # Wrapping would fold positions in another unit into a plausible catalogue.
        far = (points < -0.6 * sides) | (points > 1.1 * sides)
        reason = f"is far outside box_size = {sides.tolist()}. Check that both are in Mpc/h"
        rows.refuse(far, points, "position", position, reason)
        source = self.source
        if source.axis and source.redshift is not None and self.cosmology:
            axis, (text,) = "xyz".index(source.axis), self._velocity()
            speed = rows.finite("velocity", text, component=axis)
            rows.refuse(np.abs(speed) > SPEED_OF_LIGHT, speed, "velocity", [text], "is not in km/s")
            per_speed = (1 + source.redshift) / self.cosmology.hubble(source.redshift)
            points[:, axis] += per_speed * speed
        outside = np.flatnonzero(((points < 0) | (points >= sides)).any(axis=1))
        wrapped = points[outside] % sides
        points[outside] = np.where(wrapped == sides, 0, wrapped)  # -1e-20 % L rounds to L


def _interleave(columns: list[np.ndarray], points: np.ndarray) -> None:
    """A few rows at a time, so that the second and third column find them in the cache."""
    for start in range(0, len(points), _CACHED_ROWS):
        rows = slice(start, start + _CACHED_ROWS)
        for axis, column in enumerate(columns):
            points[rows, axis] = column[rows]


def _default_position(table: Table) -> tuple[str, ...]:
    if all(table.matches(name) for name in "xyz"):
        return tuple("xyz")
    if tuple(table.columns) == _UNNAMED:
        return _UNNAMED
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


def _refuse_apparent_sky(path: str, columns: list[np.ndarray]) -> None:
    """Three unnamed columns are taken for x, y, z only if they cannot well be RA, Dec, z or cz."""
    if any(column.dtype.kind not in "iuf" for column in columns):
        return
    ra, dec, third = (np.abs(column.astype(np.float64)).max() for column in columns)
    angles = ra <= 360 and dec <= 90
    if angles and (third < min(ra / 10, 10) or third > max(10 * ra, 1000)):
        raise InputError(
            f"{path}: the three unnamed columns may be RA, Dec and a redshift. "
            'Say what they are with position or sky = ["col1", "col2", "col3"].'
        )
