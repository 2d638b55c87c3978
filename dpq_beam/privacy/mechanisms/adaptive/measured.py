"""What the adaptive method measures of its partitions, and the table of answers that follows for free."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dpq_beam.privacy.domain import names
from dpq_beam.privacy.domain.grid import INT64_MAX, Grid
from dpq_beam.privacy.domain.numbers import midpoints_below, numbers_at, rounded_up, zeroed
from dpq_beam.privacy.mechanisms.adaptive.axis import Axis
from dpq_beam.privacy.mechanisms.adaptive.estimates import estimate
from dpq_beam.privacy.mechanisms.adaptive.histograms import Histograms
from dpq_beam.privacy.mechanisms.mechanism import Answers, Pool
from dpq_beam.sketch.summary import Integers


@dataclass(frozen=True)
class Measured:
    """Some released partitions. All of it is private.

    Attributes:
        partitions: Their keys and windows.
        counts: The noisy masses that selected them, which is why those are biased upward.
        one: The mass that a count of 1 stands for.
    """

    partitions: pa.Table
    axis: Axis
    histograms: Histograms
    counts: Integers
    count_variance: float
    one: int
    pool: Pool

    def noisy_counts(self) -> Integers:
        """The two noisy totals, each weighed by its precision."""
        variance = self.histograms.noise.variances[:, -1]
        trust = variance / np.maximum(variance + self.count_variance, 1e-300)
        counts = trust * self.counts + (1 - trust) * self.histograms.running[:, -1]
        return np.rint(np.maximum(counts / self.one, 0)).astype(np.int64)


def answers_from(grid: Grid, noisy: Sequence[Measured], quantiles: Sequence[float]) -> Answers:
    points: list[list[NDArray[Any]]] = [[np.zeros(0, np.int64)] for _ in range(5)]
    errors, counts = [np.zeros(0)], [np.zeros(0, np.int64)]
    partitions = [pa.table({"window": pa.array([], pa.int64()), "key": pa.array([], names.NAMES)})]
    for part in noisy:
        found, cells = estimate(part.axis, part.histograms, quantiles, part.pool.step), part.axis.cells
        ends = cells.first, cells.first, cells.last, cells.first, cells.last
        for column, end, places in zip(points, ends, found, strict=False):
            column.append(end(np.ravel(places).astype(np.int64)))
        errors.append(found.rank_error.ravel())
        counts.append(part.noisy_counts())
        partitions.append(part.partitions.select(["window", "key"]).cast(partitions[0].schema))
    value, lower, upper, crossing_lower, crossing_upper = map(np.concatenate, points)
    named, error = pa.concat_tables(partitions), np.concatenate(errors)
    owners, asked = np.repeat(np.arange(len(named)), len(quantiles)), np.tile(quantiles, len(named))
    values = numbers_at(grid, zeroed(grid, value))
    return pa.table(
        {
            "window": named["window"].take(owners),
            "key": named["key"].take(owners),
            "quantile": asked,
            "value": values,
            "rank_error": error,
            "tolerance": _tolerances(
                grid, values, np.minimum(crossing_lower, value), np.maximum(crossing_upper, value)
            ),
            "supported": (error < asked) & (asked < 1 - error),
            "noisy_count": np.concatenate(counts)[owners],
            # Values were snapped to the grid, so a range reaches half a step further. At a bound it is open.
            "lower": pa.array(midpoints_below(grid, lower.clip(min=1), up=False), mask=lower == 0),
            "upper": pa.array(
                midpoints_below(grid, upper.clip(max=grid.size - 2) + 1, up=True), mask=upper == grid.size - 1
            ),
        }
    )


def _tolerances(grid: Grid, values: NDArray[Any], firsts: Integers, lasts: Integers) -> NDArray[Any]:
    """The distance from each value to the farther neighbour of its run of points."""
    below, above = (
        numbers_at(grid, firsts.clip(min=1) - 1),
        numbers_at(grid, lasts.clip(max=grid.size - 2) + 1),
    )
    if grid.whole:  # A distance may not fit a signed integer.
        farthest = np.maximum((values - below).view(np.uint64), (above - values).view(np.uint64))
        return np.minimum(farthest, INT64_MAX).astype(np.int64)
    return rounded_up(np.maximum(values - below, above - values) * (1 - 1e-9))


_FLOATS = pa.list_(pa.float64())
HISTOGRAM = pa.struct(
    {
        "starts": pa.list_(pa.int64()),
        "running": _FLOATS,
        "variances": _FLOATS,
        "covariances": _FLOATS,
        "reach": pa.float64(),
        "step": pa.float64(),
    }
)


def histogram_column(noisy: Sequence[Measured], quantiles: int) -> pa.Array:
    """Each partition's histogram on the first row of its answers, and null on the others.

    `starts` are the grid points at which the bins start. Masses are in the units of `noisy_count`.
    """
    parts = [pa.array([], HISTOGRAM)]
    for part in noisy:
        running, noise, count = part.histograms.running, part.histograms.noise, len(part.partitions)
        spreads = (
            np.broadcast_to(spread / part.one**2, running.shape)
            for spread in (noise.variances, noise.covariances)
        )
        rows = [part.axis.cells.first(part.histograms.starts), running / part.one, *spreads]
        lists = [pa.FixedSizeListArray.from_arrays(np.ravel(row), row.shape[1]) for row in rows]
        constants = [pa.repeat(cell, count) for cell in (noise.reach, part.pool.step)]
        parts.append(pa.StructArray.from_arrays([*lists, *constants], HISTOGRAM.names).cast(HISTOGRAM))
    histograms = pa.concat_arrays(parts)
    owners, places = np.divmod(np.arange(len(histograms) * quantiles), quantiles)
    return histograms.take(pa.array(owners, mask=places > 0))
