"""The digest of a file, from the bytes that are read of it anyway."""

import hashlib
import io
import os
from typing import IO, Any

_BYTES_AT_ONCE = 1 << 22


class HashingReader(io.BufferedIOBase):
    """Each byte is hashed the first time that it is read, or when the reader jumps past it."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self._digest, self._hashed = stream, hashlib.sha256(), 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._stream.seek(offset, whence)

    def tell(self) -> int:
        return self._stream.tell()

    def read(self, size: int | None = -1) -> bytes:
        start = self._catch_up()
        data = self._stream.read(-1 if size is None else size)
        self._hash(memoryview(data), start)
        return data

    def readinto(self, buffer: Any) -> int:
        start = self._catch_up()
        size = self._stream.readinto(buffer)  # type: ignore[attr-defined]
        self._hash(memoryview(buffer).cast("B")[:size], start)
        return size

    def hexdigest(self) -> str:
        """Of the whole file."""
        self._stream.seek(0, os.SEEK_END)
        self._catch_up()
        return self._digest.hexdigest()

    def _hash(self, data: memoryview, start: int) -> None:
        if start + len(data) > self._hashed >= start:
            self._digest.update(data[self._hashed - start :])
            self._hashed = start + len(data)

    def _catch_up(self) -> int:
        place = self._stream.tell()
        if place > self._hashed:
            self._stream.seek(self._hashed)
            while data := self._stream.read(min(place - self._hashed, _BYTES_AT_ONCE)):
                self._hash(memoryview(data), self._hashed)
            self._stream.seek(place)
        return place
