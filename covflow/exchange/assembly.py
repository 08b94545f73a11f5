"""Making a store of imported counts. It is built aside, and appears whole or not at all."""

import hashlib
import importlib.metadata
import json
import posixpath
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from covflow.errors import InputError, listing, warn
from covflow.exchange.terms import Term
from covflow.files import is_url, locate
from covflow.pairs.periodic import period_lengths
from covflow.store.counts import STORE_NAME, CountStore
from covflow.store.folder import Folder, StorageError
from covflow.store.schema import MAIN, ROOT_METADATA, Manifest, Statistic

Unit = dict[str, Term]  # DD of a mock, with the counts of one of its subsets
Mocks = Mapping[str, Sequence[Callable[[], Unit]]]  # for each mock, what reads each subset

_UNEQUAL_SIZES = 1.25  # the ratio of the largest subset to the smallest that is worth a warning


def assemble(folder: Folder, program: str, mocks: Mocks, size: float | None) -> Manifest:
    """`size` is M_a; without it, the mean over the files that give their numbers of points."""
    target = None if is_url(folder.location) else Path(folder.location)
    beside = target and next(path for path in (target, *target.parents) if path.exists())
    try:
        with tempfile.TemporaryDirectory(prefix=".importing-", dir=beside) as staging:
            manifest = _fill(Folder(staging), program, mocks, size)
            if target:
                target.mkdir(parents=True, exist_ok=True)
                Path(staging, STORE_NAME).rename(target / STORE_NAME)
            else:
                _upload(Path(staging, STORE_NAME), folder / STORE_NAME)
    except (OSError, StorageError) as error:
        raise InputError(f"{folder}: {error}. Nothing was imported.") from None
    return manifest


def _upload(source: Path, target: Folder) -> None:
    """An object store cannot rename, so the file that makes it a store goes last."""
    names = [path.relative_to(source).as_posix() for path in source.rglob("*") if path.is_file()]
    filesystem, root = locate(target.location)
    try:
        for name in sorted(names, key=lambda name: name == ROOT_METADATA):
            filesystem.makedirs(posixpath.dirname(f"{root}/{name}"), exist_ok=True)
            target.write(name, (source / name).read_bytes())
    except BaseException:
        target.remove(names)
        raise


def _fill(folder: Folder, program: str, mocks: Mocks, size: float | None) -> Manifest:
    readers = next(iter(mocks.values()))
    model = readers[0]()
    manifest = _describe(program, model, list(mocks), len(readers))
    store, statistic = CountStore(folder, manifest), manifest.statistics[MAIN]
    writer, sizes, every_rr = store.writer(), [], set()
    for row, (mock, readers) in enumerate(mocks.items()):
        units = [read() for read in readers]
        for unit in units:
            _check_unit(unit, model)
        _check_subsets(mock, units)
        writer.write(row, None, _values(units[0], statistic.mock_terms))
        for subset, unit in enumerate(units[: manifest.subsets]):
            writer.write(row, subset, _values(unit, statistic.subset_terms))
            every_rr.add(_digest(unit["rr"]))
            if points := unit["dr"].points:
                sizes.append(_m_a(points, unit["dd"].points or points[::-1]))

    if manifest.subsets:
        statistic.m_a = size or _mean_size(sizes, manifest.subsets)
        # Counts in which every mock has the same randoms hold none of their noise.
        is_shared = len(mocks) > 1 and len(every_rr) == manifest.subsets
        if is_shared and manifest.subsets > 1:
            warn(
                "Every mock has the same RR. LC needs randoms that are drawn anew for each mock, "
                "so `covflow reduce` will give the sample covariance."
            )
        if is_shared or manifest.subsets == 1:
            manifest.workflow = json.dumps({"reduce": {"method": "sample"}})
    store.save_manifest()
    return manifest


def _describe(program: str, model: Unit, mocks: list[str], subsets: int) -> Manifest:
    dd, period = model["dd"], model["rr"].period
    if "dr" not in model and subsets > 1:
        raise InputError(f"{dd.path}: subsets need DR. Give one file for each mock.")
    if "dr" in model and not dd.is_auto and "rd" not in model:
        raise InputError(f"{dd.path} is a cross-correlation, which needs RD as well as DR.")
    is_analytic = period is not None and "dr" not in model
    if is_analytic:
        try:
            period_lengths(period, dd.bins)
        except InputError as error:
            raise InputError(f"{dd.path}: {error}") from None
    with_randoms: list[str] = [
        term for term in ("dr", "rd", "rr") if term in model and not is_analytic
    ]
    statistic = Statistic(
        edges={dim: edges.tolist() for dim, edges in dd.bins.edges.items()},
        los=dd.bins.los,
        mock_terms=["dd"] if "dr" in model else ["dd", *with_randoms],
        subset_terms=with_randoms if "dr" in model else [],
        analytic_period=period if is_analytic else None,
        notes={"one_tracer": 1} if dd.is_auto and "rd" in with_randoms else {},
    )
    tracers = {} if dd.is_auto else {f"statistics.{MAIN}.tracers": ["1", "2"]}
    return Manifest(
        statistics={MAIN: statistic},
        settings={"imported from": program, **tracers},
        inputs={},
        has_fingerprints=False,
        mocks=mocks,
        subsets=subsets if "dr" in model else 0,
        versions=[{"covflow": importlib.metadata.version("covflow")}],
    )


def _check_unit(unit: Unit, model: Unit) -> None:
    first = model["dd"]
    if unit.keys() != model.keys() or unit["rr"].period != model["rr"].period:
        raise InputError(
            f"{unit['dd'].path} differs from {first.path} in its estimator or its box: they hold "
            f"{listing(map(str.upper, unit))} and {listing(map(str.upper, model))}."
        )
    for name, term in unit.items():
        ours, theirs = term.bins, first.bins
        if (ours.dims, ours.shape) != (theirs.dims, theirs.shape) or not all(
            np.allclose(ours.edges[dim], theirs.edges[dim], rtol=1e-6, atol=1e-12)
            for dim in ours.dims
        ):
            raise InputError(f"{term.path} has other edges than {first.path}: {ours}, {theirs}.")
        if len(ours.dims) == 2 and ours.los != theirs.los and not term.period:
            raise InputError(f"{term.path} has los {ours.los}, and {first.path} {theirs.los}.")
        if term.is_auto != (first.is_auto and name in ("dd", "rr")) and not term.period:
            kind = "an auto" if term.is_auto else "a cross"
            raise InputError(f"{term.path} is {kind} count, and cannot be the {name.upper()}.")


def _check_subsets(mock: str, units: list[Unit]) -> None:
    first = units[0]["dd"]
    seen: dict[bytes, str] = {}
    for unit in units:
        dd, rr = unit["dd"], unit["rr"]
        # Sums of weights differ in the last bits with the number of threads.
        if not np.allclose(dd.counts / dd.norm, first.counts / first.norm, rtol=1e-6, atol=0):
            raise InputError(
                f"{dd.path} and {first.path} are both of mock {mock}, but their DD differs. "
                "Check the places of {mock} and {subset} in the pattern."
            )
        if (digest := _digest(rr)) in seen:
            raise InputError(
                f"{rr.path} has the RR of {seen[digest]}. Subsets need different randoms."
            )
        seen[digest] = rr.path


def _digest(term: Term) -> bytes:
    return hashlib.sha256(term.counts.tobytes()).digest()


def _values(unit: Unit, terms: list[str]) -> dict[str, np.ndarray | float]:
    norms: dict[str, np.ndarray | float] = {f"{term}_norm": unit[term].norm for term in terms}
    return {term: unit[term].counts for term in terms} | norms


def _m_a(dr: tuple[float, float], dd: tuple[float, float]) -> float:
    """M_a from the numbers of points. A file given as DR may have had the randoms first."""
    has_randoms_first = dr[1] == dd[1] and dr[0] != dd[0]
    return dr[0] / dd[0] if has_randoms_first else dr[1] / dd[1]


def _mean_size(sizes: list[float], subsets: int) -> float | None:
    if not sizes:
        if subsets > 1:
            warn(
                "The files do not give their numbers of points, so `covflow reduce` can give only "
                "the sample covariance. For LC, import with --size."
            )
        return None
    if subsets > 1 and max(sizes) > _UNEQUAL_SIZES * min(sizes):
        warn(
            f"The subsets have from {min(sizes):.3g} to {max(sizes):.3g} points for each point "
            "of their mock. LC takes them to be of one size, and uses the mean."
        )
    return float(f"{np.mean(sizes):.4g}")
