"""Releases as tables."""

from collections.abc import Callable, Container, Iterator, Sequence
from datetime import date, datetime
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dpq_beam.privacy.domain import names
from dpq_beam.privacy.domain.numbers import as_arrow, rounded_up
from dpq_beam.privacy.domain.rows import array_of, numbers_of
from dpq_beam.privacy.domain.times import nanoseconds
from dpq_beam.privacy.job.plan import Plan
from dpq_beam.privacy.mechanisms.mechanism import Answers
from dpq_beam.privacy.release import Release
from dpq_beam.privacy.settings import Settings

WINDOW_COLUMNS = ("window_start", "window_end")
ESTIMATE_COLUMNS = ("quantile", "value", "rank_error", "tolerance", "supported", "noisy_count")
RANGE_COLUMNS = ("lower", "upper")


def key_columns(settings: Settings) -> list[str]:
    """Keys keep their fields' names, unless those are taken."""
    if not settings.keyed:
        return []
    columns: list[str] = []
    for position, field in enumerate(settings.key or [None]):
        name = field if isinstance(field, str) else f"key_{position}" if settings.composite_key else "key"
        while name in (*WINDOW_COLUMNS, *ESTIMATE_COLUMNS, *columns):
            name = f"key_{name}"
        columns.append(name)
    return columns


def estimate_rows(
    release: Release, *, keep_unsupported: bool, ranges: bool = False
) -> Iterator[tuple[Any, ...]]:
    """The cells of `ESTIMATE_COLUMNS`, and perhaps `RANGE_COLUMNS`, for each quantile in order."""
    for quantile, estimate in sorted({estimate.quantile: estimate for estimate in release.estimates}.items()):
        shown = keep_unsupported or estimate.supported is not False
        value, tolerance = (estimate.value, estimate.tolerance) if shown else (None, None)
        yield (
            quantile,
            value,
            estimate.rank_error and float(rounded_up(estimate.rank_error)),
            tolerance,
            estimate.supported,
            release.noisy_count,
            *((estimate.lower, estimate.upper) if ranges else ()),
        )


def result_table(
    plan: Plan,
    answers: Answers,
    *,
    keep_unsupported: bool,
    keys_as: Callable[[list[Any]], pa.Array] | None = None,
) -> pa.Table:
    """A row for each estimate, sorted by window, key and quantile. Any other order could tell a secret.

    `keys_as` makes the column for each part of the key, in place of `key_array`.
    """
    settings, grid, answers = plan.settings, plan.settings.grid, answers.combine_chunks()
    encoded = array_of(answers, "key").dictionary_encode()
    keys = list(map(names.decode, encoded.dictionary.to_pylist()))
    ranks = np.argsort(sorted(range(len(keys)), key=list(map(key_order, keys)).__getitem__))
    values = [numbers_of(answers, "column")] if settings.values else []
    order = np.lexsort((*values, ranks[encoded.indices.to_numpy()], numbers_of(answers, "window")))
    answers, columns = answers.take(order), {}
    for position, name in enumerate(key_columns(settings)):
        parts = [key[position] for key in keys] if settings.composite_key else keys
        columns[name] = (keys_as or key_array)(parts).take(encoded.indices.take(order))
    if plan.windows:
        distinct, which = np.unique(numbers_of(answers, "window"), return_inverse=True)
        spans = np.array([plan.windows.span(window) for window in distinct.tolist()], np.int64).reshape(-1, 2)
        for name, times in zip(WINDOW_COLUMNS, spans.T, strict=True):
            columns[name] = pa.array(times[which], pa.timestamp("us", "UTC"))
    columns |= {name: array_of(answers, name) for name in ESTIMATE_COLUMNS}
    shown = pc.or_(columns["supported"].fill_null(True), keep_unsupported)
    for name in ("value", "tolerance"):
        columns[name] = as_arrow(grid, pc.if_else(shown, columns[name], None), distances=name == "tolerance")
    columns["rank_error"] = pa.array(rounded_up(numbers_of(answers, "rank_error")), from_pandas=True)
    if plan.mechanism.gives_ranges:
        for name, end in zip(range_columns(settings), RANGE_COLUMNS, strict=True):
            columns[name] = as_arrow(grid, array_of(answers, end))
    if settings.values:
        columns[value_column(settings)] = pa.array(settings.values).take(array_of(answers, "column"))
    return pa.table(columns)


def notes_of(plan: Plan) -> dict[str, str]:
    """What a table of results carries beside its cells: its guarantee, and the name of what was measured."""
    settings = plan.settings
    name = settings.value if isinstance(settings.value, str) and not settings.values else ""
    measured = f"{name} ({settings.per_unit} for each unit)".strip() if settings.per_unit else name
    return {"guarantee": str(plan.guarantee), "measured": measured}


def value_column(settings: Settings) -> str:
    """The column that says which of several values a row is about."""
    return free_name("column", key_columns(settings))


def range_columns(settings: Settings) -> list[str]:
    return [free_name(name, key_columns(settings)) for name in RANGE_COLUMNS]


def free_name(name: str, taken: Container[str]) -> str:
    """A newer column gives way to a key of the same name, so that the key's column stays as it was."""
    while name in taken:
        name = f"{name}_"
    return name


def key_order(key: Any) -> tuple[Any, ...]:
    """Sorts keys of mixed types. A total follows the keys that it rolls up."""
    if key is None:
        return ("~",)
    if isinstance(key, tuple):
        return "tuple", [key_order(part) for part in key]
    if isinstance(key, int | float | Decimal):
        return "number", key
    if isinstance(key, datetime | np.datetime64):  # A time is numpy's if it has nanoseconds.
        return "datetime", nanoseconds(key)
    return type(key).__name__, key.isoformat() if isinstance(key, date) else key


def key_array(keys: Sequence[Any]) -> pa.Array:
    types = set(map(type, keys)) - {type(None)}
    if len(types) == 1 or types == {int, float}:
        try:
            return pa.array(keys)
        except (pa.ArrowException, OverflowError, UnicodeError):
            pass
    return pa.array(
        [None if key is None else str(key).encode(errors="backslashreplace") for key in keys], pa.string()
    )
