"""The random subsets of each mock: rows of random files, or points drawn from the geometry."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from covflow.catalogs.catalog import Catalog
from covflow.catalogs.mocks.subsets import disjoint_rows, subset_size
from covflow.errors import InputError, listing
from covflow.measure.loaded import SHARED_RANDOMS, LoadedMock, read_together, with_properties
from covflow.workflow.ensemble import Ensemble
from covflow.workflow.inputs import SHIFTED, MockFiles, Paths
from covflow.workflow.keys import Files


class TooFewRandoms(InputError):
    """The random files cannot give a mock its disjoint subsets."""


@dataclass(frozen=True)
class RandomSupply:
    """A pool is the randoms of a tracer, by its name, or its shifted ones, with `SHIFTED` added."""

    ensemble: Ensemble
    shared: dict[str, Paths]  # the files of the pools that serve every mock
    identity: str  # of the store, so that a worker keeps no pool of another run

    def subset(self, mock: LoadedMock, pool: str, subset: int) -> Catalog:
        if pool in mock.random_rows:
            return self._completed(self.pool(mock, pool)[mock.random_rows[pool][subset]])
        size = self._subset_size(mock, pool)
        return self._completed(self._drawn(mock, pool, size, mock.name, "subset", pool, subset))

    def _drawn(self, mock: LoadedMock, pool: str, size: int, *labels: str | int) -> Catalog:
        ensemble = self.ensemble
        assert ensemble.geometry
        return ensemble.geometry.draw(
            size,
            ensemble.stream(*labels),
            cosmology=ensemble.cosmology,
            mock=mock.galaxies[pool].catalog,
        )

    def some(self, mock: LoadedMock, pool: str, most: int) -> Catalog:
        """A few of the mock's randoms, at next to no cost."""
        if pool in mock.random_rows:
            return self.pool(mock, pool)[mock.random_rows[pool].ravel()[:most]]
        return self.fair_sample(mock, pool, most)

    def fair_sample(self, mock: LoadedMock, pool: str, most: int) -> Catalog:
        """Up to `most` randoms, which are the same for every mock where they can be."""
        if pool not in mock.random_rows:
            return self._drawn(mock, pool, most, "sample", pool)
        points = self.pool(mock, pool)
        rng = self.ensemble.stream("sample", pool)
        return points[rng.choice(len(points), min(most, len(points)), replace=False)]

    def _completed(self, subset: Catalog) -> Catalog:
        return with_properties(subset, self.ensemble.properties, self.ensemble.cosmology)

    def pool_of(self, tracer: str) -> str:
        """The tracer whose randoms this one uses."""
        return min(self.ensemble.tracers) if self.ensemble.randoms.shared else tracer

    def pool(self, mock: LoadedMock, pool: str) -> Catalog:
        if pool in mock.own_randoms:
            return mock.own_randoms[pool]
        paths = self.shared[pool]
        # Pools that are selections from the same files are read together.
        together = {name: paths for name, own in self.shared.items() if own == paths}
        key = paths, self.ensemble.patch_column, *together
        return SHARED_RANDOMS.get(self.identity, key, lambda: self.read(together))[pool]

    def _keys_of(self, pool: str) -> Files:
        tracer = self.ensemble.tracers[pool.removesuffix(SHIFTED)]
        return tracer.shifted if tracer.shifted and pool.endswith(SHIFTED) else tracer.randoms

    def read(
        self, pools: Mapping[str, Paths], digests: dict[str, str] | None = None
    ) -> dict[str, Catalog]:
        wanted = {pool: (self._keys_of(pool), paths) for pool, paths in pools.items()}
        return read_together(self.ensemble, wanted, digests, deferred=True)

    def points_read(self, pool: str) -> str:
        """Equal for pools that take the same points from a file, whatever their weights."""
        return self._keys_of(pool).model_dump_json(exclude={"weight", "properties", "files"})

    def _subset_size(self, mock: LoadedMock, pool: str) -> int:
        served = mock.galaxies if self.ensemble.randoms.shared else [pool.removesuffix(SHIFTED)]
        largest = max(len(mock.galaxies[name].catalog) for name in served)
        return subset_size(largest, self.ensemble.m_a)

    def draw_rows(self, mock: LoadedMock, files: MockFiles) -> None:
        """Tracers that read the same random points get disjoint rows, as their subsets do."""
        pools = sorted((self.shared | files.randoms).items())
        sharing: dict[tuple[Paths, str], list[str]] = {}
        for pool, paths in pools[:1] if self.ensemble.randoms.shared else pools:
            sharing.setdefault((paths, self.points_read(pool)), []).append(pool)
        drawn: list[set[str]] = []
        for (paths, _), names in sorted(sharing.items(), key=lambda each: SHIFTED in each[1][0]):
            if self._are_displaced_copies(mock, names, drawn):
                mock.random_rows.update(
                    {n: mock.random_rows[n.removesuffix(SHIFTED)] for n in names}
                )
                continue
            drawn.append(set(names))
            own = {pool: self._subset_size(mock, pool) for pool in names}
            owners = {pool: self.ensemble.rows_of(pool) for pool in names}
            sizes = {
                o: max(own[pool] for pool in names if owners[pool] == o) for o in owners.values()
            }
            rng = self.ensemble.stream(mock.name, "rows", names[0].removesuffix(SHIFTED))
            total = len(self.pool(mock, names[0]))
            try:
                rows = disjoint_rows(total, sum(sizes.values()), self.ensemble.subsets, rng)
            except InputError as error:
                kind = InputError if names[0] in files.randoms else TooFewRandoms
                raise kind(f"{listing(paths, 3)}, for mock {mock.name}: {error}") from None
            parts = dict(zip(sizes, np.hsplit(rows, np.cumsum([*sizes.values()])), strict=False))
            mock.random_rows.update({pool: parts[owners[pool]][:, : own[pool]] for pool in names})

    def _are_displaced_copies(
        self, mock: LoadedMock, pools: list[str], drawn: list[set[str]]
    ) -> bool:
        """Whether shifted randoms can take the rows of the unshifted ones, and stay disjoint.

        With other rows, a point could be in SS of one subset and in RR of another.
        """
        originals = {pool.removesuffix(SHIFTED) for pool in pools}
        return any(originals <= together for together in drawn) and (
            len({len(self.pool(mock, pool)) for pool in (*pools, *originals)}) == 1
        )
