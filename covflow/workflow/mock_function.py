"""The user's function that makes mocks: taking it to the workers, and telling when it changes."""

import contextlib
import dis
import functools
import hashlib
import inspect
import io
import linecache
import marshal
import pickle
import re
import sys
import traceback
import types
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import cloudpickle
import numpy as np

from covflow.errors import InputError
from covflow.files import open_binary, resolve
from covflow.workflow.user_code import import_afresh, is_library, is_the_users, used_by

_OPTIONS = ("los", "region")  # passed to a function that has an argument of that name
_LARGE_BYTES = 2**20  # of an array that is saved once, and not sent with every task
_METHODS = ("__init__", "__post_init__", "__call__")


class GivenFunction(str):
    """The name that a stored workflow has in place of a function that was given in Python."""

    function: Callable[..., Any]
    save: Callable[[bytes, str, str], str]  # contents, a name and an extension, to a path


@dataclass(frozen=True)
class MockFunction:
    name: str
    options: tuple[str, ...]
    digest: str
    own_digest: str  # without the objects of libraries, whose state may differ between processes
    path: str | None
    pickled: bytes = field(repr=False, compare=False)  # which only ever travels within Dask's tasks
    token: uuid.UUID = field(default_factory=uuid.uuid4, compare=False)

    @classmethod
    def of(cls, given: object, folder: str) -> Self:
        if isinstance(given, GivenFunction):
            function, path = given.function, None
        elif isinstance(given, str) and re.search(r"\.py:\w+$", given):
            path = resolve(given, folder)
            function = import_afresh(*path.rsplit(":", 1))
        else:
            raise InputError(f'function should be such as "hod.py:make", not {given!r:.60}.')
        try:
            signature = inspect.signature(function)
            options = tuple(key for key in _OPTIONS if key in signature.parameters)
            signature.bind("name", "rng", **dict.fromkeys(options))
        except (TypeError, ValueError) as error:
            raise InputError(f"{given} cannot be called with (name, rng): {error}.") from None
        digests = _digest(function, libraries=True), _digest(function, libraries=False)
        pickled = _pickled(given) if isinstance(given, GivenFunction) else b""
        return cls(str(given), options, *digests, path, pickled)

    def load(self) -> Callable[..., Any]:
        """On a worker."""
        with self.running():
            path = self.path
            function = import_afresh(*path.rsplit(":", 1)) if path else pickle.loads(self.pickled)
        if _digest(function, libraries=False) != self.own_digest:
            raise InputError(
                f"{self.name} has other code or values on a worker than when the run began. A "
                "file has changed, the worker had imported an older one, or its module draws "
                "numbers without a seed."
            )
        return function

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Any error within is the user's, who is shown where it arose."""
        try:
            yield
        except (Exception, SystemExit) as error:
            frames = error.__traceback__
            while frames and frames.tb_frame.f_globals.get("__name__", "").startswith("covflow."):
                frames = frames.tb_next
            lines = traceback.format_exception(type(error), error, frames)
            raise InputError(f"{self.name} failed.\n{''.join(lines).rstrip()}") from None


class _Pickler(cloudpickle.Pickler):
    given: GivenFunction

    def reducer_override(self, item: Any) -> Any:
        if type(item) is np.ndarray and item.nbytes > _LARGE_BYTES and not item.dtype.hasobject:
            np.save(content := io.BytesIO(), item)
            return _read_array, (self.given.save(content.getvalue(), "array", "npy"),)
        if isinstance(item, types.CodeType):  # with its file's name and text, for a traceback
            return _code, (marshal.dumps(item), linecache.getlines(item.co_filename))
        # A cached function would go by its name, which means nothing outside the notebook.
        if isinstance(item, functools._lru_cache_wrapper) and is_the_users(item.__wrapped__):
            return _cached, (item.__wrapped__, item.cache_parameters())
        return super().reducer_override(item)


def _code(content: bytes, lines: list[str]) -> types.CodeType:
    code = marshal.loads(content)
    linecache.cache[code.co_filename] = 0, None, lines, code.co_filename
    return code


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**options)(function)


def _read_array(path: str) -> np.ndarray:
    with open_binary(path) as file:
        return np.load(file)


def _pickled(given: GivenFunction) -> bytes:
    """With the user's loose modules that it draws on, which a worker may be unable to import."""
    own = [each for each in _all_held(given.function, libraries=False) if is_the_users(each)]
    names = {getattr(each, "__module__", each.__name__) for each in own} & sys.modules.keys()
    names -= {"__main__", *cloudpickle.list_registry_pickle_by_value()}
    with contextlib.ExitStack() as stack:
        for module in (sys.modules[each] for each in names if not sys.modules[each].__package__):
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        pickler = _Pickler(content := io.BytesIO())
        pickler.given = given
        try:
            pickler.dump(given.function)
        except Exception as error:
            raise InputError(
                f"{given} cannot be sent to the workers: {error}. Open files within it, or put it "
                'in a file and give function = "hod.py:make".'
            ) from None
    return content.getvalue()


def _digest(function: Callable[..., Any], *, libraries: bool) -> str:
    """Machines may differ in the last bits of what they compute, so those are left out."""
    digest = hashlib.sha256()
    for item in _all_held(function, libraries=libraries):
        if isinstance(item, np.ndarray) and not (item.dtype.names or item.dtype.hasobject):
            with np.errstate(over="ignore"):
                digest.update(np.asarray(item, "f4" if item.dtype.kind == "f" else None).tobytes())
        elif isinstance(item, float | np.floating):
            digest.update(f"{item:.12g},".encode())
        elif isinstance(item, str | bytes | int | complex | np.generic | None):
            digest.update(f"{item!a},".encode())
    return digest.hexdigest()


def _all_held(function: Callable[..., Any], *, libraries: bool) -> Iterator[Any]:
    """The function, and all that it refers to at any depth."""
    seen: dict[object, Any] = {}  # which keeps them alive, so that no two have one id
    waiting: list[tuple[Any, tuple[str, ...]]] = [(function, ())]
    while waiting:
        item, names = waiting.pop()
        yield item
        key = id(item), isinstance(item, types.ModuleType) and names
        # Equal tuples and equal code may be one object in one process, and two in another.
        if key not in seen or isinstance(item, tuple | frozenset | types.CodeType):
            seen[key] = item
            names = used_by(item.__code__)[0] if inspect.isfunction(item) else names
            waiting += [(each, names) for each in _held(item, names, libraries=libraries)]


def _held(item: Any, names: tuple[str, ...], *, libraries: bool) -> Iterable[Any]:
    """Of a module, only the `names` count that the function which holds it uses."""
    kind = item if isinstance(item, type) else type(item)
    path = getattr(sys.modules.get(kind.__module__), "__file__", None) or ""
    match item:
        case str() | bytes() | int() | float() | complex() | np.generic() | None:
            return ()
        case np.ndarray(dtype=dtype):
            fields = [(name, item[name]) for name in dtype.names or ()]
            return item.shape, fields or (item.tolist() if dtype.hasobject else ())
        case dict():
            return item.items()
        case list() | tuple():
            return item
        case set() | frozenset():
            return sorted(repr(each) for each in item if isinstance(each, str | int | float))
        case types.CodeType():
            return item.co_code, item.co_names, item.co_consts
        case types.ModuleType():
            return [vars(item).get(name) for name in names] if is_the_users(item) else ()
        case types.FunctionType() if is_the_users(item):
            parts = [item.__globals__.get(name) for name in _globals(item.__code__)]
            with contextlib.suppress(ValueError):  # a variable that has no value yet
                parts += [cell.cell_contents for cell in item.__closure__ or ()]
            return item.__code__, item.__defaults__, item.__kwdefaults__, parts
        case property():
            return [item.fget]
        case type() if not is_library(kind.__module__, path):
            parts = [
                (n, v) for n, v in sorted(vars(item).items()) if n[:2] != "__" or n in _METHODS
            ]
            return item.__bases__, parts
        case object(__wrapped__=inner):  # as numba's functions and cached ones have
            return [inner]
        case types.FunctionType() | type():
            return [item.__qualname__]
    with contextlib.suppress(Exception):  # what cannot be pickled cannot be looked into
        if libraries or "-packages" not in path:
            parts = item.__reduce_ex__(4)
            items = [list(each or ()) for each in parts[3:5]]
            return [parts] if isinstance(parts, str) else [*parts[:3], *items]
    return ()


def _globals(code: types.CodeType) -> Iterator[str]:
    yield from (each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL")
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _globals(inner)
