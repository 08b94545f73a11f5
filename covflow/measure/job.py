"""Counting the units of one mock, and what is summed over the pairs of each count."""

import functools
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from covflow.catalogs.survey.patches import Patches
from covflow.errors import InputError
from covflow.measure.adjustments import Adjustment, Pairing, adjustments_for, bit_convention
from covflow.measure.loaded import LoadedMock, Points
from covflow.measure.mocks import MockMaker
from covflow.measure.randoms import RandomSupply
from covflow.measure.terms import Role, terms_of
from covflow.pairs.count import PairCounter
from covflow.pairs.indexed import Indexed
from covflow.pairs.pair_basis import project
from covflow.pairs.patch_counts import count_patches
from covflow.pairs.weighting import individual_weights, weigh_pairs
from covflow.store.ledger import Timing
from covflow.store.schema import ACROSS, MESHES, PRODUCTS, WITHIN, Jackknife, variable_path
from covflow.workflow.ensemble import Ensemble, Statistic
from covflow.workflow.inputs import SHIFTED, MockFiles, Paths
from covflow.workflow.keys import BasisKeys
from covflow.workflow.workflow import Workflow


class Sums(NamedTuple):
    arrays: dict[str, np.ndarray]  # by what follows the term's name in the store
    norm: float
    pairs: int
    norms: Mapping[str, np.ndarray] = {}  # of the arrays that have their own, by the same names


class Accumulator(Protocol):
    def prepare(self, counter: PairCounter, pairing: Pairing) -> None:
        """Build the trees, whose time is not the kernel's."""

    def __call__(self, counter: PairCounter, pairing: Pairing) -> Sums: ...


class InBins:
    def prepare(self, counter: PairCounter, pairing: Pairing) -> None:
        for side in pairing.sides:
            side.indexed(counter)

    def __call__(self, counter: PairCounter, pairing: Pairing) -> Sums:
        sides = (side.indexed(counter) for side in pairing.sides)
        counts, norm, pairs = counter.count(*sides, upweights=pairing.upweights)
        return Sums({"": counts}, norm, pairs)


@dataclass(frozen=True)
class OnBasis(InBins):
    keys: BasisKeys
    values: str  # the digest of the numbers that its function holds

    def __call__(self, counter: PairCounter, pairing: Pairing) -> Sums:
        sides = (side.indexed(counter) for side in pairing.sides)
        sums, products, norm, pairs = project(counter, self.keys.build(self.values), *sides)
        return Sums({"": sums} | ({PRODUCTS: products} if pairing.randoms else {}), norm, pairs)


@dataclass(frozen=True)
class InPatches:
    """The whole count, and the part of each patch."""

    patches: Patches
    kept_edges: dict[str, list[int]] | None

    def prepare(self, counter: PairCounter, pairing: Pairing) -> None:
        for side in pairing.sides:
            side.patched(counter, self.patches)

    def __call__(self, counter: PairCounter, pairing: Pairing) -> Sums:
        sides = (side.patched(counter, self.patches) for side in pairing.sides)
        found = count_patches(
            counter, *sides, upweights=pairing.upweights, kept_edges=self.kept_edges
        )
        arrays = {"": found.total.counts, WITHIN: found.within, ACROSS: found.across}
        norms = {WITHIN: found.within_norm, ACROSS: found.across_norm}
        return Sums(arrays, found.total.norm, found.total.pairs, norms)


UnitValues = dict[str, np.ndarray | float]


@dataclass(frozen=True)
class Job:
    """All that a worker needs to count any mock of a run.

    A count is a `Term` of a statistic. The adjustments prepare it and an accumulator sums over its
    pairs, so a new feature is one more of those.
    """

    ensemble: Ensemble
    randoms: RandomSupply
    statistics: dict[str, Statistic]
    adjustments: tuple[Adjustment, ...]
    basis_values: dict[str, str]
    jackknife: Jackknife | None

    counter_class = PairCounter

    @classmethod
    def of(
        cls,
        workflow: Workflow,
        shared_randoms: dict[str, Paths],
        identity: str,
        jackknife: Jackknife | None = None,
    ) -> Self:
        ensemble = workflow.ensemble
        randoms = RandomSupply(ensemble, shared_randoms, identity)
        adjustments = adjustments_for(ensemble, workflow.upweights)
        return cls(
            ensemble, randoms, workflow.statistics, adjustments, workflow.basis_values, jackknife
        )

    @functools.cached_property
    def counters(self) -> dict[str, Any]:
        period, convention = self.ensemble.period, bit_convention(self.ensemble)
        return {
            name: self.counter_class(statistic.bins, period, 1, convention)
            for name, statistic in self.statistics.items()
        }

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "counters"}

    def load(self, files: MockFiles, digests: dict[str, str] | None = None) -> LoadedMock:
        mock = MockMaker(self.ensemble, self.randoms, digests).make(files)
        for name, statistic in self.statistics.items():
            for tracer in statistic.tracers:
                self._index(mock, tracer, name)
        return mock

    def check(self, files: MockFiles, mock: LoadedMock) -> None:
        """Raise what the first count would, of bitwise weights or of a basis, without counting."""
        MockMaker(self.ensemble, self.randoms).check_functions(files)
        for name, statistic in self.statistics.items():
            counter = self.counters[name]
            sides = [mock.galaxies[tracer].indexed(counter) for tracer in statistic.tracers]
            weigh_pairs(sides[0], sides[-1], counter.convention, None, counter.periods)
            if statistic.basis:
                randoms = self.randoms.subset(mock, self.randoms.pool_of(statistic.tracers[-1]), 0)
                few = counter.index_all(sides[0].catalog[:100], randoms[:100])
                project(counter, statistic.basis.build(self.basis_values[name]), *few)

    def count_dd(self, mock: LoadedMock, timing: Timing) -> UnitValues:
        return self._count(mock, None, timing) | self._meshes(mock)

    def count_subset(self, mock: LoadedMock, subset: int, timing: Timing) -> UnitValues:
        return self._count(mock, subset, timing)

    def _count(self, mock: LoadedMock, subset: int | None, timing: Timing) -> UnitValues:
        @functools.cache
        def drawn(pool: str) -> Points:
            assert subset is not None
            return Points(self.randoms.subset(mock, pool, subset))

        def points(role: Role, tracer: str) -> Points:
            if role is Role.DATA:
                return mock.galaxies[tracer]
            # Crossed with a reconstructed tracer, another has its own randoms for shifted ones.
            is_shifted = role is Role.SHIFTED and tracer in self.ensemble.shifted
            return drawn(tracer + SHIFTED if is_shifted else self.randoms.pool_of(tracer))

        values: UnitValues = {}
        for name, statistic in self.statistics.items():
            tracers = statistic.tracers[0], statistic.tracers[-1]
            for term in terms_of(statistic, self.ensemble):
                if term.per_subset == (subset is not None):
                    sides = tuple(dict.fromkeys(map(points, term.roles, tracers)))
                    values |= self._count_pairs(name, Pairing(mock, term, sides), timing)
        return values

    def _count_pairs(self, name: str, pairing: Pairing, timing: Timing) -> UnitValues:
        for adjust in self.adjustments:
            pairing = adjust(pairing)
        counter, accumulate = self.counters[name], self._accumulator(name, pairing)
        accumulate.prepare(counter, pairing)
        start = time.perf_counter()
        sums = accumulate(counter, pairing)
        timing.kernel_seconds += time.perf_counter() - start
        timing.pairs += sums.pairs

        term, norm = pairing.term.name, sums.norm if pairing.norm is None else pairing.norm
        if norm == 0 or not np.isfinite(norm):
            raise InputError(f"the weights give {term.upper()} a norm of {norm:g}.")
        values: UnitValues = {**sums.arrays, "_norm": norm}
        values |= {f"{end}_norm": part * (norm / sums.norm) for end, part in sums.norms.items()}
        return {variable_path(name, term + ending): value for ending, value in values.items()}

    def _accumulator(self, name: str, pairing: Pairing) -> Accumulator:
        if basis := self.statistics[name].basis:
            return OnBasis(basis, self.basis_values[name])
        patches = self._patches_of(pairing.mock)
        if patches and self.jackknife and not pairing.term.is_squared:
            return InPatches(patches, self.jackknife.kept_edges.get(name))
        return InBins()

    def _patches_of(self, mock: LoadedMock) -> Patches | None:
        cut = self.jackknife
        return cut.patches if cut and mock.name in cut.mocks else None

    def _index(self, mock: LoadedMock, tracer: str, statistic: str) -> Indexed:
        points, counter = mock.galaxies[tracer], self.counters[statistic]
        patches = self._patches_of(mock)
        return points.patched(counter, patches) if patches else points.indexed(counter)

    def _meshes(self, mock: LoadedMock) -> UnitValues:
        patches = self._patches_of(mock)
        values: UnitValues = {}
        for name, statistic in self.statistics.items() if patches and patches.mesh_cells else ():
            assert patches
            counter = self.counters[name]
            for mesh, tracer in zip(MESHES, statistic.tracers, strict=False):
                points = self._index(mock, tracer, name)
                weights = np.empty(len(points.catalog))
                weights[points.order] = individual_weights(points, counter.convention)
                found = patches.mesh(points.catalog, weights, counter.periods.tolist())
                values[variable_path(name, mesh)] = found
        return values
