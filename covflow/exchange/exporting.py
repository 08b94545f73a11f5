"""Handing a run's covariance, or the counts of one mock, to other programs."""

import json
import os
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from covflow.analysis.run_facts import facts_of
from covflow.errors import InputError, listening, listing, suggest, warn
from covflow.exchange import exports, lsstypes
from covflow.exchange.lsstypes import counts_file
from covflow.exchange.ordered import ordered_terms
from covflow.exchange.pycorr import pycorr_file
from covflow.exchange.terms import ImportedCount
from covflow.files import Location, folder_of, locate, resolve
from covflow.reduce.xi.blocks import run_here
from covflow.reduce.xi.regions import combine_regions
from covflow.store.dataset import open_counts
from covflow.store.folder import Folder, StorageError
from covflow.store.regions import OBSERVED
from covflow.store.results import open_covariance
from covflow.store.runs import Run
from covflow.workflow.inheritance import has_mocks, has_observed


def terms_of_mock(
    folder: Location, mock: str, name: str | None, region: str | None
) -> dict[str, ImportedCount]:
    """As `ordered_terms` gives them. The mock "observed" is the real catalogue."""
    run = Run.open(folder, region)
    written = json.loads(run.first.manifest.workflow)
    is_real = mock == OBSERVED and has_observed(written) and has_mocks(written)
    real = run.observed() if is_real else None
    if is_real and real is None:
        raise InputError(f"{folder}: the observed catalogue is not counted. Finish the run first.")
    counts = open_counts(real.folder.location if real else folder, name, region=region)
    mocks = counts["mock"].values.tolist()
    if mock == OBSERVED and mock not in mocks:
        raise InputError(f"{folder} has no observed catalogue. Add [observed] to the workflow.")
    if mock not in mocks:
        raise InputError(f"{folder} has no mock {mock!r}. {suggest(mock, mocks)}")
    counts = _pooled(counts.sel(mock=mock))
    if any(values.isnull().any() for values in counts.data_vars.values()):
        raise InputError(f"{folder}: mock {mock} is not complete. Finish the run first.")
    manifest = (real or run).first.manifest
    name = name or next(iter(manifest.statistics))
    tracers = manifest.settings.get(f"statistics.{name}.tracers", [name])
    terms = ordered_terms(_combined(counts), manifest.statistics[name], is_auto=len(tracers) == 1)
    z_eff = facts_of(run, real, {}).redshifts.get(name)
    return terms | {"dd": replace(terms["dd"], z_eff=z_eff)}


def _pooled(counts: xr.Dataset) -> xr.Dataset:
    if not counts.coords.get("is_cut", False):
        counts = counts.drop_dims("patch", errors="ignore")
    if "subset" in counts.dims:
        counts = counts.sum("subset", skipna=False, keep_attrs=True)
    return counts.compute(scheduler=run_here)


def _combined(counts: xr.Dataset) -> xr.Dataset:
    combined = combine_regions(counts)
    if counts.sizes.get("region", 1) > 1:
        combined = combined.assign_attrs(weighted=1)  # the regions' pairs now have weights
        share = counts["dd_norm"] / combined["dd_norm"]
        # The pairs of a patch take the weight that their region has in the whole.
        for name in [str(name) for name, each in counts.items() if "patch" in each.dims]:
            norm = f"{name[:2]}_norm"
            combined[name] = (counts[name] * share * combined[norm] / counts[norm]).sum("region")
    if "patch" not in combined.dims:
        return combined
    # A patch without points would count as a realisation.
    norms = [each != 0 for each in combined.values() if each.dims == ("patch",)]
    return combined.isel(patch=np.any(norms, axis=0))


_LSSTYPES = (".h5", ".hdf5")
_WRITERS = exports.WRITERS | dict.fromkeys(_LSSTYPES, lsstypes.covariance_file)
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
    with listening(lambda note: None):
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
