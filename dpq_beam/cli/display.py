"""Results on standard output: a table on a terminal, and otherwise CSV."""

import sys
from fractions import Fraction
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from dpq_beam.cli.arguments import in_flags
from dpq_beam.cli.messages import tell
from dpq_beam.io.errors import printable
from dpq_beam.io.writers import plain_rows, render
from dpq_beam.privacy.job.plan import Plan
from dpq_beam.report.advice import advice, gains
from dpq_beam.report.needs import counted, units_to_be_released, values_needed
from dpq_beam.report.result_table import range_columns, value_column
from dpq_beam.report.wording import percentile, with_range

_MOST_ADVICE = 3
_ROLLED_UP = "(all)"
_MOST_QUANTILES_ACROSS = 5
# Nobody reads more on a screen, and laying them out is slow.
_MOST_ROWS_DRAWN = 5000


def show(plan: Plan, table: pa.Table, kind: str | None, record: bytes, *, header: bool = True) -> None:
    if kind != "table" and (kind is not None or not sys.stdout.isatty() or len(table) > _MOST_ROWS_DRAWN):
        sys.stdout.buffer.write(render(table, kind or "csv", record, header=header))
        sys.stdout.buffer.flush()
        return
    shown = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 1, 0, 0))
    (_add_ranges if plan.mechanism.gives_ranges else _add_columns)(shown, plan, table)
    # The terminal may wrap a long line, which is better than folding a number in two.
    Console(width=10_000, height=1).print(shown)


def _add_columns(shown: Table, _: Plan, table: pa.Table) -> None:
    for field in table.schema:
        numeric = pa.types.is_integer(field.type) or pa.types.is_floating(field.type)
        shown.add_column(Text(printable(field.name)), justify="right" if numeric else "left", overflow="fold")
    supported = table.column_names.index("supported")
    for row in plain_rows(table):
        shown.add_row(*map(_cell, row), style="dim" if row[supported] is False else None)


def _add_ranges(shown: Table, plan: Plan, table: pa.Table) -> None:
    """A line for each partition, with a few quantiles side by side, or else a line for each quantile."""
    labels = table.select(range(table.column_names.index("quantile")))
    if plan.settings.values:
        labels = labels.append_column(name := value_column(plan.settings), table[name])
    quantiles = [percentile(float(quantile)) for quantile in plan.mechanism.quantiles]
    across = len(quantiles) if len(quantiles) <= _MOST_QUANTILES_ACROSS else 1
    for name in labels.column_names:
        shown.add_column(Text(printable(name)))
    for name in (
        *(quantiles if across == len(quantiles) else ("quantile", "value")),
        f"noisy {counted(plan)}",
    ):
        shown.add_column(name, justify="right")
    ends = (table[name].to_pylist() for name in range_columns(plan.settings))
    answers = list(map(with_range, table["value"].to_pylist(), *ends))
    counts, names = table["noisy_count"].to_pylist(), plain_rows(labels) or [()] * len(table)
    names = [[_ROLLED_UP if cell is None else cell for cell in row] for row in names]
    for row in range(0, len(table), across):
        which = [] if across == len(quantiles) else [quantiles[row % len(quantiles)]]
        shown.add_row(*map(_cell, (*names[row], *which, *answers[row : row + across], f"{counts[row]:,}")))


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
