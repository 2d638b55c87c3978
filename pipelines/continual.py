"""Each airport's p90 delay so far, released again whenever its flights have grown by half.

One budget covers every release, however long the input goes on. It hides the delays, but not the counts.
"""

import apache_beam as beam

import dpq_beam as dpq
from pipelines.nycflights import read_flights
from pipelines.printing import PrintSorted


def main() -> None:
    so_far = dpq.ContinualQuantiles.PerKey(
        [0.9],
        epsilon=1.0,
        first_release=10_000,
        growth=0.5,
        value="dep_delay",
        key="origin",
        privacy_unit=dpq.EACH_ROW,
        bounds=(-60, 600),
        resolution=1,
    )
    with beam.Pipeline(runner="FnApiRunner") as pipeline:
        _ = pipeline | read_flights() | so_far | dpq.ToRows() | PrintSorted()


if __name__ == "__main__":
    main()
