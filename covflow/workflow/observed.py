"""The workflow of the real catalogue, whose tables inherit from those of the mocks."""

import itertools
import math

from covflow.errors import InputError
from covflow.store.schema import MAIN
from covflow.workflow.inheritance import (
    COMPANIONS,
    OF_BITS,
    Table,
    handed_down,
    has_observed,
    laid_over,
    read_like,
    written_for,
)
from covflow.workflow.keys import PLACEHOLDER, Files, Randoms, Tracer, shared_source


def observed_keys(written: Table, tracers: dict[str, Tracer], m: float, seed: int) -> Table | None:
    """The tables of that workflow, or None if `written` has no real catalogue."""
    if not has_observed(written):
        return None
    randoms = next(iter(tracers.values())).randoms
    common = _design(randoms, written.get("observed", {}).get("subsets"), m)
    own = {name: _tracer_keys(written, name, tracer) for name, tracer in tracers.items()}
    dropped = ("observed", "fibres", "mocks", *COMPANIONS)
    keys = {key: value for key, value in written.items() if key not in dropped}
    if any("generator" in each for each in own.values()):
        keys["seed"] = seed + 1  # or it would be the first mock again
    if MAIN in own:
        companions = {table: own[MAIN].pop(table) for table in COMPANIONS}
        return keys | companions | {"mocks": own[MAIN], "randoms": companions["randoms"] | common}
    if randoms.shared:
        common |= _shared_randoms(written, [each.pop("randoms") for each in own.values()])
    return keys | {"tracers": own, "randoms": common}


def in_place_of_mocks(written: Table) -> Table:
    """A workflow that has only a real catalogue, with that catalogue as its one mock."""

    def galaxies(table: Table) -> Table:
        return {k: v for k, v in table.items() if k not in ("observed", "subsets", *COMPANIONS)}

    def layered(name: str) -> Table:
        mocks = written.get("mocks", {}), written.get("tracers", {}).get(name, {})
        own = laid_over(*map(galaxies, (*mocks, written_for(written, name, "observed"))))
        return own | {
            table: laid_over(*(written_for(written, name, *at, table) for at in ((), ["observed"])))
            for table in COMPANIONS
        }

    common = layered(MAIN)
    if "subsets" in written.get("observed", {}):
        common["randoms"]["subsets"] = written["observed"]["subsets"]
    keys = {key: value for key, value in written.items() if key != "observed"}
    keys |= {table: common[table] for table in COMPANIONS} | {"mocks": galaxies(common)}
    keys["tracers"] = {name: layered(name) for name in written.get("tracers", {})}
    for own, table in itertools.product(keys["tracers"].values(), COMPANIONS):
        own[table] = {
            k: v
            for k, v in own[table].items()
            if common[table].get(k) != v and k not in Randoms.COMMON_KEYS
        }
    return keys


def subsets_for(randoms: Randoms, m: float) -> int:
    """At one M the noise of RR still depends on the size of a subset, so that is the mocks'."""
    needed = m / randoms.size if randoms.subsets else 0
    if not (math.isfinite(needed) and math.isclose(needed, round(needed))):
        raise InputError(
            f"give observed.subsets, since m = {m:g} of [reduce] is not a whole number of "
            f"subsets of size {randoms.size:g}."
        )
    return round(needed)


def _design(randoms: Randoms, subsets: int | None, m: float) -> Table:
    design = randoms.model_dump(include=Randoms.COMMON_KEYS, exclude_defaults=True)
    return design | {"subsets": subsets_for(randoms, m) if subsets is None else subsets}


def _tracer_keys(written: Table, name: str, tracer: Tracer) -> Table:
    own = written_for(written, name, "observed")
    own = {key: value for key, value in own.items() if key not in ("subsets", *COMPANIONS)}
    if "generator" in own and tracer.mocks.generator:
        own = tracer.mocks.model_dump(exclude_defaults=True) | own | {"count": 1}
    elif not own.get("files"):
        raise InputError("observed.files is missing.")
    also = {"redshift_bins"} | (OF_BITS if "bitweights" not in own else set())
    also |= {"convention"} if own.get("bitweights") else set()
    below = handed_down(tracer.mocks) | tracer.mocks.model_dump(include=also, exclude_defaults=True)
    return laid_over(below, own) | {
        table: _companion(written, name, table, getattr(tracer, table)) for table in COMPANIONS
    }


def _companion(written: Table, name: str, table: str, of_mocks: Files | None) -> Table:
    """The mocks' files are read as for the mocks. Other files take only the keys that are written
    in the mocks' table, and inherit the rest from the real catalogue."""
    own = written_for(written, name, "observed", table)
    if own.keys() & Randoms.COMMON_KEYS:
        raise InputError(f"observed.{table} is a table of files and columns, and no more.")
    if not (of_mocks and of_mocks.files):
        return own
    below = written_for(written, name, table)
    if "files" not in own:
        if table != "randoms" or any(PLACEHOLDER in pattern for pattern in of_mocks.files):
            raise InputError(f"give observed.{table}.files, as those of [{table}] are per mock.")
        below |= of_mocks.model_dump(exclude_defaults=True)
    return laid_over({k: v for k, v in below.items() if k not in Randoms.COMMON_KEYS}, own)


def _shared_randoms(written: Table, of_tracers: list[Table]) -> Table:
    keys = of_tracers[0]
    if any(each != keys for each in of_tracers):
        raise InputError("with randoms.shared, give the randoms once, in [observed.randoms].")
    mocks = handed_down(shared_source(written.get("mocks", {}), "mocks"))
    return read_like(shared_source(laid_over(mocks, written.get("observed", {})), "observed"), keys)
