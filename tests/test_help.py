"""help() explains every argument of everything public, and its signature can be read."""

import importlib
import inspect
import re

import pydantic
import pytest

from tests.test_public_names import MODULES


def public_callables():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isclass(value) and issubclass(value, Exception | pydantic.BaseModel):
                continue
            if callable(value):
                yield pytest.param(getattr(value, "py_func", value), id=name)
            for member, method in vars(value).items() if inspect.isclass(value) else ():
                if not member.startswith("_") and inspect.isroutine(method):
                    yield pytest.param(getattr(value, member), id=f"{name}.{member}")


@pytest.mark.parametrize("function", public_callables())
def test_every_argument_has_an_entry_and_every_entry_an_argument(function):
    signature = inspect.signature(function)
    text = inspect.getdoc(function) or ""
    section = re.search(r"^Parameters\n-+\n(.*?)(?=^\w+\n-+$|\Z)", text, re.M | re.S)
    entries = re.findall(r"^(\S[^:\n]*).*\n +\S", section[1] if section else "", re.M)
    assert set(re.findall(r"\w+", " ".join(entries))) == set(signature.parameters) - {"self"}
    assert len(str(signature)) < 600
