"""What is counted: the catalogues of every mock, the statistics, and which go together."""

import itertools
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from covflow.catalogs.fibres import Fibres
from covflow.catalogs.seeding import random_stream
from covflow.catalogs.survey.cosmology import Cosmology
from covflow.catalogs.survey.geometry import Geometry
from covflow.catalogs.survey.patches import PATCH
from covflow.errors import InputError
from covflow.pairs.bins import AXES, Bins
from covflow.settings import Settings
from covflow.store.schema import MAIN
from covflow.workflow.keys import (
    BasisKeys,
    Files,
    JackknifeKeys,
    Names,
    Randoms,
    Table,
    Tracer,
    Upweights,
)
from covflow.workflow.reduce_settings import Projection


@dataclass(frozen=True)
class Ensemble:
    seed: int
    tracers: dict[str, Tracer]
    cosmology: Cosmology | None
    geometry: Geometry | None
    fibres: Fibres | None
    los: str  # of the distortions in built-in mocks, and of fibre collisions
    properties: frozenset[str]  # that a basis of pairs asks of every point
    region: str | None = None
    patch_column: str | None = None  # that every file is read for
    sights: tuple[str, ...] = ()  # the axes along which each box is seen, if they are several
    crossed: frozenset[str] = frozenset()  # the tracers that are in a cross-correlation

    def rows_of(self, pool: str) -> str:
        """Whose rows of a random file it takes: after reconstruction, those that served before."""
        if pool not in self.shifted - self.crossed:
            return pool
        before = self.tracers.keys() - self.shifted - self.crossed
        randoms = self.tracers[pool].randoms
        return min((name for name in before if self.tracers[name].randoms == randoms), default=pool)

    def stream(self, *labels: str | int) -> np.random.Generator:
        region = [f"region {self.region}"] if self.region else []
        return random_stream(self.seed, *region, *labels)

    def as_read(self, keys: Files) -> Files:
        """With the column of the jackknife's patches, if there is one."""
        if not self.patch_column:
            return keys
        return keys.model_copy(update={"properties": keys.properties | {PATCH: self.patch_column}})

    @property
    def period(self) -> tuple[float | None, ...] | None:
        return self.geometry.period if self.geometry else None

    @property
    def randoms(self) -> Randoms:
        """For the keys that all tracers have in common."""
        return next(iter(self.tracers.values())).randoms

    @property
    def subsets(self) -> int:
        return self.randoms.subsets

    @property
    def m_a(self) -> float:
        return self.randoms.size

    @property
    def shifted(self) -> set[str]:
        """The tracers that have shifted randoms."""
        return {name for name, tracer in self.tracers.items() if tracer.shifted}


class StatisticKeys(Settings):
    tracers: Annotated[Names, Field(max_length=2)] = ()
    bins: Table | None = None
    basis: BasisKeys | None = None
    reduce: Projection | None = None


@dataclass(frozen=True)
class Statistic:
    tracers: tuple[str, ...]  # one for an auto-correlation, two for a cross-correlation
    bins: Bins
    basis: BasisKeys | None  # then `bins` is the one bin of its range
    projection: Projection | None  # where it differs from that of [reduce]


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


def _is_alike_along(axes: tuple[str, ...], geometry: Geometry | None) -> bool:
    if not (geometry and geometry.box):
        return False
    sides = zip(AXES, geometry.box, geometry.origin or (0, 0, 0), strict=True)
    return len({(*side, axis in geometry.periodic) for axis, *side in sides if axis in axes}) == 1


def refuse_conflicts(
    ensemble: Ensemble,
    statistics: dict[str, Statistic],
    upweights: Upweights | None,
    jackknife: JackknifeKeys | None,
) -> None:
    tracers, fibres = ensemble.tracers.values(), ensemble.fibres
    has_basis = any(statistic.basis for statistic in statistics.values())
    has_bits = any(tracer.mocks.bitweights for tracer in tracers)
    has_parent = any(tracer.parent for tracer in tracers)
    is_measured = bool(upweights and not upweights.table)
    has_own_nz = ensemble.geometry and ensemble.geometry.nz_from_mock and not ensemble.randoms.files
    weighs_pairs = has_bits or fibres or upweights
    conventions = {
        (t.mocks.convention, t.mocks.realisations) for t in tracers if t.mocks.bitweights
    }
    lognormal = [t.mocks for t in tracers if t.mocks.generator == "lognormal"]
    bins = [each.bins for each in statistics.values()]
    sights = {each.los if each.los in AXES else "radial" for each in bins if len(each.dims) == 2}
    has_drawn_points = any(not (t.mocks.files and t.randoms.files) for t in tracers)
    is_built_in = any(tracer.mocks.generator for tracer in tracers)
    is_angular = all(each.dims == ("theta",) for each in bins) and not is_built_in
    lacks_depth = ensemble.geometry and not ensemble.geometry.has_depth
    can_move = all(
        each.generator or each.velocity or (each.function and "los" in each.function.options)
        for each in (tracer.mocks for tracer in tracers)
    )
    conflicts = {
        "a los of several axes needs a box in [geometry] that is alike along each of them": (
            ensemble.sights and not _is_alike_along(ensemble.sights, ensemble.geometry)
        ),
        "a los of several axes needs mocks that can be moved along each: files with a velocity, "
        "or a function that takes (name, rng, los)": ensemble.sights and not can_move,
        "a los of several axes cannot go with fibres, parent or shifted": ensemble.sights
        and (fibres or has_parent or ensemble.shifted),
        "geometry: give a box, or the depth of a footprint as distance, redshift, nz or "
        "nz_from_mock. Only your own catalogues, with bins in theta, need none": lacks_depth
        and not is_angular,
        "lognormal tracers follow one field only if they have the same cell and mesh_box. Set "
        "those in [mocks]": len({(each.cell, each.mesh_box) for each in lognormal}) > 1,
        "a lognormal mock is distorted along one line of sight, and the statistics have several. "
        "Give them one los, or make a workflow for each": len(sights) > 1
        and any(each.growth_rate for each in lognormal),
        "patches are of counts in [bins], and not of a [basis] of pairs": jackknife and has_basis,
        "jackknife.shells cuts a survey in depth, and a box is cut along every axis": (
            jackknife and jackknife.shells and ensemble.geometry and ensemble.geometry.box
        ),
        "jackknife.column needs galaxies and randoms from files. Give jackknife.patches instead": (
            jackknife and jackknife.column and has_drawn_points
        ),
        "fibres and measured upweights are for a single tracer": len(tracers) > 1
        and (fibres or is_measured),
        "fibres makes the bitweights and the parent itself": fibres and (has_bits or has_parent),
        "upweights in theta or rp need [fibres] or [parent]": is_measured
        and not (fibres or has_parent),
        "parent is only used to measure upweights; add [upweights] with theta": has_parent
        and not is_measured,
        "all tracers must have the same convention and realisations": len(conventions) > 1,
        "shifted needs random subsets, of each tracer's own": ensemble.shifted
        and (ensemble.randoms.shared or not ensemble.subsets),
        "a basis of pairs needs randoms: set randoms.subsets": has_basis and not ensemble.subsets,
        "a basis of pairs cannot go with bitweights, fibres, upweights or shifted": has_basis
        and (weighs_pairs or ensemble.shifted),
        "squared_weights is only for ordinary weights in bins": ensemble.randoms.squared_weights
        and (weighs_pairs or has_basis),
        "randoms.shared is for two or more tracers": ensemble.randoms.shared and len(tracers) < 2,
        "randoms.shared cannot go with nz_from_mock, which gives each tracer its own n(z)": (
            ensemble.randoms.shared and has_own_nz
        ),
    }
    for message, applies in conflicts.items():
        if applies:
            raise InputError(f"{message}.")
