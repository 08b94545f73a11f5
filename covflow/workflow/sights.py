"""Several lines of sight through one box, each of which is an observation of it.

All are counted along the last of the axes, which changes places with the one that is observed.
"""

from typing import Any

from covflow.errors import InputError
from covflow.pairs.bins import AXES
from covflow.settings import as_chosen
from covflow.workflow.inheritance import Table


def with_one_sight(written: Table) -> tuple[Table, tuple[str, ...]]:
    """The tables with the last axis in place of each list, and the axes if they are several.

    >>> with_one_sight({"bins": {"los": ["y", "X"]}})
    ({'bins': {'los': 'y'}}, ('x', 'y'))
    """
    found: set[tuple[str, ...]] = set()

    def replaced(table: Any, name: str) -> Any:
        if not isinstance(table, dict):
            return table
        if name == "bins" and "los" in table:
            if not isinstance(given := table["los"], list):
                found.add(())
                return table
            axes = tuple(axis for axis in AXES if axis in as_chosen(given, AXES))
            if not 0 < len(axes) == len(given):
                raise InputError(f'bins: los may list "x", "y" and "z" once each, not {given}.')
            found.add(axes if len(axes) > 1 else ())
            return table | {"los": axes[-1]}
        return {key: replaced(value, key) for key, value in table.items()}

    tables = replaced(written, "")
    if len(found) > 1:
        raise InputError("where one los lists several axes, every other must list the same.")
    return tables, max(found, default=())


def moving_along(mocks: Table, sights: tuple[str, ...]) -> Table:
    """The keys of [mocks], for velocities that serve each of the axes."""
    if not (sights and (velocity := mocks.get("velocity"))):
        return mocks
    if "axis" in mocks:
        raise InputError("los lists several axes, and each moves the mocks in turn. Remove axis.")
    # A lone column of one component must not be taken for the other two.
    lone = velocity[0] if isinstance(velocity, list) and len(velocity) == 1 else velocity
    components = [f"({lone})[{each}]" for each in range(3)] if isinstance(lone, str) else velocity
    return mocks | {"velocity": components, "axis": sights[-1]}
