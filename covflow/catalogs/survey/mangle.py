"""Masks in mangle's polygon format (Hamilton & Tegmark 2004).

A polygon is the intersection of caps. A cap is an axis and a number cm: the directions with
1 − cos θ < cm from the axis or, where cm is negative, those with 1 − cos θ ≥ −cm.
"""

import re
from dataclasses import dataclass

import numpy as np

from covflow.catalogs.reading.tables import decode_text
from covflow.catalogs.survey.healpix import PixelMask, pixel_directions, pixel_radius
from covflow.errors import InputError
from covflow.files import open_binary
from covflow.jit import jit

_FINEST_NSIDE = 1 << 22  # pixels of 0.05 arcseconds
_FORM = "'polygon N ( N caps, W weight, ...):'"
_COUNT = re.compile(r"(\d+)\s+polygons?\b", re.IGNORECASE)
_HEADING = re.compile(r"polygon\s+-?\d+\s*\(", re.IGNORECASE)
_CAPS_AND_WEIGHT = re.compile(r"\(\s*(\d+)\s+caps?\s*,\s*(\S+)\s+weight", re.IGNORECASE)


@dataclass(frozen=True)
class Polygons:
    """Polygon i has the rows `starts[i]:starts[i + 1]` of `axes` and `cm`."""

    starts: np.ndarray
    axes: np.ndarray
    cm: np.ndarray
    weights: np.ndarray


class PolygonMask:
    """Weighted polygons. Where they overlap, the later one holds, as in mangle's balkanize.

    They are covered with HEALPix pixels, each with a list of the polygons that may reach it.
    The cover shrinks onto a footprint however small, so few drawn points are rejected.
    """

    misread_before: str | None = None

    def __init__(self, polygons: Polygons, path: str) -> None:
        self._polygons = polygons
        nside, pixels, self._members = _cover(polygons)
        if not len(pixels):
            raise InputError(f"{path}: no polygon has both area and weight, so the mask is empty.")
        pixels, firsts = np.unique(pixels, return_index=True)
        self._firsts = np.append(firsts, len(self._members))
        ceilings = np.maximum.reduceat(polygons.weights[self._members], firsts)
        self._cover = PixelMask(nside, "nested", pixels, ceilings)
        self.peak, self.ceiling_area = self._cover.peak, self._cover.ceiling_area

    def weight(self, directions: np.ndarray) -> np.ndarray:
        polygons = self._polygons
        places = self._cover.find(directions)
        low = self._firsts[places]
        high = np.where(places >= 0, self._firsts[places + 1], low)
        found = _last_holding(
            directions, low, high, self._members, polygons.starts, polygons.axes, polygons.cm
        )
        return np.where(found >= 0, polygons.weights[found], 0.0)

    def propose(self, uniform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._cover.propose(uniform)

    def bounds(self) -> np.ndarray:
        return self._cover.bounds()


@jit
def _last_holding(
    directions: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    members: np.ndarray,
    starts: np.ndarray,
    axes: np.ndarray,
    cm: np.ndarray,
) -> np.ndarray:
    """For each direction, the last polygon of `members[low:high]` that holds it, or -1."""
    found = np.full(len(directions), -1)
    for point in range(len(directions)):
        for entry in range(high[point] - 1, low[point] - 1, -1):
            polygon = members[entry]
            for cap in range(starts[polygon], starts[polygon + 1]):
                # Half the squared chord is 1 − cos θ, and keeps its precision in tiny caps.
                versine = 0.0
                for axis in range(3):
                    versine += 0.5 * (directions[point, axis] - axes[cap, axis]) ** 2
                if (versine >= cm[cap]) if cm[cap] >= 0 else (versine < -cm[cap]):
                    break
            else:
                found[point] = polygon
                break
    return found


def _widened(cm: np.ndarray, margin: float) -> np.ndarray:
    """Caps that also hold everything within `margin` radians of the given ones."""
    sign = np.sign(cm)
    angle = 2 * np.arcsin(np.sqrt(np.minimum(np.abs(cm) / 2, 1))) + sign * margin
    whole_sphere = np.where(cm > 0, angle >= np.pi, angle < 0)
    return np.where(whole_sphere, 3.0, sign * 2 * np.sin(angle / 2) ** 2)


def _cover(polygons: Polygons) -> tuple[int, np.ndarray, np.ndarray]:
    """NSIDE and the pairs of a nested pixel and a polygon that may meet, sorted by both."""
    count = len(polygons.weights)
    nside = 1
    pixels, members = np.repeat(np.arange(12), count), np.tile(np.arange(count), 12)
    while True:
        distinct, places = np.unique(pixels, return_inverse=True)
        centres = pixel_directions(distinct, nside, "nested")[places]
        entries = np.arange(len(pixels))
        cm = _widened(polygons.cm, pixel_radius(nside))
        near = (
            _last_holding(
                centres, entries, entries + 1, members, polygons.starts, polygons.axes, cm
            )
            >= 0
        )
        weighted = np.bincount(places[near], polygons.weights[members[near]], len(distinct)) > 0
        kept = near & weighted[places]
        pixels, members = pixels[kept], members[kept]
        if not 0 < len(pixels) < 30_000 + 8 * count or nside == _FINEST_NSIDE:
            order = np.lexsort((members, pixels))
            return nside, pixels[order], members[order]
        nside *= 2
        pixels, members = (4 * pixels[:, np.newaxis] + np.arange(4)).ravel(), members.repeat(4)


def read_mangle(path: str) -> PolygonMask:
    with open_binary(path) as stream:
        return PolygonMask(parse_polygons(decode_text(stream.read(), path), path), path)


def parse_polygons(text: str, path: str) -> Polygons:
    """Read the polygons that follow any free text and keywords."""
    announced = None
    starts, weights = [0], []
    caps: list[list[float]] = []
    for number, whole_line in enumerate(text.splitlines(), start=1):
        line = whole_line.partition("#")[0].strip()
        try:
            if not line:
                continue
            if len(caps) < starts[-1]:
                caps.append(_cap(line))
            elif _HEADING.match(line):
                size, weight = _heading(line)
                starts.append(starts[-1] + size)
                weights.append(weight)
            elif weights or _CAPS_AND_WEIGHT.search(line):  # a damaged heading is no free text
                raise ValueError(f"{_FORM} ('poly2poly -op' converts mangle's other formats)")
            elif match := _COUNT.match(line):
                announced = int(match[1])
        except ValueError as expected:
            raise InputError(f"{path}: line {number} should be {expected}: {line!r:.90}") from None
    if not weights:
        raise InputError(
            f"{path}: found neither a HEALPix map in FITS nor mangle polygons. Convert mangle's "
            "other formats with 'poly2poly -op'."
        )
    if len(caps) < starts[-1]:
        raise InputError(f"{path}: the file ends within a polygon. Is it cut short?")
    if announced not in (None, len(weights)):
        raise InputError(
            f"{path}: the file announces {announced:,} polygons and holds {len(weights):,}. "
            "If none is lost, correct the count."
        )
    table = np.array(caps).reshape(-1, 4)
    axes = table[:, :3] / np.linalg.norm(table[:, :3], axis=1, keepdims=True)
    return Polygons(np.array(starts), axes, table[:, 3].copy(), np.array(weights))


def _number(word: str) -> float:
    """NaN, which no check passes, for what is not a number. Fortran writes 1.0D+03."""
    try:
        return float(word.lower().replace("d", "e").replace("−", "-"))
    except ValueError:
        return np.nan


def _heading(line: str) -> tuple[int, float]:
    match = _CAPS_AND_WEIGHT.search(line)
    if not match or not 0 <= _number(match[2]) < np.inf:
        raise ValueError(f"{_FORM} with a weight of 0 or more")
    return int(match[1]), _number(match[2])


def _cap(line: str) -> list[float]:
    cap = [_number(word) for word in line.split()]
    if len(cap) == 4:
        x, y, z, cm = cap
        if abs(x * x + y * y + z * z - 1) < 1e-2 and abs(cm) < np.inf:
            return cap
    raise ValueError("a cap, that is a unit vector x y z and 1 − cos θ, with decimal points")
