"""A workflow that is a dict, and may hold objects where a file has paths.

Catalogues, masks and the large arrays of a function are saved in the run's folder. Every worker can
read them there, and they are checked and fingerprinted as any input is.
"""

import hashlib
import io
import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from covflow.catalogs.catalog import Catalog
from covflow.errors import InputError
from covflow.files import Location
from covflow.settings import as_written
from covflow.store.folder import Folder
from covflow.workflow.inheritance import COMPANIONS, Table
from covflow.workflow.mock_function import GivenFunction
from covflow.workflow.workflow import IN_PYTHON, FileKeys, Workflow, load_workflow, parse_workflow

_CATALOGUES = ("observed", *COMPANIONS)


def as_workflow(given: Location | Mapping[str, Any], output: Location | None) -> Workflow:
    if isinstance(given, str | os.PathLike):
        return load_workflow(given)
    if not isinstance(given, Mapping):
        raise InputError(f"a workflow is a file or a dict, not a {type(given).__name__}.")
    named = FileKeys.parse({"output": as_written(given.get("output"))}, IN_PYTHON).output
    objects = _Objects(Folder(output or named or f"runs/{IN_PYTHON}") / "inputs")
    workflow = parse_workflow(as_written(objects.replaced(given, "")), IN_PYTHON)
    for name, content in objects.files.items():
        if objects.folder.read(name) != content:
            objects.folder.write(name, content, durable=True)
    return workflow


class _Objects:
    def __init__(self, folder: Folder) -> None:
        self.folder, self.files = folder, dict[str, bytes]()

    def replaced(self, table: Mapping[str, Any], where: str) -> Table:
        """The table with a text in place of each object."""
        found, name = dict(table), where.rstrip(".").rpartition(".")[2]
        for key, value in table.items():
            if key in _CATALOGUES and _is_points(value):
                value = {"files": value}
            try:
                if key == "files" and _is_points(value):
                    if name not in _CATALOGUES:
                        raise InputError("mocks in memory come from a function(name, rng).")
                    if others := table.keys() & {"position", "sky", "weight", "select"}:
                        raise InputError(f"points in memory have no columns for {min(others)}.")
                    found |= self._catalogue(value, name)
                elif key == "mask" and isinstance(value, np.ndarray):
                    found[key] = self._saved(_healpix_file(value), "mask", "fits")
                elif key == "function" and callable(value) and name != "basis":
                    named = getattr(value, "func", value)  # of a partial
                    found[key] = GivenFunction(getattr(named, "__name__", type(named).__name__))
                    found[key].function, found[key].save = value, self._saved
            except InputError as error:
                raise InputError(f"{IN_PYTHON}: {where}{key}: {error}") from None
            if isinstance(value, Mapping):
                found[key] = self.replaced(value, f"{where}{key}.")
        return found

    def _catalogue(self, points: Catalog | np.ndarray, name: str) -> Table:
        """The keys that read it back as it is, whatever its table would inherit."""
        points = points if isinstance(points, Catalog) else Catalog(points)
        properties = {key: f"property{place}" for place, key in enumerate(points.properties)}
        own = {"position": points.positions, "weight": points.weights}
        own = {k: v for k, v in (own | {"bitweights": points.bitweights}).items() if v is not None}
        columns: Table = own | {properties[key]: each for key, each in points.properties.items()}
        np.savez(content := io.BytesIO(), **columns)
        keys = {"weight": "", "select": "", "bitweights": [], "properties": properties}
        return keys | {k: k for k in own} | {"files": self._saved(content.getvalue(), name, "npz")}

    def _saved(self, content: bytes, name: str, extension: str) -> str:
        name = f"{name}-{hashlib.sha256(content).hexdigest()[:16]}.{extension}"
        self.files[name] = content
        return f"{self.folder.location}/{name}"


def _is_points(value: Any) -> bool:
    return isinstance(value, Catalog) or (
        isinstance(value, np.ndarray) and value.dtype.kind in "fiu"
    )


def _healpix_file(weights: np.ndarray) -> bytes:
    from astropy.io import fits

    nside = math.isqrt(weights.size // 12)
    if weights.shape != (12 * nside**2,) or weights.dtype.kind not in "biuf":
        raise InputError(f"a HEALPix map is 12 NSIDE² numbers, and this has shape {weights.shape}.")
    column = fits.Column("weight", "E", array=np.ma.filled(weights, 0).astype("f4"))
    table = fits.BinTableHDU.from_columns([column], fits.Header({"ORDERING": "RING"}))
    table.writeto(content := io.BytesIO())
    return content.getvalue()
