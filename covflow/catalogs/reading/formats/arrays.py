"""NumPy's .npy and .npz. An array of Python objects is a pickle, and is never loaded."""

import math
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from typing import IO

import numpy as np

from covflow.catalogs.reading.formats.table import (
    BLOCK_ROWS,
    Block,
    OpenFile,
    Reading,
    Table,
    cut_short,
    fields_of,
    plain_record,
    read_exactly,
    record_blocks,
)
from covflow.errors import InputError

_WHOLE_ROW = "row"


class _NpyArray:
    """An array of which the header has been read, seen as records with named fields."""

    def __init__(self, stream: IO[bytes], size: int | None, path: str) -> None:
        self._stream, self._path = stream, path
        major, _ = np.lib.format.read_magic(stream)
        read = getattr(np.lib.format, f"read_array_header_{min(major, 2)}_0")
        self.shape, self._by_column, self.dtype = read(stream, max_header_size=1 << 20)
        self.nbytes = math.prod(self.shape) * self.dtype.itemsize
        if size and not self.dtype.hasobject and stream.tell() + self.nbytes > size:
            raise cut_short(path)

    @property
    def has_fields(self) -> bool:
        return self.dtype.names is not None and len(self.shape) == 1

    def records(self, record: np.dtype) -> Iterator[np.ndarray]:
        if self._by_column and len(self.shape) > 1:
            data = read_exactly(self._stream, self.nbytes, self._path)
            whole = np.frombuffer(data, self.dtype).reshape(self.shape, order="F")
            for start in range(0, len(whole), BLOCK_ROWS):
                yield np.frombuffer(whole[start : start + BLOCK_ROWS].tobytes(), record)
        else:
            yield from record_blocks(self._stream, record, self.shape[0], self._path, BLOCK_ROWS)


class _ArraysTable(Table):
    """Columns that are fields of the records of one array or several."""

    def __init__(self, file: OpenFile) -> None:
        super().__init__(file)
        self.columns = {}
        self._places: dict[str, tuple[_NpyArray, np.dtype, str]] = {}

    def _add(self, array: _NpyArray, record: np.dtype, names: Iterable[str]) -> None:
        for name, (field, kind) in zip(names, fields_of(record).items(), strict=True):
            self.columns[name] = kind
            self._places[name] = array, record, field

    def length(self, names: Iterable[str]) -> int:
        return self.common_length({name: self._places[name][0].shape[0] for name in names})

    def blocks(self, wanted: Mapping[str, Reading]) -> Iterator[Block]:
        places = {name: self._places[name] for name in wanted}
        streams = {array: array.records(record) for array, record, _ in places.values()}
        for parts in zip(*streams.values(), strict=True):
            records = dict(zip(streams, parts, strict=True))
            yield Block({name: records[a][field] for name, (a, _, field) in places.items()})


class NpyTable(_ArraysTable):
    numbered = True

    def __init__(self, file: OpenFile) -> None:
        super().__init__(file)
        array = _NpyArray(file.stream, file.size, self.path)
        if array.dtype.hasobject:
            raise InputError(
                f"{self.path}: it holds pickled Python objects, which are not safe to load. "
                "Save a numeric or structured array."
            )
        plain = not array.has_fields
        record = plain_record(self.path, array.dtype, array.shape) if plain else array.dtype
        self._add(array, record, record.names or ())


class NpzTable(_ArraysTable):
    def __init__(self, file: OpenFile) -> None:
        super().__init__(file)
        archive = file.cleanup.enter_context(zipfile.ZipFile(file.seekable()))
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise InputError(
                f"{self.path}: a zip archive without arrays is no catalogue. Unpack it, or if it "
                "is a spreadsheet save it as CSV."
            )
        for member in members:
            name = member.filename.removesuffix(".npy")
            stream = file.cleanup.enter_context(archive.open(member))
            array = _NpyArray(stream, member.file_size, self.path)
            if array.dtype.hasobject:
                self.hint = f"{name!r} holds pickled Python objects, which are never loaded."
            elif array.has_fields:
                self._add(array, array.dtype, (f"{name}/{field}" for field in array.dtype.names))
            elif array.shape:
                self._add(array, np.dtype([(_WHOLE_ROW, array.dtype, array.shape[1:])]), [name])
