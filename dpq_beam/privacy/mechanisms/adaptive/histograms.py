"""Noisy histograms of many partitions at once.

Every step here spends the share of the budget that it is given.
"""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from dpq_beam.privacy.budget.calibration import Calibration
from dpq_beam.privacy.mechanisms.adaptive.axis import Floats
from dpq_beam.privacy.sampling import gumbel
from dpq_beam.privacy.summaries.masses import CellMasses
from dpq_beam.sketch.summary import Integers

# What a sum of draws passes once in 40, in standard deviations. One Laplace draw has the longest tail.
_GAUSSIAN_REACH, _LAPLACE_REACH = 1.96, 2.12
# Below this deviation, whole-number noise is all but certain to be 0.
_SILENT = 0.02


@dataclass(frozen=True)
class RunningNoise:
    """The noise in running totals. The arrays have a row for each partition, or one for all.

    Attributes:
        variances: Of each running total.
        covariances: Of each running total with the last, which is the total.
        reach: The standard deviations that the noise passes once in 40.
    """

    variances: Floats
    covariances: Floats
    reach: float

    def margins(self, quantile: Floats | float) -> Floats:
        """What the noise in `running − quantile · total` passes once in 40, each way."""
        variances = self.variances - 2 * quantile * self.covariances + quantile**2 * self.variances[:, -1:]
        return self.reach * np.sqrt(np.maximum(variances, 0))


@dataclass(frozen=True)
class Histograms:
    """A row for each partition. It is private, so it may be read any number of times.

    Attributes:
        starts: Each bin's first cell. The first is 0, and a bin that starts where the next does is empty.
        running: The noisy mass before each bin, and then the noisy total. It is unbiased.
    """

    starts: Integers
    running: Floats
    noise: RunningNoise

    def margins(self, quantile: float) -> Floats:
        return np.broadcast_to(self.noise.margins(quantile), self.running.shape)


def noise_of(calibration: Calibration, bins: int, share: Fraction) -> RunningNoise:
    """The noise that `Meter.histograms` gives."""
    if calibration.gaussian:
        covariances, levels = _haar(bins)
        variances, share = covariances**2 + sum(tents**2 for _, _, tents in levels), share / (len(levels) + 1)
    else:
        variances = covariances = np.arange(bins + 1.0)
    deviation = calibration.deviation(share)
    scale = np.array([[deviation**2 if deviation > _SILENT else 0.0]])
    return RunningNoise(
        variances * scale, covariances * scale, _GAUSSIAN_REACH if calibration.gaussian else _LAPLACE_REACH
    )


def _haar(bins: int) -> tuple[Floats, list[tuple[int, Integers, Floats]]]:
    """Each running total's part of the total and, at each width, which block's difference it takes, and how
    much.

    Empty bins fill the count up to a power of two.
    """
    depth = (bins - 1).bit_length()
    places, levels = np.append(np.arange(bins), 1 << depth), []
    for level in range(depth):
        width = 1 << (depth - level)
        blocks = np.minimum(places // width, (1 << level) - 1)
        levels.append((width, blocks, np.minimum(places % width, -places % width) / width))
    return places / (1 << depth), levels


@dataclass(frozen=True)
class Meter:
    """The only reader of some partitions' exact masses."""

    masses: CellMasses
    partitions: Integers
    calibration: Calibration

    def histograms(self, starts: Integers, share: Fraction) -> Histograms:
        """`starts` has a row for each partition, or one for all."""
        starts = np.broadcast_to(starts, (len(self.partitions), starts.shape[-1]))
        exact = self.masses.between(
            self.partitions, np.pad(starts, ((0, 0), (0, 1)), constant_values=self.masses.cells)
        )
        running = (self._by_halves if self.calibration.gaussian else self._by_bins)(exact, share)
        return Histograms(starts, running, noise_of(self.calibration, starts.shape[1], share))

    def _by_bins(self, exact: Integers, share: Fraction) -> Floats:
        """One level, in which each bin gets noise of its own."""
        noisy = self.calibration.noisy(np.diff(exact), share)
        return np.pad(np.cumsum(noisy, axis=1, dtype=np.float64), ((0, 0), (1, 0)))

    def _by_halves(self, exact: Integers, share: Fraction) -> Floats:
        """Haar's levels: the total, then each block's left half less its right, for ever smaller blocks.

        With Gaussian noise, a running total then has about half the variance that noisy bins would give it.
        """
        leans, levels = _haar(exact.shape[1] - 1)
        exact = np.pad(exact, ((0, 0), (0, (1 << len(levels)) + 1 - exact.shape[1])), mode="edge")
        each = share / (len(levels) + 1)
        running = self.calibration.noisy(exact[:, -1:], each) * leans
        for width, blocks, tents in levels:
            ends, middles = exact[:, ::width], exact[:, width // 2 :: width]
            running += (
                self.calibration.noisy((middles - ends[:, :-1]) - (ends[:, 1:] - middles), each)[:, blocks]
                * tents
            )
        return running

    def runs(
        self, cuts: Integers, quantile: Fraction, share: Fraction, priors: Integers | int = 1
    ) -> tuple[Integers, Integers]:
        """The exponential mechanism, among the runs between each partition's increasing cuts.

        It favours the run that holds the quantile of the mass between the first cut and the last, and gives
        that run's first cell and the cell after its last. Where all the cuts are equal, so are those.
        `priors` are public weights that make some runs likelier beforehand.
        """
        cuts = np.broadcast_to(cuts, (len(self.partitions), cuts.shape[-1]))
        running = self.masses.between(self.partitions, cuts)
        offsets = quantile.denominator * running - quantile.numerator * running[:, -1:]
        distances = np.maximum(np.maximum(offsets[:, :-1], -offsets[:, 1:]), 0)
        allowed = np.diff(cuts) > 0
        allowed[:, 0] |= ~allowed.any(axis=1)
        most_moved = max(quantile.numerator, quantile.denominator - quantile.numerator)
        chosen, rows = (
            gumbel.choose_each(
                allowed * np.asarray(priors), distances, self.calibration.slope(share) / most_moved
            ),
            np.arange(len(cuts)),
        )
        return cuts[rows, chosen], cuts[rows, chosen + 1]
