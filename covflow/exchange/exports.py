"""A covariance as one file for other programs: text, .npz, FITS or netCDF."""

import importlib.metadata
import io
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from covflow.store.results import label_columns

# What says how a covariance was made, each with its FITS keyword and its meaning.
_FACTS = {
    "method": ("METHOD", "lc (linear construction) or sample"),
    "n_mocks": ("NMOCKS", "number of mocks"),
    "n_observations": ("NOBS", "observations of them; not independent"),
    "n_subsets": ("NSUBSETS", "random subsets for each mock"),
    "m_a": ("M_A", "points in a subset for each point in a mock"),
    "m": ("M", "randoms per galaxy that it describes"),
    "estimator": ("ESTIMATR", "estimator of xi"),
    "settings": ("SETTINGS", "the keys of [reduce], as JSON"),
    "covflow_version": ("COVFLOW", "version that wrote this file"),
}


def essentials(results: xr.Dataset) -> xr.Dataset:
    """The mean, the covariance, the labels of the bins and how they were made."""
    known = results.attrs | {"covflow_version": importlib.metadata.version("covflow")}
    labels = {
        name: ("bin", np.array(each.values.tolist()))  # text gets a fixed width
        for name, each in results.coords.items()
        if each.dims == ("bin",)
    }
    variables = {name: (results[name].dims, results[name].values) for name in ("mean", "cov")}
    return xr.Dataset(variables, labels, {key: known[key] for key in _FACTS if key in known})


def _text(results: xr.Dataset) -> bytes:
    labels, notes = label_columns(results)
    header = [f"{key} = {value}" for key, value in results.attrs.items()]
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


def _fits(results: xr.Dataset) -> bytes:
    from astropy.io import fits
    from astropy.table import Table

    primary = fits.PrimaryHDU()
    for key, value in results.attrs.items():
        # A header holds neither infinity nor anything but ASCII.
        if isinstance(value, str) or not np.isfinite(value):
            value = str(value).encode("ascii", "backslashreplace").decode()
        primary.header[_FACTS[key][0]] = value, _FACTS[key][1]
    bins = Table({str(name).upper(): results[name].values for name in (*results.coords, "mean")})
    parts = [fits.BinTableHDU(bins, name="BINS"), fits.ImageHDU(results["cov"].values, name="COV")]
    file = io.BytesIO()
    fits.HDUList([primary, *parts]).writeto(file, checksum=True)
    return file.getvalue()


def _netcdf(results: xr.Dataset) -> bytes:
    return bytes(results.to_netcdf(engine="scipy"))


WRITERS: dict[str, Callable[[xr.Dataset], bytes]] = {
    ".txt": _text,
    ".npz": _npz,
    ".fits": _fits,
    ".nc": _netcdf,
}
