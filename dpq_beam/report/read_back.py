"""A table of results, read back by its columns' names, from whichever kind of frame holds it."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

import pyarrow as pa

from dpq_beam.privacy.domain.extensions import cells_of
from dpq_beam.privacy.domain.names import is_missing
from dpq_beam.report.result_table import ESTIMATE_COLUMNS, RANGE_COLUMNS, WINDOW_COLUMNS, free_name

ROLLED_UP_LABEL = "(all)"


class ResultRow(NamedTuple):
    """One estimate. A blank cell is None, and so is each part of `key` that a total has rolled up."""

    key: tuple[Any, ...]
    window_start: datetime | None
    window_end: datetime | None
    column: str | None
    quantile: float
    value: Any
    supported: bool | None
    noisy_count: int | None
    lower: Any
    upper: Any
    ranged: bool  # Whether the method gives ranges. If not, blank ends are not open ones.


@dataclass(frozen=True)
class Results:
    """`notes` are those of `notes_of`, if the frame's type could keep them."""

    keys: list[str]
    windowed: bool
    rows: list[ResultRow]
    notes: dict[str, Any]


def read_back(table: Any) -> Results:
    columns, notes = _cells_and_notes(table)
    if not {"quantile", "value"} <= columns.keys():
        raise ValueError(
            "This is not a table of results: it lacks the columns quantile and value. Pass what "
            "private_quantiles_table returned, or what the command wrote."
        )
    names = list(columns)
    keys = names[: min(names.index(name) for name in names if name in (*WINDOW_COLUMNS, *ESTIMATE_COLUMNS))]
    for name in columns.keys() & WINDOW_COLUMNS:  # A CSV file holds these as text.
        columns[name] = [datetime.fromisoformat(t) if isinstance(t, str) else t for t in columns[name]]
    blank = [None] * len(columns["value"])
    parts = list(zip(*(columns[key] for key in keys), strict=True)) or [()] * len(blank)
    others = (columns.get(free_name(name, keys), blank) for name in ResultRow._fields[1:-1])
    ranged = [free_name(RANGE_COLUMNS[0], keys) in columns] * len(blank)
    rows = list(map(ResultRow, parts, *others, ranged))
    return Results(keys, WINDOW_COLUMNS[0] in columns, rows, notes)


def _cells_and_notes(table: Any) -> tuple[dict[str, list[Any]], dict[str, Any]]:
    if hasattr(table, "iloc") and table.ndim == 2:
        cells = {name: [None if is_missing(cell) else cell for cell in table[name]] for name in table}
        return cells, table.attrs
    if not hasattr(table, "__arrow_c_stream__"):
        raise TypeError(
            f"Expected a table of results, as a pandas, Polars or Arrow one, not {type(table).__name__}."
        )
    table = pa.table(table)
    cells = {name: cells_of(table[name].combine_chunks()) for name in table.column_names}
    notes = (table.schema.metadata or {}).items()
    return cells, {name.decode(errors="replace"): note.decode(errors="replace") for name, note in notes}
