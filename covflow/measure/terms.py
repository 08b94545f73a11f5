"""The counts that a statistic is made of, such as DD and DR, and how the store describes them."""

import enum
from dataclasses import dataclass, replace

from covflow.pairs.bins import TIED_SIGHTS
from covflow.pairs.periodic import period_lengths
from covflow.store import schema
from covflow.store.schema import SQUARED
from covflow.workflow.ensemble import Ensemble, Statistic
from covflow.workflow.keys import Upweights


class Role(enum.Enum):
    """What a catalogue is in a count. The value is its letter in the names of the store."""

    DATA = "d"
    RANDOMS = "r"
    SHIFTED = "s"


@dataclass(frozen=True)
class Term:
    first: Role  # of the first tracer
    second: Role
    is_squared: bool = False  # whether it sums the squares of the pairs' weights

    @property
    def name(self) -> str:
        return self.first.value + self.second.value + SQUARED * self.is_squared

    @property
    def roles(self) -> tuple[Role, Role]:
        return self.first, self.second

    @property
    def per_subset(self) -> bool:
        return self.roles != (Role.DATA, Role.DATA)


def terms_of(statistic: Statistic, ensemble: Ensemble) -> tuple[Term, ...]:
    terms = [Term(Role.DATA, Role.DATA)]
    if ensemble.subsets:
        randoms = Role.SHIFTED if ensemble.shifted & {*statistic.tracers} else Role.RANDOMS
        # A line of sight that is tied to one point of a pair makes RD differ from DR.
        is_tied = len(statistic.bins.dims) == 2 and statistic.bins.los in TIED_SIGHTS
        terms.append(Term(Role.DATA, randoms))
        if len(statistic.tracers) == 2 or is_tied:
            terms.append(Term(randoms, Role.DATA))
        terms += [Term(role, role) for role in dict.fromkeys([randoms, Role.RANDOMS])]
    if ensemble.randoms.squared_weights:
        terms += [replace(term, is_squared=True) for term in terms]
    return tuple(terms)


def stored_statistic(
    statistic: Statistic, ensemble: Ensemble, upweights: Upweights | None
) -> schema.StoredStatistic:
    bins, terms, has_subsets = statistic.bins, terms_of(statistic, ensemble), ensemble.subsets > 0
    tracers = [ensemble.tracers[name] for name in statistic.tracers]
    sources = [keys for t in tracers for keys in (t.mocks, t.randoms, t.shifted) if keys]
    is_weighted = ensemble.fibres or upweights or any(k.weight or k.bitweights for k in sources)
    is_weighted = is_weighted or any(t.mocks.function for t in tracers)  # as its points may be
    notes = {"weighted": float(bool(is_weighted))}
    if ensemble.randoms.dilution:
        notes["dilution"] = ensemble.randoms.dilution
    if ensemble.randoms.shared and len(tracers) == 2:
        notes["shared_randoms"] = 1
    if len(tracers) == 1 and any(term.per_subset and term.second is Role.DATA for term in terms):
        notes["one_tracer"] = 1
    return schema.StoredStatistic(
        edges={dim: edges.tolist() for dim, edges in bins.edges.items()},
        los=bins.los,
        mock_terms=[term.name for term in terms if not term.per_subset],
        subset_terms=[term.name for term in terms if term.per_subset],
        m_a=ensemble.m_a if has_subsets else None,
        analytic_period=None if has_subsets else period_lengths(ensemble.period, bins).tolist(),
        components=statistic.basis.size if statistic.basis else None,
        notes=notes,
        theta_min=bins.theta_min,
    )
