"""The base of every table of settings, and its error messages."""

import math
import os
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, ClassVar, Literal, Self, get_args, get_origin

import numpy as np
import pydantic
from pydantic import BeforeValidator, Field

from covflow.errors import InputError, suggest

MOST_BINS = 4_000_000


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number, not true or false")
    return value


Number = Annotated[float, BeforeValidator(_not_boolean), Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
Integer = Annotated[int, BeforeValidator(_not_boolean)]
Count = Annotated[Integer, Field(ge=1)]


def as_chosen(value: Any, choices: Iterable[str]) -> Any:
    """The choice that a word means in any case, or those of a list. All else stays as it is.

    >>> as_chosen("SLURM", ["local", "slurm"]), as_chosen(["X", "w"], "xyz")
    ('slurm', ['x', 'w'])
    """
    if isinstance(value, list | tuple):
        return [as_chosen(item, choices) for item in value]
    if not isinstance(value, str):
        return value
    return next((word for word in choices if word.casefold() == value.strip().casefold()), value)


def _words(annotation: Any) -> list[str]:
    """The words of each Literal within a type."""
    parts = get_args(annotation)
    if get_origin(annotation) is Literal:
        return [part for part in parts if isinstance(part, str)]
    return [word for part in parts for word in _words(part)]


class Settings(pydantic.BaseModel):
    """A table of the workflow file, or the keyword arguments that stand for one.

    A key whose type is a Literal takes its words in any case.
    """

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, defer_build=True)
    PATH_KEYS: ClassVar[tuple[str, ...]] = ()  # the keys that name a file

    @pydantic.model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, values: Any) -> Any:
        if isinstance(values, Mapping):
            for key in values:
                if key not in cls.model_fields:
                    raise ValueError(f"unknown key {key!r}. {suggest(str(key), cls.model_fields)}")
        return values

    @pydantic.field_validator("*", mode="before")
    @classmethod
    def _take_words_in_any_case(cls, value: Any, info: pydantic.ValidationInfo) -> Any:
        words = _words(cls.model_fields[info.field_name or ""].annotation)
        # A blank and a tab are choices too, of a delimiter.
        words = [word for word in words if word.strip()]
        return as_chosen(value, words) if words else value

    @classmethod
    def parse(cls, values: Any, source: str = "") -> Self:
        """Validate `values`; an `InputError` names each wrong key, after `source`."""
        try:
            return cls.model_validate(values)
        except pydantic.ValidationError as error:
            problems = dict.fromkeys(_describe(problem) for problem in error.errors()[:10])
            prefix = f"{source}: " if source else ""
            raise InputError("\n".join(prefix + problem for problem in problems)) from None


def _describe(problem: Mapping[str, Any]) -> str:
    # pydantic also lists the branch of a union that it tried, which is no key of the user's.
    key = ".".join(
        part
        for part in problem["loc"]
        if isinstance(part, str)
        and "[" not in part
        and part not in ("str", "int", "float", "bool", "constrained-float", "constrained-int")
    )
    if problem["type"] == "missing":
        return f"{key} is missing."
    if problem["type"] == "value_error":
        message = str(problem["ctx"]["error"])
    elif problem["type"] == "model_type":
        message = f"should be a table of keys, not {problem['input']!r:.60}"
    elif problem["type"] == "tuple_type":
        message = f"should be a list, not {problem['input']!r:.60}"
    else:
        message = f"{problem['msg'].removeprefix('Input ')}, not {problem['input']!r:.60}"
    ending = "" if message.endswith((".", "?")) else "."
    return f"{key}: {message}{ending}" if key else message + ending


class EdgeRange(Settings):
    """Evenly spaced edges: `{start, stop, step}` or `{start, stop, count, spacing}`.

    With "shifted-log" spacing it is log(edge + shift) that is even, so the bins are nearly linear
    below `shift` and logarithmic above it (Bianchi & Percival 2017, Eq. B1).

    >>> EdgeRange(start=0, stop=14, count=3, spacing="shifted-log", shift=2).edges().round(9)
    array([ 0.,  2.,  6., 14.])
    """

    start: Number
    stop: Number
    step: Positive | None = None
    count: Count | None = None
    spacing: Literal["linear", "log", "shifted-log"] = "linear"
    shift: Positive | None = None

    def edges(self) -> np.ndarray:
        if self.stop <= self.start:
            raise ValueError(f"stop ({self.stop:g}) must be above start ({self.start:g})")
        if (self.step is None) == (self.count is None):
            raise ValueError("give either step or count")
        count = self.count or (self.stop - self.start) / (self.step or 1)
        if count > MOST_BINS:
            raise ValueError(f"{count:,.0f} bins are more than the limit of {MOST_BINS:,}")
        if (self.shift is None) == (self.spacing == "shifted-log"):
            raise ValueError("shift and spacing = 'shifted-log' go together")
        if self.spacing != "linear":
            shift = self.shift or 0
            if self.count is None or self.start <= -shift:
                raise ValueError(
                    f"{self.spacing} spacing needs a count and a start above {-shift:g}"
                )
            edges = np.geomspace(self.start + shift, self.stop + shift, self.count + 1) - shift
            edges[[0, -1]] = self.start, self.stop
            return edges
        if not math.isclose(count, round(count), rel_tol=1e-9):
            raise ValueError(
                f"step {self.step:g} does not divide the range from {self.start:g} to {self.stop:g}"
            )
        return np.linspace(self.start, self.stop, round(count) + 1)


def _expand_range(value: Any) -> Any:
    if isinstance(value, Mapping):
        return EdgeRange.parse(value).edges().tolist()
    if isinstance(value, np.ndarray):
        return value.tolist()
    if not isinstance(value, list | tuple):
        raise ValueError("should be a list of edges, or a table such as {start, stop, step}")
    return value


def _expand_mu(value: Any) -> Any:
    if isinstance(value, str) and value.isdecimal():
        value = int(value)
    if isinstance(value, int) and not isinstance(value, bool):
        value = {"start": 0, "stop": 1, "count": value}
    return _expand_range(value)


Edges = Annotated[tuple[Number, ...], BeforeValidator(_expand_range)]
MuEdges = Annotated[tuple[Number, ...], BeforeValidator(_expand_mu)]  # or a number of bins


def as_written(value: Any) -> Any:
    """A value that was given in Python, as a workflow file would hold it.

    >>> as_written({"s": np.arange(3), "ells": (0, 2), "m": np.float64(4)})
    {'s': [0, 1, 2], 'ells': [0, 2], 'm': 4.0}
    """
    if isinstance(value, Mapping):
        return {key: as_written(each) for key, each in value.items() if each is not None}
    if isinstance(value, list | tuple | range):
        return list(map(as_written, value))
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value
