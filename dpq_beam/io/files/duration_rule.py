"""The rule by which one cell is read as a duration, or as a time of day, which is the time since midnight."""

import re
from fractions import Fraction

from dpq_beam.io.files.number_rule import INT64_MAX, plain_characters
from dpq_beam.io.files.time_rule import NANOSECONDS

_SECONDS = {"d": 86400, "h": 3600, "m": 60, "s": 1}
_SPELLINGS = [
    re.compile(spelling, re.ASCII)
    for spelling in (
        # As in a spreadsheet, 07:05 is hours and minutes, and 07:05.3 is minutes and seconds.
        r"(?:(?P<d>-?\d+) days?,? \+?|(?P<sign>-))?(?P<h>\d+):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:[.,]\d+)?))?",
        r"(?P<sign>-)?(?P<m>\d+):(?P<s>[0-5]\d[.,]\d+)",
        r"(?P<h>0?[1-9]|1[0-2])(?::(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d))?)? ?(?P<half>[ap])\.?m\.?",
        # ISO 8601's PT3H10M5S, or 3h 10m 5s. An M before the T would be months, which have no fixed length.
        r"(?P<sign>-)?(?:p(?=[^m]*t|\d+d$))?(?=t?\d)(?:(?P<d>\d+)d ?)?t?(?:(?P<h>\d+)h ?)?"
        r"(?:(?P<m>\d+)m(?:in)? ?)?(?:(?P<s>\d+(?:[.,]\d+)?)s)?",
    )
]


def read_duration(text: str, unit: str | None) -> int | None:
    """The nanoseconds that a trimmed cell spells, or None. A bare number needs a `unit`."""
    text = plain_characters(text).lower()
    if unit and re.fullmatch(r"-?[0-9]+(\.[0-9]*)?", text):
        length = Fraction(text) * NANOSECONDS[unit]
    elif match := next(filter(None, (spelling.fullmatch(text) for spelling in _SPELLINGS)), None):
        found = match.groupdict()
        parts = {name: Fraction((found.get(name) or "0").replace(",", ".")) for name in _SECONDS}
        if found.get("half"):
            parts["h"] = parts["h"] % 12 + (12 if found["half"] == "p" else 0)
        seconds = sum((parts[name] * scale for name, scale in _SECONDS.items()), Fraction())
        length = seconds * (-(10**9) if found.get("sign") else 10**9)
    else:
        return None
    return max(-INT64_MAX, min(INT64_MAX, round(length)))
