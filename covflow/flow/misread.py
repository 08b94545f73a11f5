"""The counts of format 1 that came from inputs which were read wrongly then."""

from collections.abc import Sequence

from covflow.catalogs.misread import misread_before
from covflow.workflow.ensemble import Ensemble
from covflow.workflow.inputs import Inputs, MockFiles, Paths, catalogues_of
from covflow.workflow.keys import Files


def misread_mocks(ensemble: Ensemble, inputs: Inputs, mocks: Sequence[MockFiles]) -> dict[str, str]:
    """Why each of `mocks` must be counted again, if it must."""
    if not mocks:
        return {}
    tracers = ensemble.tracers
    shared = [(tracers[name].randoms, paths) for name, paths in inputs.shared_randoms.items()]
    reasons = [table.misread_before() for table in (ensemble.cosmology, ensemble.geometry) if table]
    reasons += [each.mocks.misread_before(ensemble.geometry) for each in tracers.values()]
    if of_all := next(filter(None, reasons), None) or _reason(ensemble, shared):
        return dict.fromkeys((mock.name for mock in mocks), of_all)
    found = {mock.name: _reason(ensemble, list(catalogues_of(ensemble, mock))) for mock in mocks}
    return {name: reason for name, reason in found.items() if reason}


def _reason(ensemble: Ensemble, catalogues: Sequence[tuple[Files, Paths]]) -> str | None:
    reasons = (misread_before(keys, paths, ensemble.cosmology) for keys, paths in catalogues)
    return next(filter(None, reasons), None)
