"""The stores of a run as a whole, and how far they have got."""

import collections
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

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
            store = CountStore.open(path)
            return cls(store.run_folder, {None: store})
        chosen = names if region is None else [region]
        return cls(folder, {n: CountStore.open(region_folder(folder.location, n)) for n in chosen})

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
            store.folder.remove_partial_files()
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
    regions: tuple[str, ...]

    @classmethod
    def of_run(cls, run: Run, progress: Mapping[str | None, Progress]) -> Self:
        """The sums over the regions. A mock is complete once it is so in all of them."""
        units, complete, damaged_mocks = collections.Counter[str](), [], []
        failures: dict[str, str] = {}
        for region, store in run.stores.items():
            rows, causes = store.rows(), Ledger.read(store.run_folder).failures
            names = np.array(list(rows), object)
            states = progress[region].states[list(rows.values()), : 1 + store.subsets]
            done, damaged = states == DONE, states == DAMAGED
            has_failed = np.array([name in causes for name in rows]) & ~done.all(axis=1)
            neither = ~done & ~damaged
            units["done"] += int(done.sum())
            units["missing"] += int(neither[~has_failed].sum())
            units["failed"] += int(neither[has_failed].sum())
            units["damaged"] += int(damaged.sum())
            complete.append(set(names[done.all(axis=1)]))
            damaged_mocks += list(names[damaged.any(axis=1)])
            for name in names[has_failed]:
                where = f"{failures.get(name, '')} In {region}: ".lstrip() if region else ""
                failures[name] = where + causes[name]
        return cls(
            mocks=len(run.first.rows()),
            complete_mocks=len(set.intersection(*complete)),
            subsets=run.first.subsets,
            units=units.total(),
            **units,
            failures=failures,
            damaged_mocks=list(dict.fromkeys(damaged_mocks)),
            running=holder(run.folder),
            imported="imported from" in run.first.manifest.settings,
            regions=tuple(run.regions),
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
