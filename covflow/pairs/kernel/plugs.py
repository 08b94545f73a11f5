"""Pieces of the traversal that are compiled apart from it, and called by their address.

The traversal is thus compiled once, and each kind of bins and of weights adds only its own loop.
A piece does the work of one point and a whole tile, beside which the call costs nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from covflow.jit import UNWRAPPED, jit


class Plug(NamedTuple):
    code: int  # the address of the function
    settings: np.ndarray  # the bytes of its first argument, which point into the caller's arrays


NO_PLUG = Plug(0, np.empty(0, np.uint8))


class Socket:
    """A function of a pointer to any tuple of settings, and of some arguments of fixed types."""

    def __init__(self, function: Callable[..., int], *argument_types: Any) -> None:
        self.function, self.argument_types = function, argument_types

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            code, settings = cgutils.unpack_tuple(builder, values[0])
            settings = context.make_array(signature.args[0][1])(context, builder, settings).data
            convention, kinds = context.call_conv, (types.voidptr, *argument_types)
            pointer = convention.get_function_type(types.int64, kinds).as_pointer()
            arguments = [settings, *cgutils.unpack_tuple(builder, values[1])]
            status, result = convention.call_function(
                builder, builder.inttoptr(code, pointer), types.int64, kinds, arguments
            )
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return result

        def call(_typing_context: Any, plug: Any, _arguments: Any) -> Any:
            return types.int64(plug, types.Tuple(argument_types)), emit

        self.call: Any = intrinsic(call)  # for compiled code: call(plug, (arguments...))

    def plug(self, settings: tuple[Any, ...], *, cache: bool = True) -> Plug:
        """The function, compiled for these settings. The caller must keep their arrays alive."""
        layout, values = _as_struct(settings)
        packed = np.array([values], layout).view(np.uint8)
        with global_compiler_lock:
            return Plug(_address(self, numba.typeof(settings), cache)[0], packed)


@functools.cache
def _address(socket: Socket, kind: Any, cache: bool) -> tuple[int, Any]:
    """The address of the machine code, and the object that keeps it in memory."""
    kernel = jit(socket.function, str(kind), cache=cache, **UNWRAPPED)
    kernel.compile(types.int64(types.CPointer(kind), *socket.argument_types))
    (compiled,) = kernel.overloads.values()
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name), kernel


def _as_struct(value: Any) -> tuple[np.dtype, Any]:
    """A value as numba lays it out in memory: tuples are C structs, and None is a null pointer."""
    if isinstance(value, np.ndarray):
        header = (0, 0, value.size, value.itemsize, value.ctypes.data, *value.shape, *value.strides)
        return np.dtype((np.intp, len(header))), header
    if isinstance(value, tuple):
        layouts, values = zip(*map(_as_struct, value), strict=True)
        return np.dtype([("", layout) for layout in layouts], align=True), values
    return (np.dtype(np.intp), 0) if value is None else (np.asarray(value).dtype, value)
