"""Elements of any shape to rows. Single elements wait in a list, to be converted many at a time."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from dpq_beam.privacy.domain.elements import SINGLE_TYPES, columns_of_batch, columns_of_elements, is_batch
from dpq_beam.privacy.domain.rows import Rows
from dpq_beam.privacy.domain.windows import RegularWindows, Windows
from dpq_beam.privacy.job.stages import Stages
from dpq_beam.privacy.tally import Tally
from dpq_beam.runners.metrics import report_tally
from dpq_beam.transforms.calendar_windows import place_in
from dpq_beam.transforms.windowing import require_own_times, to_global_window

_MOST_WAITING = 1 << 14


class Ingest(beam.PTransform):
    """Gives rows in the global window. With `timed`, they keep the earliest timestamp among them."""

    def __init__(self, stages: Stages, *, timed: bool) -> None:
        super().__init__()
        self._stages, self._timed = stages, timed

    def expand(self, elements: beam.PCollection) -> beam.PCollection:
        if self._stages.plan.overlap > 1:
            require_own_times(elements)
        if not self._timed:
            if not elements.windowing.is_default():  # or our groupings would inherit its trigger
                elements = elements | to_global_window()
            return elements | beam.ParDo(_PrepareFn(self._stages)).with_output_types(Rows)
        windows = self._stages.plan.windows
        placed = elements | beam.ParDo(_PlaceFn(windows)).with_output_types(Any)
        unwindowed = placed | to_global_window(holding=windows is not None and elements.is_bounded)
        return unwindowed | beam.ParDo(_PreparePlacedFn(self._stages)).with_output_types(Rows)


class _PlaceFn(beam.DoFn):
    """Pairs each element with its period and its time."""

    def __init__(self, windows: Windows | None) -> None:
        self._windows = windows

    def process(
        self, element: Any, timestamp: Any = beam.DoFn.TimestampParam, window: Any = beam.DoFn.WindowParam
    ) -> Iterator[tuple[Any, int | None, int]]:
        windows = self._windows
        if windows is None:
            yield element, None, timestamp.micros
        elif not isinstance(windows, RegularWindows):
            yield element, place_in(windows, window.start.micros)[0], timestamp.micros
        # Sliding windows have copied the row already. Its latest window starts with the row's own period.
        elif windows.size == windows.step or 0 <= timestamp.micros - window.start.micros < windows.step:
            yield element, (window.start.micros - windows.offset) // windows.step, timestamp.micros


class _PrepareFn(beam.DoFn):
    def __init__(self, stages: Stages) -> None:
        self._stages, self._warned = stages, False

    def start_bundle(self) -> None:
        self._waiting: list[Any] = []
        self._tally = Tally()

    def process(self, element: Any) -> Iterator[Any] | None:
        # Not a generator, and no call for the usual elements: either would double this step's cost.
        kind = type(element[-1]) if type(element) is tuple and element else type(element)
        if kind not in SINGLE_TYPES and is_batch(element):
            return self._batch(element, None)
        self._waiting.append(element)
        return self._flush() if len(self._waiting) >= _MOST_WAITING else None

    def finish_bundle(self) -> Iterator[WindowedValue]:
        yield from self._flush()
        report_tally(self._tally)
        self._warned = self._warned or self._tally.warn_if_all_dropped()

    def _batch(self, batch: Any, period: int | None) -> Iterator[Any]:
        for columns in columns_of_batch(self._stages.plan.settings, batch):
            yield self._stages.prepare(columns, period, self._tally)

    def _flush(self) -> Iterator[WindowedValue]:
        waiting, self._waiting = self._waiting, []
        if waiting:
            elements, periods, time = self._unpack(waiting)
            columns = columns_of_elements(self._stages.plan.settings, elements)
            yield GlobalWindows.windowed_value(self._stages.prepare(columns, periods, self._tally), time)

    def _unpack(self, waiting: list[Any]) -> tuple[list[Any], Any, Timestamp]:
        return waiting, None, MIN_TIMESTAMP


class _PreparePlacedFn(_PrepareFn):
    def process(self, element: Any) -> Iterator[Any]:
        if is_batch(element[0]):
            yield from self._flush()  # a continual job counts values in their order
            yield from self._batch(element[0], element[1])
        else:
            self._waiting.append(element)
            if len(self._waiting) >= _MOST_WAITING:
                yield from self._flush()

    def _unpack(self, waiting: list[Any]) -> tuple[list[Any], Any, Timestamp]:
        elements, periods, times = zip(*waiting, strict=True)
        return list(elements), None if periods[0] is None else np.array(periods), Timestamp(micros=min(times))
