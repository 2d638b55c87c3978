"""`dpq.CalendarWindows`, before the private transforms."""

from datetime import datetime
from zoneinfo import ZoneInfo

import apache_beam as beam
import pytest

import dpq_beam as dpq
from tests.transforms.running import counts, direct, globally, per_key, row, run, stream, timed

ZONE = "America/New_York"


def at(text):
    return datetime.fromisoformat(text).replace(tzinfo=ZoneInfo(ZONE)).timestamp()


@pytest.mark.parametrize(
    ("unit", "before", "start", "end"),
    [
        ("day", "2024-03-09", "2024-03-10", "2024-03-11"),  # It has 23 hours.
        ("week", "2024-10-21", "2024-10-28", "2024-11-04"),
        ("month", "2024-01-01", "2024-02-01", "2024-03-01"),
        ("quarter", "1969-07-01", "1969-10-01", "1970-01-01"),
        ("year", "2023-01-01", "2024-01-01", "2025-01-01"),
    ],
)
def test_each_row_is_released_in_the_window_of_its_local_date(unit, before, start, end):
    before, start, end = map(at, (before, start, end))
    source = timed([(start - 1, 1), (start, 1), (end - 1, 1), (end, 1)])
    steps = beam.WindowInto(dpq.CalendarWindows(unit, ZONE)), globally(public_windows=(before, end))
    found = {output.window: output.element.noisy_count for output in run(direct(), source, *steps)}
    assert found == {(before, start): 1, (start, end): 2}


def test_a_unit_is_held_to_its_months(batch_options):
    rows = [(at(f"2024-{month:02}-15"), row("ann")) for month in range(1, 13)]
    year = at("2024-01-01"), at("2025-01-01")
    private = per_key(public_partitions=["a"], public_windows=year, max_windows_contributed=2)
    outputs = run(batch_options, timed(rows), beam.WindowInto(dpq.CalendarWindows("month", ZONE)), private)
    assert sorted(counts(outputs).values()) == [0] * 10 + [1, 1]


def test_a_stream_closes_each_month_at_its_own_end(stream_options):
    january, february = at("2024-01-01"), at("2024-02-01")
    source = stream(
        [(january, row("a"))],
        february - 1,
        [(february - 1, row("b"))],
        february,
        [(february - 1, row("late")), (february, row("c")), (february, row("d")), (february, row("a"))],
    )
    private = per_key(delta=1e-9, max_windows_contributed=2)
    outputs = run(stream_options, source, beam.WindowInto(dpq.CalendarWindows("month", ZONE)), private)
    assert counts(outputs) == {(january, "a"): 2, (february, "a"): 3}


def test_a_subclass_is_refused():
    class Shifted(dpq.CalendarWindows):
        pass

    with pytest.raises(ValueError, match="Shifted windows may depend on the data"):
        run(direct(), timed([(0, 1)]), beam.WindowInto(Shifted("day")), globally(delta=1e-9))


def test_wrong_arguments_and_rows_without_times_are_explained():
    with pytest.raises(ValueError, match="one of day, week, month, quarter, year"):
        dpq.CalendarWindows("fortnight")
    with pytest.raises(ValueError, match="Europe/Paris"):
        dpq.CalendarWindows("day", "Paris")
    with pytest.raises(Exception, match="need each element's timestamp"):
        run(direct(), [1], beam.WindowInto(dpq.CalendarWindows("day")))
