"""The checks that come before any counting."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from covflow.analysis.boxes import density_sources
from covflow.analysis.reduction import check_data_vector, check_reduction
from covflow.catalogs.loading import check_file
from covflow.catalogs.mocks.subsets import subset_size
from covflow.catalogs.reading.formats.table import UnreadableFile
from covflow.errors import InputError, Note, warn
from covflow.files import Location
from covflow.flow.plan.ensemble import (
    file_bytes,
    missing_parts,
    observed_as_mock,
    require_every_region,
)
from covflow.measure.job import Job
from covflow.measure.terms import stored_statistic
from covflow.store.counts import CountStore
from covflow.store.folder import Folder
from covflow.store.regions import has_regions
from covflow.workflow.ensemble import Ensemble
from covflow.workflow.inputs import Inputs, MockFiles, catalogues_of, every_part, find_inputs, twins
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
    stores = workflow.stores(output)
    with _reaching(workflow):
        found = [(each, checked_inputs(each)) for each, _ in stores]
        require_every_region(found)
        _check_reduce_table(workflow, len({mock.source for mock in found[0][1].mocks}))
        real = {each[0].ensemble.region: each for each in found if each[0].is_observed}
        checked = []
        for (each, inputs), (_, folder) in zip(found, stores, strict=True):
            problems = [*surprises(each), *missing_parts(each, inputs)]
            problems += twins(mock.source for mock in inputs.mocks)
            if each.observed:
                problems += observed_as_mock(each, inputs, real[each.ensemble.region])
            checked.append(
                CheckedStore(each, inputs, Folder(folder), list(dict.fromkeys(problems)))
            )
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
