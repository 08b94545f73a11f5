"""The file in which a folder keeps tables of ξ that were imported without counts."""

import io
import json
import zipfile
from typing import Any

import numpy as np
import xarray as xr

from covflow.errors import InputError
from covflow.files import Location
from covflow.store.counts import CountStore
from covflow.store.folder import Folder

XI_NAME = "imported_xi.npz"
FORMAT_VERSION = 2  # version 1 has no attrs


def save_xi(folder: Folder, xi: xr.Dataset) -> None:
    arrays: dict[str, Any] = {str(name): variable.values for name, variable in xi.variables.items()}
    file = io.BytesIO()
    np.savez(file, format_version=FORMAT_VERSION, attrs=json.dumps(xi.attrs), **arrays)
    folder.write(XI_NAME, file.getvalue(), durable=True)


def find_xi(path: Location) -> xr.Dataset | None:
    """The tables that were imported into a folder, unless it has counts."""
    folder = Folder(path)
    content = folder.read(XI_NAME)
    if content is None or CountStore.find(folder):
        return None
    try:
        arrays = dict(np.load(io.BytesIO(content)))
        version, xi, mocks = (arrays.pop(name) for name in ("format_version", "xi", "mock"))
        attrs = json.loads(str(arrays.pop("attrs", "{}")))
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{folder}/{XI_NAME} is damaged. Remove it and import again.") from None
    if version > FORMAT_VERSION:
        raise InputError(f"{folder}/{XI_NAME} has format version {version}. Upgrade covflow.")
    labels = {name: ("bin", values) for name, values in arrays.items()}
    coordinates = {"mock": mocks.astype(object), **labels}
    return xr.Dataset({"xi": (("mock", "bin"), xi)}, coordinates, attrs)
