"""Results in a file, or on standard output: a table on a terminal, and otherwise CSV."""

import sys
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from dpq_beam.cli.arguments import Flags, in_flags
from dpq_beam.cli.extras import require_extra
from dpq_beam.cli.messages import tell
from dpq_beam.io import atomic
from dpq_beam.io.errors import UsageError, printable
from dpq_beam.io.writers import format_of, plain_rows, render
from dpq_beam.privacy.job.plan import Plan
from dpq_beam.report.advice import advice, gains
from dpq_beam.report.needs import counted, units_to_be_released, values_needed
from dpq_beam.report.result_table import range_columns, value_column
from dpq_beam.report.wording import percentile, with_range

RECORD_SUFFIX = ".privacy.json"
_MOST_ADVICE = 3
_ROLLED_UP = "(all)"
_MOST_ANSWERS_ACROSS = 5
# Nobody reads more on a screen, and laying them out is slow.
_MOST_ROWS_DRAWN = 5000


def output_kind(flags: Flags) -> str | None:
    """The format that the flags ask for, if any."""
    output = flags.get("output")
    kind = flags.get("output_format") or (format_of(output) if output else None)
    if kind == "parquet" and not output and sys.stdout.isatty():
        raise UsageError("Parquet is not for a terminal. Give --output FILE.")
    if kind == "xlsx":
        require_extra("xlsx", "openpyxl", "Writing .xlsx")
        if not output:
            raise UsageError("A workbook needs a file. Give --output FILE.xlsx.")
    if kind == "table" and output:
        raise UsageError("--output-format table is for the screen. Remove it, or --output.")
    return kind


def write_with_record(output: str, table: pa.Table, kind: str, record: bytes) -> None:
    atomic.replace_with_record(output, render(table, kind, record), output + RECORD_SUFFIX, record)
    tell(f"Wrote {output}, and its parameters and guarantee to {output}{RECORD_SUFFIX}.")


def is_for_screen(table: pa.Table, kind: str | None) -> bool:
    return kind == "table" or (kind is None and sys.stdout.isatty() and len(table) <= _MOST_ROWS_DRAWN)


def pipe(table: pa.Table, kind: str | None, record: bytes, *, header: bool = True) -> None:
    sys.stdout.buffer.write(render(table, kind or "csv", record, header=header))
    sys.stdout.buffer.flush()


def show(plan: Plan, table: pa.Table, kind: str | None, record: bytes, *, header: bool = True) -> None:
    if not is_for_screen(table, kind):
        pipe(table, kind, record, header=header)
    elif plan.mechanism.gives_ranges:
        _print_ranges(plan, table)
    else:
        _print_columns(table)


def _new_table() -> Table:
    return Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 1, 0, 0))


def _print(shown: Table) -> None:
    # The terminal may wrap a long line, which is better than folding a number in two.
    Console(width=10_000, height=1).print(shown)


def _print_columns(table: pa.Table) -> None:
    shown = _new_table()
    for field in table.schema:
        numeric = pa.types.is_integer(field.type) or pa.types.is_floating(field.type)
        shown.add_column(Text(printable(field.name)), justify="right" if numeric else "left", overflow="fold")
    supported = table.column_names.index("supported")
    for row in plain_rows(table):
        shown.add_row(*map(_cell, row), style="dim" if row[supported] is False else None)
    _print(shown)


def _print_ranges(plan: Plan, table: pa.Table) -> None:
    labels = table.column_names[: table.column_names.index("quantile")]
    labels += [value_column(plan.settings)] * bool(plan.settings.values)
    ends = (table[name].to_pylist() for name in range_columns(plan.settings))
    print_answers(
        table,
        labels,
        ("quantile", [percentile(float(quantile)) for quantile in plan.mechanism.quantiles]),
        list(map(with_range, table["value"].to_pylist(), *ends)),
        {f"noisy {counted(plan)}": table["noisy_count"].to_pylist()},
    )


def print_answers(
    table: pa.Table,
    labels: Sequence[str],
    questions: tuple[str, Sequence[str]],
    answers: Sequence[str],
    counts: Mapping[str, Sequence[int]],
) -> None:
    """A line for each partition, with a few answers side by side, or else a line for each answer.

    `questions` holds what they are called, and those that each partition has a row for.
    """
    (noun, asked), shown = questions, _new_table()
    is_wide = 0 < len(asked) <= _MOST_ANSWERS_ACROSS
    across, names = len(asked) if is_wide else 1, plain_rows(table.select(labels)) or [()] * len(table)
    for place, name in enumerate((*labels, *(asked if is_wide else (noun, "value")), *counts)):
        shown.add_column(Text(printable(name)), justify="left" if place < len(labels) else "right")
    for row in range(0, len(table), across):
        cells = [_ROLLED_UP if cell is None else cell for cell in names[row]]
        cells += [*([] if is_wide else [asked[row % len(asked)]]), *answers[row : row + across]]
        shown.add_row(*map(_cell, (*cells, *(f"{column[row]:,}" for column in counts.values()))))
    _print(shown)


def _cell(cell: Any) -> Text:
    if isinstance(cell, bool):
        return Text("yes" if cell else "no")
    return Text("" if cell is None else printable(str(cell).replace("+00:00", "Z")))


def explain_gaps(plan: Plan, table: pa.Table) -> None:
    """Says why answers are missing and what would help, from the parameters and released numbers alone."""
    plan = plan.queries[0]  # With totals it has the finest grouping, and so most of the blanks.
    if not len(table) and plan.selects:
        tell(
            f"Nothing was released: a partition needs at least about {units_to_be_released(plan):,} privacy "
            "units to be chosen privately. List the keys and windows if they are public, or use coarser ones."
        )
    unsupported = table.filter(pc.invert(table["supported"]))
    if not len(unsupported):
        return
    tell(f"{len(unsupported):,} of {len(table):,} estimates are unsupported: they had too little data.")
    quantiles = sorted(set(unsupported["quantile"].to_pylist()), key=lambda q: min(q, 1 - q))
    for quantile in sorted(quantiles[:_MOST_ADVICE]):
        if needed := values_needed(plan, Fraction(str(quantile))):
            tell(
                f"  Quantile {quantile} needs a noisy_count of "
                f"{'at least ' * plan.settings.caps.weighs_keys}about {needed:,}."
            )
    if not (lines := gains(plan, unsupported)):
        tell("  A larger --epsilon or coarser keys would help.")
    for line in (lines or advice(plan))[:_MOST_ADVICE]:
        tell(f"  {in_flags(line)}")
    tell("  `dpq plan` tries changes at no cost in budget.")
