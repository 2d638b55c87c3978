"""Excel workbooks, as people keep them."""

import io
import zipfile
from datetime import date, datetime, time, timedelta

import openpyxl
import pytest

from dpq_beam.io.errors import DataError, UsageError
from dpq_beam.io.files import workbook
from dpq_beam.io.files.columns import WantedColumns

SHEET = "xl/worksheets/sheet1.xml"
CLEAN = [["k", "v"], ["a", 1.234], ["b", 2]]
ROWS = [(1.234, "a"), (2.0, "b")]


def saved(rows=None, hidden=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, cells in (sheets or {"Pay": rows}).items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in cells:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


def edited(content, old, new, method=zipfile.ZIP_DEFLATED):
    with (
        zipfile.ZipFile(io.BytesIO(content)) as before,
        zipfile.ZipFile(out := io.BytesIO(), "w", method) as after,
    ):
        assert old in before.read(SHEET)
        for name in before.namelist():
            after.writestr(name, before.read(name).replace(old, new) if name == SHEET else before.read(name))
    return out.getvalue()


@pytest.mark.parametrize(
    "rows",
    [
        CLEAN,
        [["Pay in 2024"], [], ["v"], *CLEAN],
        [[None, *row] for row in CLEAN],
        [[" K", "V\n"], ["a ", 1.234], [], [" ", None], ["b", "$2"]],
        [*CLEAN, ["Total", 3.234]],
        [*CLEAN[:2], ["Subtotal", 1.234], CLEAN[0], CLEAN[2]],
        [CLEAN[0], [*CLEAN[1], None, "Total"], [*CLEAN[2], "a note"]],
    ],
)
def test_titles_totals_and_notes_do_not_change_the_rows(read, rows):
    assert [row for row in read(saved(rows), name="pay.xlsx").rows if any(row)] == ROWS


def test_too_small_a_stated_range_loses_no_rows(read):
    assert read(edited(saved(CLEAN), b'ref="A1:B3"', b'ref="A1:A2"')).rows == ROWS


@pytest.mark.parametrize(("mark", "other"), [(",", 1234.0), (".", 1.234)])
def test_the_decimal_mark_is_only_for_cells_that_hold_text(read, mark, other):
    rows = [*CLEAN, ["c", "1.234"], ["d", -1.5e-7], ["e", 1e300]]
    assert [v for v, _ in read(saved(rows), decimal_mark=mark).rows] == [1.234, 2, other, -1.5e-7, 1e300]


def test_each_cell_is_read_by_its_own_type(read):
    cells = [(7, 1), ("7", "x"), (7.5, "#DIV/0!"), ('a,"\nb', "=1+1"), (date(2024, 1, 31), 2), (True, 3)]
    found = read(saved([CLEAN[0], *cells]))
    assert found.rows == [
        (1, "7"),
        (None, "7"),
        (None, "7.5"),
        (None, 'a," b'),
        (2, "2024-01-31"),
        (3, "TRUE"),
    ]
    assert found.tally["unreadable:v"] == 1


def test_dates_and_durations(read):
    rows = [["t", "d"], [datetime(1970, 2, 1, 1), time(0, 1)], ["01/02/1970 01:00", timedelta(days=2)]]
    columns = WantedColumns(times=["t"], durations=["d"])
    found = read(saved(rows), columns, date_order="dmy", timezone="Europe/Paris")
    assert found.rows == [(31 * 86_400 * 10**9, seconds * 10**9) for seconds in (60, 2 * 86_400)]
    with pytest.raises(DataError, match="--date-order"):
        read(saved(rows), columns)


def test_what_the_rows_could_settle_is_listed(read):
    assert read(saved(CLEAN)).splits[0].taken == ("header_row", "decimal_mark")
    assert read(saved(CLEAN), header_row=1, decimal_mark=".").splits[0].taken == ()


def test_a_sheet_must_be_named_unless_only_one_visible_sheet_has_the_columns(read):
    assert read(saved(About=[["Pay, by k"]], Pay=CLEAN, Blank=[])).rows == ROWS
    with pytest.raises(UsageError, match="none of its sheets"):
        read(saved(About=[["Pay"]], Blank=[]))
    sheets = {"Notes": [["k", "v"], ["z", 9]], "Pay 2024": CLEAN}
    assert (
        read(saved(**sheets), sheet="pay 2024").rows == read(saved(hidden=["Notes"], **sheets)).rows == ROWS
    )
    with pytest.raises(UsageError, match="--sheet: 'Notes', 'Pay 2024'"):
        read(saved(**sheets))
    with pytest.raises(UsageError, match="Did you mean 'Pay 2024'"):
        read(saved(**sheets), sheet="Pay 2025")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"</sheetData>", b"<row/>" * 10**6 + b"</sheetData>", "100 times its size"),
        (b'<row r="3"', b'<row r="999999999"', "1,048,576 rows"),
        (b"</sheetData>", b"", "damaged"),
        (b"<v>2</v>", b"<v>two</v>", "damaged"),
    ],
    ids=["swollen", "far row", "cut short", "bad cell"],
)
def test_a_swollen_or_damaged_workbook_is_refused(read, old, new, message):
    with pytest.raises(DataError, match=message):
        read(edited(saved(CLEAN), old, new))


@pytest.mark.parametrize(
    ("limit", "message"),
    [("MAX_WORKBOOK_BYTES", "unpacks to more than"), ("MAX_SHEET_CELLS", "cells, the limit")],
)
def test_a_workbook_past_a_limit_is_refused(read, monkeypatch, limit, message):
    monkeypatch.setattr(workbook, limit, 3)
    with pytest.raises(DataError, match=message):
        read(saved(CLEAN))


def test_an_empty_sheet_and_a_wrong_format_are_named(read):
    with pytest.raises(DataError, match="nothing but blanks"):
        read(saved([]))
    with pytest.raises(DataError, match=r"is an \.xlsx"):
        read(saved(CLEAN), kind="csv")
    with pytest.raises(DataError, match=r"is no \.xlsx"):
        read("k,v\na,1\n", kind="xlsx")
