"""What a Parquet column means, where that is not what Arrow hands over."""

import contextlib
import json

import numpy as np
import pyarrow as pa

from dpq_beam.io.errors import DataError, quoted
from dpq_beam.privacy.domain.extensions import (
    PANDAS_TYPES,
    cells_of,
    extension_name,
    uuid_texts,
    with_its_type,
)


def meaning_of(field: pa.Field, annotation: str | None, cells: pa.Array) -> pa.Array:
    """The cells in a plain type, spelled as a CSV file would have them. An unknown type stays as it is."""
    if annotation == "INT96":  # Spark, Hive and Impala store instants so, with nothing to mark them as UTC.
        return cells.cast(pa.timestamp("us", "UTC"))
    if annotation == "INTERVAL":  # Months, which have no fixed length, then days and milliseconds.
        stored = np.asarray(cells.fill_null(bytes(12)).cast(pa.binary()).to_pylist(), "S12")
        months, days, milliseconds = stored.view("<u4").reshape(-1, 3).T.astype(np.int64)
        absent = np.asarray(cells.is_null()) | (months > 0)
        return pa.array(days * 86_400_000 + milliseconds, pa.duration("ms"), mask=absent)
    cells = with_its_type(field, cells)
    if pa.types.is_dictionary(cells.type) and extension_name(cells.type.value_type):
        return meaning_of(field, None, cells.dictionary).take(cells.indices)
    name = extension_name(cells.type)
    if name == "arrow.uuid":
        return uuid_texts(cells)
    if name == "arrow.bool8":
        return cells.storage.cast(pa.bool_())
    if name == "arrow.json":
        return pa.array(map(_unquoted, cells.storage.cast(pa.large_binary()).to_pylist()), pa.large_binary())
    if name not in PANDAS_TYPES:
        return cells
    indices = None
    if name == "pandas.period":  # Each distinct period is spelled once.
        distinct = cells.storage.dictionary_encode()
        cells, indices = cells.type.wrap_array(distinct.dictionary), distinct.indices
    try:
        texts = pa.array(map(_spelled, cells_of(cells)), pa.string())
    except ImportError:
        raise DataError(f"column {quoted(field.name)} holds a {name}. Install pandas to read it.") from None
    return texts if indices is None else texts.take(indices)


def _unquoted(cell: bytes | None) -> bytes | None:
    with contextlib.suppress(ValueError):
        if cell and cell.lstrip().startswith(b'"'):
            return json.loads(cell).encode()
    return cell


def _spelled(cell: object) -> str | None:
    with contextlib.suppress(ValueError, OverflowError):  # pandas cannot spell the most distant periods.
        return None if cell is None or cell != cell else str(cell)
    return None
