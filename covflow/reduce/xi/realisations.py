"""ξ with each patch left out in turn: the realisations of a jackknife."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from covflow.errors import InputError, Note, listening, warn
from covflow.reduce.xi.blocks import BLOCK_BYTES, run_here
from covflow.reduce.xi.shared_file import SHARED_PAIRS

_TERMS = ("dd", "dr", "rd", "ds", "sd", "ss", "rr")
_PARTS = ("", "_within", "_across")
POOLED_DIMS, SUBSET_DIMS = ("cut_mock", "patch", "bin"), ("cut_mock", "patch", "subset", "bin")

Measure = Callable[[xr.Dataset], xr.Dataset]
Variables = dict[str, xr.Variable]


def jackknife_variables(counts: xr.Dataset, measure: Measure) -> dict[str, Any]:
    """`xi_jackknife`, `xi_jackknife_subset` and their coordinates, for the mocks that are cut.

    With N patches, I the pairs within one and X those with exactly one end in it, its realisation
    has T − I − α X of every count and norm T, where α = N / (2 + √2 (N − 1)) (Mohammad & Percival
    2022). `measure` turns counts into ξ. Patches that hold no point are not among the N.
    """
    if "patch" not in counts.dims:
        return {}
    terms = [term for term in _TERMS if term in counts]
    names = [term + part + norm for term in terms for part in _PARTS for norm in ("", "_norm")]
    if lacking := [name for name in names if name not in counts]:
        raise InputError(f"the counts have patches, but lack {lacking[0]}.")
    counts = _with_every_dimension(counts[names])
    if "is_cut" in counts.coords:
        counts = counts.isel(mock=np.broadcast_to(counts["is_cut"], counts.sizes["mock"]))
    norms = counts[names[1::2]].compute(scheduler=run_here)
    is_complete = norms.notnull().all(set(norms.dims) - {"mock"}).to_dataarray().all("variable")
    counts = counts.assign(norms).isel(mock=is_complete.values)
    if not is_complete.any():
        return {}
    is_filled = np.zeros(counts.sizes["patch"], bool)
    for name in (term + part + "_norm" for term in terms for part in _PARTS[1:]):
        is_filled |= (counts[name] != 0).any(set(counts[name].dims) - {"patch"}).values
    if is_filled.sum() < 2:
        text = "All points are in one patch, so there is no jackknife."
        warn(Note("one-patch", text, "Check the patches."))
        return {}

    realisations = _Realisations(counts, terms, np.flatnonzero(is_filled), measure)
    # Few bins would spend their time on calls, and many would fill the memory.
    unit_bytes = counts["dd_within"].nbytes // counts.sizes["mock"] * len(terms)
    units, subsets = max(BLOCK_BYTES // unit_bytes, 1), counts.sizes["subset"]
    blocks = _slices(counts.sizes["mock"], max(units // subsets, 1))
    pooled, each = zip(
        *(realisations.of(rows, _slices(subsets, units)) for rows in blocks), strict=True
    )
    return {
        "xi_jackknife": (POOLED_DIMS, np.concatenate(pooled)),
        "xi_jackknife_subset": (SUBSET_DIMS, np.concatenate(each)),
        "cut_mock": ("cut_mock", counts["mock"].values),
        "patch": ("patch", counts["patch"].values[is_filled]),
    }


def _with_every_dimension(counts: xr.Dataset) -> xr.Dataset:
    """One region has no dimension `region`, and isel(subset=0) leaves none for the subsets."""
    variables = {}
    for name, array in counts.data_vars.items():
        dims = ("region", "mock") if str(name).startswith("dd") else ("region", "mock", "subset")
        sizes = {dim: counts.sizes.get(dim, 1) for dim in dims}
        variables[name] = array.variable.set_dims(sizes | dict(array.sizes))
    mocks = np.atleast_1d(counts["mock"]) if "mock" in {*counts.dims, *counts.coords} else [0]
    unused = [*variables, "region", "mock", "subset", "parent", SHARED_PAIRS]
    return counts.drop_vars(unused, errors="ignore").assign(variables).assign_coords(mock=mocks)


def _slices(size: int, step: int) -> list[slice]:
    return [slice(start, start + step) for start in range(0, size, step)]


class _Realisations:
    def __init__(
        self, counts: xr.Dataset, terms: list[str], patches: np.ndarray, measure: Measure
    ) -> None:
        self.counts, self.terms, self.patches, self.measure = counts, terms, patches, measure
        self.alpha = len(patches) / (2 + math.sqrt(2) * (len(patches) - 1))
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


def join_jackknives(parts: Iterable[xr.Dataset]) -> dict[str, Any]:
    """The realisations of several statistics end to end, for the mocks that all have cut."""
    parts = list(parts)
    if not any("xi_jackknife" in xi for xi in parts):
        return {}
    if not all("xi_jackknife" in xi and xi["patch"].equals(parts[0]["patch"]) for xi in parts):
        text = (
            "The statistics were not all counted in the same patches, so the joint one has no "
            "jackknife."
        )
        remedy = "Count them in one workflow, or take each one's jackknife alone."
        warn(Note("other-patches", text, remedy))
        return {}
    shared = set.intersection(*(set(xi["cut_mock"].values.tolist()) for xi in parts))
    if not shared:
        return {}
    mocks = parts[0]["cut_mock"].values
    mocks = mocks[[mock in shared for mock in mocks.tolist()]]
    joint: dict[str, Any] = {"cut_mock": mocks, "patch": parts[0]["patch"].values}
    for name, dims in (("xi_jackknife", POOLED_DIMS), ("xi_jackknife_subset", SUBSET_DIMS)):
        if all(name in xi for xi in parts):
            pieces = [xi[name].sel(cut_mock=mocks).transpose(*dims).values for xi in parts]
            joint[name] = dims, np.concatenate(pieces, axis=-1)
    return joint
