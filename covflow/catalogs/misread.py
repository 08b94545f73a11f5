"""Whether the covflow that wrote stores of format 1 took other points from a file.

It ignored units and most ways to mark a missing value, took NaN for unequal to anything, did
arithmetic in float64, and worked on bits as unsigned words.
"""

import ast
import functools
import itertools
import os
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from covflow import files
from covflow.catalogs.plan import UNNAMED, SourceColumns
from covflow.catalogs.reading import integers, operators
from covflow.catalogs.reading.expressions import Expression, parse_expression
from covflow.catalogs.reading.formats.layout import ODD_BLANKS
from covflow.catalogs.reading.formats.parts import find_parts
from covflow.catalogs.reading.formats.registry import open_table
from covflow.catalogs.reading.formats.table import Block, NeverWritten, Table, UnreadableFile
from covflow.catalogs.reading.formats.text import TextTable
from covflow.catalogs.reading.rows import Rows
from covflow.catalogs.source import Source
from covflow.catalogs.survey.cosmology import Cosmology
from covflow.errors import InputError

_ON_FLOATS = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.Not: np.logical_not,
    ast.Invert: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
}
_ON_WORDS: dict[type, Callable] = {
    ast.BitAnd: np.bitwise_and,
    ast.BitOr: np.bitwise_or,
    ast.LShift: np.left_shift,
    ast.RShift: np.right_shift,
}
_NEGATING = (ast.Not, ast.Invert, ast.NotEq)
_KEEPING_LOW_BITS = (ast.Mod, ast.FloorDiv, ast.Pow, ast.LShift, ast.RShift, ast.BitOr)


def misread_before(
    source: Source, paths: Sequence[files.Location], cosmology: Cosmology | None = None
) -> str | None:
    """Why these files were read wrongly under these keys, or None if they were not.

    The cosmology has no part in that; it has a `misread_before` of its own.
    """
    for path in paths:
        is_open = False
        try:
            for part in find_parts(os.fspath(path)):
                with open_table(part, source) as table:
                    is_open = True
                    if reason := _of_table(table, source):
                        return reason
        except InputError as error:
            # What is refused today was read then, unless the file itself has come to harm.
            is_harmed = isinstance(error, UnreadableFile) and not isinstance(error, NeverWritten)
            if is_open and not is_harmed:
                return str(error)
    return None


def _of_table(table: Table, source: Source) -> str | None:
    plan = SourceColumns(table, source)
    table.refuse_unwritten(plan.wanted)
    for use in plan.conversions:
        column = plan.meanings[parse_expression(use.text).bare or ""]
        return f"{table.path}: the unit {table.declared(column).unit} of {column} was ignored."
    if isinstance(table, TextTable) and not (source.sky or source.position):
        line = table.layout.header_line
        lost = line is not None and ODD_BLANKS.search(table.first_lines[line].strip("# \xa0"))
        in_order = [table.matches(name) for name in UNNAMED] == [table.matches(n) for n in "xyz"]
        if lost and table.layout.delimiter == " " and len(table.columns) == 3 and not in_order:
            return f"{table.path}: the names in the header were lost, and with them their order."

    expressions = [parse_expression(use.text) for use in plan.uses]
    stored = table.with_masks(plan.wanted)
    is_suspect = (
        len(stored) > len(plan.wanted)
        or any(table.declared(column)[1:] != ((), 1, 0) for column in plan.wanted)
        or (source.select and _may_pass_nan(parse_expression(source.select).tree))
    )
    if not is_suspect and "exact" not in plan.wanted.values():
        return None
    blocks = table.blocks(stored)
    first = next(blocks, None)
    if first is None or not (is_suspect or any(_may_round(e, plan, first) for e in expressions)):
        return None
    done = 0
    for block in itertools.chain([first], blocks):
        if reason := _of_rows(table, plan, block, done):
            return f"{table.path}: {reason}."
        done += len(next(iter(block.values.values())))
    return None


def _may_pass_nan(node: ast.AST) -> bool:
    """False for comparisons that are joined by `and` and `or`, none of which is negated."""
    if isinstance(node, ast.BoolOp):
        return any(map(_may_pass_nan, node.values))
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
        return _may_pass_nan(node.left) or _may_pass_nan(node.right)
    inner = (each for each in ast.walk(node) if each is not node)
    return any(isinstance(each, (*_NEGATING, ast.Compare)) for each in inner)


def _may_round(expression: Expression, plan: SourceColumns, first: Block) -> bool:
    """Judged by the first rows, as identifiers that are too long for float64 all are."""
    columns = [first.values[plan.meanings[name]] for name in expression.needs]
    whole = [np.ma.getdata(column) for column in columns if column.dtype.kind in "iu"]
    if not whole or expression.bare:
        return False
    nodes = ast.walk(expression.tree)
    return any(isinstance(node, _KEEPING_LOW_BITS) for node in nodes) or any(
        integers.magnitude(column) >= 2**31 for column in whole
    )


def _of_rows(table: Table, plan: SourceColumns, block: Block, start: int) -> str | None:
    rows = Rows(table.path, table.as_declared(block, plan.wanted), plan, start)
    columns = {name: block.values[column] for name, column in plan.meanings.items()}
    cause = "because of missing values, a scale in the file or integers that were rounded"

    def as_before(text: str) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = _Before(parse_expression(text), columns, isinstance(table, TextTable)).value()
        return values[:, 0] if values.shape[1:] == (1,) else values

    for key, text, _ in plan.uses:
        if key == "select":
            passing = rows.passing(text)
            if (passing != (as_before(text) != 0)).any():
                return f"select = {text!r} kept other rows, {cause}"
            rows.keep(passing)
            columns = {name: values[passing] for name, values in columns.items()}
    for use in plan.uses:
        if use.key != "select":
            before, now = as_before(use.text), rows.numbers(use)
            if not np.allclose(before, now, rtol=1e-14, atol=0, equal_nan=True):
                return f"{use.key} = {use.text!r} had other values, {cause}"
    return None


class _Before:
    """An expression as it was evaluated then, on rows that it did not refuse."""

    def __init__(
        self, expression: Expression, columns: Mapping[str, np.ndarray], is_text: bool
    ) -> None:
        self._expression, self._columns = expression, columns
        # Text was read as integers only for their bits, or to compare them with a long one.
        self._rounds = is_text and not any(
            type(node) in _ON_WORDS or (type(value) is int and value >= operators.EXACT_BELOW)
            for node in ast.walk(expression.tree)
            for value in [getattr(node, "value", None)]
        )

    def value(self, node: ast.expr | None = None) -> np.ndarray:
        match node := node or self._expression.tree:
            case ast.Name(id=name):
                value = operators.column(self._columns[self._expression.column(name)])
                if operators.is_text(value.data):
                    return operators.text(value.data)
                numbers = operators.as_numbers(value)
                return operators.real(numbers) if self._rounds else numbers
            case ast.Constant(value=str() as text):
                return np.array(text.strip().encode())
            case ast.Constant(value=int() | float() as number):
                return operators.as_numbers(operators.constant(number))
            case ast.UnaryOp(op=ast.Invert(), operand=ast.Constant(value=int() as mask)):
                return operators.as_numbers(operators.constant(~mask))
            case ast.Subscript(value=vector, slice=ast.Constant(value=int() as index)):
                return self.value(vector)[:, index]
            case ast.BinOp(op=op) if type(op) in _ON_WORDS:
                left, right = self._values(node.left, node.right)
                words = [v.astype(np.int64) if (v < 0).any() else v for v in (left, right)]
                return _ON_WORDS[type(op)](*(word.astype(np.uint64) for word in words)).T
            case ast.Compare():
                sides = self._values(node.left, *node.comparators)
                if not all(side.dtype.kind in "iuS" for side in sides):
                    sides = [operators.real(side) for side in sides]
                tests = [operators.COMPARISONS[type(op)] for op in node.ops]
                outcomes = (test(*sides[n : n + 2]) for n, test in enumerate(tests))
                return np.asarray(functools.reduce(np.logical_and, outcomes)).T
            case ast.BoolOp(op=op):
                return functools.reduce(_ON_FLOATS[type(op)], self._values(*node.values)).T
            case ast.Call(func=ast.Name(id=name)):
                function, operands = getattr(np, name.lower()), node.args
            case ast.BinOp(op=op):
                function, operands = _ON_FLOATS[type(op)], [node.left, node.right]
            case ast.UnaryOp(op=op):
                function, operands = _ON_FLOATS[type(op)], [node.operand]
        return np.asarray(function(*map(operators.real, self._values(*operands)))).T

    def _values(self, *nodes: ast.expr) -> list[np.ndarray]:
        """With the rows last, so that a scalar column acts on each component of a vector."""
        return [np.asarray(self.value(node)).T for node in nodes]
