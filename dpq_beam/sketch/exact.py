"""Checks of the numbers that users pass, which give them back as exact rationals."""

import numbers
from decimal import Decimal
from fractions import Fraction


def exact(name: str, number: object) -> Fraction:
    """A finite number as it was typed: 0.1 is one tenth, not the nearest float."""
    if isinstance(number, bool) or not isinstance(number, numbers.Real | Decimal):
        raise TypeError(f"{name} must be a number, not {number!r}.")
    try:
        return Fraction(str(number))
    except ValueError:
        raise ValueError(f"{name} must be finite, not {number}.") from None


def exact_quantile(quantile: object) -> Fraction:
    checked = exact("A quantile", quantile)
    if not 0 <= checked <= 1:
        hint = f" For that percentile, use {float(checked / 100)}." if 1 < checked <= 100 else ""
        raise ValueError(f"A quantile must be between 0 and 1, not {quantile}.{hint}")
    return checked


def exact_alpha(alpha: object) -> Fraction:
    checked = exact("alpha", alpha)
    if not 0 <= checked < 1:
        raise ValueError(f"alpha must be at least 0 and below 1, such as 1e-4, not {alpha}.")
    # Bytes store alpha as a float, so it must come back from one unchanged.
    return Fraction(str(float(checked)))
