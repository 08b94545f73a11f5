"""Keeping a run's results where reducing again could only repeat them.

Any doubt means reducing again: other counts, settings or code, a result that was touched, or a
file or a function of the user's, which may depend on anything.
"""

import contextlib
import dataclasses
import hashlib
import json
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from covflow.analysis.reduction import Reduction
from covflow.files import locate
from covflow.messages import say
from covflow.report.findings import RunFacts
from covflow.settings import Settings
from covflow.store.folder import StorageError
from covflow.store.ledger import LastReduction, Ledger
from covflow.store.results import NAMES, open_covariance
from covflow.store.runs import Run


def reuse_or_reduce(
    run: Run, choices: Iterable[Settings], facts: RunFacts, reduce: Callable[[], Reduction]
) -> Reduction:
    """The results of a complete run, whose lease the caller holds."""
    if any(map(_names_a_file, choices)):
        return reduce()
    ledger, inputs = Ledger.read(run.first.run_folder), _inputs_digest(run, facts)
    last = ledger.last_reduction
    if last and (last.inputs, last.outputs) == (inputs, _outputs_digest(run)):
        say(f"The results in {run.folder} are up to date.")
        results = open_covariance(run.folder.location)
        return Reduction(results, last.lines, last.notes, last.files)
    done = reduce()
    if "cov" in done.dataset:
        ledger.last_reduction = LastReduction(
            inputs=inputs,
            outputs=_outputs_digest(run),
            lines=done.lines,
            notes=done.notes,
            files=done.files,
        )
        with contextlib.suppress(StorageError):  # the results are whole without it
            ledger.save(run.first.run_folder)
    return done


def _names_a_file(settings: Settings) -> bool:
    return any(
        _names_a_file(value) if isinstance(value, Settings) else value and key in settings.PATH_KEYS
        for key, value in settings
    )


def _inputs_digest(run: Run, facts: RunFacts) -> str:
    """The manifests hold the workflow, and the facts name the counts."""
    digest = hashlib.sha256(
        json.dumps(dataclasses.asdict(facts), default=np.ndarray.tolist).encode()
    )
    for each in filter(None, (run, run.observed())):
        for store in each.stores.values():
            digest.update(store.manifest.model_dump_json().encode())
    # A version's number does not tell one commit from the next.
    for path in sorted(Path(__file__).parents[1].rglob("*")):
        if path.is_file() and "__pycache__" not in path.parts:
            digest.update(path.read_bytes())
    return digest.hexdigest()


def _outputs_digest(run: Run) -> str:
    (filesystem, root), digest = locate(run.folder.location), hashlib.sha256()
    for name in NAMES:
        for path in sorted(filesystem.find(f"{root}/{name}")):
            key = path.removeprefix(f"{root}/")
            digest.update(key.encode() + (run.folder.read(key) or b""))
    return digest.hexdigest()
