"""mangle's polygon format, in text."""

import contextlib
import re
from collections.abc import Iterable

import numpy as np

from covflow.catalogs.survey.mangle import Polygons
from covflow.errors import InputError

_FORM = "'polygon N ( N caps, W weight, ...):'"
_CAP = "a cap, that is a unit vector x y z and 1 − cos θ, with decimal points"
_COUNT = re.compile(r"(\d+)\s+polygons?\b", re.IGNORECASE)
_HEADING = re.compile(r"polygon\s+-?\d+\s*\(", re.IGNORECASE)
_CAPS = re.compile(r"\(\s*(\d+)\s+caps?\b(?:\s*,\s*(\S+)\s+weight)?", re.IGNORECASE)
_LATER_WEIGHT = re.compile(r"(?:,\s+|\s)(\S+)\s+weight|weight", re.IGNORECASE)


def parse_polygons(chunks: Iterable[bytes], path: str) -> Polygons:
    """Read the polygons that follow any free text and keywords, from runs of whole lines."""
    announced = None
    sizes: list[int] = []
    weights: list[float] = []
    tables = [np.empty((0, 4))]
    number = lacking = 0
    for chunk in chunks:
        caps: dict[int, str] = {}  # by the number of the line
        for whole_line in chunk.decode(errors="replace").split("\n")[:-1]:
            number += 1
            if not (line := whole_line.partition("#")[0].strip()):
                continue
            if lacking:
                caps[number] = line
                lacking -= 1
            elif _HEADING.match(line) and (heading := _heading(line)):
                lacking = heading[0]
                sizes.append(lacking)
                weights.append(heading[1])
            elif weights or _HEADING.match(line) or _CAPS.search(line):  # this is no free text
                _caps(caps, path)  # which may hold an earlier fault
                remedy = "('poly2poly -op' converts mangle's other formats)"
                raise _bad_line(path, number, f"{_FORM} with a weight of 0 or more {remedy}", line)
            elif match := _COUNT.match(line):
                announced = int(match[1])
        tables.append(_caps(caps, path))
    if not weights:
        raise InputError(
            f"{path}: found neither a HEALPix map in FITS nor mangle polygons. Convert mangle's "
            "other formats with 'poly2poly -op'."
        )
    if lacking:
        raise InputError(f"{path}: the file ends within a polygon. Is it cut short?")
    if announced not in (None, len(weights)):
        raise InputError(
            f"{path}: the file announces {announced:,} polygons and holds {len(weights):,}. "
            "If none is lost, correct the count."
        )
    table = np.concatenate(tables)
    axes = table[:, :3] / np.linalg.norm(table[:, :3], axis=1, keepdims=True)
    return Polygons(np.cumsum([0, *sizes]), axes, table[:, 3].copy(), np.array(weights))


def _number(word: str) -> float:
    """NaN, which no check passes, for what is not a number. Fortran writes 1.0D+03."""
    try:
        return float(word.lower().replace("d", "e").replace("−", "-"))
    except ValueError:
        return np.nan


def _bad_line(path: str, number: int, expected: str, line: str) -> InputError:
    return InputError(f"{path}: line {number} should be {expected}: {line!r:.90}")


def _heading(line: str) -> tuple[int, float] | None:
    """The number of caps, and the weight, which is 1 unless it is given."""
    if not (caps := _CAPS.search(line)):
        return None
    word = caps[2]
    if word is None:
        later = _LATER_WEIGHT.search(line, caps.end())
        word = later[1] or "" if later else "1"
    weight = _number(word)
    return (int(caps[1]), weight) if 0 <= weight < np.inf else None


def _caps(lines: dict[int, str], path: str) -> np.ndarray:
    table = np.empty((0, 4))
    with contextlib.suppress(ValueError):
        table = np.loadtxt(list(lines.values()), ndmin=2) if lines else table
    if table.shape != (len(lines), 4):
        rows = [[_number(word) for word in line.split()] for line in lines.values()]
        table = np.array([row if len(row) == 4 else [np.nan] * 4 for row in rows])
    with np.errstate(over="ignore"):
        sound = (np.abs((table[:, :3] ** 2).sum(axis=1) - 1) < 1e-2) & np.isfinite(table[:, 3])
    if not sound.all():
        number = list(lines)[sound.argmin()]
        raise _bad_line(path, number, _CAP, lines[number])
    return table
