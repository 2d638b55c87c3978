"""Delays by carrier, protecting each plane and all its flights. The carriers are chosen privately.

There are only 4,043 planes, so most answers are unsupported and left blank. `explain()` says so beforehand.
"""

import apache_beam as beam

import dpq_beam as dpq
from pipelines.nycflights import read_flights
from pipelines.printing import PrintSorted


def main() -> None:
    delays = dpq.PrivateQuantiles.PerKey(
        [0.5, 0.9, 0.99],
        epsilon=1.0,
        delta=1e-6,
        value="dep_delay",
        key="carrier",
        privacy_unit="tailnum",
        bounds=(-60, 600),
        resolution=1,
        max_partitions_contributed=1,
        max_contributions_per_partition=20,
    )
    print(delays.explain(), end="\n\n")
    with beam.Pipeline(runner="FnApiRunner") as pipeline:
        _ = pipeline | read_flights() | delays | dpq.ToRows() | PrintSorted()


if __name__ == "__main__":
    main()
