"""From the unit that a file declares to the one that covflow works in."""

import math
import re
from typing import Literal, NamedTuple

import numpy as np

SPEED_OF_LIGHT = 299_792.458  # km/s

Quantity = Literal["angle", "length", "velocity", "redshift"]
USUAL = {"angle": "degrees", "length": "Mpc/h", "velocity": "km/s", "redshift": "no unit"}

_REMARKS = re.compile(
    r"(?i)\b(co-?moving|com|decimal|in|j2000(\.0)?|icrs|fk5|equatorial|peculiar|redshift|z|none"
    r"|null|n/?a|unknown|undefined|(unit|dimension)less|unscaled|no units?)\b|^\s*(1|-+|\?)\s*$"
    r"|-?\d+ ?(-|to|\.\.) ?\+?\d\d+"  # a range
)
_PREFIXES = {"": 0, "k": 3, "kilo": 3, "m": 6, "mega": 6, "g": 9, "giga": 9}
_PER_H = r"/h|h-1|h\^-1|1/h"


class Conversion(NamedTuple):
    """It divides where a user would, so that `POS / 1000` and kpc/h give the same bits."""

    times: float = 1
    over: float = 1
    lacks_h: bool = False

    @property
    def changes(self) -> bool:
        return self.times != self.over

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if not self.changes:
            return values
        return values.astype(np.float64) * self.times / self.over


_ANGLES = {
    "d|degs?|degrees?|°|degrees?(east|north)": Conversion(),
    "rads?|radians?": Conversion(180 / math.pi),
    "arcmin(ute)?s?": Conversion(1, 60),
    "arcsec(ond)?s?": Conversion(1, 3600),
    "mas": Conversion(1, 3_600_000),
    "h|hrs?|hours?|hourangle": Conversion(15),
}
_METRES = {"km": 1, "m": 1000, "cm": 100_000}


def _squeezed(unit: str) -> str:
    """In lower case, less remarks and all that only separates the parts."""
    unit = _REMARKS.sub("", unit).lower().replace("littleh", "h").replace("**", "^")
    unit = unit.translate(str.maketrans("⁻¹−", "-1-"))
    return re.sub(r"\\(rm|mathrm|,)|(?<!\d)\.|[\s_*$,(){}\[\]]", "", unit)


def is_no_unit(unit: str) -> bool:
    return not _squeezed(unit)


def conversion(unit: str, quantity: Quantity) -> Conversion | None:
    """None if `unit` is not known as a unit of that quantity.

    >>> conversion("h^-1 kpc", "length"), conversion("deg", "length")
    (Conversion(times=1, over=1000, lacks_h=False), None)
    """
    text = _squeezed(unit)
    if not text:
        return Conversion()
    if quantity == "angle":
        return next((to for names, to in _ANGLES.items() if re.fullmatch(names, text)), None)
    if quantity == "length":
        return None if re.search(r"pc[ *.]+h$", unit.strip()) else _length(text)
    speed = re.fullmatch(r"([kc]?m)(/s|/sec|pers|s\^?-1)|kms", text)
    if not speed:
        return None
    return Conversion(
        1, _METRES[speed[1] or "km"] * (SPEED_OF_LIGHT if quantity == "redshift" else 1)
    )


def _length(text: str) -> Conversion | None:
    name = rf"c?(?P<prefix>{'|'.join(_PREFIXES)})(?:pc|parsecs?)"
    # "Mpch" and "Mpc_h" are how names and attributes spell Mpc/h.
    found = re.fullmatch(rf"(?P<before>{_PER_H})?{name}(?P<after>{_PER_H}|h|hinv|perh)?", text)
    if not found or (found["before"] and found["after"]):
        return None
    power = _PREFIXES[found["prefix"]] - 6
    lacks_h = not (found["before"] or found["after"])
    return Conversion(10 ** max(power, 0), 10 ** max(-power, 0), lacks_h)
