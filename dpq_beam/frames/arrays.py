"""Releases without a pipeline, by the same steps as the transforms."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, Unpack

import pyarrow as pa

from dpq_beam.privacy.bounding import trimming
from dpq_beam.privacy.domain.elements import (
    BATCH_ROWS,
    Columns,
    columns_of_batch,
    columns_of_elements,
    is_batch,
)
from dpq_beam.privacy.domain.rows import prioritised
from dpq_beam.privacy.job.intake import Intake
from dpq_beam.privacy.job.plan import Plan
from dpq_beam.privacy.job.settings import Settings
from dpq_beam.privacy.options import Options
from dpq_beam.privacy.release import Release
from dpq_beam.privacy.summaries.accumulator import Accumulator
from dpq_beam.privacy.summaries.partitions import Partitions
from dpq_beam.privacy.tally import Tally


def private_quantiles(values: Any, quantiles: Sequence[float], **options: Unpack[Options]) -> Release:
    """Differentially private quantiles of an array or any iterable of numbers, one for each person.

    >>> release = private_quantiles(ages, [0.5, 0.9], epsilon=1.0, bounds=(0, 120), resolution=1)
    >>> release.values, release[0.9].rank_error

    Every call spends `epsilon` again. Never call it for each group of a table: that reveals the groups
    and lets one person into many. Use `private_quantiles_table`. `docs/reference.md` lists the options.
    """
    return releases_of(values, Plan(Settings.checked(quantiles, options, keyed=False)))[b""]


def releases_of(data: Any, plan: Plan) -> dict[bytes, Release]:
    """The release of each encoded key."""
    settings, intake, tally = plan.settings, Intake(plan), Tally()
    batches: Iterable[pa.Table] = (intake.rows(columns, None, tally) for columns in _columns(settings, data))
    if settings.unit:
        trimmed = [trimming.trim(prioritised(rows), settings.caps, intake.salt, tally) for rows in batches]
        if len(trimmed) > 1:
            trimmed = [trimming.trim(pa.concat_tables(trimmed), settings.caps, intake.salt, tally)]
        batches = (copy for rows in trimmed for copy in trimming.spread(rows, 1, None))
    partitions = Partitions(settings.layout)
    filled = [*(item for rows in batches for item in partitions.add(rows)), *partitions.drain()]
    logging.getLogger("dpq_beam").info(tally.summary())
    accumulators = {key: Accumulator(settings.layout) for key in settings.public_keys or ()}
    accumulators.update((key, accumulator) for (_, key), accumulator in filled)
    releases = ((key, plan.release(accumulator)) for key, accumulator in accumulators.items())
    return {key: release for key, release in releases if release is not None}


def _columns(settings: Settings, data: Any) -> Iterator[Columns]:
    if is_batch(data):
        yield from columns_of_batch(settings, data)
        return
    if isinstance(data, str | bytes | Mapping) or not isinstance(data, Iterable):
        raise TypeError(f"Expected an array or an iterable of numbers, not {type(data).__name__}.")
    elements = iter(data)
    while chunk := list(islice(elements, BATCH_ROWS)):
        yield columns_of_elements(settings, chunk)
