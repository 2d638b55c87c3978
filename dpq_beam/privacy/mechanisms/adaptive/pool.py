"""The pool: one value of each privacy unit, whatever its key.

What is drawn from it serves every partition.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pyarrow as pa

from dpq_beam.privacy.budget.calibration import Calibration
from dpq_beam.privacy.domain.rows import numbers_of
from dpq_beam.privacy.mechanisms.adaptive.axis import Axis, axis_for
from dpq_beam.privacy.mechanisms.adaptive.edges import HALF, between_steps, even_bins, ladders
from dpq_beam.privacy.mechanisms.adaptive.histograms import Meter
from dpq_beam.privacy.mechanisms.adaptive.tiers import BORROWED_BINS
from dpq_beam.privacy.mechanisms.exponential import Exponential
from dpq_beam.privacy.mechanisms.mechanism import Pool
from dpq_beam.privacy.sampling import noise
from dpq_beam.privacy.summaries.accumulator import Accumulator, Layout
from dpq_beam.privacy.summaries.masses import CellMasses
from dpq_beam.sketch.summary import Integers

# The pool's own size is counted first. A large pool then needs less of the budget than a small one.
SIZE_SHARE = Fraction(1, 200)
LEAST_SHARE, MOST_SHARE = Fraction(2, 100), Fraction(25, 100)
_WANTED_PRECISION = {True: 130, False: 280}
# The parts of the pool's share. `usual` is drawn only where units are weighed by their keys.
USUAL, CENTRE, STEP, FLANKS, SURVEY = (Fraction(part, 100) for part in (15, 22, 6, 22, 35))
_SURVEY_BINS = {True: 32, False: 20}
_POWERS = np.arange(-12, 19)


@dataclass(frozen=True)
class PoolDraws:
    """`layout` is the sketch's that finds the centre, or None if the user gave the bins."""

    calibration: Calibration
    layout: Layout | None
    most_keys: int | None

    def share_for(self, size: float) -> Fraction:
        """What the draws after the count spend, for a pool of about `size` values."""
        ratio = _WANTED_PRECISION[self.calibration.gaussian] * self.calibration.deviation() / max(size, 1)
        wanted = min(ratio, 1) ** (2 if self.calibration.gaussian else 1)
        return min(max(Fraction(round(100 * wanted), 100), LEAST_SHARE), MOST_SHARE)

    def parts(self) -> Fraction:
        """How much of that share the steps that this job needs take."""
        return USUAL * bool(self.most_keys) + (CENTRE + STEP + FLANKS + SURVEY) * bool(self.layout)

    def draw(self, parts: Iterable[pa.Table]) -> Pool:
        """**Spends the pool's share.** `parts` is read twice, and holds summaries of the pooled values."""
        accumulator = Accumulator(self.layout) if self.layout else None
        by_keys = np.zeros((self.most_keys or 0) + 1, np.int64)
        for part in parts:
            counts = numbers_of(part, "mass")
            np.add.at(
                by_keys, numbers_of(part, "keys") if self.most_keys else np.zeros(len(part), np.intp), counts
            )
            if accumulator:  # The points are in order.
                points, firsts = np.unique(numbers_of(part, "point"), return_index=True)
                accumulator.add_counted(points, np.add.reduceat(counts, firsts))
        size = int(self.calibration.noisy(by_keys.sum(keepdims=True), SIZE_SHARE)[0])
        share = self.share_for(size)
        spent = SIZE_SHARE + share * self.parts()
        usual = self._usual(by_keys, size, share * USUAL) if self.most_keys else 1
        if not accumulator:
            return Pool(spent, usual, token=noise.random_bits(63))
        accumulator.check()
        layout = accumulator.layout
        sampler = Exponential(layout, (HALF,), cap=1, replace=False)
        centre = sampler.draw(accumulator, 2 * self.calibration.slope(share * CENTRE)).points[0]
        axis = axis_for(layout.grid, layout.alpha, centre)
        by_cell = np.zeros(axis.size, np.int64)
        for part in parts:
            np.add.at(by_cell, axis.cells.of(numbers_of(part, "point")), numbers_of(part, "mass"))
        meter = self._meter(by_cell)
        rough_bins = _SURVEY_BINS[self.calibration.gaussian]
        rough = ladders(meter, axis, axis.cells.of(np.array([centre])), rough_bins, share * FLANKS)
        survey = meter.histograms(rough, share * SURVEY)
        step = self._step(axis, by_cell, share * STEP)
        edges = {
            bins: between_steps(axis, even_bins(axis, survey, bins)[0], step).tolist()
            for bins in BORROWED_BINS
        }
        return Pool(spent, usual, centre, step, edges, noise.random_bits(63))

    def _meter(self, counts: Integers) -> Meter:
        occupied = counts.nonzero()[0]
        masses = CellMasses.of(pa.table({}), len(counts), np.zeros_like(occupied), occupied, counts[occupied])
        return Meter(masses, np.zeros(1, np.int64), self.calibration)

    def _quantile(self, counts: Integers, quantile: Fraction, share: Fraction) -> int:
        return int(self._meter(counts).runs(np.arange(len(counts) + 1), quantile, share)[0][0])

    def _usual(self, by_keys: Integers, size: int, share: Fraction) -> int:
        """A number of keys that most units keep within. A large pool trades noise for less bias."""
        beyond = min(max(round(15_000 * self.calibration.deviation() / max(size, 1)), 1), 25)
        # Candidates thin out, so that the many numbers that nobody reaches do not outweigh the right one.
        cuts = np.unique(np.rint(np.geomspace(1, len(by_keys), 32)).astype(np.int64))
        # A small pool cannot rule the large ones out, so each is less likely by the variance that it adds.
        priors = (len(by_keys) ** 2 // (cuts[1:] - 1)) ** (1 if self.calibration.gaussian else 2)
        return int(self._meter(by_keys).runs(cuts, 1 - Fraction(beyond, 100), share, priors)[1][0]) - 1

    def _step(self, axis: Axis, by_cell: Integers, share: Fraction) -> float | None:
        """The greatest power of ten that three in four values are multiples of, if cells can show it."""
        cells = by_cell.nonzero()[0]
        cells = cells[axis.values[cells] != 0]
        widths = axis.values[(cells + 1).clip(max=axis.size - 1)] - axis.values[(cells - 1).clip(min=0)]
        roundness = np.zeros(len(cells), np.intp)
        for number, power in enumerate(10.0**_POWERS, 1):
            multiples = axis.values[cells] / power
            roundness[
                (np.abs(multiples - np.rint(multiples)) < 1e-9 * np.abs(multiples)) & (power > widths)
            ] = number
        counts = np.zeros(len(_POWERS) + 1, np.int64)
        np.add.at(counts, roundness, by_cell[cells])
        number = self._quantile(counts, Fraction(1, 4), share)
        return float(10.0 ** _POWERS[number - 1]) if number and not axis.shifted else None
