"""The halo boxes and light cones of PINOCCHIO (Monaco et al. 2013), in text and binary.

The columns have the names and the order of the text files, whatever the order in a binary one.
"""

import os
import re
import struct
from collections.abc import Iterator, Mapping

import numpy as np

from covflow.catalogs.reading.formats.declarations import Declared
from covflow.catalogs.reading.formats.table import (
    BLOCK_ROWS,
    Block,
    OpenFile,
    Reading,
    Table,
    UnreadableFile,
    cut_short,
    read_exactly,
    record_blocks,
)
from covflow.catalogs.reading.formats.text import NoRows, TextTable
from covflow.errors import InputError

_BOX = "id mass qx qy qz x y z vx vy vz npart"  # q is the initial position
_CONE = "id true_z x y z vx vy vz mass theta phi v_los obs_z"
_LIGHT_CONE = "id true_z mass theta phi obs_z"
_TEXT = {12: _BOX, 11: _BOX.removesuffix(" npart"), 13: _CONE, 6: _LIGHT_CONE}

# By the length of a record in bytes: the fields, and the type of those that are real numbers.
Layouts = dict[int, tuple[str, str]]
_FINAL = "id mass x y z vx vy vz"
_BOX_BLOCKS: Layouts = {
    56: (f"{_FINAL} qx qy qz npart", "<f4"),
    96: (f"{_FINAL} qx qy qz npart", "<f8"),
    48: (f"{_FINAL} qx qy qz", "<f4"),
    88: (f"{_FINAL} qx qy qz", "<f8"),
    40: (_FINAL, "<f4"),
    36: (_FINAL, "<f4"),
}
_CONE_BLOCKS: Layouts = {
    56: (_CONE, "<f4"),
    104: (_CONE, "<f8"),
    32: (_LIGHT_CONE, "<f4"),
    48: (_LIGHT_CONE, "<f8"),
    40: ("id mass theta phi obs_z true_z vx vy vz", "<f4"),
}
# Up to version 4, each halo is a Fortran record of its own and the initial position comes first.
_BOX_RECORDS: Layouts = {56: (_BOX, "<f4"), 96: (_BOX, "<f8"), 40: (f"{_FINAL} npart", "<f4")}
_CONE_RECORDS: Layouts = {56: (_CONE, "<f4"), 104: (_CONE, "<f8")}
_MOST_SLICES = 10  # a larger number in that place of a box's header is a record length


def open_pinocchio(file: OpenFile) -> Table:
    start = file.head[:100]
    if start[1:4] == b"\0\0\0" and start[0] in (4, 8, *_CONE_RECORDS):
        return _BinaryTable(file)
    try:
        table = _TextTable(file)
    except NoRows:
        return _NoHalos(file, _CONE if b"Light Cone" in start else _BOX)
    if table.layout.width not in _TEXT:
        raise InputError(
            f"{file.path}: PINOCCHIO writes 6, 11, 12 or 13 columns, not {table.layout.width}. "
            'Set format = "text" and use col1, col2, ...'
        )
    table.name_columns(_TEXT[table.layout.width].split())
    return table


class _TextTable(TextTable):
    def _declaration(self, column: str) -> Declared:
        """From the key above the rows, with lines such as `# 6- 8) final position (Mpc/h)`."""
        number = list(self.columns).index(column) + 1
        for line in self.first_lines[: self.layout.first_line]:
            key = re.fullmatch(r"#\s*(\d+)(?:-\s*(\d+))?\).*\((.*)\)\s*", line)
            if key and int(key[1]) <= number <= int(key[2] or key[1]):
                return Declared(key[3])
        return Declared()


class _NoHalos(Table):
    """A part of a split catalogue may well be empty."""

    numbered = True

    def __init__(self, file: OpenFile, fields: str) -> None:
        super().__init__(file)
        self.columns = dict.fromkeys(fields.split(), np.dtype(float))

    def blocks(self, wanted: Mapping[str, Reading]) -> Iterator[Block]:
        return iter(())


class _BinaryTable(Table):
    numbered = True

    def __init__(self, file: OpenFile) -> None:
        super().__init__(file)
        first, second, third = self._integers(3)
        self._groups: int | None = None  # one for each task that wrote; a light cone does not say
        self._counted = first in (4, 8)  # whether each group of halos follows their number
        self._wrapped = first != 4 and not (first == 8 and third > _MOST_SLICES)
        if first == 8:
            self._integers(1)
            self._groups = second * third if self._wrapped else second
            size = self._old_box_record_size() if self._wrapped else third
            layouts = _BOX_RECORDS if self._wrapped else _BOX_BLOCKS
        elif first == 4:
            size, layouts = second, _CONE_BLOCKS
        else:
            file.stream.seek(0)
            size, layouts = first, _CONE_RECORDS
        if size not in layouts:
            raise InputError(
                f"{self.path}: no PINOCCHIO box or light cone has records of {size} bytes."
            )
        self._size = size
        self._record = _record(*layouts[size], size, self._wrapped)
        names = (_BOX if first == 8 else _CONE).split()
        self.columns = {n: self._record[n] for n in names if n in (self._record.names or ())}

    def _integers(self, count: int) -> tuple[int, ...]:
        return struct.unpack(f"<{count}I", read_exactly(self.file.stream, 4 * count, self.path))

    def _old_box_record_size(self) -> int:
        """The marker before the first halo, which may come after tasks that had none."""
        size = max(_BOX_RECORDS)
        for _ in range(self._groups or 0):
            if self._integers(3)[1]:
                (size,) = self._integers(1)
                break
        self.file.stream.seek(16)
        return size

    def blocks(self, wanted: Mapping[str, Reading]) -> Iterator[Block]:
        for records in self._counted_records() if self._counted else self._bare_records():
            if self._wrapped:
                self._expect((records["before"] == self._size) & (records["after"] == self._size))
            yield Block({name: records[name] for name in wanted})

    def _bare_records(self) -> Iterator[np.ndarray]:
        while data := self.file.stream.read(BLOCK_ROWS * self._record.itemsize):
            if len(data) % self._record.itemsize:
                raise cut_short(self.path)
            yield np.frombuffer(data, self._record)

    def _counted_records(self) -> Iterator[np.ndarray]:
        stream = self.file.stream
        groups = 0
        while start := stream.read(4):
            count, after = self._integers(2)
            self._expect(start == b"\4\0\0\0" and after == 4)
            groups += 1
            if count == 0:
                # Only some writers put the two markers around no halos.
                if (markers := stream.read(8)) != bytes(8):
                    stream.seek(-len(markers), os.SEEK_CUR)
                continue
            marker = () if self._wrapped else (count * self._size % 2**32,)
            self._expect(self._integers(len(marker)) == marker)
            yield from record_blocks(stream, self._record, count, self.path)
            self._expect(self._integers(len(marker)) == marker)
        if self._groups is not None and groups < self._groups:
            raise cut_short(self.path)

    def _expect(self, agreed: bool | np.ndarray) -> None:
        if not np.all(agreed):
            raise UnreadableFile(
                f"{self.path}: the record markers do not fit a PINOCCHIO box or light cone. "
                "The file is damaged, or is something else."
            )


def _record(fields: str, real: str, size: int, wrapped: bool) -> np.dtype:
    kinds = [(name, {"id": "<u8", "npart": "<i4"}.get(name, real)) for name in fields.split()]
    kinds.append(("padding", f"V{size - np.dtype(kinds).itemsize}"))
    return np.dtype([("before", "<i4"), *kinds, ("after", "<i4")] if wrapped else kinds)
