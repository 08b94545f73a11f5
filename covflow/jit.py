"""numba's options, set in one place."""

import functools
import hashlib
import types
from pathlib import Path
from typing import Any

import numba
from numba.core.registry import cpu_target

INLINED: Any = {"error_model": "numpy", "forceinline": True, "_nrt": False}


@functools.cache
def target_cpu() -> tuple[str, frozenset[str]]:
    """The name and the features of the processor that numba compiles for."""
    _, name, features = cpu_target.target_context.codegen().magic_tuple()
    return name, frozenset(flag[1:] for flag in features.split(",") if flag.startswith("+"))


def jit(function: Any, variant: str = "", *, cache: bool = True, **options: Any) -> Any:
    """Compile on first use, release the GIL and keep the result on disk.

    A kernel that holds the GIL stops a Dask worker's heartbeat, and numba's own threads do not
    survive a fork, so kernels are serial and run on plain threads.
    """
    # numba notices edits only in the function's own file, and processes that add different
    # entries to one cache index can swap them. So each state of the source, each processor and
    # each variant gets a name, and with it a cache file, of its own.
    name, features = target_cpu()
    source = _source_digest(Path(function.__code__.co_filename).parent)
    tag = hashlib.sha256(repr((source, name, sorted(features), variant)).encode()).hexdigest()
    renamed = types.FunctionType(function.__code__, function.__globals__)
    functools.update_wrapper(renamed, function)
    renamed.__qualname__ += f"_{tag[:12]}"

    options = {"nogil": True, "error_model": "numpy", **options}
    try:
        return numba.njit(renamed, cache=cache, **options)
    except RuntimeError:  # no writable folder for the cache, as in a read-only container
        return numba.njit(renamed, **options)


def inline(function: Any) -> Any:
    """A piece of a kernel, compiled into its callers."""
    return numba.njit(function, **INLINED)


@functools.cache
def _source_digest(folder: Path) -> str:
    """Of a kernel's folder, and of this file, whose options its inlined pieces are built with."""
    sources = (path.read_bytes() for path in [Path(__file__), *sorted(folder.rglob("*.py"))])
    return hashlib.sha256(b"".join(sources)).hexdigest()
