"""The error of the covariance while a run is in progress, at a cost that does not grow with it."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from covflow.analysis.assessment import scatter_method
from covflow.analysis.outcome import stored_choices
from covflow.errors import InputError, listening
from covflow.reduce.correlation import correlation
from covflow.reduce.covariance.accuracy import chi2_n
from covflow.reduce.covariance.methods import METHODS, noise_of
from covflow.reduce.data_vector import join_statistics
from covflow.reduce.xi.rebinning import stored_edges
from covflow.store.chunks import DONE
from covflow.store.counts import CountStore, Progress
from covflow.store.dataset import counts_dataset
from covflow.store.ledger import Ledger
from covflow.store.schema import parent_of
from covflow.workflow.reduce_settings import Projection

FEWEST_MOCKS, MOST_MOCKS, MOST_BINS = 5, 256, 200
_STEP_CHUNKS, _STEP_BYTES = 2000, 2**24
_MOST_UNITS = 2**15  # read in all


def _measure_mocks(
    store: CountStore, names: list[str], projections: dict[str, Projection]
) -> xr.Dataset:
    """ξ of some complete mocks, without a look at any other."""
    manifest = store.manifest
    others = list(set(manifest.mocks).difference(names))
    changes = {"omitted_mocks": others, "jackknife": None}
    view = CountStore(store.run_folder, manifest.model_copy(update=changes))
    states = np.broadcast_to(np.int8(DONE), (len(manifest.mocks), 1 + manifest.subsets))
    measured = {}
    with listening(lambda note: None):  # the reduction at the end of the run gives the warnings
        for name, projection in projections.items():
            counts = counts_dataset(view, name, Progress(states, states == DONE))
            measured[name] = correlation(counts, **projection.choices(stored_edges(counts)))
        return join_statistics(measured) if len(measured) > 1 else next(iter(measured.values()))


@dataclass(frozen=True)
class Pilot:
    """χ₂², as `efficiency` defines it, and what it was measured on."""

    chi2_2: float
    method: str
    mocks: int
    bins: int
    all_bins: int
    observations: float = 1  # rows of the store for each independent mock

    def error(self, mocks: int) -> float:
        """The rms over i and j of σ(C_ij) / √(C_ii C_jj), for a covariance from `mocks`."""
        return math.sqrt(self.chi2_2 / max(mocks / self.observations - 1, 1))


class LiveError:
    """Reads the first complete mocks, a few at each step. For the rest the error is scaled."""

    def __init__(self, store: CountStore) -> None:
        self.pilot: Pilot | None = None
        self.obstacle = ""  # why there is no pilot, though there are mocks enough
        self._store = store
        self._settings, self._projections = stored_choices(store, Ledger.read(store.run_folder))
        self._parts: list[xr.Dataset] = []
        self._taken = 0
        self._most = min(max(_MOST_UNITS // (1 + store.subsets), FEWEST_MOCKS), MOST_MOCKS)
        by_patch = store.writer().by_patch
        chunks = [
            (store.subsets if array.per_subset else 1, 8 * math.prod(array.unit_shape))
            for path, array in store.arrays.items()
            if path not in by_patch
        ]
        self._step = max(
            min(
                _STEP_CHUNKS // sum(count for count, _ in chunks),
                _STEP_BYTES // sum(count * size for count, size in chunks),
            ),
            1,
        )

    def advance(self, complete: list[str]) -> None:
        """Take one step. `complete` may only have grown at its end since the last."""
        names = complete[self._taken : min(self._taken + self._step, self._most)]
        if not names or len(complete) < FEWEST_MOCKS:
            return
        asked = METHODS.get(self._settings.method or "")
        if asked and asked is not scatter_method(self._settings, self._store.subsets, None):
            self.obstacle = f"That of the {asked.title} covariance cannot be foretold."
            return
        self._taken += len(names)
        try:
            xi = _measure_mocks(self._store, names, self._projections)
            bins = xi.sizes["bin"]
            kept = xi[[name for name in ("xi", "xi_subset") if name in xi]]
            self._parts.append(kept.isel(bin=np.arange(0, bins, math.ceil(bins / MOST_BINS))))
            if self._taken >= FEWEST_MOCKS:
                self.pilot = self._estimate(bins)
        except InputError as error:
            self.pilot, self.obstacle = None, str(error)

    def _estimate(self, all_bins: int) -> Pilot:
        xi = xr.concat(self._parts, "mock", coords="minimal", compat="override", join="override")
        self._parts = [xi]
        is_defined = np.all(
            [np.isfinite(each.values).reshape(-1, xi.sizes["bin"]).all(0) for each in xi.values()],
            0,
        )
        if not is_defined.any():
            raise InputError("No bin has random pairs in every mock.")
        xi = xi.isel(bin=is_defined)
        method = scatter_method(self._settings, self._store.subsets, xi.attrs.get("m_a"))
        try:
            cov = method.estimate(xi, self._settings.m)
            chi2_2 = chi2_n(cov, noise_of(cov)) * (cov.attrs["n_mocks"] - 1)
        except InputError:  # whose advice is for a finished run
            raise InputError(f"The first {xi.sizes['mock']} mocks are too few to tell.") from None
        rows = self._store.rows()
        mocks = set(map(parent_of, rows)) if self._store.manifest.has_parents else rows
        sizes = xi.sizes["mock"], xi.sizes["bin"], all_bins
        return Pilot(chi2_2, method.title, *sizes, len(rows) / len(mocks))
