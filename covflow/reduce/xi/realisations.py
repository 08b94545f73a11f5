"""ξ with each patch left out in turn: the realisations of a jackknife."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from covflow.errors import listening
from covflow.reduce.xi.blocks import BLOCK_BYTES, run_here
from covflow.reduce.xi.estimators import TERMS
from covflow.reduce.xi.patch_parts import PATCH_DIMS, crossing_weight
from covflow.reduce.xi.shared_file import SHARED_PAIRS

Measure = Callable[[xr.Dataset], xr.Dataset]
Variables = dict[str, xr.Variable]


def jackknife_variables(counts: xr.Dataset, measure: Measure) -> dict[str, Any]:
    """`xi_jackknife` and `xi_jackknife_subset`, from the counts of `cut_mocks`.

    With N patches, I the pairs within one and X those with exactly one end in it, its realisation
    has T − I − α X of every count and norm T, where α = N / (2 + √2 (N − 1)) (Mohammad & Percival
    2022). `measure` turns counts into ξ. Patches that hold no point are not among the N.
    """
    terms, is_filled = [term for term in TERMS if term in counts], counts["is_filled"].values
    realisations = _Realisations(counts, terms, np.flatnonzero(is_filled), measure)
    # Few bins would spend their time on calls, and many would fill the memory.
    unit_bytes = counts["dd_within"].nbytes // counts.sizes["mock"] * len(terms)
    units, subsets = max(BLOCK_BYTES // unit_bytes, 1), counts.sizes["subset"]
    blocks = _slices(counts.sizes["mock"], max(units // subsets, 1))
    pooled, each = zip(
        *(realisations.of(rows, _slices(subsets, units)) for rows in blocks), strict=True
    )
    return {
        "xi_jackknife": (PATCH_DIMS["xi_jackknife"], np.concatenate(pooled)),
        "xi_jackknife_subset": (PATCH_DIMS["xi_jackknife_subset"], np.concatenate(each)),
    }


def _slices(size: int, step: int) -> list[slice]:
    return [slice(start, start + step) for start in range(0, size, step)]


class _Realisations:
    def __init__(
        self, counts: xr.Dataset, terms: list[str], patches: np.ndarray, measure: Measure
    ) -> None:
        self.counts, self.terms, self.patches, self.measure = counts, terms, patches, measure
        self.alpha = crossing_weight(len(patches))
        self.template = counts.drop_dims(["region", "mock", "subset", "patch"])
        self.template = self.template.drop_vars("is_cut", errors="ignore")
        # Realisations are not whole numbers of pairs, and need no noise of their own.
        attrs = {key: value for key, value in counts.attrs.items() if key != SHARED_PAIRS}
        self.template.attrs = attrs | {"weighted": 1}

    def of(self, rows: slice, groups: list[slice]) -> tuple[np.ndarray, np.ndarray]:
        """ξ of some mocks, pooled and by subset. Each group of subsets is read once."""
        dd, each = self._read("dd", {"mock": rows}), []
        pooled: Variables = {}
        for subsets in groups:
            part: Variables = {}
            for term in self.terms[1:]:
                part |= self._read(term, {"mock": rows, "subset": subsets})
            each.append(self._measured(dd | part, "xi_subset"))
            for name, values in part.items():
                pooled[name] = pooled.get(name, 0) + values.sum("subset", skipna=False)
        return self._measured(dd | pooled, "xi"), np.concatenate(each, axis=2)

    def _read(self, term: str, place: Mapping[Hashable, slice]) -> Variables:
        """A term's counts and norm with each patch left out, and its whole norm."""

        def stored(name: str) -> xr.Variable:
            values = self.counts[name].variable.isel(place).compute(scheduler=run_here)
            return values.isel(patch=self.patches, missing_dims="ignore")

        found = {f"{term}_whole": stored(f"{term}_norm")}
        for suffix in ("", "_norm"):
            left = stored(f"{term}_across{suffix}") * -self.alpha
            left -= stored(f"{term}_within{suffix}")
            found[term + suffix] = left + stored(term + suffix)
        return found

    def _measured(self, found: Variables, name: str) -> np.ndarray:
        """The variable `name` of ξ, as (mock, patch, ...)."""
        shares = found["dd_whole"] / found["dd_whole"].sum("region")
        variables: Variables = {}
        for term in self.terms:
            # As in pycorr, the regions keep the weights that they have in the whole catalogue.
            whole = found[f"{term}_whole"]
            norm = whole * (shares * found[f"{term}_norm"] / whole).sum("region")
            variables |= {term: _in_rows(found[term]), f"{term}_norm": _in_rows(norm)}
        mocks, patches = found["dd"].sizes["mock"], len(self.patches)
        rows = np.arange(mocks * patches)
        with listening(lambda note: None):
            # They would repeat those of the whole catalogue for every patch.
            xi = self.measure(self.template.assign(variables).assign_coords(mock=rows))
        values = xi[name].reindex(mock=rows).transpose("mock", ..., "bin").values
        return values.reshape(mocks, patches, *values.shape[1:])


def _in_rows(values: xr.Variable) -> xr.Variable:
    """With a row of `mock` for each mock and patch."""
    ordered = values.transpose("region", "mock", "patch", ...)
    shape = ordered.shape
    return xr.Variable(
        ("region", "mock", *ordered.dims[3:]), ordered.values.reshape(shape[0], -1, *shape[3:])
    )
