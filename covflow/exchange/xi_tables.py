"""Plain tables of ξ for each mock."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from covflow.catalogs.reading.tables import read_columns
from covflow.errors import InputError, listing, suggest
from covflow.files import open_binary

SEPARATIONS = ("s", "rp", "theta")


@dataclass(frozen=True)
class XiColumns:
    """Which columns of a table to take, by name or by number from 1."""

    axis: str = "s"
    separation: str | None = None
    values: Sequence[str] = ()
    ells: Sequence[int] = ()

    def __post_init__(self) -> None:
        if self.axis not in SEPARATIONS:
            raise InputError(f"unknown --axis {self.axis!r}. {suggest(self.axis, SEPARATIONS)}")
        if len(set(self.ells)) < len(self.ells) or min(self.ells, default=0) < 0:
            raise InputError("--ells must be different whole numbers, such as 0,2,4.")

    def pick(self, path: str, names: list[str], table: np.ndarray) -> np.ndarray:
        """The separation and the values, from the columns along the last axis."""
        # Named columns may come in any order, so several of them are never taken by position.
        unnamed = names == [f"col{number + 1}" for number in range(len(names))]
        if not self.values and len(names) != 1 + max(len(self.ells) * unnamed, 1):
            raise InputError(
                f"{path} has the columns {listing(names, 20)}. Say which hold xi with --columns, "
                "and which multipoles they are with --ells."
            )
        usual = self.axis if self.axis in map(str.casefold, names) else "1"
        first = _column(path, names, self.separation or usual)
        others = [_column(path, names, each) for each in self.values]
        others = others or [number for number in range(len(names)) if number != first]
        if len({first, *others}) <= len(others):
            raise InputError("--separation and --columns name one column twice.")
        if len(others) != max(len(self.ells), 1):
            raise InputError("give --ells with one multipole for each of --columns, as in 0,2,4.")
        return table[..., [first, *others]]


def _column(path: str, names: list[str], wanted: str) -> int:
    numbers = [str(number + 1) for number in range(len(names))]
    for known in ([name.casefold() for name in names], numbers, [f"col{n}" for n in numbers]):
        if wanted.casefold() in known:
            return known.index(wanted.casefold())
    raise InputError(f"{path} has no column {wanted!r}. {suggest(wanted, names)}")


def read_xi_tables(paths: Mapping[str, str], columns: XiColumns) -> xr.Dataset:
    """ξ from a table for each mock, with a row for each separation."""
    tables = {path: columns.pick(path, *read_columns(path)) for path in paths.values()}
    first = next(iter(tables))
    for path, table in tables.items():
        if table.shape != tables[first].shape:
            raise InputError(f"{path} has {len(table)} rows, and {first} has {len(tables[first])}.")
    return _dataset(np.array(list(tables.values())), list(paths), list(tables), columns)


def read_xi_array(path: str, columns: XiColumns) -> xr.Dataset:
    """ξ from one array of (mock, row, column), or of (mock, bin) without separations."""
    with open_binary(path) as file:
        try:
            array = np.lib.format.read_array(file, allow_pickle=False)
        except (ValueError, EOFError, MemoryError, SyntaxError) as error:
            raise InputError(
                f"{path} is no .npy file of numbers ({error!s:.80}). For a table for each mock, "
                "give a pattern with {mock}."
            ) from None
    if array.dtype.kind not in "fiu" or array.ndim not in (2, 3) or not array.size:
        raise InputError(
            f"{path} must hold numbers of shape (mock, row, column) or (mock, bin), "
            f"not {array.dtype} of shape {array.shape}."
        )
    mocks = [str(number) for number in range(len(array))]
    if array.ndim == 2:
        if columns != XiColumns():
            raise InputError(f"{path} has the shape (mock, bin), with no columns to choose from.")
        return xr.Dataset({"xi": (("mock", "bin"), array.astype(float))}, {"mock": mocks})
    table = columns.pick(path, [f"col{n + 1}" for n in range(array.shape[2])], array)
    return _dataset(table.astype(float), mocks, [f"{path}, mock {m}," for m in mocks], columns)


def _dataset(
    tables: np.ndarray, mocks: list[str], places: list[str], columns: XiColumns
) -> xr.Dataset:
    separations = tables[..., 0]
    gaps = np.diff(separations[0])
    if not ((gaps > 0).all() and 0 <= separations[0, 0] <= separations[0, -1] < np.inf):
        raise InputError(
            f"{places[0]} has separations that are negative, not finite, or do not rise. "
            "Name their column with --separation."
        )
    # The mean separation of a bin's pairs differs a little from mock to mock.
    room = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps)) / 4
    if (far := ~(np.abs(separations - separations[0]) <= room)).any():
        mock, row = np.argwhere(far)[0]
        raise InputError(
            f"{places[mock]} has {columns.axis} = {separations[mock, row]:g} where {places[0]} "
            f"has {separations[0, row]:g}. All mocks need the same bins."
        )
    centres = separations[0] + (separations - separations[0]).mean(axis=0)
    labels = {"ell": np.repeat(columns.ells, len(centres))} if columns.ells else {}
    labels[columns.axis] = np.tile(centres, tables.shape[2] - 1)
    xi = tables[..., 1:].swapaxes(1, 2).reshape(len(mocks), -1)
    coordinates = {name: ("bin", values) for name, values in labels.items()}
    return xr.Dataset({"xi": (("mock", "bin"), xi)}, {"mock": mocks, **coordinates})
