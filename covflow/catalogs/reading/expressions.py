"""Expressions of columns, such as `WEIGHT * WEIGHT_FKP` and `0.4 < Z < 0.6`.

Python's parser makes the tree, and only the nodes listed here are given a meaning.
"""

import ast
import functools
import re
from collections.abc import Callable, Mapping

import numpy as np

from covflow.catalogs.reading import operators
from covflow.catalogs.reading.formats.table import Reading
from covflow.errors import InputError, suggest

LONGEST = 2000  # characters
DEEPEST = 100  # operations, one inside the other

Columns = Mapping[str, np.ndarray]
Step = Callable[[Columns], np.ndarray]

_QUOTED = re.compile(r"""`([^`]+)`|'[^']*'|"[^"]*"|#|\s""")
_PLACEHOLDER = "_quoted_column_"


class Expression:
    """A checked expression. `needs` says which columns it uses, and as what.

    >>> Expression("2 * POS[1] + `a b`")({"POS": np.array([[1, 2, 3]]), "a b": np.array([10])})
    array([14.])
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self.needs: dict[str, Reading] = {}
        self._quoted: list[str] = []
        if len(text) > LONGEST:
            raise InputError(f"an expression of {len(text):,} characters is above {LONGEST:,}.")
        source = _QUOTED.sub(self._unquote, text).strip()
        self._source = source.encode(errors="replace")
        try:
            tree = ast.parse(source, mode="eval").body
        except (RecursionError, MemoryError):
            raise self._too_deep() from None
        except (SyntaxError, ValueError) as error:
            if "nested" in str(error):
                raise self._too_deep() from None
            raise self._refusal(
                "it is not an expression. Conditions use ==, and, or, not; "
                "an odd column name goes between backticks"
            ) from None
        self._run = self._compile(tree, 0)

    def __call__(self, columns: Columns) -> np.ndarray:
        """The value in each row; a bare column keeps its type, and arithmetic is in float64."""
        with np.errstate(all="ignore"):
            return self._run(columns)

    def _unquote(self, match: re.Match[str]) -> str:
        if match[0] == "#":
            raise self._refusal("# may stand only in a name between backticks")
        if match[1] is None:
            return " " if match[0].isspace() else match[0]
        self._quoted.append(match[1])
        return f" {_PLACEHOLDER}{len(self._quoted) - 1} "

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"{self.text!r:.80}: {reason}{'' if reason[-1] in '.?' else '.'}")

    def _too_deep(self) -> InputError:
        return self._refusal(f"it is nested deeper than the limit of {DEEPEST}")

    def _compile(self, node: ast.expr, depth: int, reading: Reading = "number") -> Step:
        if depth > DEEPEST:
            raise self._too_deep()

        def apply(function: Callable, *nodes: ast.expr, reading: Reading = "number") -> Step:
            steps = [self._compile(inner, depth + 1, reading) for inner in nodes]
            return lambda columns: function(*(step(columns) for step in steps))

        match node:
            case ast.Name(id=name):
                return self._column(name, reading)
            case ast.Constant(value=str() as text) if reading == "text":
                return lambda _: np.array(text.encode(errors="replace"))
            case ast.Constant(value=int() | float() as number):
                constant = operators.constant(number)
                return lambda _: constant
            case ast.UnaryOp(op=ast.Invert(), operand=ast.Constant(value=int() as mask)):
                return lambda _: operators.constant(~mask)
            case ast.UnaryOp(op=op, operand=operand):
                return apply(operators.UNARY[type(op)], operand)
            case ast.BinOp(op=op, left=left, right=right) if type(op) in operators.ARITHMETIC:
                return apply(operators.ARITHMETIC[type(op)], left, right)
            case ast.BinOp(op=op, left=left, right=right) if type(op) in operators.BITWISE:
                return apply(operators.BITWISE[type(op)], left, right, reading="exact")
            case ast.BinOp(op=ast.BitXor()):
                raise self._refusal("write ** for a power")
            case ast.BoolOp(op=op, values=values):
                return apply(operators.LOGICAL[type(op)], *values)
            case ast.Compare(ops=ops) if all(type(op) in operators.COMPARISONS for op in ops):
                sides = [node.left, *node.comparators]
                self._refuse_loose_bitwise(sides)
                tests = [operators.COMPARISONS[type(op)] for op in ops]
                chain = functools.partial(operators.compare, tests)
                return apply(chain, *sides, reading=_compared_as(sides))
            case ast.Subscript(value=vector, slice=ast.Constant(value=int() as index)):
                return apply(functools.partial(operators.component, index), vector, reading=reading)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return apply(self._function(name, len(arguments)), *arguments)
            case ast.Constant(value=str() as text):
                raise self._refusal(f"for a column write `{text:.40}`; text can only be compared")
            case ast.Attribute():
                raise self._refusal(
                    "functions need no prefix, and a name with a dot goes between backticks"
                )
        raise self._refusal(
            f"{ast.unparse(node)!r:.60} is not allowed. Use columns, numbers, arithmetic, "
            "comparisons, and components such as POS[0]"
        )

    def _column(self, name: str, reading: Reading) -> Step:
        placeholders = {f"{_PLACEHOLDER}{n}": quoted for n, quoted in enumerate(self._quoted)}
        name = placeholders.get(name, name)
        if self.needs.get(name, "number") == "number":
            self.needs[name] = reading
        return lambda columns: columns[name]

    def _function(self, name: str, given: int) -> Callable:
        if name.lower() not in operators.FUNCTIONS:
            raise self._refusal(f"unknown function {name!r}. {suggest(name, operators.FUNCTIONS)}")
        function, taken = operators.FUNCTIONS[name.lower()]
        if given != taken:
            raise self._refusal(f"{name} takes {taken} argument{'s' * (taken > 1)}, not {given}")
        return function

    def _refuse_loose_bitwise(self, sides: list[ast.expr]) -> None:
        """`A > 1 & B < 2` is `A > (1 & B) < 2` to Python, and never to its author."""
        for side in sides:
            if isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr):
                before = self._source[: side.col_offset].rstrip()
                after = self._source[side.end_col_offset :].lstrip()
                tests_a_bit = side is sides[0] and isinstance(side.right, ast.Constant)
                if not (tests_a_bit or (before.endswith(b"(") and after.startswith(b")"))):
                    raise self._refusal(
                        "& and | bind before a comparison does. Add parentheses, or write and, or"
                    )


def _compared_as(sides: list[ast.expr]) -> Reading:
    constants = [side.value for side in sides if isinstance(side, ast.Constant)]
    if any(isinstance(value, str) for value in constants):
        return "text"
    large = any(isinstance(value, int) and value >= operators.EXACT_BELOW for value in constants)
    return "exact" if large else "number"


@functools.lru_cache(maxsize=256)
def parse_expression(text: str) -> Expression:
    return Expression(text)
