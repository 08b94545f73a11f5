"""The HDF5 files of lsstypes, DESI's library of data types, as nested dictionaries.

Each group says what it is in a dataset `name`. A leaf lists its coordinates and its values, and a
tree the labels of its branches. Text in a file is only ever compared, though lsstypes evaluates
some of it.
"""

import contextlib
import io
from collections.abc import Iterator, Mapping
from typing import Any

import h5py
import numpy as np

from covflow.errors import InputError
from covflow.files import open_binary

Node = dict[str, Any]
_ATTRS = "attrs"


def leaf(kind: str, axes: Mapping[str, Node], values: Mapping[str, Any], **more: Any) -> Node:
    """`axes` has what `axis` returns for each coordinate."""
    arrays = {name: array for each in axes.values() for name, array in each.items()}
    names = {"coords_names": list(axes), "values_names": list(values)}
    return {"name": kind, **names, **arrays, **values, **more}


def axis(name: str, centres: np.ndarray, edges: np.ndarray | None) -> Node:
    """`edges` has the two ends of each bin."""
    return {name: centres} if edges is None else {name: centres, f"{name}_edges": edges}


def tree(kind: str, labels: str, branches: Mapping[str, Node], **more: Any) -> Node:
    """Where there are several `labels`, they and their values are joined by hyphens."""
    names = {"labels_names": labels, "labels_values": list(branches)}
    return {"name": kind, **names, **branches, **more}


def is_a(node: Node, *kinds: str) -> bool:
    # Early versions wrote the names without underscores.
    return node["name"].replace("_", "") in [kind.replace("_", "") for kind in kinds]


def branches_of(node: Node) -> dict[str, Node]:
    return {label: node[label] for label in node["labels_values"]}


def redshift_of(*nodes: Node) -> float | None:
    for attrs in (node.get(_ATTRS, {}) for node in nodes):
        value = attrs.get("zeff", attrs.get("z_eff"))
        if isinstance(value, float | np.floating) and 0 < value < np.inf:
            return float(value)
    return None


def lsstypes_file(root: Node) -> bytes:
    def fill(group: h5py.Group, node: Node) -> None:
        for name, item in node.items():
            if name == _ATTRS:
                group.attrs.update(item)
            elif isinstance(item, dict):
                fill(group.create_group(name, track_order=True), item)
            elif (values := np.asarray(item)).dtype.kind == "U":
                group.create_dataset(name, data=values.astype(object), dtype=h5py.string_dtype())
            else:
                group[name] = values

    content = io.BytesIO()
    with h5py.File(content, "w", track_order=True) as file:
        fill(file, root)
    return content.getvalue()


@contextlib.contextmanager
def reading(path: str) -> Iterator[Node]:
    """The whole file. Whatever the block misses in it, or finds misshapen, is put down to it."""
    try:
        with open_binary(path) as stream, h5py.File(stream) as file:
            root = _read(file)
        if not isinstance(root.get("name"), str):
            raise ValueError("it does not say what it holds")
        yield root
    except InputError:
        raise
    except (OSError, LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{path} is damaged, or is no HDF5 file of lsstypes ({cause!s:.100})."
        ) from None


def _read(group: h5py.Group) -> Node:
    node: Node = {}
    for name in group:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise ValueError(f"{name} is a link")
        item = group[name]
        if isinstance(item, h5py.Group):
            node[name] = _read(item)
        elif item.is_virtual or item.external or (item.size and not item.id.get_storage_size()):
            raise ValueError(f"the values of {item.name} are not in it")
        elif h5py.check_string_dtype(item.dtype):
            node[name] = np.asarray(item.asstr()[()]).tolist()
        else:
            node[name] = item[()]
    return node | {_ATTRS: dict(group.attrs)}
