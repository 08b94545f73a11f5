"""The tables of the workflow file that say what is counted."""

from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
import pydantic
from pydantic import BeforeValidator, Field

from covflow.catalogs.filecache import once_per_file
from covflow.catalogs.mocks.generators import Generator
from covflow.catalogs.reading.tables import read_table
from covflow.catalogs.source import OneExpression, Source
from covflow.errors import InputError
from covflow.pairs.bins import AXES
from covflow.pairs.pair_basis import PairBasis
from covflow.pairs.upweights import AngularWeights
from covflow.settings import Count, Edges, Integer, MuEdges, Number, Positive, Settings
from covflow.workflow.inheritance import Table
from covflow.workflow.mock_function import MockFunction
from covflow.workflow.user_code import digest_of_values, import_afresh, import_function

MOST_SUBSETS, MOST_PATCHES = 10_000, 10_000
USUAL_PATCHES = 200  # for each tracer, where none are asked for
PLACEHOLDER = "{mock}"

Names = Annotated[
    tuple[Annotated[str, Field(min_length=1)], ...],
    BeforeValidator(lambda value: [value] if isinstance(value, str) else value),
]


class Files(Source):
    """A catalogue's files, and how to read them."""

    files: Names = ()

    @pydantic.model_validator(mode="after")
    def _columns_need_files(self) -> Self:
        given = [k for k in self.model_dump(exclude_defaults=True) if k in Source.model_fields]
        if given and not self.files:
            raise ValueError(f"{given[0]} says how to read files, and there is no files key")
        return self


class Mocks(Files, Generator):
    PATH_KEYS: ClassVar[tuple[str, ...]] = Source.PATH_KEYS + Generator.PATH_KEYS

    convention: Literal["bianchi-percival", "desi"] | None = None
    realisations: Count | None = None
    redshift_bins: Edges = ()
    # It is known by the fingerprint of each mock, and so is not among the store's settings.
    function: pydantic.InstanceOf[MockFunction] | None = Field(None, exclude=True)

    @pydantic.model_validator(mode="after")
    def _files_or_generator(self) -> Self:
        if sum(map(bool, (self.files, self.generator, self.function))) != 1:
            raise ValueError(
                'give either files = "mocks/*.fits", function = "hod.py:make" or generator = '
                '"lognormal"'
            )
        if bool(self.files) == bool(self.count):
            raise ValueError("a function or generator needs count, and files go without it")
        if (self.convention or self.realisations) and not self.bitweights:
            raise ValueError("convention and realisations describe bitweights, which is not set")
        edges = self.redshift_bins
        if edges and (len(edges) < 2 or (np.diff(edges) <= 0).any()):
            raise ValueError("redshift_bins are two or more edges that rise")
        return self


class Randoms(Files):
    COMMON_KEYS: ClassVar[set[str]] = {"subsets", "size", "dilution", "shared", "squared_weights"}

    subsets: Annotated[Integer, Field(ge=0, le=MOST_SUBSETS)] = 2
    size: Positive = 1.0
    dilution: Annotated[Number, Field(gt=0, lt=1)] | None = None
    shared: pydantic.StrictBool = False
    squared_weights: pydantic.StrictBool = False


@dataclass(frozen=True)
class Tracer:
    mocks: Mocks
    randoms: Randoms
    shifted: Files | None
    parent: Files | None


def shared_source(table: Table, name: str) -> Source:
    """How a table that all tracers have in common reads files. Shared randoms inherit from it."""
    return Source.parse({key: table[key] for key in table if key in Source.model_fields}, name)


class BinKeys(Settings):
    s: Edges | None = None
    mu: MuEdges | None = None
    rp: Edges | None = None
    pi: Edges | None = None
    theta: Edges | None = None
    los: str = "midpoint"
    theta_min: Number | None = None


class JackknifeKeys(Settings):
    """With neither `patches` nor `column`, the patches follow from the survey and the bins."""

    patches: Annotated[Integer, Field(ge=2, le=MOST_PATCHES)] | None = None
    column: OneExpression = None
    shells: Annotated[Integer, Field(ge=1, le=100)] | None = None
    mocks: Annotated[Integer, Field(ge=0)] | None = None

    @pydantic.model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.column and (self.patches or self.shells):
            raise ValueError('give either patches = 60, with any shells, or column = "PATCH"')
        if (self.patches or 1) * (self.shells or 1) > MOST_PATCHES:
            raise ValueError(f"patches times shells may be at most {MOST_PATCHES:,}")
        return self


class BasisKeys(Settings):
    """A `PairBasis` whose function is in the user's Python file, which is run."""

    PATH_KEYS: ClassVar[tuple[str, ...]] = ("function",)

    function: Annotated[str, Field(pattern=r"\.py:\w+$")]
    size: Count
    s: tuple[Number, Number]
    properties: Names = ()

    @property
    def file(self) -> str:
        return self.function.rpartition(":")[0]

    def values(self) -> str:
        """A digest of the numbers that the function holds, wherever it has read them from."""
        return digest_of_values(import_afresh(self.file, self.function.rpartition(":")[2]))

    def build(self, values: str) -> PairBasis:
        function = import_function(self.file, self.function.rpartition(":")[2], values)
        return PairBasis(function, size=self.size, s=self.s, properties=self.properties)


class Upweights(Settings):
    """Angular weights: from tables, or measured from the parent in bins of `theta` or `rp`."""

    PATH_KEYS: ClassVar[tuple[str, ...]] = ("table", "dr_table")

    theta: Edges | None = None
    rp: Edges | None = None
    table: str | None = None
    dr_table: str | None = None
    table_in: Literal["theta", "rp"] = "theta"

    @pydantic.model_validator(mode="after")
    def _one_source(self) -> Self:
        if sum(map(bool, (self.theta, self.rp, self.table))) != 1:
            raise ValueError("give one of theta, rp and table")
        if not self.table and (self.dr_table or self.table_in != "theta"):
            raise ValueError("dr_table and table_in go with table")
        return self

    def check(self, los: str) -> None:
        if (self.rp or self.table_in == "rp") and los not in AXES:
            raise InputError('upweights in rp need bins.los = "x", "y" or "z".')
        for path in (self.table, self.dr_table):
            self.tabulated(path, los)

    def tabulated(self, path: str | None, los: str) -> AngularWeights | None:
        return _read_upweights(path, self.table_in, los) if path else None


@once_per_file
def _read_upweights(path: str, separation: str, los: str) -> AngularWeights:
    """Two columns are points to interpolate; more are bins: low, high, ..., weight."""
    table = read_table(path)
    nodes = table[:, 0]
    if table.shape[1] < 2 or (table.shape[1] > 2 and not np.allclose(nodes[1:], table[:-1, 1])):
        raise InputError(
            f"{path}: give two columns, {separation} and the weight, or bins that follow one "
            "another, with their edges first and the weight last."
        )
    if table.shape[1] > 2:
        nodes = np.append(nodes, table[-1, 1])
    try:
        if separation == "rp":
            return AngularWeights(table[:, -1], rp=nodes, los=los)
        return AngularWeights(table[:, -1], theta=nodes)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
