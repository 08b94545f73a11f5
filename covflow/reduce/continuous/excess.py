"""The two sides of the Continuous-Function Estimator, read from the counts mock by mock."""

from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr

from covflow.errors import InputError, Note, warn
from covflow.reduce.labels import name_mocks
from covflow.reduce.xi.blocks import for_each_block
from covflow.reduce.xi.estimators import LANDY_SZALAY, RECONSTRUCTED, choose_estimator
from covflow.reduce.xi.rebinning import Rebinning
from covflow.reduce.xi.regions import POOLED, combine_regions

# The coefficients of the numerator, and the term that it is divided by.
_FORMS: dict[str, tuple[dict[str, float], str]] = {
    LANDY_SZALAY: ({"dd": 1, "dr": -1, "rd": -1, "rr": 1}, "rr"),
    RECONSTRUCTED.name: ({"dd": 1, "ds": -1, "sd": -1, "ss": 1}, "rr"),
    "natural": ({"dd": 1, "rr": -1}, "rr"),
    "hewett": ({"dd": 1, "dr": -0.5, "rd": -0.5}, "rr"),
    "davis-peebles": ({"dd": 1, "dr": -1}, "dr"),
}

# Takes the row of a mock, its DD, and the numerator and denominator: pooled, then by subset.
Visitor = Callable[[int, np.ndarray, np.ndarray, np.ndarray], None]


class Excess:
    """The excess pairs of each mock, such as dd − 2 dr + rr, and the pairs they are compared with.

    For binned counts both are in the bins of `along`. For per-pair counts they are v and T.
    """

    def __init__(self, counts: xr.Dataset, estimator: str) -> None:
        if not isinstance(counts, xr.Dataset) or "dd" not in counts:
            raise InputError("amplitudes need a Dataset of counts, as covflow.open_counts returns.")
        counts = combine_regions(counts)
        self.counts = counts if "mock" in counts["dd"].dims else counts.expand_dims("mock")
        self.is_per_pair = "component" in counts["dd"].dims
        has_randoms = any(name in counts.variables for name in ("subset", "dr", "ds"))
        self.subsets = counts.sizes.get("subset", int(has_randoms))
        counted = [str(name) for name in counts.data_vars]
        self.name = choose_estimator(estimator, counted, has_randoms=self.subsets > 0).name
        if self.name not in _FORMS:
            raise InputError(
                f"the {estimator} estimator is not linear in the counts, so it has no form for a "
                "basis. Use landy-szalay, natural, hewett or davis-peebles."
            )
        self.coefficients, divisor = _FORMS[self.name]
        self.divisor = divisor + "_products" * self.is_per_pair
        self.complete = np.zeros(self.counts.sizes["mock"], dtype=bool)
        if not self.complete.size:
            raise InputError("the counts hold no mock.")

    def read(self, visit: Visitor, along: Rebinning | None = None) -> None:
        """One pass over the counts. Mocks that are not complete are left out, with a warning."""
        # One tracer has no rd: it is dr.
        sources = {term: term if term in self.counts else term[::-1] for term in self.coefficients}
        names = sorted({*sources.values(), self.divisor})
        axes = tuple(dim for dim in self.counts["dd"].dims if dim != "mock")
        axes = tuple(sorted(axes, key=lambda dim: dim == "mu"))
        variables = {}
        for name in names:
            own = axes + ("component2",) * (len(name) > 2)
            variables[name] = self._variable(name, own)
            if name + POOLED in self.counts:
                variables[name + POOLED] = self._variable(name + POOLED, own)
            variables[f"{name[:2]}_norm"] = self._variable(f"{name[:2]}_norm", ())

        def add(first: int, block: dict[str, np.ndarray]) -> None:
            terms = {name: self._normalised(name, first, block, along) for name in names}
            finite = [np.isfinite(x).reshape(len(x), -1).all(axis=1) for x in terms.values()]
            excess = sum(weight * terms[sources[t]] for t, weight in self.coefficients.items())
            for row in np.flatnonzero(np.all(finite, axis=0)).tolist():
                self.complete[first + row] = True
                sides = np.asarray(excess)[row], terms[self.divisor][row]
                visit(first + row, terms["dd"][row, 0], *sides)

        for_each_block(variables, add)
        if not self.complete.any():
            raise InputError(f"no mock of the {self.complete.size} is complete. Finish the run.")
        if not self.complete.all():
            unfinished = name_mocks(self.counts, ~self.complete)
            text = f"Left out {unfinished}, whose counts are not complete."
            warn(Note("incomplete-mocks", text, "Finish the run."))

    def _variable(self, name: str, own: tuple) -> xr.Variable:
        if name not in self.counts:
            raise InputError(f"the counts lack {name}.")
        variable = self.counts[name].variable
        is_single = name.startswith("dd") or name.endswith(POOLED)
        shared = {"pooled": 1} if is_single else {"subset": max(self.subsets, 1)}
        leading: dict = {"mock": self.complete.size, **shared}
        if set(variable.dims) - set(leading) != set(own):
            raise InputError(f"{name} has the dimensions {variable.dims}, which do not go with dd.")
        return variable.set_dims(leading | {dim: variable.sizes[dim] for dim in own})

    def _normalised(
        self, name: str, first: int, block: Mapping[str, np.ndarray], along: Rebinning | None
    ) -> np.ndarray:
        """(mock, 1 + subset, ...): all subsets pooled, and then each alone."""
        values, norm = block[name], block[f"{name[:2]}_norm"].astype(np.float64)

        def rebinned(values: np.ndarray) -> np.ndarray:
            return along(values, 2).sum(axis=tuple(range(3, values.ndim))) if along else values

        values = rebinned(values)
        if self.subsets and name != "dd":
            values, norm = (np.hstack([x.sum(axis=1, keepdims=True), x]) for x in (values, norm))
            if name + POOLED in block:
                values[:, :1] = rebinned(block[name + POOLED])
        if (norm == 0).any():
            mock = self.counts["mock"].values[first + (norm == 0).any(axis=1).argmax()]
            raise InputError(f"{name[:2]}_norm is 0 for mock {mock}. Check its weights.")
        return values / np.expand_dims(norm, tuple(range(2, values.ndim)))

    def labels(self) -> xr.Dataset:
        """The names of the complete mocks, and the attributes of a measurement of them."""
        labels = xr.Dataset(attrs={"estimator": self.name})
        for name in ("mock", "parent"):
            if name == "mock" or name in self.counts.coords:
                labels.coords[name] = "mock", np.atleast_1d(self.counts[name])[self.complete]
        return labels
