"""What a store holds, and the zarr metadata that follows from it.

The manifest, an attribute of the root group, is the one authority. All other metadata is derived
from it and written before it, so a run killed while it creates or grows a store loses nothing.
It is JSON, and has the mocks, the bins, every setting that the counts depend on, the fingerprints
of shared inputs, the patches, the size of a shared random file, the workflow and the versions.

A statistic's attributes are `los`, `m_a` and `weighted`, and where they apply `theta_min`,
`dilution`, `shared_randoms`, `s_range` (of a basis) and `one_tracer` (an auto-correlation that has
`rd` or `sd`).

Each chunk is one unit of one array, so no two writers share a file. It is in float64, but for the
counts of patches in wider bins than the whole, which are in float32. It is compressed
with zstd, ends in a CRC-32C, and appears by an atomic rename. A missing chunk reads as NaN.
"""

import hashlib
import json
import math
from typing import Any, NamedTuple

import numpy as np
import pydantic

from covflow.catalogs.survey.patches import Patches
from covflow.errors import InputError
from covflow.pairs.bins import BIN_AXES, OF_PATCHES, Bins, bin_coordinates
from covflow.pairs.periodic import pair_fractions
from covflow.store.chunks import ZSTD_LEVEL, UnitArray
from covflow.store.folder import Folder

FORMAT_VERSION = 3
ROOT_METADATA = "zarr.json"
MAIN = "main"  # the statistic that lives in the root group
FINGERPRINT = "fingerprint"
FINGERPRINT_BYTES = 16
SHARED_PAIRS = "shared_pairs"
PRODUCTS, SQUARED = "_products", "_w2"
WITHIN, ACROSS = "_within", "_across"  # after a term: its pairs in one patch, and those leaving it
MESHES = "mesh1", "mesh2"  # the galaxies of each patch of a box, which stand in for its DR
OBSERVATION = "#"  # between the name of a mock and the number of its observation


class StoredStatistic(pydantic.BaseModel):
    """One set of bins on one tracer or pair of tracers."""

    edges: dict[str, list[float]]
    los: str
    mock_terms: list[str]  # counted once for each mock, such as dd
    subset_terms: list[str]  # counted for each mock and subset, such as dr and rr
    m_a: float | None = None
    analytic_period: list[float] | None = None  # set where RR needs no randoms
    components: int | None = None  # of a basis of pairs, which then take the place of the bins
    notes: dict[str, float] | None = None  # how the counts were made, such as the dilution
    theta_min: float | None = None

    @property
    def bins(self) -> Bins:
        return Bins(**self.edges, los=self.los, theta_min=self.theta_min)

    def coordinates(self) -> dict[str, Any]:
        return {} if self.components else bin_coordinates(self.bins.edges)

    def sizes(self) -> dict[str, int]:
        if self.components:
            return {"component": self.components}
        return {dim: len(edges) - 1 for dim, edges in self.edges.items()}

    def attributes(self) -> dict[str, Any]:
        found = {"los": self.los, "m_a": self.m_a, "s_range": self.components and self.edges["s"]}
        found["theta_min"] = self.theta_min
        return {key: value for key, value in found.items() if value} | (self.notes or {})

    def constants(self) -> dict[str, Any]:
        """The variables that are the same for every mock, as (dims, values)."""
        if self.analytic_period is None:
            return {}
        fractions = pair_fractions(self.bins, np.array(self.analytic_period))
        return {"rr": (self.bins.dims, fractions), "rr_norm": ((), np.array(1.0))}


class Variable(NamedTuple):
    statistic: str | None  # None for what belongs to the mock itself
    name: str
    per_subset: bool
    unit_sizes: dict[str, int]
    dtype: str = "<f8"

    @property
    def is_by_patch(self) -> bool:
        return "patch" in self.unit_sizes

    @property
    def path(self) -> str:
        return variable_path(self.statistic, self.name)

    @property
    def dims(self) -> tuple[str, ...]:
        return ("mock", *["subset"] * self.per_subset, *self.unit_sizes)


def variable_path(statistic: str | None, name: str) -> str:
    return name if statistic in (None, MAIN) else f"{statistic}/{name}"


def parent_of(row: str) -> str:
    """The mock that a row named MOCK#i is an observation of."""
    return row.rpartition(OBSERVATION)[0]


class Jackknife(pydantic.BaseModel):
    """The mocks that are also counted patch by patch."""

    keys: dict[str, Any]  # those of the workflow that make the patches
    mocks: list[str]
    patches: Patches | None = None  # known once the first randoms have been read
    # By statistic and axis, the indices of the edges of the patches' counts, where they are fewer.
    kept_edges: dict[str, dict[str, list[int]]] = {}


class Manifest(pydantic.BaseModel):
    statistics: dict[str, StoredStatistic]
    settings: dict[str, Any]  # by workflow key, all that the counts depend on
    inputs: dict[str, str]  # by workflow key, the fingerprint of files that all mocks share
    has_fingerprints: bool  # whether each mock has files of its own
    mocks: list[str]  # in the order of the rows, which is the order they were added in
    subsets: int
    has_parents: bool = False  # whether the rows are observations of mocks, named MOCK#i
    omitted_mocks: list[str] = []  # stored, but not in the latest workflow
    omitted_subsets: int = 0
    shard_shapes: dict[str, tuple[int, int]] = {}  # by path, once the store is packed
    workflow: str = "{}"  # as JSON, without the keys that say where it runs
    versions: list[dict[str, str]] = []  # each set of packages that added counts
    jackknife: Jackknife | None = None
    # By statistic, the pairs in a random file that all mocks share; see reduce/xi/shared_file.py.
    shared_pairs: dict[str, float] = {}
    one_random_file: list[str] = []  # cross-correlations whose two sides draw from the same points
    basis_values: dict[str, str] = {}  # by statistic, a digest of the numbers in its function
    unchecked_mocks: list[str] = []  # counted in format 1, which misread some kinds of input

    @property
    def identity(self) -> str:
        """Equal for two stores only if their counts mean the same."""
        meaning = self.model_dump(include={"statistics", "settings", "inputs"}, exclude_none=True)
        return hashlib.sha256(json.dumps(meaning, sort_keys=True).encode()).hexdigest()[:32]

    def variables(self) -> list[Variable]:
        found, patch = [], {"patch": self.patches.count} if self.patches else {}
        if self.has_fingerprints:
            found.append(Variable(None, FINGERPRINT, False, {"byte": FINGERPRINT_BYTES}, "uint8"))
        for name, statistic in self.statistics.items():
            sizes = statistic.sizes()
            wider = {dim: len(edges) - 1 for dim, edges in self._wider_edges(name).items()}
            parts, dtype = (wider, "<f4") if wider else (sizes, "<f8")
            for term in statistic.mock_terms + statistic.subset_terms:
                per_subset = term in statistic.subset_terms
                found.append(Variable(name, term, per_subset, sizes))
                found.append(Variable(name, f"{term}_norm", per_subset, {}))
                if statistic.components and per_subset:
                    square = sizes | {"component2": statistic.components}
                    found.append(Variable(name, term + PRODUCTS, True, square))
                for part in (WITHIN, ACROSS) if patch and not term.endswith(SQUARED) else ():
                    found.append(Variable(name, term + part, per_subset, patch | parts, dtype))
                    found.append(Variable(name, f"{term}{part}_norm", per_subset, patch))
            if self.patches and self.patches.mesh_cells:
                nodes = patch | {"node": (self.patches.mesh_cells + 1) ** 3}
                meshes = MESHES[: len(self.tracers(name))]
                found += [Variable(name, mesh, False, nodes) for mesh in meshes]
        return found

    def without_patches(self) -> "Manifest":
        cut = {each.path for each in self.variables() if each.is_by_patch}
        shards = {path: shape for path, shape in self.shard_shapes.items() if path not in cut}
        return self.model_copy(update={"jackknife": None, "shard_shapes": shards})

    @property
    def period(self) -> list[float | None]:
        sides, axes = (self.settings.get(f"geometry.{key}", ()) for key in ("box", "periodic"))
        return [sides[place] if axis in axes else None for place, axis in enumerate("xyz")]

    def tracers(self, statistic: str) -> list[str]:
        return self.settings.get(f"statistics.{statistic}.tracers", [MAIN])

    def _wider_edges(self, statistic: str) -> dict[str, np.ndarray]:
        kept = self.jackknife.kept_edges.get(statistic, {}) if self.jackknife else {}
        edges = self.statistics[statistic].edges
        return {OF_PATCHES + axis: np.array(edges[axis])[kept[axis]] for axis in kept}

    def patch_coordinates(self, statistic: str) -> dict[str, Any]:
        assert self.patches
        names = np.array(self.patches.labels or range(self.patches.count), int)
        return {"patch": ("patch", names)} | bin_coordinates(self._wider_edges(statistic))

    @property
    def patches(self) -> Patches | None:
        return self.jackknife.patches if self.jackknife else None

    def shares_random_file(self, statistic: str) -> bool:
        """Whether all mocks draw both sides of its RR from the same files."""
        return "randoms.files" in self.inputs or all(
            f"tracers.{name}.randoms.files" in self.inputs for name in self.tracers(statistic)
        )

    def is_cut(self) -> np.ndarray:
        """For each row, whether it is counted by patch."""
        cut = set(self.jackknife.mocks if self.jackknife else ())
        return np.array([name in cut for name in self.mocks], bool)

    def arrays(self, folder: Folder) -> dict[str, UnitArray]:
        return {
            variable.path: UnitArray(
                folder / variable.path,
                variable.per_subset,
                tuple(variable.unit_sizes.values()),
                variable.dtype,
                self.shard_shapes.get(variable.path),
            )
            for variable in self.variables()
        }

    def choose_shard_shapes(self) -> dict[str, tuple[int, int]]:
        """Shards of up to 512 MB before compression, whose index stays quick to read."""
        shapes = {}
        for variable in self.variables():
            chunks = min(max(2**26 // math.prod(variable.unit_sizes.values()), 1), 2**14)
            subsets = min(self.subsets, chunks) if variable.per_subset else 1
            shapes[variable.path] = min(chunks // subsets, max(len(self.mocks), 1024)), subsets
        return shapes


def read_manifest(folder: Folder) -> Manifest | None:
    """None if there is no store in the folder yet."""
    content = folder.read(ROOT_METADATA)
    if content is None:
        return None
    try:
        attributes = json.loads(content)["attributes"]
        version = int(attributes["format_version"])
        if version <= FORMAT_VERSION:
            manifest = Manifest.model_validate_json(attributes["manifest"])
            if version == 1 and "imported from" not in manifest.settings:
                manifest.unchecked_mocks = list(manifest.mocks)
            return manifest
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{folder}/{ROOT_METADATA} is damaged, or was not written by covflow. "
            "Restore it from a backup, or choose another output folder."
        ) from None
    raise InputError(
        f"{folder} has format version {version}, and this covflow reads up to {FORMAT_VERSION}. "
        "Upgrade covflow."
    )


def metadata_files(folder: Folder, manifest: Manifest) -> dict[str, bytes]:
    import zarr

    files: dict[str, Any] = {}
    root = zarr.create_group(zarr.storage.MemoryStore(files))
    groups = {
        name: root if name == MAIN else root.create_group(name) for name in manifest.statistics
    }
    for group in {MAIN, *groups}:
        _add_constant(groups.get(group, root), "mock", ("mock",), np.array(manifest.mocks, object))
    for name, statistic in manifest.statistics.items():
        constants = statistic.coordinates() | statistic.constants()
        if statistic.subset_terms:
            constants["subset"] = "subset", np.arange(manifest.subsets)
        if manifest.patches:
            constants |= manifest.patch_coordinates(name)
        for label, (dims, values) in constants.items():
            _add_constant(groups[name], label, (dims,) if isinstance(dims, str) else dims, values)
        groups[name].attrs.update(statistic.attributes())
    arrays = manifest.arrays(folder)
    for variable in manifest.variables():
        leading = (len(manifest.mocks), manifest.subsets)[: 1 + variable.per_subset]
        _add_unit_array(root, variable, arrays[variable.path], leading)
    root.attrs.update(
        format_version=FORMAT_VERSION,
        identity=manifest.identity,
        manifest=manifest.model_dump_json(exclude_none=True),
    )
    return {key: content.to_bytes() for key, content in files.items()}


def _add_constant(group: Any, name: str, dims: tuple[str, ...], values: np.ndarray) -> None:
    from zarr.codecs import Crc32cCodec

    array = group.create_array(
        name,
        shape=values.shape,
        chunks=values.shape,
        dtype=str if values.dtype == object else values.dtype,
        dimension_names=dims,
        compressors=[Crc32cCodec()],
        chunk_key_encoding={"name": "default", "separator": "."},
        config={"write_empty_chunks": True},
    )
    array[...] = values


def _add_unit_array(
    root: Any, variable: Variable, array: UnitArray, leading: tuple[int, ...]
) -> None:
    from zarr.codecs import Crc32cCodec, ZstdCodec

    packing = array.shard_shape
    edges = [
        f"{dim}_{side}"
        for dim in variable.unit_sizes
        if dim.removeprefix(OF_PATCHES) in BIN_AXES
        for side in ("low", "high")
    ]
    root.create_array(
        variable.path,
        shape=(*leading, *array.unit_shape),
        chunks=(*[1] * len(leading), *array.unit_shape),
        shards=packing and (*packing[: len(leading)], *array.unit_shape),
        dtype=variable.dtype,
        fill_value=np.nan if variable.statistic else 0,
        dimension_names=variable.dims,
        compressors=[*[ZstdCodec(level=ZSTD_LEVEL)] * array.is_compressed, Crc32cCodec()],
        # Flat names need no folder for each chunk, and those of shards differ from loose ones.
        chunk_key_encoding={"name": "v2" if packing else "default", "separator": "."},
        attributes={"coordinates": " ".join(edges)} if edges else {},
    )
