"""A workflow: the tables of its file, checked against each other and put together."""

import itertools
import re
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Annotated, Self

from pydantic import Field

from covflow.catalogs.fibres import Fibres
from covflow.catalogs.source import Source
from covflow.catalogs.survey.cosmology import Cosmology
from covflow.catalogs.survey.geometry import Geometry
from covflow.errors import InputError, suggest
from covflow.files import Location, folder_of, resolve
from covflow.pairs.bins import Bins
from covflow.pairs.periodic import period_lengths
from covflow.settings import Integer, Settings
from covflow.store.schema import MAIN
from covflow.workflow.cluster_settings import ClusterSettings
from covflow.workflow.conflicts import refuse_conflicts
from covflow.workflow.ensemble import Ensemble
from covflow.workflow.inheritance import inherited
from covflow.workflow.keys import (
    COMPANIONS,
    BasisKeys,
    BinKeys,
    Files,
    Mocks,
    Randoms,
    Table,
    Tracer,
    Upweights,
    shared_source,
    with_absolute_paths,
)
from covflow.workflow.observed import observed_keys
from covflow.workflow.reduce_settings import Projection, ReduceSettings
from covflow.workflow.statistics import Statistic, StatisticKeys
from covflow.workflow.toml import read_toml

# Names become folders in the store, beside those of its arrays.
_NAME = re.compile(r"(?!(?:mock|fingerprint|main)$)[A-Za-z][A-Za-z0-9_-]{0,63}")
OBSERVED = "observed"  # the name of the real catalogue, and of its folder within a run's


class FileKeys(Settings):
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
    statistics: dict[str, StatisticKeys] = Field(default_factory=dict)
    cosmology: Cosmology | None = None
    geometry: Geometry | None = None
    fibres: Fibres | None = None
    upweights: Upweights | None = None
    reduce: ReduceSettings = ReduceSettings.parse({})
    cluster: ClusterSettings = ClusterSettings()


@dataclass(frozen=True)
class Workflow:
    """A checked workflow. Paths in its settings are absolute, but for the `files` patterns."""

    path: str
    written: Table
    output: str
    ensemble: Ensemble
    statistics: dict[str, Statistic]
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
    def projections(self) -> dict[str, Projection]:
        common = self.reduce.projection
        return {name: each.projection or common for name, each in self.statistics.items()}


def load_workflow(path: Location) -> Workflow:
    return parse_workflow(read_toml(path), path)


def parse_workflow(written: Table, path: Location) -> Workflow:
    where = f"{path}: "
    try:
        workflow = _parse(written, resolve(path))
        where += "for the observed catalogue, "
        if observed := observed_keys(written, workflow.ensemble.tracers, workflow.reduce.m):
            own = replace(_parse(observed, workflow.path), is_observed=True)
            return replace(workflow, observed=own)
        return workflow
    except InputError as error:
        raise InputError("\n".join(where + line for line in str(error).split("\n"))) from None


def _parse(written: Table, path: str) -> Workflow:
    keys = with_absolute_paths(FileKeys.parse(written), folder_of(path))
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
    los = max((each.bins for each in statistics.values()), key=lambda bins: len(bins.dims)).los
    bases = [each.basis for each in statistics.values() if each.basis]
    properties = frozenset(name for basis in bases for name in basis.properties)
    ensemble = Ensemble(
        keys.seed, tracers, keys.cosmology, keys.geometry, keys.fibres, los, properties
    )
    refuse_conflicts(ensemble, statistics, keys.upweights)
    return Workflow(
        path, written, output, ensemble, statistics, keys.upweights, keys.reduce, keys.cluster
    )


def _tracer(keys: FileKeys, name: str, folder: str) -> Tracer:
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
            inherited(model, given[table]) | given[table]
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


def _statistics(keys: FileKeys, tracers: list[str], folder: str) -> dict[str, Statistic]:
    """Those that are listed; or else [bins] for every tracer and every pair of tracers."""
    groups = [*itertools.combinations(tracers, 1), *itertools.combinations(tracers, 2)]
    listed = keys.statistics or {"_x_".join(each): StatisticKeys(tracers=each) for each in groups}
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
