"""What the catalogues of every mock are made from, whatever is then counted in them."""

from dataclasses import dataclass

import numpy as np

from covflow.catalogs.fibres import Fibres
from covflow.catalogs.seeding import random_stream
from covflow.catalogs.survey.cosmology import Cosmology
from covflow.catalogs.survey.geometry import Geometry
from covflow.catalogs.survey.patches import PATCH
from covflow.workflow.keys import Files, Randoms, Tracer


@dataclass(frozen=True)
class Ensemble:
    seed: int
    tracers: dict[str, Tracer]
    cosmology: Cosmology | None
    geometry: Geometry | None
    fibres: Fibres | None
    los: str  # of the distortions in built-in mocks, and of fibre collisions
    properties: frozenset[str]  # that a basis of pairs asks of every point
    region: str | None = None
    patch_column: str | None = None  # that every file is read for

    def stream(self, *labels: str | int) -> np.random.Generator:
        region = [f"region {self.region}"] if self.region else []
        return random_stream(self.seed, *region, *labels)

    def as_read(self, keys: Files) -> Files:
        """With the column of the jackknife's patches, if there is one."""
        if not self.patch_column:
            return keys
        return keys.model_copy(update={"properties": keys.properties | {PATCH: self.patch_column}})

    @property
    def period(self) -> tuple[float | None, ...] | None:
        return self.geometry.period if self.geometry else None

    @property
    def randoms(self) -> Randoms:
        """For the keys that all tracers have in common."""
        return next(iter(self.tracers.values())).randoms

    @property
    def subsets(self) -> int:
        return self.randoms.subsets

    @property
    def m_a(self) -> float:
        return self.randoms.size

    @property
    def is_shifted(self) -> bool:
        return any(tracer.shifted for tracer in self.tracers.values())
