"""Counting the units of one mock."""

import functools
import time
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from covflow.errors import InputError
from covflow.measure.accumulators import Accumulator, InBins, InPatches, OnBasis
from covflow.measure.adjustments import Adjustment, Pairing, adjustments_for, bit_convention
from covflow.measure.loaded import LoadedMock, Points
from covflow.measure.mocks import MockMaker
from covflow.measure.randoms import RandomSupply
from covflow.measure.terms import Role, terms_of
from covflow.pairs.count import PairCounter
from covflow.pairs.pair_basis import project
from covflow.pairs.weighting import weigh_pairs
from covflow.store.ledger import Timing
from covflow.store.schema import Jackknife, variable_path
from covflow.workflow.ensemble import Ensemble
from covflow.workflow.inputs import SHIFTED, MockFiles, Paths
from covflow.workflow.statistics import Statistic
from covflow.workflow.workflow import Workflow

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
                mock.galaxies[tracer].indexed(self.counters[name])
        return mock

    def check_weights(self, mock: LoadedMock) -> None:
        """Raise what the first count would, of bitwise weights or of a basis, without counting."""
        for name, statistic in self.statistics.items():
            counter = self.counters[name]
            sides = [mock.galaxies[tracer].indexed(counter) for tracer in statistic.tracers]
            weigh_pairs(sides[0], sides[-1], counter.convention, None, counter.periods)
            if statistic.basis:
                randoms = self.randoms.subset(mock, self.randoms.pool_of(statistic.tracers[-1]), 0)
                few = counter.index_all(sides[0].catalog[:100], randoms[:100])
                project(counter, statistic.basis.build(self.basis_values[name]), *few)

    def count_dd(self, mock: LoadedMock, timing: Timing) -> UnitValues:
        return self._count(mock, None, timing)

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
            return drawn(tracer + SHIFTED if role is Role.SHIFTED else self.randoms.pool_of(tracer))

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
        cut = self.jackknife
        if cut and cut.patches and pairing.mock.name in cut.mocks and not pairing.term.is_squared:
            return InPatches(cut.patches)
        return InBins()
