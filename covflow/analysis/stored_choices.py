"""How the workflow that a store keeps says to reduce it."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from covflow.errors import InputError, suggest
from covflow.files import folder_of
from covflow.store.counts import CountStore
from covflow.store.ledger import Ledger
from covflow.workflow.file import with_absolute_paths
from covflow.workflow.reduce_settings import Projection, ReduceSettings


def stored_choices(
    store: CountStore,
    ledger: Ledger,
    *,
    choices: Mapping[str, Any] | None = None,
    names: Sequence[str] = (),
) -> tuple[ReduceSettings, dict[str, Projection]]:
    """[reduce] and each statistic's projection, with `choices` in place of their keys."""
    written, changes = json.loads(store.manifest.workflow), dict(choices or {})
    folder = folder_of(ledger.workflow_path or store.folder.location)
    common = written.get("reduce", {})
    settings = with_absolute_paths(ReduceSettings.changed(common, changes), folder)
    projections = {}
    for name in names or store.manifest.statistics:
        if name not in store.manifest.statistics:
            hint = suggest(name, store.manifest.statistics)
            raise InputError(f"{store.folder} has no statistic {name!r}. {hint}")
        keys = written.get("statistics", {}).get(name, {}).get("reduce", common) | changes
        projection = Projection.parse({k: keys[k] for k in keys if k in Projection.model_fields})
        projections[name] = with_absolute_paths(projection, folder)
    return settings, projections
