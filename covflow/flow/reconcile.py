"""Bringing a store into line with a workflow: what may grow, and what contradicts it."""

import json
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from covflow.errors import InputError, Note, listing, warn
from covflow.flow.tasks import DD, MockWork
from covflow.measure.patching import needed_edges, wider_bins
from covflow.measure.terms import stored_statistic
from covflow.messages import say
from covflow.settings import Settings
from covflow.store import schema
from covflow.store.chunks import DAMAGED
from covflow.store.counts import CountStore
from covflow.store.folder import Folder
from covflow.store.ledger import Ledger, fingerprint
from covflow.workflow.inputs import Inputs, MockFiles, every_part
from covflow.workflow.keys import BasisKeys
from covflow.workflow.workflow import Workflow

_EDGE_KEYS = ("upweights.theta", "upweights.rp")
_MAY_CHANGE = {"files", "count", "subsets", "observations"}
_FORMAT_1 = Note(
    "format-1",
    "Some of these counts were stored in format 1, when covflow read these inputs wrongly: columns "
    "with a scale or with a unit such as radians or kpc/h, missing values, integers of over 53 "
    "bits in expressions, HDF5 values that were never written, headers with no-break spaces, "
    "HEALPix masks that are partial or flag pixels, and the names and units in tables of n(z), "
    "P(k) and distances.",
    "If your inputs have any of these, count again into a new folder with --output.",
)


def describe(workflow: Workflow, inputs: Inputs, ledger: Ledger) -> schema.Manifest:
    """The manifest of a new store for this workflow."""
    settings: dict[str, Any] = {"seed": workflow.ensemble.seed}
    for prefix, table in _tables(workflow):
        # Defaults are left out, so that keys added to covflow later do not contradict old stores.
        values = table.model_dump(mode="json", exclude_defaults=True, exclude=_MAY_CHANGE)
        for key, value in values.items():
            if key not in table.PATH_KEYS:
                settings[f"{prefix}.{key}"] = value
    for name, tracer in workflow.ensemble.tracers.items():
        if tracer.randoms.files and name not in inputs.shared_randoms:
            settings[f"{_tracer_prefixes(name)[1]}.files"] = "one for each mock"
    for prefix, table in _tables(workflow):
        if isinstance(table, BasisKeys):
            settings[f"{prefix}.function"] = table.function.rpartition(":")[2]
        elif prefix.rpartition(".")[2] in ("shifted", "parent", "fibres"):
            settings[prefix] = "given"  # even with no key set, it changes the counts
    if not workflow.ensemble.subsets:
        settings["randoms.subsets"] = 0
    if workflow.ensemble.sights:
        settings["the list bins.los"] = list(workflow.ensemble.sights)

    statistics = {}
    for name, statistic in workflow.statistics.items():
        if name != schema.MAIN:
            settings[f"statistics.{name}.tracers"] = list(statistic.tracers)
        statistics[name] = stored_statistic(statistic, workflow.ensemble, workflow.upweights)
    portable = {
        key: value for key, value in workflow.written.items() if key not in ("cluster", "output")
    }
    shared = shared_files(workflow, inputs)
    return schema.Manifest(
        statistics=statistics,
        settings=settings,
        inputs={key: fingerprint(paths, ledger.files).hex() for key, paths in shared.items()},
        has_fingerprints=bool(inputs.mocks[0].paths() or inputs.mocks[0].functions),
        has_parents=inputs.mocks[0].observation is not None,
        mocks=[mock.name for mock in inputs.mocks],
        subsets=workflow.ensemble.subsets,
        workflow=json.dumps(portable),
        jackknife=_jackknife(workflow, inputs),
        basis_values=workflow.basis_values,
    )


def _jackknife(workflow: Workflow, inputs: Inputs) -> schema.Jackknife | None:
    if not (keys := workflow.jackknife):
        return None
    cut = set(list(dict.fromkeys(mock.source for mock in inputs.mocks))[: keys.mocks])
    return schema.Jackknife(
        keys=keys.model_dump(exclude={"mocks"}, exclude_none=True),
        mocks=[mock.name for mock in inputs.mocks if mock.source in cut],
        kept_edges=wider_bins(workflow),
    )


def _must_cut_again(stored: schema.Manifest, wanted: schema.Manifest, workflow: Workflow) -> bool:
    """Whether the stored patches are not those that are wanted, or their bins are too wide."""
    if not (stored.jackknife and wanted.jackknife):
        return False
    return stored.jackknife.keys != wanted.jackknife.keys or any(
        not needed <= set(kept[axis])
        for name, kept in stored.jackknife.kept_edges.items()
        for axis, needed in needed_edges(
            workflow.statistics[name].bins, workflow.projections[name]
        ).items()
    )


def shared_files(workflow: Workflow, inputs: Inputs) -> dict[str, list[str]]:
    """By workflow key, the files that the counts of every mock depend on."""
    shared = {
        f"{prefix}.{key}": [table.file if isinstance(table, BasisKeys) else value]
        for prefix, table in _tables(workflow)
        for key, value in table.model_dump(mode="json", exclude_defaults=True).items()
        if key in table.PATH_KEYS
    }
    for name, paths in inputs.shared_randoms.items():
        shared[f"{_tracer_prefixes(name)[1]}.files"] = every_part([paths])
    return shared


def _tracer_prefixes(name: str) -> tuple[str, str]:
    if name == schema.MAIN:
        return "mocks", "randoms"
    return f"tracers.{name}", f"tracers.{name}.randoms"


def _tables(workflow: Workflow) -> Iterator[tuple[str, Settings]]:
    for name, tracer in workflow.ensemble.tracers.items():
        yield from zip(_tracer_prefixes(name), (tracer.mocks, tracer.randoms), strict=True)
        prefix = _tracer_prefixes(name)[1].removesuffix("randoms")
        yield from (
            (prefix + key, t) for key in ("shifted", "parent") if (t := getattr(tracer, key))
        )
    for name, statistic in workflow.statistics.items():
        if statistic.basis:
            yield "basis" if name == schema.MAIN else f"statistics.{name}.basis", statistic.basis
    for key in ("cosmology", "geometry", "fibres"):
        if table := getattr(workflow.ensemble, key):
            yield key, table
    if workflow.upweights:
        yield "upweights", workflow.upweights


def _same_edges(old: list[float], new: list[float]) -> bool:
    """Logarithmic edges can differ in the last bit from one machine to another."""
    return len(old) == len(new) and np.allclose(old, new, rtol=1e-13, atol=0)


def _contradictions(stored: schema.Manifest, wanted: schema.Manifest) -> Iterator[str]:
    def shown(value: Any) -> str:
        return "not set" if value is None else f"{json.dumps(value):.80}"

    for key in stored.settings | wanted.settings:
        old, new = stored.settings.get(key), wanted.settings.get(key)
        if not (_same_edges(old, new) if key in _EDGE_KEYS and old and new else old == new):
            yield f"{key} is {shown(new)} in the workflow and {shown(old)} in the store."
    for key in stored.inputs | wanted.inputs:
        if stored.inputs.get(key) != wanted.inputs.get(key):
            yield f"{key}: the files have changed, or are not those that the store was made from."
    for name, values in stored.basis_values.items():
        if wanted.basis_values.get(name, values) != values:
            yield "basis.function holds other numbers now. A file that it reads has changed."
    before_keys, keys = (each.jackknife and each.jackknife.keys for each in (stored, wanted))
    if before_keys and keys and before_keys != keys:
        yield f"jackknife is {shown(keys)} in the workflow and {shown(before_keys)} in the store."
    if list(stored.statistics) != list(wanted.statistics):
        yield f"statistics: the store has {listing(stored.statistics)}, in that order."
        return
    for name, before in stored.statistics.items():
        after, prefix = (
            wanted.statistics[name],
            "" if name == schema.MAIN else f"statistics.{name}.",
        )
        if before.los != after.los:
            yield f"{prefix}bins.los is {after.los!r}, and {before.los!r} in the store."
        if before.theta_min != after.theta_min:
            now, then = shown(after.theta_min), shown(before.theta_min)
            yield f"{prefix}bins.theta_min is {now} in the workflow and {then} in the store."
        for dim in before.edges | after.edges:
            if not _same_edges(before.edges.get(dim, []), after.edges.get(dim, [])):
                yield f"{prefix}bins.{dim} differs from the store's {before.bins}."


@dataclass(frozen=True)
class Changes:
    """What a run is about to do. Nothing has been written yet."""

    store: CountStore
    work: list[MockWork]
    stale_units: np.ndarray  # damaged, half written, or counted from a file that has changed
    notes: list[str]
    alters_counts: bool  # so that earlier results no longer describe them
    # By row: None for a mock that starts afresh, or one of format 1 that now covers linked files.
    fingerprints: dict[int, bytes | None]
    has_new_first: bool  # another first mock than before, or other contents; it makes the patches
    uncut: CountStore | None = None  # the store as it is, if its patches are to be removed

    @property
    def total_units(self) -> int:
        return len(self.store.rows()) * (1 + self.store.subsets)

    @property
    def missing(self) -> int:
        return sum(len(each.units) for each in self.work)

    def apply(self) -> None:
        for note in self.notes:
            say(note)
        if self.uncut:
            self.uncut.remove_patches()
        self.store.folder.remove_partial_files()
        self.store.erase(self.stale_units)
        if self.store.manifest.has_fingerprints:
            self.store.replace_fingerprints(self.fingerprints)
        self.store.save_manifest()


def plan_changes(
    workflow: Workflow,
    inputs: Inputs,
    folder: Folder,
    ledger: Ledger,
    *,
    recount_changed: bool,
    cut_again: bool = False,
) -> Changes:
    wanted, existing = describe(workflow, inputs, ledger), CountStore.find(folder)
    if existing and existing.manifest.unchecked_mocks:
        for key, paths in shared_files(workflow, inputs).items():
            without_links = fingerprint(paths, ledger.files, with_links=False).hex()
            if existing.manifest.inputs.get(key) == without_links:
                existing.manifest.inputs[key] = wanted.inputs[key]
    if existing and (problems := list(_contradictions(existing.manifest, wanted))):
        raise InputError(
            f"{workflow.path} contradicts {existing.folder}:\n  "
            + "\n  ".join(problems)
            + "\nUndo the change, or choose another output folder."
        )
    cut_again |= bool(existing and _must_cut_again(existing.manifest, wanted, workflow))
    uncut = existing if cut_again else None
    stored = existing and (existing.manifest.without_patches() if uncut else existing.manifest)
    store = CountStore(folder, _grown(stored, wanted) if stored else wanted)
    progress, rows = store.progress(verify=True), store.rows()
    if not existing and progress.has_files.any():
        raise InputError(
            f"{store.folder} holds counts but no {schema.ROOT_METADATA} that says what they are. "
            "Restore that file, or choose another output folder."
        )
    done, notes = progress.done, []
    if uncut and wanted.jackknife:
        notes.append("Counting the patches again, as these mocks and bins need other ones.")
    whole = done | progress.lacks_only_patches

    begun = [mock for mock in inputs.mocks if whole[rows[mock.name]].any()]
    changed, refreshed = _changed_mocks(store, begun, ledger)
    if changed:
        if not recount_changed:
            raise InputError(
                "the inputs of these mocks have changed since they were counted: "
                f"{listing(changed)} (such as {next(iter(changed.values()))}). Restore them, or "
                "run with --recount-changed to replace their counts."
            )
        notes.append(f"Recounting the mocks whose inputs changed: {listing(changed)}.")
    replaced = [rows[name] for name in changed]
    done[replaced] = whole[replaced] = False
    afresh = {name for name, row in rows.items() if not whole[row].any()}
    store.manifest.unchecked_mocks = sorted(set(store.manifest.unchecked_mocks) - afresh)
    if rows.keys() & store.manifest.unchecked_mocks:
        warn(_FORMAT_1)
    if damaged := int((progress.states == DAMAGED).sum()):
        notes.append(f"Recounting {damaged:,} damaged units.")
    if omitted := store.manifest.omitted_mocks:
        notes.append(
            f"Kept in the store but left out, as the workflow lacks them: {listing(omitted)}."
        )
    if store.manifest.omitted_subsets:
        notes.append(f"Using {store.subsets} of the store's {store.manifest.subsets} subsets.")

    labels = [DD, *range(store.subsets)]
    work = [
        MockWork(mock, rows[mock.name], units)
        for mock in inputs.mocks
        if (
            units := tuple(labels[i] for i in np.flatnonzero(~done[rows[mock.name], : len(labels)]))
        )
    ]
    unclaimed = {each.row: None for each in work if existing and not whole[each.row].any()}
    is_same = existing and (existing.rows(), existing.subsets) == (rows, store.subsets)
    stale = progress.has_files & ~whole
    alters = bool(work or not is_same)
    first = next(iter(rows))
    is_new = not existing or first in afresh or first != next(iter(existing.rows()))
    return Changes(store, work, stale, notes, alters, refreshed | unclaimed, is_new, uncut)


def _grown(stored: schema.Manifest, wanted: schema.Manifest) -> schema.Manifest:
    subsets, current = max(stored.subsets, wanted.subsets), set(wanted.mocks)
    jackknife = wanted.jackknife
    if stored.jackknife:  # its patches, and what was counted in them, stay
        cut = jackknife.mocks if jackknife else []
        jackknife = stored.jackknife.model_copy(update={"mocks": cut})
    return stored.model_copy(
        update={
            "mocks": list(dict.fromkeys(stored.mocks + wanted.mocks)),
            "omitted_mocks": [name for name in stored.mocks if name not in current],
            "subsets": subsets,
            "omitted_subsets": subsets - wanted.subsets,
            "workflow": wanted.workflow,
            "jackknife": jackknife,
            "basis_values": wanted.basis_values,
        }
    )


def _changed_mocks(
    store: CountStore, mocks: list[MockFiles], ledger: Ledger
) -> tuple[dict[str, str], dict[int, bytes]]:
    """One path for each mock whose files are not those that it was counted from; and by row, the
    new fingerprint of each that differs only in that format 1 did not follow links."""
    if not store.manifest.has_fingerprints:
        return {}, {}
    rows, unchecked = store.rows(), set(store.manifest.unchecked_mocks)
    stored = store.fingerprints([rows[mock.name] for mock in mocks])
    with ThreadPoolExecutor(8) as pool:
        current = list(pool.map(lambda mock: mock.fingerprint(ledger.files), mocks))
    changed, refreshed = {}, {}
    for mock, old, new in zip(mocks, stored, current, strict=True):
        if old == new:
            continue
        if mock.name in unchecked and old == mock.fingerprint(ledger.files, with_links=False):
            refreshed[rows[mock.name]] = new
        else:
            changed[mock.name] = "their function" if mock.functions else mock.paths()[0]
    return changed, refreshed
