"""Windows as people name them: "month", "1h30m" or a timedelta."""

import re
from collections.abc import Mapping
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import Any, get_args

from dpq_beam.privacy.domain.windows import CalendarUnit, CalendarWindows, RegularWindows, Windows
from dpq_beam.privacy.domain.zones import named_zone

CALENDAR: dict[str, CalendarUnit] = {unit: unit for unit in get_args(CalendarUnit)}
CALENDAR |= {"1mo": "month", "1month": "month"}
LENGTH_PART = r"([0-9]+(?:\.[0-9]+)?) *([a-z]+) *"

_MICROSECONDS_IN = {
    unit: microseconds
    for units, microseconds in (
        ("us", 1),
        ("ms", 10**3),
        ("s sec secs second seconds", 10**6),
        ("m min mins minute minutes", 60 * 10**6),
        ("h hr hour hours", 3600 * 10**6),
        ("d day days", 86_400 * 10**6),
        ("w week weeks", 7 * 86_400 * 10**6),
    )
    for unit in units.split()
}
_LONGEST = 100 * 365 * 86_400 * 10**6
# In a time zone, a day is not always 24 hours long.
_ZONED: dict[Any, CalendarUnit] = {"1d": "day", "1w": "week", timedelta(1): "day", timedelta(7): "week"}


def length_of(name: str, given: str | timedelta) -> int:
    """A timedelta, or text such as `90s` or `1h30m`, in microseconds."""
    if isinstance(given, timedelta):
        total = given // timedelta(microseconds=1)
    elif isinstance(given, str) and given.strip() == "0":
        total = 0
    else:
        is_spelled = isinstance(given, str) and re.fullmatch(f"(?:{LENGTH_PART})+", given.strip())
        parts = re.findall(LENGTH_PART, given) if is_spelled else []
        if not parts or any(unit not in _MICROSECONDS_IN for _, unit in parts):
            raise ValueError(f"{name} takes a length such as 500ms, 30s, 10m, 1h or 7d, not {given!r:.60}.")
        total = int(sum(Decimal(amount) * _MICROSECONDS_IN[unit] for amount, unit in parts))
    if total > _LONGEST:
        raise ValueError(f"{name} must be at most a hundred years, not {given!r:.60}.")
    return total


def windows_named(
    window: str | timedelta, period: str | timedelta | None, timezone: str | None, *, dashes: str = ""
) -> Windows:
    """Calendar windows, fixed ones or, with a `period`, sliding ones. `dashes` lead the names in errors."""
    window = window.strip() if isinstance(window, str) else window
    unit = CALENDAR.get(window.lower()) if isinstance(window, str) else None
    if timezone is not None and period is None:
        unit = unit or _ZONED.get(window)
    if unit is None:
        size = length_of(f"{dashes}window", window)
        step = size if period is None else length_of(f"{dashes}period", period)
        if size <= 0 or step <= 0:
            raise ValueError(f"{dashes}window and {dashes}period must be longer than 0.")
        return RegularWindows(size, step)
    if period is not None:
        raise ValueError(
            f"Calendar windows cannot slide. Remove {dashes}period, or give a length such as 7d."
        )
    if timezone and timezone[0] in "+-":
        raise ValueError(
            f"Calendar windows need {dashes}timezone as a name, such as Asia/Kolkata, not {timezone}."
        )
    return CalendarWindows(unit, timezone or "UTC")


def with_local_span(options: Mapping[str, Any], timezone: str | None) -> dict[str, Any]:
    """The options, with the ends of `public_windows` in `timezone` unless they have their own.

    An end may be ISO 8601 text.
    """
    zone = UTC if timezone is None else named_zone(timezone)

    def local(end: Any) -> Any:
        end = datetime.fromisoformat(end) if isinstance(end, str) else end
        if not isinstance(end, date) or getattr(end, "tzinfo", None):
            return end
        return (end if isinstance(end, datetime) else datetime(end.year, end.month, end.day)).replace(
            tzinfo=zone
        )

    ends = options.get("public_windows")
    return (
        {**options, "public_windows": tuple(map(local, ends))}
        if isinstance(ends, tuple | list)
        else {**options}
    )
