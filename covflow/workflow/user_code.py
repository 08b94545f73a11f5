"""Functions that a workflow names in the user's own Python files."""

import hashlib
import importlib.util
import inspect
import numbers
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from covflow.catalogs.filecache import once_per_file
from covflow.errors import InputError
from covflow.files import folder_of, is_url

_MODULE = "covflow_basis"


@once_per_file
def import_function(path: str, name: str, values: str | None = None) -> Callable[..., Any]:
    """The function, which must still hold the numbers whose digest is `values`, if given."""
    function = import_afresh(path, name)
    if values and digest_of_values(function) != values:
        raise InputError(
            f"{path}: {name} holds other numbers than when the run began. A file that it reads has "
            "changed, or it draws numbers without a seed."
        )
    return function


def import_afresh(path: str, name: str) -> Callable[..., Any]:
    specification = importlib.util.spec_from_file_location(_MODULE, path)
    if is_url(path) or specification is None or specification.loader is None:
        raise InputError(f"{path}: the file of a function must be on a local or shared disk.")
    # As if the file were run: dataclasses find its module, and it can import the files beside it.
    module = sys.modules[_MODULE] = importlib.util.module_from_spec(specification)
    sys.path += {folder_of(path)} - set(sys.path)
    try:
        specification.loader.exec_module(module)
        return getattr(module, name)
    except Exception as error:
        raise InputError(f"{path}: cannot import {name}: {type(error).__name__}: {error}") from None


def digest_of_values(function: Callable[..., Any]) -> str:
    """numba freezes whatever a function refers to, so that is all it can have of any file."""
    digest = hashlib.sha256()
    for value in _values(function, (), set()):
        digest.update(value)
    return digest.hexdigest()[:32]


def _values(item: Any, names: tuple[str, ...], seen: set[int]) -> Iterator[bytes]:
    """`names` are those that the function which holds it uses, as attributes too."""
    item = getattr(item, "py_func", item)
    if isinstance(item, np.ndarray | np.generic | numbers.Number):
        array = np.asarray(item)
        # Machines may differ in the last bits of what they compute.
        with np.errstate(over="ignore"):
            yield (array.astype(np.float32) if array.dtype.kind == "f" else array).tobytes()
    elif isinstance(item, str):
        yield item.encode(errors="replace")
    elif isinstance(item, tuple | list):
        for each in item:
            yield from _values(each, names, seen)
    elif id(item) not in seen and is_the_users(item):
        seen.add(id(item))
        if isinstance(item, types.ModuleType):
            parts = [vars(item)[name] for name in names if name in vars(item)]
        else:
            names, constants = used_by(item.__code__)
            parts = [item.__globals__[name] for name in names if name in item.__globals__]
            parts += [cell.cell_contents for cell in item.__closure__ or ()]
            parts += item.__defaults__ or ()
            if item.__module__ != _MODULE:  # whose own file has a fingerprint
                parts += [_source(item) or constants]
        yield from _values(parts, names, seen)
        seen.discard(id(item))


def is_the_users(item: Any) -> bool:
    if isinstance(item, types.FunctionType):
        path = item.__code__.co_filename
    elif not (isinstance(item, types.ModuleType) and (path := getattr(item, "__file__", ""))):
        return False
    name = item.__name__ if isinstance(item, types.ModuleType) else item.__module__ or ""
    return not is_library(name, path)


def is_library(module: str, path: str) -> bool:
    package = module.partition(".")[0]
    return "-packages" in path or package in sys.stdlib_module_names or package == "covflow"


def used_by(code: types.CodeType) -> tuple[tuple[str, ...], list[Any]]:
    inner = [used_by(each) for each in code.co_consts if isinstance(each, types.CodeType)]
    names = {*code.co_names, *(name for own, _ in inner for name in own)}
    return tuple(sorted(names)), [*code.co_consts, *(constants for _, constants in inner)]


def _source(function: types.FunctionType) -> str:
    try:
        return inspect.getsource(function)
    except OSError:
        return ""
