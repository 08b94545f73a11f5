"""Making the catalogues of one mock: its galaxies, and its random subsets."""

import functools
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from covflow.catalogs.catalog import Catalog
from covflow.catalogs.streams import random_stream
from covflow.catalogs.subsets import disjoint_rows, subset_size
from covflow.errors import InputError, listing
from covflow.flow.inputs import SHIFTED, MockFiles, Paths
from covflow.flow.keys import Files
from covflow.flow.workflow import Workflow
from covflow.pairs.count import PairCounter
from covflow.pairs.indexed import Indexed
from covflow.store.ledger import file_stamp


class TooFewRandoms(InputError):
    """The random files cannot give a mock its disjoint subsets."""


class Points:
    """A catalogue that is indexed once for all the counts it is in."""

    def __init__(self, catalog: Catalog) -> None:
        self.catalog = catalog
        self._indexed: dict[tuple[object, ...], Indexed] = {}

    def indexed(self, counter: PairCounter) -> Indexed:
        if counter.index_kind not in self._indexed:
            self._indexed[counter.index_kind] = counter.index(self.catalog)
        return self._indexed[counter.index_kind]

    @functools.cached_property
    def squared(self) -> "Points":
        """The same points with their weights squared."""
        weights = self.catalog.weights
        return self if weights is None else Points(Catalog(self.catalog.positions, weights**2))


@dataclass(frozen=True)
class LoadedMock:
    """All that the units of one mock share.

    The dictionaries are by tracer; shifted randoms go by the tracer's name and `SHIFTED`.
    """

    name: str
    galaxies: dict[str, Points]
    random_rows: dict[str, np.ndarray]  # (subset, point), where randoms come from files
    own_randoms: dict[str, Catalog]
    parents: dict[str, Catalog] = field(default_factory=dict)

    @property
    def nbytes(self) -> int:
        points = 3 * sum(len(points.catalog) for points in self.galaxies.values())
        points += sum(map(len, [*self.own_randoms.values(), *self.parents.values()]))
        return 32 * points + sum(rows.nbytes for rows in self.random_rows.values())


@dataclass(frozen=True)
class MockMaker:
    workflow: Workflow
    shared_randoms: dict[str, Paths]
    identity: str

    def make(self, files: MockFiles) -> LoadedMock:
        workflow = self.workflow
        own = {pool: self._read_randoms(pool, paths) for pool, paths in files.randoms.items()}
        mock = LoadedMock(files.name, {}, {}, own)
        for name, tracer in workflow.tracers.items():
            if workflow.fibres:
                observe = functools.partial(self._assign_fibres, files, name)
                owner = self.identity, files.source, _stamps(files)
                mock.parents[name], observation = _PARENT.get(owner, name, observe)
                catalog = observation(files.observation)
            else:
                catalog = self._galaxies(files, name)
            if tracer.parent:
                mock.parents[name] = tracer.parent.load(files.parents[name], workflow.cosmology)
            if len(catalog) < 2:
                raise InputError(
                    f"{listing(files.galaxies.get(name, [files.name]))}: "
                    f"{('no point', 'only one point')[len(catalog)]} to count; a pair needs two."
                )
            mock.galaxies[name] = Points(self._with_properties(catalog))
        self._draw_rows(mock, files)
        return mock

    def subset(self, mock: LoadedMock, pool: str, subset: int) -> Catalog:
        if pool in mock.random_rows:
            return self._with_properties(
                self.random_pool(mock, pool)[mock.random_rows[pool][subset]]
            )
        workflow = self.workflow
        assert workflow.geometry
        drawn = workflow.geometry.draw(
            self._subset_size(mock, pool),
            random_stream(workflow.seed, mock.name, "subset", pool, subset),
            cosmology=workflow.cosmology,
            mock=mock.galaxies[pool].catalog,
        )
        return self._with_properties(drawn)

    def pool_of(self, tracer: str) -> str:
        """The tracer whose randoms this one uses."""
        return min(self.workflow.tracers) if self.workflow.randoms.shared else tracer

    def random_pool(self, mock: LoadedMock, pool: str) -> Catalog:
        if pool in mock.own_randoms:
            return mock.own_randoms[pool]
        paths = self.shared_randoms[pool]
        key = paths, self._keys_of(pool).model_dump_json()
        return _SHARED.get(self.identity, key, lambda: self._read_randoms(pool, paths))

    def _keys_of(self, pool: str) -> Files:
        tracer = self.workflow.tracers[pool.removesuffix(SHIFTED)]
        return tracer.shifted if tracer.shifted and pool.endswith(SHIFTED) else tracer.randoms

    def _read_randoms(self, pool: str, paths: Paths) -> Catalog:
        return self._keys_of(pool).load(paths, self.workflow.cosmology)

    def _subset_size(self, mock: LoadedMock, pool: str) -> int:
        served = mock.galaxies if self.workflow.randoms.shared else [pool.removesuffix(SHIFTED)]
        largest = max(len(mock.galaxies[name].catalog) for name in served)
        return subset_size(largest, self.workflow.m_a)

    def _galaxies(self, files: MockFiles, tracer: str) -> Catalog:
        workflow, keys = self.workflow, self.workflow.tracers[tracer].mocks
        if not keys.generator:
            return keys.load(files.galaxies[tracer], workflow.cosmology)
        assert workflow.geometry
        return keys.generate(
            random_stream(workflow.seed, files.source, "field"),
            random_stream(workflow.seed, files.source, "points", tracer),
            workflow.geometry,
            cosmology=workflow.cosmology,
            los=workflow.los,
        )

    def _assign_fibres(self, files: MockFiles, tracer: str) -> tuple[Catalog, Any]:
        workflow, targets = self.workflow, self._galaxies(files, tracer)
        assert workflow.fibres
        stream = functools.partial(random_stream, workflow.seed, files.source, "fibres")
        options: dict[str, Any] = {"los": workflow.los, "period": workflow.period}
        return targets, workflow.fibres.observe(targets, stream, **options)

    def _with_properties(self, catalog: Catalog) -> Catalog:
        """Add the properties that a basis asks for and that follow from the position."""
        bases = [each.basis for each in self.workflow.statistics.values() if each.basis]
        wanted = {name for basis in bases for name in basis.properties} - set(catalog.properties)
        if wanted & {"distance", "redshift"}:
            distance = np.linalg.norm(catalog.positions, axis=1)
            catalog.properties.setdefault("distance", distance)
            if "redshift" in wanted and self.workflow.cosmology:
                catalog.properties["redshift"] = self.workflow.cosmology.redshift(distance)
        return catalog

    def _draw_rows(self, mock: LoadedMock, files: MockFiles) -> None:
        """Tracers that read the same random points get disjoint rows, as their subsets do."""
        pools = sorted((self.shared_randoms | files.randoms).items())
        sharing: dict[tuple[Paths, str], list[str]] = {}
        for pool, paths in pools[:1] if self.workflow.randoms.shared else pools:
            keys = self._keys_of(pool).model_dump_json(exclude={"weight", "properties", "files"})
            sharing.setdefault((paths, keys), []).append(pool)
        drawn: list[set[str]] = []
        for (paths, _), names in sorted(sharing.items(), key=lambda each: SHIFTED in each[1][0]):
            if self._are_displaced_copies(mock, names, drawn):
                mock.random_rows.update(
                    {n: mock.random_rows[n.removesuffix(SHIFTED)] for n in names}
                )
                continue
            drawn.append(set(names))
            sizes = [self._subset_size(mock, pool) for pool in names]
            rng = random_stream(
                self.workflow.seed, mock.name, "rows", names[0].removesuffix(SHIFTED)
            )
            total = len(self.random_pool(mock, names[0]))
            try:
                rows = disjoint_rows(total, sum(sizes), self.workflow.subsets, rng)
            except InputError as error:
                kind = InputError if names[0] in files.randoms else TooFewRandoms
                raise kind(f"{listing(paths, 3)}, for mock {mock.name}: {error}") from None
            mock.random_rows.update(zip(names, np.hsplit(rows, np.cumsum(sizes)[:-1]), strict=True))

    def _are_displaced_copies(
        self, mock: LoadedMock, pools: list[str], drawn: list[set[str]]
    ) -> bool:
        """Whether shifted randoms can take the rows of the unshifted ones, and stay disjoint.

        With other rows, a point could be in SS of one subset and in RR of another.
        """
        originals = {pool.removesuffix(SHIFTED) for pool in pools}
        return any(originals <= together for together in drawn) and (
            len({len(self.random_pool(mock, pool)) for pool in (*pools, *originals)}) == 1
        )


def _stamps(files: MockFiles) -> list[str] | None:
    """A worker may still hold the parent of a file that has since been replaced."""
    try:
        return [file_stamp(path) for path in files.paths()]
    except OSError:  # reading it says what is wrong
        return None


class _Latest:
    """What a process has made for one owner, kept until another asks."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._owner: object = None
        self._made: dict[object, Any] = {}

    def get(self, owner: object, key: object, make: Callable[[], Any]) -> Any:
        with self._lock:
            if owner != self._owner:
                self._owner, self._made = owner, {}
            made = self._made
            if key not in made:
                made[key] = make()
            return made[key]

    def forget(self) -> None:
        self._made = {}


_SHARED, _PARENT = _Latest(), _Latest()


def forget_shared_randoms() -> None:
    _SHARED.forget()
    _PARENT.forget()
