"""What each patch of a mock adds to the departure of its ξ from the mean.

The estimator is linearised about the mean of the mocks. With I the pairs within a patch, X those
with exactly one end in it, and s₁ and s₂ its shares of the two catalogues of a term t,

    δt = (I + X / √2) / norm − t̄ (s₁ + s₂)          xi_patch = Σ_t ∂ξ / ∂t δt, projected as ξ is

A crossing pair is in two patches, and the weight 1 / √2 gives it its whole variance. The norm is
of first order in the density, so each patch takes all of its own part in that.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
import xarray as xr

from covflow.catalogs.survey.patches import near_in_any
from covflow.errors import InputError, Note, warn
from covflow.pairs.bins import AXES, BIN_AXES, OF_PATCHES
from covflow.reduce.xi.blocks import for_each_block, run_here
from covflow.reduce.xi.estimators import TERMS, Estimator
from covflow.reduce.xi.mock_counts import mirrors_dr
from covflow.reduce.xi.projections import Layout
from covflow.reduce.xi.rebinning import stored_edges
from covflow.reduce.xi.uniform_randoms import UniformRandoms

PATCH_DIMS = {
    "xi_patch": ("cut_mock", "patch", "bin"),
    "xi_patch_across": ("cut_mock", "patch", "bin"),  # the part of X alone, with its whole weight
    # Differences between the random subsets, each with the noise of one subset.
    "xi_patch_noise": ("cut_mock", "patch", "contrast", "bin"),
    "xi_patch_noise_across": ("cut_mock", "patch", "contrast", "bin"),
    "xi_jackknife": ("cut_mock", "patch", "bin"),
    "xi_jackknife_subset": ("cut_mock", "patch", "subset", "bin"),
    # Its galaxies over those of a mean mock, for each statistic in each region.
    "patch_share": ("cut_mock", "patch", "sample"),
}
_MESHES = ("mesh1", "mesh2")
_MOST_CONTRASTS = 3  # more would add little to what is known of B
_OVERLAP_BYTES = 2**26


def cut_mocks(counts: xr.Dataset) -> xr.Dataset | None:
    """The mocks that are completely counted by patch, with the patches that hold any point.

    Each count and norm has the dimensions region, mock and, but for DD, subset.
    """
    if "patch" not in counts.dims:
        return None
    counts = _in_bins_of_patches(counts.drop_dims("patch2", errors="ignore"))
    terms = ["dd"] if "mesh1" in counts else [term for term in TERMS if term in counts]
    parts = [term + part for term in terms for part in ("", "_within", "_across")]
    names, norms = parts + [m for m in _MESHES if m in counts], [f"{part}_norm" for part in parts]
    if lacking := [name for name in names + norms if name not in counts]:
        raise InputError(f"the counts have patches, but lack {lacking[0]}.")
    analytic = {"rr": counts["rr"].variable} if "mesh1" in counts else {}
    counts = _with_every_dimension(counts[names + norms]).assign(analytic)
    if "is_cut" in counts.coords:
        counts = counts.isel(mock=np.broadcast_to(counts["is_cut"], counts.sizes["mock"]))
    read = counts[norms].compute(scheduler=run_here)
    is_complete = read.notnull().all(set(read.dims) - {"mock"}).to_dataarray().all("variable")
    if not is_complete.any():
        return None
    counts = counts.assign(read).isel(mock=is_complete.values)
    of_patches = [counts[name] for name in norms if "patch" in counts[name].dims]
    is_filled = np.any([(each != 0).any(set(each.dims) - {"patch"}) for each in of_patches], axis=0)
    if is_filled.sum() < 2:
        text = "All points are in one patch, so there is no jackknife."
        warn(Note("one-patch", text, "Check the patches."))
        return None
    return counts.assign_coords(is_filled=("patch", is_filled | bool(analytic)))


def _in_bins_of_patches(counts: xr.Dataset) -> xr.Dataset:
    """Where the patches were stored in wider bins, the whole counts go into those too."""
    for axis in (axis for axis in BIN_AXES if OF_PATCHES + axis in counts.dims):
        wide, centres = OF_PATCHES + axis, counts[axis].values[:, None]
        low, high = (counts[wide + end].values for end in ("_low", "_high"))
        members = xr.DataArray(1.0 * ((low < centres) & (centres < high)), dims=(axis, wide))
        added = {
            name: xr.dot(each, members, dim=axis).variable
            for name, each in counts.data_vars.items()
            if axis in each.dims
        }
        counts = counts.drop_dims(axis).assign(added)
        counts = counts.rename({wide + end: axis + end for end in ("", "_low", "_high")})
    return counts


def _with_every_dimension(counts: xr.Dataset) -> xr.Dataset:
    """One region has no dimension `region`, and isel(subset=0) leaves none for the subsets."""
    variables = {}
    for name, array in counts.data_vars.items():
        is_of_mock = str(name).startswith(("dd", "mesh"))
        dims = ("region", "mock") if is_of_mock else ("region", "mock", "subset")
        sizes = {dim: counts.sizes.get(dim, 1) for dim in dims}
        variables[name] = array.variable.set_dims(sizes | dict(array.sizes))
    mocks = np.atleast_1d(counts["mock"]) if "mock" in {*counts.dims, *counts.coords} else [0]
    unused = [*variables, "region", "mock", "subset", "parent", "shared_pairs"]
    return counts.drop_vars(unused, errors="ignore").assign(variables).assign_coords(mock=mocks)


@dataclass(frozen=True)
class Linearised:
    """How the bins follow from the counts of `cut_mocks`, to first order."""

    counts: xr.Dataset
    layout: Layout
    estimator: Estimator
    to_amplitudes: np.ndarray | None = None  # (bin of the layout, amplitude)

    def variables(self, xi: xr.Dataset, *, jackknife: bool) -> dict[str, Any]:
        """For `xi` of the whole mocks. A box without randoms gets its `jackknife` from here too."""
        counts, is_filled = self.counts, self.counts["is_filled"].values
        dd_norm = counts["dd_norm"].values
        shares = dd_norm.mean(axis=1) / dd_norm.mean(axis=1).sum()
        terms = [term for term in TERMS if f"{term}_within" in counts]
        means = {term: self._mean(term) for term in terms}
        combined = {term: np.tensordot(shares, mean, 1) for term, mean in means.items()}
        if "mesh1" in counts:
            combined["rr"] = self.layout.cells(counts["rr"].values)
        contrasts = min(counts.sizes.get("subset", 1) - 1, _MOST_CONTRASTS)
        # Of the counts within and across the patches, and of their norms.
        sums = np.zeros(
            (4, *dd_norm.shape[1:], len(is_filled), 1 + contrasts, xi.sizes["bin"]), "f4"
        )
        with np.errstate(invalid="ignore"):
            for term in terms:
                gradient = self.estimator.gradient(combined, term)
                for region, share in enumerate(shares):
                    self._add(sums, term, region, share * gradient, means[term][region])
        found = {}
        if "mesh1" in counts:
            kept_within = self._add_uniform_randoms(sums[..., 0, :], shares)
            if jackknife:
                found["xi_jackknife"] = self._realisations(xi, sums[..., 0, :], kept_within)
        within, across, within_norm, across_norm = sums
        parts = within + across / math.sqrt(2) - 2 * within_norm - across_norm
        found |= {"xi_patch": parts[:, :, 0].copy(), "xi_patch_across": across[:, :, 0].copy()}
        if contrasts:
            found["xi_patch_noise"] = parts[:, :, 1:]
            found["xi_patch_noise_across"] = across[:, :, 1:].copy()
        own = (counts["dd_within_norm"] + counts["dd_across_norm"] / 2).values
        scale = np.sqrt(dd_norm * dd_norm.mean(axis=1, keepdims=True))
        found["patch_share"] = np.moveaxis(own / scale[..., None], 0, -1)
        return {name: (PATCH_DIMS[name], values[:, is_filled]) for name, values in found.items()}

    def _cells(self, term: str, counts: np.ndarray) -> np.ndarray:
        if term in ("dr", "ds") and mirrors_dr(self.counts, stored_edges(self.counts)):
            counts = (counts + counts[..., ::-1]) / 2
        return self.layout.cells(counts)

    def _project(self, cells: np.ndarray) -> np.ndarray:
        bins = self.layout.project(cells)
        return bins if self.to_amplitudes is None else bins @ self.to_amplitudes

    def _by_subset(self, name: str) -> xr.Variable:
        variable = self.counts[name].variable
        sizes = {dim: variable.sizes.get(dim, 1) for dim in ("region", "mock", "subset")}
        return variable.set_dims(sizes | dict(variable.sizes))

    def _mean(self, term: str) -> np.ndarray:
        """(region, *cells): the normalised count of the pooled subsets."""
        norms = self._by_subset(f"{term}_norm").sum("subset")
        mean = (self._by_subset(term).sum("subset", skipna=False) / norms).mean(
            "mock", skipna=False
        )
        return self._cells(term, mean.compute(scheduler=run_here).values)

    def _add(
        self, sums: np.ndarray, term: str, region: int, gradient: np.ndarray, mean: np.ndarray
    ) -> None:
        norms, rows = self._by_subset(f"{term}_norm").values[region], sums.shape[3]
        # What each subset's count adds to the pooled one, and to each contrast.
        weights = np.zeros((len(norms), rows, norms.shape[1]))
        weights[:, 0] = 1 / norms.sum(axis=1, keepdims=True)
        if norms.shape[1] > 1:
            weights[:, 1:, :rows] = scipy.linalg.helmert(rows) / norms[:, None, :rows]
        response = self._project(gradient * mean)
        for place, part in enumerate((f"{term}_within", f"{term}_across")):

            def add(first: int, block: dict[str, np.ndarray], place: int = place) -> None:
                for mock, values in enumerate(block["counts"], start=first):
                    mixed = np.tensordot(weights[mock], values, 1)
                    sums[place, mock] += self._project(
                        gradient * self._cells(term, mixed)
                    ).swapaxes(0, 1)

            for_each_block({"counts": self._by_subset(part)[region]}, add)
            shares = weights @ self._by_subset(f"{part}_norm").values[region]
            sums[2 + place] += shares.swapaxes(1, 2)[..., None] * response

    def _add_uniform_randoms(self, sums: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Take off DR and RD. Returns the share of each bin's pairs that lie within one patch."""
        counts, attrs = self.counts, self.counts.attrs
        edges = {
            axis: each.edges
            for axis, each in zip(stored_edges(counts), self.layout.rebinnings, strict=True)
        }
        axis = AXES.index(attrs["los"]) if len(edges) == 2 else 0
        randoms = UniformRandoms(
            edges, axis, attrs["period"], attrs["slices"], counts.sizes["node"]
        )
        shape = [len(each) - 1 for each in edges.values()]
        weights = self._project(np.eye(math.prod(shape)).reshape(-1, *shape))
        sides = {"mesh1": 1, "mesh2": -1} if "mesh2" in counts else {"mesh1": 0}
        patches = counts.sizes["patch"]
        step = max(_OVERLAP_BYTES // (8 * patches * counts.sizes["node"]), 1)
        for (name, sign), (region, share) in itertools.product(sides.items(), enumerate(shares)):
            meshes = counts[name].variable[region].compute(scheduler=run_here).values
            meshes = meshes / meshes.sum(axis=(1, 2), keepdims=True)
            factor, own = share * 2 / len(sides), meshes.sum(axis=2)[..., None]
            for bins in (slice(start, start + step) for start in range(0, len(weights.T), step)):
                pairs = randoms.pairs(meshes, randoms.overlaps(weights[:, bins], sign=sign))
                sums[:2, ..., bins] -= factor * np.array(pairs)
            norms = own / patches, own + 1 / patches - 2 * own / patches
            sums[2:] -= factor * np.array(norms) * weights.sum(axis=0)
        return randoms.within @ np.abs(weights) / np.abs(weights).sum(axis=0)

    def _realisations(self, xi: xr.Dataset, sums: np.ndarray, within: np.ndarray) -> np.ndarray:
        patches = self.counts.sizes["patch"]
        alpha = crossing_weight(patches)
        removed = (sums[0] - sums[2] + alpha * (sums[1] - sums[3])).astype(float)
        left = 1 - (within + 2 * alpha * (1 - within)) / patches  # of RR
        whole = xi["xi"].sel(mock=self.counts["mock"].values).values
        return whole[:, None] - (removed - removed.mean(axis=1, keepdims=True)) / left


def crossing_weight(patches: int) -> float:
    """The share of its crossing pairs that goes with a patch (Mohammad & Percival 2022)."""
    return patches / (2 + math.sqrt(2) * (patches - 1))


def join_patches(parts: list[xr.Dataset]) -> dict[str, Any]:
    """Those of several statistics end to end, for the mocks that all have cut.

    A patch that a statistic has no point in changes nothing of its ξ.
    """
    if not any("patch" in xi.dims for xi in parts):
        return {}
    cuts = {xi.attrs.get("patches") for xi in parts} - {None}
    if not all("patch" in xi.dims for xi in parts) or len(cuts) > 1:
        text = "The statistics were not all counted in the same patches, so the joint one has none."
        warn(Note("other-patches", text, "Count them in one workflow, or take each one alone."))
        return {}
    shared = set.intersection(*(set(xi["cut_mock"].values.tolist()) for xi in parts))
    if not shared:
        return {}
    mocks = parts[0]["cut_mock"].values
    mocks = mocks[[mock in shared for mock in mocks.tolist()]]
    patches = np.unique(np.concatenate([xi["patch"].values for xi in parts]))
    joint: dict[str, Any] = {"cut_mock": mocks, "patch": patches}
    joint |= near_in_any(parts, patches)
    for name, dims in PATCH_DIMS.items():
        like = next((xi[name] for xi in parts if name in xi), None)
        # A statistic with an analytic RR has no noise from randoms.
        needed = "xi_jackknife" if "subset" in dims else "xi_patch" if len(dims) > 3 else name
        if like is None or not all(needed in xi for xi in parts):
            continue
        pieces = []
        for xi in parts:
            own = xi[name] if name in xi else xi[needed] * ("subset" in dims)
            own = own.sel(cut_mock=mocks).reindex(patch=patches)
            own = own.where(
                own["patch"].isin(xi["patch"].values), own.mean("patch") * ("jackknife" in name)
            )
            if "jackknife" in name and xi.sizes["patch"] < len(patches):
                # It keeps the factor (N − 1) / N of its own patches.
                factor = math.sqrt((1 - 1 / xi.sizes["patch"]) / (1 - 1 / len(patches)))
                own = own + (factor - 1) * (own - own.mean("patch"))
            sizes = {dim: own.sizes.get(dim, like.sizes[dim]) for dim in dims}
            pieces.append(own.variable.set_dims(sizes).values)
        joint[name] = dims, np.concatenate(pieces, axis=-1)
    return joint
