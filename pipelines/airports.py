"""The private p50, p90 and p99 departure delay of each airport, in minutes. Each flight is protected."""

import apache_beam as beam

import dpq_beam as dpq
from pipelines.nycflights import AIRPORTS, read_flights
from pipelines.printing import PrintSorted


def main() -> None:
    delays = dpq.PrivateQuantiles.PerKey(
        [0.5, 0.9, 0.99],
        epsilon=1.0,
        value="dep_delay",
        key="origin",
        privacy_unit=dpq.EACH_ROW,
        public_partitions=AIRPORTS,
        bounds=(-60, 600),
        resolution=1,
    )
    print("Departure delays in minutes, private at epsilon=1 for each flight:\n")
    # The direct runner's own engine. A bare `beam.Pipeline()` would download Prism.
    with beam.Pipeline(runner="FnApiRunner") as pipeline:
        _ = pipeline | read_flights() | delays | dpq.ToRows() | PrintSorted()


if __name__ == "__main__":
    main()
