"""What one table of a workflow takes from another."""

from collections.abc import Mapping
from typing import Any

from covflow.catalogs.source import Source


def inherited(source: Source, own: Mapping[str, Any]) -> dict[str, Any]:
    """The keys that randoms which set `own` take from these mocks.

    Randoms have no velocities, and how one text file is spelled says nothing of another.
    """
    keys = ["weight", "select", "hdu", "group", "properties"]
    if "position" not in own and "sky" not in own:
        keys += ["position", "sky"]
    if "sky" not in own:
        keys += ["box_size", "slab"]
    return source.model_dump(include=set(keys) - set(own), exclude_defaults=True)
