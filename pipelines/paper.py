"""The paper's path on the flights: GK sketches on each worker, a merge, and then a private release.

The transforms build and merge the same sketch inside themselves, since a sketch is raw data.
"""

from typing import Any

import apache_beam as beam

import dpq_beam as dpq
from pipelines.nycflights import read_flights

ALPHA = 1e-4
QUANTILES = [0.25, 0.5, 0.75]


def _print_sizes(sketch: dpq.GKSketch) -> None:
    print(f"data (not private): {sketch.count:,} values in {8 * sketch.count:,} bytes")
    print(f"sketch (not private): {len(sketch):,} entries in {len(sketch.to_bytes()):,} bytes")


def _print_release(release: dpq.Release, name: str) -> None:
    print(f"{name}, quartiles at epsilon=1:", *release.values)


def main() -> None:
    options: dict[str, Any] = {"epsilon": 1.0, "alpha": ALPHA, "bounds": (-60, 600), "resolution": 1}
    mechanisms = {
        # Without exact counts, the Gumbel mechanism reads the sketch alone, as in the paper.
        "Gumbel": dpq.PrivateQuantiles.Globally(
            QUANTILES, method="exponential", exact_counts=False, **options
        ),
        "histogram": dpq.PrivateQuantiles.Globally(QUANTILES, method="histogram", **options),
    }
    print("Departure delays in minutes. Each release spends its own budget, and protects each flight.\n")
    with beam.Pipeline(runner="FnApiRunner") as pipeline:
        delays = pipeline | read_flights() | beam.Map(lambda batch: batch["dep_delay"].drop_null().to_numpy())
        _ = delays | beam.CombineGlobally(dpq.GKSketchCombineFn(ALPHA)) | beam.Map(_print_sizes)
        for name, mechanism in mechanisms.items():
            _ = delays | name >> mechanism | f"Print {name}" >> beam.Map(_print_release, name)


if __name__ == "__main__":
    main()
