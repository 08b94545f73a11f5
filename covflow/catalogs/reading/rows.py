"""A block of a file's rows that evaluates expressions and knows where each row came from."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from covflow.catalogs.reading import operators
from covflow.catalogs.reading.expressions import parse_expression
from covflow.catalogs.reading.formats.table import Block, Reading, Table, want
from covflow.errors import InputError


def bind(
    table: Table, expressions: Mapping[str, Iterable[str]]
) -> tuple[dict[str, str], dict[str, Reading]]:
    """The column that each name in each key's expressions means, and how to read each column."""
    meanings: dict[str, str] = {}
    wanted: dict[str, Reading] = {}
    for key, texts in expressions.items():
        for text in texts:
            for name, reading in parse_expression(text).needs.items():
                column = meanings[name] = table.find(name, key)
                want(wanted, column, reading)
    return meanings, wanted


class Rows:
    """Rows `start` onwards of the file at `path`, less those that `keep` has dropped."""

    def __init__(self, path: str, block: Block, meanings: Mapping[str, str], start: int) -> None:
        self._path, self._meanings, self._start, self._lines = path, meanings, start, block.lines
        self._columns = {name: block.values[column] for name, column in meanings.items()}
        self._kept: np.ndarray | None = None
        self.count = len(next(iter(self._columns.values())))

    def keep(self, mask: np.ndarray) -> None:
        rows = np.flatnonzero(mask)
        if len(rows) < self.count:
            self._columns = {name: values[rows] for name, values in self._columns.items()}
            self._kept = rows if self._kept is None else self._kept[rows]
            self.count = len(rows)

    def _evaluate(self, key: str, text: str, kind: Callable) -> np.ndarray:
        try:
            result = kind(parse_expression(text)(self._columns))
        except operators.BadOperand as error:
            where = self._path if error.row is None else self._where(error.row)
            raise InputError(f"{where}: {key} = {text!r}: {error}.") from None
        if result.shape[1:] == (1,):
            return result[:, 0]
        return result if result.ndim else np.broadcast_to(result, self.count)

    def _shaped(self, result: np.ndarray, key: str, text: str, width: int) -> np.ndarray:
        if result.shape[1:] == ((width,) if width > 1 else ()):
            return result
        given = " × ".join(map(str, result.shape[1:])) or "1"
        remedy = "List three expressions" if width > 1 else "Pick a component, as in NAME[0]"
        raise InputError(
            f"{self._path}: {text!r} gives {given} number{'s' * (given != '1')} for each row, "
            f"and {key} needs {width}. {remedy}."
        )

    def checked(self, key: str, text: str, width: int = 1) -> np.ndarray:
        """`width` finite numbers for each row, left in the file's type to spare a copy."""
        values = self._shaped(self._evaluate(key, text, operators.numeric), key, text, width)
        # NumPy tests adjacent, native values so much faster that gathering them first pays.
        values = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
        self.refuse_not_finite(values, key, [text])
        return values

    def condition(self, key: str, text: str) -> np.ndarray:
        return self._shaped(self._evaluate(key, text, operators.truth), key, text, 1)

    def finite(self, key: str, text: str, component: int | None = None) -> np.ndarray:
        """One finite float64 for each row: the `component`, if one is named and there are three."""
        values = self._evaluate(key, text, operators.real)
        if component is not None and values.shape[1:] == (3,):
            values = values[:, component]
        self.refuse_not_finite(self._shaped(values, key, text, 1), key, [text])
        return values

    def words(self, names: Sequence[str], bits: int | None) -> np.ndarray:
        """Columns of integers side by side, as unsigned words of `bits` or of their own width."""
        parts = []
        for name in names:
            values = self._columns[name].reshape(self.count, -1)
            if values.dtype.kind not in "iu":
                raise InputError(f"{self._path}: the bitweights column {name} must hold integers.")
            width = bits or 8 * values.itemsize
            if int(values.min()) < -(2 ** (width - 1)) or int(values.max()) >= 2**width:
                raise InputError(f"{self._path}: column {name} does not fit word_bits = {width}.")
            parts.append(values.astype(f"u{width // 8}"))
        if len({part.itemsize for part in parts}) > 1:
            widths = (f"{n} has {8 * p.itemsize} bits" for n, p in zip(names, parts, strict=True))
            raise InputError(
                f"{self._path}: the bitweights columns have words of different lengths: "
                f"{', '.join(widths)}. Give word_bits if they are meant to be alike."
            )
        return np.hstack(parts)

    def refuse_not_finite(self, values: np.ndarray, key: str, texts: Sequence[str]) -> None:
        if not np.isfinite(values).all():
            reason = "is missing or not finite. Mend the file, or leave such rows out with select"
            self.refuse(~np.isfinite(values), values, key, texts, reason)

    def refuse(
        self, bad: np.ndarray, values: np.ndarray, key: str, texts: Sequence[str], reason: str
    ) -> None:
        """Name the first bad value. `texts` has one expression, or one for each component."""
        if not bad.any():
            return
        first = tuple(np.argwhere(bad)[0])
        text = texts[first[1] if len(texts) > 1 else 0]
        inputs = {name: self._columns[name][first[0]] for name in parse_expression(text).needs}
        if text.strip("` ") in inputs:
            subject = f"column {self._meanings[text.strip('` ')]}"
        else:
            used = ", ".join(f"column {self._meanings[n]} = {v}" for n, v in inputs.items())
            subject = f"{text!r}, with {used or 'no column'}"
        raise InputError(f"{self._where(first[0])}, {subject}: {key} ({values[first]}) {reason}.")

    def _where(self, row: int) -> str:
        row = row if self._kept is None else self._kept[row]
        line = "" if self._lines is None else f"line {self._lines[row]}, "
        return f"{self._path}, {line}row {self._start + row} (counting from 0)"


class GrowingArray:
    """Rows of float64 gathered in one buffer, so that a catalogue is never in memory twice."""

    def __init__(self, *row_shape: int) -> None:
        self._array = np.empty((0, *row_shape))
        self.count = 0

    def expect(self, rows: int, *, at_most: bool) -> None:
        """One that need not grow is laid out by columns, as files deliver them."""
        if not self.count:  # pages that are never written cost no memory
            self._array = np.empty((rows, *self._array.shape[1:]), order="F" if at_most else "C")

    def room(self, rows: int) -> np.ndarray:
        """A view of the next rows, valid until the next call; raising `count` keeps them."""
        if self.count + rows > len(self._array):
            self._resize(max(self.count + rows, len(self._array) * 9 // 8))
        return self._array[self.count : self.count + rows]

    def finish(self) -> np.ndarray:
        self._resize(self.count)
        return self._array

    def _resize(self, rows: int) -> None:
        shape = (rows, *self._array.shape[1:])
        if self._array.flags.c_contiguous:
            self._array.resize(shape, refcheck=False)
        elif shape != self._array.shape:
            kept, self._array = self._array[: self.count], np.empty(shape, order="F")
            self._array[: self.count] = kept
