"""Bringing in what other programs have measured, as a folder that `reduce` serves."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from covflow.errors import InputError, listing, suggest
from covflow.exchange import corrfunc, xi_tables
from covflow.exchange.assembly import Unit, assemble
from covflow.exchange.fcfc import read_fcfc
from covflow.exchange.matching import SUBSET, match_mocks, match_terms
from covflow.exchange.pycorr import read_pycorr
from covflow.exchange.terms import Term
from covflow.files import Location, locate
from covflow.pairs.bins import LINES_OF_SIGHT
from covflow.store.counts import STORE_NAME
from covflow.store.folder import Folder, StorageError
from covflow.store.imported_xi import XI_NAME, save_xi
from covflow.store.schema import MAIN, Manifest
from covflow.workflow.inputs import PLACEHOLDER

Patterns = Mapping[str, str | None]  # by term


def import_pycorr(pattern: str, output: Location, *, size: float | None = None) -> str:
    """Each file is the estimator of one mock, or of one mock and subset."""
    folder, files = _vacant(output), match_mocks(pattern)
    mocks = {
        mock: [functools.partial(read_pycorr, path) for path in paths.values()]
        for mock, paths in files.items()
    }
    return _summary(assemble(folder, "pycorr", mocks, _checked_size(size)), output)


def import_fcfc(
    patterns: Patterns,
    output: Location,
    *,
    box: Sequence[float] = (),
    los: str | None = None,
    size: float | None = None,
) -> str:
    sight = _checked_los(los) or ("z" if box else "midpoint")
    return _import_terms(
        "FCFC", lambda path, *_: read_fcfc(path, los=sight), patterns, output, box, size
    )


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
    if SUBSET in pattern:
        raise InputError(f"{pattern}: tables of xi have no {SUBSET}. Import the counts for LC.")
    if PLACEHOLDER in pattern or "*" in pattern:
        paths = {mock: files[""] for mock, files in match_mocks(pattern).items()}
        xi = xi_tables.read_xi_tables(paths, columns)
    else:
        xi = xi_tables.read_xi_array(pattern, columns)
    try:
        save_xi(folder, xi)
    except StorageError as error:
        raise InputError(f"{error}. Nothing was imported.") from None
    return (
        f"Imported xi of {xi.sizes['mock']:,} mocks in {xi.sizes['bin']:,} bins.\n"
        f"Next: covflow reduce {output}"
    )


def _import_terms(
    program: str,
    read: Callable[[str, str, str, str], Term],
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
    return _summary(assemble(folder, program, mocks, _checked_size(size)), output)


def _vacant(output: Location) -> Folder:
    folder = Folder(output)
    filesystem, inner = locate(folder.location)
    for name in (STORE_NAME, XI_NAME):
        if filesystem.exists(f"{inner}/{name}"):
            raise InputError(f"{output} holds {name} already. Choose another output folder.")
    return folder


def _checked_los(los: str | None) -> str | None:
    if los not in (None, *LINES_OF_SIGHT):
        raise InputError(f"unknown --los {los!r}. {suggest(str(los), LINES_OF_SIGHT)}")
    return los


def _checked_size(size: float | None) -> float | None:
    if size is not None and not 0 < size < math.inf:
        raise InputError(f"--size must be above 0, not {size:g}.")
    return size


def _summary(manifest: Manifest, output: Location) -> str:
    statistic = manifest.statistics[MAIN]
    randoms = "the RR of a periodic box" if statistic.analytic_period else "RR and no DR"
    if manifest.subsets:
        size = f" of M_a = {statistic.m_a:g}" if statistic.m_a else ""
        randoms = f"{manifest.subsets} random subset{'s' * (manifest.subsets > 1)}{size} each"
    return (
        f"Imported {len(manifest.mocks):,} mocks with {randoms}, in {statistic.bins}.\n"
        f"Next: covflow reduce {output}"
    )
