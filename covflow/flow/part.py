"""One store of a run: that of a region, of its mocks or of its real catalogue."""

import functools
from collections.abc import Callable
from dataclasses import replace

from covflow.errors import Note, warn
from covflow.files import resolve
from covflow.flow.plan import preflight
from covflow.flow.reconcile import plan_changes, shared_files
from covflow.measure.inspection import Inspection, inspect_a_mock
from covflow.measure.job import Job
from covflow.store.folder import StorageError
from covflow.store.ledger import Ledger
from covflow.store.summaries import CatalogueFacts, gather_summaries
from covflow.workflow.resolved import catalogues

MOST_LOOSE_FILES = 2000  # in a store; file systems have quotas for their number


class Part:
    """One store of a run, and the work that it lacks."""

    def __init__(self, checked: preflight.CheckedStore, recount_changed: bool) -> None:
        workflow, inputs, folder, notes = checked
        self.ledger = ledger = Ledger.read(folder)
        ledger.workflow_path = resolve(workflow.path)
        ledger.catalogues = dict(catalogues(workflow))
        ledger.workflow_warnings = list(map(str, notes))
        self.region, self.title, self.mocks = workflow.ensemble.region, workflow.title, inputs.mocks
        self._checked, self._recount_changed = checked, recount_changed
        self._plan(cut_again=False)
        shared = [path for paths in shared_files(workflow, inputs).values() for path in paths]
        shared += [link for path in shared for link in ledger.files[path].links or ()]
        self.shared_records = {path: ledger.files[path] for path in shared}
        self.facts: CatalogueFacts | None = None
        self.needs_inspection = bool(self.work) or self.changes.has_new_first or self._lacks_facts()

    def _plan(self, *, cut_again: bool) -> None:
        (workflow, inputs, folder, _), ledger = self._checked, self.ledger
        self.changes = plan_changes(
            workflow,
            inputs,
            folder,
            ledger,
            recount_changed=self._recount_changed,
            cut_again=cut_again,
        )
        self.store, manifest = self.changes.store, self.changes.store.manifest
        self.job = Job.of(workflow, inputs.shared_randoms, manifest.identity, manifest.jackknife)
        # Mocks that have failed before must not keep others waiting, or make them look hopeless.
        self.work = sorted(self.changes.work, key=lambda each: each.files.name in ledger.failures)

    def trial(self) -> tuple[Callable[[], Inspection], bool]:
        """The loading of the first mock, and whether the driver can do it.

        It is the first whether or not it is counted, so that a grown folder is like a fresh one.
        """
        job, cut = self.job, self.job.jackknife
        # Without patches no mock can be cut, so one must load then too.
        lacks_patches = bool(cut and not cut.patches and self.work)
        if cut and self.changes.has_new_first:
            job = replace(job, jackknife=cut.model_copy(update={"patches": None}))
        sample, largest = preflight.sample_mocks(self.mocks, [each.files for each in self.work])
        must_load = lacks_patches or self.changes.missing == self.changes.total_units
        attempt = functools.partial(inspect_a_mock, job, sample, largest, must_load=must_load)
        return attempt, all(preflight.fits_in_driver(job, each) for each in (sample[0], largest))

    def _lacks_facts(self) -> bool:
        """Format 1 did not note the size of a shared random file, or compare pooled files."""
        manifest, first = self.store.manifest, self.mocks[0]
        unknown = manifest.statistics.keys() - manifest.shared_pairs
        catalogues = (
            *first.galaxies.values(),
            *first.randoms.values(),
            *self.job.randoms.shared.values(),
        )
        is_pooled = any(len(paths) > 1 for paths in catalogues)
        is_unseen = is_pooled and not CatalogueFacts.read(self.store.run_folder).points
        return is_unseen or any(map(manifest.shares_random_file, unknown))

    def inspect_in_driver(self) -> None:
        """Look at a first mock now if it is small, so that its errors need no queue."""
        if self.needs_inspection:
            attempt, is_small = self.trial()
            if is_small:
                self.note(attempt())

    def note(self, inspection: Inspection) -> None:
        """Warn now, and again in every report: few read the top of a long run's log."""
        warn(*inspection.notes)
        self.facts, self.needs_inspection = inspection.facts, False
        if self.facts:
            self.ledger.input_warnings = []
            stored = self.store.manifest.patches
            if self.changes.has_new_first and stored not in (None, inspection.patches):
                self._plan(cut_again=True)
        inspection.enter(self.store.manifest)  # whose jackknife is also the job's

    def begin(self) -> None:
        self.changes.apply()
        for each in self.work:
            self.ledger.failures.pop(each.files.name, None)
        self.ledger.save(self.store.run_folder)
        if self.facts:
            self.facts.save(self.store.run_folder)

    def finish(self) -> None:
        self.store.folder.remove_partial_files()  # of workers that were lost on the way
        gather_summaries(self.store.run_folder)
        manifest = self.store.manifest
        units = {False: 1, True: manifest.subsets}
        files = len(manifest.mocks) * sum(units[each.per_subset] for each in manifest.variables())
        if manifest.shard_shapes:
            self.store.pack()
        elif files > MOST_LOOSE_FILES:
            try:
                self.store.pack()
            except StorageError as error:  # the loose files are removed last, so nothing is lost
                self.store.abandon_packing()
                text = f"The store is left in about {files:,} files, as packing it failed: {error}"
                warn(Note("not-packed", text, "Make room, and run `covflow pack`."))
