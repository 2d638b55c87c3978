"""How much rank uncertainty a summary of `n` values may have."""

from fractions import Fraction


def slack(count: int, alpha: Fraction) -> Fraction:
    """`w(n)`: with `x = αn`, the curve `x·log₂x / 12` drawn as straight pieces and capped at `2x`.

    It depends on `n` alone, `w(a) + w(b) ≤ w(a + b)`, and it grows by at most `slack_growth` a value.
    Greenwald and Khanna's own `2αn` leaves a merge no room, so their summary grows with the merge tree.
    """
    scaled, unit = alpha.numerator * count, alpha.denominator
    if scaled < unit:
        return Fraction(0)
    doublings = (scaled // unit).bit_length() - 1
    twelfths = doublings * scaled + 2 * (scaled - (unit << doublings))
    return Fraction(min(24 * scaled, twelfths), 12 * unit)


def slack_growth(alpha: Fraction) -> Fraction:
    """`λ`: the most that one more value adds to the slack."""
    return alpha * 25 / 12
