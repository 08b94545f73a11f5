"""The results in a run's folder: covariance.zarr, covariance.txt, xi.txt and report.html."""

from __future__ import annotations

import contextlib
import json
import posixpath
import shutil
import tempfile
import time
import warnings
import zlib
from pathlib import Path

import numpy as np
import xarray as xr

from covflow.errors import InputError, Note, listing, warn
from covflow.files import Location, folder_of, is_s3, is_url, locate, resolve, zarr_store
from covflow.pairs.bins import BIN_AXES
from covflow.store.folder import Folder, StorageError
from covflow.store.outdated import OUTDATED, flagged, is_outdated
from covflow.store.variables import VARIABLES

FORMAT_VERSION = 1
STORE, MATRIX, XI, REPORT = "covariance.zarr", "covariance.txt", "xi.txt", "report.html"
NAMES = (STORE, MATRIX, XI, REPORT)
_STAGING = ".reducing-"
_ABANDONED_SECONDS = 3600
_PATIENCE = (0.02, 0.1)  # seconds
_FULL_PRECISION = "%.17g"
_LABELS = [
    "statistic",
    "ell",
    *(axis + end for axis in BIN_AXES for end in ("", "_low", "_high")),
]
_OPTIONAL_COLUMNS = ("observed", "poisson_error", "observed_poisson_error")


def write_results(folder: Location, results: xr.Dataset, report: str) -> list[str]:
    """Replace the results in `folder` as a set, and return the paths written.

    `results` without `cov`, as from a single mock, give xi.txt and the report only.
    """
    folder = resolve(folder)
    try:
        parent = None if is_url(folder) else _prepared(Path(folder))
        with tempfile.TemporaryDirectory(prefix=_STAGING, dir=parent) as name:
            staging = Path(name)
            _write_xi(staging / XI, results)
            (staging / REPORT).write_text(report, encoding="utf-8", errors="backslashreplace")
            if "cov" in results:
                _write_store(staging / STORE, results)
                _write_matrix(staging / MATRIX, results)
            written = [name for name in NAMES if (staging / name).exists()]
            if is_url(folder):
                _upload(staging, folder)
            else:
                _swap(staging, folder, written)
    except OSError as error:
        cause = error.strerror or error
        raise StorageError(f"{folder}: cannot write the results: {cause}") from error
    return [posixpath.join(folder, name) for name in written]


def open_covariance(folder: Location) -> xr.Dataset:
    """The stored covariance of a run, in memory, with all that was found about it.

    The result is a covariance like those of `lc_covariance` and `sample_covariance`, so every
    function that takes one takes it. Each variable's attrs say what it is.

    Parameters
    ----------
    folder
        The run's folder, or its covariance.zarr.
    """
    for seconds in _PATIENCE:  # a reduction may be replacing them
        with contextlib.suppress(InputError):
            return _open(folder)
        time.sleep(seconds)
    return _open(folder)


def _open(folder: Location) -> xr.Dataset:
    path = resolve(folder).rstrip("/")
    filesystem, inner = locate(path)
    if filesystem.exists(f"{inner}/{STORE}/zarr.json"):
        path = f"{path}/{STORE}"
    elif not filesystem.exists(f"{inner}/zarr.json"):
        raise InputError(
            f"{folder}: there is no {STORE}. `covflow reduce` makes it from two or more mocks."
        )
    try:
        # On an object store the consolidated metadata saves a request for each variable.
        consolidated = None if is_url(path) else False
        with xr.open_zarr(zarr_store(path), chunks=None, consolidated=consolidated) as stored:
            version = stored.attrs.get("format_version")
            readable = "cov" in stored and version == FORMAT_VERSION
            results = stored.load() if readable else None
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{path} cannot be read ({error}). Reduce the run again.") from error
    if results is not None:
        if damaged := _damaged(results):
            raise InputError(
                f"{path} is damaged, or is being replaced: {listing(damaged)} cannot be read as "
                "written. Reduce the run again."
            )
        labels = {
            name: results[name].variable for name in sorted(map(str, results.coords), key=_place)
        }
        if is_outdated(results.attrs, Folder(folder_of(path))):
            results.attrs = flagged(results.attrs)
            warn(Note("outdated", OUTDATED).about(str(folder)))
        return results.drop_vars(labels).assign_coords(labels)
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}; upgrade covflow to read it.")
    raise InputError(f"{path} is not a covariance that covflow wrote.")


def _checksum(name: str, results: xr.Dataset) -> str:
    values = results[name].values
    if values.dtype.kind in "biuf":
        content = np.where(np.isnan(values), np.nan, values.astype(float) + 0).tobytes()  # no -0
    else:
        content = json.dumps(values.tolist()).encode()
    return f"{name}:{zlib.crc32(content):08x}"


def _damaged(results: xr.Dataset) -> list[str]:
    """zarr fills a lost chunk with NaN. Takes the checksums out of the attrs."""
    if "checksums" not in results.attrs:  # of earlier releases
        needed = ("mean", "cov", "precision") if results.attrs.get("usable") else ()
        return [name for name in needed if name in results and results[name].isnull().any()]
    written = {each.partition(":")[0]: each for each in results.attrs.pop("checksums").split()}
    return [n for n in written if n not in results.variables or _checksum(n, results) != written[n]]


def _place(label: str) -> tuple[int, str]:
    """zarr lists the labels in no fixed order, and scripts read columns by position."""
    return (_LABELS.index(label) if label in _LABELS else len(_LABELS)), label


def open_fractions(path: Location) -> xr.Dataset:
    """What `pair_and_triplet_fractions(...).to_zarr(path)` wrote."""
    try:
        with xr.open_zarr(zarr_store(path), chunks=None, consolidated=False) as stored:
            fractions = stored[["pair_fraction", "triplet_fraction"]].load()
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{path} cannot be read as triplets ({error}). Write them with "
            "covflow.pair_and_triplet_fractions(randoms, bins=bins).to_zarr(path)."
        ) from error
    return fractions


def _prepared(folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    for left in folder.glob(f"{_STAGING}*"):
        if time.time() - left.stat().st_mtime > _ABANDONED_SECONDS:
            shutil.rmtree(left, ignore_errors=True)
    return folder


def _swap(staging: Path, folder: str, written: list[str]) -> None:
    """Rename all the old results out, then the new ones in, so that the two never mix."""
    present = [name for name in NAMES if Path(folder, name).exists()]
    moves = [(Path(folder, name), staging / f"old-{name}") for name in present]
    moves += [(staging / name, Path(folder, name)) for name in written]
    done = []
    try:
        for source, target in moves:
            source.rename(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.rename(source)
        raise


def _upload(staging: Path, folder: str) -> None:
    """An object store cannot rename, so the file that makes the zarr store readable goes last."""
    (filesystem, inner), target = locate(folder, small_files=True), Folder(folder)
    marker, has_folders = f"{STORE}/zarr.json", not is_s3(folder)
    old = [path.removeprefix(f"{inner}/") for path in filesystem.find(f"{inner}/{STORE}")]
    for name in (marker, MATRIX, XI, REPORT):
        target.remove([name])
    target.remove([name for name in old if name != marker])
    if has_folders:
        for path in reversed(filesystem.find(f"{inner}/{STORE}", withdirs=True)):
            with contextlib.suppress(OSError):
                filesystem.rmdir(path)
    names = [each.relative_to(staging).as_posix() for each in staging.rglob("*") if each.is_file()]
    for name in sorted(names, key=lambda name: name == marker):
        if has_folders:
            filesystem.makedirs(posixpath.dirname(f"{inner}/{name}"), exist_ok=True)
        target.write(name, (staging / name).read_bytes())


def _write_store(path: Path, results: xr.Dataset) -> None:
    checksums = " ".join(_checksum(str(name), results) for name in results.variables)
    stored = results.drop_encoding().assign_attrs(
        format_version=FORMAT_VERSION, checksums=checksums
    )
    for name, variable in stored.variables.items():
        # Zarr format 3 specifies strings of variable length only.
        if variable.dtype.kind in "UT":
            stored[name] = (variable.dims, variable.values.astype(object), variable.attrs)
    with warnings.catch_warnings():
        # Without consolidated metadata it is the reader's plain open_zarr that warns.
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        stored.to_zarr(zarr_store(path, read_only=False), zarr_format=3, consolidated=True)


def _how_made(results: xr.Dataset) -> str:
    symbols = {"method": "method", "n_mocks": "N", "n_subsets": "K", "m_a": "M_a", "m": "M"}
    symbols |= {"estimator": "estimator", "observed_m": "observed M"}
    symbols |= {"n_observations": "observations (not independent)", "volume": "scaled to volume"}
    symbols |= {key: key for key in ("regions", "statistics", "imported")}
    return ", ".join(
        f"{symbol} = {results.attrs[key]}"
        for key, symbol in symbols.items()
        if key in results.attrs
    )


def label_columns(results: xr.Dataset) -> tuple[dict[str, np.ndarray], list[str]]:
    """The coordinates of the bins as numbers, and header lines that explain them."""
    columns = {
        str(name): each.values for name, each in results.coords.items() if each.dims == ("bin",)
    }
    notes = []
    for name, values in columns.items():
        if values.dtype.kind not in "fiub":
            numbers = {text: number for number, text in enumerate(dict.fromkeys(values.tolist()))}
            columns[name] = np.array([numbers[text] for text in values.tolist()])
            key = (f"{number} = {json.dumps(str(text))}" for text, number in numbers.items())
            notes.append(f"{name}: {', '.join(key)}")
    if any(np.isnan(values).any() for values in columns.values()):
        notes.append("a label is nan in the bins that it does not apply to")
    return columns or {"bin": np.arange(results.sizes["bin"])}, notes


def _write_xi(path: Path, results: xr.Dataset) -> None:
    columns, notes = label_columns(results)
    columns["mean"] = results["mean"].values
    header = [f"The mean of xi over the mocks; {_how_made(results)}", *notes]
    if "cov" in results:
        variance = np.diag(results["cov"].values)
        columns["error"] = np.sqrt(np.where(variance >= 0, variance, np.nan))
        header.append("error is that of one mock, the square root of the covariance's diagonal")
        if (variance < 0).any():
            header.append("error is nan where the LC variance is negative; more mocks cure that")
    for name in _OPTIONAL_COLUMNS:
        if name in results:
            columns[name] = results[name].values
            header.append(f"{name} is {VARIABLES[name].meaning}")
    if not np.isfinite(
        np.diag(results["cov"].values) if "cov" in results else columns["mean"]
    ).all():
        header.append(f"bins where xi is not defined are nan; {REPORT} names them")
    header.append(" ".join(columns))
    table = np.column_stack(list(columns.values()))
    np.savetxt(path, table, fmt=_FULL_PRECISION, header="\n".join(header), encoding="utf-8")


def _write_matrix(path: Path, results: xr.Dataset) -> None:
    columns, notes = label_columns(results)
    header = [
        f"The covariance of xi in {results.sizes['bin']} bins; {_how_made(results)}",
        f"Rows and columns are the rows of {XI}, in the same order:",
        *notes,
        " ".join(["row", *columns]),
    ]
    for row, labels in enumerate(zip(*columns.values(), strict=True)):
        header.append(" ".join([str(row), *(f"{label:.8g}" for label in labels)]))
    matrix = results["cov"].values
    np.savetxt(path, matrix, fmt=_FULL_PRECISION, header="\n".join(header), encoding="utf-8")
