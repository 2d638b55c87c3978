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
from dpq_beam.report.advice import advice, values_needed

_MOST_ADVICE = 3
# Nobody reads more on a screen, and laying them out is slow.
_MOST_ROWS_DRAWN = 5000


def show(table: pa.Table, kind: str | None, record: bytes, *, header: bool = True) -> None:
    if kind is not None or not sys.stdout.isatty() or len(table) > _MOST_ROWS_DRAWN:
        sys.stdout.buffer.write(render(table, kind or "csv", record, header=header))
        sys.stdout.buffer.flush()
        return
    shown = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 1, 0, 0))
    for field in table.schema:
        numeric = pa.types.is_integer(field.type) or pa.types.is_floating(field.type)
        shown.add_column(Text(printable(field.name)), justify="right" if numeric else "left", overflow="fold")
    for row in plain_rows(table):
        shown.add_row(*map(_cell, row), style="dim" if row[-2] is False else None)
    Console(width=10_000, height=1).print(shown)  # the terminal may wrap a line; folding would cut numbers up


def _cell(cell: Any) -> Text:
    if isinstance(cell, bool):
        return Text("yes" if cell else "no")
    return Text("" if cell is None else printable(str(cell).replace("+00:00", "Z")))


def explain_gaps(plan: Plan, table: pa.Table) -> None:
    """Says why answers are missing and what would help, from the parameters and released numbers alone."""
    if not len(table) and plan.budget.selection:
        tell(
            f"Nothing was released: a partition needs about {plan.budget.selection.even_odds:,} privacy "
            "units to be chosen privately. List the keys and windows if they are public, or use coarser ones."
        )
    unsupported = table.filter(pc.invert(table["supported"]))
    if not len(unsupported):
        return
    tell(f"{len(unsupported):,} of {len(table):,} estimates are unsupported: they had too little data.")
    quantiles = sorted(set(unsupported["quantile"].to_pylist()), key=lambda q: min(q, 1 - q))
    for quantile in sorted(quantiles[:_MOST_ADVICE]):
        if needed := values_needed(plan, Fraction(str(quantile))):
            tell(f"  Quantile {quantile} needs a noisy_count of about {needed:,}.")
    tell("  A larger --epsilon or coarser keys would help. `dpq plan` tries changes at no cost in budget.")
    for line in advice(plan)[:_MOST_ADVICE]:
        tell(f"  {in_flags(line)}")
