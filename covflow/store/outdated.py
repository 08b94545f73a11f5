"""Results that have outlived the counts that they came from say so, wherever they are opened."""

import contextlib
import hashlib
import json
import re
from typing import Any

from covflow.errors import InputError
from covflow.store.folder import Folder, StorageError
from covflow.store.regions import read_regions
from covflow.store.runs import Run

OUTDATED = (
    "These results are out of date: the counts that they came from have changed since. "
    "Finish the run, or reduce it again."
)
_ELSEWHERE = "results_elsewhere.json"
_METADATA = "covariance.zarr/zarr.json"
_TEXTS, _REPORT = ("covariance.txt", "xi.txt"), "report.html"
_BANNER = '<p style="background:#b00020;color:#fff;padding:1em;font-weight:bold">{}</p>'


def sources_of(run: Run) -> dict[str, str]:
    """The attrs by which results know their counts, and through those their inputs."""
    digest, observed = hashlib.sha256(), run.observed()
    for store in (*run.stores.values(), *(observed.stores.values() if observed else ())):
        rows = store.rows()
        digest.update(json.dumps([store.manifest.identity, list(rows), store.subsets]).encode())
        if store.manifest.has_fingerprints:
            digest.update(b" ".join(each or b"" for each in store.fingerprints([*rows.values()])))
    is_one_of_several = run.regions != read_regions(run.folder)
    region = {"counts_region": run.regions[0]} if is_one_of_several else {}
    return {"counts": run.folder.location, "counts_digest": digest.hexdigest()[:32]} | region


def is_outdated(attrs: dict[str, Any], folder: Folder) -> bool:
    """Whether the counts of the results in `folder` can be found, and are no longer the same."""
    if "outdated" in attrs or "counts_digest" not in attrs:
        return "outdated" in attrs
    # A run's own results go with it when it is moved or copied.
    place = folder.location if attrs.get("counts_beside") else attrs["counts"]
    try:
        now = sources_of(Run.open(place, attrs.get("counts_region")))
    except (InputError, StorageError, OSError):
        return False
    return bool(now["counts_digest"] != attrs["counts_digest"])


def flagged(attrs: dict[str, Any]) -> dict[str, Any]:
    verdict = "Not usable in a fit: the results are out of date."
    return attrs | {
        "outdated": OUTDATED,
        "usable": 0,
        "verdict": verdict,
        "verdict_code": "outdated",
    }


def note_results(run_folder: Folder, results: Folder) -> None:
    """Remember results that were written to another folder, if the run's can be written to."""
    with contextlib.suppress(StorageError):
        if results.location not in (known := _elsewhere(run_folder)):
            run_folder.write(_ELSEWHERE, json.dumps([*known, results.location]).encode())


def mark_outdated(run_folder: Folder) -> None:
    """Say so in every file of a run's results, before its counts change."""
    _mark(run_folder)
    for folder in map(Folder, _elsewhere(run_folder)):
        with contextlib.suppress(StorageError, InputError):  # it may be another's, or gone
            if _metadata(folder).get("attributes", {}).get("counts") == run_folder.location:
                _mark(folder)


def _elsewhere(run_folder: Folder) -> list[str]:
    with contextlib.suppress(ValueError):
        return json.loads(run_folder.read(_ELSEWHERE) or b"[]")
    return []


def _metadata(folder: Folder) -> dict[str, Any]:
    with contextlib.suppress(ValueError):
        return json.loads(folder.read(_METADATA) or b"{}")
    return {}


def _mark(folder: Folder) -> None:
    if "attributes" in (metadata := _metadata(folder)):
        metadata["attributes"] = flagged(metadata["attributes"])
        folder.write(_METADATA, json.dumps(metadata, indent=2).encode())
    notice = OUTDATED.encode()
    for name in (*_TEXTS, _REPORT):
        content = folder.read(name)
        if content is None or notice in content:
            continue
        if name == _REPORT:
            body = re.search(rb"<body[^>]*>", content)
            start = body.end() if body else len(content)
            content = content[:start] + _BANNER.format(OUTDATED).encode() + content[start:]
        else:
            content = b"# " + notice + b"\n" + content
        folder.write(name, content)
