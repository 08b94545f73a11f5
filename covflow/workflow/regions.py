"""Regions, such as galactic caps: one workflow that is counted once for each."""

import re
from typing import Any

from covflow.errors import InputError
from covflow.workflow.ensemble import Ensemble
from covflow.workflow.inheritance import Table

REGION = "{region}"
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_+-]{0,63}")  # it becomes a folder
_NOT_INPUTS = ("reduce", "cluster", "output")


def check_names(regions: tuple[str, ...]) -> None:
    for name in regions:
        if not _NAME.fullmatch(name):
            raise InputError(f"regions: {name!r} cannot name one. Use letters, digits, _, + and -.")
    if len({name.casefold() for name in regions}) < len(regions):
        raise InputError("regions: a name is there twice.")


def for_region(written: Table, region: str | None) -> Table:
    """The tables with the name of the region wherever they say {region}.

    >>> for_region({"mocks": {"files": ["{mock}_{region}.fits"]}}, "NGC")
    {'mocks': {'files': ['{mock}_NGC.fits']}}
    """

    def filled(value: Any, key: str) -> Any:
        if isinstance(value, dict):
            return {name: filled(each, f"{key}.{name}") for name, each in value.items()}
        if isinstance(value, list):
            return [filled(each, key) for each in value]
        if not (isinstance(value, str) and REGION in value):
            return value
        if region is None:
            raise InputError(
                f'{key} has {REGION}, and there are no regions. Add regions = ["NGC", "SGC"] at '
                "the top of the file, before any table."
            )
        return value.replace(REGION, region)

    return {
        key: value if key in _NOT_INPUTS else filled(value, key) for key, value in written.items()
    }


def check_distinct(first: Ensemble, second: Ensemble, prefix: str = "") -> None:
    """Two regions that read the same catalogue would count its points twice."""
    for name, tracer in first.tracers.items():
        for table in ("mocks", "randoms", "shifted", "parent"):
            ours = getattr(tracer, table)
            if ours and ours.files and ours == getattr(second.tracers[name], table):
                key = prefix.rstrip(".") if prefix and table == "mocks" else prefix + table
                raise InputError(
                    f"{key}.files is the same for the regions {first.region} and {second.region}. "
                    f"Put {REGION} in it, or in a select that tells them apart."
                )
        has_one_footprint = first.geometry == second.geometry and not (
            first.geometry and first.geometry.box
        )
        if tracer.mocks.files and not tracer.randoms.files and has_one_footprint:
            raise InputError(
                f"the randoms of {first.region} and {second.region} would be drawn in the same "
                f"[geometry]. Put {REGION} in its mask, or give randoms.files."
            )
