"""The checks that come before any counting."""

import warnings

from covflow.analysis.reduction import check_data_vector, check_reduction
from covflow.catalogs.loading import check_file
from covflow.catalogs.mocks.subsets import subset_size
from covflow.catalogs.reading.formats.table import UnreadableFile
from covflow.errors import CovflowWarning, InputError
from covflow.files import locate
from covflow.measure.job import Job
from covflow.measure.mismatches import mismatches
from covflow.measure.randoms import TooFewRandoms
from covflow.measure.stored import stored_statistic
from covflow.workflow.ensemble import Ensemble
from covflow.workflow.inputs import SHIFTED, Inputs, MockFiles, every_part, find_inputs
from covflow.workflow.workflow import Workflow

_SMALL_INPUT_BYTES = 2**28
_MOST_TRIED = 10


def checked_inputs(workflow: Workflow) -> Inputs:
    try:
        inputs = find_inputs(workflow)
        _check_workflow(workflow, inputs)
    except Exception as error:
        if isinstance(error, OSError) or type(error).__module__.startswith("botocore"):
            raise InputError(f"{workflow.path}: cannot reach the input files: {error}") from None
        raise
    return inputs


def _check_workflow(workflow: Workflow, inputs: Inputs) -> None:
    """The checks that read no more than small tables and the headers of a few files."""
    ensemble = workflow.ensemble
    cosmology, geometry = ensemble.cosmology, ensemble.geometry
    if not workflow.is_observed:
        _check_reduce_table(workflow)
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
            check_file(tracer.randoms, path, cosmology)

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


def _check_reduce_table(workflow: Workflow) -> None:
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
            )
        check_data_vector(settings, size)
    except InputError as error:
        raise InputError(f"{workflow.path}: reduce: {error}") from None


def check_headers(ensemble: Ensemble, mock: MockFiles) -> None:
    for name, tracer in ensemble.tracers.items():
        for keys, paths in (
            (tracer.mocks, mock.galaxies.get(name)),
            (tracer.randoms, mock.randoms.get(name)),
            (tracer.shifted, mock.randoms.get(name + SHIFTED)),
            (tracer.parent, mock.parents.get(name)),
        ):
            for path in paths or ():
                assert keys
                check_file(keys, path, ensemble.cosmology)


def file_bytes(paths: list[str]) -> int:
    return sum(filesystem.size(inner) for filesystem, inner in map(locate, paths))


def sample_mocks(mocks: list[MockFiles]) -> list[MockFiles]:
    """The mocks to try: first the largest, which needs the most randoms."""
    largest = max(mocks, key=lambda mock: file_bytes(every_part(list(mock.galaxies.values()))))
    return [largest, *(mock for mock in mocks[:_MOST_TRIED] if mock is not largest)]


def fits_in_driver(job: Job, mock: MockFiles) -> bool:
    """Whether a login node can be asked to load this mock, so that errors need no queue."""
    ensemble = job.ensemble
    size = file_bytes(mock.paths() + every_part([*job.randoms.shared.values()]))
    for tracer in ensemble.tracers.values():
        if tracer.mocks.generator and ensemble.geometry:
            size += 256 * tracer.mocks.mean_size(ensemble.geometry, ensemble.cosmology)
    return size < _SMALL_INPUT_BYTES


def try_loading(job: Job, mocks: list[MockFiles], *, must_load: bool) -> list[str]:
    """Load one mock with its randoms, and return what the user should be warned of.

    If none of `mocks` loads the workflow is at fault, unless others have been counted before.
    """
    errors = []
    for files in mocks:
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", CovflowWarning)
                mock = job.load(files)
                problems = [str(w.message) for w in caught if w.category is CovflowWarning]
                job.check_weights(mock)
                problems += mismatches(job, files, mock)
            return problems
        except TooFewRandoms:
            raise
        except InputError as error:
            errors.append(error)
    if must_load:
        raise errors[0]
    return []
