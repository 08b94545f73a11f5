"""Redshift bins of one sample, each of which becomes a tracer."""

import itertools
from dataclasses import replace
from typing import Any

from covflow.catalogs.survey.geometry import Geometry
from covflow.errors import InputError
from covflow.store.schema import MAIN
from covflow.workflow.keys import Files, Tracer


def split_in_redshift(name: str, tracer: Tracer, geometry: Geometry | None) -> dict[str, Tracer]:
    """The tracer itself, or z1, z2, ... for its `redshift_bins`, after its name if it has one."""
    if not (edges := tracer.mocks.redshift_bins):
        return {name: tracer}
    if tracer.randoms.shared:
        raise InputError("redshift_bins need randoms of their own, so not randoms.shared.")
    if not (tracer.randoms.files or (geometry and geometry.nz_from_mock)):
        raise InputError(
            "redshift_bins need randoms that can be cut in redshift too. Give randoms.files, or "
            "nz_from_mock = true in [geometry]."
        )
    tracer = replace(tracer, mocks=tracer.mocks.model_copy(update={"redshift_bins": ()}))
    prefix = "" if name == MAIN else f"{name}_"
    bins = {}
    for number, ends in enumerate(itertools.pairwise(edges), start=1):
        cut: dict[str, Any] = {
            table: _within(keys, table, *ends)
            for table, keys in vars(tracer).items()
            if keys and (keys.files or table == "mocks")
        }
        bins[f"{prefix}z{number}"] = replace(tracer, **cut)
    return bins


def _within(keys: Files, table: str, low: float, high: float) -> Files:
    if len(keys.sky or ()) != 3:
        raise InputError(f"redshift_bins need {table} from files with sky = [RA, Dec, redshift].")
    assert keys.sky
    redshift = keys.sky[2] if keys.sky[2].isidentifier() else f"({keys.sky[2]})"
    cut = f"{low!r} <= {redshift} < {high!r}"
    return keys.model_copy(
        update={"select": f"({keys.select}) and ({cut})" if keys.select else cut}
    )
