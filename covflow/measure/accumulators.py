"""What is summed over the pairs of a count."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from covflow.measure.adjustments import Pairing
from covflow.pairs.count import PairCounter
from covflow.pairs.pair_basis import project
from covflow.store.schema import PRODUCTS
from covflow.workflow.keys import BasisKeys


class Sums(NamedTuple):
    arrays: dict[str, np.ndarray]  # by what follows the term's name in the store
    norm: float
    pairs: int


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

    def __call__(self, counter: PairCounter, pairing: Pairing) -> Sums:
        sides = (side.indexed(counter) for side in pairing.sides)
        sums, products, norm, pairs = project(counter, self.keys.build(), *sides)
        return Sums({"": sums} | ({PRODUCTS: products} if pairing.randoms else {}), norm, pairs)
