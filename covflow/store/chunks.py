"""One zarr array with a chunk for each unit of work, read and written chunk by chunk.

zarr's own API spends milliseconds on a chunk, and cannot say whether one is missing, empty or
corrupt. The files are the ones that zarr would write.
"""

import array
import contextlib
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Literal

import google_crc32c
import numpy as np
from numcodecs import Zstd

from covflow.store.folder import Folder

MISSING, DAMAGED, DONE = range(3)
ZSTD_LEVEL = 3
_ABSENT = 2**64 - 1  # in the index of a shard
_READ_AT_ONCE = 256
_ZSTD = Zstd(level=ZSTD_LEVEL)

Cell = tuple[int, int]  # the row of the mock, and the subset (0 where there is none)
Evidence = Literal["name", "size", "checksum"]  # that a chunk is whole, from weak to strong


def _sealed(content: bytes) -> bytes:
    return content + google_crc32c.value(content).to_bytes(4, "little")


def _is_intact(content: bytes) -> bool:
    return len(content) > 4 and google_crc32c.value(content[:-4]) == int.from_bytes(
        content[-4:], "little"
    )


@dataclass(frozen=True)
class UnitArray:
    """Chunks are loose files named `c.3.1.0`, or packed into shards named `0.0.0`."""

    folder: Folder
    per_subset: bool
    unit_shape: tuple[int, ...]
    dtype: str = "<f8"
    shard_shape: Cell | None = None

    @property
    def is_compressed(self) -> bool:
        return bool(self.unit_shape) and self.dtype.startswith("<f")

    def encode(self, values: np.ndarray | float) -> bytes:
        content = np.asarray(values, self.dtype).reshape(self.unit_shape).tobytes()
        return _sealed(bytes(_ZSTD.encode(content)) if self.is_compressed else content)

    def write(self, cell: Cell, values: np.ndarray | float) -> None:
        self.folder.write("c." + self._key(cell), self.encode(values))

    def read(self, cells: Sequence[Cell]) -> Iterator[np.ndarray | None]:
        """The values of each cell; None if they are missing or damaged."""
        for content in self._contents(cells):
            if content is None or not _is_intact(content):
                yield None
                continue
            raw = _ZSTD.decode(content[:-4]) if self.is_compressed else content[:-4]
            yield np.frombuffer(raw, self.dtype).reshape(self.unit_shape)

    def has_loose_chunk(self, cell: Cell) -> bool:
        return _is_intact(self.folder.read("c." + self._key(cell)) or b"")

    def states(self, shape: Cell, evidence: Evidence) -> np.ndarray:
        """MISSING, DAMAGED or DONE for each cell."""
        states = np.full(shape, MISSING, np.int8)
        loose, shards = self._listing(with_sizes=evidence == "size")
        for shard in shards:
            try:
                with self.folder.open(self._key(shard)) as file:
                    index = self._index(file)
            except FileNotFoundError:  # erased by a run in progress
                continue
            region = states[self._region(shard)]
            packed = DAMAGED if index is None else np.where(index[..., 0] == _ABSENT, MISSING, DONE)
            region[...] = np.broadcast_to(packed, self._packing)[tuple(map(slice, region.shape))]
        inside = loose[(loose[:, :2] < shape).all(axis=1)]
        states[inside[:, 0], inside[:, 1]] = np.where(inside[:, 2], DONE, DAMAGED)
        if evidence == "checksum":
            listed = np.argwhere(states == DONE)
            for start in range(0, len(listed), _READ_AT_ONCE):
                cells = list(map(tuple, listed[start : start + _READ_AT_ONCE].tolist()))
                for cell, content in zip(cells, self._contents(cells), strict=True):
                    if content is None:  # erased by a run in progress
                        states[cell] = MISSING
                    elif not _is_intact(content):
                        states[cell] = DAMAGED
        return states

    def erase(self, cells: Sequence[Cell]) -> None:
        if self.shard_shape:
            for shard, members in self._by_shard(cells).items():
                self._rewrite_shard(shard, dict.fromkeys(members))
        self.folder.remove(["c." + self._key(cell) for cell in cells])

    def fill_shards(self) -> list[str]:
        """Copy the loose chunks into shards, and return the files that are now spare."""
        cells = [(row, subset) for row, subset, _ in self._listing()[0].tolist()]
        for shard, members in self._by_shard(cells).items():
            self._rewrite_shard(shard, dict(zip(members, self._contents(members), strict=True)))
        return ["c." + self._key(cell) for cell in cells]

    def remove_shards(self) -> None:
        self.folder.remove([self._key(shard) for shard in self._listing()[1]])

    def _key(self, cell: Cell) -> str:
        leading = f"{cell[0]}.{cell[1]}" if self.per_subset else str(cell[0])
        return leading + ".0" * len(self.unit_shape)

    def _listing(self, *, with_sizes: bool = False) -> tuple[np.ndarray, list[Cell]]:
        """Loose chunks as rows of (row, subset, whether it may be whole), and the shards."""
        subset = r"\.(\d+)" if self.per_subset else "()"
        pattern = re.compile(rf"(c\.)?(\d+){subset}(?:\.0){{{len(self.unit_shape)}}}")
        loose = array.array("q")
        shards = []
        for name, size in self.folder.files(with_sizes=with_sizes):
            if match := pattern.fullmatch(name):
                cell = int(match[2]), int(match[3] or 0)
                if match[1]:
                    loose.extend((*cell, size is None or size > 4))
                elif self.shard_shape:
                    shards.append(cell)
        return np.array(loose, np.int64).reshape(-1, 3), shards

    def _contents(self, cells: Sequence[Cell]) -> list[bytes | None]:
        loose = self.folder.read_many(["c." + self._key(cell) for cell in cells])
        found = dict(zip(cells, loose, strict=True))
        if self.shard_shape:
            for shard, members in self._by_shard(c for c in cells if found[c] is None).items():
                found |= self._read_shard(shard, members)
        return [found[cell] for cell in cells]

    @property
    def _packing(self) -> Cell:
        assert self.shard_shape
        return self.shard_shape

    def _by_shard(self, cells: Iterable[Cell]) -> dict[Cell, list[Cell]]:
        groups = defaultdict(list)
        for row, subset in cells:
            groups[row // self._packing[0], subset // self._packing[1]].append((row, subset))
        return groups

    def _region(self, shard: Cell) -> tuple[slice, ...]:
        return tuple(slice(i * n, (i + 1) * n) for i, n in zip(shard, self._packing, strict=True))

    def _cells_of(self, shard: Cell) -> list[Cell]:
        rows, subsets = (range(part.start, part.stop) for part in self._region(shard))
        return [(row, subset) for row in rows for subset in subsets]

    def _index(self, file: IO[bytes]) -> np.ndarray | None:
        """The offset and length of each chunk of a shard; None if the index is damaged."""
        length = 16 * self._packing[0] * self._packing[1] + 4
        file.seek(max(file.seek(0, 2) - length, 0))
        content = file.read(length)
        if len(content) != length or not _is_intact(content):
            return None
        return np.frombuffer(content[:-4], "<u8").reshape(*self._packing, 2)

    def _read_shard(self, shard: Cell, cells: Sequence[Cell]) -> dict[Cell, bytes]:
        contents: dict[Cell, bytes] = {}
        # Index and chunks come from one open file, in case a run replaces the shard.
        with contextlib.suppress(FileNotFoundError), self.folder.open(self._key(shard)) as file:
            index = self._index(file)
            if index is None:
                return {}
            places = {
                cell: index[cell[0] % self._packing[0], cell[1] % self._packing[1]].tolist()
                for cell in cells
            }
            for run in _adjacent({c: p for c, p in places.items() if p[0] != _ABSENT}):
                start, (last_offset, last_length) = places[run[0]][0], places[run[-1]]
                file.seek(start)
                block = file.read(last_offset + last_length - start)
                for cell in run:
                    offset, length = places[cell]
                    contents[cell] = block[offset - start : offset - start + length]
        return contents

    def _rewrite_shard(self, shard: Cell, changes: dict[Cell, bytes | None]) -> None:
        cells = self._cells_of(shard)
        contents = self._read_shard(shard, cells) | changes
        index = np.full((len(cells), 2), _ABSENT, "<u8")
        parts, offset = [], 0
        for position, cell in enumerate(cells):
            if content := contents.get(cell):
                index[position] = offset, len(content)
                parts.append(content)
                offset += len(content)
        if parts:
            content = b"".join([*parts, _sealed(index.tobytes())])
            self.folder.write(self._key(shard), content, durable=True)
        else:
            self.folder.remove([self._key(shard)])


def _adjacent(places: dict[Cell, list[int]]) -> list[list[Cell]]:
    """Group chunks that follow one another in a file, so that each group is one read."""
    runs: list[list[Cell]] = []
    end = -1
    for cell in sorted(places, key=places.__getitem__):
        if places[cell][0] != end:
            runs.append([])
        runs[-1].append(cell)
        end = sum(places[cell])
    return runs
