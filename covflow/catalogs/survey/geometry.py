"""The [geometry] table: where covflow draws points itself."""

import functools
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
import psutil
from pydantic import BeforeValidator, Field, model_validator

from covflow.catalogs.catalog import AXES, Catalog
from covflow.catalogs.filecache import once_per_file
from covflow.catalogs.reading.formats.decoding import line_chunks
from covflow.catalogs.reading.formats.registry import open_file
from covflow.catalogs.reading.formats.table import FileOptions
from covflow.catalogs.survey.cosmology import Cosmology
from covflow.catalogs.survey.healpix import PixelMask, read_healpix
from covflow.catalogs.survey.mangle import PolygonMask, parse_polygons
from covflow.catalogs.survey.radial import RadialProfile, read_nz, shells_from_table
from covflow.catalogs.survey.sky import Sky, Window
from covflow.catalogs.survey.volumes import Box, Footprint, Volume
from covflow.errors import InputError
from covflow.settings import Count, Number, Positive, Settings

BYTES_PER_POINT = 64


def _for_each_axis(value: Any) -> Any:
    values = list(value) if isinstance(value, list | tuple | np.ndarray) else [value] * 3
    if len(values) != 3:
        raise ValueError(f"should be one number or three, not {len(values)}")
    return values


def _two(value: Any) -> Any:
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != 2:
        raise ValueError(f"should be two numbers, [from, to], not {value!r:.60}")
    return list(value)


def _axis_names(value: Any) -> Any:
    if isinstance(value, bool):
        return AXES if value else ()
    if not isinstance(value, list | tuple) or not all(axis in AXES for axis in value):
        raise ValueError(f'should be true, false or axes such as ["y", "z"], not {value!r:.60}')
    return tuple(axis for axis in AXES if axis in value)


Lengths = Annotated[tuple[Positive, Positive, Positive], BeforeValidator(_for_each_axis)]
Point = Annotated[tuple[Number, Number, Number], BeforeValidator(_for_each_axis)]
Range = Annotated[tuple[Number, Number], BeforeValidator(_two)]


class Geometry(Settings):
    """A box, or a footprint seen from the origin. Lengths are in Mpc/h and angles in degrees.

    >>> slab = Geometry.parse({"box": [300, 1500, 1500], "periodic": ["y", "z"]})
    >>> slab.period
    (None, 1500.0, 1500.0)
    >>> slab.draw(1000, np.random.default_rng(1))
    <Catalog of 1,000 points>
    """

    PATH_KEYS: ClassVar[tuple[str, ...]] = ("mask", "nz")

    box: Lengths | None = None
    origin: Point | None = None
    periodic: Annotated[tuple[Literal["x", "y", "z"], ...], BeforeValidator(_axis_names)] = ()
    distance: Range | None = None
    redshift: Range | None = None
    ra: Range | None = None
    dec: Range | None = None
    mask: str | None = None
    mask_column: str | None = None
    nz: str | None = None
    nz_columns: Annotated[tuple[Count, ...], Field(min_length=2, max_length=3)] | None = None
    nz_kind: Literal["density", "counts"] = "density"
    nz_from_mock: bool = False

    @model_validator(mode="after")
    def _refuse_contradictions(self) -> Self:
        fields = type(self).model_fields
        given = {key for key, field in fields.items() if getattr(self, key) != field.default}
        needs = {"origin": "box", "periodic": "box", "mask_column": "mask"}
        for key, needed in (needs | {"nz_columns": "nz", "nz_kind": "nz"}).items():
            if key in given and needed not in given:
                raise ValueError(f"{key} needs {needed}")
        if self.box and (others := sorted(given - {"box", "origin", "periodic"})):
            raise ValueError(f"give a box or a footprint, not box with {', '.join(others)}")
        for first, second in (("distance", "redshift"), ("nz", "nz_from_mock")):
            if {first, second} <= given:
                raise ValueError(f"give {first} or {second}, not both")
        if not given:
            raise ValueError("give a box, or a footprint")
        for key, limits in (("distance", self.distance), ("redshift", self.redshift)):
            if limits and not 0 <= limits[0] < limits[1]:
                raise ValueError(f"{key} should be [near, far] with 0 <= near < far")
        if self.dec and not -90 <= self.dec[0] < self.dec[1] <= 90:
            raise ValueError("dec should be [south, north], within -90 to 90 degrees")
        if self.ra and not -360 < (self.ra[1] - self.ra[0] or 361) <= 360:
            raise ValueError("ra should span more than 0 and at most 360 degrees")
        return self

    @property
    def period(self) -> tuple[float | None, float | None, float | None] | None:
        """The length of each periodic axis, or None if there is none."""
        if not (self.box and self.periodic):
            return None
        x, y, z = (
            length if axis in self.periodic else None
            for axis, length in zip(AXES, self.box, strict=True)
        )
        return x, y, z

    @property
    def has_depth(self) -> bool:
        """Without one it is a part of the sky, whose points are drawn on the unit sphere."""
        return bool(self.box or self.distance or self.redshift or self.nz or self.nz_from_mock)

    def check(self, cosmology: Cosmology | None = None) -> None:
        """Read the mask and the n(z) table, and raise whatever they would make `draw` raise."""
        if not self.box:
            self._sky()
            self._shells(cosmology)

    def extent(self, cosmology: Cosmology | None = None) -> Volume:
        """The volume to be filled, which knows nothing of any mock's own n(z)."""
        if self.box:
            periodic = tuple(axis in self.periodic for axis in AXES)
            return Box(self.origin or (0.0, 0.0, 0.0), self.box, periodic)
        shells = self._shells(cosmology)
        if shells is None:
            raise InputError(
                "built-in mocks cannot take their n(z) from themselves. Add distance or redshift "
                "to [geometry], or replace nz_from_mock with nz."
            )
        return Footprint(self._sky(), shells)

    def draw(
        self,
        count: int,
        rng: np.random.Generator,
        *,
        cosmology: Cosmology | None = None,
        mock: Catalog | None = None,
    ) -> Catalog:
        """`count` independent, unclustered points.

        With `nz_from_mock` each takes the distance and the weight of a point of `mock`. These are
        drawn with replacement, so that subsets are independent once the mock is given.
        """
        require_memory(count * BYTES_PER_POINT, f"{count:,} random points", "Lower size.")
        if not self.has_depth:
            return Catalog(self._sky().draw(count, rng))
        if not self.nz_from_mock:
            return Catalog(self.extent(cosmology).draw(count, rng))
        if mock is None:
            raise InputError("nz_from_mock in [geometry] needs the mock that the randoms are for.")
        distances = np.linalg.norm(mock.positions, axis=1)
        shells = self._shells(cosmology)
        rows = np.arange(len(mock)) if shells is None else np.flatnonzero(shells(distances))
        if not len(rows):
            raise InputError(
                "nz_from_mock: the mock has no point within the distance or redshift of "
                "[geometry]. Check its units, or remove the range."
            )
        rows = rows[(rng.random(count) * len(rows)).astype(np.int64)]
        positions = self._sky().draw(count, rng) * distances[rows, np.newaxis]
        return Catalog(positions, None if mock.weights is None else mock.weights[rows])

    def _sky(self) -> Sky:
        window = Window(self.ra or Window.ra, self.dec or Window.dec)
        return _sky(window, None if self.mask is None else _read_mask(self.mask, self.mask_column))

    def _shells(self, cosmology: Cosmology | None) -> RadialProfile | None:
        def distance(redshifts: np.ndarray) -> np.ndarray:
            if cosmology is None:
                raise InputError("redshifts in [geometry] need [cosmology], with omega_m.")
            return cosmology.distance(redshifts)

        limits = distance(np.array(self.redshift)) if self.redshift else self.distance
        if self.nz is None:
            return None if limits is None else RadialProfile(np.array(limits), np.ones(1))
        counts = self.nz_kind == "counts"
        rows = read_nz(self.nz, self.nz_columns, counts)
        table = shells_from_table(rows, self.nz, distance, counts=counts)
        near, far = table.edges[[0, -1]] if limits is None else limits
        shells = table.within(near, far)
        if shells is None:
            raise InputError(
                f"{self.nz}: n(z) is nowhere above 0 from {near:g} to {far:g} Mpc/h. Check "
                "nz_columns, and distance or redshift in [geometry]."
            )
        if near < table.edges[0] * (1 - 1e-6) or far > table.edges[-1] * (1 + 1e-6):
            raise InputError(
                f"{self.nz}: the table runs from {table.edges[0]:g} to {table.edges[-1]:g} Mpc/h "
                f"and [geometry] from {near:g} to {far:g}. Narrow the range or extend the table."
            )
        return shells


@functools.cache
def _total_memory() -> int:
    return psutil.virtual_memory().total


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse at once what would end in the process being killed."""
    available = _total_memory()
    if size > available:
        raise InputError(
            f"{what} would take {size / 1e9:,.0f} GB, and this machine has "
            f"{available / 1e9:,.0f} GB. {remedy}"
        )


_sky = functools.lru_cache(maxsize=4)(Sky)


@once_per_file
def _read_mask(path: str, column: str | None) -> PixelMask | PolygonMask:
    with open_file(path, FileOptions()) as file:
        if file.head.startswith(b"SIMPLE  "):
            return read_healpix(file, column)
        if column is not None:
            raise InputError(f"{path}: mask_column is for HEALPix maps, and this is no FITS file.")
        polygons = parse_polygons(line_chunks(file.stream, path), path)
    return PolygonMask(polygons, path)
