"""From the columns of files to points, a block at a time."""

from __future__ import annotations

import functools
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from covflow import files
from covflow.catalogs.binding import Binding, Use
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
from covflow.catalogs.rows import GrowingArray, Rows, gathered
from covflow.catalogs.source import Source
from covflow.catalogs.survey.cosmology import SPEED_OF_LIGHT, Cosmology, as_cosmology
from covflow.catalogs.survey.pooling import repeated_files
from covflow.errors import InputError, Note, listing, warn

if TYPE_CHECKING:
    from astropy.cosmology import FLRW

_ROWS_AT_ONCE = 1 << 15  # whose intermediate values stay in the cache
_CACHED_ROWS = 1 << 13
_MOST_RESERVED_ROWS = 1 << 26


def on_sky(sky: Sequence[np.ndarray], cosmology: Cosmology | None) -> np.ndarray:
    """The positions for RA, Dec and a redshift, or on the unit sphere for the angles alone."""
    ra, dec, *z = sky
    distance = cosmology.distance(z[0]) if z and cosmology else None
    return Catalog.from_sky(ra, dec, distance).positions


class LoadedCatalog(Catalog):
    """A catalogue that knows how many of its points each file gave, in their order."""

    rows_by_file: Mapping[str, int] = {}


class DeferredCatalog(LoadedCatalog):
    """Holds RA, Dec and redshift, and makes positions of only the rows that are picked."""

    def __init__(self, sky: Sequence[np.ndarray], cosmology: Cosmology | None) -> None:
        self._sky, self._cosmology = sky, cosmology
        self.declinations = sky[1]

    @functools.cached_property
    def positions(self) -> np.ndarray:  # type: ignore[override]
        return self._positions(np.arange(len(self)))

    def __len__(self) -> int:
        return len(self._sky[0])

    def __getitem__(self, rows: slice | np.ndarray) -> Catalog:  # type: ignore[override]
        if isinstance(rows, slice):
            rows = np.arange(*rows.indices(len(self)))
        columns = (None if each is None else each[rows] for each in (self.weights, self.bitweights))
        properties = {name: values[rows] for name, values in self.properties.items()}
        is_mask = np.asarray(rows).dtype == bool
        numbers = np.arange(len(self))[rows] if is_mask else rows
        return Catalog(self._positions(numbers), *columns, properties=properties)

    def _positions(self, rows: np.ndarray) -> np.ndarray:
        positions = np.empty((len(rows), 3))
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            some = slice(start, start + _ROWS_AT_ONCE)
            positions[some] = on_sky([each.take(rows[some]) for each in self._sky], self._cosmology)
        return positions


def read_catalog(
    path: files.Location | Iterable[files.Location],
    *,
    cosmology: Mapping[str, Any] | FLRW | None = None,
    **keys: Any,
) -> Catalog:
    """Read a catalogue from files in any format that covflow knows.

    Parameters
    ----------
    path : str, path or list of these
        A file, a URL or a glob. All files found make one catalogue, those of a glob in natural
        order.
    cosmology : dict or astropy cosmology, optional
        The keys of [cosmology], such as {"omega_m": 0.31}. Redshifts and velocities need it.
    **keys
        The column keys of [mocks]: `position` or `sky`, `weight`, `select` and so on.
        docs/reference/catalogues.md lists them.

    Returns
    -------
    Catalog

    Examples
    --------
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
    catalog = load_catalog(source, found, as_cosmology(cosmology))
    warn(*repeated_files(catalog))
    return catalog


def check_file(source: Source, path: files.Location, cosmology: Cosmology | None = None) -> None:
    """Refuse keys that do not fit the file, having read no more than its header.

    The error is an `UnreadableFile` where the fault is the file's alone.
    """
    for part in find_parts(os.fspath(path)):
        Loader(source, cosmology).check(part)


def load_catalog(
    source: Source,
    paths: Sequence[files.Location],
    cosmology: Cosmology | None = None,
    *,
    digests: dict[str, str] | None = None,
) -> LoadedCatalog:
    """One catalogue of the rows of all `paths`, in their order."""
    return load_catalogs([source], paths, cosmology, digests=digests)[0]


def load_catalogs(
    sources: Sequence[Source],
    paths: Sequence[files.Location],
    cosmology: Cosmology | None = None,
    *,
    deferred: bool = False,
    digests: dict[str, str] | None = None,
) -> list[LoadedCatalog]:
    """A catalogue for each source. Those that open the files alike share one pass over them.

    With `deferred`, points on the sky get their positions only when rows are picked. `digests`
    gains the SHA-256 of each file, from the bytes that the pass reads.
    """
    parts = [(os.fspath(path), part) for path in paths for part in find_parts(os.fspath(path))]
    names = [part for _, part in parts]
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise InputError(f"{repeated[0]} is listed twice, which would double its points.")
    loaders = [Loader(source, cosmology, len(parts), deferred=deferred) for source in sources]
    passes = defaultdict(list)
    for loader in loaders:
        options = tuple(getattr(loader.source, key) for key in FileOptions.model_fields)
        passes[options].append(loader)
    for number, sharing in enumerate(passes.values()):
        for name, part in parts:
            with open_table(part, sharing[0].source, None if number else digests) as table:
                _read(table, sharing, name)
    return [loader.finish(names) for loader in loaders]


def _read(table: Table, loaders: list[Loader], name: str) -> None:
    if not (loaders := [loader for loader in loaders if loader.finds_points(table)]):
        return
    bindings = [loader.start(table, name) for loader in loaders]
    wanted: dict[str, Reading] = {}
    for binding in bindings:
        for column, reading in binding.wanted.items():
            want(wanted, column, reading)
    done = 0
    rows_by_note: Counter[Note] = Counter()
    for block in table.read(wanted):
        if len(loaders) > 1:
            block.values.update({column: gathered(block.values[column]) for column in wanted})
        for loader, binding in zip(loaders, bindings, strict=True):
            if not done:
                binding.refuse_apparent_sky(block)
            rows = Rows(block, binding, done)
            loader.add(rows, name)
            if table.hides_unwritten_rows:
                rows.note_blank_rows()
            rows_by_note += rows.rows_by_note
        done += len(next(iter(block.values.values())))
    for note, count in rows_by_note.items():
        warn(replace(note, text=f"{table.path}: in {count:,} of {done:,} rows, {note.text}"))


class Loader:
    """Gathers one catalogue from `parts` files, as a `Source` describes it."""

    def __init__(
        self, source: Source, cosmology: Cosmology | None, parts: int = 1, *, deferred: bool = False
    ) -> None:
        self.source, self.cosmology, self.parts = source, cosmology, parts
        self.positions, self.weights = GrowingArray(3), GrowingArray()
        self.sky = [GrowingArray() for _ in source.sky or () if deferred]
        self.properties = {name: GrowingArray() for name in source.properties}
        self.words: list[np.ndarray] = []
        self.rows_read = 0
        self.rows_by_file: dict[str, int] = defaultdict(int)

    def finds_points(self, table: Table) -> bool:
        return not table.is_empty_part(self.source.position or self.source.sky or ())

    def check(self, path: str) -> None:
        with open_table(path, self.source) as table:
            if not self.finds_points(table):
                return
            binding = self._bind(table)
            wanted = binding.wanted
            table.refuse_unwritten(wanted)
            table.length(wanted)
            kinds = {c: "S1" if r == "text" else table.columns[c] for c, r in wanted.items()}
            no_rows = Block({column: np.empty(0, kind) for column, kind in kinds.items()})
            self.add(Rows(no_rows, binding, 0), path)

    def start(self, table: Table, name: str) -> Binding:
        binding = self._bind(table)
        if length := table.length(binding.wanted):
            # Growing an array writes to all of it, so room is made for files a little longer.
            guess = min(length * self.parts * 33 // 32, _MOST_RESERVED_ROWS)
            for column in (*self.sky, *[self.weights] * bool(self.source.weight)):
                column.expect(max(length, guess) if self.parts > 1 else length)
            if not self.sky:
                self.positions.expect(length, at_most=self.parts == 1)
        self.rows_by_file.setdefault(name, 0)
        return binding

    def add(self, rows: Rows, name: str) -> None:
        source = self.source
        self.rows_read += rows.count
        if source.select:
            rows.keep(rows.passing(source.select))
        if self.sky:
            for column, values in zip(self.sky, self._sky(rows), strict=True):
                column.append(values)
        else:
            self._add_positions(rows)
        if source.weight:
            self.weights.append(rows.checked(Use("weight", source.weight)))
        for key, column in self.properties.items():
            column.append(rows.checked(Use("properties", source.properties[key])))
        if source.bitweights and rows.count:
            self.words.append(rows.words(source.bitweights, source.word_bits))
        self.rows_by_file[name] += rows.count

    def finish(self, paths: Sequence[str]) -> LoadedCatalog:
        where = listing(paths, most=3)
        if not self.rows_read:
            raise UnreadableFile(f"{where}: the catalogue has no rows.")
        if not any(self.rows_by_file.values()):
            cuts = [f"select = {self.source.select!r}"] if self.source.select else []
            cuts += ["the slab"] if self.source.slab.ranges() else []
            raise InputError(
                f"{where}: none of the {self.rows_read:,} rows passes {' and '.join(cuts)}."
            )
        # Every value has been checked, and the constructor would pass over them all again.
        catalog: LoadedCatalog
        if self.sky:
            catalog = DeferredCatalog([column.finish() for column in self.sky], self.cosmology)
        else:
            catalog = LoadedCatalog(np.empty((0, 3)))
            catalog.positions = self.positions.finish()
        catalog.weights = self.weights.finish() if self.source.weight else None
        catalog.properties = {name: values.finish() for name, values in self.properties.items()}
        if len({(words.shape[1], words.itemsize) for words in self.words}) > 1:
            raise InputError(f"{where}: the bitweights have different lengths.")
        catalog.bitweights = np.concatenate(self.words) if self.words else None
        catalog.rows_by_file = dict(self.rows_by_file)
        return catalog

    def _bind(self, table: Table) -> Binding:
        source = self.source
        if self.cosmology is None and (source.velocity or len(source.sky or ()) == 3):
            raise InputError(
                f"{'velocity' if source.velocity else 'sky with a redshift'} needs a cosmology. "
                "Give one with at least omega_m; in a workflow, that is the table [cosmology]."
            )
        binding = Binding(table, source)
        warn(*binding.notes)
        return binding

    def _add_positions(self, rows: Rows) -> None:
        source, position = self.source, rows.binding.position
        points = self.positions.room(rows.count)
        if source.sky:
            points[:] = on_sky(self._sky(rows), self.cosmology)
        elif len(position) == 1:
            points[:] = rows.checked(position[0], width=3)
        else:
            _interleave([rows.checked(use) for use in position], points)
        if source.box_size:
            self._into_box(rows, points, np.array(source.box_size))
        if ranges := source.slab.ranges():
            inside = np.ones(rows.count, bool)
            for axis, (low, high) in ranges.items():
                inside &= (low <= points[:, axis]) & (points[:, axis] < high)
            rows.keep(inside)
            points[: rows.count] = points[inside]
        self.positions.count += rows.count

    def _sky(self, rows: Rows) -> list[np.ndarray]:
        """RA, Dec and any redshift, all of which can be made positions."""
        ra, dec, *z = map(rows.finite, rows.binding.position)
        texts = [use.text for use in rows.binding.position]
        rows.refuse(np.abs(dec) > 90, dec, "Dec", texts[1:2], "is outside -90 to 90 degrees")
        if z and self.cosmology:
            low, high = self.cosmology.redshift_range()
            outside = f"is outside the cosmology's range, {low:g} to {high:g}."
            for bad, remedy in (
                (z[0] > high, "If it is cz in km/s, divide it by 299792.458"),
                (z[0] < low, "Leave such rows out with select"),
            ):
                rows.refuse(bad, z[0], "redshift", texts[2:], f"{outside} {remedy}")
        return [ra, dec, *z]

    def _into_box(self, rows: Rows, points: np.ndarray, sides: np.ndarray) -> None:
        # Wrapping would fold positions in another unit into a plausible catalogue.
        far = (points < -0.6 * sides) | (points > 1.1 * sides)
        reason = f"is far outside box_size = {sides.tolist()}. Check that both are in Mpc/h"
        rows.refuse(far, points, "position", [use.text for use in rows.binding.position], reason)
        source = self.source
        if source.axis and source.redshift is not None and self.cosmology:
            axis, (use,) = "xyz".index(source.axis), rows.binding.velocity
            speed = rows.finite(use, component=axis)
            too_fast = np.abs(speed) > SPEED_OF_LIGHT
            rows.refuse(too_fast, speed, "velocity", [use.text], "is not in km/s")
            per_speed = (1 + source.redshift) / self.cosmology.hubble(source.redshift)
            points[:, axis] += per_speed * speed
        outside = np.flatnonzero(((points < 0) | (points >= sides)).any(axis=1))
        wrapped = points[outside] % sides
        points[outside] = np.where(wrapped == sides, 0, wrapped)  # -1e-20 % L rounds to L


def _interleave(columns: list[np.ndarray], points: np.ndarray) -> None:
    """A few rows at a time, so that the second and third column find them in the cache."""
    step = _CACHED_ROWS if points.flags.c_contiguous else max(len(points), 1)
    for start in range(0, len(points), step):
        rows = slice(start, start + step)
        for axis, column in enumerate(columns):
            points[rows, axis] = column[rows]
