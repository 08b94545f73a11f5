"""The store of pair counts: which units it holds, and writing and erasing them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from covflow.errors import InputError, listing
from covflow.files import Location, folder_of, natural_key
from covflow.store.chunks import DAMAGED, DONE, MISSING, Cell, Evidence, UnitArray
from covflow.store.folder import Folder, StorageError
from covflow.store.regions import read_regions, region_folder
from covflow.store.schema import (
    FINGERPRINT,
    ROOT_METADATA,
    Manifest,
    metadata_files,
    read_manifest,
    variable_path,
)

STORE_NAME = "counts.zarr"


@dataclass(frozen=True)
class Progress:
    """MISSING, DAMAGED or DONE for each unit, by row: column 0 is DD, column k + 1 subset k."""

    states: np.ndarray
    has_files: np.ndarray  # whether any file of the unit exists
    lacks_only_patches: np.ndarray | np.bool_ = np.False_  # as when a jackknife is added later

    @property
    def done(self) -> np.ndarray:
        return self.states == DONE


class CountStore:
    """Only the holder of the run's lease may call the methods that change the store."""

    def __init__(self, run_folder: Folder, manifest: Manifest) -> None:
        self.run_folder = run_folder
        self.folder = run_folder / STORE_NAME
        self.manifest = manifest
        self.is_verified = False  # set by a run, which has tested or written every chunk

    @classmethod
    def find(cls, run_folder: Folder) -> Self | None:
        manifest = read_manifest(run_folder / STORE_NAME)
        return None if manifest is None else cls(run_folder, manifest)

    @classmethod
    def open(cls, path: Location) -> Self:
        """The store of a run, given the run's folder or the store's own."""
        folder = Folder(path)
        if store := cls.find(folder):
            return store
        if manifest := read_manifest(folder):
            store = cls(Folder(folder_of(folder.location)), manifest)
            store.folder = folder
            return store
        if regions := read_regions(folder):
            raise InputError(
                f"{path} holds the regions {listing(regions)}. Give the folder of one, such as "
                f"{region_folder(str(path), regions[0])}."
            )
        raise InputError(
            f"{path} holds no {STORE_NAME}. Give the output folder of a run, such as runs/demo."
        )

    @property
    def arrays(self) -> dict[str, UnitArray]:
        return self.manifest.arrays(self.folder)

    @property
    def subsets(self) -> int:
        """The subsets of the latest workflow."""
        return self.manifest.subsets - self.manifest.omitted_subsets

    def rows(self) -> dict[str, int]:
        """The row of each mock of the latest workflow, in natural order."""
        omitted = set(self.manifest.omitted_mocks)
        rows = {name: row for row, name in enumerate(self.manifest.mocks) if name not in omitted}
        return {name: rows[name] for name in sorted(rows, key=natural_key)}

    def progress(self, *, verify: bool = False) -> Progress:
        """A unit is done only if all its chunks are there; `verify` also tests their checksums."""
        shape = len(self.manifest.mocks), 1 + self.manifest.subsets
        worst, best = np.full(shape, DONE, np.int8), np.full(shape, MISSING, np.int8)
        damaged, is_cut = np.zeros(shape, bool), self.manifest.is_cut()[:, None]
        has_patches = np.full(shape, self.manifest.patches is not None)
        evidence: Evidence = "name" if self.is_verified else "checksum" if verify else "size"
        arrays = self.arrays
        for variable in self.manifest.variables():
            columns = slice(1, None) if variable.per_subset else slice(0, 1)
            states = arrays[variable.path].states((shape[0], worst[0, columns].size), evidence)
            if variable.path == FINGERPRINT:
                # Counts whose input is unknown cannot be trusted.
                worst[...] = np.minimum(worst, states)
            elif variable.is_by_patch:
                has_patches[:, columns] &= states == DONE
            else:
                worst[:, columns] = np.minimum(worst[:, columns], states)
            best[:, columns] = np.maximum(best[:, columns], states)
            damaged[:, columns] |= states == DAMAGED
        states = np.where(damaged, DAMAGED, worst)
        lacks_patches = (states == DONE) & is_cut & ~has_patches
        return Progress(np.where(lacks_patches, MISSING, states), best != MISSING, lacks_patches)

    def save_manifest(self) -> None:
        """Bring all metadata into line with the manifest, and then make that the store's."""
        files = metadata_files(self.folder, self.manifest)
        for key in sorted(files, key=lambda key: key == ROOT_METADATA):
            if self.folder.read(key) != files[key]:
                self.folder.write(key, files[key], durable=True)

    def erase(self, units: np.ndarray) -> None:
        """Remove the units set in a mask shaped like `Progress.states`."""
        for path, array in self.arrays.items():
            if path == FINGERPRINT:
                continue
            mask = units[:, 1:] if array.per_subset else units[:, :1]
            array.erase([(row, subset) for row, subset in np.argwhere(mask).tolist()])

    def remove_patches(self) -> None:
        """Remove all that was counted by patch. The manifest goes last, so a kill loses no more."""
        paths = [each.path for each in self.manifest.variables() if each.is_by_patch]
        for name in self.manifest.statistics if self.manifest.patches else ():
            paths += [variable_path(name, each) for each in self.manifest.patch_coordinates(name)]
        for folder in (self.folder / path for path in paths):
            folder.remove([name for name, _ in folder.files()])
        self.manifest = self.manifest.without_patches()
        self.save_manifest()

    def fingerprints(self, rows: list[int]) -> list[bytes | None]:
        stored = self.arrays[FINGERPRINT].read([(row, 0) for row in rows])
        return [None if values is None else values.tobytes() for values in stored]

    def replace_fingerprints(self, by_row: Mapping[int, bytes | None]) -> None:
        """None erases one."""
        array = self.arrays[FINGERPRINT]
        array.erase([(row, 0) for row, digest in by_row.items() if digest is None])
        for row, digest in by_row.items():
            if digest is not None:
                array.write((row, 0), np.frombuffer(digest, np.uint8))

    def pack(self) -> None:
        """Move loose chunks into shards. The store is whole at every step."""
        packed = self.manifest.shard_shapes
        self.manifest.shard_shapes = self.manifest.choose_shard_shapes() | packed
        for path, array in self.arrays.items():
            if path not in packed:
                array.remove_shards()  # of an interrupted attempt, and perhaps out of date
        spare = [(array.folder, array.fill_shards()) for array in self.arrays.values()]
        self.save_manifest()
        for folder, names in spare:
            folder.remove(names)

    def abandon_packing(self) -> None:
        """Go back to the manifest on disk, and remove the shards that it does not know."""
        stored = CountStore.open(self.folder.location).manifest
        for path, array in self.arrays.items():
            if path not in stored.shard_shapes:
                array.remove_shards()
        self.manifest = stored
        self.save_manifest()

    def writer(self) -> "UnitWriter":
        manifest = self.manifest
        by_patch = frozenset(each.path for each in manifest.variables() if each.is_by_patch)
        cut_rows = frozenset(np.flatnonzero(manifest.is_cut()).tolist())
        return UnitWriter(self.folder, manifest.identity, self.arrays, by_patch, cut_rows)


@dataclass(frozen=True)
class UnitWriter:
    """What a worker needs to store units. It touches no metadata and no other unit's file."""

    folder: Folder
    identity: str
    arrays: dict[str, UnitArray]
    by_patch: frozenset[str]  # the arrays that only `cut_rows` have
    cut_rows: frozenset[int]

    @property
    def run_folder(self) -> Folder:
        return Folder(folder_of(self.folder.location))

    def check_identity(self) -> None:
        """A worker can outlive its run, and find the store replaced by another."""
        if self.identity.encode() not in (self.folder.read(ROOT_METADATA) or b""):
            raise StorageError(
                f"a worker does not find this run's store at {self.folder}. It was removed or "
                "replaced, or is on a disk that the workers do not share"
            )

    def holds(self, row: int, subset: int | None) -> bool:
        """Whether a unit that was missing when the run began has been written since."""
        return all(
            array.has_loose_chunk(_cell(row, subset))
            for path, array in self.arrays.items()
            if path != FINGERPRINT and array.per_subset == (subset is not None)
            if path not in self.by_patch or row in self.cut_rows
        )

    def write(self, row: int, subset: int | None, values: Mapping[str, np.ndarray | float]) -> None:
        for path, value in values.items():
            self.arrays[path].write(_cell(row, subset), value)

    def claim(self, row: int, fingerprint: bytes) -> bool:
        """Record what a mock is counted from. False if it was begun from something else."""
        array = self.arrays[FINGERPRINT]
        stored = next(array.read([(row, 0)]))
        if stored is None:
            array.write((row, 0), np.frombuffer(fingerprint, np.uint8))
        return stored is None or stored.tobytes() == fingerprint


def _cell(row: int, subset: int | None) -> Cell:
    return row, subset or 0
