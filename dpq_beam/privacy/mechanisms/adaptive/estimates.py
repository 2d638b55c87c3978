"""Quantiles and their ranges, from noisy histograms. Nothing here reads the data, so it costs no budget."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpq_beam.privacy.mechanisms.adaptive.axis import Axis, Floats
from dpq_beam.privacy.mechanisms.adaptive.histograms import Histograms
from dpq_beam.sketch.summary import Integers

# The standard deviations that an empty partition's noisy total passes at most once in 100.
SURELY_OCCUPIED = 2.8
# A bin with more of the mass than this hides too much of its shape to interpolate in.
_FULLEST_BIN = 0.5


class Estimates(NamedTuple):
    """A row for each partition and a column for each quantile. All but the last are cells."""

    value: Integers
    lower: Integers
    upper: Integers
    # The ends of the bins in which the noisy running total crosses the quantile's rank.
    crossing_lower: Integers
    crossing_upper: Integers
    rank_error: Floats


def at(array: NDArray[Any], columns: NDArray[Any]) -> NDArray[Any]:
    """One item of each row."""
    return array[np.arange(len(columns)), columns]


def last_cells(axis: Axis, starts: Integers) -> Integers:
    """Each bin's last cell. An empty bin has its first."""
    return np.maximum(np.pad(starts[:, 1:], ((0, 0), (0, 1)), constant_values=axis.size) - 1, starts)


def smoothed(running: Floats) -> Floats:
    """Running totals that never fall: the mean of the least above the noisy ones and the greatest below."""
    return (
        np.maximum.accumulate(running, axis=1) + np.minimum.accumulate(running[:, ::-1], axis=1)[:, ::-1]
    ) / 2


def outer_bins(excess: Floats, margins: Floats | float) -> tuple[Integers, Integers]:
    """Walks in from each end, past every bin that surely does not hold the quantile.

    `excess` is each running total less the quantile's rank. The true bin is lost only by a wrong verdict on
    one of its own two edges, so the margins need no allowance for the number of bins.
    """
    reached, short = (excess + margins >= 0)[:, 1:], (excess - margins < 0)[:, :-1]
    reached[:, -1] = short[:, 0] = True
    return reached.argmax(axis=1), short.shape[1] - 1 - short[:, ::-1].argmax(axis=1)


def estimate(axis: Axis, histograms: Histograms, quantiles: Sequence[float], step: float | None) -> Estimates:
    """`step` is a round number, such as 1, that most values are multiples of."""
    starts, running = histograms.starts, histograms.running
    lasts, smooth, total = last_cells(axis, starts), smoothed(running), running[:, -1]
    occupied = total > SURELY_OCCUPIED * np.sqrt(histograms.noise.variances[:, -1])
    inner_width = axis.values[starts[:, -1]] - axis.values[starts[:, min(1, starts.shape[1] - 1)]]
    columns = []
    for quantile in quantiles:
        rank, margins = quantile * total[:, None], histograms.margins(quantile)
        low, high = outer_bins(running - rank, margins)
        first, last = outer_bins(running - rank, 0.0)
        crossed = outer_bins(smooth - rank, 0.0)[0]
        before, mass = at(smooth, crossed), at(smooth, crossed + 1) - at(smooth, crossed)
        begin, end = axis.values[at(starts, crossed)], axis.values[at(lasts, crossed)]
        value = begin + np.clip((rank[:, 0] - before) / np.where(mass > 0, mass, 1), 0, 1) * (end - begin)
        tied = begin == end
        if step:
            value, choices = _on_step(
                value, step, (begin, end), (axis.values[at(starts, low)], axis.values[at(lasts, high)])
            )
            tied |= choices <= 1
        # A bin at an end of the grid may be almost all void, and a value in it would be made up.
        at_end = (at(starts, crossed) == 0) | (at(lasts, crossed) == axis.size - 1)
        hidden = ~tied & ((at_end & (end - begin > inner_width / 2)) | (mass > _FULLEST_BIN * total))
        error = np.maximum(at(margins, first), at(margins, last + 1)) / np.where(occupied, total, 1)
        cell = axis.nearest(value).clip(at(starts, low), at(lasts, high))
        columns.append(
            (
                cell,
                at(starts, low),
                at(lasts, high),
                at(starts, first),
                at(lasts, last),
                np.where(occupied & ~hidden, np.minimum(error, 1), 1),
            )
        )
    found = Estimates(*(np.stack(column, axis=1) for column in zip(*columns, strict=True)))
    # Rounding to the step must not put a higher quantile's value below a lower one's.
    value = np.maximum.accumulate(found.value, axis=1)
    return found._replace(value=value, upper=np.maximum(found.upper, value))


def _on_step(
    values: Floats, step: float, inner: tuple[Floats, Floats], outer: tuple[Floats, Floats]
) -> tuple[Floats, Floats]:
    """Moves each value to the nearest multiple in the inner span or else the outer.

    Also counts the inner's.
    """
    moved, counts = values, []
    for low, high in (outer, inner):
        least, most = np.ceil(low / step - 1e-9), np.floor(high / step + 1e-9)
        moved = np.where(least <= most, np.rint(values / step).clip(least, most) * step, moved)
        counts.append(np.where(least <= most, most - least + 1, np.inf))
    return moved, counts[1]
