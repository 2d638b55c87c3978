"""What a reader or writer raises. Messages may quote the data: they are the operator's, and not private."""

import difflib
from collections.abc import Iterable


class DataError(ValueError):
    """The data is bad or damaged. The message names the file, the cause and the fix."""


class UsageError(ValueError):
    """The request is wrong: no such file, an unknown column, a bad option."""


def printable(text: str, limit: int = 300) -> str:
    """`text` cut short, with everything that could steer a terminal escaped."""
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[:limit])
    return shown + "..." if len(text) > limit else shown


def quoted(text: str | bytes, limit: int = 60) -> str:
    """A cell or a name from a user's file, fit to stand in a message."""
    if isinstance(text, bytes):
        text = text[: 4 * limit + 4].decode("utf-8", "backslashreplace")
    return f"'{printable(text, limit)}'"


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence, led by a space, that suggests the closest of `choices`; empty if none is close."""
    by_folded = {choice[:100].casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word[:100].casefold(), by_folded, n=1)
    return f" Did you mean {quoted(by_folded[close[0]])}?" if close else ""
