"""Reading the text of a workflow file."""

import re
import tomllib
from typing import Any

from covflow.catalogs.reading.tables import decode_text
from covflow.errors import InputError
from covflow.files import Location, open_binary

_LARGEST_FILE = 2**24


def read_toml(path: Location) -> dict[str, Any]:
    with open_binary(path) as file:
        content = file.read(_LARGEST_FILE + 1)
    if len(content) > _LARGEST_FILE:
        raise InputError(f"{path} is over {_LARGEST_FILE >> 20} MB. Is it a workflow file?")
    text = decode_text(content, path)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: brackets are nested too deeply.") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_hint(text, error)}") from None


def _hint(text: str, error: Exception) -> str:
    """The offending line, and the likely cause where an editor has changed what was typed."""
    number = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(number[1]) - 1] if number else ""
    for characters, advice in (
        ("“”‘’„", "Use straight quotes."),
        ("\u00a0\u202f\u200b\ufeff", "It holds an invisible character or a no-break space."),
        ("−–", "Use a plain minus sign."),
        ("\\", "Write paths with / or between single quotes."),
    ):
        if any(character in line for character in characters):
            return f"\n  {line:.200}\n{advice}"
    return f"\n  {line:.200}" if line else ""
