"""Catalogues that PINOCCHIO splits over `name.out.0`, `name.out.1`, ..."""

import glob
import re

from covflow import files
from covflow.catalogs.reading.formats.table import UnreadableFile

_PART = re.compile(r"(.*\.(?:catalog|plc)\.out)\.([0-9]+)", re.DOTALL)


def whole_name(path: str) -> str:
    """The name of the catalogue that a file is a part of, or the file's own.

    >>> whole_name("pinocchio.r7.plc.out.12"), whole_name("mock.12")
    ('pinocchio.r7.plc.out', 'mock.12')
    """
    match = _PART.fullmatch(path)
    return match[1] if match else path


def find_parts(path: str) -> list[str]:
    """The files of a catalogue: `path` itself, or if there is no such file its numbered parts."""
    if not path.endswith(".out") or files.expand(path):
        return [path]
    found = files.expand(f"{glob.escape(path)}.[0-9]*")
    numbers = sorted(int(match[2]) for match in map(_PART.fullmatch, found) if match)
    for expected, number in enumerate(numbers):
        if number != expected:
            raise UnreadableFile(f"{path}.{expected} is missing, though {path}.{number} is there.")
    return [f"{path}.{number}" for number in numbers] or [path]
