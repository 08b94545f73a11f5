"""Expressions of columns, such as `WEIGHT * WEIGHT_FKP` and `0.4 < Z < 0.6`.

Python's parser makes the tree, and only the nodes listed here are given a meaning.
"""

import ast
import functools
import re
from collections.abc import Callable, Mapping

import numpy as np

from covflow.catalogs.reading import operators
from covflow.catalogs.reading.ambiguity import Ambiguities, is_constant
from covflow.catalogs.reading.formats.table import Reading, want
from covflow.catalogs.reading.operators import Value
from covflow.errors import InputError, suggest

LONGEST = 2000  # characters
DEEPEST = 100  # operations, one inside the other

Columns = Mapping[str, np.ndarray]
Step = Callable[[Columns], Value]

_QUOTED = re.compile(r"""`([^`]+)`|'[^']*'|"[^"]*"|#|\s""")
_PLACEHOLDER = "_quoted_column_"


class Expression:
    """A checked expression. `needs` says which columns it uses, and as what.

    >>> Expression("2 * POS[1] + `a b`")({"POS": np.array([[1, 2, 3]]), "a b": np.array([10])})
    array([14])
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self.needs: dict[str, Reading] = {}
        self._quoted: list[str] = []
        if len(text) > LONGEST:
            raise InputError(f"an expression of {len(text):,} characters is above {LONGEST:,}.")
        source = _QUOTED.sub(self._unquote, text).strip()
        try:
            self.tree = ast.parse(source, mode="eval").body
        except (RecursionError, MemoryError):
            raise self._too_deep() from None
        except (SyntaxError, ValueError) as error:
            if "nested" in str(error):
                raise self._too_deep() from None
            raise self._refusal(
                "it is not an expression. Conditions use ==, and, or, not; "
                "an odd column name goes between backticks"
            ) from None
        self._run = self._compile(self.tree, 0)
        if doubt := Ambiguities(source).find(self.tree):
            raise self._refusal(
                re.sub(rf" ?({_PLACEHOLDER}\d+) ?", lambda m: f"`{self.column(m[1])}`", doubt)
            )

    def __call__(self, columns: Columns) -> np.ndarray:
        """The number in each row, or NaN. A bare column keeps its type."""
        return operators.as_numbers(self.evaluate(columns))

    def evaluate(self, columns: Columns) -> Value:
        with np.errstate(all="ignore"):
            return self._run(columns)

    def column(self, name: str) -> str:
        """The column that a name in `tree` stands for."""
        return {f"{_PLACEHOLDER}{n}": each for n, each in enumerate(self._quoted)}.get(name, name)

    @functools.cached_property
    def bare(self) -> str | None:
        """The column that it is, or is a component of."""
        node = self.tree
        while isinstance(node, ast.Subscript):
            node = node.value
        return self.column(node.id) if isinstance(node, ast.Name) else None

    @functools.cached_property
    def unscaled(self) -> list[str]:
        """The columns whose unit is also that of the result, as in `X + 500` but not `X / 1000`."""
        found, nodes = [], [self.tree]
        for node in nodes:
            match node:
                case ast.Name(id=name):
                    found.append(self.column(name))
                case ast.Subscript(value=inner) | ast.UnaryOp(operand=inner):
                    nodes.append(inner)
                case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mod()):
                    nodes += [node.left, node.right]
                case ast.Call(func=ast.Name(id=name)) if name.lower() in operators.EXACT_FUNCTIONS:
                    nodes += node.args[-2:]
        return found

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
                return lambda _: Value(np.array(text.encode(errors="replace")))
            case ast.Constant(value=int() | float() as number):
                constant = operators.constant(number)
                return lambda _: constant
            case ast.UnaryOp(op=ast.Invert(), operand=operand) if is_constant(operand):
                return apply(operators.invert, operand)
            case ast.UnaryOp(op=op, operand=operand):
                return apply(operators.UNARY[type(op)], operand, reading="exact")
            case ast.BinOp(op=op, left=left, right=right) if type(op) in operators.BINARY:
                kept: Reading = "number" if isinstance(op, ast.Div) else "exact"
                return apply(operators.BINARY[type(op)], left, right, reading=kept)
            case ast.BinOp(op=ast.BitXor()):
                raise self._refusal("write ** for a power")
            case ast.BoolOp(op=op, values=values):
                return apply(operators.LOGICAL[type(op)], *values)
            case ast.Compare(ops=ops) if all(type(op) in operators.COMPARISONS for op in ops):
                sides = [node.left, *node.comparators]
                tests = [operators.COMPARISONS[type(op)] for op in ops]
                chain = functools.partial(operators.compare, tests)
                return apply(chain, *sides, reading=_compared_as(sides))
            case ast.Subscript(value=vector, slice=ast.Constant(value=int() as index)):
                return apply(functools.partial(operators.component, index), vector, reading=reading)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                kept = "exact" if name.lower() in operators.EXACT_FUNCTIONS else "number"
                return apply(self._function(name, len(arguments)), *arguments, reading=kept)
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
        name = self.column(name)
        want(self.needs, name, reading)
        return lambda columns: operators.column(columns[name])

    def _function(self, name: str, given: int) -> Callable:
        if name.lower() not in operators.FUNCTIONS:
            raise self._refusal(f"unknown function {name!r}. {suggest(name, operators.FUNCTIONS)}")
        function, taken = operators.FUNCTIONS[name.lower()]
        if given != taken:
            raise self._refusal(f"{name} takes {taken} argument{'s' * (taken > 1)}, not {given}")
        return function


def _compared_as(sides: list[ast.expr]) -> Reading:
    constants = [side.value for side in sides if isinstance(side, ast.Constant)]
    if any(isinstance(value, str) for value in constants):
        return "text"
    small = [n for n in constants if isinstance(n, int | float) and n < operators.EXACT_BELOW]
    return "number" if len(small) >= len(sides) - 1 else "exact"


@functools.lru_cache(maxsize=256)
def parse_expression(text: str) -> Expression:
    return Expression(text)
