"""The key `basis` of [reduce]: the functions whose amplitudes are the statistic."""

from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, Self

import pydantic
from pydantic import Field

from covflow.errors import InputError
from covflow.settings import Count, Edges, Integer, Number, Positive, Settings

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
