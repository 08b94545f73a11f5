"""Reading a dictionary that `numpy.save` pickled, without running anything in it.

Even NumPy's own constructors can be made to treat bytes as pointers. So the pickle is given
stand-ins that only keep their arguments, and the arrays are built from those afterwards.
"""

import pickle
import re
from typing import Any

import numpy as np

from covflow.errors import InputError
from covflow.files import open_binary


class _Kept:
    arguments: tuple[Any, ...] = ()
    state: Any = None

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _PickledArray(_Kept):
    """Its state is a version, the shape, the type, whether it is in Fortran order, the data."""


class _Scalar(_Kept):
    """Its arguments are the type and the data."""


class _Type(_Kept):
    """Its first argument is a code such as f8, and the second item of its state the byte order."""

    def build(self) -> np.dtype:
        code, order = self.arguments[0], self.state[1]
        if not re.fullmatch(r"[<>|=][biufcSUO][0-9]{1,6}", order + code):
            raise ValueError(f"it holds an array of the type {code!r:.20}")
        return np.dtype(object if code[0] == "O" else order + code)


_STAND_INS = {
    "numpy.dtype": _Type,
    "numpy.ndarray": _Kept,
    "numpy.core.multiarray._reconstruct": _PickledArray,
    "numpy.core.multiarray.scalar": _Scalar,
}


class _Refused(pickle.UnpicklingError):
    """The pickle names a class or a function that is no part of an array."""


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> type:
        known = f"{module}.{name}".replace("numpy._core.", "numpy.core.")
        if known not in _STAND_INS:
            raise _Refused(f"{module}.{name}")
        return _STAND_INS[known]


def load_pickled_dictionary(path: str) -> dict[Any, Any]:
    """What `numpy.load(path, allow_pickle=True)[()]` gives, if that is made of plain data."""
    with open_binary(path) as file:
        try:
            major, _ = np.lib.format.read_magic(file)
            *_, kind = getattr(np.lib.format, f"read_array_header_{min(major, 2)}_0")(file)
            content = _built(_Unpickler(file).load(), {}).item() if kind.hasobject else None
        except _Refused as error:
            raise InputError(
                f"{path}: the pickle asks for {str(error)!r:.100}, and only NumPy arrays are "
                "admitted. Nothing in it was run."
            ) from None
        except Exception as error:  # a damaged pickle can raise almost anything
            raise InputError(
                f"{path}: the file is truncated, damaged or no .npy file ({error!s:.100})."
            ) from None
    if not isinstance(content, dict):
        raise InputError(f"{path} holds a plain array, not the dictionary that pycorr saves.")
    return content


def _built(value: Any, seen: dict[int, Any]) -> Any:
    """`seen` keeps a pickle that refers to one list many times over from taking for ever."""
    if not isinstance(value, _Kept | dict | list | tuple):
        return value
    if id(value) not in seen:
        seen[id(value)] = _build(value, seen)
    return seen[id(value)]


def _build(value: Any, seen: dict[int, Any]) -> Any:
    if isinstance(value, dict):
        return {_built(key, seen): _built(item, seen) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_built(item, seen) for item in value]
    if isinstance(value, _Scalar):
        kind, data = value.arguments
        return np.frombuffer(data, kind.build()).item()
    if isinstance(value, _PickledArray):
        _, shape, kind, is_fortran, data = value.state
        if kind.build().hasobject:
            return np.fromiter(_built(data, seen), object).reshape(shape)
        return np.frombuffer(data, kind.build()).reshape(shape, order="F" if is_fortran else "C")
    return value.build()
