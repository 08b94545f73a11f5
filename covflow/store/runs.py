"""The stores of a run as a whole."""

from dataclasses import dataclass
from typing import Self

from covflow.errors import InputError, suggest
from covflow.files import Location, locate
from covflow.store.counts import CountStore, Progress
from covflow.store.folder import Folder
from covflow.store.lease import lease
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
