"""The checks that come before any counting."""

import warnings

from covflow.catalogs.formats.table import UnreadableFile
from covflow.catalogs.subsets import subset_size
from covflow.errors import CovflowWarning, InputError
from covflow.files import locate
from covflow.flow.doubts import doubts
from covflow.flow.inputs import SHIFTED, Inputs, MockFiles, every_part, find_inputs
from covflow.flow.job import Job, stored_statistic
from covflow.flow.mocks import TooFewRandoms
from covflow.flow.reduction import check_data_vector, check_reduction
from covflow.flow.workflow import Workflow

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
    cosmology, geometry = workflow.cosmology, workflow.geometry
    if not workflow.is_observed:
        _check_reduce_table(workflow)
    if workflow.fibres:
        workflow.fibres.check(workflow.los, workflow.period)
    if workflow.upweights:
        workflow.upweights.check(workflow.los)
    if geometry:
        geometry.check(cosmology)
    for name, tracer in workflow.tracers.items():
        if tracer.mocks.generator:
            assert geometry
            tracer.mocks.check_generator(geometry, cosmology, los=workflow.los)
            subset_size(tracer.mocks.mean_size(geometry, cosmology), workflow.m_a)
        for path in inputs.shared_randoms.get(name, ()):
            tracer.randoms.check(path, cosmology)

    # A fault in one mock is that mock's alone. One that several have is the workflow's.
    errors = []
    for mock in inputs.mocks[:_MOST_TRIED]:
        try:
            check_headers(workflow, mock)
            return
        except InputError as error:
            errors.append(error)
    errors.sort(key=lambda error: isinstance(error, UnreadableFile))
    if len(errors) == len(inputs.mocks) or not isinstance(errors[0], UnreadableFile):
        raise errors[0]


def _check_reduce_table(workflow: Workflow) -> None:
    settings, subsets, size = workflow.reduce, workflow.subsets, 0
    try:
        for name, projection in workflow.projections.items():
            statistic = workflow.statistics[name]
            stored = stored_statistic(workflow, statistic)
            size += check_reduction(
                settings,
                projection,
                statistic.bins,
                subsets,
                m_a=workflow.m_a,
                terms=stored.mock_terms + (stored.subset_terms or ["rr"]),
                notes=stored.notes,
                components=stored.components,
            )
        check_data_vector(settings, size)
    except InputError as error:
        raise InputError(f"{workflow.path}: reduce: {error}") from None


def check_headers(workflow: Workflow, mock: MockFiles) -> None:
    for name, tracer in workflow.tracers.items():
        for keys, paths in (
            (tracer.mocks, mock.galaxies.get(name)),
            (tracer.randoms, mock.randoms.get(name)),
            (tracer.shifted, mock.randoms.get(name + SHIFTED)),
            (tracer.parent, mock.parents.get(name)),
        ):
            for path in paths or ():
                assert keys
                keys.check(path, workflow.cosmology)


def file_bytes(paths: list[str]) -> int:
    return sum(filesystem.size(inner) for filesystem, inner in map(locate, paths))


def sample_mocks(mocks: list[MockFiles]) -> list[MockFiles]:
    """The mocks to try: first the largest, which needs the most randoms."""
    largest = max(mocks, key=lambda mock: file_bytes(every_part(list(mock.galaxies.values()))))
    return [largest, *(mock for mock in mocks[:_MOST_TRIED] if mock is not largest)]


def fits_in_driver(job: Job, mock: MockFiles) -> bool:
    """Whether a login node can be asked to load this mock, so that errors need no queue."""
    workflow, size = (
        job.workflow,
        file_bytes(mock.paths() + every_part([*job.shared_randoms.values()])),
    )
    for tracer in workflow.tracers.values():
        if tracer.mocks.generator and workflow.geometry:
            size += 256 * tracer.mocks.mean_size(workflow.geometry, workflow.cosmology)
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
                problems += doubts(job, files, mock)
            return problems
        except TooFewRandoms:
            raise
        except InputError as error:
            errors.append(error)
    if must_load:
        raise errors[0]
    return []
