"""The two sides of the Continuous-Function Estimator, read from the counts mock by mock."""

from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr

from covflow.reduce.xi.estimators import TERMS, choose_estimator, linear_divisor
from covflow.reduce.xi.mock_counts import MockCounts, checked_counts
from covflow.reduce.xi.rebinning import Rebinning
from covflow.reduce.xi.regions import POOLED, combine_regions

# Takes the row of a mock, its DD, and the numerator and denominator: pooled, then by subset.
Visitor = Callable[[int, np.ndarray, np.ndarray, np.ndarray], None]


class Excess(MockCounts):
    """The excess pairs of each mock, such as dd − 2 dr + rr, and the pairs they are compared with.

    For binned counts both are in the bins of `along`. For per-pair counts they are v and T.
    """

    def __init__(self, counts: xr.Dataset, estimator: str) -> None:
        super().__init__(combine_regions(checked_counts(counts, "amplitudes")))
        self.is_per_pair = "component" in counts["dd"].dims
        ones = {term: np.ones(()) for term in TERMS if term in counts}
        chosen = choose_estimator(estimator, ones, has_randoms=self.subsets > 0)
        self.name = chosen.name
        self.divisor = linear_divisor(chosen) + "_products" * self.is_per_pair
        # Where every count is 1, ξ is 0, and its gradient is that of the numerator alone.
        slopes = {term: chosen.gradient(ones, term).item() for term in ones}
        self.coefficients = {term: slope for term, slope in slopes.items() if slope}

    def read(self, visit: Visitor, along: Rebinning | None = None) -> None:
        """One pass over the counts. Mocks that are not complete are left out, with a warning."""
        names = sorted({*self.coefficients, self.divisor})
        bins = [dim for dim in self.counts["dd"].dims if dim != "mock"]
        bins.sort(key=lambda dim: dim == "mu")
        axes: dict[str, tuple] = {}
        for name in names:
            axes[name] = (*bins, "component2") if name.endswith("_products") else tuple(bins)
            axes[f"{name[:2]}_norm"] = ()

        def add(first: int, block: dict[str, np.ndarray]) -> None:
            terms = {name: self._normalised(name, first, block, along) for name in names}
            finite = [np.isfinite(x).reshape(len(x), -1).all(axis=1) for x in terms.values()]
            excess = sum(weight * terms[term] for term, weight in self.coefficients.items())
            for row in np.flatnonzero(np.all(finite, axis=0)).tolist():
                self.complete[first + row] = True
                sides = np.asarray(excess)[row], terms[self.divisor][row]
                visit(first + row, terms["dd"][row, 0], *sides)

        self.read_blocks(axes, add, remedy="Finish the run.")

    def _normalised(
        self, name: str, first: int, block: Mapping[str, np.ndarray], along: Rebinning | None
    ) -> np.ndarray:
        """(mock, 1 + subset, ...): all subsets pooled, and then each alone."""
        values, norm = block[name], block[f"{name[:2]}_norm"].astype(np.float64)
        self.require_norms(name[:2], first + np.arange(len(norm)), norm)

        def rebinned(values: np.ndarray) -> np.ndarray:
            return along(values, 2).sum(axis=tuple(range(3, values.ndim))) if along else values

        values = rebinned(values)
        if self.subsets and name != "dd":
            values, norm = (np.hstack([x.sum(axis=1, keepdims=True), x]) for x in (values, norm))
            if name + POOLED in block:
                values[:, :1] = rebinned(block[name + POOLED])
        return values / np.expand_dims(norm, tuple(range(2, values.ndim)))
