"""Settles a file's decimal mark and date order from its first rows."""

import dataclasses
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence

import pyarrow as pa

from dpq_beam.io.errors import DataError, quoted
from dpq_beam.io.files.columns import WantedColumns
from dpq_beam.io.files.conversion import is_spelled, matches
from dpq_beam.io.files.format import DATE_ORDERS, FileFormat
from dpq_beam.io.files.number_rule import ambiguous_number, read_number
from dpq_beam.io.files.text_rule import decode_cell, tidy
from dpq_beam.io.files.time_rule import ambiguous_date, read_time

_ENOUGH_VOTES = 100
# Fewer cells than this may be slips, which must not decide how many others are read.
_CONVINCING = 3


@dataclasses.dataclass
class _Poll:
    """How many cells only one of two readings fits, and the cells that both fit with different results."""

    votes: Counter[str] = dataclasses.field(default_factory=Counter)
    examples: dict[str, str] = dataclasses.field(default_factory=dict)
    ambiguous: list[str] = dataclasses.field(default_factory=list)

    def winner(self, flag: str) -> str | None:
        """A few odd cells are outvoted, and will be unreadable. More than that is a mixed file."""
        ranked = self.votes.most_common()
        if len(ranked) == 2 and ranked[1][1] >= min(ranked[0][1], max(2, ranked[0][1] // 10)):
            both = " and ".join(
                f"{quoted(text)} needs {flag} {choice}" for choice, text in self.examples.items()
            )
            raise DataError(f"it mixes two conventions: {both}. Pass one, and the others' cells are skipped.")
        if not ranked:
            return None
        choice, votes = ranked[0]
        return choice if votes >= _CONVINCING or 0 < len(self.ambiguous) <= 10 * votes else None


def _poll(cells: Iterable[str], choices: Sequence[str], read: Callable[[str, str], object]) -> _Poll:
    poll = _Poll()
    for text in cells:
        readings = {choice: value for choice in choices if (value := read(text, choice)) is not None}
        if len(readings) == 1:
            (choice,) = readings
            poll.votes[choice] += 1
            poll.examples.setdefault(choice, text)
            if poll.votes.total() >= _ENOUGH_VOTES:
                break
        elif len(set(readings.values())) == 2:
            poll.ambiguous.append(text)
    return poll


def _spelled(columns: Iterable[pa.Array], pattern: str) -> Iterator[str]:
    """The distinct cells that match, as text."""
    for cells in columns:
        if pa.types.is_dictionary(cells.type):
            cells = cells.dictionary
        if is_spelled(cells.type):
            cells = cells.cast(pa.binary())
            for raw in cells.filter(matches(cells, pattern)).unique().to_pylist():
                yield tidy(decode_cell(raw, strict=False) or "")


def settle_conventions(
    format: FileFormat,
    columns: WantedColumns,
    sample: Sequence[pa.Array],
    others: Callable[[], Sequence[pa.Array]],
) -> FileFormat:
    """`format` with what the sample shows. What stays None is judged cell by cell, and may then be an error.

    Args:
        format: With the separator settled, if the file has one.
        columns: The wanted columns.
        sample: Their first cells.
        others: Gives the file's other columns, which are consulted only if the wanted ones leave a doubt.
    """
    by_role = list(zip(columns.roles.values(), sample, strict=True))
    numbers = [cells for role, cells in by_role if role in ("numbers", "integers")]
    times = [cells for role, cells in by_role if role == "times"]
    return dataclasses.replace(
        format,
        decimal_mark=format.decimal_mark or _decimal_mark(numbers, others, format.separator),
        date_order=format.date_order or _date_order(times),
    )


def _decimal_mark(
    numbers: Sequence[pa.Array], others: Callable[[], Sequence[pa.Array]], separator: str | None
) -> str | None:
    # Where commas separate, as in JSON too, a point is the decimal mark unless the cells show otherwise.
    point_is_usual = separator in (",", None)
    poll = _poll(_spelled(numbers, "[.,]"), ".,", read_number)
    if mark := poll.winner("--decimal-mark"):
        return mark
    if not poll.ambiguous:
        return "." if point_is_usual and not poll.votes[","] else None
    if point_is_usual:
        # Among whole numbers of up to three digits, "1,234" is their larger neighbour.
        has_comma = any("," in text for text in poll.ambiguous)
        if not has_comma or (
            any(_spelled(numbers, r"^\D*\d{1,3}\D*$")) and not any(_spelled(numbers, r"\d{4}"))
        ):
            return "."
    elsewhere = _poll(_spelled(others(), r"^ *-?[\d.,]*[.,]\d+ *$"), ".,", read_number).votes
    if len(elsewhere) == 1 and elsewhere.total() >= _CONVINCING:
        return next(iter(elsewhere))
    raise ambiguous_number(poll.ambiguous[0])


def _date_order(times: Sequence[pa.Array]) -> str | None:
    cells = list(_spelled(times, r"(^|[^-/.:\d])\d\d?[-/.]\d\d?[-/.]\d\d"))
    poll = _poll(cells, DATE_ORDERS, lambda text, order: read_time(text, order, None))
    order = poll.winner("--date-order")
    if order is None and poll.ambiguous:
        raise ambiguous_date(poll.ambiguous[0])
    return order


def check_encoding(cells: pa.Array) -> None:
    """Refuses text in another script: Western words have an accent here and there, not runs of high bytes."""
    high = cells.filter(matches(cells, r"[\x80-\xff]"))[:500].to_pylist()
    foreign = [
        raw for raw in high if decode_cell(raw, strict=True) is None and re.search(rb"[\x80-\xff]{4}", raw)
    ]
    if 2 * len(foreign) > len(high) and (len(foreign) >= _CONVINCING or 2 * len(foreign) >= len(cells)):
        raise DataError(
            f"the text {quoted(foreign[0])} is neither UTF-8 nor Western European. "
            "Name its encoding with --encoding, such as cp1251, shift_jis or gb18030."
        )
