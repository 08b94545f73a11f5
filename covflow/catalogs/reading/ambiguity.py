"""Expressions that read one way and parse another."""

import ast
from typing import TypeGuard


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
