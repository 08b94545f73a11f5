"""numba's options, set in one place."""

from collections.abc import Callable
from typing import Any

import numba


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, release the GIL and keep the result on disk.

    A kernel that holds the GIL stops a Dask worker's heartbeat, and numba's own threads do not
    survive a fork, so kernels are serial and run on plain threads.
    """
    options = {"nogil": True, "error_model": "numpy", **options}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # no writable folder for the cache, as in a read-only container
        return numba.njit(function, **options)
