"""What a file says of a column beside its values, in the many places where formats say it."""

import functools
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from covflow.errors import InputError

_VAGUE_KEYS = ("missing", "missing values", "fill_value", "fillvalue", "blank")
NULL_KEYS = (
    *("_fillvalue", "missing_value", "missing value", "null", "null_value", "tnull", "nodata"),
    *("bad_data", *_VAGUE_KEYS),
)
_UNIT_KEYS = ("unit", "units", "tunit", "bunit")
_BRACKETED = r"(\[[^]]*\]|\((?:[^()]|\([^()]*\))*\)[^\s,;|]*)"
# In free text, only what has one of these words is taken for a unit.
_UNIT_WORD = re.compile(
    r"(?i)(?<![a-z])(([cp]?[kmg]|kilo|mega|giga)?(pc|parsecs?)h?|deg(rees?)?|sr|rad(ians?)?|mas"
    r"|arc ?(min|sec)[a-z]*|hourangle|hours?|hrs?|[kc]?m(?= ?/ ?s|[ .]?s\^?-1))(?![a-z])"
    r"|°|^(h|c?m|km|au|lyr)$"
)

_MAY_HAVE_UNIT = re.compile(r"(?i)pc|parsec|deg|rad|arc|hour|°|\b(sr|mas|hrs?|h|[kc]?ms?|au|lyr)\b")
_BESIDE_UNITS = re.compile(
    r"(?i)littleh|co-?moving|physical|proper|decimal|mathrm|j2000|icrs|sec|sq|per|rm|in|to|[ehsx]"
)
_KEY_FORMS = ("{0}_{1}", "{0}.{1}", "{1}_{0}")
_SUBJECT = r"(?:positions?|pos|coordinates?|coords|lengths?|distances?|angles?|xyz)"
_OF_ALL_COLUMNS = re.compile(rf"({_SUBJECT}[ _]?)?units?|units?[ _](of )?{_SUBJECT}")
_CLAUSE = re.compile(
    r"(?:^|[,;.])([^;.]{1,60}?)(?:\bin (?:units of )?|[:=]\s*)([^,;]+?)\.?(?=[,;]|$)"
)
_FILLERS = {"all", "the", "and", "is", "are", "given", "comoving"}


class Declared(NamedTuple):
    """A stored value is missing if it is among `nulls`, and else means scale × value + offset."""

    unit: str = ""
    nulls: tuple[float, ...] = ()
    scale: float = 1
    offset: float = 0

    def gaps(self, stored: np.ndarray) -> list[np.ndarray]:
        if not self.nulls or stored.dtype.kind not in "iuf":
            return []
        with np.errstate(over="ignore"):
            return [stored == null for null in self.nulls]


def numbers(value: Any) -> tuple[float, ...]:
    """Those that a card or an attribute holds, even as text. Whole ones are integers."""
    found = []
    for item in () if value is None else np.ravel(value).tolist():
        try:
            number = float(item)
        except (TypeError, ValueError):
            continue
        if not isinstance(item, bool):
            exact = item if re.fullmatch(r"[-+]?\d+", _text(item)) else number
            found.append(int(exact) if number.is_integer() and abs(number) <= 2**64 else number)
    return tuple(found)


def _nulls(key: str, value: Any) -> list[float]:
    """After a vague word, a small number is more likely a count or a default."""
    return [null for null in numbers(value) if key not in _VAGUE_KEYS or not 0 <= null < 99]


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def _unit(value: Any) -> str:
    """Simulation codes also keep numbers under that name, in systems of their own."""
    is_text = np.size(value) == 1 and isinstance(np.ravel(value)[0], str | bytes)
    return _text(value) if is_text else ""


def _folded(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    return {_text(key).casefold(): value for key, value in attributes.items()}


def _first_unit(candidates: Iterable[str]) -> str:
    for candidate in candidates:
        enclosed = re.fullmatch(r"\[(.*)\]|\((.*)\)", candidate)
        unit = (enclosed[1] or enclosed[2] or "") if enclosed else candidate
        rest, words = _UNIT_WORD.subn("", unit)
        if words and not re.search("[A-Za-z]", _BESIDE_UNITS.sub("", rest)):
            return unit
    return ""


def _fits(unit: str, column: str, names: Iterable[str]) -> bool:
    """Whether a unit that is given for a whole table is that of this column."""
    name = column.casefold()
    if name in ("ra", "dec"):
        return bool(re.search("(?i)deg|rad", unit))
    is_axis = name in ("x", "y", "z") and "x" in map(str.casefold, names)
    return "pc" in unit.casefold() and (is_axis or bool(re.match("pos|coord|xyz", name)))


def unit_in_name(column: str) -> str:
    """
    >>> [unit_in_name(name) for name in ("ra (rad)", "x[kpc/h]", "DEC_RAD", "n(z)", "x_pc")]
    ['rad', 'kpc/h', 'RAD', '', '']
    """
    suffix = re.findall(r"(?i)_(rad|radians|kpc(?:_?h)?)$", column)
    return _first_unit([*re.findall(_BRACKETED, column), *suffix])


def from_attributes(attributes: Mapping[Any, Any], unit: str, column: str) -> Declared:
    """From a column's own attributes, as netCDF names them. `unit` is what its table says."""
    own = _folded(attributes)
    units = [*(_unit(own[key]) for key in _UNIT_KEYS if key in own), unit, unit_in_name(column)]
    return Declared(
        next(filter(None, units), ""),
        tuple(null for key in NULL_KEYS if key in own for null in _nulls(key, own.get(key))),
        *(numbers(own.get("scale_factor"))[:1] or (1,)),
        *(numbers(own.get("add_offset"))[:1] or (0,)),
    )


def unit_among(
    attributes: Mapping[Any, Any], name: str, names: Iterable[str], *, ordered: bool = True
) -> str:
    """From the attributes of a whole table, whose columns are `names`."""
    shared, order = _folded(attributes), list(names)
    keys = [form.format(name.casefold(), key) for key in _UNIT_KEYS for form in _KEY_FORMS]
    if ordered:
        place = order.index(name)
        keys += [f"tunit{place + 1}", f"field_{place}_unit", f"field_{place}_units"]
        for key in _UNIT_KEYS:
            if key in shared and np.shape(shared[key]) == (len(order),):
                return _unit(shared[key][place])
    general = [_unit(value) for key, value in shared.items() if _OF_ALL_COLUMNS.fullmatch(key)]
    units = [_unit(shared[key]) for key in keys if key in shared]
    units += [unit for unit in general if _fits(_first_unit([unit]), name, order)]
    return next(filter(None, units), "")


@functools.lru_cache(maxsize=1)
def astropy_units(header: str, path: str) -> dict[str, str]:
    """From the YAML that astropy writes into ECSV, HDF5 and Parquet files."""
    columns = re.search(r"(?m)^datatype:.*(\n[- ].*)*", header)
    if not columns or "unit" not in columns[0]:
        return {}
    import yaml

    try:  # this loader makes nothing but text, lists and dicts
        listed = yaml.load(columns[0], getattr(yaml, "CBaseLoader", yaml.BaseLoader))["datatype"]
        return {column["name"]: str(column.get("unit", "")) for column in listed}
    except (yaml.YAMLError, KeyError, TypeError, AttributeError):
        raise InputError(
            f"{path}: astropy's list of the columns and their units is damaged. Write it again."
        ) from None


def from_header(lines: list[str], names: list[str], column: str, delimiter: str) -> Declared:
    """From the lines above the rows of a text file."""
    place, name = names.index(column), re.escape(column)
    if len(set(map(str.casefold, names))) == len(names):
        name = f"(?i:{name})"
    units, general, nulls = [], [], []
    for whole_line in reversed(lines[-1000:]):
        line = re.sub(r"^\s*(?:[#%!]+|//)", "", whole_line).strip()
        if null := re.fullmatch(rf"(?i)({'|'.join(NULL_KEYS)})\s*[:=](.*)", line):
            nulls += _nulls(null[1].lower(), null[2])
        if not _MAY_HAVE_UNIT.search(line):
            continue
        # After the name: "ra [rad] dec [rad]".
        units += re.findall(rf"(?<![^\s,;|]){name}\s*{_BRACKETED}", line)
        # A line for each column: "1 ra right ascension [rad]", or "ra: right ascension [rad]".
        if key := re.match(rf"(?:(?i:col(?:umn)? ?)?{place + 1}[:.)]?|{name}\s*:)\s+(\D.*)", line):
            brackets = re.findall(_BRACKETED, key[1])
            units += brackets if len(brackets) == 1 else []
        units += _row_of_units(line, names, delimiter)[place : place + 1]
        # In words: "positions in kpc/h", "ra, dec in radians", or "ra: rad".
        for subject, unit in _CLAUSE.findall(line[:300]):
            words = [w for w in re.findall(r"\w+", subject.casefold()) if w not in _FILLERS]
            if column.casefold() in words and set(words) <= set(map(str.casefold, names)):
                units += [unit] * (not unit[0].isdigit())
            elif all(re.fullmatch(f"{_SUBJECT}|units?", word) for word in words or ["?"]):
                general += [unit] * _fits(unit, column, names)
    return Declared(unit_in_name(column) or _first_unit(units + general), tuple(nulls))


def _row_of_units(line: str, names: list[str], delimiter: str) -> list[str]:
    line = re.sub(r"(?i)^units?\s*[:=]\s*", "", line).replace('"', "")
    split = [line.split(each) for each in (delimiter, ",") if each != " " and each in line]
    for cells in (*split, re.findall(rf"(?:{_BRACKETED[1:-1]}|\S)+", line)):
        cells = [cell.strip() for cell in cells]
        others = [cell for cell in cells if not _first_unit([cell])]
        words = [cell for cell in others if not re.fullmatch(r"\W*|1|[(\[].*|.*/.*", cell)]
        # Words make it a title or the header. A short row leaves out the units of the last columns.
        fits = len(cells) == len(names) or (1 < len(cells) < len(names) and not others)
        if fits and len(words) < len(cells) - len(others) and cells != names:
            return cells
    return []
