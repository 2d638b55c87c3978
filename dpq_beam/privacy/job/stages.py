"""The five stages of a release: prepare, bound, summarise, merge and release.

Each takes and gives columns for many partitions at once, and knows of no engine. An engine only has to bring
all of a unit's rows to one call of `bound`, and all of a partition's summaries to one call of `release`.
Rows are prepared once for the job. The other stages belong to each of its `queries`.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dpq_beam.privacy.bounding.reducing import Reducer
from dpq_beam.privacy.bounding.trimming import trim
from dpq_beam.privacy.domain import names
from dpq_beam.privacy.domain.elements import Columns
from dpq_beam.privacy.domain.rows import Rows, numbers_of, prioritised
from dpq_beam.privacy.domain.values import snap_column
from dpq_beam.privacy.job.answers import in_report
from dpq_beam.privacy.job.plan import Plan
from dpq_beam.privacy.mechanisms.mechanism import Answers, Pool
from dpq_beam.privacy.sampling import noise
from dpq_beam.privacy.settings import Settings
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
    # For one of a report's queries: the report's settings, and the query's place among them.
    report: Settings | None = None
    number: int = 0

    @cached_property
    def queries(self) -> tuple["Stages", ...]:
        settings = self.plan.settings
        if not settings.queries:
            return (self,)
        return tuple(
            Stages(plan, self.salt, settings, number) for number, plan in enumerate(self.plan.queries)
        )

    @cached_property
    def _reducer(self) -> Reducer | None:
        return _reducer_of(self.plan.settings)

    @cached_property
    def _public_keys(self) -> pa.Array:
        return pa.array(self.plan.settings.public_keys, names.NAMES)

    def prepare(self, columns: Columns, periods: Integers | int | None, tally: Tally) -> Rows:
        """Turns columns into rows, and drops those that can have no part in a release."""
        settings = self.plan.settings
        grids = [
            reducer.row_grid if (reducer := _reducer_of(each)) else each.grid for each in settings.by_column
        ]
        snapped = list(map(snap_column, grids, (columns.values, *columns.more_values)))
        points, kept, clamped = snapped[0]
        table: dict[str, Any] = {"point": points}
        if settings.queries:
            table = {
                f"point{n}": pa.array(points, mask=~present) for n, (points, present, _) in enumerate(snapped)
            }
            kept = np.any([present for _, present, _ in snapped], axis=0)
            clamped = np.any([present & beyond for _, present, beyond in snapped], axis=0)
        for grouping in {
            query.grouping for query in settings.queries if 0 < len(query.grouping) < len(settings.key)
        }:
            table[f"key{grouping}"] = names.composite_repeating(
                [columns.key_parts[place] for place in grouping]
            )
        tally["read"] += len(points)
        tally["missing_value"] += len(points) - int(np.count_nonzero(kept))

        def keep_only(reason: str, wanted: Any) -> None:
            nonlocal kept
            wanted = np.asarray(wanted)
            tally[reason] += int(np.count_nonzero(kept & ~wanted))
            kept = kept & wanted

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

    def own_rows(self, prepared: Rows) -> Rows:
        """What one query takes of the job's prepared rows."""
        rows = prepared
        if self.report:
            column, grouping, _, _ = self.report.queries[self.number]
            key = "key" if len(grouping) == len(self.report.key) else f"key{grouping}"
            sources = {"point": f"point{column}", "unit": "unit", "key": key, "period": "period"}
            rows = pa.table(
                {
                    name: prepared[source]
                    for name, source in sources.items()
                    if source in prepared.column_names
                }
            )
            rows = rows.filter(rows["point"].is_valid()) if rows["point"].null_count else rows
        return self._reducer.begun(rows) if self._reducer else rows

    def trim(self, rows: Rows, tally: Tally) -> Rows:
        """The rows within the caps. An engine may trim some of a unit's rows early, to save memory."""
        rows = self._reducer.reduced(prioritised(rows)) if self._reducer else prioritised(rows)
        # The operator's count is of the first query alone, or a row could be counted many times.
        return trim(rows, self.plan.settings.caps, self.salt, Tally() if self.number else tally)

    def bound(self, trimmed: Rows, window: int | None = None) -> Rows:
        """Finishes what `trim` made of all of some units' rows, and forgets the units.

        A stream bounds each `window` apart, from the rows of that window's periods.
        """
        rows, by_window = trimmed, self._reducer is not None and self.plan.overlap > 1
        if self._reducer:
            rows = self._reducer.finished(self._by_window(rows, self._reducer, window) if by_window else rows)
        rows = self.plan.mechanism.bound(rows).drop_columns(["unit", "priority"])
        if window is not None:
            return in_window(rows, window)
        return rows.rename_columns({"period": "window"}) if by_window else rows

    def _by_window(self, rows: Rows, reducer: Reducer, window: int | None) -> Rows:
        """A unit's one value in each key and sliding window, for as many keys as one period may have."""
        periods, public = numbers_of(rows, "period"), self.plan.public_windows
        windows = periods[:, None] + np.arange(self.plan.overlap)
        wanted = (
            np.ones_like(windows, bool)
            if public is None
            else (windows >= public.start) & (windows < public.stop)
        )
        wanted &= window is None or windows == window
        copies = (
            rows.drop_columns("period").take(wanted.nonzero()[0]).append_column("period", [windows[wanted]])
        )
        return trim(
            reducer.reduced(copies), replace(self.plan.settings.caps, periods=None), self.salt, Tally()
        )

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
        noisy = mechanism.measure(merged, roster, pool)
        answers = mechanism.answer(noisy)
        if mechanism.is_crowded(answers):
            tally["crowded"] += 1
            advise_tighter_bounds(mechanism.spending["method"])
        if self.plan.keeps_summaries:
            answers = mechanism.with_histograms(answers, noisy)
        return in_report(answers, self.report, self.number) if self.report else answers


def _reducer_of(settings: Settings) -> Reducer | None:
    return Reducer(settings.per_unit, settings.grid) if settings.per_unit else None


@cache  # Once in a process is enough.
def advise_tighter_bounds(method: str) -> None:
    logging.getLogger("dpq_beam").warning(
        "All of a release's answers fall within a few cells, and the %s method cannot see inside a cell. "
        "Tighten the bounds, or use the exponential method.",
        method,
    )
