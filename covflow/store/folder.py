"""A folder on a file system or an object store, in which every write is all or nothing."""

import contextlib
import functools
import glob
import os
import posixpath
from collections.abc import Iterator, Sequence
from typing import IO

from covflow.errors import InputError, RunError, listing
from covflow.files import Location, is_url, locate, resolve

PARTIAL = ".partial"
_locate = functools.partial(locate, small_files=True)


class StorageError(RunError):
    """The run's folder could not be read or written, for instance because the disk is full."""


class Folder:
    def __init__(self, location: Location) -> None:
        self.location = resolve(location).rstrip("/")
        self._is_remote = is_url(self.location)
        # Each client of an object store has exceptions of its own.
        self._failure = Exception if self._is_remote else OSError

    def __str__(self) -> str:
        return self.location

    def __truediv__(self, name: str) -> "Folder":
        return Folder(self._path(name))

    def _path(self, key: str) -> str:
        return f"{self.location}/{key}"

    def _error(self, action: str, key: str, error: Exception) -> Exception:
        if isinstance(error, InputError | StorageError):
            return error
        cause = str(getattr(error, "strerror", None) or error).rstrip(".")
        return StorageError(f"cannot {action} {self._path(key).rstrip('/')}: {cause}")

    @contextlib.contextmanager
    def open(self, key: str) -> Iterator[IO[bytes]]:
        """Raises FileNotFoundError if there is no such file."""
        try:
            if self._is_remote:
                filesystem, path = _locate(self._path(key))
                with filesystem.open(path, "rb", cache_type="none") as file:
                    yield file
            else:
                with open(self._path(key), "rb") as file:
                    yield file
        except FileNotFoundError:
            raise
        except self._failure as error:
            raise self._error("read", key, error) from None

    def read(self, key: str) -> bytes | None:
        """The contents of a file, or None if there is none."""
        try:
            if self._is_remote:
                filesystem, path = _locate(self._path(key))
                return filesystem.cat_file(path)
            with open(self._path(key), "rb", buffering=0) as file:
                return file.readall()
        except (FileNotFoundError, NotADirectoryError):
            return None
        except self._failure as error:
            raise self._error("read", key, error) from None

    def read_many(self, keys: Sequence[str]) -> list[bytes | None]:
        if not self._is_remote or len(keys) < 2:
            return [self.read(key) for key in keys]
        filesystem, root = _locate(self.location)
        paths = [f"{root}/{key}" for key in keys]
        contents = filesystem.cat_ranges(paths, None, None, on_error="return")
        for position, content in enumerate(contents):
            if isinstance(content, FileNotFoundError):
                contents[position] = None
            elif isinstance(content, Exception):
                contents[position] = self.read(keys[position])  # which raises if it fails again
        return contents

    def write(self, key: str, content: bytes, *, durable: bool = False) -> None:
        """Replace a file in one step. If `durable`, it also survives a crash of the machine."""
        try:
            if self._is_remote:
                filesystem, path = _locate(self._path(key))
                filesystem.pipe_file(path, content)
            else:
                _replace_file(self._path(key), content, durable)
        except self._failure as error:
            raise self._error("write to", os.path.dirname(key), error) from None

    def files(self, *, with_sizes: bool = False) -> Iterator[tuple[str, int | None]]:
        """The name of each file directly in the folder, and its size if asked for or free.

        On a parallel file system each size is a request to a server.
        """
        try:
            if self._is_remote:
                filesystem, root = _locate(self.location)
                for entry in filesystem.ls(root, detail=True):
                    if entry["type"] == "file":
                        yield entry["name"].rpartition("/")[2], entry["size"]
                return
            with os.scandir(self.location) as entries:
                for entry in entries:
                    try:
                        if entry.is_file():
                            yield entry.name, entry.stat().st_size if with_sizes else None
                    except FileNotFoundError:  # renamed by a running worker
                        continue
        except (FileNotFoundError, NotADirectoryError):
            return
        except self._failure as error:
            raise self._error("list", "", error) from None

    def remove(self, keys: Sequence[str]) -> None:
        try:
            filesystem, root = _locate(self.location)
            # `rm` removes a thousand objects in one request, but reads brackets as a pattern.
            if self._is_remote and len(keys) > 1 and not glob.has_magic(root):
                with contextlib.suppress(FileNotFoundError):
                    filesystem.rm([f"{root}/{key}" for key in keys])
                    return self._check_removed(keys)
            remove_one = filesystem.rm_file if self._is_remote else os.unlink
            for key in keys:
                with contextlib.suppress(FileNotFoundError, NotADirectoryError):
                    remove_one(f"{root}/{key}")
        except self._failure as error:
            raise self._error("remove files from", "", error) from None

    def _check_removed(self, keys: Sequence[str]) -> None:
        """S3 answers a bulk delete with success and a list of errors, which s3fs ignores."""
        filesystem, root = _locate(self.location)
        below = posixpath.join(root, posixpath.commonpath(list(map(posixpath.dirname, keys))))
        left = set(keys) & {path.removeprefix(f"{root}/") for path in filesystem.find(below)}
        if left:
            raise StorageError(
                f"cannot remove files from {self}: the server kept {listing(sorted(left), 3)}. "
                "Check that you may delete objects there"
            )

    def remove_partial_files(self) -> None:
        """Clear away what killed writers left. An object store never shows it."""
        if not self._is_remote:
            for path, _, names in os.walk(self.location):
                Folder(path).remove([name for name in names if name.endswith(PARTIAL)])

    @contextlib.contextmanager
    def kept_only_if_used(self) -> Iterator[None]:
        """Afterwards, remove the folder and its parents if they are new and still empty."""
        new, path = [], self.location
        while not self._is_remote and path and not os.path.lexists(path):
            new.append(path)
            path = os.path.dirname(path)
        try:
            yield
        finally:
            for path in new:
                with contextlib.suppress(OSError):
                    os.rmdir(path)


def _replace_file(path: str, content: bytes, durable: bool) -> None:
    temporary = f"{path}.{os.urandom(8).hex()}{PARTIAL}"
    try:
        descriptor = _create(temporary)
        try:
            written = os.write(descriptor, content)
            while written < len(content):
                written += os.write(descriptor, memoryview(content)[written:])
            if durable:
                os.fsync(descriptor)
        finally:
            os.close(descriptor)
        os.replace(temporary, path)
    except BaseException:
        with contextlib.suppress(OSError):
            os.unlink(temporary)
        raise
    if durable:
        _sync_folder(os.path.dirname(path))


def _create(path: str) -> int:
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
    # More than once, since a refused run may be removing the empty folder.
    for _ in range(3):
        try:
            return os.open(path, flags, 0o666)
        except FileNotFoundError:
            with contextlib.suppress(FileNotFoundError):
                os.makedirs(os.path.dirname(path), exist_ok=True)
    return os.open(path, flags, 0o666)


def _sync_folder(path: str) -> None:
    """A new name lasts only once its folder is on disk. Not every file system can be asked."""
    with contextlib.suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
