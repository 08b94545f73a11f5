"""Handing a run's covariance, or the counts of one mock, to other programs."""

from __future__ import annotations

import json
import os
from dataclasses import replace

import numpy as np
import xarray as xr

from covflow.analysis.run_facts import contents, facts_of
from covflow.errors import InputError, Note, listening, listing, suggest, warn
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
) -> tuple[dict[str, ImportedCount], dict[str, str]]:
    """As `ordered_terms` gives them, and what they are of. "observed" is the real catalogue."""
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
    return terms | {"dd": replace(terms["dd"], z_eff=z_eff)}, {"mock": mock} | contents(run, [name])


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
    results: xr.Dataset | Location,
    path: Location,
    format: str | None = None,
    *,
    overwrite: bool = False,
) -> None:
    """Write what a fit needs as one file for other programs, as `covflow export` does.

    The file has the labels of the bins, the mean and the observed ξ, the covariance, its inverse
    and the verdict. A covariance that is not usable is written too, with a warning.

    Parameters
    ----------
    results : xarray.Dataset, str or path
        Results as `open_covariance` gives them, or the folder that holds them.
    path : str or path
        The file or URL to write. It ends in .txt, .npz, .fits, .nc, or .h5 for lsstypes.
    format : str, optional
        "euclid" gives a .fits file the tables that Euclid's programs read.
    overwrite : bool
        Whether to replace a file that exists.
    """
    export_results(results, path, format, overwrite=overwrite)


def export_results(
    results: xr.Dataset | Location, file: Location, format: str | None, *, overwrite: bool
) -> str:
    """Do what `export` says, and return a line that says what the file holds."""
    kind = _kind_of(file, format, overwrite, of_counts=False)
    if isinstance(results, xr.Dataset):
        folder = results.attrs.get("counts")
    else:
        # That results are out of date is also their verdict, which is given below.
        with listening(lambda note: None):
            folder, results = results, open_covariance(results)
    found = exports.essentials(results)
    if kind == "euclid":
        from covflow.exchange import euclid  # astropy is slow to import

        _save(file, euclid.euclid_file(found, euclid.fiducial_cosmology(folder) if folder else {}))
    else:
        _save(file, _WRITERS[kind](found))
    if not found.attrs["usable"]:
        warn(Note("not-usable", f"{found.attrs['verdict']} The file says so too."))
    mocks, further = found.attrs["n_mocks"], ["the observed xi"] * ("observed" in found)
    further += ["the precision matrix"] * ("precision" in found)
    part = "; ".join(found.attrs[key] for key in ("regions", "statistics") if key in found.attrs)
    return (
        f"Wrote the mean and the {found.attrs['method']} covariance of {mocks:,} "
        f"mock{'s' * (mocks != 1)} in {found.sizes['bin']:,} bins{part and f' ({part})'}"
        + (f", with {' and '.join(further)}," if further else "")
        + f" to {file}."
    )


def export_counts(
    folder: Location,
    file: Location,
    format: str | None,
    mock: str,
    statistic: str | None,
    region: str | None,
    *,
    overwrite: bool,
) -> str:
    """Write the counts of one mock, and return a line that says so."""
    kind = _kind_of(file, format, overwrite, of_counts=True)
    write = counts_file if kind in _LSSTYPES else pycorr_file
    _save(file, write(*terms_of_mock(folder, mock, statistic, region)))
    whose = "the observed catalogue" if mock == OBSERVED else f"mock {mock}"
    return f"Wrote the counts of {whose}{f' in {region}' if region else ''} to {file}."


def _kind_of(file: Location, format: str | None, overwrite: bool, *, of_counts: bool) -> str:
    """The extension of a file that may be written, or "euclid"."""
    extension, format = os.path.splitext(file)[1].lower(), format and format.casefold()
    if format and format not in _FORMATS:
        raise InputError(
            f"unknown format {format!r}. {suggest(format, _FORMATS)} Other formats go by the "
            "extension of the file."
        )
    if format == "euclid" and of_counts:
        raise InputError(
            "--format euclid writes the results, with the observed multipoles if there are any. "
            "Leave --mock out."
        )
    if format and extension not in _FORMATS[format]:
        raise InputError(f"{file}: for the format {format}, end the name in {_FORMATS[format][0]}.")
    if extension not in ((".npy", *_LSSTYPES) if of_counts else _WRITERS):
        raise InputError(
            f"{file}: for the covariance, end the name in one of {listing(_WRITERS)}. For the "
            "counts of one mock, give --mock, and end it in .h5 for lsstypes or .npy for pycorr."
        )
    filesystem, inner = locate(file)
    if filesystem.exists(inner) and not overwrite:
        raise InputError(
            f"{file} exists already. Choose another name, or give --overwrite (overwrite=True)."
        )
    return "euclid" if format == "euclid" else extension


def _save(file: Location, content: bytes) -> None:
    path = resolve(file)
    try:
        Folder(folder_of(path)).write(path.rpartition("/")[2], content)
    except StorageError as error:
        raise InputError(f"{error}.") from None
