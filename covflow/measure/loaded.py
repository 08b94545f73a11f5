"""The catalogues of a mock in memory: reading them, and keeping those that the next will need."""

import functools
import threading
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from covflow.catalogs.catalog import Catalog
from covflow.catalogs.loading import load_catalogs
from covflow.catalogs.survey.cosmology import Cosmology
from covflow.catalogs.survey.patches import Patches
from covflow.errors import Note
from covflow.pairs.count import PairCounter
from covflow.pairs.indexed import Indexed
from covflow.pairs.patch_counts import Patched, index_patches
from covflow.workflow.ensemble import Ensemble
from covflow.workflow.inputs import Paths
from covflow.workflow.keys import Files


class Points:
    """A catalogue that is indexed once for all the counts it is in."""

    def __init__(self, catalog: Catalog) -> None:
        self.catalog = catalog
        self._indexed: dict[tuple[object, ...], Indexed] = {}
        self._patched: dict[tuple[object, ...], Patched] = {}

    def indexed(self, counter: PairCounter) -> Indexed:
        if counter.index_kind not in self._indexed:
            self._indexed[counter.index_kind] = counter.index(self.catalog)
        return self._indexed[counter.index_kind]

    def patched(self, counter: PairCounter, patches: Patches) -> Patched:
        if counter.index_kind not in self._patched:
            labels = patches.label(self.catalog, counter.periods.tolist())
            found = index_patches(counter, self.catalog, labels, patches.count)
            self._patched[counter.index_kind] = found
            self._indexed.setdefault(counter.index_kind, found)
        return self._patched[counter.index_kind]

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
    notes: list[Note] = field(default_factory=list)  # of the readers of its own files

    def without_spare_randoms(self) -> "LoadedMock":
        """The same subsets, so that a worker neither holds nor sends the rows that none draws."""
        pools, drawn = dict(self.own_randoms), dict(self.random_rows)
        for name, rows in self.random_rows.items():
            if name in pools and 2 * rows.size <= len(pools[name]):
                pools[name] = pools[name][rows.ravel()]
                drawn[name] = np.arange(rows.size).reshape(rows.shape)
        return replace(self, own_randoms=pools, random_rows=drawn)

    @property
    def nbytes(self) -> int:
        points = 3 * sum(len(points.catalog) for points in self.galaxies.values())
        points += sum(map(len, [*self.own_randoms.values(), *self.parents.values()]))
        return 32 * points + sum(rows.nbytes for rows in self.random_rows.values())


def read_together(
    ensemble: Ensemble,
    wanted: Mapping[str, tuple[Files, Paths]],
    digests: dict[str, str] | None = None,
    *,
    deferred: bool = False,
) -> dict[str, Catalog]:
    """A catalogue for each name. Names with equal keys and files share one.

    `digests` gains those of the files. `deferred` points get their positions when they are picked.
    """
    sources: dict[Paths, list[Files]] = defaultdict(list)
    for keys, paths in wanted.values():
        if keys not in sources[paths]:
            sources[paths].append(keys)
    loaded = {
        paths: load_catalogs(
            list(map(ensemble.as_read, each)),
            paths,
            ensemble.cosmology,
            deferred=deferred,
            digests=digests,
        )
        for paths, each in sources.items()
    }
    return {
        name: loaded[paths][sources[paths].index(keys)] for name, (keys, paths) in wanted.items()
    }


def with_properties(
    catalog: Catalog, names: frozenset[str], cosmology: Cosmology | None
) -> Catalog:
    wanted = names - set(catalog.properties)
    if wanted & {"distance", "redshift"}:
        distance = np.linalg.norm(catalog.positions, axis=1)
        catalog.properties.setdefault("distance", distance)
        if "redshift" in wanted and cosmology:
            catalog.properties["redshift"] = cosmology.redshift(distance)
    return catalog


class _OwnerCache:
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


SHARED_RANDOMS, PARENTS, FUNCTIONS = _OwnerCache(), _OwnerCache(), _OwnerCache()


def forget_catalogues() -> None:
    for cache in (SHARED_RANDOMS, PARENTS, FUNCTIONS):
        cache.forget()
