"""Where a run keeps its stores: one for each region, and again for the real catalogue."""

import json

from covflow.errors import InputError
from covflow.store.folder import Folder
from covflow.store.schema import FORMAT_VERSION

OBSERVED = "observed"  # the name of the real catalogue, and of its folder within a run's
REGIONS = "regions"
_LIST = "regions.json"


def region_folder(run_folder: str, region: str | None) -> str:
    return run_folder if region is None else f"{run_folder.rstrip('/')}/{REGIONS}/{region}"


def read_regions(run_folder: Folder) -> list[str]:
    """Those of the latest workflow; none for a run without regions."""
    content = run_folder.read(_LIST)
    if content is None:
        return []
    try:
        listed = json.loads(content)
        version, names = listed["format_version"], [str(name) for name in listed[REGIONS]]
        is_newer = version > FORMAT_VERSION
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{run_folder}/{_LIST} is damaged. Run the workflow again.") from None
    if is_newer:
        raise InputError(f"{run_folder} has format version {version}. Upgrade covflow.")
    return names


def has_regions(run_folder: Folder) -> bool:
    return run_folder.read(_LIST) is not None


def write_regions(run_folder: Folder, names: list[str]) -> None:
    listed = {"format_version": FORMAT_VERSION, REGIONS: names}
    run_folder.write(_LIST, json.dumps(listed).encode(), durable=True)
