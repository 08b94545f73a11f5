"""The counts that a statistic is made of, such as DD and DR."""

import enum
from dataclasses import dataclass, replace

from covflow.pairs.bins import TIED_SIGHTS
from covflow.store.schema import SQUARED
from covflow.workflow.ensemble import Ensemble
from covflow.workflow.statistics import Statistic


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
        randoms = Role.SHIFTED if ensemble.is_shifted else Role.RANDOMS
        # A line of sight that is tied to one point of a pair makes RD differ from DR.
        is_tied = len(statistic.bins.dims) == 2 and statistic.bins.los in TIED_SIGHTS
        terms.append(Term(Role.DATA, randoms))
        if len(statistic.tracers) == 2 or is_tied:
            terms.append(Term(randoms, Role.DATA))
        terms += [Term(role, role) for role in dict.fromkeys([randoms, Role.RANDOMS])]
    if ensemble.randoms.squared_weights:
        terms += [replace(term, is_squared=True) for term in terms]
    return tuple(terms)
