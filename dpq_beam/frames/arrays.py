"""Releases without a pipeline, by the same steps as the transforms."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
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


def private_quantiles(values: Any, quantiles: Sequence[float], **options: Unpack[Options]) -> Release:
    """Differentially private quantiles of an array or any iterable of numbers, one for each person.

    >>> release = private_quantiles(ages, [0.5, 0.9], epsilon=1.0, bounds=(0, 120), resolution=1)
    >>> release.values, release[0.9].rank_error

    Every call spends `epsilon` again. Never call it for each group of a table: that reveals the groups
    and lets one person into many. Use `private_quantiles_table`. `docs/reference.md` lists the options.
    """
    plan = Plan(Settings.checked(quantiles, options, keyed=False))
    return next(releases_in(plan, answers_of(values, plan)))[2]


def answers_of(data: Any, plan: Plan) -> Answers:
    """Runs the five stages in this process."""
    settings, stages, tally = plan.settings, Stages(plan), Tally()
    batches: Iterable[Rows] = (stages.prepare(columns, None, tally) for columns in _columns(settings, data))
    if settings.unit:
        trimmed = [stages.trim(rows, tally) for rows in batches if len(rows)]
        if len(trimmed) > 1:
            trimmed = [stages.trim(pa.concat_tables(trimmed), tally)]
        batches = map(stages.bound, trimmed)
    heap = Heap(stages)
    for rows in batches:
        heap.add_rows(rows)
    logging.getLogger("dpq_beam").info(tally.summary())
    tally.warn_if_all_dropped()
    roster = roster_of(settings.public_keys or (), range(1)) if plan.lists_partitions else None
    merged = heap.merged()
    return stages.release(merged, roster, stages.draw_pool(merged), tally)


def _columns(settings: Settings, data: Any) -> Iterator[Columns]:
    if is_batch(data):
        yield from columns_of_batch(settings, data)
        return
    if isinstance(data, str | bytes | Mapping) or not isinstance(data, Iterable):
        raise TypeError(f"Expected an array or an iterable of numbers, not {type(data).__name__}.")
    elements = iter(data)
    while chunk := list(islice(elements, BATCH_ROWS)):
        yield columns_of_elements(settings, chunk)
