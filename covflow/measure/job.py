"""Counting the units of one mock."""

import functools
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from covflow.catalogs.catalog import Catalog
from covflow.catalogs.subsets import subset_size
from covflow.errors import InputError
from covflow.flow.inputs import SHIFTED, MockFiles
from covflow.flow.mocks import LoadedMock, MockMaker, Points
from covflow.flow.workflow import Statistic, Workflow
from covflow.pairs.bins import TIED_SIGHTS
from covflow.pairs.count import PairCounter
from covflow.pairs.measured_upweights import angular_upweights
from covflow.pairs.pair_basis import project
from covflow.pairs.periodic import period_lengths
from covflow.pairs.upweights import AngularWeights
from covflow.pairs.weighting import BIANCHI_PERCIVAL, BitConvention, plain_norm, weigh_pairs
from covflow.reduce.count_noise import SQUARED
from covflow.store import schema
from covflow.store.ledger import Timing
from covflow.store.schema import PRODUCTS, variable_path

UnitValues = dict[str, np.ndarray | float]


def terms_of(workflow: Workflow, statistic: Statistic, *, per_subset: bool) -> list[str]:
    """The two letters of a term stand for the data, the randoms or the shifted randoms, of the
    first tracer and then of the second."""
    terms = ["dd"]
    if per_subset:
        terms = ["ds", "sd", "ss", "rr"] if workflow.is_shifted else ["dr", "rd", "rr"]
        # A line of sight that is tied to one point of a pair makes RD differ from DR.
        is_tied = len(statistic.bins.dims) == 2 and statistic.bins.los in TIED_SIGHTS
        if len(statistic.tracers) == 1 and not is_tied:
            del terms[1]
    return terms + [term + SQUARED for term in terms if workflow.randoms.squared_weights]


def stored_statistic(workflow: Workflow, statistic: Statistic) -> schema.Statistic:
    """What the store holds of a statistic."""
    bins, has_subsets = statistic.bins, workflow.subsets > 0
    tracers = [workflow.tracers[name] for name in statistic.tracers]
    sources = [keys for t in tracers for keys in (t.mocks, t.randoms, t.shifted) if keys]
    is_weighted = (
        workflow.fibres or workflow.upweights or any(k.weight or k.bitweights for k in sources)
    )
    notes = {"weighted": float(bool(is_weighted))}
    if workflow.randoms.dilution:
        notes["dilution"] = workflow.randoms.dilution
    if workflow.randoms.shared and len(tracers) == 2:
        notes["shared_randoms"] = 1
    if len(tracers) == 1 and {"rd", "sd"} & set(terms_of(workflow, statistic, per_subset=True)):
        notes["one_tracer"] = 1
    return schema.Statistic(
        edges={dim: edges.tolist() for dim, edges in bins.edges.items()},
        los=bins.los,
        mock_terms=terms_of(workflow, statistic, per_subset=False),
        subset_terms=terms_of(workflow, statistic, per_subset=True) if has_subsets else [],
        m_a=workflow.m_a if has_subsets else None,
        analytic_period=None if has_subsets else period_lengths(workflow.period, bins).tolist(),
        components=statistic.basis.size if statistic.basis else None,
        notes=notes,
    )


@dataclass(frozen=True)
class Job(MockMaker):
    """A workflow as the workers see it."""

    counter_class = PairCounter

    @functools.cached_property
    def counters(self) -> dict[str, Any]:
        return {
            name: self.counter_class(statistic.bins, self.workflow.period, 1, self._convention())
            for name, statistic in self.workflow.statistics.items()
        }

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "counters"}

    def load(self, files: MockFiles) -> LoadedMock:
        mock = self.make(files)
        for name, statistic in self.workflow.statistics.items():
            for tracer in statistic.tracers:
                mock.galaxies[tracer].indexed(self.counters[name])
        return mock

    def check_weights(self, mock: LoadedMock) -> None:
        """Raise what the first count would, of bitwise weights or of a basis, without counting."""
        for name, statistic in self.workflow.statistics.items():
            counter = self.counters[name]
            sides = [mock.galaxies[tracer].indexed(counter) for tracer in statistic.tracers]
            weigh_pairs(sides[0], sides[-1], counter.convention, None, counter.periods)
            if statistic.basis:
                randoms = self.subset(mock, self.pool_of(statistic.tracers[-1]), 0)
                few = counter.index_all(sides[0].catalog[:100], randoms[:100])
                project(counter, statistic.basis.build(), *few)

    def count_dd(self, mock: LoadedMock, timing: Timing) -> UnitValues:
        return self._count(mock, {"d": mock.galaxies}, timing)

    def count_subset(self, mock: LoadedMock, subset: int, timing: Timing) -> UnitValues:
        workflow = self.workflow
        draw = functools.cache(lambda pool: Points(self.subset(mock, pool, subset)))
        points = {
            "d": mock.galaxies,
            "r": {name: draw(self.pool_of(name)) for name in mock.galaxies},
        }
        if workflow.is_shifted:
            points["s"] = {name: draw(name + SHIFTED) for name in mock.galaxies}
        return self._count(mock, points, timing)

    def _count(
        self, mock: LoadedMock, points: dict[str, dict[str, Points]], timing: Timing
    ) -> UnitValues:
        values: UnitValues = {}
        for name, statistic in self.workflow.statistics.items():
            tracers = statistic.tracers[0], statistic.tracers[-1]
            for term in terms_of(self.workflow, statistic, per_subset="r" in points):
                ends = (points[kind][tracer] for kind, tracer in zip(term, tracers, strict=False))
                sides = [self._prepared(side, term) for side in dict.fromkeys(ends)]
                counted = self._count_term(mock, name, term, sides, timing)
                norm = counted[f"{term}_norm"]
                if norm == 0 or not np.isfinite(norm):
                    raise InputError(f"the weights give {term.upper()} a norm of {norm:g}.")
                values |= {variable_path(name, key): value for key, value in counted.items()}
        return values

    def _prepared(self, side: Points, term: str) -> Points:
        if (dilution := self.workflow.randoms.dilution) and term[:2] in ("rr", "ss"):
            # A subset is in random order, so its first points are a fair sample.
            side = Points(side.catalog[: subset_size(len(side.catalog), dilution)])
        return side.squared if term.endswith(SQUARED) else side

    def _count_term(
        self, mock: LoadedMock, name: str, term: str, sides: list[Points], timing: Timing
    ) -> UnitValues:
        counter, basis = self.counters[name], self.workflow.statistics[name].basis
        indexed, start = [side.indexed(counter) for side in sides], time.perf_counter()
        values: UnitValues = {}
        if basis:
            counts, products, norm, pairs = project(counter, basis.build(), *indexed)
            if term != "dd":
                values[term + PRODUCTS] = products
        else:
            upweights = self._upweights(mock, term, sides)
            counts, norm, pairs = counter.count(*indexed, upweights=upweights)
        timing.kernel_seconds += time.perf_counter() - start
        timing.pairs += pairs
        is_measured = self.workflow.upweights and not self.workflow.upweights.table
        has_bits = any(side.catalog.bitweights is not None for side in sides)
        if self.workflow.fibres and has_bits and not is_measured:
            # These counts estimate the parent's, so they take its norms. Measured upweights
            # have already scaled them to their own.
            (targets,) = mock.parents.values()
            norm = plain_norm(targets, *_randoms_among(sides, term))
        return values | {term: counts, f"{term}_norm": norm}

    def _upweights(self, mock: LoadedMock, term: str, sides: list[Points]) -> AngularWeights | None:
        workflow, keys = self.workflow, self.workflow.upweights
        if keys is None or "d" not in term:
            return None
        if keys.table:
            return keys.tabulated(term, workflow.los)
        (targets,), convention = mock.parents.values(), self._convention()
        return angular_upweights(
            targets,
            sides[term.index("d")].catalog,
            *_randoms_among(sides, term),
            theta=keys.theta,
            rp=keys.rp,
            los=workflow.los if keys.rp else None,
            period=workflow.period,
            convention=convention.name,
            realisations=convention.realisations,
        )

    def _convention(self) -> BitConvention:
        if fibres := self.workflow.fibres:
            return BitConvention(fibres.convention, fibres.realisations)
        keys = max(
            (t.mocks for t in self.workflow.tracers.values()), key=lambda m: len(m.bitweights)
        )
        return BitConvention(keys.convention or BIANCHI_PERCIVAL, keys.realisations)


def _randoms_among(sides: list[Points], term: str) -> list[Catalog]:
    return [side.catalog for side, kind in zip(sides, term, strict=False) if kind != "d"]
