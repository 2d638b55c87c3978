"""`plot_quantiles`, on tables written by hand, so that every mark's place is known."""

import io
import math
from datetime import UTC, datetime, timedelta

import pandas as pd
import pyarrow as pa
import pytest

import dpq_beam as dpq

COLUMNS = ["k", "quantile", "value", "supported", "noisy_count", "lower", "upper"]


def results(*rows, columns=COLUMNS):
    return pa.Table.from_pylist([dict(zip(columns, row, strict=True)) for row in rows])


def marks(axes, marker, side=0):
    found = (number for line in axes.lines if line.get_marker() == marker for number in line.get_data()[side])
    return sorted(number for number in found if not math.isnan(number))


def names(axes):
    return [label.get_text() for label in axes.get_yticklabels()]


@pytest.mark.parametrize("kind", [pa.table, pa.Table.to_pandas])
def test_closed_ends_are_capped_and_open_ones_reach_past_everything(kind):
    table = results(
        ("closed", 0.5, 10, True, 900, 8, 50),
        ("open", 0.5, 20, True, 90, 15, None),
        ("blank", 0.5, None, False, 9, 30, None),
        ("unsupported", 0.5, 999, False, 1, None, None),
    )
    figure = dpq.plot_quantiles(kind(table), measured="pay", guarantee="Private.")
    (axes,) = figure.axes
    assert names(axes) == ["closed", "open", "blank"]
    assert (marks(axes, "o"), marks(axes, "|"), marks(axes, "<")) == ([10, 20], [8, 15, 30, 50], [])
    assert [50 < tip < axes.get_xlim()[1] for tip in marks(axes, ">")] == [True, True]
    assert figure.get_suptitle() == "Private quantiles of pay by k"
    assert figure.get_supxlabel().endswith("Left out as unsupported: unsupported p50.\nPrivate.")
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_method_without_ranges_has_no_open_ends():
    figure = dpq.plot_quantiles(results(("a", 0.5, 10, True, 900), columns=COLUMNS[:5]))
    assert (marks(figure.axes[0], "o"), marks(figure.axes[0], ">"), figure.get_supxlabel()) == ([10], [], "")


def test_each_column_and_each_grouping_has_its_panel():
    keys = [("x", "y"), ("x", None), (None, None)]
    rows = [
        (*key, 0.5, value + place, True, 9, None, None, column)
        for place, key in enumerate(keys)
        for column, value in (("in", 10), ("out", 20))
    ]
    # A key may have the name of one of our columns, which then gives way.
    figure = dpq.plot_quantiles(results(*rows, columns=["column", *COLUMNS, "column_"]))
    assert [marks(axes, "o") for axes in figure.axes] == [[12], [22], [11], [21], [10], [20]]
    assert [names(axes) for axes in figure.axes[::2]] == [["(all)"], ["x"], ["x, y"]]
    assert [axes.get_xlabel() for axes in figure.axes[-2:]] == ["in", "out"]


def test_a_line_over_time_stops_at_a_missing_window_even_in_a_table_read_from_csv():
    days = [datetime(2024, 1, day, tzinfo=UTC) for day in (1, 2, 4)]
    rows = [("a", day, day + timedelta(1), 0.5, day.day, True, 9, 0, 9) for day in days]
    table = results(*rows, columns=["k", "window_start", "window_end", *COLUMNS[1:]])
    (axes,) = dpq.plot_quantiles(pd.read_csv(io.StringIO(table.to_pandas().to_csv(index=False)))).axes
    assert list(axes.lines[0].get_ydata()) == pytest.approx([1, 2, math.nan, 4], nan_ok=True)
    assert marks(axes, "o", side=1) == [1, 2, 4]


@pytest.mark.parametrize("windows", [[], ["window_start", "window_end"]])
def test_an_empty_table_is_an_empty_figure(windows):
    assert dpq.plot_quantiles(pd.DataFrame(columns=["k", *windows, *COLUMNS[1:]]))._repr_png_()


def test_times_are_drawn_on_an_axis_of_dates():
    low, middle, high = (datetime(year, 1, 1) for year in (1990, 2000, 2010))
    figure = dpq.plot_quantiles(results(("a", 0.5, middle, True, 9, low, high)))
    assert "2000" in [label.get_text() for label in figure.axes[0].get_xticklabels()]


def test_other_tables_are_refused():
    with pytest.raises(ValueError, match="not a table of results"):
        dpq.plot_quantiles(pa.table({"pay": [1]}))
    with pytest.raises(TypeError, match="not list"):
        dpq.plot_quantiles([1])
