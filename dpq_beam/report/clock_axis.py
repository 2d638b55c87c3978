"""A plot's axis of durations or times of day, which matplotlib lacks. Its numbers are seconds."""

import math
from datetime import timedelta
from typing import Any

# The seconds between the ticks of an axis of durations or times of day.
_CLOCK_STEPS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200)
_MOST_TICKS = 7


def mark_as_clock(axis: Any) -> None:
    """Labels an axis of seconds as hours:minutes:seconds, or with a unit where that would not be readable."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    least_step = (high - low) / _MOST_TICKS
    if least_step < 0.5 and max(-low, high) < 60:
        axis.set_major_formatter(ticker.EngFormatter("s"))
        return
    if least_step >= 0.5:
        days = 86_400 * math.ceil(least_step / 86_400)
        axis.set_major_locator(
            ticker.MultipleLocator(next((s for s in _CLOCK_STEPS if s >= least_step), days))
        )
    axis.set_major_formatter(lambda seconds, _: "-" * int(seconds < 0) + _clock(abs(seconds)))


def _clock(seconds: float) -> str:
    text = str(timedelta(seconds=seconds))
    return text.rstrip("0") if "." in text else text.removesuffix(", 0:00:00")
