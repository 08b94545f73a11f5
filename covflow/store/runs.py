"""The stores of a run as a whole, and how far they have got."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from covflow.errors import InputError, listing, suggest
from covflow.files import Location, locate
from covflow.store.chunks import DAMAGED, DONE
from covflow.store.counts import CountStore, Progress
from covflow.store.folder import Folder
from covflow.store.lease import holder, lease
from covflow.store.ledger import Ledger
from covflow.store.regions import OBSERVED, read_regions, region_folder


@dataclass(frozen=True)
class Run:
    folder: Folder
    stores: dict[str | None, CountStore]  # by region; None stands for a run without regions

    @classmethod
    def open(cls, path: Location, region: str | None = None) -> Self:
        """All regions of the run in a folder, or only `region`."""
        folder = Folder(path)
        names = read_regions(folder)
        if region is not None and region not in names:
            hint = suggest(str(region), names) if names else "It was counted without regions."
            raise InputError(f"{path} has no region {region!r}. {hint}")
        if not names:
            return cls.of(CountStore.open(path))
        chosen = names if region is None else [region]
        return cls(folder, {n: CountStore.open(region_folder(folder.location, n)) for n in chosen})

    @classmethod
    def of(cls, store: CountStore) -> Self:
        return cls(store.run_folder, {None: store})

    @property
    def first(self) -> CountStore:
        """For what all regions have in common: the workflow, the statistics and their bins."""
        return next(iter(self.stores.values()))

    @property
    def regions(self) -> list[str]:
        return [name for name in self.stores if name is not None]

    def progress(self, *, verify: bool = False) -> dict[str | None, Progress]:
        return {name: store.progress(verify=verify) for name, store in self.stores.items()}

    def observed(self) -> "Run | None":
        """The same regions of the real catalogue, if all have been begun."""
        folder, stores = self.folder / OBSERVED, {}
        for name in self.stores:
            if not (store := CountStore.find(Folder(region_folder(folder.location, name)))):
                return None
            stores[name] = store
        return Run(folder, stores)


def pack_store(path: Location) -> tuple[int, int]:
    """Pack the stores of a run that is not in progress; return their files before and after."""

    def files(store: CountStore) -> int:
        filesystem, root = locate(store.folder.location)
        return len(filesystem.find(root))

    with lease(Run.open(path).folder):
        run = Run.open(path)  # a run may have changed it since
        observed = run.observed()
        stores = [*run.stores.values(), *(observed.stores.values() if observed else ())]
        before = sum(map(files, stores))
        for store in stores:
            store.remove_partial_files()
            store.pack()
        return before, sum(map(files, stores))


@dataclass(frozen=True)
class Status:
    """Each unit is done, damaged, failed (its mock has a recorded cause) or missing."""

    mocks: int
    complete_mocks: int
    subsets: int
    units: int
    done: int
    missing: int
    failed: int
    damaged: int
    failures: dict[str, str]
    damaged_mocks: list[str]
    running: str | None
    imported: bool
    regions: tuple[str, ...] = ()

    @classmethod
    def of(cls, store: CountStore, progress: Progress) -> Self:
        rows = store.rows()
        states = progress.states[list(rows.values()), : 1 + store.subsets]
        done, damaged = states == DONE, states == DAMAGED
        causes = Ledger.read(store.run_folder).failures
        has_failed = np.array([name in causes for name in rows]) & ~done.all(axis=1)
        neither = ~done & ~damaged
        return cls(
            mocks=len(rows),
            complete_mocks=int(done.all(axis=1).sum()),
            subsets=store.subsets,
            units=states.size,
            done=int(done.sum()),
            missing=int(neither[~has_failed].sum()),
            failed=int(neither[has_failed].sum()),
            damaged=int(damaged.sum()),
            failures={
                name: causes[name] for name, bad in zip(rows, has_failed, strict=True) if bad
            },
            damaged_mocks=[name for name, bad in zip(rows, damaged, strict=True) if bad.any()],
            imported="imported from" in store.manifest.settings,
            running=holder(store.run_folder),
        )

    @classmethod
    def of_run(cls, run: Run, progress: Mapping[str | None, Progress]) -> Self:
        """The sums over the regions. A mock is complete once it is so in all of them."""
        parts = {name: cls.of(store, progress[name]) for name, store in run.stores.items()}
        if None in parts:
            return parts[None]
        complete = [
            {name for name, row in store.rows().items() if done[row, : 1 + store.subsets].all()}
            for store, done in ((run.stores[key], progress[key].done) for key in run.stores)
        ]
        failures: dict[str, str] = {}
        for region, part in parts.items():
            for name, cause in part.failures.items():
                failures[name] = f"{failures.get(name, '')} In {region}: {cause}".lstrip()
        sums: dict[str, Any] = {
            key: sum(getattr(part, key) for part in parts.values())
            for key in ("units", "done", "missing", "failed", "damaged")
        }
        return replace(
            next(iter(parts.values())),
            **sums,
            complete_mocks=len(set.intersection(*complete)),
            failures=failures,
            damaged_mocks=list({name: 0 for part in parts.values() for name in part.damaged_mocks}),
            running=holder(run.folder),
            regions=tuple(filter(None, parts)),
        )

    @property
    def is_complete(self) -> bool:
        return self.done == self.units

    def lines(self) -> list[str]:
        lines = [
            f"{self.complete_mocks:,} of {self.mocks:,} mocks are complete, "
            f"with {self.subsets} random subsets each.",
            f"Units: {self.done:,} done, {self.missing:,} missing, {self.failed:,} failed, "
            f"{self.damaged:,} damaged.",
        ]
        if self.regions:
            lines.append(f"These are the sums over the regions {listing(self.regions, 20)}.")
        lines += [f"Mock {name} failed: {cause}" for name, cause in self.failures.items()]
        if self.damaged_mocks:
            lines.append(f"Mocks with damaged units: {listing(self.damaged_mocks, 20)}.")
        if self.running:
            lines.append(f"The run is in progress, as {self.running}.")
        elif not self.is_complete and self.imported:
            lines.append("Import the counts again, into a new folder.")
        elif not self.is_complete:
            lines.append("Run the workflow again to count the rest.")
        return lines
