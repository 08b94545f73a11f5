"""The keys of [mocks] that describe built-in mocks."""

import math
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from covflow.catalogs.catalog import AXES, Catalog
from covflow.catalogs.mocks import lognormal
from covflow.catalogs.mocks.lognormal import FourierModes, Mesh
from covflow.catalogs.survey.cosmology import Cosmology
from covflow.catalogs.survey.geometry import BYTES_PER_POINT, Geometry, Lengths, require_memory
from covflow.catalogs.survey.power_spectrum import Spectrum, default_spectrum
from covflow.catalogs.survey.spectrum_file import read_spectrum
from covflow.catalogs.survey.volumes import Footprint, Volume
from covflow.errors import InputError, Note, warn
from covflow.settings import Count, Number, Positive, Settings

MOST_MOCKS = 1_000_000
_PADDING = 200.0  # Mpc/h: beyond it |ξ| is a few parts in 10,000 at most
_SMALLEST_BOX = 500.0  # Mpc/h: a smaller one lacks the modes that ξ needs around the BAO peak
_LOGNORMAL_KEYS = ("bias", "growth_rate", "sigma8", "spectrum", "cell", "mesh_box")


class Generator(Settings):
    """Poisson or lognormal mocks. `docs/reference/generators.md` describes the keys.

    >>> mocks = Generator.parse({"generator": "poisson", "count": 10, "density": 1e-3})
    >>> mocks.generate(*np.random.default_rng(1).spawn(2), Geometry.parse({"box": 100}))
    <Catalog of 1,000 points>
    """

    PATH_KEYS: ClassVar[tuple[str, ...]] = ("spectrum",)

    generator: Literal["poisson", "lognormal"] | None = None
    count: Annotated[Count, Field(le=MOST_MOCKS)] | None = None
    density: Positive | None = None
    bias: Annotated[Positive, Field(le=100)] = 1.0
    growth_rate: Annotated[Number, Field(ge=0, le=10)] = 0.0
    sigma8: Annotated[Positive, Field(le=10)] | None = None
    spectrum: str | None = None
    cell: Annotated[Number, Field(ge=1e-3)] = 8.0
    mesh_box: Lengths | None = None

    @model_validator(mode="after")
    def _refuse_unused_generator_keys(self) -> Self:
        if self.density and not self.generator:
            raise ValueError('density needs generator = "poisson" or "lognormal"')
        for key in _LOGNORMAL_KEYS:
            changed = getattr(self, key) != Generator.model_fields[key].default
            if changed and self.generator != "lognormal":
                raise ValueError(f'{key} needs generator = "lognormal"')
        if self.generator and self.count is None:
            raise ValueError("generator needs count, the number of mocks")
        return self

    def mean_size(self, geometry: Geometry, cosmology: Cosmology | None = None) -> int:
        """The points in each Poisson mock, and their mean number in a lognormal one."""
        extent = geometry.extent(cosmology)
        size = self._density(geometry, extent) * extent.volume
        what = f"a mock of {size:.3g} points in {extent.volume:.3g} (Mpc/h)³"
        require_memory(size * BYTES_PER_POINT, what, "Lower density, which is in (h/Mpc)³.")
        if round(size) < 2:
            raise InputError(f"{what} has no pairs. Raise density, or enlarge [geometry].")
        return round(size)

    def check_generator(
        self, geometry: Geometry, cosmology: Cosmology | None = None, *, los: str | None = None
    ) -> None:
        """Raise whatever `generate` would, and warn of mocks that would lack the intended ξ."""
        self.mean_size(geometry, cosmology)
        if self.generator != "lognormal":
            return
        if los is not None:
            self._check_line_of_sight(geometry, los)
        extent = geometry.extent(cosmology)
        mesh, box = self._mesh(extent), extent.enclosing_box()
        for axis, length in enumerate(mesh.lengths):
            safe = _PADDING + min(box.lengths[axis], _PADDING)
            if length < safe and not box.periodic[axis]:
                text = (
                    f"mesh_box is {length:g} Mpc/h along {AXES[axis]}, so points are correlated "
                    "with periodic images of their neighbours."
                )
                warn(Note("small-mesh", text, f"Make it at least {safe:g}."))
        k = self._spectrum().k
        lowest, highest = 2 * math.pi / max(mesh.lengths), math.pi / mesh.cell.min()
        if self.spectrum and (k[0] > lowest or k[-1] < highest):
            text = (
                f"{self.spectrum}: the table runs from k = {k[0]:g} to {k[-1]:g} h/Mpc and the "
                f"mesh from {lowest:.3g} to {highest:.3g}. P(k) is continued as a power law."
            )
            warn(Note("short-spectrum", text, "Extend the table."))

    def generate(
        self,
        field_rng: np.random.Generator,
        rng: np.random.Generator,
        geometry: Geometry,
        *,
        cosmology: Cosmology | None = None,
        los: str = "midpoint",
    ) -> Catalog:
        """One mock. `field_rng` draws the density field and `rng` the points in it.

        Tracers with equal `field_rng`, `cell` and `mesh_box` trace one field. Distortions are
        along `los` if that is "x", "y" or "z", and otherwise away from the origin.
        """
        size = self.mean_size(geometry, cosmology)
        extent = geometry.extent(cosmology)
        if self.generator == "poisson":
            return Catalog(extent.draw(size, rng))
        self._check_line_of_sight(geometry, los)
        mesh = self._mesh(extent)
        field, density = self._modes(mesh), self._density(geometry, extent)
        return Catalog(
            lognormal.sample(field_rng, rng, extent, mesh, field, density=density, los=los)
        )

    def _density(self, geometry: Geometry, extent: Volume) -> float:
        if self.density is not None:
            return self.density
        if isinstance(extent, Footprint) and geometry.nz and geometry.nz_kind == "density":
            return extent.mean_density
        raise InputError("built-in mocks need density in [mocks], in (h/Mpc)³, such as 2e-4.")

    def _check_line_of_sight(self, geometry: Geometry, los: str) -> None:
        if self.growth_rate and geometry.periodic and los not in AXES:
            raise InputError(
                "distortions away from the origin are not periodic. With growth_rate in a "
                'periodic box, set los to "x", "y" or "z".'
            )

    def _spectrum(self) -> Spectrum:
        return default_spectrum() if self.spectrum is None else read_spectrum(self.spectrum)

    def _amplitudes(self) -> tuple[float, float]:
        """Bias and growth rate, scaled so that the spectrum need not be."""
        scale = self.sigma8 / self._spectrum().sigma8 if self.sigma8 else 1.0
        return self.bias * scale, self.growth_rate * scale

    def _modes(self, mesh: Mesh) -> FourierModes:
        bias, growth_rate = self._amplitudes()
        return lognormal.modes(mesh, self._spectrum(), bias=bias, growth_rate=growth_rate)

    def _mesh(self, extent: Volume) -> Mesh:
        box = extent.enclosing_box()
        lengths = []
        for axis, (side, periodic) in enumerate(zip(box.lengths, box.periodic, strict=True)):
            natural = side if periodic else max(side + _PADDING, _SMALLEST_BOX)
            length = self.mesh_box[axis] if self.mesh_box else natural
            if length < side or (periodic and length != side):
                raise InputError(
                    f"mesh_box is {length:g} Mpc/h along {AXES[axis]} and must be "
                    f"{'exactly' if periodic else 'at least'} the {side:g} of [geometry]. "
                    "Leave it out to have it chosen."
                )
            lengths.append(length)
        cells = math.prod(max(length / self.cell, 2) for length in lengths)
        what = f"a mesh of {cells:.3g} cells of {self.cell:g} Mpc/h"
        require_memory(cells * lognormal.BYTES_PER_CELL, what, "Raise cell in [mocks].")
        return Mesh.filling(tuple(lengths), self.cell)
