"""Times and durations as whole nanoseconds, which is how a grid holds them."""

from datetime import UTC, date, datetime, time, timedelta
from typing import Any, Literal

import numpy as np

from dpq_beam.sketch.exact import exact

Kind = Literal["number", "time", "local time", "duration", "time of day"]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_NANOSECONDS_IN = {"W": 604_800 * 10**9, "D": 86_400 * 10**9, "h": 3_600 * 10**9, "m": 60 * 10**9}
_NANOSECONDS_IN |= {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}


def kind_of(value: object) -> Kind:
    """A local time is one without a time zone. It is counted as if it were in UTC."""
    if isinstance(value, timedelta | np.timedelta64):
        return "duration"
    if isinstance(value, date | np.datetime64):
        return "time" if getattr(value, "tzinfo", None) else "local time"
    return "time of day" if isinstance(value, time) else "number"


def nanoseconds(value: Any) -> int:
    """A duration's length, a time's distance from 1970, or a time of day's from midnight."""
    if isinstance(value, time):
        if value.tzinfo:
            raise TypeError("A time of day must have no time zone. Remove it, with replace(tzinfo=None).")
        value = datetime.combine(_EPOCH, value)
    if isinstance(value, np.datetime64 | np.timedelta64):
        ticks, tick = ticks_of(np.asarray(value))
        return int(ticks) * tick
    if isinstance(value, timedelta):
        return value // _MICROSECOND * 1000 + getattr(value, "nanoseconds", 0)  # pandas keeps more digits
    if not isinstance(value, datetime):
        value = datetime(value.year, value.month, value.day)
    return nanoseconds((value if value.tzinfo else value.replace(tzinfo=UTC)) - _EPOCH)


def microseconds(name: str, moment: Any) -> int:
    """A time given as a datetime, a Beam `Timestamp` or seconds since 1970."""
    if hasattr(moment, "micros"):
        return int(moment.micros)
    if kind_of(moment) == "time of day":
        raise TypeError(f"{name} needs a date as well as the time of day {moment}.")
    count = round(exact(name, moment) * 10**6) if kind_of(moment) == "number" else nanoseconds(moment) // 1000
    if abs(count) * 1000 >= 2**63:
        raise ValueError(f"{name} must be from the year 1678 to 2261, not {moment}. Numbers count seconds.")
    return count


def ticks_of(times: Any) -> tuple[Any, int]:
    """A numpy array of times or durations as integers, and the nanoseconds in one of them."""
    unit, multiple = np.datetime_data(times.dtype)
    if unit in _NANOSECONDS_IN:
        return times.astype(np.int64), _NANOSECONDS_IN[unit] * multiple
    return ticks_of(times.astype(f"{times.dtype.kind}8[{'D' if unit in ('Y', 'M') else 'ns'}]"))


def from_nanoseconds(count: int, kind: Kind, *, fine: bool = False) -> Any:
    """Python's own types, or numpy's where `fine` asks for digits below a microsecond."""
    if fine:
        return np.timedelta64(count, "ns") if kind == "duration" else np.datetime64(count, "ns")
    length = timedelta(microseconds=count // 1000)
    if kind == "duration":
        return length
    if kind == "time of day":
        return (_EPOCH + length).time()
    return _EPOCH + length if kind == "time" else _EPOCH.replace(tzinfo=None) + length


def as_written(cell: Any) -> Any:
    """A cell for an output that has no types for time: times become ISO 8601 text, and durations seconds."""
    if kind_of(cell) == "duration":
        return nanoseconds(cell) / 10**9
    if isinstance(cell, date | time):
        return cell.isoformat()
    return str(cell) if isinstance(cell, np.datetime64) else cell
