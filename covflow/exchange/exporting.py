"""Handing a run's covariance, or the counts of one mock, to other programs."""

import os
import warnings
from collections.abc import Callable

import xarray as xr

from covflow.errors import CovflowWarning, InputError, listing, suggest, warn
from covflow.exchange import exports, lsstypes_xi
from covflow.exchange.lsstypes_counts import counts_file
from covflow.exchange.one_mock import terms_of_mock
from covflow.exchange.pycorr import pycorr_file
from covflow.files import Location, folder_of, locate, resolve
from covflow.store.folder import Folder, StorageError
from covflow.store.regions import OBSERVED
from covflow.store.results import open_covariance

_LSSTYPES = (".h5", ".hdf5")
_WRITERS = exports.WRITERS | dict.fromkeys(_LSSTYPES, lsstypes_xi.covariance_file)
_FORMATS = {"euclid": (".fits",), "lsstypes": _LSSTYPES}


def export(
    folder: Location,
    file: Location,
    *,
    mock: str | None = None,
    statistic: str | None = None,
    region: str | None = None,
    format: str | None = None,
    overwrite: bool = False,
) -> str:
    """Write `file` in the format of its extension, and return a line that says what it holds."""
    path, format = resolve(file), format and format.casefold()
    extension = os.path.splitext(path)[1].lower()
    _check_format(file, extension, format, of_counts=mock is not None)
    filesystem, inner = locate(path)
    if filesystem.exists(inner) and not overwrite:
        raise InputError(f"{file} exists already. Choose another name, or give --overwrite.")
    if mock is None:
        for option, value in (("statistic", statistic), ("region", region)):
            if value is not None:
                raise InputError(
                    f"--{option} goes with --mock. For the covariance of one {option}, first run "
                    f"covflow reduce {folder} --{option} {value}."
                )
        writer = _euclid_writer(folder) if format == "euclid" else _WRITERS[extension]
        content, what = _results(folder, writer)
    else:
        terms = terms_of_mock(folder, mock, statistic, region)
        content = counts_file(terms) if extension in _LSSTYPES else pycorr_file(terms)
        whose = "the observed catalogue" if mock == OBSERVED else f"mock {mock}"
        what = f"the counts of {whose}{f' in {region}' if region else ''}"
    try:
        Folder(folder_of(path)).write(path.rpartition("/")[2], content)
    except StorageError as error:
        raise InputError(f"{error}.") from None
    return f"Wrote {what} to {file}."


def _check_format(file: Location, extension: str, format: str | None, *, of_counts: bool) -> None:
    if format and format not in _FORMATS:
        raise InputError(
            f"unknown --format {format!r}. {suggest(format, _FORMATS)} Other formats go by the "
            "extension of the file."
        )
    if format == "euclid" and of_counts:
        raise InputError(
            "--format euclid writes the results, with the observed multipoles if there are any. "
            "Leave --mock out."
        )
    if format and extension not in _FORMATS[format]:
        raise InputError(f"{file}: for --format {format}, end the name in {_FORMATS[format][0]}.")
    if extension not in ((".npy", *_LSSTYPES) if of_counts else _WRITERS):
        raise InputError(
            f"{file}: for the covariance, end the name in one of {listing(_WRITERS)}. For the "
            "counts of one mock, give --mock, and end it in .h5 for lsstypes or .npy for pycorr."
        )


def _euclid_writer(folder: Location) -> Callable[[xr.Dataset], bytes]:
    from covflow.exchange import euclid  # astropy is slow to import

    return lambda results: euclid.euclid_file(results, euclid.fiducial_cosmology(folder))


def _results(folder: Location, writer: Callable[[xr.Dataset], bytes]) -> tuple[bytes, str]:
    # That results are out of date is also their verdict, which is given below.
    with warnings.catch_warnings(action="ignore", category=CovflowWarning):
        results = exports.essentials(open_covariance(folder))
    content = writer(results)
    if not results.attrs["usable"]:
        warn(f"{results.attrs['verdict']} The file says so too.")
    mocks, further = results.attrs["n_mocks"], ["the observed xi"] * ("observed" in results)
    further += ["the precision matrix"] * ("precision" in results)
    return content, (
        f"the mean and the {results.attrs['method']} covariance of {mocks:,} "
        f"mock{'s' * (mocks != 1)} in {results.sizes['bin']:,} bins"
        + (f", with {' and '.join(further)}," if further else "")
    )
