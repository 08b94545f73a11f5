"""What a feature changes about a count before it is made: its points, weights or norm.

Each is a function from a `Pairing` to another, and `adjustments_for` lists those that apply.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from covflow.catalogs.catalog import Catalog
from covflow.catalogs.mocks.subsets import subset_size
from covflow.measure.loaded import LoadedMock, Points
from covflow.measure.terms import Role, Term
from covflow.pairs.measured_upweights import angular_upweights
from covflow.pairs.upweights import AngularWeights
from covflow.pairs.weighting import BIANCHI_PERCIVAL, BitConvention, plain_norm
from covflow.workflow.ensemble import Ensemble
from covflow.workflow.keys import Upweights


@dataclass(frozen=True)
class Pairing:
    """One count that is about to be made."""

    mock: LoadedMock
    term: Term
    sides: tuple[Points, ...]  # only one for the pairs within a catalogue
    upweights: AngularWeights | None = None
    norm: float | None = None  # in place of the total weight of the pairs

    def catalogs(self, *roles: Role) -> list[Catalog]:
        sides = zip(self.sides, self.term.roles, strict=False)
        return [side.catalog for side, role in sides if role in roles]

    @property
    def randoms(self) -> list[Catalog]:
        return self.catalogs(Role.RANDOMS, Role.SHIFTED)


Adjustment = Callable[[Pairing], Pairing]


def adjustments_for(ensemble: Ensemble, upweights: Upweights | None) -> tuple[Adjustment, ...]:
    chosen: list[Adjustment] = []
    if ensemble.randoms.dilution:
        chosen.append(Dilution(ensemble.randoms.dilution))
    if ensemble.randoms.squared_weights:
        chosen.append(square_weights)
    if upweights and upweights.table:
        chosen.append(TabulatedUpweights(upweights, ensemble.los))
    if upweights and not upweights.table:
        convention = bit_convention(ensemble)
        chosen.append(MeasuredUpweights(upweights, ensemble.los, ensemble.period, convention))
    elif ensemble.fibres:  # measured upweights scale the counts to their own norms
        chosen.append(take_parents_norm)
    return tuple(chosen)


def bit_convention(ensemble: Ensemble) -> BitConvention:
    if fibres := ensemble.fibres:
        return BitConvention(fibres.convention, fibres.realisations)
    keys = max((t.mocks for t in ensemble.tracers.values()), key=lambda m: len(m.bitweights))
    return BitConvention(keys.convention or BIANCHI_PERCIVAL, keys.realisations)


@dataclass(frozen=True)
class Dilution:
    """Count the pairs of randoms on a share of each subset."""

    share: float

    def __call__(self, pairing: Pairing) -> Pairing:
        if Role.DATA in pairing.term.roles:
            return pairing
        # A subset is in random order, so its first points are a fair sample.
        kept = (each[: subset_size(len(each), self.share)] for each in pairing.randoms)
        return replace(pairing, sides=tuple(map(Points, kept)))


def square_weights(pairing: Pairing) -> Pairing:
    if not pairing.term.is_squared:
        return pairing
    return replace(pairing, sides=tuple(side.squared for side in pairing.sides))


@dataclass(frozen=True)
class TabulatedUpweights:
    keys: Upweights
    los: str

    def __call__(self, pairing: Pairing) -> Pairing:
        if Role.DATA not in pairing.term.roles:
            return pairing
        path = self.keys.dr_table if pairing.randoms else self.keys.table
        return replace(pairing, upweights=self.keys.tabulated(path, self.los))


@dataclass(frozen=True)
class MeasuredUpweights:
    keys: Upweights
    los: str
    period: tuple[float | None, ...] | None
    convention: BitConvention

    def __call__(self, pairing: Pairing) -> Pairing:
        if Role.DATA not in pairing.term.roles:
            return pairing
        (targets,) = pairing.mock.parents.values()
        measured = angular_upweights(
            targets,
            pairing.catalogs(Role.DATA)[0],
            *pairing.randoms,
            theta=self.keys.theta,
            rp=self.keys.rp,
            los=self.los if self.keys.rp else None,
            period=self.period,
            convention=self.convention.name,
            realisations=self.convention.realisations,
        )
        return replace(pairing, upweights=measured)


def take_parents_norm(pairing: Pairing) -> Pairing:
    """Counts with bitwise weights estimate those of the parent, so they take its norm."""
    if all(side.catalog.bitweights is None for side in pairing.sides):
        return pairing
    (targets,) = pairing.mock.parents.values()
    return replace(pairing, norm=plain_norm(targets, *pairing.randoms))
