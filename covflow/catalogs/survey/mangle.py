"""Masks in mangle's polygon format (Hamilton & Tegmark 2004), and their files.

A polygon is the intersection of caps. A cap is an axis and a number cm: the directions with
1 − cos θ < cm from the axis or, where cm is negative, those with 1 − cos θ ≥ −cm.
"""

import contextlib
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from covflow.catalogs.survey.healpix import PixelMask, pixel_directions, pixel_radius
from covflow.errors import InputError
from covflow.jit import inline, jit

_FINEST_NSIDE = 1 << 22  # pixels of 0.05 arcseconds


class Polygons(NamedTuple):
    """Polygon i has the rows `starts[i]:starts[i + 1]` of `axes` and `cm`."""

    starts: np.ndarray
    axes: np.ndarray
    cm: np.ndarray
    weights: np.ndarray


class Cover(NamedTuple):
    """Nested pixel i may meet the ascending polygons `members[firsts[i]:firsts[i + 1]]`."""

    nside: int
    pixels: np.ndarray
    firsts: np.ndarray
    members: np.ndarray

    @property
    def crowding(self) -> float:
        return len(self.members) / len(self.pixels)

    def ceiling(self, polygons: Polygons) -> PixelMask:
        highest = np.maximum.reduceat(polygons.weights[self.members], self.firsts[:-1])
        return PixelMask(self.nside, "nested", self.pixels, highest)


class PolygonMask:
    """Weighted polygons. Where they overlap, the later one holds, as in mangle's balkanize.

    They are covered with HEALPix pixels, each with a list of the polygons that may reach it.
    The cover shrinks onto a footprint however small, so few drawn points are rejected.
    """

    def __init__(self, polygons: Polygons, path: str) -> None:
        self._polygons = polygons
        coarse, self._cover = _coarse_and_fine(polygons, path)
        self._fine = self._proposal = self._cover.ceiling(polygons)
        if coarse is not self._cover:
            # Stores of format 1 hold points from the coarse cover, so it stays unless it is slow.
            ceiling = coarse.ceiling(polygons)
            yielding = self._fine.ceiling_area / ceiling.ceiling_area
            if yielding >= (0.02 if coarse.crowding < 100 else 0.2):
                self._proposal = ceiling
        self.peak, self.ceiling_area = self._proposal.peak, self._proposal.ceiling_area

    def weight(self, directions: np.ndarray) -> np.ndarray:
        found = _last_holding(directions, self._fine.find(directions), self._cover, self._polygons)
        return np.where(found >= 0, self._polygons.weights[found], 0.0)

    def propose(self, uniform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._proposal.propose(uniform)

    def bounds(self) -> np.ndarray:
        return self._proposal.bounds()


@inline
def _holds(polygons: Polygons, polygon: int, directions: np.ndarray, point: int) -> bool:
    starts, axes, cm, _ = polygons
    for cap in range(starts[polygon], starts[polygon + 1]):
        # Half the squared chord is 1 − cos θ, and keeps its precision in tiny caps.
        versine = 0.0
        for axis in range(3):
            versine += 0.5 * (directions[point, axis] - axes[cap, axis]) ** 2
        if (versine >= cm[cap]) if cm[cap] >= 0 else (versine < -cm[cap]):
            return False
    return True


@jit
def _last_holding(
    directions: np.ndarray, places: np.ndarray, cover: Cover, polygons: Polygons
) -> np.ndarray:
    """For each direction, the last polygon that holds it among those of its place, or -1."""
    found = np.full(len(directions), -1)
    for point, place in enumerate(places):
        if place >= 0:
            for entry in range(cover.firsts[place + 1] - 1, cover.firsts[place] - 1, -1):
                if _holds(polygons, cover.members[entry], directions, point):
                    found[point] = cover.members[entry]
                    break
    return found


@jit
def _hand_down(
    centres: np.ndarray,
    firsts: np.ndarray,
    members: np.ndarray,
    polygons: Polygons,
    kept: np.ndarray,
    sizes: np.ndarray,
) -> None:
    """List in `kept` the polygons of each child's parent that hold its centre, if any weighs."""
    children = len(centres) // (len(firsts) - 1)
    end = 0
    for child in range(len(centres)):
        start, has_weight = end, False
        for entry in range(firsts[child // children], firsts[child // children + 1]):
            if _holds(polygons, members[entry], centres, child):
                kept[end] = members[entry]
                end += 1
                has_weight |= polygons.weights[members[entry]] > 0
        end = end if has_weight else start
        sizes[child] = end - start


def _widened(cm: np.ndarray, margin: float) -> np.ndarray:
    """Caps that also hold everything within `margin` radians of the given ones."""
    sign = np.sign(cm)
    angle = 2 * np.arcsin(np.sqrt(np.minimum(np.abs(cm) / 2, 1))) + sign * margin
    whole_sphere = np.where(cm > 0, angle >= np.pi, angle < 0)
    return np.where(whole_sphere, 3.0, sign * 2 * np.sin(angle / 2) ** 2)


def _covers(polygons: Polygons, path: str) -> Iterator[Cover]:
    """Ever finer ones, from NSIDE 1."""
    members = np.arange(len(polygons.weights), dtype=np.int32)
    nside, pixels, firsts = 1, np.arange(12), np.array([0, len(members)])
    while nside <= _FINEST_NSIDE:
        wider = polygons._replace(cm=_widened(polygons.cm, pixel_radius(nside)))
        kept = np.empty(len(members) * (12 if nside == 1 else 4), np.int32)
        sizes = np.empty(len(pixels), np.int64)
        centres = pixel_directions(pixels, nside, "nested")
        _hand_down(centres, firsts, members, wider, kept, sizes)
        pixels, firsts = pixels[sizes > 0], np.append(0, np.cumsum(sizes[sizes > 0]))
        if not len(pixels):
            raise InputError(f"{path}: no polygon has both area and weight, so the mask is empty.")
        members = kept[: firsts[-1]].copy()
        yield Cover(nside, pixels, firsts, members)
        nside, pixels = 2 * nside, (4 * pixels[:, np.newaxis] + np.arange(4)).ravel()


def _coarse_and_fine(polygons: Polygons, path: str) -> tuple[Cover, Cover]:
    """The first cover with many entries, and the first from there on that fits the polygons."""
    count, before, coarse = len(polygons.weights), np.inf, None
    for cover in _covers(polygons, path):
        entries = len(cover.members)
        if coarse is None and entries >= 30_000 + 8 * count:
            coarse = cover
        # A polygon's entries multiply only once the pixels are smaller than it.
        fits = entries >= min(1.5 * before, 1_000_000 + 12 * count) and cover.crowding <= 12
        if coarse is not None and (fits or entries > 1_000_000 + 32 * count):
            break
        before = entries
    return coarse or cover, cover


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
