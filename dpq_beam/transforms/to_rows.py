"""`ToRows`: releases as schema'd rows, for any Beam sink."""

import keyword
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import Any, Optional

import apache_beam as beam
from apache_beam.typehints import row_type, typehints

from dpq_beam.privacy.domain import names
from dpq_beam.privacy.domain.grid import Grid
from dpq_beam.privacy.domain.numbers import has_float_ranges
from dpq_beam.privacy.domain.times import as_written, from_nanoseconds
from dpq_beam.privacy.release import Release
from dpq_beam.privacy.settings import Settings
from dpq_beam.report.result_table import (
    ESTIMATE_COLUMNS,
    RANGE_COLUMNS,
    WINDOW_COLUMNS,
    estimate_rows,
    free_name,
    key_columns,
)
from dpq_beam.transforms.base import OurTransform
from dpq_beam.transforms.windowing import enclosing_transforms

_KEY_TYPES = (str, int, float, bytes)


class ToRows(beam.PTransform):
    """Gives a row for each estimate, with the columns that the `dpq` command writes.

    Those are the key's, `[window_start, window_end,] quantile, value, rank_error, tolerance, supported,
    noisy_count`. An unsupported value is None unless `keep_unsupported` is set. Times are ISO 8601 text and
    durations are seconds. A key's column has the type of the public keys, or else is text; `keys`, such as
    `{"store": int}`, gives names and types of your own. After a Flatten, each column gets a type that
    holds every branch's cells, and branches that no type fits are refused.

    With `ranges`, the columns `lower` and `upper` follow. They are None where an end is open. With
    several values, `column` comes last.

    Beam keeps no order, and the order of arrival can tell which keys were empty: sort before publishing.
    Its `WriteToCsv` rounds integers above 2⁵³ in a column that has a blank; `WriteToParquet` does not.
    """

    def __init__(
        self, *, keep_unsupported: bool = False, keys: Mapping[str, type] | None = None, ranges: bool = False
    ) -> None:
        super().__init__()
        if keys is not None and not all(kind in _KEY_TYPES for kind in keys.values()):
            raise TypeError(f"keys must map each column's name to str, int, float or bytes, not {keys!r}.")
        self._keep_unsupported, self._keys, self._ranges = keep_unsupported, keys, ranges

    def expand(self, releases: beam.PCollection) -> beam.PCollection:
        sources = _settings_behind(releases)
        keys = dict(_common_keys(releases, sources) if self._keys is None else self._keys)
        windowed = not isinstance(releases.windowing.windowfn, beam.window.GlobalWindows)
        value, tolerance = _common_value_types(sources)
        columns = [*map(_identifier, keys), *(WINDOW_COLUMNS if windowed else ()), *ESTIMATE_COLUMNS]
        types: list[Any] = [*keys.values(), *[str] * (2 if windowed else 0), float]
        estimate_types = [value, float, tolerance, bool, int]
        if self._ranges:
            columns += [free_name(name, columns) for name in RANGE_COLUMNS]
            halves = value is int and all(has_float_ranges(settings.grid) for settings in sources)
            estimate_types += [float if halves else value] * 2
        if labelled := any(settings.values for settings in sources):
            columns.append(free_name("column", columns))
            estimate_types.append(str)
        # A total's key has None for each part that it rolls up.
        rolled_up = (
            len(keys) if any(len(query.grouping) < len(s.key) for s in sources for query in s.queries) else 0
        )
        hints = [Optional[kind] for kind in types[:rolled_up]] + types[rolled_up:]  # noqa: UP045
        hints += [Optional[kind] for kind in estimate_types]  # noqa: UP045
        schema = row_type.RowTypeConstraint.from_fields(list(zip(columns, hints, strict=True)))
        split = _SplitEstimates(
            columns,
            types + estimate_types,
            len(keys),
            windowed,
            self._keep_unsupported,
            self._ranges,
            labelled,
        )
        return releases | beam.ParDo(split).with_output_types(schema)


@dataclass(eq=False)
class _SplitEstimates(beam.DoFn):
    """Gives a `beam.Row` for each estimate of a release. The first `keys` of the columns are the key's."""

    columns: list[str]
    types: list[type]
    keys: int
    windowed: bool
    keep_unsupported: bool
    ranges: bool
    labelled: bool

    def process(self, element: Any, window: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
        key, release = ((), element) if isinstance(element, Release) else element
        # A key of one field is a tuple of one part if that field was given in a list.
        whole = self.keys == 1 and not (isinstance(key, tuple) and len(key) <= 1)
        parts = (key,) if whole else key
        if not isinstance(parts, tuple) or len(parts) != self.keys:
            raise ValueError(
                "These releases' keys do not fit ToRows' columns. Name them as ToRows(keys={...})."
            )
        start = [_key_cell(kind, as_written(part)) for kind, part in zip(self.types, parts, strict=False)]
        if self.windowed:
            start += [from_nanoseconds(edge.micros * 1000, "time") for edge in (window.start, window.end)]
        for cells in estimate_rows(release, keep_unsupported=self.keep_unsupported, ranges=self.ranges):
            fitted = map(
                _fitted, self.types, map(as_written, [*start, *cells, *[release.column] * self.labelled])
            )
            yield beam.Row(**dict(zip(self.columns, fitted, strict=True)))


def _key_cell(kind: type, cell: Any) -> Any:
    if cell is None:
        return None
    if kind is bytes and not isinstance(cell, bytes):
        return str(cell).encode(errors="surrogatepass")
    return kind(cell) if kind is str or isinstance(cell, str | bytes) else cell


def _fitted(kind: type, cell: Any) -> Any:
    """A number in its column's type. Beam's coder would cut it to fit, and say nothing."""
    if kind not in (int, float) or not isinstance(cell, int | float | Decimal | Fraction):
        return cell
    if kind(cell) != cell and (kind is int or isinstance(cell, int)):
        raise ValueError(
            f"{cell} does not fit ToRows' column of type {kind.__name__}. Apply ToRows to each transform's "
            "releases directly and, for a key, give its type as ToRows(keys={...})."
        )
    return kind(cell)


def _settings_behind(releases: beam.PCollection) -> list[Settings]:
    """The settings of our nearest transform on each branch upstream, which a collection's type lacks."""
    found: list[Settings] = []
    waiting, seen = [releases.producer], {None}
    while waiting:
        if (step := waiting.pop()) not in seen:
            seen.add(step)
            ours = [each._settings for each in enclosing_transforms(step) if isinstance(each, OurTransform)]
            found += ours[:1]
            waiting += [] if ours else [source.producer for source in step.inputs]
    return found


def _common_keys(releases: beam.PCollection, sources: list[Settings]) -> dict[str, type]:
    """The key's columns. One has the type of the public keys if they all agree, and is otherwise text."""
    keyed = [settings for settings in sources if settings.keyed]
    if not keyed:
        return {"key": str} if isinstance(releases.element_type, typehints.TupleConstraint) else {}
    columns, *others = sorted({tuple(key_columns(settings)) for settings in keyed})
    if others:
        raise ValueError(
            f"These releases have unlike keys, {list(columns)} and {list(others[0])}. Name the columns that "
            "they share as ToRows(keys={...}), or apply ToRows to each before the Flatten."
        )
    if not all(settings.public_keys for settings in keyed):
        return dict.fromkeys(columns, str)
    public = [
        names.decode(key) if settings.composite_key else (names.decode(key),)
        for settings in keyed
        for key in settings.public_keys or ()
    ]
    types = [set(map(type, cells)) for cells in zip(*public, strict=True)]
    return {
        column: found.pop() if len(found) == 1 and found <= set(_KEY_TYPES) else str
        for column, found in zip(columns, types, strict=True)
    }


def _common_value_types(sources: list[Settings]) -> tuple[type, type]:
    """The types of the columns `value` and `tolerance`."""
    types = {_value_type(settings.grid) for settings in sources}
    long_integers = any(settings.grid.kind == "number" and settings.grid.wide for settings in sources)
    if len(types) > 1 and (str in types or long_integers):
        raise ValueError(
            "No one column can hold the values of these releases, which mix times with numbers, or 64-bit "
            "integers with fractions. Apply ToRows to each, and write them apart."
        )
    value = types.pop() if len(types) == 1 else float
    return value, int if value is int else float


def _value_type(grid: Grid) -> type:
    if grid.kind == "number":
        return int if grid.whole else float
    return float if grid.kind == "duration" else str


def _identifier(name: str) -> str:
    """Beam's rows are named tuples, so a column's name must be one that Python allows."""
    name = re.sub(r"\W", "_", name)
    return name if name[:1].isalpha() and not keyword.iskeyword(name) else f"key_{name}"
