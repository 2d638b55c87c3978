"""Finds and streams the wanted columns of a Parquet file."""

from collections.abc import Iterator, Sequence
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dpq_beam.io.errors import DataError, UsageError, quoted
from dpq_beam.io.files.columns import WantedColumns, find_column
from dpq_beam.io.files.limits import MAX_COLUMNS, MAX_NESTING, MIB

FieldPath = tuple[str, ...]

_BATCH_ROWS = 1 << 17
_BATCH_BYTES = 64 * MIB
_SAMPLE_ROWS = 4096


def open_parquet(stream: BinaryIO, keys: Sequence[FieldPath] = (), group: int = 0) -> pq.ParquetFile:
    """Those of `keys` that have few distinct values in row `group` will be read as dictionaries."""
    file = _opened(stream)
    if not keys or group >= file.num_row_groups:
        return file
    # Judged on a sample, since asking Arrow for a damaged column chunk's metadata aborts the process.
    sample = next(read_fields(file, keys, range(group, group + 1), _SAMPLE_ROWS), [])
    few = [
        ".".join(path)
        for path, cells in zip(keys, sample, strict=False)
        if cells.type == pa.string() and 4 * len(cells.unique()) < len(cells)
    ]
    return _opened(stream, metadata=file.metadata, read_dictionary=few) if few else file


def _opened(stream: BinaryIO, **options: object) -> pq.ParquetFile:
    # With a buffer, Arrow reads page by page, so memory does not grow with the row group.
    return pq.ParquetFile(
        stream, buffer_size=MIB, pre_buffer=False, page_checksum_verification=True, **options
    )


def find_fields(file: pq.ParquetFile, columns: WantedColumns) -> list[tuple[FieldPath, pa.DataType]]:
    """The path and the type of each wanted column."""
    if file.metadata.num_columns > MAX_COLUMNS:
        raise DataError(
            f"it has more than {MAX_COLUMNS:,} columns, the limit. Export only the ones you need."
        )
    fields = list(_leaves(file.schema_arrow, ()))
    names = [".".join(path) for path, _ in fields]
    found = [fields[find_column(name, names)] for name in columns.roles]
    for (name, role), (_, stored) in zip(columns.roles.items(), found, strict=True):
        if pa.types.is_nested(stored):
            raise UsageError(
                f"column {quoted(name)} holds {quoted(str(stored))}, which cannot be read as {role}. "
                "Choose a column with one value a row."
            )
    return found


def _leaves(fields: Sequence[pa.Field], parent: FieldPath) -> Iterator[tuple[FieldPath, pa.DataType]]:
    if len(parent) >= MAX_NESTING:
        raise DataError(f"its fields are nested more than {MAX_NESTING} deep, the limit. Flatten them.")
    for field in fields:
        if pa.types.is_struct(field.type):
            yield from _leaves(field.type, (*parent, field.name))
        else:
            yield (*parent, field.name), field.type


def read_fields(
    file: pq.ParquetFile, paths: Sequence[FieldPath], groups: range, most_rows: int = _BATCH_ROWS
) -> Iterator[list[pa.Array]]:
    """The fields at `paths`, batch by batch, from some of the file's row groups."""
    names = list(dict.fromkeys(".".join(path) for path in paths))
    # One group at a time: Arrow holds on to what it has read until the iterator ends.
    for index in groups:
        group = file.metadata.row_group(index)
        rows = max(1, min(most_rows, _BATCH_BYTES * group.num_rows // max(1, group.total_byte_size)))
        rows = max(rows, min(most_rows, 1024))
        seen = 0
        for batch in file.iter_batches(rows, row_groups=[index], columns=names, use_threads=False):
            seen += batch.num_rows
            yield [field_at(batch, path) for path in paths]
        if seen != group.num_rows:
            raise DataError(
                f"a row group has {seen:,} of its {group.num_rows:,} rows. Copy or export it again."
            )


def field_at(batch: pa.RecordBatch, path: FieldPath) -> pa.Array:
    column = batch.column(path[0])
    for name in path[1:]:
        column = pc.struct_field(column, [column.type.get_field_index(name)])
    return column
