"""What the operators and functions of an expression do to columns."""

import ast
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

EXACT_BELOW = 2**53  # float64 holds every integer up to here


class BadOperand(ValueError):
    """An operator met a kind of value that it has no meaning for, in `row` if only there."""

    def __init__(self, reason: str, row: int | None = None) -> None:
        super().__init__(reason)
        self.row = row


def constant(number: float) -> np.ndarray:
    if isinstance(number, int) and not -(2**63) <= number < 2**64:
        return np.array(float(number) if number.bit_length() < 1024 else math.inf)
    return np.array(number)


def numeric(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "biuf":
        raise BadOperand("it needs real numbers, and a column holds something else")
    return values


def real(values: np.ndarray) -> np.ndarray:
    return numeric(values).astype(np.float64, copy=False)


def truth(values: np.ndarray) -> np.ndarray:
    """A condition, or a flag of 0 and 1 read as one."""
    if values.dtype.kind == "b":
        return values
    neither = (numeric(values) != 0) & (values != 1)
    _refuse(neither, values, "is neither true nor false. Compare it, as in FLAG != 0")
    return values != 0


def _refuse(bad: np.ndarray, values: np.ndarray, reason: str) -> None:
    if bad.any():
        first = tuple(np.argwhere(bad)[0])
        raise BadOperand(f"{values[first]} {reason}", int(first[0]) if first else None)


def _bits(values: np.ndarray) -> np.ndarray:
    if numeric(values).dtype.kind == "f":
        limit = EXACT_BELOW if values.ndim else 2.0**64  # 2**60 in the expression itself is exact
        whole = (values == np.floor(values)) & (np.abs(values) < limit)
        _refuse(~whole, values, "is not an exact integer, which &, |, << and >> need")
        if (values < 0).any():
            values = values.astype(np.int64)
    return values.astype(np.uint64, copy=False)


def _aligned(operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Let a scalar column act on each component of a vector column."""
    shapes = {values.shape[1:] for values in operands if values.ndim > 1}
    if not shapes:
        return list(operands)
    if len(shapes) > 1:
        raise BadOperand("it combines vector columns of different lengths")
    extra = (1,) * len(shapes.pop())
    return [v.reshape(len(v), *extra) if v.ndim == 1 else v for v in operands]


def _on(kind: Callable, function: Callable) -> Callable:
    return lambda *operands: function(*_aligned([kind(values) for values in operands]))


def _bitwise(function: Callable) -> Callable:
    def operate(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        either_is_condition = "b" in (left.dtype.kind, right.dtype.kind)
        return _on(truth if either_is_condition else _bits, function)(left, right)

    return operate


def _joined(function: Callable) -> Callable:
    return _on(truth, lambda *conditions: functools.reduce(function, conditions))


def _text(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "O":
        values = np.array([v if isinstance(v, bytes) else str(v).encode() for v in values], "S")
    if values.dtype.kind == "U":
        values = np.strings.encode(values, "utf-8")
    return np.strings.strip(values)


def compare(tests: Sequence[Callable], *sides: np.ndarray) -> np.ndarray:
    """A chain of comparisons. Integers are compared as integers, however large."""
    textual = [side.dtype.kind in "SUO" for side in sides]
    if any(textual) and not all(textual):
        raise BadOperand("it compares text with a number")
    kind: Callable = _text if all(textual) else real
    if all(side.dtype.kind in "iu" for side in sides):
        kind = numeric
    values = _aligned([kind(side) for side in sides])
    outcomes = (test(*values[n : n + 2]) for n, test in enumerate(tests))
    return functools.reduce(np.logical_and, outcomes)


def component(index: int, vector: np.ndarray) -> np.ndarray:
    if vector.ndim < 2:
        raise BadOperand(f"[{index}] is applied to a column that is not a vector")
    if index >= vector.shape[1]:
        raise BadOperand(f"the components run from 0 to {vector.shape[1] - 1}")
    return vector[:, int(index)]


def _where(condition: np.ndarray, yes: np.ndarray, no: np.ndarray) -> np.ndarray:
    return np.where(*_aligned([truth(condition), real(yes), real(no)]))


UNARY: dict[type, Callable] = {
    ast.UAdd: real,
    ast.USub: _on(real, np.negative),
    ast.Not: _on(truth, np.logical_not),
    ast.Invert: _on(truth, np.logical_not),
}
ARITHMETIC: dict[type, Callable] = {
    ast.Add: _on(real, np.add),
    ast.Sub: _on(real, np.subtract),
    ast.Mult: _on(real, np.multiply),
    ast.Div: _on(real, np.divide),
    ast.FloorDiv: _on(real, np.floor_divide),
    ast.Mod: _on(real, np.mod),
    ast.Pow: _on(real, np.power),
}
BITWISE: dict[type, Callable] = {
    ast.BitAnd: _bitwise(np.bitwise_and),
    ast.BitOr: _bitwise(np.bitwise_or),
    ast.LShift: _on(_bits, np.left_shift),
    ast.RShift: _on(_bits, np.right_shift),
}
LOGICAL: dict[type, Callable] = {ast.And: _joined(np.logical_and), ast.Or: _joined(np.logical_or)}
COMPARISONS: dict[type, Callable] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_NUMPY_FUNCTIONS = (
    *("abs", "sqrt", "exp", "log", "log10", "floor", "ceil", "minimum", "maximum", "isfinite"),
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2", "degrees", "radians"),
)
FUNCTIONS: dict[str, tuple[Callable, int]] = {  # each with its number of arguments
    **{name: (_on(real, getattr(np, name)), getattr(np, name).nin) for name in _NUMPY_FUNCTIONS},
    "where": (_where, 3),
}
