"""The rule by which one cell is read as a number."""

import re
from decimal import Decimal

from dpq_beam.io.errors import DataError, quoted
from dpq_beam.io.files.limits import MAX_VALUE_CHARACTERS

INT64_MIN, INT64_MAX = -(2**63), 2**63 - 1

# NFKC would do this too, but it also reads 10² as 102.
_PLAIN_CHARACTERS = {
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},
    **dict.fromkeys(map(ord, "\u2212\u2013\u2010\u2011"), ord("-")),
    **dict.fromkeys(map(ord, "\u00a0\u2009\u202f\u3000"), ord(" ")),
    ord("\u2019"): ord("'"),
}
_CURRENCY = (
    "(?:(?:US|CA|AU|NZ|HK|MX|[ACRS])?[$]|[£¥€\u20a0-\u20c0\uffe1\uffe5\uffe6฿円元]|zł|Kč|kr\\.?"
    "|USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|INR|SEK|NOK|DKK|PLN|CZK|BRL|MXN|ZAR)"
)
_DECORATED = re.compile(
    rf"(?P<before>[+-]?) ?(?:{_CURRENCY} *)?(?P<inside>[+-]?)(?P<bracket>\()?(?:{_CURRENCY} *)?"
    rf"(?P<digits>[0-9.,](?:[0-9.,' ]*[0-9.,])?)(?P<exponent>[eE][+-]?[0-9]+)?"
    rf"(?: *{_CURRENCY})?(?(bracket)\))(?P<after>-?)"
)
_INFINITY = re.compile(r"([+-]?)(?:inf|infinity|∞)", re.IGNORECASE | re.ASCII)


def _digits(mark: str, group: str) -> re.Pattern[str]:
    western = rf"[1-9][0-9]{{0,2}}(?P<group>[{group}' ])[0-9]{{3}}(?:(?P=group)[0-9]{{3}})*"
    indian = rf"[1-9][0-9]?(?:[{group}][0-9]{{2}})+[{group}][0-9]{{3}}" if group == "," else "(?!)"
    return re.compile(rf"(?P<whole>[0-9]*|{western}|{indian})(?:[{mark}](?P<fraction>[0-9]*))?")


_DIGITS = {".": _digits(".", ","), ",": _digits(",", ".")}


def plain_characters(text: str) -> str:
    """`text` with full-width digits, typeset minus signs and no-break spaces in ASCII."""
    return text if text.isascii() else text.translate(_PLAIN_CHARACTERS)


def read_number(text: str, decimal_mark: str | None) -> Decimal | None:
    """The exact number that a trimmed cell spells, or None.

    Raises:
        DataError: There is no decimal mark to go by, and the two give different numbers.
    """
    if decimal_mark is None:
        point, comma = read_number(text, "."), read_number(text, ",")
        if point is not None and comma is not None and point != comma:
            raise ambiguous_number(text)
        return comma if point is None else point
    if len(text) > MAX_VALUE_CHARACTERS:
        return None
    text = plain_characters(text)
    if not (parts := _DECORATED.fullmatch(text)):
        infinity = _INFINITY.fullmatch(text)
        return Decimal(infinity[1] + "Infinity") if infinity else None
    signs = parts["before"] + parts["inside"] + parts["after"] + ("-" if parts["bracket"] else "")
    digits = _DIGITS[decimal_mark].fullmatch(parts["digits"])
    if len(signs) > 1 or not digits or not (digits["whole"] or digits["fraction"]):
        return None
    # An exponent this large gives zero or infinity either way, and Decimal refuses the largest.
    exponent = max(-9999, min(9999, int(parts["exponent"][1:]))) if parts["exponent"] else 0
    return Decimal(f"{signs}0{re.sub('[^0-9]', '', digits['whole'])}.{digits['fraction'] or ''}e{exponent}")


def nearest_int64(number: Decimal) -> int:
    """Rounds half to even. Numbers out of range stop at its ends, as they would at a grid's."""
    return INT64_MAX if number > INT64_MAX else INT64_MIN if number < INT64_MIN else round(number)


def ambiguous_number(text: str) -> DataError:
    return DataError(
        f"{quoted(text)} is {read_number(text, '.')} with a decimal point and {read_number(text, ',')} "
        "with a decimal comma. Say which with --decimal-mark . or --decimal-mark ,"
    )
