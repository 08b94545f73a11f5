"""A covariance as one file for other programs: text, .npz, FITS or netCDF."""

import importlib.metadata
import io
import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from covflow.errors import InputError
from covflow.reduce.covariance.wishart import require_square
from covflow.reduce.inference.verdict import verdict_of
from covflow.store.results import label_columns

# What says how a covariance was made, each with its FITS keyword and its meaning.
_FACTS = {
    "method": ("METHOD", "how the covariance was estimated"),
    "n_mocks": ("NMOCKS", "number of mocks"),
    "n_observations": ("NOBS", "observations of them; not independent"),
    "n_subsets": ("NSUBSETS", "random subsets for each mock"),
    "m_a": ("M_A", "points in a subset for each point in a mock"),
    "m": ("M", "randoms per galaxy that it describes"),
    "volume": ("VOLUME", "(Mpc/h)^3 that the boxes were scaled to"),
    "regions": ("REGIONS", "those that were combined"),
    "statistics": ("STATS", "those of the run that it holds"),
    "imported": ("IMPORTED", "the files that it was made from"),
    "estimator": ("ESTIMATR", "estimator of xi"),
    "settings": ("SETTINGS", "the keys of [reduce], as JSON"),
    "covflow_version": ("COVFLOW", "version that wrote this file"),
    "observed_m": ("OBS_M", "randoms per galaxy of the observed xi"),
    "n_patches": ("NPATCHES", "patches of the jackknife"),
    "shrinkage": ("SHRINK", "share of the fitted model"),
    "correction": ("CORRECT", "factor that the precision includes"),
    "repair": ("REPAIR", "what was done before inverting"),
    "usable": ("USABLE", "1 if a fit quotes honest error bars"),
    "verdict": ("VERDICT", ""),
    "warning": ("WARNING", ""),
}
_ALONG_BINS = ("mean", "observed", "z_eff")


def essentials(results: xr.Dataset) -> xr.Dataset:
    """What a fit needs, with the labels of the bins and how the covariance was made."""
    if not ({"mean", "cov"} <= results.keys() and {"method", "n_mocks"} <= results.attrs.keys()):
        raise InputError("these are no results to export. Give what `open_covariance` returns.")
    if {results.sizes.get("bin"), results.sizes.get("mode")} - {None, results.sizes.get("bin2")}:
        raise InputError(
            "bins were cut out of these results, so their precision and their verdict no longer "
            "hold. Choose the bins in the reduction, and export that."
        )
    require_square(results)
    usable, reason = verdict_of(results)
    known = results.attrs | {
        "covflow_version": importlib.metadata.version("covflow"),
        "usable": int(usable),
        "verdict": " ".join(reason.split()),
    }
    if not usable:
        known["warning"] = "Do not fit with this covariance. The verdict says why."
    labels = {
        name: ("bin", np.array(each.values.tolist()))  # text gets a fixed width
        for name, each in results.coords.items()
        if each.dims == ("bin",) and name not in _ALONG_BINS
    }
    variables = {
        name: (results[name].dims, results[name].values)
        for name in (*_ALONG_BINS, "cov", "precision")
        if name in results
    }
    return xr.Dataset(variables, labels, {key: known[key] for key in _FACTS if key in known})


def covariance_to_invert(results: xr.Dataset) -> np.ndarray:
    """The matrix whose inverse is `precision`, for likelihoods that invert it themselves."""
    cov = results["cov"].values
    if "precision" not in results:
        return cov
    precision = results["precision"].values
    norm = np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))
    scaled = np.linalg.inv(precision / norm)
    is_plain = np.allclose(scaled, cov * norm, rtol=0, atol=1e-7 * scaled.diagonal().max())
    return cov if is_plain else (scaled + scaled.T) / (2 * norm)


def one_redshift(results: xr.Dataset) -> float | None:
    """The effective redshift, if all bins have the same."""
    values = np.unique(results.get("z_eff", []))
    return float(values[0]) if len(values) == 1 and np.isfinite(values[0]) else None


def _text(results: xr.Dataset) -> bytes:
    labels, notes = label_columns(results)
    header = [f"{key} = {value}" for key, value in results.attrs.items()]
    # Programs take the columns by position from either end, so there is no room for more.
    further = (name for name in results.data_vars if name not in ("mean", "cov"))
    header += [f"{name} = {json.dumps(results[name].values.tolist())}" for name in further]
    header += [*notes, "A row for each bin; cov_0, cov_1, ... are its row of the covariance"]
    header.append(" ".join([*labels, "mean", *(f"cov_{n}" for n in range(results.sizes["bin"]))]))
    table = np.column_stack([*labels.values(), results["mean"].values, results["cov"].values])
    file = io.BytesIO()
    np.savetxt(file, table, fmt="%.17g", header="\n".join(header), encoding="utf-8")
    return file.getvalue()


def _npz(results: xr.Dataset) -> bytes:
    arrays: dict[str, Any] = {str(name): each.values for name, each in results.variables.items()}
    file = io.BytesIO()
    np.savez(file, **arrays, **results.attrs)
    return file.getvalue()


def fits_file(results: xr.Dataset, leading: Sequence[Any] = ()) -> bytes:
    """`leading` are extensions to put before covflow's own."""
    from astropy.io import fits
    from astropy.table import Table

    primary = fits.PrimaryHDU()
    for key, value in results.attrs.items():
        # A header holds neither infinity nor anything but ASCII.
        if isinstance(value, str) or not np.isfinite(value):
            value = str(value).replace("±", "+-").encode("ascii", "backslashreplace").decode()
        keyword, meaning = _FACTS[key]
        fits_a_card = max(len(str(value)), 18) + len(meaning) <= 65
        primary.header[keyword] = value, meaning * fits_a_card
    columns = [str(name) for name in (*results.coords, *_ALONG_BINS) if name in results]
    bins = Table({name.upper(): results[name].values for name in columns})
    parts = [primary, *leading, fits.BinTableHDU(bins, name="BINS")]
    for name in ("cov", "precision"):
        if name in results:
            parts.append(fits.ImageHDU(results[name].values, name=name.upper()))
    file = io.BytesIO()
    fits.HDUList(parts).writeto(file, checksum=True)
    return file.getvalue()


def _netcdf(results: xr.Dataset) -> bytes:
    return bytes(results.to_netcdf(engine="scipy"))


WRITERS: dict[str, Callable[[xr.Dataset], bytes]] = {
    ".txt": _text,
    ".npz": _npz,
    ".fits": fits_file,
    ".nc": _netcdf,
}
