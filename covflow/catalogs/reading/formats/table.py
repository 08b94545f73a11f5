"""What every format offers: named columns, read in blocks of rows."""

import functools
import io
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import IO, Annotated, Literal, NamedTuple, get_args

import numpy as np
import pydantic
from pydantic import Field

from covflow.catalogs.reading.formats.declarations import Declared, unit_in_name
from covflow.errors import InputError, listing, suggest
from covflow.settings import Integer, Settings

BLOCK_ROWS = 1 << 17  # enough to hide Python's cost for each block, and little beside a catalogue
BLOCK_BYTES = 1 << 22
_CACHED_BYTES = 1 << 18
MOST_COLUMNS = 1000  # of a plain array

# How to read a column of text, which has no type of its own: as float64 with NaN for an empty
# cell, the same with no cell empty, as integers where it can be, or as strings.
Reading = Literal["number", "filled", "exact", "text"]


class Format(NamedTuple):
    signature: bytes  # a pattern for the start of the file
    reader: str  # "module.callable", imported when such a file is met


# The first to match is taken. Names say little: PINOCCHIO calls text and binary alike .out.
FORMATS = {
    "fits": Format(rb"SIMPLE  =", "fits.FitsTable"),
    "hdf5": Format(rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n", "hdf5.Hdf5Table"),
    "parquet": Format(rb"PAR1", "parquet.ParquetTable"),
    "npy": Format(rb"\x93NUMPY", "arrays.NpyTable"),
    "npz": Format(rb"PK(\x03\x04|\x05\x06)", "arrays.NpzTable"),
    "ecsv": Format(rb"(\xef\xbb\xbf)?# %ECSV", "ecsv.open_ecsv"),
    "pinocchio": Format(
        rb"# Group catalog |\x08\0\0\0.{8}\x08\0\0\0|\x04\0\0\0.{4}\x04\0\0\0"
        rb"|8\0\0\0.{56}8\0\0\0|h\0\0\0.{104}h\0\0\0",
        "pinocchio.open_pinocchio",
    ),
    "text": Format(rb"", "text.TextTable"),
}


def want(wanted: dict[str, Reading], column: str, reading: Reading) -> None:
    """Add a use of a column. The reading that keeps most serves all its uses."""
    wanted[column] = max(reading, wanted.get(column, reading), key=get_args(Reading).index)


class UnreadableFile(InputError):
    """One file is empty, cut short or damaged; the keys that describe it may well be right."""


class FileOptions(Settings):
    """The keys that say how to read a file, where the file itself leaves a doubt."""

    format: str | None = None
    hdu: Annotated[Integer, Field(ge=0)] | str | None = None
    group: str | None = None
    encoding: str | None = None
    delimiter: Literal[" ", "\t", ",", ";", "|"] | None = None
    decimal: Literal[".", ","] | None = None
    skip_rows: Annotated[Integer, Field(ge=0)] | None = None

    @pydantic.field_validator("format")
    @classmethod
    def _known_format(cls, name: str | None) -> str | None:
        if name is not None and name not in FORMATS:
            raise ValueError(f"unknown format {name!r}. {suggest(name, FORMATS)}")
        return name

    @pydantic.field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "0".encode(name or "utf-8")
        except LookupError:
            raise ValueError(f"unknown encoding {name!r}; one that is known is 'cp1252'") from None
        return name


@dataclass
class OpenFile:
    """A file at its first byte, decompressed as it is read."""

    path: str
    stream: IO[bytes]
    head: bytes  # the first bytes of the stream, which show its format
    size: int | None  # unknown if compressed
    options: FileOptions
    cleanup: ExitStack

    def seekable(self) -> IO[bytes]:
        """The stream for a reader that jumps about, which a decompressor does only slowly."""
        return io.BytesIO(self.stream.read()) if self.size is None else self.stream


class Block(NamedTuple):
    """Consecutive rows, whose memory the next block may reuse. See `with_gaps` for gaps."""

    values: dict[str, np.ndarray]
    lines: np.ndarray | None = None  # of each row, in a text file


class Table(ABC):
    """An open file of which only the header has been read."""

    columns: dict[str, np.dtype]  # a vector column has a dtype with a shape
    numbered = False  # whether col1, col2, ... name the columns too
    hint = ""  # follows the report of a column that is not there
    hides_unwritten_rows = False  # by giving 0 for them
    blank_is_missing = False  # in a column of text

    def __init__(self, file: OpenFile) -> None:
        self.file = file
        self.path = file.path
        self._declared: dict[str, Declared] = {}

    def declared(self, column: str) -> Declared:
        """What the file says of a column, beside its values."""
        if column not in self._declared:
            self._declared[column] = self._declaration(column)
        return self._declared[column]

    def _declaration(self, column: str) -> Declared:
        return Declared(unit_in_name(column))

    def is_empty_part(self, expressions: Iterable[str]) -> bool:
        """Whether it is one of several files, and says that none of these points are in it."""
        return False

    def refuse_unwritten(self, names: Iterable[str]) -> None:  # noqa: B027
        """Raise `UnreadableFile` if the format would make values up for any of these columns."""

    def length(self, names: Iterable[str]) -> int | None:
        """The number of rows of these columns, if the header gives it."""
        return None

    @abstractmethod
    def blocks(self, wanted: Mapping[str, Reading]) -> Iterator[Block]:
        """Every row of the wanted columns, once, as stored. Integers stay integers."""

    def read(self, wanted: Mapping[str, Reading]) -> Iterator[Block]:
        """The same rows, with the gaps and the scales that the file declares."""
        # astropy can store the mask of a column as a column beside it.
        masks = [mask for name in wanted if (mask := f"{name}.mask") in self.columns]
        stored: dict[str, Reading] = {**dict.fromkeys(masks, "number"), **wanted}
        self.refuse_unwritten(stored)
        for block in self.blocks(stored):
            yield self._as_declared(block, wanted)
        # A decompressor notices damage only at the end of the file.
        while self.file.size is None and self.file.stream.read(BLOCK_BYTES):
            pass

    def _as_declared(self, block: Block, names: Iterable[str]) -> Block:
        values = {}
        for name in names:
            declared, column = self.declared(name), block.values[name]
            gaps = declared.gaps(np.asarray(column))
            if (mask := block.values.get(f"{name}.mask")) is not None:
                gaps.append(mask != 0)
            if self.blank_is_missing and column.dtype.kind == "S":
                gaps.append(np.strings.strip(column) == b"")
            if (declared.scale, declared.offset) != (1, 0):
                column = column.astype(np.float64) * declared.scale + declared.offset
            values[name] = functools.reduce(with_gaps, gaps, column)
        return Block(values, block.lines)

    def matches(self, name: str) -> list[str]:
        """The columns that `name` may mean: as written, in any case, or less group and unit."""
        if name in self.columns:
            return [name]
        folded = name.casefold()
        found = [column for column in self.columns if column.casefold() == folded]
        number = re.fullmatch(r"col([1-9][0-9]{0,8})", folded)
        if not found and number and self.numbered:
            return list(self.columns)[int(number[1]) - 1 : int(number[1])]
        return found or [
            column for column in self.columns if f"/{_bare(column)}".endswith(f"/{folded}")
        ]

    def find(self, name: str, key: str) -> str:
        """The one column that `name`, in the expression of `key`, means."""
        found = self.matches(name)
        if len(found) > 1:
            raise InputError(
                f"{self.path}: {name!r} in {key} could be any of {listing(map(repr, found))}. "
                "Write the whole name as it is in the file, between backticks."
            )
        if not found:
            nearest = suggest(name, self.columns)
            guess = f" {nearest}" if nearest.endswith("?") and "col" not in name else ""
            raise InputError(
                f"{self.path}: {key} needs the column {name!r}, which is not there.{guess} "
                f"{self.describe()}"
            )
        return found[0]

    def describe(self) -> str:
        names = (f"{name}{list(kind.shape) or ''}" for name, kind in self.columns.items())
        return f"The columns are {listing(names, most=40)}. {self.hint}".strip()

    def common_length(self, lengths: Mapping[str, int]) -> int:
        if len(set(lengths.values())) > 1:
            sizes = listing(f"{name} has {rows:,}" for name, rows in lengths.items())
            raise InputError(f"{self.path}: the columns differ in their number of rows: {sizes}.")
        return next(iter(lengths.values()))


def _bare(column: str) -> str:
    return re.sub(r"\s*[(\[].*[)\]]$", "", column).strip().casefold()


def fields_of(record: np.dtype) -> dict[str, np.dtype]:
    return {name: record[name] for name in record.names or ()}


def plain_record(path: str, item: np.dtype, shape: tuple[int, ...]) -> np.dtype:
    """One row of a two-dimensional array, as the fields col1, col2, ..."""
    if len(shape) != 2 or shape[1] > MOST_COLUMNS or shape[1] == 0:
        raise InputError(
            f"{path}: an array of shape {shape} is no catalogue. It needs one row for each "
            "point, as in (N, 3)."
        )
    return np.dtype([(f"col{number + 1}", item) for number in range(shape[1])])


def cut_short(path: str) -> UnreadableFile:
    return UnreadableFile(f"{path}: the file is truncated. Copy or write it again.")


def read_exactly(stream: IO[bytes], size: int, path: str) -> bytes:
    data = stream.read(size)
    if len(data) != size:
        raise cut_short(path)
    return data


def block_rows(row_bytes: int) -> int:
    return min(BLOCK_ROWS, BLOCK_BYTES // max(row_bytes, 1) + 1)


def record_blocks(
    stream: IO[bytes], record: np.dtype, count: int, path: str, rows: int | None = None
) -> Iterator[np.ndarray]:
    """The next `count` records of a stream, `rows` at a time."""
    rows = rows or block_rows(record.itemsize)
    buffer = np.empty(min(rows, count) * record.itemsize, np.uint8).data
    for start in range(0, count, rows):
        part = buffer[: (count - start) * record.itemsize]
        if stream.readinto(part) != len(part):  # type: ignore[attr-defined]
            raise cut_short(path)
        yield np.frombuffer(part, record)


def field_blocks(
    stream: IO[bytes], record: np.dtype, count: int, path: str, names: Iterable[str]
) -> Iterator[dict[str, np.ndarray]]:
    """Some fields of the next `count` records, each as an array of adjacent, native values.

    The records come a few at a time, so that every field is picked from the processor's cache.
    """
    rows = block_rows(record.itemsize)
    few = _CACHED_BYTES // max(record.itemsize, 1) + 1
    kinds = {
        name: np.dtype((record[name].base.newbyteorder("="), record[name].shape)) for name in names
    }
    fields = {name: np.empty(min(rows, count), kind) for name, kind in kinds.items()}
    for start in range(0, count, rows):
        filled = 0
        for records in record_blocks(stream, record, min(rows, count - start), path, few):
            for name, values in fields.items():
                values[filled : filled + len(records)] = records[name]
            filled += len(records)
        yield {name: values[:filled] for name, values in fields.items()}


def with_gaps(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Floats with NaN where they are missing, and other values masked there."""
    if not missing.any():
        return values
    if values.dtype.kind == "f":
        return np.where(missing, np.nan, values)
    missing = missing | np.ma.getmaskarray(values)
    blank = "" if values.dtype.kind == "O" else values.dtype.type()
    return np.ma.MaskedArray(np.where(missing, blank, np.ma.getdata(values)), missing)
