"""The exponential mechanism on a sketch: the paper's DPExpGKGumb, with a proven scale.

`P(x) ∝ exp(−ε·z(x)/2)`, where `z(x) = min(max(s(x)/D, c(x)/C), T)` has sensitivity 1 between any two
valid accumulators of neighbouring inputs. The proof is in `docs/privacy.md`.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from dpq_beam.privacy import gumbel, noise
from dpq_beam.privacy.accumulator import Accumulator
from dpq_beam.privacy.mechanism import Cost, Draw, Mechanism, score_cap
from dpq_beam.sketch.slack import slack, slack_growth
from dpq_beam.sketch.summary import Integers, Summary

_FIRST_POINT = np.zeros(1, np.int64)


class _Term:
    """The distance from a target rank to the ranks that a summary gives each position, over a scale.

    Ranks are held doubled, which makes the summary's midpoints whole.
    """

    def __init__(self, summary: Summary, target: Fraction, scale: Fraction, cap: int) -> None:
        self._values, self._ranks = summary.values, summary.doubled_ranks()
        self._target, self._scale = 2 * target, 2 * scale
        self._floor = math.floor(self._target)
        reach = math.ceil(self._scale * cap) + 1
        ends = max(self._floor - reach, 0), min(self._floor + reach, int(self._ranks[-1]))
        first, last = self._ranks.searchsorted(ends[0], "left"), self._ranks.searchsorted(ends[1], "right")
        # On both sides of any other entry the score is at its cap.
        self.near = self._values[max(first - 1, 0) : last]

    def ranks(self, positions: Integers) -> tuple[Integers, Integers]:
        below, through = (self._values.searchsorted(positions, side) for side in ("left", "right"))
        return self._ranks[below], self._ranks[through]

    def rounded(self, below: Integers, through: Integers) -> NDArray[np.float64]:
        # The large whole parts cancel exactly before anything is rounded.
        rest = float(self._target - self._floor)
        return np.maximum((below - self._floor) - rest, (self._floor - through) + rest) / float(self._scale)

    def exact(self, below: int, through: int) -> Fraction:
        return max(below - self._target, self._target - through) / self._scale


@dataclass(frozen=True)
class Exponential(Mechanism):
    """One draw for each quantile. A draw is `ε`-bounded-range, hence `ε²/8`-zCDP."""

    @property
    def cost(self) -> Cost:
        return Cost(Fraction(len(self.quantiles)), Fraction(len(self.quantiles), 8))

    def count_scale(self, quantile: Fraction) -> Fraction:
        """`C`: the most that a unit moves the distance on exact counts."""
        return Fraction(self.cap) if self.replace else self.cap * max(quantile, 1 - quantile)

    def sketch_scale(self, quantile: Fraction, count: int, cap: int) -> Fraction:
        """`D`. It must never be rounded: the proof needs it to grow by at most `λk` with a unit."""
        alpha = self.layout.alpha
        drift = 0 if self.replace else self.cap * slack_growth(alpha) * Fraction(2 * cap + 1, 2)
        return slack(count, alpha) + self.count_scale(quantile) + drift

    def runs(
        self, accumulator: Accumulator, quantile: Fraction, epsilon: Fraction
    ) -> tuple[Integers, gumbel.Runs]:
        """The whole output distribution: the first point of each run of equal scores, and their weights."""
        size, cells, count = self.layout.grid.size, self.layout.cells, accumulator.count
        cap, target = score_cap(size, epsilon), quantile * count
        sketch = _Term(accumulator.sketch(), target, self.sketch_scale(quantile, count, cap), cap)
        firsts, lasts = [sketch.near], [sketch.near]
        if self.layout.keeps_counts:
            counts = _Term(accumulator.counts(), target, self.count_scale(quantile), cap)
            firsts.append(cells.first(counts.near))
            lasts.append(cells.last(counts.near))
        ends = np.concatenate(lasts)
        starts = np.concatenate((_FIRST_POINT, *firsts, ends[ends < size - 1] + 1))
        starts.sort()
        starts = starts[np.concatenate(((True,), starts[1:] != starts[:-1]))]
        terms = [(sketch, *sketch.ranks(starts))]
        if self.layout.keeps_counts:
            terms.append((counts, *counts.ranks(cells.of(starts))))
        extents = np.concatenate((starts[1:] - 1, (size - 1,))) - starts  # a length may not fit an int64

        def exact(run: int) -> tuple[int, Fraction]:
            distance = max(term.exact(int(below[run]), int(through[run])) for term, below, through in terms)
            return int(extents[run]) + 1, epsilon / 2 * min(max(distance, Fraction(0)), Fraction(cap))

        scores = np.zeros(len(starts))
        for term, below, through in terms:
            np.maximum(scores, term.rounded(below, through), out=scores)
        costs = np.minimum(scores, float(cap)) * (float(epsilon) / 2)
        return starts, gumbel.Runs(extents + 1.0, costs, exact, float(epsilon) / 2 * cap)

    def draw(self, accumulator: Accumulator, epsilon: Fraction) -> Draw:
        points = []
        for quantile in self.quantiles:
            starts, runs = self.runs(accumulator, quantile, epsilon)
            run = gumbel.choose(runs)
            end = int(starts[run + 1]) if run + 1 < len(starts) else self.layout.grid.size
            points.append(int(starts[run]) + noise.uniform_below(end - int(starts[run])))
        return Draw(points)

    def rank_error(self, epsilon: Fraction, chance: float, least: float, most: float) -> float:
        size = self.layout.grid.size
        score = 0.5 + 2 / float(epsilon) * math.log(size / chance)
        farthest = max(self.quantiles[-1], 1 - self.quantiles[0])
        if self.layout.keeps_counts or not self.layout.alpha:
            return float(self.count_scale(farthest)) * score / least
        # The slack's share of the count only grows with the count, and the rest of the scale is constant.
        slack_share = float(slack(math.ceil(most), self.layout.alpha)) / math.ceil(most)
        rest = float(self.sketch_scale(farthest, 0, score_cap(size, epsilon)))
        return slack_share * (0.5 + score) + rest * score / least
