"""The five stages of a release: prepare, bound, summarise, merge and release.

Each takes and gives columns for many partitions at once, and knows of no engine. An engine only has to bring
all of a unit's rows to one call of `bound`, and all of a partition's summaries to one call of `release`.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dpq_beam.privacy.bounding.trimming import trim
from dpq_beam.privacy.domain import names
from dpq_beam.privacy.domain.elements import Columns
from dpq_beam.privacy.domain.rows import Rows, prioritised
from dpq_beam.privacy.domain.values import snap_column
from dpq_beam.privacy.job.plan import Plan
from dpq_beam.privacy.mechanisms.mechanism import Answers, Pool
from dpq_beam.privacy.sampling import noise
from dpq_beam.privacy.summaries.partitions import Roster, Summaries, in_window
from dpq_beam.privacy.tally import Tally
from dpq_beam.sketch.summary import Integers


@dataclass(frozen=True)
class Stages:
    """One run of a plan.

    There is one `salt` for the whole job, drawn where the job is built. With a salt for each batch or
    worker, a unit would keep other keys in each, and work done again would send it elsewhere.
    """

    plan: Plan
    salt: int = field(default_factory=lambda: noise.random_bits(64), repr=False)

    @cached_property
    def _public_keys(self) -> pa.Array:
        return pa.array(self.plan.settings.public_keys, names.NAMES)

    def prepare(self, columns: Columns, periods: Integers | int | None, tally: Tally) -> Rows:
        """Turns columns into rows, and drops those that can have no part in a release."""
        points, kept, clamped = snap_column(self.plan.settings.grid, columns.values)
        tally["read"] += len(points)
        tally["missing_value"] += len(points) - int(np.count_nonzero(kept))

        def keep_only(reason: str, wanted: Any) -> None:
            nonlocal kept
            wanted = np.asarray(wanted)
            tally[reason] += int(np.count_nonzero(kept & ~wanted))
            kept = kept & wanted

        table = {"point": points}
        for name, column in (("unit", columns.units), ("key", columns.keys)):
            if column is not None:
                table[name] = column
                if column.null_count:
                    keep_only(f"missing_{name}", column.is_valid())
        if columns.keys is not None and self.plan.settings.public_keys is not None:
            keep_only(
                "key_not_public",
                pc.is_in(columns.keys.dictionary, self._public_keys)
                .take(columns.keys.indices)
                .fill_null(False),
            )
        if periods is not None:
            table["period"] = periods = np.broadcast_to(periods, len(points))
            if (public := self.plan.public_windows) is not None:
                keep_only(
                    "window_not_public",
                    (periods > public.start - self.plan.overlap) & (periods < public.stop),
                )
        tally["clamped"] += int(np.count_nonzero(clamped & kept))
        return pa.table(table) if kept.all() else pa.table(table).filter(kept)

    def trim(self, rows: Rows, tally: Tally) -> Rows:
        """The rows within the caps. An engine may trim some of a unit's rows early, to save memory."""
        return trim(prioritised(rows), self.plan.settings.caps, self.salt, tally)

    def bound(self, trimmed: Rows, window: int | None = None) -> Rows:
        """Finishes what `trim` made of all of some units' rows, and forgets the units.

        A stream bounds each `window` apart, from the rows of that window's periods.
        """
        rows = self.plan.mechanism.bound(trimmed).drop_columns(["unit", "priority"])
        return rows if window is None else in_window(rows, window)

    def summarise(self, rows: Rows) -> Summaries:
        """Takes bounded rows or, where each row is a unit, prepared ones."""
        return self.plan.mechanism.summarise(rows.combine_chunks())

    def merge(self, parts: Sequence[Summaries]) -> Summaries:
        return self.plan.mechanism.merge(parts)

    def draw_pool(self, summaries: Summaries | None) -> Pool:
        """**Spends the pool's budget**, if the plan has one. It takes all the partitions' summaries."""
        mechanism = self.plan.mechanism
        if mechanism.pooling == "none":
            return Pool()
        part = None if summaries is None else mechanism.pool_part(summaries)
        return mechanism.draw_pool([] if part is None else [part])

    def release(self, merged: Summaries | None, roster: Roster | None, pool: Pool, tally: Tally) -> Answers:
        """**Spends the budget** of some partitions, so each may come here only once.

        Where the plan lists its partitions, exactly those of the roster are released. A partition that had
        rows but was not announced must not show, since it would show only because of those rows.
        """
        mechanism = self.plan.mechanism
        if self.plan.lists_partitions and roster is None:
            merged = None
        answers = mechanism.answer(mechanism.measure(merged, roster, pool))
        if mechanism.is_crowded(answers):
            tally["crowded"] += 1
            advise_tighter_bounds(mechanism.spending["method"])
        return answers


@cache  # Once in a process is enough.
def advise_tighter_bounds(method: str) -> None:
    logging.getLogger("dpq_beam").warning(
        "All of a release's answers fall within a few cells, and the %s method cannot see inside a cell. "
        "Tighten the bounds, or use the exponential method.",
        method,
    )
