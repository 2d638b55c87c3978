"""The adaptive method, from its weights to its answers. docs/privacy.md has the proof."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from dpq_beam.privacy.bounding.weights import Weights
from dpq_beam.privacy.budget.accounting import Cost, rho_within
from dpq_beam.privacy.budget.calibration import Calibration
from dpq_beam.privacy.budget.scope import Pooling
from dpq_beam.privacy.domain.rows import Rows, numbers_of
from dpq_beam.privacy.mechanisms.adaptive.axis import Axis, axis_for
from dpq_beam.privacy.mechanisms.adaptive.histograms import Meter
from dpq_beam.privacy.mechanisms.adaptive.measured import Measured, answers_from, histogram_column
from dpq_beam.privacy.mechanisms.adaptive.pool import LEAST_SHARE, MOST_SHARE, SIZE_SHARE, PoolDraws
from dpq_beam.privacy.mechanisms.adaptive.tiers import Tier, tiers_for
from dpq_beam.privacy.mechanisms.mechanism import Answers, Mechanism, Pool
from dpq_beam.privacy.summaries.accumulator import Layout
from dpq_beam.privacy.summaries.masses import CellMasses, by_partition, summed
from dpq_beam.privacy.summaries.partitions import Roster, Summaries, in_partitions, joined

# The share that buys each partition's noisy count. It needs more when that count selects the partition.
_SELECTING_SHARE = {True: Fraction(30, 100), False: Fraction(35, 100)}
_SIZING_SHARE = Fraction(6, 100)
_SELECTION_DELTA = Fraction(1, 2)
# Gaussian noise needs less budget for the same histogram, so Laplace must be this much smaller to win.
_LAPLACE_ADVANTAGE = 0.3
_GREATEST_DEVIATION = 2.0**50


@dataclass(frozen=True)
class Adaptive(Mechanism[list[Measured]]):
    """Weighs each unit's rows, sums their masses, and measures a noisy histogram of each partition."""

    gives_ranges = True

    @cached_property
    def selection_delta(self) -> Fraction:
        """The chance allowed for any partition that exists only through one unit to be released."""
        whole = self.settings.delta * (_SELECTION_DELTA if self._gaussian else 1)
        return whole * self.scope.portion.share * self.scope.selects

    @cached_property
    def _rho(self) -> Fraction:
        delta = self.settings.delta * (1 - _SELECTION_DELTA * self.scope.portion.selects)
        return rho_within(self.settings.epsilon, delta) if delta else Fraction(0)

    @cached_property
    def _gaussian(self) -> bool:
        exposure = self.scope.exposure(self.scope.portion.keys * self.scope.placings)
        if not self._rho or exposure.pure == 1:
            return False
        laplace = Calibration(False, self.settings.epsilon, exposure).deviation()
        return laplace > _LAPLACE_ADVANTAGE * Calibration(True, self._rho, exposure).deviation()

    @cached_property
    def weights(self) -> Weights:
        return Weights(self.settings.caps, self._gaussian)

    def _calibrated(self, exposure: Cost) -> Calibration:
        whole = self._rho if self._gaussian else self.settings.epsilon
        return Calibration(self._gaussian, whole * self.scope.portion.share, exposure)

    @cached_property
    def calibration(self) -> Calibration:
        """For the partitions' steps."""
        period, windows = self.weights.exposure, self.scope.exposure(self.scope.placings)
        return self._calibrated(Cost(period.pure * windows.pure, period.concentrated * windows.concentrated))

    @property
    def is_feasible(self) -> bool:
        """Whether its noise fits 64-bit integers, as it does for any budget that could give an answer."""
        return self.calibration.deviation(SIZE_SHARE) < _GREATEST_DEVIATION

    @cached_property
    def pooling(self) -> Pooling:
        needed = self.settings.bins is None or self.settings.caps.weighs_keys
        return self.scope.pooling if needed else "none"

    @cached_property
    def pool_draws(self) -> PoolDraws:
        settings, each_window = self.settings, self.pooling == "window"
        # A unit moves the batches, and so the sketches, of pools that it is not in. Several pools use bins.
        sketched = not (each_window and settings.alpha)
        layout = Layout(settings.grid, settings.alpha, sketched, bool(settings.alpha), not sketched)
        pools = Fraction(self.scope.placings if each_window else 1)
        most_keys = settings.caps.keys if settings.caps.weighs_keys else None
        return PoolDraws(self._calibrated(Cost(pools, pools)), None if settings.bins else layout, most_keys)

    @property
    def count_share(self) -> Fraction:
        return _SELECTING_SHARE[self._gaussian] if self.scope.selects else _SIZING_SHARE

    @cached_property
    def tiers(self) -> tuple[Tier, ...]:
        if self.settings.bins:
            return (Tier(-np.inf, len(self.settings.bins) + 1),)
        return tiers_for(gaussian=self._gaussian, pooled=self.pooling != "none")

    def threshold(self, usual: int) -> int:
        """What a partition's noisy mass must pass: the most that one unit can have in it, and the noise's
        tail.
        """
        heaviest = self.scope.meetings * self.weights.most_share * self.weights.factor(usual)
        partitions = self.settings.caps.keys * self.scope.placings
        return heaviest + self.calibration.tail(self.count_share, self.selection_delta / partitions)

    @property
    def spending(self) -> dict[str, Any]:
        pooled = self.pooling != "none"
        shares = [
            float((SIZE_SHARE + share * self.pool_draws.parts()) * pooled)
            for share in (LEAST_SHARE, MOST_SHARE)
        ]
        return {
            "method": "adaptive",
            "grid_points": self.settings.grid.size,
            "composition": "zCDP" if self._gaussian else "basic",
            **({"rho": float(self.calibration.budget)} if self._gaussian else {}),
            "selection_delta": float(self.selection_delta),
            "pool": self.pooling,
            "pool_share_from_to": shares,
            "count_share": float(self.count_share),
        }

    def bound(self, rows: Rows) -> Rows:
        return self.weights.of(rows)

    def summarise(self, rows: Rows) -> Summaries:
        rows = in_partitions(rows, self.scope.overlap)
        if self.settings.bins:  # Nothing inside a bin is ever read.
            edges = np.array((0, *self.settings.bins))
            rows = _with(rows, "point", edges[edges.searchsorted(numbers_of(rows, "point"), "right") - 1])
        return summed(rows.rename_columns({"share": "mass"}) if "share" in rows.column_names else rows)

    def merge(self, parts: Sequence[Summaries]) -> Summaries:
        return summed(joined(parts))

    def pool_part(self, summaries: Summaries) -> pa.Table | None:
        part = summaries.select([name for name in ("point", "keys") if name in summaries.column_names])
        counts = numbers_of(summaries, "pooled" if self.settings.unit else "mass")
        part = part.append_column("mass", [counts]).filter(counts > 0)
        return summed(in_partitions(part, 1)).drop_columns(["key", "window"]) if len(part) else None

    def draw_pool(self, parts: Iterable[pa.Table]) -> Pool:
        return self.pool_draws.draw(parts)

    def axis(self, pool: Pool) -> Axis:
        return axis_for(self.settings.grid, self.settings.alpha, pool.centre, self.settings.bins or ())

    def weigh(self, summaries: Summaries, pool: Pool) -> Summaries:
        cells = self.axis(pool).cells
        summaries = _with(summaries, "point", cells.first(cells.of(numbers_of(summaries, "point"))))
        if "keys" in summaries.column_names:
            factors = self.weights.factors(numbers_of(summaries, "keys"), pool.usual)
            summaries = _with(summaries, "mass", numbers_of(summaries, "mass") * factors)
        return summaries.drop_columns([name for name in ("keys", "pooled") if name in summaries.column_names])

    def measure(self, summaries: Summaries | None, roster: Roster | None, pool: Pool) -> list[Measured]:
        if summaries is None and roster is None:
            return []
        if self.pooling != "none" and not pool.spent:  # The partitions would spend the pool's share again.
            raise RuntimeError("A shard got its partitions without the job's pool, so nothing was released.")
        axis, weighed = self.axis(pool), None if summaries is None else self.weigh(summaries, pool)
        chunks = by_partition(weighed, roster, axis.cells, self.scope.overlap, self.scope.public_windows)
        return [measured for masses in chunks for measured in self._measure(masses, axis, pool)]

    def _measure(self, masses: CellMasses, axis: Axis, pool: Pool) -> Iterator[Measured]:
        calibration, quantiles = self.calibration, list(map(float, self.quantiles))
        counts = calibration.noisy(masses.totals(), self.count_share)
        selected = counts > self.threshold(pool.usual) if self.scope.selects else np.True_
        numbers = (
            np.searchsorted([tier.least for tier in self.tiers], counts / calibration.deviation(), "right")
            - 1
        )
        rest = 1 - pool.spent - self.count_share
        for number, tier in enumerate(self.tiers):
            members, most = (
                (selected & (numbers == number)).nonzero()[0],
                tier.partitions_at_a_time(len(quantiles)),
            )
            for start in range(0, len(members), most):
                some = members[start : start + most]
                histograms = tier.measure(
                    Meter(masses, some, calibration), axis, self._borrowed(tier, axis, pool), quantiles, rest
                )
                variance = calibration.deviation(self.count_share) ** 2
                yield Measured(
                    masses.partitions.take(some),
                    axis,
                    histograms,
                    counts[some],
                    variance,
                    self.weights.one(pool.usual),
                    pool,
                )

    def _borrowed(self, tier: Tier, axis: Axis, pool: Pool) -> Any:
        if self.settings.bins:
            return axis.cells.of(np.array((0, *self.settings.bins)))
        return None if tier.centres else np.array(pool.edges[tier.bins])

    def answer(self, noisy: list[Measured]) -> Answers:
        return answers_from(self.settings.grid, noisy, list(map(float, self.quantiles)))

    def with_histograms(self, answers: Answers, noisy: list[Measured]) -> Answers:
        return answers.append_column("histogram", histogram_column(noisy, len(self.quantiles)))


def _with(table: pa.Table, name: str, column: Any) -> pa.Table:
    return table.set_column(table.column_names.index(name), name, [column])
