"""What one table of a workflow takes from others.

There is one rule: a table is laid over those that it inherits from, key by key and at every depth.
From the lowest up, these are the layers of a tracer's catalogues:

    galaxies            [mocks], [tracers.T]
    randoms             what the galaxies hand down, [randoms], [tracers.T.randoms]
    shifted             what the randoms hand down, [shifted], [tracers.T.shifted]
    parent              what the galaxies hand down, [parent], [tracers.T.parent]
    observed galaxies   what the mocks hand down, [observed], [tracers.T.observed]
    observed randoms    what the observed galaxies hand down, [randoms], [tracers.T.randoms],
                        [observed.randoms], [tracers.T.observed.randoms]; others likewise
"""

import functools
from collections.abc import Mapping
from typing import Any

from covflow.catalogs.source import Source
from covflow.errors import InputError

Table = dict[str, Any]

COMPANIONS = ("randoms", "shifted", "parent")  # tables that go with the galaxies of a tracer
OF_BITS = {"bitweights", "word_bits", "convention", "realisations"}
# Randoms have no velocities, and how one text file is spelled says nothing of another.
HANDED_DOWN = {
    *("position", "sky", "box_size", "slab"),
    *("weight", "select", "properties", "hdu", "group"),
}
# A table that places its points in one way does not inherit the keys of the other.
_RULES_OUT = {
    "sky": ("position", "box_size", "slab", "velocity", "axis", "redshift"),
    "position": ("sky",),
}
_BY_NAME = "properties"  # its keys are the user's own words


def laid_over(*layers: Mapping[str, Any]) -> Table:
    """Each layer over those before it. An empty table declines the one that it would inherit.

    >>> laid_over({"weight": "W", "slab": {"x": [0, 1]}}, {"slab": {"y": [0, 2]}})
    {'weight': 'W', 'slab': {'x': [0, 1], 'y': [0, 2]}}
    """
    return functools.reduce(_merged, layers, {})


def _merged(below: Table, above: Mapping[str, Any]) -> Table:
    ruled_out = {key for given in above for key in _RULES_OUT.get(given, ())}
    merged = {key: value for key, value in below.items() if key not in ruled_out}
    for key, value in above.items():
        under = merged.get(key)
        if isinstance(value, Mapping) and isinstance(under, Mapping):
            if key == _BY_NAME or key == "slab":
                value = {**under, **value} if value else {}
            else:
                value = _merged(dict(under), value)
        merged[key] = value
    return merged


def handed_down(source: Source) -> Table:
    """The keys of a catalogue that the catalogues which go with it inherit."""
    return source.model_dump(include=HANDED_DOWN, exclude_defaults=True)


def read_like(source: Source, own: Table) -> Table:
    """The table `own` over what `source` hands down, if it has files to read."""
    return laid_over(handed_down(source), own) if own.get("files") else own


def written_for(written: Table, tracer: str, *path: str) -> Table:
    """The table at `path` as a tracer has it: [path], with [tracers.TRACER.path] laid over it."""
    layers = []
    for place in (path, ("tracers", tracer, *path)):
        table: Any = written
        for depth, key in enumerate(place, start=1):
            table = table.get(key, {})
            if not isinstance(table, dict):
                raise InputError(f"{'.'.join(place[:depth])} is a table of files and columns.")
        layers.append(table)
    return laid_over(*layers)


def has_observed(written: Table) -> bool:
    return any(table.get("observed") for table in (written, *_tracers(written)))


def has_mocks(written: Table) -> bool:
    """False only if their tables hold nothing but what the real catalogue inherits."""
    for_data = {*HANDED_DOWN, *OF_BITS, *COMPANIONS, "redshift_bins", "observed"}
    tables = written.get("mocks", {}), *_tracers(written)
    return any(not isinstance(each, dict) or each.keys() - for_data for each in tables)


def _tracers(written: Table) -> list[Table]:
    tracers = written.get("tracers")
    return [t for t in tracers.values() if isinstance(t, dict)] if isinstance(tracers, dict) else []
