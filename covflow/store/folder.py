"""A folder on a file system or an object store, in which every write is all or nothing."""

import contextlib
import os
import uuid
from collections.abc import Iterator, Sequence
from typing import IO

from covflow.errors import RunError
from covflow.files import Location, is_url, locate, resolve

PARTIAL = ".partial"


class StorageError(RunError):
    """The run's folder could not be written, for instance because the disk is full."""


class Folder:
    def __init__(self, location: Location) -> None:
        self.location = resolve(location).rstrip("/")
        self._is_remote = is_url(self.location)

    def __str__(self) -> str:
        return self.location

    def __truediv__(self, name: str) -> "Folder":
        return Folder(self._path(name))

    def _path(self, key: str) -> str:
        return f"{self.location}/{key}"

    def open(self, key: str) -> IO[bytes]:
        if not self._is_remote:
            return open(self._path(key), "rb")
        filesystem, path = locate(self._path(key))
        return filesystem.open(path, "rb", cache_type="none")

    def read(self, key: str) -> bytes | None:
        """The contents of a file, or None if there is none."""
        try:
            if self._is_remote:
                filesystem, path = locate(self._path(key))
                return filesystem.cat_file(path)
            with self.open(key) as file:
                return file.read()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def read_many(self, keys: Sequence[str]) -> list[bytes | None]:
        if not self._is_remote or not keys:
            return [self.read(key) for key in keys]
        filesystem, root = locate(self.location)
        paths = [f"{root}/{key}" for key in keys]
        contents = filesystem.cat_ranges(paths, None, None, on_error="return")
        # A second, single read tells a missing file from a failure, and raises the failure.
        return [
            self.read(key) if isinstance(content, Exception) else content
            for key, content in zip(keys, contents, strict=True)
        ]

    def write(self, key: str, content: bytes, *, durable: bool = False) -> None:
        """Replace a file in one step. If `durable`, it also survives a crash of the machine."""
        try:
            if self._is_remote:
                filesystem, path = locate(self._path(key))
                filesystem.pipe_file(path, content)
            else:
                _replace_file(self._path(key), content, durable)
        except OSError as error:
            raise StorageError(
                f"cannot write {self._path(key)}: {error.strerror or error}"
            ) from None

    def sizes(self) -> Iterator[tuple[str, int]]:
        """The name and the size of each file directly in the folder."""
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            if self._is_remote:
                filesystem, root = locate(self.location)
                for entry in filesystem.ls(root, detail=True):
                    if entry["type"] == "file":
                        yield entry["name"].rpartition("/")[2], entry["size"]
                return
            with os.scandir(self.location) as entries:
                for entry in entries:
                    with contextlib.suppress(FileNotFoundError):  # renamed by a running worker
                        if entry.is_file():
                            yield entry.name, entry.stat().st_size

    def remove(self, keys: Sequence[str]) -> None:
        if self._is_remote and keys:
            filesystem, root = locate(self.location)
            with contextlib.suppress(FileNotFoundError):
                filesystem.rm([f"{root}/{key}" for key in keys])
            return
        for key in keys:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(self._path(key))

    def remove_partial_files(self) -> None:
        """Clear away what killed writers left."""
        self.remove([name for name, _ in self.sizes() if name.endswith(PARTIAL)])


def _replace_file(path: str, content: bytes, durable: bool) -> None:
    temporary = f"{path}.{uuid.uuid4().hex}{PARTIAL}"
    try:
        os.makedirs(os.path.dirname(path), exist_ok=True)
        with open(temporary, "wb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        os.replace(temporary, path)
    except BaseException:
        with contextlib.suppress(OSError):
            os.unlink(temporary)
        raise
