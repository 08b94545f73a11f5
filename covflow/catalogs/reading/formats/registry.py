"""Opening a file as the format that its first bytes show."""

import bz2
import errno
import gzip
import hashlib
import importlib
import io
import lzma
import os
import re
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any, cast

from covflow.catalogs.reading.formats.table import (
    FORMATS,
    FileOptions,
    OpenFile,
    Table,
    UnreadableFile,
)
from covflow.errors import InputError
from covflow.files import Location, is_url, open_binary, resolve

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


_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_HEAD = 2056
# What the libraries raise on a damaged file; pyarrow's errors derive from the first two.
_DAMAGE = (
    OSError,
    ValueError,
    EOFError,
    RuntimeError,
    lzma.LZMAError,
    struct.error,
    zipfile.BadZipFile,
    zlib.error,
)


@contextmanager
def open_table(
    path: Location, options: FileOptions, digests: dict[str, str] | None = None
) -> Iterator[Table]:
    """Open a local file or a URL. Damage found while it is open is an `UnreadableFile`."""
    with open_file(path, options, digests) as file:
        if not file.head:
            raise UnreadableFile(f"{file.path}: the file is empty.")
        reader = _reader(options.format, file.head)
        try:
            table = reader(file)
        except (KeyError, TypeError, SyntaxError, tokenize.TokenError) as error:
            raise UnreadableFile(f"{file.path}: the header is damaged ({error}).") from error
        yield table


@contextmanager
def open_file(
    path: Location, options: FileOptions, digests: dict[str, str] | None = None
) -> Iterator[OpenFile]:
    """A file that may be compressed. On leaving, `digests` gains the SHA-256 of its bytes."""
    path = os.fspath(path)
    with ExitStack() as cleanup:
        stream = cleanup.enter_context(open_binary(path))
        try:
            size: int | None = stream.seek(0, os.SEEK_END)
            if digests is not None:
                stream = cast(IO[bytes], hashing := HashingReader(stream))
            head = _head(stream)
            for signature, decompress in _COMPRESSIONS.items():
                if re.match(signature, head):
                    stream, size = cleanup.enter_context(decompress(stream)), None
                    head = _head(stream)
                    break
            yield OpenFile(path, stream, head, size, options, cleanup)
            if digests is not None:
                digests[path] = hashing.hexdigest()
        except (InputError, ConnectionError, TimeoutError):
            raise
        except _DAMAGE as error:
            if getattr(error, "errno", None) not in (None, errno.EINVAL):
                raise  # the file system's trouble, which may pass
            reason = str(error).strip().rstrip(".")[:300]
            raise UnreadableFile(
                f"{path}: the file is truncated or damaged ({reason}). Copy or write it again."
            ) from error


def linked_files(path: Location) -> list[str]:
    """The other files from which a file takes values, as HDF5 can. Lost ones are not listed."""
    if is_url(path):  # such a file is refused if it has links
        return []
    try:
        with open_binary(path) as stream:
            head = stream.read(_HEAD)
    except (InputError, OSError):
        return []
    if not re.match(FORMATS["hdf5"].signature, head, re.DOTALL):
        return []
    from covflow.catalogs.reading.formats.hdf5_storage import other_files

    return other_files(resolve(path))


def _head(stream: IO[bytes]) -> bytes:
    stream.seek(0)
    head = stream.read(_HEAD)
    stream.seek(0)
    return head


def _reader(name: str | None, head: bytes) -> Callable[[OpenFile], Table]:
    if name is None:
        name = next(n for n, kind in FORMATS.items() if re.match(kind.signature, head, re.DOTALL))
    module, reader = FORMATS[name].reader.split(".")
    return getattr(importlib.import_module(f"{__package__}.{module}"), reader)
