"""The workflow of the real catalogue, whose tables default to those of the mocks."""

import math

from covflow.errors import InputError
from covflow.store.schema import MAIN
from covflow.workflow.inheritance import inherited
from covflow.workflow.keys import (
    COMPANIONS,
    PLACEHOLDER,
    Files,
    Randoms,
    Table,
    Tracer,
    shared_source,
)


def observed_keys(written: Table, tracers: dict[str, Tracer], m: float) -> Table | None:
    """The tables of that workflow, or None if `written` has no real catalogue."""
    if not any(_table(written, name, "observed") for name in tracers):
        return None
    randoms = next(iter(tracers.values())).randoms
    common = _design(randoms, written.get("observed", {}).get("subsets"), m)
    own = {name: _tracer_keys(written, name, tracer) for name, tracer in tracers.items()}
    dropped = ("observed", "fibres", "mocks", *COMPANIONS)
    keys = {key: value for key, value in written.items() if key not in dropped}
    if MAIN in own:
        companions = {table: own[MAIN].pop(table) for table in COMPANIONS}
        return keys | companions | {"mocks": own[MAIN], "randoms": companions["randoms"] | common}
    if randoms.shared:
        common |= _shared_randoms(written, [each.pop("randoms") for each in own.values()])
    return keys | {"tracers": own, "randoms": common}


def _table(written: Table, tracer: str, table: str) -> Table:
    return written.get(table, {}) | written.get("tracers", {}).get(tracer, {}).get(table, {})


def _design(randoms: Randoms, subsets: int | None, m: float) -> Table:
    """At one M the noise of RR still depends on the size of a subset, so that is the mocks'."""
    if subsets is None and randoms.subsets:
        needed = m / randoms.size
        if not (math.isfinite(needed) and math.isclose(needed, round(needed))):
            raise InputError(
                f"give observed.subsets, since m = {m:g} of [reduce] is not a whole number of "
                f"subsets of size {randoms.size:g}."
            )
        subsets = round(needed)
    design = randoms.model_dump(include=Randoms.COMMON_KEYS, exclude_defaults=True)
    return design | {"subsets": subsets or 0}


def _tracer_keys(written: Table, name: str, tracer: Tracer) -> Table:
    own = {k: v for k, v in _table(written, name, "observed").items() if k != "subsets"}
    if not own.get("files"):
        raise InputError("observed.files is missing.")
    keys = inherited(tracer.mocks, own)
    if "bitweights" not in own:
        bits = {"bitweights", "word_bits", "convention", "realisations"}
        keys |= tracer.mocks.model_dump(include=bits, exclude_defaults=True)
    elif own["bitweights"] and tracer.mocks.convention:
        keys["convention"] = tracer.mocks.convention
    for table in COMPANIONS:
        given = _table(written, name, table)
        keys[table] = _companion(table, getattr(tracer, table), given, own.pop(table, {}))
    return keys | own


def _companion(table: str, of_mocks: Files | None, given: Table, own: Table) -> Table:
    """The mocks' files are read as for the mocks. Other files take only the keys `given` in the
    mocks' table, and inherit the rest from the real catalogue."""
    if not isinstance(own, dict) or own.keys() & Randoms.COMMON_KEYS:
        raise InputError(f"observed.{table} is a table of files and columns, and no more.")
    if not (of_mocks and of_mocks.files):
        return own
    keys = {key: value for key, value in given.items() if key not in Randoms.COMMON_KEYS}
    if "files" not in own:
        if table != "randoms" or any(PLACEHOLDER in pattern for pattern in of_mocks.files):
            raise InputError(f"give observed.{table}.files, as those of [{table}] are per mock.")
        keys |= of_mocks.model_dump(exclude_defaults=True, exclude=Randoms.COMMON_KEYS)
    if "position" in own or "sky" in own:
        keys = {key: value for key, value in keys.items() if key not in ("position", "sky")}
    return keys | own


def _shared_randoms(written: Table, of_tracers: list[Table]) -> Table:
    keys = of_tracers[0]
    if any(each != keys for each in of_tracers):
        raise InputError("with randoms.shared, give the randoms once, in [observed.randoms].")
    if not keys.get("files"):
        return keys
    observed = written.get("observed", {})
    taken = inherited(shared_source(written.get("mocks", {}), "mocks"), observed)
    return inherited(shared_source(taken | observed, "observed"), keys) | keys
