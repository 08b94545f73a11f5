"""What is summed over the pairs of a count."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from covflow.catalogs.survey.patches import Patches
from covflow.measure.adjustments import Pairing
from covflow.pairs.count import PairCounter
from covflow.pairs.pair_basis import project
from covflow.pairs.patch_counts import count_patches
from covflow.store.schema import ACROSS, PRODUCTS, WITHIN
from covflow.workflow.keys import BasisKeys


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
    """The whole count, and its parts for a jackknife."""

    patches: Patches

    def prepare(self, counter: PairCounter, pairing: Pairing) -> None:
        for side in pairing.sides:
            side.patched(counter, self.patches)

    def __call__(self, counter: PairCounter, pairing: Pairing) -> Sums:
        sides = (side.patched(counter, self.patches) for side in pairing.sides)
        found = count_patches(counter, *sides, upweights=pairing.upweights)
        arrays = {"": found.total.counts, WITHIN: found.within, ACROSS: found.across}
        norms = {WITHIN: found.within_norm, ACROSS: found.across_norm}
        return Sums(arrays, found.total.norm, found.total.pairs, norms)
