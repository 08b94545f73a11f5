"""HDF5 files, whose columns are datasets or the fields of compound datasets."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import h5py
import hdf5plugin  # noqa: F401, gives h5py Blosc and the other usual filters
import numpy as np

from covflow import files
from covflow.catalogs.reading.formats.declarations import (
    NULL_KEYS,
    Declared,
    astropy_units,
    from_attributes,
    unit_among,
)
from covflow.catalogs.reading.formats.hdf5_storage import open_local, unwritten
from covflow.catalogs.reading.formats.table import (
    Block,
    OpenFile,
    Reading,
    Table,
    UnreadableFile,
    block_rows,
    fields_of,
)
from covflow.errors import InputError, suggest

_ASTROPY_HEADER = ".__table_column_meta__"


class Hdf5Table(Table):
    """A column is named by its path below `group`, or by as much of its end as is unique."""

    hides_unwritten_rows = True  # within a chunk, or a dataset without chunks

    def __init__(self, file: OpenFile) -> None:
        super().__init__(file)
        self._by_name = by_name = file.size is not None and not files.is_url(self.path)
        opened = open_local(files.resolve(self.path)) if by_name else h5py.File(file.seekable())
        self._root = root = file.cleanup.enter_context(opened)
        group = file.options.group or "/"
        rows = _rows_by_group(root)
        self._elsewhere = [key for key in rows if not (rows[key] or len(root.get(key, ())))]
        self._is_blank = 0 < len(rows) == len(self._elsewhere)
        if group not in root and not self.is_empty_part([]):
            known: list[str] = []
            root.visit(known.append)
            raise InputError(f"{self.path}: there is no group {group!r}. {suggest(group, known)}")
        self.columns = {}
        self._places: dict[str, tuple[h5py.Dataset, str | None]] = {}
        self._groups: dict[str, tuple[dict[str, object], list[str]]] = {}  # attributes, members
        self._add(root.get(group), "", ())

    def _add(self, node: h5py.HLObject | None, name: str, above: tuple[h5py.Group, ...]) -> None:
        prefix = f"{name}/" if name else ""
        if isinstance(node, h5py.Group) and node not in above:  # links may form a loop
            for key in node:
                if not key.endswith(_ASTROPY_HEADER):
                    self._add(node.get(key), prefix + key, (*above, node))
        elif isinstance(node, h5py.Dataset) and node.shape:
            if node.dtype.names and node.ndim == 1:
                for field, kind in fields_of(node.dtype).items():
                    self.columns[prefix + field] = kind
                    self._places[prefix + field] = node, field
            elif node.size < 2**31 * max(len(node), 1) // node.dtype.itemsize:  # a dtype's limit
                name = name or node.name.rpartition("/")[2]
                self.columns[name] = np.dtype((node.dtype, node.shape[1:]))
                self._places[name] = node, None

    def is_empty_part(self, expressions: Iterable[str]) -> bool:
        words = " ".join([self.file.options.group or "", *expressions]).casefold()
        return self._is_blank or any(each.casefold() in words for each in self._elsewhere)

    def find(self, name: str, key: str) -> str:
        found = self.matches(name)
        if found and found[0].startswith("PartType") and "/" not in name:
            # Other files of the snapshot may hold only another type.
            found += [f"{each}/{name}" for each in self._elsewhere]
        groups = {column.rpartition("/")[0] for column in found}
        if len(groups) > 1:
            raise InputError(
                f"{self.path}: {name!r} is in more than one place: {', '.join(found[:8])}. "
                "Choose one with group."
            )
        return super().find(name, key)

    def _declaration(self, column: str) -> Declared:
        dataset, field = self._places[column]
        own = _attributes(dataset)
        if field:
            header = dataset.file.get(dataset.name + _ASTROPY_HEADER)
            lines = own.get(_ASTROPY_HEADER[1:], ()) if header is None else header[()]
            units = astropy_units(b"\n".join(lines).decode(errors="replace"), self.path)
            unit = units.get(field) or unit_among(own, field, dataset.dtype.names)
            declared = from_attributes(
                {k: v for k, v in own.items() if k.lower() in NULL_KEYS}, unit, column
            )
        else:
            folder, _, name = dataset.name.rpartition("/")
            if folder not in self._groups:
                group = dataset.parent
                self._groups[folder] = (
                    _attributes(self._root["/"]) | _attributes(group),
                    list(group),
                )
            shared, names = self._groups[folder]
            unit = unit_among(shared | own, name, names, ordered=False)
            declared = from_attributes(own, unit, column)
        # What was left out of a dataset has its fill value, but 0 and 1 are ordinary values too.
        if self.columns[column].base.kind in "iuf" and not dataset.is_virtual:
            fill = np.ravel(dataset.fillvalue[field] if field else dataset.fillvalue)[0].item()
            if fill not in (0, 1):
                return declared._replace(nulls=(*declared.nulls, fill))
        return declared

    def refuse_unwritten(self, names: Iterable[str]) -> None:
        for dataset, name in {self._places[name][0]: name for name in names}.items():
            if not self._by_name and (
                dataset.is_virtual or dataset.external or dataset.file != self._root
            ):
                raise UnreadableFile(
                    f"{self.path}: column {name} takes its values from other datasets, which "
                    "works only in a local file that is not compressed."
                )
            if reason := unwritten(dataset):
                raise UnreadableFile(
                    f"{self.path}: column {name} lacks values, because {reason}. Restore what is "
                    "lost, or write the file again."
                )

    def length(self, names: Iterable[str]) -> int:
        return self.common_length({name: len(self._places[name][0]) for name in names})

    def blocks(self, wanted: Mapping[str, Reading]) -> Iterator[Block]:
        fields: dict[h5py.Dataset, dict[str | None, str]] = {}
        for name in wanted:
            dataset, field = self._places[name]
            fields.setdefault(dataset, {})[field] = name
        # Reading part of a compressed chunk costs as much as reading all of it.
        chunk = max((d.chunks[0] for d in fields if _filters(d)), default=1)
        rows_that_fit = block_rows(max(dataset.dtype.itemsize for dataset in fields))
        step = -(-rows_that_fit // chunk) * chunk
        streams = [_slices(dataset, list(names), step) for dataset, names in fields.items()]
        try:
            for parts in zip(*streams, strict=True):
                values: dict[str, np.ndarray] = {}
                for rows, names in zip(parts, fields.values(), strict=True):
                    values |= {name: rows[key] if key else rows for key, name in names.items()}
                yield Block(values)
        except OSError:
            for code, _, _, title in (each for dataset in fields for each in _filters(dataset)):
                if not h5py.h5z.filter_avail(code):
                    raise InputError(
                        f"{self.path} is compressed with the HDF5 filter {code} "
                        f"({title.decode(errors='replace') or 'unnamed'}), which is not installed. "
                        "Set HDF5_PLUGIN_PATH to its folder, on the workers too."
                    ) from None
            raise


def _rows_by_group(root: h5py.File) -> dict[str, int]:
    """The rows in this file of each group of a snapshot, from a header like Gadget's or Arepo's."""
    header = _attributes(root["Header"]) if isinstance(root.get("Header"), h5py.Group) else {}
    here = np.ravel(header.get("NumPart_ThisFile", ()))
    total = np.ravel(header.get("NumPart_Total", here))
    rows = {f"PartType{n}": int(here[n]) for n in np.flatnonzero(total[: len(here)])}
    keys = {"Ngroups": "Group", "Nsubgroups": "Subhalo", "Nsubhalos": "Subhalo"}
    return rows | {g: header[f"{k}_ThisFile"] for k, g in keys.items() if f"{k}_ThisFile" in header}


def _filters(dataset: h5py.Dataset) -> list[tuple]:
    plist = dataset.id.get_create_plist()
    return [plist.get_filter(number) for number in range(plist.get_nfilters())]


def _attributes(node: h5py.HLObject) -> dict[str, Any]:
    found = {}
    for key in node.attrs if h5py.h5a.get_num_attrs(node.id) else ():
        with contextlib.suppress(OSError, TypeError):  # of a type that h5py cannot read
            found[key] = node.attrs[key]
    return found


def _slices(dataset: h5py.Dataset, fields: list[str | None], step: int) -> Iterator[np.ndarray]:
    total, *row_shape = dataset.shape
    if dataset.dtype.hasobject:
        view = dataset if None in fields else dataset.fields(fields)
        yield from (view[start : start + step] for start in range(0, total, step))
        return
    # Whole records into one buffer come several times faster than `dataset.fields(...)[a:b]`.
    buffer = np.empty((min(step, total), *row_shape), dataset.dtype)
    in_file, item = dataset.id.get_space(), h5py.h5t.py_create(dataset.dtype)
    for start in range(0, total, step):
        shape = (min(step, total - start), *row_shape)
        in_file.select_hyperslab((start, *[0] * len(row_shape)), shape)
        dataset.id.read(h5py.h5s.create_simple(shape), in_file, buffer, item)
        yield buffer[: shape[0]]
