"""Which columns of a table are the redshifts and the n(z)."""

import numpy as np

from covflow.catalogs.filecache import once_per_file
from covflow.catalogs.reading.tables import SmallTable
from covflow.errors import InputError

REDSHIFT = ("z", "redshift", "zmid", "zcen", "zcent", "zcenter", "zcentre", "zc", "zmean", "zbin")
_LOW = ("zlow", "zmin", "zlo", "zlower", "zleft", "zstart", "lowz", "minz")
_HIGH = ("zhigh", "zmax", "zhi", "zupper", "zup", "zright", "zend", "highz", "maxz")
_DENSITY = ("nbar", "nbarz", "density", "numberdensity", "ndens", "dens", "dndv")
_PER_REDSHIFT = ("dndz", "dndzdomega")
_COUNTS = ("nbin", "counts", "count", "ngal", "ngals", "nobj", "number", *_PER_REDSHIFT)
_EITHER = ("nz", "nofz", "n")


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
