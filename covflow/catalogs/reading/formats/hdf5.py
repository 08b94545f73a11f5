"""HDF5 files, whose columns are datasets or the fields of compound datasets."""

from collections.abc import Iterable, Iterator, Mapping

import h5py
import numpy as np

from covflow import files
from covflow.catalogs.reading.formats.hdf5_storage import open_local
from covflow.catalogs.reading.formats.table import (
    Block,
    OpenFile,
    Reading,
    Table,
    block_rows,
    fields_of,
)
from covflow.errors import InputError, suggest


class Hdf5Table(Table):
    """A column is named by its path below `group`, or by as much of its end as is unique."""

    def __init__(self, file: OpenFile) -> None:
        super().__init__(file)
        by_name = file.size is not None and not files.is_url(self.path)
        opened = open_local(files.resolve(self.path)) if by_name else h5py.File(file.seekable())
        root = file.cleanup.enter_context(opened)
        group = file.options.group or "/"
        if group not in root:
            known: list[str] = []
            root.visit(known.append)
            raise InputError(f"{self.path}: there is no group {group!r}. {suggest(group, known)}")
        self.columns = {}
        self._places: dict[str, tuple[h5py.Dataset, str | None]] = {}
        self._add(root[group], "", ())

    def _add(self, node: h5py.HLObject | None, name: str, above: tuple[h5py.Group, ...]) -> None:
        prefix = f"{name}/" if name else ""
        if isinstance(node, h5py.Group) and node not in above:  # links may form a loop
            for key in node:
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

    def find(self, name: str, key: str) -> str:
        found = self.matches(name)
        groups = sorted({column.rpartition("/")[0] for column in found})
        if len(groups) > 1:
            raise InputError(
                f"{self.path}: {name!r} is in more than one place: {', '.join(found[:8])}. "
                "Choose one with group."
            )
        return super().find(name, key)

    def length(self, names: Iterable[str]) -> int:
        return self.common_length({name: len(self._places[name][0]) for name in names})

    def blocks(self, wanted: Mapping[str, Reading]) -> Iterator[Block]:
        fields: dict[h5py.Dataset, dict[str | None, str]] = {}
        for name in wanted:
            dataset, field = self._places[name]
            fields.setdefault(dataset, {})[field] = name
        # Reading part of a compressed chunk costs as much as reading all of it.
        chunk = max((d.chunks[0] for d in fields if d.chunks and d.compression), default=1)
        rows_that_fit = block_rows(max(dataset.dtype.itemsize for dataset in fields))
        step = -(-rows_that_fit // chunk) * chunk
        streams = [_slices(dataset, list(names), step) for dataset, names in fields.items()]
        for parts in zip(*streams, strict=True):
            values: dict[str, np.ndarray] = {}
            for rows, names in zip(parts, fields.values(), strict=True):
                values |= {name: rows[field] if field else rows for field, name in names.items()}
            yield Block(values)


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
