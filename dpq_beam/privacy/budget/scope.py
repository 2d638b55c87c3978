"""The public facts about a job's partitions that decide how often one privacy unit pays."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Literal, NamedTuple

from dpq_beam.privacy.budget.accounting import Cost
from dpq_beam.privacy.budget.schedule import Schedule

# Where the adaptive method's pool is drawn: once for the job, once for each window, or nowhere.
Pooling = Literal["job", "window", "none"]


class Portion(NamedTuple):
    """A query's place in a report.

    The last two are the whole report's, so all its queries agree on the noise.

    Attributes:
        share: Of the budget, and of the chance that selection fails.
        keys: The most keys that a unit has in one period, summed over the queries.
        selects: Whether any query selects partitions.
    """

    share: Fraction
    keys: int
    selects: bool


@dataclass(frozen=True)
class Scope:
    """Nothing here depends on the data.

    Attributes:
        selects: Whether a partition must be chosen privately to be released.
        partitions: How many partitions there are, or None if the parameters set no limit.
        overlap: `m`, the number of windows that a row is in.
        periods: `W`, the most periods that a unit has rows in.
        placings: The most pairs of a period and a window that one of a unit's keys is in: `W·m`, or fewer if
            few windows are public.
        meetings: The most periods' worth of values that a unit has in one window.
        public_windows: The windows that may be released, by number, or None for any.
        schedule: A continual job's checkpoints.
        inherited: Whether this is a stream that the first release began. It keeps that release's budgets.
    """

    selects: bool
    partitions: int | None
    overlap: int
    periods: int
    placings: int
    meetings: int
    public_windows: range | None
    schedule: Schedule | None
    pooling: Pooling
    inherited: bool
    portion: Portion

    def exposure(self, placings: int) -> Cost:
        """How many times over a unit pays for one release, if its periods are in partitions so many times."""
        repeats = self.schedule.exposure if self.schedule else Cost(Fraction(1), Fraction(1))
        # zCDP grows with the square of the periods that meet in a window.
        return Cost(placings * repeats.pure, placings * self.meetings * repeats.concentrated)
