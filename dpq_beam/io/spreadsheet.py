"""A table of results as an Excel workbook for people to read: a row for each key, and the guarantee."""

import io
import json
import re
import textwrap
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import pyarrow as pa

from dpq_beam.io.files.limits import MAX_SHEET_ROWS
from dpq_beam.report.read_back import ROLLED_UP_LABEL
from dpq_beam.report.result_table import RANGE_COLUMNS, free_name
from dpq_beam.report.wording import percentile

# What XML cannot hold, what reorders text, and an underscore that Excel would take for an escape.
_UNFIT = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
_LIKE_AN_ESCAPE = re.compile("_(?=x[0-9A-Fa-f]{4}_)")
_EXACT_DIGITS = 15
_LINE_POINTS, _MOST_POINTS = 15, 409
_FIRST_DAY = datetime(1900, 3, 1)
_BLANKS = "A blank value had too little data. The values hold noise, and so does noisy_count."
_RANGES = "19 times in 20, the true answer is from its lower to its upper end. A blank end is open."
_ERRORS = "19 times in 20, a value is within its tolerance of a true quantile that is within its rank_error."


def workbook_of(table: pa.Table, record: bytes) -> bytes:
    """`record` is the job's privacy record, as JSON."""
    from openpyxl import Workbook

    book = Workbook(write_only=True)
    header, rows, ranged = _side_by_side(table)
    for number, start in enumerate(range(0, len(rows) or 1, MAX_SHEET_ROWS - 1)):
        sheet = book.create_sheet(f"Quantiles {number + 1}" if number else "Quantiles")
        shown = rows[start : start + MAX_SHEET_ROWS - 1]
        lengths = [max(len(str(cell)) for cell in cells) for cells in zip(header, *shown[:1000], strict=True)]
        _fill(sheet, header, shown, [min(length + 3, 40) for length in lengths])
    facts = json.loads(record or "{}")
    guarantee = facts.get("guarantee", facts)  # A query of summaries has only a statement.
    notes = [
        ("How to read it", f"{_RANGES if ranged else _ERRORS} {_BLANKS}"),
        *((name, guarantee[name]) for name in ("epsilon", "delta", "privacy_unit") if name in guarantee),
        *((name, _words(given)) for name, given in facts.get("parameters", {}).items()),
        ("dpq_beam_version", facts.get("dpq_beam_version")),
    ]
    _fill(
        book.create_sheet("Guarantee"), ("Guarantee", guarantee.get("statement")), notes, (32, 90), wrap=True
    )
    saved = io.BytesIO()
    book.save(saved)
    return saved.getvalue()


def _words(given: Any) -> str:
    return ", ".join(map(_words, given)) if isinstance(given, list) else str(given)


def _side_by_side(table: pa.Table) -> tuple[list[str], list[list[Any]], bool]:
    """A header and rows in which each quantile has columns of its own, and whether they include ranges."""
    cells, names = table.to_pydict(), table.column_names
    if "quantile" not in cells:
        return names, [list(row) for row in zip(*cells.values(), strict=True)], True
    leading = names[: names.index("quantile")]
    ends = [name for end in RANGE_COLUMNS if (name := free_name(end, leading)) in cells]
    parts = ["value", *(ends or ("rank_error", "tolerance"))]
    # A value that had too little data is shown only on request, and must then be marked.
    if any(
        value is not None and fit is False
        for value, fit in zip(cells["value"], cells["supported"], strict=True)
    ):
        parts.append("supported")
    apart = {*leading, *parts, "quantile", "rank_error", "tolerance", "supported"}
    trailing = [name for name in names if name not in apart]
    if (column := free_name("column", leading)) in trailing:
        leading.append(trailing.pop(trailing.index(column)))
    quantiles = {quantile: place for place, quantile in enumerate(sorted(set(cells["quantile"])))}
    rows: dict[tuple[Any, ...], list[Any]] = {}
    for number, quantile in enumerate(cells["quantile"]):
        key, after = (tuple(cells[name][number] for name in side) for side in (leading, trailing))
        labels = [ROLLED_UP_LABEL if part is None else part for part in key]
        row = rows.setdefault(key, [*labels, *[None] * (len(parts) * len(quantiles)), *after])
        start = len(key) + len(parts) * quantiles[quantile]
        row[start : start + len(parts)] = [cells[name][number] for name in parts]
    zoned = {field.name for field in table.schema if getattr(field.type, "tz", None)}
    titles = {name: name + " (UTC)" * (name in zoned) for name in names}
    across = [f"{percentile(q)} {titles[name]}".replace(" value", "") for q in quantiles for name in parts]
    return [*map(titles.__getitem__, leading), *across, *trailing], list(rows.values()), bool(ends)


def _fill(
    sheet: Any,
    header: Sequence[Any],
    rows: Sequence[Sequence[Any]],
    widths: Sequence[int],
    *,
    wrap: bool = False,
) -> None:
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Alignment, Font
    from openpyxl.utils import get_column_letter

    def cell_of(content: Any, *, bold: bool = False) -> Any:
        cell = WriteOnlyCell(sheet, content := _fitted(content))
        if isinstance(content, str):
            # Neither loading the file nor editing the cell may turn a key such as =1+1 into a formula.
            cell.data_type, cell.number_format = "s", "@"
        if bold:
            cell.font = Font(name="Calibri", size=11, bold=True)
        if wrap:
            cell.alignment = Alignment(horizontal="left", vertical="top", wrap_text=True)
        return cell

    for place, width in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(place)].width = width
    sheet.freeze_panes = None if wrap else "A2"
    for number, row in enumerate([header, *rows], 1):
        cells = [cell_of(content, bold=number == 1) for content in row]
        if wrap:  # Not every program makes a row as tall as its wrapped text.
            lines = len(textwrap.wrap(str(row[-1]), widths[-1] - 15)) or 1
            sheet.row_dimensions[number].height = min(_LINE_POINTS * lines, _MOST_POINTS)
        elif number == 1 and rows:  # A name stands over its cells, and numbers keep to the right.
            for cell, below in zip(cells, rows[0], strict=True):
                cell.alignment = Alignment(horizontal="left" if isinstance(below, str) else "right")
        sheet.append(cells)


def _fitted(cell: Any) -> Any:
    """A cell that Excel holds exactly. It has no time zones, no early dates and only 15 digits."""
    if isinstance(cell, datetime):
        cell = cell.astimezone(UTC).replace(tzinfo=None) if cell.tzinfo else cell
        return cell if cell >= _FIRST_DAY else cell.isoformat()
    if isinstance(cell, int) and abs(cell) >= 10**_EXACT_DIGITS:
        return str(cell)
    if isinstance(cell, str):
        return _LIKE_AN_ESCAPE.sub("_x005F_", _UNFIT.sub(lambda found: ascii(found[0])[1:-1], cell))
    return cell
