"""What a partition does with its budget, by its noisy size. Every tier spends exactly the same in all."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from dpq_beam.privacy.mechanisms.adaptive.axis import Axis
from dpq_beam.privacy.mechanisms.adaptive.edges import FIRST_RUNS, find_centres, ladders, sharper_bins
from dpq_beam.privacy.mechanisms.adaptive.histograms import Histograms, Meter
from dpq_beam.sketch.summary import Integers

BORROWED_BINS = (8, 16, 32)


@dataclass(frozen=True)
class Tier:
    """The steps' shares are percentages of what is left after the pool and the count.

    Attributes:
        least: The least size, in deviations of the noise that the whole budget would buy.
        bins: The bins for the whole shape. A tier without `centres` borrows them from the pool.
        centres: The draws that find the partition's own median, each closer than the last.
        flanks: The draws that find its spread.
        surveys: The histograms that each place the next one's bins. The last histogram takes what is left.
        sharp_bins: The further bins that the ranges of all the quantiles share.
    """

    least: float
    bins: int
    centres: tuple[int, ...] = ()
    flanks: int = 0
    surveys: tuple[int, ...] = ()
    sharp_bins: int = 0

    @property
    def last_share(self) -> Fraction:
        return 1 - Fraction(sum(self.centres) + self.flanks + sum(self.surveys), 100)

    def bins_for_each(self, quantiles: int) -> int:
        return min(max(self.sharp_bins // quantiles, 2), 32) if self.surveys else 0

    def partitions_at_a_time(self, quantiles: int) -> int:
        """As many as keep the arrays to a few megabytes."""
        widest = self.bins + quantiles * self.bins_for_each(quantiles)
        return max((1 << 19) // (max(widest * 4, FIRST_RUNS) if self.centres else widest), 1)

    def measure(
        self, meter: Meter, axis: Axis, borrowed: Integers | None, quantiles: Sequence[float], share: Fraction
    ) -> Histograms:
        """**Spends `share`** in each of the meter's partitions."""
        percent, starts = share / 100, borrowed
        if self.centres:
            centres = find_centres(meter, axis, [part * percent for part in self.centres])
            starts = ladders(meter, axis, centres, self.bins, self.flanks * percent)
        assert starts is not None
        for part in self.surveys:
            survey = meter.histograms(starts, part * percent)
            starts = sharper_bins(axis, survey, quantiles, self.bins, self.bins_for_each(len(quantiles)))
        return meter.histograms(starts, share * self.last_share)


# Noise so small only comes with a budget for testing. Then answers are exact.
_EXACT = Tier(2e5, 32, (2, 2, 2), 2, (6,) * 10, 2048)
_OWN = {
    True: (
        Tier(250, 32, (6, 3), 8),
        Tier(700, 32, (2, 2, 1), 3, (17,), 32),
        Tier(5000, 32, (1, 1, 1), 1, (10, 10), 96),
        _EXACT,
    ),
    False: (
        Tier(200, 16, (12, 6), 18),
        Tier(700, 16, (5, 3), 7, (20,), 16),
        Tier(5000, 32, (2, 2, 1), 3, (12, 15), 64),
        _EXACT,
    ),
}
_BORROWING = {True: (Tier(-np.inf, 8), Tier(20, 16), Tier(50, 32)), False: (Tier(-np.inf, 16),)}
_ALONE = Tier(-np.inf, 16, (20, 8), 22)


def tiers_for(*, gaussian: bool, pooled: bool) -> tuple[Tier, ...]:
    """In increasing order. Without a pool, even a small partition must find its own values."""
    return (*(_BORROWING[gaussian] if pooled else (_ALONE,)), *_OWN[gaussian])
