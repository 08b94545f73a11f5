"""Parquet files, where a vector column is a list of one length."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from covflow import files
from covflow.catalogs.reading.formats.declarations import (
    Declared,
    astropy_units,
    from_attributes,
    unit_among,
)
from covflow.catalogs.reading.formats.table import (
    BLOCK_ROWS,
    Block,
    OpenFile,
    Reading,
    Table,
    with_gaps,
)
from covflow.errors import InputError


class ParquetTable(Table):
    numbered = True

    def __init__(self, file: OpenFile) -> None:
        super().__init__(file)
        by_name = file.size is not None and not files.is_url(self.path)
        source = pa.OSFile(files.resolve(self.path)) if by_name else file.seekable()
        file.cleanup.callback(source.close)
        self._file = pq.ParquetFile(
            source, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True
        )
        self.columns = {field.name: self._dtype(field) for field in self._file.schema_arrow}

    def _dtype(self, field: pa.Field) -> np.dtype:
        if pa.types.is_fixed_size_list(field.type):
            return np.dtype((_item_dtype(field.type.value_type), (field.type.list_size,)))
        if pa.types.is_list(field.type) or pa.types.is_large_list(field.type):
            first = next(self._batches([field.name], 1), None)
            width = len(first[0][0].as_py() or ()) if first else 3
            return np.dtype((_item_dtype(field.type.value_type), (width,)))
        return _item_dtype(field.type)

    def _declaration(self, column: str) -> Declared:
        schema = self._file.schema_arrow
        own, shared = schema.field(column).metadata or {}, schema.metadata or {}
        header = shared.get(b"table_meta_yaml", b"").decode(errors="replace")
        units = astropy_units(header, self.path)
        unit = units.get(column) or unit_among(shared, column, self.columns)
        return from_attributes(own, unit, column)

    def _batches(self, names: list[str], rows: int) -> Iterator[pa.RecordBatch]:
        return self._file.iter_batches(rows, columns=names, use_threads=False)

    def length(self, names: Iterable[str]) -> int:
        return self._file.metadata.num_rows

    def blocks(self, wanted: Mapping[str, Reading]) -> Iterator[Block]:
        start = 0
        for batch in self._batches(list(wanted), BLOCK_ROWS):
            yield Block({name: self._values(batch[name], name, start) for name in wanted})
            start += len(batch)

    def _values(self, column: pa.Array, name: str, start: int) -> np.ndarray:
        kind = self.columns[name]
        if not kind.shape:
            return _to_numpy(column, kind)
        odd = pc.list_value_length(column).fill_null(kind.shape[0]).to_numpy() != kind.shape[0]
        if odd.any():
            raise InputError(
                f"{self.path}, row {start + odd.argmax()} (counting from 0), column {name}: "
                f"the list does not have the {kind.shape[0]} values of the first row."
            )
        values = _to_numpy(column.flatten(), kind.base)
        values = values.reshape(len(column) - column.null_count, *kind.shape)
        if not column.null_count:
            return values
        padded = np.ma.masked_all((len(column), *kind.shape), values.dtype)
        padded[column.is_valid().to_numpy(zero_copy_only=False)] = values
        return with_gaps(padded.data, padded.mask)


def _item_dtype(kind: pa.DataType) -> np.dtype:
    if pa.types.is_dictionary(kind):
        return _item_dtype(kind.value_type)
    if pa.types.is_boolean(kind):
        return np.dtype(bool)
    if pa.types.is_integer(kind):
        return np.dtype(str(kind))
    return np.dtype(float if pa.types.is_floating(kind) or pa.types.is_decimal(kind) else object)


def _to_numpy(column: pa.Array, kind: np.dtype) -> np.ndarray:
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    missing = column.is_null().to_numpy(zero_copy_only=False) if column.null_count else None
    if kind.kind == "O":
        values = np.array([item or "" for item in column.to_pylist()], object)
    else:
        if pa.types.is_decimal(column.type):
            column = column.cast(pa.float64(), safe=False)
        if missing is not None and kind.kind != "f":
            column = column.fill_null(kind.type().item())
        values = column.to_numpy(zero_copy_only=False)
    return values if missing is None else with_gaps(values, missing)
