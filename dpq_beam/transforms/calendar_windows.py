"""`CalendarWindows`: days, weeks, months, quarters and years, for Beam's `WindowInto`."""

from functools import lru_cache

from apache_beam.coders import coders
from apache_beam.transforms.window import IntervalWindow, NonMergingWindowFn, WindowFn
from apache_beam.utils.timestamp import Timestamp

from dpq_beam.privacy.domain import windows

_DAY = 86_400 * 10**6
# Times beyond this many microseconds from 1970 have no count of nanoseconds in 64 bits.
_FARTHEST = 2**63 // 1000


class CalendarWindows(NonMergingWindowFn):
    """Each day, week (from Monday), month, quarter or year, from midnight to midnight in a time zone.

    >>> rows | beam.WindowInto(CalendarWindows("month", timezone="America/New_York"))

    The edges follow the calendar and daylight saving, and never the data, so the private transforms accept
    these windows. They refuse a subclass.
    """

    def __init__(self, unit: windows.CalendarUnit, timezone: str = "UTC") -> None:
        self.calendar = windows.CalendarWindows(unit, timezone)

    def assign(self, context: WindowFn.AssignContext) -> list[IntervalWindow]:
        if abs(time := Timestamp.of(context.timestamp).micros) > _FARTHEST:
            raise ValueError(
                "Calendar windows need each element's timestamp, from the year 1678 to 2261. Give it with "
                "beam.window.TimestampedValue, in seconds since 1970, before WindowInto."
            )
        return [place_in(self.calendar, time)[1]]

    def get_window_coder(self) -> coders.Coder:
        return coders.IntervalWindowCoder()

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(self.calendar)


def place_in(calendar: windows.Windows, time: int) -> tuple[int, IntervalWindow]:
    """The number and the window of one time, in microseconds."""
    return next((number, window) for end, number, window in _of_day(calendar, time // _DAY) if time < end)


@lru_cache(maxsize=1 << 14)
def _of_day(calendar: windows.Windows, day: int) -> list[tuple[int, int, IntervalWindow]]:
    """The windows that a day in UTC touches, with their ends and numbers. Time zones are slow to look up."""
    found = []
    for number in range(calendar.period(day * _DAY), calendar.period((day + 1) * _DAY - 1) + 1):
        start, end = calendar.span(number)
        found.append((end, number, IntervalWindow(Timestamp(micros=start), Timestamp(micros=end))))
    return found
