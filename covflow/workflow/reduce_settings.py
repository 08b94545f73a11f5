"""The [reduce] table, and the checks of it that need no counts."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
import pydantic
from pydantic import BeforeValidator, Field

from covflow.errors import InputError
from covflow.settings import Count, Edges, Integer, MuEdges, Number, Positive, Settings

if TYPE_CHECKING:
    from covflow.reduce.continuous.bases import Basis

# For each kind, the sets of keys that describe it, and the keys that may be added.
_KEYS: dict[str, tuple[list[tuple[str, ...]], tuple[str, ...]]] = {
    "top-hats": ([("edges",), ("range", "size")], ()),
    "splines": ([("range", "size"), ("knots",)], ("degree",)),
    "table": ([("file",)], ("range",)),
    "bao": ([("file", "range")], ("alpha",)),
    "function": ([("function", "range")], ()),
}


class BasisChoice(Settings):
    """A basis in separation. `docs/reference/continuous.md` describes the keys.

    >>> BasisChoice.parse({"kind": "splines", "range": [36, 156], "size": 15}).build()
    <Basis of 15 functions from 36 to 156>
    """

    PATH_KEYS: ClassVar[tuple[str, ...]] = ("file", "function")

    kind: Literal["top-hats", "splines", "table", "bao", "function"]
    range: tuple[Number, Number] | None = None
    size: Count | None = None
    edges: Edges | None = None
    knots: Edges | None = None
    degree: Integer | None = None
    file: str | None = None
    alpha: Positive | None = None
    function: Annotated[str, Field(pattern=r"\.py:\w+$")] | None = None

    @pydantic.model_validator(mode="after")
    def _keys_suit_the_kind(self) -> Self:
        forms, optional = _KEYS[self.kind]
        given = {key for key, value in self if value is not None} - {"kind", *optional}
        if given not in map(set, forms):
            needed = ", or ".join(" and ".join(form) for form in forms)
            extra = f"; it may also have {optional[0]}" if optional else ""
            raise ValueError(f"a basis of kind {self.kind!r} takes {needed}{extra}")
        return self

    def build(self) -> "Basis":
        from covflow.reduce.continuous.bases import Basis, splines

        if self.file:
            return self._from_table(self.file)
        if self.function and self.range:
            from covflow.workflow.user_code import import_function

            return Basis(import_function(*self.function.rsplit(":", 1)), range=self.range)
        degree = 0 if self.kind == "top-hats" else 3 if self.degree is None else self.degree
        knots = self.knots if self.edges is None else self.edges
        return splines(self.range, self.size, knots=knots, degree=degree)

    def _from_table(self, path: str) -> "Basis":
        from covflow.catalogs.reading.tables import read_table
        from covflow.reduce.continuous.bao_model import bao_basis
        from covflow.reduce.continuous.bases import tabulated

        table = read_table(path)
        try:
            if table.shape[1] < 2:
                raise InputError("the table needs a column of separations and one of values.")
            if self.kind == "bao" and self.range:
                template = table[:, 0], table[:, 1]
                return bao_basis(template, range=self.range, alpha=self.alpha or 1.0)
            return tabulated(table[:, 0], table[:, 1:], range=self.range)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None


DEFAULT_ELLS = (0, 2, 4)


def _above_zero_or_infinite(value: Any) -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not number > 0:
        raise ValueError(f'should be a number above 0 or "inf", not {value!r:.60}')
    return number


class Projection(Settings):
    """The choices of `correlation`: which statistic is made of the counts, in which bins."""

    ells: tuple[Annotated[Integer, Field(ge=0)], ...] | None = Field(
        None, description="Multipoles; by default 0, 2 and 4 where mu is binned. [] gives xi(s)."
    )
    s: Edges | None = Field(None, description="Edges in s, among the counted ones.")
    mu: MuEdges | None = Field(
        None, description="Edges or number of mu bins: wedges, or with ells the bins behind them."
    )
    rp: Edges | None = Field(None, description="Edges in r_p, among the counted ones.")
    pi: Edges | None = Field(
        None, description="Edges in pi: xi(r_p, pi), or with pi_max the bins behind w_p."
    )
    pi_max: Positive | None = Field(
        None, description="The limit of the integral for w_p; by default the last counted edge."
    )
    theta: Edges | None = Field(None, description="Edges in degrees, among the counted ones.")
    rp_min: Positive | None = Field(
        None, description="Truncate the multipoles: leave out the cells that reach below this r_p."
    )
    basis: BasisChoice | None = Field(
        None, description='Amplitudes in place of bins: {kind="splines", range=[36,156], size=15}.'
    )
    estimator: Literal["landy-szalay", "hamilton", "davis-peebles", "hewett", "natural"] | None = (
        Field(None, description="landy-szalay (default), hamilton, davis-peebles, hewett, natural.")
    )
    poisson_errors: pydantic.StrictBool = Field(
        False, description="true: give the Poisson error of xi beside that from the mocks."
    )
    remove_bias: pydantic.StrictBool = Field(
        False, description="true: take off the bias from the finite number of randoms."
    )

    def choices(self, stored: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """The keyword arguments of `correlation`, for counts with the `stored` edges."""
        from covflow.reduce.xi.projections import covers_all_angles

        given = {key: getattr(self, key) for key in Projection.model_fields}
        chosen = {
            key: value for key, value in given.items() if value is not None and value is not False
        }
        if self.basis:
            return chosen | {"basis": self.basis.build()}
        mu = stored.get("mu")
        if self.ells is None and self.mu is None and mu is not None and covers_all_angles(mu):
            # n bins in |mu| hold only n independent even multipoles.
            chosen["ells"] = DEFAULT_ELLS[: np.count_nonzero(mu > 1e-12)]
        return chosen


class ReduceSettings(Projection):
    """How the counts become a covariance, and what is worked out about it."""

    model_config = pydantic.ConfigDict(ser_json_inf_nan="strings")
    PATH_KEYS: ClassVar[tuple[str, ...]] = (
        "reference",
        "prior",
        "derivatives",
        "triplets",
        "spectrum",
    )

    m: Annotated[float, BeforeValidator(_above_zero_or_infinite)] = Field(
        50.0, description='Randoms per galaxy in the measurement that LC describes, or "inf".'
    )
    method: Literal["patches", "lc", "sample", "fitted", "jackknife"] | None = Field(
        None, description="patches (the safest), lc, sample, fitted or jackknife; by default LC."
    )
    density: pydantic.StrictBool = Field(
        False, description="true: the number density of each tracer joins the data vector."
    )
    volume: Positive | None = Field(
        None, description="Scale the covariance of boxes to a survey of this volume, in (Mpc/h)³."
    )
    gain_m: tuple[Positive, ...] = Field(
        (10.0, 20.0, 50.0, 100.0), description="Values of M, besides m, in the table of LC's gain."
    )
    reference: str | None = Field(
        None, description="The folder of a run on other mocks, to test this covariance against."
    )
    prior: str | None = Field(
        None, description="For fitted: another run or a matrix file, in place of the model."
    )
    triplets: str | None = Field(
        None, description="Saved pair and triplet fractions, for the edge terms of B and the bias."
    )
    correction: Literal["hartlap", "percival2022"] | None = Field(
        None, description="hartlap or percival2022: correct the inverse of a sample covariance."
    )
    repair: Literal["shrink", "clip"] | None = Field(
        None, description="shrink or clip: invert an LC covariance that is not positive definite."
    )
    n_parameters: Count | None = Field(
        None, description="Fitted parameters, for the corrections of a sample covariance."
    )
    derivatives: str | None = Field(
        None, description="A table of d xi / d parameter: a row per bin, a column per parameter."
    )
    fit: Literal["bao", "none"] | None = Field(
        None, description="bao: fit the BAO scale to the data and to every mock; or none."
    )
    shared_alpha: pydantic.StrictBool = Field(
        False, description="true: the statistics of one redshift bin have the same BAO scale."
    )
    spectrum: str | None = Field(
        None, description="A table of the linear k and P(k), in place of the built-in one for fit."
    )
    draws: Annotated[Integer, Field(ge=2)] | None = Field(
        None, description="Wishart draws for the exact inflation, in place of first order."
    )
    target_inflation: Annotated[Number, Field(gt=1)] | None = Field(
        None, description="Recommend the cheapest run that inflates error bars by this, as 1.02."
    )
    target_accuracy: Annotated[Number, Field(gt=0, lt=1)] | None = Field(
        None, description="Recommend the cheapest run with this error per element, as 0.03."
    )
    mock_cost: Annotated[Number, Field(ge=0)] = Field(
        0.0, description="CPU seconds that making one mock takes, for the recommendation."
    )
    max_mocks: Count | None = Field(None, description="The most mocks that may be recommended.")

    @pydantic.model_validator(mode="after")
    def _refuse_keys_without_effect(self) -> Self:
        if self.fits_bao and self.derivatives:
            raise ValueError('fit = "bao" takes the place of derivatives; give one of the two')
        if self.fits_bao and self.n_parameters:
            raise ValueError('fit = "bao" has its own number of parameters; leave n_parameters out')
        if self.fits_bao and self.density:
            raise ValueError('fit = "bao" has no model of the density; leave out one of the two')
        for key in ("spectrum", "shared_alpha"):
            if getattr(self, key) and not self.fits_bao:
                raise ValueError(f'{key} needs fit = "bao"')
        if self.prior and self.method not in (None, "fitted"):
            raise ValueError('prior is for method = "fitted"')
        has_model = self.derivatives or self.fits_bao
        for key in ("draws", "target_inflation"):
            if getattr(self, key) and not has_model:
                raise ValueError(f'{key} needs derivatives of the model, or fit = "bao"')
        for key in ("mock_cost", "max_mocks"):
            if getattr(self, key) and not self.has_target:
                raise ValueError(f"{key} needs target_accuracy or target_inflation")
        if self.correction == "percival2022" and not (self.n_parameters or has_model):
            raise ValueError("correction 'percival2022' needs n_parameters, derivatives or fit")
        return self

    @classmethod
    def changed(cls, written: Mapping[str, Any], changes: Mapping[str, Any]) -> Self:
        return cls.parse(cls.merged(written, changes))

    @staticmethod
    def merged(written: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
        """The `written` keys with `changes`, less those that a change takes the place of."""
        from covflow.reduce.covariance.methods import METHODS  # which is slow to import

        replaced = set()
        if "derivatives" in changes or "n_parameters" in changes:
            replaced |= {"fit", "spectrum", "shared_alpha"}
        if fit := str(changes.get("fit", "")).casefold():
            of_bao = {"spectrum", "shared_alpha"}
            replaced |= {"derivatives", "n_parameters"} if fit == "bao" else of_bao

        def takes_neither(keys: Mapping[str, Any]) -> bool:
            method = METHODS.get(str(keys.get("method", "")).casefold())
            return bool(method and method.why_no_correction and method.why_no_repair)

        if "method" in changes and str(changes["method"]).casefold() != "fitted":
            replaced.add("prior")
        elif "prior" in changes:
            replaced |= {"method", "correction", "repair"}
        if takes_neither(changes):
            replaced |= {"correction", "repair"}
        if takes_neither(written) and {"correction", "repair"} & set(changes):
            replaced.add("method")
        return {key: value for key, value in written.items() if key not in replaced} | dict(changes)

    @property
    def needs_patches(self) -> bool:
        """Known without the method itself, which is slow to import."""
        return self.method == "patches"

    @property
    def fits_bao(self) -> bool:
        return self.fit == "bao"

    @property
    def has_target(self) -> bool:
        return bool(self.target_accuracy or self.target_inflation)

    @property
    def projection(self) -> Projection:
        return Projection(**{key: getattr(self, key) for key in Projection.model_fields})
