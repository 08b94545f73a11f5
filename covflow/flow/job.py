"""What is done for one mock: making its catalogues and counting its units."""

import functools
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from covflow.catalogs.catalog import Catalog
from covflow.catalogs.streams import random_stream
from covflow.catalogs.subsets import disjoint_rows, subset_size
from covflow.errors import InputError, listing
from covflow.flow.inputs import MockFiles, Paths
from covflow.flow.workflow import Statistic, Workflow
from covflow.pairs.count import Indexed, PairCounter
from covflow.store.ledger import Timing
from covflow.store.schema import variable_path

UnitValues = dict[str, np.ndarray | float]


class TooFewRandoms(InputError):
    """The random files cannot give a mock its disjoint subsets."""


def subset_terms(statistic: Statistic) -> list[str]:
    """Each letter is the data or the randoms, of the first tracer and then of the second."""
    return ["dr", "rr"] if len(statistic.tracers) == 1 else ["dr", "rd", "rr"]


class Points:
    """A catalogue that is indexed once for all the counts it is in."""

    def __init__(self, catalog: Catalog) -> None:
        self.catalog = catalog
        self._indexed: dict[tuple[object, ...], Indexed] = {}

    def indexed(self, counter: PairCounter) -> Indexed:
        if counter.index_kind not in self._indexed:
            self._indexed[counter.index_kind] = counter.index(self.catalog)
        return self._indexed[counter.index_kind]


@dataclass(frozen=True)
class LoadedMock:
    """All that the units of one mock share. The dictionaries are by tracer."""

    name: str
    galaxies: dict[str, Points]
    random_rows: dict[str, np.ndarray]  # (subset, point), where randoms come from files
    own_randoms: dict[str, Catalog]

    @property
    def nbytes(self) -> int:
        points = 3 * sum(len(points.catalog) for points in self.galaxies.values())
        points += sum(map(len, self.own_randoms.values()))
        return 32 * points + sum(rows.nbytes for rows in self.random_rows.values())


@dataclass(frozen=True)
class Job:
    """A workflow as the workers see it."""

    workflow: Workflow
    shared_randoms: dict[str, Paths]
    identity: str

    @functools.cached_property
    def counters(self) -> dict[str, PairCounter]:
        statistics, period = self.workflow.statistics, self.workflow.period
        return {name: PairCounter(each.bins, period) for name, each in statistics.items()}

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "counters"}

    def load(self, files: MockFiles) -> LoadedMock:
        galaxies = {name: Points(self._galaxies(files, name)) for name in self.workflow.tracers}
        for name, statistic in self.workflow.statistics.items():
            for tracer in statistic.tracers:
                galaxies[tracer].indexed(self.counters[name])
        own = {name: self._read_randoms(name, paths) for name, paths in files.randoms.items()}
        mock = LoadedMock(files.name, galaxies, {}, own)
        self._draw_rows(mock, files)
        return mock

    def count_dd(self, mock: LoadedMock, timing: Timing) -> UnitValues:
        return self._count({"d": mock.galaxies}, lambda _: ["dd"], timing)

    def count_subset(self, mock: LoadedMock, subset: int, timing: Timing) -> UnitValues:
        randoms = {name: Points(self.subset(mock, name, subset)) for name in self.workflow.tracers}
        return self._count({"d": mock.galaxies, "r": randoms}, subset_terms, timing)

    def subset(self, mock: LoadedMock, tracer: str, subset: int) -> Catalog:
        if tracer in mock.random_rows:
            return self.random_pool(mock, tracer)[mock.random_rows[tracer][subset]]
        workflow, galaxies = self.workflow, mock.galaxies[tracer].catalog
        assert workflow.geometry
        return workflow.geometry.draw(
            subset_size(len(galaxies), workflow.m_a),
            random_stream(workflow.seed, mock.name, "subset", tracer, subset),
            cosmology=workflow.cosmology,
            mock=galaxies,
        )

    def random_pool(self, mock: LoadedMock, tracer: str) -> Catalog:
        if tracer in mock.own_randoms:
            return mock.own_randoms[tracer]
        paths = self.shared_randoms[tracer]
        key = paths, self.workflow.tracers[tracer].randoms.model_dump_json()
        return _SHARED.get(self.identity, key, lambda: self._read_randoms(tracer, paths))

    def _count(
        self,
        points: dict[str, dict[str, Points]],
        terms: Callable[[Statistic], list[str]],
        timing: Timing,
    ) -> UnitValues:
        values: UnitValues = {}
        for name, statistic in self.workflow.statistics.items():
            counter, tracers = self.counters[name], (statistic.tracers[0], statistic.tracers[-1])
            for term in terms(statistic):
                sides = [points[kind][tracer] for kind, tracer in zip(term, tracers, strict=True)]
                indexed = [side.indexed(counter) for side in dict.fromkeys(sides)]
                start = time.perf_counter()
                counts, norm, pairs = counter.count(*indexed)
                timing.kernel_seconds += time.perf_counter() - start
                timing.pairs += pairs
                if norm == 0 or not np.isfinite(norm):
                    raise InputError(f"the weights give {term.upper()} a norm of {norm:g}.")
                values[variable_path(name, term)] = counts
                values[variable_path(name, f"{term}_norm")] = norm
        return values

    def _galaxies(self, files: MockFiles, tracer: str) -> Catalog:
        workflow, keys = self.workflow, self.workflow.tracers[tracer].mocks
        if keys.generator:
            assert workflow.geometry
            catalog = keys.generate(
                random_stream(workflow.seed, files.name, "field"),
                random_stream(workflow.seed, files.name, "points", tracer),
                workflow.geometry,
                cosmology=workflow.cosmology,
                los=workflow.los,
            )
        else:
            catalog = keys.load(files.galaxies[tracer], workflow.cosmology)
        if len(catalog) < 2:
            raise InputError(
                f"{listing(files.galaxies.get(tracer, [files.name]))}: "
                f"{('no point', 'only one point')[len(catalog)]}"
                f"{' passes select' if keys.select else ''}, and a pair needs two."
            )
        return catalog

    def _read_randoms(self, tracer: str, paths: Paths) -> Catalog:
        return self.workflow.tracers[tracer].randoms.load(paths, self.workflow.cosmology)

    def _draw_rows(self, mock: LoadedMock, files: MockFiles) -> None:
        """Tracers that read the same random points get disjoint rows, as their subsets do."""
        sharing: dict[tuple[Paths, str], list[str]] = {}
        for name, paths in sorted((self.shared_randoms | files.randoms).items()):
            keys = self.workflow.tracers[name].randoms.model_dump_json(exclude={"weight", "files"})
            sharing.setdefault((paths, keys), []).append(name)
        for (paths, _), names in sharing.items():
            sizes = [subset_size(len(mock.galaxies[n].catalog), self.workflow.m_a) for n in names]
            rng = random_stream(self.workflow.seed, mock.name, "rows", names[0])
            total = len(self.random_pool(mock, names[0]))
            try:
                rows = disjoint_rows(total, sum(sizes), self.workflow.subsets, rng)
            except InputError as error:
                kind = InputError if names[0] in files.randoms else TooFewRandoms
                raise kind(f"{listing(paths, 3)}, for mock {mock.name}: {error}") from None
            mock.random_rows.update(zip(names, np.hsplit(rows, np.cumsum(sizes)[:-1]), strict=True))


class _SharedRandoms:
    """The random files of the current job, read once in each process."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._identity = ""
        self._catalogs: dict[object, Catalog] = {}

    def get(self, identity: str, key: object, read: Callable[[], Catalog]) -> Catalog:
        with self._lock:
            if identity != self._identity:
                self._identity, self._catalogs = identity, {}
            if key not in self._catalogs:
                self._catalogs[key] = read()
            return self._catalogs[key]

    def forget(self) -> None:
        self._catalogs = {}


_SHARED = _SharedRandoms()


def forget_shared_randoms() -> None:
    _SHARED.forget()
