"""What is counted: each set of bins, on one tracer or a pair of them."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from covflow.pairs.bins import Bins
from covflow.settings import Settings
from covflow.workflow.keys import BasisKeys, Names, Table
from covflow.workflow.reduce_settings import Projection


class StatisticKeys(Settings):
    tracers: Annotated[Names, Field(max_length=2)] = ()
    bins: Table | None = None
    basis: BasisKeys | None = None
    reduce: Projection | None = None


@dataclass(frozen=True)
class Statistic:
    tracers: tuple[str, ...]  # one for an auto-correlation, two for a cross-correlation
    bins: Bins
    basis: BasisKeys | None  # then `bins` is the one bin of its range
    projection: Projection | None  # where it differs from that of [reduce]
