"""What every method declares: its bounder, its summary, its cost, and the two halves of a release."""

import json
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any, ClassVar, Generic, TypeAlias, TypeVar

import pyarrow as pa

from dpq_beam.privacy.budget.scope import Pooling, Scope
from dpq_beam.privacy.domain.rows import Rows
from dpq_beam.privacy.settings import Settings
from dpq_beam.privacy.summaries.partitions import Roster, Summaries

# The private output, with a row for each released partition and distinct quantile, the quantiles together
# and in order. The columns are `window` and `key`, then the fields of `Estimate`, and `noisy_count`. Values
# are plain numbers: nanoseconds, for times and durations. With several values there is also `column`.
Answers: TypeAlias = pa.Table

Noisy = TypeVar("Noisy")


@dataclass(frozen=True)
class Pool:
    """What was drawn from all the partitions' values together. It is private. The default is no draw at all.

    Attributes:
        spent: Its share of the budget.
        usual: A number of keys that most units keep within.
        centre: A grid point near the median.
        step: A round number that most values are multiples of.
        edges: For each number of bins, the cells at which they start.
        token: A random number that tells this draw from any other.
    """

    spent: Fraction = Fraction(0)
    usual: int = 1
    centre: int | None = None
    step: float | None = None
    edges: Mapping[int, list[int]] = field(default_factory=dict)
    token: int = 0

    def to_bytes(self) -> bytes:
        return json.dumps(
            [str(self.spent), self.usual, self.centre, self.step, list(self.edges.items()), self.token]
        ).encode()

    @staticmethod
    def from_bytes(data: bytes) -> "Pool":
        spent, usual, centre, step, edges, token = json.loads(data)
        return Pool(Fraction(spent), usual, centre, step, dict(edges), token)


@dataclass(frozen=True)
class Mechanism(ABC, Generic[Noisy]):
    """One method, set up for one job. It is built from parameters alone."""

    settings: Settings
    scope: Scope

    gives_ranges: ClassVar[bool] = False

    @cached_property
    def quantiles(self) -> tuple[Fraction, ...]:
        """The distinct quantiles, in increasing order."""
        return tuple(sorted(set(self.settings.quantiles)))

    @property
    @abstractmethod
    def spending(self) -> dict[str, Any]:
        """What the method settled on and what each step may spend, for the privacy record."""

    @property
    def copies(self) -> int:
        """In how many summaries `summarise` puts one row."""
        return 1

    @abstractmethod
    def bound(self, rows: Rows) -> Rows:
        """Adds the columns that `summarise` needs, from all of some units' trimmed rows."""

    @abstractmethod
    def summarise(self, rows: Rows) -> Summaries:
        """Summarises some bounded rows, of which there is at least one."""

    @abstractmethod
    def merge(self, parts: Sequence[Summaries]) -> Summaries:
        """Summarises all that the parts do."""

    @property
    def pooling(self) -> Pooling:
        """Whether it draws a pool before it measures. The next three methods are for those that do."""
        return "none"

    def pool_part(self, summaries: Summaries) -> pa.Table | None:
        """What the pool takes of some summaries, if anything."""
        return None

    def draw_pool(self, parts: Iterable[pa.Table]) -> Pool:
        """**Spends the pool's budget.** It may read `parts` more than once."""
        return Pool()

    def weigh(self, summaries: Summaries, pool: Pool) -> Summaries:
        """The same summaries, made smaller by what the pool says. Doing it twice changes nothing."""
        return summaries

    @abstractmethod
    def measure(self, summaries: Summaries | None, roster: Roster | None, pool: Pool) -> Noisy:
        """**Spends the budget** of the roster's partitions or, with no roster, of the merged summaries'."""

    @abstractmethod
    def answer(self, noisy: Noisy) -> Answers:
        """Reads only what `measure` gave, so it costs nothing."""

    def with_histograms(self, answers: Answers, noisy: Noisy) -> Answers:
        """Adds the column `histogram`, if the method measures any."""
        return answers

    def is_crowded(self, answers: Answers) -> bool:
        """Whether tighter bounds would clearly have given better answers."""
        return False
