"""Where the bins go. A few draws find the data, and each noisy histogram then places the next one's bins.

The data is read only through a `Meter`. Everything else here is arithmetic on what has been paid for, so it
can be changed freely without touching the guarantee.
"""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from dpq_beam.privacy.mechanisms.adaptive.axis import Axis, Floats
from dpq_beam.privacy.mechanisms.adaptive.estimates import at, last_cells, outer_bins, smoothed
from dpq_beam.privacy.mechanisms.adaptive.histograms import Histograms, Meter
from dpq_beam.sketch.summary import Integers

HALF = Fraction(1, 2)
FIRST_RUNS, _FURTHER_RUNS, _FLANK_RUNS = 256, 32, 96
# How heavy a tail is taken to be beyond what a histogram can see, as Pareto's shape.
_TAIL_SHAPE = 0.3


def find_centres(meter: Meter, axis: Axis, shares: Sequence[Fraction]) -> Integers:
    """A cell near each partition's median. Each draw looks closer, inside the run that the last one chose."""
    first, stop = np.zeros(1, np.int64), np.full(1, axis.size)
    for number, share in enumerate(shares):
        steps = np.linspace(0, 1, (_FURTHER_RUNS if number else FIRST_RUNS) + 1)
        inner = first[:, None] + np.rint(steps * (stop - first)[:, None]).astype(np.int64)
        first, stop = meter.runs(
            np.pad(_with_zero(axis, inner), ((0, 0), (1, 1)), constant_values=(0, axis.size)), HALF, share
        )
    return (first + stop - 1) // 2


def _with_zero(axis: Axis, cuts: Integers) -> Integers:
    """Makes zero a run of its own, where it lies between the first cut and the last."""
    if axis.zero is None:
        return cuts
    return np.sort(
        np.concatenate((cuts, np.clip([[axis.zero, axis.zero + 1]], cuts[:, :1], cuts[:, -1:])), axis=1)
    )


def ladders(meter: Meter, axis: Axis, centres: Integers, bins: int, share: Fraction) -> Integers:
    """Bins that widen away from each centre, scaled by a draw of the median on each side of it.

    The two sides share no mass, so both draws together cost `share`.
    """
    middle, cuts = axis.values[centres][:, None], [centres[:, None], centres[:, None] + 1]
    zeros = [] if axis.zero is None else [np.full_like(cuts[0], axis.zero + offset) for offset in (0, 1)]
    rungs = bins - 3 - len(zeros)
    for side, count in ((-1, rungs // 2), (1, rungs - rungs // 2)):
        distance = np.abs(_flanks(meter, axis, centres, side, share) - middle)
        farthest = 10 * (count / 6) ** 2.5
        multiples = 0.6 * np.sinh(np.arange(1, count + 1) / count * np.arcsinh(farthest / 0.6))
        values = middle + side * distance * multiples
        if side < 0 and not axis.shifted:  # Positive data thins out towards zero by ratios, not by steps.
            positive = middle > distance
            values = np.where(
                positive, middle * (1 - distance / np.where(positive, middle, np.inf)) ** multiples, values
            )
        cuts.append(axis.nearest(values))
    return _starts(axis, np.concatenate(cuts + zeros, axis=1))


def _flanks(meter: Meter, axis: Axis, centres: Integers, side: int, share: Fraction) -> Floats:
    """The median of the mass on one side of each centre. Every scale of distance is as likely beforehand."""
    middle, nearest = axis.values[centres], (centres + side).clip(0, axis.size - 1)
    least = np.maximum(np.abs(axis.values[nearest] - middle), 1e-300)
    most = np.maximum(np.abs(axis.values[0 if side < 0 else -1] - middle), least)
    distances = np.geomspace(least, most, _FLANK_RUNS, axis=1)
    low, high = (
        (np.zeros_like(centres), centres) if side < 0 else (centres + 1, np.full_like(centres, axis.size))
    )
    inner = axis.nearest(middle[:, None] + side * distances).clip(low[:, None], high[:, None])
    first, stop = meter.runs(np.sort(np.column_stack((low, inner, high))), HALF, share)
    return (axis.values[first.clip(max=axis.size - 1)] + axis.values[(stop - 1).clip(min=0)])[:, None] / 2


def even_bins(axis: Axis, histograms: Histograms, bins: int) -> Integers:
    """Bins that hold similar shares of the mass, and smaller ones in the tails."""
    total = np.maximum(histograms.running[:, -1:], 1)
    shares = np.clip(smoothed(histograms.running) / total, 0, 1)
    evenly = np.arange(1, bins) / bins
    marks = 0.25 * evenly + 0.75 * np.sin(evenly * np.pi / 2) ** 2
    # The far tails are mostly noise, so edges there go on from where the histogram can still see.
    seen = np.clip(1.2 * histograms.margins(0.9)[:, [shares.shape[1] * 3 // 4]] / total, 1e-9, 0.15)
    anchors = np.hstack((seen, 2.5 * seen, 1 - 2.5 * seen, 1 - seen))
    found = _values_at(axis, histograms.starts, shares, np.hstack((anchors, marks.clip(seen, 1 - seen))))
    values = found[:, 4:]
    for tails, outer, inner in ((marks, 0, 1), (1 - marks, 3, 2)):
        growth = (np.maximum(seen / tails, 1) ** _TAIL_SHAPE - 1) / (1 - 2.5**-_TAIL_SHAPE)
        values = values + growth * (found[:, [outer]] - found[:, [inner]])
    cuts = axis.nearest(values)
    if axis.zero is not None:  # Unless some values are surely negative, no bin reaches across zero.
        edge = (histograms.starts < axis.zero).sum(axis=1)
        negative = at(histograms.running - histograms.margins(0), edge) > 0
        cuts = np.where(negative[:, None], cuts, np.maximum(cuts, axis.zero))
    # Marks that fall on one cell have found a tie, which gets a bin of its own.
    cuts[:, 1:] += np.diff(cuts) == 0
    return _starts(axis, cuts)


def _values_at(axis: Axis, starts: Integers, shares: Floats, marks: Floats) -> Floats:
    """Interpolates. A mark in a bin that reaches an end of the grid gives that bin's inner edge."""
    bins = (shares[:, None, 1:-1] < marks[:, :, None]).sum(axis=2)
    lasts = last_cells(axis, starts)
    before, through = (np.take_along_axis(column, bins, 1) for column in (shares, shares[:, 1:]))
    begin, end = (np.take_along_axis(column, bins, 1) for column in (starts, lasts))
    parts = np.clip((marks - before) / np.maximum(through - before, 1e-12), 0, 1)
    parts = np.where(begin == 0, 1, np.where(end == axis.size - 1, 0, parts))
    return axis.values[begin] + parts * (axis.values[end] - axis.values[begin])


def sharper_bins(
    axis: Axis, histograms: Histograms, quantiles: Sequence[float], even: int, each: int
) -> Integers:
    """`even` bins for the whole shape, and `each` more inside the range of each quantile."""
    cuts, lasts, steps = (
        [even_bins(axis, histograms, even)[:, 1:]],
        last_cells(axis, histograms.starts),
        np.linspace(0, 1, each),
    )
    for quantile in quantiles:
        excess = histograms.running - quantile * histograms.running[:, -1:]
        low, high = outer_bins(excess, histograms.margins(quantile) / 2)
        first, stop = at(histograms.starts, low)[:, None], at(lasts, high)[:, None] + 1
        by_cell = first + np.rint(steps * (stop - first)).astype(np.int64)
        by_value = axis.nearest(
            axis.values[first] + steps * (axis.values[stop.clip(max=axis.size - 1)] - axis.values[first])
        )
        cuts.append(np.where((first == 0) | (stop == axis.size) | (stop - first <= each), by_cell, by_value))
    return _starts(axis, np.concatenate(cuts, axis=1))


def _starts(axis: Axis, cuts: Integers) -> Integers:
    return np.pad(np.sort(cuts.clip(0, axis.size - 1)), ((0, 0), (1, 0)))
