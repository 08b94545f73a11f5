"""One pass over a Dataset of counts, a few mocks at a time."""

import math
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

BLOCK_BYTES = 32_000_000

Visitor = Callable[[int, dict[str, np.ndarray]], None]


def run_here(*arguments: Any, **options: Any) -> Any:
    """Dask's synchronous scheduler. Asked for by its name, it would first import `distributed`."""
    import dask

    return dask.get(*arguments, **options)


def for_each_block(variables: dict[str, xr.Variable], visit: Visitor) -> None:
    """Call `visit(first mock, arrays)` until it has seen every mock once, in any order.

    `mock` is the first dimension of every variable.
    """
    mocks = next(iter(variables.values())).shape[0]
    bytes_per_mock = sum(8 * math.prod(each.shape[1:]) for each in variables.values())
    step = max(1, BLOCK_BYTES // bytes_per_mock)

    def visit_in_steps(first: int, arrays: dict) -> None:
        for start in range(0, len(next(iter(arrays.values()))), step):
            block = {name: np.asarray(each[start : start + step]) for name, each in arrays.items()}
            visit(first + start, block)

    chunked = [each for each in variables.values() if each.chunks]
    if not chunked:
        visit_in_steps(0, variables)
        return

    import dask.array as da

    def task(rows: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
        visit_in_steps(int(rows[0]), dict(zip(variables, arrays, strict=True)))
        return rows

    largest = max(chunked, key=lambda each: each.size)
    sizes = _merged(largest.data.chunks[0], step)
    arguments = [da.arange(mocks, chunks=(sizes,)), ("mock",)]
    for each in variables.values():
        chunks = (sizes, *each.shape[1:])
        data = each.data if each.chunks else da.from_array(each.values, chunks, name=False)
        arguments += [data.rechunk(chunks), each.dims]
    # One graph reads each chunk once, where computing slice after slice would also walk the whole
    # graph each time. It runs here, whatever client is around, as `visit` fills local arrays.
    name = f"reduce-counts-{uuid.uuid4().hex}"
    da.blockwise(
        task, ("mock",), *arguments, concatenate=True, meta=np.empty(0, int), name=name
    ).compute(scheduler=run_here)


def _merged(chunks: tuple[int, ...], step: int) -> tuple[int, ...]:
    """Join neighbouring chunks into blocks of up to `step` mocks, without splitting any."""
    sizes = [0]
    for size in chunks:
        if size and sizes[-1] and sizes[-1] + size > step:
            sizes.append(0)
        sizes[-1] += size
    return tuple(sizes)
