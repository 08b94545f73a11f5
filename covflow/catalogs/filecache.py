"""Files that a process reads once, however many units and threads need them."""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar

from covflow.files import locate

Loaded = TypeVar("Loaded")


def once_per_file(load: Callable[..., Loaded]) -> Callable[..., Loaded]:
    """Keep the last few results of `load(path, *options)`, each until its file is rewritten."""
    lock = threading.Lock()

    @functools.lru_cache(maxsize=4)
    def load_version(version: str, path: str, *options: Any) -> Loaded:
        return load(path, *options)

    @functools.wraps(load)
    def cached(path: str, *options: Any) -> Loaded:
        filesystem, inner = locate(path)
        try:
            version = filesystem.ukey(inner)
        except OSError:
            return load(path, *options)  # which says what is wrong with the path
        with lock:
            return load_version(version, path, *options)

    return cached
