"""The delays of each week of the summer, protecting each plane in each week.

The same transform runs on an unbounded source, where it releases each window as it closes.
"""

from collections.abc import Iterator
from datetime import UTC, datetime

import apache_beam as beam
import pyarrow as pa
import pyarrow.compute as pc
from apache_beam.transforms.window import FixedWindows, TimestampedValue

import dpq_beam as dpq
from pipelines.nycflights import read_flights
from pipelines.printing import PrintSorted

DAY = 24 * 60 * 60
FIRST_MONDAY = 4 * DAY  # of 1970


def by_day(batch: pa.RecordBatch) -> Iterator[TimestampedValue]:
    """Windows are assigned to whole batches, which is far faster than row by row."""
    days = pc.floor_temporal(batch["time_hour"], unit="day")
    for day in days.unique().drop_null():
        yield TimestampedValue(batch.filter(pc.equal(days, day)), day.value // 10**9)


def main() -> None:
    weekly = dpq.PrivateQuantiles.Globally(
        [0.5, 0.9],
        epsilon=1.0,
        value="dep_delay",
        privacy_unit="tailnum",
        max_windows_contributed=dpq.EACH_WINDOW,
        public_windows=(datetime(2013, 6, 3, tzinfo=UTC), datetime(2013, 9, 2, tzinfo=UTC)),
        bounds=(-60, 600),
        resolution=1,
    )
    with beam.Pipeline(runner="FnApiRunner") as pipeline:
        flights = pipeline | read_flights() | beam.FlatMap(by_day)
        _ = (
            flights
            | beam.WindowInto(FixedWindows(7 * DAY, FIRST_MONDAY))
            | weekly
            | dpq.ToRows()
            | PrintSorted()
        )


if __name__ == "__main__":
    main()
