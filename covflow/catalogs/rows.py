"""A block of a file's rows that evaluates expressions and knows where each row came from."""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from covflow.catalogs.binding import Binding, Use
from covflow.catalogs.reading import operators
from covflow.catalogs.reading.expressions import parse_expression
from covflow.catalogs.reading.formats.table import Block
from covflow.catalogs.reading.operators import IN_DOUBT, KNOWN, MISSING, Value
from covflow.errors import InputError, Note


def gathered(values: np.ndarray) -> np.ndarray:
    """NumPy works so much faster on adjacent, native values that gathering them first pays."""
    if np.ma.isMaskedArray(values) or (values.flags.c_contiguous and values.dtype.isnative):
        return values
    return np.ascontiguousarray(values, values.dtype.newbyteorder("="))


class Rows:
    """Rows `start` onwards of the file of `binding`, less those that `keep` has dropped.

    `rows_by_note` counts the rows that each note is about; the count goes before its text.
    """

    def __init__(self, block: Block, binding: Binding, start: int) -> None:
        self.binding = binding
        self._path, self._start, self._lines = binding.path, start, block.lines
        self._meanings, self._conversions = binding.meanings, binding.conversions
        self._columns = {name: block.values[column] for name, column in self._meanings.items()}
        self._kept: np.ndarray | None = None
        self.count = len(next(iter(self._columns.values())))
        self.rows_by_note: Counter[Note] = Counter()

    def keep(self, mask: np.ndarray) -> None:
        if not mask.all():
            rows = np.flatnonzero(mask)
            self._columns = {  # "clip" spares the check of each row's number
                name: gathered(values).take(rows, axis=0, mode="clip")
                for name, values in self._columns.items()
            }
            self._kept = rows if self._kept is None else self._kept[rows]
            self.count = len(rows)

    def _evaluate(self, key: str, text: str, finish: Callable[[Value], Value]) -> Value:
        try:
            result = finish(parse_expression(text).evaluate(self._columns))
        except operators.BadOperand as error:
            where = self._path if error.row is None else self._where(error.row)
            raise InputError(f"{where}: {key} = {text!r}: {error}.") from None
        data, state = result
        if not data.ndim:
            data = np.broadcast_to(data, self.count)
        state = None if state is None else np.broadcast_to(state, data.shape)
        if data.shape[1:] == (1,):
            return operators.component(0, Value(data, state))
        return Value(data, state)

    def numbers(self, use: Use) -> np.ndarray:
        """The values in covflow's unit, with NaN where they are missing."""
        key, text, _ = use
        values, state = self._evaluate(key, text, lambda v: Value(operators.as_numbers(v), v.state))
        if state is not None:
            self._note(
                (state == IN_DOUBT).any(axis=tuple(range(1, state.ndim))),
                "missing-values",
                f"{key} = {text!r} compares a missing value, which counts as equal to nothing and "
                "is neither above nor below.",
                "Settle those rows with isfinite.",
            )
        return self._conversions[use](values) if use in self._conversions else values

    def _note(self, rows: np.ndarray, code: str, text: str, remedy: str) -> None:
        if count := int(np.count_nonzero(rows)):
            self.rows_by_note[Note(code, text, remedy)] += count

    def _shaped(self, result: np.ndarray, key: str, text: str, width: int) -> np.ndarray:
        if result.shape[1:] == ((width,) if width > 1 else ()):
            return result
        given = " × ".join(map(str, result.shape[1:])) or "1"
        remedy = "List three expressions" if width > 1 else "Pick a component, as in NAME[0]"
        raise InputError(
            f"{self._path}: {text!r} gives {given} number{'s' * (given != '1')} for each row, "
            f"and {key} needs {width}. {remedy}."
        )

    def checked(self, use: Use, width: int = 1) -> np.ndarray:
        """`width` finite numbers for each row, left in the file's type to spare a copy."""
        values = gathered(self._shaped(self.numbers(use), use.key, use.text, width))
        self.refuse_not_finite(values, use.key, [use.text])
        return values

    def finite(self, use: Use, component: int | None = None) -> np.ndarray:
        """One finite float64 for each row: the `component`, if one is named and there are three."""
        values = self.numbers(use)
        if component is not None and values.shape[1:] == (3,):
            values = values[:, component]
        values = np.ascontiguousarray(self._shaped(values, use.key, use.text, 1), np.float64)
        self.refuse_not_finite(values, use.key, [use.text])
        return values

    def passing(self, text: str) -> np.ndarray:
        """The rows for which a cut is known to be true."""
        expression = parse_expression(text)
        for name in expression.needs:
            self._columns[name] = gathered(self._columns[name])
        passes, state = self._evaluate("select", text, operators.truth)
        self._shaped(passes, "select", text, 1)
        if state is not None:
            # Nobody expects a missing Z to pass Z > 0.4, but some expect it to pass Z != 0.
            self._note(
                (state == MISSING) | (passes & (state == IN_DOUBT)),
                "missing-values",
                f"select = {text!r} meets a missing value, so they are left out.",
                "To keep them or to leave them out on purpose, use isfinite.",
            )
            passes = passes & (state == KNOWN)
        for name, reading in expression.needs.items():
            if reading == "text" and not ("''" in text or '""' in text):
                words, missing = operators.column(self._columns[name])
                if operators.is_text(words) and words.ndim == 1 and missing is None:
                    self._note(
                        passes & (operators.text(words) == b""),
                        "empty-text",
                        f"{name} is empty, and they pass select = {text!r}.",
                        f"Compare {name} with '' too, to keep them or leave them out on purpose.",
                    )
        return passes

    def note_blank_rows(self) -> None:
        columns = [values for values in self._columns.values() if values.dtype.kind in "biuf"]
        floats = [values for values in columns if values.dtype.kind == "f"]
        # They come in runs, so a sample finds them.
        if sum(values[:1].size for values in floats) < 2 or floats[0][::-256].all():
            return
        parts = [np.ma.getdata(values).reshape(self.count, -1) for values in columns]
        blank = ~np.any([part.any(axis=1) for part in parts], axis=0)
        if blank.sum() > 1:  # one point may well lie at the origin
            self._note(
                blank,
                "blank-rows",
                "every column that is read is 0, as in rows that were never written.",
                "Write the file again, or leave them out with select.",
            )

    def words(self, names: Sequence[str], bits: int | None) -> np.ndarray:
        """Columns of integers side by side, as unsigned words of `bits` or of their own width."""
        parts = []
        for name in names:
            values = self._columns[name].reshape(self.count, -1)
            if np.ma.is_masked(values):
                row = np.ma.getmaskarray(values).any(axis=1).argmax()
                raise InputError(
                    f"{self._where(int(row))}: the bitweights column {name} has no value. Mend "
                    "the file, or leave such rows out with select."
                )
            values = np.ma.getdata(values)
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
        if values.dtype.kind == "f" and not np.isfinite(values).all():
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

    def expect(self, rows: int, *, at_most: bool = False) -> None:
        """One that need not grow is laid out by columns, as files deliver them."""
        if not self.count:  # pages that are never written cost no memory
            self._array = np.empty((rows, *self._array.shape[1:]), order="F" if at_most else "C")

    def room(self, rows: int) -> np.ndarray:
        """A view of the next rows, valid until the next call; raising `count` keeps them."""
        if self.count + rows > len(self._array):
            self._resize(max(self.count + rows, len(self._array) * 9 // 8))
        return self._array[self.count : self.count + rows]

    def append(self, values: np.ndarray) -> None:
        self.room(len(values))[:] = values
        self.count += len(values)

    def finish(self) -> np.ndarray:
        self._resize(self.count)
        return self._array

    def _resize(self, rows: int) -> None:
        shape = (rows, *self._array.shape[1:])
        if self._array.flags.c_contiguous:
            self._array.resize(shape, refcheck=False)
        elif rows < len(self._array):  # the columns close up, and the end is given back
            length, flat = len(self._array), self._array.ravel("F")
            for column in range(1, shape[1]):
                flat[column * rows : (column + 1) * rows] = flat[column * length :][:rows]
            self._array.resize(shape, refcheck=False)
        elif rows > len(self._array):
            kept, self._array = self._array[: self.count], np.empty(shape, order="F")
            self._array[: self.count] = kept
