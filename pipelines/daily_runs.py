"""A run for each day of June under one ledger, then the month's p99, which no day had the flights for.

Each flight is protected. A ledger cannot know that the days hold different rows, so it adds up their costs.
"""

import tempfile
import zipfile
from pathlib import Path

import pyarrow.compute as pc
import pyarrow.csv

import dpq_beam as dpq
from pipelines.nycflights import AIRPORTS, flights_file

# Public edges, in minutes. Runs that share them add up without widening their ranges.
BINS = [-10, -5, 0, 5, 15, 30, 45, 60, 90, 120, 150, 180, 210, 240, 270, 300, 360, 480]


def main() -> None:
    with zipfile.ZipFile(flights_file()) as archive:
        flights = pyarrow.csv.read_csv(archive.open("flights.csv")).filter(pc.field("month") == 6)
    with tempfile.TemporaryDirectory() as folder:
        ledger = dpq.Ledger.create(Path(folder, "budget.db"), epsilon=30)
        for day in range(1, 32):
            try:
                dpq.private_quantiles_table(
                    flights.filter(pc.field("day") == day),
                    [0.5],
                    epsilon=1,
                    value="dep_delay",
                    key="origin",
                    public_partitions=AIRPORTS,
                    privacy_unit=dpq.EACH_ROW,
                    bounds=(-60, 1200),
                    resolution=1,
                    bins=BINS,
                    ledger=ledger,
                    summary=Path(folder, f"june-{day:02}.parquet"),
                )
            except ValueError as refusal:
                print(f"Run {day}: {str(refusal).replace(folder, '.')}\n")
        june = dpq.Summary(folder)
    for row in june.quantiles([0.5, 0.99]).to_pylist():
        print("{origin}  quantile {quantile:<4}  {value!s:>4} minutes ({lower} to {upper})".format(**row))
    (row,) = june.share_below(15, key=[]).to_pylist()
    print("\nLess than 15 minutes late: {share:.1%} ({lower:.1%} to {upper:.1%})\n".format(**row))
    print(june.explain())


if __name__ == "__main__":
    main()
