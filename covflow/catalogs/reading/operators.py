"""What the operators and functions of an expression do to columns.

Integers stay exact. A missing value, or NaN, leaves every comparison with it in doubt, and the
doubt outlasts `not`. Only `isfinite`, or the other side of an `and` or an `or`, settles it.
"""

import ast
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from covflow.catalogs.reading import integers
from covflow.catalogs.reading.integers import exactly, is_integer

EXACT_BELOW = 2**53  # float64 holds every integer up to here
KNOWN, IN_DOUBT, MISSING = np.arange(3, dtype=np.uint8)


class Value(NamedTuple):
    """Where the state is `IN_DOUBT`, `data` is what NumPy would have made of a NaN."""

    data: np.ndarray
    state: np.ndarray | None = None  # None if all are known; a NaN among floats needs no state


class BadOperand(ValueError):
    """An operator met a kind of value that it has no meaning for, in `row` if only there."""

    def __init__(self, reason: str, row: int | None = None) -> None:
        super().__init__(reason)
        self.row = row


def constant(number: float) -> Value:
    is_integral = type(number) is int
    return Value(integers.narrowed(np.array(number, object)) if is_integral else np.array(number))


def column(values: np.ndarray) -> Value:
    missing = np.ma.getmask(values)
    data = np.ma.getdata(values) if np.ma.isMaskedArray(values) else values
    if data.dtype.kind == "O":
        data = np.array([v if isinstance(v, bytes) else str(v).encode() for v in data], "S")
    return Value(data, None if missing is np.ma.nomask else np.asarray(missing * MISSING))


def is_text(values: np.ndarray) -> bool:
    return values.dtype.kind in "SU"


def numeric(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "biufO":
        raise BadOperand("it needs real numbers, and a column holds something else")
    return values


def real(values: np.ndarray) -> np.ndarray:
    return numeric(values).astype(np.float64, copy=False)


def as_numbers(value: Value) -> np.ndarray:
    """In a type of NumPy's, with NaN for what is missing."""
    data = numeric(value.data)
    if value.state is not None:
        return np.where(value.state == MISSING, np.nan, real(data))
    return real(data) if data.dtype.kind == "O" else data


def _worst(*states: np.ndarray | None) -> np.ndarray | None:
    given = [state for state in states if state is not None]
    return functools.reduce(np.maximum, given) if given else None


def _with_nan_missing(value: Value) -> Value:
    if value.data.dtype.kind != "f" or not math.isnan(value.data.max(initial=0)):
        return value
    return Value(value.data, _worst(value.state, np.isnan(value.data) * MISSING))


def _refuse(bad: np.ndarray, value: Value, reason: str) -> None:
    if value.state is not None:
        bad = bad & (value.state != MISSING)
    if np.any(bad):
        first = tuple(np.argwhere(bad)[0])
        shown = np.broadcast_to(value.data, np.shape(bad))[first]
        raise BadOperand(f"{shown} {reason}", int(first[0]) if first else None)


def truth(value: Value) -> Value:
    """A condition, or a flag of 0 and 1 read as one."""
    if value.data.dtype.kind == "b":
        return value
    data, state = value = _with_nan_missing(value)
    neither = (numeric(data) != 0) & (data != 1)
    _refuse(neither, value, "is neither true nor false. Compare it, as in FLAG != 0")
    return Value(np.asarray(data != 0), state)


def _whole(value: Value) -> Value:
    if numeric(value.data).dtype.kind != "f":
        return value
    data, state = value = _with_nan_missing(value)
    limit = EXACT_BELOW if data.ndim else 2.0**63  # 2.0**60 in the expression itself is exact
    whole = (data == np.floor(data)) & (np.abs(data) < limit)
    _refuse(~whole, value, "is not an exact integer, which &, |, << and >> need")
    return Value(np.where(whole, data, 0).astype(np.int64), state)


def _aligned(operands: Sequence[Value]) -> list[Value]:
    """Let a scalar column act on each component of a vector column."""
    shapes = {data.shape[1:] for data, _ in operands if data.ndim > 1}
    if not shapes:
        return list(operands)
    if len(shapes) > 1:
        raise BadOperand("it combines vector columns of different lengths")
    across = (slice(None), *[np.newaxis] * len(shapes.pop()))

    def widened(values: np.ndarray) -> np.ndarray:
        return values[across] if values.ndim == 1 else values

    return [Value(widened(v), None if state is None else widened(state)) for v, state in operands]


def _arithmetic(on_floats: Callable, on_integers: Callable | None = None) -> Callable:
    def operate(*operands: Value) -> Value:
        data, states = zip(*_aligned(operands), strict=True)
        if on_integers and all(map(is_integer, data)):
            return Value(np.asarray(on_integers(*data)), _worst(*states))
        return Value(np.asarray(on_floats(*map(real, data))), _worst(*states))

    return operate


def _exact(function: Callable) -> Callable:
    return _arithmetic(function, functools.partial(exactly, function))


def _dividing(operate: Callable) -> Callable:
    """An integer divided by 0 has no value."""

    def divide(left: Value, right: Value) -> Value:
        if is_integer(left.data) and is_integer(right.data) and np.any(zero := right.data == 0):
            state = _worst(right.state, np.asarray(zero * MISSING))
            right = Value(np.where(zero, 1, right.data), state)
        return operate(left, right)

    return divide


def _joined(deciding: bool) -> Callable:
    """`or`, which one true side decides, or `and`, which one false side does."""
    join = np.logical_or if deciding else np.logical_and

    def operate(*operands: Value) -> Value:
        sides = _aligned([truth(side) for side in operands])
        state = _worst(*(side.state for side in sides))
        if state is not None:
            for data, own in sides:
                state = state * ~((data == deciding) & (own is None or own == KNOWN))
        return Value(np.asarray(functools.reduce(join, (side.data for side in sides))), state)

    return operate


_and, _or = _joined(False), _joined(True)


def _not(value: Value) -> Value:
    data, state = truth(value)
    return Value(np.asarray(~data), state)


def _bitwise(on_conditions: Callable, on_integers: Callable) -> Callable:
    on_bits = _arithmetic(on_integers, on_integers)

    def operate(left: Value, right: Value) -> Value:
        if "b" in (left.data.dtype.kind, right.data.dtype.kind):
            return on_conditions(left, right)
        return on_bits(_whole(left), _whole(right))

    return operate


def _shift(on_integers: Callable) -> Callable:
    def operate(left: Value, right: Value) -> Value:
        bits = _whole(right)
        outside = (bits.data < 0) | (bits.data > integers.MOST_BITS)
        _refuse(outside, bits, "is no number of bits to shift by")
        bits = Value(np.where(outside, 0, bits.data), bits.state)
        return _arithmetic(on_integers, on_integers)(_whole(left), bits)

    return operate


def text(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "U":
        values = np.strings.encode(values, "utf-8")
    return np.asarray(np.strings.strip(values))


def _test(test: Callable, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if is_text(left) != is_text(right):
        raise BadOperand("it compares text with a number")
    if is_text(left):
        return test(text(left), text(right))
    whole = [side for side in (left, right) if is_integer(side)]
    if len(whole) == 2:
        return test(left, right)
    outcome = test(real(left), real(right))
    if whole and integers.magnitude(whole[0]) > EXACT_BELOW and np.any(real(left) == real(right)):
        return test(left.astype(object), right.astype(object))  # rounding made them equal
    return outcome


def _compared(test: Callable, left: Value, right: Value) -> Value:
    outcome = np.asarray(_test(test, left.data, right.data))
    state = _worst(left.state, right.state)
    blank = any(
        is_text(data) and not data.ndim and not text(data).item() for data, _ in (left, right)
    )
    if state is None or blank:  # == '' asks whether the text is missing
        return Value(outcome)
    outcome = np.where(state == MISSING, test is np.not_equal, outcome)
    return Value(outcome, np.minimum(state, IN_DOUBT))


def compare(tests: Sequence[Callable], *sides: Value) -> Value:
    """A chain of comparisons. Integers are compared as integers, however large."""
    values = _aligned([_with_nan_missing(side) for side in sides])
    return _and(*(_compared(test, *values[n : n + 2]) for n, test in enumerate(tests)))


def component(index: int, vector: Value) -> Value:
    data, state = vector
    if data.ndim < 2:
        raise BadOperand(f"[{index}] is applied to a column that is not a vector")
    if index >= data.shape[1]:
        raise BadOperand(f"the components run from 0 to {data.shape[1] - 1}")
    state = None if state is None else np.broadcast_to(state, data.shape)[:, int(index)]
    return Value(data[:, int(index)], state)


def _where(condition: Value, yes: Value, no: Value) -> Value:
    condition, yes, no = _aligned([truth(condition), yes, no])
    choose = functools.partial(np.where, condition.data)
    data, state = _exact(choose)(yes, no)
    if state is not None:
        state = choose(*(KNOWN if side.state is None else side.state for side in (yes, no)))
    return Value(data, _worst(state, condition.state))


def _isfinite(value: Value) -> Value:
    data, state = value
    exact = is_text(data) or is_integer(data)
    finite = np.ones(data.shape, bool) if exact else np.isfinite(real(data))
    return Value(np.asarray(finite if state is None else finite & (state == KNOWN)))


_same = functools.partial(exactly, np.positive)
UNARY: dict[type, Callable] = {
    ast.UAdd: _exact(np.positive),
    ast.USub: _arithmetic(np.negative, functools.partial(integers.subtract, np.array(0))),
    ast.Not: _not,
    ast.Invert: _not,
}
BINARY: dict[type, Callable] = {
    ast.Add: _arithmetic(np.add, integers.add),
    ast.Sub: _arithmetic(np.subtract, integers.subtract),
    ast.Mult: _arithmetic(np.multiply, integers.multiply),
    ast.Div: _arithmetic(np.divide),
    ast.FloorDiv: _dividing(_arithmetic(np.floor_divide, integers.floor_divide)),
    ast.Mod: _dividing(_exact(np.remainder)),
    ast.Pow: _arithmetic(np.power, integers.power),
    ast.BitAnd: _bitwise(_and, integers.bitwise_and),
    ast.BitOr: _bitwise(_or, functools.partial(exactly, np.bitwise_or)),
    ast.LShift: _shift(integers.left_shift),
    ast.RShift: _shift(functools.partial(exactly, np.right_shift)),
}
LOGICAL: dict[type, Callable] = {ast.And: _and, ast.Or: _or}
COMPARISONS: dict[type, Callable] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_OF_FLOATS = (
    *("sqrt", "exp", "log", "log10", "sin", "cos", "tan"),
    *("arcsin", "arccos", "arctan", "arctan2", "degrees", "radians"),
)
# Each with its number of arguments. The first keep integers.
EXACT_FUNCTIONS: dict[str, tuple[Callable, int]] = {
    "abs": (_arithmetic(np.abs, lambda v: exactly(np.abs, v, reach=-integers.span(v)[0])), 1),
    "floor": (_arithmetic(np.floor, _same), 1),
    "ceil": (_arithmetic(np.ceil, _same), 1),
    "minimum": (_exact(np.minimum), 2),
    "maximum": (_exact(np.maximum), 2),
    "where": (_where, 3),
}
FUNCTIONS: dict[str, tuple[Callable, int]] = {
    **EXACT_FUNCTIONS,
    **{name: (_arithmetic(getattr(np, name)), getattr(np, name).nin) for name in _OF_FLOATS},
    "isfinite": (_isfinite, 1),
}


def invert(value: Value) -> Value:
    """`~` of a number in the expression itself, such as `~(1 << 3)`, turns its bits over."""
    if value.data.dtype.kind not in "iuO":
        return _not(value)
    return Value(integers.subtract(np.array(-1), value.data), value.state)
