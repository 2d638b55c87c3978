"""Beam's windows on the way in and out, and in between, one firing for each.

Inside the transforms every element is in the global window and carries its window's number. That lets
batches hold rows of many windows, and keeps batch graphs to what every runner gets right.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.pipeline import AppliedPTransform
from apache_beam.transforms import trigger, util, window
from apache_beam.utils.timestamp import Duration, Timestamp
from apache_beam.utils.windowed_value import PaneInfoTiming, WindowedValue

from dpq_beam.privacy.domain.windows import RegularWindows, Windows
from dpq_beam.runners.beam_internals import is_never_trigger
from dpq_beam.transforms.calendar_windows import CalendarWindows

_MILLISECOND = 1000
_LOSE_TIMES = {beam.GroupByKey, beam.BatchElements, beam.GroupIntoBatches}
_KEEP_TIMES = {beam.Reshuffle, util.ReshufflePerKey}  # although they hold a GroupByKey


def windows_of(windowing: beam.Windowing) -> Windows | None:
    """The input's windows, or None for the global window. Refuses those that cannot be private."""
    fires = windowing.triggerfn
    if fires not in (trigger.DefaultTrigger(), trigger.AfterWatermark()) and not is_never_trigger(fires):
        raise ValueError(
            f"The trigger {fires!r} can fire more than once for a window, and each release would spend the "
            "budget again. Use the default trigger; for answers that update, use ContinualQuantiles."
        )
    assign = windowing.windowfn
    if type(assign) is window.GlobalWindows:
        return None
    if type(assign) is window.FixedWindows:
        return RegularWindows(assign.size.micros, assign.size.micros, assign.offset.micros)
    if type(assign) is window.SlidingWindows:
        return RegularWindows(assign.size.micros, assign.period.micros, assign.offset.micros)
    if type(assign) is CalendarWindows:  # A subclass could take its edges from the data.
        return assign.calendar
    reason = "take their edges from the data" if assign.is_merging() else "may depend on the data"
    raise ValueError(
        f"{type(assign).__name__} windows {reason}, which would expose it. "
        "Use FixedWindows, SlidingWindows or dpq.CalendarWindows."
    )


def require_own_times(elements: beam.PCollection) -> None:
    """Refuses input that was grouped or batched in its sliding windows.

    A row's copies are told apart by its timestamp, and those steps stamp everything with its window's end.
    """
    steps, seen = [elements.producer], set()
    while steps:
        step = steps.pop()
        if step is None or step in seen or isinstance(step.transform, beam.WindowInto):
            continue
        seen.add(step)
        kinds = [type(transform) for transform in enclosing_transforms(step)]
        if _KEEP_TIMES.isdisjoint(kinds) and not _LOSE_TIMES.isdisjoint(kinds):
            raise ValueError(
                f"{step.full_label!r} groups rows within their sliding windows, so they lose their own "
                "times, and what each must pay cannot be told. Move that step before WindowInto."
            )
        steps += [earlier.producer for earlier in step.inputs]


def enclosing_transforms(step: AppliedPTransform | None) -> Iterator[beam.PTransform]:
    """A step's own transform, then the composites that it is part of, from the inside out."""
    while step is not None:
        yield step.transform
        step = step.parent


def to_global_window(*, holding: bool = False) -> beam.WindowInto:
    """With `holding`, later groupings keep the watermark back, for a batch job that returns to its windows.

    A grouping otherwise stamps its output with the end of time. Prism follows watermarks in batch jobs too,
    so the releases would be too late for their own windows, and a grouping after them would drop them.
    """
    combiner = window.TimestampCombiner.OUTPUT_AT_EARLIEST if holding else None
    return beam.WindowInto(window.GlobalWindows(), timestamp_combiner=combiner)


@dataclass(frozen=True)
class Closing:
    """When a stream's windows close: `lateness` microseconds after they end."""

    windows: Windows
    lateness: int

    def time(self, number: int) -> int:
        end = self.windows.start_of(number + 1) + self.lateness
        return -(-end // _MILLISECOND) * _MILLISECOND


def stamped(element: Any, number: int, closing: Closing | None) -> WindowedValue:
    """An element for `Gather`. In a stream its time is the last instant before window `number` closes."""
    if closing is None:
        return window.GlobalWindows.windowed_value(element)
    return window.GlobalWindows.windowed_value(element, Timestamp(micros=closing.time(number) - _MILLISECOND))


class Gather(beam.PTransform):
    """Groups `stamped` pairs, once for each key: at the input's end, or when its window closes.

    A stream's elements go into a window one millisecond long that ends when theirs closes, with no allowed
    lateness. So rows within the lateness are on time, the runner drops the rest by its watermark alone and
    frees the group, and nothing rests on late panes, held triggers or state, where runners differ.
    """

    def __init__(self, closing: Closing | None) -> None:
        super().__init__()
        self._closing = closing

    def expand(self, pairs: beam.PCollection) -> beam.PCollection:
        if self._closing is None:
            return pairs | beam.GroupByKey()
        groups = (
            pairs | beam.WindowInto(window.FixedWindows(Duration(micros=_MILLISECOND))) | beam.GroupByKey()
        )
        once = groups | beam.FlatMap(first_pane_only).with_output_types(groups.element_type)
        return once | "Leave" >> to_global_window()


def first_pane_only(
    group: tuple[Any, Iterable[Any]], pane: Any = beam.DoFn.PaneInfoParam
) -> Iterator[tuple[Any, Iterable[Any]]]:
    """Prism lets in a too-late element that comes while the window is firing, and fires again."""
    if pane.index == 0 and pane.timing != PaneInfoTiming.LATE:
        yield group


class IntoOwnWindows(beam.PTransform):
    """Puts each `(window number, element)` in that window alone, stamped with its last instant."""

    def __init__(self, windows: Windows, windowing: beam.Windowing) -> None:
        super().__init__()
        self._windows, self._windowing = windows, windowing

    def expand(self, numbered: beam.PCollection) -> beam.PCollection:
        windows, lateness = self._windows, self._windowing.allowed_lateness

        def stamp(pair: tuple[int, Any]) -> window.TimestampedValue:
            return window.TimestampedValue(pair, Timestamp(micros=windows.span(pair[0])[1] - 1))

        def if_own(pair: tuple[int, Any], assigned: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
            if assigned.start.micros == windows.span(pair[0])[0]:
                yield pair[1]

        # A release comes as its window expires. The margin keeps a grouping after it from dropping it.
        margin = lateness + Duration(1) if lateness.micros else lateness
        timed = numbered | beam.Map(stamp).with_output_types(Any)
        return (
            timed | beam.WindowInto(self._windowing.windowfn, allowed_lateness=margin) | beam.FlatMap(if_own)
        )
