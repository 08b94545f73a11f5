"""What has been released keeps working. Lines are only ever added to public_names.txt."""

import importlib
import inspect
import typing
from pathlib import Path

import pydantic
import typer

from covflow import cli
from covflow.analysis.outcome import Outcome
from covflow.flow.monitor import dashboard
from covflow.settings import EdgeRange
from covflow.workflow import keys
from covflow.workflow.workflow import FileKeys

RELEASED = Path(__file__).with_name("public_names.txt")
MODULES = ("covflow", "covflow.continuous", "covflow.catalogs.fibres", "covflow.report.plots")
# The tables whose keys are checked only after they have inherited from each other.
TABLES = {
    "mocks": keys.Mocks,
    "randoms": keys.Randoms,
    "shifted": keys.Files,
    "parent": keys.Files,
    "bins": keys.BinKeys,
    "bins.s": EdgeRange,
}


def arguments(name, function):
    """A line for each way to pass an argument, and for each default."""
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD):
            yield f"{name}({each.name} at {place})"
        default = "" if each.default is each.empty else f"={each.default!r}"
        yield f"{name}({each.name}{default})"


def python_names():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, full = getattr(module, name), f"{module.__name__}.{name}"
            yield full
            if inspect.isclass(value) and issubclass(value, pydantic.BaseModel):
                yield from table_keys(full, value)
            elif callable(value) and not (inspect.isclass(value) and issubclass(value, Exception)):
                yield from arguments(full, getattr(value, "py_func", value))
            for member in vars(value) if inspect.isclass(value) else ():
                if not member.startswith(("_", "model_")):
                    yield f"{full}.{member}"
                    if inspect.isroutine(method := getattr(value, member)):
                        yield from arguments(f"{full}.{member}", method)
    yield from (f"covflow.run(...).{field}" for field in Outcome.__dataclass_fields__)


def command_names(command, name):
    yield name
    positional = [each for each in command.params if each.param_type_name == "argument"]
    yield from (f"{name} {each.name.upper()} at {place}" for place, each in enumerate(positional))
    for each in command.params:
        yield from (f"{name} {flag}" for flag in each.opts if flag.startswith("-"))
    for word, child in getattr(command, "commands", {}).items():
        yield from command_names(child, f"{name} {word}")


def table_keys(prefix, model):
    for key, field in model.model_fields.items():
        yield from kind_names(f"{prefix}.{key}", field.annotation)


def kind_names(name, kind):
    yield name
    if typing.get_origin(kind) is typing.Literal:
        yield from (f"{name} = {choice!r}" for choice in typing.get_args(kind))
    elif typing.get_origin(kind):
        for each in typing.get_args(kind):
            yield from kind_names(name, each)
    elif inspect.isclass(kind) and issubclass(kind, pydantic.BaseModel):
        yield from table_keys(name, kind)


def public_names():
    yield from python_names()
    cli._declare_reduce_options(with_keys=True)
    yield from command_names(typer.main.get_command(cli.app), "$ covflow")
    yield from table_keys("workflow", FileKeys)
    for table, model in TABLES.items():
        yield from table_keys(f"workflow.{table}", model)
    yield f"dashboard /{dashboard.PAGE}"


def test_every_released_name_argument_flag_and_key_is_there():
    assert set(RELEASED.read_text().splitlines()) - set(public_names()) == set()


def test_no_released_function_has_gained_an_argument_that_must_be_given():
    released = set(RELEASED.read_text().splitlines())
    for line in set(python_names()) - released:
        function, _, argument = line.partition("(")
        assert not (function in released and argument[:-1].isidentifier()), line
