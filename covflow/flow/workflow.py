"""The workflow file: its keys, and reading it."""

import itertools
import re
import tomllib
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Annotated, Any, ClassVar, Self, TypeVar

import pydantic
from pydantic import BeforeValidator, Field

from covflow.catalogs.cosmology import Cosmology
from covflow.catalogs.generators import Generator
from covflow.catalogs.geometry import Geometry
from covflow.catalogs.source import Source
from covflow.catalogs.tables import decode_text
from covflow.errors import InputError, suggest
from covflow.files import Location, open_binary, resolve
from covflow.flow.cluster_settings import ClusterSettings
from covflow.flow.reduce_settings import Projection, ReduceSettings
from covflow.pairs.bins import Bins, Period
from covflow.pairs.periodic import period_lengths
from covflow.settings import Edges, Integer, MuEdges, Positive, Settings
from covflow.store.schema import MAIN

MOST_SUBSETS = 10_000
_LARGEST_FILE = 2**24
# Names become folders in the store, beside those of its arrays.
_NAME = re.compile(r"(?!(?:mock|fingerprint|main)$)[A-Za-z][A-Za-z0-9_-]{0,63}")

Table = dict[str, Any]
Patterns = Annotated[
    tuple[Annotated[str, Field(min_length=1)], ...],
    BeforeValidator(lambda value: [value] if isinstance(value, str) else value),
]
AnySettings = TypeVar("AnySettings", bound=Settings)


class Mocks(Source, Generator):
    PATH_KEYS: ClassVar[tuple[str, ...]] = Source.PATH_KEYS + Generator.PATH_KEYS

    files: Patterns = ()

    @pydantic.model_validator(mode="after")
    def _files_or_generator(self) -> Self:
        if bool(self.files) == bool(self.generator):
            raise ValueError('give either files = "mocks/*.fits" or generator = "lognormal"')
        _refuse_column_keys_without_files(self)
        return self


class Randoms(Source):
    files: Patterns = ()
    subsets: Annotated[Integer, Field(ge=0, le=MOST_SUBSETS)] = 2
    size: Positive = 1.0

    @pydantic.model_validator(mode="after")
    def _files_or_geometry(self) -> Self:
        _refuse_column_keys_without_files(self)
        return self


def _refuse_column_keys_without_files(keys: Mocks | Randoms) -> None:
    given = [key for key in keys.model_dump(exclude_defaults=True) if key in Source.model_fields]
    if given and not keys.files:
        raise ValueError(f"{given[0]} says how to read files, and there is no files key")


class BinKeys(Settings):
    s: Edges | None = None
    mu: MuEdges | None = None
    rp: Edges | None = None
    pi: Edges | None = None
    theta: Edges | None = None
    los: str = "midpoint"


class _StatisticKeys(Settings):
    tracers: Annotated[Patterns, Field(max_length=2)] = ()
    bins: Table | None = None
    reduce: Projection | None = None


class _FileKeys(Settings):
    seed: Integer = 1
    output: Annotated[str, Field(min_length=1)] | None = None
    mocks: Table = Field(default_factory=dict)
    randoms: Table = Field(default_factory=dict)
    bins: Table | None = None
    tracers: dict[str, Table] = Field(default_factory=dict)
    statistics: dict[str, _StatisticKeys] = Field(default_factory=dict)
    cosmology: Cosmology | None = None
    geometry: Geometry | None = None
    reduce: ReduceSettings = ReduceSettings.parse({})
    cluster: ClusterSettings = ClusterSettings()


@dataclass(frozen=True)
class Tracer:
    mocks: Mocks
    randoms: Randoms


@dataclass(frozen=True)
class Statistic:
    tracers: tuple[str, ...]  # one for an auto-correlation, two for a cross-correlation
    bins: Bins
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
    reduce: ReduceSettings
    cluster: ClusterSettings

    def on_cluster(self, cluster: str | None, workers: int | None) -> Self:
        return replace(self, cluster=self.cluster.overridden(cluster, workers))

    @property
    def folder(self) -> str:
        return parent(self.path)

    @property
    def period(self) -> Period:
        return self.geometry.period if self.geometry else None

    @property
    def los(self) -> str:
        """The line of sight along which built-in mocks are distorted."""
        bins = [statistic.bins for statistic in self.statistics.values()]
        return max(bins, key=lambda each: len(each.dims)).los

    @property
    def subsets(self) -> int:
        return next(iter(self.tracers.values())).randoms.subsets

    @property
    def m_a(self) -> float:
        return next(iter(self.tracers.values())).randoms.size


def load_workflow(path: Location) -> Workflow:
    with open_binary(path) as file:
        content = file.read(_LARGEST_FILE + 1)
    if len(content) > _LARGEST_FILE:
        raise InputError(f"{path} is over {_LARGEST_FILE >> 20} MB. Is it a workflow file?")
    text = decode_text(content, path)
    try:
        written = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: brackets are nested too deeply.") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_hint(text, error)}") from None
    return parse_workflow(written, path)


def _hint(text: str, error: Exception) -> str:
    """The offending line, and the likely cause where an editor has changed what was typed."""
    number = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(number[1]) - 1] if number else ""
    for characters, advice in (
        ("“”‘’„", "Use straight quotes."),
        ("\u00a0\u202f\u200b\ufeff", "It holds an invisible character or a no-break space."),
        ("−–", "Use a plain minus sign."),
        ("\\", "Write paths with / or between single quotes."),
    ):
        if any(character in line for character in characters):
            return f"\n  {line:.200}\n{advice}"
    return f"\n  {line:.200}" if line else ""


def parse_workflow(written: Table, path: Location) -> Workflow:
    try:
        return _parse(written, resolve(path))
    except InputError as error:
        raise InputError("\n".join(f"{path}: {line}" for line in str(error).split("\n"))) from None


def _parse(written: Table, path: str) -> Workflow:
    keys = with_absolute_paths(_FileKeys.parse(written), parent(path))
    for name in (*keys.tracers, *keys.statistics):
        if not _NAME.fullmatch(name):
            raise InputError(
                f"{name!r} cannot name a tracer or a statistic. Use letters, digits, _ and -, "
                "begin with a letter, and avoid main, mock and fingerprint."
            )
    tracers = {name: _tracer(keys, name, parent(path)) for name in sorted(keys.tracers) or [MAIN]}
    statistics = _statistics(keys, list(tracers))
    if unused := set(tracers).difference(*(each.tracers for each in statistics.values())):
        raise InputError(f"tracers.{min(unused)} is in no statistic. Add one, or remove it.")
    output = keys.output or f"runs/{PurePath(path).stem}"
    settings = keys.cosmology, keys.geometry, keys.reduce, keys.cluster
    return Workflow(path, written, keys.seed, output, tracers, statistics, *settings)


def _tracer(keys: _FileKeys, name: str, folder: str) -> Tracer:
    """[mocks] and [randoms], with the keys of [tracers.NAME] laid over them."""
    own = dict(keys.tracers.get(name, {}))
    own_randoms = own.pop("randoms", {})
    where = f"tracers.{name}" if keys.tracers else "mocks"
    where_randoms = f"{where}.randoms" if keys.tracers else "randoms"
    if not isinstance(own_randoms, dict) or own_randoms.keys() & {"subsets", "size"}:
        raise InputError(
            f"{where_randoms} is a table of files and columns, without subsets or size."
        )
    mocks = Mocks.parse(keys.mocks | own, where)

    given = keys.randoms | own_randoms
    period = keys.geometry and keys.geometry.period
    has_no_edges = bool(period and all(period))
    if given.get("files"):
        given = mocks.inherited(given) | given
    elif has_no_edges and not given:
        given = {"subsets": 0}
    randoms = Randoms.parse(given, where_randoms)
    if randoms.subsets == 0 and (randoms.files or not has_no_edges):
        raise InputError(
            "randoms.subsets: 0 is only for a box that is periodic on every axis, without "
            "random files."
        )
    if keys.geometry is None and mocks.generator:
        raise InputError("built-in mocks need a [geometry], such as box = [300, 1500, 1500].")
    if keys.geometry is None and not randoms.files:
        raise InputError("give randoms.files, or a [geometry] to draw the randoms from.")
    return Tracer(with_absolute_paths(mocks, folder), with_absolute_paths(randoms, folder))


def _statistics(keys: _FileKeys, tracers: list[str]) -> dict[str, Statistic]:
    """Those that are listed; or else [bins] for every tracer and every pair of tracers."""
    groups = [*itertools.combinations(tracers, 1), *itertools.combinations(tracers, 2)]
    listed = keys.statistics or {
        "_x_".join(group): _StatisticKeys(tracers=group) for group in groups
    }
    statistics = {}
    for name, given in listed.items():
        where = "bins" if given.bins is None else f"statistics.{name}.bins"
        if not given.tracers and len(tracers) > 1:
            raise InputError(f"statistics.{name} needs tracers: one name, or two to cross.")
        for tracer in given.tracers:
            if tracer not in tracers:
                raise InputError(
                    f"statistics.{name}: no tracer {tracer!r}. {suggest(tracer, tracers)}"
                )
        if given.bins is None and keys.bins is None:
            raise InputError("bins is missing. Add [bins] with s = {start=0, stop=200, step=1}.")
        edges = BinKeys.parse(keys.bins if given.bins is None else given.bins, where)
        try:
            bins = Bins(**edges.model_dump())
            period_lengths(keys.geometry.period if keys.geometry else None, bins)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        statistics[name] = Statistic(
            tuple(dict.fromkeys(given.tracers or tracers)), bins, given.reduce
        )
    return statistics


def with_absolute_paths(settings: AnySettings, folder: str) -> AnySettings:
    """Resolve the keys that each table lists in `PATH_KEYS` against the workflow's folder."""
    changes: Table = {}
    for key, value in settings:
        if isinstance(value, Settings):
            changes[key] = with_absolute_paths(value, folder)
        elif isinstance(value, str) and key in settings.PATH_KEYS:
            changes[key] = resolve(value, folder)
    changed = {key: value for key, value in changes.items() if value != getattr(settings, key)}
    return settings.model_copy(update=changed)


def parent(path: str) -> str:
    return path.rpartition("/")[0] or "/"
