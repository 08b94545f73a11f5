"""Bringing in what other programs have measured, as a folder that `reduce` serves."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import xarray as xr

from covflow.errors import InputError, listing, suggest, warn
from covflow.exchange import corrfunc, xi_tables
from covflow.exchange.assembly import Origin, Unit, assemble
from covflow.exchange.fcfc import read_fcfc
from covflow.exchange.lsstypes import holds_xi, read_lsstypes_counts, read_lsstypes_xi
from covflow.exchange.matching import SUBSET, Files, match_mocks, match_regions, match_terms
from covflow.exchange.pycorr import read_pycorr
from covflow.exchange.terms import ImportedCount
from covflow.files import Location, locate
from covflow.pairs.bins import LINES_OF_SIGHT
from covflow.store.counts import STORE_NAME
from covflow.store.folder import Folder, StorageError
from covflow.store.imported_xi import XI_NAME, save_xi
from covflow.store.regions import REGIONS
from covflow.store.schema import MAIN, Manifest
from covflow.workflow.inputs import PLACEHOLDER, twins
from covflow.workflow.regions import REGION

Patterns = Mapping[str, str | None]  # by term


def import_pycorr(
    pattern: str, output: Location, *, regions: Sequence[str] = (), size: float | None = None
) -> str:
    """Each file is the estimator of one mock, or of one mock and subset, in one region."""
    files = match_regions(pattern, regions)
    return _import_estimators(Origin("pycorr", [pattern]), read_pycorr, files, output, size)


def import_lsstypes(
    pattern: str,
    output: Location,
    *,
    regions: Sequence[str] = (),
    los: str | None = None,
    size: float | None = None,
) -> str:
    """Files of counts, as for pycorr, or of the multipoles of each mock."""
    files = match_regions(pattern, regions)
    mocks = next(iter(files.values()))
    if not holds_xi(next(iter(next(iter(mocks.values())).values()))):
        read = functools.partial(read_lsstypes_counts, los=_checked_los(los))
        return _import_estimators(Origin("lsstypes", [pattern]), read, files, output, size)
    _check_tables(pattern)
    if los or size:
        raise InputError("--los and --size are for counts, and these files hold xi.")
    tables = {mock: read_lsstypes_xi(paths[""]) for mock, paths in mocks.items()}
    return _save_tables(_vacant(output), xi_tables.joined(tables), pattern, output)


def _import_estimators(
    origin: Origin,
    read: Callable[[str], Unit],
    files: Mapping[str | None, Files],
    output: Location,
    size: float | None,
) -> str:
    regions = {
        region: {
            mock: [functools.partial(read, path) for path in paths.values()]
            for mock, paths in mocks.items()
        }
        for region, mocks in files.items()
    }
    return _summary(assemble(_vacant(output), origin, regions, _checked_size(size)), output)


def import_fcfc(
    patterns: Patterns,
    output: Location,
    *,
    box: Sequence[float] = (),
    los: str | None = None,
    size: float | None = None,
) -> str:
    read = functools.partial(read_fcfc, los=_checked_los(los), in_box=bool(box))
    return _import_terms("FCFC", lambda path, *_: read(path), patterns, output, box, size)


def import_corrfunc(
    patterns: Patterns,
    output: Location,
    *,
    sizes: str,
    binning: str | None = None,
    bin_file: str | None = None,
    box: Sequence[float] = (),
    los: str | None = None,
    size: float | None = None,
) -> str:
    if binning not in (None, *corrfunc.BINNINGS):
        raise InputError(f"--binning is {' or '.join(corrfunc.BINNINGS)}, not {binning!r}.")
    edges = corrfunc.read_bin_file(bin_file) if bin_file else None
    sight = _checked_los(los) or ("z" if box else None)
    reader = corrfunc.CorrfuncReader(corrfunc.Sizes(sizes), binning, edges, sight)
    return _import_terms("Corrfunc", reader.read, patterns, output, box, size)


def import_xi(pattern: str, output: Location, columns: xi_tables.XiColumns) -> str:
    """`pattern` has {mock} for a table for each mock; otherwise it is one array of them all."""
    folder = _vacant(output)
    _check_tables(pattern)
    if PLACEHOLDER not in pattern and "*" not in pattern:
        return _save_tables(folder, xi_tables.read_xi_array(pattern, columns), pattern, output)
    from covflow.exchange import euclid  # astropy is slow to import

    paths = {mock: files[""] for mock, files in match_mocks(pattern).items()}
    is_chosen = columns != xi_tables.XiColumns(ells=columns.ells)
    if is_chosen or not euclid.is_euclid(next(iter(paths.values()))):
        tables = {mock: xi_tables.read_xi_table(path, columns) for mock, path in paths.items()}
    else:
        tables = {mock: euclid.read_euclid(path, columns.ells) for mock, path in paths.items()}
        tables = tables if columns.ells else euclid.measured(tables)
    return _save_tables(folder, xi_tables.joined(tables), pattern, output)


def _check_tables(pattern: str) -> None:
    if SUBSET in pattern:
        raise InputError(f"{pattern}: tables of xi have no {SUBSET}. Import the counts for LC.")
    if REGION in pattern:
        raise InputError(
            f"{pattern}: regions are combined in their counts, not in xi. Import the counts, or "
            "the xi of the regions together."
        )


def _save_tables(folder: Folder, xi: xr.Dataset, pattern: str, output: Location) -> str:
    warn(*twins(xi["mock"].values.tolist()))
    try:
        save_xi(folder, xi.assign_attrs(imported=pattern))
    except StorageError as error:
        raise InputError(f"{error}. Nothing was imported.") from None
    ells = f", of ell = {listing(dict.fromkeys(xi['ell'].values))}" if "ell" in xi.coords else ""
    return (
        f"Imported xi of {xi.sizes['mock']:,} mocks in {xi.sizes['bin']:,} bins{ells}.\n"
        f"Next: covflow reduce {output}"
    )


def _import_terms(
    program: str,
    read: Callable[[str, str, str, str], ImportedCount],
    patterns: Patterns,
    output: Location,
    box: Sequence[float],
    size: float | None,
) -> str:
    folder = _vacant(output)
    given = {term: pattern for term, pattern in patterns.items() if pattern}
    if bool(box) == ("rr" in given) or (box and len(given) > 1):
        raise InputError("give --dr and --rr; or, for a periodic box without randoms, --box.")
    if "rd" in given and "dr" not in given:
        raise InputError("--rd needs --dr.")
    if len(box) not in (0, 1, 3) or not all(0 < length < math.inf for length in box):
        raise InputError(f"--box is one length above 0 or three, not {listing(box)}.")

    def unit(files: dict[str, str], mock: str, subset: str) -> Unit:
        terms = {term: read(path, term, mock, subset) for term, path in files.items()}
        if box:
            terms["rr"] = replace(terms["dd"], period=[*box] * (3 // len(box)))
        return terms

    mocks = {
        mock: [functools.partial(unit, files, mock, subset) for subset, files in subsets.items()]
        for mock, subsets in match_terms(given).items()
    }
    origin = Origin(program, list(given.values()))
    return _summary(assemble(folder, origin, {None: mocks}, _checked_size(size)), output)


def _vacant(output: Location) -> Folder:
    folder = Folder(output)
    filesystem, inner = locate(folder.location)
    for name in (STORE_NAME, XI_NAME, REGIONS):
        if filesystem.exists(f"{inner}/{name}"):
            raise InputError(f"{output} holds {name} already. Choose another output folder.")
    return folder


def _checked_los(los: str | None) -> str | None:
    los = los and los.casefold()
    if los not in (None, *LINES_OF_SIGHT):
        raise InputError(f"unknown --los {los!r}. {suggest(str(los), LINES_OF_SIGHT)}")
    return los


def _checked_size(size: float | None) -> float | None:
    if size is not None and not 0 < size < math.inf:
        raise InputError(f"--size must be above 0, not {size:g}.")
    return size


def _summary(manifests: Mapping[str | None, Manifest], output: Location) -> str:
    manifest = next(iter(manifests.values()))
    warn(*twins(manifest.mocks))
    statistic = manifest.statistics[MAIN]
    randoms = "the RR of a periodic box" if statistic.analytic_period else "RR and no DR"
    if manifest.subsets:
        size = f" of M_a = {statistic.m_a:g}" if statistic.m_a else ""
        randoms = f"{manifest.subsets} random subset{'s' * (manifest.subsets > 1)}{size} each"
    mocks = f"{len(manifest.mocks):,} mock{'s' * (len(manifest.mocks) > 1)}"
    lines = [f"Imported {mocks} with {randoms}, in {statistic.bins}."]
    if None not in manifests:
        lines.append(f"The regions are {listing(manifests, 30)}.")
    if manifest.patches:
        cut = manifest.is_cut().sum()
        lines.append(f"{manifest.patches.count} jackknife patches were kept for {cut:,} of them.")
    return "\n".join([*lines, f"Next: covflow reduce {output}"])
