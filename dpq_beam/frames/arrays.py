"""Releases without a pipeline, by the same steps as the transforms."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, Unpack

import pyarrow as pa

from dpq_beam.privacy.domain.elements import (
    BATCH_ROWS,
    Columns,
    columns_of_batch,
    columns_of_elements,
    is_batch,
)
from dpq_beam.privacy.domain.rows import Rows
from dpq_beam.privacy.job.answers import releases_in
from dpq_beam.privacy.job.heap import Heap
from dpq_beam.privacy.job.plan import Plan
from dpq_beam.privacy.job.stages import Stages
from dpq_beam.privacy.mechanisms.mechanism import Answers
from dpq_beam.privacy.options import Options
from dpq_beam.privacy.release import Release
from dpq_beam.privacy.settings import Settings
from dpq_beam.privacy.summaries.partitions import roster_of
from dpq_beam.privacy.tally import Tally
from dpq_beam.sketch.summary import Integers
from dpq_beam.stores.charging import reserving
from dpq_beam.stores.local_files import replacing
from dpq_beam.stores.summary_format import summary_bytes

# Some rows' columns, and their periods if the job has windows. A reader counts what it drops in the tally.
Placed = tuple[Columns, Integers | None]
Reader = Callable[[Tally], Iterable[Placed]]


def private_quantiles(values: Any, quantiles: Sequence[float], **options: Unpack[Options]) -> Release:
    """Differentially private quantiles of an array or any iterable of numbers, one for each person.

    >>> release = private_quantiles(ages, [0.5, 0.9], epsilon=1.0, bounds=(0, 120), resolution=1)
    >>> release.values, release[0.9].rank_error

    Every call spends `epsilon` again. Never call it for each group of a table: that reveals the groups
    and lets one person into many. Use `private_quantiles_table`. `docs/reference.md` lists the options.
    """
    plan = Plan(Settings.checked(quantiles, options, keyed=False))
    if plan.settings.queries:
        raise TypeError("This gives one release. For several values, use private_quantiles_table.")
    answers = answers_of(lambda _: ((columns, None) for columns in _columns(plan.settings, values)), plan)
    return next(releases_in(plan, answers))[2]


def answers_of(read: Reader, plan: Plan) -> Answers:
    """Runs the five stages in this process. It charges the plan's ledger, and writes its summary."""
    if plan.settings.summary is None:
        return _released(read, plan)
    with replacing(plan.settings.summary) as write:
        answers = _released(read, replace(plan, keeps_summaries=True))
        write(summary_bytes(plan, answers))
    return answers


def _released(read: Reader, plan: Plan) -> Answers:
    stages, tally = Stages(plan), Tally()
    heaps, trimmed = [Heap(query) for query in stages.queries], [list[Rows]() for _ in stages.queries]
    # No noise is drawn until every row is read, so a failure before then, such as an unknown column, is free.
    with reserving(plan, "In memory", harmless=(Exception,)):
        for columns, periods in read(tally):
            prepared = stages.prepare(columns, periods, tally)
            for query, heap, held in zip(stages.queries, heaps, trimmed, strict=True):
                if len(rows := query.own_rows(prepared)) and plan.settings.unit:
                    held.append(query.trim(rows, tally))
                else:
                    heap.add_rows(rows)
    answers = []
    for query, heap, held in zip(stages.queries, heaps, trimmed, strict=True):
        if held:
            heap.add_rows(
                query.bound(held[0] if len(held) == 1 else query.trim(pa.concat_tables(held), tally))
            )
        merged, roster = heap.merged(), None
        if query.plan.lists_partitions:
            roster = roster_of(query.plan.settings.public_keys or (), query.plan.public_windows or range(1))
        answers.append(query.release(merged, roster, query.draw_pool(merged), tally))
    logging.getLogger("dpq_beam").info(tally.summary())
    tally.warn_if_all_dropped()
    return pa.concat_tables(answers)


def _columns(settings: Settings, data: Any) -> Iterator[Columns]:
    if is_batch(data):
        yield from columns_of_batch(settings, data)
        return
    if isinstance(data, str | bytes | Mapping) or not isinstance(data, Iterable):
        raise TypeError(f"Expected an array or an iterable of numbers, not {type(data).__name__}.")
    elements = iter(data)
    while chunk := list(islice(elements, BATCH_ROWS)):
        yield columns_of_elements(settings, chunk)
