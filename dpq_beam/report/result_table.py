"""Releases as tables."""

import math
from collections.abc import Iterable, Iterator, Sequence
from datetime import date
from decimal import Decimal
from typing import Any

import pyarrow as pa

from dpq_beam.privacy.domain import names
from dpq_beam.privacy.domain.grid import arrow_types
from dpq_beam.privacy.job.plan import Plan
from dpq_beam.privacy.job.settings import Settings
from dpq_beam.privacy.release import Release

WINDOW_COLUMNS = ("window_start", "window_end")
ESTIMATE_COLUMNS = ("quantile", "value", "rank_error", "tolerance", "supported", "noisy_count")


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


def estimate_rows(release: Release, *, keep_unsupported: bool) -> Iterator[tuple[Any, ...]]:
    """The cells of `ESTIMATE_COLUMNS` for each distinct quantile, in increasing order."""
    for quantile, estimate in sorted({estimate.quantile: estimate for estimate in release.estimates}.items()):
        shown = keep_unsupported or estimate.supported is not False
        value, tolerance = (estimate.value, estimate.tolerance) if shown else (None, None)
        yield (
            quantile,
            value,
            _rounded_up(estimate.rank_error),
            tolerance,
            estimate.supported,
            release.noisy_count,
        )


def _rounded_up(error: float | None) -> float | None:
    if not error:
        return error
    places = 2 - math.floor(math.log10(error))
    return math.ceil(error * 10**places) / 10**places


def result_table(
    plan: Plan, outcomes: Iterable[tuple[int, bytes, Release | None]], *, keep_unsupported: bool
) -> pa.Table:
    """A row for each estimate, sorted by window, key and quantile: any other order could tell a secret."""
    settings, columns = plan.settings, key_columns(plan.settings)
    released = [(window, names.decode(key), release) for window, key, release in outcomes if release]
    released.sort(key=lambda outcome: (outcome[0], _order(outcome[1]), outcome[2].checkpoint or 0))
    rows = []
    for window, key, release in released:
        start = (key if settings.composite_key else (key,)) if columns else ()
        start += plan.windows.span(window) if plan.windows else ()
        rows += [(*start, *cells) for cells in estimate_rows(release, keep_unsupported=keep_unsupported)]
    value, tolerance = arrow_types(settings.grid)
    types = [pa.timestamp("us", "UTC")] * (2 if plan.windows else 0)
    types += [pa.float64(), value, pa.float64(), tolerance, pa.bool_(), pa.int64()]
    cells = list(zip(*rows, strict=True)) or [()] * (len(columns) + len(types))
    arrays = [_key_array(keys) for keys in cells[: len(columns)]]
    arrays += [pa.array(column, kind) for column, kind in zip(cells[len(columns) :], types, strict=True)]
    return pa.table(arrays, names=[*columns, *(WINDOW_COLUMNS if plan.windows else ()), *ESTIMATE_COLUMNS])


def _order(key: Any) -> tuple[Any, ...]:
    """Sorts keys of mixed types."""
    if isinstance(key, tuple):
        return "tuple", [_order(part) for part in key]
    if isinstance(key, int | float | Decimal):
        return "number", key
    return type(key).__name__, key.isoformat() if isinstance(key, date) else key


def _key_array(keys: Sequence[Any]) -> pa.Array:
    types = set(map(type, keys))
    if len(types) == 1 or types == {int, float}:
        try:
            return pa.array(keys)
        except (pa.ArrowException, OverflowError, UnicodeError):
            pass
    return pa.array([str(key).encode(errors="backslashreplace") for key in keys], pa.string())
