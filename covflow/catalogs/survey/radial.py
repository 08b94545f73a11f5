"""How the density of a survey falls with distance, and the tables of n(z) that give it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from covflow.catalogs.filecache import once_per_file
from covflow.catalogs.reading.tables import SmallTable
from covflow.errors import InputError

_THINNEST = 4096  # a table is cut into about this many shells

REDSHIFT = ("z", "redshift", "zmid", "zcen", "zcent", "zcenter", "zcentre", "zc", "zmean", "zbin")
_LOW = ("zlow", "zmin", "zlo", "zlower", "zleft", "zstart", "lowz", "minz")
_HIGH = ("zhigh", "zmax", "zhi", "zupper", "zup", "zright", "zend", "highz", "maxz")
_DENSITY = ("nbar", "nbarz", "density", "numberdensity", "ndens", "dens", "dndv")
_PER_REDSHIFT = ("dndz", "dndzdomega")
_COUNTS = ("nbin", "counts", "count", "ngal", "ngals", "nobj", "number", *_PER_REDSHIFT)
_EITHER = ("nz", "nofz", "n")


@dataclass(frozen=True, eq=False)
class RadialProfile:
    """A density that is constant between each pair of ascending distances in `edges`."""

    edges: np.ndarray
    density: np.ndarray

    @property
    def volumes(self) -> np.ndarray:
        """Per steradian."""
        return np.diff(self.edges**3) / 3

    def __call__(self, distance: np.ndarray) -> np.ndarray:
        return np.pad(self.density, 1)[np.searchsorted(self.edges, distance, "right")]

    def within(self, near: float, far: float) -> "RadialProfile | None":
        """The populated part of a range of distances, if there is one."""
        edges = np.clip(self.edges, near, far)
        populated = np.flatnonzero((np.diff(edges) > 0) & (self.density > 0))
        if not len(populated):
            return None
        first, last = populated[0], populated[-1] + 1
        return RadialProfile(edges[first : last + 1], self.density[first:last])

    def widened(self, margin: float) -> "RadialProfile":
        """Coarser shells whose density is no less than any within `margin`."""
        steps = int(np.ceil(np.ptp(self.edges) / margin))
        edges = self.edges[0] + margin * np.arange(-1, steps + 2)
        last = len(self.density) - 1
        inner = np.clip(np.searchsorted(self.edges, edges[:-1] - margin) - 1, 0, last)
        outer = np.clip(np.searchsorted(self.edges, edges[1:] + margin) - 1, 0, last)
        highest = [self.density[a : b + 1].max() for a, b in zip(inner, outer, strict=True)]
        return RadialProfile(edges, np.array(highest))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Independent distances: the number within r is piecewise linear in r³."""
        enclosed = np.append(0, np.cumsum(self.density * self.volumes))
        return np.cbrt(np.interp(rng.random(count) * enclosed[-1], enclosed, self.edges**3))


def shells_from_table(
    chosen: np.ndarray, path: str, distance: Callable[[np.ndarray], np.ndarray], *, counts: bool
) -> RadialProfile:
    """From rows of (z, n), which are interpolated linearly, or of (z_low, z_high, n).

    With `counts`, n is a number of objects per unit of redshift or per bin, and otherwise a
    comoving density.
    """
    _refuse(~np.isfinite(chosen) | (chosen < 0), chosen, path, "all must be 0 or more")
    values = chosen[:, -1]
    if chosen.shape[1] == 2:
        nodes = chosen[:, 0]
        _refuse(np.diff(nodes, prepend=-1) <= 0, chosen, path, "z must rise from row to row")
        if len(nodes) < 2:
            raise InputError(f"{path}: n(z) needs two or more rows to interpolate between.")
        at_start, at_end = values[:-1], values[1:]
    else:
        low, high = chosen[:, 0], chosen[:, 1]
        # Edges computed in floating point may overlap their neighbours by rounding.
        backwards = (high <= low) | (low < np.append(0, high[:-1]) * (1 - 1e-6))
        _refuse(backwards, chosen, path, "the bins must rise and not overlap")
        nodes = np.maximum.accumulate(chosen[:, :2].ravel())
        at_start = np.zeros(len(nodes) - 1)  # every other interval is the gap between two bins
        at_start[::2] = values / (high - low) if counts else values
        at_end = at_start

    pieces = max(1, _THINNEST // len(at_start))
    redshifts = np.linspace(nodes[:-1], nodes[1:], pieces, endpoint=False, axis=1)
    redshifts = np.append(redshifts, nodes[-1])
    levels = (at_start + np.outer((np.arange(pieces) + 0.5) / pieces, at_end - at_start)).T.ravel()
    try:
        edges = distance(redshifts)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    thick = np.diff(edges) > 0
    shells = RadialProfile(np.append(edges[0], edges[1:][thick]), levels[thick])
    if counts:
        return RadialProfile(
            shells.edges, shells.density * np.diff(redshifts)[thick] / shells.volumes
        )
    return shells


def _refuse(bad: np.ndarray, chosen: np.ndarray, path: str, rule: str) -> None:
    if bad.any():
        row = np.argwhere(bad)[0, 0]
        values = ", ".join(f"{value:g}" for value in chosen[row])
        raise InputError(f"{path}: data row {row + 1} of n(z) has {values}; {rule}.")


@once_per_file
def read_nz(path: str, numbers: tuple[int, ...] | None, counts: bool) -> np.ndarray:
    """Rows of (z, n) or of (z_low, z_high, n).

    The columns are those with these `numbers`, from 1, or else those that names or layout point to.
    """
    table = SmallTable(path)
    if numbers is None:
        columns = _by_name(table, counts)
    elif max(numbers) > len(table.names):
        raise InputError(
            f"{path}: nz_columns names column {max(numbers)}, and there are {len(table.names)}."
        )
    else:
        columns = [number - 1 for number in numbers]
    rows = table.numbers(columns)
    if not counts:
        if table.units[columns[-1]] and "pc" not in table.units[columns[-1]].lower():
            raise _other_kind(table, columns[-1], counts)
        rows[:, -1] *= table.in_mpc_h(columns[-1], -3)
    elif len(columns) == 3 and table.words[columns[-1]] in _PER_REDSHIFT:
        widths = rows[:, 1] - rows[:, 0]
        if not np.allclose(widths, widths[0], rtol=1e-6, atol=0):  # counts have no scale
            rows[:, -1] *= widths
    return rows


def _by_layout(table: SmallTable) -> list[int] | None:
    if len(table.numeric) == 2:
        return table.numeric
    if len(table.numeric) >= 4:
        middle, low, high = table.numbers(table.numeric[:3]).T
        if np.all((low < middle) & (middle < high)):
            return table.numeric[1:4]  # z_mid, z_low, z_high, n, as BOSS and DESI write it
    return None


def _by_name(table: SmallTable, counts: bool) -> list[int]:
    usual = _by_layout(table)  # which fills in what the names leave open
    low, high, middle = table.find(*_LOW), table.find(*_HIGH), table.find(*REDSHIFT)
    if low is not None and high is not None:
        redshifts = [low, high]
    elif usual and len(usual) == 3:
        redshifts = usual[:2]
    elif usual:
        # A title of two words looks like a header, so the numbers must bear out a z in last place.
        swapped = middle == usual[1] and np.all(np.diff(table.numbers([middle])[:, 0]) > 0)
        return _checked(table, usual[::-1] if swapped else usual, counts)
    else:
        redshifts = [] if middle is None else [middle]
    value = table.find(*(_COUNTS if counts else _DENSITY))
    if value is None:
        value = table.find(*_EITHER)
        # Among names in lower case, N is a number of objects.
        if value is not None and table.names[value] == "N" and not "".join(table.names).isupper():
            value = value if counts else None
    others = [column for column in table.numeric if column not in (*redshifts, middle)]
    if value is None and usual and len(usual) == 3 and redshifts == usual[:2]:
        value = usual[2]
    elif value is None and len(others) == 1:
        value = others[0]
    if value is None or not redshifts:
        raise InputError(
            f"{table.path}: cannot tell which of its {len(table.names)} columns are z and n. Set "
            "nz_columns in [geometry] to those of [z, n] or of [z_low, z_high, n], counting from 1."
        )
    return _checked(table, [*redshifts, value], counts)


def _checked(table: SmallTable, columns: list[int], counts: bool) -> list[int]:
    value = columns[-1]
    if counts:
        wrong = table.words[value] in _DENSITY or "pc" in table.units[value].lower()
    else:
        wrong = table.words[value] in _COUNTS or (len(columns) == 3 and table.names[value] == "N")
    if wrong:
        raise _other_kind(table, value, counts)
    return columns


def _other_kind(table: SmallTable, column: int, counts: bool) -> InputError:
    content, kind = ("a density", "density") if counts else ("numbers of objects", "counts")
    return InputError(
        f"{table.path}: by its header, column {table.names[column]} holds {content}. Set nz_kind = "
        f'"{kind}" in [geometry], or choose the columns with nz_columns.'
    )
