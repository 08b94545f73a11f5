"""The workflow file as text: writing the template, reading one, and the paths that it names."""

import re
import tomllib
from importlib import resources
from pathlib import Path
from typing import Any, TypeVar

from covflow.catalogs.reading.formats.decoding import decode_text
from covflow.errors import InputError
from covflow.files import Location, open_binary, resolve
from covflow.settings import Settings


def write_template(name: str) -> Path:
    path = Path(name if name.endswith(".toml") else f"{name}.toml")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(resources.files(__package__).joinpath("template.toml").read_bytes())
    except FileExistsError as error:
        raise InputError(f"{error.filename} exists already. Choose another name.") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}.") from None
    return path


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


AnySettings = TypeVar("AnySettings", bound=Settings)


def with_absolute_paths(settings: AnySettings, folder: str) -> AnySettings:
    """Resolve the keys that each table lists in `PATH_KEYS` against the workflow's folder."""
    changes: dict[str, Any] = {}
    for key, value in settings:
        if isinstance(value, Settings):
            changes[key] = with_absolute_paths(value, folder)
        elif isinstance(value, str) and key in settings.PATH_KEYS:
            changes[key] = resolve(value, folder)
    changed = {key: value for key, value in changes.items() if value != getattr(settings, key)}
    return settings.model_copy(update=changed)
