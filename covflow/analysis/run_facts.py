"""What the report says about a run, besides what is found from its counts."""

import json
from collections.abc import Iterable, Mapping

import numpy as np
import tomli_w

from covflow.analysis.ensemble_checks import Ensemble
from covflow.report.findings import RunFacts
from covflow.store.ledger import Ledger
from covflow.store.runs import Run
from covflow.store.schema import MAIN
from covflow.store.summaries import CatalogueFacts


def facts_of(run: Run, observed: Run | None, failures: Mapping[str, str]) -> RunFacts:
    warnings: list[str] = []
    objections: list[str] = []
    catalogues: dict[str, str] = {}
    seconds: dict[str, float] = {}
    looks: list[dict[str | None, CatalogueFacts]] = [{}, {}]
    for region, store in run.stores.items():
        mocks, real = Ensemble(store), Ensemble(observed.stores[region]) if observed else None
        warnings += _within(region, mocks.warnings(real))
        for is_real, ensemble in enumerate(filter(None, (mocks, real))):
            ledger, looks[is_real][region] = Ledger.read(ensemble.store.run_folder), ensemble.look
            warnings += ledger.workflow_warnings
            warnings += _within(region, [w for w in ledger.input_warnings if _is_new(w, ensemble)])
            objections += _within(region, ensemble.objections())
            for label, text in ledger.catalogues.items():
                name = " ".join(filter(None, [region, "observed" * is_real, label]))
                catalogues[name] = text + _size(label, ensemble)
        for kind, each in Ledger.read(store.run_folder).timings.items():
            seconds[kind] = seconds.get(kind, 0) + each.cpu_seconds / each.count
    cut = looks[0] | {region: look for region, look in looks[1].items() if look.patch_points}
    return RunFacts(
        title=run.folder.location.rpartition("/")[2],
        workflow=tomli_w.dumps(json.loads(run.first.manifest.workflow)),
        versions=run.first.manifest.versions[-1],
        failed=failures,
        input_warnings=warnings,
        objections=objections,
        redshifts=_redshifts(looks[0].values()) | _redshifts(looks[1].values()),
        regions=run.regions,
        catalogues=catalogues,
        patch_points={r or "": np.array(c.patch_points) for r, c in cut.items() if c.patch_points},
        patches_on_sky=any(look.is_on_sky for look in cut.values()),
        seconds=seconds,
    )


def _within(region: str | None, messages: Iterable[str]) -> list[str]:
    return [text if region is None else f"In {region}: {text}" for text in messages]


def _is_new(warning: str, ensemble: Ensemble) -> bool:
    """An objection says it already if it is about a mock that has been summarised."""
    said = (text for each in ensemble.summaries.values() for text in each.mismatches)
    return warning not in ensemble.look.objections and warning not in said


def _size(label: str, ensemble: Ensemble) -> str:
    tracer, _, table = label.rpartition(" ")
    tracer, table = tracer or MAIN, table.replace("galaxies", "mocks")
    sizes = [each.points[tracer] for each in ensemble.summaries.values()]
    if table == "mocks" and len(sizes) > 1:
        return f"; {np.mean(sizes):,.0f} points on average"
    size = ensemble.look.points.get(f"{tracer} {table}")
    return "" if size is None else f"; {size:,} points{' in one mock' * (label.endswith('mocks'))}"


def _redshifts(looks: Iterable[CatalogueFacts]) -> dict[str, float]:
    """Those of the regions, weighted by their galaxies."""
    known = [look for look in looks if look.redshifts and look.weight > 0]
    return {
        name: float(
            np.average([c.redshifts[name] for c in known], weights=[c.weight for c in known])
        )
        for name in (known[0].redshifts if known else ())
        if all(name in look.redshifts for look in known)
    }
