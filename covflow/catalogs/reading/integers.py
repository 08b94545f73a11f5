"""Arithmetic on columns of integers that gives what Python's integers give.

NumPy wraps around without a word. So each operation bounds its result first, and one that may
not fit 64 bits is done on Python's own integers, in an array of objects.
"""

import math
from collections.abc import Callable

import numpy as np

MOST_BITS = 1023  # a larger integer has no float64


def is_integer(values: np.ndarray) -> bool:
    return values.dtype.kind in "biuO"


def span(*operands: np.ndarray) -> tuple[int, int]:
    """The lowest and the highest of all the values and 0."""
    return (
        min(int(values.min(initial=0)) for values in operands),
        max(int(values.max(initial=0)) for values in operands),
    )


def magnitude(values: np.ndarray) -> int:
    low, high = span(values)
    return max(-low, high)


def _type_for(low: int, high: int) -> type:
    if low >= -(2**63) and high < 2**63:
        return np.int64
    return np.uint64 if low >= 0 and high < 2**64 else object


def narrowed(values: np.ndarray) -> np.ndarray:
    """An array of Python's integers in a type of NumPy's, where one holds them."""
    low, high = span(values)
    if max(-low, high).bit_length() > MOST_BITS:
        return np.vectorize(_rounded, otypes=[float])(values)
    return values.astype(_type_for(low, high))


def _rounded(number: int) -> float:
    if number.bit_length() <= MOST_BITS:
        return float(number)
    return math.inf if number > 0 else -math.inf


def exactly(function: Callable, *operands: np.ndarray, reach: int = 0) -> np.ndarray:
    """`reach` bounds the size of a result that needs more bits than the operands do."""
    low, high = span(*operands)
    kind = _type_for(min(low, -reach), max(high, reach))
    result: np.ndarray = np.asarray(function(*(v.astype(kind, copy=False) for v in operands)), kind)
    return narrowed(result) if kind is object else result


def add(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return exactly(np.add, left, right, reach=magnitude(left) + magnitude(right))


def subtract(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return exactly(np.subtract, left, right, reach=magnitude(left) + magnitude(right))


def multiply(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return exactly(np.multiply, left, right, reach=magnitude(left) * magnitude(right))


def floor_divide(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return exactly(np.floor_divide, left, right, reach=-span(left)[0])


def power(base: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    """In float64 if an exponent is negative, or a result may be beyond even that."""
    (lowest, highest), largest = span(exponent), magnitude(base)
    if lowest < 0 or (largest > 1 and highest > MOST_BITS / math.log2(largest)):
        return np.power(base.astype(np.float64), exponent.astype(np.float64))
    return exactly(np.power, base, exponent, reach=largest**highest)


def left_shift(values: np.ndarray, bits: np.ndarray) -> np.ndarray:
    return exactly(np.left_shift, values, bits, reach=magnitude(values) << span(bits)[1])


def bitwise_and(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if {left.dtype.kind, right.dtype.kind} == {"i", "u"}:  # the result is as short as the unsigned
        return left.astype(np.uint64, copy=False) & right.astype(np.uint64, copy=False)
    return exactly(np.bitwise_and, left, right)
