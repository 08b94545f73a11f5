"""Making a store of imported counts. It is built aside, and appears whole or not at all."""

import hashlib
import importlib.metadata
import itertools
import json
import math
import posixpath
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from covflow.catalogs.survey.patches import Patches
from covflow.errors import InputError, Note, listing, warn
from covflow.exchange.ordered import with_terms_of
from covflow.exchange.terms import TERMS, ImportedCount, have_same_edges
from covflow.exchange.xi_tables import mean_redshift
from covflow.files import is_url, locate
from covflow.pairs.periodic import period_lengths
from covflow.store.counts import STORE_NAME, CountStore
from covflow.store.folder import Folder, StorageError
from covflow.store.regions import REGIONS, region_folder, write_regions
from covflow.store.schema import (
    ACROSS,
    MAIN,
    ROOT_METADATA,
    WITHIN,
    Jackknife,
    Manifest,
    StoredStatistic,
)
from covflow.store.summaries import CatalogueFacts

Unit = dict[str, ImportedCount]  # DD of a mock, with the counts of one of its subsets

_UNEQUAL_SIZES = 1.25  # the ratio of the largest subset to the smallest that is worth a warning


def crossed(unit: Unit) -> ImportedCount | None:
    """DR, or DS after reconstruction."""
    return unit.get("dr") or unit.get("ds")


def check_regions(firsts: Mapping[str | None, Unit]) -> None:
    """Refuse regions that would count pairs twice, from the first mock of each."""
    dd = {region: unit["dd"] for region, unit in firsts.items()}
    for one, other in itertools.combinations(dd, 2):
        if _digest(dd[one]) == _digest(dd[other]):
            raise InputError(f"{dd[one].path} and {dd[other].path} have the same DD.")
        for region in dd.keys() - {one, other}:
            if math.isclose(dd[region].norm, dd[one].norm + dd[other].norm):
                raise InputError(
                    f"the region {region} is the sum of {one} and {other}. Leave it out, with "
                    f"--regions {one},{other}."
                )


def check_unit(unit: Unit, model: Unit) -> None:
    first = model["dd"]
    for name, term in unit.items():
        ours, theirs = term.bins, first.bins
        if not have_same_edges(ours, theirs):
            raise InputError(f"{term.path} has other edges than {first.path}: {ours}, {theirs}.")
        if len(ours.dims) == 2 and ours.los != theirs.los and not term.period:
            raise InputError(f"{term.path} has los {ours.los}, and {first.path} {theirs.los}.")
        if ours.theta_min != theirs.theta_min and not term.period:
            raise InputError(f"{term.path} has another angular cut than {first.path}.")
        if {term.is_periodic, first.is_periodic} == {True, False}:
            raise InputError(f"Of {term.path} and {first.path}, only one is of a periodic box.")
        if term.is_auto != (first.is_auto and name[0] == name[1]) and not term.period:
            kind = "an auto" if term.is_auto else "a cross"
            raise InputError(f"{term.path} is {kind} count, and cannot be the {name.upper()}.")
    if unit.keys() != model.keys() or unit["rr"].period != model["rr"].period:
        raise InputError(
            f"{unit['dd'].path} differs from {first.path} in its estimator or its box: they hold "
            f"{listing(map(str.upper, unit))} and {listing(map(str.upper, model))}."
        )


def check_subsets(mock: str, units: list[Unit]) -> None:
    first = units[0]["dd"]
    seen: dict[bytes, str] = {}
    for unit in units:
        dd, rr = unit["dd"], unit.get("ss", unit["rr"])
        # Sums of weights differ in the last bits with the number of threads.
        if not np.allclose(dd.counts / dd.norm, first.counts / first.norm, rtol=1e-6, atol=0):
            raise InputError(
                f"{dd.path} and {first.path} are both of mock {mock}, but their DD differs. "
                "Check the places of {mock} and {subset} in the pattern."
            )
        if (key := _digest(rr)) in seen:
            raise InputError(
                f"{rr.path} has the RR of {seen[key]}. Subsets need different randoms."
            )
        seen[key] = rr.path


def _digest(term: ImportedCount) -> bytes:
    return hashlib.sha256(term.counts.tobytes()).digest()


def digest(unit: Unit) -> bytes:
    """Equal for two units only if they have the same randoms."""
    return _digest(unit.get("ss", unit["rr"]) if unit["rr"].period else unit["rr"])


def patch_labels(units: Sequence[Unit]) -> list[str]:
    """The jackknife patches, if every count of a mock has the same."""
    terms = [term for unit in units for term in unit.values()]
    found = {tuple(term.by_patch.labels) if term.by_patch else () for term in terms}
    return list(found.pop()) if len(found) == 1 else []


def size_of(unit: Unit) -> float | None:
    """M_a from the numbers of points. A file given as DR may have had the randoms first."""
    if not ((term := crossed(unit)) and (dr := term.points)):
        return None
    dd = unit["dd"].points or dr[::-1]
    has_randoms_first = dr[1] == dd[1] and dr[0] != dd[0]
    return dr[0] / dd[0] if has_randoms_first else dr[1] / dd[1]


def mean_size(sizes: list[float], subsets: int) -> float | None:
    if not sizes:
        if subsets > 1:
            text = "The files lack their numbers of points, and give only a sample covariance."
            warn(Note("unknown-subset-size", text, "For LC, import with --size."))
        return None
    if subsets > 1 and max(sizes) > _UNEQUAL_SIZES * min(sizes):
        text = (
            f"The subsets have from {min(sizes):.3g} to {max(sizes):.3g} points for each point "
            "of their mock. LC takes them to be of one size, and uses the mean."
        )
        warn(Note("unequal-subsets", text, "Count them with randoms of one size."))
    return float(f"{np.mean(sizes):.4g}")


Mocks = Mapping[str, Sequence[Callable[[], Unit]]]  # for each mock, what reads each subset


class Origin(NamedTuple):
    program: str
    patterns: Sequence[str]


def assemble(
    folder: Folder, origin: Origin, regions: Mapping[str | None, Mocks], size: float | None
) -> dict[str | None, Manifest]:
    """`size` is M_a; without it, the mean over the files that give their numbers of points."""
    target = None if is_url(folder.location) else Path(folder.location)
    beside = target and next(path for path in (target, *target.parents) if path.exists())
    try:
        with tempfile.TemporaryDirectory(prefix=".importing-", dir=beside) as staging:
            manifests = _fill(staging, origin, regions, size)
            if target:
                target.mkdir(parents=True, exist_ok=True)
                for entry in sorted(Path(staging).iterdir(), key=_opens_the_run):
                    entry.rename(target / entry.name)
            else:
                _upload(Path(staging), folder)
    except (OSError, StorageError) as error:
        raise InputError(f"{folder}: {error}. Nothing was imported.") from None
    return manifests


def _opens_the_run(path: Path) -> bool:
    """Whether it makes the folder a run, and so must come last."""
    is_root = path.name == ROOT_METADATA and path.parent.name == STORE_NAME
    return is_root or path.name in (STORE_NAME, f"{REGIONS}.json")


def _upload(source: Path, target: Folder) -> None:
    """For an object store, which cannot rename."""
    paths = sorted(filter(Path.is_file, source.rglob("*")), key=_opens_the_run)
    names = [path.relative_to(source).as_posix() for path in paths]
    filesystem, root = locate(target.location)
    try:
        for name in names:
            filesystem.makedirs(posixpath.dirname(f"{root}/{name}"), exist_ok=True)
            target.write(name, (source / name).read_bytes())
    except BaseException:
        target.remove(names)
        raise


def _fill(
    staging: str, origin: Origin, regions: Mapping[str | None, Mocks], size: float | None
) -> dict[str | None, Manifest]:
    firsts = {region: next(iter(mocks.values()))[0]() for region, mocks in regions.items()}
    check_regions(firsts)
    model = next(iter(firsts.values()))
    if (rr := model["rr"]).counts[0].min() < 0:
        text = (
            f"{rr.path} has a negative RR in its first bin of {rr.bins.dims[0]}, as when self "
            "pairs are subtracted after an angular cut has removed them. xi is wrong there."
        )
        warn(Note("negative-rr", text, "Leave that bin out in the reduction."))
    counts = {len(patch_labels([unit])) for unit in firsts.values()}
    patches = counts.pop() if len(counts) == 1 else 0
    parts = {
        region: _Region(Folder(region_folder(staging, region)), origin, model, mocks, patches)
        for region, mocks in regions.items()
    }
    manifests = {region: part.store.manifest for region, part in parts.items()}
    subsets = next(iter(manifests.values())).subsets
    sizes = [each for part in parts.values() for each in part.sizes]
    m_a = (size or mean_size(sizes, subsets)) if subsets else None
    is_shared = any(part.shares_randoms() for part in parts.values())
    if is_shared and subsets > 1:
        text = "Every mock has the same RR, so `covflow reduce` will give the sample covariance."
        warn(Note("shared-rr", text, "LC needs randoms that are drawn anew for each mock."))
    for part in parts.values():
        manifest = part.store.manifest
        statistic = manifest.statistics[MAIN]
        statistic.m_a = m_a
        is_weighted = any(each.is_weighted for each in parts.values())
        statistic.notes = {**(statistic.notes or {}), "weighted": float(is_weighted)}
        if len(manifest.mocks) > 1 and (is_shared or subsets == 1):
            manifest.workflow = json.dumps({"reduce": {"method": "sample"}})
        part.store.save_manifest()
    if None not in regions:
        write_regions(Folder(staging), list(map(str, regions)))
    return manifests


class _Region:
    """The store of one region, filled but for its manifest, and what its files showed."""

    def __init__(
        self, folder: Folder, origin: Origin, model: Unit, mocks: Mocks, patches: int
    ) -> None:
        manifest = _describe(origin, model, list(mocks), len(next(iter(mocks.values()))))
        if patches:
            labels = Patches(labels=list(range(patches)))
            manifest.jackknife = Jackknife(keys={}, mocks=[], patches=labels)
        self.store = CountStore(folder, manifest)
        self.writer, self.is_weighted = self.store.writer(), False
        self.sizes: list[float] = []
        self.every_rr: set[bytes] = set()
        redshifts, uncut = {}, []
        for row, (mock, readers) in enumerate(mocks.items()):
            units = [with_terms_of(model, read()) for read in readers]
            for unit in units:
                check_unit(unit, model)
            check_subsets(mock, units)
            is_cut = 0 < patches == len(patch_labels(units))
            if manifest.jackknife and is_cut:
                manifest.jackknife.mocks.append(mock)
            elif units[0]["dd"].by_patch:
                uncut.append(mock)
            self._write(row, units, is_cut=is_cut)
            if (dd := units[0]["dd"]).z_eff:
                redshifts[dd.path] = dd.z_eff
        if uncut:
            text = f"Only the total counts of the mocks {listing(uncut)} were kept."
            remedy = "A jackknife needs the same patches in every count, and as many in every file."
            warn(Note("patches-dropped", text, remedy))
        if redshifts:
            weight = np.sqrt(units[0]["dd"].norm)
            CatalogueFacts(redshifts={MAIN: mean_redshift(redshifts)}, weight=weight).save(folder)

    def _write(self, row: int, units: list[Unit], *, is_cut: bool) -> None:
        statistic = self.store.manifest.statistics[MAIN]
        self.writer.write(row, None, _values(units[0], statistic.mock_terms, is_cut))
        for subset, unit in enumerate(units[: self.store.manifest.subsets]):
            self.writer.write(row, subset, _values(unit, statistic.subset_terms, is_cut))
            self.every_rr.add(digest(unit))
            self.sizes += filter(None, [size_of(unit)])
        counted = (term for unit in units for term in unit.values() if not term.period)
        self.is_weighted |= any(term.is_weighted for term in counted)

    def shares_randoms(self) -> bool:
        """Counts in which every mock has the same randoms hold none of their noise."""
        manifest = self.store.manifest
        return len(manifest.mocks) > 1 and 0 < len(self.every_rr) <= manifest.subsets


def _describe(origin: Origin, model: Unit, mocks: list[str], subsets: int) -> Manifest:
    dd, period = model["dd"], model["rr"].period
    has_subsets = crossed(model) is not None
    if not has_subsets and subsets > 1:
        raise InputError(f"{dd.path}: subsets need DR. Give one file for each mock.")
    if has_subsets and not dd.is_auto and not {"rd", "sd"} & model.keys():
        raise InputError(f"{dd.path} is a cross-correlation, which needs RD as well as DR.")
    is_analytic = period is not None and not has_subsets
    if is_analytic:
        try:
            period_lengths(period, dd.bins)
        except InputError as error:
            raise InputError(f"{dd.path}: {error}") from None
    with_randoms: list[str] = [term for term in TERMS[1:] if term in model and not is_analytic]
    statistic = StoredStatistic(
        edges={dim: edges.tolist() for dim, edges in dd.bins.edges.items()},
        los=dd.bins.los,
        mock_terms=["dd"] if has_subsets else ["dd", *with_randoms],
        subset_terms=with_randoms if has_subsets else [],
        analytic_period=period if is_analytic else None,
        notes={"one_tracer": 1} if dd.is_auto and {"rd", "sd"} & model.keys() else {},
        theta_min=dd.bins.theta_min,
    )
    tracers = {} if dd.is_auto else {f"statistics.{MAIN}.tracers": ["1", "2"]}
    return Manifest(
        statistics={MAIN: statistic},
        settings={"imported from": origin.program, "imported files": [*origin.patterns], **tracers},
        inputs={},
        has_fingerprints=False,
        mocks=mocks,
        subsets=subsets if has_subsets else 0,
        versions=[{"covflow": importlib.metadata.version("covflow")}],
    )


def _values(unit: Unit, names: list[str], is_cut: bool) -> dict[str, np.ndarray | float]:
    values: dict[str, np.ndarray | float] = {}
    for name in names:
        term = unit[name]
        values |= {name: term.counts, f"{name}_norm": term.norm}
        if is_cut and term.by_patch:
            for part, counts, norms in zip((WITHIN, ACROSS), *term.by_patch[1:], strict=True):
                values |= {name + part: counts, f"{name}{part}_norm": norms}
    return values
