"""`ToRows`: releases as schema'd rows, for any Beam sink."""

import keyword
import re
from collections.abc import Iterator, Mapping
from datetime import date, timedelta
from typing import Any, Optional

import apache_beam as beam
import numpy as np
from apache_beam.typehints import row_type, typehints

from dpq_beam.privacy.domain import names
from dpq_beam.privacy.domain.times import from_nanoseconds, nanoseconds
from dpq_beam.privacy.job.settings import Settings
from dpq_beam.privacy.release import Release
from dpq_beam.report.result_table import ESTIMATE_COLUMNS, WINDOW_COLUMNS, estimate_rows, key_columns
from dpq_beam.transforms.base import OurTransform
from dpq_beam.transforms.windowing import enclosing_transforms

_KEY_TYPES = (str, int, float, bytes)


class ToRows(beam.PTransform):
    """Gives a row for each estimate, with the columns that the `dpq` command writes.

    Those are the key's, `[window_start, window_end,] quantile, value, rank_error, tolerance, supported,
    noisy_count`. An unsupported value is None unless `keep_unsupported` is set. Times are ISO 8601 text and
    durations are seconds. A key's column has the type of the public keys, or else is text; `keys`, such as
    `{"store": int}`, gives names and types of your own.

    Beam keeps no order, and the order of arrival can tell which keys were empty: sort before publishing.
    Its `WriteToCsv` rounds integers above 2⁵³ in a column that has a blank; `WriteToParquet` does not.
    """

    def __init__(self, *, keep_unsupported: bool = False, keys: Mapping[str, type] | None = None) -> None:
        super().__init__()
        if keys is not None and not all(kind in _KEY_TYPES for kind in keys.values()):
            raise TypeError(f"keys must map each column's name to str, int, float or bytes, not {keys!r}.")
        self._keep_unsupported, self._keys = keep_unsupported, keys

    def expand(self, releases: beam.PCollection) -> beam.PCollection:
        settings = _settings_behind(releases)
        keys = dict(_keys_of(releases, settings) if self._keys is None else self._keys)
        windowed = not isinstance(releases.windowing.windowfn, beam.window.GlobalWindows)
        value, tolerance = _value_types(settings)
        columns = [*map(_identifier, keys), *(WINDOW_COLUMNS if windowed else ()), *ESTIMATE_COLUMNS]
        types: list[Any] = [*keys.values(), *[str] * (2 if windowed else 0), float]
        types += [Optional[kind] for kind in (value, float, tolerance, bool, int)]  # noqa: UP045
        schema = row_type.RowTypeConstraint.from_fields(list(zip(columns, types, strict=True)))
        rows = _Rows(columns, list(keys.values()), windowed, self._keep_unsupported)
        return releases | beam.ParDo(rows).with_output_types(schema)


class _Rows(beam.DoFn):
    def __init__(self, columns: list[str], key_types: list[type], windowed: bool, keep: bool) -> None:
        self._columns, self._key_types, self._windowed, self._keep = columns, key_types, windowed, keep

    def process(self, element: Any, window: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
        key, release = ((), element) if isinstance(element, Release) else element
        parts = (key,) if len(self._key_types) == 1 and not isinstance(element, Release) else key
        if not isinstance(parts, tuple) or len(parts) != len(self._key_types):
            raise ValueError(
                "These releases' keys do not fit ToRows' columns. Name them as ToRows(keys={...})."
            )
        start = [kind(_plain(part)) for kind, part in zip(self._key_types, parts, strict=True)]
        if self._windowed:
            start += [
                _plain(from_nanoseconds(edge.micros * 1000, "time")) for edge in (window.start, window.end)
            ]
        for cells in estimate_rows(release, keep_unsupported=self._keep):
            yield beam.Row(**dict(zip(self._columns, [*start, *map(_plain, cells)], strict=True)))


def _plain(cell: Any) -> Any:
    """Times as every sink can write them."""
    if isinstance(cell, timedelta | np.timedelta64):
        return nanoseconds(cell) / 1e9
    if isinstance(cell, date):
        return cell.isoformat()
    return str(cell) if isinstance(cell, np.datetime64) else cell


def _settings_behind(releases: beam.PCollection) -> Settings | None:
    """Those of our nearest transform upstream, since a collection's type does not name its columns."""
    step = releases.producer
    while step is not None:
        for transform in enclosing_transforms(step):
            if isinstance(transform, OurTransform):
                return transform._settings
        step = step.inputs[0].producer if step.inputs else None
    return None


def _keys_of(releases: beam.PCollection, settings: Settings | None) -> dict[str, type]:
    if settings is None or not settings.keyed:
        return {"key": str} if isinstance(releases.element_type, typehints.TupleConstraint) else {}
    columns = key_columns(settings)
    public = [names.decode(key) for key in settings.public_keys or ()]
    keys: dict[str, type] = {}
    for position, column in enumerate(columns):
        types = {type(key[position] if settings.composite_key else key) for key in public}
        keys[column] = types.pop() if len(types) == 1 and types <= set(_KEY_TYPES) else str
    return keys


def _value_types(settings: Settings | None) -> tuple[type, type]:
    if settings is not None and settings.grid.kind != "number":
        return (float if settings.grid.kind == "duration" else str), float
    return (int, int) if settings is not None and settings.grid.whole else (float, float)


def _identifier(name: str) -> str:
    """Beam's rows are named tuples, so a column's name must be one that Python allows."""
    name = re.sub(r"\W", "_", name)
    return name if name[:1].isalpha() and not keyword.iskeyword(name) else f"key_{name}"
