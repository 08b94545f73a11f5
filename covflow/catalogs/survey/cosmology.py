"""The relation between redshift and comoving distance, in Mpc/h."""

import functools
import math
import os
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import pydantic
from numpy.typing import ArrayLike
from pydantic import Field

from covflow.catalogs.filecache import once_per_file
from covflow.catalogs.reading.tables import SmallTable
from covflow.catalogs.reading.units import SPEED_OF_LIGHT
from covflow.catalogs.survey.radial import REDSHIFT
from covflow.errors import InputError, Note, suggest, warn
from covflow.settings import Number, Positive, Settings

HUBBLE_DISTANCE = SPEED_OF_LIGHT / 100  # Mpc/h
HIGHEST_REDSHIFT = 100.0  # above any galaxy's, and below the cz that is given by mistake
_NODES = 4097
_COMOVING = ("comovingdistance", "comoving", "dcomoving", "dcom", "dc", "chi", "χ", "rcom")
_DISTANCE = ("distance", "dist", "r", "d", "dm")
_NOT_COMOVING = ("dl", "dlum", "luminositydistance", "da", "angulardiameterdistance")

NonNegative = Annotated[Number, Field(ge=0)]


class Cosmology(Settings):
    """The [cosmology] table: parameters, the `name` of an astropy cosmology, or a `table`.

    Distances are along the line of sight, D(z) = c ∫ dz / H(z), also where space is curved.

    >>> round(float(Cosmology(omega_m=1).distance(3)), 5)  # 2 c / H₀ (1 − 1 / √(1 + z))
    2997.92458
    """

    PATH_KEYS: ClassVar[tuple[str, ...]] = ("table",)

    omega_m: Annotated[Positive, Field(le=2)] | None = None
    omega_k: Number = 0.0
    w0: Number = -1.0
    wa: Number = 0.0
    h: Annotated[Positive, Field(le=2)] | None = None
    t_cmb: NonNegative = 0.0
    n_eff: NonNegative = 3.044
    m_nu: tuple[NonNegative, ...] = ()
    name: str | None = None
    table: str | None = None

    @pydantic.model_validator(mode="after")
    def _one_description(self) -> Self:
        given = [key for key, value in self if value != Cosmology.model_fields[key].default]
        for key in ("name", "table"):
            if key in given and len(given) > 1:
                given.remove(key)
                raise ValueError(f"{key} fixes the whole cosmology; remove {', '.join(given)}")
        if self.name is not None:
            named_model(self.name)
        elif self.table is None and self.omega_m is None:
            raise ValueError("give omega_m, the name of an astropy cosmology, or a table")
        if self.t_cmb and self.h is None:
            raise ValueError("t_cmb needs h, which sets the density of radiation")
        if not self.t_cmb and ("m_nu" in given or "n_eff" in given):
            raise ValueError("neutrinos need t_cmb (2.7255) and h")
        if len(self.m_nu) > int(self.n_eff):
            raise ValueError(f"m_nu lists more masses than the n_eff = {self.n_eff:g} species")
        return self

    def distance(self, z: ArrayLike) -> np.ndarray:
        """The comoving distance to redshift `z`, in Mpc/h."""
        curve = self._curve()
        return curve.distance(np.log1p(_within(z, curve.redshifts, "redshift")))

    def redshift(self, distance: ArrayLike) -> np.ndarray:
        """The redshift at a comoving `distance` in Mpc/h."""
        curve = self._curve()
        z = np.expm1(curve.inverse(_within(distance, curve.distances, "distance")))
        return np.clip(z, *curve.redshifts)

    def hubble(self, z: ArrayLike) -> np.ndarray:
        """H(z) in km/s per Mpc/h, which is 100 at z = 0."""
        curve = self._curve()
        z = _within(z, curve.redshifts, "redshift")
        return SPEED_OF_LIGHT * (1 + z) / curve.slope(np.log1p(z))

    def redshift_range(self) -> tuple[float, float]:
        """The lowest and highest redshift that have a distance."""
        return self._curve().redshifts

    def _curve(self) -> "_Curve":
        if self.table is None:
            return _curve_of_parameters(self)
        return _curve_of_table(self.table)


def as_cosmology(value: Any) -> Cosmology | None:
    """The cosmology that a dict of keys or an astropy cosmology stands for."""
    if value is None or isinstance(value, Cosmology):
        return value
    if isinstance(value, Mapping):
        keys = {k: os.fspath(v) if isinstance(v, os.PathLike) else v for k, v in value.items()}
        return Cosmology.parse(keys, "cosmology")
    if hasattr(value, "inv_efunc"):
        return _AstropyCosmology.model_construct(curve=_curve_of_model(value))
    raise InputError(
        "cosmology must be a dict such as {'omega_m': 0.31} or an astropy cosmology, "
        f"not {value!r:.60}."
    )


class _AstropyCosmology(Cosmology):
    curve: Any

    def _curve(self) -> "_Curve":
        return self.curve


class _Curve:
    """Cubic pieces of D(u) on an even grid of u = ln(1 + z), where finding a piece is a product."""

    def __init__(self, redshifts: tuple[float, float], distance: np.ndarray, slope: np.ndarray):
        from scipy.interpolate import CubicHermiteSpline, CubicSpline

        self.redshifts = redshifts
        self.nodes = _nodes(redshifts)
        self.pieces = CubicHermiteSpline(self.nodes, distance, slope).c
        self.inverse = CubicHermiteSpline(distance, self.nodes, 1 / slope)
        self.slope = CubicSpline(self.nodes, slope)
        self.distances = (distance[0] * (1 - 1e-12), distance[-1] * (1 + 1e-12))

    def distance(self, u: np.ndarray) -> np.ndarray:
        per_unit = (_NODES - 1) / (self.nodes[-1] - self.nodes[0])
        piece = ((u - self.nodes[0]) * per_unit).astype(np.intp).clip(0, _NODES - 2)
        offset = u - self.nodes.take(piece)
        total = self.pieces[0].take(piece)
        for coefficients in self.pieces[1:]:
            total *= offset
            total += coefficients.take(piece)
        return total


def _nodes(redshifts: tuple[float, float]) -> np.ndarray:
    return np.linspace(math.log1p(redshifts[0]), math.log1p(redshifts[1]), _NODES)


def _within(values: ArrayLike, limits: tuple[float, float], name: str) -> np.ndarray:
    array = np.asarray(values, dtype=np.float64)
    outside = ~((array >= limits[0]) & (array <= limits[1]))
    if outside.any():
        raise InputError(
            f"The {name} {array[outside].flat[0]:g} is outside the cosmology's range, "
            f"{limits[0]:g} to {limits[1]:g}."
        )
    return array


def named_model(name: str) -> Any:
    from astropy.cosmology import realizations

    for known in realizations.available:
        if known.casefold() == name.casefold():
            return getattr(realizations, known)
    raise ValueError(f"astropy has no cosmology {name!r}. {suggest(name, realizations.available)}")


@functools.lru_cache(maxsize=16)
def _curve_of_parameters(keys: Cosmology) -> _Curve:
    from astropy.cosmology import w0waCDM

    if keys.name is not None:
        return _curve_of_model(named_model(keys.name))
    masses = [*keys.m_nu, *[0.0] * (int(keys.n_eff) - len(keys.m_nu))]
    model = w0waCDM(
        H0=100 * (keys.h or 1),
        Om0=keys.omega_m,
        Ode0=0,
        w0=keys.w0,
        wa=keys.wa,
        Tcmb0=keys.t_cmb,
        Neff=keys.n_eff,
        m_nu=masses if keys.m_nu else 0,
        name="without dark energy",
    )
    # So far the curvature is all that matter and radiation leave.
    return _curve_of_model(model.clone(Ode0=model.Ok0 - keys.omega_k))


def _curve_of_model(model: Any) -> _Curve:
    from scipy.interpolate import CubicSpline

    redshifts = (0.0, HIGHEST_REDSHIFT)
    u = _nodes(redshifts)
    with np.errstate(all="ignore"):
        slope = HUBBLE_DISTANCE * np.exp(u) * np.asarray(model.inv_efunc(np.expm1(u)))
    if not (np.isfinite(slope) & (slope > 1e-6)).all():
        raise InputError(
            f"cosmology: these parameters give no usable H(z) up to z = {HIGHEST_REDSHIFT:g}. "
            "Check omega_m, omega_k, w0 and wa, or give a table of distances."
        )
    return _Curve(redshifts, CubicSpline(u, slope).antiderivative()(u), slope)


def _read_distances(path: str) -> np.ndarray:
    """Rows of redshift and distance."""
    table = SmallTable(path)
    z = table.find(*REDSHIFT)
    distance = table.find(*(word + end for word in _COMOVING + _DISTANCE for end in ("", "z")))
    if z is not None and distance is not None:
        columns = [z, distance]
    elif len(table.numeric) == 2:
        columns = table.numeric
    else:
        raise InputError(
            f"{path}: a distance table has two columns, redshift and distance in Mpc/h, and this "
            f"has {len(table.numeric)}. Name those two z and distance in a header."
        )
    factor = table.in_mpc_h(columns[1], 1)
    if table.words[columns[1]] in _NOT_COMOVING:
        text = f"{path}: column {table.names[columns[1]]} is taken as the comoving distance."
        warn(Note("distance-not-comoving", text, "If it is that, name it distance."))
    return table.numbers(columns) * [1, factor]


@once_per_file
def _curve_of_table(path: str) -> _Curve:
    from scipy.interpolate import CubicSpline

    rows = _read_distances(path)
    if len(rows) < 4:
        raise InputError(f"{path}: a distance table needs 4 rows or more, and has {len(rows)}.")
    if not np.isfinite(rows).all() or (rows < 0).any():
        raise InputError(f"{path}: redshifts and distances must be finite and not negative.")
    z, distance = rows[np.argsort(rows[:, 0])].T
    falling = (np.diff(z) <= 0) | (np.diff(distance) <= 0)
    if falling.any():
        raise InputError(
            f"{path}: redshift and comoving distance must rise together, and after "
            f"z = {z[falling.argmax()]:g} they do not."
        )
    redshifts = (float(z[0]), float(z[-1]))
    u = _nodes(redshifts)
    spline = CubicSpline(np.log1p(z), distance)
    slope = spline(u, 1)
    if (slope <= 0).any():
        raise InputError(f"{path}: the rows are too uneven to interpolate. Tabulate more finely.")
    remedy = "Check the unit, and the order of the columns."
    if z[0] >= 0.1:
        usual = Cosmology(omega_m=0.3).distance(min(z[0], HIGHEST_REDSHIFT))
        if not 0.55 < distance[0] / usual < 1.3:
            first = f"{path}: a distance of {distance[0]:g} Mpc/h at z = {z[0]:g}"
            warn(Note("odd-distances", f"{first} is far from that of any usual cosmology.", remedy))
    elif not 0.85 < slope[0] / HUBBLE_DISTANCE < 1.15:
        implied = f"{path}: the distances imply H0 = {SPEED_OF_LIGHT / slope[0]:.3g}"
        warn(Note("odd-distances", f"{implied}, and in Mpc/h they would imply 100.", remedy))
    return _Curve(redshifts, spline(u), slope)
