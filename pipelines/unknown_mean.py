"""Quantiles of ten million made-up normal readings, with no bounds known beforehand.

The workers round the readings and count them, which leaves a few thousand numbers. One step then finds a
range privately and releases the quantiles inside it.
"""

from collections.abc import Iterable, Iterator

import apache_beam as beam
import numpy as np

import dpq_beam as dpq

MEAN, SIGMA = 1_000_000, 2.5
STEP = SIGMA / 250


def counted_readings(shard: int) -> Iterator[tuple[int, int]]:
    readings = np.random.default_rng(shard).normal(MEAN, SIGMA, 1_000_000)
    steps, counts = np.unique(np.rint(readings / STEP).astype(np.int64), return_counts=True)
    yield from zip(steps.tolist(), counts.tolist(), strict=True)


def release(counted: Iterable[tuple[int, int]]) -> dpq.Release:
    steps, counts = np.array(list(counted), np.int64).reshape(-1, 2).T
    return dpq.private_normal_quantiles(
        steps * STEP, [0.1, 0.5, 0.9], counts=counts, epsilon=1.0, delta=1e-9, sigma=SIGMA
    )


def show(released: dpq.Release) -> None:
    for estimate in released.estimates:
        print(f"quantile {estimate.quantile}: {estimate.value}")
    print(released.guarantee)


def main() -> None:
    with beam.Pipeline(runner="FnApiRunner") as pipeline:
        counts = pipeline | beam.Create(range(10)) | beam.FlatMap(counted_readings) | beam.CombinePerKey(sum)
        _ = counts | beam.combiners.ToList() | beam.Map(release) | beam.Map(show)


if __name__ == "__main__":
    main()
