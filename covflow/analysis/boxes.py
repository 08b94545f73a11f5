"""The number density as a bin of the data vector, and boxes that stand for a larger volume."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from covflow.errors import InputError, listing
from covflow.reduce.labels import DENSITY, NUMBER
from covflow.reduce.xi.blocks import run_here
from covflow.reduce.xi.patch_parts import PATCH_DIMS
from covflow.store.schema import MAIN

_ABOUT_THE_MEAN = ("xi", "xi_subset", "xi_jackknife", "xi_jackknife_subset")
# The power of an error bar that each of the other variables goes as.
_POWERS = {name: 1 for name in PATCH_DIMS if name.startswith("xi_patch")}
_POWERS |= {"poisson_error": 1, "shared_noise": 1}
_POWERS |= {"predicted_B": 2, "rr_curvature": 2, "shot_noise": 2}


def density_sources(tracers: Mapping[str, tuple[str, ...]], *, in_box: bool) -> dict[str, str]:
    """By the name of each density, the statistic whose DD tells it, from the `tracers` of each.

    >>> density_sources({"wp": ("red",), "xi": ("red",)}, in_box=True)
    {'number density of red': 'xi'}
    """
    if not all(tracers.values()):
        raise InputError("density needs the pair counts of a run, which know their galaxies.")
    autos = {own[0]: name for name, own in tracers.items() if len(own) == 1}
    if lacking := sorted(set().union(*tracers.values()) - autos.keys()):
        raise InputError(f"density needs an auto-correlation of {listing(lacking)}. Add one.")
    subject = DENSITY if in_box else NUMBER
    return {subject + f" of {each}" * (each != MAIN): name for each, name in autos.items()}


def measure_density(counts: xr.Dataset, xi: xr.Dataset) -> xr.Dataset:
    """For the mocks and patches of `xi`, which was made of `counts`.

    The norm of DD is N (N − 1) / 2. With weights it is (Σw)² / 2, to one part in N.
    """
    stored = counts["dd_norm"].compute(scheduler=run_here)
    stored = stored.expand_dims([dim for dim in ("mock", "region") if dim not in stored.dims])
    norms = stored.sel(mock=xi["mock"].values).transpose("mock", "region").values
    numbers = (1 + np.sqrt(1 + 8 * norms)) / 2
    if (numbers % 1).any():
        numbers = np.sqrt(2 * norms)
    numbers /= counts.attrs.get("box_volume", 0) * norms.shape[1] or 1
    total = numbers.sum(axis=1, keepdims=True)
    if len(total) > 1 and np.ptp(total) <= 1e-12 * total.max():
        raise InputError("all mocks have the same density, so it has no variance. Leave it out.")
    found = xr.Dataset({"xi": (("mock", "bin"), total)}, {"mock": xi["mock"].values})
    if "patch_share" not in xi:
        return found
    shares = xi["patch_share"]
    of_cut = numbers[xi.indexes["mock"].get_indexer(xi["cut_mock"].values), None]
    parts = (shares / shares.sum("patch") * of_cut).sum("sample").expand_dims("bin", -1)
    return found.assign(xi_patch=parts, xi_patch_across=0 * parts, patch_share=shares)


def box_volume(counts: xr.Dataset) -> float:
    """Of one mock, with all its regions."""
    if "box_volume" not in counts.attrs or "dd" not in counts:
        raise InputError("volume needs the pair counts of mocks that fill a box of [geometry].")
    return counts.attrs["box_volume"] * counts.sizes.get("region", 1)


def scaled(xi: xr.Dataset, factor: float) -> xr.Dataset:
    """Mocks with the same mean and `factor` times the covariance, whichever method makes it."""
    mean, ratio = xi["xi"].where(np.isfinite(xi["xi"])).mean("mock").variable, factor**0.5
    changed = {n: (xi[n].variable - mean) * ratio + mean for n in _ABOUT_THE_MEAN if n in xi}
    changed |= {n: xi[n].variable * ratio**power for n, power in _POWERS.items() if n in xi}
    return xi.assign(changed)
