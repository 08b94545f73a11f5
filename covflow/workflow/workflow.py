"""A workflow: the tables of its file, checked against each other and put together."""

import itertools
import re
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Annotated, Self

from pydantic import Field

from covflow.catalogs.cosmology import Cosmology
from covflow.catalogs.fibres import Fibres
from covflow.catalogs.geometry import Geometry
from covflow.catalogs.source import Source
from covflow.errors import InputError, suggest
from covflow.files import Location, folder_of, resolve
from covflow.flow.cluster_settings import ClusterSettings
from covflow.flow.keys import (
    COMPANIONS,
    BasisKeys,
    BinKeys,
    Files,
    Mocks,
    Names,
    Randoms,
    Table,
    Tracer,
    Upweights,
    shared_source,
    with_absolute_paths,
)
from covflow.flow.observed import observed_keys
from covflow.flow.reduce_settings import Projection, ReduceSettings
from covflow.flow.toml import read_toml
from covflow.pairs.bins import Bins
from covflow.pairs.periodic import period_lengths
from covflow.settings import Integer, Settings
from covflow.store.schema import MAIN

# Names become folders in the store, beside those of its arrays.
_NAME = re.compile(r"(?!(?:mock|fingerprint|main)$)[A-Za-z][A-Za-z0-9_-]{0,63}")
OBSERVED = "observed"  # the name of the real catalogue, and of its folder within a run's


class _StatisticKeys(Settings):
    tracers: Annotated[Names, Field(max_length=2)] = ()
    bins: Table | None = None
    basis: BasisKeys | None = None
    reduce: Projection | None = None


class _FileKeys(Settings):
    seed: Integer = 1
    output: Annotated[str, Field(min_length=1)] | None = None
    mocks: Table = Field(default_factory=dict)
    randoms: Table = Field(default_factory=dict)
    shifted: Table = Field(default_factory=dict)
    parent: Table = Field(default_factory=dict)
    observed: Table = Field(default_factory=dict)
    bins: Table | None = None
    basis: BasisKeys | None = None
    tracers: dict[str, Table] = Field(default_factory=dict)
    statistics: dict[str, _StatisticKeys] = Field(default_factory=dict)
    cosmology: Cosmology | None = None
    geometry: Geometry | None = None
    fibres: Fibres | None = None
    upweights: Upweights | None = None
    reduce: ReduceSettings = ReduceSettings.parse({})
    cluster: ClusterSettings = ClusterSettings()


@dataclass(frozen=True)
class Statistic:
    tracers: tuple[str, ...]  # one for an auto-correlation, two for a cross-correlation
    bins: Bins
    basis: BasisKeys | None  # then `bins` is the one bin of its range
    projection: Projection | None  # where it differs from that of [reduce]


@dataclass(frozen=True)
class Workflow:
    """A checked workflow. Paths in its settings are absolute, but for the `files` patterns."""

    path: str
    written: Table
    seed: int
    output: str
    tracers: dict[str, Tracer]
    statistics: dict[str, Statistic]
    cosmology: Cosmology | None
    geometry: Geometry | None
    fibres: Fibres | None
    upweights: Upweights | None
    reduce: ReduceSettings
    cluster: ClusterSettings
    observed: "Workflow | None" = None  # the same counts of the real catalogue
    is_observed: bool = False

    def on_cluster(self, cluster: str | None, workers: int | None) -> Self:
        return replace(self, cluster=self.cluster.overridden(cluster, workers))

    def stores(self, output: Location | None) -> list[tuple["Workflow", str]]:
        """Each workflow to count, with its folder. The observed catalogue has its own subsets."""
        folder = resolve(output or self.output).rstrip("/")
        own = [replace(self.observed, cluster=self.cluster)] if self.observed else []
        return [(self, folder), *((each, f"{folder}/{OBSERVED}") for each in own)]

    @property
    def folder(self) -> str:
        return folder_of(self.path)

    @property
    def period(self) -> tuple[float | None, ...] | None:
        return self.geometry.period if self.geometry else None

    @property
    def los(self) -> str:
        """The line of sight of the distortions in built-in mocks, and of fibre collisions."""
        bins = [statistic.bins for statistic in self.statistics.values()]
        return max(bins, key=lambda each: len(each.dims)).los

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
    def projections(self) -> dict[str, Projection]:
        common = self.reduce.projection
        return {name: each.projection or common for name, each in self.statistics.items()}

    @property
    def is_shifted(self) -> bool:
        return any(tracer.shifted for tracer in self.tracers.values())


def load_workflow(path: Location) -> Workflow:
    return parse_workflow(read_toml(path), path)


def parse_workflow(written: Table, path: Location) -> Workflow:
    where = f"{path}: "
    try:
        workflow = _parse(written, resolve(path))
        where += "for the observed catalogue, "
        if observed := observed_keys(written, workflow.tracers, workflow.reduce.m):
            own = replace(_parse(observed, workflow.path), is_observed=True)
            return replace(workflow, observed=own)
        return workflow
    except InputError as error:
        raise InputError("\n".join(where + line for line in str(error).split("\n"))) from None


def _parse(written: Table, path: str) -> Workflow:
    keys = with_absolute_paths(_FileKeys.parse(written), folder_of(path))
    for name in (*keys.tracers, *keys.statistics):
        if not _NAME.fullmatch(name):
            raise InputError(
                f"{name!r} cannot name a tracer or a statistic. Use letters, digits, _ and -, "
                "begin with a letter, and avoid main, mock and fingerprint."
            )
    tracers = {
        name: _tracer(keys, name, folder_of(path)) for name in sorted(keys.tracers) or [MAIN]
    }
    statistics = _statistics(keys, list(tracers), folder_of(path))
    output = keys.output or f"runs/{PurePath(path).stem}"
    settings = keys.cosmology, keys.geometry, keys.fibres, keys.upweights, keys.reduce, keys.cluster
    workflow = Workflow(path, written, keys.seed, output, tracers, statistics, *settings)
    _refuse_conflicts(workflow)
    return workflow


def _tracer(keys: _FileKeys, name: str, folder: str) -> Tracer:
    """[mocks] and its companions, with the keys of [tracers.NAME] laid over them."""
    own = dict(keys.tracers.get(name, {}))
    prefix = f"tracers.{name}." if keys.tracers else ""
    given = {}
    for table in (*COMPANIONS, "observed"):
        override = own.pop(table, {})
        if not isinstance(override, dict) or override.keys() & Randoms.COMMON_KEYS:
            raise InputError(f"{prefix}{table} is a table of files and columns, and no more.")
        if override and table == "randoms" and keys.randoms.get("shared"):
            raise InputError(f"{prefix}randoms cannot go with randoms.shared.")
        given[table] = getattr(keys, table) | override
    mocks = with_absolute_paths(Mocks.parse(keys.mocks | own, prefix[:-1] or "mocks"), folder)

    def read_like(model: Source, table: str) -> Table:
        return (
            model.inherited(given[table]) | given[table]
            if given[table].get("files")
            else given[table]
        )

    has_no_edges = bool(keys.geometry and all(keys.geometry.period or [None]))
    # Every tracer has the same number of subsets, so one that has randoms decides for all.
    tables = [dict(keys), *keys.tracers.values()]
    if has_no_edges and not any(each.get("randoms") or each.get("shifted") for each in tables):
        given["randoms"] = {"subsets": 0}
    model = shared_source(keys.mocks, "mocks") if keys.randoms.get("shared") else mocks
    randoms = Randoms.parse(read_like(model, "randoms"), f"{prefix}randoms")
    if randoms.subsets == 0 and (randoms.model_fields_set != {"subsets"} or not has_no_edges):
        raise InputError(
            "randoms.subsets: 0 is only for a box that is periodic on every axis, and goes with "
            "no other key of [randoms]."
        )
    if keys.geometry is None and mocks.generator:
        raise InputError("built-in mocks need a [geometry], such as box = [300, 1500, 1500].")
    if keys.geometry is None and not randoms.files:
        raise InputError("give randoms.files, or a [geometry] to draw the randoms from.")
    shifted, targets = (
        Files.parse(read_like(like, table), prefix + table) if given[table] else None
        for like, table in ((randoms if randoms.files else mocks, "shifted"), (mocks, "parent"))
    )
    return Tracer(mocks, randoms, shifted, targets)


def _statistics(keys: _FileKeys, tracers: list[str], folder: str) -> dict[str, Statistic]:
    """Those that are listed; or else [bins] for every tracer and every pair of tracers."""
    groups = [*itertools.combinations(tracers, 1), *itertools.combinations(tracers, 2)]
    listed = keys.statistics or {"_x_".join(each): _StatisticKeys(tracers=each) for each in groups}
    statistics = {}
    for name, given in listed.items():
        if not given.tracers and len(tracers) > 1:
            raise InputError(f"statistics.{name} needs tracers: one name, or two to cross.")
        for tracer in set(given.tracers) - set(tracers):
            raise InputError(f"statistics.{name}: no tracer {tracer!r}. {suggest(tracer, tracers)}")
        has_own = given.bins is not None or given.basis is not None
        source, where = (given, f"statistics.{name}.") if has_own else (keys, "")
        if source.bins is None and source.basis is None:
            raise InputError("bins is missing. Add [bins] with s = {start=0, stop=200, step=1}.")
        if source.basis and source.bins is not None:
            raise InputError(f"give {where}bins or {where}basis; for both, list two [statistics].")
        where += "basis" if source.basis else "bins"
        edges = BinKeys.parse({"s": source.basis.s} if source.basis else source.bins, where)
        try:
            bins = Bins(**edges.model_dump())
            period_lengths(keys.geometry.period if keys.geometry else None, bins)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        names = tuple(dict.fromkeys(given.tracers or tracers))
        basis = source.basis and with_absolute_paths(source.basis, folder)
        projection = given.reduce and with_absolute_paths(given.reduce, folder)
        statistics[name] = Statistic(names, bins, basis, projection)
    if unused := set(tracers).difference(*(each.tracers for each in statistics.values())):
        raise InputError(f"tracers.{min(unused)} is in no statistic. Add one, or remove it.")
    return statistics


def _refuse_conflicts(workflow: Workflow) -> None:
    tracers, fibres, upweights = workflow.tracers.values(), workflow.fibres, workflow.upweights
    has_basis = any(statistic.basis for statistic in workflow.statistics.values())
    has_bits = any(tracer.mocks.bitweights for tracer in tracers)
    has_parent = any(tracer.parent for tracer in tracers)
    is_measured = bool(upweights and not upweights.table)
    has_own_nz = workflow.geometry and workflow.geometry.nz_from_mock and not workflow.randoms.files
    weighs_pairs = has_bits or fibres or upweights
    conventions = {
        (t.mocks.convention, t.mocks.realisations) for t in tracers if t.mocks.bitweights
    }
    conflicts = {
        "fibres and measured upweights are for a single tracer": len(tracers) > 1
        and (fibres or is_measured),
        "fibres makes the bitweights and the parent itself": fibres and (has_bits or has_parent),
        "upweights in theta or rp need [fibres] or [parent]": is_measured
        and not (fibres or has_parent),
        "parent is only used to measure upweights; add [upweights] with theta": has_parent
        and not is_measured,
        "all tracers must have the same convention and realisations": len(conventions) > 1,
        "shifted must be given for every tracer": len({not t.shifted for t in tracers}) > 1,
        "shifted needs random subsets, of each tracer's own": workflow.is_shifted
        and (workflow.randoms.shared or not workflow.subsets),
        "a basis of pairs needs randoms: set randoms.subsets": has_basis and not workflow.subsets,
        "a basis of pairs cannot go with bitweights, fibres, upweights or shifted": has_basis
        and (weighs_pairs or workflow.is_shifted),
        "squared_weights is only for ordinary weights in bins": workflow.randoms.squared_weights
        and (weighs_pairs or has_basis),
        "randoms.shared is for two or more tracers": workflow.randoms.shared and len(tracers) < 2,
        "randoms.shared cannot go with nz_from_mock, which gives each tracer its own n(z)": (
            workflow.randoms.shared and has_own_nz
        ),
    }
    for message, applies in conflicts.items():
        if applies:
            raise InputError(f"{message}.")
