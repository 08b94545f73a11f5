"""Functions that a workflow names in the user's own Python files."""

import importlib.util
from collections.abc import Callable
from typing import Any

from covflow.catalogs.filecache import once_per_file
from covflow.errors import InputError
from covflow.files import is_url


@once_per_file
def import_function(path: str, name: str) -> Callable[..., Any]:
    specification = importlib.util.spec_from_file_location("covflow_basis", path)
    if is_url(path) or specification is None or specification.loader is None:
        raise InputError(f"{path}: the file of a basis must be on a local or shared disk.")
    module = importlib.util.module_from_spec(specification)
    try:
        specification.loader.exec_module(module)
        return getattr(module, name)
    except Exception as error:
        raise InputError(f"{path}: cannot import {name}: {type(error).__name__}: {error}") from None
