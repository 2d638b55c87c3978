"""A whole job: its settings and windows, the budget that follows from them, and its releases."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache, cached_property

import numpy as np

from dpq_beam.privacy.budget.accounting import Budget, Cost, split_budget
from dpq_beam.privacy.budget.schedule import Schedule
from dpq_beam.privacy.domain.windows import Windows
from dpq_beam.privacy.job.settings import Settings, sketch_alone_refused
from dpq_beam.privacy.mechanisms.exponential import Exponential
from dpq_beam.privacy.mechanisms.histogram import Histogram
from dpq_beam.privacy.mechanisms.mechanism import Mechanism
from dpq_beam.privacy.mechanisms.recursive import Recursive
from dpq_beam.privacy.options import ALL_WINDOWS, EACH_WINDOW
from dpq_beam.privacy.release import Estimate, Guarantee, Release
from dpq_beam.privacy.sampling import noise
from dpq_beam.privacy.summaries.accumulator import Accumulator

_MECHANISMS: dict[str, type[Mechanism]] = {
    "exponential": Exponential,
    "recursive": Recursive,
    "histogram": Histogram,
}
_MISS_CHANCE = 1 / 20
_EMPTY_SUPPORTED_CHANCE = 1 / 100
_MOST_PUBLIC_WINDOWS = 10**6
_ENDLESS = 2**62


@dataclass(frozen=True)
class Plan:
    """Everything is settled here from parameters alone; no field depends on the data.

    `opened_at` is when a stream with `ALL_WINDOWS` began, in microseconds. `follows_rows` says that the
    rows' own times close the windows. `assumed` lists what a reader took from the rows, such as a decimal
    mark, which the guarantee must call public.
    """

    settings: Settings
    windows: Windows | None = None
    schedule: Schedule | None = None
    opened_at: int | None = None
    follows_rows: bool = False
    assumed: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.schedule:
            self._check_continual(self.schedule)
        if self.windows:
            self._check_windows()
        elif self.settings.public_windows is not None or self.settings.caps.periods is not None:
            raise ValueError(
                "public_windows and max_windows_contributed are for windowed input, and this input has no "
                "windows. Window it first, or remove them."
            )
        if self.selects:
            require_selection_budget(self.settings)
        if self.settings.layout.depends_on_batches and self.partitions != 1:
            self._keep_partitions_apart()

    def _keep_partitions_apart(self) -> None:
        """A unit moves the cuts between batches, and with them the sketches of partitions it is not in.

        So bins take the sketch's place. A sketch that is asked for alone stays, and `exposure` pays for it.
        """
        layout = self.settings.layout
        if layout.keeps_counts:
            binned = replace(layout, keeps_sketch=False, keeps_bins=True)
            object.__setattr__(self, "settings", replace(self.settings, layout=binned))
        elif self.partitions is None:
            raise sketch_alone_refused()

    def _check_continual(self, schedule: Schedule) -> None:
        alpha = self.settings.layout.alpha
        if self.settings.neighbours != "replace":
            raise ValueError(
                "The times of continual releases reveal the count, so they cannot hide whether a unit is "
                'present. Use neighbours="replace", or release by window.'
            )
        if alpha and schedule.horizon is None:
            raise ValueError(
                "A stream with no horizon needs a lossless sketch, since its budget shrinks while a sketch's "
                "error grows. Give a horizon, or a resolution that leaves at most a million grid points, or "
                "alpha=0, which may keep every distinct value."
            )
        if alpha * 10 > schedule.growth:
            raise ValueError(f"alpha must be at most a tenth of growth, not {float(alpha)}. Lower alpha.")

    def _check_windows(self) -> None:
        if self.settings.unit and self.settings.caps.periods is None:
            raise ValueError(
                "A privacy unit can be in many windows, so they need max_windows_contributed: a number, to "
                "protect it over the whole stream, or dpq.EACH_WINDOW, to protect it in each window alone."
            )
        if self.settings.public_windows is ALL_WINDOWS:
            if self.opened_at is None:
                raise ValueError(
                    "dpq.ALL_WINDOWS follows the clock, so it is for live streams. "
                    "For this input, give public_windows=(start, end)."
                )
        elif self.public_windows is not None and not 0 < len(self.public_windows) <= _MOST_PUBLIC_WINDOWS:
            raise ValueError(
                f"public_windows must hold from 1 to {_MOST_PUBLIC_WINDOWS:,} whole windows, not "
                f"{len(self.public_windows):,}. Move its ends; for an endless stream, use dpq.ALL_WINDOWS."
            )

    @cached_property
    def public_windows(self) -> range | None:
        """The windows that are public, by number. A job without windows has one, window 0."""
        if not self.windows:
            return range(1)
        if isinstance(self.settings.public_windows, tuple):
            return self.windows.within(*self.settings.public_windows)
        if self.settings.public_windows is ALL_WINDOWS and self.opened_at is not None:
            return range(self.windows.period(self.opened_at), _ENDLESS)
        return None

    @property
    def partitions(self) -> int | None:
        """How many partitions the job has, or None if the parameters set no limit."""
        keys, windows = self.settings.public_keys, self.public_windows
        if keys is None or windows is None or self.settings.public_windows is ALL_WINDOWS:
            return None
        return len(keys) * len(windows)

    @property
    def selects(self) -> bool:
        """Whether a partition must be privately selected to be released."""
        return not self.schedule and (self.settings.public_keys is None or self.public_windows is None)

    @property
    def overlap(self) -> int:
        return self.windows.overlap if self.windows else 1

    @cached_property
    def mechanism(self) -> Mechanism:
        settings = self.settings
        distinct = tuple(sorted(set(settings.quantiles)))
        replaces = settings.neighbours == "replace"
        return _MECHANISMS[settings.method](settings.layout, distinct, settings.caps.values, replaces)

    @cached_property
    def exposure(self) -> Cost:
        """How many times over a unit pays for one partition's release."""
        caps = self.settings.caps
        periods = caps.periods if isinstance(caps.periods, int) else 1
        partitions = caps.keys * periods * self.overlap
        # A unit's periods can meet in one window, and zCDP grows with the square of that.
        meetings = min(periods, self.overlap)
        if self.settings.layout.depends_on_batches:
            assert self.partitions is not None
            partitions = self.partitions * meetings
        repeats = self.schedule.exposure if self.schedule else Cost(Fraction(1), Fraction(1))
        return Cost(partitions * repeats.pure, partitions * meetings * repeats.concentrated)

    @cached_property
    def budget(self) -> Budget:
        settings = self.settings
        free_count = settings.neighbours == "replace" or settings.method == "histogram"
        return split_budget(
            settings.epsilon,
            settings.delta,
            draws=self.mechanism.cost,
            exposure=self.exposure,
            count_share=Fraction(0) if free_count else settings.count_share,
            selection_share=settings.selection_share if self.selects else Fraction(0),
        )

    @cached_property
    def guarantee(self) -> Guarantee:
        settings = self.settings
        fields = ", ".join(field if isinstance(field, str) else "a function" for field in settings.unit)
        if settings.caps.periods is EACH_WINDOW:
            scope = f"in each {'window' if self.overlap == 1 else 'period of the sliding windows'} alone"
        else:
            scope = "over the whole stream" if self.windows or self.schedule else "over the whole input"
        public = []
        if settings.neighbours == "replace":
            public.append("each row's existence, unit, key, time, missingness and order")
        elif self.follows_rows:
            public.append("the rows' times and order, since they close the windows")
        return Guarantee(
            epsilon=float(settings.epsilon),
            delta=float(settings.delta),
            privacy_unit=f"one privacy unit ({fields})" if fields else "one row",
            neighbours=settings.neighbours,
            scope=scope,
            public=(*public, *self.assumed),
        )

    def release(self, accumulator: Accumulator, checkpoint: int | None = None) -> Release | None:
        """Spends one partition's budget. None means that the partition was not selected."""
        if accumulator.layout.text != self.settings.layout.text:
            raise ValueError("This accumulator was built with another grid, alpha or method than this job's.")
        accumulator.check()
        budget = self._budget_at(checkpoint)
        if budget.selection and not budget.selection.keeps(accumulator.units):
            return None
        draw = self.mechanism.draw(accumulator, budget.draw_epsilon)
        count = draw.noisy_count
        if self.mechanism.replace:
            count = accumulator.count  # public between such neighbours
        elif budget.count_epsilon:
            count = accumulator.count + noise.discrete_laplace(self.mechanism.cap / budget.count_epsilon)
        count = None if count is None else max(count, 0)
        estimates = self._estimates(sorted(draw.points), self.rank_error(count, checkpoint))
        release = Release(estimates, count, self.guarantee, checkpoint)
        if self.is_crowded(release):
            advise_tighter_bounds(self.settings.method)
        return release

    def is_crowded(self, release: Release) -> bool:
        """Whether several answers all fall within a few wide cells, which the method cannot see inside."""
        if self.settings.method == "exponential" or not self.settings.layout.alpha:
            return False
        widest = max(estimate.tolerance for estimate in release.estimates)
        return (
            len(self.mechanism.quantiles) > 1
            and any(estimate.supported for estimate in release.estimates)
            and widest > self.settings.grid.width(0, 0)
            and max(release.values) - min(release.values) <= 2 * widest
        )

    def rank_error(self, noisy_count: int | None, checkpoint: int | None = None) -> float | None:
        """What a release with this count says of all its estimates: sorting moves answers among them."""
        if noisy_count is None:
            return None
        least, most = noisy_count - self._count_margin, noisy_count + self._count_margin
        if least < 1:
            return 1.0
        epsilon = self._budget_at(checkpoint).draw_epsilon
        return min(self.mechanism.rank_error(epsilon, self._chance, least, most), 1.0)

    @property
    def has_count(self) -> bool:
        return (
            self.mechanism.replace or isinstance(self.mechanism, Histogram) or self.budget.count_epsilon > 0
        )

    def _budget_at(self, checkpoint: int | None) -> Budget:
        if not self.schedule:
            return self.budget
        if checkpoint is None or not 0 <= checkpoint < (self.schedule.checkpoints or _ENDLESS):
            raise ValueError(f"This continual job has no budget for checkpoint {checkpoint}.")
        return self.budget.scaled(self.schedule.share(checkpoint))

    @property
    def _chance(self) -> float:
        """The count and each draw have an equal part of the chance that `rank_error` is wrong."""
        return _MISS_CHANCE / (len(self.mechanism.quantiles) + 1)

    @cached_property
    def _count_margin(self) -> float:
        chance = min(self._chance, _EMPTY_SUPPORTED_CHANCE)
        if self.mechanism.replace:
            return 0.0
        if isinstance(self.mechanism, Histogram):
            return self.mechanism.count_margin(self.budget.draw_epsilon, chance)
        return float(self.mechanism.cap / self.budget.count_epsilon) * math.log(2 / chance)

    def _estimates(self, points: list[int], rank_error: float | None) -> tuple[Estimate, ...]:
        grid, cells = self.settings.grid, self.settings.layout.cells
        answer_cells = cells.of(np.array(points))
        firsts, lasts = cells.first(answer_cells).tolist(), cells.last(answer_cells).tolist()
        estimates = {
            quantile: Estimate(
                float(quantile),
                grid.value(point),
                rank_error,
                grid.width(first, last),
                None if rank_error is None else is_supported(quantile, rank_error),
            )
            for quantile, point, first, last in zip(
                self.mechanism.quantiles, points, firsts, lasts, strict=True
            )
        }
        return tuple(estimates[quantile] for quantile in self.settings.quantiles)


def is_supported(quantile: Fraction, rank_error: float) -> bool:
    return rank_error < float(quantile) < 1 - rank_error


def require_selection_budget(settings: Settings) -> None:
    """Refuses a job that has keys or windows to choose privately, and nothing to pay for that with."""
    if settings.delta and settings.selection_share:
        return
    what, argument = ("key", "partitions=[...]") if settings.public_keys is None else ("window", "windows")
    raise ValueError(
        f"That a {what} has any data can expose a person. List the {what}s that are known without looking at "
        f"the data, as public_{argument}, or have them chosen privately with "
        + ("a selection_share above 0." if settings.delta else "a delta above 0, such as delta=1e-6.")
    )


@cache  # once a process is enough
def advise_tighter_bounds(method: str) -> None:
    logging.getLogger("dpq_beam").warning(
        "All of a release's answers fall within a few cells, and the %s method cannot see inside a cell. "
        "Tighten the bounds, or use the exponential method.",
        method,
    )
