"""Paths that may be local or the URL of an object store."""

import glob
import os
import posixpath
import re
from typing import IO, Any

import fsspec

from covflow.errors import InputError

Location = str | os.PathLike[str]


def is_url(path: Location) -> bool:
    return re.match(r"[A-Za-z][A-Za-z0-9]+://", os.fspath(path)) is not None


def is_s3(path: Location) -> bool:
    return os.fspath(path).startswith(("s3://", "s3a://"))


def resolve(path: Location, folder: Location = ".") -> str:
    """An absolute path or a URL, which means the same on every worker."""
    path = os.fspath(path)
    if is_url(path):
        return path
    path = os.path.expanduser(path)
    if is_url(folder) and not os.path.isabs(path):
        return posixpath.join(folder, path)
    return os.path.abspath(os.path.join(folder, path))


def folder_of(path: str) -> str:
    """Of an absolute path or a URL."""
    return path.rpartition("/")[0] or "/"


def locate(path: Location, *, small_files: bool = False) -> tuple[fsspec.AbstractFileSystem, str]:
    """The file system that holds `path`, and the path within it."""
    if not is_url(path):
        return fsspec.filesystem("file"), resolve(path)
    # s3fs asks for the size of each file first, in case it is worth reading in several parts.
    options = {"max_concurrency": 1} if small_files and is_s3(path) else {}
    try:
        # Cached listings would hide what other processes have written since.
        return fsspec.core.url_to_fs(os.fspath(path), use_listings_cache=False, **options)
    except (ImportError, ValueError) as error:
        raise InputError(f"{path}: {error}. For s3:// install covflow's 's3' extra.") from error


def zarr_store(path: Location, *, read_only: bool = True) -> Any:
    """What to give zarr or xarray for a path. They would read "::" in it as a chain of URLs."""
    from zarr.storage import LocalStore

    return os.fspath(path) if is_url(path) else LocalStore(resolve(path), read_only=read_only)


def open_binary(path: Location) -> IO[bytes]:
    """Open an input file for reading."""
    filesystem, inner = locate(path)
    try:
        return filesystem.open(inner, "rb") if is_url(path) else open(inner, "rb")
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except (IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"{path}: {error.strerror or error}.") from None


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Sort key that puts 2 before 10."""
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if position % 2 else part for position, part in enumerate(parts)], name


def expand(pattern: Location, folder: Location = ".") -> list[str]:
    """The files that a name or a glob stands for, in natural order."""
    whole = resolve(pattern, folder)
    filesystem, inner = locate(whole)
    if filesystem.isfile(inner):
        return [whole]
    if is_url(whole):
        entries = filesystem.glob(inner, detail=True)
        found = [
            filesystem.unstrip_protocol(name)
            for name, entry in entries.items()
            if entry["type"] == "file"
        ]
    else:
        # Brackets in the name of the folder are not part of the pattern.
        escaped = resolve(pattern, glob.escape(resolve(folder)))
        found = [name for name in glob.glob(escaped, recursive=True) if not os.path.isdir(name)]
    return sorted(found, key=natural_key)
