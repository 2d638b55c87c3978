"""A sink for the examples."""

from collections.abc import Iterable
from typing import Any

import apache_beam as beam


class PrintSorted(beam.PTransform):
    """Prints `ToRows`' rows as one table. They are sorted: their order of arrival could tell a secret."""

    def expand(self, rows: beam.PCollection) -> beam.PCollection:
        return (
            rows
            | beam.WindowInto(beam.window.GlobalWindows())
            | beam.Map(lambda row: (0, row._asdict()))
            | beam.GroupByKey()
            | beam.MapTuple(lambda _, gathered: _print_sorted(gathered))
        )


def _print_sorted(gathered: Iterable[dict[str, Any]]) -> None:
    rows = list(gathered)
    names = list(rows[0])
    partition = names[: names.index("quantile")]
    # Within a key, a continual job's releases follow its count.
    rows.sort(key=lambda row: [row[name] for name in (*partition, "noisy_count", "quantile")])
    print_table(rows)


def print_table(rows: list[dict[str, Any]]) -> None:
    lines = [list(rows[0]), *(["" if cell is None else str(cell) for cell in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)))
