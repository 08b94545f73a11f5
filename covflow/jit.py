"""numba's options and its cache on disk, set in one place."""

import contextlib
import fcntl
import functools
import hashlib
import time
import types
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core import caching
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from covflow.errors import Note, warn

# Without wrappers a function compiles much faster, but only compiled code may call it.
UNWRAPPED: Any = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
INLINED: Any = {"error_model": "numpy", "forceinline": True, **UNWRAPPED}
_LONGEST_WAIT = 60.0  # seconds, for another process that is compiling the same kernel
_noted: set[Note] = set()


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

    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    kernel: Any = numba.njit(renamed, **options)
    if cache:
        kernel.compile = functools.partial(_compile_once, kernel, kernel.compile)
    return kernel


def inline(function: Any, **options: Any) -> Any:
    """A piece of a kernel, compiled into its callers. Python itself must not call it."""
    return numba.njit(function, **INLINED | options)


def _compile_once(kernel: Any, compile_kernel: Any, signature: Any) -> Any:
    with global_compiler_lock, contextlib.ExitStack() as locks:
        try:
            kernel._cache = _SharedCache(kernel.py_func, locks)
        except RuntimeError:  # no folder is writable, as in a read-only container
            _note_unkept("no folder for them can be written to")
        return compile_kernel(signature)


class _CheckedCode(caching.CompileResultCacheImpl):
    """Machine code with a checksum, since a damaged copy would crash the process."""

    def reduce(self, compiled: Any) -> Any:
        payload = super().reduce(compiled)
        return zlib.crc32(repr(payload[0]).encode()), payload

    def rebuild(self, context: Any, stored: Any) -> Any:
        checksum, payload = stored
        if zlib.crc32(repr(payload[0]).encode()) != checksum:
            raise ValueError("the checksum differs")
        return super().rebuild(context, payload)


class _SharedCache(caching.FunctionCache):
    """One process compiles while the others wait for its result, and no fault is fatal."""

    _impl_class = _CheckedCode

    def __init__(self, function: Any, locks: contextlib.ExitStack) -> None:
        super().__init__(function)
        self.locks = locks

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            if compiled := super().load_overload(signature, context):
                return compiled
        self.locks.enter_context(_locked(Path(self.cache_path, f"{self._impl.filename_base}.lock")))
        try:
            return super().load_overload(signature, context)
        except Exception:  # damaged bytes can fail in any way
            text = f"a compiled kernel in {self.cache_path} was damaged, and is compiled afresh."
            _warn_once(Note("kernel-cache-damaged", text))
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception as error:  # a full disk, or a damaged index that could not be replaced
            _note_unkept(f"{self.cache_path}: {getattr(error, 'strerror', None) or error}")


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """The lock only saves work, so we go on without it if it cannot be had."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            file, deadline = stack.enter_context(path.open("ab")), time.monotonic() + _LONGEST_WAIT
            while time.monotonic() < deadline:
                try:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    time.sleep(0.05)
                else:
                    stack.callback(fcntl.flock, file, fcntl.LOCK_UN)  # a forked child shares it
                    break
        yield


def _note_unkept(reason: str) -> None:
    text = f"compiled kernels cannot be kept ({reason}), so each process compiles them afresh."
    _warn_once(Note("kernel-cache-unkept", text, "Set NUMBA_CACHE_DIR to a folder that has room."))


def _warn_once(note: Note) -> None:
    """Of all the kernels of a process, only the first with a fault is mentioned."""
    if not _noted:
        _noted.add(note)
        warn(note)


@functools.cache
def _source_digest(folder: Path) -> str:
    """Of a kernel's folder, and of this file, whose options its inlined pieces are built with."""
    sources = (path.read_bytes() for path in [Path(__file__), *sorted(folder.rglob("*.py"))])
    return hashlib.sha256(b"".join(sources)).hexdigest()
