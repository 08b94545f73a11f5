"""Handing a run's covariance, or the counts of one mock, to other programs."""

import os

from covflow.errors import InputError, listing, suggest
from covflow.exchange.exports import WRITERS, essentials
from covflow.exchange.pycorr import pycorr_file
from covflow.files import Location, folder_of, locate, resolve
from covflow.store.counts import CountStore
from covflow.store.dataset import open_counts
from covflow.store.folder import Folder, StorageError
from covflow.store.results import open_covariance


def export(
    folder: Location,
    file: Location,
    *,
    mock: str | None = None,
    statistic: str | None = None,
    overwrite: bool = False,
) -> str:
    """Write `file` in the format of its extension, and return a line that says what it holds."""
    path = resolve(file)
    extension = os.path.splitext(path)[1].lower()
    if (extension == ".npy") != (mock is not None) or extension not in (".npy", *WRITERS):
        raise InputError(
            f"{file}: for the covariance, end the name in one of {listing(WRITERS)}. For the "
            "counts of one mock in pycorr's form, end it in .npy and give --mock."
        )
    filesystem, inner = locate(path)
    if filesystem.exists(inner) and not overwrite:
        raise InputError(f"{file} exists already. Choose another name, or give --overwrite.")
    if mock is not None:
        content, what = _counts(folder, mock, statistic), f"the counts of mock {mock}"
    elif statistic is not None:
        raise InputError(
            "--statistic goes with --mock. For the covariance of one statistic, first run "
            f"covflow reduce {folder} --statistic {statistic}."
        )
    else:
        results = essentials(open_covariance(folder))
        content = WRITERS[extension](results)
        what = (
            f"the mean and the {results.attrs['method']} covariance of "
            f"{results.attrs['n_mocks']:,} mocks in {results.sizes['bin']:,} bins"
        )
    try:
        Folder(folder_of(path)).write(path.rpartition("/")[2], content)
    except StorageError as error:
        raise InputError(f"{error}.") from None
    return f"Wrote {what} to {file}."


def _counts(folder: Location, mock: str, name: str | None) -> bytes:
    counts, manifest = open_counts(folder, name), CountStore.open(folder).manifest
    if mock not in (mocks := counts["mock"].values.tolist()):
        raise InputError(f"{folder} has no mock {mock!r}. {suggest(mock, mocks)}")
    counts = counts.sel(mock=mock).compute(scheduler="synchronous")
    if any(values.isnull().any() for values in counts.data_vars.values()):
        raise InputError(f"{folder}: mock {mock} is not complete. Finish the run first.")
    name = name or next(iter(manifest.statistics))
    tracers = manifest.settings.get(f"statistics.{name}.tracers", [name])
    return pycorr_file(counts, manifest.statistics[name], is_auto=len(tracers) == 1)
