"""A workflow: the tables of its file, checked against each other and put together."""

import functools
import itertools
import re
from dataclasses import dataclass, field, replace
from pathlib import PurePath
from typing import Annotated, Self

from pydantic import Field

from covflow.catalogs.fibres import Fibres
from covflow.catalogs.survey.cosmology import Cosmology
from covflow.catalogs.survey.geometry import Geometry
from covflow.errors import InputError, suggest
from covflow.files import Location, folder_of, resolve
from covflow.pairs.bins import Bins
from covflow.pairs.periodic import period_lengths
from covflow.settings import Integer, Settings
from covflow.store.regions import OBSERVED, region_folder
from covflow.store.schema import MAIN
from covflow.workflow.cluster_settings import ClusterSettings
from covflow.workflow.ensemble import (
    Ensemble,
    Statistic,
    StatisticKeys,
    refuse_conflicts,
    split_in_redshift,
)
from covflow.workflow.file import read_toml, with_absolute_paths
from covflow.workflow.inheritance import (
    COMPANIONS,
    Table,
    has_mocks,
    has_observed,
    laid_over,
    read_like,
    written_for,
)
from covflow.workflow.keys import (
    BasisKeys,
    BinKeys,
    Files,
    JackknifeKeys,
    Mocks,
    Names,
    Randoms,
    Tracer,
    Upweights,
    shared_source,
)
from covflow.workflow.mock_function import MockFunction
from covflow.workflow.observed import (
    in_place_of_mocks,
    observed_keys,
    subsets_for,
)
from covflow.workflow.reduce_settings import Projection, ReduceSettings
from covflow.workflow.regions import check_distinct, check_names, for_region
from covflow.workflow.sights import moving_along, with_one_sight

IN_PYTHON = "workflow"  # the path of one that is a dict, as if it were in the current folder

# Names become folders in the store, beside those of its arrays.
_NAME = re.compile(r"(?!(?:mock|fingerprint|main)$)[A-Za-z][A-Za-z0-9_-]{0,63}")
_MOST_CUT = 100  # mocks, unless [jackknife] says; with more, their noise no longer matters


class FileKeys(Settings):
    seed: Integer = 1
    output: Annotated[str, Field(min_length=1)] | None = None
    regions: Names = ()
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
    jackknife: JackknifeKeys | None = None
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
    samples: dict[str, str]  # for each tracer, that of the file which it is a redshift bin of
    jackknife: JackknifeKeys | None  # None if none of these mocks is cut into patches
    observed: "Workflow | None" = None  # the same counts of the real catalogue
    is_observed: bool = False
    # Where there are regions, each is a workflow like this one, which stands for the first.
    regions: dict[str, "Workflow"] = field(default_factory=dict)

    def on_cluster(self, cluster: str | None, workers: int | None) -> Self:
        return replace(self, cluster=self.cluster.overridden(cluster, workers))

    def run_folder(self, output: Location | None) -> str:
        return resolve(output or self.output).rstrip("/")

    def stores(self, output: Location | None) -> list[tuple["Workflow", str]]:
        """Each workflow to count, with its folder: the regions' mocks, then their real ones."""
        folder, regions = self.run_folder(output), list(self.regions.values()) or [self]
        found = [(each, folder) for each in regions]
        found += [(each.observed, f"{folder}/{OBSERVED}") for each in regions if each.observed]
        return [
            (replace(each, cluster=self.cluster), region_folder(place, each.ensemble.region))
            for each, place in found
        ]

    @property
    def title(self) -> str:
        """What sets it apart from the other workflows of its run, if anything."""
        region = [f"region {self.ensemble.region}"] if self.ensemble.region else []
        return ", ".join(["the observed catalogue"] * self.is_observed + region)

    @property
    def folder(self) -> str:
        return folder_of(resolve(self.path))

    @functools.cached_property
    def basis_values(self) -> dict[str, str]:
        """By statistic, a digest of the numbers that the user's function holds at this moment."""
        return {name: s.basis.values() for name, s in self.statistics.items() if s.basis}

    @property
    def projections(self) -> dict[str, Projection]:
        common = self.reduce.projection
        return {name: each.projection or common for name, each in self.statistics.items()}


def load_workflow(path: Location) -> Workflow:
    return parse_workflow(read_toml(path), path)


def parse_workflow(written: Table, path: Location) -> Workflow:
    try:
        names = FileKeys.parse({"regions": written.get("regions", ())}).regions
        check_names(names)
        place = IN_PYTHON if path == IN_PYTHON else resolve(path)
        found = [_with_observed(written, place, name) for name in names or [None]]
        for first, second in itertools.combinations(found, 2):
            check_distinct(first.ensemble, second.ensemble, "observed." * first.is_observed)
            if first.observed and second.observed:
                check_distinct(first.observed.ensemble, second.observed.ensemble, "observed.")
    except InputError as error:
        raise _prefixed(f"{path}: ", error) from None
    return replace(found[0], regions=dict(zip(names, found, strict=False)))


def _prefixed(where: str, error: InputError) -> InputError:
    return InputError("\n".join(where + line for line in str(error).split("\n")))


def _with_observed(written: Table, path: str, region: str | None) -> Workflow:
    tables = for_region(written, region)
    if has_observed(tables) and not has_mocks(tables):
        FileKeys.parse(tables)
        tables = in_place_of_mocks(tables)
        alone, _ = _parse(tables, path, region)
        if "subsets" not in tables.get("randoms", {}) and alone.ensemble.subsets:
            subsets = subsets_for(alone.ensemble.randoms, alone.reduce.m)
            alone, _ = _parse(laid_over(tables, {"randoms": {"subsets": subsets}}), path, region)
        return replace(alone, written=written, is_observed=True)

    tables, sights = with_one_sight(tables)
    workflow, samples = _parse(tables, path, region, sights)
    workflow = replace(workflow, written=written)
    try:
        if keys := observed_keys(tables, samples, workflow.reduce.m, workflow.ensemble.seed):
            own, _ = _parse(keys, path, region)
            if list(own.statistics) != list(workflow.statistics):
                raise InputError("redshift_bins must be as many as those of the mocks.")
            extra, tracers = own.ensemble.shifted - workflow.ensemble.shifted, own.ensemble.tracers
            if extra and len(extra) < len(tracers):
                raise InputError(
                    f"{min(extra)} has shifted randoms, and its mocks have none. Give them in "
                    "[tracers.NAME.observed.shifted], for the reconstructed tracers alone."
                )
            cut = own.jackknife if "jackknife" in tables else None
            cut = cut and cut.model_copy(update={"mocks": None})
            workflow = replace(workflow, observed=replace(own, is_observed=True, jackknife=cut))
    except InputError as error:
        raise _prefixed("for the observed catalogue, ", error) from None
    if workflow.jackknife and workflow.jackknife.mocks == 0 and not workflow.observed:
        raise InputError("jackknife.mocks is 0 and there is no [observed], so nothing is cut.")
    return workflow


def _parse(
    written: Table, path: str, region: str | None, sights: tuple[str, ...] = ()
) -> tuple[Workflow, dict[str, Tracer]]:
    """The workflow, and its tracers before they are split in redshift."""
    folder = folder_of(resolve(path))
    keys = with_absolute_paths(FileKeys.parse(written), folder)
    for name in (*keys.tracers, *keys.statistics):
        if not _NAME.fullmatch(name):
            raise InputError(
                f"{name!r} cannot name a tracer or a statistic. Use letters, digits, _ and -, "
                "begin with a letter, and avoid main, mock and fingerprint."
            )
    jackknife = keys.jackknife
    if keys.reduce.needs_patches:
        jackknife = jackknife or JackknifeKeys(mocks=_MOST_CUT)
    elif jackknife and has_observed(written) and not jackknife.mocks:
        jackknife = None
    samples = {
        name: _tracer(written, keys, name, folder, sights)
        for name in sorted(keys.tracers) or [MAIN]
    }
    split = {name: split_in_redshift(name, each, keys.geometry) for name, each in samples.items()}
    tracers = {name: each for bins in split.values() for name, each in bins.items()}
    if len(tracers) < sum(map(len, split.values())):
        raise InputError("a tracer has the name of another's redshift bin. Rename it.")
    statistics = _statistics(keys, list(tracers), folder)
    los = max((each.bins for each in statistics.values()), key=lambda bins: len(bins.dims)).los
    bases = [each.basis for each in statistics.values() if each.basis]
    ensemble = Ensemble(
        keys.seed,
        tracers,
        keys.cosmology,
        keys.geometry,
        keys.fibres,
        los,
        properties=frozenset(name for basis in bases for name in basis.properties),
        region=region,
        patch_column=jackknife.column if jackknife else None,
        sights=sights,
        crossed=frozenset(t for s in statistics.values() if s.tracers[1:] for t in s.tracers),
    )
    refuse_conflicts(ensemble, statistics, keys.upweights, jackknife)
    workflow = Workflow(
        path,
        written,
        keys.output or f"runs/{PurePath(path).stem}",
        ensemble,
        statistics,
        keys.upweights,
        keys.reduce,
        keys.cluster,
        samples={name: sample for sample, bins in split.items() for name in bins},
        jackknife=jackknife,
    )
    return workflow, samples


def _tracer(
    written: Table, keys: FileKeys, name: str, folder: str, sights: tuple[str, ...]
) -> Tracer:
    """[mocks] and its companions, with the keys of [tracers.NAME] laid over them."""
    own = dict(keys.tracers.get(name, {}))
    prefix = f"tracers.{name}." if keys.tracers else ""
    for table in (*COMPANIONS, "observed"):
        override = own.pop(table, {})
        if not isinstance(override, dict) or override.keys() & Randoms.COMMON_KEYS:
            raise InputError(f"{prefix}{table} is a table of files and columns, and no more.")
        if override and table == "randoms" and keys.randoms.get("shared"):
            raise InputError(f"{prefix}randoms cannot go with randoms.shared.")
    given = {table: written_for(written, name, table) for table in COMPANIONS}
    own = moving_along(laid_over(keys.mocks, own), sights)
    if "function" in own:
        own["function"] = MockFunction.of(own["function"], folder)
    mocks = Mocks.parse(own, prefix[:-1] or "mocks")
    mocks = with_absolute_paths(mocks, folder)

    has_no_edges = bool(keys.geometry and all(keys.geometry.period or [None]))
    # Every tracer has the same number of subsets, so one that has randoms decides for all.
    tables = [dict(keys), *keys.tracers.values()]
    needs_randoms = any(each.get("randoms") or each.get("shifted") for each in tables)
    if has_no_edges and not needs_randoms:
        given["randoms"] = {"subsets": 0}
    model = shared_source(keys.mocks, "mocks") if keys.randoms.get("shared") else mocks
    randoms = Randoms.parse(read_like(model, given["randoms"]), f"{prefix}randoms")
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
        Files.parse(read_like(like, given[table]), prefix + table) if given[table] else None
        for like, table in ((randoms if randoms.files else mocks, "shifted"), (mocks, "parent"))
    )
    return Tracer(mocks, randoms, shifted, targets)


def _statistics(keys: FileKeys, tracers: list[str], folder: str) -> dict[str, Statistic]:
    """Those that are listed; or else [bins] for every tracer and every pair of tracers.

    Redshift bins are crossed with nothing unless that is listed.
    """
    whole = [name for name in tracers if name in keys.tracers]
    groups = [*itertools.combinations(tracers, 1), *itertools.combinations(whole, 2)]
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
        cut = {key: value for key, value in (keys.bins or {}).items() if key == "theta_min"}
        own = {"s": source.basis.s} if source.basis else source.bins or {}
        edges = BinKeys.parse(own if "theta" in own else cut | own, where)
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
