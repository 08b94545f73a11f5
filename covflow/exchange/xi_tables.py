"""Tables of ξ for each mock."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from covflow.catalogs.reading.tables import SmallTable
from covflow.catalogs.reading.units import conversion
from covflow.errors import InputError, Note, listing, suggest, warn
from covflow.files import open_binary
from covflow.pairs.bins import SEPARATIONS

_NO_SEPARATION = "(k|l|ell|wavenumber)(h|hmpc|mid|cen.*|avg|mean|eff|min|max)?|(log|log10|ln)[a-z]+"
_REDSHIFT_SPREAD = 0.05  # between mocks of one redshift bin, at most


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

    def pick(self, path: str, names: list[str]) -> list[int]:
        """The places of the separation and of the values."""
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
        return [first, *others]


def _column(path: str, names: list[str], wanted: str) -> int:
    numbers = [str(number + 1) for number in range(len(names))]
    for known in ([name.casefold() for name in names], numbers, [f"col{n}" for n in numbers]):
        if wanted.casefold() in known:
            return known.index(wanted.casefold())
    raise InputError(f"{path} has no column {wanted!r}. {suggest(wanted, names)}")


@dataclass(frozen=True)
class XiTable:
    """ξ of one mock: curves, such as multipoles, over the same separations."""

    place: str  # what to call it in a message
    axis: str
    separations: np.ndarray
    curves: np.ndarray  # (curve, separation)
    labels: Mapping[str, Sequence[float]] = field(default_factory=dict)  # of each curve
    edges: np.ndarray | None = None  # (separation, 2)
    facts: Mapping[str, Any] = field(default_factory=dict)  # z_eff, cosmology

    @classmethod
    def of_columns(cls, place: str, table: np.ndarray, columns: XiColumns) -> "XiTable":
        labels = {"ell": columns.ells} if columns.ells else {}
        return cls(place, columns.axis, table[:, 0], table[:, 1:].T, labels)

    @property
    def content(self) -> str:
        parts = [f"{name} = {listing(values, 30)}" for name, values in self.labels.items()]
        return " and ".join([f"{len(self.separations)} rows in {self.axis}", *parts])


def read_xi_table(path: str, columns: XiColumns) -> XiTable:
    """From a row for each separation."""
    table = SmallTable(path)
    chosen = columns.pick(path, table.names)
    name, word = table.names[chosen[0]], table.words[chosen[0]]
    if re.fullmatch(_NO_SEPARATION, word):
        raise InputError(
            f"{path}: the column {name} is no separation. covflow takes xi over s, rp or theta, "
            "and no power spectrum or logarithm. Name the column of those with --separation."
        )
    if (axis := re.match("rp|theta", word)) and axis[0] != columns.axis and not columns.separation:
        raise InputError(f"{path}: the separations are headed {name}. Give --axis {axis[0]}.")
    rows = table.numbers(chosen)
    rows[:, 0] = _in_usual_unit(table, chosen[0], columns.axis, rows[:, 0])
    return XiTable.of_columns(path, rows, columns)


def _in_usual_unit(table: SmallTable, column: int, axis: str, values: np.ndarray) -> np.ndarray:
    """Separations in Mpc/h or in degrees, from the unit that their column declares."""
    if axis != "theta":
        return values * table.in_mpc_h(column, 1)
    if convert := conversion(table.units[column], "angle"):
        return convert(values)
    raise InputError(
        f"{table.path}: column {table.names[column]} is in {table.units[column]}. Give theta in "
        "degrees, or another --axis."
    )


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
    table = array[..., columns.pick(path, [f"col{n + 1}" for n in range(array.shape[2])])]
    rows = zip(mocks, table.astype(float), strict=True)
    return joined({m: XiTable.of_columns(f"{path}, mock {m},", each, columns) for m, each in rows})


def joined(tables: Mapping[str, XiTable]) -> xr.Dataset:
    """ξ (mock, bin) from the table of each mock."""
    first = next(iter(tables.values()))
    gaps = np.diff(first.separations)
    if not ((gaps > 0).all() and 0 <= first.separations[0] <= first.separations[-1] < np.inf):
        raise InputError(
            f"{first.place} has separations that are negative, not finite, or do not rise. "
            "Name their column with --separation."
        )
    for table in tables.values():
        _check_alike(table, first)
    shifts = [table.separations - first.separations for table in tables.values()]
    along = {first.axis: first.separations + np.mean(shifts, axis=0)}
    if first.edges is not None:
        along |= {f"{first.axis}_low": first.edges[:, 0], f"{first.axis}_high": first.edges[:, 1]}
    curves, rows = first.curves.shape
    labels = {name: ("bin", np.repeat(values, rows)) for name, values in first.labels.items()}
    labels |= {name: ("bin", np.tile(values, curves)) for name, values in along.items()}
    xi = np.array([table.curves.ravel() for table in tables.values()], float)
    facts = dict(first.facts)
    if "z_eff" in facts:
        facts["z_eff"] = mean_redshift({t.place: t.facts.get("z_eff") for t in tables.values()})
    return xr.Dataset({"xi": (("mock", "bin"), xi)}, {"mock": list(tables), **labels}, facts)


def mean_redshift(by_file: Mapping[str, float | None]) -> float:
    """Of files that give their effective redshift, and should be of one redshift bin."""
    known = {path: z for path, z in by_file.items() if z is not None}
    low, high = min(known, key=known.__getitem__), max(known, key=known.__getitem__)
    if known[high] - known[low] > _REDSHIFT_SPREAD:
        text = f"z_eff is {known[low]:.3g} in {low} and {known[high]:.3g} in {high}."
        warn(Note("mixed-redshifts", text, "Check that the pattern matches one redshift bin."))
    return known[low] + float(np.mean([z - known[low] for z in known.values()]))


def _check_alike(table: XiTable, first: XiTable) -> None:
    if table.content != first.content:
        raise InputError(
            f"{table.place} has {table.content}, and {first.place} has {first.content}. All mocks "
            "need the same bins."
        )
    if table.edges is not None and first.edges is not None:
        if not np.allclose(table.edges, first.edges, rtol=1e-6, atol=1e-12):
            raise InputError(
                f"{table.place} has other edges than {first.place}. All mocks need the same bins."
            )
        return
    # The mean separation of a bin's pairs differs a little from mock to mock.
    gaps = np.diff(first.separations)
    room = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps)) / 4
    if (far := ~(np.abs(table.separations - first.separations) <= room)).any():
        ours, theirs = table.separations[far][0], first.separations[far][0]
        raise InputError(
            f"{table.place} has {table.axis} = {ours:g} where {first.place} has {theirs:g}. All "
            "mocks need the same bins."
        )
