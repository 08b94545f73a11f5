"""Explicit vector code for numba.

LLVM's auto-vectoriser gives up on a loop that compacts its results, so the inner loops are
written with `Lanes`: arithmetic on them emits vector instructions instead of computing.
"""

import struct
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from covflow.jit import target_cpu

_FEATURES = target_cpu()[1]
WIDTH = 16 if "avx512f" in _FEATURES else 8

F32, F64 = ir.FloatType(), ir.DoubleType()
I32, I64 = ir.IntType(32), ir.IntType(64)


def _vector(element: ir.Type, width: int = WIDTH) -> ir.VectorType:
    return ir.VectorType(element, width)


def _operator(on_floats: str, on_integers: str, reflected: bool = False) -> Any:
    def operate(self: "Lanes", other: Any) -> "Lanes":
        left, right = self.matched(other)
        if reflected:
            left, right = right, left
        if self.is_float:
            # Fusing a multiply and an add only shrinks the error; reordering is not allowed.
            return self.wrap(getattr(self.builder, on_floats)(left, right, flags=("contract",)))
        return self.wrap(getattr(self.builder, on_integers)(left, right))

    return operate


class Lanes:
    """A scalar, or a vector of numbers, in the function being compiled."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value
        self.is_vector = isinstance(value.type, ir.VectorType)
        self.element = value.type.element if self.is_vector else value.type
        self.width = value.type.count if self.is_vector else 1
        self.is_float = self.element in (F32, F64)

    def wrap(self, value: ir.Value) -> "Lanes":
        return Lanes(self.builder, value)

    def like(self, number: Any) -> "Lanes":
        """A Python number as a constant of this type."""
        if isinstance(number, Lanes):
            return number
        return self.wrap(self.element(float(number) if self.is_float else number))

    def spread(self, width: int) -> ir.Value:
        """A scalar repeated in every lane."""
        if self.is_vector or not width:
            return self.value
        empty = _vector(self.element, width)(ir.Undefined)
        first = self.builder.insert_element(empty, self.value, I32(0))
        return self.builder.shuffle_vector(first, empty, _vector(I32, width)(None))

    def matched(self, other: Any) -> tuple[ir.Value, ir.Value]:
        other = self.like(other)
        width = max(side.width * side.is_vector for side in (self, other))
        return self.spread(width), other.spread(width)

    __add__ = __radd__ = _operator("fadd", "add")
    __sub__ = _operator("fsub", "sub")
    __rsub__ = _operator("fsub", "sub", reflected=True)
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __truediv__ = _operator("fdiv", "udiv")
    __rtruediv__ = _operator("fdiv", "udiv", reflected=True)
    __and__ = _operator("", "and_")
    __or__ = _operator("", "or_")
    __rshift__ = _operator("", "lshr")

    def __invert__(self) -> "Lanes":
        return self.wrap(self.builder.xor(*self.matched(1)))

    def __lt__(self, other: Any) -> "Lanes":
        """False where either side is NaN; integers compare as unsigned."""
        compare = self.builder.fcmp_ordered if self.is_float else self.builder.icmp_unsigned
        return self.wrap(compare("<", *self.matched(other)))

    def __abs__(self) -> "Lanes":
        return self._call(f"llvm.fabs.{self._suffix}", self.value.type, self.value)

    def squared(self) -> "Lanes":
        """Rounded by itself, and never fused with an add."""
        return self.wrap(self.builder.fmul(self.value, self.value))

    def sqrt(self) -> "Lanes":
        return self._call(f"llvm.sqrt.{self._suffix}", self.value.type, self.value)

    def rough_inverse_sqrt(self) -> "Lanes":
        """1 / sqrt(x) of a float32 vector, to 4 parts in 10,000. It may overflow below 1e-37."""
        kind, value = self.value.type, self.value
        if "avx512f" in _FEATURES:
            every_lane = ir.IntType(16)(-1)
            return self._call("llvm.x86.avx512.rsqrt14.ps.512", kind, value, value, every_lane)
        if "avx2" in _FEATURES:
            return self._call("llvm.x86.avx.rsqrt.ps.256", kind, value)
        return 1 / self.sqrt()

    def inverse_sqrt(self) -> "Lanes":
        """The same to 4.5 rounding errors, where the rough one is finite."""
        guess = self.rough_inverse_sqrt()
        # Newton's step falls short by up to 3.4 rounding errors, so it aims 2 higher.
        return guess * (1.5 + 2**-23 - (self * guess) * (0.5 * guess))

    def at_least(self, other: Any) -> "Lanes":
        """The larger of the two; `other` where this is NaN."""
        mine, theirs = self.matched(other)
        return self.wrap(self.builder.select((self.like(other) < self).value, mine, theirs))

    def at_most(self, other: Any) -> "Lanes":
        """The smaller of the two; `other` where this is NaN."""
        return self.wrap(self.builder.select((self < other).value, *self.matched(other)))

    def or_infinite(self, keep: "Lanes") -> "Lanes":
        """This where the mask is set, and infinity elsewhere."""
        return self.wrap(self.builder.select(keep.value, *self.matched(np.inf)))

    def _typed(self, element: ir.Type) -> ir.Type:
        return _vector(element, self.width) if self.is_vector else element

    def single(self) -> "Lanes":
        """Rounded from float64 to float32."""
        return self.wrap(self.builder.fptrunc(self.value, self._typed(F32)))

    def int32(self) -> "Lanes":
        """The low half of 64-bit integers."""
        return self.wrap(self.builder.trunc(self.value, self._typed(I32)))

    def int64(self) -> "Lanes":
        return self.wrap(self.builder.zext(self.value, self._typed(I64)))

    def bits(self) -> "Lanes":
        """Floats reinterpreted as integers of their size, or the reverse."""
        other = self._typed({F32: I32, I32: F32, F64: I64}[self.element])
        return self.wrap(self.builder.bitcast(self.value, other))

    def lane_numbers(self) -> "Lanes":
        return self.wrap(_vector(I32, self.width)([I32(lane) for lane in range(self.width)]))

    def packed(self) -> ir.Value:
        """A mask as one integer, a bit for each lane."""
        return self.builder.zext(self.builder.bitcast(self.value, ir.IntType(self.width)), I64)

    def count(self) -> "Lanes":
        """The number of lanes set in a mask."""
        return self._call("llvm.ctpop.i64", I64, self.packed())

    def any(self) -> "Lanes":
        return self.wrap(self.builder.icmp_unsigned("!=", self.packed(), I64(0)))

    def if_any(self) -> Any:
        """A context whose code runs only if a lane of this mask is set, which should be rare."""
        return self.any().if_set(likely=False)

    def if_set(self, *, likely: bool | None = None) -> Any:
        """A context whose code runs only if this integer is not 0."""
        is_set = self.builder.icmp_unsigned("!=", self.value, self.element(0))
        return self.builder.if_then(is_set, likely)

    def changed_if(self, flag: "Lanes", change: Callable[[], "Lanes"]) -> "Lanes":
        """This, or where the integer `flag` is not 0 what `change` computes."""
        before = self.builder.block
        with flag.if_set():
            changed, branch = change(), self.builder.block
        merged = self.builder.phi(self.value.type)
        merged.add_incoming(self.value, before)
        merged.add_incoming(changed.value, branch)
        return self.wrap(merged)

    @property
    def _suffix(self) -> str:
        return (f"v{self.width}" if self.is_vector else "") + self.element.intrinsic_name

    def _call(self, name: str, returns: ir.Type, *arguments: ir.Value) -> "Lanes":
        signature = ir.FunctionType(returns, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return self.wrap(self.builder.call(function, arguments))


class Memory:
    """A contiguous array in the function being compiled. Nothing checks its bounds."""

    def __init__(self, builder: ir.IRBuilder, data: ir.Value, element: ir.Type) -> None:
        self.builder, self.data, self.element = builder, data, element

    def _address(self, offset: ir.Value, pointee: ir.Type) -> ir.Value:
        return self.builder.bitcast(self.builder.gep(self.data, [offset]), pointee.as_pointer())

    def _read(self, offset: ir.Value, kind: ir.Type) -> Lanes:
        return Lanes(self.builder, self.builder.load(self._address(offset, kind), align=1))

    def _write(self, offset: ir.Value, value: ir.Value) -> None:
        self.builder.store(value, self._address(offset, value.type), align=1)

    def load(self, offset: Lanes, width: int = WIDTH) -> Lanes:
        return self._read(offset.value, _vector(self.element, width))

    def __getitem__(self, index: Lanes) -> Lanes:
        """One element, or for a vector of int32 indices one element in each lane."""
        if not index.is_vector:
            return self._read(index.value, self.element)
        result = _vector(self.element, index.width)(ir.Undefined)
        for lane in range(index.width):
            offset = self.builder.zext(self.builder.extract_element(index.value, I32(lane)), I64)
            element = self._read(offset, self.element).value
            result = self.builder.insert_element(result, element, I32(lane))
        return index.wrap(result)

    def __setitem__(self, index: Lanes, value: Lanes) -> None:
        self._write(index.value, value.value)

    def append(self, offset: Lanes, values: Lanes, keep: Lanes) -> None:
        """Store the kept 32-bit lanes side by side; a whole vector's worth is overwritten."""
        builder, vector = self.builder, _vector(I32)
        words = builder.bitcast(values.value, vector)
        if "avx512f" in _FEATURES:
            # In a register: the form that compresses into memory is microcoded on AMD.
            name = "llvm.x86.avx512.mask.compress.v16i32"
            self._write(offset.value, values._call(name, vector, words, words, keep.value).value)
        elif "avx2" in _FEATURES:
            order = self._compaction_order(keep)
            self._write(
                offset.value, values._call("llvm.x86.avx2.permd", vector, words, order).value
            )
        else:
            position = offset.value
            for lane in map(I32, range(WIDTH)):
                self._write(position, builder.extract_element(words, lane))
                kept = builder.zext(builder.extract_element(keep.value, lane), I64)
                position = builder.add(position, kept)

    def _compaction_order(self, keep: Lanes) -> ir.Value:
        """The numbers of the kept lanes, from a table of all 256 masks."""
        rows = b"".join(
            struct.pack("<8i", *sorted(range(8), key=lambda lane: ~mask >> lane & 1))
            for mask in range(256)
        )
        module, name = self.builder.module, "covflow_compaction_orders"
        table = module.globals.get(name) or cgutils.global_constant(
            module, name, cgutils.make_bytearray(rows)
        )
        table.align = 32
        orders = Memory(self.builder, self.builder.bitcast(table, I32.as_pointer()), I32)
        return orders.load(keep.wrap(keep.packed()) * 8).value


def vector_routine(function: Callable[..., Lanes]) -> Any:
    """Make a function of `Lanes` callable from numba code. It returns one int64.

    Scalars arrive as `Lanes` and arrays as `Memory`. Named tuples keep their class, so their
    methods choose the code that is emitted, and numba compiles one kernel for each choice.
    """

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return function(*_unpack(context, builder, signature.args[0], values[0])).value

    def routine(_typing_context: Any, *argument_types: Any) -> Any:
        return types.int64(types.StarArgTuple.from_types(argument_types)), emit

    routine.__name__ = function.__name__
    return intrinsic(routine)


def _unpack(context: Any, builder: ir.IRBuilder, kind: Any, value: ir.Value) -> Any:
    if hasattr(kind, "types"):  # a tuple
        fields = [
            _unpack(context, builder, field, builder.extract_value(value, position))
            for position, field in enumerate(kind)
        ]
        return kind.instance_class(*fields) if hasattr(kind, "instance_class") else fields
    if isinstance(kind, types.Array):
        data = context.make_array(kind)(context, builder, value).data
        return Memory(builder, data, context.get_data_type(kind.dtype))
    return None if kind == types.none else Lanes(builder, value)


def aligned(length: int, dtype: type) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = np.dtype(dtype).itemsize
    spare: np.ndarray = np.zeros(length + 64 // size, dtype)
    start = -spare.ctypes.data % 64 // size
    return spare[start : start + length]
