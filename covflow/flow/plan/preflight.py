"""The checks that come before any counting."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from covflow.analysis.boxes import density_sources
from covflow.analysis.reduction import check_data_vector, check_reduction
from covflow.analysis.run_facts import observed_among_mocks
from covflow.catalogs.loading import check_file
from covflow.catalogs.mocks.subsets import subset_size
from covflow.catalogs.reading.formats.parts import whole_name
from covflow.catalogs.reading.formats.table import UnreadableFile
from covflow.errors import InputError, Note, listing, warn
from covflow.files import Location, locate, natural_key
from covflow.measure.job import Job
from covflow.measure.terms import stored_statistic
from covflow.store.counts import CountStore
from covflow.store.folder import Folder
from covflow.store.regions import has_regions
from covflow.workflow.ensemble import Ensemble
from covflow.workflow.inputs import Inputs, MockFiles, catalogues_of, every_part, find_inputs, twins
from covflow.workflow.keys import PLACEHOLDER
from covflow.workflow.resolved import surprises
from covflow.workflow.workflow import Workflow, parse_workflow

_SMALL_INPUT_BYTES = 2**28
_MOST_TRIED = 10


class CheckedStore(NamedTuple):
    """One store of a run, with its inputs."""

    workflow: Workflow
    inputs: Inputs
    folder: Folder
    notes: list[Note]  # which have been warned of


def check_run(workflow: Workflow, output: Location | None) -> list[CheckedStore]:
    """Find and check the inputs of every region, of the mocks and of the real catalogue."""
    workflow = _as_begun(workflow, output)
    with _reaching(workflow):
        checked = [
            CheckedStore(each, checked_inputs(each), Folder(folder), [])
            for each, folder in workflow.stores(output)
        ]
        _require_every_region(checked)
        _check_reduce_table(workflow, len({mock.source for mock in checked[0].inputs.mocks}))
        real = {s.workflow.ensemble.region: s for s in checked if s.workflow.is_observed}
        for each, inputs, _, notes in checked:
            problems = [*surprises(each), *_missing_parts(each, inputs)]
            problems += twins(mock.source for mock in inputs.mocks)
            if each.observed:
                problems += _observed_as_mock(each, inputs, real[each.ensemble.region])
            notes.extend(dict.fromkeys(problems))
    _check_folder(workflow, Folder(workflow.run_folder(output)))
    warn(*dict.fromkeys(note for each in checked for note in each.notes))
    return checked


def _as_begun(workflow: Workflow, output: Location | None) -> Workflow:
    """In format 2 a [jackknife] made periodic boxes draw randoms, and such a store keeps them."""
    if workflow.ensemble.subsets or "jackknife" not in workflow.written:
        return workflow
    store = CountStore.find(Folder(workflow.stores(output)[0][1]))
    if not (store and store.manifest.subsets) or workflow.written.get("randoms"):
        return workflow
    written = workflow.written | {"randoms": {"subsets": 2}}
    return replace(parse_workflow(written, workflow.path), cluster=workflow.cluster)


def checked_inputs(workflow: Workflow) -> Inputs:
    inputs = find_inputs(workflow)
    _check_workflow(workflow, inputs)
    return inputs


@contextmanager
def _reaching(workflow: Workflow) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if isinstance(error, OSError) or type(error).__module__.startswith("botocore"):
            raise InputError(f"{workflow.path}: cannot reach the input files: {error}") from None
        raise


def _require_every_region(stores: list[CheckedStore]) -> None:
    names = {
        each.workflow.ensemble.region: {mock.source for mock in each.inputs.mocks}
        for each in stores
        if not each.workflow.is_observed
    }
    everywhere = set().union(*names.values())
    for region, own in names.items():
        if missing := sorted(everywhere - own, key=natural_key):
            raise InputError(
                f"{stores[0].workflow.path}: the region {region} has no file for the mocks named "
                f"{listing(missing, 20)}. Add those files, or leave the mocks out of every region. "
                f"Files are matched by the text at {PLACEHOLDER}."
            )


def _missing_parts(workflow: Workflow, inputs: Inputs) -> Iterator[Note]:
    """No header says into how many files a catalogue was split, so the mocks are compared.

    One that has fewer parts and is smaller by about as much is refused.
    """
    for tracer in workflow.ensemble.tracers:
        parts = {m.source: every_part([m.galaxies.get(tracer, ())]) for m in inputs.mocks}
        most = max(map(len, parts.values()))
        short = {name: own for name, own in parts.items() if len(own) < most}
        if lone := [own[0] for own in parts.values() if most == 1 and own and _is_part(own[0])]:
            yield Note(
                "missing-parts",
                f"{listing(lone, 3)}: a first part, with no other beside it.",
                "PINOCCHIO numbers only the files of a catalogue that it splits, so check that "
                "none is missing.",
            )
        if not short:
            continue
        whole = [file_bytes(own) for own in parts.values() if len(own) == most]
        least = np.median(whole) * (1 - 0.4 / most)
        named = {name: f"{name} ({len(own)}, up to {own[-1]})" for name, own in short.items()}
        lacking = [named[name] for name, own in short.items() if file_bytes(own) < least]
        if 0 < len(lacking) <= len(whole):
            raise InputError(
                f"{workflow.path}: parts are missing. The other mocks have {most} files each, and "
                f"these have fewer and are smaller: {listing(lacking)}. Restore the missing "
                "files, or leave those mocks out."
            )
        yield Note(
            "missing-parts",
            f"Some mocks have {most} files each, and these have fewer: {listing(named.values())}.",
            "Check that no part is missing, and that no mock has a file too many.",
        )


def _is_part(path: str) -> bool:
    return whole_name(path) != path


def _observed_as_mock(workflow: Workflow, inputs: Inputs, observed: CheckedStore) -> Iterator[Note]:
    """One file may hold both, in different tables or rows."""
    own, (catalogue,) = observed.workflow.ensemble.tracers, observed.inputs.mocks
    for tracer, paths in catalogue.galaxies.items():
        ours, theirs = workflow.ensemble.tracers[tracer].mocks, own[tracer].mocks
        if (ours.hdu, ours.group) == (theirs.hdu, theirs.group):
            for mock in inputs.mocks:
                for path in set(paths).intersection(mock.galaxies.get(tracer, ())):
                    yield observed_among_mocks(path, mock.source)


def _check_folder(workflow: Workflow, folder: Folder) -> None:
    if CountStore.find(folder) if workflow.regions else has_regions(folder):
        ours, theirs = ("has", "without") if workflow.regions else ("has no", "with")
        raise InputError(
            f"{workflow.path} {ours} regions, and {folder} was counted {theirs} them. Undo the "
            "change, or choose another output folder."
        )


def _check_workflow(workflow: Workflow, inputs: Inputs) -> None:
    """The checks that read no more than small tables and the headers of a few files."""
    ensemble = workflow.ensemble
    cosmology, geometry = ensemble.cosmology, ensemble.geometry
    if ensemble.fibres:
        ensemble.fibres.check(ensemble.los, ensemble.period)
    if workflow.upweights:
        workflow.upweights.check(ensemble.los)
    if geometry:
        geometry.check(cosmology)
    for name, tracer in ensemble.tracers.items():
        if tracer.mocks.generator:
            assert geometry
            tracer.mocks.check_generator(geometry, cosmology, los=ensemble.los)
            subset_size(tracer.mocks.mean_size(geometry, cosmology), ensemble.m_a)
        for path in inputs.shared_randoms.get(name, ()):
            check_file(ensemble.as_read(tracer.randoms), path, cosmology)

    # A fault in one mock is that mock's alone. One that several have is the workflow's.
    errors = []
    for mock in inputs.mocks[:_MOST_TRIED]:
        try:
            check_headers(ensemble, mock)
            return
        except InputError as error:
            errors.append(error)
    errors.sort(key=lambda error: isinstance(error, UnreadableFile))
    if len(errors) == len(inputs.mocks) or not isinstance(errors[0], UnreadableFile):
        raise errors[0]


def _check_reduce_table(workflow: Workflow, mocks: int) -> None:
    settings, subsets, size = workflow.reduce, workflow.ensemble.subsets, 0
    try:
        for name, projection in workflow.projections.items():
            statistic = workflow.statistics[name]
            stored = stored_statistic(statistic, workflow.ensemble, workflow.upweights)
            size += check_reduction(
                settings,
                projection,
                statistic.bins,
                subsets,
                m_a=workflow.ensemble.m_a,
                terms=stored.mock_terms + (stored.subset_terms or ["rr"]),
                notes=stored.notes,
                components=stored.components,
                mocks=1 if mocks == 1 and workflow.jackknife else None,
                has_jackknife=any(
                    each and each.jackknife for each in (workflow, workflow.observed)
                ),
            )
        if settings.density:
            tracers = {name: each.tracers for name, each in workflow.statistics.items()}
            size += len(density_sources(tracers, in_box=True))
        if settings.volume and not (workflow.ensemble.geometry and workflow.ensemble.geometry.box):
            raise InputError("volume needs the size of the mocks, as box in [geometry].")
        check_data_vector(settings, size)
    except InputError as error:
        raise InputError(f"{workflow.path}: reduce: {error}") from None


def check_headers(ensemble: Ensemble, mock: MockFiles) -> None:
    parents = [tracer.parent for tracer in ensemble.tracers.values()]
    for keys, paths in catalogues_of(ensemble, mock):
        for path in paths:
            check_file(
                keys if keys in parents else ensemble.as_read(keys), path, ensemble.cosmology
            )


def sample_mocks(
    mocks: list[MockFiles], to_count: list[MockFiles]
) -> tuple[list[MockFiles], MockFiles]:
    """The mocks to try in turn; and the largest that is counted, which needs the most randoms."""
    sizes = [file_bytes(every_part(list(mock.galaxies.values()))) for mock in to_count]
    largest = to_count[sizes.index(max(sizes))] if to_count else mocks[0]
    return [*mocks[:_MOST_TRIED], largest], largest


def fits_in_driver(job: Job, mock: MockFiles) -> bool:
    """Whether a login node can be asked to load this mock, so that errors need no queue."""
    ensemble = job.ensemble
    size = file_bytes(mock.paths() + every_part([*job.randoms.shared.values()]))
    for tracer in ensemble.tracers.values():
        if tracer.mocks.generator and ensemble.geometry:
            size += 256 * tracer.mocks.mean_size(ensemble.geometry, ensemble.cosmology)
    return size < _SMALL_INPUT_BYTES and not mock.functions


def file_bytes(paths: list[str]) -> int:
    return sum(filesystem.size(inner) for filesystem, inner in map(locate, paths))
