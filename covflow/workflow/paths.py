"""The keys of a workflow that name files."""

from typing import Any, TypeVar

from covflow.files import resolve
from covflow.settings import Settings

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
