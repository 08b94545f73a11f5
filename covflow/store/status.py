"""How far a run has got."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from covflow.errors import listing
from covflow.store.chunks import DAMAGED, DONE
from covflow.store.counts import CountStore, Progress
from covflow.store.lease import holder
from covflow.store.ledger import Ledger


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
