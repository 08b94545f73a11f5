"""What the catalogues of every mock are made from, whatever is then counted in them."""

from dataclasses import dataclass

import numpy as np

from covflow.catalogs.fibres import Fibres
from covflow.catalogs.seeding import random_stream
from covflow.catalogs.survey.cosmology import Cosmology
from covflow.catalogs.survey.geometry import Geometry
from covflow.workflow.keys import Randoms, Tracer


@dataclass(frozen=True)
class Ensemble:
    seed: int
    tracers: dict[str, Tracer]
    cosmology: Cosmology | None
    geometry: Geometry | None
    fibres: Fibres | None
    los: str  # of the distortions in built-in mocks, and of fibre collisions
    properties: frozenset[str]  # that a basis of pairs asks of every point

    def stream(self, *labels: str | int) -> np.random.Generator:
        return random_stream(self.seed, *labels)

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
