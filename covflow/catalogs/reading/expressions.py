"""Expressions of columns, such as `WEIGHT * WEIGHT_FKP` and `0.4 < Z < 0.6`.

Python's parser makes the tree, and only the nodes listed here are given a meaning.
"""

import ast
import functools
import re
from collections.abc import Callable, Mapping
from typing import TypeGuard

import numpy as np

from covflow.catalogs.reading import operators
from covflow.catalogs.reading.formats.table import Reading, want
from covflow.catalogs.reading.operators import Value
from covflow.errors import InputError, suggest


def is_constant(node: ast.expr) -> bool:
    """Whether it uses no column."""
    return not any(isinstance(inner, ast.Name) for inner in ast.walk(node))


def _joins(node: ast.AST) -> TypeGuard[ast.BinOp]:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)


class Ambiguities:
    """`source` is the text that the nodes were parsed from, which alone has the parentheses."""

    def __init__(self, source: str) -> None:
        self._source = source.encode(errors="replace")

    def find(self, tree: ast.expr) -> str | None:
        """What is in doubt, with the remedy."""
        for node in ast.walk(tree):
            if isinstance(node, ast.Compare) and (doubt := self._in_comparison(node)):
                return doubt
            if doubt := self._in_words(node):
                return doubt
            for side in node.values if isinstance(node, ast.BoolOp) else ():
                if isinstance(side, ast.Constant) and not isinstance(side.value, bool):
                    return (
                        f"{side.value!r} stands alone as a condition. Repeat the comparison, as "
                        "in N == 2 or N == 1"
                    )
        return None

    def _in_words(self, node: ast.AST) -> str | None:
        """`not A & B` and `A | B and C`, where the sign binds before the word."""
        match node:
            case ast.UnaryOp(op=ast.Not()):
                word, sides = "not", [node.operand]
            case ast.BoolOp(op=ast.And()):
                word = "and"
                sides = [s for s in node.values if _joins(s) and isinstance(s.op, ast.BitOr)]
            case _:
                return None
        for side in sides:
            if _joins(side) and self._is_loose(side) and not is_constant(side.right):
                return (
                    f"& and | bind before {word} does, so it acts on ({self._text(side)}). Add "
                    "parentheses, or use only the words and, or, not"
                )
        return None

    def _in_comparison(self, node: ast.Compare) -> str | None:
        first, second, *_ = sides = [node.left, *node.comparators]
        loose = [side for side in sides if self._is_loose(side)]
        if loose and not self._tests_a_bit(node):
            return (
                f"& and | bind before a comparison does, so this means {self._as_parsed(node)}. "
                f"Add parentheses, as in {self._as_read(node)}, or write and, or"
            )
        inverts = isinstance(first, ast.UnaryOp) and isinstance(first.op, ast.Invert)
        is_flag = len(sides) == 2 and isinstance(second, ast.Constant) and second.value in (0, 1)
        if inverts and not (is_flag or is_constant(first) or self._is_enclosed(first)):
            return (
                f"~ binds before a comparison does, so this compares ({self._text(first)}). Add "
                f"parentheses, as in ~({self._text(node)[1:]}), or write not"
            )
        if len(sides) > 2 and isinstance(node.ops[-1], ast.Eq | ast.NotEq):
            last, before = sides[-1], sides[-2]
            if isinstance(last, ast.Constant) and last.value in (0, 1) and is_constant(before):
                return (
                    f"in a chain this compares {self._text(before)} with {self._text(last)}. Put "
                    "the first comparison in parentheses"
                )
        return None

    def _is_loose(self, node: ast.expr) -> bool:
        return _joins(node) and not self._is_enclosed(node)

    def _is_enclosed(self, node: ast.expr) -> bool:
        before, after = self._source[: node.col_offset], self._source[node.end_col_offset :]
        return before.rstrip().endswith(b"(") and after.lstrip().startswith(b")")

    def _tests_a_bit(self, node: ast.Compare) -> bool:
        """`MASK & 4 == 0` has no other reading, as `4 == 0` is no condition on a row."""
        masked = node.left
        return (
            _joins(masked)
            and len(node.ops) == 1
            and isinstance(masked.right, ast.Constant)
            and is_constant(node.comparators[0])
            and not self._is_loose(masked.left)
            and not self._is_loose(node.comparators[0])
        )

    def _text(self, node: ast.expr) -> str:
        return self._source[node.col_offset : node.end_col_offset].decode()

    def _as_parsed(self, node: ast.Compare) -> str:
        text = bytearray(self._source[: node.end_col_offset])
        for side in reversed([node.left, *node.comparators]):
            if self._is_loose(side):
                text[side.col_offset : side.end_col_offset] = f"({self._text(side)})".encode()
        return text[node.col_offset :].decode()

    def _as_read(self, node: ast.Compare) -> str:
        """With the comparisons bound first."""
        pieces, start, depth = [], 0, 0
        text = self._text(node)
        for place, character in enumerate(f"{text}&"):
            depth += (character in "([") - (character in ")]")
            if not depth and character in "&|":
                piece = text[start:place].strip()
                is_bare = not piece.endswith(")") and set(piece) & set("<>=")
                pieces += [f"({piece})" if is_bare else piece, character]
                start = place + 1
        return " ".join(pieces[:-1])


LONGEST = 2000  # characters
DEEPEST = 100  # operations, one inside the other

Columns = Mapping[str, np.ndarray]
Step = Callable[[Columns], Value]

_QUOTED = re.compile(r"""`([^`]+)`|'[^']*'|"[^"]*"|#|\s""")
_PLACEHOLDER = "_quoted_column_"


class Expression:
    """A checked expression. `needs` says which columns it uses, and as what.

    >>> columns = {"POS": np.array([[1, 2, 3]]), "a b": np.array([10])}
    >>> Expression("2 * POS[1] + `a b`").evaluate(columns).data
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
