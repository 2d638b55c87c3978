"""From a table of answers to the `Release` objects that users get."""

from collections.abc import Iterator
from typing import Any

from dpq_beam.privacy.domain.numbers import as_python
from dpq_beam.privacy.job.plan import Plan
from dpq_beam.privacy.mechanisms.mechanism import Answers
from dpq_beam.privacy.mechanisms.pointwise import Pointwise
from dpq_beam.privacy.release import Estimate, Release
from dpq_beam.privacy.summaries.accumulator import Accumulator


def releases_in(
    plan: Plan, answers: Answers, checkpoint: int | None = None
) -> Iterator[tuple[int, bytes, Release]]:
    """Each partition's window number, encoded key and release. Its estimates are in the order asked for."""
    grid, distinct = plan.settings.grid, plan.mechanism.quantiles
    columns: dict[str, list[Any]] = answers.to_pydict()
    for name in columns.keys() & {"value", "tolerance", "lower", "upper"}:
        columns[name] = as_python(grid, columns[name], distances=name == "tolerance")
    windows, keys, counts = (columns.pop(name) for name in ("window", "key", "noisy_count"))
    estimates = [Estimate(*fields) for fields in zip(*columns.values(), strict=True)]
    asked = [distinct.index(quantile) for quantile in plan.settings.quantiles]
    for first in range(0, len(answers), len(distinct)):
        own = tuple(estimates[first + place] for place in asked)
        yield windows[first], keys[first], Release(own, counts[first], plan.guarantee, checkpoint)


def release_of(plan: Plan, accumulator: Accumulator, checkpoint: int | None = None) -> Release:
    """**Spends the budget** of one public partition, whose accumulator the caller has built."""
    assert isinstance(plan.mechanism, Pointwise)
    return next(releases_in(plan, plan.mechanism.release_one(b"", accumulator, checkpoint), checkpoint))[2]
