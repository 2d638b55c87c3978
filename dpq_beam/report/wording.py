"""An answer and its range in a few characters, for people to read."""

import math
from datetime import timedelta
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal
from typing import Any

from dpq_beam.privacy.domain.times import as_written


def percentile(quantile: float) -> str:
    return f"p{quantile * 100:g}"


def with_range(value: Any, lower: Any, upper: Any) -> str:
    """Such as `41,200 (38,900 to 44,100)`, or `above 140` where only that end is known.

    The ends are rounded outward, to about two digits of the range's width.
    """
    known = [cell for cell in (value, lower, upper) if cell is not None]
    place = None
    if known and all(isinstance(cell, int | float) for cell in known):
        scale = (max(known) - min(known)) or abs(known[0]) / 10
        place = Decimal(10) ** (math.floor(math.log10(scale)) - 1) if scale else None
    middle = _spelled(value, place, ROUND_HALF_EVEN)
    low, high = _spelled(lower, place, ROUND_FLOOR), _spelled(upper, place, ROUND_CEILING)
    span = f"{low} to {high}" if low and high else f"above {low}" if low else f"below {high}" if high else ""
    if middle:
        return f"{middle} ({span})" if span else middle
    return f"({span})" if span else ""


def _spelled(cell: Any, place: Decimal | None, rounding: str) -> str:
    if cell is None:
        return ""
    if isinstance(cell, timedelta):
        return f"-{-cell}" if cell < timedelta(0) else str(cell)
    if not isinstance(cell, int | float):
        return str(as_written(cell)).replace("+00:00", "Z")
    number = Decimal(str(cell))
    if place:
        number = (number / place).to_integral_value(rounding) * place
    return f"{number.normalize() + 0:,f}"
